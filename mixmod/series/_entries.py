"""The layers that files hold, each with its date and the name of its band."""

import os
import re
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mixmod._core.errors import listing, warn
from mixmod._core.times import spell
from mixmod.io._dates import date_in
from mixmod.io._inputs import open_inputs
from mixmod.io.rasters._cubes import is_cube, open_layers
from mixmod.io.rasters._open import files_in, open_raster, open_source, outside_products
from mixmod.io.rasters._quality import quality_called
from mixmod.io.rasters._raster import Raster, raster_of, source_of
from mixmod.series._shapes import CLOUD_NAMES, DAY_NAMES
from mixmod.series._stack import Layer

_SEPARATORS = "_.- "
_UNNAMED = "band_1"
#: The share of dates × words that a file must have a layer for, if the words are to be its bands.
_FULL_ENOUGH = 0.75


class Entry(NamedTuple):
    """A layer of a series. ``repeat`` tells apart the images of one time, and is None for all of them."""

    time: Any
    repeat: int | None
    name: str
    layer: Layer


@dataclass(frozen=True)
class Reader:
    """Lists the layers of files, given the arguments of `open_series`."""

    cloud: str | None
    variable: str | None
    resolution: float | None
    keep_clouds: bool

    def open(self, path: Path) -> Raster:
        return open_raster(path, **self._options([path]))

    def _options(self, paths: Sequence[Path]) -> dict[str, Any]:
        """A product is best resampled band by band. Other files wait until their masks are known."""
        resolution = None if outside_products(paths) else self.resolution
        return {"variable": self.variable, "resolution": resolution, "keep_clouds": self.keep_clouds}

    def mask_name(self, path: Path) -> str | None:
        """What a file or folder is called as a cloud mask, or None if its name does not make it one."""
        name = path.name if path.is_dir() else path.stem
        for word in CLOUD_NAMES if self.cloud is None else [self.cloud]:
            if re.search(rf"(^|[_. -]){re.escape(word)}($|[_. -])", name, re.IGNORECASE):
                return self.cloud or CLOUD_NAMES[0]
        return None

    def in_paths(self, paths: Sequence[Path], folder: Path | None = None) -> list[Entry]:
        """The layers of files and folders that have dates in their names, bands or metadata.

        One that has none is left out if it merely lies in a ``folder``, and is otherwise an error.
        """
        masks = [
            path for path in paths if path.is_dir() and self.mask_name(path) and date_in(path.name) is None
        ]
        loose = [file for path in masks for file in files_in(path) if date_in(file.name) is not None]
        entries = [self._mask(file, self.cloud or CLOUD_NAMES[0]) for file in loose]
        stacks: dict[Path, Raster] = {}
        by_date: dict[Any, list[Path]] = {}
        undated, plain = [], set(outside_products([path for path in paths if path.is_file()]))
        for path in (path for path in paths if path not in masks):
            if is_cube(path):
                entries += self._in_cube(path)
            elif path in plain and has_dated_bands(raster := raster_of(open_source(path, self.variable))):
                stacks[path] = raster
            elif (day := date_in(path.name)) is not None or (day := self._date_inside(path)) is not None:
                by_date.setdefault(day, []).append(path)
            else:
                undated.append(path.name)
        entries += self._in_stacks(stacks) + self._in_dates(by_date)
        if undated and (folder is None or not entries):
            where = f"{listing(undated)} ha{'ve' if undated[1:] else 's'} no dates"
            raise ValueError(
                f"{where}; put one such as 2024-03-31 in the name of each file or band, or list the dates in "
                "a text file called 'dates' in their folder"
            )
        if undated and folder is not None:
            warn(f"left out {listing(undated)} in {folder.name}, which have no date")
        return entries

    def _date_inside(self, path: Path) -> Any:
        try:
            return self.open(path).date
        except ValueError:
            if path.is_file():
                raise
            return None

    def _in_cube(self, path: Path) -> Iterator[Entry]:
        layers, day = open_layers(path, self.variable, keep_clouds=self.keep_clouds), date_in(path.name)
        if self.variable is not None:  # One variable still has the cube's clouds and days.
            roles = {self.cloud.lower()} if self.cloud else set(CLOUD_NAMES)
            layers |= {
                name: own for name, own in open_layers(path).items() if name.lower() in {*roles, *DAY_NAMES}
            }
        for name, raster in ((name, raster_of(source)) for name, source in layers.items()):
            if raster.band_dates is not None:
                yield from of_one_band(raster, raster.band_dates, name, raster.bands)
            elif day is not None:
                yield from of_one_date(raster, day, 0)
            else:
                raise ValueError(
                    f"{name!r} in {path.name} has no time axis of dates, so it is no time series"
                )

    def _in_stacks(self, stacks: dict[Path, Raster]) -> list[Entry]:
        """Files whose bands are dates. They hold different bands if they share a date, and else one."""
        own = [path for path in stacks if not self.mask_name(path)]
        days = [day for path in own for day in np.unique(_dates_of(stacks[path]))]
        shared = own if len(set(days)) < len(days) else []
        names = dict(zip(shared, _distinct([path.stem for path in shared]), strict=True))
        entries: list[Entry] = []
        for path, raster in stacks.items():
            dates, fallback = _dates_of(raster), self.mask_name(path) or names.get(path)
            words = np.array([*map(_without_date, raster.band_names, dates)], dtype=object)
            # What varies from date to date, such as the sensor, does not name a band.
            if len(set(words)) == 1 or len(words) < _FULL_ENOUGH * len(set(words)) * len(set(dates)):
                words[:] = fallback or (words[0] if len(set(words)) == 1 else "") or _UNNAMED
            for word in dict.fromkeys(words):
                entries += of_one_band(raster, dates[words == word], word, raster.bands[words == word])
        return entries

    def _in_dates(self, by_date: dict[Any, list[Path]]) -> list[Entry]:
        entries: list[Entry] = []
        lone: list[tuple[Any, int, Raster]] = []
        for day, paths in by_date.items():
            masks = {path: name for path in paths if path.is_file() and (name := self.mask_name(path))}
            rest = [path for path in paths if path not in masks]
            coded = {path: quality.name for path in rest if (quality := quality_called(path.stem))}
            plain = [path for path in rest if path not in coded]
            # Among band files a quality layer is part of a product, but beside one image it is only a mask.
            if len(plain) < 2:
                masks, rest = masks | coded, plain
            entries += [self._mask(path, name) for path, name in masks.items()]
            if not rest:
                raise ValueError(f"{paths[0].name} is a cloud mask, but {spell(day)} has no image")
            images = open_inputs(rest, stack=_stack(rest), **self._options(rest)).rasters
            for repeat, image in enumerate(images):
                if source_of(image).shape[2] == 1 and image.band_names == (_UNNAMED,):
                    lone.append((day, repeat, image))
                else:
                    entries += of_one_date(image, day, repeat)
        # A date that has only one of its band files is known by the names that other dates give them.
        known = sorted({entry.name for entry in entries if entry.repeat is not None}, key=len, reverse=True)
        for day, repeat, image in lone:
            words = f"_{_without_date(image.name, day)}_"
            name = next(
                (name for name in known if re.search(f"[_. -]{re.escape(name)}[_. -]", words)), _UNNAMED
            )
            entries.append(Entry(day, repeat, name, Layer(source_of(image), 0)))
        return entries

    def _mask(self, path: Path, name: str) -> Entry:
        source = open_source(path)
        if source.shape[2] != 1:
            raise ValueError(
                f"{path.name} is named as a cloud mask, but has {source.shape[2]} bands, not one"
            )
        return Entry(date_in(path.name), None, name, Layer(source, 0))


def has_dated_bands(raster: Raster) -> bool:
    """Whether the bands are of several dates."""
    return raster.band_dates is not None and raster.date is None


def of_one_band(raster: Raster, times: np.ndarray, name: str, positions: Any) -> list[Entry]:
    """The layers at these ``positions`` in the file, as one band at these times."""
    entries, seen = [], Counter[Hashable]()
    for time, position in zip(times, positions, strict=True):
        entries.append(Entry(time, seen[time], name, Layer(source_of(raster), int(position))))
        seen[time] += 1
    return entries


def of_one_date(raster: Raster, time: Any, repeat: int) -> list[Entry]:
    """The layers of an image, as the bands of one time."""
    names = [_without_date(name, time) or _UNNAMED for name in raster.band_names]
    if len(set(names)) < len(names):
        names = [f"band_{position + 1}" for position in raster.bands]
    pairs = zip(names, raster.bands.tolist(), strict=True)
    return [Entry(time, repeat, name, Layer(source_of(raster), position)) for name, position in pairs]


def _stack(paths: Sequence[Path]) -> bool | None:
    """A lone 2-D array is an image here, and never a table."""
    return True if len(paths) == 1 and paths[0].is_file() else None


def _dates_of(raster: Raster) -> np.ndarray:
    assert raster.band_dates is not None
    return raster.band_dates


def _without_date(name: str, time: Any) -> str:
    if not isinstance(time, np.datetime64):
        return name
    day = pd.Timestamp(time)
    spellings = f"{day:%Y}[-_.]?{day:%m}[-_.]?{day:%d}|{day:%Y%j}"
    return re.sub(rf"[_. -]?(?:{spellings})(?:[T ]?\d\d:?\d\d:?\d\d(?:\.\d+)?)?(?: #\d+)?", "", name).strip(
        _SEPARATORS
    )


def _distinct(names: Sequence[str]) -> list[str]:
    """The names without the words that they all start and end with."""
    words = [re.split(r"(?<=[_. -])", f"{name}_")[:-1] for name in names]
    head = len(os.path.commonprefix(words))
    tail = len(os.path.commonprefix([each[head:][::-1] for each in words]))
    short = ["".join(each[head : len(each) - tail]).strip(_SEPARATORS) for each in words]
    return short if all(short) else list(names)
