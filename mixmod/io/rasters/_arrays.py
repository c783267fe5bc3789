"""Arrays in .npy, .npz, .mat and HDF5 files, whose axes have no names. Nothing is ever unpickled."""

import math
import re
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from mixmod._core.errors import Advice, Option, listing, warn
from mixmod.io._paths import check_unpacked_size, reading
from mixmod.io.rasters._hdf5 import datasets_in, number_in, refuse_outside_data
from mixmod.io.rasters._sources import ArraySource, Band, Source, as_stored

ARRAY_SUFFIXES = (".npy", ".npz", ".mat")
# What the numbers of rows and columns are called beside an image that is saved as a list of its pixels.
_HEIGHTS = ("lines", "rows", "nrow", "nrows", "nlines", "nl", "height", "h")
_WIDTHS = ("cols", "columns", "samples", "ncol", "ncols", "nsamples", "nc", "ns", "width", "w")
_MATLAB_TYPES = {"double": "f8", "single": "f4", "logical": "?"} | {
    f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


@dataclass(frozen=True)
class Variable:
    """An array in a file, described without reading it. Shapes are as NumPy or MATLAB shows them.

    ``folded`` marks an image that is stored as a matrix with a row or column for each pixel.
    """

    path: Path
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    hdf5: bool = False
    folded: bool = False

    def __str__(self) -> str:
        return self.path.name if self.path.suffix.lower() == ".npy" else f"{self.name!r} in {self.path.name}"

    @property
    def long_axes(self) -> int:
        """MATLAB has no vectors or scalars, only matrices with axes of length 1."""
        return sum(length > 1 for length in self.shape)

    @property
    def is_matlab(self) -> bool:
        return self.path.suffix.lower() == ".mat"

    @property
    def last_name(self) -> str:
        """The name without those of the structs or groups around it."""
        return re.split(r"[./]", self.name)[-1] if self.is_matlab or self.hdf5 else self.name

    def load(self) -> np.ndarray:
        """A read-only memory map of a .npy file; the whole array otherwise."""
        return _unfolded(self._stored(), self.shape) if self.folded else self._stored()

    def _stored(self) -> np.ndarray:
        suffix = self.path.suffix.lower()
        if self.dtype.hasobject:
            raise ValueError(f"{self} holds Python objects, which are never unpickled; save plain numbers")
        if suffix != ".npy":
            size = math.prod(self.shape) * self.dtype.itemsize
            check_unpacked_size(self.path, size, ".npy, which is read by window")
        with reading(self.path, f"a {suffix} file"):
            if suffix == ".npy":
                return np.load(self.path, mmap_mode="r", allow_pickle=False)
            if suffix == ".npz":
                with np.load(self.path, allow_pickle=False) as archive:
                    return archive[self.name]
            values = (
                self.read_hdf5(()) if self.hdf5 else _fields(self.path, self.name.split(".")[0])[self.name]
            )
        if values.dtype.kind == "c":
            raise ValueError(f"{self} holds complex numbers; save their real part or magnitude")
        return values

    def read_hdf5(self, key: tuple[slice, ...]) -> np.ndarray:
        """MATLAB stores columns first, so HDF5 shows its axes in reverse."""
        import h5py

        with reading(self.path, "an HDF5 or MATLAB v7.3 file"), h5py.File(self.path, "r") as file:
            if self.is_matlab:
                return np.asarray(file[self.name.replace(".", "/")][(..., *reversed(key))]).T
            return np.asarray(file[self.name][key])


def _fields(path: Path, name: str) -> dict[str, np.ndarray]:
    """A variable of a .mat file by its name or, for a struct, the arrays in it by names such as hsi.data."""
    from scipy.io import loadmat

    def walk(name: str, values: Any) -> Iterator[tuple[str, np.ndarray]]:
        if isinstance(values, np.ndarray) and values.dtype.names and values.size == 1:
            for field in values.dtype.names:
                yield from walk(f"{name}.{field}", values[field].item())
        elif isinstance(values, np.ndarray) and values.dtype.kind in "biufc":
            yield name, values

    return dict(walk(name, loadmat(path, variable_names=[name])[name]))


def _unfolded(matrix: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """MATLAB lists pixels down each column. A list along the rows shows in neighbours being alike."""
    rows, columns, _ = shape
    pixels = matrix.T if matrix.shape[1] == rows * columns else matrix
    brightness = pixels.sum(axis=1, dtype=float)
    by_column, by_row = (np.nanmean(np.abs(brightness[lag:] - brightness[:-lag])) for lag in (rows, columns))
    return pixels.reshape(shape, order="C" if by_row < 0.7 * by_column else "F")


def variables_in(path: Path) -> list[Variable]:
    suffix = path.suffix.lower()
    if suffix not in ARRAY_SUFFIXES:
        refuse_outside_data(path)
    with reading(path, f"a {suffix} file"):
        if suffix == ".npy":
            with path.open("rb") as stream:
                return [Variable(path, path.stem, *_npy_header(stream))]
        if suffix == ".npz":
            with zipfile.ZipFile(path) as archive:
                members = [name for name in archive.namelist() if name.endswith(".npy")]
                return [Variable(path, name[:-4], *_npy_header(archive.open(name))) for name in members]
        if suffix != ".mat":
            return [
                Variable(path, name, item.shape, item.dtype, hdf5=True)
                for name, item in datasets_in(path)
                if item.dtype.kind in "biuf" and item.shape is not None
            ]
        found = list(_matlab_variables(path))
    return _with_images_unfolded(found)


def _matlab_variables(path: Path) -> Iterator[Variable]:
    import h5py
    from scipy.io import whosmat

    if h5py.is_hdf5(path):
        for name, item in datasets_in(path):
            # Text and empty arrays are stored as integers too, and the contents of cells under #refs#.
            kind = item.attrs.get("MATLAB_class", "double")
            is_numeric = (kind.decode() if isinstance(kind, bytes) else kind) in _MATLAB_TYPES
            if is_numeric and not (name.startswith("#") or item.attrs.get("MATLAB_empty")):
                yield Variable(path, name.replace("/", "."), item.shape[::-1], item.dtype, hdf5=True)
        return
    for name, shape, kind in whosmat(str(path)):
        if kind in _MATLAB_TYPES:
            yield Variable(path, name, shape, np.dtype(_MATLAB_TYPES[kind]))
        elif kind == "struct":
            yield from (
                Variable(path, key, each.shape, each.dtype) for key, each in _fields(path, name).items()
            )


def _with_images_unfolded(found: list[Variable]) -> list[Variable]:
    """Give the shape of an image to each matrix that has as many rows or columns as the file says pixels."""
    scalars = {each.last_name.lower(): each for each in found if math.prod(each.shape) == 1}
    sizes = [
        next((scalars[name] for name in names if name in scalars), None) for names in (_HEIGHTS, _WIDTHS)
    ]
    lengths = [float(each.load().item()) for each in sizes if each is not None]
    if len(lengths) < 2 or not all(length > 1 and length.is_integer() for length in lengths):
        return found
    rows, columns = map(int, lengths)
    return [
        replace(each, shape=(rows, columns, math.prod(each.shape) // (rows * columns)), folded=True)
        if len(each.shape) == 2 and rows * columns in each.shape
        else each
        for each in found
    ]


def _npy_header(stream: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    npy = np.lib.format
    read = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read(stream)
    return shape, dtype


def choose_variable(path: Path, name: str | None, axes: Sequence[int] = (3, 2, 1)) -> Variable:
    """The variable named, or the only one with the first number of ``axes`` that any has."""
    found = variables_in(path)
    if not found:
        raise ValueError(
            f"{path.name} holds no numeric array; save the data outside any cell array or array of structs"
        )
    if path.suffix.lower() == ".npy":
        return found[0]
    contents = ", ".join(f"{each.name!r} ({'×'.join(map(str, each.shape))})" for each in found[:12])
    if name is not None:
        alike = [each for each in found if each.name == name.lstrip("/")]
        if len(alike := alike or [each for each in found if each.last_name == name]) == 1:
            return alike[0]
        raise ValueError(f"{path.name} has no numeric variable {name!r}; it holds {contents}")
    numeric = [each for each in found if each.dtype.kind in "biuf"]
    # What lies outside any struct comes first.
    outer = [
        each for each in numeric if not (each.is_matlab and "." in each.name) and each.long_axes >= axes[0]
    ]
    groups = ([each for each in outer or numeric if each.long_axes == count] for count in axes)
    candidates = next((group for group in groups if group), found)
    if any(each.folded for each in candidates):
        # An unmixing benchmark keeps each material's share of every pixel beside the spectra.
        most = max(each.shape[-1] for each in candidates)
        candidates = [each for each in candidates if 2 * each.shape[-1] > most]
    if len(candidates) > 1:
        raise ValueError(Advice(f"{path.name} holds {contents}; choose one with ", Option("variable")))
    others = [each.name for each in numeric if each is not candidates[0] and each.long_axes > 1]
    if others:
        warn(
            Advice(
                f"reading {candidates[0]}, not {listing(others)}; ", Option("variable"), " chooses another"
            )
        )
    return candidates[0]


class _Hdf5Source(Source):
    def __init__(self, variable: Variable, shape: Sequence[int], bands_first: bool) -> None:
        import h5py

        with h5py.File(variable.path, "r") as file:
            item = file[variable.name.replace(".", "/") if variable.is_matlab else variable.name]
            chunks, attributes = item.chunks or (1,) * item.ndim, dict(item.attrs)
        tile_lines = (chunks[::-1] if variable.is_matlab else chunks)[bands_first]
        super().__init__(variable.path.stem, shape, variable.dtype, [variable.path], tile_lines)
        self._variable, self._bands_first = variable, bands_first
        nodata = number_in(attributes, "_FillValue", "missing_value", "Data_Ignore_Value", "nodata")
        scale, offset = number_in(attributes, "scale_factor"), number_in(attributes, "add_offset")
        self.bands = [Band(None, None, as_stored(nodata, self.dtype), scale or 1.0, offset or 0.0)] * shape[2]

    def load(self, start: int, stop: int) -> np.ndarray:
        if self._bands_first:
            return np.moveaxis(self._variable.read_hdf5((slice(None), slice(start, stop))), 0, 2)
        return np.atleast_3d(self._variable.read_hdf5((slice(start, stop),)))


def _cube(variable: Variable, bands_first: bool) -> np.ndarray:
    values = np.asarray(variable.load())
    return np.moveaxis(values, 0, 2) if bands_first else np.atleast_3d(values)


def open_array(variable: Variable, bands_first: bool = False) -> Source:
    path, shape = variable.path, variable.shape
    if len(shape) not in (2, 3):
        raise ValueError(f"{variable} has shape {shape}; an image is rows × columns × bands")
    bands_first = bands_first and len(shape) == 3 and not variable.folded
    shape = (*shape[1:], shape[0]) if bands_first else (*shape, 1)[:3]
    source: Source
    if variable.hdf5 and not variable.folded:
        source = _Hdf5Source(variable, shape, bands_first)
    else:
        source = ArraySource(path.stem, shape, variable.dtype, [path], partial(_cube, variable, bands_first))
        # Find a damaged file now rather than in the middle of a fit.
        source.load(0, 1)
    if variable.folded:
        source.notes.append(
            f"Its pixels are listed in {variable.name!r}, and laid out by the sizes beside it."
        )
    for other in variables_in(path):
        is_list = other.long_axes == 1 and math.prod(other.shape) == source.shape[2]
        if is_list and other.last_name.lower() in ("wavelength", "wavelengths") and other.dtype.kind in "iuf":
            centres = zip(source.bands, other.load().ravel(), strict=True)
            source.bands = [replace(band, wavelength=float(centre)) for band, centre in centres]
    return source
