"""Expectation-maximisation."""

from mixmod._core.algorithm import Algorithm, State
from mixmod._core.posterior import Model
from mixmod._core.problem import Expectation, Problem
from mixmod.inference._acceleration import squarem


class EM(Algorithm):
    """Maximum likelihood by EM (Dempster, Laird and Rubin 1977). The likelihood never falls.

    Args:
        tol: stop when the estimated distance from the log-likelihood to its limit is below this
            share of it. Zero runs exactly ``max_iter`` iterations.
        max_iter: the most iterations of the final run.
        accelerate: make each iteration two plain ones, a leap along their path, and a third,
            keeping the leap only if it gained (SQUAREM). False makes each a plain one.

    Example:
        >>> problem, em = Mixture(n_components=2).prepare(X), EM(accelerate=False)
        >>> state = em.init(problem)
        >>> state = em.step(problem, state)
        >>> state.objective, state.model.weights
    """

    monotone = True

    def __init__(self, tol: float = 1e-7, max_iter: int = 1000, *, accelerate: bool = True) -> None:
        super().__init__(tol, max_iter)
        self.accelerate = accelerate

    def init(self, problem: Problem, model: Model | None = None) -> State:
        """The E-step at ``model``, by default the problem's first start."""
        return State(self._expect(problem, problem.starts()[0] if model is None else model))

    def step(self, problem: Problem, state: State) -> State:
        """An M-step, then the E-step at its result, which also gives the new likelihood."""
        if self.accelerate:
            return squarem(problem, state, self._expect, self._maximise)
        model = self._maximise(problem, state.expectation)
        return State(self._expect(problem, model))

    def _expect(self, problem: Problem, model: Model) -> Expectation:
        return problem.expect(model)

    def _maximise(self, problem: Problem, expectation: Expectation) -> Model:
        return problem.maximise(expectation)

    @property
    def _short_run(self) -> int:
        return 6 if self.accelerate else 20
