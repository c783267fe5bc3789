"""Writing a CSV file that is safe to open in a spreadsheet."""

import codecs
from collections.abc import Iterable

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from mixmod._storage.atomic import replacing
from mixmod.io._paths import PathLike

# A spreadsheet runs a cell that starts with one of these, even in quotes or after spaces.
_FORMULA = r"^(\s*[-=+@＝＋－＠]|[\t\r])"


def write_table(path: PathLike, rows: pd.DataFrame | Iterable[pd.DataFrame]) -> None:
    """Write a frame atomically, without its index, putting an apostrophe before text that would run.

    ``rows`` may be the frame's pieces, so that it need not be in memory. Only the first is searched
    for text that needs a byte-order mark.
    """
    with replacing(path) as scratch, scratch.open("wb") as stream:
        for frame in [rows] if isinstance(rows, pd.DataFrame) else rows:
            names = _as_text(pd.Series([str(name) for name in frame.columns], dtype=object)).to_pylist()
            is_number = pd.api.types.is_numeric_dtype
            columns = [pa.array(cells) if is_number(cells) else _as_text(cells) for _, cells in frame.items()]
            if stream.tell() == 0:
                # Excel reads UTF-8 only after a byte-order mark, which other programs are better off without.
                texts = [pa.array(names), *columns]
                texts = [text for text in texts if pa.types.is_string(text.type)]
                if not all(pc.all(pc.string_is_ascii(text), min_count=0).as_py() for text in texts):
                    stream.write(codecs.BOM_UTF8)
                stream.write(pd.DataFrame(columns=names).to_csv(index=False, lineterminator="\n").encode())
            options = pyarrow.csv.WriteOptions(include_header=False)
            pyarrow.csv.write_csv(pa.table(columns, names=names), stream, options)


def _as_text(values: pd.Series) -> pa.Array:
    codes, levels = pd.factorize(values)
    text = pa.array([str(level) for level in levels], pa.string())
    return pc.replace_substring_regex(text, _FORMULA, r"'\1").take(pa.array(codes, mask=codes < 0))
