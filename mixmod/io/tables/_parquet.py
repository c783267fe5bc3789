"""Parquet files, whose columns declare their own types."""

from pathlib import Path

import pandas as pd
import pyarrow as pa

from mixmod._core.errors import Advice, Option, warn
from mixmod.io._paths import reading
from mixmod.io.tables._grid import Grid


def read_parquet(path: Path) -> Grid:
    """A grid whose columns keep the file's types."""
    import pyarrow.parquet

    with reading(path, "Parquet"), path.open("rb") as stream:
        table = pyarrow.parquet.ParquetFile(stream).read()
    # pandas stores an unnamed index under such a name. It was never one of the user's columns.
    kept = [at for at, name in enumerate(table.column_names) if not name.startswith("__index_level_")]
    if not kept or table.num_rows == 0:
        raise ValueError(f"{path.name} has no rows of data")
    table = table.select(kept)
    return Grid(path.name, table.column_names, table.columns, lambda position: f"row {position + 1}")


def from_arrow(path: Path, name: str, values: pa.ChunkedArray, as_text: bool) -> pd.Series | None:
    """A typed column in the dtype that a text file would give, or None for one to be read as text."""
    kind, types = values.type, pa.types
    if types.is_nested(kind) or isinstance(kind, pa.BaseExtensionType) or "binary" in str(kind):
        raise ValueError(
            Advice(f"{path.name}: column {name!r} holds {kind}; leave it out with ", Option("ignore"))
        )
    if as_text:
        return None
    if types.is_boolean(kind):
        return values.to_pandas().astype("boolean" if values.null_count else bool)
    if types.is_integer(kind):
        return values.to_pandas()
    if types.is_floating(kind) or types.is_decimal(kind) or types.is_null(kind):
        return values.cast(pa.float64()).to_pandas()
    if types.is_timestamp(kind) or types.is_date(kind):
        return values.cast(pa.timestamp("us"), safe=False).to_pandas()
    if types.is_duration(kind):
        warn(f"{path.name}: the durations in column {name!r} are read as seconds")
        return values.to_pandas().dt.total_seconds()
    return None
