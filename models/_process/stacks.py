"""One band of a block of rows, arranged so that each pattern of dates is factorised once."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from mixmod.extend import Batch
from mixmod.models._covariance.patterns import patterns_of
from mixmod.models._process.basis import Basis

_STACK_NUMBERS = 2**18  # A stack's matrices, for all clusters, hold about this many numbers.


@dataclass(frozen=True)
class Stack:
    """P patterns, padded to R rows and m observed cells each.

    Attributes:
        rows: (P, R) positions in the block. Padding points one past its last row.
        seen: (P, m) one for an observed cell, and zero for padding.
        times: (P, m) when the cells were observed.
        design: (P, m, J) the basis at those times, zero for padding.
        values: (P, m, R) the cells, zero for padding.
    """

    rows: Tensor
    seen: Tensor
    times: Tensor
    design: Tensor
    values: Tensor

    @property
    def lags(self) -> Tensor:
        """(P, m, m)."""
        return (self.times[:, :, None] - self.times[:, None, :]).abs()

    @property
    def pairs(self) -> Tensor:
        """(P, m, m) one where both cells are observed."""
        return self.seen[:, :, None] * self.seen[:, None, :]

    def take(self, patterns: Tensor) -> "Stack":
        return Stack(*(part[patterns] for part in vars(self).values()))

    def weights(self, weights: Tensor) -> Tensor:
        """From the block's weights (n, K) to (K, P, R), with zero for padding."""
        real = self.rows < len(weights)
        return (weights[self.rows * real] * real[..., None]).permute(2, 0, 1).double()

    def residuals(self, coefficients: Tensor) -> Tensor:
        """(K, P, m, R) for coefficients (K, J)."""
        return self.values - torch.einsum("pmj,kj->kpm", self.design, coefficients)[..., None]


@dataclass(frozen=True)
class Stacks:
    """All rows of a block, each in one of the ``stacks``."""

    stacks: list[Stack]

    @cached_property
    def nbytes(self) -> int:
        return sum(part.nbytes for stack in self.stacks for part in vars(stack).values())


def stack_rows(band: Batch, times: np.ndarray, basis: Basis, n_components: int) -> Stacks:
    """Arrange a band's values (n, T), whose ``times`` are (T,) for all rows or (n, T)."""
    values = band.values.cpu().numpy()
    pattern = np.zeros(len(band), np.int64) if band.missing is None else patterns_of(band).index.cpu().numpy()
    if times.ndim == 2:
        keys = np.ascontiguousarray(np.column_stack([pattern, times]))
        pattern = np.unique(keys.view(f"V{keys.shape[1] * 8}")[:, 0], return_inverse=True)[1]
    times = np.broadcast_to(times, values.shape)
    order, n_rows = np.argsort(pattern, kind="stable"), np.bincount(pattern)
    starts = n_rows.cumsum() - n_rows
    observed = ~np.isnan(values[order[starts]])
    n_cells = observed.sum(1)

    def stack(members: np.ndarray) -> Stack:
        places = np.arange(n_rows[members].max())
        real = places < n_rows[members, None]
        rows = order[starts[members, None] + places * real]
        cells = np.argsort(~observed[members], axis=1, kind="stable")[:, : max(n_cells[members].max(), 1)]
        seen = np.take_along_axis(observed[members], cells, 1)
        when = times[rows[:, :1], cells]
        found = np.where(seen[:, :, None], values[rows[:, None, :], cells[:, :, None]], 0.0)
        parts = np.where(real, rows, len(band)), seen * 1.0, when, basis(when) * seen[..., None], found
        return Stack(*(torch.as_tensor(part, device=band.values.device) for part in parts))

    # Patterns with like numbers of rows and of cells go together, which keeps the padding small.
    stacks, kinds = [], np.ceil(np.log2(n_rows) / 2)
    for kind in np.unique(kinds):
        members = np.flatnonzero(kinds == kind)
        members = members[np.argsort(-n_cells[members], kind="stable")]
        while len(members):
            width = n_cells[members[0]] + 1
            size = max(1, int(_STACK_NUMBERS // (n_components * width * (width + 4**kind + len(basis)))))
            stacks.append(stack(members[:size]))
            members = members[size:]
    return Stacks(stacks)
