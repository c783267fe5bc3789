"""Holding marked pixels out by place, and learning from them.

Neighbours are nearly copies, so a random split would flatter every model.
"""

import numpy as np
from scipy import optimize, sparse, special
from scipy.sparse import csgraph

N_FOLDS = 3
_STIFFNESS = 30.0  # The penalty, in nats, on the squared distance of weights from their first values.
_GREATEST_WEIGHT = 4.0


def patches_of(places: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """(n,) a number for each group of touching pixels with one label.

    ``places`` is (n, 3): the image, line and column of each pixel, in rising order.
    """
    # A spare line and column keep the ends of lines, and of images, from touching.
    shape = places.max(axis=0) + 2
    keys = np.ravel_multi_index(tuple(places.T), tuple(shape))
    wanted = keys + np.array([1, shape[2] - 1, shape[2], shape[2] + 1])[:, None]
    found = np.searchsorted(keys, wanted) % len(keys)
    touches = (keys[found] == wanted) & (labels[found] == labels)
    ends = np.nonzero(touches)[1], found[touches]
    graph = sparse.coo_array((np.ones(len(ends[0]), dtype=bool), ends), shape=(len(keys),) * 2)
    return csgraph.connected_components(graph, directed=False)[1]


def folds_of(labels: np.ndarray, patches: np.ndarray) -> np.ndarray:
    """(n,) the fold of each row. Each class is shared out evenly, in whole patches where it has several."""
    folds = np.empty(len(labels), dtype=np.int64)
    for label in np.unique(labels):
        rows = np.flatnonzero(labels == label)
        rows = rows[np.argsort(patches[rows], kind="stable")]
        pieces: list[np.ndarray] = []
        for patch in np.split(rows, np.flatnonzero(np.diff(patches[rows])) + 1):
            is_most = len(patch) > len(rows) * (1 - 1 / N_FOLDS)
            pieces += np.array_split(patch, N_FOLDS) if is_most else [patch]
        loads = np.zeros(N_FOLDS)
        for piece in sorted(pieces, key=len, reverse=True):
            lightest = int(loads.argmin())
            loads[lightest] += len(piece)
            folds[piece] = (lightest + label) % N_FOLDS  # The classes' largest patches go to different folds.
    return folds


def pooling_weights(
    log_probabilities: np.ndarray, labels: np.ndarray, weights: np.ndarray | None, first: np.ndarray
) -> np.ndarray:
    """The weights under which the sum of (opinions, n, K) log probabilities best predicts held-out labels.

    They are drawn towards ``first``, so that a few marks cannot move them far.
    """
    if len(labels) == 0:
        return first
    counts = np.ones(len(labels)) if weights is None else weights
    of_labels = log_probabilities[:, np.arange(len(labels)), labels] @ counts

    def loss(says: np.ndarray) -> tuple[float, np.ndarray]:
        log_odds = np.tensordot(says, log_probabilities, 1)
        totals = special.logsumexp(log_odds, axis=1)
        expected = np.tensordot(log_probabilities, np.exp(log_odds - totals[:, None]) * counts[:, None], 2)
        value = counts @ totals - says @ of_labels + _STIFFNESS * np.square(says - first).sum()
        return value, expected - of_labels + 2 * _STIFFNESS * (says - first)

    bounds = [(0, _GREATEST_WEIGHT)] * len(first)
    return optimize.minimize(loss, first, jac=True, method="L-BFGS-B", bounds=bounds).x
