"""An image that is read by window, and its view as a table of pixels."""

import copy
from collections.abc import Iterator, Sequence
from functools import partial
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mixmod._core.errors import listing
from mixmod.io._dates import date_in
from mixmod.io.rasters._sources import ArraySource, Band, Georeference, Source, as_stored

WINDOW_CELLS = 2**22
_WINDOW_PIXELS = 2**17  # More would cost memory and gain no speed.


class Raster:
    """An image of rows × columns × bands. ``open_raster`` gives one that stays in its file.

    Values are read as float64, scaled as the file says, with NaN where there is no data. Bands that
    the file marks as bad are left out of ``shape`` and of everything else.

    Args:
        array: (rows, columns, bands), or (rows, columns) for one band. It is not copied or changed.
            NaN and the masked cells of a masked array are missing.
        name: what output files and marks call the image.
        crs: anything that ``rasterio.crs.CRS.from_user_input`` takes.
        transform: the ``Affine`` from (column, row) to map coordinates.
        wavelengths: one per band.
        wavelength_units: such as ``"nm"``.
        band_names: one per band.
        nodata: a value that means missing.

    Attributes:
        name: as above; for a file, its name without the extension.
        bands: for each band kept, its position in the file, from 0.
    """

    def __init__(
        self,
        array: ArrayLike,
        *,
        name: str = "image",
        crs: Any = None,
        transform: Any = None,
        wavelengths: ArrayLike | None = None,
        wavelength_units: str | None = None,
        band_names: Sequence[str] | None = None,
        nodata: float | None = None,
    ) -> None:
        values = np.asanyarray(array)
        if values.ndim not in (2, 3):
            raise ValueError(f"a raster is an array of rows × columns × bands, not of shape {values.shape}")
        values = np.atleast_3d(values)
        source = ArraySource(name, values.shape, values.dtype, (), partial(np.asanyarray, values))
        count = values.shape[2]
        names = [None] * count if band_names is None else [str(each) for each in band_names]
        centres = [None] * count if wavelengths is None else np.ravel(wavelengths).astype(float).tolist()
        for what, given in (("band_names", len(names)), ("wavelengths", len(centres))):
            if given != count:
                raise ValueError(f"{what} has {given} entries, but the array has {count} bands")
        nodata = as_stored(nodata, source.dtype)
        source.bands = [Band(each, centre, nodata) for each, centre in zip(names, centres, strict=True)]
        source.wavelength_units = wavelength_units
        if crs is not None:
            from rasterio.crs import CRS

            crs = CRS.from_user_input(crs)
        if transform is not None and not hasattr(transform, "determinant"):
            raise TypeError(f"transform must be a rasterio.Affine, not a {type(transform).__name__}")
        source.georeference = Georeference(crs, transform)
        self._adopt(source)

    def _adopt(self, source: Source) -> None:
        self._source = source
        self.name = source.name
        self.bands = np.flatnonzero([band.good for band in source.bands])
        self._nodata = np.array([np.nan if band.nodata is None else band.nodata for band in source.bands])
        self._scale = np.array([band.scale for band in source.bands])
        self._offset = np.array([band.offset for band in source.bands])

    @property
    def shape(self) -> tuple[int, int, int]:
        """Rows, columns and kept bands."""
        return (*self._source.shape[:2], len(self.bands))

    @property
    def files(self) -> tuple[Path, ...]:
        """Every file that the image is read from."""
        return self._source.files

    @property
    def path(self) -> Path | None:
        """The file that was opened, the folder of a product or of bands, or None for an array."""
        return self._source.path

    @property
    def notes(self) -> tuple[str, ...]:
        """Sentences on what was used, scaled, masked and left out in reading the image."""
        return tuple(self._source.notes)

    @property
    def date(self) -> np.datetime64 | None:
        """The day of the image, from its metadata or name. None if unknown, or if its bands' days differ."""
        dates = self.band_dates
        if dates is None:
            return self._source.date
        return dates[0].astype("datetime64[D]") if (dates == dates[0]).all() else None

    @property
    def band_dates(self) -> np.ndarray | None:
        """The date of each kept band, from a time axis or the bands' names; None unless all have one."""
        bands = [self._source.bands[index] for index in self.bands]
        dates = [date_in(band.name or "") if band.date is None else band.date for band in bands]
        return None if any(date is None for date in dates) else np.array(dates, dtype="datetime64[s]")

    @property
    def crs(self) -> Any:
        """The rasterio ``CRS``, or None."""
        return self._source.georeference.crs

    @property
    def transform(self) -> Any:
        """The ``Affine`` from (column, row) to map coordinates, or None."""
        return self._source.georeference.transform

    @property
    def wavelengths(self) -> np.ndarray | None:
        """The centre of each kept band, or None if the file does not give them all."""
        centres = [self._source.bands[index].wavelength for index in self.bands]
        return None if None in centres else np.array(centres)

    @property
    def wavelength_units(self) -> str | None:
        """The units of ``wavelengths`` as the file spells them, or None."""
        return self._source.wavelength_units

    @property
    def band_names(self) -> tuple[str, ...]:
        """The name of each kept band; ``band_1`` and so on where the file gives none."""
        return tuple(self._source.bands[index].name or f"band_{index + 1}" for index in self.bands)

    @property
    def pixels(self) -> "Pixels":
        """A lazy (rows × columns, bands) array, line after line, that ``Mixture.fit`` accepts."""
        return Pixels(self)

    def select(self, bands: ArrayLike) -> "Raster":
        """The same image with only these bands, given as positions in the file like ``self.bands``."""
        chosen, count = np.atleast_1d(bands), self._source.shape[2]
        if chosen.ndim != 1 or chosen.size == 0 or chosen.dtype.kind not in "iu":
            raise ValueError("bands must be a list of at least one whole number")
        outside = chosen[(chosen < 0) | (chosen >= count)]
        if outside.size:
            raise ValueError(f"{self.name} has bands 0 to {count - 1}, so none at {listing(outside)}")
        narrowed = copy.copy(self)
        narrowed.bands = chosen.astype(np.intp)
        return narrowed

    def windows(self) -> Iterator[tuple[int, int]]:
        """(start, stop) of runs of lines that cover the image, each at most 32 MB once read."""
        rows, columns, bands = self.shape
        step = max(1, min(WINDOW_CELLS // bands, _WINDOW_PIXELS) // columns)
        return ((start, min(start + step, rows)) for start in range(0, rows, step))

    def read(self, start: int = 0, stop: int | None = None, *, cache: bool = True) -> np.ndarray:
        """Lines ``start:stop`` as a new array of (lines, columns, bands).

        A compressed file is decoded in strips, and the process keeps the last one for the next call.
        ``cache=False`` decodes just these lines, which suits reading many images side by side.
        """
        start, stop, _ = slice(start, stop).indices(self.shape[0])
        values = np.empty((max(0, stop - start), *self.shape[1:]))
        if not cache and stop > start:
            return self._decode(self._source.load(start, stop), values)
        step, line = self._source.strip_lines, start
        while line < stop:
            index, first = divmod(line, step)
            count = min(stop - line, step - first)
            lines = values[line - start : line - start + count]
            self._decode(self._source.strip(index)[first : first + count], lines)
            line += count
        return values

    def nodata_mask(self) -> np.ndarray:
        """(rows, columns), True for a pixel that has no value in any band. It reads the image once."""
        mask = np.empty(self.shape[:2], dtype=bool)
        for start, stop in self.windows():
            mask[start:stop] = np.isnan(self.read(start, stop)).all(axis=2)
        return mask

    def _gather(self, positions: np.ndarray) -> np.ndarray:
        """The pixels at these flat positions, visiting each strip once."""
        order = np.argsort(positions, kind="stable")
        lines, columns = np.divmod(positions[order], self.shape[1])
        strips, lines = np.divmod(lines, self._source.strip_lines)
        values = np.empty((len(positions), self.shape[2]))
        indices, firsts = np.unique(strips, return_index=True)
        for index, first, last in zip(indices, firsts, [*firsts[1:], len(order)], strict=False):
            stored = self._source.strip(int(index))[lines[first:last], columns[first:last]]
            values[order[first:last]] = self._decode(stored, np.empty((last - first, self.shape[2])))
        return values

    def _decode(self, stored: np.ndarray, values: np.ndarray) -> np.ndarray:
        if not np.array_equal(self.bands, np.arange(stored.shape[-1])):
            stored = stored[..., self.bands]
        values[...] = np.ma.getdata(stored)
        nodata, scale, offset = self._nodata[self.bands], self._scale[self.bands], self._offset[self.bands]
        if not np.isnan(nodata).all():
            values[values == nodata] = np.nan
        if np.ma.is_masked(stored):
            values[np.ma.getmaskarray(stored)] = np.nan
        if (scale != 1).any():
            values *= scale
        if offset.any():
            values += offset
        return values

    def __repr__(self) -> str:
        rows, columns, bands = self.shape
        return f"<Raster {self.name!r}: {rows} rows, {columns} columns, {bands} bands>"


def raster_of(source: Source) -> Raster:
    """The image that decodes a source."""
    raster = Raster.__new__(Raster)
    raster._adopt(source)
    return raster


def source_of(raster: Raster) -> Source:
    """What the file holds and says, whichever bands the image keeps."""
    return raster._source


class Pixels:
    """A raster as a read-only array of (pixels, bands). Indexing reads only what it returns."""

    ndim = 2
    dtype = np.dtype(np.float64)

    def __init__(self, raster: Raster) -> None:
        self._raster = raster
        rows, columns, bands = raster.shape
        self.shape = (rows * columns, bands)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> np.ndarray:
        if isinstance(key, tuple):
            rows, bands = key
            return self[rows][..., bands]
        if isinstance(key, Integral):
            return self[[key]][0]
        if isinstance(key, slice):
            start, stop, step = key.indices(len(self))
            width = self._raster.shape[1]
            if step != 1 or stop - start < width:
                return self._raster._gather(np.arange(start, stop, step))
            lines = self._raster.read(start // width, -(-stop // width))
            return lines.reshape(-1, self.shape[1])[start % width :][: stop - start]
        positions = np.asarray(key)
        if positions.dtype == bool and positions.shape == (len(self),):
            positions = np.flatnonzero(positions)
        if positions.ndim != 1 or (positions.size and positions.dtype.kind not in "iu"):
            raise IndexError("pixels take a slice, a 1-D array of integers, or one boolean per pixel")
        positions = positions.astype(np.int64)
        if positions.size and not -len(self) <= positions.min() <= positions.max() < len(self):
            raise IndexError(f"a position lies outside the {len(self):,} pixels of {self._raster.name}")
        return self._raster._gather(positions % len(self))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        if copy is False:
            raise ValueError("the pixels of a raster cannot become an array without a copy")
        return self[:].astype(dtype or self.dtype, copy=False)

    def __repr__(self) -> str:
        return f"<{self.shape[0]:,} pixels × {self.shape[1]} bands of {self._raster.name!r}>"
