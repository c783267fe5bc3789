"""What the flags say that each column of a table is for."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from mixmod._cli._flags import Fit, spelled
from mixmod._core.errors import listing
from mixmod.io.tables._table import find_column

#: The flags whose columns are facts about the rows, and those whose columns are conditioned on.
SET_ASIDE = ("labels", "weights", "group")
COVARIATES = ("covariate", "shared_covariate", "trials", "offset", "weight_covariate")
_ROLES = (*SET_ASIDE, "response", *COVARIATES, "counts")
_COMPATIBLE = [{"weight_covariate", other} for other in COVARIATES]


@dataclass(frozen=True)
class Roles:
    """For each flag, its columns as the table spells them."""

    named: dict[str, list[str]]

    @classmethod
    def of(cls, flags: Fit, frame: pd.DataFrame, file: Path) -> Self:
        named = {
            flag: columns_called(_as_list(getattr(flags, flag)), frame, file)
            for flag in (*_ROLES, "keep", "categorical", "numeric")
        }
        for name in frame.columns:
            roles = [flag for flag in _ROLES if name in named[flag]]
            if len(roles) > 1 and set(roles) not in _COMPATIBLE:
                raise ValueError(f"the column {name!r} cannot be both {' and '.join(map(spelled, roles))}")
        return cls(named)

    def all_of(self, *flags: str) -> list[str]:
        return list(dict.fromkeys(name for flag in flags for name in self.named.get(flag, ())))

    def one(self, flag: str) -> str | None:
        return next(iter(self.all_of(flag)), None)


def columns_called(names: Iterable[str], frame: pd.DataFrame, file: Path) -> list[str]:
    positions = {name: position for position, name in enumerate(frame.columns)}
    return list(dict.fromkeys(frame.columns[find_column(file, name, positions)] for name in names))


def _as_list(value: Any) -> list[str]:
    return [value] if isinstance(value, str) else list(value or ())


def known_clusters(cells: pd.Series) -> tuple[np.ndarray, list[str]]:
    """A text column as clusters from 0, with -1 where it is empty or ``-1``; and the clusters' names."""
    names = sorted(set(cells.dropna()) - {"-1"})
    if not names:
        raise ValueError(f"--labels {cells.name} has no label in any row")
    if all(name.isdecimal() for name in names):
        names.sort(key=int)
    return pd.Index(names).get_indexer(cells), names


def row_weights(cells: pd.Series) -> np.ndarray:
    weights = pd.to_numeric(cells, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    for row in np.flatnonzero(~np.isfinite(weights) | (weights < 0))[:1]:
        raise ValueError(
            f"--weights {cells.name} must be a number from 0 in every row, but row {row} (from 0) "
            f"holds {listing([cells.iloc[row]])}"
        )
    return weights
