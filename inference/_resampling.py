"""The weighted-likelihood bootstrap (Newton and Raftery 1994): refit under random row weights.

Drawing weights rather than rows loses no row, so every replicate keeps every level, label and
constraint, and rows on Dask stay where they are.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mixmod.extend import (
    NUMERICAL_FAILURES,
    Algorithm,
    Aligner,
    Draws,
    Finding,
    Model,
    Problem,
    State,
    stack_draws,
)

# A move of one standard error is worth half a unit of log-likelihood. A step that gains a fiftieth
# of that ends a refit, and so does a run long enough for all but a crawl towards a boundary.
_LEAST_GAIN = 0.01
_SHORT_RUNS = 2
_MOST_BYTES = 2**32


class Resampler:
    """Refits of one problem from one model, by an algorithm that climbs."""

    def __init__(self, problem: Problem, algorithm: Algorithm, model: Model) -> None:
        self.problem, self.algorithm, self.model = problem, algorithm, model
        #: The iterations that all refits so far have taken.
        self.n_steps = 0
        self._align = Aligner(problem, model)
        self._faults = count_faults(problem.diagnose(algorithm.init(problem, model).expectation))

    def __call__(self, seed: int) -> Model | None:
        """One aligned replicate, or None if it failed or is more degenerate than the fit."""
        rng, counts = np.random.default_rng(seed), self.problem.unit_weights
        # A row of weight w stands for w rows, each with an exponential weight. A group has one.
        weights = rng.standard_gamma(1.0 if counts is None else counts, self.problem.n_units)
        problem = replace(self.problem.reweighted(weights), rng=rng)
        try:
            state = self._climb(problem)
            is_sound = count_faults(problem.diagnose(state.expectation)) <= self._faults
        except NUMERICAL_FAILURES:
            return None
        return self._align(state.model) if is_sound else None

    def _climb(self, problem: Problem) -> State:
        state = self.algorithm.init(problem, self.model)
        for done in range(_SHORT_RUNS * self.algorithm.trial_steps):
            before, state = state.objective, self.algorithm.step(problem, state)
            self.n_steps += 1
            if done and state.objective - before < _LEAST_GAIN:  # The first step is never accelerated.
                break
        return state


def check_room(model: Model, n_draws: int, remedy: str) -> None:
    """Refuse, before any are made, more draws of this model than memory can be expected to hold."""
    size = n_draws * sum(value.nbytes for value in model.parameters.values())
    if size > _MOST_BYTES:
        raise ValueError(
            f"{n_draws:,} copies of this model would take {size / 2**30:,.1f} GiB, above the limit of "
            f"{_MOST_BYTES // 2**30}; {remedy}"
        )


def count_faults(findings: Sequence[Finding]) -> int:
    return sum(finding.degenerate for finding in findings)


def collect(replicates: Sequence[Model | None]) -> tuple[Draws | None, list[Finding]]:
    """The sound replicates as draws, if there are enough for an interval, and what to say of the rest."""
    sound = [model for model in replicates if model is not None]
    lost = len(replicates) - len(sound)
    effect = "were left out, so intervals may be too narrow" if len(sound) > 1 else "leave no intervals"
    message = (
        f"{lost} of {len(replicates)} bootstrap refits emptied, merged or collapsed a cluster and {effect}; "
        "try fewer clusters or a simpler component"
    )
    return stack_draws(sound) if len(sound) > 1 else None, [Finding(message)] if lost else []
