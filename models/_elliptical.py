"""What the Gaussian and the t share: means, and a covariance structure."""

import copy
from collections.abc import Sequence
from functools import reduce
from typing import Any, Literal, Self

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints

from mixmod._core.limits import block_size_for
from mixmod.extend import (
    Ability,
    Advice,
    Batch,
    Columns,
    Component,
    Finding,
    Option,
    Parameters,
    Prior,
    Statistics,
    add_statistics,
    check_number,
    listing,
    too_few_rows,
)
from mixmod.models._compiled.kernel import Kernel
from mixmod.models._covariance.conjugate import SHRINKAGE
from mixmod.models._covariance.eigen import Dense, Diagonal, structure_of
from mixmod.models._covariance.factors import Factors
from mixmod.models._covariance.moments import TINY
from mixmod.models._covariance.priors import conjugate_over_sites, elliptical_prior, why_no_prior
from mixmod.models._covariance.structure import Covariance, Distances, Structure

_FEW_VALUES = 5  # A column of so few whole numbers holds codes or answers, not measurements.


class Elliptical(Component):
    """A row is its cluster's mean plus a Gaussian deviation, stretched by a random factor.

    A family supplies the density as a function of distance, and the stretch.
    """

    handles_missing = True
    covariance: str | Covariance
    floor: float | None = None
    #: What ``covariance`` and ``floor`` come to, once bound.
    covariance_structure: Structure
    #: What the M-step changes. The cycles of AECM are copies that differ in this alone.
    _updates: Literal["all", "means", "covariances"] = "all"
    #: The values that the M-step must keep, and the centre (d,) of a conjugate prior on the means.
    _fixed: Parameters | None = None
    _prior_mean: Tensor | None = None
    _column_findings: list[Finding]

    def bind(self, columns: Columns) -> Self:
        bound = super().bind(columns)
        chosen = self.covariance
        structure = structure_of(chosen, columns)
        if self.floor is not None:
            structure = structure.with_floor(check_number("floor", self.floor, 1e-30, 1))
        bound.covariance_structure, bound._column_findings = structure, _codes(columns)
        bound.default_inference = "AECM" if isinstance(chosen, Factors) else "EM"
        return bound

    def subset(self, names: Sequence[Any], positions: Sequence[int]) -> Component:
        covariance = self.covariance
        kept = covariance.subset(names, positions) if isinstance(covariance, Covariance) else covariance
        return self if kept is covariance else copy.copy(self).set_params(covariance=kept)

    def cycles(self) -> Sequence[Component]:
        first, second = copy.copy(self), copy.copy(self)
        first._updates, second._updates = "means", "covariances"
        return first, second

    def domains(self) -> dict[str, constraints.Constraint]:
        return self.covariance_structure.domains()

    def units(self) -> dict[str, Tensor]:
        return {"means": self.columns.std, **self.covariance_structure.units()}

    def n_parameters(self, parameters: Parameters) -> int:
        return parameters["means"].numel() + self.covariance_structure.count(len(parameters["means"]))

    def row_width(self, n_components: int) -> int:
        return self.covariance_structure.row_width(n_components)

    def log_density(self, parameters: Parameters, x: Tensor) -> Tensor:
        return self.scorer(parameters)(Batch(x)).log_density

    def start(self, batch: Batch, weights: Tensor) -> Parameters:
        """Each cluster's moments over its available cells."""
        centred = batch.values - self.columns.mean
        observed, counts = (~centred.isnan()).double(), weights.sum(0)
        centred, seen = centred.nan_to_num(0.0), weights.T @ observed
        means = weights.T @ centred / (seen + TINY)
        deviations = []
        for mean, share in zip(means, (weights / (counts + TINY)).T, strict=True):
            members = share > 0
            deviations.append((centred[members] - mean) * observed[members] * share[members, None].sqrt())
        unseen = torch.zeros_like(means)
        if batch.missing is not None:
            # A missing cell varies like the cluster's other cells, or failing those, like the column.
            squares = torch.stack([rows.square().sum(0) for rows in deviations]) * counts[:, None]
            typical = counts.sum() / (weights.sum(1) > 0).sum()
            variances = torch.where(seen > typical, squares / (seen + TINY), self.columns.std**2)
            unseen = variances * (1 - seen / (counts[:, None] + TINY)).clamp(min=0)
        parameters = {
            "means": means + self.columns.mean,
            **self.covariance_structure.start(deviations, counts, unseen),
        }
        for _ in range(self.covariance_structure.settling_steps):
            parameters = self._settled(parameters, batch, weights.T)
        return parameters

    def _settled(self, parameters: Parameters, batch: Batch, counted: Tensor) -> Parameters:
        """One Gaussian M-step under fixed (K, n) weights. A start's rows may be many blocks' worth."""
        kernel, size = (
            Kernel(self.covariance_structure, parameters),
            block_size_for(self.row_width(len(counted))),
        )
        blocks = [batch] if len(batch) <= size else map(batch.take, torch.arange(len(batch)).split(size))
        pairs = zip(blocks, counted.split(size, 1), strict=True)
        statistics = reduce(
            add_statistics, (self.moment_statistics(kernel(block), own, own) for block, own in pairs)
        )
        return Elliptical.maximise(self, statistics, parameters)

    @property
    def is_informed(self) -> bool:
        """Whether the M-step allows for fixed values or a conjugate prior."""
        return self._fixed is not None or self._prior_mean is not None

    @property
    def needs_scatter(self) -> bool:
        """Whether the M-step uses second moments. The first cycle of AECM does not."""
        return self._updates != "means"

    def moment_statistics(self, distances: Distances, counted: Tensor, weighted: Tensor) -> Statistics:
        """A block's statistics, from r (K, n) and r times each row's precision."""
        return {"moments": distances.moments(counted, weighted, self.needs_scatter)}

    def maximise(self, statistics: Statistics, previous: Parameters | None) -> Parameters:
        assert previous is not None, "the first parameters come from start"
        structure, moments, means = self.covariance_structure, statistics["moments"], previous["means"]
        if self._prior_mean is not None:  # One more row, at the prior's centre, that pulls but little.
            one = torch.ones_like(means[:, :1])
            moments = self._prior_row(previous).moments(one, SHRINKAGE * one, self.needs_scatter) + moments
        if self._updates != "covariances":
            means = torch.where(moments.count[:, None] > 0, moments.mean(), means)
        if self._fixed and "means" in self._fixed:
            known = self._fixed["means"][: len(means)]
            means = means.where(known.isnan(), known)
        if self._updates == "means":
            return {**previous, "means": means}
        # Factors can only be moved together with means that are free.
        stays = bool(self._fixed and structure.settling_steps)
        about = moments.about(previous["means"] if stays else means)
        return {
            **previous,
            "means": means,
            **structure.maximise(about, previous, self._updates == "all" and not stays),
        }

    def expected_log_density(self, parameters: Parameters, statistics: Statistics) -> Tensor:
        moments = statistics["moments"].about(parameters["means"])
        return self.covariance_structure.expected_log_density(parameters, moments)

    def holding(self, fixed: Parameters) -> Component | None:
        if not self.covariance_structure.is_separable(fixed):
            return None
        held = copy.copy(self)
        held.covariance_structure, held._fixed = self.covariance_structure.with_fixed(fixed), dict(fixed)
        if "means" in fixed and fixed["means"].isclose(fixed["means"][:1], 0, 0, equal_nan=True).all():
            held._fixed["means"] = fixed["means"][:1]  # It then serves for any number of clusters.
        return held

    def conjugate(self, pooled: Parameters) -> Component:
        changed = copy.copy(self)
        changed.covariance_structure = self.covariance_structure.conjugate(pooled)
        changed._prior_mean = pooled["means"][0]
        return changed

    def _prior_row(self, parameters: Parameters) -> Distances:
        assert self._prior_mean is not None
        return self.covariance_structure.kernel(parameters)(Batch(self._prior_mean[None]))

    def log_prior(self, parameters: Parameters) -> Tensor | float:
        if self._prior_mean is None:
            return 0.0
        row, spreads = self._prior_row(parameters), self.covariance_structure.spreads(parameters)
        of_means = -(row.log_volume + SHRINKAGE * row.squared).sum() / 2
        return of_means + sum(wishart.log_density(own) for wishart, own in spreads)

    def rewritten(self, given: Parameters) -> Parameters:
        """Any structure takes ``covariances`` that obey it, also in the shapes of scikit-learn's."""
        structure, d, rest = self.covariance_structure, len(self.columns), dict(given)
        is_dense = isinstance(structure, Dense)
        if is_dense and d == 1 and "variances" in rest and "covariances" not in rest:
            rest["covariances"] = rest.pop("variances")
        if "covariances" not in rest or "axes" in rest:
            return rest
        matrices = rest.pop("covariances")
        if matrices.dim() == 0 and is_dense:
            return {**rest, "covariances": matrices}
        if matrices.dim() < 3 and isinstance(structure, Diagonal):
            own = {"variances": matrices[:, None].expand(-1, d) if matrices.dim() == 1 else matrices}
        else:
            if matrices.dim() and d == 1:
                matrices = matrices.reshape(-1, 1, 1)
            elif matrices.shape == (d, d) and rest.get("means", matrices).dim() and "means" in rest:
                matrices = matrices.expand(len(rest["means"]), d, d)
            if matrices.shape[1:] != (d, d):
                raise ValueError(
                    f"'covariances' has shape {tuple(matrices.shape)}, but must have (K, {d}, {d})"
                )
            own = structure.from_matrices(matrices)
        if twice := own.keys() & rest.keys():
            raise ValueError(f"give either 'covariances' or {listing(sorted(twice))}, not both")
        return rest | own

    def diagnose(self, parameters: Parameters, statistics: Statistics) -> list[Finding]:
        structure, moments = self.covariance_structure, statistics["moments"].about(parameters["means"])
        findings = structure.diagnose(parameters, moments)
        if not any(finding.degenerate for finding in findings):
            findings += too_few_rows(
                moments.count, structure.least_rows(moments.count), "a simpler covariance"
            )
        return self._column_findings + findings

    def stretch(
        self, parameters: Parameters, labels: Tensor, rng: np.random.Generator, given: Batch | None
    ) -> Tensor | float:
        """(n, 1) draws of the factor that multiplies a deviation, given any observed cells."""
        return 1.0

    def sample(self, parameters: Parameters, labels: Tensor, rng: np.random.Generator) -> Tensor:
        deviations = self.covariance_structure.deviates(parameters, labels, rng)
        return parameters["means"][labels] + deviations * self.stretch(parameters, labels, rng, None)

    def impute(self, parameters: Parameters, batch: Batch, responsibilities: Tensor) -> Tensor:
        if batch.missing is None:
            return batch.values
        filled = self.covariance_structure.kernel(parameters)(batch).filled()
        return torch.where(batch.missing, torch.einsum("nk,knd->nd", responsibilities, filled), batch.values)

    def complete(
        self, parameters: Parameters, batch: Batch, labels: Tensor, rng: np.random.Generator
    ) -> Tensor:
        """Draw whole deviations, then add the conditional mean of their error (Matheron's rule)."""
        if batch.missing is None:
            return batch.values
        draws = self.covariance_structure.deviates(parameters, labels, rng) * self.stretch(
            parameters, labels, rng, batch
        )
        filled = self.covariance_structure.kernel(parameters)(
            batch.with_values(batch.values - draws)
        ).filled()
        own = filled[labels, torch.arange(len(batch), device=labels.device)]
        return torch.where(batch.missing, own + draws, batch.values)

    def align(self, parameters: Parameters, reference: Parameters) -> Parameters:
        return self.covariance_structure.align(parameters, reference)

    def project(self, parameters: Parameters, weights: Tensor) -> Parameters:
        return {**parameters, **self.covariance_structure.project(parameters, weights)}

    def prior(self, parameters: Parameters) -> Prior:
        structure = self.covariance_structure
        prior = elliptical_prior(structure, parameters, getattr(self, "df", "free"))
        return prior if self._prior_mean is None else conjugate_over_sites(prior, structure, self.log_prior)

    def lacks(self, ability: Ability) -> str | None:
        if ability != "prior":
            return super().lacks(ability)
        return why_no_prior(self.covariance_structure)

    def standardised(self, parameters: Parameters, x: Tensor) -> Tensor:
        """(n, K, d) deviations in units of each cluster's marginal scale."""
        return (x[:, None] - parameters["means"]) / self.covariance_structure.variances(parameters).sqrt()

    def shift(self, parameters: Parameters, column: int, deviations: float) -> Parameters:
        means = parameters["means"].clone()
        means[:, column] += deviations * self.covariance_structure.variances(parameters)[:, column].sqrt()
        return {**parameters, "means": means}

    def means(self, parameters: Parameters) -> Tensor:
        return parameters["means"]

    def covariances(self, parameters: Parameters) -> Tensor:
        return self.covariance_structure.matrices(parameters)

    def profile_with(self, parameters: Parameters, spread: str) -> dict[tuple[Any, str], Tensor]:
        """The profile, with this name for the root of a variance."""
        quantities = {
            "mean": parameters["means"],
            spread: self.covariance_structure.variances(parameters).sqrt(),
        }
        return Component.profile(self, quantities)


def _codes(columns: Columns) -> list[Finding]:
    """A finding about the columns that hold only a few whole numbers, each many times."""
    if columns.distinct is None:
        return []
    are_few = (
        (columns.distinct > 1) & (columns.distinct <= _FEW_VALUES) & (columns.count >= 4 * columns.distinct)
    )
    if not (names := [columns.names[j] for j in (are_few & columns.integer).nonzero()[:, 0].tolist()]):
        return []
    message = Advice(
        f"column(s) {listing(names)} hold at most {_FEW_VALUES} different whole numbers, which a continuous "
        "density fits badly; if they are codes or answers, model them with ",
        Option("categorical", words="Categorical, alone or in a Product"),
    )
    return [Finding(message)]
