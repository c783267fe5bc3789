"""Sources made from others as they are read: with pixels hidden, or on another grid."""

import copy
import math
from dataclasses import replace
from typing import Any

import numpy as np

from mixmod._core.errors import Advice, Option, check_number
from mixmod.io._dates import date_in
from mixmod.io.rasters._quality import Quality, quality_called
from mixmod.io.rasters._sources import Band, Source, as_stored, check_size, grid_difference, matrix_of

_CELLS_AT_ONCE = 2**24
# Less of a pixel than this is rounding, not cover.
_SLIVER = 1e-3


class _Derived(Source):
    """Says of itself what ``source`` says, until a subclass changes it."""

    def __init__(self, source: Source) -> None:
        super().__init__(source.name, source.shape, source.dtype, source.files, source.tile_lines or 1)
        for fact in ("bands", "wavelength_units", "georeference", "class_names", "path", "date", "quantity"):
            setattr(self, fact, copy.copy(getattr(source, fact)))
        self.notes, self.options = list(source.notes), dict(source.options)
        self.first_reading = source.first_reading
        self._inner = source

    def _with_mask(self, stored: np.ndarray, hidden: np.ndarray) -> np.ndarray:
        if np.ma.is_masked(stored):
            hidden = hidden | np.ma.getmaskarray(stored)
        return np.ma.MaskedArray(np.ma.getdata(stored), np.broadcast_to(hidden, stored.shape))


class _WithNodata(_Derived):
    def __init__(self, source: Source, nodata: float) -> None:
        super().__init__(source)
        self._nodata = as_stored(nodata, source.dtype)

    def load(self, start: int, stop: int) -> np.ndarray:
        stored = self._inner.load(start, stop)
        return self._with_mask(stored, np.ma.getdata(stored) == self._nodata)


def with_nodata(source: Source, nodata: float | None) -> Source:
    """The source with one more stored value missing."""
    if nodata is None:
        return source
    if source.dtype.kind in "iu" and not math.isnan(nodata):
        limits = np.iinfo(source.dtype)
        if not (limits.min <= nodata <= limits.max and nodata == int(nodata)):
            raise ValueError(
                Advice(
                    f"{source.name} stores whole numbers from {limits.min} to {limits.max}, so none equals ",
                    Option("nodata", nodata),
                    "; give the value as it is stored, before any scaling",
                )
            )
    return _WithNodata(source, nodata)


class Hidden(_Derived):
    """A quality layer, decoded: 1 where a pixel is not to be used, and 0 elsewhere."""

    def __init__(self, layer: Source, quality: Quality, keep_clouds: bool = False) -> None:
        super().__init__(layer)
        self.dtype, self.bands = np.dtype(np.uint8), [Band()] * layer.shape[2]
        self._quality, self._keep_clouds = quality, keep_clouds

    def load(self, start: int, stop: int) -> np.ndarray:
        return self._quality.hidden(self._inner.load(start, stop), self._keep_clouds).view(np.uint8)


class Masked(_Derived):
    """A source without the pixels that ``hidden`` touches: in every band, or band by band."""

    def __init__(self, source: Source, hidden: Source) -> None:
        super().__init__(source)
        self.files = tuple(dict.fromkeys((*source.files, *hidden.files)))
        self._hidden = on_grid_of(hidden, source)

    def load(self, start: int, stop: int) -> np.ndarray:
        return self._with_mask(self._inner.load(start, stop), is_touched(self._hidden.load(start, stop)))


def is_touched(hidden: np.ndarray) -> np.ndarray:
    """Where a `Hidden` layer, perhaps averaged onto larger pixels, covers any part of one or is absent."""
    return ~(np.ma.filled(hidden, 1) <= _SLIVER)


class _MaskedByOwnBand(_Derived):
    def __init__(self, source: Source, position: int, quality: Quality, keep_clouds: bool) -> None:
        super().__init__(source)
        self.bands[position] = replace(self.bands[position], good=False)
        self.notes.append(quality.describe(keep_clouds))
        self.first_reading = source.as_first_read
        self._position, self._quality, self._keep_clouds = position, quality, keep_clouds

    def load(self, start: int, stop: int) -> np.ndarray:
        stored = self._inner.load(start, stop)
        codes = stored[..., self._position, None]
        return self._with_mask(stored, self._quality.hidden(codes, self._keep_clouds))


def masked_by_own_band(source: Source, keep_clouds: bool) -> Source:
    """An image that has a quality layer among its bands, masked by it. Any other is returned as it is."""
    kinds = [quality_called(band.name or "") for band in source.bands]
    found = [(position, kind) for position, kind in enumerate(kinds) if kind]
    # Among the bands of several dates, a quality layer speaks for its own date alone.
    several_dates = len({date_in(band.name or "") for band in source.bands}) > 1
    if len(found) != 1 or len(kinds) == 1 or several_dates:
        return source
    return _MaskedByOwnBand(source, *found[0], keep_clouds)


class _Resampled(_Derived):
    """A source on a parallel grid. Smaller pixels repeat the stored value, and larger ones average them."""

    def __init__(self, source: Source, shape: tuple[int, ...], transform: Any, average: bool) -> None:
        super().__init__(source)
        self.shape = (shape[0], shape[1], source.shape[2])
        check_size(source.name, self.shape)
        self.georeference = replace(source.georeference, transform=transform)
        # From this grid's columns and rows to the source's.
        (across, _, left), (_, down, top), _ = _relation(source, transform)
        self._steps, self._corner = (down, across), (top, left)
        self._average = average and max(down, across) > 1 + _SLIVER
        self.tile_lines = max(1, int((source.tile_lines or 1) / max(down, 1)))
        if self._average:
            self.dtype = np.result_type(source.dtype, np.float32)
            self.bands = [replace(band, nodata=None) for band in source.bands]
            self.quantity = source.units

    def load(self, start: int, stop: int) -> np.ndarray:
        _, columns, bands = self._inner.shape
        at_once = max(self._inner.tile_lines or 1, _CELLS_AT_ONCE // (columns * bands))
        step = max(1, int(at_once / self._steps[0]))
        read = self._means if self._average else self._nearest
        parts = [read(line, min(line + step, stop)) for line in range(start, stop, step)]
        if len(parts) == 1:
            return parts[0]
        return (np.ma.concatenate if any(map(np.ma.isMaskedArray, parts)) else np.concatenate)(parts)

    def _nearest(self, start: int, stop: int) -> np.ndarray:
        centres = (np.arange(start, stop) + 0.5, np.arange(self.shape[1]) + 0.5)
        wanted = [np.floor(self._corner[at] + self._steps[at] * centres[at]).astype(np.intp) for at in (0, 1)]
        rows, columns = (wanted[at].clip(0, self._inner.shape[at] - 1) for at in (0, 1))
        stored = self._inner.load(int(rows[0]), int(rows[-1]) + 1).take(columns, 1).take(rows - rows[0], 0)
        outside = (rows != wanted[0], columns != wanted[1])
        if not any(each.any() for each in outside):
            return stored
        return self._with_mask(stored, np.logical_or.outer(*outside)[..., None])

    def _means(self, start: int, stop: int) -> np.ndarray:
        from rasterio import Affine
        from rasterio.warp import Resampling, reproject

        (down, across), (top, left), lines = self._steps, self._corner, self._inner.shape[0]
        first = min(max(0, math.floor(top + down * start)), lines - 1)
        stored = self._inner.load(first, max(first + 1, min(lines, math.ceil(top + down * stop))))
        means = np.full((self.shape[2], stop - start, self.shape[1]), np.nan, self.dtype)
        for position, band in enumerate(self._inner.bands):
            values = np.ma.filled(stored[..., position].astype(self.dtype), np.nan)
            if band.nodata is not None:
                values[values == band.nodata] = np.nan
            # The grids are in the source's pixels, so any one CRS serves. GDAL takes a transform
            # with unit steps for none at all, so both are doubled.
            reproject(
                values,
                means[position],
                src_transform=Affine(2, 0, 0, 0, -2, -2 * first),
                dst_transform=Affine(2 * across, 0, 2 * left, 0, -2 * down, -2 * (top + down * start)),
                src_crs="EPSG:3857",
                dst_crs="EPSG:3857",
                src_nodata=np.nan,
                dst_nodata=np.nan,
                resampling=Resampling.average,
            )
        return np.moveaxis(means, 0, 2)


def _relation(source: Source, transform: Any) -> np.ndarray:
    return np.linalg.solve(matrix_of(source.georeference.transform), matrix_of(transform))


def covers_same_ground(source: Source, other: Source) -> bool:
    """Whether two grids differ only in the size of their pixels, and so by less than one at each edge."""
    ours, theirs = source.georeference, other.georeference
    if ours.transform is None or theirs.transform is None or ours.crs != theirs.crs:
        return False
    (across, shear, left), (other_shear, down, top), _ = _relation(source, theirs.transform)
    steps = np.array([down, across])
    excess = steps * other.shape[:2] - source.shape[:2]
    aligned = np.allclose([shear, other_shear], 0) and np.allclose([left, top], 0, atol=0.01)
    return bool(aligned and (steps > 0).all() and (np.abs(excess) < np.maximum(steps, 1)).all())


def on_grid_of(source: Source, other: Source, *, average: bool = True) -> Source:
    """The source on the grid of another that covers the same ground. Classes must not be averaged."""
    difference = grid_difference(source, other)
    if difference is None:
        return source
    if not covers_same_ground(source, other):
        raise ValueError(f"{source.name} and {other.name} do not cover the same ground ({difference})")
    return _Resampled(source, other.shape, other.georeference.transform, average)


def pixel_metres(source: Source) -> tuple[float, float] | None:
    """The height and width of a pixel, or None without a projected CRS."""
    crs, transform = source.georeference.crs, source.georeference.transform
    if transform is None or not crs or not crs.is_projected:
        return None
    metres = crs.linear_units_factor[1]
    return math.hypot(transform.b, transform.e) * metres, math.hypot(transform.a, transform.d) * metres


def at_resolution(source: Source, resolution: float | None) -> Source:
    """The source with square pixels of this many metres, from the same top left corner."""
    from rasterio import Affine

    if resolution is None:
        return source
    if not 0 < check_number("resolution", resolution, -math.inf) < math.inf:
        raise ValueError(Advice(Option("resolution"), f" must be above 0 metres, not {resolution:g}"))
    size = pixel_metres(source)
    if size is None:
        raise ValueError(
            Advice(Option("resolution"), f" is in metres, but {source.name} has no projected CRS and grid")
        )
    down, across = resolution / size[0], resolution / size[1]
    if np.allclose([down, across], 1, rtol=1e-9):
        return source
    shape = tuple(math.ceil(source.shape[at] / step - _SLIVER) for at, step in enumerate((down, across)))
    matrix = matrix_of(source.georeference.transform) @ np.diag([across, down, 1])
    return _Resampled(source, tuple(max(1, each) for each in shape), Affine(*matrix[:2].ravel()), True)
