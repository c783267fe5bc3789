"""Running a fit: choose the algorithm, watch it, and write its result on the mixture."""

import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from sklearn.base import clone

from mixmod import _prediction, inference
from mixmod._core.algorithm import Algorithm, Result, State
from mixmod._core.assignment import most_likely, solve_links
from mixmod._core.component import Finding
from mixmod._core.encoding import Encoding
from mixmod._core.monitor import Monitor, Progress
from mixmod._core.posterior import Model, joint_scorer
from mixmod._core.problem import Expectation, Problem
from mixmod._core.table import Table
from mixmod._errors import ConvergenceWarning, listing, warn
from mixmod._mixture import Mixture
from mixmod._model_file import load
from mixmod._preparation import make_problem, next_problem

CHECKPOINT_SECONDS = 30.0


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
    problem._gives_up = mixture._gives_up
    earlier = _earlier_fit(mixture, problem, encoding)
    if earlier is not None:
        problem._init = earlier._model.to(problem._data.layout.device)

    def keep(target: Mixture, model: Model, history: list[float]) -> Mixture:
        target._set_model(problem.component, encoding, model)
        _record(target, algorithm, problem, history, False, [Finding("the fit was stopped before its end")])
        return target

    with Progress(mixture.progress) as progress:
        monitor = problem._monitor = Monitor(progress, _checkpointer(mixture, keep))
        try:
            result = _in_order_of_marks(problem, _without_empty_clusters(problem, algorithm.solve(problem)))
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
    if (
        not (result.converged or (mixture._gives_up and mixture.degenerate_))
        and getattr(algorithm, "tol", 0) > 0
    ):
        message = (
            f"{type(algorithm).__name__} did not converge in {mixture.n_iter_} iterations; raise max_iter"
        )
        mixture.warnings_.append(message)
        warn(message, ConvergenceWarning)


def _algorithm(mixture: Mixture, problem: Problem) -> Algorithm:
    algorithm = mixture.inference
    if algorithm is None:
        algorithm = getattr(inference, problem.component.default_inference)()
    if not isinstance(algorithm, Algorithm):
        raise TypeError(f"inference must be an algorithm such as EM(), not {algorithm!r}")
    algorithm.check(problem)
    return algorithm


def _earlier_fit(mixture: Mixture, problem: Problem, encoding: Encoding) -> Mixture | None:
    """The fit to continue from, if `checkpoint` or `warm_start` gives one."""
    path = None if mixture.checkpoint is None else Path(mixture.checkpoint)
    if path is not None and not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write the checkpoint {path}: its folder does not exist")
    if mixture.warm_start and mixture.__sklearn_is_fitted__():
        earlier, source, remedy = mixture, "warm_start: the earlier fit", "set warm_start=False"
    elif path is not None and path.exists():
        earlier, source, remedy = load(path), f"the checkpoint {path}", "delete it or name another file"
    else:
        return None
    if not isinstance(earlier, Mixture) or repr(earlier.component_) != repr(problem.component):
        raise ValueError(f"{source} is of another component; {remedy}")
    if (earlier._encoding.names, earlier._encoding.levels) != (encoding.names, encoding.levels):
        raise ValueError(f"{source} has other columns or levels; {remedy}")
    # A saved fit may have dropped or split clusters, so its request counts as well as its result.
    if problem.n_components != earlier.n_components_ and (
        earlier is mixture or problem.n_components != earlier.n_components
    ):
        raise ValueError(
            f"{source} has {earlier.n_components_} clusters, not {problem.n_components}; {remedy}"
        )
    return earlier


def _checkpointer(
    mixture: Mixture, keep: Callable[[Mixture, Model, list[float]], Mixture]
) -> Callable[[Model, list[float]], None] | None:
    path, due = mixture.checkpoint, 0.0
    if path is None:
        return None

    def write(model: Model, history: list[float]) -> None:
        nonlocal due
        if time.monotonic() >= due:
            keep(clone(mixture), model, history).save(path)
            due = time.monotonic() + CHECKPOINT_SECONDS

    return write


def _without_empty_clusters(problem: Problem, result: Result) -> Result:
    """Drop clusters that ended with no rows, unless labels or draws depend on the numbering."""
    empty = problem._empty_clusters(result.state.expectation)
    if not empty or problem._known is not None or problem._links is not None or result.extras:
        return result
    model = result.state.model
    expectation = problem.expect(model.select([k for k in range(len(model)) if k not in empty]))
    note = (
        f"cluster(s) {listing(empty)} ended with no rows and were dropped, leaving {len(expectation.model)}"
    )
    findings = [Finding(note, degenerate=True), *problem.diagnose(expectation)]
    return replace(result, state=replace(result.state, expectation=expectation), findings=findings)


def _in_order_of_marks(problem: Problem, result: Result) -> Result:
    """Make cluster i that of the i-th mark. The objective is the same in any order, so a fit can drift."""
    if problem._links is None:
        return result
    model, score = result.state.model, joint_scorer(problem.component, result.state.model)
    linked, _ = solve_links(problem._links, problem._data, score, model, "hard")
    order = None if linked is None else problem._links.order(linked.argmax(1).cpu().numpy())
    if order is None:
        return result
    expectation = problem.expect(model.select(order.tolist()), result.state.expectation.rule)
    extras = dict(result.extras)
    for name in {"draws_", "chain_"} & extras.keys():
        extras[name] = {key: values[:, order] for key, values in extras[name].items()}
    outdated = problem.diagnose(result.state.expectation)  # They name clusters by number.
    findings = [each for each in result.findings if each not in outdated] + problem.diagnose(expectation)
    return replace(
        result, state=replace(result.state, expectation=expectation), findings=findings, extras=extras
    )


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
