"""Variable elimination: exact for graphs of small tree-width.

Blocks are summed out one after another. A block's *scope* is the blocks that it is tied to when its turn
comes, and its table scores every joint choice of clusters for itself and its scope. Summing the block out
leaves a message over the scope, which is added to the table of the scope's first block, its *parent*.
Blocks left with no scope are *roots*. Tables of one width share an array, and all messages of one depth
and shape move at once, so thousands of small parts cost little more than one.
"""

import heapq
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from mixmod._core.engine.links.choices import indicators, pick, shares, total
from mixmod._core.engine.responsibilities import Rule

Neighbours = dict[int, set[int]]


def eliminate(neighbours: Neighbours, blocks: Iterable[int], widest: int) -> tuple[Neighbours, Neighbours]:
    """Take out the block of fewest neighbours while it has at most ``widest``.

    Returns the scope of each block taken, in order, and the graph that remains.
    """
    left = {block: set(neighbours[block]) for block in blocks}
    # Among equals, the block least recently touched goes first, which keeps the messages' paths short.
    queue = [(len(around), 0, block) for block, around in left.items()]
    heapq.heapify(queue)
    scopes: Neighbours = {}
    touched = dict.fromkeys(left, 0)
    while queue and queue[0][0] <= widest:
        _, when, block = heapq.heappop(queue)
        if block in left and touched[block] == when:
            scope = scopes[block] = left.pop(block)
            for other in scope:
                left[other] |= scope
                left[other] -= {block, other}
                touched[other] = len(scopes)
                heapq.heappush(queue, (len(left[other]), touched[other], other))
    return scopes, left


class _Step(NamedTuple):
    """Blocks whose messages move together. Slots are positions among the tables of one width."""

    blocks: np.ndarray
    slots: np.ndarray
    parent_slots: np.ndarray
    scopes: np.ndarray
    #: For each block of a parent's table, whether the message depends on it.
    present: tuple[bool, ...]


class Elimination:
    """The messages for ``scopes``, which are in order of elimination. Every other block is a root."""

    def __init__(self, neighbours: Neighbours, scopes: Neighbours, n_blocks: int, n_components: int) -> None:
        self.n_components = n_components
        turn = {block: position for position, block in enumerate(scopes)}
        ordered = {
            block: sorted(scope, key=lambda b: turn.get(b, len(turn))) for block, scope in scopes.items()
        }
        widths = np.zeros(n_blocks, dtype=np.int64)
        widths[list(ordered)] = [len(scope) for scope in ordered.values()]
        self.members = {width: np.flatnonzero(widths == width) for width in np.unique(widths).tolist()}
        self.roots = self.members[0]
        slots = np.zeros(n_blocks, dtype=np.int64)
        #: For each width, (tables, width): which blocks of the scope are true neighbours.
        self.edges = {}
        for width, blocks in self.members.items():
            slots[blocks] = np.arange(len(blocks))
            if width:
                self.edges[width] = np.array(
                    [[b in neighbours[a] for b in ordered[a]] for a in blocks.tolist()]
                )

        depth: dict[int, int] = defaultdict(int)
        alike = defaultdict(list)
        for block, scope in ordered.items():
            if scope:
                parent = scope[0]
                depth[parent] = max(depth[parent], depth[block] + 1)
                present = (True, *(other in scope for other in ordered.get(parent, ())))
                alike[depth[block], present].append(block)
        self.steps = []
        for (_, present), together in sorted(alike.items()):
            around = np.array([ordered[block] for block in together])
            self.steps.append(
                _Step(np.array(together), slots[together], slots[around[:, 0]], around, present)
            )

    def collect(self, scores: np.ndarray, rule: Rule) -> dict[int, np.ndarray]:
        """The tables by width, after every message has gone up. Width 0 holds the roots' scores."""
        tables = {width: self._table(scores, width) for width in self.members}
        for step in self.steps:
            message = total(tables[step.scopes.shape[1]][step.slots], rule, axis=1)
            shape = [self.n_components if present else 1 for present in step.present]
            np.add.at(tables[len(shape) - 1], step.parent_slots, message.reshape(-1, *shape))
        return tables

    def spread(
        self, tables: dict[int, np.ndarray], at_roots: np.ndarray, rule: Rule, rng: np.random.Generator | None
    ) -> np.ndarray:
        """(B, K) every block's responsibilities, given those of the roots."""
        n_blocks = sum(map(len, self.members.values()))
        if rule != "soft":
            labels = np.zeros(n_blocks, dtype=np.int64)
            labels[self.roots] = at_roots.argmax(1)
            for step in reversed(self.steps):
                options = tables[step.scopes.shape[1]][(step.slots, slice(None), *labels[step.scopes].T)]
                labels[step.blocks] = pick(options, rule, rng)
            return indicators(labels, self.n_components)
        # Each table becomes P(block | scope), and then the joint P(block, scope).
        joint = {width: shares(table, axis=1) if width else at_roots for width, table in tables.items()}
        for step in reversed(self.steps):
            absent = tuple(axis for axis, present in enumerate(step.present, 1) if not present)
            of_scope = joint[len(step.present) - 1][step.parent_slots].sum(absent)
            joint[step.scopes.shape[1]][step.slots] *= of_scope[:, None]
        marginals = np.empty((n_blocks, self.n_components))
        for width, blocks in self.members.items():
            marginals[blocks] = joint[width].reshape(len(blocks), self.n_components, -1).sum(2)
        return marginals

    def _table(self, scores: np.ndarray, width: int) -> np.ndarray:
        """(tables, K, ..., K): a block's own scores, and -inf where it shares a neighbour's cluster."""
        own = scores[self.members[width]]
        table = np.repeat(own, self.n_components**width).reshape(*own.shape, *[self.n_components] * width)
        same = np.arange(self.n_components)
        for position in range(width):
            table.swapaxes(2, 2 + position)[
                np.flatnonzero(self.edges[width][:, position])[:, None], same, same
            ] = -np.inf
        return table
