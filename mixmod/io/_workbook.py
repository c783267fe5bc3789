"""Excel workbooks."""

import datetime
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from mixmod._errors import listing
from mixmod.io._grid import Grid, stripped
from mixmod.io._header import HEAD_ROWS, Row, find_header
from mixmod.io._paths import check_unpacked_size, reading

# Cells are held as Python objects on the way, and one far-off cell can claim 17 billion of them.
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
    used = [number for number, row in enumerate(values, 1) if row]
    if not used:
        raise ValueError(f"the sheet {title!r} of {path.name} holds no data")
    left = min(next(at for at, value in enumerate(row) if value is not None) for row in values if row)
    width = max(map(len, values))
    values = [(row + [None] * (width - len(row)))[left:] for row in values[: used[-1]]]
    head = [Row(number, [_text(value) for value in values[number - 1]]) for number in used[:HEAD_ROWS]]
    names, start = find_header(path.name, "row", head, header, expected)
    stored = [[row[at] for row in values[start - 1 :]] for at in range(width - left)]
    columns = [stripped(pa.array([_text(value) for value in column], pa.string())) for column in stored]
    exact = {
        at: np.array([type(value) is float for value in column], bool) for at, column in enumerate(stored)
    }
    return Grid(path.name, names, columns, lambda position: f"row {start + position}", exact=exact)


def _choose_sheet(path: Path, sheet: str | int | None) -> str:
    with _workbook(path, results=False) as book:
        titles = [each.title for each in book.worksheets]
        filled = [
            each.title
            for each in book.worksheets
            if each.sheet_state == "visible"
            and any(value is not None for row in each.iter_rows(values_only=True) for value in row)
        ]
    if sheet is None:
        if len(filled) > 1:
            raise ValueError(
                f"{path.name} has the sheets {listing(filled, 10)}; choose one with sheet= (--sheet)"
            )
        if not filled:
            raise ValueError(f"{path.name} holds no data on a visible sheet")
        return str(filled[0])
    if sheet in titles:
        return str(sheet)
    if str(sheet).isdecimal() and 1 <= int(sheet) <= len(titles):
        return str(titles[int(sheet) - 1])
    raise ValueError(
        f"{path.name} has no sheet {sheet!r}; its sheets, counted from 1, are {listing(titles, 10)}"
    )


def _values(path: Path, title: str) -> list[list[Any]]:
    """Each row up to its last value."""
    from openpyxl.cell.read_only import EMPTY_CELL

    values: list[list[Any]] = []
    blanks, width = set(), 0
    with _workbook(path, results=True) as book:
        for cells in book[title].iter_rows():
            row = [cell.value for cell in cells]
            blanks.update(
                (cell.row, cell.column)
                for cell in cells
                if cell.value is None and cell is not EMPTY_CELL and cell.data_type == "n"
            )
            while row and row[-1] is None:
                row.pop()
            values.append(row)
            width = max(width, len(row))
            if row and width * len(values) > MAX_WORKBOOK_CELLS:
                break
    if values and values[-1] and width * len(values) > MAX_WORKBOOK_CELLS:
        raise ValueError(
            f"{path.name} spans over {MAX_WORKBOOK_CELLS:,} cells; save the table as CSV or Parquet"
        )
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
            f"{path.name}: the formula in {formula} has no saved result; open and save the file in a spreadsheet"
        )


def _text(value: Any) -> str:
    if isinstance(value, datetime.timedelta):
        return f"{value.total_seconds()} s"
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        return str(int(value))
    return "" if value is None else str(value).strip()
