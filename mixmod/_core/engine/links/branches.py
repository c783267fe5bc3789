"""Message passing on trees, and on the branches that hang from any part.

This is elimination with a scope of one neighbour. Its table need not be formed, so a block costs K, not K².
"""

from collections import defaultdict

import numpy as np

from mixmod._core.engine.links.choices import choose, others, shares
from mixmod._core.engine.responsibilities import Rule


class Branches:
    """Blocks that hang from a parent. ``parents`` lists each block before its own parent."""

    def __init__(self, parents: dict[int, int]) -> None:
        self.parents = parents
        depth: dict[int, int] = defaultdict(int)
        levels = defaultdict(list)
        for block, parent in parents.items():
            depth[parent] = max(depth[parent], depth[block] + 1)
            levels[depth[block]].append((block, parent))
        #: From the leaves inwards, the blocks of one depth and their parents. They move together.
        self.levels = [np.array(levels[level]).T for level in sorted(levels)]

    def collect(self, scores: np.ndarray, rule: Rule) -> list[np.ndarray]:
        """Add to each block's ``scores`` what hangs from it, in place. Returns each level's messages."""
        messages = []
        for blocks, parents in self.levels:
            messages.append(others(scores[blocks].T.copy(), rule).T)
            np.add.at(scores, parents, messages[-1])
        return messages

    def spread(
        self,
        scores: np.ndarray,
        messages: list[np.ndarray],
        responsibilities: np.ndarray,
        rule: Rule,
        rng: np.random.Generator | None,
    ) -> None:
        """Fill in these blocks' ``responsibilities`` from those of the rest, in place."""
        for (blocks, parents), message in zip(reversed(self.levels), reversed(messages), strict=True):
            above = responsibilities[parents]
            if rule == "soft":
                # The parent's belief, without what this block told it.
                with np.errstate(divide="ignore", invalid="ignore"):
                    outside = np.where(above > 0, np.log(above) - message, -np.inf)
                responsibilities[blocks] = shares(scores[blocks] + others(outside.T.copy(), rule).T)
            else:
                responsibilities[blocks] = choose(np.where(above > 0, -np.inf, scores[blocks]), rule, rng)
