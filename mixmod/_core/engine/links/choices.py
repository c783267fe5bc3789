"""Choosing among options with log scores, under each rule."""

from typing import Protocol

import numpy as np

from mixmod._core.engine.responsibilities import Rule

_NEGLIGIBLE = -100.0  # Exponentials that underflow are slow.


class Solver(Protocol):
    """Solves some connected parts of the graph."""

    #: The blocks that it answers for. Its scores and responsibilities have this shape, then K.
    blocks: np.ndarray

    def solve(
        self, scores: np.ndarray, rule: Rule, rng: np.random.Generator | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The responsibilities, and the objective of each part."""


def total(scores: np.ndarray, rule: Rule, axis: int = -1) -> np.ndarray:
    """The log of the total score along an axis, or the best score for ``"hard"``."""
    best = scores.max(axis, keepdims=True)
    if rule != "hard":
        # SciPy's logsumexp costs several times as much on the small arrays met here.
        shift = np.where(best == -np.inf, 0.0, best)
        with np.errstate(divide="ignore"):
            best = shift + np.log(np.exp(scores - shift).sum(axis, keepdims=True))
    return best.squeeze(axis)


def others(scores: np.ndarray, rule: Rule) -> np.ndarray:
    """For each cluster, the `total` of the other clusters' scores: what a block tells a neighbour.

    The clusters come first, (K, blocks), because NumPy reduces a short last axis slowly.
    """
    best = scores.max(0)
    top = scores == best
    top &= top.cumsum(0, dtype=np.int16) == 1
    # Taking the top cluster from a sum would cancel, so the rest are added up apart from it.
    scores = np.where(top, -np.inf, scores)
    second = scores.max(0)
    if rule == "hard":
        return np.where(top, second, best)
    with np.errstate(invalid="ignore"):  # fmax ignores the NaN of -inf minus -inf.
        odds, lag = np.exp(np.fmax(scores - second, _NEGLIGIBLE)), np.exp(np.fmax(second - best, _NEGLIGIBLE))
    rest = odds.sum(0)
    return np.where(top, second, best) + np.log(np.where(top, rest, 1 + lag * (rest - odds)))


def shares(scores: np.ndarray, axis: int = -1) -> np.ndarray:
    """Probabilities in proportion to the scores, or zeros where every option is impossible."""
    best = scores.max(axis, keepdims=True)
    odds = np.exp(scores - np.where(best == -np.inf, 0.0, best))
    return odds / np.maximum(odds.sum(axis, keepdims=True), 1.0)


def pick(scores: np.ndarray, rule: Rule, rng: np.random.Generator | None) -> np.ndarray:
    """The best option along the last axis, or for ``"draw"`` one in proportion to its score."""
    if rule == "draw":
        assert rng is not None
        scores = scores + rng.gumbel(size=scores.shape)
    return scores.argmax(-1)


def indicators(labels: np.ndarray, n_options: int) -> np.ndarray:
    return (labels[..., None] == np.arange(n_options)).astype(float)


def choose(scores: np.ndarray, rule: Rule, rng: np.random.Generator | None) -> np.ndarray:
    """Responsibilities along the last axis."""
    return shares(scores) if rule == "soft" else indicators(pick(scores, rule, rng), scores.shape[-1])
