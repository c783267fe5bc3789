"""Distances and moments for full covariances."""

import math
from functools import cached_property, lru_cache

import torch
from torch import Tensor
from torch.nn.functional import pad

from mixmod._core.batch import Batch
from mixmod.models._covariance.moments import Moments
from mixmod.models._covariance.patterns import gaps_of, invert, per_row
from mixmod.models._covariance.structure import MAGNIFICATION, Distances

_STRIP = 28  # Narrower strips skip more of a triangle's zeros, but multiply less efficiently.
_CACHE_NUMBERS = 2**18  # Clusters are whitened in groups whose deviations hold about this many.


class DenseKernel:
    """K clusters with means (K, d) and covariances (K, d, d), factorised once for a pass.

    With few columns a distance is linear in the rows' quadratic features, so one matrix product
    scores every cluster and another gives every moment. With many columns, missing cells, or a
    tight cluster far from the ``centre``, each cluster's own deviations are whitened instead.
    """

    def __init__(self, means: Tensor, covariances: Tensor, centre: Tensor) -> None:
        self.means, self.covariances, self.centre = means, covariances, centre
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
        """`lifted` in strips of columns, (rows, K·columns), without the zeros below each."""
        d = len(self.centre)
        width = -(-d // -(-d // _STRIP))
        strips = (self.lifted[:, : 1 + first + width, first : first + width] for first in range(0, d, width))
        return [strip.transpose(0, 1).flatten(1).contiguous() for strip in strips]

    @cached_property
    def magnification(self) -> float:
        """How much larger than a distance its terms are, when it is expanded about the centre."""
        extent = (self.means - self.centre).abs() + self.covariances.diagonal(dim1=1, dim2=2).sqrt()
        return float((extent[:, None] @ self.whitening.abs()).detach().square().sum(2).max())

    @cached_property
    def quadratic(self) -> "_Quadratic":
        return _Quadratic(self)

    def __call__(self, batch: Batch) -> Distances:
        # Features are written in place, which would lose a gradient in the values.
        plain = batch.missing is None and not batch.values.requires_grad
        if self.has_few_columns and plain and self.magnification < MAGNIFICATION[batch.dtype]:
            return self.quadratic(batch)
        return _Whitened(self, batch).distances()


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
        self.origin = kernel.centre.expand_as(kernel.means)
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

        def moments(counted: Tensor, weighted: Tensor, second_order: bool) -> Moments:
            sums = (weighted @ features.T).double()[:, self.places]
            weight = sums[:, 0, 0]
            count = weight if weighted is counted else counted.sum(1, dtype=torch.float64)
            return Moments(
                self.origin, count, weight, sums[:, 0, 1:], sums[:, 1:, 1:] if second_order else None
            )

        return Distances(
            self.coefficients.to(batch.dtype) @ features,
            self.kernel.log_volume.to(batch.dtype),
            moments,
            lambda: batch.values.expand(len(self.origin), -1, -1),
        )


class _Whitened:
    """The stable form, for one batch.

    A row's distance over its observed cells equals the full distance of the row with its missing
    cells at their conditional mean. With P the precision, their conditional covariance is (Pᴹᴹ)⁻¹,
    so only matrices as large as the gaps are inverted, once for each pattern.
    """

    def __init__(self, kernel: DenseKernel, batch: Batch) -> None:
        self.kernel, self.batch = kernel, batch
        size = max(1, _CACHE_NUMBERS // batch.values.numel())
        self.groups = [slice(first, first + size) for first in range(0, len(kernel.means), size)]
        self.gaps = None if batch.missing is None else gaps_of(batch)
        self.log_volume = kernel.log_volume
        #: (K, missing cells) conditional means, as deviations; (K, m, m, patterns) covariances by gap.
        self.fills: Tensor | None = None
        self.conditionals: list[Tensor] = []
        if self.gaps is not None:
            self._condition()

    def _deviations(self, clusters: slice) -> Tensor:
        """(clusters, n, d) float64 values minus means, with missing cells filled, or zero until then."""
        deviations = self.batch.values - self.kernel.means[clusters, None]
        if self.gaps is not None:
            cells = self.gaps.cells.expand(len(deviations), -1)
            flat = deviations.view(len(deviations), -1)
            flat.scatter_(1, cells, 0.0) if self.fills is None else flat.scatter_(
                1, cells, self.fills[clusters]
            )
        return deviations

    def _condition(self) -> None:
        assert self.gaps is not None
        precisions, (n_components, d) = self.kernel.precisions, self.kernel.means.shape
        pulls = torch.cat(
            [
                per_row((self._deviations(group) @ precisions[group]).flatten(1), self.gaps.cells)
                for group in self.groups
            ]
        )
        self.log_volume = self.log_volume.repeat(1, len(self.batch))
        fills = []
        sizes = [len(gap.columns) * len(gap.rows) for gap in self.gaps.gaps]
        for gap, flat_pull in zip(self.gaps.gaps, pulls.split(sizes, 1), strict=True):
            m, n_patterns = gap.columns.shape
            entries = (gap.columns[:, None] * d + gap.columns).flatten()
            conditional, log_determinants = invert(
                per_row(precisions.flatten(1), entries).view(-1, m, m, n_patterns)
            )
            pull = flat_pull.view(n_components, m, -1)
            if n_patterns == 1:
                fill = conditional[..., 0] @ pull
            else:
                fill = (per_row(conditional, gap.index) * pull[:, None]).sum(2)
            fills.append(-fill.flatten(1))
            self.conditionals.append(conditional)
            self.log_volume.index_add_(
                1, gap.rows, per_row(log_determinants - m * math.log(2 * math.pi), gap.index)
            )
        self.fills = torch.cat(fills, 1)

    def distances(self) -> Distances:
        dtype = self.batch.dtype
        if self.gaps is None and self.kernel.magnification < MAGNIFICATION[dtype] ** 1.5:
            squared = self._whiten_together()  # Nothing is squared before subtracting, so less cancels.
        else:
            whitening = self.kernel.whitening.to(dtype)
            whitened = (self._deviations(group).to(dtype) @ whitening[group] for group in self.groups)
            squared = torch.cat([torch.linalg.vector_norm(each, dim=2) for each in whitened]).square()
        return Distances(squared, self.log_volume.to(dtype), self.moments, self.filled)

    def _whiten_together(self) -> Tensor:
        """All clusters in one product for each strip of their triangular matrices."""
        kernel, batch = self.kernel, self.batch
        rows = batch.cached(
            "lifted", lambda: pad(batch.values - kernel.centre, (1, 0), value=1.0).to(batch.dtype)
        )
        squared = rows.new_zeros(len(rows), len(kernel.means))
        for strip in kernel.strips:
            whitened = rows[:, : len(strip)] @ strip.to(batch.dtype)
            norms = torch.linalg.vector_norm(whitened.view(*squared.shape, -1), dim=2)
            squared = squared.addcmul(norms, norms)
        return squared.T.contiguous()

    def filled(self) -> Tensor:
        values = self.batch.values
        return torch.where(values.isnan(), self._deviations(slice(None)) + self.kernel.means[:, None], values)

    def moments(self, counted: Tensor, weighted: Tensor, second_order: bool) -> Moments:
        firsts, seconds = [], []
        for group in self.groups:
            deviations, weights = self._weighty_rows(group, weighted[group])
            firsts.append((weights[:, None] @ deviations)[:, 0])
            if second_order:
                seconds.append((deviations * weights[:, :, None]).mT @ deviations)
        count, weight = counted.sum(1, dtype=torch.float64), weighted.sum(1, dtype=torch.float64)
        second = torch.cat(seconds).double() if second_order else None
        if second is not None and self.gaps is not None:
            self._add_conditional_covariances(second, counted.double())
        return Moments(self.kernel.means, count, weight, torch.cat(firsts).double(), second)

    def _weighty_rows(self, group: slice, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Deviations and weights, without the rows of weight zero if that is cheap to arrange."""
        if len(weights) > 1 or self.gaps is not None:
            return self._deviations(group).to(weights.dtype), weights
        rows = weights[0].nonzero()[:, 0]
        deviations = self.batch.values.index_select(0, rows).sub_(self.kernel.means[group])
        return deviations[None].to(weights.dtype), weights[:, rows]

    def _add_conditional_covariances(self, second: Tensor, counted: Tensor) -> None:
        """Filling in means alone would shrink the variances."""
        assert self.gaps is not None
        n_components, d = self.kernel.means.shape
        for gap, conditional in zip(self.gaps.gaps, self.conditionals, strict=True):
            counts = counted.new_zeros(n_components, gap.columns.shape[1])
            counts.scatter_add_(1, gap.index.expand(n_components, -1), per_row(counted, gap.rows))
            entries = (gap.columns[:, None] * d + gap.columns).flatten().expand(n_components, -1)
            second.view(n_components, -1).scatter_add_(
                1, entries, (conditional * counts[:, None, None]).flatten(1)
            )
