"""Opening a series of images, in whichever way its files divide it into dates and bands."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mixmod._core.errors import Advice, MixmodWarning, Option, listing, warn
from mixmod._core.times import are_dates, as_times
from mixmod.io._dates import date_in
from mixmod.io._inputs import is_table
from mixmod.io._paths import PathLike, all_existing, natural_order, reading
from mixmod.io.rasters._cubes import has_time_axis, is_cube
from mixmod.io.rasters._open import files_in, open_raster, rasters_in
from mixmod.io.rasters._raster import source_of
from mixmod.series._archives import ARCHIVES, lists_dates, read_archive
from mixmod.series._assembly import assemble
from mixmod.series._entries import Entry, Reader, has_dated_bands, of_one_band, of_one_date
from mixmod.series._grid import on_one_grid
from mixmod.series._raster import SeriesRaster, series_of, stack_of
from mixmod.series._roles import dates_among
from mixmod.series._shapes import TIME_NAMES

#: A folder of fewer dated images, with no list of dates, is more likely a before and an after.
_FEWEST_DATES = 3


def open_series(
    paths: PathLike | Iterable[PathLike],
    *,
    bands: Sequence[str] | None = None,
    date: str | None = None,
    cloud: str | None = None,
    variable: str | None = None,
    nodata: float | None = None,
    resolution: float | None = None,
    keep_clouds: bool = False,
) -> SeriesRaster:
    """Open images of one place on many dates, leaving their pixels in the files until they are read.

    Args:
        paths: a file, band files or a product folder for each date, listed or in one folder; images with
            dates in their bands' names; a NetCDF, HDF5 or Zarr cube with a time axis; a folder with a text
            file of ``dates`` and an image for each band; or a .npz or .mat file with an array of ``dates``.
        bands: the names of the bands to read, in this order. By default, all.
        date: the array or text file of dates, if it is not called dates, time or timeline.
        cloud: what the cloud masks are called, if not ``cloud``: a band, a variable, or a word in the names
            of their files. They hold 1 for cloud and 0 for clear. SCL and QA_PIXEL layers are decoded.
        variable, nodata, resolution, keep_clouds: as in `mixmod.io.open_raster`.

    Examples:
        >>> series = open_series("scenes", bands=["B04", "B08"], resolution=20)
    """
    given = all_existing(paths)
    first, is_one = given[0], len(given) == 1
    reader = Reader(cloud, variable, resolution, keep_clouds)
    if is_one and first.is_file() and first.suffix.lower() in ARCHIVES:
        if variable is not None:
            raise ValueError(
                Advice(
                    f"the arrays of {first.name} are chosen by ",
                    Option("bands"),
                    ", not ",
                    Option("variable"),
                )
            )
        stack = stack_of(archive_raster(first, read_archive(first, date, bands, cloud)))
    elif is_one and first.is_dir() and not is_cube(first):
        listed = _list_of_dates(first, date)
        entries, is_ordered = _in_folder(first, listed, reader)
        stack = assemble(first.name, entries, bands, cloud, is_ordered)
        stack = replace(stack, path=first, files=() if listed is None else (listed,))
    elif date is not None:
        raise ValueError(
            Advice(Option("date"), f" names a list of dates in a folder or archive, not in {first.name}")
        )
    else:
        name = first.stem.removesuffix(".zarr") if is_one else first.parent.name
        stack = replace(
            assemble(name, reader.in_paths(given), bands, cloud), path=first if is_one else first.parent
        )
    return series_of(on_one_grid(replace(stack, keep_clouds=keep_clouds), nodata, resolution))


def archive_raster(file: Path, arrays: dict[str, Any]) -> SeriesRaster:
    return series_of(replace(stack_of(SeriesRaster(**arrays, name=file.stem)), path=file, files=(file,)))


def holds_series(paths: PathLike | Iterable[PathLike]) -> bool:
    """Whether these files say by themselves that they are a series of images, and not plain images."""
    given = all_existing(paths)
    first = given[0]
    if all(map(is_cube, given)):
        return all(map(has_time_axis, given))
    if first.is_dir():
        if len(given) == 1 and any(name.lower() in TIME_NAMES for name in _text_files(first)):
            return True
        if len(given) > 1:
            return False
    elif first.suffix.lower() in ARCHIVES:
        return len(given) == 1 and lists_dates(first)
    elif is_table(first):
        return False
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", MixmodWarning)  # Opening them in earnest gives the same notices.
            if not first.is_dir():
                return all(has_dated_bands(open_raster(path)) for path in given)
            if len({date_in(path.name) for path in _contents(first)} - {None}) >= _FEWEST_DATES:
                return len(np.unique(open_series(first).times)) >= _FEWEST_DATES
            return all(has_dated_bands(open_raster(path)) for path in rasters_in(first))
    except ValueError:  # They are of different places; or they are damaged, as opening them will say.
        return False


def _text_files(folder: Path) -> dict[str, Path]:
    return {path.stem: path for path in files_in(folder, ("", ".txt", ".csv"))}


def _contents(folder: Path, reader: Reader | None = None) -> list[Path]:
    """The images, cubes and folders in a folder, with any file that the reader was told is a mask."""
    others = [path for path in folder.iterdir() if path.name[0] != "." and (path.is_dir() or is_cube(path))]
    masks = [path for path in files_in(folder) if reader and reader.mask_name(path)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MixmodWarning)
        try:
            images = rasters_in(folder)
        except ValueError:
            if not others:
                raise
            images = []
    masks = [path for path in masks if path.suffix.lower() != ".hdr" and path not in images]
    kept = sorted({*others, *images, *masks}, key=natural_order)
    stems = {name for path in kept for name in (path.stem, path.name)}
    if reader and (extras := [path.name for path in files_in(folder) if path.stem not in stems]):
        cause = f"left out {listing(extras)} in {folder.name}: named as marks or results"
        is_mask = any("mask" in name.lower() for name in extras)
        warn(Advice(cause, "; ", Option("cloud", "mask"), " takes masks as clouds") if is_mask else cause)
    return kept


def _list_of_dates(folder: Path, date: str | None) -> Path | None:
    texts = _text_files(folder)
    if date is None and not any(name.lower() in TIME_NAMES for name in texts):
        return None
    return texts[dates_among(list(texts), date and Path(date).stem, folder, "a text file")]


def _read_dates(file: Path) -> np.ndarray:
    with reading(file, "a list of dates"):
        lines = [line.strip(' \t"') for line in file.read_text("utf-8-sig").splitlines() if line.strip()]
    entries = pd.Series(lines[1:] if lines and lines[0].lower() in TIME_NAMES else lines, dtype=object)
    numbers = pd.to_numeric(entries, errors="coerce")
    # Eight digits are a date such as 20240331.
    is_numbers = numbers.notna().all() and not entries.str.fullmatch(r"(19|20)\d{6}").all()
    return as_times(numbers if is_numbers else entries, file.name)


def _in_folder(folder: Path, listed: Path | None, reader: Reader) -> tuple[list[Entry], bool]:
    """The layers, and whether a list of dates has given their order."""
    contents = _contents(folder, reader)
    if listed is None:
        return reader.in_paths(contents, folder), False
    times, dated = _read_dates(listed), {date_in(path.name) for path in contents} - {None}
    days = set(times.astype("datetime64[D]")) if are_dates(times) else set()
    if len(dated) > 1 and dated == days:
        return reader.in_paths(contents, folder), False
    paths = [path for path in contents if path.is_file()] or contents
    images = [reader.open(path) for path in paths]
    counts = [source_of(image).shape[2] for image in images]
    if set(counts) == {len(times)}:  # A file is a band.
        bands = (
            of_one_band(image, times, path.stem, range(len(times)))
            for path, image in zip(paths, images, strict=True)
        )
        return [entry for band in bands for entry in band], True
    if len(dated) > 1 and days:
        raise ValueError(
            f"{listed.name} and the names of the files in {folder.name} disagree on "
            f"{listing(sorted(map(str, dated ^ days)))}; correct the list, or remove it to go by the names"
        )
    if len(images) == len(times) and len(set(counts)) == 1:  # A file is a date, in the order of the names.
        pairs = enumerate(zip(images, times, strict=True))
        return [entry for repeat, (image, time) in pairs for entry in of_one_date(image, time, repeat)], True
    path, count = next(pair for pair in zip(paths, counts, strict=True) if pair[1] != len(times))
    raise ValueError(f"{path.name} has {count} layers, but {listed.name} lists {len(times)} dates")
