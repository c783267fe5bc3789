"""What a compiled pass asks of a covariance structure and of a family, and the rows that it hands over."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
from torch import Tensor

from mixmod._core.contract.batch import Batch
from mixmod._core.contract.statistics import Statistics
from mixmod.models._covariance.moments import Moments

T = TypeVar("T")

#: From r (K, N), r·u (K, N) and whether second moments are wanted, to sums that add over pieces.
Gather = Callable[[np.ndarray, np.ndarray, bool], list[np.ndarray]]


@dataclass(frozen=True, eq=False)
class Piece:
    """Some of a block's rows: what one thread takes at a time.

    Attributes:
        values: (n, d), contiguous.
        has_gaps: whether the block has any missing cell.
        batch: the block.
        rows: which of its rows these are.
        columns: which of its columns, or none for all.
    """

    values: np.ndarray
    has_gaps: bool
    batch: Batch
    rows: slice
    columns: tuple[int, ...] = ()

    def cached(self, name: str, compute: Callable[[], T]) -> T:
        """`Batch.cached`, for these cells."""
        return self.batch.cached((name, self.rows.start, self.rows.stop, *self.columns), compute)

    def select(self, positions: list[int]) -> "Piece":
        """The same rows in some of the columns."""
        return Piece(self.values.take(positions, 1), self.has_gaps, self.batch, self.rows, tuple(positions))


class Form(Protocol):
    """K means and covariances, laid out for the loops. N is a piece's rows, padded to whole tiles."""

    def cost(self, missing: float) -> float:
        """Roughly the processor cycles that a row takes, if this share of its cells is missing."""

    def measure(self, piece: Piece, squared: np.ndarray, volumes: np.ndarray) -> Gather:
        """Add the squared distances to ``squared`` (K, N), and log det(2πΣ) to ``volumes``.

        Both are over the observed cells. ``volumes`` is (K, N), or only one tile wide if there are no gaps.
        """

    def moments(self, sums: list[np.ndarray], count: Tensor, weight: Tensor, second_order: bool) -> Moments:
        """The `Moments` about the clusters' own means, from the total of the pieces' sums."""


class Tails(NamedTuple):
    """What makes clusters Student's t.

    Attributes:
        df: (K,) ν.
        constants: (K, d + 1) the log of the normalising constant, for each number of observed cells.
        statistics: what else the M-step needs. It is given the moments, the sum of r (K, d + 1) for each
            number of observed cells, and the sum (K,) of r·log(1 + δ²/ν).
    """

    df: Tensor
    constants: Tensor
    statistics: Callable[[Moments, Tensor, Tensor], Statistics]
