"""Pearson's χ² test of each cluster's histogram, in each column, against its fitted marginal."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import chdtrc, ndtr, ndtri
from torch import Tensor

from mixmod.extend import Batch, Model, Problem, Statistics

_LEAST_EXPECTED = 5.0  # Rows in a bin, below which the statistic is not χ².
LEAST_ROWS = 2 * _LEAST_EXPECTED
_BISECTIONS = 32

#: One cluster's marginal distribution functions, from values (m, d) to probabilities (m, d).
Cdf = Callable[[np.ndarray], np.ndarray]


class Histogram(NamedTuple):
    """One cluster's rows in one column: B - 1 inner ``edges``, and B counts of each kind."""

    edges: np.ndarray
    observed: np.ndarray
    expected: np.ndarray

    @classmethod
    def pooled(cls, edges: np.ndarray, observed: np.ndarray, cumulative: np.ndarray) -> "Histogram":
        """Without the edges that would leave a bin too small. ``cumulative`` is the fit at the edges."""
        total, kept, last = observed.sum(), [], 0.0
        for index, below in enumerate(total * cumulative):
            if min(below - last, total - below) >= _LEAST_EXPECTED:
                kept.append(index)
                last = below
        counts = np.diff(observed.cumsum()[kept], prepend=0.0, append=total)
        return cls(edges[kept], counts, total * np.diff(cumulative[kept], prepend=0.0, append=1.0))

    def statistic(self) -> float:
        """Pearson's χ², or NaN if there is only one bin."""
        return (
            float(((self.observed - self.expected) ** 2 / self.expected).sum()) if len(self.edges) else np.nan
        )


@dataclass(frozen=True, eq=False)
class Verdict:
    """The tests of one model. Arrays are (K, d), with NaN where nothing could be tested.

    Attributes:
        threshold: the p-value below which a test fails.
        overlap: (K, K) cosines between the clusters' responsibilities.
    """

    histograms: list[list[Histogram]]
    statistics: np.ndarray
    dof: np.ndarray
    p_values: np.ndarray
    threshold: float
    log_likelihood: float
    overlap: np.ndarray

    @property
    def failed(self) -> np.ndarray:
        return self.p_values < self.threshold

    def failures(self) -> list[tuple[int, int]]:
        """The failing clusters and columns, worst first."""
        # Wilson and Hilferty's normal score still ranks tests whose p-values have all rounded to zero.
        variance = 2 / (9 * self.dof)
        scores = (np.cbrt(self.statistics / self.dof) - 1 + variance) / np.sqrt(variance)
        ranked = np.argwhere(self.failed)[np.argsort(-scores[self.failed], kind="stable")]
        return [(cluster, column) for cluster, column in ranked.tolist()]


class Examiner:
    """Tests models of one problem.

    Args:
        level: the chance of rejecting a true model.
        corrected: whether that is the chance over all tests together (Bonferroni), or of each.
        fitted: the degrees of freedom to subtract for estimated parameters.
        max_bins: the most bins in a histogram.
    """

    def __init__(self, problem: Problem, level: float, corrected: bool, fitted: int, max_bins: int) -> None:
        self.problem, self.level, self.corrected = problem, level, corrected
        self.fitted, self.max_bins = fitted, max_bins
        batch = problem.sample_batch()
        values = (batch.values if batch.weights is None else batch.values[batch.weights > 0]).cpu().numpy()
        self.grids = [_Grid(column) for column in values.T]
        weights = batch.values.new_ones(len(batch)) if batch.weights is None else batch.weights
        shares = weights @ (~batch.values.isnan()).to(weights) / weights.sum()
        #: (d,) about the weight of the rows that have each column.
        self.totals = problem.total_weight * shares.cpu().numpy()

    def examine(self, model: Model) -> Verdict:
        """One pass over the rows."""
        edges, cumulative = zip(*(self._bins(model, cluster) for cluster in range(len(model))), strict=True)
        log_likelihood, totals = self.problem.add_up(model, _counter(model, np.stack(edges)))
        counts, products = totals["counts"].cpu().numpy(), totals["products"].cpu().numpy()
        histograms = [
            [Histogram.pooled(*parts) for parts in zip(own_edges.T, own_counts, own_fit.T, strict=True)]
            for own_edges, own_counts, own_fit in zip(edges, counts, cumulative, strict=True)
        ]
        statistics = np.array([[histogram.statistic() for histogram in row] for row in histograms])
        inner_edges = np.array([[len(histogram.edges) for histogram in row] for row in histograms])
        dof = np.where(inner_edges > 0, np.maximum(inner_edges - self.fitted, 1), np.nan)
        threshold = self.level / (max(int(np.count_nonzero(inner_edges)), 1) if self.corrected else 1)
        lengths = np.sqrt(products.diagonal()).clip(min=1e-100)
        overlap = products / np.outer(lengths, lengths)
        return Verdict(
            histograms, statistics, dof, chdtrc(dof, statistics), threshold, log_likelihood, overlap
        )

    def _bins(self, model: Model, cluster: int) -> tuple[np.ndarray, np.ndarray]:
        """A cluster's edges (max_bins - 1, d), the last repeated if fewer are needed, and its fit there."""
        parameters = {name: value[cluster : cluster + 1] for name, value in model.parameters.items()}

        def cdf(values: np.ndarray) -> np.ndarray:
            x = torch.as_tensor(values).to(model.weights)
            return self.problem.component.marginal_cdf(parameters, x)[:, 0].cpu().numpy()

        # Moore's rule, with room for each bin to expect a little more than the least.
        sizes = float(model.weights[cluster]) * self.totals
        n_bins = np.minimum(2 * sizes**0.4, sizes / (_LEAST_EXPECTED + 1)).clip(2, self.max_bins).astype(int)
        shares = np.minimum(np.arange(1, self.max_bins)[:, None], n_bins - 1) / n_bins
        placed = [grid.place(q) for grid, q in zip(self.grids, self._quantiles(cdf, shares).T, strict=True)]
        edges, steps = np.array(placed).transpose(1, 2, 0)
        return edges, _before_rounding(cdf, edges, steps)

    def _quantiles(self, cdf: Cdf, shares: np.ndarray) -> np.ndarray:
        """By bisection within the data's range, on a scale that shortens the way to far outliers."""
        columns = self.problem.component.columns
        centre, scale = np.array([grid.middle for grid in self.grids]), columns.scale.cpu().numpy()
        low, high = np.arcsinh((np.array([grid.span for grid in self.grids]).T - centre) / scale)
        for _ in range(_BISECTIONS):
            middle = np.broadcast_to((low + high) / 2, shares.shape)
            above = cdf(centre + scale * np.sinh(middle)) >= shares
            low, high = np.where(above, low, middle), np.where(above, middle, high)
        return centre + scale * np.sinh(high)


class _Grid:
    """A column's distinct values, each standing for a cell as wide as the gap to its nearest neighbour.

    For integers the cells run between half-integers. For continuous data they are too thin to matter.
    """

    def __init__(self, column: np.ndarray) -> None:
        values = np.unique(column[~np.isnan(column)])
        self.values = values if len(values) else np.zeros(1)
        gaps = np.diff(self.values, prepend=-np.inf, append=np.inf)
        self.widths = np.minimum(gaps[:-1], gaps[1:]) if len(values) > 1 else np.zeros(1)
        self.lows, self.highs = self.values - self.widths / 2, self.values + self.widths / 2
        self.middle, self.span = self.values[len(self.values) // 2], (self.lows[0], self.highs[-1])

    def place(self, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Edges moved out of any cell that they cut, and the width of the cell beside each."""
        if len(self.values) == 1:
            return np.full_like(edges, np.nan), np.zeros_like(edges)
        cells = np.searchsorted(self.highs, edges).clip(max=len(self.values) - 1)
        # A discrete family's quantile is the value itself, which belongs below the edge.
        below = edges < self.values[cells] - 1e-3 * self.widths[cells]
        moved = np.where(below, np.minimum(edges, self.lows[cells]), self.highs[cells])
        return moved, np.where(moved < self.lows[cells] - self.widths[cells] / 2, 0.0, self.widths[cells])


def _before_rounding(cdf: Cdf, edges: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The fitted probability below each edge, with Sheppard's correction.

    A density fitted to values rounded to a step h is too wide by a variance of h²/12. Its normal
    score rises by h/σ in a step, which is all that is needed to narrow it. A discrete family is flat
    between its values, and so stays as it is.
    """
    values = np.nan_to_num(edges) + np.array([-0.01, 0.0, 0.01])[:, None, None] * steps
    scores = ndtri(cdf(np.concatenate(values)).clip(1e-15, 1 - 1e-15)).reshape(values.shape)
    rise = np.diff(scores, axis=0).min(0) / 0.01
    narrowed = ndtr(scores[1] / np.sqrt(np.maximum(1 - rise**2 / 12, 0.25)))
    return np.where(np.isnan(edges), np.nan, narrowed)


def _counter(model: Model, edges: np.ndarray) -> Callable[[Batch, Tensor], Statistics]:
    """What a pass adds up, given edges (K, B - 1, d). The counts are (K, d, B)."""
    bounds = torch.as_tensor(np.nan_to_num(edges)).to(model.weights).mT.contiguous()

    def count(batch: Batch, responsibilities: Tensor) -> Statistics:
        weights = responsibilities if batch.weights is None else responsibilities * batch.weights[:, None]
        counts = bounds.new_zeros(*bounds.shape[:2], bounds.shape[2] + 1)
        for cluster, own in enumerate(weights.T):
            values: Tensor = batch.values[own > 0].T.contiguous()
            bins = torch.searchsorted(bounds[cluster], values.nan_to_num(0.0))
            counts[cluster].scatter_add_(1, bins, own[own > 0] * ~values.isnan())
        return {"counts": counts, "products": weights.T @ responsibilities}

    return count
