"""Arrays in .npy, .npz and .mat files. Nothing is ever unpickled."""

import math
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from mixmod._core.errors import listing, warn
from mixmod.io._paths import PathLike, check_unpacked_size, existing, reading
from mixmod.io.rasters._sources import ArraySource, Source

ARRAY_SUFFIXES = (".npy", ".npz", ".mat")
_MATLAB_TYPES = {"double": "f8", "single": "f4", "logical": "?"} | {
    f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


@dataclass(frozen=True)
class Variable:
    """An array in a file, described without reading it. Shapes are as NumPy or MATLAB shows them."""

    path: Path
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    hdf5: bool = False

    def __str__(self) -> str:
        return self.path.name if self.path.suffix.lower() == ".npy" else f"{self.name!r} in {self.path.name}"

    @property
    def long_axes(self) -> int:
        """MATLAB has no vectors or scalars, only matrices with axes of length 1."""
        return sum(length > 1 for length in self.shape)

    def load(self) -> np.ndarray:
        """A read-only memory map of a .npy file; the whole array otherwise."""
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
            if self.hdf5:
                return self.read_hdf5(())
            from scipy.io import loadmat

            values = loadmat(self.path, variable_names=[self.name])[self.name]
        if values.dtype.kind == "c":
            raise ValueError(f"{self} holds complex numbers; save their real part or magnitude")
        return values

    def read_hdf5(self, key: tuple[slice, ...]) -> np.ndarray:
        """MATLAB stores columns first, so HDF5 shows its axes in reverse."""
        import h5py

        with reading(self.path, "a MATLAB v7.3 file"), h5py.File(self.path, "r") as file:
            return np.asarray(file[self.name][(..., *reversed(key))]).T


def variables_in(path: Path) -> list[Variable]:
    suffix = path.suffix.lower()
    with reading(path, f"a {suffix} file"):
        if suffix == ".npy":
            with path.open("rb") as stream:
                return [Variable(path, path.stem, *_npy_header(stream))]
        if suffix == ".npz":
            with zipfile.ZipFile(path) as archive:
                members = [name for name in archive.namelist() if name.endswith(".npy")]
                return [Variable(path, name[:-4], *_npy_header(archive.open(name))) for name in members]
        import h5py
        from scipy.io import whosmat

        if not h5py.is_hdf5(path):
            return [
                Variable(path, name, shape, np.dtype(_MATLAB_TYPES[kind]))
                for name, shape, kind in whosmat(str(path))
                if kind in _MATLAB_TYPES
            ]
        with h5py.File(path, "r") as file:
            return [
                Variable(path, name, file[name].shape[::-1], file[name].dtype, hdf5=True)
                for name in file
                if isinstance(file.get(name, getlink=True), h5py.HardLink) and _is_matrix(file[name])
            ]


def _is_matrix(item: Any) -> bool:
    """Text and empty arrays are stored as integers too, and HDF5 can point into other files."""
    if not hasattr(item, "dtype") or item.external or item.is_virtual or item.attrs.get("MATLAB_empty"):
        return False
    kind = item.attrs.get("MATLAB_class", "double")
    return (kind.decode() if isinstance(kind, bytes) else kind) in _MATLAB_TYPES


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
            f"{path.name} holds no numeric array; save the data outside any struct or cell array"
        )
    if path.suffix.lower() == ".npy":
        return found[0]
    contents = ", ".join(f"{each.name!r} ({'×'.join(map(str, each.shape))})" for each in found[:12])
    if name is not None:
        for each in found:
            if each.name == name:
                return each
        raise ValueError(f"{path.name} has no numeric variable {name!r}; it holds {contents}")
    numeric = [each for each in found if each.dtype.kind in "biuf"]
    groups = ([each for each in numeric if each.long_axes == count] for count in axes)
    candidates = next((group for group in groups if group), found)
    if len(candidates) > 1:
        raise ValueError(f"{path.name} holds {contents}; choose one with variable= (--variable)")
    others = [each.name for each in numeric if each is not candidates[0] and each.long_axes > 1]
    if others:
        warn(f"reading {candidates[0]}, not {listing(others)}; variable= (--variable) chooses another")
    return candidates[0]


def read_array(path: PathLike, variable: str | None = None) -> np.ndarray:
    """One array of a .npy, .npz or .mat file as it is stored, such as the dates of a time series."""
    return choose_variable(existing(path), variable).load()


class _Hdf5Source(Source):
    def __init__(self, variable: Variable) -> None:
        import h5py

        with h5py.File(variable.path, "r") as file:
            chunks = file[variable.name].chunks
        tile_lines = chunks[-1] if chunks else 1
        super().__init__(variable.path.stem, variable.shape, variable.dtype, [variable.path], tile_lines)
        self._variable = variable

    def load(self, start: int, stop: int) -> np.ndarray:
        return self._variable.read_hdf5((slice(start, stop),))


def _cube(variable: Variable, bands_first: bool) -> np.ndarray:
    values = np.asarray(variable.load())
    return np.moveaxis(values, 0, 2) if bands_first else np.atleast_3d(values)


def open_array(variable: Variable, bands_first: bool = False) -> Source:
    path, shape = variable.path, variable.shape
    if len(shape) not in (2, 3):
        raise ValueError(f"{variable} has shape {shape}; an image is rows × columns × bands")
    bands_first = bands_first and len(shape) == 3
    source: Source
    if variable.hdf5 and len(shape) == 3 and not bands_first:
        source = _Hdf5Source(variable)
    else:
        shape = (*shape[1:], shape[0]) if bands_first else (*shape, 1)[:3]
        source = ArraySource(path.stem, shape, variable.dtype, [path], partial(_cube, variable, bands_first))
        # Find a damaged file now rather than in the middle of a fit.
        source.load(0, 1)
    for other in variables_in(path):
        is_list = other.long_axes == 1 and math.prod(other.shape) == source.shape[2]
        if is_list and other.name.lower() in ("wavelength", "wavelengths") and other.dtype.kind in "iuf":
            centres = zip(source.bands, other.load().ravel(), strict=True)
            source.bands = [replace(band, wavelength=float(centre)) for band, centre in centres]
    return source
