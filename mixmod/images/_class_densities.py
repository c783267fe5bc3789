"""The compiled loop that adds up t clusters by class. Imported on first need.

A view has a hundred clusters to score for every pixel. With whole degrees of freedom their densities are
plain powers, so this needs no logarithm or exponential for each, and never stores them all.
"""

import numpy as np

from mixmod._core.compiling import REORDER, compiled

_TILE = 128  # Rows that stay in the processor's nearest cache.
_FAINTEST = 1e-10  # A cluster this many times less near than the nearest would give denormal numbers.


@compiled(fastmath=REORDER)
def add_by_class(
    rows: np.ndarray,
    whitenings: np.ndarray,
    centres: np.ndarray,
    heights: np.ndarray,
    classes: np.ndarray,
    twice_power: int,
    sums: np.ndarray,
) -> np.ndarray:
    """Add height · (stretch / least stretch)^-power to each class, where stretch = 1 + |W·row - centre|².

    Args:
        rows: (n, at least d).
        whitenings: (clusters, d, d) lower triangular W, or (1, d, d) if they all share one.
        centres: (clusters, d).
        heights, classes: (clusters,).
        twice_power: the degrees of freedom plus d.
        sums: (K, n), added to.

    Returns:
        (n,) each row's least stretch.
    """
    n_clusters, d = centres.shape
    least = np.empty(len(rows))
    tile, whitened = np.zeros((d, _TILE)), np.empty((d, _TILE))
    stretches, nearest = np.empty((n_clusters, _TILE)), np.empty(_TILE)
    base, term = np.empty(_TILE), np.empty(_TILE)
    for first in range(0, len(rows), _TILE):
        count = min(_TILE, len(rows) - first)
        for i in range(count):
            for j in range(d):
                tile[j, i] = rows[first + i, j]
        for i in range(_TILE):
            nearest[i] = np.inf
        for cluster in range(n_clusters):
            for j in range(d if cluster < len(whitenings) else 0):
                for i in range(_TILE):
                    whitened[j, i] = 0.0
                for k in range(j + 1):
                    factor = whitenings[cluster, j, k]
                    for i in range(_TILE):
                        whitened[j, i] += factor * tile[k, i]
            for i in range(_TILE):
                stretches[cluster, i] = 1.0
            for j in range(d):
                centre = centres[cluster, j]
                for i in range(_TILE):
                    stretches[cluster, i] += (whitened[j, i] - centre) ** 2
            for i in range(_TILE):
                nearest[i] = min(nearest[i], stretches[cluster, i])
        for cluster in range(n_clusters):
            for i in range(_TILE):
                base[i] = max(nearest[i] / stretches[cluster, i], _FAINTEST)
                term[i] = heights[cluster]
            if twice_power % 2:
                for i in range(_TILE):
                    term[i] *= np.sqrt(base[i])
            power = twice_power // 2
            while power:  # By repeated squaring.
                if power % 2:
                    for i in range(_TILE):
                        term[i] *= base[i]
                power //= 2
                for i in range(_TILE if power else 0):
                    base[i] *= base[i]
            own = sums[classes[cluster], first : first + count]
            for i in range(count):
                own[i] += term[i]
        for i in range(count):
            least[first + i] = nearest[i]
    return least
