"""NetCDF and Zarr cubes, and HDF5 files with named axes. xarray decodes their values and times."""

import json
import re
import threading
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from mixmod._core.errors import Advice, Option, listing
from mixmod.io._paths import natural_order, optional, reading
from mixmod.io.rasters._cube_axes import Axes, axes_of, dates_of, georeference_of, wavelengths_of
from mixmod.io.rasters._derived import Hidden, Masked
from mixmod.io.rasters._hdf5 import HDF5_SUFFIXES, has_named_axes, refuse_outside_data
from mixmod.io.rasters._quality import quality_called
from mixmod.io.rasters._sources import SCALED, STORED, Band, Source, StackedSource, as_stored, grid_difference

NETCDF_SUFFIXES = (".nc", ".nc4", ".cdf")
_ZARR_FILES = (".zgroup", ".zarray", "zarr.json")
# NetCDF fills the cells that were never written with this, whether or not the variable says so.
_UNWRITTEN = 9.969209968386869e36
# The NetCDF library is not safe in threads.
_LOCK = threading.RLock()


def _is_zarr(path: Path) -> bool:
    if path.is_dir():
        return any((path / name).is_file() for name in _ZARR_FILES)
    if path.suffix.lower() != ".zip" or not zipfile.is_zipfile(path):
        return False
    with reading(path, "a zip archive"), zipfile.ZipFile(path) as archive:
        return any(name.rpartition("/")[2] in _ZARR_FILES for name in archive.namelist())


def is_cube(path: Path) -> bool:
    suffix = path.suffix.lower()
    if suffix in HDF5_SUFFIXES and path.is_file():
        return has_named_axes(path)
    return (suffix in NETCDF_SUFFIXES and path.is_file()) or _is_zarr(path)


def _zarr_root(path: Path) -> str:
    """Where the store begins inside a zip archive. A store that would run code is refused."""
    with reading(path, "a Zarr store"), ExitStack() as stack:
        if path.is_dir():
            found = (file for name in _ZARR_FILES for file in path.rglob(name))
            texts = {file.relative_to(path).as_posix(): file.read_bytes() for file in found}
        else:
            archive = stack.enter_context(zipfile.ZipFile(path))
            names = [name for name in archive.namelist() if name.rpartition("/")[2] in _ZARR_FILES]
            texts = {name: archive.read(name) for name in names}
        pickled = any("pickle" in _codecs(text) for text in texts.values())
    if pickled:
        raise ValueError(f"{path.name} holds Python objects, which are never unpickled; save plain numbers")
    return min((name.rpartition("/")[0] for name in texts), key=len)


def _codecs(text: bytes) -> str:
    content = json.loads(text)
    return str([content.get(key) for key in ("filters", "compressor", "codecs")]).lower()


class _Store:
    """Directions to a cube. It is opened for each strip, so no handle is shared or left open."""

    def __init__(self, path: Path) -> None:
        self.path, self.is_zarr = path, _is_zarr(path)
        self.name = re.sub(r"(\.zarr)?(\.zip)?$", "", path.name) if self.is_zarr else path.stem
        self._root = _zarr_root(path) if self.is_zarr else None
        if self._root is None:
            refuse_outside_data(path)

    @contextmanager
    def groups(self, only: str | None = None) -> Iterator[dict[str, Any]]:
        """Each group as a dataset with its values and times as they are stored."""
        import xarray

        zarr = None if self._root is None else optional("zarr", "zarr", self.path)
        kind = "a NetCDF file" if zarr is None else "a Zarr store"
        with _LOCK, ExitStack() as stack:
            with reading(self.path, kind), warnings.catch_warnings(action="ignore"):
                options: dict[str, Any] = {"mask_and_scale": False, "decode_times": False, "cache": False}
                target: Any = self.path
                if zarr is not None:
                    make = zarr.storage.LocalStore if self.path.is_dir() else zarr.storage.ZipStore
                    store = make(self.path, read_only=True)
                    target = zarr.open_group(
                        store, path=self._root, mode="r", use_consolidated=False
                    ).store_path
                    stack.callback(store.close)
                    options["consolidated"] = False
                options["engine"] = "netcdf4" if zarr is None else "zarr"
                if only is None:
                    found = xarray.open_groups(target, **options)
                else:
                    found = {only: xarray.open_dataset(target, group=only.strip("/") or None, **options)}
            yield {name: stack.enter_context(closing(dataset)) for name, dataset in found.items()}


class _Layer(Source):
    """One variable, or one slice of it, as an image whose bands are its time steps or wavelengths."""

    def __init__(
        self, store: _Store, group: str, dataset: Any, variable: str, axes: Axes, nodata: float | None
    ) -> None:
        stored = dataset[variable]
        shape = [stored.sizes[axes.rows], stored.sizes[axes.columns], stored.sizes.get(axes.bands, 1)]
        chunks = stored.encoding.get("preferred_chunks", {})
        dtype = _decoded(stored.variable[(slice(0, 0),) * stored.ndim]).dtype
        super().__init__(store.name, shape, dtype, [store.path], chunks.get(axes.rows, 1))
        self._store, self._group, self._variable, self._axes = store, group, variable, axes
        self._nodata = as_stored(nodata, stored.dtype)
        self.georeference, self._flipped, self.notes = georeference_of(dataset, variable, axes, store.path)
        packed = {"scale_factor", "add_offset"} & set(stored.attrs)
        self.quantity = SCALED if packed else STORED if stored.dtype.kind in "iu" else None

    def load(self, start: int, stop: int) -> np.ndarray:
        axes, lines = self._axes, self.shape[0]
        rows = slice(lines - stop, lines - start) if self._flipped else slice(start, stop)
        with self._store.groups(self._group) as groups, reading(self._store.path, "a cube"):
            stored = groups[self._group][self._variable].variable.isel({**axes.fixed, axes.rows: rows}).load()
        order = [axes.rows, axes.columns, *([axes.bands] if axes.bands else [])]
        stored = stored.transpose(*order)[:: -1 if self._flipped else 1]
        values = np.atleast_3d(_decoded(stored).values)
        if self._nodata is None:
            return values
        return np.ma.MaskedArray(values, np.atleast_3d(stored.values == self._nodata))


def _decoded(stored: Any) -> Any:
    import xarray

    with warnings.catch_warnings(action="ignore"):
        dataset = xarray.Dataset({"values": stored})
        return xarray.decode_cf(dataset, decode_times=False, decode_timedelta=False)["values"]


def _layers_of(
    store: _Store, group: str, dataset: Any, variable: str, axes: Axes, nodata: float | None
) -> Iterator[tuple[str | None, Source]]:
    """The variable as one layer; or, with a fourth axis, as one for each place on it, with its label."""
    places = [None] if axes.fourth is None else range(dataset.sizes[axes.fourth])
    dates = dates_of(dataset, axes.bands)
    wavelengths, units = wavelengths_of(dataset, axes.bands)
    for place in places:
        label = None if place is None else _label(dataset, axes.fourth, place)
        layer = _Layer(store, group, dataset, variable, axes if place is None else axes.at(place), nodata)
        unwritten = as_stored(_UNWRITTEN, layer.dtype) if dataset[variable].dtype.kind == "f" else None
        layer.bands, layer.wavelength_units = [], units
        for at in range(layer.shape[2]):
            date = None if dates is None else dates[at]
            name = _label(dataset, axes.bands, at) if axes.bands and date is None else label or variable
            if date is not None:
                name = f"{name}_{np.datetime_as_string(date, unit='auto')}"
            centre = None if wavelengths is None else float(wavelengths[at])
            layer.bands.append(Band(name, centre, unwritten, date=date))
        yield label, layer


def _label(dataset: Any, axis: Any, place: int) -> str:
    """The name of a place on an axis: its coordinate if that is text, and else its number from 1."""
    value = dataset[axis].values[place]
    text = value.decode("utf-8", "replace") if isinstance(value, bytes) else value
    return str(text) if isinstance(text, str) else f"band_{place + 1}"


def open_layers(
    path: Path,
    variable: str | None = None,
    *,
    bands_first: bool = False,
    nodata: float | None = None,
    keep_clouds: bool = False,
) -> dict[str, Source]:
    """The variables of a cube that lie on its grid, by name. A quality layer among them masks the rest.

    Those with a time axis are taken if there are any, else the one with a third axis, else the flat ones.
    """
    store = _Store(path)
    layers: dict[str, Source] = {}
    owners: dict[str, str] = {}
    with store.groups() as groups:
        found = [
            (group, str(name), axes)
            for group, dataset in groups.items()
            for name in dataset.data_vars
            if (axes := axes_of(dataset, name, bands_first))
        ]
        if store.is_zarr:  # It lists its variables in no fixed order.
            found.sort(key=lambda each: (each[0], natural_order(Path(f"{each[1]}.zarr"))))
        on_a_map = [each for each in found if each[2].recognised]
        for group, name, axes in found if variable is not None else on_a_map or found:
            full_name = f"{group}/{name}".lstrip("/")
            for label, layer in _layers_of(store, group, groups[group], name, axes, nodata):
                key = full_name if label is None else f"{full_name}_{label}" if len(found) > 1 else label
                layers[key], owners[key] = layer, full_name
    if not layers:
        raise ValueError(f"{path.name} has no variable of numbers with two axes for rows and columns")
    names = _chosen(path, layers, owners, variable)
    chosen = {name: layers[name] for name in names}
    notes = []
    for name, layer in layers.items():
        quality = quality_called(name)
        others = [key for key in chosen if key != name]
        if quality and others and all(_can_mask(layer, layers[key]) for key in others):
            chosen = {key: Masked(chosen[key], Hidden(layer, quality, keep_clouds)) for key in others}
            notes.append(quality.describe(keep_clouds))
    if variable is None and (left_out := [name for name in layers if name not in chosen]):
        notes.append(f"Left out: {listing(left_out, 10)}.")
    for layer in chosen.values():
        layer.notes += notes
    return chosen


def _can_mask(quality: Source, layer: Source) -> bool:
    return quality.shape[2] in (1, layer.shape[2]) and not grid_difference(quality, layer)


def _chosen(path: Path, layers: dict[str, Source], owners: dict[str, str], variable: str | None) -> list[str]:
    contents = ", ".join(f"{name!r} ({'×'.join(map(str, layers[name].shape))})" for name in list(layers)[:12])
    if variable is not None:
        wanted = variable.lstrip("/")
        names = [name for name in layers if wanted in (name, owners[name], owners[name].rpartition("/")[2])]
        if not names:
            raise ValueError(f"{path.name} has no variable {variable!r} on a grid; it holds {contents}")
    else:
        timed = [name for name, layer in layers.items() if layer.bands[0].date is not None]
        deep = [name for name, layer in layers.items() if layer.shape[2] > 1]
        names = timed or deep or list(layers)
    first = layers[names[0]]
    alike = all(
        layers[name].shape == first.shape and not grid_difference(layers[name], first) for name in names
    )
    several_images = first.shape[2] > 1 and first.bands[0].date is None and len({*map(owners.get, names)}) > 1
    if several_images or not alike:
        raise ValueError(Advice(f"{path.name} holds {contents}; choose one with ", Option("variable")))
    return names


def has_time_axis(path: Path) -> bool:
    """Whether a cube has a variable on a grid with dates."""
    with _Store(path).groups() as groups:
        return any(
            (axes := axes_of(dataset, name, False)) and dates_of(dataset, axes.bands) is not None
            for dataset in groups.values()
            for name in dataset.data_vars
        )


def open_cube(path: Path, variable: str | None, **options: Any) -> Source:
    """The layers of a cube as one image, one variable's bands after another's."""
    layers = open_layers(path, variable, **options)
    first, *others = layers.values()
    if not others:
        return first
    image = StackedSource(first.name, list(layers.values()))
    image.notes = [f"Its variables are {listing(layers, 13)}.", *first.notes]
    image.quantity = first.quantity if all(each.quantity == first.quantity for each in others) else None
    return image
