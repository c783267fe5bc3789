"""Weighted points with missing coordinates, and quick ways to partition them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

_LLOYD_STEPS = 25
_PIECES = 4  # For each cluster, where the data are cut into small pieces.
_ROUGH_STEPS = 5
_NEIGHBOURS = 3
_ORDINARY_SHARE = 0.8  # At least this share of the weight is never called outlying.
_ISOLATION = 3.0  # An outlier is this many times further from its neighbours than an ordinary point.
_AXES = 20
_WHITENING_ROUNDS = 3
_LEAST_SPREAD = 0.005  # Of a piece, as a share of the data's variance; a discrete column may have none.


@dataclass(eq=False)
class Points:
    """n points in d coordinates. Distances and means leave out what is not observed.

    Attributes:
        values: (n, d), centred, with zero where not observed.
        observed: (n, d) ones and zeros, or None if all are observed.
        weights: (n,), positive.
        known: (n,) the cluster that each point must keep, or -1.
    """

    values: np.ndarray
    observed: np.ndarray | None
    weights: np.ndarray
    known: np.ndarray

    @classmethod
    def of(cls, coordinates: np.ndarray, weights: np.ndarray, known: np.ndarray) -> "Points":
        """From (n, d) coordinates with NaN where unknown."""
        missing = np.isnan(coordinates)
        if not missing.any():
            return cls(coordinates, None, weights, known)
        return cls(np.where(missing, 0.0, coordinates), (~missing).astype(float), weights, known)

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: np.ndarray) -> "Points":
        observed = None if self.observed is None else self.observed[rows]
        return Points(self.values[rows], observed, self.weights[rows], self.known[rows])

    @cached_property
    def seeded(self) -> list[int]:
        """The clusters that have known points."""
        return np.unique(self.known[self.known >= 0]).tolist()

    @cached_property
    def _norms(self) -> np.ndarray:
        return np.einsum("ij,ij->i", self.values, self.values)

    # Other views of the same points

    def whitened(self, n_components: int, rng: np.random.Generator) -> "Points":
        """On the leading principal axes, stretched so that small pieces of the data are round.

        Whitening the data as a whole would squeeze the very directions that separate clusters.
        """
        shares = self.weights / self.weights.sum()
        centred = self.values - shares @ self.values
        variances, axes = np.linalg.eigh((centred.T * shares) @ centred)
        kept = np.flatnonzero(variances > 1e-10 * variances[-1])[-_AXES:]
        if (
            len(kept) >= len(self) - 1
        ):  # So few points would all be equally far apart, and rounding would decide.
            return self
        sphered = replace(self, values=centred @ (axes[:, kept] / np.sqrt(variances[kept])), observed=None)
        points, n_pieces = sphered, min(_PIECES * n_components, len(self))
        for _ in range(_WHITENING_ROUNDS):
            pieces = points.kmeans(n_pieces, rng, steps=_ROUGH_STEPS)
            residuals = sphered.values - sphered._means(pieces, np.zeros((n_pieces, len(kept))))[pieces]
            spreads, axes = np.linalg.eigh((residuals.T * shares) @ residuals)
            points = replace(sphered, values=sphered.values @ (axes / np.sqrt(spreads + _LEAST_SPREAD)))
        return points

    def outliers(self, n_landmarks: int) -> np.ndarray:
        """(n,) whether each point is isolated. A compact group is not, however far away it lies."""
        landmarks = np.unique(pick(self.weights, (np.arange(n_landmarks) + 0.5 + 1e-7) / n_landmarks))
        if len(landmarks) <= 4 * _NEIGHBOURS:
            return np.zeros(len(self), dtype=bool)
        distances = self._distances(self.values[landmarks])
        distances[np.arange(len(landmarks)), landmarks] = np.inf
        reach = np.partition(distances.T, _NEIGHBOURS - 1, axis=1)[:, _NEIGHBOURS - 1]
        if self.observed is not None:
            reach /= np.maximum(self.observed.sum(1), 1)
        order = np.argsort(reach)
        ordinary = reach[order[pick(self.weights[order], _ORDINARY_SHARE + 1e-7)]]
        return (reach > _ISOLATION**2 * ordinary) & (self.known < 0) & (ordinary > 0)

    def total_distance(self, labels: np.ndarray) -> float:
        """From the points to the means of their clusters; not squared."""
        distances = self._distances(self._means(labels, np.zeros((labels.max() + 1, self.values.shape[1]))))
        return float(self.weights @ np.sqrt(distances[labels, np.arange(len(self))]))

    # Partitions, each (n,)

    def kmeans(self, n_components: int, rng: np.random.Generator, steps: int = _LLOYD_STEPS) -> np.ndarray:
        """Lloyd's algorithm from centres spread out by greedy k-means++."""
        centres = self._centres(n_components, rng, spread=True)
        labels = self._nearest(centres)
        for _ in range(steps):
            centres = self._means(labels, centres)
            previous, labels = labels, self._nearest(centres)
            if self.weights @ (labels != previous) <= 1e-3 * self.weights.sum():
                break
        return labels

    def random(self, n_components: int, rng: np.random.Generator) -> np.ndarray:
        """Each point with the nearest of some points drawn at random."""
        return self._nearest(self._centres(n_components, rng, spread=False))

    def agglomerate(self, n_components: int, rng: np.random.Generator) -> np.ndarray:
        """Small pieces joined by Ward's rule, which allows clusters of unequal size. It ignores ``known``."""
        pieces = self.kmeans(min(_PIECES * n_components, len(self)), rng, steps=1)
        used, labels = np.unique(pieces, return_inverse=True)
        centres = self._means(labels, np.zeros((len(used), self.values.shape[1])))
        sizes = np.bincount(labels, self.weights)
        owners = np.arange(len(used))
        # SciPy's linkage takes no weights, and the pieces differ in size.
        while len(centres) > n_components:
            products = centres @ centres.T
            norms = products.diagonal()
            costs = (norms[:, None] + norms - 2 * products) / (1 / sizes[:, None] + 1 / sizes)
            np.fill_diagonal(costs, np.inf)
            first, second = sorted(divmod(int(costs.argmin()), len(costs)))
            sizes[first] += sizes[second]
            centres[first] += (centres[second] - centres[first]) * sizes[second] / sizes[first]
            left = np.arange(len(centres)) != second
            centres, sizes = centres[left], sizes[left]
            owners = np.where(owners == second, first, owners - (owners > second))
        return owners[labels]

    def furthest(self, n_components: int, rng: np.random.Generator) -> np.ndarray:
        """Furthest-first among rough spatial medians of random subsamples (Äyrämö and others 2017)."""
        # Five values for each coordinate: enough to outvote an outlier, and few enough to vary.
        size = int(np.ceil(5 / max(1.0 if self.observed is None else self.observed.mean(), 0.05)))
        subsamples = pick(self.weights, rng.random((10 * n_components + 20, size)))
        medians = np.stack([self[rows]._rough_median() for rows in subsamples])
        candidates = Points.of(medians, np.ones(len(medians)), np.full(len(medians), -1))
        centres = self._means(self.known, np.zeros((n_components, medians.shape[1])))
        chosen = list(self.seeded)
        for cluster in range(n_components):
            if cluster not in self.seeded:
                gaps = candidates._distances(centres[chosen] if chosen else medians[:1]).min(0)
                centres[cluster] = medians[gaps.argmax()]
                chosen.append(cluster)
        return self._nearest(centres)

    def _rough_median(self) -> np.ndarray:
        """(d,) after a few Weiszfeld steps. The points count equally, having been drawn by weight."""
        median, pulls = np.zeros((1, self.values.shape[1])), np.ones((1, len(self)))
        for _ in range(_ROUGH_STEPS):
            median = self._average(pulls, median)
            pulls = 1 / np.sqrt(self._distances(median) + 1e-12)
        return median[0]

    def _centres(self, n_components: int, rng: np.random.Generator, spread: bool) -> np.ndarray:
        centres = np.zeros((n_components, self.values.shape[1]))
        nearest = None
        if self.seeded:
            centres = self._means(self.known, centres)
            nearest = self._distances(centres[self.seeded]).min(0)
        for cluster in range(n_components):
            if cluster in self.seeded:
                continue
            odds, tries = self.weights * (self.known < 0), 1
            if nearest is not None:
                odds = odds * (nearest if spread else nearest > 1e-12 * self._norms)
                tries = 2 + int(np.log(n_components)) if spread else 1
            drawn = pick(odds if odds.any() else self.weights, rng.random(tries))
            distances = self._distances(self.values[drawn])
            distances = distances if nearest is None else np.minimum(distances, nearest)
            # Two points that are nearest only to each other tie, and rounding must not decide.
            totals = distances @ self.weights
            best = np.argmax(totals <= totals.min() * (1 + 1e-9))
            centres[cluster], nearest = self.values[drawn[best]], distances[best]
        return centres

    def _distances(self, centres: np.ndarray) -> np.ndarray:
        """(centres, n) squared distances."""
        squares = centres**2
        distances = (-2 * centres) @ self.values.T
        distances += squares.sum(1, keepdims=True) if self.observed is None else squares @ self.observed.T
        distances += self._norms
        return np.maximum(distances, 0.0, out=distances)

    def _nearest(self, centres: np.ndarray) -> np.ndarray:
        # Rounded data put many points exactly between two centres: those go to the first.
        distances = self._distances(centres)
        labels = (distances <= distances.min(0) * (1 + 1e-9)).argmax(0)
        return np.where(self.known >= 0, self.known, labels) if self.seeded else labels

    def _means(self, labels: np.ndarray, previous: np.ndarray) -> np.ndarray:
        return self._average((np.arange(len(previous))[:, None] == labels) * self.weights, previous)

    def _average(self, members: np.ndarray, previous: np.ndarray) -> np.ndarray:
        counts = members.sum(1, keepdims=True) if self.observed is None else members @ self.observed
        return np.divide(members @ self.values, counts, out=previous.copy(), where=counts > 0)


def pick(weights: np.ndarray, shares: np.ndarray | float) -> np.ndarray:
    """The positions at which the running total of ``weights`` passes these shares, in [0, 1), of its end."""
    cumulative = weights.cumsum()
    return np.searchsorted(cumulative, shares * cumulative[-1], side="right")


def sorting_keys(coordinates: np.ndarray) -> np.ndarray:
    """(n,) a number that is equal for equal rows and differs otherwise: a fixed random projection."""
    missing = np.isnan(coordinates)
    direction = np.random.default_rng(0).normal(size=(2, coordinates.shape[1]))
    return np.where(missing, direction[1], coordinates * direction[0]).sum(1)
