"""Choosing the columns of a frame that say something about clusters."""

import re
from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd
from pandas.api import types

from mixmod._core.errors import Advice, Option, listing, warn
from mixmod._core.limits import MAX_LEVELS
from mixmod.io.tables._spelling import DATE, TIME

_THINGS = "sample|record|row|case|serial|order|invoice|receipt|customer|patient|subject|account|ticket|phone"
_IDENTIFIER = re.compile(rf"(.* )?(id|uuid|guid)|id .*|({_THINGS}) ?(number|no|nr|num|#|id|code)")
_ROW_LABEL = re.compile(rf"{_THINGS}|index|idx|rownames?|obs|no|nr|#|unnamed \d+|participant|respondent")
_NOTES = re.compile(r"(.* )?(comments?|notes?|remarks?|description)")
_DATE = re.compile(r"(.* )?(date|datetime|timestamp)( .*)?")
# Dates as numbers: spreadsheet days since 1900, yyyymmdd, and Unix seconds or finer.
_DATE_RANGES = ((20_000, 80_000), (19_000_101, 22_001_231), (5e8, 5e18))
_SHORTEST_COUNTER = 20


def usable_columns(frame: pd.DataFrame, *, keep: str | Iterable[Hashable] = ()) -> pd.DataFrame:
    """The frame without its identifier, date, free-text, constant and empty columns.

    One ``MixmodWarning`` names each column left out and why. Numbers are never left out for being all
    different: only for counting the rows, or for being whole numbers under a name such as ``id``.

    Args:
        frame: the table, which is not changed.
        keep: columns to keep whatever they look like.
    """
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(f"usable_columns takes a DataFrame, not a {type(frame).__name__}")
    kept = [keep] if isinstance(keep, str) else list(keep)
    if unknown := [name for name in kept if name not in frame.columns]:
        raise ValueError(f"cannot keep {listing(unknown)}: the columns are {listing(frame.columns, 10)}")
    reasons = [None if name in kept else _reason(str(name), values) for name, values in frame.items()]
    groups: dict[str, list[Hashable]] = {}
    for name, reason in zip(frame.columns, reasons, strict=True):
        if reason:
            groups.setdefault(reason, []).append(name)
    summary = "; ".join(f"{listing(names, 20)} ({reason})" for reason, names in groups.items())
    if all(reasons):
        raise ValueError(f"no column is left to fit among {len(frame)} rows: {summary or 'there are none'}")
    if groups:
        warn(Advice(f"left out {summary}; ", Option("keep"), " keeps a column"))
    return frame.loc[:, [reason is None for reason in reasons]]


def _reason(name: str, values: pd.Series) -> str | None:
    observed = values.dropna()
    if observed.empty:
        return "empty"
    if types.is_datetime64_any_dtype(values) or isinstance(values.dtype, pd.PeriodDtype):
        return "date"
    # customerID, customer_id and "Customer ID" all become "customer id".
    words = " ".join(re.findall(r"[^\W_]+|#", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))
    if types.is_numeric_dtype(values) or types.is_timedelta64_dtype(values):
        if len(values) > 1 and observed.min() == observed.max():
            return "constant"
        is_real = types.is_integer_dtype(values) or types.is_float_dtype(values)
        return _number_reason(words, observed.to_numpy(float)) if is_real else None
    counts = observed.value_counts()
    counts = counts[counts > 0]
    if len(counts) == 1 and len(values) > 1:
        return "constant"
    return None if isinstance(values.dtype, pd.CategoricalDtype) else _text_reason(words, counts)


def _number_reason(name: str, numbers: np.ndarray) -> str | None:
    if (numbers != np.floor(numbers)).any() or np.isinf(numbers).any():
        return None
    if _DATE.fullmatch(name) and any(
        low <= numbers.min() and numbers.max() <= high for low, high in _DATE_RANGES
    ):
        return "date"
    if _IDENTIFIER.fullmatch(name):
        return "identifier"
    if _ROW_LABEL.fullmatch(name) and len(np.unique(numbers)) == len(numbers):
        return "identifier"
    long_enough = len(numbers) >= (3 if name == "column 1" else _SHORTEST_COUNTER)
    return "row counter" if long_enough and numbers[0] in (0, 1) and (np.diff(numbers) == 1).all() else None


def _text_reason(name: str, counts: pd.Series) -> str | None:
    levels, cells = len(counts), counts.sum()
    common = pd.Series(counts.index[:1000].map(str), dtype=object)
    if common.str.fullmatch(f"{DATE}|{TIME}").mean() > 0.8:
        return "date"
    length = common.str.split().str.len().mean()
    if length >= 3 and (
        _NOTES.fullmatch(name) or (length >= 4 and (counts == 1).sum() >= max(5, levels / 2))
    ):
        return "free text"
    mostly_new = (levels == cells and cells >= 5) or (levels >= 20 and levels > cells / 2)
    named = _IDENTIFIER.fullmatch(name) and (levels > 20 or levels > cells / 2)
    return "identifier" if mostly_new or named or levels > MAX_LEVELS else None
