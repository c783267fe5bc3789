"""One saved estimator from images to maps."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import starmap
from typing import Any, Self

import numpy as np
from sklearn.base import clone

from mixmod._core.data.table import as_table
from mixmod._core.errors import check_integer, check_number
from mixmod._describe.layout import Grid, Summary, Text, cluster_labels, counted
from mixmod.estimators._base import Wrapper, check_fitted, describe, forget, innermost
from mixmod.images._bands import Bands, common_bands
from mixmod.images._layers import Layers, as_layers
from mixmod.images._maps import Maps, SpectrumSums, joined, maps_from
from mixmod.images._marks import as_clusters, name_marks
from mixmod.images._pool import Pool
from mixmod.images._preprocessing import Preprocessing
from mixmod.images._smoothing import pin, smoothed
from mixmod.io.rasters._raster import WINDOW_CELLS

_PREPROCESSING_PIXELS = 10_000


class ImageMixture(Wrapper):
    """Clusters the pixels of one or more images together, and maps the clusters back.

    An image is a `mixmod.io.Raster` or an array of rows × columns × bands. A pixel with NaN in every
    band is masked, and one with NaN in some has missing cells. `default_mixture` chooses the settings.

    Args:
        estimator: a `Mixture`, `Search` or `Consensus` for the preprocessed pixels. A copy is fitted.
        bands: the bands to use, as positions in the file from 0 or a boolean for each. None is all
            that are not marked as bad. Constant and empty bands are left out, with a warning.
        normalise: ``"unit"`` scales each spectrum to length 1. ``"snv"`` centres it and divides it
            by its standard deviation. Both remove the brightness of a pixel.
        n_principal: then keep at most this many principal components, or as many as explain this
            share of the variance. None keeps the bands.
        max_pixels: fit a fixed random sample of this many pixels, and all marked ones. Zero is the
            marked alone. None is every pixel, read by window in each pass.
        smooth: the strength of Potts smoothing of the maps, as in `smooth`. True is 1.

    Attributes:
        estimator_: the fitted copy. Its columns are those of `transform`.
        n_components_: the number of clusters K.
        names_: a name for each cluster: its mark's, or else ``"cluster 3"`` and so on.
        marks_: (M,) the marks' numbers in rising order. Cluster i is the i-th of them.
        counts_: (K,) each cluster's pixels in the maps of the fitted images.
        means_: (K, bands) the mean spectrum of those pixels, in the images' own units.
        spreads_: (K, bands) their standard deviation.
        n_pixels_: the number of usable pixels in the fitted images.
        n_fitted_pixels_: how many of them the estimator saw.

    Example:
        >>> model = ImageMixture(Mixture(StudentT(), 4), normalise="snv", n_principal=5).fit([tray, plate])
        >>> model.maps(plate).labels
    """

    _holds = "estimator_"
    _forwards = ("log_likelihood_", "warnings_", "weights_", "n_parameters_", "converged_", "degenerate_")

    def __init__(
        self,
        estimator: Any,
        *,
        bands: Any = None,
        normalise: str | None = None,
        n_principal: int | float | None = None,
        max_pixels: int | None = None,
        smooth: bool | float = False,
    ) -> None:
        self.estimator = estimator
        self.bands = bands
        self.normalise = normalise
        self.n_principal = n_principal
        self.max_pixels = max_pixels
        self.smooth = smooth

    def fit(
        self,
        images: Any,
        y: Any = None,
        *,
        masks: Any = None,
        marks: Any = None,
        names: Sequence[str] | None = None,
        on_window: Callable[[int, Maps], None] | None = None,
    ) -> Self:
        """Fit the estimator, then label every pixel once to describe the clusters.

        If interrupted, it keeps whatever model the estimator kept, and raises again.

        Args:
            images: an image, or a list of images of any sizes with the same bands.
            y: ignored, as by every clusterer.
            masks: for each image, None or (rows, columns) with True for the pixels to use.
            marks: for each image, None or (rows, columns) whole numbers with 0 for unmarked. Pixels
                with the same number share a cluster, in every image, and different numbers never do.
            names: the names of marks 1, 2 and so on, as `mixmod.io.read_marks` gives them.
            on_window: called with an image's position in the list and each of its `windows`, once the
                estimator is fitted. Writing maps from here saves labelling a large image twice.
        """
        if not hasattr(self.estimator, "predict_proba"):
            raise TypeError(
                f"estimator must be a Mixture, Search or Consensus, not {self.estimator!r}; "
                "default_mixture(images, n_components) chooses one"
            )
        strength = self._strength()
        given = as_layers(images, masks, marks)
        rasters = common_bands([image.raster for image in given], self.bands)
        preprocessing = Preprocessing(self.normalise, self.n_principal)
        preprocessing.check(rasters[0].shape[2])
        pool = Pool([replace(image, raster=raster) for image, raster in zip(given, rasters, strict=True)])
        numbers, mark_names = name_marks(pool.marks, pool.lost_marks, names)
        rows, labels = self._training_rows(pool, numbers)
        sample = pool.read(pool.sample(_PREPROCESSING_PIXELS))
        table = pool.table(rows, preprocessing.fit(sample).transform)
        estimator = clone(self.estimator)

        def adopt() -> None:
            forget(self)
            self.estimator_, self._preprocessing = estimator, preprocessing
            self._bands = Bands.of(given[0].raster, pool.rasters[0])
            self.n_components_, self.marks_ = int(estimator.n_components_), numbers
            self.names_ = mark_names + [f"cluster {k}" for k in range(len(numbers), self.n_components_)]
            self.n_pixels_, self.n_fitted_pixels_ = pool.n_rows, len(table)

        try:
            estimator.fit(table, labels=labels)
        except KeyboardInterrupt:
            if hasattr(estimator, "n_components_"):
                adopt()
            raise
        adopt()

        sums = SpectrumSums(self.n_components_, np.nan_to_num(sample[0]))
        for position, (image, raster) in enumerate(zip(given, pool.rasters, strict=True)):
            for maps in self._label(replace(image, raster=raster), strength):
                sums.add(raster.read(maps.start, maps.start + len(maps.labels)), maps.labels)
                if on_window is not None:
                    on_window(position, maps)
        self.counts_, (self.means_, self.spreads_) = sums.counts, sums.moments()
        return self

    def windows(self, image: Any, *, mask: Any = None, marks: Any = None) -> Iterator[Maps]:
        """The `Maps` of a fitted or new image, a run of lines at a time from the top, in flat memory.

        Args:
            image: one image with the fitted bands.
            mask: (rows, columns), True for the pixels to label.
            marks: (rows, columns), numbered as in `fit`. These pixels stay in their mark's cluster.
        """
        check_fitted(self)
        if isinstance(image, list | tuple):
            raise TypeError("maps are of one image at a time, not of a list")
        (given,) = as_layers(image, mask, marks)
        return self._label(replace(given, raster=self._bands.select(given.raster)), self._strength())

    def maps(self, image: Any, *, mask: Any = None, marks: Any = None) -> Maps:
        """An image's labels, probabilities and uncertainty, whole. The arguments are those of `windows`."""
        windows = self.windows(image, mask=mask, marks=marks)
        rows, columns = np.shape(image)[:2]
        return joined(windows, (rows, columns, self.n_components_))

    def transform(self, X: Any) -> np.ndarray:
        """(n, columns) what the estimator sees of raw (n, bands) pixels.

        ``X`` has every band of the fitted files, or those that were not marked as bad, or just ``bands_``.
        """
        return np.concatenate([self._preprocessing.transform(block) for block in self._blocks(X)])

    def predict_proba(self, X: Any) -> np.ndarray:
        """(n, K) probabilities of raw (n, bands) pixels, which have no neighbours to be smoothed by."""
        return np.concatenate([self._probabilities(block) for block in self._blocks(X)])

    def predict(self, X: Any) -> np.ndarray:
        """(n,) the likeliest cluster of raw (n, bands) pixels, or -1 for one with no data."""
        return np.concatenate(
            [maps_from(0, self._probabilities(block)[None]).labels[0] for block in self._blocks(X)]
        )

    def summary(self) -> str:
        """What was done to the pixels, the clusters' names and sizes, and the estimator's own summary."""
        return Text(f"{describe(self).text()}\n\n{innermost(self).summary()}")

    def _describe(self, cluster_names: Sequence[Any] | None) -> Summary:
        grids = {}
        if hasattr(self, "counts_"):
            sizes = zip(cluster_labels(self.n_components_, self.names_), self.counts_, strict=True)
            rows = [[name, f"{count:,}", f"{count / self.counts_.sum():.1%}"] for name, count in sizes]
            grids["Clusters in the maps"] = Grid(["cluster", "pixels", "share"], rows)
        return Summary(f"Images in {counted(self.n_components_, 'cluster')}", self._facts(), grids=grids)

    @property
    def bands_(self) -> np.ndarray:
        """The positions in the file of the bands used, in rising order from 0."""
        return self._bands.used

    @property
    def band_names_(self) -> tuple[str, ...]:
        """The name of each of ``bands_``."""
        return self._bands.names

    @property
    def wavelengths_(self) -> np.ndarray | None:
        """The centre of each of ``bands_``, or None if the first image did not give them."""
        return self._bands.wavelengths

    @property
    def wavelength_units_(self) -> str | None:
        """The units of ``wavelengths_`` as that image spells them, or None."""
        return self._bands.units

    # Internals

    estimator_: Any
    n_components_: int
    names_: list[str]
    marks_: np.ndarray
    n_pixels_: int
    n_fitted_pixels_: int
    _bands: Bands
    _preprocessing: Preprocessing

    def _strength(self) -> float:
        return float(self.smooth) if isinstance(self.smooth, bool) else check_number("smooth", self.smooth)

    def _training_rows(self, pool: Pool, numbers: np.ndarray) -> tuple[np.ndarray | None, np.ndarray | None]:
        """The pool's rows to fit, or None for all; and their known clusters, if any are marked."""
        size = pool.n_rows if self.max_pixels is None else check_integer("max_pixels", self.max_pixels, 0)
        rows = None if size >= pool.n_rows else np.union1d(pool.sample(size), pool.marked)
        if len(numbers) == 0:
            if size == 0:
                raise ValueError("max_pixels=0 fits the marked pixels alone, but there are none; pass marks")
            return rows, None
        for name, value in self.estimator.get_params().items():
            is_fixed = name.endswith("n_components") and not hasattr(self.estimator, "grid")
            if is_fixed and isinstance(value, int) and value < len(numbers):
                raise ValueError(f"{len(numbers)} marks need at least as many clusters, not {value}")
        labels = np.full(pool.n_rows if rows is None else len(rows), -1)
        labels[pool.marked if rows is None else np.searchsorted(rows, pool.marked)] = as_clusters(
            pool.marks, numbers
        )
        return rows, labels

    def _blocks(self, X: Any) -> Iterator[np.ndarray]:
        """Raw pixels in the used bands, a bounded number at a time."""
        check_fitted(self)
        if len(getattr(X, "shape", ())) == 3:
            raise ValueError("X must be pixels by bands; for an image, use maps(image)")
        table = as_table(X)
        columns = self._bands.columns(len(table.names), "X")
        step = max(1, WINDOW_CELLS // len(table.names))
        for first in range(0, table.n_rows, step):
            block = np.asarray(table.read(slice(first, first + step)), dtype=np.float64)[:, columns]
            for row, column in np.argwhere(np.isinf(block))[:1]:
                raise ValueError(
                    f"X is infinite in row {first + row}, column {columns[column]}; use NaN for missing cells"
                )
            yield block

    def _probabilities(self, spectra: np.ndarray, used: np.ndarray | None = None) -> np.ndarray:
        """(n, K), with NaN for the pixels that are not ``used``: by default, those with no data."""
        used = ~np.isnan(spectra).all(axis=1) if used is None else used
        if used.all():
            return self.estimator_.predict_proba(self._preprocessing.transform(spectra))
        probabilities = np.full((len(spectra), self.n_components_), np.nan)
        if used.any():
            probabilities[used] = self._probabilities(spectra[used], used[used])
        return probabilities

    def _label(self, image: Layers, strength: float) -> Iterator[Maps]:
        n_lines, n_columns, n_bands = image.raster.shape
        step = max(1, WINDOW_CELLS // (n_columns * max(n_bands, 4 * self.n_components_)))

        def unsmoothed() -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
            for start in range(0, n_lines, step):
                window = self._probabilities(*image.read(start, start + step))
                marks = None if image.marks is None else image.marks[start : start + step]
                known = None if marks is None else as_clusters(marks, self.marks_)
                yield window.reshape(-1, n_columns, self.n_components_), known

        windows = smoothed(unsmoothed(), strength) if strength else starmap(pin, unsmoothed())
        start = 0
        for window in windows:
            # Smoothing gives taller windows, whose spectra might not fit in memory.
            for first in range(0, len(window), step):
                yield maps_from(start + first, window[first : first + step])
            start += len(window)

    def _facts(self) -> list[tuple[str, str]]:
        """What was done before and after the estimator, as (label, phrase)."""
        pixels = f"{self.n_pixels_:,}"
        if self.n_fitted_pixels_ < self.n_pixels_:
            which = "the marked" if self.max_pixels == 0 else "a sample of"
            pixels += f", of which {which} {self.n_fitted_pixels_:,} were fitted"
        strength = self._strength()
        return [
            ("pixels", pixels),
            ("bands", f"{len(self.bands_):,} of {self._bands.total:,}"),
            ("fitted to", self._preprocessing.describe()),
            ("smoothing", f"Potts prior of strength {strength:g} over 8 neighbours" if strength else "none"),
        ]

    def _export(self) -> dict[str, Any]:
        if not self.__sklearn_is_fitted__():
            return {}
        return {**super()._export(), "bands": vars(self._bands), "preprocessing": self._preprocessing}

    def _restore(self, state: dict[str, Any]) -> None:
        if state:
            self._bands, self._preprocessing = Bands(**state.pop("bands")), state.pop("preprocessing")
            super()._restore(state)
