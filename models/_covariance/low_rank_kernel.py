"""Distances and moments for a diagonal covariance, with or without factors. No d × d matrix is formed."""

import math

import torch
from torch import Tensor

from mixmod._core.contract.batch import Batch
from mixmod.models._covariance.moments import Moments
from mixmod.models._covariance.patterns import invert, patterns_of, per_row
from mixmod.models._covariance.structure import MAGNIFICATION, Distances


def row_width(usual: int, n_components: int, d: int) -> int:
    """The width that sizes blocks. The stable form is rare, but holds K × d deviations for each row."""
    return max(usual, n_components * d // 3)


def _powers(batch: Batch, origin: Tensor) -> Tensor:
    """Cells minus an origin, zero where missing, and below them their squares.

    The result is (2d, n) for one origin, or (K, 2d, n) when each cluster has its own.
    """
    linear = (batch.values - origin[..., None, :]).to(batch.dtype)
    if batch.missing is not None:
        linear = linear.nan_to_num(0.0)
    powers = torch.cat([linear, linear], -1).mT
    powers[..., linear.shape[-1] :, :].square_()
    # Products are faster with the rows last in memory, but one pass would not repay the copy.
    return powers.contiguous() if origin.dim() == 1 and batch.can_keep(powers.nbytes) else powers


def _product(left: Tensor, right: Tensor) -> Tensor:
    """(K, a, b) times (b, c) or (K, b, c), as one matrix product when the right side is shared."""
    left = left.to(right.dtype)
    if right.dim() == 3:
        return left @ right
    return (left.flatten(0, 1) @ right).unflatten(0, left.shape[:2])


class LowRankKernel:
    """K clusters of covariance ``loadings·loadingsᵀ + diag(noise)``, by Woodbury's identity.

    Squares are expanded about the columns' ``centre``, so that a pass is a few matrix products for
    all clusters at once. Where that would cancel, each cluster gets its own deviations instead.
    """

    def __init__(self, means: Tensor, noise: Tensor, loadings: Tensor | None, centre: Tensor) -> None:
        self.means, self.noise, self.loadings, self.centre = means, noise, loadings, centre
        self.precisions = noise.reciprocal()
        self.log_noise = (2 * math.pi * noise).log()
        self.shared_origin = centre.expand_as(means)
        self.offsets = means - centre
        extent = self.offsets**2 if loadings is None else self.offsets**2 + loadings.square().sum(2)
        self.magnification = float((extent * self.precisions).detach().sum(1).max())
        if loadings is not None:
            self.projection = loadings.mT * self.precisions[:, None, :]  # (K, q, d): ΛᵀΨ⁻¹
            self.identity = torch.eye(loadings.shape[2]).to(loadings)[:, :, None]
            self.complete_posterior = invert((self.projection @ loadings)[..., None] + self.identity)
        self._coefficients: dict[bool, tuple[Tensor, Tensor]] = {}

    def coefficients(self, stable: bool) -> tuple[Tensor, Tensor]:
        """What multiplies the deviations (K, 1 + q, d), and what each observed cell adds (K, 2 + q, d).

        Row 0 is for the noise's distance, and the next q for the factors' ΛᵀΨ⁻¹(x - μ). The extra last
        row is for the volume. With no factors, the first also has what multiplies the squares: (K, 1, 2d).
        """
        if stable not in self._coefficients:
            offsets = torch.zeros_like(self.offsets) if stable else self.offsets
            pulls = (offsets * self.precisions)[:, None]
            projection = pulls[:, :0] if self.loadings is None else self.projection
            constant = torch.cat([pulls, -projection], 1) * offsets[:, None]
            if self.loadings is None:
                slopes = torch.cat([-2 * pulls, self.precisions[:, None]], 2)
            else:
                slopes = torch.cat([-2 * pulls, projection], 1)
            self._coefficients[stable] = slopes, torch.cat([constant, self.log_noise[:, None]], 1)
        return self._coefficients[stable]

    def __call__(self, batch: Batch) -> Distances:
        return _Block(self, batch).distances()


class _Block:
    """One batch under one kernel. Tensors have the clusters first and the rows last."""

    def __init__(self, kernel: LowRankKernel, batch: Batch) -> None:
        self.kernel, self.batch = kernel, batch
        self.stable = kernel.magnification > MAGNIFICATION[batch.dtype]
        if self.stable:
            self.origin, self.offsets = kernel.means, torch.zeros_like(kernel.means)
            self.powers = _powers(batch, kernel.means)
        else:
            self.origin, self.offsets = kernel.shared_origin, kernel.offsets
            self.powers = batch.cached("powers", lambda: _powers(batch, kernel.centre))
        self.linear, self.squares = self.powers.chunk(2, -2)
        missing = batch.missing
        self.observed = (
            None if missing is None else batch.cached("observed", lambda: (~missing).to(batch.dtype).T)
        )

    def _over_observed(self, terms: Tensor) -> Tensor:
        """(K, a, d) terms summed over each row's observed columns: (K, a, n), or (K, a, 1) if all are."""
        if self.observed is None:
            return terms.sum(2, keepdim=True).to(self.batch.dtype)
        return _product(terms, self.observed)

    def distances(self) -> Distances:
        kernel = self.kernel
        slopes, constant = kernel.coefficients(self.stable)
        constants = self._over_observed(constant)
        terms = _product(slopes, self.powers[..., : slopes.shape[2], :]).add_(constants[:, :-1])
        squared, log_volume = terms[:, 0], constants[:, -1]
        if kernel.loadings is not None:
            log_volume = log_volume + self._infer_factors(terms[:, 1:])
            if self.stable:
                squared = self._residual_distances()
            else:
                squared = squared + self._over_noise(self.squares) - (terms[:, 1:] * self.factors).sum(1)
        return Distances(squared, log_volume, self.moments, self.filled)

    def _infer_factors(self, projected: Tensor) -> Tensor:
        """Set the factors' posterior means (K, q, n) and covariances (K, q, q, n or 1).

        Returns what the factors add to the log determinant.
        """
        kernel, dtype = self.kernel, self.batch.dtype
        assert kernel.loadings is not None
        if self.observed is None:
            covariances, log_determinants = kernel.complete_posterior
            self.factor_covariances = covariances.to(dtype)
            self.factors = self.factor_covariances[..., 0] @ projected
            return log_determinants.to(dtype)
        patterns = patterns_of(self.batch)
        repeated = 2 * len(patterns.missing) < len(self.batch)
        observed = ((~patterns.missing).T if repeated else self.observed).double()
        per_column = (kernel.projection[:, :, None] * kernel.loadings.mT[:, None]).flatten(1, 2)
        precisions = _product(per_column, observed).unflatten(1, kernel.identity.shape[:2]) + kernel.identity
        covariances, log_determinants = (part.to(dtype) for part in invert(precisions))
        if repeated:
            covariances, log_determinants = (
                per_row(part, patterns.index) for part in (covariances, log_determinants)
            )
        self.factor_covariances = covariances
        self.factors = (covariances * projected[:, None]).sum(2)
        return log_determinants

    def _residual_distances(self) -> Tensor:
        """The distance as a sum of squares, which does not cancel when a noise variance nears zero."""
        assert self.kernel.loadings is not None
        residuals = self.linear - _product(self.kernel.loadings, self.factors)
        if self.observed is not None:
            residuals = residuals * self.observed
        return self._over_noise(residuals.square()) + self.factors.square().sum(1)

    def _over_noise(self, squares: Tensor) -> Tensor:
        """(K, n): each row's sum of squares, each divided by its noise variance."""
        return _product(self.kernel.precisions[:, None], squares)[:, 0]

    def filled(self) -> Tensor:
        kernel, values = self.kernel, self.batch.values
        expected = kernel.means[:, None]
        if kernel.loadings is not None:
            expected = expected + (kernel.loadings @ self.factors.double()).mT
        return torch.where(values.isnan(), expected, values)

    def moments(self, counted: Tensor, weighted: Tensor, second_order: bool) -> Moments:
        """Sums over the observed cells, plus the expected sums over the missing ones.

        A cell is the regression [offset, loadings]·[1, z] plus noise, so both need only products
        with the regressors [1, z].
        """
        kernel = self.kernel
        count = counted.sum(1, dtype=torch.float64)
        weight = count if weighted is counted else weighted.sum(1, dtype=torch.float64)
        regressors, coefficients = weighted[:, None], self.offsets[:, None]
        if kernel.loadings is not None and (second_order or self.observed is not None):
            regressors = torch.cat([regressors, regressors * self.factors], 1)
            coefficients = torch.cat([coefficients, kernel.loadings.mT], 1)
        if not second_order:
            cross = _product(regressors[:, :1], self.linear.mT).double()
            if self.observed is not None:
                cross = cross + (self._over_missing(regressors) * coefficients).sum(1, keepdim=True)
            return Moments(self.origin, count, weight, cross[:, 0])
        if kernel.loadings is None:
            cross, second = _product(regressors, self.powers.mT).double().chunk(2, 2)
        else:
            cross = _product(regressors, self.linear.mT).double()
            second = _product(weighted[:, None], self.squares.mT).double()
        second = second[:, 0]
        if self.observed is not None:
            grams = self._missing_grams(counted, regressors)
            expected = (grams * coefficients[:, None]).sum(2)
            absent = grams[:, 0, 0] if weighted is counted else self._over_missing(counted[:, None])[:, 0]
            cross, second = (
                cross + expected,
                second + (expected * coefficients).sum(1) + absent * kernel.noise,
            )
        if kernel.loadings is None:
            return Moments(self.origin, count, weight, cross[:, 0], second)
        products = (regressors @ self.factors.mT).double()
        shares = count[:, None] if self.observed is None else counted
        uncertainty = (self.factor_covariances * shares[:, None, None]).sum(3, dtype=torch.float64)
        latent, latent_second = products[:, 0], products[:, 1:] + uncertainty
        return Moments(
            self.origin, count, weight, cross[:, 0], second, latent, latent_second, cross[:, 1:].mT
        )

    def _over_missing(self, terms: Tensor) -> Tensor:
        """(K, a, n) terms summed, for each column, over the rows that miss it: (K, a, d)."""
        assert self.observed is not None
        return terms.sum(2, keepdim=True, dtype=torch.float64) - _product(terms, self.observed.T)

    def _missing_grams(self, counted: Tensor, regressors: Tensor) -> Tensor:
        """(K, 1 + q, 1 + q, d): the regressors' expected products, over the rows that miss each column."""
        if self.kernel.loadings is None:
            return self._over_missing(regressors)[:, None]
        products = (
            regressors[:, :, None] * torch.cat([torch.ones_like(counted)[:, None], self.factors], 1)[:, None]
        )
        products[:, 1:, 1:].addcmul_(self.factor_covariances, counted[:, None, None])
        return self._over_missing(products.flatten(1, 2)).unflatten(1, products.shape[1:3])
