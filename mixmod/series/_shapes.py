"""Cubes and long tables as arrays of series × times × bands."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from mixmod._core.errors import Advice, Option, listing, warn
from mixmod._core.times import as_numbers, as_times, from_numbers

ID_NAMES = ("id", "pixel", "series", "pixel_id", "series_id")
TIME_NAMES = ("date", "dates", "time", "times", "timeline", "datetime", "timestamp", "day")
CLOUD_NAMES = ("cloud", "clouds", "cloudy", "cloud_mask")
DAY_NAMES = ("doy", "day_of_year")

_SPARSEST = 3  # Series share a column for each date until that makes them this many times longer.


def named(role: str, names: Sequence[Any], usual: Sequence[str]) -> Any:
    """The one of ``names`` that is usual for a role, or None."""
    found = [name for name in names if str(name).lower() in usual]
    if len(found) > 1:
        raise ValueError(Advice(f"{listing(found)} could each be the {role}; choose one with ", Option(role)))
    return found[0] if found else None


def cloudy(mask: Any, file: str | None = None) -> np.ndarray:
    """Booleans. Where the mask itself has no data, nothing says that the ground was seen."""
    given, owner = np.ma.asarray(mask), "the cloud mask" if file is None else f"the cloud mask in {file}"
    if given.dtype.kind not in "biuf":
        raise ValueError(f"{owner} holds {given.dtype}; use true or 1 for cloud, else false or 0")
    values = np.ma.filled(given.astype(np.float32), np.nan)
    if (other := (values != 0) & (values != 1) & ~np.isnan(values)).any():
        raise ValueError(f"{owner} holds {values[other][0]:g}; turn it into 1 for cloud and 0 for clear")
    return values != 0


def nearest_dates(days: np.ndarray, layer: Any, name: str) -> np.ndarray:
    """Days of the year as dates, each in the year nearest to the date of its ``layer``."""
    if (wrong := (days < 1) | (days > 366)).any():
        raise ValueError(
            f"{name!r} holds {days[wrong][0]:g}, which is not a day from 1 to 366; mark it as no data"
        )
    year = layer.astype("datetime64[Y]")
    ahead = days - 1 - (layer - year) / np.timedelta64(1, "D")
    own_year = year - np.nan_to_num(ahead / 365.25).round().astype("timedelta64[Y]")
    return own_year + np.round((days - 1.0) * 86_400).astype("timedelta64[s]")


def band_names(given: Any, count: int) -> tuple[str, ...]:
    names = [f"band {index}" for index in range(count)] if given is None else np.atleast_1d(given)
    bands = tuple(map(str, names))
    if not len(bands) == len(set(bands)) == count:
        raise ValueError(f"bands must be {count} different names, not {listing(bands, 10)}")
    return bands


def layers_of_cube(cube: Any, n_times: int, names: Any, cloud: Any, own_times: Any) -> list[np.ndarray]:
    """Each band as (dates, rows, columns) or (dates, series), checked against all that goes with it."""
    if isinstance(cube, Mapping) and names is not None:
        raise ValueError("a dict of cubes names its own bands; leave bands out")
    if isinstance(cube, Mapping):
        layers = {f"the band {name!r}": np.asanyarray(band) for name, band in cube.items()}
    else:
        array = np.asanyarray(cube)
        bands = array.swapaxes(0, 1) if array.ndim == 4 else [array]
        layers = {f"band {index} of the cube": band for index, band in enumerate(bands)}
    shape: tuple[int, ...] = next(iter(layers.values())).shape if layers else ()
    if len(shape) not in (2, 3) or shape[0] != n_times:
        raise ValueError(
            f"a band must be {n_times} dates × rows × columns, not of shape {shape}; put dates first"
        )
    for name, layer in {**layers, "cloud": cloud, "own_times": own_times}.items():
        if layer is not None and np.shape(layer) != shape:
            raise ValueError(f"{name} has shape {np.shape(layer)}, but the first band has {shape}")
    for name, layer in layers.items():
        if layer.dtype.kind not in "biuf":
            raise ValueError(f"{name} holds {layer.dtype} values, not real numbers")
    return list(layers.values())


def by_pixel(layers: Sequence[np.ndarray], cloud: Any) -> np.ndarray:
    """(pixels, dates, bands) with NaN for clouds."""
    n_times = len(layers[0])
    values = np.empty((layers[0][0].size, n_times, len(layers)))
    for index, layer in enumerate(layers):
        values[..., index] = np.ma.asarray(layer, dtype=np.float64).filled(np.nan).reshape(n_times, -1).T
    if cloud is not None:
        values[cloudy(cloud).reshape(n_times, -1).T] = np.nan
    return values


class Pivoted(NamedTuple):
    values: np.ndarray
    times: np.ndarray
    own_times: np.ndarray | None
    bands: list[str]
    ids: pd.Index


def pivot(frame: pd.DataFrame, id: Any, date: str | None, bands: Any, cloud: str | None) -> Pivoted:
    """A long table's series. Two rows of one id and date are two observations."""
    keys, date, bands, cloud = _roles(frame, id, date, bands, cloud)
    for name in (*keys, date):
        if frame[name].isna().any():
            row = int(frame[name].isna().argmax())
            raise ValueError(f"column {name!r} is empty in row {row}; every row needs its id and date")
    index = pd.MultiIndex.from_frame(frame[keys]) if len(keys) > 1 else pd.Index(frame[keys[0]])
    series, ids = index.factorize()
    times = as_times(frame[date], f"column {date!r}")
    cells = frame[bands].to_numpy(dtype=np.float64, na_value=np.nan, copy=True)
    if cloud is not None:
        flags = frame[cloud]
        cells[
            cloudy(flags.astype("Float64").to_numpy(float, na_value=np.nan) if _is_number(flags) else flags)
        ] = np.nan

    rows = pd.DataFrame({"series": series, "time": times})
    rows["repeat"] = rows.groupby(["series", "time"]).cumcount()
    if repeats := int((rows["repeat"] > 0).sum()):
        warn(f"{repeats:,} row(s) repeat the id and date of another, and are kept as further observations")
    dated, longest = rows.groupby(["time", "repeat"]), int(np.bincount(series).max())
    if dated.ngroups <= _SPARSEST * longest:
        slots, own_times = dated.ngroup().to_numpy(), None
        common = as_times(dated.size().index.get_level_values("time"))
    else:
        slots = rows.groupby("series")["time"].rank(method="first").to_numpy(dtype=np.int64) - 1
        own_times = np.full((len(ids), longest), None, dtype=times.dtype)
        own_times[series, slots] = times
        common = from_numbers(np.quantile(as_numbers(times), np.linspace(0, 1, longest)), times)
    values = np.full((len(ids), len(common), len(bands)), np.nan)
    values[series, slots] = cells
    return Pivoted(values, common, own_times, bands, ids.set_names(keys))


def _is_number(column: pd.Series) -> bool:
    return types.is_numeric_dtype(column) and not types.is_complex_dtype(column)


def _roles(
    frame: pd.DataFrame, id: Any, date: Any, bands: Any, cloud: Any
) -> tuple[list[str], str, list[str], Any]:
    """The columns of ids, of dates, of bands and of clouds."""
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(f"a long table must be a DataFrame, not a {type(frame).__name__}")
    if frame.empty:
        raise ValueError("the table has no rows or no columns")
    names = list(frame.columns)
    id = named("id", names, ID_NAMES) if id is None else id
    date = named("date", names, TIME_NAMES) if date is None else date
    cloud = named("cloud", names, CLOUD_NAMES) if cloud is None else cloud
    for role, found in (("id", id), ("date", date)):
        if found is None:
            cause = f"no column is called {role!r}; name one of {listing(names, 10)} with "
            raise ValueError(Advice(cause, Option(role)))
    keys, chosen = (list(each) if types.is_list_like(each) else [each] for each in (id, bands))
    taken = [name for name in (*keys, date, cloud, *chosen) if name is not None]
    if absent := [name for name in taken if name not in names]:
        raise ValueError(f"there is no column {listing(absent)}; the columns are {listing(names, 10)}")
    if len(set(taken)) < len(taken):
        raise ValueError(f"id, date, cloud and bands must be different columns, not {listing(taken, 10)}")
    if bands is None:
        chosen = [name for name in names if name not in taken and _is_number(frame[name])]
        if others := [name for name in names if name not in (*taken, *chosen)]:
            warn(f"left out the column(s) {listing(others)}, which are not numbers")
    if words := [name for name in chosen if not _is_number(frame[name])]:
        raise ValueError(f"the band(s) {listing(words)} do not hold numbers")
    if not chosen:
        raise ValueError("the table has no numeric column besides its ids and dates, so there is no band")
    return keys, date, chosen, cloud
