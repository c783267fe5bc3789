"""Where a raster's stored numbers come from. A source pickles as directions, without its data."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from mixmod.io._dates import date_in

MAX_BANDS = 100_000
MAX_PIXELS = 2**40
# Compressed files are decoded in strips of whole lines, between these sizes where their tiling allows.
SMALLEST_STRIP_BYTES = 8 * 2**20
LARGEST_STRIP_BYTES = 320 * 2**20
# What is known of an image's units when its file does not name them.
STORED = "whole numbers as stored"
SCALED = "scaled values"


@dataclass(frozen=True)
class Band:
    """What a file says about one band. A value is ``stored * scale + offset``."""

    name: str | None = None
    wavelength: float | None = None
    nodata: float | None = None
    scale: float = 1.0
    offset: float = 0.0
    good: bool = True
    date: np.datetime64 | None = None

    @property
    def is_scaled(self) -> bool:
        return (self.scale, self.offset) != (1, 0)


@dataclass(frozen=True)
class Georeference:
    """A CRS with an affine transform, or ``control``: rasterio's ``gcps`` and ``rpcs`` arguments."""

    crs: Any = None
    transform: Any = None
    control: dict[str, Any] = field(default_factory=dict)

    @property
    def profile(self) -> dict[str, Any]:
        """The arguments of ``rasterio.open`` that write this georeference."""
        from rasterio.crs import CRS

        # rasterio cannot write control points without a CRS object, though it may be an empty one.
        crs = CRS() if self.crs is None and "gcps" in self.control else self.crs
        return {"crs": crs, "transform": self.transform, **self.control}


def decode_alike(bands: Sequence[Band], others: Sequence[Band]) -> bool:
    """Whether two descriptions of a file keep the same bands, with the same scales."""
    facts = [[(band.good, band.scale, band.offset) for band in each] for each in (bands, others)]
    return facts[0] == facts[1]


def check_size(name: str, shape: Sequence[int]) -> None:
    rows, columns, bands = shape
    if min(shape) < 1:
        raise ValueError(f"{name} has no pixels: {rows} rows, {columns} columns and {bands} bands")
    if bands > MAX_BANDS or rows * columns > MAX_PIXELS:
        raise ValueError(
            f"{name} claims {rows:,} rows, {columns:,} columns and {bands:,} bands, above the limits of "
            f"{MAX_PIXELS:,} pixels and {MAX_BANDS:,} bands; check its header and axis order, or split it"
        )


class Source(ABC):
    """Stored values of shape (rows, columns, bands), and what the file says about them.

    Attributes:
        tile_lines: the height of the blocks that the file is decoded in, or None if any cell can be
            reached directly.
        path: the file or folder that stands for the image.
        notes: sentences on what was used, scaled, masked and left out.
        quantity: what the scaled values are, such as surface reflectance, if that is known.
        options: the ``nodata``, ``resolution`` and ``keep_clouds`` that it was opened with.
        first_reading: gives `as_first_read`, if that differs from this source.
    """

    def __init__(
        self, name: str, shape: Sequence[int], dtype: Any, files: Sequence[Path], tile_lines: int | None
    ) -> None:
        check_size(name, shape)
        self.name = name
        self.shape = (int(shape[0]), int(shape[1]), int(shape[2]))
        self.dtype = np.dtype(dtype)
        if self.dtype.kind not in "biuf":
            raise ValueError(f"{name} holds {self.dtype} values; a raster needs real numbers")
        self.files = tuple(files)
        self.tile_lines = tile_lines
        self.bands = [Band()] * self.shape[2]
        self.wavelength_units: str | None = None
        self.georeference = Georeference()
        self.class_names: list[str] = []
        self.path = self.files[0] if self.files else None
        self.date = date_in(name) if self.files else None
        self.notes: list[str] = []
        self.quantity: str | None = None
        self.options: dict[str, Any] = {}
        self.first_reading: Callable[[], Source] | None = None

    @property
    def units(self) -> str | None:
        """What the values are, to compare between images. None for fractions, which can be anything."""
        if self.quantity is not None:
            return self.quantity
        if any(band.is_scaled for band in self.bands):
            return SCALED
        return STORED if self.dtype.kind in "iu" else None

    def as_first_read(self) -> "Source":
        """The bands and units that a model saved in format 1 was given for these files."""
        return self if self.first_reading is None else self.first_reading()

    def with_bands(self, bands: Sequence[Band]) -> "Source":
        """The same stored values, described otherwise."""
        other = copy.copy(self)
        other.bands, other.first_reading = list(bands), None
        return other

    @abstractmethod
    def load(self, start: int, stop: int) -> np.ndarray:
        """Stored lines; a masked array if the file has a mask of its own."""

    @property
    def strip_lines(self) -> int:
        if self.tile_lines is None:
            return self.shape[0]
        line_bytes = self.shape[1] * self.shape[2] * self.dtype.itemsize
        tiles = max(1, SMALLEST_STRIP_BYTES // (line_bytes * self.tile_lines))
        return max(1, min(tiles * self.tile_lines, LARGEST_STRIP_BYTES // line_bytes))

    def strip(self, index: int) -> np.ndarray:
        return self.load(0, self.shape[0]) if self.tile_lines is None else _decoded_strip(self, index)


# One strip for the whole process: memory stays flat however many images are open, and a pass
# in small blocks of pixels still decodes each tile once.
_last_strip: dict[tuple[Source, int], np.ndarray] = {}


def _decoded_strip(source: Source, index: int) -> np.ndarray:
    strip = _last_strip.get((source, index))
    if strip is None:
        _last_strip.clear()  # Before decoding, so that two strips are never held at once.
        start = index * source.strip_lines
        strip = _last_strip[source, index] = source.load(
            start, min(start + source.strip_lines, source.shape[0])
        )
    return strip


class ArraySource(Source):
    """An array or memory map, made by ``make`` on first use and again after unpickling."""

    def __init__(
        self, name: str, shape: Sequence[int], dtype: Any, files: Sequence[Path], make: Callable[[], Any]
    ) -> None:
        super().__init__(name, shape, dtype, files, None)
        self._make = make
        self._array: np.ndarray | None = None

    def load(self, start: int, stop: int) -> np.ndarray:
        if self._array is None:
            self._array = self._make()
        return self._array[start:stop]

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_array": None}


class StackedSource(Source):
    """Sources on one grid, as the bands of one image."""

    def __init__(self, name: str, parts: Sequence[Source]) -> None:
        shape = (*parts[0].shape[:2], sum(part.shape[2] for part in parts))
        files = dict.fromkeys(path for part in parts for path in part.files)
        dtype = np.result_type(*(part.dtype for part in parts))
        super().__init__(name, shape, dtype, list(files), max(part.tile_lines or 1 for part in parts))
        self._parts = tuple(parts)
        self.bands = [band for part in parts for band in part.bands]
        self.wavelength_units = parts[0].wavelength_units
        self.georeference = parts[0].georeference
        if len({part.quantity for part in parts}) == 1:
            self.quantity = parts[0].quantity

    def load(self, start: int, stop: int) -> np.ndarray:
        # Filled a part at a time, so that the strip is held once.
        values = np.moveaxis(np.empty((self.shape[2], stop - start, self.shape[1]), self.dtype), 0, 2)
        mask, first = None, 0
        for part in self._parts:
            stored, bands = part.load(start, stop), slice(first, first + part.shape[2])
            values[..., bands] = np.ma.getdata(stored)
            if np.ma.is_masked(stored):
                mask = np.zeros_like(values, dtype=bool) if mask is None else mask
                mask[..., bands] = np.ma.getmaskarray(stored)
            first = bands.stop
        return values if mask is None else np.ma.MaskedArray(values, mask)


def as_stored(nodata: float | None, dtype: np.dtype) -> float | None:
    """A nodata value rounded as the file rounds it: -9999.9 is another number in float32."""
    if nodata is None or dtype.kind != "f":
        return nodata
    largest = float(np.finfo(dtype).max)
    # Headers print the extreme float with too few digits, as -3.40282e+38.
    if abs(abs(nodata) / largest - 1) < 1e-5:
        return largest if nodata > 0 else -largest
    with np.errstate(over="ignore"):
        return float(dtype.type(nodata))


def matrix_of(transform: Any) -> np.ndarray:
    """An ``Affine`` as a 3 × 3 array."""
    return np.reshape(tuple(transform), (3, 3))


def grid_difference(first: Source, second: Source) -> str | None:
    """How two pixel grids differ, or None. What one source does not state is no difference."""
    (rows, columns), other = first.shape[:2], second.shape[:2]
    if (rows, columns) != other:
        return f"{rows}×{columns} pixels against {other[0]}×{other[1]}"
    one, two = first.georeference, second.georeference
    if one.crs and two.crs and one.crs != two.crs:
        return f"CRS {one.crs.to_string()[:60]} against {two.crs.to_string()[:60]}"
    if one.transform is None or two.transform is None:
        return None
    corners = np.array([[0, columns, 0], [0, 0, rows], [1, 1, 1]])
    placed = np.linalg.solve(matrix_of(one.transform), matrix_of(two.transform) @ corners)
    if np.abs(placed - corners).max() < 0.01:
        return None
    return " against ".join(
        f"corner ({at.c:.10g}, {at.f:.10g}) with pixel size ({at.a:.10g}, {at.e:.10g})"
        for at in (one.transform, two.transform)
    )
