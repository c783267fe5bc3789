"""An image as the page needs it: an overview in memory, and windows from its file."""

import math
import threading
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mixmod._cli._mark._runs import Runs
from mixmod._core.progress import Progress
from mixmod.io import Raster
from mixmod.io.rasters._raster import WINDOW_CELLS, source_of

#: What one refit labels, over all images. Images within both limits are fitted whole.
PREVIEW_PIXELS, PREVIEW_CELLS = 120_000, 2**23
_OVERVIEW_PIXELS, _OVERVIEW_CELLS = 2**21, 2**24
_SAMPLE_SHARE = 0.1  # Of the preview's pixels.
_CHIP = 10
# A process keeps one decoded strip, and not every file library is safe in threads.
_reading = threading.Lock()


class Window(NamedTuple):
    """Every ``step``-th pixel of a rectangle, from its top left corner."""

    top: int
    bottom: int
    left: int
    right: int
    step: int = 1

    @property
    def grid(self) -> tuple[np.ndarray, np.ndarray]:
        return np.arange(self.top, self.bottom, self.step), np.arange(self.left, self.right, self.step)

    def thinned(self, most: float) -> "Window":
        """With the least step, from its own upwards, that leaves at most this many pixels."""
        height, width = self.bottom - self.top, self.right - self.left
        step = max(self.step, int(math.sqrt(height * width / max(1, most))))
        while math.ceil(height / step) * math.ceil(width / step) > max(1, most):
            step += 1
        return self._replace(step=step)


class Piece(NamedTuple):
    """(lines, columns, bands) pixels in the fitted bands, and (lines, columns) which of them are usable."""

    values: np.ndarray
    usable: np.ndarray


class Scene:
    """Making one reads the image once.

    Args:
        mask: None, or True for the pixels to use.
        fitted: which of the raster's bands the model is given, as positions among them.
        share: this image's part of what may be held in memory.

    Attributes:
        usable: 1 at the pixels that are in the mask and have data.
        overview: the window that is held, and ``values`` its pixels in all bands.
        is_whole: whether a refit can afford every pixel.
        sample: if not, small squares from all over the image, joined so that most neighbours are real ones.
    """

    def __init__(self, raster: Raster, mask: np.ndarray | None, fitted: np.ndarray, share: float) -> None:
        self.raster, self.fitted = raster, fitted
        rows, columns, n_bands = raster.shape
        whole = Window(0, rows, 0, columns)
        self.overview = whole.thinned(share * min(_OVERVIEW_PIXELS, _OVERVIEW_CELLS / n_bands))
        self.coarse = self.overview.thinned(share * preview_pixels(len(fitted)))
        self.is_whole = self.coarse.step == 1
        if not self.is_whole:  # The coarse map is to be made from the overview, without reading the file.
            steps = math.ceil(self.coarse.step / self.overview.step)
            self.coarse = whole._replace(step=steps * self.overview.step)
        kept = math.sqrt(_SAMPLE_SHARE * share * preview_pixels(len(fitted)) / (rows * columns))
        grids = [self.overview.grid, (_chips(rows, kept), _chips(columns, kept))]
        held = [np.empty((len(lines), len(across), n_bands)) for lines, across in grids]
        self.usable = Runs.of_lines(columns, self._scan(mask, grids, held))
        self.values, self.sample = held[0], Piece(held[1][..., fitted], self.usable.at(*grids[1]) > 0)

    def blocks(self, lines: np.ndarray, columns: np.ndarray, bands: np.ndarray) -> Iterator[np.ndarray]:
        """Some bands where these lines and columns cross, a bounded number of lines at a time."""
        step, at_once = self.overview.step, WINDOW_CELLS // (len(columns) * source_of(self.raster).shape[2])
        is_held = not ((lines % step).any() or (columns % step).any())
        pixels = self.raster.select(self.raster.bands[bands]).pixels
        for some in np.array_split(lines, math.ceil(len(lines) / max(1, at_once))):
            if is_held:
                yield self.values[np.ix_(some // step, columns // step, bands)]
                continue
            with _reading:
                values = pixels[(some[:, None] * self.raster.shape[1] + columns).ravel()]
            yield values.reshape(len(some), len(columns), -1)

    def piece(self, lines: np.ndarray, columns: np.ndarray) -> Piece:
        values = np.concatenate(list(self.blocks(lines, columns, self.fitted)))
        return Piece(values, self.usable.at(lines, columns) > 0)

    def spectrum(self, row: int, column: int) -> np.ndarray:
        return next(self.blocks(np.array([row]), np.array([column]), self.fitted))[0, 0]

    def _scan(
        self, mask: np.ndarray | None, grids: Sequence[tuple[np.ndarray, np.ndarray]], held: list[np.ndarray]
    ) -> Iterator[np.ndarray]:
        """Which pixels of each window are usable. The grids' pixels are copied into ``held`` on the way."""
        with Progress() as bar:
            for start, stop in self.raster.windows():
                values = self.raster.read(start, stop)
                for (lines, columns), target in zip(grids, held, strict=True):
                    inside = slice(*np.searchsorted(lines, [start, stop]))
                    target[inside] = values[np.ix_(lines[inside] - start, columns)]
                has_data = ~np.isnan(values)[..., self.fitted].all(axis=2)
                yield has_data if mask is None else has_data & mask[start:stop]
                bar.update(f"reading {self.raster.name}", stop, self.raster.shape[0])


def preview_pixels(n_bands: int) -> int:
    return min(PREVIEW_PIXELS, PREVIEW_CELLS // n_bands)


def open_scenes(
    rasters: Sequence[Raster], masks: Sequence[np.ndarray | None], bands: np.ndarray | None
) -> list[Scene]:
    """``bands`` are those to fit, as positions in the files; None is all that are good in every image."""
    common = set.intersection(*(set(raster.bands.tolist()) for raster in rasters))
    if not (chosen := sorted(common if bands is None else common & set(bands.tolist()))):
        raise ValueError("no band is good in all of the images")
    areas = [raster.shape[0] * raster.shape[1] for raster in rasters]
    return [
        # Half a pixel keeps rounding from thinning an image that just fits.
        Scene(raster, mask, np.searchsorted(raster.bands, chosen), (area + 0.5) / sum(areas))
        for raster, mask, area in zip(rasters, masks, areas, strict=True)
    ]


def _chips(length: int, share: float) -> np.ndarray:
    """About this share of the positions along an axis, in evenly spread runs."""
    count = max(1, round(length * min(1, share) / _CHIP))
    starts = ((np.arange(count) + 0.5) * length / count).astype(np.int64) - _CHIP // 2
    return np.unique((starts[:, None] + np.arange(_CHIP)).clip(0, length - 1))
