"""A table as cells of text, between finding it in a file and giving its columns types."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mixmod._core.errors import warn
from mixmod.io.tables._spelling import is_word

_TOTAL = re.compile(r"((grand )?totals?|sum|summe|gesamt|totaal|totale|合计|合計|итого):?", re.IGNORECASE)
_STATISTIC = re.compile(
    r"((overall )?(means?|averages?|avg\.?)|median|variance"
    r"|st(an)?d(ard)?\.? ?(dev(iation)?|err(or)?)\.?|stdev"
    r"|mittelwert|durchschnitt|moyenne|promedio|gemiddelde|平均值?|среднее):?",
    re.IGNORECASE,
)
# These are also names of people and places.
_PERHAPS_STATISTIC = re.compile(r"(min(imum)?|max(imum)?|sd|std|sem?|cv|n|count|range)\.?:?", re.IGNORECASE)
_FOOTER_ROWS = 20
_SPACES = " \t\n\r\u00a0\u2007\u2009\u200b\u202f\u3000"


@dataclass
class Grid:
    """Columns of stripped text, with null for an empty cell.

    Attributes:
        name: the file, as messages call it.
        header: the cell above each column, empty where there is none.
        place: says where a row of the columns is in the file, as "line 12".
        delimiter: what separated the cells of a text file.
        exact: by column, the cells that a workbook stores as numbers, whose spelling is in no doubt.
    """

    name: str
    header: list[str]
    columns: list[pa.ChunkedArray]
    place: Callable[[int], str]
    delimiter: str | None = None
    exact: dict[int, np.ndarray] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.columns[0])

    def trim(self) -> None:
        """Cut what follows the data: empty rows, notes set off by an empty row, and totals or means."""
        filled = np.zeros(len(self), dtype=np.int32)
        for column in self.columns:
            filled += pc.is_valid(column).to_numpy()
        used = np.flatnonzero(filled)
        if used.size == 0:
            raise ValueError(f"{self.name} has column names but no rows of data")
        if bare := len(self) - 1 - used[-1]:
            warn(f"{self.name}: skipped {bare} empty row{'s' * bool(bare > 1)} below the data")
        notes = 0
        while notes < min(_FOOTER_ROWS, len(used) - 1) and self._is_note(used[-1 - notes], filled):
            notes += 1
        if notes and used[-notes] - used[-notes - 1] > 1 and filled[used[-notes - 1]] > 1:
            first = int(used[-notes])
            warn(f"{self.name}: skipped the notes from {self.place(first)} on: {self._cell(0, first)[:60]!r}")
            used = used[:-notes]
        for row, label in self._summaries(used):
            kind = "totals" if _TOTAL.fullmatch(label) else f"statistics labelled {label!r}"
            warn(f"{self.name}: skipped {self.place(row)}, a row of {kind}")
            used = used[:-1]
        length = int(used[-1]) + 1
        self.columns = [column[:length] for column in self.columns]
        self.exact = {position: mask[:length] for position, mask in self.exact.items()}
        if empty := length - len(used):
            warn(
                f"{self.name}: {empty} empty row{'s' * (empty > 1)} among the data, first at "
                f"{self.place(int(np.argmin(filled)))}, kept with every cell missing so that results line up"
            )

    def _cell(self, column: int, row: int) -> str:
        return self.columns[column][int(row)].as_py() or ""

    def _is_note(self, row: int, filled: np.ndarray) -> bool:
        return bool(filled[row] == 1) and is_word(self._cell(0, row))

    def _summaries(self, used: np.ndarray) -> list[tuple[int, str]]:
        """The last rows, with their labels, if they sum up the rows above."""
        found: list[tuple[int, str]] = []
        for row in used[:1:-1][:_FOOTER_ROWS].tolist():
            if (label := self._label(row)) is None:
                break
            found.insert(0, (row, label))
        while found and _PERHAPS_STATISTIC.fullmatch(found[0][1]) and not self._is_extreme(*found[0]):
            del found[0]
        return found if len(found) > 1 or not (found and _PERHAPS_STATISTIC.fullmatch(found[0][1])) else []

    def _label(self, row: int) -> str | None:
        """The row's only word, if it can name a statistic and is nowhere else in its column."""
        cells = [self._cell(column, row) for column in range(len(self.columns))]
        words = [column for column, cell in enumerate(cells) if is_word(cell)]
        if len(words) != 1 or sum(map(bool, cells)) < 2:
            return None
        label = cells[words[0]]
        known = any(pattern.fullmatch(label) for pattern in (_TOTAL, _STATISTIC, _PERHAPS_STATISTIC))
        return label if known and pc.sum(pc.equal(self.columns[words[0]], label)).as_py() == 1 else None

    def _is_extreme(self, row: int, label: str) -> bool:
        """Whether a row called Min or Max only repeats numbers from above, as an extreme does."""
        cells = [(column, self._cell(at, row)) for at, column in enumerate(self.columns)]
        repeats = (
            pc.index(column[:row], cell).as_py() >= 0 for column, cell in cells if cell not in ("", label)
        )
        return label.lower().startswith("m") and all(repeats)


def held(cells: pa.ChunkedArray, characters: str) -> str:
    """Those of the characters that the cells may hold.

    Searching the raw buffers is many times faster than testing each cell. They can also hold
    text that was sliced off or made null, so the answer may name too many, but never too few.
    """
    found: set[str] = set()
    for chunk in cells.chunks:
        raw = bytes(chunk.buffers()[2] or b"")
        found.update(each for each in characters if each.encode()[:1] in raw and each.encode() in raw)
    return "".join(sorted(found))


def stripped(cells: pa.Array | pa.ChunkedArray) -> pa.ChunkedArray:
    """The cells without the spaces around them, and null where that leaves nothing."""
    cells = pa.chunked_array([cells]) if isinstance(cells, pa.Array) else cells
    if held(cells, _SPACES):
        cells = pc.utf8_trim(cells, _SPACES)
    return without(cells, [""]) if pc.min(pc.binary_length(cells)).as_py() == 0 else cells


def without(cells: pa.ChunkedArray, words: list[str] | tuple[str, ...]) -> pa.ChunkedArray:
    """The cells, with null in place of these words."""
    found = pc.is_in(cells, pa.array(words, cells.type))
    return pc.if_else(found, pa.scalar(None, cells.type), cells) if pc.any(found).as_py() else cells
