"""Choosing the pixels that an `ImageMixture` learns from, and fitting its estimator to them."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.cluster import KMeans

from mixmod._core.data import inputs
from mixmod._core.data.survey import Sampled, draw_copies
from mixmod._core.errors import Advice, MixmodWarning, Option, check_integer
from mixmod.estimators import Mixture
from mixmod.images._accuracy import adjusted_rand
from mixmod.images._calibration import Marked
from mixmod.images._edges import Guide
from mixmod.images._folds import folds_of, patches_of
from mixmod.images._layers import Layers
from mixmod.images._marks import as_clusters
from mixmod.images._pool import NamedRows, Pool
from mixmod.images._preprocessing import Pairs, Preprocessing, varying
from mixmod.images._scoring import Labeller
from mixmod.images._views import Views
from mixmod.inference import EM

_SAMPLE_PIXELS = 10_000
_TRIAL_PIXELS = 4000
_TRIAL_DISTANCE = 8  # In pixels: beyond the reach of the context, and within most fields.
_NO_PAIRS = np.empty((2, 0), dtype=np.int64)


@dataclass(frozen=True)
class Plan:
    """Rows of a `Pool`.

    Attributes:
        sample: those that the preprocessing learns from.
        fitted: those for the estimator, in rising order, or None for all.
        weights: the weights of those, if they have any.
        neighbours, distant: (2, any) pairs that are next to each other, and some way apart.
    """

    sample: Sampled
    fitted: np.ndarray | None
    weights: np.ndarray | None
    neighbours: np.ndarray
    distant: np.ndarray

    def varying_bands(self, pool: Pool, preprocessing: Preprocessing) -> np.ndarray:
        """(bands,) which vary among the pixels that the first step learns from."""
        rows = self.fitted if preprocessing.is_idle else self.sample.rows
        varies = varying(pool.read(rows)) if rows is not None and pool.holds(rows) else pool.varies
        if not varies.any():
            which = "usable" if rows is None or len(rows) == pool.n_rows else "fitted"
            count = pool.n_rows if rows is None else len(rows)
            raise ValueError(f"all {count:,} {which} pixels are the same, so there is nothing to cluster")
        return varies

    def spectra(self, pool: Pool) -> tuple[np.ndarray, np.ndarray | None, Pairs]:
        """The sample's spectra and weights, and the spectra of the neighbours."""
        pairs = pool.read(self.neighbours[0]), pool.read(self.neighbours[1])
        return pool.read(self.sample.rows), self.sample.weights, pairs


def plan(pool: Pool, max_pixels: int | None, needs_neighbours: bool, needs_distant: bool) -> Plan:
    """Choose the rows, and have the pool read them in one pass."""
    size = pool.n_rows if max_pixels is None else check_integer("max_pixels", max_pixels, 0)
    if max_pixels == 0 and len(pool.marked) == 0:
        cause = " fits the marked pixels alone, but there are none; pass "
        raise ValueError(Advice(Option("max_pixels", 0), cause, Option("marks")))
    fitted, weights = None, pool.weights
    if size < pool.n_rows:
        drawn = pool.sample(size)
        fitted = np.union1d(drawn.rows, pool.marked)
        if pool.weights is not None:
            weights = pool.weights[fitted]
            is_unmarked = ~np.isin(drawn.rows, pool.marked)
            weights[np.searchsorted(fitted, drawn.rows[is_unmarked])] = np.asarray(drawn.weights)[is_unmarked]
    sample = pool.sample(_SAMPLE_PIXELS)
    neighbours = pool.pairs(sample.rows) if needs_neighbours else _NO_PAIRS
    distant = pool.pairs(sample.rows, _TRIAL_DISTANCE) if needs_distant else _NO_PAIRS
    pool.hold(sample.rows, neighbours[1], *([] if fitted is None else [fitted]))
    return Plan(sample, fitted, weights, neighbours, distant)


def guide_of(image: Layers) -> Guide:
    """A guide from one image alone."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MixmodWarning)
        pool = Pool([Layers(image.raster, image.mask, None)], may_be_empty=True)
    return Guide().fit(*plan(pool, None, True, False).spectra(pool))


def check_clusters(estimator: Any, n_marks: int) -> None:
    for name, value in estimator.get_params().items():
        is_fixed = name.endswith("n_components") and not hasattr(estimator, "grid")
        if is_fixed and isinstance(value, int) and value < n_marks:
            raise ValueError(f"{n_marks} marks need at least as many clusters, not {value}")


@dataclass(frozen=True)
class Rows:
    """What the estimator is fitted to.

    Attributes:
        table: (n, columns), perhaps lazy, and ``names`` its columns' names.
        labels, weights: (n,) or None.
        places: (marked, 3) the image, line and column of each row that has a label.
        distant: (2, any, columns) pairs of pixels some way apart.
        is_averaged: whether each pixel has been averaged with its neighbours.
    """

    table: Any
    names: tuple[str, ...]
    labels: np.ndarray | None
    weights: np.ndarray | None
    places: np.ndarray
    distant: np.ndarray
    is_averaged: bool

    def fit(self, estimator: Any, n_trials: int) -> None:
        given: dict[str, Any] = {"labels": self.labels}
        if self.weights is not None:
            given["sample_weight"] = self.weights
        if isinstance(estimator, Views) and self.labels is not None:
            given["folds"] = np.full(len(self.labels), -1)
            given["folds"][self.labels >= 0] = self._folds
        start = self._start(estimator, n_trials) if isinstance(estimator, Mixture) else None
        if start is None:
            estimator.fit(NamedRows(self.table, self.names), **given)
            return
        init = estimator.init
        try:
            estimator.set_params(init=start).fit(NamedRows(self.table, self.names), **given)
        finally:
            estimator.set_params(init=init)

    def marked(self, views: Views) -> Marked:
        """The marked pixels, and what the fitted views said of them when they were held out."""
        rows = np.flatnonzero(np.asarray(self.labels) >= 0)
        scored, labels = np.searchsorted(rows, views.held_out_.index), np.asarray(self.labels)[rows]
        return Marked(self.places, labels, self._patches, self._folds, scored, views.held_out_.to_numpy())

    @cached_property
    def _patches(self) -> np.ndarray:
        assert self.labels is not None
        return patches_of(self.places, self.labels[self.labels >= 0])

    @cached_property
    def _folds(self) -> np.ndarray:
        assert self.labels is not None
        return folds_of(self.labels[self.labels >= 0], self._patches)

    def typical(self) -> np.ndarray:
        """Some of the rows, drawn by weight."""
        drawn = draw_copies(len(self.table), self.weights, _SAMPLE_PIXELS, np.random.default_rng(0))
        return np.asarray(self.table[np.sort(drawn)])

    def _start(self, mixture: Mixture, n_trials: int) -> np.ndarray | None:
        """The partition to start from, or None to leave that to the mixture.

        The likeliest maximum is often not the best map: it may split one texture and merge two fields.
        So of the likelier half of the trials, the one whose labels agree most between distant pixels wins.
        """
        # A mixture's own first start standardises, and then takes averaged noise for fields.
        is_single = self.is_averaged and mixture.n_init == 1 and str(mixture.init) == "auto"
        if not (is_single or (n_trials > 1 and self.distant.size)):
            return None
        rng = inputs.generator(mixture.random_state)
        trials = [self._trial(mixture, trial % 2 == 0, rng) for trial in range(n_trials)]
        fits = [fit for fit in trials if fit is not None]
        if len(fits) > 1 and self.distant.size:
            typical = self.typical()
            fits = sorted(fits, key=lambda fit: -fit.score(typical))[: (len(fits) + 1) // 2]
            fits = [max(fits, key=self._agreement)]
        return fits[0].predict(self.table, labels=self.labels) if fits else None

    def _trial(self, mixture: Mixture, is_raw: bool, rng: np.random.Generator) -> Mixture | None:
        """A quick fit to a few rows, from k-means in raw or standardised columns. None if degenerate."""
        rows = np.sort(draw_copies(len(self.table), self.weights, _TRIAL_PIXELS, rng))
        if self.labels is not None:
            rows = np.union1d(rows, np.flatnonzero(self.labels >= 0))
        values, seed = self.table[rows], int(rng.integers(2**32))
        quick = clone(mixture).set_params(
            init="kmeans",
            n_init=1,
            inference=EM(1e-5, 40),
            random_state=seed,
            checkpoint=None,
            progress=False,
        )
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                if is_raw and self.labels is None:
                    centred = np.nan_to_num(values - np.nanmean(values, axis=0))
                    quick.init = KMeans(mixture.n_components, n_init=1, random_state=seed).fit_predict(
                        centred
                    )
                quick.fit(
                    NamedRows(values, self.names), labels=None if self.labels is None else self.labels[rows]
                )
        except ValueError:  # The real fit will name the cause, if it has it too.
            return None
        return quick if quick.n_components_ == mixture.n_components and not quick.degenerate_ else None

    def _agreement(self, fit: Mixture) -> float:
        counts = np.zeros((fit.n_components_,) * 2)
        np.add.at(counts, tuple(map(fit.predict, self.distant)), 1)
        return adjusted_rand(counts)


def rows_to_fit(
    plan: Plan, pool: Pool, images: Sequence[Layers], steps: Labeller, numbers: np.ndarray
) -> Rows:
    """The planned rows in the estimator's columns. ``numbers`` are those of the marks."""
    if steps.context:
        fitted = np.arange(pool.n_rows) if plan.fitted is None else plan.fitted
        columns = _in_context(images, steps, np.append(fitted, plan.distant))
        table, distant = columns[: len(fitted)], columns[len(fitted) :]
    else:
        distant = pool.read(plan.distant.ravel())
        distant = steps.preprocessing.transform(distant) if len(distant) else distant
        table = pool.table(plan.fitted, steps.preprocessing.transform)
    pool.hold()
    labels = None
    if len(numbers):
        labels = np.full(len(table), -1)
        positions = pool.marked if plan.fitted is None else np.searchsorted(plan.fitted, pool.marked)
        labels[positions] = as_clusters(pool.marks, numbers)
    names = steps.preprocessing.names(pool.rasters[0].band_names)
    distant = distant.reshape(*plan.distant.shape, len(names))
    return Rows(table, names, labels, plan.weights, pool.places(pool.marked), distant, bool(steps.context))


def _in_context(images: Sequence[Layers], steps: Labeller, rows: np.ndarray) -> np.ndarray:
    """These rows of the pool, from one pass that averages every pixel with its neighbours."""
    wanted, copies = np.unique(rows, return_inverse=True)
    found, first = [], 0
    for image in images:
        for window in steps.columns_in_context(image):
            values = window.values.reshape(-1, window.values.shape[2])
            used = np.flatnonzero(~np.isnan(values[:, 0]))
            inside = wanted[slice(*np.searchsorted(wanted, [first, first + len(used)]))]
            found.append(values[used[inside - first]])
            first += len(used)
    return np.concatenate(found)[copies]
