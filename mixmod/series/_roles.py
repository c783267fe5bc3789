"""Which of the named arrays or layers of a series are its bands, its clouds and its dates."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from mixmod._core.errors import Advice, Option, listing
from mixmod._core.times import are_dates
from mixmod.series._shapes import CLOUD_NAMES, DAY_NAMES, TIME_NAMES, named


def dates_among(names: list[str], date: str | None, path: Path, kind: str) -> str:
    found = named("date", names, TIME_NAMES) if date is None else date
    if found not in names:
        cause = f"{path.name} needs {kind} called {date or 'dates'!r}; choose another name with "
        raise ValueError(Advice(cause, Option("date")))
    return found


def roles_of(
    owner: str, names: list[str], bands: Sequence[str] | None, cloud: str | None
) -> tuple[list[str], str | None, str | None]:
    """The names of the bands to read, of the cloud mask, and of the pixels' own days of the year."""
    cloud = named("cloud", names, CLOUD_NAMES) if cloud is None else cloud
    days = next((name for name in names if name.lower() in DAY_NAMES), None)
    rest = [name for name in names if name not in (cloud, days)]
    chosen = rest if bands is None else np.atleast_1d(bands).tolist()
    if absent := [name for name in (*chosen, cloud) if name is not None and name not in names]:
        raise ValueError(f"{owner} has no {listing(absent)}; it holds {listing(names, 13)}")
    if not chosen:
        raise ValueError(f"{owner} holds no band of dates × rows × columns")
    return chosen, cloud, days


def check_days(name: str, times: np.ndarray, n_layers: int) -> None:
    if not are_dates(times) or n_layers != len(times):
        raise ValueError(f"{name!r} needs a layer for each date, and dates that are datetimes, not numbers")
