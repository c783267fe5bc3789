"""Labelling rows a block at a time, and labels.csv."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mixmod._cli._blame import is_mistake
from mixmod._cli._folder import LABELS
from mixmod._core.data.sources import as_table
from mixmod._core.errors import Advice, warn
from mixmod.estimators._consensus.pooling import Verdict
from mixmod.estimators._inspection import is_mixture, mixture_of
from mixmod.images import ImageMixture
from mixmod.io.tables._writer import write_table
from mixmod.report._findings import Findings, Tally
from mixmod.report._rows import judge

_CELLS_AT_ONCE = 2**21


def write_labels(
    folder: Path,
    model: Any,
    rows: Any,
    names: list[str] | None,
    known: np.ndarray | None = None,
    ids: pd.Index | None = None,
    groups: np.ndarray | None = None,
) -> Findings:
    """Write a line for each row, after its ``ids`` if there are any. Only a frame has ``groups``."""
    table, tally, kept = as_table(rows), Tally(model.n_components_), []
    step = max(1, _CELLS_AT_ONCE // (len(table.names) + 2 * model.n_components_))
    # A frame is in memory already, and whole it lets an error name the right row.
    step = table.n_rows if table.is_frame else step

    def pieces() -> Iterator[pd.DataFrame]:
        n_empty = 0
        for first in range(0, table.n_rows, step):
            span = slice(first, first + step)
            block = table.read(span)
            try:
                verdict = judge(model, block, None if known is None else known[span], groups)
            except ValueError as error:
                if first == 0 or not is_mistake(error):
                    raise
                raise ValueError(Advice(str(error), f" (counting rows from row {first:,})")) from error
            tally.add(verdict.labels, verdict.uncertainty)
            kept.extend([verdict.labels] * table.is_frame)
            n_empty += int((np.asarray(pd.isna(block)).all(axis=1) & (verdict.labels >= 0)).sum())
            frame = pd.DataFrame(_columns(verdict, names) | _expected(model, block), copy=False)
            yield frame if ids is None else _after(ids[span], frame)
        if n_empty:
            warn(f"{n_empty:,} row(s) have no value in any fitted column, so their cluster is only a guess")

    write_table(folder / LABELS, pieces())
    return Findings(model, rows, kept[0] if kept else None, tally, names)


def _columns(verdict: Verdict, names: list[str] | None) -> dict[str, Any]:
    columns: dict[str, Any] = {"cluster": verdict.labels}
    if names:
        clusters = pd.Categorical.from_codes(verdict.labels, range(len(names)))
        columns["name"] = clusters.map(dict(enumerate(names)), na_action="ignore")
    columns["uncertainty"] = verdict.uncertainty
    return columns | {f"probability_{k}": each for k, each in enumerate(verdict.probabilities.T)}


def _expected(model: Any, rows: Any) -> dict[str, np.ndarray]:
    """What a regression predicts for each of its responses, without looking at them."""
    if isinstance(model, ImageMixture) or not is_mixture(model):
        return {}
    mixture = mixture_of(model)
    if not (responses := mixture.component_.responses()):
        return {}
    expected = mixture.predict_response(rows).reshape(-1, len(responses))
    return {f"expected_{name}": values for name, values in zip(responses, expected.T, strict=True)}


def _after(ids: pd.Index, frame: pd.DataFrame) -> pd.DataFrame:
    """An id that is called ``cluster``, say, must not be taken for the result."""
    front = ids.to_frame(index=False).rename(columns=lambda name: f"input_{name}" if name in frame else name)
    return pd.concat([front, frame], axis=1)
