"""How far an algorithm has come: between two steps, on the way from one start, and at the end."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from mixmod._core.contract.component import Finding
from mixmod._core.contract.model import Model
from mixmod._core.contract.shortcuts import QuickSteps
from mixmod._core.engine.e_step import Expectation
from mixmod._core.engine.problem import Problem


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
        halted: whether it stopped unconverged before its limit, for a reason that the findings give.
        set_aside: a degenerate run from another start that had a higher objective, if there was one.
    """

    state: State
    history: list[float]
    converged: bool
    findings: list[Finding] = field(default_factory=list)
    extras: dict[str, Any] = field(default_factory=dict)
    halted: bool = False
    set_aside: "Result | None" = None


@dataclass(eq=False)
class Run:
    """One start on its way up. The next one takes over its history.

    Attributes:
        origin: the objective at the start.
        history: the objective after each iteration.
        settled: whether the stopping rule has been met.
        fall: by how much a step of a monotone algorithm would have lowered the objective.
        quick: the component's own steps, if the run takes those.
    """

    problem: Problem
    state: State
    origin: float
    history: list[float]
    settled: bool = False
    fall: float = 0.0
    quick: QuickSteps | None = None

    @cached_property
    def findings(self) -> list[Finding]:
        return self.problem.diagnose(self.state.expectation)
