"""Excel workbooks."""

import datetime
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from itertools import islice, pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from mixmod._core.errors import Advice, Option, listing, warn
from mixmod.io._paths import check_unpacked_size, reading
from mixmod.io.tables._grid import Grid, stripped
from mixmod.io.tables._header import HEAD_ROWS, Row, find_header

# Cells are held as Python objects on the way, and one far-off cell widens every row.
MAX_WORKBOOK_CELLS = 100_000_000


@contextmanager
def _workbook(path: Path, results: bool) -> Iterator[Any]:
    import openpyxl

    # openpyxl warns about styles and extensions that have no bearing on the values.
    with reading(path, "an xlsx workbook"), path.open("rb") as stream, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")
        with closing(openpyxl.load_workbook(stream, read_only=True, data_only=results)) as book:
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # Many programs write a wrong size.
            yield book


def read_workbook(
    path: Path, sheet: str | int | None, header: bool | int | None, expected: Sequence[str]
) -> Grid:
    with reading(path, "an xlsx workbook"), zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
    check_unpacked_size(path, size, "CSV or Parquet")
    title = _choose_sheet(path, sheet)
    values = _values(path, title)
    used = [number for number, row in values.items() if row]
    if not used:
        raise ValueError(f"the sheet {title!r} of {path.name} holds no data")
    left = min(next(at for at, value in enumerate(values[number]) if value is not None) for number in used)
    width = max(map(len, values.values()))
    values = {number: (row + [None] * (width - len(row)))[left:] for number, row in values.items()}
    head = [Row(number, [_text(value) for value in values[number]]) for number in used[:HEAD_ROWS]]
    names, start = find_header(path.name, "row", head, header, expected)
    numbers = [number for number in values if start <= number <= used[-1]]
    if gaps := [above + 1 for above, below in pairwise(numbers) if below > above + 1]:
        warn(f"{path.name}: skipped the blank rows among the data, first row {gaps[0]}")
    stored = [[values[number][at] for number in numbers] for at in range(width - left)]
    columns = [stripped(pa.array([_text(value) for value in column], pa.string())) for column in stored]
    exact = {
        at: np.array([type(value) is float for value in column], bool) for at, column in enumerate(stored)
    }
    return Grid(path.name, names, columns, lambda position: f"row {numbers[position]}", exact=exact)


def _choose_sheet(path: Path, sheet: str | int | None) -> str:
    with _workbook(path, results=False) as book:
        titles = [each.title for each in book.worksheets]
        visible = [each for each in book.worksheets if each.sheet_state == "visible" and sheet is None]
        tops = {each.title: _top_rows(each) for each in visible}
    if sheet in titles:
        return str(sheet)
    if str(sheet).isdecimal() and 1 <= int(str(sheet)) <= len(titles):
        return str(titles[int(str(sheet)) - 1])
    if sheet is not None:
        raise ValueError(f"{path.name} has no sheet {sheet!r}; its sheets, from 1, are {listing(titles, 10)}")
    filled = [title for title, rows in tops.items() if rows]
    if not filled:
        raise ValueError(f"{path.name} holds no data on a visible sheet")
    # A sheet of notes has one column of text, or a row or two.
    tables = [
        title
        for title, rows in tops.items()
        if sum(len(row) > 1 or not isinstance(row[0], str) for row in rows) > 2
    ] or filled
    if len(tables) > 1:
        raise ValueError(
            Advice(f"{path.name} has the sheets {listing(filled, 10)}; choose one with ", Option("sheet"))
        )
    if len(filled) > 1:
        warn(
            Advice(
                f"{path.name}: reading the sheet {tables[0]!r} of {listing(filled)}; see ", Option("sheet")
            )
        )
    return str(tables[0])


def _top_rows(sheet: Any) -> list[list[Any]]:
    rows = ([value for value in row if value is not None] for row in sheet.iter_rows(values_only=True))
    return list(islice(filter(None, rows), 50))


def _values(path: Path, title: str) -> dict[int, list[Any]]:
    """By number, each row up to its last value. A row counts if it stores anything, even empty text."""
    from openpyxl.cell.read_only import EMPTY_CELL

    values: dict[int, list[Any]] = {}
    blanks: set[tuple[int, int]] = set()
    width = 0
    with _workbook(path, results=True) as book:
        for number, cells in enumerate(book[title].iter_rows(), 1):
            stored = [cell for cell in cells if cell is not EMPTY_CELL]
            empty = [
                (cell.row, cell.column) for cell in stored if cell.value is None and cell.data_type == "n"
            ]
            blanks.update(empty)
            if len(empty) == len(stored):
                continue
            row = values[number] = [cell.value for cell in cells]
            while row and row[-1] is None:
                row.pop()
            width = max(width, len(row))
            if width * len(values) > MAX_WORKBOOK_CELLS:
                break
    if width * len(values) > MAX_WORKBOOK_CELLS:
        raise ValueError(f"{path.name} spans over {MAX_WORKBOOK_CELLS:,} cells; save it as CSV or Parquet")
    if blanks:
        _check_blanks(path, title, blanks)
    return values


def _check_blanks(path: Path, title: str, blanks: set[tuple[int, int]]) -> None:
    """A cell that is stored without a value may be a formula that was never calculated."""
    with _workbook(path, results=False) as book:
        cells = (cell for row in book[title].iter_rows() for cell in row if cell.data_type == "f")
        formula = next((cell.coordinate for cell in cells if (cell.row, cell.column) in blanks), None)
    if formula:
        raise ValueError(
            f"{path.name}: the formula in {formula} has no saved result; save the file from a spreadsheet"
        )


def _text(value: Any) -> str:
    if isinstance(value, datetime.timedelta):
        return f"{value.total_seconds()} s"
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        return str(int(value))
    return "" if value is None else str(value).strip()
