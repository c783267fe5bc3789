"""What an elliptical family asks of a covariance structure."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints

from mixmod._core.contract.batch import Batch
from mixmod._core.contract.columns import Columns
from mixmod._core.contract.component import Finding
from mixmod._core.contract.statistics import Parameters
from mixmod._core.persistent import Persistent
from mixmod.models._covariance.moments import Moments

#: The least variance, as a share of the square of a column's scale.
FLOOR = 1e-8


class Distances(NamedTuple):
    """A block under fixed means and covariances. Clusters come first, as the kernels compute them.

    Attributes:
        squared: (K, n) squared Mahalanobis distances over the observed cells; free to overwrite.
        log_volume: (K, n) or (K, 1), log det(2πΣ) over the observed cells.
        moments: from r (K, n), r·u (K, n; the same object for a Gaussian) and whether second
            moments are wanted, to the block's `Moments` or an object with the same interface.
        filled: gives (K, n, d) values whose missing cells hold each cluster's conditional mean.
    """

    squared: Tensor
    log_volume: Tensor
    moments: Callable[[Tensor, Tensor, bool], Moments]
    filled: Callable[[], Tensor]


class Covariance(Persistent):
    """A covariance's settings as the user gives them, when a name is not enough."""

    def bind(self, columns: Columns) -> "Structure":
        """The structure for these columns."""
        raise NotImplementedError

    def subset(self, names: Sequence[Any], positions: Sequence[int]) -> "Covariance":
        """The settings to use when only ``positions`` of the columns ``names`` are kept."""
        return self


class Structure:
    """A family of K covariance matrices. Its parameters sit beside the component's ``"means"``."""

    #: M-steps on the starting partition that `start` needs before its parameters can score rows well.
    settling_steps = 0

    def __init__(self, columns: Columns) -> None:
        self.columns = columns
        #: (d,) the least variance of each column.
        self.floor = FLOOR * columns.scale**2

    def label(self) -> str:
        """A phrase for summaries."""
        raise NotImplementedError

    def domains(self) -> dict[str, constraints.Constraint]:
        raise NotImplementedError

    def units(self) -> dict[str, Tensor]:
        return {}

    def count(self, n_components: int) -> int:
        """The number of free parameters."""
        raise NotImplementedError

    def row_width(self, n_components: int) -> int:
        raise NotImplementedError

    def kernel(self, parameters: Parameters) -> Callable[[Batch], Distances]:
        raise NotImplementedError

    def start(self, deviations: list[Tensor], counts: Tensor, unseen: Tensor) -> Parameters:
        """The first parameters.

        Each cluster's ``deviations`` (rows, d) are scaled so that their Gram matrix is its scatter.
        ``unseen`` (K, d) is the variance that its missing cells add.
        """
        raise NotImplementedError

    def maximise(self, moments: Moments, previous: Parameters, centred: bool) -> Parameters:
        """The M-step, from moments about the means; ``centred`` if those are the moments' own means."""
        raise NotImplementedError

    def project(self, parameters: Parameters, weights: Tensor) -> Parameters:
        raise NotImplementedError

    def align(self, parameters: Parameters, reference: Parameters) -> Parameters:
        return parameters

    def variances(self, parameters: Parameters) -> Tensor:
        """(K, d) diagonals."""
        raise NotImplementedError

    def matrices(self, parameters: Parameters) -> Tensor:
        """(K, d, d)."""
        raise NotImplementedError

    def deviates(self, parameters: Parameters, labels: Tensor, rng: np.random.Generator) -> Tensor:
        """(n, d) Gaussian draws of mean zero."""
        raise NotImplementedError

    def diagnose(self, parameters: Parameters, moments: Moments) -> list[Finding]:
        raise NotImplementedError


def standard_normal(rng: np.random.Generator, n_rows: int, n_columns: int, like: Tensor) -> Tensor:
    return torch.as_tensor(rng.standard_normal((n_rows, n_columns))).to(like)


def transform_by_cluster(matrices: Tensor, labels: Tensor, rows: Tensor) -> Tensor:
    """Each of the ``rows`` (n, q) multiplied by its cluster's matrix, from ``matrices`` (K, d, q)."""
    result = rows.new_empty(len(rows), matrices.shape[1])
    for cluster, matrix in enumerate(matrices):
        members = labels == cluster
        result[members] = rows[members] @ matrix.T
    return result
