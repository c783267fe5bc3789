"""Starting partitions for clusters that cross each other, where distance between rows says little."""

from collections.abc import Callable
from itertools import cycle, islice

import numpy as np
import torch
from torch import Tensor

from mixmod.extend import Batch, Component, Starter

_WORK_FOR_STARTS = 2e7  # In numbers handled per pass, over all automatic starts.
_FEWEST, _MOST = 8, 24
_SPARE_ROWS = 3


def crossing_partitions(
    component: Component,
    batch: Batch,
    n_components: int,
    starter: Starter,
    n_terms: int,
    residuals: Callable[[], Tensor],
    most: int = _MOST,
) -> list[np.ndarray]:
    """`Component.partitions` for a component whose clusters are curves through the covariates.

    Four kinds take turns, since each finds maxima that the others miss: bands of the residuals from
    one curve, shuffled rows, a few rows for each cluster, and rows that are close together.

    Args:
        component: the bound component.
        batch: the sample of rows.
        n_components: the number of clusters.
        starter: as `Component.partitions` is given it.
        n_terms: about how many rows it takes to place a curve.
        residuals: gives (n,) how far each row lies above one curve through them all.
        most: the number of starts for small data.
    """
    if n_components == 1 or starter.method not in ("auto", "random"):
        return starter.by_distance(component, batch, n_components)
    near = starter.by_distance(component, batch, n_components)
    rows, rng = _DistinctRows(batch), starter.rng
    work = len(batch) * component.row_width(n_components)
    count = starter.count or int(np.clip(_WORK_FOR_STARTS / work, min(_FEWEST, most), most))
    if starter.method == "random":
        return [rows.shuffled(n_components, rng) for _ in range(count)]
    heights = residuals().cpu().numpy()
    found = [rows.bands(heights, np.ones(n_components))]
    for kind in islice(cycle(("shuffled", "few", "near", "few", "bands", "few")), count - 1):
        if kind == "near" and near:
            found.append(near.pop(0))
        elif kind == "bands":
            found.append(rows.bands(heights, rng.dirichlet(np.full(n_components, 2.0))))
        elif kind == "shuffled":
            found.append(rows.shuffled(n_components, rng))
        else:
            found.append(rows.few(n_components, int((n_terms + _SPARE_ROWS) * rng.uniform(1, 2)), rng))
    return [each for each in found if len(np.unique(each[each >= 0])) == n_components] or near or found


class _DistinctRows:
    """The distinct rows that have a weight and a response, sorted.

    So starts do not depend on the order of the rows, and a weight of two is a repeated row.
    """

    def __init__(self, batch: Batch) -> None:
        cells = batch.values if batch.covariates is None else torch.cat([batch.values, batch.covariates], 1)
        weights = np.ones(len(batch)) if batch.weights is None else batch.weights.cpu().numpy()
        self.counted = (weights > 0) & ~batch.values.isnan().all(1).cpu().numpy()
        cells = cells.nan_to_num(torch.inf).cpu().numpy()[self.counted]
        _, first, copies = np.unique(cells, return_index=True, return_inverse=True, axis=0)
        self.rows, self.copies = np.flatnonzero(self.counted)[first], copies.reshape(-1)
        self.weights = np.bincount(self.copies, weights[self.counted])

    def _expanded(self, labels: np.ndarray) -> np.ndarray:
        partition = np.full(len(self.counted), -1)
        partition[self.counted] = labels[self.copies]
        return partition

    def shuffled(self, n_components: int, rng: np.random.Generator) -> np.ndarray:
        return self._expanded(rng.permutation(len(self.rows)) % n_components)

    def few(self, n_components: int, size: int, rng: np.random.Generator) -> np.ndarray:
        """``size`` rows for each cluster. Curves through many shuffled rows would all be alike."""
        drawn = np.argsort(rng.exponential(1 / self.weights))[: size * n_components]
        labels = np.full(len(self.rows), -1)
        labels[drawn] = np.arange(len(drawn)) % n_components
        return self._expanded(labels)

    def bands(self, heights: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """From the lowest rows to the highest, with weights in proportion to ``sizes``."""
        order = np.argsort(heights[self.rows], kind="stable")
        below = (self.weights[order].cumsum() - self.weights[order] / 2) / self.weights.sum()
        labels = np.empty_like(order)
        labels[order] = np.searchsorted(sizes.cumsum()[:-1] / sizes.sum(), below)
        return self._expanded(labels)
