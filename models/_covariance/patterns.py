"""Patterns of missing cells, and the many small inverses that they call for."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from mixmod.extend import Batch

_FREQUENT = 4096  # A pattern gets a matrix product of its own once rows × cells² exceeds this.
_SWEPT = 8  # Up to this size, sweeping all matrices at once beats one LAPACK call for each.


@dataclass(frozen=True)
class Patterns:
    """A block's P distinct patterns: ``missing`` (P, d) booleans, and each row's ``index`` (n,)."""

    missing: Tensor
    index: Tensor

    @property
    def nbytes(self) -> int:
        return self.missing.nbytes + self.index.nbytes


def pattern_keys(missing: np.ndarray) -> np.ndarray:
    """From (n, d) booleans to (n,) keys that can be sorted, and are equal where the rows are."""
    packed = np.ascontiguousarray(np.packbits(missing, axis=1))
    if packed.shape[1] <= 8:  # Integers sort much faster than strings of bytes.
        return np.pad(packed, ((0, 0), (0, 8 - packed.shape[1]))).view(np.uint64)[:, 0]
    return packed.view(f"V{packed.shape[1]}")[:, 0]


def patterns_of(batch: Batch) -> Patterns:
    def find() -> Patterns:
        assert batch.missing is not None
        keys = pattern_keys(batch.missing.cpu().numpy())
        _, first, index = np.unique(keys, return_index=True, return_inverse=True)
        device = batch.values.device
        return Patterns(
            batch.missing[torch.as_tensor(first, device=device)], torch.as_tensor(index, device=device)
        )

    return batch.cached("patterns", find)


@dataclass(frozen=True)
class Gap:
    """Rows that all miss m cells.

    Attributes:
        rows: (r,) their positions in the block, in the order of their patterns.
        columns: (m, p) the missing columns of each of their p patterns.
        index: (r,) each row's pattern.
    """

    rows: Tensor
    columns: Tensor
    index: Tensor

    def entries(self, d: int) -> Tensor:
        """The flat positions, in a d × d matrix, of each pattern's m × m block."""
        return (self.columns[:, None] * d + self.columns).flatten()

    def for_rows(self, per_pattern: Tensor) -> Tensor:
        """Like `per_row`, and free when no pattern repeats."""
        return per_pattern if self.columns.shape[1] == len(self.rows) else per_row(per_pattern, self.index)


@dataclass(frozen=True)
class Gaps:
    """All incomplete rows of a block. ``cells`` places each gap's (m, r) cells in the (d, n) block."""

    gaps: list[Gap]
    cells: Tensor

    @property
    def nbytes(self) -> int:
        return 3 * self.cells.nbytes


def gaps_of(batch: Batch) -> Gaps:
    """Group the incomplete rows: one group for each frequent pattern, and the rest by their size."""

    def find() -> Gaps:
        patterns = patterns_of(batch)
        missing, index = patterns.missing.cpu().numpy(), patterns.index.cpu().numpy()
        sizes, rows_per_pattern = missing.sum(1), np.bincount(index)
        frequent = (rows_per_pattern >= 8) & (rows_per_pattern * sizes**2 >= _FREQUENT)
        group_of_row = np.where(frequent, -1 - np.arange(len(sizes)), sizes)[index]
        gaps, cells = [], []
        for group in np.unique(group_of_row[group_of_row != 0]):
            rows = np.flatnonzero(group_of_row == group)
            rows = rows[np.argsort(index[rows], kind="stable")]
            members, local = np.unique(index[rows], return_inverse=True)
            columns = np.nonzero(missing[members])[1].reshape(len(members), -1).T.copy()
            gaps.append(
                Gap(*(torch.as_tensor(part, device=batch.values.device) for part in (rows, columns, local)))
            )
            cells.append((columns[:, local] * len(batch) + rows).ravel())
        return Gaps(gaps, torch.as_tensor(np.concatenate(cells), device=batch.values.device))

    return batch.cached("gaps", find)


def invert(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Inverses (K, m, m, p) and log determinants (K, p) of positive definite matrices (K, m, m, p)."""
    size = matrices.shape[1]
    if size > _SWEPT or len(matrices) * matrices.shape[3] < 16 * size:
        roots = torch.linalg.cholesky(matrices.permute(0, 3, 1, 2))
        identity = torch.eye(size, dtype=roots.dtype, device=roots.device)
        inverse_roots = torch.linalg.solve_triangular(roots, identity, upper=False)
        inverses = inverse_roots.mT @ inverse_roots
        return inverses.permute(0, 2, 3, 1), 2 * roots.diagonal(dim1=2, dim2=3).log().sum(2)
    # Sweeping every pivot in turn leaves the negated inverse (Goodnight 1979).
    pivots = []
    for pivot in range(size):
        column = matrices[:, pivot]
        pivots.append(column[:, pivot].log())
        reciprocal = column[:, pivot].reciprocal()
        scaled = column * reciprocal[:, None]
        matrices = torch.addcmul(matrices, scaled[:, :, None], column[:, None], value=-1)
        matrices[:, pivot] = scaled
        matrices[:, :, pivot] = scaled
        matrices[:, pivot, pivot] = -reciprocal
    return -matrices, torch.stack(pivots).sum(0)


def per_row(per_pattern: Tensor, index: Tensor) -> Tensor:
    """From a last axis of patterns to one of rows."""
    return per_pattern.gather(-1, index.expand(*per_pattern.shape[:-1], -1))
