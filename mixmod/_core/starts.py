"""Starting partitions of a sample of rows."""

import numpy as np

from mixmod._core.batch import Batch
from mixmod._core.component import Component

METHODS = ("auto", "kmeans", "random")

_LLOYD_STEPS = 25
_WORK_FOR_STARTS = 5e7  # In numbers handled per pass, over all automatic starts.


def partitions(
    component: Component,
    batch: Batch,
    n_components: int,
    method: str,
    n_init: int | None,
    known: np.ndarray | None,
    rng: np.random.Generator,
) -> list[np.ndarray]:
    """Up to ``n_init`` distinct partitions, each (n,). Rows keep their ``known`` cluster, if any.

    ``"auto"`` takes two k-means partitions for each random one. If every cluster has known rows,
    those rows alone are the first start, and one k-means from their means the only other.
    """
    if n_components == 1:
        return [np.zeros(len(batch), dtype=np.int64)]
    points = Points(component.features(batch).cpu().numpy(), batch, known)
    points.check_distinct(n_components)
    if known is not None and len(points.seeded) == n_components:
        return [known, points.kmeans(n_components, rng)][:n_init]
    if n_init is None:
        n_init = int(np.clip(_WORK_FOR_STARTS / (len(batch) * component.row_width(n_components)), 3, 10))
    found: dict[bytes, np.ndarray] = {}
    for index in range(n_init):
        at_random = method == "random" or (method == "auto" and index % 3 == 2)
        partition = points.random(n_components, rng) if at_random else points.kmeans(n_components, rng)
        found.setdefault(_signature(partition), partition)
    return list(found.values())


def _signature(partition: np.ndarray) -> bytes:
    """The same bytes for partitions that differ only in the numbering of their clusters."""
    _, first, inverse = np.unique(partition, return_index=True, return_inverse=True)
    return first[inverse].tobytes()


class Points:
    """Weighted points with missing coordinates, which distances and means leave out.

    Draws go through the points in sorted order, so they do not depend on the order of the rows,
    and a weight of two is the same as a repeated row.
    """

    def __init__(self, features: np.ndarray, batch: Batch, known: np.ndarray | None) -> None:
        missing = np.isnan(features)
        self.values = np.where(missing, 0.0, features)
        self.observed = (~missing).astype(float) if missing.any() else None
        self.norms = np.einsum("ij,ij->i", self.values, self.values)
        self.weights = np.ones(len(batch)) if batch.weights is None else batch.weights.cpu().numpy()
        direction = np.random.default_rng(0).normal(size=(2, features.shape[1]))
        self.keys = (self.values * direction[0] + missing * direction[1]).sum(1)
        self.order = np.argsort(self.keys, kind="stable")
        self.known = known
        self.seeded = [] if known is None else np.unique(known[(known >= 0) & (self.weights > 0)]).tolist()

    def check_distinct(self, n_components: int) -> None:
        distinct = len(np.unique(self.keys[self.weights > 0]))
        if distinct < n_components:
            raise ValueError(
                f"n_components={n_components} is more than the {distinct} distinct row(s) found "
                f"(n_samples={len(self.keys)}); use at most {distinct}"
            )

    def kmeans(self, n_components: int, rng: np.random.Generator) -> np.ndarray:
        """Lloyd's algorithm from centres spread out by greedy k-means++."""
        centres = self._centres(n_components, rng, spread=True)
        labels = self._nearest(centres)
        for _ in range(_LLOYD_STEPS):
            centres = self._means(labels, centres)
            previous, labels = labels, self._nearest(centres)
            if self.weights @ (labels != previous) <= 1e-3 * self.weights.sum():
                break
        return labels

    def random(self, n_components: int, rng: np.random.Generator) -> np.ndarray:
        """Each row with the nearest of some distinct rows drawn at random."""
        return self._nearest(self._centres(n_components, rng, spread=False))

    def _centres(self, n_components: int, rng: np.random.Generator, spread: bool) -> np.ndarray:
        centres = np.zeros((n_components, self.values.shape[1]))
        nearest = None
        if self.known is not None and self.seeded:
            centres = self._means(self.known, centres)
            nearest = self._distances(centres[self.seeded]).min(0)
        for cluster in range(n_components):
            if cluster in self.seeded:
                continue
            if nearest is None:
                drawn = self._draw(self.weights, 1, rng)
            elif spread:
                drawn = self._draw(self.weights * nearest, 2 + int(np.log(n_components)), rng)
            else:
                drawn = self._draw(self.weights * (nearest > 1e-12 * self.norms), 1, rng)
            distances = self._distances(self.values[drawn])
            distances = distances if nearest is None else np.minimum(distances, nearest)
            best = np.argmin(distances @ self.weights)
            centres[cluster], nearest = self.values[drawn[best]], distances[best]
        return centres

    def _draw(self, odds: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
        cumulative = (odds if odds.any() else self.weights)[self.order].cumsum()
        return self.order[np.searchsorted(cumulative, rng.random(size) * cumulative[-1], side="right")]

    def _distances(self, centres: np.ndarray) -> np.ndarray:
        """(centres, n) squared distances."""
        squares = centres**2
        own = squares.sum(1, keepdims=True) if self.observed is None else squares @ self.observed.T
        return np.maximum(own - 2 * centres @ self.values.T + self.norms, 0.0)

    def _nearest(self, centres: np.ndarray) -> np.ndarray:
        labels = self._distances(centres).argmin(0)
        return labels if self.known is None else np.where(self.known >= 0, self.known, labels)

    def _means(self, labels: np.ndarray, previous: np.ndarray) -> np.ndarray:
        members = (np.arange(len(previous))[:, None] == labels) * self.weights
        counts = members.sum(1, keepdims=True) if self.observed is None else members @ self.observed
        return np.divide(members @ self.values, counts, out=previous.copy(), where=counts > 0)
