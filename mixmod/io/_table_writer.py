"""Writing a CSV file that is safe to open in a spreadsheet."""

import codecs

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from mixmod._atomic import replacing
from mixmod.io._paths import PathLike

# A spreadsheet runs a cell that starts with one of these, even in quotes or after spaces.
_FORMULA = r"^(\s*[-=+@＝＋－＠]|[\t\r])"


def write_table(path: PathLike, frame: pd.DataFrame) -> None:
    """Write a frame atomically, without its index, putting an apostrophe before text that would run."""
    names = _as_text(pd.Series([str(name) for name in frame.columns], dtype=object))
    is_number = pd.api.types.is_numeric_dtype
    columns = [pa.array(values) if is_number(values) else _as_text(values) for _, values in frame.items()]
    texts = [names, *(column for column in columns if pa.types.is_string(column.type))]
    with replacing(path) as scratch, scratch.open("wb") as stream:
        # Excel reads UTF-8 only after a byte-order mark, which other programs are better off without.
        if not all(pc.all(pc.string_is_ascii(text), min_count=0).as_py() for text in texts):
            stream.write(codecs.BOM_UTF8)
        stream.write(
            pd.DataFrame(columns=names.to_pylist()).to_csv(index=False, lineterminator="\n").encode()
        )
        table = pa.table(columns, names=names.to_pylist())
        pyarrow.csv.write_csv(table, stream, pyarrow.csv.WriteOptions(include_header=False))


def _as_text(values: pd.Series) -> pa.Array:
    codes, levels = pd.factorize(values)
    text = pa.array([str(level) for level in levels], pa.string())
    return pc.replace_substring_regex(text, _FORMULA, r"'\1").take(pa.array(codes, mask=codes < 0))
