"""Holding marked pixels out by place. Neighbours are nearly copies, so a random split would flatter."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

N_FOLDS = 3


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
