"""The choice between a structure's plain kernel and the compiled one."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from mixmod.extend import Batch, BlockSums, FusedPass, Parameters
from mixmod.models._compiled.form import Tails
from mixmod.models._covariance.eigen import Dense
from mixmod.models._covariance.structure import Distances, Structure

#: With less work than this in a pass, compiled loops would not repay even the time to load them.
LEAST_WORK = 2**16
#: A compiled pass factorises a row's gaps for eight clusters at once. With so many gaps for each of a few
#: clusters, that is too wide for the cache and mostly waste, and LAPACK is quicker.
_WIDE_GAPS = 50


class Kernel:
    """`Structure.kernel`, but compiled for large data on the CPU when no gradient is needed.

    The choice depends on the data's shape and gaps alone, so a result never depends on what is in the cache.
    """

    def __init__(self, structure: Structure, parameters: Parameters) -> None:
        self._structure, self._parameters = structure, parameters

    def __reduce__(self) -> tuple[Any, ...]:
        # What is laid out for this processor's registers may not suit a worker's.
        return Kernel, (self._structure, self._parameters)

    @cached_property
    def _plain(self) -> Callable[[Batch], Distances]:
        return self._structure.kernel(self._parameters)

    @cached_property
    def _compiled(self) -> Any:
        from mixmod.models._compiled.passes import Passes

        return Passes(self._structure, self._parameters)

    def _suits(self, batch: Batch) -> bool:
        (n_components, d), n_rows = self._parameters["means"].shape, batch.offset + len(batch)
        if n_rows * n_components * (d + 4) < LEAST_WORK or len(batch) == 0 or not batch.values.is_cpu:
            return False
        if isinstance(self._structure, Dense) and batch.missing is not None and n_components < 8:
            too_many = _WIDE_GAPS * max(n_components, 2)
            if d > too_many and batch.missing.count_nonzero() > too_many * len(batch):
                return False
        inputs = batch.values, *self._parameters.values()
        return not (torch.is_grad_enabled() and any(each.requires_grad for each in inputs))

    def __call__(self, batch: Batch) -> Distances:
        if not self._suits(batch):
            return self._plain(batch)
        squared, log_volume, moments = self._compiled.distances(batch)
        return Distances(squared, log_volume, moments, lambda: self._plain(batch).filled())

    def fused_pass(self, second_order: bool, tails: Tails | None = None) -> FusedPass:
        """The whole soft E-step, of Gaussian clusters or of t clusters with these ``tails``."""

        def run(batch: Batch, log_weights: Tensor) -> BlockSums | None:
            return (
                self._compiled.sums(batch, log_weights, second_order, tails) if self._suits(batch) else None
            )

        return run
