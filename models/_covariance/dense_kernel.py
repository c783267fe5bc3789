"""Distances and moments for full covariances, in plain PyTorch."""

import math
from functools import cached_property

import torch
from torch import Tensor

from mixmod.extend import Batch
from mixmod.models._covariance.expansion import cancels, worth_expanding
from mixmod.models._covariance.moments import Moments
from mixmod.models._covariance.patterns import Gaps, gaps_of, invert, per_row
from mixmod.models._covariance.structure import Distances

_LOG_2PI = math.log(2 * math.pi)


class DenseKernel:
    """K clusters with means (K, d) and covariances (K, d, d), factorised once for a pass."""

    def __init__(self, means: Tensor, covariances: Tensor) -> None:
        self.means, self.covariances, d = means, covariances, means.shape[1]
        roots = torch.linalg.cholesky(covariances)
        identity = torch.eye(d, dtype=roots.dtype, device=roots.device)
        #: (K, d, d) upper triangular: a deviation times this has the identity as its covariance.
        self.whitening = torch.linalg.solve_triangular(roots, identity, upper=False).mT
        self.log_volume = roots.diagonal(dim1=1, dim2=2).log().sum(1, keepdim=True) * 2 + d * _LOG_2PI

    @cached_property
    def precisions(self) -> Tensor:
        return self.whitening @ self.whitening.mT

    def __call__(self, batch: Batch) -> Distances:
        if (squared := self._expanded(batch)) is not None:
            return Distances(
                squared,
                self.log_volume,
                lambda *arguments: _Block(self, batch).moments(*arguments),
                lambda: _Block(self, batch).filled(),
            )
        block = _Block(self, batch)
        squared = (self.whitening.mT @ block.deviations).square().sum(1)
        return Distances(squared, block.log_volume, block.moments, block.filled)

    def _expanded(self, batch: Batch) -> Tensor | None:
        """The squared distances as yᵀPy - 2mᵀPy + mᵀPm, if that serves a gradient; see `expansion`."""
        n_components, d = self.means.shape
        if batch.missing is not None or d > 3 * n_components:
            return None
        if not worth_expanding(self.means, len(batch), self.whitening):
            return None
        centre = self.means.detach().mean(0)
        offsets, rows = (self.means - centre)[:, None], (batch.values - centre).T.contiguous()
        extent = offsets.abs() + self.covariances.diagonal(dim1=1, dim2=2).sqrt()[:, None]
        if cancels((extent @ self.whitening.abs()).square().sum(2)):
            return None
        pulls = offsets @ self.precisions
        squares = self.precisions.flatten(1) @ (rows[:, None] * rows).flatten(0, 1)
        return squares - 2 * pulls[:, 0] @ rows + (pulls * offsets).sum(2)


class _Block:
    """One batch as each cluster's deviations from its mean, (K, d, n).

    A row's distance over its observed cells equals the full distance of the row with its missing
    cells at their conditional mean. With P the precision, their conditional covariance is (Pᴹᴹ)⁻¹,
    so only matrices as large as the gaps are inverted, once for each pattern.
    """

    def __init__(self, kernel: DenseKernel, batch: Batch) -> None:
        self.kernel, self.batch = kernel, batch
        self.log_volume = kernel.log_volume
        self.gaps = None if batch.missing is None else gaps_of(batch)
        #: For each gap, the (K, m, m, patterns) conditional covariances.
        self.conditionals: list[Tensor] = []
        deviations = batch.values.T.contiguous() - kernel.means[:, :, None]
        self.deviations = deviations if self.gaps is None else self._fill(deviations, self.gaps)

    def _fill(self, deviations: Tensor, gaps: Gaps) -> Tensor:
        """Put the missing cells at their conditional means, and take them out of the volume."""
        precisions, (n_components, d) = self.kernel.precisions, self.kernel.means.shape
        cells = gaps.cells.expand(n_components, -1)
        flat = deviations.flatten(1).scatter(1, cells, 0.0)
        pulls = (precisions @ flat.view_as(deviations)).flatten(1).gather(1, cells)
        self.log_volume = self.log_volume.repeat(1, len(self.batch))
        fills, sizes = [], [len(gap.columns) * len(gap.rows) for gap in gaps.gaps]
        for gap, flat_pull in zip(gaps.gaps, pulls.split(sizes, 1), strict=True):
            m, n_patterns = gap.columns.shape
            blocks = per_row(precisions.flatten(1), gap.entries(d)).view(n_components, m, m, n_patterns)
            conditional, log_determinants = invert(blocks)
            pull = flat_pull.view(n_components, m, -1)
            if n_patterns == 1:
                fill = conditional[..., 0] @ pull
            else:
                fill = (gap.for_rows(conditional) * pull[:, None]).sum(2)
            fills.append(-fill.flatten(1))
            self.conditionals.append(conditional)
            self.log_volume.index_add_(1, gap.rows, gap.for_rows(log_determinants - m * _LOG_2PI))
        return flat.scatter(1, cells, torch.cat(fills, 1)).view_as(deviations)

    def filled(self) -> Tensor:
        values = self.batch.values
        return torch.where(values.isnan(), self.deviations.mT + self.kernel.means[:, None], values)

    def moments(self, counted: Tensor, weighted: Tensor, second_order: bool) -> Moments:
        counted, weighted = counted.double(), weighted.double()
        scaled = self.deviations * weighted[:, None]
        second = scaled @ self.deviations.mT if second_order else None
        if second is not None and self.gaps is not None:
            self._add_conditional_covariances(second, counted, self.gaps)
        return Moments(self.kernel.means, counted.sum(1), weighted.sum(1), scaled.sum(2), second)

    def _add_conditional_covariances(self, second: Tensor, counted: Tensor, gaps: Gaps) -> None:
        """Filling in means alone would shrink the variances."""
        n_components, d = self.kernel.means.shape
        for gap, conditional in zip(gaps.gaps, self.conditionals, strict=True):
            counts = counted.new_zeros(n_components, gap.columns.shape[1])
            counts.scatter_add_(1, gap.index.expand(n_components, -1), per_row(counted, gap.rows))
            weighted = (conditional * counts[:, None, None]).flatten(1)
            second.view(n_components, -1).scatter_add_(1, gap.entries(d).expand(n_components, -1), weighted)
