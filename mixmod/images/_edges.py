"""Smoothing that stops at edges: values diffuse between neighbours as far as their spectra are alike.

Neighbours at distance δ in a few principal components are tied by exp(-δ² / scale). The smoothed u
nearly minimises Σ (u - values)² + reach · Σ tie · (u - neighbour's u)². It is found by solving along
lines and columns in turn, the fast global smoother of Min and others (2014).
"""

import math
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple, Self

import numpy as np

from mixmod._core.persistent import Persistent
from mixmod.images._lines import Lines, overlapping
from mixmod.images._preprocessing import Pairs, Preprocessing, varying
from mixmod.images._smoothing import pin

_GUIDE_COMPONENTS = 6
_SCALE = 3.0  # In units of the median squared distance between neighbours.
_WEAKEST_TIE = 1e-6  # Weaker ones are cut, before they make denormal numbers, which are slow.
_ROUNDS = (0.8, 0.2)  # Each one's share of the reach. The second removes the streaks of the first.
_HALO = 2.5  # In lengths over which a value's influence falls by a factor of e.
_BLOCK_PIXELS = 2**19
_PIXELS_OUT = 2**16  # In a window that is handed on. Each later stage holds a few, in float64.

_REACH = 200.0
_CONTEXT_REACH = 10.0
_MARK_WEIGHT = 20.0
#: Added to every probability, so that no pixel is beyond persuading.
LEAST_PROBABILITY = 1e-6

#: A window's (lines, columns, K) probabilities, its known clusters as for `pin`, and its `ties`.
Evidence = tuple[np.ndarray, np.ndarray | None, np.ndarray]


class Blend(NamedTuple):
    """A pixel's smoothed probabilities are proportional to Sᵃ · Pᵇ · factors.

    Attributes:
        surroundings: a, the power of its `surroundings` S.
        own: b, the power of its own probabilities P. Clusters are too sure, so by default it is below 1.
        factors: (K,), or None for all 1.
    """

    surroundings: float = 1.0
    own: float = 0.3
    factors: np.ndarray | None = None


class Guide(Persistent):
    """The coordinates in which neighbours are compared.

    Attributes:
        bands_: (bands,) whether each is used.
        components_: the first principal components of those bands, standardised.
        scale_: the squared distance at which a tie has fallen to 1/e.
    """

    def fit(self, spectra: np.ndarray, weights: np.ndarray | None, pairs: Pairs) -> Self:
        """Learn from a sample of (n, bands), and from some pairs of neighbours."""
        self.bands_, self.scale_ = varying(spectra), 1.0
        if not self.bands_.any():
            return self
        self.components_ = Preprocessing(None, _GUIDE_COMPONENTS, "correlation")
        self.components_.fit(spectra[:, self.bands_], weights)
        squares = np.square(self.transform(pairs[0]) - self.transform(pairs[1])).sum(axis=1)
        # Equal neighbours, as in a resampled or saturated image, say nothing of its noise.
        if (squares > 0).any():
            self.scale_ = _SCALE * float(np.median(squares[squares > 0]))
        return self

    def transform(self, spectra: np.ndarray) -> np.ndarray:
        """(n, components) float32, in units of the scale."""
        if not self.bands_.any():
            return np.zeros((len(spectra), 1), np.float32)
        values = self.components_.transform(spectra if self.bands_.all() else spectra[:, self.bands_])
        return (values / math.sqrt(self.scale_)).astype(np.float32)


def ties(guide: np.ndarray, above: np.ndarray | None) -> np.ndarray:
    """(lines, columns, 2) each pixel's tie to its left and upper neighbours.

    ``guide`` is (lines, columns, components), NaN where masked, and ``above`` is the line before it.
    """

    def squares(steps: np.ndarray) -> np.ndarray:
        return np.einsum("...k,...k->...", steps, steps)

    distances = np.full((*guide.shape[:2], 2), np.inf, np.float32)
    with np.errstate(over="ignore", invalid="ignore"):
        distances[:, 1:, 0] = squares(guide[:, 1:] - guide[:, :-1])
        distances[1:, :, 1] = squares(guide[1:] - guide[:-1])
        if above is not None:
            distances[0, :, 1] = squares(guide[0] - above)
    is_tied = distances < -math.log(_WEAKEST_TIE)
    return np.exp(-distances, out=np.zeros_like(distances), where=is_tied)


def _halo(reach: float) -> int:
    return math.ceil(_HALO * math.sqrt(_ROUNDS[0] * reach))


def diffused(windows: Iterable[tuple[np.ndarray, np.ndarray]], reach: float) -> Iterator[np.ndarray]:
    """Smooth (lines, columns, channels) float32 values, each window given with its `ties`.

    Masked pixels must hold zeros. The lines come back in windows of other heights.
    """
    from mixmod.images._diffusion import diffuse

    windows = iter(windows)
    first = next(windows)
    halo = _halo(reach)
    height = max(2 * halo, _BLOCK_PIXELS // first[0].shape[1], 1)
    step = max(1, _PIXELS_OUT // first[0].shape[1])
    for (values, links), own in overlapping(chain([first], windows), height, halo):
        for share in _ROUNDS:
            diffuse(values, links, share * reach)
        for start in range(own.start, own.stop, step):
            yield values[start : min(start + step, own.stop)].copy()
        del values, links  # Before the next block is made.


def in_context(windows: Iterable[tuple[np.ndarray, np.ndarray]], strength: float) -> Iterator[np.ndarray]:
    """Average windows of components over like neighbours, given their `ties`. Masked pixels stay NaN."""
    masked = Lines()

    def sources() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for components, links in windows:
            values, is_masked = components.astype(np.float32), np.isnan(components[..., 0])
            values[is_masked] = 0
            masked.put(is_masked)
            yield values, links

    for values in diffused(sources(), strength * _CONTEXT_REACH):
        averages = values.astype(np.float64)
        averages[masked.take(len(values))] = np.nan
        yield averages


def halo_for(strength: float) -> int:
    """How many pixels away the `surroundings` of this strength still matter."""
    return _halo(strength * _REACH)


def surroundings(windows: Iterable[Evidence], strength: float) -> Iterator[np.ndarray]:
    """Each pixel's average of the probabilities in its field, in which a marked pixel counts many times.

    Being an average, it keeps the doubt of a field whose pixels disagree.
    """

    def sources() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for probabilities, known, links in windows:
            own = np.add(probabilities, LEAST_PROBABILITY, dtype=np.float32, order="C")
            pin(own, known, _MARK_WEIGHT, LEAST_PROBABILITY)
            yield np.fmax(own, 0, out=own), links

    return diffused(sources(), strength * _REACH)


def smoothed_by_edges(windows: Iterable[Evidence], strength: float, blend: Blend) -> Iterator[np.ndarray]:
    """Smoothed (lines, columns, K) probabilities, in windows of other heights."""
    waiting, known_clusters = Lines(), Lines()

    def noted() -> Iterator[Evidence]:
        for probabilities, known, links in windows:
            own = np.add(probabilities, LEAST_PROBABILITY, dtype=np.float32, order="C")
            own **= np.float32(blend.own)
            waiting.put(own if blend.factors is None else own * blend.factors.astype(np.float32))
            known_clusters.put(np.full(own.shape[:2], -1, np.int8) if known is None else known)
            yield probabilities, known, links

    for around in surroundings(noted(), strength):
        around **= np.float32(blend.surroundings)
        odds = np.multiply(around, waiting.take(len(around)), dtype=np.float64)
        odds /= np.einsum("ijk->ij", odds)[..., None]
        yield pin(odds, known_clusters.take(len(odds)))
