"""A block's compiled passes: cut it into pieces, let threads take them, and add the results in order."""

import math
from collections.abc import Callable, Iterable
from functools import lru_cache, reduce
from typing import cast

import numpy as np
import torch
from torch import Tensor

from mixmod._core.threads import serial_for, share
from mixmod.extend import Batch, BlockSums, Parameters
from mixmod.models._compiled.dense import DenseForm
from mixmod.models._compiled.diagonal import DiagonalForm
from mixmod.models._compiled.factors import FactorForm
from mixmod.models._compiled.form import (
    GATHER,
    MEASURE,
    NO_WEIGHING,
    WEIGH,
    Form,
    Piece,
    Run,
    Sheet,
    Tails,
    Weighing,
)
from mixmod.models._compiled.packs import TILE
from mixmod.models._compiled.tiles import CHUNK, as_array, padded, room
from mixmod.models._covariance.block_diagonal import BlockMoments, Blocks
from mixmod.models._covariance.dense_kernel import DenseKernel
from mixmod.models._covariance.low_rank_kernel import LowRankKernel
from mixmod.models._covariance.moments import Moments
from mixmod.models._covariance.structure import Structure

_CYCLES = 5e6  # In a piece: over a millisecond, which hides the Python around it.
_LEAST_ROWS = 512  # In a piece, so that its sums are small beside the work of making them.
_MOST_PIECES = 16
_NONE = np.zeros((0, 0))


def _form_of(structure: Structure, parameters: Parameters) -> Form:
    kernel = structure.kernel(parameters)
    if isinstance(kernel, DenseKernel):
        return DenseForm(kernel)
    assert isinstance(kernel, LowRankKernel)
    return DiagonalForm(kernel) if kernel.loadings is None else FactorForm(kernel)


class Passes:
    """A structure at fixed parameters. The cuts do not depend on the threads, so no result does.

    A block-diagonal structure has a form for each group of columns, and their distances add up.
    """

    def __init__(self, structure: Structure, parameters: Parameters) -> None:
        self.blocks = structure if isinstance(structure, Blocks) else None
        parts = [(structure, parameters)] if self.blocks is None else self.blocks.each(parameters)
        with serial_for(parameters.values()):
            self.forms = [_form_of(*part) for part in parts]
        self.n_components, self.d = parameters["means"].shape

    def distances(self, batch: Batch) -> tuple[Tensor, Tensor, Callable[[Tensor, Tensor, bool], Moments]]:
        """The first three fields of `Distances`."""
        has_gaps = batch.missing is not None
        squared = np.empty((self.n_components, len(batch)))
        log_volume = self._log_volume(has_gaps)[:, None].repeat(len(batch) if has_gaps else 1, 1)

        def measure(piece: Piece) -> tuple[slice, Sheet, list[Run]]:
            sheet = self._sheet(piece, whole=True, is_t=True)
            runs = self._measured(piece, sheet)
            squared[:, piece.rows] = sheet.squared[:, : len(piece.values)]
            if has_gaps:
                log_volume[:, piece.rows] += sheet.volumes[:, : len(piece.values)]
            return piece.rows, sheet, runs

        measured = share(measure, self._cut(batch))

        def moments(counted: Tensor, weighted: Tensor, second_order: bool) -> Moments:
            given = counted.numpy(force=True), weighted.numpy(force=True)

            def gather(found: tuple[slice, Sheet, list[Run]]) -> list[np.ndarray]:
                rows, sheet, runs = found
                for own, whole in zip((sheet.counted, sheet.weighted), given, strict=True):
                    own[:, : whole[:, rows].shape[1]] = whole[:, rows]
                return [sheet.counted.sum(1), sheet.weighted.sum(1), *_gathered(runs, second_order)]

            count, weight, *sums = _total(share(gather, measured))
            return self._moments(sums, torch.from_numpy(count), torch.from_numpy(weight), second_order)

        return torch.from_numpy(squared), torch.from_numpy(log_volume), moments

    def sums(
        self, batch: Batch, log_weights: Tensor, second_order: bool, tails: Tails | None
    ) -> BlockSums | None:
        """The soft E-step, as in `FusedPass`."""
        weighing_of = self._weighings(batch, as_array(log_weights), tails)

        def run(piece: Piece) -> list[np.ndarray]:
            weighing = weighing_of(piece)
            sheet = self._sheet(piece, piece.has_gaps or self.blocks is not None, tails is not None)
            if self.blocks is None:
                sums = self.forms[0].prepare(piece, sheet, True)(
                    MEASURE | WEIGH | GATHER, weighing, second_order
                )
            else:
                runs = self._measured(piece, sheet)
                runs[0](WEIGH, weighing, False)
                sums = _gathered(runs, second_order)
            return [weighing.totals, weighing.by_size, *sums]

        lanes, by_size, *sums = _total(share(run, self._cut(batch)))
        totals = lanes.sum(2)
        if not math.isfinite(totals[3, 0]):
            return None  # The ordinary pass can tell an impossible row from a density that is no number.
        log_likelihood, count = torch.from_numpy(totals[3, 0, ...]), torch.from_numpy(totals[0])
        if tails is None:
            return BlockSums(
                log_likelihood, count, {"moments": self._moments(sums, count, count, second_order)}
            )
        if batch.missing is None:
            by_size[:, -1] = totals[0]
        moments = self._moments(sums, count, torch.from_numpy(totals[1]), second_order)
        others = tails.statistics(moments, torch.from_numpy(by_size), torch.from_numpy(totals[2]))
        return BlockSums(log_likelihood, count, {"moments": moments, **others})

    def _weighings(
        self, batch: Batch, log_weights: np.ndarray, tails: Tails | None
    ) -> Callable[[Piece], Weighing]:
        has_gaps, is_shared = batch.missing is not None, log_weights.ndim == 1
        weights = _ones(len(batch)) if batch.weights is None else as_array(batch.weights)
        df, constants = (NO_WEIGHING.df, _NONE) if tails is None else map(as_array, tails[:2])
        peaks = (log_weights if is_shared else 0) - self._log_volume(has_gaps) / 2
        sizes = None
        if tails is not None and batch.missing is not None:
            missing = batch.missing.numpy()
            sizes = batch.cached("sizes", lambda: self.d - missing.sum(1, dtype=float))
        elif tails is not None:
            peaks += constants[:, -1]

        def weighing_of(piece: Piece) -> Weighing:
            return Weighing(
                peaks,
                _NONE if is_shared else log_weights[piece.rows],
                _NONE if sizes is None else sizes[None, piece.rows],
                constants,
                df,
                weights[None, piece.rows],
                room(3, self.n_components, TILE, make=np.empty),
                room(4, self.n_components, TILE),
                np.zeros((len(df), self.d + 1)),
            )

        return weighing_of

    def _cut(self, batch: Batch) -> list[Piece]:
        """Equal pieces. They number a power of two, which most numbers of cores share evenly."""
        values, missing, n = as_array(batch.values), batch.missing, len(batch)
        share_missing = 0.0 if missing is None else np.count_nonzero(missing.numpy()) / values.size
        cycles = n * sum(form.cost(share_missing) for form in self.forms)
        cycles /= math.sqrt(len(self.forms))  # Each form brings its own share of Python to a piece.
        wanted = max(min(cycles / _CYCLES, n / _LEAST_ROWS, _MOST_PIECES), 1)
        size = padded(-(-n // 2 ** round(math.log2(wanted))), TILE)
        spans = [slice(first, first + size) for first in range(0, n, size)]
        return [Piece(values[rows], missing is not None, batch, rows) for rows in spans]

    def _log_volume(self, has_gaps: bool) -> np.ndarray:
        return reduce(np.add, [form.log_volume(has_gaps) for form in self.forms])

    def _sheet(self, piece: Piece, whole: bool, is_t: bool) -> Sheet:
        """For all of a piece's rows, or for one chunk."""
        # An odd number of tiles keeps the clusters from competing for the same lines of the cache.
        width = (-(-len(piece.values) // TILE) | 1) * TILE if whole else CHUNK
        parts = room(2 + is_t + piece.has_gaps, self.n_components, width)
        return Sheet(parts[0], parts[-1] if piece.has_gaps else _NONE, parts[1], parts[1 + is_t])

    def _measured(self, piece: Piece, sheet: Sheet) -> list[Run]:
        parts = [piece] if self.blocks is None else map(piece.select, self.blocks.positions)
        runs = [form.prepare(part, sheet, False) for form, part in zip(self.forms, parts, strict=True)]
        for run in runs:
            run(MEASURE, NO_WEIGHING, False)
        return runs

    def _moments(self, sums: list[np.ndarray], count: Tensor, weight: Tensor, second_order: bool) -> Moments:
        each = len(sums) // len(self.forms)  # The groups all have one kind of form.
        parts = [
            form.moments(sums[index * each : (index + 1) * each], count, weight, second_order)
            for index, form in enumerate(self.forms)
        ]
        return parts[0] if self.blocks is None else cast(Moments, BlockMoments(parts, self.blocks.order))


_ones = lru_cache(maxsize=2)(np.ones)


def _gathered(runs: list[Run], second_order: bool) -> list[np.ndarray]:
    return [sums for run in runs for sums in run(GATHER, NO_WEIGHING, second_order)]


def _total(pieces: Iterable[list[np.ndarray]]) -> list[np.ndarray]:
    return reduce(lambda left, right: [np.add(a, b, out=a) for a, b in zip(left, right, strict=True)], pieces)
