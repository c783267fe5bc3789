"""A map's accuracy as remote sensing reports it: a confusion matrix, and each class's scores and area."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import optimize

from mixmod._core.persistent import Persistent
from mixmod._describe.layout import Grid, Summary, Text, counted
from mixmod.images._layers import as_marks
from mixmod.images._maps import Maps

_BINS = 10
_MOST_CLASSES = 1000
_HELD_OUT = (
    "These figures are of marked pixels, each labelled {} as if its patch were not marked. Marks flatter: "
    "they tend to be clear examples, and a class with one patch is tested on parts of that patch. For the "
    "accuracy of the whole map, score it against a separate reference."
)
_REFERENCE = (
    "These figures are of the reference's pixels that are not marked. They stand for the whole map only as "
    "far as the reference is a fair sample of it."
)
_MATCHED = " Clusters without marks were matched one to one to the classes that they agree with most."


class Accuracy(Persistent):
    """A map's agreement with a reference, added up window by window.

    A cluster with a mark stands for the reference's class of that number. The other clusters are
    matched one to one to the other classes, so that as many pixels as possible agree.

    Args:
        names: each cluster's name, as in ``ImageMixture.names_``.
        marks: the number of the mark of each of the first clusters, as in ``ImageMixture.marks_``.
        truth_names: the names of the reference's classes 1, 2 and so on.

    Examples:
        >>> accuracy = Accuracy(model.names_, model.marks_)
        >>> for maps in model.windows(image, marks=marks):
        ...     accuracy.add(maps, truth, marks)
        >>> accuracy.overall, accuracy.confusion, accuracy.classes
    """

    def __init__(
        self, names: Sequence[str], marks: Any = (), truth_names: Sequence[str] | None = None
    ) -> None:
        self.names = names
        self.marks = marks
        self.truth_names = truth_names
        #: The reference's classes so far, in rising order.
        self.numbers_ = np.array(marks, dtype=np.int64)
        #: (classes, clusters, bins) the scored pixels, by their stated confidence.
        self.counts_ = np.zeros((len(self.numbers_), len(names), _BINS), dtype=np.int64)
        self.confidence_ = np.zeros(_BINS)
        self.areas_ = np.zeros(len(names), dtype=np.int64)
        self.is_held_out_ = self.is_smoothed_ = False

    def add(self, maps: Maps, truth: Any, marks: Any = None) -> Self:
        """Count a whole map, or one of its windows.

        Args:
            maps: from `ImageMixture.maps` or `ImageMixture.windows`.
            truth: (rows, columns) of the whole image: classes numbered as the marks, and 0 for unknown.
                None counts only the clusters' areas.
            marks: (rows, columns) of the whole image. Marked pixels are not scored.
        """
        self.areas_ += np.bincount(maps.labels[maps.labels >= 0], minlength=len(self.areas_))
        known, marked = (_lines(layer, maps, what) for layer, what in ((truth, "truth"), (marks, "marks")))
        if known is not None:
            scored = (known > 0) & (maps.labels >= 0) & (True if marked is None else marked == 0)
            self._count(known[scored], maps.labels[scored], 1 - maps.uncertainty[scored])
        return self

    def _count(self, truth: np.ndarray, labels: np.ndarray, confidence: np.ndarray) -> None:
        numbers = np.union1d(self.numbers_, truth.astype(np.int64))
        if len(numbers) > max(_MOST_CLASSES, len(self.areas_)):
            raise ValueError(f"the truth has more than {_MOST_CLASSES:,} values; it must hold classes")
        shape = (len(numbers), *self.counts_.shape[1:])
        bins = (confidence * _BINS).astype(np.intp).clip(0, _BINS - 1)
        cells = np.ravel_multi_index((np.searchsorted(numbers, truth), labels, bins), shape)
        counts = np.bincount(cells, minlength=int(np.prod(shape))).reshape(shape)
        counts[np.searchsorted(numbers, self.numbers_)] += self.counts_
        self.numbers_, self.counts_ = numbers, counts
        self.confidence_ += np.bincount(bins, confidence, _BINS)

    @property
    def n_pixels(self) -> int:
        """The number of pixels scored."""
        return int(self.counts_.sum())

    @property
    def confusion(self) -> pd.DataFrame:
        """Pixels by the reference's class (rows) and the map's cluster (columns), matches in step."""
        rows, columns = self._matches()
        rows = np.append(rows, np.setdiff1d(np.arange(len(self.numbers_)), rows))
        columns = np.append(columns, np.setdiff1d(np.arange(len(self.names)), columns))
        return pd.DataFrame(
            self.counts_.sum(axis=2)[np.ix_(rows, columns)],
            pd.Index([self._class_name(int(number)) for number in self.numbers_[rows]], name="reference"),
            pd.Index([self.names[column] for column in columns], name="map"),
        )

    @property
    def classes(self) -> pd.DataFrame:
        """For each class, in the order of `confusion`, with NaN for a score that no pixel defines:

        ``precision`` (user's accuracy), ``recall`` (producer's accuracy), ``f1``, the ``reference``
        pixels that were scored, and its cluster's ``area`` in pixels of the whole map.
        """
        confusion, columns = self.confusion, self._matches()[1]
        counts = confusion.to_numpy()
        right, mapped, areas = np.zeros((3, len(counts)), dtype=np.int64)
        matched = slice(len(columns))
        right[matched], mapped[matched] = counts.diagonal()[matched], counts.sum(axis=0)[matched]
        areas[matched], reference = self.areas_[columns], counts.sum(axis=1)
        scores = {
            "precision": _ratio(right, mapped),
            "recall": _ratio(right, reference),
            "f1": _ratio(2 * right, mapped + reference),
        }
        return pd.DataFrame(
            {**scores, "reference": reference, "area": areas}, confusion.index.rename("class")
        )

    @property
    def clusters(self) -> np.ndarray:
        """For each of `classes`, the cluster that stands for it, or -1."""
        columns = self._matches()[1]
        return np.append(columns, np.full(len(self.numbers_) - len(columns), -1))

    @property
    def overall(self) -> float:
        """The share of the scored pixels that are right."""
        return float(_ratio(self.counts_[self._matches()].sum(), self.n_pixels))

    @property
    def kappa(self) -> float:
        """Cohen's kappa: how far `overall` is from chance towards 1."""
        (rows, columns), shares = self._matches(), _ratio(self.counts_.sum(axis=2), self.n_pixels)
        chance = shares.sum(axis=1)[rows] @ shares.sum(axis=0)[columns]
        return float(_ratio(self.overall - chance, 1 - chance))

    @property
    def ari(self) -> float:
        """The adjusted Rand index, which needs no matching of clusters to classes."""
        return adjusted_rand(self.counts_.sum(axis=2))

    @property
    def calibration_error(self) -> float:
        """The mean gap between stated confidence and accuracy, over ten equal bins weighted by their size."""
        gaps = self.confidence_ - self.counts_[self._matches()].sum(axis=0)
        return float(_ratio(np.abs(gaps).sum(), self.n_pixels))

    @property
    def caveat(self) -> str:
        """What was scored, and what the figures can be trusted for."""
        if self.is_held_out_:
            return _HELD_OUT.format("and smoothed" if self.is_smoothed_ else "without smoothing,")
        return _REFERENCE + _MATCHED * (len(self.marks) < len(self.names))

    def describe(self) -> Summary:
        """The figures as finished text, for a terminal, a notebook or a report."""

        def share(value: float) -> str:
            return "–" if np.isnan(value) else f"{value:.1%}"

        facts = [
            ("overall accuracy", share(self.overall)),
            *((name, f"{value:.3f}".replace("nan", "–")) for name, value in self._indices().items()),
        ]
        rows = [
            [name, share(precision), share(recall), f"{reference:,}", f"{area:,}"]
            for name, precision, recall, _, reference, area in self.classes.itertuples()
        ]
        headings, confusion = (
            ["class", "precision", "recall", "pixels scored", "pixels in the map"],
            self.confusion,
        )
        cells = [[name, *(f"{count:,}" for count in counts)] for name, *counts in confusion.itertuples()]
        grids = {
            "Classes": Grid(headings, rows, caption=self.caveat),
            "Confusion matrix": Grid(
                ["", *confusion.columns], cells, caption="Rows are the reference, and columns the map."
            ),
        }
        noun = "held-out marked pixel" if self.is_held_out_ else "reference pixel"
        return Summary(f"Accuracy on {counted(self.n_pixels, noun)}", facts, grids=grids)

    def summary(self) -> Text:
        """All the figures, for a terminal."""
        return self.describe().text()

    def _indices(self) -> dict[str, float]:
        return {
            "kappa": self.kappa,
            "adjusted Rand index": self.ari,
            "calibration error": self.calibration_error,
        }

    def _matches(self) -> tuple[np.ndarray, np.ndarray]:
        """The positions of classes, in rising order, and of the clusters that stand for them."""
        marked = np.searchsorted(self.numbers_, np.array(self.marks, dtype=np.int64))
        others = np.setdiff1d(np.arange(len(self.numbers_)), marked)
        free = self.counts_.sum(axis=2)[others, len(marked) :]
        rows, columns = optimize.linear_sum_assignment(free, maximize=True)
        rows, columns = (
            np.append(marked, others[rows]),
            np.append(np.arange(len(marked)), len(marked) + columns),
        )
        return np.sort(rows), columns[np.argsort(rows)]

    def _class_name(self, number: int) -> str:
        if number in (marks := list(self.marks)):
            return self.names[marks.index(number)]
        is_named = self.truth_names is not None and number <= len(self.truth_names)
        return str(self.truth_names[number - 1]) if is_named and self.truth_names else f"class {number}"


def of_held_out(
    accuracy: Accuracy, areas: np.ndarray, labels: np.ndarray, probabilities: np.ndarray, is_smoothed: bool
) -> Accuracy:
    """Count held-out marks with these (n,) clusters and (n, K) probabilities, and the clusters' ``areas``."""
    accuracy._count(accuracy.numbers_[labels], probabilities.argmax(axis=1), probabilities.max(axis=1))
    accuracy.areas_, accuracy.is_held_out_, accuracy.is_smoothed_ = areas.copy(), True, is_smoothed
    return accuracy


def adjusted_rand(counts: np.ndarray) -> float:
    """The adjusted Rand index of a table of counts. It is NaN if chance alone gives full agreement."""
    both, rows, columns, total = (
        float((each * (each - 1.0)).sum()) for each in (counts, counts.sum(1), counts.sum(0), counts.sum())
    )
    chance = float(_ratio(rows * columns, total))
    return float(_ratio(both - chance, (rows + columns) / 2 - chance))


def _ratio(part: Any, whole: Any) -> np.ndarray:
    return part / np.where(whole > 0, whole, np.nan)


def _lines(layer: Any, maps: Maps, what: str) -> np.ndarray | None:
    """The lines of a whole image's layer that these maps cover."""
    if layer is None:
        return None
    whole, stop = np.asarray(layer), maps.start + len(maps.labels)
    if whole.ndim != 2 or len(whole) < stop or whole.shape[1] != maps.labels.shape[1]:
        raise ValueError(
            f"the {what} array has shape {whole.shape}, but the map has {maps.labels.shape[1]} columns and "
            f"at least {stop} rows"
        )
    return as_marks(whole[maps.start : stop], maps.labels.shape, "the map", what)
