"""What a report is told besides the fit."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mixmod.plot._maps import MAX_SIDE

_BINS = 20


def map_step(lines: int, samples: int) -> int:
    """The step at which to keep an image's pixels for `MapPreview`."""
    return -(-max(lines, samples) // MAX_SIDE)


@dataclass(frozen=True)
class MapPreview:
    """One image's results, whole or as ``full[::step, ::step]``.

    Attributes:
        name: the image's name.
        labels: (lines, samples) clusters, with -1 for no data.
        uncertainty: the same shape, with NaN for no data.
    """

    name: str
    labels: np.ndarray
    uncertainty: np.ndarray
    step: int = 1


@dataclass(frozen=True)
class Curves:
    """Each cluster's mean spectrum, or its mean series in one band.

    Attributes:
        means: (K, m), with NaN where absent.
        positions: (m,) wavelengths, dates or band names; None numbers them.
        spread: (K, m) standard deviations to shade, or None.
        position_label: the horizontal axis's label, such as ``"wavelength (nm)"``; empty chooses one.
        value_label: the vertical axis's label, such as the band's name.
    """

    means: np.ndarray
    positions: Any = None
    spread: np.ndarray | None = None
    position_label: str = ""
    value_label: str = "mean"


class Tally:
    """How many rows each cluster has and how sure they are, added up a block at a time.

    Attributes:
        counts: (K, 20) each cluster's rows by their uncertainty, in steps of 0.05.
        uncertainty: (K,) the sum of it.
        unlabelled: the rows with no data.
    """

    def __init__(self, n_clusters: int) -> None:
        self.counts = np.zeros((n_clusters, _BINS), np.int64)
        self.uncertainty = np.zeros(n_clusters)
        self.unlabelled = 0

    def add(self, labels: Any, uncertainty: Any) -> "Tally":
        """Count more rows or pixels. A label of -1 means no data."""
        labels, uncertainty, n_clusters = np.ravel(labels), np.ravel(uncertainty), len(self.counts)
        if len(labels) != len(uncertainty):
            raise ValueError(f"there are {len(labels)} labels but {len(uncertainty)} uncertainties")
        kept = labels >= 0
        labels, uncertainty = labels[kept].astype(np.intp), uncertainty[kept]
        if labels.max(initial=0) >= n_clusters or not np.isfinite(uncertainty).all():
            raise ValueError(f"each label must be below {n_clusters}, and have a finite uncertainty")
        cells = labels * _BINS + (uncertainty * _BINS).astype(np.intp).clip(0, _BINS - 1)
        self.counts += np.bincount(cells, minlength=self.counts.size).reshape(self.counts.shape)
        self.uncertainty += np.bincount(labels, uncertainty, n_clusters)
        self.unlabelled += len(kept) - len(labels)
        return self
