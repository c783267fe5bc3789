"""The user's input as rows and columns, whatever holds it."""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from mixmod._core.data.blocks import Data, Layout, RowFacts
from mixmod._core.data.cube import is_cube
from mixmod._core.data.encoding import Encoding, sorted_levels
from mixmod._core.errors import listing
from mixmod._core.limits import MAX_LEVELS

_CELLS_PER_READ = 2**22

#: While set, a fit hands even local rows to Dask through this. The command line sets it for ``--scheduler``.
SEND_TO_CLUSTER: "ContextVar[Callable[[Table], Table] | None]" = ContextVar("SEND_TO_CLUSTER", default=None)


class Table:
    """A 2-D array, a frame, or anything with a ``shape`` that gives an array for a slice of rows."""

    #: The package of the frame that the user gave, if that was converted to pandas.
    library: str | None = None

    def __init__(self, source: Any) -> None:
        self.source = source
        self.is_frame = hasattr(source, "columns")
        self.n_rows = int(source.shape[0])
        self.names = tuple(source.columns if self.is_frame else range(source.shape[1]))
        self.dtypes = tuple(source.dtypes) if self.is_frame else None

    def text_columns(self, booleans: bool = True) -> list[int]:
        """The positions of text, category and, if asked, boolean columns."""
        dtypes = self.dtypes or [getattr(self.source, "dtype", float)] * len(self.names)
        return [
            position
            for position, dtype in enumerate(dtypes)
            if not types.is_numeric_dtype(dtype) or (booleans and types.is_bool_dtype(dtype))
        ]

    def encoding(self, categorical: Sequence[int], weights: np.ndarray | None) -> Encoding:
        """Freeze the columns, with the levels that rows of positive weight show in ``categorical`` ones."""
        levels: list[tuple[Any, ...] | None] = [None] * len(self.names)
        for position, found in zip(categorical, self.distinct(categorical, weights), strict=True):
            if len(found) > MAX_LEVELS:
                raise ValueError(
                    f"column {self.names[position]!r} has more than {MAX_LEVELS:,} levels; leave it out if "
                    "it is an identifier, group its rare levels, or model it as numbers"
                )
            dtype = self.dtypes[position] if self.dtypes else None
            declared = dtype.categories.tolist() if isinstance(dtype, pd.CategoricalDtype) else []
            levels[position] = tuple(level for level in declared if level in found) or sorted_levels(found)
        return Encoding(self.names, self.dtypes, tuple(levels))

    def distinct(self, positions: Sequence[int], weights: np.ndarray | None) -> list[set[Any]]:
        """The values of some columns in rows of positive weight; just over the limit if there are more."""
        found: list[set[Any]] = [set() for _ in positions]
        step = max(1, _CELLS_PER_READ // len(self.names))
        for first in range(0, self.n_rows if positions else 0, step):
            rows = slice(first, first + step)
            block = pd.DataFrame(self.read(rows), copy=False)
            for position, values in zip(positions, found, strict=True):
                if len(values) <= MAX_LEVELS:
                    column = block.iloc[:, position]
                    counted = column if weights is None else column[weights[rows] > 0]
                    values.update(counted.dropna().unique()[: MAX_LEVELS + 1].tolist())
        return found

    def resident(self) -> "Table":
        """These rows, made ready for many passes."""
        send = SEND_TO_CLUSTER.get()
        return self if send is None else send(self)

    def checked(self) -> "Table":
        """The table with numbers held as objects made numeric; an error for what cannot be modelled."""
        return Table(checked_frame(self.source)) if self.is_frame else self

    def check_stray_words(self) -> None:
        """Refuse a text column that is really numbers with a slip, which would become countless levels."""
        suspects = [
            j for j in self.text_columns(False) if not isinstance((self.dtypes or ())[j], pd.CategoricalDtype)
        ]
        for position, values in zip(suspects, self.distinct(suspects, None), strict=True):
            cells = pd.Series(list(values), dtype=object)
            words = cells[pd.to_numeric(cells, errors="coerce").isna()]
            if 0 < len(words) < len(cells) / 10:
                column = self.read(slice(0, _CELLS_PER_READ // len(self.names))).iloc[:, position]
                found = column.isin(words).to_numpy()
                where = (
                    (column.iloc[found.argmax()], int(found.argmax()))
                    if found.any()
                    else (words.iloc[0], None)
                )
                raise _stray_word(self.names[position], *where)

    def read(self, rows: slice | np.ndarray) -> Any:
        """Some rows, as an array or a frame."""
        return self.source.iloc[rows] if self.is_frame else np.asarray(self.source[rows])

    def column(self, name: Any) -> np.ndarray:
        """(n,) all of one column's cells."""
        if self.is_frame:
            return self.with_columns([name]).read(slice(None)).iloc[:, 0].to_numpy()
        step, position = max(1, _CELLS_PER_READ // len(self.names)), self.names.index(name)
        parts = (
            self.read(slice(first, first + step))[:, position].copy() for first in range(0, self.n_rows, step)
        )
        return np.concatenate(list(parts))

    def matching(self, encoding: Encoding, owner: str) -> "Table":
        """These data in the columns that were fitted: by name when both have names, else by position."""
        if self.is_frame and all(isinstance(name, str) for name in encoding.names) and self.is_named:
            absent = [name for name in encoding.names if name not in self.names]
            if absent:
                raise ValueError(f"X lacks the column(s) {listing(absent)} that the model was fitted on")
            return self if self.names == encoding.names else self.with_columns(encoding.names)
        if len(self.names) != len(encoding.names):
            raise ValueError(
                f"X has {len(self.names)} features, but {owner} is expecting "
                f"{len(encoding.names)} features as input"
            )
        if self.is_frame and self.names != encoding.names and set(self.names) == set(encoding.names):
            return self if encoding.dtypes is None else self.with_columns(encoding.names)
        return self

    def with_columns(self, names: Sequence[Any]) -> "Table":
        return Table(self.source[list(names)])

    def filled(self, original: Any, encoding: Encoding, values: np.ndarray) -> Any:
        """The user's ``original``, which these rows came from, with its missing cells from ``values``."""
        if not self.is_frame and encoding.modelled is not None:
            rows = np.array(self.source, dtype=np.float64)
            rows[:, encoding.modelled] = encoding.of_modelled().fill(rows[:, encoding.modelled], values)
            return rows
        if not self.is_frame:
            return values if encoding.is_numeric else encoding.fill(np.asarray(self.source), values)
        frame = self.source.copy()
        cells = self.matching(encoding, "the model").source
        cells = cells if encoding.modelled is None else cells.iloc[:, list(encoding.modelled)]
        completed: pd.DataFrame = encoding.of_modelled().fill(cells, values)
        for name, column in completed.items():
            frame[name] = column
        if isinstance(original, pd.Series):
            return frame.iloc[:, 0].rename(original.name)
        if self.library in ("polars", "pyarrow"):
            return _like(original, frame, self.library)
        return frame if isinstance(original, pd.DataFrame) else frame.to_numpy()

    @property
    def is_named(self) -> bool:
        return any(isinstance(name, str) for name in self.names)

    def data(self, encoding: Encoding, facts: RowFacts, layout: Layout, report: bool = True) -> Data:
        """The encoded rows, ready for passes. ``report`` warns of levels that the encoding lacks."""
        if report:
            self.report_new_levels(encoding)
        if self.is_frame or (type(self.source) is np.ndarray and not encoding.is_numeric):
            return Data(encoding.encode(self.source, report=False).__getitem__, self.n_rows, facts, layout)
        # A memory-mapped file is the operating system's to cache.
        keep = not isinstance(self.source, np.memmap)
        return Data(
            lambda rows: encoding.encode(self.read(rows), report=False), self.n_rows, facts, layout, keep
        )

    def report_new_levels(self, encoding: Encoding) -> None:
        """Warn once and here, rather than for each block and on a worker."""
        positions = [position for position, levels in enumerate(encoding.levels) if levels is not None]
        if positions:
            found = zip(positions, self.distinct(positions, None), strict=True)
            cells = {position: pd.Series(sorted_levels(values), dtype=object) for position, values in found}
            encoding.encode(pd.DataFrame(cells, columns=range(len(self.names))), report=True)


def is_dask(X: Any) -> bool:
    return hasattr(X, "__dask_graph__") and not is_cube(X)


def _like(original: Any, frame: pd.DataFrame, library: str) -> Any:
    """A Polars or Arrow ``original`` with only its missing cells taken from ``frame``."""
    package = import_module(library)
    if library == "pyarrow":
        if not hasattr(original, "schema"):
            return frame.to_numpy()
        whole = [field.name for field in original.schema if package.types.is_integer(field.type)]
        return type(original).from_pandas(frame.round(dict.fromkeys(whole, 0)), original.schema)

    def filled(column: Any, cells: pd.Series) -> Any:
        values = package.from_pandas(cells.round() if column.dtype.is_integer() else cells)
        if column.dtype == package.Null:
            return values
        observed = column.fill_nan(None) if column.dtype.is_float() else column
        return observed.fill_null(values.cast(column.dtype)) if observed.null_count() else column

    if isinstance(original, package.Series):
        return filled(original, frame.iloc[:, 0])
    return original.with_columns(filled(column, frame[column.name]) for column in original.iter_columns())


def check_shape(shape: tuple[int, ...]) -> None:
    if len(shape) != 2:
        advice = (
            "X.reshape(-1, 1) for one column" if len(shape) < 2 else "X.reshape(-1, n_bands) for an image"
        )
        raise ValueError(
            f"X must be rows by columns, not of shape {tuple(shape)}. Reshape your data: {advice}"
        )
    for size, what in zip(shape, ("sample(s)", "feature(s)"), strict=True):
        if size == 0:
            raise ValueError(f"X has 0 {what} (shape={tuple(shape)}) while a minimum of 1 is required.")


def checked_frame(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with numbers held as objects made numeric; an error for what cannot be modelled."""
    frame = frame.copy(deep=False)
    for position, (name, column) in enumerate(list(frame.items())):
        kind = types.infer_dtype(column, skipna=True) if column.dtype == object else column.dtype.kind
        if kind in ("c", "complex"):
            raise ValueError(f"Complex data not supported (column {name!r}); use two real columns")
        if isinstance(column.dtype, pd.PeriodDtype) or kind in (
            "M",
            "m",
            "date",
            "datetime",
            "datetime64",
            "time",
            "timedelta",
            "timedelta64",
        ):
            raise ValueError(f"column {name!r} holds dates or times; leave it out, or convert it to numbers")
        if kind == "integer":
            frame.isetitem(position, column.astype("Int64"))
        elif kind in ("floating", "mixed-integer-float", "decimal"):
            frame.isetitem(position, column.to_numpy(dtype=np.float64, na_value=np.nan))
        elif kind in ("mixed", "mixed-integer"):
            _check_mixed(name, column)
    return frame


def _check_mixed(name: Any, column: pd.Series) -> None:
    cells = column.to_numpy()
    for row, cell in enumerate(cells):
        if not types.is_scalar(cell):
            raise TypeError(
                f"column {name!r} holds a {type(cell).__name__} in row {row}; "
                "each cell of the argument must be a string or a number"
            )
    words = np.array([isinstance(cell, str) for cell in cells])
    if 0 < words.sum() < column.count() / 2:
        raise _stray_word(name, cells[words.argmax()], int(words.argmax()))


def _stray_word(name: Any, word: Any, row: int | None) -> ValueError:
    return ValueError(
        f"column {name!r} is mostly numbers but holds {word!r}{'' if row is None else f' in row {row}'}; "
        "correct the cell, or convert the column with astype('category') if its values are levels"
    )
