"""The 12 factor structures Σₖ = ΛₖΛₖᵀ + Ψₖ (McNicholas and Murphy 2008, 2010)."""

from collections.abc import Callable
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints

from mixmod._core.batch import Batch
from mixmod._core.columns import Columns
from mixmod._core.component import Finding
from mixmod._core.statistics import Parameters
from mixmod._errors import check_integer
from mixmod.models._covariance.floors import collapses
from mixmod.models._covariance.low_rank_kernel import LowRankKernel, row_width
from mixmod.models._covariance.moments import TINY, Moments
from mixmod.models._covariance.shapes import count_shape_parameters, fit_variances
from mixmod.models._covariance.structure import Distances, Structure, standard_normal, transform_by_cluster

# After the first letter, a name describes the noise, which is one of the six diagonal structures.
_NOISE = {"CC": "EI", "UC": "VI", "CU": "EE", "UU": "VV", "CUU": "VE", "UCU": "EV"}
FACTOR_STRUCTURES = tuple(loadings + noise for loadings in "CU" for noise in _NOISE)


class Factors(Structure):
    """A covariance of ``n_factors`` common factors plus independent noise: ΛₖΛₖᵀ + Ψₖ.

    A pass costs O(n·K·d·q), so it suits many columns. Its parameters are ``loadings`` (K, d, q),
    defined up to a rotation, and ``noise`` (K, d).

    Args:
        n_factors: q, fewer than the columns. Inside `Consensus`, None chooses it from explained variance.
        structure: a pgmm name. Three letters say whether the loadings are shared, the noise is
            shared, and the noise is isotropic: C for yes, U for no. With Ψₖ = ωₖΔₖ and |Δₖ| = 1,
            ``"CCUU"`` and ``"UCUU"`` share only Δ, and ``"CUCU"`` and ``"UUCU"`` only ω.
    """

    _settling_steps = 2

    def __init__(self, n_factors: int | None = None, structure: str = "UUU") -> None:
        self.n_factors = n_factors
        self.structure = structure

    def _bind(self, columns: Columns) -> Self:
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
        return super()._bind(columns)

    @property
    def _rank(self) -> int:
        assert self.n_factors is not None, "binding refuses None"
        return self.n_factors

    @property
    def _shared(self) -> bool:
        return self.structure[0] == "C"

    @property
    def _noise(self) -> str:
        return _NOISE[self.structure[1:]]

    def _label(self) -> str:
        return f"{self.structure} covariance of {self._rank} factor{'s' * (self._rank > 1)}"

    def _domains(self) -> dict[str, constraints.Constraint]:
        return {"noise": constraints.positive}

    def _units(self) -> dict[str, Tensor]:
        return {"loadings": self.columns.std[:, None]}

    def _count(self, n_components: int) -> int:
        d, q = len(self.columns), self._rank
        loadings = (1 if self._shared else n_components) * (d * q - q * (q - 1) // 2)
        return loadings + count_shape_parameters(self._noise, n_components, d)

    def _row_width(self, n_components: int) -> int:
        d = len(self.columns)
        return row_width(2 * d + n_components * (self._rank + 1) ** 2, n_components, d)

    def _kernel(self, parameters: Parameters) -> Callable[[Batch], Distances]:
        return LowRankKernel(
            parameters["means"], parameters["noise"], parameters["loadings"], self.columns.mean
        )

    def _start(self, deviations: list[Tensor], counts: Tensor, unseen: Tensor) -> Parameters:
        shares = counts / counts.sum()
        variances = torch.stack([rows.square().sum(0) for rows in deviations]) + unseen
        if self._shared:
            pooled = torch.cat([rows * share.sqrt() for rows, share in zip(deviations, shares, strict=True)])
            loadings = self._principal_loadings(pooled).repeat(len(counts), 1, 1)
        else:
            loadings = torch.stack([self._principal_loadings(rows) for rows in deviations])
        # EM is slow to raise a small noise, so starting from what the eigenvectors leave over would
        # commit the factors to a few columns. All of the variance is a safer side to come from.
        noise = fit_variances(self._noise, variances, counts, self._floor, None)
        return {"loadings": loadings, "noise": noise}

    def _principal_loadings(self, rows: Tensor) -> Tensor:
        """(d, q): the top eigenvectors of ``rowsᵀrows``, through the smaller of the two Gram matrices."""
        std, q = self.columns.std, self._rank
        units = torch.ones_like(std) if self._noise[1] == "I" else std
        rows = torch.nn.functional.pad(rows / units, (0, 0, 0, max(q - len(rows), 0)))
        if len(rows) < rows.shape[1]:
            loadings = rows.T @ torch.linalg.eigh(rows @ rows.T).eigenvectors[:, -q:]
        else:
            values, vectors = torch.linalg.eigh(rows.T @ rows)
            loadings = vectors[:, -q:] * values[-q:].clamp(min=0).sqrt()
        largest = loadings.gather(0, loadings.abs().argmax(0, keepdim=True))
        return (loadings * largest.sign()).flip(1) * units[:, None]

    def _maximise(self, moments: Moments, previous: Parameters, centred: bool) -> Parameters:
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
        identity = torch.eye(self._rank).to(gram)
        gram = (gram + TINY * identity) / counts[:, None, None]
        cross = moments.cross / counts[:, None, None]
        if self._shared:
            # Each column weighs the clusters by their noise in it, and is a regression of its own.
            trust = counts[:, None] / previous["noise"]
            trust = trust / trust.sum(0)
            systems = torch.einsum("kd,kpq->dpq", trust, gram)
            loadings = torch.linalg.solve(systems, (trust[:, :, None] * cross).sum(0)).expand_as(cross)
            spread = torch.tensordot(counts / counts.sum(), gram, 1)
        else:
            loadings, spread = torch.linalg.solve(gram, cross.mT).mT, gram
        rest = moments.scatter() - (loadings * (2 * cross - loadings @ gram)).sum(2)
        noise = fit_variances(self._noise, rest, moments.count, self._floor, previous["noise"])
        return {"loadings": loadings @ torch.linalg.cholesky(spread), "noise": noise}

    def _project(self, parameters: Parameters, weights: Tensor) -> Parameters:
        loadings = parameters["loadings"]
        if self._shared:
            loadings = torch.tensordot(weights, loadings, 1).repeat(len(weights), 1, 1)
        noise = fit_variances(self._noise, parameters["noise"], weights, self._floor, None)
        return {"loadings": loadings, "noise": noise}

    def _align(self, parameters: Parameters, reference: Parameters) -> Parameters:
        """Rotate the loadings towards the reference's (orthogonal Procrustes)."""
        loadings = parameters["loadings"]
        left, _, right = torch.linalg.svd(
            loadings.mT @ (reference["loadings"] / self.columns.std[:, None] ** 2)
        )
        return {**parameters, "loadings": loadings @ left @ right}

    def _variances(self, parameters: Parameters) -> Tensor:
        return parameters["loadings"].square().sum(2) + parameters["noise"]

    def _matrices(self, parameters: Parameters) -> Tensor:
        return parameters["loadings"] @ parameters["loadings"].mT + torch.diag_embed(parameters["noise"])

    def _deviates(self, parameters: Parameters, labels: Tensor, rng: np.random.Generator) -> Tensor:
        loadings, noise = parameters["loadings"], parameters["noise"]
        common = transform_by_cluster(loadings, labels, standard_normal(rng, len(labels), self._rank, noise))
        return common + noise.sqrt()[labels] * standard_normal(rng, len(labels), len(self.columns), noise)

    def _diagnose(self, parameters: Parameters, moments: Moments) -> list[Finding]:
        """A noise variance at its floor is fine while the factors keep the covariance full in rank."""
        noise, floor = parameters["noise"], self._floor
        if self._noise[1] == "V":
            noise = torch.minimum(noise, moments.scatter())
        elif self._noise[1] == "I":
            floor = floor.min().expand_as(floor)
        # Only columns with almost no noise can take part in a flat direction.
        suspects = (noise < 100 * floor).any(0).nonzero()[:200, 0]
        if len(suspects) == 0:
            return []
        covariances = self._matrices(
            {"loadings": parameters["loadings"][:, suspects], "noise": noise[:, suspects]}
        )
        names = [self.columns.names[j] for j in suspects.tolist()]
        return collapses(covariances, parameters["means"][:, suspects], moments.count, floor[suspects], names)
