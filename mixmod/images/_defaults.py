"""The settings for images that measured best. docs/images.md gives the rule and the figures."""

import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from sklearn.base import clone

from mixmod._core.contract.component import Component
from mixmod._core.engine.algorithm import Algorithm
from mixmod._core.errors import MixmodWarning, check_integer, warn
from mixmod.estimators import Consensus, Search
from mixmod.estimators._mixture import Mixture
from mixmod.images._bands import common_bands
from mixmod.images._image_mixture import ImageMixture
from mixmod.images._layers import Layers, as_layers
from mixmod.inference import Splitting
from mixmod.models import Gaussian, StudentT

# Clustering all pixels.
_N_PRINCIPAL = 4
_DEGREES_OF_FREEDOM = 4.0
_SAMPLE_PIXELS = 30_000
_SPLITTING_PIXELS = 1000  # More would find finer clusters, since no model of a real scene is exact.
_UNMARKED_WEIGHT = 0.1

# Learning from the marked pixels alone.
_MANY_BANDS = 20
_N_SUBSETS = 25
_SUBSET_SIZE = 30
_PIXELS_PER_BAND = 4  # The marked pixels that each band of a subset needs.
_TRIAL_SUBSETS = 4
_TRIAL_PIXELS = 1000  # Of each mark in each image.
_CLEAR_GAIN = 0.05  # Held-out errors on a few patches are too noisy to act on a smaller difference.


def default_mixture(
    images: Any,
    n_components: int | Iterable[int] | str | None = None,
    *,
    masks: Any = None,
    marks: Any = None,
    bands: Any = None,
    component: Component | None = None,
    inference: Algorithm | None = None,
    smooth: bool | float = False,
    random_state: Any = None,
) -> ImageMixture:
    """An unfitted `ImageMixture` with the settings that suit these images, as ``mixmod fit`` uses.

    With one cluster for each mark, the clusters are fitted to the marked pixels alone. Otherwise
    they are t clusters in the leading principal components of a sample of pixels.

    Args:
        images, masks, marks: what will be passed to `ImageMixture.fit`. Only marked pixels are read.
        n_components: K; several values to choose among by BIC, such as ``range(2, 9)``; ``"auto"`` to
            split by goodness of fit, without marks; or None for the number of marks.
        bands, smooth: as in `ImageMixture`.
        component: a family to use instead. It is fitted to the bands themselves, on a sample of pixels.
        inference: an algorithm to use instead.
        random_state: a seed or a NumPy generator.

    Example:
        >>> model = default_mixture(cube, marks=marks, smooth=True).fit(cube, marks=marks)
    """
    layers = as_layers(images, masks, marks)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MixmodWarning)  # The fit gives the same notices.
        rasters = common_bands([image.raster for image in layers], bands)
    layers = [Layers(raster, image.mask, image.marks) for raster, image in zip(rasters, layers, strict=True)]
    pixels, numbers = _marked_pixels(layers)
    n_marks = len(np.unique(numbers))
    counts = _cluster_counts(n_components, n_marks)
    if component is None and n_marks > 1 and counts == [n_marks]:
        mixture = Mixture(None, n_marks, inference=inference, equal_weights=True, random_state=random_state)
        model = _best_on_held_out(_classifiers(mixture, *pixels.shape), pixels, numbers)
    else:
        mixture = Mixture(component, inference=inference, random_state=random_state)
        model = _clusterer(mixture, counts, n_marks, pixels.shape[1])
    return model.set_params(bands=bands, smooth=smooth)


def _marked_pixels(images: Sequence[Layers]) -> tuple[np.ndarray, np.ndarray]:
    """(n, bands) some pixels of each mark, in the images' order, and (n,) their marks."""
    pixels, numbers = [np.empty((0, images[0].raster.shape[2]))], [np.empty(0, dtype=np.int64)]
    for image in images:
        if image.marks is None:
            continue
        positions = np.flatnonzero(image.marks)
        marks = image.marks.flat[positions].astype(np.int64)
        for number in np.unique(marks):
            own = positions[marks == number]
            inside = own if image.mask is None else own[image.mask.flat[own]]
            values = image.raster.pixels[inside[:: len(inside) // _TRIAL_PIXELS + 1]]
            # A mark wholly outside the mask still counts, so that the fit can name it.
            pixels.append(values if len(values) else np.full((1, values.shape[1]), np.nan))
            numbers.append(np.full(len(pixels[-1]), number))
    return np.concatenate(pixels), np.concatenate(numbers)


def _cluster_counts(n_components: Any, n_marks: int) -> list[int] | None:
    """The numbers of clusters to try, or None to find one by splitting."""
    if isinstance(n_components, str):
        if n_components != "auto":
            raise ValueError(f"n_components must be a number, a range or 'auto', not {n_components!r}")
        if n_marks:
            raise ValueError("'auto' cannot keep to marks; give a number of clusters, a range, or neither")
        return None
    if n_components is None:
        if n_marks < 2:
            raise ValueError("give the number of clusters (n_components, or -k), or at least two marks")
        return [n_marks]
    asked = n_components if isinstance(n_components, Iterable) else [n_components]
    counts = sorted({check_integer("n_components", count) for count in asked})
    if not counts:
        raise ValueError(f"n_components={n_components!r} holds no number of clusters")
    if counts[-1] < n_marks:
        raise ValueError(f"{n_marks} marks need at least as many clusters, not {counts[-1]}")
    if counts[0] < n_marks:
        warn(f"there are {n_marks} marks, so fewer clusters than that are not tried")
    return [count for count in counts if count >= n_marks]


def _clusterer(mixture: Mixture, counts: list[int] | None, n_marks: int, n_bands: int) -> ImageMixture:
    """A model of all pixels. In many bands, the likelihood follows noise more than materials."""
    n_principal = None
    if mixture.component is None:
        # Heavy tails absorb mixed pixels. Splitting tests the tails, so there they must be fitted.
        mixture.component = StudentT("VVV", df="free" if counts is None else _DEGREES_OF_FREEDOM)
        n_principal = _N_PRINCIPAL if n_bands > _N_PRINCIPAL else None
    if n_marks:
        mixture.unlabelled_weight = _UNMARKED_WEIGHT
    estimator: Any = mixture
    if counts is None:
        if not isinstance(mixture.inference, Splitting):
            mixture.inference = Splitting(mixture.inference, subsample=_SPLITTING_PIXELS)
    elif len(counts) == 1:
        mixture.n_components = counts[0]
    else:
        estimator = Search(mixture, {"n_components": counts})
    return ImageMixture(estimator, n_principal=n_principal, max_pixels=_SAMPLE_PIXELS)


def _classifiers(mixture: Mixture, n_pixels: int, n_bands: int) -> list[ImageMixture]:
    """Models of the marked pixels, best liked first. Unmarked ones would drag the clusters away."""

    def gaussian(covariance: str) -> Mixture:
        return clone(mixture).set_params(component=Gaussian(covariance))

    if n_bands < _MANY_BANDS:
        return [ImageMixture(gaussian(each), max_pixels=0) for each in ("VEE", "VVV", "EEE")]
    # A few patches cannot give the covariance of all the bands, but they can give that of a subset.
    supported = (n_pixels - mixture.n_components) // _PIXELS_PER_BAND
    size = max(1, min(_SUBSET_SIZE, n_bands // 2, supported))
    consensus = Consensus(gaussian("EEE"), max(_N_SUBSETS, -(-n_bands // size)), size)
    return [ImageMixture(clone(consensus), normalise=each, max_pixels=0) for each in ("unit", None)]


def _best_on_held_out(
    models: Sequence[ImageMixture], pixels: np.ndarray, numbers: np.ndarray
) -> ImageMixture:
    """The first model, unless a later one is clearly better on marked pixels that it was not fitted to."""
    errors = [_held_out_error(model, pixels, numbers) for model in models]
    return next(m for m, error in zip(models, errors, strict=True) if error <= min(errors) + _CLEAR_GAIN)


def _held_out_error(model: ImageMixture, pixels: np.ndarray, numbers: np.ndarray) -> float:
    """The mean error over marks on the lower half of each when the upper is fitted, and the reverse.

    Neighbouring pixels are nearly copies, so a random half would flatter every model.
    """
    trial = clone(model)
    mixture = trial.estimator
    if isinstance(mixture, Consensus):
        # A few subsets are enough to judge by, if the bands are thinned until they cover them.
        pixels = pixels[:, :: -(-pixels.shape[1] // (_TRIAL_SUBSETS * (mixture.subset_size or 1)))]
        mixture = mixture.set_params(n_subsets=_TRIAL_SUBSETS).estimator
    mixture.set_params(inference=None, progress=False)
    clusters = np.unique(numbers, return_inverse=True)[1]
    upper, lower = np.zeros((2, len(pixels)), dtype=bool)
    for cluster in range(clusters.max() + 1):
        own = np.flatnonzero(clusters == cluster)
        upper[own[: (len(own) + 1) // 2]] = lower[own[len(own) // 2 :]] = True
    wrong = np.zeros(len(pixels))
    for fitted in (upper, lower):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", MixmodWarning)
                trial.fit(pixels[None, fitted], marks=numbers[None, fitted])
            if getattr(trial.estimator_, "degenerate_", False):
                return 1.0
            if not fitted.all():
                wrong[~fitted] = trial.predict(pixels[~fitted]) != clusters[~fitted]
        except ValueError:  # Too few pixels for this model; or bad input, which the real fit will name.
            return 1.0
    return float(np.mean(np.bincount(clusters, wrong) / np.bincount(clusters)))
