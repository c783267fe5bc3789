"""Maps of an image's clusters, and what they add up to."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import sparse


@dataclass(frozen=True, eq=False)
class Maps:
    """The clusters of an image, or of some of its lines.

    Attributes:
        start: the first line's position in the image.
        labels: (lines, columns) the likeliest cluster from 0, or -1 where masked or without data.
        probabilities: (lines, columns, K), NaN at those pixels.
        uncertainty: (lines, columns) one minus the label's probability, NaN at those pixels.
        novelty: (lines, columns) how unlike every cluster each pixel is, NaN at those pixels. It is 0 for
            a typical fitted pixel and 1 where the oddest 1% of them begin. None if the model was saved
            without this scale.
    """

    start: int
    labels: np.ndarray
    probabilities: np.ndarray
    uncertainty: np.ndarray
    novelty: np.ndarray | None = None


def maps_from(start: int, probabilities: np.ndarray, novelty: np.ndarray | None = None) -> Maps:
    labels = probabilities.argmax(axis=2)
    top = np.take_along_axis(probabilities, labels[..., None], axis=2)[..., 0]
    labels[np.isnan(top)] = -1
    return Maps(start, labels, probabilities, (1 - top).clip(min=0), novelty)


def joined(windows: Iterable[Maps], n_lines: int) -> Maps:
    """The windows of one image as whole maps."""
    whole: dict[str, np.ndarray] = {}
    for window in windows:
        for name, lines in vars(window).items():
            if isinstance(lines, np.ndarray):
                if name not in whole:
                    whole[name] = np.empty((n_lines, *lines.shape[1:]), lines.dtype)
                whole[name][window.start : window.start + len(lines)] = lines
    return Maps(0, **whole)


class SpectrumSums:
    """Each cluster's pixel count, and its mean and spread in each band, added up window by window."""

    def __init__(self, n_components: int, origin: np.ndarray) -> None:
        self.counts = np.zeros(n_components, dtype=np.int64)
        # Sums are about a typical spectrum, so that squares do not cancel when values are far from zero.
        self._origin = origin
        self._cells, self._sums, self._squares = np.zeros((3, n_components, len(origin)))

    def add(self, spectra: np.ndarray, labels: np.ndarray) -> None:
        """Count (lines, columns, bands) pixels, except those whose label is -1."""
        spectra, labels = spectra.reshape(labels.size, -1), labels.ravel()
        pixels = np.flatnonzero(labels >= 0)
        shape = (len(self.counts), len(labels))
        members = sparse.csc_array((np.ones(len(pixels)), (labels[pixels], pixels)), shape=shape)
        counts = np.bincount(labels[pixels], minlength=len(self.counts))
        deviations = spectra - self._origin
        missing = ~np.isfinite(deviations)
        deviations[missing] = 0
        self.counts += counts
        self._cells += counts[:, None] - (members @ missing if missing.any() else 0)
        self._sums += members @ deviations
        self._squares += members @ np.square(deviations, out=deviations)

    def blank(self) -> "SpectrumSums":
        """Sums of no pixels, for this one to `absorb` later."""
        return SpectrumSums(len(self.counts), self._origin)

    def absorb(self, other: "SpectrumSums") -> None:
        """Count the pixels of other sums about the same origin."""
        self.counts += other.counts
        self._cells += other._cells
        self._sums += other._sums
        self._squares += other._squares

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """(K, bands) means and standard deviations, NaN where a cluster has no cell."""
        cells = np.where(self._cells > 0, self._cells, np.nan)
        means = self._sums / cells
        return self._origin + means, np.sqrt((self._squares / cells - means**2).clip(min=0))
