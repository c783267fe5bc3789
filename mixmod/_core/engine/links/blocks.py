"""Constraints on rows, turned into blocks and a graph for one data set and one number of clusters."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy import sparse
from scipy.optimize import linear_sum_assignment
from scipy.sparse import csgraph
from torch import Tensor

from mixmod._core.engine.assignment import FitFailure
from mixmod._core.engine.links.colouring import Inadmissible, heavy_clique
from mixmod._core.engine.links.graph import Graph
from mixmod._core.engine.responsibilities import Rule
from mixmod._core.errors import listing

_SEED_ROWS = 5  # A smaller block that is not a mark says too little of a cluster to start it.


class BlockLinks:
    """The `Links` of a `Constraints`.

    Args:
        must_link: arrays of rows, which may overlap.
        cannot_link: (E, 2) pairs of rows.
        names: if the blocks are marks, their names. Block i is then mark i.
        labels: (n,) known clusters, or None.
    """

    def __init__(
        self,
        must_link: Sequence[np.ndarray],
        cannot_link: np.ndarray,
        names: Sequence[str] | None,
        n_rows: int,
        n_components: int,
        labels: np.ndarray | None,
    ) -> None:
        self.names, self.n_components = names, n_components
        self.groups = _merge(must_link, cannot_link, n_rows)
        rows = np.flatnonzero(self.groups >= 0)
        _, first, self.sizes = np.unique(self.groups[rows], return_index=True, return_counts=True)
        self.first_rows, self.n_groups = rows[first], len(first)
        edges = self.groups[cannot_link]
        if len(inside := cannot_link[edges[:, 0] == edges[:, 1]]):
            raise ValueError(
                f"rows {inside[0, 0]} and {inside[0, 1]} are in cannot_link, but must_link joins them, "
                "directly or through other rows; remove one of these constraints"
            )
        #: The clusters that known labels use, whose numbers are therefore fixed.
        self.labelled = np.zeros(0, dtype=np.int64) if labels is None else np.unique(labels[labels >= 0])
        self.known = self._known_clusters(labels, edges)
        allowed = (self.known[:, None] < 0) | (self.known[:, None] == np.arange(n_components))
        try:
            self.graph = Graph(edges, allowed)
        except Inadmissible as error:
            raise ValueError(self._explain(error)) from None
        self.notes = self._notes()

    def seeds(self) -> np.ndarray:
        """(B,): the cluster that each block should start, or -1."""
        seeds = self.known.copy()
        if self.names is not None:
            # A mark takes its own number, unless rows outside it have that label.
            fitness = np.eye(self.n_groups, self.n_components) - 2.0 * np.isin(
                range(self.n_components), self.labelled
            )
            return linear_sum_assignment(np.where(self.graph.allowed, fitness, -np.inf), maximize=True)[1]
        if len(self.labelled) == 0:
            # Blocks with no edge between them may be one cluster, so only exclusive blocks are seeds.
            large = {
                block: float(self.sizes[block]) for block in np.flatnonzero(self.sizes >= _SEED_ROWS).tolist()
            }
            clique = sorted(heavy_clique(self.graph.neighbours, large))[: self.n_components]
            seeds[clique] = np.arange(len(clique))
        return seeds

    def order(self, clusters: np.ndarray) -> np.ndarray | None:
        """(K,) the order of clusters that returns each mark, now in ``clusters`` (B,), to its seed's number.

        None if nothing needs to move. Clusters that known labels use stay where they are.
        """
        if self.names is None:
            return None
        gain = np.eye(self.n_components)
        gain[self.seeds(), clusters] += self.n_components + 1
        gain[self.labelled, self.labelled] += (self.n_components + 2) ** 2
        order = linear_sum_assignment(gain, maximize=True)[1]
        return None if (order == np.arange(self.n_components)).all() else order

    def solve(self, scores: Tensor, rule: Rule, rng: np.random.Generator | None) -> tuple[Tensor, float]:
        """From the blocks' log scores (B, K) to their responsibilities (B, K) and the objective."""
        try:
            responsibilities, objective = self.graph.solve(scores.detach().cpu().numpy(), rule, rng)
        except Inadmissible as error:
            raise FitFailure(self._explain(error)) from None
        return torch.as_tensor(responsibilities).to(scores), objective

    def _known_clusters(self, labels: np.ndarray | None, edges: np.ndarray) -> np.ndarray:
        """(B,) the cluster that a labelled row fixes for each block, or -1."""
        known = np.full(self.n_groups, -1)
        if labels is None:
            return known
        rows = np.flatnonzero((labels >= 0) & (self.groups >= 0))
        witness = np.full(self.n_groups, -1)
        witness[self.groups[rows]] = rows
        known[witness >= 0] = labels[witness[witness >= 0]]
        if len(wrong := rows[labels[rows] != known[self.groups[rows]]]):
            row, block = wrong[0], self.groups[wrong[0]]
            tie = (
                "must_link joins them" if self.names is None else f"both have the mark {self.names[block]!r}"
            )
            raise ValueError(
                f"rows {row} and {witness[block]} have the labels {labels[row]} and {known[block]}, "
                f"but {tie}; correct the labels or the constraints"
            )
        if len(same := edges[(known[edges[:, 0]] >= 0) & (known[edges[:, 0]] == known[edges[:, 1]])]):
            first, second = witness[same[0]]
            raise ValueError(
                f"rows {first} and {second} both have the label {labels[first]}, but {self._called(same[0])} "
                "cannot share a cluster; correct the labels or the constraints"
            )
        return known

    def _called(self, blocks: Sequence[int] | np.ndarray) -> str:
        if self.names is not None:
            return f"the marks {listing((self.names[block] for block in blocks), 8)}"
        kind = "rows" if (self.sizes[blocks] == 1).all() else "the blocks of rows"
        return f"{kind} {listing(np.sort(self.first_rows[blocks]), 8)}"

    def _explain(self, error: Inadmissible) -> str:
        verdict = "there is no way" if error.proven else "no way was found"
        given = ", given their labels" if (self.known[error.blocks] >= 0).any() else ""
        return (
            f"{verdict} to keep {self._called(error.blocks)} apart as cannot_link asks with n_components="
            f"{self.n_components}{given}; raise n_components or remove some of these constraints"
        )

    def _notes(self) -> list[str]:
        notes = []
        if self.graph.crowded:
            notes.append(
                f"{self._called(self.graph.crowded)} exclude one another in too many ways to add up, "
                "so their probabilities are approximate: those of the best assignment alone"
            )
        if self.graph.tangled:
            notes.append(
                f"the cannot-link pairs among {self._called(self.graph.tangled)} are too tangled to solve "
                "exactly, so their probabilities are approximate; labels still keep to every constraint"
            )
        return notes


def _merge(must_link: Sequence[np.ndarray], cannot_link: np.ndarray, n_rows: int) -> np.ndarray:
    """(n,) each row's block, or -1. Lists that share a row become one block, numbered by the first."""
    listed = np.concatenate([*must_link, cannot_link.ravel()])
    sizes = [*map(len, must_link), *[1] * cannot_link.size]
    lists = np.repeat(np.arange(len(sizes)), sizes)
    groups = np.full(n_rows, -1)
    groups[listed] = lists
    overlap = groups[listed] != lists
    ties = sparse.coo_array(
        (np.ones(overlap.sum()), (lists[overlap], groups[listed[overlap]])), shape=(len(sizes),) * 2
    )
    groups[listed] = csgraph.connected_components(ties, directed=False)[1][lists]
    return groups
