"""Rows in blocks. Every pass is one of two things: map and add, or map and join."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mixmod._core.contract.batch import Allowance, Batch
from mixmod._core.contract.statistics import Statistics, add_statistics
from mixmod._core.threads import map_blocks

#: What one data set may spend on keeping converted blocks and derived features between passes.
KEPT_BYTES = 2**28


@dataclass(frozen=True)
class Layout:
    """How rows become batches. If ``modelled`` is None, every column is."""

    block_size: int
    dtype: torch.dtype = torch.float64
    device: torch.device = torch.device("cpu")
    modelled: tuple[int, ...] | None = None
    covariates: tuple[int, ...] = ()


@dataclass(frozen=True)
class RowFacts:
    """What is known of each row besides its cells. Each is (n,) or None, as in `Batch`."""

    weights: np.ndarray | None = None
    labels: np.ndarray | None = None
    groups: np.ndarray | None = None
    shares: np.ndarray | None = None

    def __getitem__(self, rows: slice | np.ndarray) -> "RowFacts":
        return RowFacts(*(None if fact is None else fact[rows] for fact in vars(self).values()))


def make_batch(values: np.ndarray, facts: RowFacts, layout: Layout, offset: int = 0) -> Batch:
    def tensor(array: np.ndarray) -> Tensor:
        # PyTorch shares memory only with writable arrays of positive strides.
        return torch.from_numpy(np.require(array, requirements=["C", "W", "A"])).to(layout.device)

    weights, labels, groups, shares = (
        None if fact is None else tensor(fact) for fact in vars(facts).values()
    )
    covariates = tensor(values[:, layout.covariates]) if layout.covariates else None
    modelled = values if layout.modelled is None else values[:, layout.modelled]
    return Batch(tensor(modelled), weights, labels, groups, offset, layout.dtype, covariates, shares)


class Data:
    """Encoded rows, read a block at a time by ``read``. ``keep`` lets blocks stay between passes."""

    #: Whether all rows may be brought to this process at once.
    is_local = True

    def __init__(
        self,
        read: Callable[[Any], np.ndarray],
        n_rows: int,
        facts: RowFacts,
        layout: Layout,
        keep: bool = True,
        first_row: int = 0,
    ) -> None:
        self.read = read
        self.n_rows = n_rows
        self.facts = facts
        self.layout = layout
        self.keep = keep
        #: Where these rows start in a larger whole.
        self.first_row = first_row
        self._allowance = Allowance(KEPT_BYTES if keep else 0)
        self._kept: dict[int, Batch] = {}
        self._has_passed = False
        self.check: Callable[[Batch], None] | None = None

    def checked(self, check: Callable[[Batch], None]) -> "Data":
        """The same rows for a single use: each block is checked as it is read, and not kept."""
        data = copy.copy(self)
        data.check, data._allowance, data._kept = check, Allowance(), {}
        return data

    def laid_out(self, layout: Layout) -> "Data":
        """The same rows in other batches."""
        same_size = min(layout.block_size, self.n_rows) == min(self.layout.block_size, self.n_rows)
        if same_size and replace(layout, block_size=self.layout.block_size) == self.layout:
            return self
        return Data(self.read, self.n_rows, self.facts, layout, self.keep)

    def with_facts(self, facts: RowFacts) -> "Data":
        """The same cells with other weights, labels or groups."""
        return Data(self.read, self.n_rows, facts, self.layout, self.keep)

    def batches(self) -> Iterator[Batch]:
        for first in range(0, self.n_rows, self.layout.block_size):
            yield self._kept[first] if first in self._kept else self._load(first)

    def _load(self, first: int) -> Batch:
        rows = slice(first, min(first + self.layout.block_size, self.n_rows))
        values = self.read(rows)
        batch = make_batch(values, self.facts[rows], self.layout, self.first_row + first)
        if self.check is not None:
            self.check(batch)
        # A view of an array that holds all the rows costs nothing to keep.
        is_view = getattr(values.base, "size", 0) >= self.n_rows * values.shape[1]
        size = 0 if is_view and batch.values.data_ptr() == values.ctypes.data else batch.nbytes
        if size < self._allowance.remaining:
            self._allowance.remaining -= size
            batch._allowance = self._allowance
            self._kept[first] = batch
        return batch

    def reduce(self, task: Callable[[Batch], Statistics], concurrently: bool = False) -> Statistics:
        """The sum of ``task`` over all blocks, in their order. ``concurrently`` if threads may share it."""
        # The first such pass decides what blocks keep, which must not depend on the threads' timing.
        is_shared = concurrently and self._has_passed and self.layout.device.type == "cpu"
        self._has_passed |= concurrently
        n_blocks = -(-self.n_rows // self.layout.block_size)
        return reduce(
            add_statistics,
            map_blocks(task, self.batches(), n_blocks) if is_shared else map(task, self.batches()),
        )

    def per_row(self, task: Callable[[Batch], Tensor]) -> np.ndarray:
        """The results of ``task``, which has one for each row, joined."""
        joined = np.empty(0)
        for batch in self.batches():
            part = task(batch).cpu().numpy()
            first = batch.offset - self.first_row
            if first == 0:
                joined = np.empty((self.n_rows, *part.shape[1:]), part.dtype)
            joined[first : first + len(batch)] = part
        return joined

    def take(self, rows: np.ndarray) -> "Data":
        """A few rows, given in increasing order, in this process's memory."""
        if len(rows) == self.n_rows and self.keep:
            return self
        data = Data(self.read(rows).__getitem__, len(rows), self.facts[rows], self.layout)
        data.check = self.check
        return data

    def whole(self) -> Batch:
        """All rows as one batch. Only for data that are known to be small."""
        return next(self.laid_out(replace(self.layout, block_size=self.n_rows)).batches())
