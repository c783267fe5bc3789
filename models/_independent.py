"""What the count, categorical and gamma families share: a log density that is linear in features."""

import copy
from collections.abc import Callable
from typing import NamedTuple, Self

import torch
from torch import Tensor

from mixmod.extend import Batch, Component, Parameters, Prior, Scores, Statistics


class Terms(NamedTuple):
    """What the density needs of one block.

    Attributes:
        features: (f, n) sufficient statistics of each row, zero where a cell is missing.
        base: (n,) the part of the log density that no parameter changes, or None for zero.
    """

    features: Tensor
    base: Tensor | None = None

    @property
    def nbytes(self) -> int:
        return self.features.nbytes + (0 if self.base is None else self.base.nbytes)


class Independent(Component):
    """Columns that are independent within a cluster, each from an exponential family.

    One matrix product with the rows' features scores every cluster, and another gives every
    statistic. A missing cell has features of zero, so it drops out of both.
    """

    handles_missing = True
    #: (f,) the features that a conjugate prior adds to each cluster's sums, or None.
    extra_sums: Tensor | None = None

    def _terms(self, batch: Batch) -> Terms:
        raise NotImplementedError

    def _coefficients(self, parameters: Parameters) -> Tensor:
        """(K, f): the natural parameters that multiply the features."""
        raise NotImplementedError

    def scorer(self, parameters: Parameters) -> Callable[[Batch], Scores]:
        coefficients = self._coefficients(parameters)

        def score(batch: Batch) -> Scores:
            features, base = batch.cached(type(self).__name__, lambda: self._terms(batch))
            own = coefficients.to(features.dtype)
            log_density = own @ features if base is None else torch.addmm(base, own, features)
            return Scores(log_density.to(batch.dtype).T, lambda weights: _sums(features, weights))

        return score

    def log_density(self, parameters: Parameters, x: Tensor) -> Tensor:
        return self.scorer(parameters)(Batch(x)).log_density

    def statistics(self, x: Tensor, weights: Tensor, parameters: Parameters | None) -> Statistics:
        return _sums(self._terms(Batch(x)).features, weights)

    def expected_log_density(self, parameters: Parameters, statistics: Statistics) -> Tensor:
        return (self._coefficients(parameters) * statistics["sums"]).sum()

    def with_extra_sums(self, sums: Tensor) -> Self:
        """For `conjugate`: a copy whose prior is the likelihood of rows with these features."""
        changed = copy.copy(self)
        changed.extra_sums = sums
        return changed

    def posterior_sums(self, statistics: Statistics) -> Tensor:
        """(K, f) the sums of the rows and of any conjugate prior."""
        return statistics["sums"] if self.extra_sums is None else statistics["sums"] + self.extra_sums

    def log_prior(self, parameters: Parameters) -> Tensor | float:
        return 0.0 if self.extra_sums is None else (self._coefficients(parameters) @ self.extra_sums).sum()

    def over_sites(self, prior: Prior) -> Prior:
        """The default ``prior``, or its sites with the density of any conjugate one."""
        if self.extra_sums is None:
            return prior
        return prior.with_density(lambda sites: self.log_prior(prior.to_parameters(sites)))

    def row_width(self, n_components: int) -> int:
        return 3 * len(self.columns) + 2 * n_components


def _sums(features: Tensor, weights: Tensor) -> Statistics:
    return {"sums": (weights.T.to(features.dtype) @ features.T).double()}


def ratio(totals: Tensor, counts: Tensor, otherwise: Tensor) -> Tensor:
    """Totals over counts, or ``otherwise`` where nothing was counted."""
    return torch.where(counts > 0, totals / counts, otherwise)


def moved(means: Tensor, steps: Tensor) -> Tensor:
    """The factors that add ``steps`` to positive means, stopping well short of zero."""
    return (1 + steps / means).clamp(min=0.1)
