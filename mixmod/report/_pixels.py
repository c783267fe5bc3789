"""What a report needs of images, gathered as their windows go by."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mixmod._core.errors import warn
from mixmod.images import Accuracy, ImageMixture, Maps
from mixmod.images._layers import as_layers, as_marks, per_image
from mixmod.images._writing import all_windows, named_rasters
from mixmod.io import Raster
from mixmod.io.rasters._raster import WINDOW_CELLS
from mixmod.report._area import pixel_areas
from mixmod.report._findings import Curves, Findings, MapPreview, Tally, map_step
from mixmod.report._reference import Reference
from mixmod.series._mixture import SeriesMixture, cluster_curves

_REPORTED_PIXELS = 5000
_MOST_NAMED_BANDS = 20
_CLIPPED_PERCENT = 2  # Of the darkest and of the brightest pixels in each colour.


class PixelSurvey:
    """Takes the windows of one image after another, as ``on_window``. The model need be fitted only by then.

    Args:
        marks: for each image, None or its marks. They are drawn, and never scored.
        reference: what to score the maps against.
    """

    def __init__(
        self,
        model: ImageMixture,
        rasters: Sequence[Raster],
        marks: Sequence[np.ndarray | None],
        reference: Reference | None = None,
    ) -> None:
        self._model, self._rasters, self._marks, self._reference = model, rasters, marks, reference
        self._pixel_areas = [pixel_areas(raster) for raster in rasters]
        self._accuracy: Accuracy | None = None
        self._thinned: list[list[list[np.ndarray]]] = [[] for _ in rasters]

    def __call__(self, position: int, maps: Maps) -> None:
        model, step = self._model, map_step(*self._rasters[position].shape[:2])
        if position == maps.start == 0:
            self._tally, self._areas = Tally(model.n_components_), np.zeros(model.n_components_)
            if self._reference is not None:
                self._accuracy, self._truth = self._reference.scoring(model, self._marks)
        self._tally.add(maps.labels, maps.uncertainty)
        if (areas := self._pixel_areas[position]) is not None:
            each = areas[maps.start : maps.start + len(maps.labels)].repeat(maps.labels.shape[1])
            self._areas += np.bincount(maps.labels.ravel() + 1, each, len(self._areas) + 1)[1:]
        if self._accuracy is not None:
            self._accuracy.add(maps, self._truth[position], self._marks[position])
        layers = [layer for layer in (maps.labels, maps.uncertainty, maps.novelty) if layer is not None]
        kept = np.s_[-maps.start % step :: step, ::step]
        self._thinned[position].append([layer[kept].astype(np.float32) for layer in layers])

    def findings(self) -> Findings:
        """Call this after the last window."""
        model = self._model
        previews, samples = zip(*map(self._preview, range(len(self._rasters))), strict=True)
        sample = np.concatenate(samples)
        if self._accuracy is not None and not self._accuracy.n_pixels:
            warn("the map is not scored against the truth, since all its pixels are marked, masked or empty")
        return replace(
            without_pixels(model),
            rows=model.transform(sample) if len(sample) else None,
            tally=self._tally,
            maps=previews,
            hectares=None if any(each is None for each in self._pixel_areas) else self._areas / 10_000,
            against_truth=_if_scored(self._accuracy),
        )

    def _preview(self, position: int) -> tuple[MapPreview, np.ndarray]:
        """One image's maps and picture, and some of its labelled pixels, from one more reading of it."""
        raster, marks = self._rasters[position], self._marks[position]
        step = map_step(*raster.shape[:2])
        labels, uncertainty, *novelty = map(np.concatenate, zip(*self._thinned[position], strict=True))
        preview = MapPreview(raster.name, labels.astype(np.int32), uncertainty, step, *novelty)
        lines, columns = np.nonzero(labels >= 0)
        share = _REPORTED_PIXELS / len(self._rasters) / max(1, len(lines))
        is_sampled = np.random.default_rng(0).random(len(lines)) < share
        picture, n_bands = np.full((*labels.shape, 3), np.nan, np.float32), len(self._model.bands_)
        sample, size = [np.empty((0, n_bands))], max(1, WINDOW_CELLS // n_bands)
        for first in range(0, len(lines), size):
            some = slice(first, first + size)
            values = self._model.pixels(raster, (lines[some] * raster.shape[1] + columns[some]) * step)
            picture[lines[some], columns[some]] = _thirds(values)
            sample.append(values[is_sampled[some]])
        is_rgb = n_bands == 3 and self._model.wavelengths_ is None
        preview = replace(preview, picture=_stretched(picture if is_rgb else picture[..., ::-1]))
        if marks is not None and marks.any():
            preview = replace(preview, marks=_thinned_marks(marks, self._model.marks_, step))
        return preview, np.concatenate(sample)


def survey_images(model: ImageMixture, images: Any, masks: Any, marks: Any, truth: Any) -> Findings:
    """Label images for a report alone."""
    rasters, reference = named_rasters(images), None
    if truth is not None:
        pairs = zip(rasters, per_image("truth", truth, len(rasters)), strict=True)
        reference = Reference(
            [as_marks(own, raster.shape[:2], raster.name, "truth") for raster, own in pairs]
        )
    marked = [each.marks for each in as_layers(images, None, marks)]
    survey = PixelSurvey(model, rasters, marked, reference)
    for window in all_windows(model, images, masks, marks):
        survey(*window)
    return survey.findings()


def without_pixels(model: ImageMixture) -> Findings:
    """What the model itself keeps of its images."""
    names = model.names_ if len(model.marks_) else None
    return Findings(
        model.estimator_,
        names=names,
        curves=_curves(model),
        facts=model.facts(),
        held_out=_if_scored(model.accuracy_),
    )


def _if_scored(accuracy: Accuracy | None) -> Accuracy | None:
    return accuracy if accuracy is not None and accuracy.n_pixels else None


def _thirds(values: np.ndarray) -> np.ndarray:
    """(n, 3) the mean of each third of the bands, which noisy bands and cloudy dates hardly disturb."""
    n_bands = values.shape[1]
    thirds = np.ones((n_bands, 3)) if n_bands < 3 else np.eye(3)[np.arange(n_bands) * 3 // n_bands]
    seen = np.isfinite(values)
    with np.errstate(invalid="ignore"):
        return (np.where(seen, values, 0) @ thirds) / (seen @ thirds)


def _stretched(picture: np.ndarray) -> np.ndarray:
    """As bytes of red, green, blue and opacity."""
    shown = np.zeros((*picture.shape[:2], 4), np.uint8)
    for channel, values in enumerate(np.moveaxis(picture, 2, 0)):
        if (seen := np.isfinite(values)).any():
            low, high = np.percentile(values[seen], [_CLIPPED_PERCENT, 100 - _CLIPPED_PERCENT])
            shown[seen, channel] = 255 * ((values[seen] - low) / (high - low or 1)).clip(0, 1)
            shown[seen, 3] = 255
    return shown


def _thinned_marks(marks: np.ndarray, numbers: np.ndarray, step: int) -> np.ndarray:
    """Their clusters, or -1. A mark that is smaller than the step still shows."""
    thinned = np.full(marks[::step, ::step].shape, -1, np.int32)
    lines, columns = np.nonzero(marks)
    thinned[lines // step, columns // step] = np.searchsorted(numbers, marks[lines, columns])
    return thinned


def _curves(model: ImageMixture) -> list[Curves]:
    if not hasattr(model, "means_") or len(model.bands_) == 1:
        return []
    if isinstance(model, SeriesMixture):
        return dated_curves(cluster_curves(model))
    if model.wavelengths_ is not None:
        units = f" ({model.wavelength_units_})" if model.wavelength_units_ else ""
        return [Curves(model.means_, model.wavelengths_, model.spreads_, f"wavelength{units}")]
    names = model.band_names_
    is_named = len(names) <= _MOST_NAMED_BANDS and not all(name.startswith("band_") for name in names)
    return [Curves(model.means_, names if is_named else model.bands_ + 1, model.spreads_, "band")]


def dated_curves(found: Sequence[tuple[Any, ...]]) -> list[Curves]:
    """From what `cluster_curves` gives."""
    return [Curves(means, times, spreads, "date", band) for band, times, means, spreads in found]
