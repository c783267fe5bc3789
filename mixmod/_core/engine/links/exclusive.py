"""Parts with a closed structure: blocks that all exclude one another, and any part in two clusters."""

import math
from functools import lru_cache

import numpy as np
from scipy.optimize import linear_sum_assignment

from mixmod._core.engine.links.choices import choose, indicators, pick, shares, total
from mixmod._core.engine.responsibilities import Rule

_DECISIVE = 50.0  # A lead in log score beyond which the other clusters are lost in rounding.


def _sizes(n_blocks: int, n_components: int, filled: int) -> range:
    """How many blocks the first ``filled`` clusters can hold, if the rest must fit in the others."""
    return range(max(0, n_blocks - n_components + filled), min(filled, n_blocks) + 1)


def recursion_cells(n_blocks: int, n_components: int) -> int:
    """The size of the recursion over subsets for one part."""
    stages = min(n_components, n_components - n_blocks + 1)  # Each subset is met at this many clusters.
    return 2**n_blocks * stages * (n_blocks + 1)


@lru_cache(maxsize=4)
def _subsets(n_blocks: int) -> tuple[np.ndarray, np.ndarray]:
    """All subsets in order of size: where each size starts, and (subsets, blocks + 1) each one's sources.

    A source is the subset without one of its blocks, or last the subset itself. It is -1 for a block that
    the subset does not hold.
    """
    masks = np.arange(2**n_blocks)
    bits = 1 << np.arange(n_blocks)
    holds = (masks[:, None] & bits) > 0
    order = np.argsort(holds.sum(1), kind="stable")
    position = np.argsort(order).astype(np.int32)
    without = np.where(holds, position[masks[:, None] ^ bits], np.int32(-1))
    starts = np.cumsum([0, *(math.comb(n_blocks, size) for size in range(n_blocks + 1))])
    return starts, np.column_stack([without, position])[order]


class Exclusive:
    """Parts of m blocks that must all be in different clusters; ``blocks`` is (parts, m).

    The clusters are filled in turn, each with one block or none. All that the later clusters need to know
    is the subset of blocks already placed, so there are 2^m states rather than m! orders. If not ``exact``,
    the best assignment stands for all, which still gives EM an objective that cannot fall.
    """

    def __init__(self, blocks: np.ndarray, exact: bool) -> None:
        self.blocks = blocks
        self.exact = exact

    def solve(
        self, scores: np.ndarray, rule: Rule, rng: np.random.Generator | None
    ) -> tuple[np.ndarray, np.ndarray]:
        rule = rule if self.exact else "hard"
        labels, ranked = scores.argmax(2), np.sort(scores, axis=2)
        responsibilities, objective = indicators(labels, scores.shape[2]), ranked[..., -1].sum(1)
        # Large blocks usually each want a cluster of their own, by so much that nothing is left to weigh.
        settled = np.diff(np.sort(labels, axis=1), axis=1).all(1)
        if rule != "hard":
            settled &= (ranked[..., -1] > ranked[..., -2] + _DECISIVE).all(1)
        doubtful = np.flatnonzero(~settled)
        if rule == "hard":
            for part in doubtful:
                responsibilities[part], objective[part] = _best_assignment(scores[part])
        elif len(doubtful):
            responsibilities[doubtful], objective[doubtful] = _recursion(scores[doubtful], rule, rng)
        return responsibilities, objective


def _best_assignment(scores: np.ndarray) -> tuple[np.ndarray, float]:
    try:
        blocks, clusters = linear_sum_assignment(scores, maximize=True)
    except ValueError:  # Every assignment is impossible.
        return np.zeros_like(scores), -np.inf
    return indicators(clusters, scores.shape[1]), scores[blocks, clusters].sum()


def _recursion(
    scores: np.ndarray, rule: Rule, rng: np.random.Generator | None
) -> tuple[np.ndarray, np.ndarray]:
    n_parts, n_blocks, n_components = scores.shape
    starts, sources = _subsets(n_blocks)
    scores = np.pad(scores, ((0, 0), (0, 1), (0, 0)))  # The last option leaves the cluster empty.
    # The total score of placing each subset in the clusters so far. The extra cell is source -1.
    placed = np.full((n_parts, len(sources) + 1), -np.inf)
    placed[:, 0] = 0.0
    stages = []
    for cluster in range(n_components):
        sizes = _sizes(n_blocks, n_components, cluster + 1)
        band = slice(starts[sizes.start], starts[sizes.stop])
        options = placed[:, sources[band]] + scores[:, None, :, cluster]
        placed[:, band] = total(options, "soft")
        stages.append((band, options))

    # Walk back from the full set, with a probability on every subset or along one drawn path.
    taken, parts = np.zeros_like(scores), np.arange(n_parts)
    state = np.full(n_parts, len(sources) - 1)
    chance = indicators(state, placed.shape[1])
    for cluster, (band, options) in reversed(list(enumerate(stages))):
        if rule == "draw":
            state = state.clip(band.start, band.stop - 1)  # It strays only when no assignment is possible.
            option = pick(options[parts, state - band.start], rule, rng)
            taken[parts, option, cluster], state = 1.0, sources[state, option]
        else:
            flow = shares(options) * chance[:, band, None]
            taken[:, :, cluster] = flow.sum(1)
            cells = sources[band] % placed.shape[1] + parts[:, None, None] * placed.shape[1]
            chance = np.bincount(cells.ravel(), flow.ravel(), placed.size).reshape(placed.shape)
    return taken[:, :-1], placed[:, -2]


class TwoSided:
    """A connected part in two clusters: one side takes either cluster, and the other side the other."""

    def __init__(self, blocks: np.ndarray, sides: np.ndarray) -> None:
        self.blocks = blocks
        self.flipped = sides[:, None] == 1

    def solve(
        self, scores: np.ndarray, rule: Rule, rng: np.random.Generator | None
    ) -> tuple[np.ndarray, np.ndarray]:
        options = np.where(self.flipped, scores[:, ::-1], scores).sum(0)
        chosen = choose(options, rule, rng)
        return np.where(self.flipped, chosen[::-1], chosen), total(options, rule)
