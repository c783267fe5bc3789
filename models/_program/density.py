"""A Pyro function as the density of K clusters, over given columns."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Categorical, constraints

from mixmod._core.functions import name_of
from mixmod._core.tensors import base_constraint
from mixmod.extend import Columns, Parameters, listing
from mixmod.models._program.outline import SIZES, Outline, TrialRows, arbitrary_values
from mixmod.models._program.running import Observed, Program, Trace, isolated, run

_DRAWS_FOR_MEANS = 400


class Site(NamedTuple):
    """An observed site.

    Attributes:
        positions: of its columns, among the modelled ones.
        is_joint: whether those have one density together, so that none can be left out.
        parents: the positions of the modelled columns that its distribution reads.
    """

    positions: list[int]
    is_joint: bool
    is_discrete: bool
    parents: list[int]


class Density:
    """Below, ``cells`` is (n, d + c): the modelled columns, with NaN where missing, then all the covariates.

    Attributes:
        sites: the observed ones, in the function's order.
        covariates: the names of those that the function reads.
        domains: where each unknown site lives.
        reaching: the unknown sites that the rows' density depends on. The others only shape priors.
        dependent: the ``sample`` sites whose prior depends on other sites.
        trial: ``cells`` at the ends of the columns' ranges, for calls that need no data.
    """

    def __init__(self, function: Program, outline: Outline, columns: Columns) -> None:
        self.function, self.columns, self.title = function, columns, name_of(function)
        given = columns.covariates or columns.select([])
        self.covariates = outline.covariates
        self._places = {
            name: len(columns) + j for j, name in enumerate(given.names) if name in outline.covariates
        }
        self._places |= {name: j for j, name in enumerate(columns.names)}
        self._fillers = torch.cat([columns.maximum, given.maximum])
        self._numbers = self._numbered_levels(outline)
        patterns = TrialRows((), SIZES[0])
        high = torch.stack([patterns[name] for name in (*columns.names, *given.names)], 1).to(self._fillers)
        self.trial = torch.cat([columns.minimum, given.minimum]).lerp(self._fillers, high)
        self._is_batched = False
        with isolated():
            first = self.trace(self.trial)
            self.domains = {name: _open(site.domain) for name, site in first.unknown.items()}
            values = arbitrary_values(first)
            self._check_rows_apart(values)
            self.sites = self._observed_sites(outline, values)
            self.dependent = self._dependent(values, arbitrary_values(first, 1.0))
            self.reaching = self._reaching(values)
        self._try_batching({name: torch.stack([value, value]) for name, value in values.items()})

    def trace(self, cells: Tensor, values: Mapping[str, Tensor] | None = None) -> Trace:
        """One cluster's call, within `isolated`."""
        return run(self.function, self._rows(cells), values)

    def _rows(self, cells: Tensor) -> dict[Any, Tensor]:
        """Copies, so that the function may write to them, with a possible value in each missing cell."""
        filled = cells.where(~cells.isnan(), self._fillers).T.contiguous()
        rows = {name: filled[place] for name, place in self._places.items()}
        return rows | {name: numbers[rows[name].long()] for name, numbers in self._numbers.items()}

    def log_density(self, parameters: Parameters, cells: Tensor) -> Tensor:
        """(K, n), of the observed cells."""
        missing = cells[:, : len(self.columns)].isnan()
        is_complete = not missing.any()

        def one(values: Parameters) -> Tensor:
            terms = []
            for name, observed in self.trace(cells, values).observed.items():
                found, positions = observed.log_density().reshape(len(cells), -1), self.sites[name].positions
                if not is_complete:
                    found = found.where(~missing[:, positions[: found.shape[1]]], 0.0)
                terms.append(found[:, 0] if found.shape[1] == 1 else found.sum(1))
            return sum(terms[1:], terms[0])

        with isolated():
            count = len(next(iter(parameters.values())))
            if len(cells) == 0:
                return cells.new_zeros(count, 0)
            if self._is_batched and count > 1:
                return torch.vmap(one)(parameters)
            return torch.stack([one(cluster_of(parameters, cluster)) for cluster in range(count)])

    # Filling missing cells

    def drawn(self, values: Parameters, cells: Tensor, rng: np.random.Generator) -> Tensor:
        """``cells`` with the missing ones drawn from one cluster, each site given those before it."""
        cells, trace = cells.clone(), None
        with isolated(int(rng.integers(2**63))), torch.no_grad():
            for name, site in self.sites.items():
                trace = self.trace(cells, values) if trace is None or site.parents else trace
                observed, own = trace.observed[name], cells[:, site.positions]
                draws = _expanded(observed).sample().reshape(own.shape).to(own)
                cells[:, site.positions] = own.where(~own.isnan(), self._codes(site, draws))
        return cells

    def expected(self, values: Parameters, cells: Tensor) -> list[Tensor]:
        """For each modelled column in one cluster, (n,) its mean, or (n, levels) its levels' chances."""
        found: dict[int, Tensor] = {}
        with isolated(), torch.no_grad():
            for name, observed in self.trace(cells, values).observed.items():
                site = self.sites[name]
                if not cells[:, site.parents].isnan().any():
                    with suppress(NotImplementedError):
                        found |= dict(zip(site.positions, self._moments(site, observed), strict=True))
        if unknown := [j for j in range(len(self.columns)) if j not in found]:
            rng, totals = np.random.default_rng(0), dict.fromkeys(unknown, cells.new_zeros(()))
            for _ in range(_DRAWS_FOR_MEANS):
                draws = self.drawn(values, cells, rng)
                for j, total in totals.items():
                    levels = self.columns.levels[j]
                    own = draws[:, j, None] == torch.arange(len(levels)).to(draws) if levels else draws[:, j]
                    totals[j] = total + own.double() / _DRAWS_FOR_MEANS
            found |= totals
        return [found[j] for j in range(len(self.columns))]

    def _moments(self, site: Site, observed: Observed) -> list[Tensor]:
        distribution, size = _expanded(observed), len(observed.value)
        if not is_categorical(observed):
            return list(distribution.mean.reshape(size, -1).T)
        chances = distribution.probs.reshape(size, len(site.positions), -1).unbind(1)
        return [own[:, self._categories(j).long()] for own, j in zip(chances, site.positions, strict=True)]

    # Categories

    def _numbered_levels(self, outline: Outline) -> dict[Any, Tensor]:
        """The levels of each column whose values already are a `Categorical`'s categories."""
        found = {}
        for site, names in outline.sites.items():
            for name in names if is_categorical(observed := outline.trace.observed[site]) else ():
                levels, size = (
                    self.columns.levels[self._places[name]] or (),
                    _expanded(observed).param_shape[-1],
                )
                if len(levels) > size:
                    raise ValueError(
                        f"column {name!r} has {len(levels)} levels, but the site {site!r} of {self.title} "
                        f"has only {size} categories"
                    )
                if all(level in range(size) for level in levels):
                    found[name] = self._fillers.new_tensor(levels)
        return found

    def _categories(self, position: int) -> Tensor:
        """The category that stands for each of a column's levels."""
        codes = torch.arange(len(self.columns.levels[position] or ())).to(self._fillers)
        return self._numbers.get(self.columns.names[position], codes)

    def _codes(self, site: Site, draws: Tensor) -> Tensor:
        """From drawn categories to codes. One that the data lack becomes the nearest that they have."""
        for inner, position in enumerate(site.positions):
            if self.columns.levels[position]:
                draws[:, inner] = (draws[:, inner, None] - self._categories(position)).abs().argmin(1)
        return draws

    # What the trial rows show

    def _check_rows_apart(self, values: Parameters) -> None:
        """Rows come in blocks of any size, so neither a density nor a prior may depend on the others."""
        whole = self.trace(self.trial, values)
        for rows in (slice(0, 3), slice(3, 4), slice(4, SIZES[1])):
            part = self.trace(self.trial[rows], values)
            changed = [
                name
                for name, site in whole.observed.items()
                if _differ(site.log_density()[rows], part.observed[name].log_density())
            ]
            if changed := changed or _changed_priors(whole, part, values):
                raise ValueError(
                    f"the site(s) {listing(changed)} of {self.title} depend on other rows, as by a mean "
                    "or a lag, but rows are scored in blocks of any size; use a constant, or add a column"
                )

    def _observed_sites(self, outline: Outline, values: Parameters) -> dict[str, Site]:
        before, sites = self.trace(self.trial, values).observed, {}
        for name, names in outline.sites.items():
            is_joint = len(names) > 1 and before[name].log_density().dim() == 1
            is_discrete = bool(getattr(_support(before[name]), "is_discrete", False))
            sites[name] = Site([self._places[column] for column in names], is_joint, is_discrete, [])
        order = {j: index for index, site in enumerate(sites.values()) for j in site.positions}
        for position, column in enumerate(self.columns.names):
            cells = self.trial.clone()
            cells[:, position] = cells[:, position].roll(1)
            for index, (name, after) in enumerate(self.trace(cells, values).observed.items()):
                if _differ(
                    before[name].log_density(), after._replace(value=before[name].value).log_density()
                ):
                    if order[position] >= index:
                        raise ValueError(
                            f"the site {name!r} of {self.title} reads {column!r} before it is observed, so "
                            "the sites make no joint density; observe a column before it is used"
                        )
                    sites[name].parents.append(position)
        return sites

    def _dependent(self, values: Parameters, others: Parameters) -> list[str]:
        first, second = self.trace(self.trial, values), self.trace(self.trial, others)
        for name, site in first.unknown.items():
            for end in ("lower_bound", "upper_bound"):
                bounds = (
                    getattr(base_constraint(each.domain), end, 0.0) for each in (site, second.unknown[name])
                )
                if _differ(*map(torch.as_tensor, bounds)):
                    raise ValueError(
                        f"the range of the site {name!r} of {self.title} depends on another site; give it a "
                        "fixed range, such as 0 to 1, and scale it afterwards"
                    )
        return _changed_priors(first, second, values)

    def _reaching(self, values: Parameters) -> list[str]:
        with torch.enable_grad():
            leaves = {name: value.detach().requires_grad_() for name, value in values.items()}
            total = sum(site.log_density().sum() for site in self.trace(self.trial, leaves).observed.values())
            if not torch.as_tensor(total).requires_grad:
                raise ValueError(
                    f"the observed sites of {self.title} have no gradient in its parameters; compute their "
                    "arguments from the sites with PyTorch operations"
                )
            slopes = torch.autograd.grad(total, list(leaves.values()), allow_unused=True)  # type: ignore[arg-type]
        return [name for name, slope in zip(leaves, slopes, strict=True) if slope is not None]

    def _try_batching(self, parameters: Parameters) -> None:
        """One call serves all clusters, unless the function branches on its parameters or the like."""
        looped, self._is_batched = self.log_density(parameters, self.trial), True
        try:
            self._is_batched = not _differ(looped, self.log_density(parameters, self.trial))
        except Exception:  # The user's code may raise anything.
            self._is_batched = False

    def outside_support(self, cells: Tensor) -> Tensor:
        """(n, d) the cells that their sites cannot have produced, whatever the parameters."""
        wrong = torch.zeros_like(cells[:, : len(self.columns)], dtype=torch.bool)
        with isolated(), torch.no_grad():
            first = self.trace(self.trial)
            traces = [self.trace(cells, arbitrary_values(first, phase)).observed for phase in (0.0, 1.0)]
            for name, site in self.sites.items():
                supports = [_support(trace[name]) for trace in traces]
                ends = [(getattr(own, "lower_bound", 0), getattr(own, "upper_bound", 0)) for own in supports]
                moves = any(_differ(*map(torch.as_tensor, pair)) for pair in zip(*ends, strict=True))
                if supports[0] is not None and not moves:
                    wrong[:, site.positions] = ~supports[0].check(traces[0][name].value).reshape(
                        len(cells), -1
                    )
        return wrong & ~cells[:, : len(self.columns)].isnan()


def cluster_of(parameters: Parameters, cluster: int) -> Parameters:
    return {name: value[cluster] for name, value in parameters.items()}


def is_categorical(site: Observed) -> bool:
    return isinstance(site.distribution, Categorical)


def _expanded(site: Observed) -> Any:
    """The distribution, with a member for each of the value's."""
    shape = site.value.shape[: site.value.dim() - len(site.distribution.event_shape)]
    return site.distribution if site.distribution.batch_shape == shape else site.distribution.expand(shape)


def _support(site: Observed) -> constraints.Constraint | None:
    try:
        return site.distribution.support
    except NotImplementedError:
        return None


def _open(domain: constraints.Constraint) -> constraints.Constraint:
    """A site is fitted on a log scale, so it never reaches zero."""
    domain = base_constraint(domain)
    return constraints.positive if domain is constraints.nonnegative else domain


def _differ(first: Tensor, second: Tensor) -> bool:
    return first.shape != second.shape or not torch.allclose(first, second, 1e-9, 1e-9, equal_nan=True)


def _changed_priors(first: Trace, second: Trace, values: Mapping[str, Tensor]) -> list[str]:
    pairs = {name: (site.prior, second.unknown[name].prior) for name, site in first.unknown.items()}
    return [
        name
        for name, (one, other) in pairs.items()
        if one is not None
        and other is not None
        and _differ(*(p.log_prob(values[name]) for p in (one, other)))
    ]
