"""A block of rows: the unit that every pass works on."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

T = TypeVar("T")


@dataclass
class Allowance:
    """The bytes that the blocks of one data set may still spend on keeping derived tensors."""

    remaining: int = 0


@dataclass(eq=False)
class Batch:
    """A block of n rows. Its tensors may be views of the user's data: never write to them.

    Attributes:
        values: (n, d) float64. NaN is a missing cell; a categorical column holds codes from 0.
        weights: (n,) row weights, or None when all are one.
        labels: (n,) known clusters with -1 for unknown, or None.
        groups: (n,) each row's group or must-link block, with -1 for none, or None.
        offset: the position of the first row in the whole data.
        dtype: the precision wanted for row-sized arithmetic. Statistics are always float64.
        covariates: (n, c) the columns that are conditioned on and not modelled, or None. They are
            coded like ``values``, are never missing, and are described by ``columns.covariates``.
        shares: (n,) with ``groups=``, one over the total weight of each row's group; else None.
    """

    values: Tensor
    weights: Tensor | None = None
    labels: Tensor | None = None
    groups: Tensor | None = None
    offset: int = 0
    dtype: torch.dtype = torch.float64
    covariates: Tensor | None = None
    shares: Tensor | None = None
    _allowance: Allowance = field(default_factory=Allowance, repr=False)
    _kept: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)

    def __len__(self) -> int:
        return self.values.shape[0]

    @cached_property
    def missing(self) -> Tensor | None:
        """(n, d) booleans, or None when every cell is observed."""
        if not self.values.sum().isnan():
            return None
        missing = self.values.isnan()
        return missing if missing.any() else None

    def cached(self, key: Hashable, compute: Callable[[], T]) -> T:
        """``compute()``, kept for later passes while memory allows.

        The result may depend on the rows and the bound columns, but not on the parameters. Its
        size is read from ``nbytes``.
        """
        if key in self._kept:
            return self._kept[key]
        value = compute()
        size = getattr(value, "nbytes", 0)
        if self.can_keep(size):
            self._allowance.remaining -= size
            self._kept[key] = value
        return value

    def can_keep(self, nbytes: int) -> bool:
        """Whether `cached` has room for a result of this size."""
        return nbytes < self._allowance.remaining

    @property
    def nbytes(self) -> int:
        """The size of the values."""
        return self.values.nbytes + (0 if self.covariates is None else self.covariates.nbytes)

    def rng(self, seed: int) -> np.random.Generator:
        """The block's own generator, so that blocks can be done in any order and in any process."""
        return np.random.default_rng([seed, self.offset])

    def with_values(self, values: Tensor) -> "Batch":
        """The same rows with other values, such as drawn missing cells."""
        return replace(self, values=values, _allowance=Allowance())

    def select(self, positions: Sequence[int]) -> "Batch":
        """The same rows in some of the modelled columns, with all of the covariates."""
        key = ("select", *positions)
        part = self.cached(key, lambda: self.with_values(self.values[:, list(positions)]))
        if key in self._kept:
            part._allowance = self._allowance
        return part

    def take(self, rows: Tensor) -> "Batch":
        """Some of the rows, by position or by mask."""
        own = (self.weights, self.labels, self.groups, self.covariates, self.shares)
        weights, labels, groups, covariates, shares = (None if each is None else each[rows] for each in own)
        return Batch(self.values[rows], weights, labels, groups, self.offset, self.dtype, covariates, shares)
