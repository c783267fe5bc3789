"""Reading a table: from any format to named columns, and from those to a DataFrame."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from mixmod._core.errors import Advice, Option, check_integer, listing, warn
from mixmod.io._paths import PathLike, existing
from mixmod.io.rasters._envi_header import is_library
from mixmod.io.tables import _cells
from mixmod.io.tables._cells import Column
from mixmod.io.tables._delimited import read_delimited
from mixmod.io.tables._grid import Grid, stripped, without
from mixmod.io.tables._library import read_library
from mixmod.io.tables._parquet import from_arrow, read_parquet
from mixmod.io.tables._spelling import MISSING
from mixmod.io.tables._statistical import read_spss, read_stata
from mixmod.io.tables._workbook import read_workbook

TABLE_SUFFIXES = (
    *(".csv", ".tsv", ".tab", ".txt", ".gz", ".bz2", ".xz", ".xlsx", ".xlsm", ".xls", ".ods"),
    *(".parquet", ".pq", ".dta", ".sav", ".zsav", ".sli"),
)
Names = str | Iterable[str]


def read_table(
    path: PathLike,
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | int | None = None,
    day_first: bool | None = None,
    missing: str | Iterable[str | float] = (),
    columns: Names | None = None,
    ignore: Names = (),
    categorical: Names = (),
    numeric: Names = (),
    optional: Names = (),
) -> pd.DataFrame:
    """Read a table into numeric, boolean, datetime and text columns.

    The file is CSV or other text, which may be compressed; xlsx; Parquet; Stata; SPSS; or an ENVI
    spectral library.

    What an option leaves as None is worked out from the file. A doubt that could change a number is a
    ``ValueError`` naming the line, the value and the option that settles it. Whatever is skipped gets
    a ``MixmodWarning``.

    Args:
        path: the file.
        sheet: a workbook's sheet, by name or counted from 1.
        encoding: a text file's encoding, such as ``"cp1251"``.
        delimiter: the character between cells, ``"tab"`` or ``"space"``.
        decimal: ``"."`` or ``","``. The other one may separate thousands.
        header: whether there are column names, or the line that holds them, counted from 1.
        day_first: whether 01/02/2024 is in February.
        missing: further words or numbers that mean missing, such as ``"n.d."`` or ``-999``.
        columns: read only these, in this order. Case, spaces and punctuation in the file's names may differ.
        ignore: columns to leave out unread.
        categorical: columns to read as text, whatever they look like.
        numeric: columns that must be numbers. Labelled Stata and SPSS values are then read as their codes.
        optional: those of the columns named above that the file may lack.
    """
    file = existing(path)
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}")
    if header is not None and not isinstance(header, bool):
        header = check_integer("header, as a line number,", header)
    wanted = None if columns is None else _as_list(columns)
    kind = _format(file)
    if sheet is not None and kind != "xlsx":
        raise ValueError(f"sheet applies to workbooks, and {file.name} is not one")
    expected = [name for name in wanted or () if name not in _as_list(optional)]
    grid = {
        "text": lambda: read_delimited(file, encoding, delimiter, decimal, header, expected),
        "xlsx": lambda: read_workbook(file, sheet, header, expected),
        "parquet": lambda: read_parquet(file),
        "stata": lambda: read_stata(file, _as_list(numeric)),
        "spss": lambda: read_spss(file, encoding, _as_list(numeric)),
        "library": lambda: read_library(file),
    }[kind]()
    is_typed = kind not in ("text", "xlsx")
    if not is_typed:
        grid.trim()

    positions = _named_columns(grid)
    lacking = {name for name in _as_list(optional) if not _columns_like(name, positions)}
    ignored, levels, numbers = (
        {find_column(file, name, positions) for name in _as_list(names) if name not in lacking}
        for names in (ignore, categorical, numeric)
    )
    if levels & numbers:
        both = [name for name, at in positions.items() if at in levels & numbers]
        raise ValueError(f"{listing(both)} cannot be both categorical and numeric")
    if wanted is not None:
        positions = {name: find_column(file, name, positions) for name in wanted if name not in lacking}
    positions = {name: at for name, at in positions.items() if at not in ignored}
    if not positions:
        raise ValueError(f"no column of {file.name} is left to read")

    absent = [word.strip() for word in _as_list(missing)]
    result: dict[str, Any] = dict.fromkeys(positions)
    readings: list[tuple[Column, dict[str, pa.ChunkedArray]]] = []
    for name, at in positions.items():
        cells, is_level = grid.columns[at], at in levels
        if is_typed:
            result[name] = from_arrow(file, name, cells, as_text=is_level)
            if result[name] is not None:
                continue
            cells = stripped(cells.cast(pa.string()))
            # Such a file declares text on purpose, but numbers in their hundreds are still not levels.
            few = len(pc.unique(cells)) <= _cells.MOST_NUMBERED_LEVELS
            is_level |= at not in numbers and (few or pa.types.is_dictionary(grid.columns[at].type))
        column = Column(file.name, name, without(cells, [*MISSING, *absent]), grid.place, grid.exact.get(at))
        column = _cells.without_errors(column)
        if is_level:
            result[name] = _cells.as_levels(column)
        elif found := _cells.number_readings(column, at in numbers):
            readings.append((column, found))
        else:
            _cells.check_not_numbers(column, at in numbers)
            typed = _cells.as_booleans(column)
            typed = _cells.as_dates(column, day_first) if typed is None else typed
            result[name] = _cells.as_levels(column) if typed is None else typed
    result |= _settle_decimals(readings, decimal, grid.delimiter)
    frame = pd.DataFrame(result, copy=False)
    _blank_numbers(frame, absent)
    _check_for_totals(frame, grid)
    return frame


def _as_list(names: Any) -> list[str]:
    several = isinstance(names, Iterable) and not isinstance(names, str)
    return [str(name) for name in (names if several else [names])]


def _format(path: Path) -> str:
    """What the file is by its first bytes, since files are often renamed."""
    if path.is_dir():
        raise ValueError(f"{path.name} is a folder, not a table")
    with path.open("rb") as stream:
        start = stream.read(8)
    suffix = path.suffix.lower()
    if start.startswith(b"\xd0\xcf\x11\xe0") or suffix == ".ods":
        raise ValueError(
            f"{path.name} is an .xls, .ods or password-protected workbook; save it as .xlsx or CSV"
        )
    if start.startswith(b"PK\x03\x04") and suffix != ".zip":
        return "xlsx"
    if start.startswith((b"$FL2", b"$FL3")) or suffix in (".sav", ".zsav"):
        return "spss"
    if start.startswith(b"<stata_d") or suffix == ".dta":
        return "stata"
    if is_library(path):
        return "library"
    return "parquet" if start.startswith(b"PAR1\x15") or suffix in (".parquet", ".pq") else "text"


def _named_columns(grid: Grid) -> dict[str, int]:
    """A distinct name for each column, but for those with neither name nor values."""
    header = [" ".join(_cells.tidy(name).split()) for name in grid.header]
    filled = [column.null_count < len(column) for column in grid.columns]
    taken = set(header)
    positions: dict[str, int] = {}
    for at, given in enumerate(header):
        # Without a header, an empty column keeps its place unless it only trails the others.
        if not given and not filled[at] and (any(header) or not any(filled[at:])):
            continue
        name = base = given or f"column_{at + 1}"
        copy = 1
        while name in positions or (name != given and name in taken):
            copy += 1
            name = f"{base}_{copy}"
        if given and name != given:
            warn(f"{grid.name}: column {at + 1} repeats the name {given!r}, so it is called {name!r}")
        positions[name] = at
    return positions


def _columns_like(name: str, positions: dict[str, int]) -> list[str]:
    def loose(text: str) -> str:
        return re.sub(r"[\s_.()\[\]]|(?<=\w)-(?=\w)", "", unicodedata.normalize("NFKC", text).casefold())

    return [name] if name in positions else [each for each in positions if loose(each) == loose(name)]


def find_column(file: Path, name: str, positions: dict[str, int]) -> int:
    alike = _columns_like(name, positions)
    if len(alike) == 1:
        return positions[alike[0]]
    close = alike or difflib.get_close_matches(name, positions, 2)
    hint = f"did you mean {listing(close)}?" if close else f"it has {listing(positions, 10)}"
    raise ValueError(f"{file.name} has no column {name!r}; {hint}")


def _settle_decimals(
    readings: Sequence[tuple[Column, dict[str, pa.ChunkedArray]]], decimal: str | None, delimiter: str | None
) -> dict[str, pd.Series]:
    """Read 1,234 and 1.234 by the decimal mark that the other columns leave in no doubt."""
    evidence = {decimal} if decimal else {mark for _, found in readings if len(found) == 1 for mark in found}
    settled = {}
    for column, found in readings:
        mark = next(iter(found))
        if decimal and decimal not in found:
            value = _first_with(column, rf"^[^{decimal}]*[{mark}]|[{decimal}].*[{mark}]")
            raise ValueError(Advice(f"{column.cite(value)}, which does not fit ", Option("decimal", decimal)))
        if len(found) == 2 and not found["."].equals(found[","]):
            value = _first_with(column, "[.,]")
            # A point is decimal by default, except in the semicolon files of decimal-comma countries.
            presumed = "." in value and decimal is None and delimiter != ";"
            marks = evidence | ({"."} if presumed and (not evidence or delimiter == ",") else set())
            if len(marks) != 1:
                raise ValueError(
                    Advice(
                        f"{column.cite(value)}, where the mark could separate decimals or thousands; "
                        "give the decimal mark with ",
                        Option("decimal", "."),
                        " or ",
                        Option("decimal", ","),
                    )
                )
            (mark,) = marks
        settled[column.name] = pd.Series(found[mark].to_numpy(), copy=True)
    return settled


def _first_with(column: Column, pattern: str) -> str:
    found = pc.match_substring_regex(column.cells, pattern)
    typed = found if column.exact is None else pc.and_(found, pa.array(~column.exact))
    return str(column.cells[max(0, pc.index(typed, True).as_py())].as_py())


def _blank_numbers(frame: pd.DataFrame, absent: list[str]) -> None:
    """A missing value of -999 also stands for -999.0."""
    codes = pd.to_numeric(pd.Series(absent, dtype=object), errors="coerce").dropna()
    for name in frame.select_dtypes("number") if len(codes) else ():
        frame[name] = frame[name].mask(frame[name].isin(codes))


def _check_for_totals(frame: pd.DataFrame, grid: Grid) -> None:
    columns = [frame[name].to_numpy(float) for name in frame.select_dtypes("number")]
    ends = [values for values in columns if np.isfinite(values[-1]) and values[-1] != 0]
    with np.errstate(all="ignore"):
        sums = (
            np.isclose(np.nansum(each[:-1]), each[-1], 1e-6, 0) and np.count_nonzero(each) > 5
            for each in ends
        )
        if ends and all(sums):
            warn(
                f"{grid.name}: {grid.place(len(frame) - 1)} sums the rows above; if it is a total, delete it"
            )
