"""Starting partitions of a sample of rows: which methods, in which coordinates."""

import pickle
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import cycle, islice
from typing import Any

import numpy as np

from mixmod._core.contract.batch import Batch
from mixmod._core.contract.columns import Columns
from mixmod._core.contract.component import Component
from mixmod._core.contract.model import Model
from mixmod._core.engine.interpolation import bands, has_untied_groups, interpolated
from mixmod._core.engine.points import Points, sorting_keys
from mixmod._core.errors import Advice, Option
from mixmod._core.reuse import reused

Method = Callable[[Points, int, np.random.Generator], np.ndarray]

# Each start is a method and the coordinates it works in. No one choice suits all data: standardising
# hides a column's clusters in its own spread, raw units may be arbitrary, and whitening, which
# undoes a shared correlation, also magnifies noise. The likelihood decides among them.
_VARIED: tuple[tuple[Method, str], ...] = (
    (Points.kmeans, "features"),
    (Points.agglomerate, "whitened"),
    (Points.kmeans, "raw"),
    (Points.random, "features"),
    (Points.kmeans, "whitened"),
    (Points.agglomerate, "features"),
    (Points.agglomerate, "whitened"),
    (Points.kmeans, "features"),
    (Points.kmeans, "features"),
    (Points.kmeans, "whitened"),
)
_PLANS: dict[str, tuple[tuple[Method, str], ...]] = {
    "auto": _VARIED,
    "kmeans": ((Points.kmeans, "features"),),
    "random": ((Points.random, "features"),),
    "furthest": ((Points.furthest, "features"),),
    "interpolate": _VARIED,
}
METHODS = tuple(_PLANS)

_WORK_FOR_STARTS = 5e7  # In numbers handled per pass, over all automatic starts.
_MOST_STARTS = 10
_FEW_ROWS = 50  # So few have many local maxima, and their starts cost next to nothing.
_MOST_TO_WHITEN = 500  # Coordinates; the cost is cubic.
_MOST_FOR_PIECES = 50  # Clusters. Agglomerating and whitening cut the data into several times as many.
_SAME_CLUSTER = 0.9 + 1e-7  # The share of their union that two versions of a cluster have in common.
_NEARLY_BEST = 1.02


@dataclass(frozen=True, eq=False)
class StartPlan:
    """What a mixture's ``init`` and ``n_init`` ask for.

    Attributes:
        init: a method's name, a partition of all the rows, or a model.
        count: the number of starts, or None to choose it.
        known: (n,) the cluster that labels or constraints suggest for each row, or -1.
    """

    init: str | np.ndarray | Model = "auto"
    count: int | None = None
    known: np.ndarray | None = None


@dataclass(eq=False)
class Divider:
    """The `Starter` that a component is given. ``known`` is for the rows of the sample."""

    method: str
    count: int | None
    rng: np.random.Generator
    known: np.ndarray | None = None

    def by_distance(self, component: Component, batch: Batch, n_components: int) -> list[np.ndarray]:
        known = self.known
        if known is not None:  # A component may divide its rows among its first clusters only.
            known = np.where(known < n_components, known, -1)
        return partitions(component, batch, n_components, self.method, self.count, known, self.rng)


def starting_rows(component: Component, batch: Batch, method: str) -> Batch:
    """The rows to build starts from: interpolated along the bands if asked, or if nothing else ties them."""
    columns = component.columns
    if method == "interpolate" and len(bands(columns)) < 2:
        raise ValueError("init='interpolate' needs at least two numeric columns that vary; use init='auto'")
    if method == "interpolate" or (method == "auto" and has_untied_groups(batch, columns)):
        return interpolated(batch, columns)
    return batch


def partitions(
    component: Component,
    batch: Batch,
    n_components: int,
    method: str,
    n_init: int | None,
    known: np.ndarray | None,
    rng: np.random.Generator,
) -> list[np.ndarray]:
    """Up to ``n_init`` distinct partitions, each (n,), with -1 for rows left out of the start.

    Rows keep their ``known`` cluster, if any. If every cluster has known rows, those rows alone are
    the first start, and one k-means from their means the only other.
    """
    if n_components == 1:
        return [np.zeros(len(batch), dtype=np.int64)]
    features, columns, robust = component.features(batch), component.columns, component.resists_outliers
    # The rows that the automatic starts may handle between them.
    room = min(_WORK_FOR_STARTS / component.row_width(n_components), 2 * _MOST_STARTS * len(batch))

    def divide() -> tuple[list[np.ndarray], Any]:
        rows = _DistinctRows(features.cpu().numpy(), columns, batch, known, n_components, rng)
        most = _MOST_STARTS * (2 if len(rows.points) <= _FEW_ROWS else 1)
        affordable = int(np.clip(room / len(rows.points), 3, most))
        return _divide(rows, known, method, n_init, affordable, robust), rng.bit_generator.state

    # The candidates of a search often differ in nothing that the partitions depend on.
    settings = (
        n_components,
        method,
        n_init,
        robust,
        room,
        columns.levels,
        pickle.dumps(rng.bit_generator.state),
    )
    arrays = (features, batch.values, batch.weights, columns.mean, known)
    found, rng.bit_generator.state = reused(divide, settings, *arrays)
    return [partition.copy() for partition in found]


def _divide(
    rows: "_DistinctRows",
    known: np.ndarray | None,
    method: str,
    n_init: int | None,
    affordable: int,
    robust: bool,
) -> list[np.ndarray]:
    points, n_components, rng, plan = rows.points, rows.n_components, rows.rng, _PLANS[method]
    if known is not None and len(points.seeded) == n_components:
        return [known, rows.expand(points.kmeans(n_components, rng))][:n_init]
    found: list[np.ndarray] = []
    for index, (divide, view) in enumerate(islice(cycle(plan), n_init or affordable)):
        # When all three sets of coordinates agree, the clusters are plain, and one random start will do.
        if n_init is None and plan is _VARIED and index == 4 and rows.agree(found[:3]):
            break
        if divide is Points.agglomerate and (points.seeded or n_components > _MOST_FOR_PIECES):
            divide = Points.kmeans
        # Scattered rows may be a diffuse cluster, so some starts keep them, unless that is never wanted.
        trim = robust or (plan is _VARIED and index % 2 == 0)
        found.append(np.full(len(points), -1))
        found[-1][rows.inliers if trim else slice(None)] = divide(rows.view(view, trim), n_components, rng)
    distinct: list[np.ndarray] = []
    for labels in found:
        if not any(_alike(labels, earlier, points.weights) for earlier in distinct):
            distinct.append(labels)
    return [rows.expand(labels) for labels in (rows.nearly_best(distinct) if robust else distinct)]


def _alike(first: np.ndarray, second: np.ndarray, weights: np.ndarray) -> bool:
    """Whether each cluster of one partition is almost a cluster of the other, so that both end the same."""
    size = max(first.max(), second.max()) + 2
    shared = np.bincount((first + 1) * size + second + 1, weights, size * size).reshape(size, size)
    own, other = shared.sum(1), shared.sum(0)
    matches = np.count_nonzero(shared > _SAME_CLUSTER * (own[:, None] + other - shared))
    return bool(matches == np.count_nonzero(own) == np.count_nonzero(other))


class _DistinctRows:
    """The distinct rows that have any weight, sorted, each with the total weight of its copies.

    So starts do not depend on the order of the rows, and a weight of two is a repeated row.
    """

    def __init__(
        self,
        features: np.ndarray,
        columns: Columns,
        batch: Batch,
        known: np.ndarray | None,
        n_components: int,
        rng: np.random.Generator,
    ) -> None:
        weights = np.ones(len(batch)) if batch.weights is None else batch.weights.cpu().numpy()
        self.counted = weights > 0
        keys = sorting_keys(features)[self.counted]
        distinct = len(np.unique(keys))
        if distinct < n_components:
            raise ValueError(
                Advice(
                    Option("n_components", n_components),
                    f" is more than the {distinct} distinct row(s) found "
                    f"(n_samples={len(batch)}); use at most {distinct}",
                )
            )
        known = np.full(len(batch), -1) if known is None else known
        # Complex numbers sort by their real part first: equal rows of different labels stay apart.
        _, first, self.copies = np.unique(keys + 1j * known[self.counted], True, True)
        self.rows = np.flatnonzero(self.counted)[first]
        totals = np.bincount(self.copies, weights[self.counted])
        self.points = Points.of(features[self.rows], totals, known[self.rows])
        self.columns, self.batch, self.n_components = columns, batch, n_components
        self.rng = rng
        self._views: dict[tuple[str, int], Points] = {}

    @cached_property
    def inliers(self) -> np.ndarray:
        """The positions of the points that are not isolated."""
        inliers = np.flatnonzero(~self.points.outliers(int(np.clip(32 * self.n_components, 256, 1024))))
        return inliers if len(inliers) >= 2 * self.n_components else np.arange(len(self.points))

    def agree(self, found: list[np.ndarray]) -> bool:
        """Whether these partitions are all alike on the inliers."""
        first, *others = (labels[self.inliers] for labels in found)
        return all(_alike(first, other, self.points.weights[self.inliers]) for other in others)

    def nearly_best(self, found: list[np.ndarray]) -> list[np.ndarray]:
        """The partitions that suit the inliers.

        A poor one has a centre to spare, which would wander off to the outliers and win by that.
        """
        costs = [self.view("features", True).total_distance(labels[self.inliers]) for labels in found]
        return [
            labels for labels, cost in zip(found, costs, strict=True) if cost <= _NEARLY_BEST * min(costs)
        ]

    def expand(self, labels: np.ndarray) -> np.ndarray:
        """From the points' clusters to every row's, with -1 for a row of no weight."""
        partition = np.full(len(self.counted), -1)
        partition[self.counted] = labels[self.copies]
        return partition

    def view(self, name: str, trim: bool) -> Points:
        """The points, or only the inliers, in the named coordinates."""
        kept = self.inliers if trim else np.arange(len(self.points))
        if (name, len(kept)) not in self._views:
            self._views[name, len(kept)] = self._view(name, kept)
        return self._views[name, len(kept)]

    def _view(self, name: str, kept: np.ndarray) -> Points:
        """Coordinates that make no sense for these data fall back on the component's features."""
        points = self.points[kept]
        if name == "raw" and all(levels is None for levels in self.columns.levels):
            centred = (self.batch.values - self.columns.mean).cpu().numpy()[self.rows[kept]]
            return Points.of(centred, points.weights, points.known)
        # Whitening treats a missing cell as average, which is harmless only while they are few.
        complete = points.observed is None or points.observed.mean() > 0.9
        affordable = points.values.shape[1] <= _MOST_TO_WHITEN and self.n_components <= _MOST_FOR_PIECES
        if name == "whitened" and complete and affordable:
            return points.whitened(self.n_components, self.rng)
        return points
