"""Whole runs of EM through a component's `QuickSteps`, for the problems that those cover."""

import math
from dataclasses import dataclass
from typing import Any

from mixmod._core.contract.mixing import EqualWeights, Mixing
from mixmod._core.contract.model import Model
from mixmod._core.contract.shortcuts import Point, QuickSteps
from mixmod._core.engine.algorithm import Run, Shortcut, State
from mixmod._core.engine.assignment import FitFailure
from mixmod._core.engine.e_step import Expectation
from mixmod._core.engine.problem import Problem
from mixmod._core.engine.stopping import Stopping
from mixmod.inference._acceleration import squarem

_MOST_AT_ONCE = 128  # Iterations between two reports of progress.


def offered(problem: Problem, n_components: int, accelerate: bool) -> Shortcut | None:
    """The component's steps, if the rows are few, independent and unlabelled, and the mixing is plain."""
    if problem.has_constraints or problem.has_groups or problem.labels is not None:
        return None
    if type(problem.mixing) not in (Mixing, EqualWeights) or not problem.is_local:
        return None
    if problem.sample() is not problem:
        return None
    is_equal = type(problem.mixing) is EqualWeights
    steps = problem.component.quick_steps(problem.sample_batch(), n_components, is_equal)
    return None if steps is None else _QuickRuns(problem, steps, accelerate)


@dataclass(frozen=True, eq=False)
class _QuickRuns:
    problem: Problem
    steps: QuickSteps
    accelerate: bool

    def begin(self, model: Model) -> Run:
        point = self._expect(self.steps.pack(model))
        return Run(self.problem, self._state(point, 1.0), point.objective, [], shortcut=self)

    def advance(self, run: Run, stopping: Stopping, most: int) -> Run:
        steps, history, settled, fall = self.steps, run.history, False, 0.0
        point, longest = run.state.memory["point"], run.state.memory["longest"]
        for _ in range(min(most, _MOST_AT_ONCE)):
            if self.accelerate:
                following, longest = squarem(point, longest, self._expect, steps.maximise, steps.leap)
            else:
                following = self._expect(steps.maximise(point))
            if stopping.tol > 0 and following.objective < point.objective:
                fall = point.objective - following.objective
            else:
                point = following
            history.append(point.objective)
            if fall or (settled := stopping.is_met([run.origin, *history[-4:]])):
                break
        return Run(self.problem, self._state(point, longest), run.origin, history, settled, fall, self)

    def _expect(self, model: Any) -> Point:
        point = self.steps.expect(model)
        if not math.isfinite(point.objective):
            raise FitFailure(f"the log-likelihood became {point.objective}: the parameters are impossible")
        return point

    def _state(self, point: Point, longest: float) -> State:
        model, counts, statistics, log_density = self.steps.unpack(point)
        expectation = Expectation(
            model, point.objective, counts, statistics, self.problem.component, log_density=log_density
        )
        return State(expectation, {"point": point, "longest": longest})
