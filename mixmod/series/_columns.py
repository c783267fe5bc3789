"""The columns that a series gives a mixture, a band on a date each, and finding a model's among them."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from mixmod._core.errors import Advice, Option, listing, warn
from mixmod._core.times import spell

if TYPE_CHECKING:
    from mixmod.models import BlockDiagonal

#: How a message names the one family that knows about time.
PROCESS = Option("component", "gaussian-process", "a GaussianProcess")


def time_names(times: np.ndarray) -> list[str]:
    """Each time as text, with a number after a repeat."""
    names, seen = [], Counter[str]()
    for name in map(spell, times):
        seen[name] += 1
        names.append(name if seen[name] == 1 else f"{name} #{seen[name]}")
    return names


def column_names(times: np.ndarray, bands: Sequence[str], own_times: bool = False) -> list[str]:
    """The bands of the first time, then those of the second, and so on; then any times of the row's own."""
    dates = time_names(times)
    values = [f"{band} {date}" for date in dates for band in bands]
    return values + [f"time of {date}" for date in dates if own_times]


def blocks_of(
    present: np.ndarray, independent: Literal["bands", "dates"], covariance: Any
) -> "BlockDiagonal":
    """A `BlockDiagonal` for the columns that are ``present`` (dates, bands)."""
    from mixmod.models import BlockDiagonal

    if independent not in ("bands", "dates"):
        raise ValueError(f"independent must be 'bands' or 'dates', not {independent!r}")
    dates, bands = np.nonzero(present)
    return BlockDiagonal((bands if independent == "bands" else dates).tolist(), covariance)


def sees_bands(model: Any) -> bool:
    """Whether a model's mixture was given the columns as they are, and not components of them."""
    return not any(getattr(model, name, None) for name in ("normalise", "n_principal", "context"))


def fitted_names(estimator: Any) -> list[str]:
    if not hasattr(estimator, "feature_names_in_"):
        raise ValueError("the model has no names of dates and bands to match; fit it to Series.rows() first")
    return list(estimator.feature_names_in_)


def check_bands(wanted: Sequence[str], given: Sequence[str]) -> None:
    """Refuse new series that lack a band of a process."""
    if absent := [name for name in wanted if name not in given]:
        raise ValueError(f"the model needs the band(s) {listing(absent)}, but there are {listing(given)}")
    if unused := [name for name in given if name not in wanted]:
        warn(f"left out the band(s) {listing(unused)}, which the model was not fitted on")


def check_columns(wanted: Sequence[str], given: Sequence[str], informative: Iterable[str]) -> None:
    """Say how new series' columns differ from those of a model that is tied to its dates.

    ``informative`` are those of the given columns whose loss is worth a warning.
    """
    offered, known = set(given), set(wanted)
    absent = [name for name in wanted if name not in offered]
    if len(absent) == len(wanted):
        start = f"these series have none of the model's columns, such as {listing(wanted, 2)}; only "
        raise ValueError(Advice(start, PROCESS, " in a single fit predicts at other dates"))
    if absent:
        warn(f"these series lack {listing(absent, 3)}, which count as missing")
    if unused := [name for name in informative if name not in known]:
        warn(f"left out {listing(unused, 3)}, which the model was not fitted on")


def warn_of_common_times() -> None:
    warn(Advice("this model takes every series at the common times; only ", PROCESS, " uses their own"))


def warn_of_empty(dates: Sequence[str], n_columns: int, cause: str) -> None:
    start = f"left out {n_columns} column(s) {cause}, on {len(dates)} date(s): {listing(dates, 3)}; only "
    warn(Advice(start, PROCESS, " can model those"))
