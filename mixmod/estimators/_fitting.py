"""Running a fit: choose the algorithm, watch it, and write its result on the mixture."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import clone
from torch import Tensor

from mixmod._core.contract.batch import Batch
from mixmod._core.contract.component import Finding
from mixmod._core.contract.model import Model
from mixmod._core.contract.statistics import Statistics, scale_statistics
from mixmod._core.convergence import ConvergenceWarning
from mixmod._core.data.table import Table
from mixmod._core.engine import prediction
from mixmod._core.engine.algorithm import Algorithm
from mixmod._core.engine.assignment import most_likely
from mixmod._core.engine.e_step import Expectation
from mixmod._core.engine.failures import NUMERICAL_FAILURES
from mixmod._core.engine.numbering import in_order_of_marks, without_empty_clusters
from mixmod._core.engine.problem import Problem
from mixmod._core.engine.runs import Result, State
from mixmod._core.errors import Advice, Option, warn
from mixmod._core.modes import in_plain_modes
from mixmod._core.persistent import same_settings, snapshot
from mixmod._core.progress import Progress
from mixmod._core.threads import threads_for
from mixmod._storage.checkpoint import checkpointer, read_checkpoint
from mixmod.estimators._preparation import Prepared, prepare, prepare_next
from mixmod.estimators._renumbering import renumber
from mixmod.estimators._rows import Given
from mixmod.estimators._starting import starting_at
from mixmod.estimators._state import MixtureState, adopt, fit_of
from mixmod.inference._default import default_algorithm
from mixmod.inference.em import EM
from mixmod.inference.online_em import OnlineEM, blend


@in_plain_modes
def fit(
    mixture: MixtureState,
    table: Table,
    given: Given,
    *,
    slack: float = 0.0,
    discards_degenerate: bool = False,
) -> Result:
    """`Mixture.fit`. The keywords are those of `Problem`, which a search sets for its candidates."""
    prepared = prepare(mixture, table, given)
    problem = replace(prepared.problem, slack=slack, discards_degenerate=discards_degenerate)
    algorithm = _algorithm(mixture, problem)
    if algorithm.needs_counts:
        given.warn_unless_counts(table.n_rows, type(algorithm).__name__)
    elif mixture.priors is not None:
        given.warn_unless_counts(table.n_rows, "a fit with priors")
    return _solve(mixture, algorithm, prepared._replace(problem=problem), table, given)


@in_plain_modes
def partial_fit(mixture: MixtureState, table: Table, given: Given) -> None:
    online = mixture.inference
    if online is None or isinstance(online, EM):
        online = OnlineEM()
    if not isinstance(online, OnlineEM):
        raise ValueError(
            f"partial_fit runs OnlineEM, not {type(online).__name__}; use fit, or inference=OnlineEM()"
        )
    if not mixture.__sklearn_is_fitted__():
        prepared = prepare(mixture, table, given)
        _check_stream(online, prepared.problem)
        _solve(mixture, EM(), prepared, table, given)
        return
    earlier = fit_of(mixture)
    if earlier.stream is None and np.isnan(mixture.log_likelihood_) and mixture.inference_ is not None:
        raise ValueError("this fit was stopped before its end, so it has no statistics to add to; call fit")
    # Work in the order that the statistics have, and return to the user's at the end.
    model, order = earlier.in_fitted_order(earlier.model), earlier.order
    given = earlier.with_fitted_labels(given, table.n_rows)
    problem = (prepared := prepare_next(mixture, table, given)).problem
    _check_stream(online, problem)
    running = problem.expect(model)
    if earlier.stream is not None:  # Given or edited values stand for no rows, and are only a start.
        before = Expectation(model, np.nan, component=problem.component, **earlier.stream)
        running = blend(before, running, online.decay)
    last = problem.expect(problem.maximise(running))
    # One batch may well lack a cluster, so only the running statistics can tell of trouble.
    in_rows = scale_statistics(
        running.statistics, 1.0 if prepared.rows.are_counts else max(1, table.n_rows / problem.total_weight)
    )
    findings = problem.component.diagnose(last.model.parameters, in_rows)
    result = Result(State(last), [*mixture.history_, last.objective], False, findings)
    _finish(mixture, online, prepared, result, running, table, given)
    if order is not None:
        renumber(mixture, order)
    for message in mixture.warnings_:
        warn(message)


def _check_stream(online: OnlineEM, problem: Problem) -> None:
    online.check(problem)
    if problem.knowledge is not None and not problem.knowledge.is_additive:
        raise ValueError(
            f"with fixed values or priors, {problem.mixing!r} is fitted to all rows at once; use fit"
        )


def _solve(
    mixture: MixtureState, algorithm: Algorithm, prepared: Prepared, table: Table, given: Given
) -> Result:
    problem, encoding, rows, monitor = prepared
    earlier = _earlier_fit(mixture, prepared)

    def keep(target: MixtureState, model: Model, history: list[float]) -> MixtureState:
        adopt(target, problem.specification, encoding, model, problem.knowledge)
        _record(target, algorithm, problem, history, False, [Finding("the fit was stopped before its end")])
        return target

    if mixture.checkpoint is not None:
        monitor.on_iteration = checkpointer(mixture.checkpoint, lambda *so_far: keep(clone(mixture), *so_far))
    work = table.n_rows * problem.component.row_width(problem.n_components)
    with Progress(mixture.progress) as monitor.progress, threads_for(work):
        try:
            result = (
                algorithm.solve(problem)
                if earlier is None
                else _resume(algorithm, problem, _resumed(earlier, problem))
            )
            result = in_order_of_marks(problem, rows, without_empty_clusters(problem, result))
        except KeyboardInterrupt:
            if monitor.model is not None:
                keep(mixture, monitor.model, monitor.history)
                if mixture.checkpoint is not None:
                    mixture.save(mixture.checkpoint)
            raise
    result.findings += [*dict.fromkeys(monitor.findings), *_unidentified(prepared, result.state.model)]
    _finish(mixture, algorithm, prepared, result, result.state.expectation, table, given)
    kinds = problem.component.kinds(result.state.model.parameters)
    if kinds != sorted(kinds) and not (problem.named_clusters or problem.has_constraints or earlier):
        renumber(mixture, np.argsort(kinds, kind="stable").tolist())  # Splitting puts new clusters last.
    if mixture.checkpoint is not None:
        mixture.save(mixture.checkpoint)
    for message in mixture.warnings_:
        warn(message)
    if not (result.converged or result.halted) and getattr(algorithm, "tol", 0) > 0:
        message = Advice(
            f"{type(algorithm).__name__} did not converge in {mixture.n_iter_} iterations; raise ",
            Option("max_iter", words="max_iter"),
        )
        mixture.warnings_.append(message)
        warn(message, ConvergenceWarning)
    return result


def _unidentified(prepared: Prepared, model: Model) -> list[Finding]:
    """Categorical columns can tell apart no more parameters than their table has free cells."""
    problem, columns = prepared.problem, prepared.problem.component.columns
    is_told_more = problem.has_groups or problem.has_constraints or problem.named_clusters
    if None in columns.levels or columns.covariates is not None or is_told_more:
        return []
    cells, count = (
        math.prod(len(own or ()) for own in columns.levels) - 1,
        problem.specification.n_parameters(model),
    )
    message = (
        f"the model has {count:,} parameters, but the table of its columns has only {cells:,} free cells, so "
        "other values fit as well and the classes are not identified; use fewer clusters or more columns"
    )
    return [Finding(message)] if count > cells else []


def _resumed(earlier: MixtureState, problem: Problem) -> Model:
    """The earlier values. Fixed values and priors are for the clusters' first numbers."""
    fit = fit_of(earlier)
    return fit.in_fitted_order(fit.model) if problem.held_clusters else fit.model


def _resume(algorithm: Algorithm, problem: Problem, model: Model) -> Result:
    """Continue from an earlier fit, unless the data have moved so far that a cluster gets no rows."""
    warm = starting_at(problem, model)
    try:
        if not problem.empty_clusters(
            warm.expect(warm.starts()[0], "hard" if problem.component.lacks("soft") else "soft")
        ):
            result = algorithm.solve(warm)
            if not problem.empty_clusters(result.state.expectation):
                return result
    except NUMERICAL_FAILURES:
        pass
    result = algorithm.solve(problem)
    result.findings.append(
        Finding("the earlier fit left a cluster with no rows here, so the fit started afresh")
    )
    return result


def _algorithm(mixture: MixtureState, problem: Problem) -> Algorithm:
    algorithm = mixture.inference
    if algorithm is None:
        algorithm = default_algorithm(problem.component)()
    if not isinstance(algorithm, Algorithm):
        raise TypeError(f"inference must be an algorithm such as EM(), not {algorithm!r}")
    algorithm.check(problem)
    return algorithm


def _earlier_fit(mixture: MixtureState, prepared: Prepared) -> MixtureState | None:
    """The fit to continue from, if `checkpoint` or `warm_start` gives one."""
    problem, encoding, path = prepared.problem, prepared.encoding, mixture.checkpoint
    earlier: Any
    if mixture.warm_start and mixture.__sklearn_is_fitted__():
        earlier, source, remedy = mixture, "warm_start: the earlier fit", "set warm_start=False"
    elif path is not None and (earlier := read_checkpoint(path)) is not None:
        source, remedy = f"the checkpoint {path}", "delete it or name another file"
    else:
        return None
    plain = problem.specification if problem.knowledge is None else problem.knowledge.plain
    if not isinstance(earlier, MixtureState) or not same_settings(earlier.component_, plain.component):
        raise ValueError(f"{source} is of another component; {remedy}")
    if (earlier.model_.mixing or mixture.mixing) and not same_settings(earlier.mixing_, plain.mixing):
        raise ValueError(f"{source} has another mixing; {remedy}")
    for name in ("priors", "fixed"):
        if not same_settings(getattr(earlier, name), getattr(mixture, name)):
            raise ValueError(f"{source} has other {name}=; {remedy}")
    fitted = fit_of(earlier).encoding
    if (fitted.names, fitted.levels) != (encoding.names, encoding.levels):
        raise ValueError(f"{source} has other columns or levels; {remedy}")
    if earlier is mixture and earlier.degenerate_ and earlier.n_components_ < problem.n_components:
        return None  # It dropped clusters, which these rows may fill.
    # A saved fit may have dropped or split clusters, so its request counts as well as its result.
    requested = earlier.n_components_ if earlier is mixture else earlier.n_components
    if problem.n_components not in (earlier.n_components_, requested):
        raise ValueError(
            f"{source} has {earlier.n_components_} clusters, not {problem.n_components}; {remedy}"
        )
    return earlier


def _finish(
    mixture: MixtureState,
    algorithm: Algorithm,
    prepared: Prepared,
    result: Result,
    sums: Expectation,
    table: Table,
    given: Given,
) -> None:
    """Take the labels and the likelihood from the very parameters that are returned.

    ``sums`` are the statistics for ``partial_fit`` to add to.
    """
    problem, encoding, rows, _ = prepared
    specification, model, data, last = (
        problem.specification,
        result.state.model,
        rows.data,
        result.state.expectation,
    )
    try:
        prediction.check_values(specification, model)
    except ValueError as error:
        raise ValueError(f"the fit ended badly: {error}; try fewer clusters") from None
    if len(problem.mixing.given):
        model = replace(model, weights=_mean_weights(prepared, model))
    is_additive = problem.component.lacks("additive") is None and sums.component is problem.component
    is_additive &= problem.knowledge is None or problem.knowledge.is_additive
    stream = {"counts": sums.counts, "statistics": sums.statistics, "mixing": sums.mixing}
    adopt(mixture, specification, encoding, model, problem.knowledge, stream if is_additive else None)
    _record(mixture, algorithm, problem, result.history, result.converged, result.findings)
    if data.facts.labels is not None or problem.has_constraints:
        totals = fit_of(mixture).totals(table, given)
        mixture.log_likelihood_, mixture.total_weight_ = totals.log_likelihood, totals.weight
    elif last.rule == "hard":
        mixture.log_likelihood_ = prediction.totals(specification, model, data, rows.groups).log_likelihood
    else:
        mixture.log_likelihood_ = last.objective - last.log_prior
    mixture.n_observations_ = mixture.total_weight_ if given.counts_rows(table.n_rows) else None
    if problem.has_groups:
        mixture.n_groups_ = problem.n_units
    if not data.is_local:  # Lazy labels should not hold the workers' copy of the rows for ever.
        data = (
            table.matching(encoding, "the mixture")
            .checked()
            .data(encoding, data.facts, data.layout, report=False)
        )
    if not problem.slack:  # A search's first look at a candidate needs no labels.
        mixture.labels_ = most_likely(specification, model, data, rows.links)
    for name, value in result.extras.items():
        setattr(mixture, name, value)


def _mean_weights(prepared: Prepared, model: Model) -> Tensor:
    """(K,) the mean, over the fitted rows, of weights that depend on covariates."""
    specification = prepared.problem.specification

    def total(batch: Batch) -> Statistics:
        weights = specification.log_weights(model, replace(batch, shares=None)).exp().expand(len(batch), -1)
        return {"sums": weights.sum(0) if batch.weights is None else batch.weights @ weights}

    sums = prepared.rows.data.reduce(total)["sums"]
    return sums / sums.sum()


def _record(
    mixture: MixtureState,
    algorithm: Algorithm,
    problem: Problem,
    history: list[float],
    converged: bool,
    findings: list[Finding],
) -> None:
    mixture.inference_ = snapshot(algorithm)
    mixture.history_, mixture.n_iter_, mixture.converged_ = np.array(history), len(history), bool(converged)
    mixture.degenerate_ = any(finding.degenerate for finding in findings)
    mixture.warnings_ = [finding.message for finding in findings]
    mixture.total_weight_ = problem.total_weight
    mixture.log_likelihood_ = np.nan  # Until the final pass; an interrupted fit has none.
