"""Rows that share no column, and the interpolation along the columns that ties them together."""

import numpy as np
import torch

from mixmod._core.contract.batch import Batch
from mixmod._core.contract.columns import Columns
from mixmod._core.engine.points import pick, sorting_keys

_ROWS = 200
_STRAY = 0.1  # An overlap of up to this share, of two rows' columns or of all rows, ties nothing.
_UNTIED_PAIRS = 0.05


def bands(columns: Columns) -> list[int]:
    """The positions of the numeric columns that vary: only these say anything of their neighbours."""
    varies = (columns.maximum > columns.minimum).tolist()
    return [j for j, levels in enumerate(columns.levels) if levels is None and varies[j]]


def has_untied_groups(batch: Batch, columns: Columns) -> bool:
    """Whether many pairs of rows share next to no band, with next to no third row to bridge them."""
    if batch.missing is None or len(bands(columns)) < 2:
        return False
    observed = (~batch.missing[:, bands(columns)]).cpu().numpy().astype(float)
    weights = np.where(observed.any(1), 1.0 if batch.weights is None else batch.weights.cpu().numpy(), 0.0)
    if not weights.any():
        return False
    order = np.argsort(sorting_keys(observed))
    observed = observed[order[pick(weights[order], (np.arange(_ROWS) + 0.5 + 1e-7) / _ROWS)]]
    sizes = observed.sum(1)
    overlap = (observed @ observed.T > _STRAY * np.minimum.outer(sizes, sizes)).astype(float)
    untied = (overlap == 0) & (overlap @ overlap <= _STRAY * _ROWS)
    return bool(untied.mean() >= _UNTIED_PAIRS)


def interpolated(batch: Batch, columns: Columns) -> Batch:
    """The rows with each gap on the line between its observed neighbours, and level beyond the last.

    What is interpolated is a cell's distance from its column's mean, in standard deviations. Raw
    values would cut across absorption bands differently for each set of observed bands, and rows
    would then cluster by which bands they have.
    """
    if batch.missing is None:
        return batch
    positions = np.array(bands(columns))
    scores = ((batch.values - columns.mean) / columns.std).cpu().numpy()
    for row in scores:
        seen = positions[~np.isnan(row[positions])]
        if 0 < len(seen) < len(positions):
            row[positions] = np.interp(positions, seen, row[seen])
    # Staying within each column's range keeps the values possible, for a family of positive numbers too.
    filled = (torch.as_tensor(scores).to(batch.values) * columns.std + columns.mean).clamp(
        columns.minimum, columns.maximum
    )
    return batch.with_values(torch.where(batch.missing, filled, batch.values))
