"""Finding any admissible assignment, which is colouring the graph, or showing that there is none."""

import numpy as np

from mixmod._core.engine.links.elimination import Neighbours

_SEARCH_STEPS = 10_000
_REPAIR_STEPS = 20_000
_CLIQUE_TRIES = 200


class Inadmissible(Exception):
    """These blocks have no admissible assignment or, if not ``proven``, none that was found."""

    def __init__(self, blocks: np.ndarray | list[int], proven: bool = True) -> None:
        super().__init__(blocks, proven)
        self.blocks, self.proven = np.sort(blocks), proven


def heavy_clique(neighbours: Neighbours, weights: dict[int, float]) -> list[int]:
    """Mutually exclusive blocks among those of ``weights``, grown greedily for a high total weight."""
    ranked = sorted(weights, key=lambda block: -weights[block])
    rank = {block: position for position, block in enumerate(ranked)}
    cliques = []
    for first in ranked[:_CLIQUE_TRIES]:
        clique, open_to = [first], neighbours.get(first, set()) & rank.keys()
        while open_to:
            clique.append(min(open_to, key=rank.__getitem__))
            open_to &= neighbours[clique[-1]]
        cliques.append(clique)
    return max(cliques, key=lambda clique: sum(weights[block] for block in clique), default=[])


def search(around: list[np.ndarray], allowed: np.ndarray) -> np.ndarray | None:
    """Backtrack, the block with the fewest open clusters first. None if the steps run out undecided.

    Args:
        around: each block's neighbours.
        allowed: (B, K) the clusters open to each block.
    """
    n_blocks, n_components = allowed.shape
    labels = np.full(n_blocks, -1)
    barred = (~allowed).astype(np.int64)  # The number of reasons why a block cannot take a cluster.
    degrees = np.array([len(others) for others in around])
    urgency = barred.sum(1) + degrees / (degrees.max() + 1)
    interchangeable, used = allowed.all(0), np.zeros(n_components, dtype=np.int64)

    def place(block: int, cluster: int, sign: int) -> None:
        others = around[block]
        urgency[others] += sign * (barred[others, cluster] == (sign < 0))
        barred[others, cluster] += sign
        urgency[block] -= sign * (n_components + 2)
        used[cluster] += sign
        labels[block] = cluster if sign > 0 else -1

    trail: list[tuple[int, list[int]]] = []
    for _ in range(n_blocks + _SEARCH_STEPS):
        if len(trail) == n_blocks:
            return labels
        block = int(urgency.argmax())
        open_to = barred[block] == 0
        open_to[np.flatnonzero(interchangeable & (used == 0))[1:]] = (
            False  # One unused cluster stands for all.
        )
        options = np.flatnonzero(open_to).tolist()
        while not options:
            if not trail:
                raise Inadmissible(np.arange(n_blocks))
            block, options = trail.pop()
            place(block, labels[block], -1)
        place(block, options.pop(0), 1)
        trail.append((block, options))
    return None


def repair(
    around: list[np.ndarray], clashes: np.ndarray, labels: np.ndarray, scores: np.ndarray
) -> np.ndarray | None:
    """Move blocks until no edge is broken (tabu search), giving up little score. None if that fails.

    ``clashes`` (B, K) counts each block's neighbours in each cluster under ``labels``. Both are overwritten.
    """
    # Score only breaks ties between moves that mend equally many edges.
    regret = np.where(
        np.isfinite(scores), 1 - 1 / (1 + np.log1p(scores.max(1, keepdims=True) - scores)), np.inf
    )
    barred_until = np.zeros(scores.shape, dtype=np.int64)
    broken = clashes[np.arange(len(labels)), labels] > 0
    for step in range(_REPAIR_STEPS):
        blocks = np.flatnonzero(broken)
        if len(blocks) == 0:
            return labels
        now = (np.arange(len(blocks)), labels[blocks])
        change = clashes[blocks] + regret[blocks] / 2
        change -= change[now][:, None]
        change[barred_until[blocks] > step] = change[now] = np.inf
        position, cluster = divmod(int(change.argmin()), scores.shape[1])
        if change[position, cluster] < np.inf:
            block = blocks[position]
            others, left = around[block], labels[block]
            clashes[others, left] -= 1
            clashes[others, cluster] += 1
            labels[block] = cluster
            # A tenure that varies keeps the search out of cycles.
            barred_until[block, left] = step + 2 + len(blocks) // 2 + step * step % 11
            broken[others], broken[block] = clashes[others, labels[others]] > 0, clashes[block, cluster] > 0
    return None
