"""The published consensus (Babu and others 2024): complete linkage on how often two rows share a cluster."""

from collections.abc import Sequence

import numpy as np
from scipy.cluster import hierarchy
from scipy.optimize import linear_sum_assignment

from mixmod._core.data.blocks import Data
from mixmod._core.engine.assignment import Links
from mixmod._core.limits import MAX_LINKAGE_ROWS
from mixmod.estimators._consensus.pooling import Member, admissible, opinion


def check_size(n_rows: int) -> None:
    if n_rows > MAX_LINKAGE_ROWS:
        raise ValueError(
            f"linkage=True compares every pair of rows and takes at most {MAX_LINKAGE_ROWS:,}, not "
            f"{n_rows:,}; use linkage=False, or fit a sample and predict the rest"
        )


def link_rows(members: Sequence[Member], data: Data, links: Links | None, averaged: np.ndarray) -> np.ndarray:
    """(n,) the tree cut at K clusters, numbered like those of the ``averaged`` probabilities (n, K)."""
    n_rows, n_components = averaged.shape
    weights, known = data.facts.weights, data.facts.labels
    rows = np.arange(n_rows) if weights is None else np.flatnonzero(weights)
    if len(rows) <= n_components:
        return admissible(averaged, links)
    # A row's probabilities in all the subsets, end to end: the similarity of two rows is a dot product.
    profiles = np.hstack(
        [np.asarray(data.per_row(opinion(each, data, links, "soft")))[rows] for each in members]
    )
    tree = hierarchy.linkage(_distances(profiles / np.sqrt(len(members))), "complete")
    tree[:, 2] = np.arange(len(tree))  # Merges of equal height would otherwise leave fewer than K clusters.
    branches = np.eye(n_components)[hierarchy.fcluster(tree, n_components, "maxclust") - 1]
    numbers = linear_sum_assignment(branches.T @ averaged[rows], maximize=True)[1]
    # The average decides only for rows outside the tree, and where the cut breaks a constraint or a label.
    support = averaged / 2
    support[rows] += branches @ np.eye(n_components)[numbers]
    labels = admissible(support, links)
    return labels if known is None else np.where(known >= 0, known, labels)


def _distances(profiles: np.ndarray) -> np.ndarray:
    """One minus the similarity of each pair, in SciPy's condensed order, without the square matrix."""
    n_rows = len(profiles)
    distances, filled = np.empty(n_rows * (n_rows - 1) // 2), 0
    for first in range(0, n_rows, 256):
        for offset, similarities in enumerate(profiles[first : first + 256] @ profiles[first:].T):
            later = similarities[offset + 1 :]
            distances[filled : filled + len(later)] = 1 - later
            filled += len(later)
    return distances.clip(min=0, out=distances)
