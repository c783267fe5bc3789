"""t clusters for a few marked pixels, whose covariances borrow from each other."""

import torch
from torch import Tensor

from mixmod._core.contract.batch import Batch
from mixmod._core.contract.component import Finding
from mixmod._core.contract.statistics import Parameters, Statistics
from mixmod.models import StudentT


class PooledT(StudentT):
    """`StudentT` whose covariances are shrunk after each M-step, so that none collapses (Friedman 1989).

    With n rows in d columns, the pooled covariance first moves d / (d + n) of the way to its diagonal.
    A cluster of m rows then takes m / (m + d) of its own covariance, and the rest from the pooled one.

    Args:
        covariance: ``"VVV"``, or ``"EEE"`` for the pooled covariance alone.
        df: the degrees of freedom.
        roundness: this many times the mean pooled variance is added in every direction. It makes
            distance more nearly Euclidean, so that faint directions count for less.
    """

    def __init__(self, covariance: str = "VVV", df: float = 4.0, roundness: float = 0.0) -> None:
        super().__init__(covariance, df)
        self.roundness = roundness

    def start(self, batch: Batch, weights: Tensor) -> Parameters:
        return self._shrunk(super().start(batch, weights), weights.sum(0))

    def maximise(self, statistics: Statistics, previous: Parameters | None) -> Parameters:
        return self._shrunk(super().maximise(statistics, previous), statistics["moments"].count)

    def diagnose(self, parameters: Parameters, statistics: Statistics) -> list[Finding]:
        return []

    def _shrunk(self, parameters: Parameters, counts: Tensor) -> Parameters:
        own, d, n = parameters["covariances"], len(self.columns), counts.sum()
        pooled = torch.tensordot(counts / n, own, 1)
        variances = pooled.diagonal()
        # The second term holds up classes of one pixel each, or of identical pixels.
        added = self.roundness * variances.mean() + self.columns.std.square().mean() / (10 * n) ** 2
        pooled = (n * pooled + d * variances.diag()) / (n + d) + added * torch.eye(d).to(pooled)
        shares = (counts / (counts + d) * (self.covariance == "VVV"))[:, None, None]
        return {**parameters, "covariances": shares * own + (1 - shares) * pooled}
