"""Finding the column names and the first row of data among the top rows of a file."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mixmod._core.errors import Advice, Option, warn
from mixmod.io.tables._spelling import MISSING, is_value, is_word

HEAD_ROWS = 200
_OPTIONS = Advice(Option("header", True), " or ", Option("header", False))


@dataclass(frozen=True)
class Row:
    """Stripped cells, and the number of the line or spreadsheet row that they start on."""

    number: int
    cells: list[str]


class _Head:
    """What the lower half of the top rows, which is surely data, says about the columns."""

    def __init__(self, rows: Sequence[Row]) -> None:
        self.body = [row.cells for row in rows[len(rows) // 2 :]]
        self.width = Counter(len(cells) for cells in self.body).most_common(1)[0][0]
        self.body = [cells for cells in self.body if len(cells) == self.width]
        # A sample of a very wide table's rows is evidence enough.
        self.columns = list(zip(*self.body[: max(5, 20_000 // self.width)], strict=True))
        self.used = [at for at, column in enumerate(self.columns) if any(column)]
        self.numeric = [
            at
            for at in self.used
            if sum(map(is_value, self.columns[at])) > sum(map(is_word, self.columns[at]))
        ]

    def fits(self, row: Row) -> bool:
        return len(row.cells) > self.used[-1] and not any(row.cells[self.width :])

    def is_full(self, row: Row) -> bool:
        """Whether a row spans the table, as a title or a note does not. The corner may be empty."""
        filled = sum(map(bool, row.cells[1:])) + 1
        return self.fits(row) and (2 * filled > len(self.used) or any(row.cells[max(2, self.used[-1]) :]))

    def count(self, row: Row) -> tuple[int, int]:
        """How many words and how many values a row has in the numeric columns."""
        cells = [row.cells[at] for at in self.numeric if at < len(row.cells)]
        return sum(map(is_word, cells)), sum(map(is_value, cells))


def find_header(
    name: str, unit: str, rows: Sequence[Row], header: bool | int | None, expected: Sequence[str]
) -> tuple[list[str], int]:
    """The header's cells, one per column, and the number of the first line after it.

    ``unit`` is "line" or "row". ``expected`` holds names that the caller knows the header to have.
    """
    rows = [row for row in rows if any(row.cells)]
    if not rows:
        raise ValueError(f"{name} holds no data")
    head = _Head(rows)
    if header is not None and not isinstance(header, bool):
        chosen = next((row for row in rows if row.number == header), None)
        if chosen is None:
            raise ValueError(f"{name} has no column names at {unit} {header}; header counts from 1")
    elif header is False:
        chosen = None
    else:
        known = (row for row in rows if expected and set(expected) <= set(row.cells) and head.fits(row))
        chosen = next(known, None) or _guess(name, unit, rows, head, header)

    first = chosen or next(row for row in rows if _could_be_data(row, head) or row is rows[-1])
    skipped = [row for row in rows if row.number < first.number]
    if chosen is None and header is None and skipped and _has_other_width(skipped[-1], first):
        raise ValueError(
            Advice(
                f"{name}: {unit} {skipped[-1].number} has {len(skipped[-1].cells)} names but {unit} "
                f"{first.number} has {len(first.cells)} cells; name every column and quote cells that hold "
                "the delimiter, or use ",
                Option("header", False),
            )
        )
    if skipped and (header is None or isinstance(header, bool)):
        warn(f"{name}: skipped what is above {unit} {first.number}, starting {_quote(skipped[0])}")
    if chosen is None:
        if header is None:
            warn(
                Advice(
                    f"{name}: {unit} {first.number} is read as data, and the columns are named column_1 "
                    "and so on; if it holds their names, use ",
                    Option("header", True),
                )
            )
        return [""] * head.width, first.number

    start = chosen.number + 1
    below = next((row for row in rows if row.number > chosen.number), None)
    if below and below is not rows[-1] and _is_units(below, head):
        warn(f"{name}: skipped {unit} {below.number}, taken as units: {_quote(below)}")
        start = below.number + 1
    names = [re.sub(r"^# ", "", chosen.cells[0]), *chosen.cells[1:]]
    while len(names) > head.width and not names[-1]:
        names.pop()
    return names + [""] * (head.width - len(names) if head.fits(chosen) else 0), start


def _quote(row: Row) -> str:
    return repr(", ".join(cell for cell in row.cells if cell)[:60])


def _has_other_width(above: Row, data: Row) -> bool:
    """Whether a row that does not fit the table still looks like its names."""
    filled = [cell for cell in above.cells if cell]
    adjacent = above.number == data.number - 1
    return adjacent and len(filled) > 1 and all(map(is_word, filled)) and not filled[0].startswith("#")


def _could_be_data(row: Row, head: _Head) -> bool:
    words, values = head.count(row)
    return head.is_full(row) or (head.fits(row) and values > 0 and words == 0)


def _is_units(row: Row, head: _Head) -> bool:
    words, values = head.count(row)
    bracketed = all(re.fullmatch(r"[(\[].*[)\]]", cell) for cell in row.cells if cell)
    # A row of data that says "absent" for every measurement still has its levels.
    has_level = any(
        is_word(cell) and cell in column for cell, column in zip(row.cells, head.columns, strict=False)
    )
    dashes = set(row.cells) <= {"", "-"} and not any("-" in column for column in head.columns)
    return values == 0 and not has_level and (words > 1 or (words == 1 and bracketed) or dashes)


def _guess(name: str, unit: str, rows: Sequence[Row], head: _Head, header: bool | None) -> Row | None:
    full = [row for row in rows if head.is_full(row)] or list(rows)
    if not head.numeric:
        first = full[0]
        recurs = sum(
            cell in MISSING[1:] or any(row.cells[at : at + 1] == [cell] for row in full[1:])
            for at, cell in enumerate(first.cells)
            if cell
        )
        return first if header or 2 * recurs <= sum(map(bool, first.cells)) - (len(first.cells) > 2) else None

    # Names are words above numbers. Of several such rows, titles and groups have fewer different
    # cells than the names do, units come after them, and an empty row sets off anything else.
    best: Row | None = None
    previous = 0
    for row in full:
        words, values = head.count(row)
        if values > words and (best or values == len(head.numeric)) and not _starts_notes(row, full, head):
            break
        if words and (best is None or values == 0):
            different = len(set(row.cells) - {""})
            if best is None or row.number > previous + 1 or different > len(set(best.cells) - {""}):
                best = row
        previous = row.number
    first = best or full[0]
    words, values = head.count(first)
    if header or (best and words >= values):
        return first

    numbered = _looks_numbered(first, rows, head)
    if best and (numbered or words > 1):
        return first
    if numbered and (values >= 5 or numbered == "positions" or _has_new_level(first, rows, head)):
        warn(Advice(f"{name}: the numbers of {unit} {first.number} are read as column names; see ", _OPTIONS))
        return first
    if best or numbered:
        raise ValueError(
            Advice(
                f"{name}: {unit} {first.number} ({_quote(first)}) could be column names or data; use ",
                _OPTIONS,
            )
        )
    return None


def _starts_notes(row: Row, full: Sequence[Row], head: _Head) -> bool:
    """Whether a row such as "Samples,150" is one of a few notes, set off above a narrow table's names."""
    if len(head.numeric) > 1 or any(row.cells[2:]) or any(map(is_value, row.cells[:1])):
        return False
    return any(
        after.number > before.number + 1
        and after.number > row.number
        and head.count(after) == (1, 0)
        and not any(cell in column for cell, column in zip(after.cells, head.columns, strict=False))
        for before, after in zip(full[:8], full[1:], strict=False)
    )


def _numbers(cells: Sequence[str]) -> np.ndarray:
    plain = (cell.replace(",", ".") for cell in cells)
    return np.array(
        [float(cell) if re.fullmatch(r"-?\d+\.?\d*([eE][-+]?\d+)?", cell) else np.nan for cell in plain]
    )


def _looks_numbered(row: Row, rows: Sequence[Row], head: _Head) -> str | None:
    """Whether a row's numbers are 0, 1, 2... ("positions"), or run like wavelengths or years ("scale")."""
    positions = [at for at in head.numeric if is_value(row.cells[at])]
    numbers = _numbers([row.cells[at] for at in positions])
    steps = np.diff(numbers)
    later = [each.cells for each in rows if each.number > row.number and head.fits(each)]
    if len(numbers) < 2 or not later or row.cells in later or not ((steps > 0).all() or (steps < 0).all()):
        return None
    data = np.array([_numbers([cells[at] for cells in later]) for at in positions[:50]])
    counting = [row.cells[at] for at in positions] == [str(index) for index in range(len(positions))]
    if counting and (data % 1 > 0).any(axis=1).all():
        return "positions"
    low, high, numbers = np.fmin.reduce(data, axis=1), np.fmax.reduce(data, axis=1), numbers[:50]
    apart = (numbers < 2 * low - high) | (numbers > 2 * high - low)
    # Names within the range of the data still give themselves away by an order that the data lack.
    orderly = len(steps) >= 7 or (len(steps) > 1 and np.ptp(steps) == 0)
    in_order = (np.diff(data, axis=0) * steps[0] > 0).all(axis=0)
    return (
        "scale" if len(later) >= 4 and (apart.mean() > 0.8 or (orderly and in_order.mean() < 0.1)) else None
    )


def _has_new_level(row: Row, rows: Sequence[Row], head: _Head) -> bool:
    later = [each.cells for each in rows if each.number > row.number and len(each.cells) == head.width]
    return any(
        is_word(cell) and all(cells[at] != cell for cells in later)
        for at, cell in enumerate(row.cells[: head.width])
    )
