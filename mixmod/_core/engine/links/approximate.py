"""Approximate answers for a part that is too tangled to solve exactly.

Marginals come from loopy belief propagation, the best assignment from its max-product form with a local
search, and draws from Gibbs sweeps. Each answer q has the objective q·scores + entropy(q), with Bethe's
entropy. An earlier answer is returned whenever it beats the new one at the current scores. The E-step then
never lowers that objective, and the M-step only raises its first term, so EM still climbs.
"""

from collections import deque

import numpy as np
from scipy import sparse

from mixmod._core.engine.links import colouring
from mixmod._core.engine.links.choices import indicators, others, pick, shares, total
from mixmod._core.engine.links.elimination import Neighbours
from mixmod._core.engine.responsibilities import Rule

_SWEEPS = {"soft": 200, "hard": 30, "draw": 10}
_CHECK_EVERY = 5
_TOLERANCE = 1e-6
_DAMPING = 0.2
#: Enough earlier answers to outlast the short runs of all the other starts, where memory allows.
_REMEMBERED, _REMEMBERED_CELLS = 512, 2**23


class Tangled:
    """One connected part. ``allowed`` is (all blocks, K): the clusters that known labels leave open."""

    def __init__(self, neighbours: Neighbours, blocks: np.ndarray, allowed: np.ndarray) -> None:
        self.blocks = blocks
        self.n_components = allowed.shape[1]
        self.around = [np.searchsorted(blocks, sorted(neighbours[block])) for block in blocks.tolist()]
        # Every edge appears in both directions, and `reverse` leads from each to the other.
        self.senders = np.repeat(np.arange(len(blocks)), list(map(len, self.around)))
        self.receivers = np.concatenate(self.around)
        self.reverse = np.lexsort((self.senders, self.receivers))
        ones = np.ones(len(self.senders))
        self.adjacency = sparse.csr_array((ones, (self.receivers, self.senders)))
        self.turns = self._independent_sets()
        length = int(np.clip(_REMEMBERED_CELLS // (len(blocks) * self.n_components), 8, _REMEMBERED))
        self.marginals: deque[tuple[np.ndarray, float]] = deque(maxlen=length)
        self.assignments: deque[np.ndarray] = deque(maxlen=length)
        try:
            found = colouring.search(self.around, allowed[blocks])
        except colouring.Inadmissible:
            raise colouring.Inadmissible(blocks) from None
        if found is not None:
            self.assignments.append(found)

    def solve(
        self, scores: np.ndarray, rule: Rule, rng: np.random.Generator | None
    ) -> tuple[np.ndarray, np.ndarray]:
        if (scores.max(1) == -np.inf).any():
            return np.zeros_like(scores), np.array(-np.inf)
        if rule == "soft":
            return self._marginals(scores)
        labels = self._best(scores)
        if rule == "hard":
            return indicators(labels, self.n_components), _score(labels, scores)
        objective = self._marginals(scores)[1]
        for _ in range(_SWEEPS[rule]):
            labels = self._sweep(labels, scores, rule, rng)
        return indicators(labels, self.n_components), objective

    def _marginals(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        impossible = scores == -np.inf
        finite = np.where(impossible, 0.0, scores)

        def objective(answer: tuple[np.ndarray, float]) -> float:
            return -np.inf if answer[0][impossible].any() else np.vdot(answer[0], finite) + answer[1]

        beliefs, at_edges, agreed = self._propagate(scores, "soft")
        if agreed:
            marginals = shares(np.where(impossible, -np.inf, beliefs))
            repeats = np.bincount(self.senders) - 1
            bethe = total(at_edges, "soft", axis=0).sum() / 2 - repeats @ total(beliefs, "soft")
            new = (marginals, float(bethe - np.vdot(marginals, finite)))
        else:
            new = (indicators(self._best(scores), self.n_components), 0.0)
        best = max([new, *self.marginals], key=objective)
        self.marginals.append(best)
        return best[0], np.array(objective(best))

    def _best(self, scores: np.ndarray) -> np.ndarray:
        beliefs = np.where(scores == -np.inf, -np.inf, self._propagate(scores, "hard")[0])
        labels = beliefs.argmax(1)
        found = colouring.repair(self.around, self._clashes(labels), labels, beliefs)
        starts = [] if found is None else [found]
        if self.assignments:
            starts.append(max(self.assignments, key=lambda labels: float(_score(labels, scores))))
        if not starts:
            raise colouring.Inadmissible(self.blocks, proven=False)
        best = max(
            (self._climb(labels, scores) for labels in starts),
            key=lambda labels: float(_score(labels, scores)),
        )
        self.assignments.append(best)
        return best

    def _propagate(self, scores: np.ndarray, rule: Rule) -> tuple[np.ndarray, np.ndarray, bool]:
        """Log beliefs of the blocks (B, K), of the edges about their receivers (K, E), and if they agree."""
        # Messages are subtracted again, so the impossible is made merely far worse than all else.
        floor = -10 * np.abs(scores[np.isfinite(scores)]).max() - 1e3
        beliefs = own = np.maximum(scores, floor).T.copy()
        messages = np.zeros((self.n_components, len(self.senders)))
        for sweep in range(1, _SWEEPS[rule] + 1):
            # A sender passes on its belief, without what the receiver told it.
            sent = others(beliefs.take(self.senders, axis=1) - messages.take(self.reverse, axis=1), rule)
            if sweep % _CHECK_EVERY == 0:
                at_edges = beliefs.take(self.receivers, axis=1) - messages + sent
                gap = shares(at_edges, axis=0) - shares(beliefs, axis=0).take(self.receivers, axis=1)
                if np.abs(gap).max() < _TOLERANCE:
                    return beliefs.T, at_edges, True
            # Around loops, certainty feeds on itself without limit unless it has a floor.
            messages += (1 - _DAMPING) * (np.maximum(sent - sent.max(0), floor) - messages)
            beliefs = own + [np.bincount(self.receivers, row) for row in messages]
        return beliefs.T, at_edges, False

    def _clashes(self, labels: np.ndarray) -> np.ndarray:
        """(B, K) how many of each block's neighbours are in each cluster."""
        return self.adjacency @ indicators(labels, self.n_components)

    def _sweep(
        self, labels: np.ndarray, scores: np.ndarray, rule: Rule, rng: np.random.Generator | None
    ) -> np.ndarray:
        """Let each block choose again among the clusters that its neighbours leave free."""
        labels = labels.copy()
        for turn in self.turns:
            options = np.where(self._clashes(labels)[turn] > 0, -np.inf, scores[turn])
            labels[turn] = np.where(options.max(1) > -np.inf, pick(options, rule, rng), labels[turn])
        return labels

    def _climb(self, labels: np.ndarray, scores: np.ndarray) -> np.ndarray:
        while _score(moved := self._sweep(labels, scores, "hard", None), scores) > _score(labels, scores):
            labels = moved
        return labels

    def _independent_sets(self) -> list[np.ndarray]:
        """Sets of blocks with no edge inside, which can therefore move at the same time."""
        turns = np.full(len(self.around), -1)
        for block, nearby in enumerate(self.around):
            turns[block] = min(set(range(len(nearby) + 1)) - set(turns[nearby].tolist()))
        return [np.flatnonzero(turns == turn) for turn in range(turns.max() + 1)]


def _score(labels: np.ndarray, scores: np.ndarray) -> np.ndarray:
    return scores[np.arange(len(labels)), labels].sum()
