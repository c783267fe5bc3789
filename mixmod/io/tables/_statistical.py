"""Stata and SPSS files, whose numbers may carry labels."""

import warnings
from collections.abc import Collection
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from mixmod._core.errors import Advice, Option, listing, warn
from mixmod.io._paths import optional, reading
from mixmod.io.tables._grid import Grid

Labels = dict[str, dict[Any, Any]]


def read_stata(path: Path, numeric: Collection[str]) -> Grid:
    with reading(path, "a Stata file"), warnings.catch_warnings(action="ignore"):
        frame = pd.read_stata(path, convert_categoricals=False)
        with pd.read_stata(path, iterator=True) as reader:
            has_labels = bool(reader.value_labels())
        labels: Labels = {}
        # pandas shows which labels are a column's only by applying them.
        for name in frame.select_dtypes("number") if has_labels else ():
            try:
                named = pd.read_stata(path, columns=[name])[name]
            except ValueError:  # Two values share a label, so the numbers say more.
                continue
            if isinstance(named.dtype, pd.CategoricalDtype):
                pairs = set(zip(frame[name], named, strict=True))
                labels[name] = {code: label for code, label in pairs if isinstance(label, str)}
    return _grid(path, frame, labels, numeric)


def read_spss(path: Path, encoding: str | None, numeric: Collection[str]) -> Grid:
    pyreadstat = optional("pyreadstat", "spss", path)
    with reading(path, "an SPSS file"):
        frame, facts = pyreadstat.read_sav(str(path), encoding=encoding)
    return _grid(path, frame, facts.variable_value_labels, numeric)


def _grid(path: Path, frame: pd.DataFrame, labels: Labels, numeric: Collection[str]) -> Grid:
    """Labels replace the numbers of a column only if every one of them has a label."""
    if frame.empty:
        raise ValueError(f"{path.name} has no rows of data")
    columns, partly = [], []
    for name, values in frame.items():
        own = {} if name in numeric else labels.get(str(name), {})
        known = values.dropna().isin(list(own))
        if own and known.all():
            column = pa.array(values.map(own), pa.string(), from_pandas=True).dictionary_encode()
        else:
            column = _as_text_would_give(pa.array(values, from_pandas=True))
            partly += [name] if known.any() else []
        columns.append(pa.chunked_array([column]))
    if partly:
        warn(
            Advice(
                f"{path.name}: only some values of {listing(partly)} have labels, so the values are read; "
                "if one stands for no answer, name it in ",
                Option("missing"),
            )
        )
    return Grid(path.name, [str(name) for name in frame], columns, lambda position: f"row {position + 1}")


def _as_text_would_give(column: pa.Array) -> pa.Array:
    """Stata's short floats as the decimals that were typed, and SPSS's whole numbers as integers."""
    if pa.types.is_float32(column.type):
        column = column.cast(pa.string()).cast(pa.float64())
    if pa.types.is_floating(column.type):
        whole = pc.and_(pc.equal(pc.floor(column), column), pc.less(pc.abs(column), 2.0**53))
        return column.cast(pa.int64()) if pc.all(whole).as_py() else column
    return column.cast(pa.int64()) if pa.types.is_integer(column.type) else column
