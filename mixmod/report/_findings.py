"""What labelling found, in a size that does not grow with the data."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mixmod.images import Accuracy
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
        novelty: likewise, or None if the model has none.
        picture: (lines, samples, 4) the image in false colour, or None.
        marks: (lines, samples) the marked pixels' clusters, and -1 elsewhere; or None.
    """

    name: str
    labels: np.ndarray
    uncertainty: np.ndarray
    step: int = 1
    novelty: np.ndarray | None = None
    picture: np.ndarray | None = None
    marks: np.ndarray | None = None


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

    @property
    def sizes(self) -> np.ndarray:
        return self.counts.sum(axis=1)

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


@dataclass(frozen=True)
class Findings:
    """What a page shows besides the fit's own summary.

    Attributes:
        fit: the estimator that takes rows: for images, the one inside the `ImageMixture`.
        rows: all or some rows, as ``fit.predict`` takes them.
        labels: (n,) their clusters, where groups or known labels make those differ from ``fit.predict``.
        names: each cluster's name, if any has one.
        tally: the final labels of all rows or pixels, counted.
        maps: one for each image.
        curves: one for the mean spectra, or one for each band of a time series.
        facts: what was done besides the fit, as (label, phrase).
        hectares: (K,) each cluster's area, if every image has a place on the ground.
        held_out: the accuracy on held-out marks, if any pixel could be held out.
        against_truth: that against a ground reference, if any pixel of it could be scored.
    """

    fit: Any
    rows: Any = None
    labels: np.ndarray | None = None
    tally: Tally | None = None
    names: Sequence[Any] | None = None
    maps: Sequence[MapPreview] = ()
    curves: Sequence[Curves] = ()
    facts: Sequence[tuple[str, str]] = ()
    hectares: np.ndarray | None = None
    held_out: Accuracy | None = None
    against_truth: Accuracy | None = None

    @property
    def noun(self) -> str:
        return "pixel" if self.maps else "row"

    @property
    def accuracy(self) -> Accuracy | None:
        """The more trustworthy of the two."""
        return self.held_out if self.against_truth is None else self.against_truth
