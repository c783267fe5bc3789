"""Distances and moments for a diagonal covariance, with or without factors, in plain PyTorch."""

import math
from functools import cached_property

import torch
from torch import Tensor

from mixmod.extend import Batch
from mixmod.models._covariance.expansion import cancels, worth_expanding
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

    def __init__(self, means: Tensor, noise: Tensor, loadings: Tensor | None) -> None:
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
        self.log_volume = self._over_observed(kernel.log_noise)
        self.squared = self._expanded() if self._may_expand() else self._from_residuals()

    @cached_property
    def deviations(self) -> Tensor:
        """(K, d, n), zero where a cell is missing."""
        return self._about(self.kernel.means)

    def _about(self, origin: Tensor) -> Tensor:
        values, missing = self.batch.values, self.batch.missing
        cells = values if missing is None else values.masked_fill(missing, 0.0)
        return self._masked(cells.T.contiguous() - origin[..., None])

    def _from_residuals(self) -> Tensor:
        """The distance as a sum of squares, which does not cancel even as a noise variance nears zero."""
        loadings, precisions = self.kernel.loadings, self.kernel.noise.reciprocal()[:, None]
        if loadings is None:
            return (precisions @ self.deviations.square())[:, 0]
        self._infer_factors(loadings, loadings.mT * precisions @ self.deviations)
        residuals = self.deviations - self._masked(loadings @ self.factors)
        return (precisions @ residuals.square())[:, 0] + self.factors.square().sum(1)

    def _may_expand(self) -> bool:
        means, noise, loadings = self.kernel.means, self.kernel.noise, self.kernel.loadings
        if not worth_expanding(means, len(self.batch), noise, noise if loadings is None else loadings):
            return False
        extent = (means - means.mean(0)).square() + (0 if loadings is None else loadings.square().sum(2))
        return not cancels((extent / noise).sum(1))

    def _expanded(self) -> Tensor:
        """The same by Woodbury's identity, for a gradient; see `expansion`."""
        loadings, precisions = self.kernel.loadings, self.kernel.noise.reciprocal()
        centre = self.kernel.means.detach().mean(0)
        offsets, rows = self.kernel.means - centre, self._about(centre)
        pulls = offsets * precisions
        squared = precisions @ rows.square() - 2 * pulls @ rows + self._over_observed(pulls * offsets)
        if loadings is None:
            return squared
        projection = (loadings.mT * precisions[:, None]).contiguous()
        projected = projection @ rows - self._over_observed(projection * offsets[:, None])
        self._infer_factors(loadings, projected)
        return squared - (projected * self.factors).sum(1)

    def _masked(self, cells: Tensor) -> Tensor:
        return cells if self.observed is None else cells * self.observed

    def _over_observed(self, terms: Tensor) -> Tensor:
        """(..., d) terms summed over each row's observed columns: (..., n), or (..., 1) if all are."""
        return terms.sum(-1, keepdim=True) if self.observed is None else terms @ self.observed

    def _infer_factors(self, loadings: Tensor, projected: Tensor) -> None:
        """From ΛᵀΨ⁻¹e, set the factors' posterior means (K, q, n) and covariances (K, q, q, n or 1)."""
        projection = loadings.mT / self.kernel.noise[:, None]
        identity = torch.eye(loadings.shape[2], dtype=loadings.dtype, device=loadings.device)[:, :, None]
        if self.observed is None:
            precisions = (projection @ loadings)[..., None]
        else:
            precisions = self._over_observed(projection[:, :, None] * loadings.mT[:, None])
        self.factor_covariances, log_determinants = invert(precisions + identity)
        self.factors = (self.factor_covariances * projected[:, None]).sum(2)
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
