"""Time series, between the shapes that they come in and the rows that a mixture takes."""

import copy
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from mixmod._core.errors import Advice, warn
from mixmod._core.times import as_numbers, as_times, from_numbers, same_kind
from mixmod.series._columns import (
    PROCESS,
    blocks_of,
    check_bands,
    check_columns,
    column_names,
    fitted_names,
    sees_bands,
    time_names,
    warn_of_common_times,
    warn_of_empty,
)
from mixmod.series._raster import SeriesRaster, with_columns
from mixmod.series._shapes import band_names, by_pixel, layers_of_cube, pivot

if TYPE_CHECKING:
    from mixmod.estimators import Mixture
    from mixmod.models import BlockDiagonal, GaussianProcess


class Series:
    """n time series of the same bands, in memory. `read_series`, `from_cube` and `from_table` make one.

    Args:
        values: (n, T, bands), or (n, T) for one band. NaN is a cloud.
        times: (T,) datetimes or numbers.
        bands: their names.
        own_times: (n, T) when each series was really observed, if that differs between them.
        ids: (n,) a name for each series.

    Attributes:
        values: (n, T, bands) float64. With ``times``, ``bands``, ``own_times`` and ``ids``, as above.
        grid: the shape of a cube's pixels, such as (rows, columns); (n,) for anything else.
        raster: for series read from images, a `SeriesRaster` of them, with their georeferencing; else None.
        is_ragged: whether a position along time is only "the j-th observation", as in a table of
            scattered dates.
        files: every file that was read.
    """

    def __init__(
        self,
        values: Any,
        times: Any,
        *,
        bands: Sequence[str] | None = None,
        own_times: Any = None,
        ids: Any = None,
    ) -> None:
        cells, self.times = np.ma.asarray(values, dtype=np.float64).filled(np.nan), as_times(times)
        if cells.ndim not in (2, 3) or cells.shape[1:2] != self.times.shape or cells.size == 0:
            raise ValueError(
                f"values must be series × {self.times.size} times × bands, not of shape {cells.shape}"
            )
        self.values = np.atleast_3d(cells)
        n, _, count = self.values.shape
        self.bands = band_names(bands, count)
        self.own_times = None if own_times is None else same_kind(own_times, "own_times", self.times, True)
        self.ids = pd.RangeIndex(n, name="id") if ids is None else pd.Index(ids)
        if len(self.ids) != n:
            raise ValueError(f"ids has {len(self.ids)} entries for {n} series")
        if self.own_times is not None:
            if self.own_times.shape != self.values.shape[:2]:
                raise ValueError(
                    f"own_times must have shape {self.values.shape[:2]}, not {self.own_times.shape}"
                )
            if undated := int((np.isnan(self.own_times) & ~np.isnan(self.values).all(2)).sum()):
                warn(f"{undated:,} observation(s) have no time of their own, and take the common one")
        self.grid: tuple[int, ...] = (n,)
        self.raster: SeriesRaster | None = None
        self.files: tuple[Path, ...] = ()
        self.is_ragged = False

    @classmethod
    def from_cube(
        cls,
        cube: Any,
        times: Any,
        *,
        cloud: Any = None,
        bands: Sequence[str] | None = None,
        own_times: Any = None,
    ) -> "Series":
        """One series for each pixel, line after line. The cube is not changed.

        Args:
            cube: (dates, rows, columns) for one band, (dates, bands, rows, columns), or a dict from each
                band's name to its (dates, rows, columns).
            times: (dates,) datetimes or numbers.
            cloud: (dates, rows, columns), true or 1 where the ground is hidden.
            bands: the names of an array's bands.
            own_times: (dates, rows, columns), when each pixel was really observed.
        """
        times = as_times(times)
        layers = layers_of_cube(cube, times.size, bands, cloud, own_times)
        values, grid = by_pixel(layers, cloud), layers[0].shape[1:]
        own = None if own_times is None else np.asarray(own_times).reshape(times.size, -1).T
        series = cls(values, times, bands=list(cube) if isinstance(cube, Mapping) else bands, own_times=own)
        series.grid = grid
        return series

    @classmethod
    def from_raster(cls, raster: SeriesRaster) -> "Series":
        """One series for each pixel, line after line, read whole."""
        times, bands, has_own = raster.times, raster.quantities, raster.has_own_times
        cells = with_columns(raster, column_names(times, bands, has_own)).pixels[:]
        values, own = np.split(cells, [len(times) * len(bands)], axis=1)
        own_times = from_numbers(own, times) if has_own else None
        series = cls(values.reshape(len(cells), len(times), -1), times, bands=bands, own_times=own_times)
        series.grid, series.raster, series.files = raster.shape[:2], raster, raster.files
        return series

    @classmethod
    def from_table(
        cls,
        frame: pd.DataFrame,
        *,
        id: str | Sequence[str] | None = None,
        date: str | None = None,
        bands: Sequence[str] | None = None,
        cloud: str | None = None,
    ) -> "Series":
        """One series for each id of a long table, in the order that they first appear.

        Args:
            frame: a row for each id and date.
            id: the column, or columns, that tell series apart. By default one called id, pixel or series.
            date: the column of datetimes or numbers. By default one called date, time or day.
            bands: the columns of values. By default every other numeric one.
            cloud: a column that is true or 1 where the ground is hidden. By default one called cloud.
        """
        found = pivot(frame, id, date, bands, cloud)
        series = cls(found.values, found.times, bands=found.bands, own_times=found.own_times, ids=found.ids)
        series.is_ragged = found.own_times is not None
        return series

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        count, dates, bands = self.values.shape
        own = " of their own" * (self.own_times is not None)
        cloudy = np.isnan(self.values).mean()
        return f"<Series: {count:,} series, {dates:,} times{own}, {bands} band(s), {cloudy:.0%} missing>"

    # To a mixture

    def process(self, **options: Any) -> "GaussianProcess":
        """A `GaussianProcess` for these times and bands. ``options`` are its other arguments."""
        from mixmod.models import GaussianProcess

        return GaussianProcess(self.times, bands=self.bands, own_times=self.own_times is not None, **options)

    def blocks(self, independent: Literal["bands", "dates"], covariance: Any = "VVV") -> "BlockDiagonal":
        """A `BlockDiagonal` with ``independent`` bands or dates, for the columns of `rows`."""
        return blocks_of(np.asarray(~np.isnan(self.values).all(0)), independent, covariance)

    def rows(self, component: Any = None) -> pd.DataFrame:
        """The frame to fit ``component`` to: a row for each series, and a column for each date and band.

        A `GaussianProcess` gets every date, and the series' own times. Any other family gets the common
        times, without the columns that no series has, and a warning says what it misses.
        """
        from mixmod.models import GaussianProcess

        if isinstance(component, GaussianProcess) and component.own_times:
            own = (
                np.broadcast_to(self.times, self.values.shape[:2])
                if self.own_times is None
                else self.own_times
            )
            names = column_names(self.times, self.bands, own_times=True)
            return pd.DataFrame(np.hstack([self._frame(), as_numbers(own)]), self.ids, names, copy=False)
        frame = self._on_common_times()
        empty = np.asarray(np.isnan(self.values).all(0))
        if isinstance(component, GaussianProcess) or not empty.any():
            return frame
        warn_of_empty(
            np.array(time_names(self.times))[empty.any(1)].tolist(), empty.sum(), "that no series has"
        )
        return frame.loc[:, ~empty.ravel()]

    def match(self, mixture: "Mixture") -> tuple["Mixture", pd.DataFrame]:
        """A fitted mixture and rows that suit each other, to predict on these series.

        A `GaussianProcess` is moved, in a copy, to these series' times. Any other family gets the columns
        that it was fitted on, matched by date and band, with a warning about those that differ.
        """
        from mixmod.estimators._base import innermost
        from mixmod.models import GaussianProcess
        from mixmod.series._curves import moved, warn_beyond

        if not sees_bands(mixture):
            raise ValueError(
                "this model transforms the bands of a series of images first; use its maps method"
            )
        mixture = innermost(mixture)
        component = getattr(mixture, "component_", None)
        if isinstance(component, GaussianProcess):
            series, has_own = self._with_bands(component.layout.band_names), self.own_times is not None
            rows = series.rows(series.process())
            result = moved(mixture, self.times, list(rows.columns), has_own)
            warn_beyond(component, as_numbers(self.times if self.own_times is None else self.own_times))
            return result, rows
        frame, wanted = self._on_common_times(), fitted_names(mixture)
        check_columns(wanted, list(frame.columns), frame.columns[frame.notna().any()])
        return mixture, frame.reindex(columns=wanted)

    def _frame(self) -> pd.DataFrame:
        names = column_names(self.times, self.bands)
        return pd.DataFrame(self.values.reshape(len(self), -1), self.ids, names, copy=False)

    def _on_common_times(self) -> pd.DataFrame:
        if self.is_ragged:
            cause = "these series share too few dates to have a column for each; use "
            raise ValueError(Advice(cause, PROCESS, ", or round the dates to a common calendar"))
        if self.own_times is not None:
            warn_of_common_times()
        return self._frame()

    def _with_bands(self, bands: Sequence[str]) -> "Series":
        check_bands(bands, self.bands)
        series = copy.copy(self)
        if tuple(bands) != self.bands:
            series.values, series.bands = (
                self.values[..., [self.bands.index(name) for name in bands]],
                tuple(bands),
            )
        return series

    # And back

    def impute(self, mixture: "Mixture") -> "Series":
        """A copy with the clouds filled by a fitted mixture. A date that it does not model stays missing."""
        mixture, rows = self.match(mixture)
        frame = self._frame()
        filled = mixture.impute(rows).reindex(columns=frame.columns).to_numpy().reshape(self.values.shape)
        series = copy.copy(self)
        series.values = np.where(np.isnan(self.values) & self._exists()[..., None], filled, self.values)
        if unfilled := int((np.isnan(series.values).any(2) & self._exists()).any(0).sum()):
            warn(
                f"{unfilled} date(s) stay missing, as the model lacks them; a GaussianProcess fills any date"
            )
        return series

    def _exists(self) -> np.ndarray:
        """(n, T), false for the padding of series that have fewer observations than the longest."""
        if self.is_ragged and self.own_times is not None:
            return ~np.isnan(self.own_times)
        return np.ones(self.values.shape[:2], dtype=bool)

    def unstack(self, results: Any) -> np.ndarray:
        """Results for each series, such as labels (n,) or probabilities (n, K), on the cube's grid."""
        results = np.asarray(results)
        if results.shape[:1] != (len(self),):
            raise ValueError(
                f"results must have a row for each of {len(self):,} series, not shape {results.shape}"
            )
        return results.reshape(*self.grid, *results.shape[1:])

    def to_cube(self) -> np.ndarray:
        """The values as (dates, bands, rows, columns)."""
        return np.moveaxis(self.unstack(self.values), (-2, -1), (0, 1))

    def to_table(self) -> pd.DataFrame:
        """The values as a long table, with a column for each band, indexed by id and date."""
        series, slots = np.nonzero(self._exists())
        times = as_numbers(self.times)[slots]
        if self.own_times is not None:
            own = as_numbers(self.own_times)[series, slots]
            times = np.where(np.isnan(own), times, own)
        frame = pd.DataFrame(self.values[series, slots], self.ids[series], list(self.bands))
        return frame.set_index(pd.Index(from_numbers(times, self.times), name="date"), append=True)
