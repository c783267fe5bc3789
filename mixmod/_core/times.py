"""Times, which are either datetimes or plain numbers."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

_EPOCH = np.datetime64(0, "us")
_DAY = np.timedelta64(1, "D")


def as_times(given: Any, name: str = "times", gaps: bool = False) -> np.ndarray:
    """An array of float64, or of datetime64 in UTC. Text must be ISO 8601; ``gaps`` allows NaN and NaT."""
    values = np.asarray(given)
    flat = pd.Series(values.ravel().astype(str) if values.dtype.kind == "S" else values.ravel())
    kind = types.infer_dtype(flat, skipna=True)
    if kind in ("integer", "floating", "mixed-integer-float"):
        times = flat.to_numpy(dtype=np.float64, na_value=np.nan)
    else:
        dates = pd.to_datetime(flat, utc=True, format="ISO8601", errors="coerce")
        if (unread := dates.isna() & flat.notna()).any():
            raise ValueError(
                f"{name} holds {flat[unread].iloc[0]!r}; give numbers, datetimes, or text such as 2024-03-31"
            )
        times = dates.dt.tz_localize(None).to_numpy().astype("datetime64[us]")
    wrong = np.isinf(times) if gaps else ~np.isfinite(times)
    if wrong.any():
        raise ValueError(f"{name} is missing or infinite at position {wrong.argmax()}; give every time")
    return times.reshape(values.shape)


def are_dates(times: np.ndarray) -> bool:
    return times.dtype.kind == "M"


def as_numbers(times: np.ndarray) -> np.ndarray:
    """Numbers as they are, and datetimes as days since 1970."""
    return (times - _EPOCH) / _DAY if are_dates(times) else times


def from_numbers(numbers: np.ndarray, like: np.ndarray) -> np.ndarray:
    """The inverse of `as_numbers`, to the millisecond, for times of the same kind as ``like``."""
    if not are_dates(like):
        return numbers
    return _EPOCH + np.round(numbers * 86_400_000).astype("timedelta64[ms]")


def same_kind(given: Any, name: str, like: np.ndarray, gaps: bool = False) -> np.ndarray:
    """`as_times`, refusing numbers where ``like`` holds dates, and the reverse."""
    times = as_times(given, name, gaps)
    if are_dates(times) != are_dates(like):
        kinds = ("dates", "numbers") if are_dates(like) else ("numbers", "dates")
        raise ValueError(f"{name} must be {kinds[0]}, like the times that it goes with, not {kinds[1]}")
    return times


def spell(time: Any) -> str:
    """A number in full, or a date with its time of day unless that is midnight."""
    if isinstance(time, np.datetime64):
        return pd.Timestamp(time).isoformat().removesuffix("T00:00:00")
    return repr(float(time)).removesuffix(".0")
