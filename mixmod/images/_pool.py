"""The usable pixels of several images as one table, which stays in the images until it is read."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from mixmod._core.data.survey import Sampled, draw_copies
from mixmod._core.data.table import Table
from mixmod._core.errors import warn
from mixmod.images._layers import Layers
from mixmod.io.rasters._raster import WINDOW_CELLS

_CELLS_IN_MEMORY = 2**24


class Pool:
    """One pass over images with the same bands, which keeps a bit per pixel to say whether it is used.

    Rows number the used pixels, line after line and image after image.

    Attributes:
        rasters: the images, in the bands that are kept.
        n_rows: the number of used pixels.
        varies: (bands,) whether each band, as given, has two different values among them.
        weights: (n_rows,) their weights, or None.
        marked: the rows that have a mark and some weight, in rising order.
        marks: the mark of each of those.
        lost_marks: the marks on other pixels.
    """

    def __init__(self, images: Sequence[Layers], may_be_empty: bool = False) -> None:
        self.rasters = [image.raster for image in images]
        self.n_rows = 0
        self._windows: list[tuple[int, int, np.ndarray]] = []  # Image, first pixel, and packed bits.
        self._first_rows = [0]
        self._held = np.empty(0, dtype=np.int64), np.empty((0, self.rasters[0].shape[2]))
        is_weighted = any(image.weights is not None for image in images)
        low = high = np.full(self.rasters[0].shape[2], np.nan)
        marked, marks, lost, weights = ([np.empty(0, dtype=np.int64)] for _ in range(4))
        for position, image in enumerate(images):
            blank = 0
            for start, stop in image.raster.windows():
                values, used = image.read(start, stop)
                values, counted = values if used.all() else values[used], used
                if is_weighted:
                    own = np.ones(len(used)) if image.weights is None else image.weights[start:stop].ravel()
                    weights.append(own[used].astype(np.float64))
                    counted = used & (own > 0)
                if image.marks is not None:
                    numbers = image.marks[start:stop].ravel().astype(np.int64)
                    rows = np.flatnonzero((numbers * counted)[used])
                    marked.append(self.n_rows + rows)
                    marks.append(numbers[used][rows])
                    lost.append(numbers[~counted & (numbers > 0)])
                low = np.fmin(low, np.fmin.reduce(values, initial=np.nan))
                high = np.fmax(high, np.fmax.reduce(values, initial=np.nan))
                blank += int((~values[values[:, 0] == 0].any(axis=1)).sum())
                self.n_rows += len(values)
                self._windows.append((position, start * image.raster.shape[1], np.packbits(used)))
                self._first_rows.append(self.n_rows)
            if len(low) > 1 and blank > 0.01 * np.prod(image.raster.shape[:2]):
                warn(
                    f"{blank:,} pixels of {image.raster.name} are 0 in every band; mask them if they are fill"
                )
        self.marked, self.marks, self.lost_marks = map(np.concatenate, (marked, marks, lost))
        self.varies, self.weights = high > low, np.concatenate(weights) if is_weighted else None
        if self.n_rows == 0 and not may_be_empty:
            raise ValueError("every pixel is masked or has no data; a mask is True for the pixels to use")
        if self.weights is not None and not self.weights.any():
            raise ValueError("every pixel has weight zero; at least one must be positive")

    def keep_bands(self, kept: np.ndarray) -> None:
        """From now on read only the bands for which (bands,) ``kept`` is true."""
        if not kept.all():
            self.rasters = [raster.select(raster.bands[kept]) for raster in self.rasters]
            self._held = self._held[0], self._held[1][:, kept]

    def sample(self, size: int) -> Sampled:
        """At most ``size`` rows, drawn by weight. The draw is fixed, so that a fit can be resumed."""
        if self.weights is not None and np.count_nonzero(self.weights) <= size:
            return Sampled(np.flatnonzero(self.weights), self.weights[self.weights > 0])
        drawn = draw_copies(self.n_rows, self.weights, size, np.random.default_rng(0))
        rows, copies = np.unique(drawn, return_counts=True)
        return Sampled(rows, None if self.weights is None else copies.astype(np.float64))

    def places(self, rows: np.ndarray) -> np.ndarray:
        """(n, 3) the image, line and column of each row."""
        places = np.empty((len(rows), 3), dtype=np.int64)
        for inside, image, pixels in self._by_window(rows):
            places[inside, 0] = image
            places[inside, 1], places[inside, 2] = np.divmod(pixels, self.rasters[image].shape[1])
        return places

    def pairs(self, rows: np.ndarray, distance: int = 1) -> np.ndarray:
        """(2, m) rows, and for each the used pixel this far to its right or else below it, in turn."""
        places, partners = self.places(rows), np.full(len(rows), -1)
        widths = np.array([raster.shape[1] for raster in self.rasters])[places[:, 0]]
        heights = np.array([raster.shape[0] for raster in self.rasters])[places[:, 0]]
        is_across = (places[:, 2] + distance < widths) & (
            (np.arange(len(rows)) % 2 == 0) | (places[:, 1] + distance >= heights)
        )
        pixels = places[:, 1] * widths + places[:, 2] + np.where(is_across, distance, distance * widths)
        for (image, first_pixel, bits), first_row in zip(self._windows, self._first_rows, strict=False):
            offsets = pixels - first_pixel
            inside = np.flatnonzero((places[:, 0] == image) & (offsets >= 0) & (offsets < 8 * len(bits)))
            if len(inside):
                used = np.unpackbits(bits)
                inside = inside[used[offsets[inside]] > 0]
                partners[inside] = first_row + np.searchsorted(np.flatnonzero(used), offsets[inside])
        return np.stack([rows, partners])[:, partners >= 0]

    def hold(self, *wanted: np.ndarray) -> None:
        """Read these rows in one pass over the files, and keep as many lists of them as memory allows.

        Any that were held are let go.
        """
        rows = np.empty(0, dtype=np.int64)
        for more in wanted:
            if (len(rows) + more.size) * self.rasters[0].shape[2] <= _CELLS_IN_MEMORY:
                rows = np.union1d(rows, more)
        self._held = rows, self.read(rows)

    def holds(self, rows: np.ndarray) -> bool:
        """Whether these rows can be read without going to the files."""
        return len(rows) > 0 and bool(np.isin(rows, self._held[0]).all())

    def read(self, rows: np.ndarray) -> np.ndarray:
        """(n, bands) pixels, for rows in any order."""
        if self.holds(rows):
            return self._held[1][np.searchsorted(self._held[0], rows)]
        values = np.empty((len(rows), self.rasters[0].shape[2]))
        for inside, image, pixels in self._by_window(rows):
            values[inside] = self.rasters[image].pixels[pixels]
        return values

    def _by_window(self, rows: np.ndarray) -> Iterator[tuple[np.ndarray, int, np.ndarray]]:
        """For each window: which of the rows are in it, its image, and their flat positions in that."""
        windows = np.searchsorted(self._first_rows, rows, side="right") - 1
        for window in np.unique(windows):
            image, first_pixel, bits = self._windows[window]
            inside = windows == window
            pixels = np.flatnonzero(np.unpackbits(bits))[rows[inside] - self._first_rows[window]]
            yield inside, image, first_pixel + pixels

    def table(self, rows: np.ndarray | None, transform: Callable[[np.ndarray], np.ndarray]) -> Any:
        """Some rows, or all for None, transformed: an array if that is small, or else a lazy one."""
        lazy = _LazyRows(self, rows, transform)
        return lazy[:] if lazy.shape[0] * lazy.shape[1] <= _CELLS_IN_MEMORY else lazy


class NamedRows(Table):
    """An array, lazy or not, whose columns have names."""

    def __init__(self, source: Any, names: Sequence[str]) -> None:
        super().__init__(source)
        self.names = tuple(names)

    def __getitem__(self, rows: slice | np.ndarray) -> np.ndarray:
        return self.read(rows)


class _LazyRows:
    """What ``Mixture.fit`` needs of an array: a shape, and rows by slice or by number."""

    ndim = 2
    dtype = np.dtype(np.float64)

    def __init__(self, pool: Pool, rows: np.ndarray | None, transform: Callable[[np.ndarray], np.ndarray]):
        self._pool, self._rows, self._transform = pool, rows, transform
        width = transform(pool.read(np.arange(1) if rows is None else rows[:1])).shape[1]
        self.shape = (pool.n_rows if rows is None else len(rows), width)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: slice | np.ndarray) -> np.ndarray:
        rows = np.arange(*key.indices(len(self))) if isinstance(key, slice) else np.asarray(key)
        rows = rows if self._rows is None else self._rows[rows]
        values = np.empty((len(rows), self.shape[1]))
        step = max(1, WINDOW_CELLS // self._pool.rasters[0].shape[2])
        for first in range(0, len(rows), step):
            values[first : first + step] = self._transform(self._pool.read(rows[first : first + step]))
        return values
