"""What the stages of a compiled pass hand on, and what it asks of a covariance structure and a family."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
from torch import Tensor

from mixmod.extend import Batch, Statistics
from mixmod.models._covariance.moments import Moments

T = TypeVar("T")

#: The stages of a pass, as bits. A form's loop runs any of them on each chunk of rows in turn.
MEASURE, WEIGH, GATHER = 1, 2, 4


class Sheet(NamedTuple):
    """What the stages hand on, each (K, width). Row i is in column i mod width.

    If the stages run together, one chunk's width is enough, and the sheet never leaves the cache.

    Attributes:
        squared: squared distances, which `MEASURE` adds to and `WEIGH` clears.
        volumes: likewise the part of log det(2πΣ) that depends on a row's gaps.
        counted: r, the responsibilities times the rows' weights, from `WEIGH` for `GATHER`.
        weighted: r·u. For Gaussians it is the same array.
    """

    squared: np.ndarray
    volumes: np.ndarray
    counted: np.ndarray
    weighted: np.ndarray


class Weighing(NamedTuple):
    """All else that `WEIGH` reads and writes.

    Attributes:
        peaks: (K,) what the log joint density is at each cluster's mean, apart from the next three.
        log_weights: (n, K), or empty if all rows share them.
        sizes: (1, n) the rows' numbers of observed cells. Empty for Gaussians, and without gaps.
        constants: (K, d + 1) for each of those numbers, the log of a t's normalising constant.
        df: (K,), or empty for Gaussians.
        weights: (1, n) of the rows.
        scratch: (3, K, TILE).
        totals: (4, K, TILE) sums of r, of r·u and of r·log(1 + δ²/ν); and at [3, 0], of the log-likelihood.
        by_size: (K, d + 1) the sums of r for each of the ``sizes``.
    """

    peaks: np.ndarray
    log_weights: np.ndarray
    sizes: np.ndarray
    constants: np.ndarray
    df: np.ndarray
    weights: np.ndarray
    scratch: np.ndarray
    totals: np.ndarray
    by_size: np.ndarray


#: For a loop that is not asked to weigh.
NO_WEIGHING = Weighing(*(np.zeros((0,) * n_axes) for n_axes in (1, 2, 2, 2, 1, 2, 3, 3, 2)))

#: Runs some stages on a piece, given a `Weighing` and whether second moments are wanted. It returns the sums
#: that the last stage gathers, which add over pieces.
Run = Callable[[int, Weighing, bool], list[np.ndarray]]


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

    def cached(self, name: Hashable, compute: Callable[[], T]) -> T:
        """`Batch.cached`, for these cells."""
        return self.batch.cached((name, self.rows.start, self.rows.stop, *self.columns), compute)

    def select(self, positions: list[int]) -> "Piece":
        """The same rows in some of the columns."""
        values = self.cached(("columns", *positions), lambda: self.values.take(positions, 1))
        return Piece(values, self.has_gaps, self.batch, self.rows, tuple(positions))


class Form(Protocol):
    """K means and covariances, laid out for the loops."""

    def cost(self, missing: float) -> float:
        """Roughly the processor cycles that a row takes, if this share of its cells is missing."""

    def log_volume(self, has_gaps: bool) -> np.ndarray:
        """(K,) the part of log det(2πΣ) that all rows share."""

    def prepare(self, piece: Piece, sheet: Sheet, together: bool) -> Run:
        """Make room for a piece. ``together`` if all stages will run at once, so that little need be kept."""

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
