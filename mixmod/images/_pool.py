"""The usable pixels of several images as one table, which stays in the images until it is read."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mixmod._core.errors import listing, warn
from mixmod.images._layers import Layers
from mixmod.io.rasters._raster import WINDOW_CELLS

_CELLS_IN_MEMORY = 2**24


class Pool:
    """One pass over images with the same bands, which keeps a bit per pixel to say whether it is used.

    Rows number the used pixels, line after line and image after image.

    Attributes:
        rasters: the images, without any band that is constant or empty.
        n_rows: the number of used pixels.
        marked: the rows that have a mark, in rising order.
        marks: the mark of each of those.
        lost_marks: the marks on pixels that are not used.
    """

    def __init__(self, images: Sequence[Layers]) -> None:
        self.rasters = [image.raster for image in images]
        self.n_rows = 0
        self._windows: list[tuple[int, int, np.ndarray]] = []  # Image, first pixel, and packed bits.
        self._first_rows = [0]
        low = high = np.full(self.rasters[0].shape[2], np.nan)
        marked, marks, lost = ([np.empty(0, dtype=np.int64)] for _ in range(3))
        for position, image in enumerate(images):
            blank = 0
            for start, stop in image.raster.windows():
                values, used = image.read(start, stop)
                values = values if used.all() else values[used]
                if image.marks is not None:
                    own = image.marks[start:stop].ravel().astype(np.int64)
                    rows = np.flatnonzero(own[used])
                    marked.append(self.n_rows + rows)
                    marks.append(own[used][rows])
                    lost.append(own[~used & (own > 0)])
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
        self._keep_bands(high > low)

    def _keep_bands(self, varies: np.ndarray) -> None:
        if self.n_rows == 0:
            raise ValueError("every pixel is masked or has no data; a mask is True for the pixels to use")
        if not varies.any():
            raise ValueError(
                f"all {self.n_rows:,} usable pixels are the same, so there is nothing to cluster"
            )
        if not varies.all():
            names = np.array(self.rasters[0].band_names)[~varies]
            warn(f"{len(names)} band(s) are constant or empty, and are left out: {listing(names)}")
            self.rasters = [raster.select(raster.bands[varies]) for raster in self.rasters]

    def sample(self, size: int) -> np.ndarray:
        """At most ``size`` rows, in rising order. The draw is fixed, so that a fit can be resumed."""
        chosen = np.random.default_rng(0).choice(self.n_rows, min(size, self.n_rows), replace=False)
        return np.sort(chosen)

    def read(self, rows: np.ndarray) -> np.ndarray:
        """(n, bands) pixels, for rows in any order."""
        values = np.empty((len(rows), self.rasters[0].shape[2]))
        windows = np.searchsorted(self._first_rows, rows, side="right") - 1
        for window in np.unique(windows):
            image, first_pixel, bits = self._windows[window]
            inside = windows == window
            pixels = np.flatnonzero(np.unpackbits(bits))[rows[inside] - self._first_rows[window]]
            values[inside] = self.rasters[image].pixels[first_pixel + pixels]
        return values

    def table(self, rows: np.ndarray | None, transform: Callable[[np.ndarray], np.ndarray]) -> Any:
        """Some rows, or all for None, transformed: an array if that is small, or else a lazy one."""
        lazy = _LazyRows(self, rows, transform)
        return lazy[:] if lazy.shape[0] * lazy.shape[1] <= _CELLS_IN_MEMORY else lazy


class _LazyRows:
    """What ``Mixture.fit`` needs of an array: a shape, and rows by slice or by number."""

    ndim = 2
    dtype = np.dtype(np.float64)

    def __init__(self, pool: Pool, rows: np.ndarray | None, transform: Callable[[np.ndarray], np.ndarray]):
        self._pool, self._rows, self._transform = pool, rows, transform
        width = transform(pool.read(np.arange(1))).shape[1]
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
