"""From an image to its maps, a window at a time: score each window alone, then smooth the stream."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mixmod.images._edges import Blend, Guide, in_context, smoothed_by_edges, ties
from mixmod.images._layers import Layers
from mixmod.images._lines import Lines
from mixmod.images._maps import Maps, SpectrumSums, maps_from
from mixmod.images._marks import as_clusters
from mixmod.images._novelty import Novelty, judged
from mixmod.images._parallel import map_windows
from mixmod.images._preprocessing import Preprocessing
from mixmod.images._smoothing import pin, smoothed
from mixmod.io.rasters._raster import WINDOW_CELLS

#: Each thread has a window's temporaries, and several results wait their turn. More pixels gain no speed.
_WINDOW_PIXELS = 2**15


class Window(NamedTuple):
    """(lines, columns, bands) spectra, with (lines, columns) whether each is used and its known cluster."""

    start: int
    spectra: np.ndarray
    used: np.ndarray
    known: np.ndarray | None


class Scored(NamedTuple):
    """What is known of a window. Layers are (lines, columns, ...), with NaN at pixels that are not used.

    Attributes:
        values: the clusters' probabilities, or the estimator's columns until it has seen them.
        guide: where `Guide` puts each pixel, and later the `ties` between them.
    """

    values: np.ndarray
    novelty: np.ndarray | None
    guide: np.ndarray | None


@dataclass(frozen=True)
class Labeller:
    """The fitted steps and the settings of an `ImageMixture`. It pickles without any image.

    Attributes:
        marks: the number of each marked cluster's mark.
        smoother: ``"edges"``, ``"potts"``, or None if the maps are not smoothed.
    """

    preprocessing: Preprocessing
    guide: Guide | None
    context: float
    estimator: Any = None
    n_components: int = 1
    marks: np.ndarray | None = None
    novelty: Novelty | None = None
    smoother: str | None = None
    strength: float = 0.0
    blend: Blend = Blend()

    def maps(self, image: Layers, sums: SpectrumSums | None = None) -> Iterator[Maps]:
        """The image's maps from the top down. Its spectra are added to any ``sums``."""
        if not (self.context or self.smoother):
            blank = None if sums is None else sums.blank()
            for maps, own in self._each_window(image, partial(self._finished, blank)):
                if sums is not None:
                    sums.absorb(own)
                yield maps
            return
        scored: Iterator[Scored]
        if self.context:
            scored = map(self._judged, self.columns_in_context(image))
        else:
            scored = _tied(self._each_window(image, self._scored))
        start, step, novelty = 0, self._step(image), Lines()
        for window in self._smoothed(_noting_novelty(scored, novelty), image):
            # Smoothing gives taller windows, whose spectra might not fit in memory.
            for lines in (window[first : first + step] for first in range(0, len(window), step)):
                maps = maps_from(start, lines, self.novelty and novelty.take(len(lines)))
                if sums is not None:
                    sums.add(image.raster.read(start, start + len(lines)), maps.labels)
                start += len(lines)
                yield maps

    def columns_in_context(self, image: Layers) -> Iterator[Scored]:
        """The estimator's columns, averaged over like neighbours."""
        novelty, links = Lines(), Lines()

        def windows() -> Iterator[tuple[np.ndarray, np.ndarray]]:
            for window in _noting_novelty(_tied(self._each_window(image, self._columns)), novelty):
                assert window.guide is not None
                links.put(window.guide)
                yield window.values, window.guide

        for values in in_context(windows(), self.context):
            yield Scored(values, self.novelty and novelty.take(len(values)), links.take(len(values)))

    def crop(self, image: Layers, corner: np.ndarray, far: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The unsmoothed probabilities and the `ties` of a rectangle between two (line, column) corners."""
        columns, parts = np.arange(corner[1], far[1]), []
        step = max(1, WINDOW_CELLS // (2 * len(columns) * image.raster.shape[2]))
        for start in range(corner[0], far[0], step):
            lines = np.arange(start, min(start + step, far[0]))
            positions = lines[:, None] * image.raster.shape[1] + columns
            spectra = image.raster.pixels[positions.ravel()].reshape(*positions.shape, -1)
            used = ~np.isnan(spectra).all(axis=2)
            used &= True if image.mask is None else image.mask[np.ix_(lines, columns)]
            parts.append(self._scored(Window(start, spectra, used, None)))
        guide = np.concatenate([np.asarray(part.guide) for part in parts])
        return np.concatenate([part.values for part in parts]), ties(guide, None)

    # One window alone. These run side by side, so they change nothing.

    def _columns(self, window: Window) -> Scored:
        spectra = _of_used(window.spectra, window.used)
        novelty = None
        if self.novelty is None:
            columns = self.preprocessing.transform(spectra)
        else:
            columns, residuals = self.preprocessing.transform_with_residuals(spectra)
            novelty = (
                np.full(len(spectra), -np.inf) if residuals is None else self.novelty.of_residuals(residuals)
            )
        needs_guide = self.context or self.smoother == "edges"
        guide = self.guide.transform(spectra) if self.guide is not None and needs_guide else None
        extras = (None if each is None else _on_grid(each, window.used) for each in (novelty, guide))
        return Scored(_on_grid(columns, window.used), *extras)

    def _judged(self, window: Scored) -> Scored:
        used = (
            ~np.isnan(window.values).all(axis=2)
            if np.isnan(window.values.sum())
            else np.ones(window.values.shape[:2], dtype=bool)
        )
        columns, novelty = _of_used(window.values, used), window.novelty
        if len(columns) == 0:
            probabilities = np.empty((0, self.n_components))
        elif self.novelty is None or novelty is None:
            probabilities = self.estimator.predict_proba(columns)
        else:
            probabilities, log_density = judged(self.estimator, columns)
            novelty = np.maximum(novelty, _on_grid(self.novelty.of_density(log_density, columns), used))
        return Scored(_on_grid(probabilities, used), novelty, window.guide)

    def _scored(self, window: Window) -> Scored:
        return self._judged(self._columns(window))

    def _finished(self, blank: SpectrumSums | None, window: Window) -> tuple[Maps, SpectrumSums | None]:
        scored = self._scored(window)
        maps = maps_from(window.start, pin(scored.values, window.known), scored.novelty)
        sums = None if blank is None else blank.blank()
        if sums is not None:
            sums.add(window.spectra, maps.labels)
        return maps, sums

    # The stream of windows

    def _step(self, image: Layers) -> int:
        _, n_columns, n_bands = image.raster.shape
        n_pixels = min(_WINDOW_PIXELS, WINDOW_CELLS // max(2 * n_bands, 8 * self.n_components))
        return max(1, n_pixels // n_columns)

    def _each_window(self, image: Layers, work: Callable[[Window], Any]) -> Iterator[Any]:
        n_lines, step = image.raster.shape[0], self._step(image)
        spans = [(start, min(start + step, n_lines)) for start in range(0, n_lines, step)]
        is_alone = not (self.context or self.smoother)
        image = replace(image, marks=image.marks if is_alone else None, weights=None)
        return map_windows(partial(_read, image, self.marks), work, spans, files=image.raster.files)

    def _smoothed(self, scored: Iterable[Scored], image: Layers) -> Iterator[np.ndarray]:
        def windows() -> Iterator[tuple[np.ndarray, np.ndarray | None, Any]]:
            start = 0
            for probabilities, _, links in scored:
                yield probabilities, _known(image, self.marks, start, start + len(probabilities)), links
                start += len(probabilities)

        if self.smoother == "edges":
            return smoothed_by_edges(windows(), self.strength, self.blend)
        if self.smoother == "potts":
            return smoothed((window[:2] for window in windows()), self.strength)
        return (pin(probabilities, known) for probabilities, known, _ in windows())


def _read(image: Layers, numbers: np.ndarray | None, span: tuple[int, int]) -> Window:
    spectra, used = image.read(*span)
    shape = (span[1] - span[0], image.raster.shape[1])
    return Window(span[0], spectra.reshape(*shape, -1), used.reshape(shape), _known(image, numbers, *span))


def _known(image: Layers, numbers: np.ndarray | None, start: int, stop: int) -> np.ndarray | None:
    return None if image.marks is None or numbers is None else as_clusters(image.marks[start:stop], numbers)


def _of_used(layer: np.ndarray, used: np.ndarray) -> np.ndarray:
    return layer.reshape(used.size, -1) if used.all() else layer[used]


def _on_grid(values: np.ndarray, used: np.ndarray) -> np.ndarray:
    """The used pixels' values as a layer, with NaN at the others."""
    if used.all():
        return values.reshape(*used.shape, *values.shape[1:])
    layer = np.full((*used.shape, *values.shape[1:]), np.nan, values.dtype)
    layer[used] = values
    return layer


def _tied(windows: Iterable[Scored]) -> Iterator[Scored]:
    """The windows with their guide replaced by its `ties`."""
    above = None
    for window in windows:
        if window.guide is None:
            yield window
        else:
            links, above = ties(window.guide, above), window.guide[-1].copy()
            yield window._replace(guide=links)


def _noting_novelty(windows: Iterable[Scored], waiting: Lines) -> Iterator[Scored]:
    for window in windows:
        if window.novelty is not None:
            waiting.put(window.novelty)
        yield window
