"""Time series in a .npz or .mat file: a list of dates, and an array for each band."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mixmod._core.errors import listing, warn
from mixmod._core.times import as_times
from mixmod.io.rasters._arrays import variables_in
from mixmod.series._roles import check_days, dates_among, roles_of
from mixmod.series._shapes import TIME_NAMES, nearest_dates

ARCHIVES = (".npz", ".mat")


def lists_dates(file: Path) -> bool:
    """Whether an archive has dates beside a cube, and so is not a plain image."""
    found = variables_in(file)
    listed = any(each.name.lower() in TIME_NAMES and each.long_axes == 1 for each in found)
    return listed and any(len(each.shape) == 3 for each in found)


def read_archive(
    file: Path, date: str | None, bands: Sequence[str] | None, cloud: str | None
) -> dict[str, Any]:
    """The arguments of `Series.from_cube`."""
    arrays = {each.name: each for each in variables_in(file)}
    date = dates_among(list(arrays), date, file, "an array")
    times = as_times(np.ravel(arrays.pop(date).load()), f"{date!r} in {file.name}")
    cubes = [name for name, each in arrays.items() if len(each.shape) == 3]
    if bands is None and (others := [name for name in arrays if name not in (*cubes, cloud)]):
        warn(f"left out {listing(others)} in {file.name}: not dates × rows × columns")
    chosen, cloud, days = roles_of(file.name, cubes if bands is None else list(arrays), bands, cloud)
    own_times = None
    if days is not None:
        own = arrays[days].load()
        check_days(days, times, len(own))
        own_times = nearest_dates(own, times.reshape(-1, *[1] * (own.ndim - 1)), days)
    return {
        "cube": {name: arrays[name].load() for name in chosen},
        "times": times,
        "cloud": None if cloud is None else arrays[cloud].load(),
        "own_times": own_times,
    }
