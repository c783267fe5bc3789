"""What an algorithm is, and the one loop that runs them all."""

import math
from dataclasses import dataclass, field
from typing import Any

import torch

from mixmod._core.contract.component import Ability, Finding
from mixmod._core.contract.model import Model
from mixmod._core.engine.assignment import FitFailure
from mixmod._core.engine.e_step import Expectation
from mixmod._core.engine.problem import Problem
from mixmod._core.errors import check_integer, check_number
from mixmod._core.persistent import Persistent

NUMERICAL_FAILURES = (FitFailure, torch.linalg.LinAlgError)

_SHORT_TOL = 1e-4
_CHECKS = (1, 4, 16, 32, 64, 128, 256, 512)  # The iterations after which a run may be given up.
_LONG_RUNS = 4  # How many of the best starts may turn out degenerate before giving up.


@dataclass(frozen=True, eq=False)
class State:
    """Where an algorithm is between two steps.

    Attributes:
        expectation: the E-step at the current model.
        memory: anything else that the next step needs.
    """

    expectation: Expectation
    memory: dict[str, Any] = field(default_factory=dict)

    @property
    def model(self) -> Model:
        """The current weights and parameters."""
        return self.expectation.model

    @property
    def objective(self) -> float:
        """The value being climbed, at the current model: for EM, the log-likelihood."""
        return self.expectation.objective


@dataclass(eq=False)
class Result:
    """A finished run.

    Attributes:
        state: the last state, whose model is the fit.
        history: the objective after each iteration.
        converged: whether the run ended by its own rule, not at a limit.
        findings: what the user should be warned of.
        extras: further fitted attributes for the `Mixture`, by names that end in an underscore.
    """

    state: State
    history: list[float]
    converged: bool
    findings: list[Finding] = field(default_factory=list)
    extras: dict[str, Any] = field(default_factory=dict)

    @property
    def _rank(self) -> tuple[bool, float]:
        return not any(finding.degenerate for finding in self.findings), self.state.objective


class Algorithm(Persistent):
    """The base of all algorithms. A new one writes `step`, and often nothing else.

    Args:
        tol: stop when the estimated distance from the objective to its limit is below this share
            of it. Zero runs exactly ``max_iter`` iterations.
        max_iter: the most iterations of the final run.
    """

    #: What the algorithm requires of a component; see `Component.lacks`.
    needs: tuple[Ability, ...] = ("soft",)
    #: Whether no step can lower the objective, so that a fall means rounding has taken over.
    monotone = False

    def __init__(self, tol: float = 1e-7, max_iter: int = 1000) -> None:
        self.tol = tol
        self.max_iter = max_iter

    def init(self, problem: Problem, model: Model | None = None) -> State:
        """The state at ``model``, by default the problem's first start."""
        return State(problem.expect(problem.starts()[0] if model is None else model))

    def step(self, problem: Problem, state: State) -> State:
        """One iteration."""
        raise NotImplementedError(f"{type(self).__name__} must define step(problem, state)")

    def check(self, problem: Problem) -> None:
        """Raise a ``ValueError``, before any fitting, if the settings or the combination make no sense."""
        check_number("tol", getattr(self, "tol", 0.0))
        check_integer("max_iter", getattr(self, "max_iter", 1))
        for ability in self.needs:
            if reason := problem.component.lacks(ability):
                raise ValueError(f"{type(self).__name__} cannot fit this component: {reason}")

    def solve(self, problem: Problem) -> Result:
        """A short run from each start, then the best of them to convergence."""
        results = []
        for model, history in self._trials(problem)[:_LONG_RUNS]:
            try:
                results.append(self.run(problem, model))
            except NUMERICAL_FAILURES as error:
                failure = error
                continue
            if len(history) + len(results[-1].history) <= self.max_iter:
                results[-1].history[:0] = history
            if results[-1]._rank[0]:
                break
        if not results:
            raise FitFailure(f"every start failed: {failure}") from failure
        return max(results, key=lambda result: result._rank)

    def run(self, problem: Problem, model: Model) -> Result:
        """Iterate from one model until `tol` or `max_iter` says stop."""
        return self._iterate(problem, model, self.tol, self.max_iter, watched=True)

    @property
    def trial_steps(self) -> int:
        """The iterations that a start gets to show its promise."""
        return 20

    def promising(self, problem: Problem) -> list[Model]:
        """The starts after short runs on a sample, best first, without the degenerate if possible."""
        return [model for model, _ in self._trials(problem)]

    def _trials(self, problem: Problem) -> list[tuple[Model, list[float]]]:
        """`promising`, each with its history if the sample was all of the data."""
        starts = problem.starts()
        if len(starts) == 1:
            return [(starts[0], [])]
        trial = problem.sample()
        results: list[Result] = []
        for done, model in enumerate(starts, 1):
            try:
                results.append(self._iterate(trial, model, _SHORT_TOL, min(self.trial_steps, self.max_iter)))
            except NUMERICAL_FAILURES:
                continue
            results.sort(key=lambda result: result._rank, reverse=True)
            problem.announce(f"start {done} of {len(starts)}", done, len(starts), results[0].state.model)
        healthy = [result for result in results if result._rank[0]]
        kept = [
            (each.state.model, each.history if trial is problem else []) for each in healthy or results[:1]
        ]
        return kept or [(starts[0], [])]

    def _iterate(
        self, problem: Problem, model: Model, tol: float, max_iter: int, watched: bool = False
    ) -> Result:
        state = self.init(problem, model)
        objectives = [state.objective]
        history: list[float] = []
        findings: list[Finding] = []
        converged = False
        while len(history) < max_iter and not converged:
            following = self.step(problem, state)
            size = max(abs(following.objective), problem.total_weight)
            fall = state.objective - following.objective
            if self.monotone and tol > 0 and fall > 0:
                if fall > 1e-6 * size:
                    findings.append(
                        Finding(f"an M-step lowered the objective by {fall:.3g}, so the fit stopped")
                    )
                converged = True
            else:
                state = following
                objectives.append(state.objective)
                tolerance = max(tol * size, min(problem.slack, _SHORT_TOL * size))
                converged = tol > 0 and has_settled(objectives, tolerance)
            history.append(state.objective)
            if watched:
                problem.report(type(self).__name__, state.model, history)
            # A collapsed cluster does not recover, and such a run can crawl on to max_iter.
            due = problem.discards_degenerate and len(history) in _CHECKS and not converged
            if due and any(finding.degenerate for finding in problem.diagnose(state.expectation)):
                break
        if state.expectation.component is not problem.component:  # A cycle's statistics are partial.
            state = State(problem.expect(state.model), state.memory)
        return Result(state, history, converged, findings + problem.diagnose(state.expectation))


def has_settled(objectives: list[float], tolerance: float) -> bool:
    """Whether the limit is within ``tolerance``, twice running, by Aitken's estimate.

    A small gain alone proves little: a slow climb has small gains all the way.
    """

    def remaining(first: float, second: float, third: float) -> float:
        before, last = abs(second - first), abs(third - second)
        return last / (1 - last / before) if last < before else math.inf

    if abs(objectives[-1] - objectives[-2]) < 1e-4 * tolerance:
        return True
    return len(objectives) > 3 and max(remaining(*objectives[-3:]), remaining(*objectives[-4:-1])) < tolerance
