"""When a climb is over: it has settled, or it has fallen."""

import math
from typing import NamedTuple, Self

import torch

from mixmod._core.engine.problem import Problem

_LOOSEST = 1e-3  # The most that a search's slack may loosen a tolerance.
_STRETCHES = 10  # A run must have gained little over the last of so many equal stretches.
#: A gain that is always little. A move of one standard error is worth ten times as much.
_LITTLE = 0.05


class Stopping(NamedTuple):
    """The rule for one run. Its shares are of the objective's size, or of the rows' weight if that is more.

    Attributes:
        tol: the share by which the objective may be left below its limit. Zero never stops.
        slack: a distance that will also do, unless it is a large share.
        rounding: the share by which rounding alone can lower the objective.
    """

    tol: float
    slack: float
    rounding: float
    total_weight: float

    @classmethod
    def of(cls, problem: Problem, tol: float) -> Self:
        # Kernels may magnify rounding until about half of the digits are left.
        rounding = math.sqrt(torch.finfo(problem.sample_batch().dtype).eps)
        return cls(float(tol), float(problem.slack), rounding, problem.total_weight)

    def is_met(self, origin: float, history: list[float]) -> bool:
        """Whether a run has converged, given its objective at the start and after each iteration."""
        objectives = [origin, *history]
        size = self._size(objectives[-1])
        tolerance = max(self.tol * size, min(self.slack, _LOOSEST * size))
        return self.tol > 0 and has_settled(objectives, tolerance)

    def excuses(self, fall: float, objective: float) -> bool:
        """Whether a fall from this objective is only rounding, as it is at a maximum."""
        return fall <= self.rounding * self._size(objective)

    def _size(self, objective: float) -> float:
        return max(abs(objective), self.total_weight)


def has_settled(objectives: list[float], tolerance: float) -> bool:
    """Whether the limit is within ``tolerance``, twice running, by Aitken's estimate.

    A small gain alone proves little: a slow climb has small gains all the way. And the gains of an
    accelerated run are so uneven that a few of them may shrink by chance, so the last tenth of the run
    must also have gained little.
    """

    def remaining(first: float, second: float, third: float) -> float:
        before, last = abs(second - first), abs(third - second)
        return last / (1 - last / before) if last < before else math.inf

    if abs(objectives[-1] - objectives[-2]) < 1e-4 * tolerance:
        return True
    if abs(objectives[-1] - objectives[-1 - len(objectives) // _STRETCHES]) >= max(tolerance, _LITTLE):
        return False
    return len(objectives) > 3 and max(remaining(*objectives[-3:]), remaining(*objectives[-4:-1])) < tolerance
