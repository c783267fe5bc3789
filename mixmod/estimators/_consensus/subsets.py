"""Subsets of the columns: drawing them, reading them, sizing their factors and fitting a mixture to one."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mixmod._core.data.sources import as_table
from mixmod._core.data.survey import Sampled, draw_copies
from mixmod._core.data.table import Table, is_dask
from mixmod._core.engine.failures import NUMERICAL_FAILURES
from mixmod._core.errors import check_integer
from mixmod._core.persistent import Persistent
from mixmod.estimators._mixture import Mixture

_USUAL_SIZE = 20
_EXPLAINED = 0.95
_MOST_ROWS = 10_000


def draw_subsets(n_columns: int, n_subsets: int, size: int | None, rng: np.random.Generator) -> np.ndarray:
    """(M, size) positions in rising order. The columns are used equally often, to within one."""
    needed = math.ceil(n_columns / check_integer("n_subsets", n_subsets))
    if size is None:
        size = max(needed, min(_USUAL_SIZE, math.ceil(n_columns / 2)), min(n_columns, 3))
    if check_integer("subset_size", size) > n_columns:
        raise ValueError(f"subset_size={size} is more than the columns (n_features={n_columns}); use fewer")
    if size < needed:
        raise ValueError(
            f"{n_subsets} subsets of {size} cannot cover the {n_columns} columns; raise subset_size to "
            f"{needed} or n_subsets to {math.ceil(n_columns / size)}"
        )
    uses = np.zeros(n_columns)
    subsets = np.empty((n_subsets, size), dtype=np.int64)
    for subset in subsets:
        subset[:] = np.sort(np.argsort(uses + rng.random(n_columns))[:size])
        uses[subset] += 1
    return subsets


class _SomeColumns:
    """Columns of an array, a memory map or a raster, copied only a block of rows at a time."""

    def __init__(self, table: Table, positions: np.ndarray) -> None:
        self.table, self.positions = table, positions
        self.shape = (table.n_rows, len(positions))
        self.dtype = getattr(table.source, "dtype", np.dtype(float))

    def __getitem__(self, rows: slice | np.ndarray) -> np.ndarray:
        return self.table.read(rows).take(self.positions, axis=1)


def select_columns(table: Table, positions: np.ndarray) -> Table:
    """Some columns. Those of an array are named by their positions in the whole, as messages need."""
    names = tuple(table.names[position] for position in positions)
    if names == table.names:
        return table
    if table.is_frame:
        return table.with_columns(names)
    part = as_table(table.source[:, positions] if is_dask(table.source) else _SomeColumns(table, positions))
    part.names = names
    return part


def lacking_factors(setting: Any) -> Iterator[Persistent]:
    """Everything inside a component's settings whose ``n_factors`` is None."""
    if isinstance(setting, Persistent):
        if vars(setting).get("n_factors", 0) is None:
            yield setting
        setting = setting.get_params(deep=False)
    if isinstance(setting, Mapping):
        for inner in setting.values():
            yield from lacking_factors(inner)


def choose_factors(table: Table, sampled: Sampled, subsets: np.ndarray) -> int:
    """The principal components that a typical subset needs, judged on a sample of rows.

    They are the fewest that explain 95% of the standardised variance. One that explains no more than
    independent columns would by chance is not counted.
    """
    rows, weights = sampled
    if weights is not None:  # Repeat each row by its weight.
        rows = np.sort(rows[draw_copies(len(rows), weights, _MOST_ROWS, np.random.default_rng(0))])
    sample = pd.DataFrame(table.read(rows))
    numeric = np.setdiff1d(np.arange(len(table.names)), table.text_columns())
    counts = []
    for subset in subsets:
        columns = sample.iloc[:, np.intersect1d(subset, numeric)].astype(float)
        correlations = columns.corr().to_numpy()  # Of the rows where both cells are observed.
        varying = np.isfinite(correlations.diagonal())
        variances = np.linalg.eigvalsh(np.nan_to_num(correlations[varying][:, varying]))[::-1]
        enough = 1 + (variances.cumsum() < _EXPLAINED * len(variances)).sum()
        chance = (1 + math.sqrt(len(variances) / len(rows))) ** 2  # The Marchenko-Pastur edge.
        counts.append(min(enough, (variances > chance).sum()))
    # With more factors than this (Ledermann's bound), the loadings and noise are not identified.
    size = subsets.shape[1]
    identified = (2 * size + 1 - math.sqrt(8 * size + 1)) // 2
    return int(max(1, min(math.ceil(np.median(counts)), identified)))


@dataclass(frozen=True)
class Failure:
    """Why a subset has no fit. ``numerical`` means bad luck, rather than a fault in the input."""

    message: str
    numerical: bool


@dataclass(frozen=True)
class SubsetFitter:
    """What every subset is fitted with, besides the rows."""

    weights: np.ndarray | None
    labels: np.ndarray | None
    constraints: Any

    def __call__(self, table: Table, job: tuple[Mixture, np.ndarray]) -> Mixture | Failure:
        mixture, positions = job
        part = select_columns(table, positions)
        try:
            mixture.fit(part, sample_weight=self.weights, labels=self.labels, constraints=self.constraints)
        except (ValueError, *NUMERICAL_FAILURES) as error:
            return Failure(str(error), isinstance(error, NUMERICAL_FAILURES))
        # What has a value for each row would make memory grow with the subsets too.
        del mixture.labels_
        if isinstance(mixture.init, np.ndarray):
            mixture.init = "auto"
        return mixture
