"""A Pyro function as a cluster."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints

from mixmod._core.errors import USE_A_SEARCH
from mixmod._core.functions import MissingFunction, name_of, offer
from mixmod._core.tensors import free_size, weighted_fit
from mixmod.extend import (
    Ability,
    Advice,
    Batch,
    Columns,
    Component,
    Finding,
    Parameters,
    Prior,
    Scores,
    Starter,
    Statistics,
    listing,
)
from mixmod.models._program.ascent import Coordinates, climb
from mixmod.models._program.density import Density, cluster_of, is_categorical
from mixmod.models._program.outline import fingerprint, outline
from mixmod.models._program.running import Program, isolated
from mixmod.models._regression.design import average_row, column_list
from mixmod.models._regression.findings import narrow_lines
from mixmod.models._regression.measurements import SIGMA_FLOOR
from mixmod.models._regression.starts import crossing_partitions

_FIRST_GUESSES = 4
_POOLED_STEPS, _STARTING_STEPS = 100, 6
_MOST_STARTS = 12


class FromModel(Component):
    """Clusters that each follow a Pyro function of the rows, with parameters of their own.

    The function describes one cluster. Its argument maps each column's name to a float64 tensor (n,),
    with codes from 0 for text. Observed sites are modelled, and may have missing cells. Other columns
    that it reads are covariates. Its ``param`` sites and unobserved ``sample`` sites are the
    parameters, which ``parameters_`` holds under the same names, with the K clusters first.

    EM and SEM maximise the likelihood, and a ``sample`` site's distribution gives only its range and
    its start. SVI and NUTS take that distribution as the prior, and so does EM under
    ``priors="default"``. A ``param`` site then has a vague prior.

    A model file holds the function's name, never its code; see `mixmod.load`.

    Args:
        function: takes any number of rows. It may have no latent site for each row.
        shared: the names of the sites that have one value for all clusters.

    Examples:
        >>> def line(rows):
        ...     slope = pyro.sample("slope", dist.Normal(0.0, 10.0))
        ...     noise = pyro.param("noise", torch.tensor(1.0), constraint=constraints.positive)
        ...     pyro.sample("y", dist.Normal(slope * rows["x"], noise), obs=rows["y"])
        >>> Mixture(FromModel(line, shared=["noise"]), n_components=2).fit(frame)
    """

    handles_missing = True
    _density: Density
    _shared: list[str]

    def __init__(self, function: Program, shared: Sequence[str] = ()) -> None:
        self.function = function
        self.shared = shared
        offer(function)

    def __repr__(self, N_CHAR_MAX: int = 700) -> str:
        shared = column_list("shared", self.shared)
        return f"{type(self).__name__}({name_of(self.function)}{f', shared={shared!r}' * bool(shared)})"

    def _export(self) -> dict[str, Any]:
        offer(self.function)
        return {"fingerprint": fingerprint(self.function)}

    def _restore(self, state: dict[str, Any]) -> None:
        saved, own = state["fingerprint"], fingerprint(self.function) or {}
        for name in {*saved, *own} if saved else ():
            before, now = (np.ravel(each.get(name, [])) for each in (saved, own))
            if len(before) != len(now) or not np.allclose(before, now, 1e-6, 1e-6, equal_nan=True):
                raise MissingFunction(
                    f"was fitted with another function than this {name_of(self.function)!r}: they differ at "
                    f"the site {name!r}; give the original to mixmod.load as functions="
                )

    # Meeting the data

    def conditions_on(self, names: Sequence[Any]) -> Sequence[Any]:
        return outline(self.function, names).covariates

    def modelled(self, names: Sequence[Any], covariates: Sequence[Any]) -> Sequence[Any]:
        observed = outline(self.function, names).modelled
        if both := [name for name in observed if name in covariates]:
            raise ValueError(f"{listing(both)} is observed, so it cannot also give the weights or groups")
        return [name for name in names if name in observed]

    def categorical(self, names: Sequence[Any]) -> Sequence[int]:
        # The covariates are not among these names, so any column that the function asks for is made up.
        found = outline(self.function, names, is_open=True)
        sites = [site for site, observed in found.trace.observed.items() if is_categorical(observed)]
        return [j for j, name in enumerate(names) if any(name in found.sites[site] for site in sites)]

    def bind(self, columns: Columns) -> Self:
        bound = super().bind(columns)
        found = outline(
            self.function, [*columns.names, *(columns.covariates.names if columns.covariates else ())]
        )
        if set(found.modelled) != set(columns.names):
            raise ValueError(
                f"{name_of(self.function)} observes {listing(found.modelled)}, but its block has "
                f"{listing(columns.names)}; make them the same"
            )
        bound._density, bound._shared = (
            Density(self.function, found, columns),
            column_list("shared", self.shared),
        )
        sites = list(found.trace.unknown)
        if absent := [name for name in bound._shared if name not in sites]:
            raise ValueError(
                f"shared names {listing(absent)}, but the parameters of {name_of(self.function)} are "
                f"{listing(sites, 20)}"
            )
        if all(name in bound._shared for name in bound._density.reaching):
            raise ValueError("shared names every parameter, so the clusters could not differ; leave one out")
        return bound

    def responses(self) -> Sequence[Any]:
        return self.columns.names if self._density.covariates else ()

    def check(self, batch: Batch) -> None:
        wrong = self._density.outside_support(self._cells(batch))
        self.refuse_cells(batch, wrong, "which its site's distribution cannot produce; correct the cell")
        for name, site in self._density.sites.items() if batch.missing is not None else ():
            missing = batch.values.isnan()
            needed = torch.zeros_like(missing)
            needed[:, site.parents + site.positions * site.is_joint] = True
            needed &= ~missing[:, site.positions].all(1, keepdim=True)
            reason = (
                f"but the site {name!r} needs it for the row's other cells; complete the row, or leave it out"
            )
            self.refuse_cells(batch, missing & needed, reason)

    def lacks(self, ability: Ability) -> str | None:
        sites = self._density.sites if hasattr(self, "_density") else {}
        if ability == "missing" and (
            tied := [name for name, own in sites.items() if own.is_joint or own.parents]
        ):
            return f"the site(s) {listing(tied)} need other columns of the row; complete the row"
        if ability == "marginals":
            return Advice("a Pyro function gives no marginal distribution functions to test; ", USE_A_SEARCH)
        return super().lacks(ability)

    def _cells(self, batch: Batch) -> Tensor:
        if batch.covariates is not None:
            return torch.cat([batch.values, batch.covariates], 1)
        if needed := self._density.covariates:
            raise ValueError(
                f"{self!r} depends on the covariates {listing(needed)}, so it needs their values"
            )
        return torch.cat(
            [batch.values, self._density.trial[:1, len(self.columns) :].expand(len(batch), -1)], 1
        )

    # The parameters

    def domains(self) -> dict[str, constraints.Constraint]:
        return dict(self._density.domains)

    def n_parameters(self, parameters: Parameters) -> int:
        """A site that only shapes another's prior has no part in the likelihood, and is not counted."""
        values = self._once(parameters)
        return sum(
            free_size(self._density.domains[name], values[name].shape) for name in self._density.reaching
        )

    def _once(self, parameters: Parameters) -> Parameters:
        """With the shared ones for one cluster only."""
        return {name: value[:1] if name in self._shared else value for name, value in parameters.items()}

    def project(self, parameters: Parameters, weights: Tensor) -> Parameters:
        shared = {
            name: torch.tensordot(weights / weights.sum(), parameters[name], 1) for name in self._shared
        }
        return parameters | {
            name: value.expand_as(parameters[name]).clone() for name, value in shared.items()
        }

    # The two steps

    def scorer(self, parameters: Parameters) -> Callable[[Batch], Scores]:
        def score(batch: Batch) -> Scores:
            cells = self._cells(batch)
            log_density = self._density.log_density(parameters, cells).T.to(batch.dtype, copy=True)
            if batch.weights is not None:  # Rows of weight zero are never checked.
                log_density = log_density.masked_fill(
                    log_density.isnan() & (batch.weights == 0)[:, None], 0.0
                )
            return Scores(log_density, lambda weights: self.statistics(cells, weights.double(), parameters))

        return score

    def log_density(self, parameters: Parameters, x: Tensor) -> Tensor:
        return self.scorer(parameters)(Batch(x)).log_density

    def estimate(self, x: Tensor, weights: Tensor, previous: Parameters | None) -> Parameters:
        """One Newton step. Here ``x`` holds the covariates too."""
        assert previous is not None  # `start` makes the first parameters.
        return self._climbed(x, weights, previous, 1, self._shared)

    def _climbed(
        self, cells: Tensor, weights: Tensor, start: Parameters, steps: int, shared: Sequence[str]
    ) -> Parameters:
        density, overflows = self._density, list[bool]()

        def heights(parameters: Parameters) -> Tensor:
            if not any(overflows):
                log_density = density.log_density(parameters, cells).T
                overflows.append(log_density.requires_grad and not log_density.sum().isfinite())
                if not overflows[-1]:
                    return weighted_fit(weights, log_density)
            # An overflow spoils a gradient even at a weight of zero, so each cluster sees only its own rows.
            ones = (
                {name: value[k, None] for name, value in parameters.items()} for k in range(weights.shape[1])
            )
            return torch.cat(
                [
                    density.log_density(one, cells[w > 0]) @ w[w > 0]
                    for one, w in zip(ones, weights.T, strict=True)
                ]
            )

        return climb(heights, start, Coordinates(start, density.domains, shared), steps)

    def row_width(self, n_components: int) -> int:
        return 8 * n_components * self._density.trial.shape[1]

    # Starting

    def _pooled(self, batch: Batch) -> Parameters:
        """One cluster through all the rows: the best of some climbs from near the initial values."""

        def fit() -> Parameters:
            weights = batch.values.new_ones(len(batch)) if batch.weights is None else batch.weights
            cells, weights = self._cells(batch)[weights > 0], weights[weights > 0, None]
            with isolated():
                own = {
                    name: site.value[None].to(cells)
                    for name, site in self._density.trace(cells).unknown.items()
                }
            for name, value in own.items():
                if not self._density.domains[name].check(value).all():
                    raise ValueError(f"the initial value of {name!r} is outside its constraint; correct it")
            coordinates = Coordinates(own, self._density.domains, ())
            point = coordinates.point(own)
            moves = torch.as_tensor(np.random.default_rng(0).normal(size=(_FIRST_GUESSES, point.shape[1])))
            moves[0] = 0
            guesses = coordinates.parameters(point + moves.to(point) * (0.5 + 0.1 * point.abs()))
            fits = self._climbed(cells, weights.expand(-1, _FIRST_GUESSES), guesses, _POOLED_STEPS, ())
            heights = (self._density.log_density(fits, cells) @ weights[:, 0]).nan_to_num(
                -math.inf, -math.inf, -math.inf
            )
            if not heights.max().isfinite():
                raise ValueError(
                    f"{name_of(self.function)} gives some rows no finite density at its initial values; "
                    "start them nearer the data, and give each scale or rate a constraint"
                )
            best = int((heights > heights.max() - 1e-3).long().argmax())
            return {name: value[best, None] for name, value in fits.items()}

        return batch.cached(("pooled", self.function, self.columns.names), fit)

    def partitions(self, batch: Batch, n_components: int, starter: Starter) -> list[np.ndarray]:
        if not self._density.covariates:
            return super().partitions(batch, n_components, starter)
        pooled = self._pooled(batch)

        def residuals() -> Tensor:
            empty = batch.with_values(torch.full_like(batch.values, torch.nan))
            fitted = self.impute(pooled, empty, torch.ones_like(batch.values[:, :1]))
            return ((batch.values - fitted) / self.columns.std).nansum(1)

        size = self.n_parameters(pooled)
        return crossing_partitions(self, batch, n_components, starter, size, residuals, _MOST_STARTS)

    def start(self, batch: Batch, weights: Tensor) -> Parameters:
        copies = {
            name: value.repeat_interleave(weights.shape[1], 0) for name, value in self._pooled(batch).items()
        }
        counted = weights.sum(1) > 0
        cells, weights = self._cells(batch)[counted], weights[counted]
        return self._climbed(cells, weights, copies, _STARTING_STEPS, self._shared) if len(cells) else copies

    # Responses given covariates

    def means(self, parameters: Parameters) -> Tensor:
        """At the mean of each numeric covariate, and the first level of each text one."""
        cells = self._cells(average_row(self.columns))
        cells[:, : len(self.columns)] = torch.nan
        found = [self._density.expected(one, cells) for one in _clusters(parameters)]
        return cells.new_tensor(
            [[float(own) if own.dim() == 1 else math.nan for own in each] for each in found]
        )

    def impute(self, parameters: Parameters, batch: Batch, responsibilities: Tensor) -> Tensor:
        by_cluster = [self._density.expected(one, self._cells(batch)) for one in _clusters(parameters)]
        columns = []
        for own in map(torch.stack, zip(*by_cluster, strict=True)):
            shares = responsibilities.T if own.dim() == 2 else responsibilities.T[:, :, None]
            mixed = weighted_fit(shares, own)
            columns.append(mixed if own.dim() == 2 else mixed.argmax(1).to(mixed))
        return torch.where(batch.values.isnan(), torch.stack(columns, 1), batch.values)

    def complete(
        self, parameters: Parameters, batch: Batch, labels: Tensor, rng: np.random.Generator
    ) -> Tensor:
        cells, gaps = self._cells(batch), batch.values.isnan().any(1)
        for cluster in labels[gaps].unique().tolist():
            rows = gaps & (labels == cluster)
            cells[rows] = self._density.drawn(cluster_of(parameters, cluster), cells[rows], rng)
        return cells[:, : len(self.columns)]

    def sample(self, parameters: Parameters, labels: Tensor, rng: np.random.Generator) -> Tensor:
        empty = self.columns.mean.new_full((len(labels), len(self.columns)), torch.nan)
        return self.complete(parameters, Batch(empty), labels, rng)

    # Priors

    def prior(self, parameters: Parameters) -> Prior:
        """The function's own for ``sample`` sites, and vague ones for ``param`` sites."""
        density, once, count = self._density, self._once(parameters), len(next(iter(parameters.values())))
        with isolated():
            sites = density.trace(density.trial, cluster_of(parameters, 0)).unknown
            priors = {
                name: site.prior.expand((len(once[name]), *site.prior.batch_shape))
                for name, site in sites.items()
                if site.prior is not None
            }
        plain = {name: value for name, value in once.items() if name not in priors}
        parts = [Prior.direct(name, own) for name, own in priors.items()]
        prior = Prior.joined(*parts, *([Prior.vague(plain, density.domains)] if plain else []))

        def to_parameters(values: Parameters) -> Parameters:
            found = prior.to_parameters(values)
            return {name: found[name].expand(count, *found[name].shape[1:]) for name in parameters}

        def factor(values: Parameters) -> Tensor | float:
            """The sites above hold a dependent prior at one value of what it depends on."""
            total: Any = -sum(priors[name].log_prob(values[name]).sum() for name in density.dependent)
            with isolated():
                for cluster, one in enumerate(_clusters(to_parameters(values))):
                    for name, site in density.trace(density.trial, one).unknown.items():
                        if site.prior and name in density.dependent and cluster < len(once[name]):
                            total = total + site.prior.log_prob(site.value).sum()
            return total

        whole = Prior(prior.sites, to_parameters, lambda fit: prior.to_sites(self._once(fit)))
        return replace(whole, factor=factor) if density.dependent else whole

    # Reporting a fit

    def diagnose(self, parameters: Parameters, statistics: Statistics) -> list[Finding]:
        """A cluster's mean log density tells its spread, as a Gaussian's would, whatever the sites' names."""
        if any(site.is_discrete for site in self._density.sites.values()):
            return []
        cells, weights = statistics["rows"].gather()
        seen = (~cells[:, : len(self.columns)].isnan()).to(cells)
        heights = weighted_fit(weights, self._density.log_density(parameters, cells).T)
        heights += seen @ self.columns.scale.log() @ weights
        counts = seen.mean(1) @ weights
        spread = (-heights / (counts * len(self.columns))).exp().nan_to_num(1.0) / math.sqrt(
            2 * math.pi * math.e
        )
        own = {name: value[:1] for name, value in parameters.items()}
        size = self.n_parameters(own) - sum(own[name].numel() for name in self._shared)
        names = self.columns.names
        return narrow_lines(
            spread, SIGMA_FLOOR, counts, size // len(names) - 1, names[0] if len(names) == 1 else names
        )

    def describe(self) -> list[tuple[tuple[Any, ...], str]]:
        parts = [f"the Pyro function {name_of(self.function)}"]
        parts += [f"given {listing(self._density.covariates)}"] * bool(self._density.covariates)
        parts += [f"shared {listing(self._shared)}"] * bool(self._shared)
        return [(self.columns.names, "; ".join(parts))]

    def profile(self, parameters: Parameters) -> dict[tuple[Any, str], Tensor]:
        return {
            (None, name + (str(list(index)) if index else "")): value[(slice(None), *index)]
            for name, value in parameters.items()
            for index in np.ndindex(*value.shape[1:])
        }


def _clusters(parameters: Parameters) -> list[Parameters]:
    return [cluster_of(parameters, cluster) for cluster in range(len(next(iter(parameters.values()))))]
