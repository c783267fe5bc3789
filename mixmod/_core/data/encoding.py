"""Between the user's cells and numbers: the columns and levels frozen at fit."""

from dataclasses import dataclass
from decimal import Decimal
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from mixmod._core.errors import listing, warn


def sorted_levels(values: Any) -> tuple[Any, ...]:
    """Distinct values as plain Python objects, in an order that does not depend on the rows'."""
    levels = [value.item() if isinstance(value, np.generic) else value for value in values]
    try:
        return tuple(sorted(levels))
    except TypeError:
        return tuple(sorted(levels, key=repr))


@dataclass(frozen=True)
class Encoding:
    """How d columns become numbers.

    Attributes:
        names: the columns' names, or positions.
        dtypes: the frame's types, or None if the data were an array.
        levels: the levels of each categorical column, and None for the others.
        modelled: the positions of the columns that the component models, or None for all in order.
        covariates: the positions of those that are conditioned on.
        library: ``"polars"`` if the data were one of its frames, which samples then are too.
    """

    names: tuple[Any, ...]
    dtypes: tuple[Any, ...] | None
    levels: tuple[tuple[Any, ...] | None, ...]
    modelled: tuple[int, ...] | None = None
    covariates: tuple[int, ...] = ()
    library: str | None = None

    def of_modelled(self) -> "Encoding":
        """The encoding of the component's own columns."""
        if self.modelled is None:
            return self
        own = (self.names, self.dtypes, self.levels)
        names, dtypes, levels = (each and tuple(each[j] for j in self.modelled) for each in own)
        return Encoding(names or (), dtypes, levels or (), library=self.library)

    @property
    def is_numeric(self) -> bool:
        return all(levels is None for levels in self.levels)

    def encode(self, block: np.ndarray | pd.DataFrame, report: bool = True) -> np.ndarray:
        """(n, d) float64, with NaN for a missing cell or an unknown level. May be a view of ``block``."""
        if isinstance(block, np.ndarray):
            if self.is_numeric:
                return np.asarray(block, dtype=np.float64)
            block = pd.DataFrame(block, copy=False)
        values = np.empty(block.shape)
        for position, (_, column) in enumerate(block.items()):
            if self.levels[position] is None:
                values[:, position] = self._numbers(position, column)
            else:
                values[:, position] = self._codes(position, column, report)
        return values

    def _numbers(self, position: int, column: pd.Series) -> np.ndarray:
        try:
            return column.to_numpy(dtype=np.float64, na_value=np.nan)
        except (ValueError, TypeError):
            row = int(np.argmax(pd.to_numeric(column, errors="coerce").isna() & column.notna()))
            raise ValueError(
                f"column {self.names[position]!r} is modelled as numbers but holds {column.iloc[row]!r} "
                f"in row {row}; correct the cell, or model the column with Categorical"
            ) from None

    def _codes(self, position: int, column: pd.Series, report: bool) -> np.ndarray:
        lookup = {level: code for code, level in enumerate(self.levels[position] or ())}
        seen_codes, seen = pd.factorize(column)
        unknown = [level for level in seen if level not in lookup]
        if unknown and position in self.covariates:
            raise ValueError(
                f"the covariate {self.names[position]!r} holds {listing(unknown)}, not seen when fitting, so "
                f"it has no coefficient; the fitted levels are {listing(lookup, 10)}"
            )
        if unknown and report:
            warn(
                f"column {self.names[position]!r} holds {listing(unknown)}, not seen when fitting; "
                "such cells count as missing"
            )
        # factorize codes a missing cell as -1, which picks the NaN at the end.
        return np.array([*(lookup.get(level, np.nan) for level in seen), np.nan])[seen_codes]

    def decode(self, values: np.ndarray) -> np.ndarray | pd.DataFrame:
        """Complete rows as the user gave them: an array, or a frame of the same levels and types."""
        if self.dtypes is None and self.is_numeric:
            return values
        columns = [self._cells(position, column) for position, column in enumerate(values.T)]
        if self.dtypes is None:
            return np.column_stack(columns)
        typed = [_as_type(column, dtype) for column, dtype in zip(columns, self.dtypes, strict=True)]
        frame = pd.concat(typed, axis=1).set_axis(pd.Index(self.names), axis=1)
        return frame if self.library != "polars" else import_module("polars").from_pandas(frame)

    def fill(self, original: np.ndarray | pd.DataFrame, values: np.ndarray) -> np.ndarray | pd.DataFrame:
        """A copy of ``original``, in these columns, with only its missing cells taken from ``values``."""
        if isinstance(original, np.ndarray):
            return np.where(np.isnan(original), self.decode(values), original)
        filled = original.copy()
        for position, (_, column) in enumerate(original.items()):
            missing = column.isna().to_numpy()
            if missing.any():
                # Objects keep every observed cell exact, but plain floats have no need of them.
                is_plain = column.dtype == np.float64 and self.levels[position] is None
                cells = column.to_numpy(dtype=np.float64 if is_plain else object, copy=True)
                cells[missing] = self._cells(position, values[missing, position])
                # A column with no value at all has no type of its own to keep.
                dtype = self.dtypes[position] if missing.all() and self.dtypes else column.dtype
                filled.isetitem(position, _as_type(cells, dtype).set_axis(original.index))
        return filled

    def _cells(self, position: int, values: np.ndarray) -> np.ndarray:
        levels = self.levels[position]
        if levels is None:
            return values
        # Levels of several types stay objects, so that 1 beside 2.5 does not become 1.0.
        dtype = object if len(set(map(type, levels))) > 1 else None
        return pd.Series(levels, dtype=dtype).to_numpy()[values.astype(np.intp)]


def _as_type(cells: np.ndarray, dtype: Any) -> pd.Series:
    if isinstance(dtype, pd.CategoricalDtype):
        absent = [level for level in pd.unique(cells) if level not in dtype.categories]
        if absent:
            dtype = pd.CategoricalDtype([*dtype.categories, *absent], dtype.ordered)
    elif types.is_bool_dtype(dtype):
        cells = cells.astype(np.float64) >= 0.5
    elif types.is_integer_dtype(dtype):
        limits = np.iinfo(getattr(dtype, "numpy_dtype", dtype))
        # Python integers, so that observed cells above 2**53 stay exact.
        low, high = int(limits.min), int(limits.max)
        return pd.Series([min(max(round(cell), low), high) for cell in cells.tolist()], dtype=dtype)
    elif getattr(dtype, "type", None) is Decimal:
        places = dtype.pyarrow_dtype.scale
        return pd.Series([round(Decimal(cell), places) for cell in cells.tolist()], dtype=dtype)
    return pd.Series(cells, dtype=object if cells.dtype == object else None).astype(dtype)
