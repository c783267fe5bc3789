"""Labelling rows a block at a time, and labels.csv."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mixmod._cli._folder import LABELS
from mixmod._cli._job import names_of, winner_of
from mixmod._core.data.table import as_table
from mixmod._core.errors import warn
from mixmod.estimators._consensus.consensus import verdict_of
from mixmod.estimators._consensus.pooling import Verdict
from mixmod.images import ImageMixture
from mixmod.images._maps import maps_from
from mixmod.inference import Consensus
from mixmod.io.tables._writer import write_table
from mixmod.report import Tally

_CELLS_AT_ONCE = 2**21


def known_clusters(cells: pd.Series) -> tuple[np.ndarray, list[str]]:
    """A text column as clusters from 0, with -1 where it is empty or ``-1``; and the clusters' names."""
    names = sorted(set(cells.dropna()) - {"-1"})
    if not names:
        raise ValueError(f"--labels {cells.name} has no label in any row")
    if all(name.isdecimal() for name in names):
        names.sort(key=int)
    return pd.Index(names).get_indexer(cells), names


def judge(model: Any, rows: Any, known: np.ndarray | None) -> Verdict:
    if isinstance(model, Consensus):
        return verdict_of(model, rows, known)
    given = {} if isinstance(model, ImageMixture) else {"labels": known}
    maps = maps_from(0, model.predict_proba(rows, **given)[None])
    return Verdict(maps.labels[0], maps.probabilities[0], maps.uncertainty[0])


def write_labels(
    folder: Path, model: Any, rows: Any, known: np.ndarray | None = None, ids: pd.Index | None = None
) -> Tally:
    """Write a line for each row, after its ``ids`` if there are any."""
    table, names, n_clusters = as_table(rows), names_of(model), winner_of(model).n_components_
    tally, step = Tally(n_clusters), max(1, _CELLS_AT_ONCE // (len(table.names) + 2 * n_clusters))
    # A frame is in memory already, and whole it lets an error name the right row.
    step = table.n_rows if table.is_frame else step

    def pieces() -> Iterator[pd.DataFrame]:
        n_empty = 0
        for first in range(0, table.n_rows, step):
            span = slice(first, first + step)
            block = table.read(span)
            try:
                verdict = judge(model, block, None if known is None else known[span])
            except ValueError as error:
                raise ValueError(f"{error}{f' (counting rows from row {first:,})' * (first > 0)}") from error
            tally.add(verdict.labels, verdict.uncertainty)
            n_empty += int((np.asarray(pd.isna(block)).all(axis=1) & (verdict.labels >= 0)).sum())
            columns: dict[str, Any] = {"cluster": verdict.labels}
            if names:
                columns["name"] = pd.Categorical.from_codes(verdict.labels, range(n_clusters)).map(
                    dict(enumerate(names)), na_action="ignore"
                )
            columns["uncertainty"] = verdict.uncertainty
            columns |= {f"probability_{k}": verdict.probabilities[:, k] for k in range(n_clusters)}
            frame = pd.DataFrame(columns, copy=False)
            yield frame if ids is None else pd.concat([ids[span].to_frame(index=False), frame], axis=1)
        if n_empty:
            warn(f"{n_empty:,} row(s) have no value in any fitted column, so their cluster is only a guess")

    write_table(folder / LABELS, pieces())
    return tally
