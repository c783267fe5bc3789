"""One candidate of a search: fitting it, and scoring it by every criterion."""

import copy
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone

from mixmod._core.contract.component import Finding
from mixmod._core.data.table import Table
from mixmod._core.engine.algorithm import NUMERICAL_FAILURES, Result
from mixmod._core.engine.prediction import Totals
from mixmod._core.errors import Advice, Option, warn
from mixmod._core.persistent import snapshot
from mixmod._core.reuse import reusing
from mixmod.estimators._fitting import fit
from mixmod.estimators._mixture import Mixture
from mixmod.estimators._rows import Given
from mixmod.estimators._search.folds import Fold
from mixmod.estimators._state import fit_of

#: The criteria that every candidate gets. Each is a method of `Totals`.
PENALISED = ("bic", "icl", "aic", "sabic")

_CELLS_PER_PARAMETER = 2
_SCREENING_SLACK = 0.25  # In log-likelihood: far less than any criterion charges for one parameter.


class Entry(NamedTuple):
    """A candidate to fit, and whether to give it only a quick first look."""

    candidate: Mixture
    screened: bool


def can_screen(candidate: Mixture) -> bool:
    """Whether the number of starts was left to us, and would be more than one."""
    return candidate.n_init == "auto" and isinstance(candidate.init, str) and candidate.n_components != 1


class Discarded(NamedTuple):
    """A degenerate fit of a candidate: why it is, and its gain in log-likelihood over the one kept."""

    reason: str
    gain: float


@dataclass(frozen=True)
class Trial:
    """A fitted candidate and its scores by name, or the error that stopped it."""

    mixture: Mixture | None = None
    scores: dict[str, Any] = field(default_factory=dict)
    error: str = ""
    screened: bool = False
    discarded: Discarded | None = None

    @property
    def status(self) -> str:
        if self.mixture is None:
            return "failed"
        return "degenerate" if self.mixture.degenerate_ else "ok"


@dataclass(frozen=True)
class Examiner:
    """What every candidate is fitted with and scored on, besides the rows.

    Attributes:
        weight_covariates: the columns that the mixing weights of any candidate depend on.
        seed: for candidates that have none, so that they too share their starts.
    """

    given: Given
    folds: list[Fold]
    weight_covariates: tuple[Any, ...] = ()
    seed: int | None = None
    _shared: dict[Hashable, Any] = field(default_factory=dict)

    def __call__(self, table: Table, entry: Entry) -> Trial:
        candidate = copy.copy(entry.candidate)
        if entry.screened:
            candidate.n_init = 1
        if candidate.random_state is None:
            candidate.random_state = self.seed
        with reusing(self._shared):
            trial = self._examine(candidate, table, _SCREENING_SLACK * entry.screened)
        if trial.mixture is not None and entry.candidate.random_state is None:
            trial.mixture.random_state = None
        return replace(trial, screened=entry.screened)

    def _examine(self, candidate: Mixture, table: Table, slack: float) -> Trial:
        try:
            table = self._comparable(candidate, table)
            mixture, result = _fitted(candidate, table, self.given, slack=slack, discards_degenerate=True)
            totals, size = self._totals(mixture, result, table), mixture.n_parameters_
            if not mixture.degenerate_ and (reason := self._saturation(mixture, table)):
                mixture.degenerate_, mixture.warnings_, result = True, [reason], None
                warn(reason)
            scores = {name: getattr(totals, name)(size) for name in PENALISED}
            if self.folds and not mixture.degenerate_:
                scores["held_out"] = -2 * totals.weight * self._held_out_mean(candidate, table)
        except (ValueError, *NUMERICAL_FAILURES) as error:
            return Trial(error=str(error))
        for name, score in scores.items():
            if not np.isfinite(score):
                return Trial(error=f"its {name} is {score}: some row is impossible in every cluster")
        facts = {"log_likelihood": totals.log_likelihood, "n_parameters": size}
        return Trial(
            mixture,
            {**scores, **facts, "converged": mixture.converged_},
            discarded=_discarded(mixture, result),
        )

    def _totals(self, mixture: Mixture, result: Result | None, table: Table) -> Totals:
        """From the densities of the last E-step if it kept them, and otherwise by another pass."""
        if result is None or (log_density := result.state.expectation.log_density) is None:
            return fit_of(mixture).totals(table, self.given)
        log_joint = log_density.numpy() + result.state.model.weights.log().numpy()
        certainty = -np.log(np.exp(log_joint - log_joint.max(1, keepdims=True)).sum(1))
        weights = self.given.weights(table.n_rows)
        total = certainty.sum() if weights is None else weights[weights > 0] @ certainty
        return Totals(mixture.total_weight_, mixture.log_likelihood_, float(total))

    def _saturation(self, mixture: Mixture, table: Table) -> str | None:
        """Why the data are too few to divide, if they are.

        Clusters of a row or two each can then be chosen to leave next to no spread, even if they share it,
        and that gains more than any criterion charges.
        """
        if mixture.n_components_ == 1 or mixture.priors is not None:
            return None
        weights = self.given.weights(table.n_rows)
        rows = table.n_rows if weights is None else np.count_nonzero(weights)
        cells = sum(mixture.component_.columns.count.tolist()) * max(1.0, rows / mixture.total_weight_)
        if mixture.n_parameters_ * _CELLS_PER_PARAMETER <= cells:
            return None
        return Advice(
            f"its {mixture.n_parameters_:,} parameters are too many for {cells:,.0f} observed values; try "
            "fewer clusters, a simpler component or ",
            Option("priors", "conjugate"),
        )

    def _comparable(self, candidate: Mixture, table: Table) -> Table:
        """Without the covariates of other candidates' weights, which this one would model as data."""
        if not self.weight_covariates or not all(isinstance(name, str) for name in table.names):
            return table
        parts = [part for part in (candidate.component, candidate.mixing) if part is not None]
        own = {name for part in parts for name in part.conditions_on(table.names)}
        kept = [name for name in table.names if name in own or name not in self.weight_covariates]
        return table if len(kept) == len(table.names) else table.with_columns(kept)

    def _held_out_mean(self, candidate: Mixture, table: Table) -> float:
        """A row is held out by a weight of zero, so labels, constraints and Dask chunks keep their rows."""
        weights = self.given.weights(table.n_rows)
        weights, given = 1.0 if weights is None else weights, replace(self.given, n_observations=None)
        totals = []
        for masks in self.folds:
            train, test = (replace(given, sample_weight=weights * mask) for mask in masks)
            totals.append(fit_of(_fitted(candidate, table, train)[0]).totals(table, test))
        return sum(fold.log_likelihood for fold in totals) / sum(fold.weight for fold in totals)


def _fitted(candidate: Mixture, table: Table, given: Given, **effort: Any) -> tuple[Mixture, Result | None]:
    if type(candidate).fit is not Mixture.fit:  # A subclass's own method decides how it is fitted.
        return clone(candidate).fit(table, **given.keywords()), None
    mixture = snapshot(candidate)  # Like `clone`, which would take as long as a small fit.
    mixture.random_state = copy.deepcopy(candidate.random_state)
    return mixture, fit(mixture, table, given, **effort)


def _discarded(mixture: Mixture, result: Result | None) -> Discarded | None:
    def reason(findings: list[Finding]) -> str:
        return next(finding.message for finding in findings if finding.degenerate)

    if result is None:
        return Discarded("; ".join(mixture.warnings_), 0.0) if mixture.degenerate_ else None
    if mixture.degenerate_:
        return Discarded(reason(result.findings), 0.0)
    if (other := result.set_aside) is not None:
        return Discarded(reason(other.findings), other.state.objective - result.state.objective)
    return None
