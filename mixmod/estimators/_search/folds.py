"""The folds of a search by held-out likelihood."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from sklearn.model_selection import KFold, check_cv

from mixmod._core.data import inputs
from mixmod._core.data.parallel import held_back
from mixmod._core.data.table import Table
from mixmod.estimators._rows import Given

#: (n,) masks of the rows to fit and of the rows to score.
Fold = tuple[np.ndarray, np.ndarray]


def make_folds(cv: Any, table: Table, given: Given, random_state: Any) -> list[Fold]:
    """The same folds for every candidate. None divides a group."""
    groups = None if given.groups is None else given.group_codes(table)
    if isinstance(cv, int | np.integer):
        return _at_random(int(cv), groups, given.weights(table.n_rows), table.n_rows, random_state)
    rows = np.arange(table.n_rows)

    def mask(chosen: Iterable[int]) -> np.ndarray:
        return np.isin(rows, rows[np.asarray(chosen)])

    try:
        # A splitter that ignores groups warns of it. Whether that matters is checked below.
        splits = held_back(lambda: list(check_cv(cv).split(rows, groups=groups))).value
        folds = [(mask(train), mask(test)) for train, test in splits]
    except IndexError as error:
        raise ValueError(f"cv names rows that X does not have ({error})") from None
    if not folds:
        raise ValueError("cv gave no folds; pass a number, a splitter or a list of (train, test) rows")
    for number, (train, test) in enumerate(folds if groups is not None else ()):
        assert groups is not None
        for row in np.flatnonzero(test & np.isin(groups, groups[train]))[:1]:
            raise ValueError(
                f"fold {number} of cv holds out row {row} but fits other rows of its group, which share its "
                "cluster; pass a number of folds, or a splitter such as GroupKFold"
            )
    return folds


def _at_random(
    count: int, groups: np.ndarray | None, weights: np.ndarray | None, n_rows: int, random_state: Any
) -> list[Fold]:
    """Divide the rows, or the groups, that have any weight."""
    owners = np.arange(n_rows) if groups is None else groups
    units = np.unique(owners if weights is None else owners[weights > 0])
    if not 2 <= count <= len(units):
        noun = "rows" if groups is None else "groups"
        raise ValueError(f"cv must be a number of folds from 2 to the {len(units):,} {noun}, not {count!r}")
    splitter = KFold(count, shuffle=True, random_state=int(inputs.generator(random_state).integers(2**32)))
    return [
        (np.isin(owners, units[train]), np.isin(owners, units[test])) for train, test in splitter.split(units)
    ]
