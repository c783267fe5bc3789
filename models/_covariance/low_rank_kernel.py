"""Distances and moments for a diagonal covariance, with or without factors, in plain PyTorch."""

import math

import torch
from torch import Tensor

from mixmod._core.contract.batch import Batch
from mixmod.models._covariance.moments import Moments
from mixmod.models._covariance.patterns import invert
from mixmod.models._covariance.structure import Distances


def row_width(usual: int, n_components: int, d: int) -> int:
    """The width that sizes blocks. Unlike a compiled pass, this form holds K × d deviations for each row."""
    return max(usual, n_components * d // 3)


class LowRankKernel:
    """K clusters of covariance ΛΛᵀ + Ψ, from ``loadings`` (K, d, q) or None, and ``noise`` (K, d).

    No d × d matrix is formed. A deviation is e = Λz plus noise, and given a row the factors z have the
    precision M = I + ΛᵀΨ⁻¹Λ and the mean M⁻¹ΛᵀΨ⁻¹e, all over its observed cells.
    """

    def __init__(
        self, means: Tensor, noise: Tensor, loadings: Tensor | None, centre: Tensor | None = None
    ) -> None:
        self.means, self.noise, self.loadings = means, noise, loadings
        self.log_noise = (2 * math.pi * noise).log()

    def __call__(self, batch: Batch) -> Distances:
        block = _Block(self, batch)
        return Distances(block.squared, block.log_volume, block.moments, block.filled)


class _Block:
    """One batch under one kernel. Tensors have the clusters first and the rows last."""

    def __init__(self, kernel: LowRankKernel, batch: Batch) -> None:
        self.kernel, self.batch = kernel, batch
        #: (d, n) ones and zeros, or None if every cell is observed.
        self.observed = None if batch.missing is None else (~batch.missing).T.double().contiguous()
        cells = batch.values if batch.missing is None else batch.values.masked_fill(batch.missing, 0.0)
        #: (K, d, n), zero where a cell is missing.
        self.deviations = residuals = self._masked(cells.T.contiguous() - kernel.means[:, :, None])
        self.log_volume = self._over_observed(kernel.log_noise)
        if kernel.loadings is not None:
            self._infer_factors(kernel.loadings)
            residuals = self.deviations - self._masked(kernel.loadings @ self.factors)
        # As a sum of squares, the distance does not cancel when a noise variance nears zero.
        self.squared = (kernel.noise.reciprocal()[:, None] @ residuals.square())[:, 0]
        if kernel.loadings is not None:
            self.squared = self.squared + self.factors.square().sum(1)

    def _masked(self, cells: Tensor) -> Tensor:
        return cells if self.observed is None else cells * self.observed

    def _over_observed(self, terms: Tensor) -> Tensor:
        """(..., d) terms summed over each row's observed columns: (..., n), or (..., 1) if all are."""
        return terms.sum(-1, keepdim=True) if self.observed is None else terms @ self.observed

    def _infer_factors(self, loadings: Tensor) -> None:
        """Set the factors' posterior means (K, q, n) and covariances (K, q, q, n or 1)."""
        projection = loadings.mT / self.kernel.noise[:, None]
        identity = torch.eye(loadings.shape[2], dtype=loadings.dtype, device=loadings.device)[:, :, None]
        if self.observed is None:
            precisions = (projection @ loadings)[..., None]
        else:
            precisions = self._over_observed(projection[:, :, None] * loadings.mT[:, None])
        self.factor_covariances, log_determinants = invert(precisions + identity)
        self.factors = (self.factor_covariances * (projection @ self.deviations)[:, None]).sum(2)
        self.log_volume = self.log_volume + log_determinants

    def filled(self) -> Tensor:
        kernel, values = self.kernel, self.batch.values
        expected = kernel.means[:, None]
        if kernel.loadings is not None:
            expected = expected + (kernel.loadings @ self.factors).mT
        return torch.where(values.isnan(), expected, values)

    def moments(self, counted: Tensor, weighted: Tensor, second_order: bool) -> Moments:
        """Sums over the observed cells, plus the expected sums over the missing ones."""
        kernel, loadings = self.kernel, self.kernel.loadings
        counted, weighted = counted.double(), weighted.double()
        missing = None if self.observed is None else 1 - self.observed.T
        scaled = self.deviations * weighted[:, None]
        sums = kernel.means, counted.sum(1), weighted.sum(1)
        first = scaled.sum(2)
        if loadings is not None:
            latent = self.factors * weighted[:, None]
            if missing is not None:
                first = first + ((latent @ missing).mT * loadings).sum(2)
        if not second_order:
            return Moments(*sums, first)
        second = (scaled * self.deviations).sum(2)
        if missing is not None:
            second = second + (counted @ missing) * kernel.noise
        if loadings is None:
            return Moments(*sums, first, second)
        cross = scaled @ self.factors.mT
        products = (
            latent[:, :, None] * self.factors[:, None] + self.factor_covariances * counted[:, None, None]
        )
        if missing is not None:
            expected = torch.einsum("kpqd,kdq->kdp", products @ missing, loadings)
            cross, second = cross + expected, second + (expected * loadings).sum(2)
        return Moments(*sums, first, second, latent.sum(2), products.sum(3), cross)
