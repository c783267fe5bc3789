"""The 12 factor structures Σₖ = ΛₖΛₖᵀ + Ψₖ (McNicholas and Murphy 2008, 2010)."""

import copy
from collections.abc import Callable
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints

from mixmod.extend import Batch, Columns, Finding, Parameters, check_integer
from mixmod.models._covariance.conjugate import InverseWishart, gaussian_fit
from mixmod.models._covariance.floors import collapses
from mixmod.models._covariance.low_rank_kernel import LowRankKernel, row_width
from mixmod.models._covariance.moments import TINY, Moments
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

# After the first letter, a name describes the noise, which is one of the six diagonal structures.
_NOISE = {"CC": "EI", "UC": "VI", "CU": "EE", "UU": "VV", "CUU": "VE", "UCU": "EV"}
FACTOR_STRUCTURES = tuple(loadings + noise for loadings in "CU" for noise in _NOISE)
_MOST_FACTORING_STEPS = 5000


class Factors(Covariance):
    """A covariance of ``n_factors`` common factors plus independent noise: ΛₖΛₖᵀ + Ψₖ.

    A pass costs O(n·K·d·q), so it suits many columns. Its parameters are ``loadings`` (K, d, q),
    defined up to a rotation, and ``noise`` (K, d).

    Args:
        n_factors: q, fewer than the columns. Inside `Consensus`, None chooses it from explained variance.
        structure: a pgmm name. Three letters say whether the loadings are shared, the noise is
            shared, and the noise is isotropic: C for yes, U for no. With Ψₖ = ωₖΔₖ and |Δₖ| = 1,
            ``"CCUU"`` and ``"UCUU"`` share only Δ, and ``"CUCU"`` and ``"UUCU"`` only ω.
    """

    def __init__(self, n_factors: int | None = None, structure: str = "UUU") -> None:
        self.n_factors = n_factors
        self.structure = structure

    def bind(self, columns: Columns) -> Structure:
        if self.structure not in FACTOR_STRUCTURES:
            raise ValueError(
                f"unknown factor structure {self.structure!r}; use one of {', '.join(FACTOR_STRUCTURES)}"
            )
        if self.n_factors is None:
            raise ValueError(
                "give n_factors, or try several with Search; only Consensus chooses it by itself"
            )
        if check_integer("n_factors", self.n_factors) >= len(columns):
            raise ValueError(
                f"n_factors={self.n_factors} must be less than the number of columns "
                f"(n_features={len(columns)}); use fewer factors, or a full covariance"
            )
        return LowRank(columns, self.n_factors, self.structure)


class LowRank(Structure):
    """`Factors` for some columns."""

    settling_steps = 2
    #: (K, d, q) with NaN where they are free, or (1, d, q) if they are alike in all clusters.
    fixed_loadings: Tensor | None = None

    def __init__(self, columns: Columns, rank: int, name: str) -> None:
        super().__init__(columns)
        self.rank, self.name = rank, name
        #: Whether the clusters share their loadings, and the diagonal structure of the noise.
        self.shared, self.noise = name[0] == "C", _NOISE[name[1:]]

    def label(self) -> str:
        return f"{self.name} covariance of {self.rank} factor{'s' * (self.rank > 1)}"

    def domains(self) -> dict[str, constraints.Constraint]:
        return {"noise": constraints.positive}

    def units(self) -> dict[str, Tensor]:
        return {"loadings": self.columns.std[:, None]}

    def count(self, n_components: int) -> int:
        d, q = len(self.columns), self.rank
        rotations = q * (q - 1) // 2
        sets = 1 if self.shared else n_components
        loadings = sets * (d * q - rotations)
        if self.fixed_loadings is not None:  # The first few only stop the factors from rotating.
            loadings += int(
                (~self.fixed_loadings.isnan()).sum((1, 2)).clamp(max=rotations).expand(sets).sum()
            )
        return loadings + count_shape_parameters(self.noise, n_components, d)

    def row_width(self, n_components: int) -> int:
        d = len(self.columns)
        return row_width(2 * d + n_components * (self.rank + 1) ** 2, n_components, d)

    def kernel(self, parameters: Parameters) -> Callable[[Batch], Distances]:
        return LowRankKernel(parameters["means"], parameters["noise"], parameters["loadings"])

    def start(self, deviations: list[Tensor], counts: Tensor, unseen: Tensor) -> Parameters:
        shares = counts / counts.sum()
        variances = torch.stack([rows.square().sum(0) for rows in deviations]) + unseen
        if self.shared:
            pooled = torch.cat([rows * share.sqrt() for rows, share in zip(deviations, shares, strict=True)])
            loadings = self._principal_loadings(pooled).repeat(len(counts), 1, 1)
        else:
            loadings = torch.stack([self._principal_loadings(rows) for rows in deviations])
        # EM is slow to raise a small noise, so starting from what the eigenvectors leave over would
        # commit the factors to a few columns. All of the variance is a safer side to come from.
        noise = fit_variances(self.noise, *self.with_extra_rows(variances, counts), self.floor, None)
        return {"loadings": loadings, "noise": noise}

    def _principal_loadings(self, rows: Tensor) -> Tensor:
        """(d, q): the top eigenvectors of ``rowsᵀrows``, through the smaller of the two Gram matrices."""
        std, q = self.columns.std, self.rank
        units = torch.ones_like(std) if self.noise[1] == "I" else std
        rows = torch.nn.functional.pad(rows / units, (0, 0, 0, max(q - len(rows), 0)))
        if len(rows) < rows.shape[1]:
            loadings = rows.T @ torch.linalg.eigh(rows @ rows.T).eigenvectors[:, -q:]
        else:
            values, vectors = torch.linalg.eigh(rows.T @ rows)
            loadings = vectors[:, -q:] * values[-q:].clamp(min=0).sqrt()
        largest = loadings.gather(0, loadings.abs().argmax(0, keepdim=True))
        return (loadings * largest.sign()).flip(1) * units[:, None]

    def maximise(self, moments: Moments, previous: Parameters, centred: bool) -> Parameters:
        """Regress the columns on the factors, then take the noise from what is left.

        The factors are given a free mean and covariance, which are then folded back into the means
        and loadings (parameter expansion; Liu, Rubin and Wu 1998). It is still EM, but much faster.
        """
        assert moments.cross is not None and moments.latent is not None and moments.latent_second is not None
        counts = moments.count + TINY
        gram = moments.latent_second
        if centred:
            latent_mean = moments.latent / (moments.weight[:, None] + TINY)
            gram = gram - moments.latent[:, :, None] * latent_mean[:, None, :]
        identity = torch.eye(self.rank).to(gram)
        gram = (gram + TINY * identity) / counts[:, None, None]
        cross = moments.cross / counts[:, None, None]
        if self.shared:
            # Each column weighs the clusters by their noise in it, and is a regression of its own.
            trust = counts[:, None] / previous["noise"]
            trust = trust / trust.sum(0)
            systems = torch.einsum("kd,kpq->dpq", trust, gram)
            loadings = self._regress(systems, (trust[:, :, None] * cross).sum(0)).expand_as(cross)
            spread = torch.tensordot(counts / counts.sum(), gram, 1)
        elif self.fixed_loadings is not None:
            loadings, spread = self._regress(gram[:, None], cross), gram
        else:
            loadings, spread = torch.linalg.solve(gram, cross.mT).mT, gram
        rest = moments.scatter() - (loadings * (2 * cross - loadings @ gram)).sum(2)
        noise = fit_variances(
            self.noise, *self.with_extra_rows(rest, moments.count), self.floor, previous["noise"]
        )
        if self.fixed_loadings is not None:  # They set the factors' scale, so that cannot be expanded.
            return {"loadings": loadings.contiguous(), "noise": noise}
        return {"loadings": loadings @ torch.linalg.cholesky(spread), "noise": noise}

    def _regress(self, systems: Tensor, targets: Tensor) -> Tensor:
        """Each column's loadings from its normal equations, in which a fixed one equals its value."""
        if self.fixed_loadings is not None:
            is_free = self.fixed_loadings.isnan()
            systems = torch.where(is_free[..., None], systems, torch.eye(self.rank).to(systems))
            targets = torch.where(is_free, targets, self.fixed_loadings)
        return torch.linalg.solve(systems, targets[..., None])[..., 0]

    def expected_log_density(self, parameters: Parameters, moments: Moments) -> Tensor:
        assert moments.cross is not None and moments.second is not None and moments.latent_second is not None
        loadings = parameters["loadings"]
        explained = (loadings * (2 * moments.cross - loadings @ moments.latent_second)).sum(2)
        return gaussian_fit(parameters["noise"], moments.second - explained, moments.count)

    def is_separable(self, fixed: Parameters) -> bool:
        means = "means" not in fixed or by_cluster(fixed["means"])
        noise = "noise" not in fixed or has_separate_variances(self.noise, fixed["noise"])
        if "loadings" in fixed and not (means and noise):
            raise ValueError(
                "with fixed 'loadings', fix a cluster's 'means' in all columns or none, and likewise any "
                "'noise' that the structure shares"
            )
        return means and noise

    def with_fixed(self, fixed: Parameters) -> Self:
        changed = copy.copy(self)
        if (known := fixed.get("loadings")) is not None:
            is_alike = self.shared or known.isclose(known[:1], rtol=0, atol=0, equal_nan=True).all()
            changed.fixed_loadings = known.nanmean(0, keepdim=True) if is_alike else known
        return changed

    def conjugate(self, pooled: Parameters) -> Self:
        return self.with_prior(pooled["noise"][0], self.noise)

    def spreads(self, parameters: Parameters) -> list[tuple[InverseWishart, Tensor]]:
        return [] if self.prior is None else [(self.prior, parameters["noise"])]

    def from_matrices(self, matrices: Tensor) -> Parameters:
        """Run EM on rows that have exactly these covariances, and see whether it reproduces them."""
        if matrices.isnan().any():
            raise ValueError(
                f"a {self.label()} cannot take part of 'covariances'; give 'loadings' or 'noise'"
            )
        roots, failed = torch.linalg.cholesky_ex(matrices)
        refuse_matrices((failed > 0)[:, None, None], self)
        (n_components, d, _), centre = roots.shape, self.columns.mean
        rows = Batch(centre + d**0.5 * roots.mT.flatten(0, 1))
        weights = torch.eye(n_components).to(roots).repeat_interleave(d, 1) / d
        means, counts = centre.expand(n_components, d), weights.sum(1)
        found = self.start(list(roots.mT), counts, torch.zeros_like(means))
        deviations = self.variances({"loadings": roots, "noise": 0 * means}).sqrt()
        for _ in range(_MOST_FACTORING_STEPS):
            moments = self.kernel({"means": means, **found})(rows).moments(weights, weights, True)
            found, before = self.maximise(moments.about(means), found, False), found["noise"]
            if ((found["noise"] - before).abs() < 1e-11 * deviations**2).all():
                break
        gaps = self.matrices(found) / (deviations[:, :, None] * deviations[:, None]) - correlations_in(
            matrices
        )
        refuse_matrices(gaps.abs() > 1e-4, self)
        return found

    def least_rows(self, counts: Tensor) -> float:
        if not self.shared:  # Any q + 1 rows lie in a plane of the factors.
            return self.rank + 3
        return 3 if "V" in self.noise else 1

    def project(self, parameters: Parameters, weights: Tensor) -> Parameters:
        loadings = parameters["loadings"]
        if self.shared:
            loadings = torch.tensordot(weights, loadings, 1).repeat(len(weights), 1, 1)
        noise = fit_variances(self.noise, parameters["noise"], weights, self.floor, None)
        return {"loadings": loadings, "noise": noise}

    def align(self, parameters: Parameters, reference: Parameters) -> Parameters:
        """Rotate the loadings towards the reference's (orthogonal Procrustes)."""
        loadings = parameters["loadings"]
        left, _, right = torch.linalg.svd(
            loadings.mT @ (reference["loadings"] / self.columns.std[:, None] ** 2)
        )
        return {**parameters, "loadings": loadings @ left @ right}

    def variances(self, parameters: Parameters) -> Tensor:
        return parameters["loadings"].square().sum(2) + parameters["noise"]

    def matrices(self, parameters: Parameters) -> Tensor:
        return parameters["loadings"] @ parameters["loadings"].mT + torch.diag_embed(parameters["noise"])

    def deviates(self, parameters: Parameters, labels: Tensor, rng: np.random.Generator) -> Tensor:
        loadings, noise = parameters["loadings"], parameters["noise"]
        common = transform_by_cluster(loadings, labels, standard_normal(rng, len(labels), self.rank, noise))
        return common + noise.sqrt()[labels] * standard_normal(rng, len(labels), len(self.columns), noise)

    def diagnose(self, parameters: Parameters, moments: Moments) -> list[Finding]:
        """A noise variance at its floor is fine while the factors keep the covariance full in rank."""
        noise, floor = parameters["noise"], self.flat
        if self.noise == "EV":
            scatter = self.with_extra_rows(moments.scatter(), moments.count)[0]
            noise = torch.minimum(noise, torch.maximum(scatter, self.floor))
        elif self.noise[1] == "I":
            floor = floor.min().expand_as(floor)
        # Only columns with almost no noise can take part in a flat direction.
        suspects = (noise < 100 * floor).any(0).nonzero()[:200, 0]
        if len(suspects) == 0:
            return []
        covariances = self.matrices(
            {"loadings": parameters["loadings"][:, suspects], "noise": noise[:, suspects]}
        )
        names = [self.columns.names[j] for j in suspects.tolist()]
        return collapses(covariances, parameters["means"][:, suspects], moments.count, floor[suspects], names)
