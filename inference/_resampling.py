"""The weighted-likelihood bootstrap (Newton and Raftery 1994): refit under random row weights.

Drawing weights rather than rows loses no row, so every replicate keeps every level, label and
constraint, and rows on Dask stay where they are.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mixmod._core.algorithm import NUMERICAL_FAILURES, Algorithm
from mixmod._core.component import Finding
from mixmod._core.draws import Aligner, Draws, stack
from mixmod._core.posterior import Model
from mixmod._core.problem import Problem

# A step of one standard error costs half a unit of log-likelihood, so this is a fifteenth of one.
_PRECISION = 0.002
_MOST_ITERATIONS = 200


class Resampler:
    """Refits of one problem from one model, by an algorithm that climbs."""

    def __init__(self, problem: Problem, algorithm: Algorithm, model: Model) -> None:
        self.problem, self.algorithm, self.model = problem, algorithm, model
        self._align = Aligner(problem, model)
        state = algorithm.init(problem, model)
        self._tol = _PRECISION / max(abs(state.objective), problem.total_weight)
        self._faults = count_faults(problem.diagnose(state.expectation))

    def __call__(self, seed: int) -> Model | None:
        """One aligned replicate, or None if it failed or is more degenerate than the fit."""
        data, rng = self.problem._data, np.random.default_rng(seed)
        # A row of weight w stands for w rows, each with an exponential weight.
        weights = rng.standard_gamma(1.0 if data.marks.weights is None else data.marks.weights, data.n_rows)
        data = data.marked(replace(data.marks, weights=weights))
        problem = replace(self.problem, _data=data, rng=rng, _gives_up=self._faults == 0)
        try:
            result = self.algorithm._iterate(problem, self.model, self._tol, _MOST_ITERATIONS)
        except NUMERICAL_FAILURES:
            return None
        return None if count_faults(result.findings) > self._faults else self._align(result.state.model)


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
    return stack(sound) if len(sound) > 1 else None, [Finding(message)] if lost else []
