"""Starting partitions of a sample of rows: which methods, in which coordinates."""

from collections.abc import Callable
from itertools import cycle, islice

import numpy as np

from mixmod._core.batch import Batch
from mixmod._core.component import Component
from mixmod._core.interpolation import bands, has_untied_groups, interpolated
from mixmod._core.points import Points, sorting_keys

Method = Callable[[Points, int, np.random.Generator], np.ndarray]

# Each start is a method and the coordinates it works in. No one choice suits all data: standardising
# hides a column's clusters in its own spread, raw units may be arbitrary, and whitening, which
# undoes a shared correlation, also magnifies noise. The likelihood decides among them.
_VARIED: tuple[tuple[Method, str], ...] = (
    (Points.kmeans, "features"),
    (Points.agglomerate, "half whitened"),
    (Points.kmeans, "raw"),
    (Points.kmeans, "whitened"),
    (Points.agglomerate, "features"),
    (Points.random, "features"),
    (Points.kmeans, "features"),
    (Points.kmeans, "half whitened"),
    (Points.random, "whitened"),
    (Points.kmeans, "features"),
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
_MOST_TO_WHITEN = 500  # Coordinates; the cost is cubic.
_MOST_TO_AGGLOMERATE = 50  # Clusters; likewise.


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
    batch = starting_rows(component, batch, method)
    rows = _DistinctRows(component, batch, known, n_components)
    if known is not None and len(rows.points.seeded) == n_components:
        return [known, rows.partition(Points.kmeans, "features", False, rng)][:n_init]
    if n_init is None:
        n_init = int(
            np.clip(_WORK_FOR_STARTS / (len(rows.points) * component.row_width(n_components)), 3, 10)
        )
    varied, robust = _PLANS[method] is _VARIED, getattr(component, "resists_outliers", False)
    found: dict[bytes, np.ndarray] = {}
    for index, (divide, view) in enumerate(islice(cycle(_PLANS[method]), n_init)):
        if divide is Points.agglomerate and (rows.points.seeded or n_components > _MOST_TO_AGGLOMERATE):
            divide = Points.kmeans
        # Scattered rows may be a diffuse cluster, so some starts keep them, unless that is never wanted.
        partition = rows.partition(divide, view, varied and (robust or index % 2 == 0), rng)
        found.setdefault(_signature(partition), partition)
    return list(found.values())


def _signature(partition: np.ndarray) -> bytes:
    """The same bytes for partitions that differ only in the numbering of their clusters."""
    _, first, inverse = np.unique(partition, return_index=True, return_inverse=True)
    return first[inverse].tobytes()


class _DistinctRows:
    """The distinct rows that have any weight, sorted, each with the total weight of its copies.

    So starts do not depend on the order of the rows, and a weight of two is a repeated row.
    """

    def __init__(
        self, component: Component, batch: Batch, known: np.ndarray | None, n_components: int
    ) -> None:
        features = component.features(batch).cpu().numpy()
        weights = np.ones(len(batch)) if batch.weights is None else batch.weights.cpu().numpy()
        self.counted = weights > 0
        keys = sorting_keys(features)[self.counted]
        distinct = len(np.unique(keys))
        if distinct < n_components:
            raise ValueError(
                f"n_components={n_components} is more than the {distinct} distinct row(s) found "
                f"(n_samples={len(batch)}); use at most {distinct}"
            )
        known = np.full(len(batch), -1) if known is None else known
        # Complex numbers sort by their real part first: equal rows of different labels stay apart.
        _, first, self.copies = np.unique(keys + 1j * known[self.counted], True, True)
        self.rows = np.flatnonzero(self.counted)[first]
        totals = np.bincount(self.copies, weights[self.counted])
        self.points = Points.of(features[self.rows], totals, known[self.rows])
        self.columns, self.batch, self.n_components = component.columns, batch, n_components
        self._views: dict[tuple[str, bool], Points] = {}
        self._inliers: np.ndarray | None = None

    def partition(self, divide: Method, view: str, trim: bool, rng: np.random.Generator) -> np.ndarray:
        """(n,) every row's cluster, with -1 for no weight and, if ``trim``, for outliers."""
        kept = self._ordinary() if trim else np.arange(len(self.points))
        key = view, len(kept) < len(self.points)
        if key not in self._views:
            self._views[key] = self._view(view, kept)
        labels, partition = np.full(len(self.points), -1), np.full(len(self.counted), -1)
        labels[kept] = divide(self._views[key], self.n_components, rng)
        partition[self.counted] = labels[self.copies]
        return partition

    def _ordinary(self) -> np.ndarray:
        if self._inliers is None:
            inliers = np.flatnonzero(~self.points.outliers(int(np.clip(32 * self.n_components, 256, 1024))))
            self._inliers = inliers if len(inliers) >= 2 * self.n_components else np.arange(len(self.points))
        return self._inliers

    def _view(self, name: str, kept: np.ndarray) -> Points:
        """Some points in the named coordinates, or in the component's own where those make no sense."""
        points = self.points[kept]
        if name == "raw" and all(levels is None for levels in self.columns.levels):
            centred = (self.batch.values - self.columns.mean).cpu().numpy()[self.rows[kept]]
            return Points.of(centred, points.weights, points.known)
        # Whitening treats a missing cell as average, which is harmless only while they are few.
        complete = points.observed is None or points.observed.mean() > 0.9
        if name.endswith("whitened") and complete and 1 < points.values.shape[1] <= _MOST_TO_WHITEN:
            return points.whitened(1.0 if name == "whitened" else 0.5)
        return points
