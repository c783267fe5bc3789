"""The settings for images that measured best. docs/images.md gives the rule and the figures."""

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from mixmod._core.contract.component import Component
from mixmod._core.engine.algorithm import Algorithm
from mixmod._core.errors import Advice, MixmodWarning, Option, check_integer, warn
from mixmod.estimators import Search
from mixmod.estimators._mixture import Mixture
from mixmod.images._bands import common_bands
from mixmod.images._image_mixture import ImageMixture
from mixmod.images._layers import as_layers
from mixmod.images._views import Views
from mixmod.inference import Splitting
from mixmod.models import Gaussian, StudentT

# Clustering all pixels.
_N_PRINCIPAL = 4
_N_IN_CONTEXT = 6
_N_TRIALS = 12
_DEGREES_OF_FREEDOM = 4.0
_SAMPLE_PIXELS = 30_000
_SPLITTING_PIXELS = 1000  # More would find finer clusters, since no model of a real scene is exact.
_UNMARKED_WEIGHT = 0.1

# Learning from the marked pixels.
_PIXELS_FOR_COMPONENTS = 10_000
_MOST_PRINCIPAL = 20
_PIXELS_PER_COMPONENT = 4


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
    smoother: str = "edges",
    random_state: Any = None,
) -> ImageMixture:
    """An unfitted `ImageMixture` with the settings that suit these images, as ``mixmod fit`` uses.

    With one cluster for each mark, it is a `Views` classifier of the marked pixels. Otherwise the clusters
    are t clusters in a few components of a sample of pixels. No pixel is read.

    Args:
        images, masks, marks: what will be passed to `ImageMixture.fit`.
        n_components: K; several values to choose among by BIC, such as ``range(2, 9)``; ``"auto"`` to
            split by goodness of fit, without marks; or None for the number of marks.
        bands, smooth, smoother: as in `ImageMixture`. Smoothing by edges also gives the clusters of
            unmarked pixels their spatial context.
        component: a family to use instead. It is fitted to the bands themselves, on a sample of pixels.
        inference: an algorithm to use instead. With a cluster for each mark, it fits one Gaussian mixture.
        random_state: a seed or a NumPy generator.

    Examples:
        >>> model = default_mixture(cube, marks=marks, smooth=True).fit(cube, marks=marks)
    """
    layers = as_layers(images, masks, marks)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MixmodWarning)  # The fit gives the same notices.
        n_bands = common_bands([image.raster for image in layers], bands)[0].shape[2]
    marked = [image.marks[image.marks > 0] for image in layers if image.marks is not None]
    numbers = np.concatenate([np.empty(0, dtype=np.int64), *marked])
    n_marks = len(np.unique(numbers))
    counts = cluster_counts(n_components, n_marks)
    mixture = Mixture(component, inference=inference, random_state=random_state)
    if component is None and n_marks > 1 and counts == [n_marks]:
        model = _classifier(mixture.set_params(n_components=n_marks), len(numbers), n_bands)
    else:
        model = _clusterer(mixture, counts, n_marks, n_bands, bool(smooth) and smoother == "edges")
    return model.set_params(bands=bands, smooth=smooth, smoother=smoother)


def cluster_counts(n_components: Any, n_marks: int) -> list[int] | None:
    """The numbers of clusters to try, or None to find one by splitting."""
    if isinstance(n_components, str):
        if n_components != "auto":
            raise ValueError(
                Advice(Option("n_components", n_components), " must be a number, a range or 'auto'")
            )
        if n_marks:
            raise ValueError("'auto' cannot keep to marks; give a number of clusters, a range, or neither")
        return None
    if n_components is None:
        if n_marks < 2:
            raise ValueError(
                Advice("give the number of clusters with ", Option("n_components"), ", or at least two marks")
            )
        return [n_marks]
    asked = n_components if isinstance(n_components, Iterable) else [n_components]
    counts = sorted({check_integer("n_components", count) for count in asked})
    if not counts:
        raise ValueError(Advice(Option("n_components", n_components), " holds no number of clusters"))
    if counts[-1] < n_marks:
        raise ValueError(f"{n_marks} marks need at least as many clusters, not {counts[-1]}")
    if counts[0] < n_marks:
        warn(f"there are {n_marks} marks, so fewer clusters than that are not tried")
    return [count for count in counts if count >= n_marks]


def _clusterer(
    mixture: Mixture, counts: list[int] | None, n_marks: int, n_bands: int, is_spatial: bool
) -> ImageMixture:
    """A model of all pixels. In many bands, the likelihood follows noise more than materials."""
    model = ImageMixture(mixture, max_pixels=_SAMPLE_PIXELS)
    if mixture.component is None:
        # Heavy tails absorb mixed pixels. Splitting tests the tails, so there they must be fitted.
        mixture.component = StudentT("VVV", df="free" if counts is None else _DEGREES_OF_FREEDOM)
        model.n_principal = _N_PRINCIPAL if n_bands > _N_PRINCIPAL else None
        # Averaged pixels are not independent, so BIC and tests of fit would find too many clusters.
        if is_spatial and counts is not None and len(counts) == 1:
            model.set_params(n_principal=_N_IN_CONTEXT, context=True)
            if n_bands > _N_IN_CONTEXT:  # A spectrum, whose noise grows with its brightness.
                model.set_params(normalise="root", axes="both")
            model.n_trials = _N_TRIALS if mixture.inference is None and not n_marks else 1
    if n_marks:
        mixture.unlabelled_weight = _UNMARKED_WEIGHT
    if counts is None:
        if not isinstance(mixture.inference, Splitting):
            mixture.inference = Splitting(mixture.inference, subsample=_SPLITTING_PIXELS)
    elif len(counts) == 1:
        mixture.n_components = counts[0]
    else:
        model.estimator = Search(mixture, {"n_components": counts})
    return model


def _classifier(mixture: Mixture, n_marked: int, n_bands: int) -> ImageMixture:
    """A model of the marked pixels. Unmarked ones would drag the clusters away."""
    if mixture.inference is None:
        return ImageMixture(Views(mixture), max_pixels=_PIXELS_FOR_COMPONENTS)
    # A chosen algorithm needs one likelihood to work on, in no more columns than the marks can support.
    supported = max(1, min(_MOST_PRINCIPAL, (n_marked - mixture.n_components) // _PIXELS_PER_COMPONENT))
    mixture.set_params(component=Gaussian("EEE"), equal_weights=True)
    return ImageMixture(mixture, n_principal=supported if supported < n_bands else None, max_pixels=0)
