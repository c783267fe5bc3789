"""One saved estimator from images to maps."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import clone

from mixmod._core.errors import Advice, Option, check_integer, check_number, listing, warn
from mixmod._describe.layout import Grid, Summary, Text, cluster_labels, counted
from mixmod.estimators._base import check_fitted, describe, forget, innermost
from mixmod.estimators._mixture import Mixture
from mixmod.images import _training as training
from mixmod.images._accuracy import Accuracy, of_held_out
from mixmod.images._bands import Bands, common_bands
from mixmod.images._calibration import Marked, calibrated, first_blend
from mixmod.images._edges import Blend, Guide
from mixmod.images._layers import Layers, as_layers, as_marks, is_table, table_as_layers
from mixmod.images._maps import Maps, SpectrumSums, joined
from mixmod.images._marks import name_marks
from mixmod.images._novelty import Novelty
from mixmod.images._pixel_model import PixelModel
from mixmod.images._pool import Pool
from mixmod.images._preprocessing import Preprocessing
from mixmod.images._scoring import Labeller
from mixmod.images._views import Views
from mixmod.io import Raster

_SMOOTHERS = {
    "edges": "diffusion of strength {:g} that stops at edges",
    "potts": "Potts prior of strength {:g} over 8 neighbours",
}
_STRONGEST_DIFFUSION = 100.0  # Its halo is then 316 lines.


class ImageMixture(PixelModel):
    """Clusters the pixels of one or more images together, and maps the clusters back.

    An image is a `mixmod.io.Raster` or an array of rows × columns × bands. A pixel with NaN in every
    band is masked, and one with NaN in some has missing cells. `default_mixture` chooses the settings.

    Args:
        estimator: a `Mixture`, `Search`, `Consensus` or `Views` for the preprocessed pixels. It is copied.
        bands: the bands to use, as positions in the file from 0 or a boolean for each. None is all
            that are not marked as bad. Constant and empty bands are left out, with a warning.
        normalise: ``"unit"`` scales each spectrum to length 1. ``"snv"`` centres it and divides it
            by its standard deviation. Both remove the brightness of a pixel. ``"half"`` divides by the
            square root of the length, and so keeps some. ``"root"`` takes each value's square root, which
            evens out the noise of bright and dark pixels.
        n_principal: then keep at most this many principal components, or as many as explain this
            share of the variance. None keeps the bands.
        axes: which components. ``"variance"`` is the usual ones, and ``"correlation"`` those of standardised
            bands. ``"noise"`` is those of minimum noise fraction, which change least between neighbours.
            ``"both"`` is half by variance and half by noise.
        context: how strongly each pixel's components are averaged with those of like neighbours before
            the estimator sees them. True is 1.
        max_pixels: fit a fixed random sample of this many pixels, and all marked ones. Zero is the
            marked alone. None is every pixel, read by window in each pass, or with ``context`` held whole.
        n_trials: start a `Mixture` from the best of this many quick fits: of the likelier half, the one
            whose labels agree most between pixels 8 apart.
        smooth: the strength of smoothing of the maps. True is 1.
        smoother: ``"potts"`` is that of `smooth`. ``"edges"`` stops at the image's edges, spreads marks
            through their fields, and keeps doubt.

    Attributes:
        estimator_: the fitted copy. Its columns are those of `transform`. Its ``weights_``, ``parameters_``,
            ``log_likelihood_``, ``warnings_`` and the like can be read here too.
        n_components_: the number of clusters K.
        names_: a name for each cluster: its mark's, or else ``"cluster 3"`` and so on.
        marks_: (M,) the marks' numbers in rising order. Cluster i is the i-th of them.
        counts_: (K,) each cluster's pixels in the maps of the fitted images.
        means_: (K, bands) the mean spectrum of those pixels, in the images' own units.
        spreads_: (K, bands) their standard deviation.
        accuracy_: the `Accuracy` on held-out marks if the estimator is `Views`, and otherwise None.
        n_pixels_: the number of usable pixels in the fitted images.
        n_fitted_pixels_: how many of them the estimator saw.

    Examples:
        >>> model = ImageMixture(Mixture(StudentT(), 4), normalise="snv", n_principal=5).fit([tray, plate])
        >>> model.maps(plate).labels
    """

    def __init__(
        self,
        estimator: Any,
        *,
        bands: Any = None,
        normalise: str | None = None,
        n_principal: int | float | None = None,
        axes: str = "variance",
        context: bool | float = False,
        max_pixels: int | None = None,
        n_trials: int = 1,
        smooth: bool | float = False,
        smoother: str = "potts",
    ) -> None:
        self.estimator = estimator
        self.bands = bands
        self.normalise = normalise
        self.n_principal = n_principal
        self.axes = axes
        self.context = context
        self.max_pixels = max_pixels
        self.n_trials = n_trials
        self.smooth = smooth
        self.smoother = smoother

    # Fitting

    def fit(
        self,
        images: Any,
        y: Any = None,
        *,
        masks: Any = None,
        marks: Any = None,
        names: Sequence[str] | None = None,
        sample_weight: Any = None,
        on_window: Callable[[int, Maps], None] | None = None,
    ) -> Self:
        """Fit the estimator, then label every pixel once to describe the clusters.

        If interrupted, it keeps whatever model the estimator kept, and raises again.

        Args:
            images: an image, or a list of images of any sizes with the same bands. It may also be (n, bands)
                pixels that have no neighbours, as in a `Pipeline`; the layers below are then (n,).
            y: ignored, as by every clusterer.
            masks: for each image, None or (rows, columns) with True for the pixels to use.
            marks: for each image, None or (rows, columns) whole numbers with 0 for unmarked. Pixels
                with the same number share a cluster, in every image, and different numbers never do.
            names: the names of marks 1, 2 and so on, as `mixmod.io.read_marks` gives them.
            sample_weight: for each image, None or (rows, columns) weights in the samples, the components
                and the fit. A pixel of weight zero is still labelled.
            on_window: called with an image's position in the list and each of its `windows`, once the
                estimator is fitted. Writing maps from here saves labelling a large image twice.
        """
        preprocessing = Preprocessing(self.normalise, self.n_principal, self.axes)
        context = self._checked_settings(preprocessing, is_table(images))
        given = (table_as_layers if is_table(images) else as_layers)(images, masks, marks, sample_weight)
        rasters = common_bands([image.raster for image in given], self.bands)
        preprocessing.check(rasters[0].shape[2])
        pool = Pool([replace(image, raster=raster) for image, raster in zip(given, rasters, strict=True)])
        numbers, mark_names = name_marks(pool.marks, pool.lost_marks, names)
        is_guided = bool(context) or self._smoother() == "edges"
        plan = training.plan(pool, self.max_pixels, is_guided or preprocessing.needs_pairs, self.n_trials > 1)
        kept, estimator = self._narrowed(pool.rasters[0], plan.varying_bands(pool, preprocessing))
        training.check_clusters(estimator, len(numbers))
        pool.keep_bands(kept)
        given_bands = Bands.of(given[0].raster, pool.rasters[0])
        layers = [replace(image, raster=raster) for image, raster in zip(given, pool.rasters, strict=True)]

        sample, weights, pairs = plan.spectra(pool)
        preprocessing.fit(sample, weights, pairs)
        steps = Labeller(preprocessing, Guide().fit(sample, weights, pairs) if is_guided else None, context)
        rows = training.rows_to_fit(plan, pool, layers, steps, numbers)

        def adopt(novelty: Novelty | None) -> None:
            forget(self)
            self.estimator_, self._preprocessing, self._bands = estimator, preprocessing, given_bands
            self._guide, self._novelty, self._context, self._blend = steps.guide, novelty, context, Blend()
            self._name(numbers, mark_names)
            self.n_pixels_, self.n_fitted_pixels_ = pool.n_rows, len(rows.table)

        try:
            rows.fit(estimator, self.n_trials)
        except KeyboardInterrupt:
            if hasattr(estimator, "n_components_"):
                adopt(None)
            raise
        adopt(Novelty().fit(estimator, rows.typical(), preprocessing.transform_with_residuals(sample)[1]))

        sums = SpectrumSums(self.n_components_, np.nan_to_num(sample[0]))
        del sample, pairs
        held_out = self._calibrate(rows.marked(estimator), layers) if isinstance(estimator, Views) else None
        for position, image in enumerate(layers):
            for maps in self._labeller(image).maps(image, sums):
                if on_window is not None:
                    on_window(position, maps)
        self.counts_, (self.means_, self.spreads_) = sums.counts, sums.moments()
        if held_out is not None:
            self.accuracy_ = of_held_out(Accuracy(self.names_, numbers), self.counts_, *held_out)
        return self

    def fit_predict(self, X: Any, y: Any = None, **fit_arguments: Any) -> Any:
        """`fit`, then the labels: (rows, columns) of an image, a list of those, or (n,) of rows of pixels."""
        windows: list[list[np.ndarray]] = [[] for _ in range(len(X) if isinstance(X, list | tuple) else 1)]
        self.fit(
            X, y, on_window=lambda position, maps: windows[position].append(maps.labels), **fit_arguments
        )
        labels = [np.concatenate(each) for each in windows]
        return labels if isinstance(X, list | tuple) else labels[0][:, 0] if is_table(X) else labels[0]

    def fit_transform(self, X: Any, y: Any = None, **fit_arguments: Any) -> np.ndarray:
        """`fit`, then `transform`, for rows of pixels."""
        return self.fit(X, y, **fit_arguments).transform(X)

    @classmethod
    def from_fitted(
        cls,
        estimator: Any,
        image: Any,
        *,
        names: Sequence[str] | None = None,
        smooth: bool | float = False,
        like: "ImageMixture | None" = None,
    ) -> Self:
        """An image model, with no preprocessing, around an estimator that was fitted to a table of pixels.

        Its maps have no ``novelty``, since the fitted pixels that would set its scale are not known.

        Args:
            estimator: a fitted `Mixture`, `Search`, `Consensus` or `Views`.
            image: one with a band for each of its columns.
            names: the names of marks 1, 2 and so on, which are its first clusters.
            smooth: the strength of Potts smoothing.
            like: instead, keep the marks, names and smoothing of this model.
        """
        raster, width = as_layers(image)[0].raster, innermost(estimator).n_features_in_
        if raster.shape[2] != width:
            raise ValueError(
                f"{raster.name} has {raster.shape[2]} bands, but the model was fitted on a table of "
                f"{width} columns"
            )
        model = cls(estimator, smooth=smooth)
        model.estimator_, model._preprocessing, model._bands = (
            estimator,
            Preprocessing(),
            Bands.of(raster, raster),
        )
        model.n_pixels_ = model.n_fitted_pixels_ = raster.shape[0] * raster.shape[1]
        if like is None:
            model._name(np.arange(1, len(names or ()) + 1), list(names or ()))
        else:
            model.set_params(smooth=like.smooth, smoother=like.smoother)
            model._name(like.marks_, like.names_[: len(like.marks_)])
        return model

    # Images

    def windows(self, image: Any, *, mask: Any = None, marks: Any = None) -> Iterator[Maps]:
        """The `Maps` of a fitted or new image, a run of lines at a time from the top, in flat memory.

        Args:
            image: one image with the fitted bands.
            mask: (rows, columns), True for the pixels to label.
            marks: (rows, columns), numbered as in `fit`. These pixels stay in their mark's cluster.
        """
        layers = self._one_image(image, mask, marks)
        return self._labeller(layers).maps(layers)

    def maps(self, image: Any, *, mask: Any = None, marks: Any = None) -> Maps:
        """An image's `Maps`, whole. The arguments are those of `windows`."""
        return joined(self.windows(image, mask=mask, marks=marks), np.shape(image)[0])

    def accuracy(self, image: Any, truth: Any, *, mask: Any = None, marks: Any = None) -> Accuracy:
        """Label an image, and score it on the unmarked pixels of a reference.

        ``truth`` is (rows, columns), numbered as the marks, with 0 for unknown. The rest are as in `windows`.
        """
        windows = self.windows(image, mask=mask, marks=marks)
        truth = as_marks(truth, np.shape(image)[:2], "the image", "truth")
        accuracy = Accuracy(self.names_, self.marks_)
        for maps in windows:
            accuracy.add(maps, truth, marks)
        return accuracy

    def pixels(self, image: Any, positions: Any) -> np.ndarray:
        """(n, bands) an image's raw pixels in ``bands_``, at positions counted line after line."""
        return self._one_image(image).raster.pixels[np.asarray(positions)]

    # Describing the fit

    def summary(self) -> str:
        """What was done to the pixels, the clusters' sizes and accuracy, and the estimator's own summary."""
        parts = describe(self).text(), self.accuracy_ and self.accuracy_.summary(), innermost(self).summary()
        return Text("\n\n".join(part for part in parts if part))

    def facts(self) -> list[tuple[str, str]]:
        """What was done to the pixels and the maps, and what the uncertainty means, as (label, phrase)."""
        check_fitted(self)
        pixels, smoother = f"{self.n_pixels_:,}", self._smoother()
        if isinstance(self.estimator_, Views):
            pixels += f", of which the marked {self.estimator_.n_labelled_:,} were fitted"
        elif self.n_fitted_pixels_ < self.n_pixels_:
            which = "the marked" if self.max_pixels == 0 else "a sample of"
            pixels += f", of which {which} {self.n_fitted_pixels_:,} were fitted"
        if self.accuracy_ is not None and self.accuracy_.n_pixels:
            doubt = (
                "the chance that a label is wrong, calibrated on held-out marks. It takes every pixel to be "
                "of a marked class; the novelty shows those that may not be"
            )
        else:
            doubt = (
                "how far the clusters overlap, taking the model to be right. It does not cover whether they "
                "match real classes, so use it to rank pixels"
            )
        return [
            ("pixels", pixels),
            ("bands", f"{len(self.bands_):,} of {self._bands.total:,}"),
            (
                "fitted to",
                self._preprocessing.describe() + ", averaged over like neighbours" * bool(self._context),
            ),
            ("smoothing", _SMOOTHERS[smoother].format(self._smoothing_strength()) if smoother else "none"),
            ("uncertainty", doubt + ". Potts smoothing makes it too low" * (smoother == "potts")),
        ]

    def _describe(self, cluster_names: Sequence[Any] | None) -> Summary:
        grids = {}
        if hasattr(self, "counts_"):
            sizes = zip(cluster_labels(self.n_components_, self.names_), self.counts_, strict=True)
            rows = [[name, f"{count:,}", f"{count / self.counts_.sum():.1%}"] for name, count in sizes]
            grids["Clusters in the maps"] = Grid(["cluster", "pixels", "share"], rows)
        return Summary(f"Images in {counted(self.n_components_, 'cluster')}", self.facts(), grids=grids)

    # Internals

    names_: list[str]
    marks_: np.ndarray
    n_pixels_: int
    n_fitted_pixels_: int
    accuracy_: Accuracy | None = None
    _guide: Guide | None = None
    _novelty: Novelty | None = None
    _context: float = 0.0
    _blend: Blend = Blend()

    def _narrowed(self, raster: Raster, varies: np.ndarray) -> tuple[np.ndarray, Any]:
        """Which of the raster's bands to keep, given which vary, and the unfitted estimator for them."""
        if not varies.all():
            names = np.array(raster.band_names)[~varies]
            warn(
                f"{len(names)} band(s) are constant or empty where fitted, and are left out: {listing(names)}"
            )
        return varies, clone(self.estimator)

    def _checked_settings(self, preprocessing: Preprocessing, is_rows: bool) -> float:
        """Raise for settings that make no sense. The result is the strength of the context."""
        if not hasattr(self.estimator, "predict_proba"):
            raise TypeError(
                f"estimator must be a Mixture, Search, Consensus or Views, not {self.estimator!r}; "
                "default_mixture(images, n_components) chooses one"
            )
        context = _strength("context", self.context, _STRONGEST_DIFFUSION)
        n_trials = check_integer("n_trials", self.n_trials)
        # `default_mixture` sets these two, and a caller may then change the settings that they rest on.
        if context and self.n_principal is None:
            context, cause = 0.0, " averages components, so it is not used without "
            warn(Advice(Option("context"), cause, Option("n_principal")))
        if n_trials > 1 and not isinstance(self.estimator, Mixture):
            cause = f" chooses the start of a Mixture, so is not used for a {type(self.estimator).__name__}"
            warn(Advice(Option("n_trials", n_trials), cause))
        spatial = {
            "smooth": self._smoother(),
            "context": context,
            "axes": preprocessing.needs_pairs,
            "n_trials": self.n_trials > 1,
        }
        for name in (name for name, is_used in spatial.items() if is_used and is_rows):
            cause = " needs neighbours, which rows of pixels lack; pass an image of rows × columns × bands"
            raise ValueError(Advice(Option(name, getattr(self, name)), cause))
        return context

    def _calibrate(self, marked: Marked, images: list[Layers]) -> tuple[np.ndarray, np.ndarray, bool]:
        """Fit the smoothing to held-out marks. The result is their labels, their probabilities, and
        whether those are smoothed."""
        labels, priors = marked.labels[marked.scored], self.estimator_.weights_
        self._blend = first_blend(priors)
        if self._smoother() == "edges":
            crop = self._labeller(images[0]).crop
            self._blend, smoothed = calibrated(crop, images, marked, priors, self._smoothing_strength())
            if not np.isnan(smoothed).any():
                return labels, smoothed, True
        return labels, marked.probabilities, False

    def _smoother(self) -> str | None:
        if self.smoother not in list(_SMOOTHERS):
            raise ValueError(
                Advice(Option("smoother", self.smoother), " is unknown; it must be 'edges' or 'potts'")
            )
        return self.smoother if _strength("smooth", self.smooth) else None

    def _smoothing_strength(self) -> float:
        if self.smoother == "edges" and self.smooth > _STRONGEST_DIFFUSION:
            cause = f" is above the {_STRONGEST_DIFFUSION:g} that smoothing by edges allows, which is used"
            warn(Advice(Option("smooth", self.smooth), cause))
            return _STRONGEST_DIFFUSION
        return float(self.smooth)

    def _name(self, numbers: np.ndarray, names: list[str]) -> None:
        self.n_components_, self.marks_ = int(self.estimator_.n_components_), numbers
        self.names_ = names + [f"cluster {k}" for k in range(len(numbers), self.n_components_)]

    def _one_image(self, image: Any, mask: Any = None, marks: Any = None) -> Layers:
        check_fitted(self)
        if isinstance(image, list | tuple):
            raise TypeError("maps are of one image at a time, not of a list")
        (given,) = as_layers(image, mask, marks)
        return replace(given, raster=self._bands.select(given.raster))

    def _labeller(self, image: Layers) -> Labeller:
        guide, smoother = self._guide, self._smoother()
        if guide is None and smoother == "edges":  # It was fitted without, so this image must give the scale.
            guide = training.guide_of(image)
        steps = self._preprocessing, guide, self._context, self.estimator_
        smoothing = smoother, self._smoothing_strength(), self._blend
        return Labeller(*steps, self.n_components_, self.marks_, self._novelty, *smoothing)

    def _export(self) -> dict[str, Any]:
        if not self.__sklearn_is_fitted__():
            return {}
        steps = {"preprocessing": self._preprocessing, "guide": self._guide, "context": self._context}
        return {
            **super()._export(),
            "bands": vars(self._bands),
            "novelty": self._novelty,
            "blend": tuple(self._blend),
            **steps,
        }

    def _restore(self, state: dict[str, Any]) -> None:
        if state:
            self._bands, self._preprocessing = Bands(**state.pop("bands")), state.pop("preprocessing")
            # Format 1 had none of these.
            self._guide, self._novelty = state.pop("guide", None), state.pop("novelty", None)
            self._context, self._blend = state.pop("context", 0.0), Blend(*state.pop("blend", ()))
            super()._restore(state)


def _strength(name: str, value: Any, most: float = float("inf")) -> float:
    return float(value) if isinstance(value, bool | np.bool_) else check_number(name, value, 0, most)
