"""Runs through a component's `QuickSteps`, which leave no tensor between one iteration and the next."""

from collections.abc import Callable
from typing import Any

from mixmod._core.contract.mixing import EqualWeights, Mixing
from mixmod._core.contract.model import Model
from mixmod._core.contract.shortcuts import QuickPoint, QuickSteps
from mixmod._core.engine.e_step import Expectation
from mixmod._core.engine.problem import Problem
from mixmod._core.engine.runs import Run, State
from mixmod._core.engine.stopping import Stopping

Memory = dict[str, Any]
Step = Callable[[QuickSteps, QuickPoint, Memory], tuple[QuickPoint, Memory]]

_MOST_AT_ONCE = 128  # Iterations between two reports of progress.


def offered(problem: Problem, n_components: int) -> QuickSteps | None:
    """The component's steps, if the rows are few, independent and unlabelled, and the mixing is plain."""
    if problem.has_constraints or problem.has_groups or problem.labels is not None:
        return None
    if type(problem.mixing) not in (Mixing, EqualWeights) or not problem.is_local:
        return None
    if problem.sample() is not problem:
        return None
    is_equal = type(problem.mixing) is EqualWeights
    return problem.component.quick_steps(problem.sample_batch(), n_components, is_equal)


def begin(problem: Problem, steps: QuickSteps, model: Model) -> Run:
    point = steps.expect(steps.pack(model))
    return Run(problem, _state(problem, steps, point, {}), point.objective, [], quick=steps)


def advance(run: Run, step: Step, stopping: Stopping, most: int, is_monotone: bool) -> Run:
    """Up to ``most`` iterations, ending as soon as the run has settled or fallen."""
    steps, history, settled, fall = run.quick, run.history, False, 0.0
    assert steps is not None
    point, memory = run.state.memory["quick"]
    for _ in range(min(most, _MOST_AT_ONCE)):
        following, memory = step(steps, point, memory)
        if is_monotone and stopping.tol > 0 and following.objective < point.objective:
            fall = point.objective - following.objective
        else:
            point = following
        history.append(point.objective)
        if fall or (settled := stopping.is_met(run.origin, history)):
            break
    state = _state(run.problem, steps, point, memory)
    return Run(run.problem, state, run.origin, history, settled, fall, steps)


def _state(problem: Problem, steps: QuickSteps, point: QuickPoint, memory: Memory) -> State:
    model, counts, statistics, log_density = steps.unpack(point)
    expectation = Expectation(
        model, point.objective, counts, statistics, problem.component, log_density=log_density
    )
    return State(expectation, {"quick": (point, memory)})
