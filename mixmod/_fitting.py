"""Running a fit: choose the algorithm, watch it, and write its result on the mixture."""

from typing import Any

import numpy as np
import torch

from mixmod import _prediction, inference
from mixmod._checkpoint import checkpointer, earlier_fit
from mixmod._core.algorithm import Algorithm, Result, State
from mixmod._core.assignment import most_likely
from mixmod._core.component import Finding
from mixmod._core.encoding import Encoding
from mixmod._core.monitor import Monitor, Progress
from mixmod._core.numbering import in_order_of_marks, without_empty_clusters
from mixmod._core.posterior import Model
from mixmod._core.problem import Expectation, Problem
from mixmod._core.table import Table
from mixmod._core.threads import threads_for
from mixmod._errors import ConvergenceWarning, warn
from mixmod._mixture import Mixture
from mixmod._preparation import make_problem, next_problem
from mixmod.inference._default import default_algorithm


def fit(mixture: Mixture, table: Table, sample_weight: Any, labels: Any, constraints: Any) -> None:
    problem, encoding = make_problem(mixture, table, sample_weight, labels, constraints)
    _solve(mixture, _algorithm(mixture, problem), problem, encoding, table, sample_weight)


def partial_fit(mixture: Mixture, table: Table, sample_weight: Any, labels: Any) -> None:
    online = mixture.inference
    if online is None or isinstance(online, inference.EM):
        online = inference.OnlineEM()
    if not isinstance(online, inference.OnlineEM):
        raise ValueError(
            f"partial_fit runs OnlineEM, not {type(online).__name__}; use fit, or inference=OnlineEM()"
        )
    if not mixture.__sklearn_is_fitted__():
        problem, encoding = make_problem(mixture, table, sample_weight, labels, None)
        online.check(problem)
        _solve(mixture, inference.EM(), problem, encoding, table, sample_weight)
        return
    problem, model = next_problem(mixture, table, sample_weight, labels), mixture._model
    online.check(problem)
    if mixture._stream is None:
        raise ValueError("this fit was stopped before its end, so it has no statistics to add to; call fit")
    running = Expectation(
        model, np.nan, mixture._stream["counts"], mixture._stream["statistics"], problem.component
    )
    running = online._blend(running, problem.expect(model))
    last = problem.expect(problem.maximise(running))
    # One batch may well lack a cluster, so only the running statistics can tell of trouble.
    findings = problem.component.diagnose(last.model.parameters, running.statistics)
    result = Result(State(last), [*mixture.history_, last.objective], False, findings)
    _finish(mixture, online, problem, mixture._encoding, result, table, sample_weight)
    mixture._stream = {"counts": running.counts, "statistics": running.statistics}
    for finding in findings:
        warn(finding.message)


def _solve(
    mixture: Mixture,
    algorithm: Algorithm,
    problem: Problem,
    encoding: Encoding,
    table: Table,
    sample_weight: Any,
) -> None:
    problem._gives_up, problem._slack = mixture._gives_up, mixture._slack
    earlier = earlier_fit(mixture, problem, encoding)
    if earlier is not None:
        problem._init = earlier._model.to(problem._data.layout.device)

    def keep(target: Mixture, model: Model, history: list[float]) -> Mixture:
        target._set_model(problem.component, encoding, model)
        _record(target, algorithm, problem, history, False, [Finding("the fit was stopped before its end")])
        return target

    work = table.n_rows * problem.component.row_width(problem.n_components)
    with Progress(mixture.progress) as progress, threads_for(work):
        monitor = problem._monitor = Monitor(progress, checkpointer(mixture, keep))
        try:
            result = in_order_of_marks(problem, without_empty_clusters(problem, algorithm.solve(problem)))
        except KeyboardInterrupt:
            if monitor.model is not None:
                keep(mixture, monitor.model, monitor.history)
                if mixture.checkpoint is not None:
                    mixture.save(mixture.checkpoint)
            raise
    _finish(mixture, algorithm, problem, encoding, result, table, sample_weight)
    if mixture.checkpoint is not None:
        mixture.save(mixture.checkpoint)
    for finding in result.findings:
        warn(finding.message)
    was_abandoned = mixture._gives_up and mixture.degenerate_
    if not (result.converged or was_abandoned) and getattr(algorithm, "tol", 0) > 0:
        message = (
            f"{type(algorithm).__name__} did not converge in {mixture.n_iter_} iterations; raise max_iter"
        )
        mixture.warnings_.append(message)
        warn(message, ConvergenceWarning)


def _algorithm(mixture: Mixture, problem: Problem) -> Algorithm:
    algorithm = mixture.inference
    if algorithm is None:
        algorithm = default_algorithm(problem.component)()
    if not isinstance(algorithm, Algorithm):
        raise TypeError(f"inference must be an algorithm such as EM(), not {algorithm!r}")
    algorithm.check(problem)
    return algorithm


def _finish(
    mixture: Mixture,
    algorithm: Algorithm,
    problem: Problem,
    encoding: Encoding,
    result: Result,
    table: Table,
    sample_weight: Any,
) -> None:
    """Take the labels and the likelihood from the very parameters that are returned."""
    model, data = result.state.model, problem._data
    for name, value in {"weights": model.weights, **model.parameters}.items():
        if not torch.isfinite(value).all():
            raise ValueError(f"the fit ended with a value of {name!r} that is not finite; try fewer clusters")
    mixture._set_model(problem.component, encoding, model)
    _record(mixture, algorithm, problem, result.history, result.converged, result.findings)
    if data.marks.labels is not None or problem._links is not None:
        totals = mixture._totals(table, sample_weight)
        mixture.log_likelihood_, mixture.total_weight_ = totals.log_likelihood, totals.weight
    elif result.state.expectation.rule == "hard":
        mixture.log_likelihood_ = _prediction.totals(problem.component, model, data).log_likelihood
    else:
        mixture.log_likelihood_ = result.state.objective
    if not data.is_local:  # Lazy labels should not hold the workers' copy of the rows for ever.
        data = table.checked().data(encoding, data.marks, data.layout, report=False)
    mixture.labels_ = most_likely(problem.component, model, data, problem._links)
    if problem._is_additive and result.state.expectation.component is problem.component:
        mixture._stream = {
            "counts": result.state.expectation.counts,
            "statistics": result.state.expectation.statistics,
        }
    for name, value in result.extras.items():
        setattr(mixture, name, value)


def _record(
    mixture: Mixture,
    algorithm: Algorithm,
    problem: Problem,
    history: list[float],
    converged: bool,
    findings: list[Finding],
) -> None:
    mixture.inference_ = algorithm
    mixture.history_, mixture.n_iter_, mixture.converged_ = np.array(history), len(history), bool(converged)
    mixture.degenerate_ = any(finding.degenerate for finding in findings)
    mixture.warnings_ = [finding.message for finding in findings]
    mixture.total_weight_ = problem.total_weight
    mixture.log_likelihood_ = np.nan  # Until the final pass; an interrupted fit has none.
