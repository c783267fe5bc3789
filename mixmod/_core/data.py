"""Rows in blocks. Every pass is one of two things: map and add, or map and join."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mixmod._core.batch import Allowance, Batch
from mixmod._core.statistics import Statistics, add
from mixmod._core.threads import map_blocks

#: What one data set may spend on keeping converted blocks and derived features between passes.
KEPT_BYTES = 2**28


@dataclass(frozen=True)
class Layout:
    """How rows become batches."""

    block_size: int
    dtype: torch.dtype = torch.float64
    device: torch.device = torch.device("cpu")


def block_size_for(row_width: int) -> int:
    """Enough rows to hide the cost of each call, and few enough for about 25 MB of temporaries."""
    return int(np.clip(3 * 2**20 // row_width, 32, 16384))


@dataclass(frozen=True)
class Marks:
    """What is known of each row besides its cells. Each is (n,) or None, as in `Batch`."""

    weights: np.ndarray | None = None
    labels: np.ndarray | None = None
    groups: np.ndarray | None = None

    def __getitem__(self, rows: slice | np.ndarray) -> "Marks":
        return Marks(
            *(None if mark is None else mark[rows] for mark in (self.weights, self.labels, self.groups))
        )


def make_batch(values: np.ndarray, marks: Marks, layout: Layout, offset: int = 0) -> Batch:
    def tensor(array: np.ndarray) -> Tensor:
        # PyTorch shares memory only with writable arrays of positive strides.
        return torch.from_numpy(np.require(array, requirements=["C", "W", "A"])).to(layout.device)

    weights, labels, groups = (
        None if mark is None else tensor(mark) for mark in (marks.weights, marks.labels, marks.groups)
    )
    return Batch(tensor(values), weights, labels, groups, offset, layout.dtype)


class Data:
    """Encoded rows, read a block at a time by ``read``. ``keep`` lets blocks stay between passes."""

    #: Whether all rows may be brought to this process at once.
    is_local = True

    def __init__(
        self,
        read: Callable[[Any], np.ndarray],
        n_rows: int,
        marks: Marks,
        layout: Layout,
        keep: bool = True,
        first_row: int = 0,
    ) -> None:
        self.read = read
        self.n_rows = n_rows
        self.marks = marks
        self.layout = layout
        self.keep = keep
        #: Where these rows start in a larger whole.
        self.first_row = first_row
        self._allowance = Allowance(KEPT_BYTES if keep else 0)
        self._kept: dict[int, Batch] = {}
        self._has_passed = False
        self._check: Callable[[Batch], None] | None = None

    def checked(self, check: Callable[[Batch], None]) -> "Data":
        """The same rows for a single use: each block is checked as it is read, and not kept."""
        data = copy.copy(self)
        data._check, data._allowance, data._kept = check, Allowance(), {}
        return data

    def blocked(self, block_size: int) -> "Data":
        """The same rows in blocks of another size."""
        if min(block_size, self.n_rows) == min(self.layout.block_size, self.n_rows):
            return self
        layout = replace(self.layout, block_size=block_size)
        return Data(self.read, self.n_rows, self.marks, layout, self.keep)

    def marked(self, marks: Marks) -> "Data":
        """The same rows with other marks."""
        return Data(self.read, self.n_rows, marks, self.layout, self.keep)

    def batches(self) -> Iterator[Batch]:
        for first in range(0, self.n_rows, self.layout.block_size):
            yield self._kept[first] if first in self._kept else self._load(first)

    def _load(self, first: int) -> Batch:
        rows = slice(first, min(first + self.layout.block_size, self.n_rows))
        values = self.read(rows)
        batch = make_batch(values, self.marks[rows], self.layout, self.first_row + first)
        if self._check is not None:
            self._check(batch)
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
            add, map_blocks(task, self.batches(), n_blocks) if is_shared else map(task, self.batches())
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
        data = Data(self.read(rows).__getitem__, len(rows), self.marks[rows], self.layout)
        data._check = self._check
        return data

    def whole(self) -> Batch:
        """All rows as one batch. Only for data that are known to be small."""
        return next(self.blocked(self.n_rows).batches())
