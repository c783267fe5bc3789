"""Time series in files: an archive of arrays, a folder of images, or a long table."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mixmod._core.errors import listing, warn
from mixmod._core.times import are_dates, as_times
from mixmod.io._paths import PathLike, existing, reading
from mixmod.io.rasters._arrays import variables_in
from mixmod.io.rasters._open import open_source, rasters_in
from mixmod.io.rasters._raster import Raster
from mixmod.io.rasters._sources import grid_difference
from mixmod.io.tables._table import TABLE_SUFFIXES, read_table
from mixmod.series._series import Series
from mixmod.series._shapes import CLOUD_NAMES, TIME_NAMES, named

_ARCHIVES = (".npz", ".mat")
_DAY_NAMES = ("doy", "day_of_year")


def read_series(
    path: PathLike,
    *,
    id: str | Sequence[str] | None = None,
    date: str | None = None,
    bands: Sequence[str] | None = None,
    cloud: str | None = None,
    **table_options: Any,
) -> Series:
    """Read time series into memory.

    Args:
        path: a long table, as for `Series.from_table`; a .npz or .mat file with a list of ``dates`` and
            an array of dates × rows × columns for each band; or a folder with a text file of ``dates``
            and, for each band, an image that has a layer for each date. An array or image called
            ``cloud`` is the mask, and one called ``doy`` holds each pixel's own day of the year.
        id: a table's column, or columns, of ids.
        date: the column, array or file of dates, if it is not called date, time or timeline.
        bands: the columns, arrays or images to read, in this order. By default, all.
        cloud: the column, array or image of clouds, if it has another name.
        table_options: for `read_table`.
    """
    file = existing(path)
    if file.is_file() and file.suffix.lower() in TABLE_SUFFIXES:
        series = Series.from_table(
            read_table(file, **table_options), id=id, date=date, bands=bands, cloud=cloud
        )
        series.files = (file,)
        return series
    if given := [name for name, value in {"id": id, **table_options}.items() if value not in (None, (), [])]:
        raise ValueError(f"{listing(given)} can be used with a long table, not with {file.name}")
    if file.is_dir():
        return _from_folder(file, date, bands, cloud)
    if file.suffix.lower() in _ARCHIVES:
        return _from_archive(file, date, bands, cloud)
    raise ValueError(
        f"{file.name} has no dates; give a long table, a .npz or .mat file with an array of dates, "
        "or a folder of images with a file of dates"
    )


def holds_cube_series(path: PathLike) -> bool:
    """Whether this is an archive or a folder with a list of dates, and so not a plain image."""
    file = existing(path)
    if file.is_dir():
        return any(name.lower() in TIME_NAMES for name in _text_files(file))
    found = variables_in(file) if file.suffix.lower() in _ARCHIVES else []
    listed = any(each.name.lower() in TIME_NAMES and each.long_axes == 1 for each in found)
    return listed and any(len(each.shape) == 3 for each in found)


def _from_archive(file: Path, date: str | None, bands: Sequence[str] | None, cloud: str | None) -> Series:
    arrays = {each.name: each for each in variables_in(file)}
    date = _dates_among(list(arrays), date, file, "an array")
    times = as_times(np.ravel(arrays.pop(date).load()), f"{date!r} in {file.name}")
    cubes = [name for name, each in arrays.items() if len(each.shape) == 3]
    if bands is None and (others := [name for name in arrays if name not in (*cubes, cloud)]):
        warn(f"left out {listing(others)} in {file.name}: not dates × rows × columns")
    series = _assemble(
        file, cubes if bands is None else list(arrays), lambda name: arrays[name].load(), times, bands, cloud
    )
    if len(series.grid) == 2:
        series.raster = Raster(series.values.reshape(*series.grid, -1), name=file.stem)
    series.files = (file,)
    return series


def _text_files(folder: Path) -> dict[str, Path]:
    found = (path for path in sorted(folder.iterdir()) if path.is_file())
    return {path.stem: path for path in found if path.suffix.lower() in ("", ".txt", ".csv")}


def _from_folder(folder: Path, date: str | None, bands: Sequence[str] | None, cloud: str | None) -> Series:
    texts = _text_files(folder)
    listed = texts[_dates_among(list(texts), date and Path(date).stem, folder, "a text file")]
    with reading(listed, "a list of dates"):
        lines = [line.strip(' \t"') for line in listed.read_text("utf-8-sig").splitlines() if line.strip()]
    entries = pd.Series(lines[1:] if lines and lines[0].lower() in TIME_NAMES else lines, dtype=object)
    numbers = pd.to_numeric(entries, errors="coerce")
    # Eight digits are a date such as 20240331.
    is_numbers = numbers.notna().all() and not entries.str.fullmatch(r"(19|20)\d{6}").all()
    times = as_times(numbers if is_numbers else entries, listed.name)
    paths, opened = {path.stem: path for path in rasters_in(folder)}, list[Raster]()

    def load(name: str) -> np.ndarray:
        source = open_source(paths[name])
        if opened and (difference := grid_difference(source, opened[0]._source)):
            raise ValueError(
                f"{paths[name].name} and {opened[0].files[0].name} are on different grids ({difference})"
            )
        if source.shape[2] != len(times):
            raise ValueError(
                f"{paths[name].name} has {source.shape[2]} layers, but {listed.name} lists {len(times)} dates"
            )
        opened.append(Raster._from_source(source))
        layers = np.full((len(times), *source.shape[:2]), np.nan)
        layers[opened[-1].bands] = np.moveaxis(opened[-1].read(), 2, 0)
        return layers

    series = _assemble(folder, list(paths), load, times, bands, cloud)
    series.raster, series.files = opened[0], (listed, *(path for raster in opened for path in raster.files))
    series.raster.name = folder.name
    return series


def _dates_among(names: list[str], date: str | None, path: Path, kind: str) -> str:
    found = named("date", names, TIME_NAMES) if date is None else date
    if found not in names:
        raise ValueError(
            f"{path.name} needs {kind} called {date or 'dates'!r}; choose another name with date="
        )
    return found


def _assemble(
    path: Path,
    names: list[str],
    load: Callable[[str], np.ndarray],
    times: np.ndarray,
    bands: Sequence[str] | None,
    cloud: str | None,
) -> Series:
    cloud = named("cloud", names, CLOUD_NAMES) if cloud is None else cloud
    days = next((name for name in names if name.lower() in _DAY_NAMES), None)
    chosen = (
        [name for name in names if name not in (cloud, days)]
        if bands is None
        else np.atleast_1d(bands).tolist()
    )
    if absent := [name for name in (*chosen, cloud) if name is not None and name not in names]:
        raise ValueError(f"{path.name} has no {listing(absent)}; it holds {listing(names, 10)}")
    if not chosen:
        raise ValueError(f"{path.name} holds no band of dates × rows × columns")
    return Series.from_cube(
        {name: load(name) for name in chosen},
        times,
        cloud=None if cloud is None else load(cloud),
        own_times=None if days is None else _nearest_dates(load(days), times, days),
    )


def _nearest_dates(days: np.ndarray, times: np.ndarray, name: str) -> np.ndarray:
    """Days of the year (dates, rows, columns) as dates, each in the year nearest to its layer's date."""
    if not are_dates(times) or len(days) != len(times):
        raise ValueError(f"{name!r} needs a layer for each date, and dates that are datetimes, not numbers")
    if (wrong := (days < 1) | (days > 366)).any():
        raise ValueError(
            f"{name!r} holds {days[wrong][0]:g}, which is not a day from 1 to 366; mark it as no data"
        )
    layer = times.reshape(-1, *[1] * (days.ndim - 1))
    year = layer.astype("datetime64[Y]")
    ahead = days - 1 - (layer - year) / np.timedelta64(1, "D")
    own_year = year - np.nan_to_num(ahead / 365.25).round().astype("timedelta64[Y]")
    return own_year + np.round((days - 1.0) * 86_400).astype("timedelta64[s]")
