"""Giving one column of text its type: numbers, booleans, dates or levels."""

import re
import unicodedata
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from mixmod._core.errors import Advice, Option, listing, warn
from mixmod.io.tables import _spelling as spelling
from mixmod.io.tables._grid import held, without

# A column with more different numbers than this is not a set of numbered levels.
MOST_NUMBERED_LEVELS = 10
_GLANCE = 500
_OTHERWISE = Advice("name the column in ", Option("categorical"), " or ", Option("ignore"))


@dataclass(frozen=True)
class Column:
    """Stripped cells with null for missing. ``exact`` and ``place`` are those of ``Grid``."""

    file: str
    name: str
    cells: pa.ChunkedArray
    place: Callable[[int], str]
    exact: np.ndarray | None = None

    def cite(self, value: str) -> str:
        row = pc.index(self.cells, value).as_py()
        return f"{self.file}: {self.place(row)} has {value[:60]!r} in column {self.name!r}"


def without_errors(column: Column) -> Column:
    """The column with a spreadsheet's failed formulas missing."""
    if not held(column.cells, "#"):
        return column
    failed = column.cells.filter(pc.is_in(column.cells, pa.array(spelling.ERRORS, column.cells.type)))
    if len(failed) == 0:
        return column
    more = f", as are {len(failed) - 1:,} more there" if len(failed) > 1 else ""
    warn(f"{column.cite(failed[0].as_py())}; this failed formula is read as missing{more}")
    return replace(column, cells=without(column.cells, spelling.ERRORS))


def _matches(cells: pa.ChunkedArray, pattern: str) -> pa.ChunkedArray:
    return pc.match_substring_regex(cells, f"^(?:{pattern})$")


def _all_match(cells: pa.ChunkedArray, pattern: str) -> bool:
    """Most columns that fail do so at the top, which spares a pass over the rest."""
    return all(pc.all(_matches(part, pattern), min_count=0).as_py() for part in (cells[:_GLANCE], cells))


def _cast(cells: pa.ChunkedArray) -> pa.ChunkedArray | None:
    for kind in (pa.int64(), pa.float64()):
        try:
            pc.cast(cells[:_GLANCE], kind)
            return pc.cast(cells, kind)
        except pa.ArrowInvalid:
            continue
    return None


def number_readings(column: Column, forced: bool) -> dict[str, pa.ChunkedArray]:
    """The column as numbers under each decimal mark that can read it; empty if it is not numbers."""
    cells = column.cells
    plain = _cast(cells)
    if plain is None:
        cells = _without_unit(column, without(cells, spelling.MISSING_NUMBER))
        if cells.null_count == len(cells) and not forced:
            return {}
        plain = _cast(cells)
    if plain is not None and pa.types.is_integer(plain.type):
        padded = pc.and_(pc.starts_with(cells, "0"), pc.greater(pc.binary_length(cells), 1))
        codes = pc.filter(cells, padded)
        if len(codes) and not _all_match(codes, r"\d+"):
            return {}  # Arrow reads 0x1F as a number.
        if len(codes) and not forced:
            warn(
                Advice(
                    f"{column.cite(codes[0].as_py())}, so it is read as codes; ",
                    Option("numeric"),
                    " reads numbers",
                )
            )
            return {}
        return {".": plain, ",": plain}

    readings = {".": _read_with(".", cells, column.exact) if plain is None else plain}
    readings[","] = _read_with(",", cells, column.exact)
    return {mark: numbers for mark, numbers in readings.items() if numbers is not None}


def _read_with(mark: str, cells: pa.ChunkedArray, exact: np.ndarray | None) -> pa.ChunkedArray | None:
    stored = pa.array(exact) if exact is not None and exact.any() else None
    typed = cells if stored is None else pc.if_else(stored, None, cells)
    if not _all_match(typed[:_GLANCE], spelling.NUMBER[mark]):
        return None
    separators = held(typed, ("," if mark == "." else ".") + spelling.GROUPING)
    # The cast checks everything but where the separators stand.
    if separators and not _all_match(typed, spelling.NUMBER[mark]):
        return None
    for old in separators + held(typed, "−" + mark):
        typed = pc.replace_substring(typed, old, {"−": "-", mark: "."}.get(old, ""))
    return _cast(typed if stored is None else pc.if_else(stored, cells, typed))


def _without_unit(column: Column, cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """Strip a currency sign, percent sign or unit that every cell shares."""
    first = pc.index(pc.is_valid(cells), True).as_py()
    value = cells[first].as_py() if first >= 0 else ""
    before = re.fullmatch(rf"[-−]?({spelling.UNIT_BEFORE}){spelling.ANY_NUMBER}", value)
    after = re.fullmatch(rf"{spelling.ANY_NUMBER}({spelling.UNIT_AFTER})", value)
    found = before or after
    if not found:
        return cells
    unit = rf"\Q{found[1]}\E"
    if not _all_match(cells, rf"[-−]?{unit}{spelling.ANY_NUMBER}" if before else spelling.ANY_NUMBER + unit):
        return cells
    warn(f"{column.file}: column {column.name!r} is read as numbers, without its {found[1].strip()!r}")
    return pc.replace_substring_regex(cells, unit if before else f"{unit}$", "")


def check_not_numbers(column: Column, forced: bool) -> None:
    """Refuse a column that is numbers but for a few words, rather than make each number a level."""
    counts = pc.value_counts(pc.drop_null(without(column.cells, spelling.MISSING_NUMBER)))
    values, repeats = counts.field("values"), counts.field("counts").to_numpy()
    is_number = _matches(values, spelling.ANY_NUMBER).to_numpy(zero_copy_only=False)
    numbers, words = values.filter(is_number), values.filter(~is_number)
    if len(words) == 0:
        if _all_match(numbers, r"\d+"):
            return
        point, comma = (numbers.filter(pc.invert(_matches(numbers, spelling.NUMBER[mark]))) for mark in ",.")
        rare, usual = sorted((point, comma), key=len)
        if len(rare) == 0:
            return
        raise ValueError(
            Advice(
                f"{column.cite(rare[0].as_py())}, which also has {usual[0].as_py()!r}; "
                "use one decimal mark, or ",
                _OTHERWISE,
            )
        )
    share = repeats[~is_number].sum() / repeats.sum()
    many_numbers = len(numbers) > max(MOST_NUMBERED_LEVELS, len(words))
    # Doors of 2, 3, 4 and "5more" are levels: few whole numbers, and words that are common and recur.
    like_levels = share >= 0.1 and repeats[~is_number].min() > 1 and _all_match(numbers, r"\d{1,2}")
    if forced or many_numbers or (share <= 0.5 and not like_levels):
        count = int(repeats[~is_number].sum())
        tally = f" but has {count:,} cells that are not" if count > 1 else ""
        raise ValueError(
            Advice(
                f"{column.cite(words[0].as_py())}, which should hold numbers{tally}; correct it, "
                "count it as missing with ",
                Option("missing"),
                ", or ",
                _OTHERWISE,
            )
        )
    if share <= 0.5:
        warn(f"{column.cite(words[0].as_py())}, so its numbers are read as levels too")
    # "12 kg" with one "12 lb", or one word among prices, must not become levels either.
    is_quantity = _matches(values, spelling.QUANTITY).to_numpy(zero_copy_only=False) & ~is_number
    if is_quantity.sum() > max(MOST_NUMBERED_LEVELS, 0.8 * len(values)):
        units = pd.Series(pc.replace_substring_regex(values, r"[-−+\d.,]", "").to_pylist())
        usual = units.mode()[0]
        if 0 < (odd := np.flatnonzero(units != usual)).size < len(units) / 2:
            raise ValueError(
                Advice(
                    column.cite(values[int(odd[0])].as_py()),
                    f", whose other cells are in {usual.strip()!r}; use one unit, or ",
                    _OTHERWISE,
                )
            )


def as_booleans(column: Column) -> pd.Series | None:
    if not _all_match(column.cells, "|".join(spelling.TRUE + spelling.FALSE)):
        return None
    values = pc.match_substring(column.cells, "t", ignore_case=True).to_pandas()
    return values.astype("boolean" if column.cells.null_count else bool)


def as_dates(column: Column, day_first: bool | None) -> pd.Series | None:
    """Dates, in UTC where a zone is stated; None for other text, or if day and month are in doubt."""
    if not _all_match(column.cells[:_GLANCE], spelling.DATE):
        return None
    encoded = pc.dictionary_encode(column.cells).combine_chunks()
    values = encoded.dictionary
    if not _all_match(values, spelling.DATE):
        return None
    text = values.to_pandas()
    if _all_match(values, rf"(?:{spelling.YEAR_LAST})(?: .*)?"):
        leading = text.str.extract(r"(\d+)\D(\d+)").astype(int)
        possible = [first for first in (True, False) if leading[int(first)].max() <= 12]
        if day_first is None and len(possible) == 2 and (unsure := text[leading[0] != leading[1]]).size:
            warn(
                Advice(
                    column.cite(unsure.iloc[0]),
                    ", which could be day or month first, so it stays text; ",
                    Option("day_first"),
                    " reads it as dates",
                )
            )
            return None
        day_first = possible[0] if day_first is None and possible else day_first
        if day_first not in possible:
            return None
    elif pc.any(_matches(values, rf"(?:{spelling.YEAR_LAST})(?: .*)?")).as_py():
        return None
    else:
        day_first = False
    # One layout for all cells is fast; "mixed" reads each cell on its own.
    for layout in ("ISO8601", None, "mixed"):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)
                dates = pd.to_datetime(text, format=layout, dayfirst=bool(day_first), utc=True)
        except (ValueError, OverflowError):
            continue
        return pa.array(dates.dt.tz_localize(None).dt.as_unit("us")).take(encoded.indices).to_pandas()
    return None


def tidy(text: str) -> str:
    """One spelling for text that looks the same: composed accents and ordinary spaces."""
    return (
        text if text.isascii() else unicodedata.normalize("NFC", text).replace("\u00a0", " ").strip("\u200b")
    )


def as_levels(column: Column) -> pd.Series:
    encoded = pc.dictionary_encode(column.cells).combine_chunks()
    # Programs write the code 3 as 3.0 as soon as a batch has a missing cell.
    levels = pc.replace_substring_regex(encoded.dictionary, r"^(-?\d+)\.0$", r"\1")
    if not pc.all(pc.string_is_ascii(levels), min_count=0).as_py():
        levels = pa.array([tidy(level) for level in levels.to_pylist()], pa.string())
    if len(levels) <= 1000:
        alike: dict[str, list[str]] = {}
        for level in dict.fromkeys(levels.to_pylist()):
            alike.setdefault(unicodedata.normalize("NFKC", level).casefold().rstrip("."), []).append(level)
        if similar := next((group for group in alike.values() if len(group) > 1), None):
            warn(f"{column.file}: column {column.name!r} has {listing(similar)}, which stay different levels")
    return levels.take(encoded.indices).to_pandas()
