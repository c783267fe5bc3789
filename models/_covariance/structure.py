"""What an elliptical family asks of a covariance structure."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints

from mixmod.extend import Batch, Columns, Finding, Parameters, Persistent, listing
from mixmod.models._covariance.conjugate import InverseWishart
from mixmod.models._covariance.moments import Moments

#: The least variance, as a share of the square of a column's scale, unless the column has a narrow clump.
FLOOR = 1e-8
_LOWEST_FLOOR = 1e-20
_CLUMP_SHARE = 0.05  # Of its range. A cluster of that many rows then has a deviation well above the floor.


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
    #: The conjugate prior that `maximise` allows for, if any.
    prior: InverseWishart | None = None

    def __init__(self, columns: Columns) -> None:
        self.columns = columns
        #: (d,) the least variance of each column.
        self.floor = FLOOR * columns.scale**2
        if columns.narrowest is not None:
            needed = (_CLUMP_SHARE * columns.narrowest).square()
            self.floor = needed.clamp(_LOWEST_FLOOR * columns.scale**2, self.floor)
        #: (d,) the variance near which a cluster has collapsed. A floor that the user raised prevents that.
        self.flat = self.floor

    def with_floor(self, share: float) -> Self:
        """A copy whose least variances are this share of the squares of the columns' scales."""
        changed = copy.copy(self)
        changed.floor = share * self.columns.scale**2
        changed.flat = torch.minimum(self.flat, changed.floor)
        return changed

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

    def expected_log_density(self, parameters: Parameters, moments: Moments) -> Tensor:
        """What that maximises, without any prior."""
        raise NotImplementedError

    def is_separable(self, fixed: Parameters) -> bool:
        """Whether the M-step for the other values, the means among them, is the same when these are fixed."""
        raise NotImplementedError

    def with_fixed(self, fixed: Parameters) -> Self:
        """A copy whose M-step, count and default prior suit these fixed values."""
        return self

    def conjugate(self, pooled: Parameters) -> Self:
        """A copy with a `prior` around these parameters."""
        raise NotImplementedError

    def with_prior(self, pooled: Tensor, letters: str) -> Self:
        """For `conjugate`: from one cluster's covariance or variances, and the letters that they obey."""
        changed = copy.copy(self)
        changed.prior = InverseWishart.around(pooled, self.columns, letters)
        return changed

    def with_extra_rows(self, scatters: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
        """Mean squares and counts (K,), with those of any prior."""
        return (scatters, counts) if self.prior is None else self.prior.added(scatters, counts)

    def spreads(self, parameters: Parameters) -> list[tuple[InverseWishart, Tensor]]:
        """Each conjugate prior, with the covariances or variances that it is on."""
        raise NotImplementedError

    def from_matrices(self, matrices: Tensor) -> Parameters:
        """The parameters of covariances (K, d, d), NaN where unknown; a ``ValueError`` if none fit."""
        raise NotImplementedError

    def least_rows(self, counts: Tensor) -> float:
        """The fewest rows from which a cluster's own parameters can be estimated."""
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


def by_cluster(known: Tensor) -> bool:
    """Whether each cluster's values are either all known or all NaN."""
    unknown = known.isnan().flatten(1)
    return bool((unknown.all(1) == unknown.any(1)).all())


def refuse_matrices(wrong: Tensor, structure: Structure) -> None:
    """Raise about the clusters in which any entry of given covariances is marked in ``wrong`` (K, d, d)."""
    if clusters := wrong.flatten(1).any(1).nonzero()[:, 0].tolist():
        raise ValueError(
            f"the given 'covariances' of cluster(s) {listing(clusters)} are not possible under a "
            f"{structure.label()}; use a structure that allows them, such as 'VVV'"
        )


def correlations_in(matrices: Tensor) -> Tensor:
    """(K, d, d) the entries of covariances in units of their columns' deviations, where those are known."""
    deviations = matrices.diagonal(dim1=1, dim2=2).abs().sqrt().nan_to_num(1.0).clamp(min=1e-150)
    return matrices / deviations[:, :, None] / deviations[:, None, :]


def standard_normal(rng: np.random.Generator, n_rows: int, n_columns: int, like: Tensor) -> Tensor:
    return torch.as_tensor(rng.standard_normal((n_rows, n_columns))).to(like)


def transform_by_cluster(matrices: Tensor, labels: Tensor, rows: Tensor) -> Tensor:
    """Each of the ``rows`` (n, q) multiplied by its cluster's matrix, from ``matrices`` (K, d, q)."""
    result = rows.new_empty(len(rows), matrices.shape[1])
    for cluster, matrix in enumerate(matrices):
        members = labels == cluster
        result[members] = rows[members] @ matrix.T
    return result
