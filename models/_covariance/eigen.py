"""The 14 eigen structures Σₖ = λₖ Dₖ Aₖ Dₖᵀ (Celeux and Govaert 1995)."""

from collections.abc import Callable
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints

from mixmod._core.limits import MAX_FULL_COVARIANCE_CELLS, MAX_FULL_COVARIANCE_COLUMNS
from mixmod.extend import Batch, Columns, Finding, Parameters
from mixmod.models._covariance.conjugate import InverseWishart, gaussian_fit
from mixmod.models._covariance.dense_kernel import DenseKernel
from mixmod.models._covariance.floors import collapses, floored, slivers
from mixmod.models._covariance.low_rank_kernel import LowRankKernel, row_width
from mixmod.models._covariance.moments import TINY, Moments
from mixmod.models._covariance.orientations import fit_common_axes, fit_equal_volumes, fit_proportional
from mixmod.models._covariance.shapes import count_shape_parameters, fit_variances, has_separate_variances
from mixmod.models._covariance.structure import (
    Covariance,
    Distances,
    Structure,
    by_cluster,
    correlations_in,
    refuse_matrices,
    standard_normal,
    transform_by_cluster,
)

DIAGONAL = ("EII", "VII", "EEI", "VEI", "EVI", "VVI")
DENSE = ("EEE", "VEE", "EVE", "VVE", "EEV", "VEV", "EVV", "VVV")
ALIASES = {"full": "VVV", "tied": "EEE", "diag": "VVI", "spherical": "VII"}
ONE_COLUMN = {"E": "EII", "V": "VII"}


class Diagonal(Structure):
    """The six structures whose axes are the columns. Parameter: ``variances`` (K, d)."""

    def __init__(self, columns: Columns, name: str) -> None:
        super().__init__(columns)
        self.name = name

    def label(self) -> str:
        return f"{self.name} (diagonal) covariance"

    def domains(self) -> dict[str, constraints.Constraint]:
        return {"variances": constraints.positive}

    def count(self, n_components: int) -> int:
        return count_shape_parameters(self.name, n_components, len(self.columns))

    def row_width(self, n_components: int) -> int:
        d = len(self.columns)
        return row_width(4 * (d + n_components), n_components, d)

    def kernel(self, parameters: Parameters) -> Callable[[Batch], Distances]:
        return LowRankKernel(parameters["means"], parameters["variances"], None)

    def _fit(self, spreads: Tensor, counts: Tensor, previous: Tensor | None) -> Parameters:
        return {"variances": fit_variances(self.name[:2], spreads, counts, self.floor, previous)}

    def start(self, deviations: list[Tensor], counts: Tensor, unseen: Tensor) -> Parameters:
        spreads = torch.stack([rows.square().sum(0) for rows in deviations]) + unseen
        return self._fit(*self.with_extra_rows(spreads, counts), None)

    def maximise(self, moments: Moments, previous: Parameters, centred: bool) -> Parameters:
        return self._fit(*self.with_extra_rows(moments.scatter(), moments.count), previous["variances"])

    def expected_log_density(self, parameters: Parameters, moments: Moments) -> Tensor:
        assert moments.second is not None
        return gaussian_fit(parameters["variances"], moments.second, moments.count)

    def is_separable(self, fixed: Parameters) -> bool:
        return "variances" not in fixed or has_separate_variances(self.name[:2], fixed["variances"])

    def conjugate(self, pooled: Parameters) -> Self:
        return self.with_prior(pooled["variances"][0], self.name)

    def spreads(self, parameters: Parameters) -> list[tuple[InverseWishart, Tensor]]:
        return [] if self.prior is None else [(self.prior, parameters["variances"])]

    def from_matrices(self, matrices: Tensor) -> Parameters:
        beside = correlations_in(matrices) * (1 - torch.eye(len(self.columns)).to(matrices))
        refuse_matrices(beside.abs() > 1e-6, self)
        return {"variances": matrices.diagonal(dim1=1, dim2=2)}

    def least_rows(self, counts: Tensor) -> float:
        if len(self.columns) > 1 and self.name[1] == "V":  # Among many columns, three rows agree in some.
            return 4
        return 3 if self.name[0] == "V" else 1

    def project(self, parameters: Parameters, weights: Tensor) -> Parameters:
        return self._fit(parameters["variances"], weights, None)

    def variances(self, parameters: Parameters) -> Tensor:
        return parameters["variances"]

    def matrices(self, parameters: Parameters) -> Tensor:
        return torch.diag_embed(parameters["variances"])

    def deviates(self, parameters: Parameters, labels: Tensor, rng: np.random.Generator) -> Tensor:
        variances = parameters["variances"]
        return variances.sqrt()[labels] * standard_normal(rng, len(labels), len(self.columns), variances)

    def diagnose(self, parameters: Parameters, moments: Moments) -> list[Finding]:
        # An equal volume hides a flat cluster from its variances, but not from its scatter.
        spreads = parameters["variances"]
        if self.name[:2] == "EV" and len(self.columns) > 1:
            spreads = torch.maximum(self.with_extra_rows(moments.scatter(), moments.count)[0], self.floor)
        floor = self.flat.min().expand_as(self.flat) if self.name[1] == "I" else self.flat
        return collapses(spreads, parameters["means"], moments.count, floor, self.columns.names)


class Dense(Structure):
    """The eight with correlations. Parameters: ``covariances``, and ``axes`` for EVE and VVE; (K, d, d)."""

    def __init__(self, columns: Columns, name: str) -> None:
        if len(columns) > MAX_FULL_COVARIANCE_COLUMNS:
            raise ValueError(
                f"{len(columns):,} columns are too many for a full covariance (the limit is "
                f"{MAX_FULL_COVARIANCE_COLUMNS:,}); use FactorAnalyser or Gaussian('diag')"
            )
        super().__init__(columns)
        self.name = name

    def label(self) -> str:
        return f"{self.name} covariance"

    def domains(self) -> dict[str, constraints.Constraint]:
        return {"covariances": constraints.positive_definite}

    def units(self) -> dict[str, Tensor]:
        return {"covariances": torch.outer(self.columns.std, self.columns.std)}

    def count(self, n_components: int) -> int:
        d = len(self.columns)
        orientations = n_components if self.name[2] == "V" else 1
        return count_shape_parameters(self.name, n_components, d) + orientations * d * (d - 1) // 2

    def row_width(self, n_components: int) -> int:
        d = len(self.columns)
        if n_components * d * d > MAX_FULL_COVARIANCE_CELLS:
            raise ValueError(
                f"{n_components:,} full covariances of {d:,} columns are too large (the limit is "
                f"{MAX_FULL_COVARIANCE_CELLS:,} numbers); use FactorAnalyser or Gaussian('diag')"
            )
        # Rows with m missing cells, all in different places, each need K matrices of m × m.
        counts = self.columns.count.tolist()
        missing = d - sum(counts) / max(counts)
        return n_components * (d + int(missing**2) // 4)

    def kernel(self, parameters: Parameters) -> Callable[[Batch], Distances]:
        return DenseKernel(parameters["means"], parameters["covariances"])

    def _fit(self, scatters: Tensor, counts: Tensor, previous: Parameters) -> Parameters:
        """The likeliest covariances given each cluster's scatter (K, d, d) and count (K,)."""
        shares, floor = counts / (counts.sum() + TINY), self.floor
        scatters = (scatters + scatters.mT) / 2
        if self.name == "EEE":
            pooled = torch.tensordot(shares, scatters, 1)[None]
            return {"covariances": floored(pooled, floor).repeat(len(counts), 1, 1)}
        scatters = floored(scatters, floor)
        if self.name == "VVV":
            return {"covariances": scatters}
        if self.name == "EVV":
            return {"covariances": fit_equal_volumes(scatters, shares)}
        if self.name == "VEE":
            return {"covariances": fit_proportional(scatters, shares, previous.get("covariances"))}
        extra = {}
        if self.name[2] == "E":
            start = previous["axes"][0] if "axes" in previous else None
            axes, variances = fit_common_axes(self.name[:2], scatters, shares, floor.min(), start)
            extra["axes"] = axes = axes.repeat(len(counts), 1, 1)
        else:
            spreads, axes = torch.linalg.eigh(scatters)
            last = previous.get("covariances") if self.name == "VEV" else None
            volumes = None if last is None else (last.slogdet()[1] / len(floor)).exp()[:, None]
            variances = fit_variances(self.name[:2], spreads, counts, floor.min(), volumes)
        covariances = (axes * variances[:, None, :]) @ axes.mT
        return {"covariances": floored((covariances + covariances.mT) / 2, floor / 1e3), **extra}

    def start(self, deviations: list[Tensor], counts: Tensor, unseen: Tensor) -> Parameters:
        scatters = torch.stack([rows.T @ rows for rows in deviations])
        return self._fit(*self.with_extra_rows(scatters + torch.diag_embed(unseen), counts), {})

    def maximise(self, moments: Moments, previous: Parameters, centred: bool) -> Parameters:
        return self._fit(*self.with_extra_rows(moments.scatter(), moments.count), previous)

    def expected_log_density(self, parameters: Parameters, moments: Moments) -> Tensor:
        assert moments.second is not None
        return gaussian_fit(parameters["covariances"], moments.second, moments.count)

    def is_separable(self, fixed: Parameters) -> bool:
        if "means" in fixed and not by_cluster(fixed["means"]):
            return False  # A known mean in one column moves the others, through their correlations.
        if "covariances" not in fixed:
            return "axes" not in fixed
        known = fixed["covariances"]
        return not known.isnan().any() or (self.name == "VVV" and by_cluster(known))

    def conjugate(self, pooled: Parameters) -> Self:
        return self.with_prior(pooled["covariances"][0], self.name)

    def spreads(self, parameters: Parameters) -> list[tuple[InverseWishart, Tensor]]:
        return [] if self.prior is None else [(self.prior, parameters["covariances"])]

    def from_matrices(self, matrices: Tensor) -> Parameters:
        if self.name[1:] != "VE" or not matrices.isfinite().all():
            return {"covariances": matrices}
        # Uneven weights, so that ellipses that mirror each other do not add up to a sphere.
        mixed = torch.tensordot(torch.arange(2, len(matrices) + 2).to(matrices).sqrt(), matrices, 1)
        return {"covariances": matrices, "axes": torch.linalg.eigh(mixed).eigenvectors.expand_as(matrices)}

    def least_rows(self, counts: Tensor) -> float:
        d = len(self.columns)
        if d > 1 and "V" in self.name[1:]:  # With fewer, the precision's estimate has no finite mean.
            return d + 3
        own = 3 if self.name[0] == "V" else 1
        return own if counts.sum() > d + len(counts) + 0.5 else max(own, 2 + d // len(counts))

    def project(self, parameters: Parameters, weights: Tensor) -> Parameters:
        axes = {"axes": parameters["axes"]} if "axes" in parameters else {}
        return self._fit(parameters["covariances"], weights, axes)

    def align(self, parameters: Parameters, reference: Parameters) -> Parameters:
        if "axes" not in parameters:
            return parameters
        agreement = (parameters["axes"] * reference["axes"]).sum(1, keepdim=True)
        return {**parameters, "axes": torch.where(agreement < 0, -parameters["axes"], parameters["axes"])}

    def variances(self, parameters: Parameters) -> Tensor:
        return parameters["covariances"].diagonal(dim1=1, dim2=2)

    def matrices(self, parameters: Parameters) -> Tensor:
        return parameters["covariances"]

    def deviates(self, parameters: Parameters, labels: Tensor, rng: np.random.Generator) -> Tensor:
        roots = torch.linalg.cholesky(parameters["covariances"])
        return transform_by_cluster(
            roots, labels, standard_normal(rng, len(labels), len(self.columns), roots)
        )

    def diagnose(self, parameters: Parameters, moments: Moments) -> list[Finding]:
        spreads = parameters["covariances"]
        if self.name[:2] == "EV" and len(self.columns) > 1:
            spreads = floored(self.with_extra_rows(moments.scatter(), moments.count)[0], self.floor)
        findings = collapses(spreads, parameters["means"], moments.count, self.flat, self.columns.names)
        if "V" in self.name[1:] and self.prior is None and not any(each.degenerate for each in findings):
            findings += slivers(parameters["covariances"], moments.count)
        return findings


def structure_of(name: str | Covariance, columns: Columns) -> Structure:
    """The structure for these columns, from its settings or its mclust or scikit-learn name."""
    if isinstance(name, Covariance):
        return name.bind(columns)
    letters = ALIASES.get(name, name) if isinstance(name, str) else None
    if letters in ONE_COLUMN:
        if len(columns) > 1:
            raise ValueError(
                f"the covariance {name!r} is for one column, not {len(columns)}; use {letters * 3!r} "
                "or another name of three letters"
            )
        letters = ONE_COLUMN[letters]
    if letters in DIAGONAL:
        return Diagonal(columns, letters)
    if letters in DENSE:
        return Dense(columns, letters)
    raise ValueError(
        f"unknown covariance {name!r}; use one of {', '.join((*DIAGONAL, *DENSE, *ONE_COLUMN, *ALIASES))}, "
        "Factors(n_factors, structure) or BlockDiagonal(groups)"
    )
