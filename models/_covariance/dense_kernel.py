"""Distances and moments for full covariances."""

import math
from collections.abc import Callable
from functools import cached_property, lru_cache

import torch
from torch import Tensor
from torch.nn.functional import pad

from mixmod._core.contract.batch import Batch
from mixmod.models._covariance.moments import Moments
from mixmod.models._covariance.own_deviations import OwnDeviations
from mixmod.models._covariance.structure import MAGNIFICATION, Distances

_STRIP = 28  # Narrower strips skip more of a triangle's zeros, but multiply less efficiently.
_WORTH_SKIPPING = 2**14  # In a block of fewer cells, picking each cluster's rows costs more than it saves.
_MOST_TO_PICK = 0.85  # So it does for a cluster that has a part in more than this share of the rows.


class DenseKernel:
    """K clusters with means (K, d) and covariances (K, d, d), factorised once for a pass.

    With few columns a distance is linear in the rows' quadratic features, so one matrix product
    scores every cluster and another gives every moment. With many, all clusters share one whitening
    product. Both expand about the ``centre``, so missing cells, or a tight cluster far from it, call
    for each cluster's own deviations instead.
    """

    def __init__(self, means: Tensor, covariances: Tensor, centre: Tensor) -> None:
        self.means, self.covariances, self.centre = means, covariances, centre
        self.origin = centre.expand_as(means)
        n_components, d = means.shape
        roots = torch.linalg.cholesky(covariances)
        identity = torch.eye(d, dtype=roots.dtype, device=roots.device)
        self.whitening = torch.linalg.solve_triangular(roots, identity, upper=False).mT
        self.log_volume = roots.diagonal(dim1=1, dim2=2).log().sum(1, keepdim=True) * 2 + d * math.log(
            2 * math.pi
        )
        self.has_few_columns = d <= min(4 + 3 * n_components, 40)

    @cached_property
    def precisions(self) -> Tensor:
        return self.whitening @ self.whitening.mT

    @cached_property
    def lifted(self) -> Tensor:
        """(K, 1 + d, d): the whitening of y = [1, x - centre]."""
        return torch.cat([(self.centre - self.means)[:, None] @ self.whitening, self.whitening], 1)

    @cached_property
    def strips(self) -> list[Tensor]:
        """`lifted` in strips of columns, each as (K·columns, rows), without the zeros below each."""
        d = len(self.centre)
        width = -(-d // -(-d // _STRIP))
        strips = (self.lifted[:, : 1 + first + width, first : first + width] for first in range(0, d, width))
        return [strip.mT.flatten(0, 1).contiguous() for strip in strips]

    @cached_property
    def magnification(self) -> float:
        """How much larger than a distance its terms are, when it is expanded about the centre."""
        extent = (self.means - self.centre).abs() + self.covariances.diagonal(dim1=1, dim2=2).sqrt()
        return float((extent[:, None] @ self.whitening.abs()).detach().square().sum(2).max())

    @cached_property
    def quadratic(self) -> "_Quadratic":
        return _Quadratic(self)

    def __call__(self, batch: Batch) -> Distances:
        # Features are cached and written in place, which would lose a gradient in the values.
        is_plain = batch.missing is None and not batch.values.requires_grad
        if is_plain and self.magnification < MAGNIFICATION[batch.dtype]:
            return self.quadratic(batch) if self.has_few_columns else _Lifted(self, batch).distances()
        return OwnDeviations(self, batch).distances()

    def expanded(self, batch: Batch, squared: Tensor, sums_of: Callable[[Tensor], Tensor]) -> Distances:
        """The result for complete rows. ``sums_of`` takes weights (K, n) to each cluster's sum of yyᵀ."""

        def moments(counted: Tensor, weighted: Tensor, second_order: bool) -> Moments:
            sums = sums_of(weighted).double()
            weight = sums[:, 0, 0]
            count = weight if weighted is counted else counted.sum(1, dtype=torch.float64)
            return Moments(
                self.origin, count, weight, sums[:, 0, 1:], sums[:, 1:, 1:] if second_order else None
            )

        def filled() -> Tensor:
            return batch.values.expand(len(self.means), -1, -1)

        return Distances(squared, self.log_volume.to(batch.dtype), moments, filled)


@lru_cache(maxsize=16)
def _triangle(size: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """For a symmetric matrix kept as its upper triangle: the kept entries' flat positions, how often
    each stands in the matrix, and where each entry of the matrix is kept."""
    rows, columns = torch.triu_indices(size, size, device=device)
    places = torch.empty(size, size, dtype=torch.long, device=device)
    places[rows, columns] = places[columns, rows] = torch.arange(len(rows), device=device)
    return rows * size + columns, 2.0 - (rows == columns).double(), places


class _Quadratic:
    """The expanded form. A row's features are the upper triangle of yyᵀ, where y = [1, x - centre]."""

    def __init__(self, kernel: DenseKernel) -> None:
        self.kernel = kernel
        kept, repeats, self.places = _triangle(kernel.lifted.shape[1], kernel.lifted.device)
        self.coefficients = (kernel.lifted @ kernel.lifted.mT).flatten(1)[:, kept] * repeats

    def _features(self, batch: Batch) -> Tensor:
        d = len(self.kernel.centre)
        features = batch.values.new_empty(self.coefficients.shape[1], len(batch), dtype=batch.dtype)
        features[0] = 1
        linear = torch.sub(batch.values.T, self.kernel.centre[:, None], out=features[1 : d + 1])
        first = d + 1
        for column in range(d):
            torch.mul(linear[column:], linear[column], out=features[first : first + d - column])
            first += d - column
        return features

    def __call__(self, batch: Batch) -> Distances:
        features = batch.cached("quadratic", lambda: self._features(batch))
        squared = self.coefficients.to(batch.dtype) @ features
        return self.kernel.expanded(batch, squared, lambda weighted: (weighted @ features.T)[:, self.places])


class _Lifted:
    """Many columns: one batch as rows y = [1, x - centre], which all clusters whiten together."""

    def __init__(self, kernel: DenseKernel, batch: Batch) -> None:
        self.kernel, self.batch = kernel, batch
        self.rows = batch.cached(
            "lifted", lambda: pad(batch.values - kernel.centre, (1, 0), value=1.0).to(batch.dtype)
        )

    def distances(self) -> Distances:
        kernel, rows = self.kernel, self.rows
        squared = rows.new_zeros(len(kernel.means), len(rows))
        for strip in kernel.strips:
            whitened = strip.to(rows.dtype) @ rows.T[: strip.shape[1]]
            squared += whitened.square_().unflatten(0, (len(squared), -1)).sum(1)
        return kernel.expanded(self.batch, squared, self._sums)

    def _sums(self, weighted: Tensor) -> Tensor:
        if self.rows.numel() < _WORTH_SKIPPING:
            return (self.rows * weighted[:, :, None]).mT @ self.rows
        return torch.stack([_gram(self._scaled(roots)) for roots in weighted.sqrt()])

    def _scaled(self, factors: Tensor) -> Tensor:
        """The rows times their factors, perhaps without those whose factor is zero."""
        members = factors.nonzero()[:, 0]
        if len(members) > _MOST_TO_PICK * len(factors):
            return self.rows * factors[:, None]
        return self.rows.index_select(0, members).mul_(factors[members, None])


def _gram(rows: Tensor) -> Tensor:
    """``rows.T @ rows``. NumPy computes only one triangle, but on one thread, so it wins against two."""
    if not rows.is_cpu or rows.requires_grad or torch.get_num_threads() > 2:
        return rows.T @ rows
    values = rows.numpy()
    return torch.from_numpy(values.T @ values)
