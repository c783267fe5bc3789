"""One band's share of a pass over a block: by dense matrices, or by the compiled Kalman filter."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mixmod._core.threads import share
from mixmod.extend import Batch, Statistics, add_statistics
from mixmod.models._process.band import Band, Process
from mixmod.models._process.kernels import REACH
from mixmod.models._process.layout import Layout

_KEPT_NUMBERS = 2**23  # A block keeps this much of its factors for the statistics, and redoes the rest.
_ROWS_IN_A_TASK = 256
# Where this many rows share each pattern of a few dates, matrix products give the sums sooner than a filter.
_ROWS_SHARING_DATES, _FEW_DATES = 256, 128
#: Rows with less than this share of a cluster's weight in a block would, all together, be lost in rounding.
_NEGLIGIBLE = 1e-20


class BandPass(NamedTuple):
    """The log density (K, n), and the way from weights (n, K) to the sums of `Band.sums`."""

    log_density: Tensor
    sums: Callable[[Tensor], Statistics]


def dense_pass(layout: Layout, batch: Batch, band: Band, process: Process) -> BandPass:
    """The reference: a Cholesky factor for each cluster and pattern of dates. It has gradients."""
    n_components, room = len(process.noise), _KEPT_NUMBERS // len(layout.bands)
    log_density, factorised = batch.values.new_zeros(n_components, len(batch) + 1), []
    for stack in layout.stacks(batch, band, n_components):
        roots = band.roots(process, stack)
        log_density.index_add_(1, stack.rows.flatten(), band.log_density(process, stack, roots).flatten(1))
        room -= roots.numel()
        factorised.append((stack, roots if room > 0 else None))

    def sums(weights: Tensor) -> Statistics:
        parts = (
            band.sums(process, stack, band.roots(process, stack) if roots is None else roots, weights)
            for stack, roots in factorised
        )
        return reduce(add_statistics, parts)

    return BandPass(log_density[:, :-1], sums)


def can_filter(band: Band, process: Process) -> bool:
    """Whether `filtered_pass` can do: for a Matérn kernel on the CPU, when no gradient is wanted."""
    is_plain = all(value.is_cpu and not value.requires_grad for value in process)
    return is_plain and band.kernel.smoothness is not None


@dataclass(frozen=True)
class _Dates:
    """When a band's cells were observed. The first two have a row for each row, or one for all.

    Attributes:
        columns: (n or 1, T) the band's columns, in time order.
        when: the position of each one's time among ``times``.
        times: (U,) the distinct times, with the basis there in ``design`` (J, U).
    """

    columns: np.ndarray
    when: np.ndarray
    times: np.ndarray
    design: np.ndarray

    @classmethod
    def of(cls, times: np.ndarray, band: Band) -> "_Dates":
        times = np.atleast_2d(times[..., band.slots])
        order = times.argsort(1, kind="stable")
        distinct, when = np.unique(np.take_along_axis(times, order, 1), return_inverse=True)
        design = np.ascontiguousarray(band.basis(distinct).T)
        return cls(np.array(band.positions)[order], when.reshape(times.shape), distinct, design)

    @cached_property
    def nbytes(self) -> int:
        return self.columns.nbytes + self.when.nbytes + self.times.nbytes + self.design.nbytes


@dataclass(frozen=True)
class _Groups:
    """The rows in groups that were observed at the same times, from the fewest cells to the most.

    Attributes:
        members: (n,) the rows, group after group.
        spans: (groups, 2) where each group starts and stops among them.
        n_cells: (n,) each row's observed cells.
    """

    members: np.ndarray
    spans: np.ndarray
    n_cells: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, dates: _Dates) -> "_Groups":
        seen = ~np.isnan(np.take_along_axis(values, dates.columns, 1))
        keys = (
            np.packbits(seen, axis=1)
            if len(dates.when) == 1
            else np.hstack([seen * dates.columns, seen * (dates.when + 1)])
        )
        keys = np.ascontiguousarray(keys).view(f"V{keys.shape[1] * keys.itemsize}")[:, 0]
        group, n_cells = np.unique(keys, return_inverse=True)[1], seen.sum(1)
        members = np.lexsort((group, n_cells))
        starts = np.flatnonzero(np.diff(group[members], prepend=-1))
        return cls(members, np.column_stack([starts, [*starts[1:], len(members)]]), n_cells.astype(float))

    @cached_property
    def nbytes(self) -> int:
        return self.members.nbytes + self.spans.nbytes + self.n_cells.nbytes


def filtered_pass(layout: Layout, batch: Batch, band: Band, process: Process) -> BandPass:
    """The same results as `dense_pass`, in time linear in the dates."""
    from mixmod.models._process import kalman

    dates = batch.cached(
        (layout.key, band.name, "dates"), lambda: _Dates.of(layout.times_of(batch.values).numpy(), band)
    )
    values, kernel = np.require(batch.values.numpy(), np.float64, ["C", "W"]), band.kernel
    coefficients, variance, length, noise = (np.array(value.numpy(), np.float64) for value in process)
    (value, slope), states = kernel.polynomials(), (0,) * kernel.n_states
    cells = (states, values, dates.columns, dates.when, dates.times)
    means, rates, shapes = coefficients @ dates.design, kernel.rate / length, variance[:, None] * value

    log_density, rows = np.empty((len(noise), len(batch))), np.arange(len(batch))

    def score(some: np.ndarray) -> None:
        kalman.log_densities(*cells, some, means, shapes, rates, noise, log_density)

    share(score, _pieces(rows))

    def sums(weights: Tensor) -> Statistics:
        groups = batch.cached((layout.key, band.name, "groups"), lambda: _Groups.of(values, dates))
        if len(groups.spans) * _ROWS_SHARING_DATES <= len(batch) and groups.n_cells.max() <= _FEW_DATES:
            stacks = layout.stacks(batch, band, len(noise))
            return reduce(
                add_statistics,
                (band.sums(process, each, band.roots(process, each), weights) for each in stacks),
            )
        shares = np.ascontiguousarray(weights.double().numpy().T)
        size, singles = len(dates.design) + 1, np.column_stack([rows, rows + 1])

        def of_groups(task: tuple[int, np.ndarray, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
            k, design, spans = task
            width = len(design) + 1
            sizes = np.array([rates[k], rates[k] / (1 - REACH) ** kernel.power, noise[k]])
            own = (shares[k], means[k], np.array([shapes[k], value, slope]), sizes)
            traces, forms = np.zeros(4), np.zeros((4, width, width))
            kalman.add_sums(*cells, design, groups.members, spans, *own, traces, forms)
            return traces, forms

        def summed(design: np.ndarray, spans: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            totals = np.add.reduceat(shares[:, groups.members], spans[:, 0], axis=1)
            counted = totals > _NEGLIGIBLE * totals.sum(1, keepdims=True)
            tasks = [(k, design, some) for k, own in enumerate(counted) for some in _pieces(spans[own])]
            width = len(design) + 1
            traces, forms = np.zeros((4, len(noise))), np.zeros((4, len(noise), width, width))
            for (k, _, _), found in zip(tasks, share(of_groups, tasks), strict=True):
                traces[:, k] += found[0]
                forms[:, k] += found[1]
            return traces, forms

        traces, forms = summed(dates.design, groups.spans)
        if len(groups.spans) < len(batch):  # The square of a residual is not that of its group's mean.
            forms[..., size - 1 :, size - 1 :] = summed(dates.design[:0], singles)[1]
        for part in (traces, forms):
            part[2] = kernel.curvature(part[0], part[1], part[2])
        found = {"cells": shares @ groups.n_cells, "traces": traces, "forms": forms}
        return {name: torch.from_numpy(part) for name, part in found.items()}

    return BandPass(torch.from_numpy(log_density), sums)


def _pieces(rows: np.ndarray) -> list[np.ndarray]:
    """Tasks of a fixed size, so that sums do not depend on the number of threads."""
    return [rows[first : first + _ROWS_IN_A_TASK] for first in range(0, len(rows), _ROWS_IN_A_TASK)]
