"""Approximate answers for a part that is too tangled to solve exactly.

Marginals come from loopy belief propagation, the best assignment from its max-product form with a local
search, and draws from Gibbs sweeps. Each answer q has the objective q·scores + entropy(q), with Bethe's
entropy. An earlier answer is returned whenever it beats the new one at the current scores. The E-step then
never lowers that objective, and the M-step only raises its first term, so EM still climbs.
"""

from collections import deque

import numpy as np
from scipy import sparse

from mixmod._core.links import colouring
from mixmod._core.links.choices import indicators, pick, shares, total
from mixmod._core.links.elimination import Neighbours
from mixmod._core.posterior import Rule

_SWEEPS = {"soft": 200, "hard": 30, "draw": 10}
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
        self.senders = np.repeat(np.arange(len(blocks)), [len(others) for others in self.around])
        self.receivers = np.concatenate(self.around)
        self.reverse = np.lexsort((self.senders, self.receivers))
        ones = np.ones(len(self.senders))
        self.adjacency = sparse.csr_array((ones, (self.receivers, self.senders)))
        self.inbox = sparse.csr_array((ones, (self.receivers, np.arange(len(ones)))))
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

        beliefs, messages, converged = self._propagate(scores, "soft")
        if converged:
            marginals = shares(np.where(impossible, -np.inf, beliefs))
            at_edges = total(
                beliefs[self.receivers] - messages + _others(self._cavities(beliefs, messages), "soft"),
                "soft",
            )
            degrees = np.bincount(self.senders)
            bethe = at_edges.sum() / 2 - (degrees - 1) @ total(beliefs, "soft")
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
        """Log beliefs (B, K), the message along each edge (E, K), and whether they settled."""
        # Messages are subtracted again, so the impossible is made merely far worse than all else.
        scores = np.maximum(scores, 10 * scores[np.isfinite(scores)].min() - 1e3)
        beliefs, messages = scores, np.zeros((len(self.senders), self.n_components))
        for _ in range(_SWEEPS[rule]):
            sent = _others(self._cavities(beliefs, messages), rule)
            change = sent - _across(np.maximum, sent) - messages
            messages += (1 - _DAMPING) * change
            beliefs = scores + self.inbox @ messages
            if (np.abs(change) <= _TOLERANCE * (1 - messages)).all():
                return beliefs, messages, True
        return beliefs, messages, False

    def _cavities(self, beliefs: np.ndarray, messages: np.ndarray) -> np.ndarray:
        """(E, K) each sender's belief, without what the receiver told it."""
        return beliefs.take(self.senders, axis=0) - messages.take(self.reverse, axis=0)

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
        for block, others in enumerate(self.around):
            turns[block] = min(set(range(len(others) + 1)) - set(turns[others].tolist()))
        return [np.flatnonzero(turns == turn) for turn in range(turns.max() + 1)]


def _score(labels: np.ndarray, scores: np.ndarray) -> np.ndarray:
    return scores[np.arange(len(labels)), labels].sum()


def _across(combine: np.ufunc, values: np.ndarray) -> np.ndarray:
    """(E, 1) a reduction over the clusters, which NumPy does far faster when they come first."""
    return combine.reduce(values.T.copy(), axis=0)[:, None]


def _others(scores: np.ndarray, rule: Rule) -> np.ndarray:
    """(E, K): for each cluster, the `total` of all the other clusters' scores."""
    scores = scores.T.copy()
    top = (scores.argmax(0), np.arange(scores.shape[1]))
    best, scores[top] = scores[top], -np.inf
    # Taking the top cluster from a sum would cancel, so the rest are added up apart from it.
    rest = total(scores, rule, axis=0)
    if rule == "hard":
        others = np.tile(best, (len(scores), 1))
    else:
        others = best + np.log1p(np.exp(rest - best) - np.exp(scores - best))
    others[top] = rest
    return others.T
