"""Full covariances in their stable form, which also integrates out missing cells."""

import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from mixmod._core.contract.batch import Batch
from mixmod.models._covariance.moments import Moments
from mixmod.models._covariance.patterns import Gaps, gaps_of, invert, per_row
from mixmod.models._covariance.structure import Distances

if TYPE_CHECKING:
    from mixmod.models._covariance.dense_kernel import DenseKernel


class OwnDeviations:
    """One batch as each cluster's deviations from its mean, (K, d, n).

    A row's distance over its observed cells equals the full distance of the row with its missing
    cells at their conditional mean. With P the precision, their conditional covariance is (Pᴹᴹ)⁻¹,
    so only matrices as large as the gaps are inverted, once for each pattern.
    """

    def __init__(self, kernel: "DenseKernel", batch: Batch) -> None:
        self.kernel, self.batch = kernel, batch
        self.log_volume = kernel.log_volume
        self.gaps = None if batch.missing is None else gaps_of(batch)
        #: For each gap, the (K, m, m, patterns) conditional covariances.
        self.conditionals: list[Tensor] = []
        deviations = batch.cached("transposed", batch.values.T.contiguous) - kernel.means[:, :, None]
        self.deviations = deviations if self.gaps is None else self._fill(deviations, self.gaps)

    def _fill(self, deviations: Tensor, gaps: Gaps) -> Tensor:
        """Put the missing cells at their conditional means, and take them out of the volume."""
        precisions, (n_components, d) = self.kernel.precisions, self.kernel.means.shape
        cells = gaps.cells.expand(n_components, -1)
        flat = deviations.flatten(1).scatter_(1, cells, 0.0)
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
            self.log_volume.index_add_(
                1, gap.rows, gap.for_rows(log_determinants - m * math.log(2 * math.pi))
            )
        # A gradient needs the zeros as they were.
        flat = flat.clone() if pulls.requires_grad else flat
        return flat.scatter_(1, cells, torch.cat(fills, 1)).view_as(deviations)

    def distances(self) -> Distances:
        dtype = self.batch.dtype
        whitened = self.kernel.whitening.mT.to(dtype).contiguous() @ self.deviations.to(dtype)
        squared = (whitened.square() if whitened.requires_grad else whitened.square_()).sum(1)
        return Distances(squared, self.log_volume.to(dtype), self.moments, self.filled)

    def filled(self) -> Tensor:
        values = self.batch.values
        return torch.where(values.isnan(), self.deviations.mT + self.kernel.means[:, None], values)

    def moments(self, counted: Tensor, weighted: Tensor, second_order: bool) -> Moments:
        deviations = self.deviations.to(weighted.dtype)
        scaled = deviations * weighted[:, None]
        count, weight = counted.sum(1, dtype=torch.float64), weighted.sum(1, dtype=torch.float64)
        second = (scaled @ deviations.mT).double() if second_order else None
        if second is not None and self.gaps is not None:
            self._add_conditional_covariances(second, counted.double(), self.gaps)
        return Moments(self.kernel.means, count, weight, scaled.sum(2).double(), second)

    def _add_conditional_covariances(self, second: Tensor, counted: Tensor, gaps: Gaps) -> None:
        """Filling in means alone would shrink the variances."""
        n_components, d = self.kernel.means.shape
        for gap, conditional in zip(gaps.gaps, self.conditionals, strict=True):
            counts = counted.new_zeros(n_components, gap.columns.shape[1])
            counts.scatter_add_(1, gap.index.expand(n_components, -1), per_row(counted, gap.rows))
            weighted = (conditional * counts[:, None, None]).flatten(1)
            second.view(n_components, -1).scatter_add_(1, gap.entries(d).expand(n_components, -1), weighted)
