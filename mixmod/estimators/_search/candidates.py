"""One candidate of a search: fitting it, and scoring it by every criterion."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone
from sklearn.model_selection import KFold, check_cv

from mixmod._core.data import inputs
from mixmod._core.data.table import Table
from mixmod._core.engine.algorithm import NUMERICAL_FAILURES
from mixmod.estimators._fitting import fit
from mixmod.estimators._mixture import Mixture
from mixmod.estimators._rows import Given
from mixmod.estimators._state import fit_of

#: (n,) masks of the rows to fit and of the rows to score.
Fold = tuple[np.ndarray, np.ndarray]

_SCREENING_SLACK = 0.25  # In log-likelihood: far less than any criterion charges for one parameter.


class Entry(NamedTuple):
    """A candidate to fit, and whether to give it only a quick first look."""

    candidate: Mixture
    screened: bool


def can_screen(candidate: Mixture) -> bool:
    """Whether the number of starts was left to us, and would be more than one."""
    return candidate.n_init == "auto" and isinstance(candidate.init, str) and candidate.n_components != 1


@dataclass(frozen=True)
class Trial:
    """A fitted candidate and its scores by name, or the error that stopped it."""

    mixture: Mixture | None = None
    scores: dict[str, Any] = field(default_factory=dict)
    error: str = ""
    screened: bool = False

    @property
    def status(self) -> str:
        if self.mixture is None:
            return "failed"
        return "degenerate" if self.mixture.degenerate_ else "ok"


@dataclass(frozen=True)
class Examiner:
    """What every candidate is fitted with and scored on, besides the rows."""

    given: Given
    folds: list[Fold]

    def __call__(self, table: Table, entry: Entry) -> Trial:
        candidate = clone(entry.candidate).set_params(n_init=1) if entry.screened else entry.candidate
        trial = self._examine(candidate, table, _SCREENING_SLACK * entry.screened)
        return replace(trial, screened=entry.screened)

    def _examine(self, candidate: Mixture, table: Table, slack: float) -> Trial:
        try:
            mixture = _fitted(candidate, table, self.given, slack=slack, discards_degenerate=True)
            totals, size = fit_of(mixture).totals(table, self.given), mixture.n_parameters_
            scores = {"bic": totals.bic(size), "icl": totals.icl(size), "aic": totals.aic(size)}
            if self.folds and not mixture.degenerate_:
                scores["held_out"] = -2 * totals.weight * self._held_out_mean(candidate, table)
        except (ValueError, *NUMERICAL_FAILURES) as error:
            return Trial(error=str(error))
        for name, score in scores.items():
            if not np.isfinite(score):
                return Trial(error=f"its {name} is {score}: some row is impossible in every cluster")
        facts = {"log_likelihood": totals.log_likelihood, "n_parameters": size}
        return Trial(mixture, {**scores, **facts, "converged": mixture.converged_})

    def _held_out_mean(self, candidate: Mixture, table: Table) -> float:
        """A row is held out by a weight of zero, so labels, constraints and Dask chunks keep their rows."""
        weights = np.ones(table.n_rows) if self.given.sample_weight is None else self.given.sample_weight
        totals = []
        for masks in self.folds:
            train, test = (replace(self.given, sample_weight=weights * mask) for mask in masks)
            totals.append(fit_of(_fitted(candidate, table, train)).totals(table, test))
        return sum(fold.log_likelihood for fold in totals) / sum(fold.weight for fold in totals)


def _fitted(candidate: Mixture, table: Table, given: Given, **effort: Any) -> Mixture:
    mixture = clone(candidate)
    if type(mixture).fit is not Mixture.fit:  # A subclass's own method decides how it is fitted.
        return mixture.fit(table, **given.keywords())
    fit(mixture, table, given, **effort)
    return mixture


def make_folds(cv: Any, n_rows: int, weights: np.ndarray | None, random_state: Any) -> list[Fold]:
    """The same folds for every candidate. A number of them divides the rows of positive weight at random."""

    def mask(rows: Iterable[int]) -> np.ndarray:
        chosen = np.zeros(n_rows, dtype=bool)
        chosen[np.asarray(rows)] = True
        return chosen

    rows = np.arange(n_rows)
    if isinstance(cv, int | np.integer):
        rows = rows if weights is None else rows[weights > 0]
        if not 2 <= cv <= len(rows):
            raise ValueError(f"cv must be a number of folds from 2 to the {len(rows):,} rows, not {cv!r}")
        cv = KFold(int(cv), shuffle=True, random_state=int(inputs.generator(random_state).integers(2**32)))
    try:
        folds = [(mask(rows[train]), mask(rows[test])) for train, test in check_cv(cv).split(rows)]
    except IndexError as error:
        raise ValueError(f"cv names rows that X does not have ({error})") from None
    if not folds:
        raise ValueError("cv gave no folds; pass a number, a splitter or a list of (train, test) rows")
    return folds
