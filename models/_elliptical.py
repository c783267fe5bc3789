"""What the Gaussian and the t share: means, and a covariance structure."""

import copy
from collections.abc import Sequence
from functools import reduce
from typing import Any, Literal, Self

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints

from mixmod._core.contract.batch import Batch
from mixmod._core.contract.columns import Columns
from mixmod._core.contract.component import Ability, Component, Finding
from mixmod._core.contract.priors import Prior
from mixmod._core.contract.statistics import Parameters, Statistics, add
from mixmod._core.data.blocks import block_size_for
from mixmod.models._compiled.kernel import Kernel
from mixmod.models._covariance.eigen import structure_of
from mixmod.models._covariance.factors import Factors
from mixmod.models._covariance.moments import TINY
from mixmod.models._covariance.priors import elliptical_prior, why_no_prior
from mixmod.models._covariance.structure import Covariance, Distances, Structure


class Elliptical(Component):
    """A row is its cluster's mean plus a Gaussian deviation, stretched by a random factor.

    A family supplies the density as a function of distance, and the stretch.
    """

    handles_missing = True
    covariance: str | Covariance
    _structure: Structure
    #: What the M-step changes. The cycles of AECM are copies that differ in this alone.
    _updates: Literal["all", "means", "covariances"] = "all"

    def bind(self, columns: Columns) -> Self:
        bound = super().bind(columns)
        chosen = self.covariance
        bound._structure = structure_of(chosen, columns)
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
        return self._structure.domains()

    def units(self) -> dict[str, Tensor]:
        return {"means": self.columns.std, **self._structure.units()}

    def n_parameters(self, parameters: Parameters) -> int:
        return parameters["means"].numel() + self._structure.count(len(parameters["means"]))

    def row_width(self, n_components: int) -> int:
        return self._structure.row_width(n_components)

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
            **self._structure.start(deviations, counts, unseen),
        }
        for _ in range(self._structure.settling_steps):
            parameters = self._settled(parameters, batch, weights.T)
        return parameters

    def _settled(self, parameters: Parameters, batch: Batch, counted: Tensor) -> Parameters:
        """One Gaussian M-step under fixed (K, n) weights. A start's rows may be many blocks' worth."""
        kernel, size = Kernel(self._structure, parameters), block_size_for(self.row_width(len(counted)))
        blocks = [batch] if len(batch) <= size else map(batch.take, torch.arange(len(batch)).split(size))
        pairs = zip(blocks, counted.split(size, 1), strict=True)
        statistics = reduce(add, (self._moments(kernel(block), own, own) for block, own in pairs))
        return Elliptical.maximise(self, statistics, parameters)

    def _moments(self, distances: Distances, counted: Tensor, weighted: Tensor) -> Statistics:
        return {"moments": distances.moments(counted, weighted, self._updates != "means")}

    def maximise(self, statistics: Statistics, previous: Parameters | None) -> Parameters:
        assert previous is not None, "the first parameters come from start"
        moments, means = statistics["moments"], previous["means"]
        if self._updates != "covariances":
            means = torch.where(moments.count[:, None] > 0, moments.mean(), means)
        if self._updates == "means":
            return {**previous, "means": means}
        covariances = self._structure.maximise(moments.about(means), previous, self._updates == "all")
        return {**previous, "means": means, **covariances}

    def diagnose(self, parameters: Parameters, statistics: Statistics) -> list[Finding]:
        return self._structure.diagnose(parameters, statistics["moments"].about(parameters["means"]))

    def _stretch(
        self, parameters: Parameters, labels: Tensor, rng: np.random.Generator, given: Batch | None
    ) -> Tensor | float:
        """(n, 1) draws of the factor that multiplies a deviation, given any observed cells."""
        return 1.0

    def sample(self, parameters: Parameters, labels: Tensor, rng: np.random.Generator) -> Tensor:
        deviations = self._structure.deviates(parameters, labels, rng)
        return parameters["means"][labels] + deviations * self._stretch(parameters, labels, rng, None)

    def impute(self, parameters: Parameters, batch: Batch, responsibilities: Tensor) -> Tensor:
        if batch.missing is None:
            return batch.values
        filled = self._structure.kernel(parameters)(batch).filled()
        return torch.where(batch.missing, torch.einsum("nk,knd->nd", responsibilities, filled), batch.values)

    def complete(
        self, parameters: Parameters, batch: Batch, labels: Tensor, rng: np.random.Generator
    ) -> Tensor:
        """Draw whole deviations, then add the conditional mean of their error (Matheron's rule)."""
        if batch.missing is None:
            return batch.values
        draws = self._structure.deviates(parameters, labels, rng) * self._stretch(
            parameters, labels, rng, batch
        )
        filled = self._structure.kernel(parameters)(batch.with_values(batch.values - draws)).filled()
        own = filled[labels, torch.arange(len(batch), device=labels.device)]
        return torch.where(batch.missing, own + draws, batch.values)

    def align(self, parameters: Parameters, reference: Parameters) -> Parameters:
        return self._structure.align(parameters, reference)

    def project(self, parameters: Parameters, weights: Tensor) -> Parameters:
        return {**parameters, **self._structure.project(parameters, weights)}

    def prior(self, parameters: Parameters) -> Prior:
        return elliptical_prior(self._structure, parameters, getattr(self, "df", "free"))

    def lacks(self, ability: Ability) -> str | None:
        if ability != "prior":
            return super().lacks(ability)
        return why_no_prior(self._structure)

    def _standardised(self, parameters: Parameters, x: Tensor) -> Tensor:
        """(n, K, d) deviations in units of each cluster's marginal scale."""
        return (x[:, None] - parameters["means"]) / self._structure.variances(parameters).sqrt()

    def shift(self, parameters: Parameters, column: int, deviations: float) -> Parameters:
        means = parameters["means"].clone()
        means[:, column] += deviations * self._structure.variances(parameters)[:, column].sqrt()
        return {**parameters, "means": means}

    def means(self, parameters: Parameters) -> Tensor:
        return parameters["means"]

    def covariances(self, parameters: Parameters) -> Tensor:
        return self._structure.matrices(parameters)

    def _profile(self, parameters: Parameters, spread: str) -> dict[tuple[Any, str], Tensor]:
        quantities = {"mean": parameters["means"], spread: self._structure.variances(parameters).sqrt()}
        return Component.profile(self, quantities)
