"""The conjugate prior on covariances (Fraley and Raftery 2007), which acts as extra rows."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mixmod.extend import Columns

#: The prior of a mean is its cluster's own distribution, with the precision of this share of a row.
SHRINKAGE = 0.01


@dataclass(frozen=True, eq=False)
class InverseWishart:
    """An inverse Wishart of d + 2 degrees of freedom, whose scale is the data's covariance over K^(2/d).

    Variances without correlations each have the prior of one column. A structure restricts the density
    to the matrices that it allows.

    Attributes:
        spread: the data's covariance (d, d), or variances (d,).
        is_shared: whether all clusters have one covariance, on which the prior counts once.
    """

    spread: Tensor
    is_shared: bool

    @staticmethod
    def around(pooled: Tensor, columns: Columns, letters: str) -> "InverseWishart":
        """From the likeliest covariance of all the rows, for the structure with these letters."""
        n_rows = max(float(columns.count.max()), 2.0)
        return InverseWishart(pooled * n_rows / (n_rows - 1), "V" not in letters)

    @property
    def size(self) -> int:
        """The number of columns under one Wishart."""
        return len(self.spread) if self.spread.dim() == 2 else 1

    def copies(self, n_components: int) -> float:
        """Each cluster's share in a prior."""
        return 1 / n_components if self.is_shared else 1.0

    def extra(self, n_components: int) -> tuple[Tensor, float]:
        """What each cluster gains: a sum of squares, and a count of rows."""
        share = self.copies(n_components)
        return share * self.spread / n_components ** (2 / len(self.spread)), share * (2 * self.size + 3)

    def added(self, scatters: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
        """The clusters' mean squares (K, ...) and counts (K,) with the extra rows."""
        squares, rows = self.extra(len(counts))
        weights = counts.reshape(-1, *[1] * self.spread.dim())
        return (weights * scatters + squares) / (weights + rows), counts + rows

    def log_density(self, spreads: Tensor) -> Tensor:
        """Up to a constant, of covariances (K, d, d) or variances (K, d)."""
        squares, rows = self.extra(len(spreads))
        return gaussian_fit(spreads, squares.expand_as(spreads), spreads.new_full(spreads.shape[:1], rows))


def gaussian_fit(spreads: Tensor, squares: Tensor, counts: Tensor) -> Tensor:
    """The log-likelihood, less constants, of covariances (K, d, d) or variances (K, d)."""
    if spreads.dim() == 2:
        return -(counts @ spreads.log().sum(1) + (squares / spreads).sum()) / 2
    roots = torch.linalg.cholesky(spreads)
    traces = torch.cholesky_solve(squares, roots).diagonal(dim1=1, dim2=2)
    return -counts @ roots.diagonal(dim1=1, dim2=2).log().sum(1) - traces.sum() / 2
