"""A series of images as one source of lines, put together from the layers of many files."""

import tempfile
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np

from mixmod._core.times import as_numbers
from mixmod.io.rasters._sources import LARGEST_STRIP_BYTES, Band, Source
from mixmod.series._shapes import cloudy, nearest_dates

_STRIP_BYTES = 32 * 2**20


class Layer(NamedTuple):
    """One band of a file or an array."""

    source: Source
    band: int

    @property
    def facts(self) -> Band:
        return self.source.bands[self.band]


class Coding(Protocol):
    """How a mask is written, such as a product's `Quality`."""

    def hidden(self, values: np.ndarray, keep_clouds: bool = False) -> np.ndarray: ...


@dataclass(frozen=True)
class Flags:
    """The coding of a ``layer`` that holds 1 for cloud and 0 for clear."""

    layer: Layer

    def hidden(self, values: np.ndarray, keep_clouds: bool = False) -> np.ndarray:
        if keep_clouds:
            return np.zeros(values.shape, dtype=bool)
        files, facts = self.layer.source.files, self.layer.facts
        return cloudy(
            values if facts == Band(facts.name) else _decoded(values, facts), files[0].name if files else None
        )


@dataclass
class Visit:
    """The image of one date.

    Attributes:
        values: the layer of each band that this date has, by name.
        clouds: layers that hide pixels, each with its coding.
        days: each pixel's own time, if it has one.
    """

    values: dict[str, Layer] = field(default_factory=dict)
    clouds: list[tuple[Layer, Coding]] = field(default_factory=list)
    days: Layer | None = None

    def layers(self) -> list[Layer]:
        return [*self.values.values(), *(layer for layer, _ in self.clouds), *filter(None, [self.days])]


@dataclass(frozen=True, eq=False)
class Stack:
    """Where every date and band of a series is kept. All layers lie on one grid.

    Attributes:
        times: (T,) datetimes or numbers, one for each of the ``visits``.
        quantities: the names of the bands of one date.
        days_of_year: whether `Visit.days` holds days of the year, and not times as `as_numbers` gives them.
        notes: sentences on what was used, masked and left out.
    """

    name: str
    times: np.ndarray
    quantities: tuple[str, ...]
    visits: list[Visit]
    path: Path | None = None
    files: tuple[Path, ...] = ()
    days_of_year: bool = False
    keep_clouds: bool = False
    notes: tuple[str, ...] = ()

    def sources(self) -> list[Source]:
        return list(dict.fromkeys(layer.source for visit in self.visits for layer in visit.layers()))

    def with_sources(self, change: Callable[[Source], Source]) -> "Stack":
        """The same stack, read through other sources that have the same bands."""
        changed = {source: change(source) for source in self.sources()}

        def moved(layer: Layer) -> Layer:
            return Layer(changed[layer.source], layer.band)

        visits = [
            Visit(
                {name: moved(layer) for name, layer in visit.values.items()},
                [(moved(layer), coding) for layer, coding in visit.clouds],
                visit.days and moved(visit.days),
            )
            for visit in self.visits
        ]
        return replace(self, visits=visits)


class Column(NamedTuple):
    """A band on a date. With no ``quantity``, it is the pixels' own times; with no ``date``, it is empty."""

    name: str
    date: int | None = None
    quantity: str | None = None


class StackSource(Source):
    """Some columns of a stack, with no data where there is cloud.

    Files are decoded a row of tiles at a time. Where that row of all dates is too large for memory, it is
    held in a temporary file, so that no tile is decoded twice however wide the scene.
    """

    def __init__(self, stack: Stack, columns: Sequence[Column]) -> None:
        self.stack, self.columns, sources = stack, tuple(columns), stack.sources()
        self._layers = [self._layer(column) for column in columns]
        self._times = [at for at, each in enumerate(columns) if each.date is not None and not each.quantity]
        dtype = self._common_type()
        run = min(
            max(source.tile_lines or 1 for source in sources),
            *(max(1, LARGEST_STRIP_BYTES // _line_bytes(source)) for source in sources),
        )
        files = dict.fromkeys([*stack.files, *(path for source in sources for path in source.files)])
        super().__init__(stack.name, (*sources[0].shape[:2], len(columns)), dtype, list(files), run)
        self._run = min(run, self.shape[0])
        located = (source for source in sources if source.georeference.transform is not None)
        self.georeference = next(located, sources[0]).georeference
        self.path, self.date, self.notes = stack.path, None, list(stack.notes)
        self.quantity = next((layer.source.units for layer in self._layers if layer), None)
        self.bands = [self._band(*pair) for pair in zip(columns, self._layers, strict=True)]

    def _layer(self, column: Column) -> Layer | None:
        if column.date is None or column.quantity is None:
            return None
        return self.stack.visits[column.date].values.get(column.quantity)

    def _common_type(self) -> np.dtype:
        """The files' own integers if each has a value for no data, which then stands for cloud too."""
        layers = list(filter(None, self._layers))
        if self._times or not layers:
            return np.dtype(np.float64)
        dtype = np.result_type(*(layer.source.dtype for layer in layers))
        if dtype.kind in "iu":
            limits, blanks = np.iinfo(dtype), [layer.facts.nodata for layer in layers]
            if all(
                each is not None and each % 1 == 0 and limits.min <= each <= limits.max for each in blanks
            ):
                return dtype
        return np.result_type(dtype, np.float32)

    def _band(self, column: Column, layer: Layer | None) -> Band:
        if layer is None:
            return Band(column.name, nodata=None if self.dtype.kind == "f" else 0)
        return Band(column.name, None, layer.facts.nodata, layer.facts.scale, layer.facts.offset)

    @property
    def _spills(self) -> bool:
        return self._run > 1 and self._run * _line_bytes(self) > 2 * _STRIP_BYTES

    @property
    def strip_lines(self) -> int:
        lines = max(1, _STRIP_BYTES // _line_bytes(self))
        return lines if self._spills else max(1, lines // self._run) * self._run

    def load(self, start: int, stop: int) -> np.ndarray:
        planes = np.empty((self.shape[2], stop - start, self.shape[1]), self.dtype)
        if self._spills:
            for top in range(start - start % self._run, stop, self._run):
                first, last = max(start, top), min(stop, top + self._run)
                spill = _spilled(self, top, min(top + self._run, self.shape[0]))
                spill.read(first - top, planes[:, first - start : last - start])
        else:
            for position, plane in self.planes(start, stop):
                planes[position] = plane
        if self._times:
            # Times alone must not make a pixel look observed.
            seen = np.zeros(planes.shape[1:], dtype=bool)
            for plane, band, layer in zip(planes, self.bands, self._layers, strict=True):
                if layer is not None:
                    seen |= ~np.isnan(plane) & (plane != band.nodata)
            planes[self._times] = np.where(seen, planes[self._times], np.nan)
        return np.moveaxis(planes, 0, 2)

    def planes(self, start: int, stop: int) -> Iterator[tuple[int, np.ndarray]]:
        """Each column's position and (lines, columns), in the order that decodes each file once."""
        loaded = lru_cache(3)(lambda source: source.load(start, stop))
        shape = (stop - start, self.shape[1])

        def stored(layer: Layer) -> np.ndarray:
            return loaded(layer.source)[..., layer.band]

        @lru_cache(1)
        def hidden(date: int) -> np.ndarray:
            found = np.zeros(shape, dtype=bool)
            for layer, coding in self.stack.visits[date].clouds:
                found |= coding.hidden(stored(layer), self.stack.keep_clouds)
            return found

        rank = {source: at for at, source in enumerate(self.stack.sources())}
        order = [-1 if layer is None else rank[layer.source] for layer in self._layers]
        for position in np.argsort(order, kind="stable").tolist():
            (_, date, quantity), layer = self.columns[position], self._layers[position]
            blank = np.asarray(np.nan if self.dtype.kind == "f" else self.bands[position].nodata, self.dtype)
            if date is not None and layer is not None:
                values = stored(layer)
                yield position, np.where(hidden(date) | np.ma.getmask(values), blank, np.ma.getdata(values))
            elif date is not None and quantity is None and (days := self.stack.visits[date].days):
                own = _decoded(stored(days), days.facts)
                if self.stack.days_of_year:
                    own = as_numbers(nearest_dates(own, self.stack.times[date], days.source.name))
                yield position, own
            else:
                yield position, np.full(shape, blank)


def _line_bytes(source: Source) -> int:
    return source.shape[1] * source.shape[2] * source.dtype.itemsize


def _decoded(stored: np.ndarray, band: Band) -> np.ndarray:
    values = np.ma.filled(stored.astype(np.float64), np.nan)
    if band.nodata is not None:
        values[values == band.nodata] = np.nan
    return values if (band.scale, band.offset) == (1, 0) else values * band.scale + band.offset


class _Spill:
    """Some lines of every column, in a temporary file that goes when this does."""

    def __init__(self, source: StackSource, start: int, stop: int) -> None:
        self._file, self._turn = tempfile.TemporaryFile(prefix="mixmod-"), threading.Lock()  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._line = source.shape[1] * source.dtype.itemsize
        self._plane = (stop - start) * self._line
        for position, plane in source.planes(start, stop):
            self._file.seek(position * self._plane)
            self._file.write(np.ascontiguousarray(plane, source.dtype).data)

    def read(self, first: int, planes: np.ndarray) -> None:
        """Fill (all columns, lines, width) from this line on."""
        with self._turn:
            for position, plane in enumerate(planes):
                self._file.seek(position * self._plane + first * self._line)
                self._file.readinto(plane.data)


_spilled = lru_cache(maxsize=1)(_Spill)
