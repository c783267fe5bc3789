"""CSV and its relatives. Arrow parses a regular file; the csv module takes over when rows are irregular."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from mixmod._core.errors import Advice, Option, warn
from mixmod.io.tables._encoding import read_utf8
from mixmod.io.tables._grid import Grid, held, stripped
from mixmod.io.tables._header import HEAD_ROWS, Row, find_header
from mixmod.io.tables._spelling import ANY_NUMBER, MISSING, QUANTITY, is_value, is_word

# Where two split every line alike, the earlier wins: the commas in "1,5;2,5" are decimal.
DELIMITERS = ("\t", ";", "|", ",")
_NAMED = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_ONE_COLUMN = "\x1f"
_CHUNK_ROWS = 20_000


class _Text:
    """UTF-8 text and the delimiter to split it by."""

    def __init__(self, name: str, data: bytes, delimiter: str) -> None:
        self.name, self.data, self.delimiter = name, data, delimiter

    def offset(self, line: int) -> int:
        stream = io.BytesIO(self.data)
        return sum(map(len, islice(stream, line - 1)))

    def rows(self, start: int = 1, keep_blank: bool = False) -> Iterator[Row]:
        """The rows from a line on. A blank line is no row, unless ``keep_blank``."""
        lines: list[str] = []

        def feed() -> Iterator[str]:
            for raw in islice(io.BytesIO(self.data), start - 1, None):
                line = raw.decode()
                lines.append(
                    " ".join(line.removeprefix("# ").split()) + "\n" if self.delimiter == " " else line
                )
                yield lines[-1]

        number = start
        try:
            for cells in csv.reader(feed(), delimiter=self.delimiter, skipinitialspace=True):
                if len(lines) > 1:
                    # A quote left open would swallow the rows below it.
                    list(csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True, strict=True))
                if keep_blank or len(cells) > 1 or lines[0].strip():
                    yield Row(number, [cell.strip() for cell in cells] or [""])
                number += len(lines)
                lines.clear()
        except csv.Error:
            raise ValueError(
                f"{self.name}: line {number} opens a quote that is not closed, or has a cell of over "
                f"{csv.field_size_limit():,} characters: {lines[0].strip()[:60]!r}"
            ) from None


def read_delimited(
    path: Path,
    encoding: str | None,
    delimiter: str | None,
    decimal: str | None,
    header: bool | int | None,
    expected: Sequence[str],
) -> Grid:
    data = read_utf8(path, encoding)
    if re.match(rb'\s*(<[?!a-zA-Z][^\n,]*>\s*(\n|<)|\[\s*[\[{]|\{\s*")', data[:200]):
        raise ValueError(f"{path.name} holds HTML, XML or JSON, not a table; save it as CSV")
    declared = re.match(rb'"?sep=([^\n"])"?[,;\t]*\n', data)
    if delimiter is not None:
        delimiter = _NAMED.get(delimiter, delimiter)
        if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n':
            raise ValueError(f"delimiter must be one character, 'tab' or 'space', not {delimiter!r}")
    elif declared:
        delimiter = declared[1].decode()
    text = _Text(path.name, data, delimiter or _find_delimiter(path.name, data, decimal))
    head = list(islice(text.rows(2 if declared else 1), HEAD_ROWS))
    _name_row_labels(text, head)
    names, start = find_header(path.name, "line", head, header, expected)
    columns = _parse_regular(text, start, len(names)) or _parse_irregular(text, start, names)

    def place(position: int) -> str:
        if data.count(b"\n", text.offset(start), -1) + 1 == len(columns[0]):
            return f"line {start + position}"
        return f"line {next(islice(_data_rows(text, start, names, []), position, None)).number}"

    return Grid(path.name, names, [stripped(column) for column in columns], place, text.delimiter)


def _find_delimiter(name: str, data: bytes, decimal: str | None) -> str:
    def split(delimiter: str) -> list[list[str]]:
        rows: list[list[str]] = []
        # Quotes go wrong under the wrong delimiter. The right one reports a real fault later.
        with suppress(ValueError):
            rows.extend(row.cells for row in islice(_Text(name, data, delimiter).rows(), HEAD_ROWS))
        return rows

    def agreement(rows: list[list[str]]) -> int:
        """How many rows have the usual number of cells, if that is more than one."""
        widths = Counter(len(cells) for cells in rows[len(rows) // 2 :])
        width = max(widths, key=lambda each: (widths[each], each), default=1)
        return sum(len(cells) == width for cells in rows) if width > 1 else 0

    splits = {delimiter: split(delimiter) for delimiter in DELIMITERS}
    best = max(DELIMITERS, key=lambda delimiter: agreement(splits[delimiter]))
    rows = splits[best]
    if best == "," and _is_one_column_of_numbers(rows, decimal):
        if decimal is None and all(len(cells) == 2 for cells in rows[1:]):
            warn(
                Advice(
                    f"{name} is read as one column of numbers with commas; ",
                    Option("delimiter", ","),
                    " gives two",
                )
            )
        return _ONE_COLUMN
    # Spaces separate only tables that are mostly numbers: names and sentences have them too.
    spaced = split(" ")
    cells = [cell for row in spaced[len(spaced) // 2 :][:10] for cell in row]
    mostly_numbers = 2 * sum(map(is_value, cells)) >= len(cells) > 0
    regular = agreement(spaced) == len(spaced) or len(cells) > 20 or all(map(is_value, cells))
    if agreement(spaced) > agreement(rows) and mostly_numbers and regular:
        whole = (re.fullmatch(QUANTITY, " ".join(row)) or is_value(" ".join(row)) for row in spaced[1:])
        # One column of "1 200" or "3 kg" shows by its one-word name, or by a row without a space.
        return _ONE_COLUMN if min(map(len, spaced)) == 1 and all(whole) else " "
    return best if agreement(rows) else _ONE_COLUMN


def _is_one_column_of_numbers(rows: list[list[str]], decimal: str | None) -> bool:
    """Whether the commas are inside numbers: under a single name, or known to be decimal."""
    lines = [",".join(cells) for cells in rows]
    if len(rows) < 2 or not all(line in MISSING or re.fullmatch(ANY_NUMBER, line) for line in lines[1:]):
        return False
    return len(rows[0]) == 1 or (decimal == "," and is_value(lines[0]))


def _name_row_labels(text: _Text, head: list[Row]) -> None:
    """R's write.table puts quoted row names in a first column that has no cell in the header."""
    if len(head) > 1 and all(len(row.cells) == len(head[0].cells) + 1 for row in head[1:]):
        labels = [row.cells[0] for row in head[1:]]
        quoted = text.data.startswith(b'"') and text.data.startswith(b'"', text.offset(head[1].number))
        if quoted and len(set(labels)) == len(labels) and head[-1].cells[-1] and len(head[0].cells) > 1:
            head[0].cells.insert(0, "")


def _parse_regular(text: _Text, start: int, width: int) -> list[pa.ChunkedArray] | None:
    """The columns, if every row is one line of ``width`` cells."""
    offset, delimiter = text.offset(start), text.delimiter
    # Arrow takes a quote that follows a space as part of the cell.
    if delimiter == " " or (
        b' "' in text.data and re.search(f'[\n{re.escape(delimiter)}] +"'.encode(), text.data)
    ):
        return None
    names = [str(position) for position in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(text.data)[offset:]),
            pyarrow.csv.ReadOptions(column_names=names, block_size=2**24),
            pyarrow.csv.ParseOptions(
                delimiter=delimiter,
                ignore_empty_lines=width > 1,
                invalid_row_handler=lambda row: "error" if row.text.strip() else "skip",
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None
    return None if any(held(column, "\n") for column in table.columns) else list(table.columns)


def _parse_irregular(text: _Text, start: int, names: list[str]) -> list[pa.ChunkedArray]:
    notes: list[Row] = []
    rows = _data_rows(text, start, names, notes)
    chunks: list[list[pa.Array]] = [[] for _ in names]
    swallowing = None
    while block := list(islice(rows, _CHUNK_ROWS)):
        for chunk, cells in zip(chunks, zip(*(row.cells for row in block), strict=True), strict=True):
            chunk.append(pa.array(cells, pa.string()))
            # Two ditto marks make one quoted cell of the rows between them.
            breaks = pc.index(pc.match_substring(chunk[-1], "\n"), True).as_py()
            if breaks >= 0 and cells[breaks].count(text.delimiter) >= max(1, len(names) - 1):
                swallowing = swallowing or block[breaks].number
    if swallowing:
        warn(f"{text.name}: a quoted cell on line {swallowing} runs over lines that look like rows of data")
    if notes:
        warn(
            f"{text.name}: skipped {len(notes)} line{'s' * (len(notes) > 1)} of notes, "
            f"first line {notes[0].number}: {notes[0].cells[0][:60]!r}"
        )
    return [pa.chunked_array(chunk, pa.string()) for chunk in chunks]


def _data_rows(text: _Text, start: int, names: list[str], notes: list[Row]) -> Iterator[Row]:
    """Rows of one cell per name. Comments, and one-cell lines below the data, go to ``notes``."""
    width = len(names)
    needed = max((at + 1 for at, name in enumerate(names) if name), default=width)
    footer: list[Row] = []
    for row in text.rows(start, keep_blank=width == 1):
        cells = row.cells
        if len(cells) != width:
            if cells[0].startswith("#"):
                notes.append(row)
                continue
            if len(cells) == 1 and is_word(cells[0]):
                footer.append(row)
                continue
        fits = len(cells) == width or not any(cells) or (len(cells) >= needed and not any(cells[width:]))
        if footer or not fits:
            wrong = footer[0] if footer else row
            advice = (
                "quote cells that hold the delimiter" if len(wrong.cells) > width else "complete or delete it"
            )
            raise ValueError(
                Advice(
                    f"{text.name}: the table has {width} columns but line {wrong.number} has "
                    f"{len(wrong.cells)} ({text.delimiter.join(wrong.cells)[:60]!r}); {advice}, or if "
                    f"cells are not separated by {text.delimiter!r}, set ",
                    Option("delimiter"),
                )
            )
        yield row if len(cells) == width else Row(row.number, (cells + [""] * width)[:width])
    notes.extend(footer)
