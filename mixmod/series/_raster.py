"""A series of images as one raster of dates × bands."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from mixmod._core.errors import listing
from mixmod._core.times import as_numbers, as_times, same_kind, spell
from mixmod.io.rasters._raster import Raster, raster_of, source_of
from mixmod.series._columns import blocks_of, column_names
from mixmod.series._shapes import band_names, layers_of_cube
from mixmod.series._stack import Column, Flags, Layer, Stack, StackSource, Visit

if TYPE_CHECKING:
    from mixmod.models import BlockDiagonal, GaussianProcess


class SeriesRaster(Raster):
    """Images of one place on many dates, as a `Raster` with NaN for cloud. It is read by windows.

    Its bands are those of the first date, then those of the second, and so on, with names such as
    ``"ndvi 2024-03-31"``. `open_series` gives one that stays in its files.

    Args:
        cube: (dates, rows, columns) for one band, (dates, bands, rows, columns), or a dict from each
            band's name to its (dates, rows, columns). It is not copied or changed.
        times: (dates,) datetimes or numbers.
        cloud: (dates, rows, columns), true or 1 where the ground is hidden.
        bands: the names of an array's bands.
        own_times: (dates, rows, columns), when each pixel was really observed.
        name, crs, transform, nodata: as in `Raster`.

    Attributes:
        times: (dates,) datetimes or numbers.
        quantities: the names of the bands of one date.
        has_own_times: whether pixels have times of their own, which only a `GaussianProcess` uses.
    """

    def __init__(
        self,
        cube: Any,
        times: Any,
        *,
        cloud: Any = None,
        bands: Sequence[str] | None = None,
        own_times: Any = None,
        name: str = "series",
        crs: Any = None,
        transform: Any = None,
        nodata: float | None = None,
    ) -> None:
        times = as_times(times)
        layers = layers_of_cube(cube, times.size, bands, cloud, own_times)
        if layers[0].ndim != 3:
            raise ValueError(f"a band must be dates × rows × columns, not of shape {layers[0].shape}")
        names = band_names(list(cube) if isinstance(cube, Mapping) else bands, len(layers))

        def by_date(array: Any, nodata: float | None = None) -> list[Layer]:
            lines = np.moveaxis(np.asanyarray(array), 0, 2)
            source = source_of(Raster(lines, name=name, crs=crs, transform=transform, nodata=nodata))
            return [Layer(source, date) for date in range(times.size)]

        dates = zip(*(by_date(layer, nodata) for layer in layers), strict=True)
        visits = [Visit(dict(zip(names, each, strict=True))) for each in dates]
        for visit, layer in zip(visits, [] if cloud is None else by_date(cloud), strict=False):
            visit.clouds.append((layer, Flags(layer)))
        if own_times is not None:
            own = as_numbers(same_kind(own_times, "own_times", times, True))
            for visit, layer in zip(visits, by_date(own), strict=True):
                visit.days = layer
        vars(self).update(vars(series_of(Stack(name, times, names, visits))))

    @property
    def times(self) -> np.ndarray:
        """(dates,) the time of each image in the series."""
        return stack_of(self).times

    @property
    def quantities(self) -> tuple[str, ...]:
        """The names of the bands of one date."""
        return stack_of(self).quantities

    @property
    def has_own_times(self) -> bool:
        """Whether pixels carry their own days of observation, as in MODIS composites."""
        return any(visit.days for visit in stack_of(self).visits)

    @property
    def description(self) -> str:
        """What the series holds, and what was used, masked and left out in reading it."""
        (rows, columns, _), times, count = self.shape, self.times, len(self.quantities)
        start = (
            f"{self.name} holds time series of {rows:,}×{columns:,} pixels, with {len(times):,} "
            f"date{'s' * (len(times) > 1)} from {spell(times.min())} to {spell(times.max())} and "
            f"{count} band{'s' * (count > 1)}: {listing(self.quantities, 13)}."
        )
        return " ".join([start, *self.notes])

    def process(self, **options: Any) -> "GaussianProcess":
        """A `GaussianProcess` for these times and bands. ``options`` are its other arguments."""
        from mixmod.models import GaussianProcess

        return GaussianProcess(self.times, bands=self.quantities, own_times=self.has_own_times, **options)

    def blocks(self, independent: Literal["bands", "dates"], covariance: Any = "VVV") -> "BlockDiagonal":
        """A `BlockDiagonal` with ``independent`` bands or dates."""
        return blocks_of(np.ones((len(self.times), len(self.quantities))), independent, covariance)

    def __repr__(self) -> str:
        sizes = f"{self.shape[0]} rows, {self.shape[1]} columns, {len(self.times)} dates"
        return f"<SeriesRaster {self.name!r}: {sizes}, {len(self.quantities)} band(s)>"


def _columns(stack: Stack) -> dict[str, Column]:
    dates = range(len(stack.times))
    cells: list[tuple[int, str | None]] = [(date, name) for date in dates for name in stack.quantities]
    names = column_names(stack.times, stack.quantities, own_times=True)
    cells += [(date, None) for date in dates]
    return {name: Column(name, *cell) for name, cell in zip(names, cells, strict=True)}


def series_of(stack: Stack) -> SeriesRaster:
    """The raster that reads a stack."""
    series = SeriesRaster.__new__(SeriesRaster)
    columns = [column for column in _columns(stack).values() if column.quantity is not None]
    vars(series).update(vars(raster_of(StackSource(stack, columns))))
    return series


def stack_of(series: SeriesRaster) -> Stack:
    source = source_of(series)
    assert isinstance(source, StackSource)
    return source.stack


def with_columns(series: SeriesRaster, names: Sequence[str]) -> Raster:
    """A plain raster of these columns, named as by `column_names`. One that the series lacks is empty."""
    stack = stack_of(series)
    kept = set(series.band_names)
    known = {name: each for name, each in _columns(stack).items() if name in kept or each.quantity is None}
    raster = raster_of(StackSource(stack, [known.get(name, Column(name)) for name in names]))
    raster.name = series.name
    return raster
