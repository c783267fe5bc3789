"""One candidate of a search: fitting it, and scoring it by every criterion."""

import copy
import math
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone

from mixmod._core.contract.columns import Columns
from mixmod._core.data.table import Table
from mixmod._core.engine.failures import NUMERICAL_FAILURES
from mixmod._core.engine.prediction import Totals
from mixmod._core.engine.problem import Problem
from mixmod._core.engine.runs import Result
from mixmod._core.errors import Advice, Option, warn
from mixmod._core.persistent import snapshot
from mixmod._core.reuse import reusing
from mixmod.estimators._fitting import fit
from mixmod.estimators._mixture import Mixture
from mixmod.estimators._rows import Given
from mixmod.estimators._search.folds import Fold
from mixmod.estimators._search.small_runs import small_run
from mixmod.estimators._state import fit_of

#: The criteria that every candidate gets. Each is a method of `Totals`.
PENALISED = ("bic", "icl", "aic", "sabic")

_CELLS_PER_PARAMETER = 2
_SCREENING_SLACK = 0.25  # In log-likelihood: far less than any criterion charges for one parameter.


class Entry(NamedTuple):
    """A candidate to fit, whether to give it only a quick first look, and whether its fit will be kept."""

    candidate: Mixture
    screened: bool
    needs_mixture: bool = False


def can_screen(candidate: Mixture) -> bool:
    """Whether the number of starts was left to us, and would be more than one."""
    return candidate.n_init == "auto" and isinstance(candidate.init, str) and candidate.n_components != 1


class Discarded(NamedTuple):
    """A degenerate fit of a candidate: why it is, and its gain in log-likelihood over the one kept."""

    reason: str
    gain: float


@dataclass(frozen=True)
class Trial:
    """A candidate's scores by name, or the error that stopped it.

    Attributes:
        columns: the names of those that it models.
        mixture: its fit, unless it failed or was a `small_run`.
    """

    status: str = "failed"
    scores: dict[str, Any] = field(default_factory=dict)
    error: str = ""
    screened: bool = False
    discarded: Discarded | None = None
    columns: tuple[Any, ...] = ()
    mixture: Mixture | None = None


class _Reached(NamedTuple):
    """What is judged of a fit. If it is degenerate, ``fault`` says why."""

    totals: Totals
    n_components: int
    n_parameters: int
    converged: bool
    columns: Columns
    fault: str | None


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

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_shared": {}}

    def __call__(self, table: Table, entry: Entry) -> Trial:
        candidate = copy.copy(entry.candidate)
        if entry.screened:
            candidate.n_init = 1
        if candidate.random_state is None:
            candidate.random_state = self.seed
        try:
            with reusing(self._shared):
                trial = self._examine(candidate, self._comparable(candidate, table), entry)
        except (ValueError, *NUMERICAL_FAILURES) as error:
            trial = Trial(error=str(error))
        if trial.mixture is not None and entry.candidate.random_state is None:
            trial.mixture.random_state = None
        return replace(trial, screened=entry.screened)

    def _examine(self, candidate: Mixture, table: Table, entry: Entry) -> Trial:
        slack, mixture = _SCREENING_SLACK * entry.screened, None
        result: Result | None
        may_be_small = not (entry.needs_mixture or self.folds or self.weight_covariates)
        if may_be_small and (run := small_run(candidate, table, self.given, slack)) is not None:
            result, reached = run[1], self._of_run(*run, table)
            for finding in result.findings:
                warn(finding.message)
        else:
            mixture, result = _fitted(candidate, table, self.given, slack=slack, discards_degenerate=True)
            reached = self._of_mixture(mixture, result, table)
        totals, size, fault = reached.totals, reached.n_parameters, reached.fault
        if fault is None and candidate.priors is None and (fault := self._saturation(reached, table)):
            warn(fault)
        scores = {name: getattr(totals, name)(size) for name in PENALISED}
        if self.folds and fault is None:
            scores["held_out"] = -2 * totals.weight * self._held_out_mean(candidate, table)
        for name, score in scores.items():
            if not math.isfinite(score):
                return Trial(error=f"its {name} is {score}: some row is impossible in every cluster")
        discarded = None if fault is None else Discarded(fault, 0.0)
        if fault is None and result is not None and (other := result.set_aside) is not None:
            discarded = Discarded(_fault(other) or "", other.state.objective - result.state.objective)
        scores |= {
            "log_likelihood": totals.log_likelihood,
            "n_parameters": size,
            "converged": reached.converged,
        }
        status = "ok" if fault is None else "degenerate"
        return Trial(status, scores, discarded=discarded, columns=reached.columns.names, mixture=mixture)

    def _of_mixture(self, mixture: Mixture, result: Result | None, table: Table) -> _Reached:
        fault = None
        if mixture.degenerate_:
            fault = (result and _fault(result)) or "; ".join(mixture.warnings_)
        totals, columns = fit_of(mixture).totals(table, self.given), mixture.component_.columns
        return _Reached(
            totals, mixture.n_components_, mixture.n_parameters_, mixture.converged_, columns, fault
        )

    def _of_run(self, problem: Problem, result: Result, table: Table) -> _Reached:
        """From the densities that the last E-step kept."""
        model, log_density = result.state.model, result.state.expectation.log_density
        assert log_density is not None
        log_joint = log_density.numpy() + model.weights.log().numpy()
        certainty = -np.log(np.exp(log_joint - log_joint.max(1, keepdims=True)).sum(1))
        weights = self.given.weights(table.n_rows)
        total = certainty.sum() if weights is None else weights[weights > 0] @ certainty
        totals = Totals(problem.total_weight, result.state.objective, float(total))
        size, columns = problem.specification.n_parameters(model), problem.component.columns
        return _Reached(totals, log_joint.shape[1], size, result.converged, columns, _fault(result))

    def _saturation(self, reached: _Reached, table: Table) -> str | None:
        """Why the data are too few to divide, if they are.

        Clusters of a row or two each can then be chosen to leave next to no spread, even if they share it,
        and that gains more than any criterion charges.
        """
        if reached.n_components == 1:
            return None
        weights = self.given.weights(table.n_rows)
        rows = table.n_rows if weights is None else np.count_nonzero(weights)
        cells = sum(reached.columns.count.tolist()) * max(1.0, rows / reached.totals.weight)
        if reached.n_parameters * _CELLS_PER_PARAMETER <= cells:
            return None
        return Advice(
            f"its {reached.n_parameters:,} parameters are too many for {cells:,.0f} observed values; try "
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
        own, given = self.given.weights(table.n_rows), replace(self.given, n_observations=None)
        weights = np.ones(table.n_rows) if own is None else own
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


def _fault(result: Result) -> str | None:
    return next((finding.message for finding in result.findings if finding.degenerate), None)
