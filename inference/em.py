"""Expectation-maximisation.

The log-likelihood of rows xᵢ with weights wᵢ is

    L = Σᵢ wᵢ log Σₖ πₖ fₖ(xᵢ).

The sum inside the logarithm makes it hard to maximise, so EM alternates two easy steps.

    E-step   rᵢₖ = πₖ fₖ(xᵢ) / Σⱼ πⱼ fⱼ(xᵢ)     the probability that row i is from cluster k
    M-step   πₖ  = Σᵢ wᵢ rᵢₖ / Σᵢ wᵢ             each cluster's share of the rows
             θₖ  = argmax Σᵢ wᵢ rᵢₖ log fₖ(xᵢ)   a weighted fit of each cluster to its rows

By Jensen's inequality, L ≥ Σᵢ wᵢ Σₖ rᵢₖ log(πₖ fₖ(xᵢ) / rᵢₖ) for any r. The E-step makes the two sides
equal and the M-step raises the right one, so L never falls. With priors, log p(θ) is added to both.

`Problem.expect` is the E-step. It keeps only the sums over rows that the M-step, `Problem.maximise`, needs.
"""

from functools import partial
from typing import Any

from mixmod.extend import Algorithm, Expectation, Model, Problem, QuickPoint, QuickSteps, State
from mixmod.inference._acceleration import leap, squarem


class EM(Algorithm):
    """Maximum likelihood by EM (Dempster, Laird and Rubin 1977). The likelihood never falls.

    Args:
        tol: stop when the estimated distance from the log-likelihood to its limit is below this
            share of it. Zero runs exactly ``max_iter`` iterations.
        max_iter: the most iterations of the final run.
        accelerate: make each iteration two plain ones, a leap along their path, and a third,
            keeping the leap only if it gained (SQUAREM). False makes each a plain one.

    Examples:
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
            return self._accelerated(problem, state)
        model = self._maximise(problem, state.expectation)  # π and θ, from r
        return State(self._expect(problem, model))  # r and L, from π and θ

    def _expect(self, problem: Problem, model: Model) -> Expectation:
        return problem.expect(model)

    def _maximise(self, problem: Problem, expectation: Expectation) -> Model:
        return problem.maximise(expectation)

    def _accelerated(self, problem: Problem, state: State) -> State:
        steps = partial(self._expect, problem), partial(self._maximise, problem)
        longest = state.memory.get("longest", 1.0)
        reached, longest = squarem(state.expectation, longest, *steps, partial(leap, problem.specification))
        return State(reached, {"longest": longest})

    @property
    def trial_steps(self) -> int:
        return 6 if self.accelerate else 20

    def quick_step(
        self, steps: QuickSteps, point: QuickPoint, memory: dict[str, Any]
    ) -> tuple[QuickPoint, dict[str, Any]]:
        """The same iteration in a component's compiled steps, which it may offer on small data."""
        if not self.accelerate:
            return steps.expect(steps.maximise(point)), memory
        reached, longest = squarem(
            point, memory.get("longest", 1.0), steps.expect, steps.maximise, steps.leap
        )
        return reached, {"longest": longest}
