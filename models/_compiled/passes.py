"""A block's compiled passes: cut it into pieces, let threads take them, and add the results in order."""

import math
from collections.abc import Callable, Iterable
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from mixmod._core.contract.batch import Batch
from mixmod._core.contract.shortcuts import BlockSums
from mixmod._core.contract.statistics import Parameters
from mixmod._core.data.threads import share
from mixmod.models._compiled.blocks import BlocksForm
from mixmod.models._compiled.dense import DenseForm
from mixmod.models._compiled.diagonal import DiagonalForm
from mixmod.models._compiled.factors import FactorForm
from mixmod.models._compiled.form import Form, Gather, Piece, Tails
from mixmod.models._compiled.packs import TILE
from mixmod.models._compiled.tiles import as_array, padded, room, widened
from mixmod.models._compiled.weighing import weigh
from mixmod.models._covariance.block_diagonal import Blocks
from mixmod.models._covariance.dense_kernel import DenseKernel
from mixmod.models._covariance.low_rank_kernel import LowRankKernel
from mixmod.models._covariance.moments import Moments
from mixmod.models._covariance.structure import Structure

_CYCLES = 4e6  # In a piece: about a millisecond, which hides the Python around it.
_LEAST_ROWS = 128  # In a piece, so that its sums are small beside the work of making them.
_MOST_PIECES = 16
_NO_DF = np.zeros(0)


def form_of(structure: Structure, parameters: Parameters) -> Form:
    if isinstance(structure, Blocks):
        return BlocksForm(structure, [form_of(part, own) for part, own in structure.each(parameters)])
    kernel = structure.kernel(parameters)
    if isinstance(kernel, DenseKernel):
        return DenseForm(kernel)
    assert isinstance(kernel, LowRankKernel)
    return DiagonalForm(kernel) if kernel.loadings is None else FactorForm(kernel)


class Passes:
    """A structure at fixed parameters. The cuts do not depend on the threads, so no result does."""

    def __init__(self, structure: Structure, parameters: Parameters) -> None:
        self.form = form_of(structure, parameters)
        self.n_components = len(parameters["means"])

    def distances(self, batch: Batch) -> tuple[Tensor, Tensor, Callable[[Tensor, Tensor, bool], Moments]]:
        """The first three fields of `Distances`."""
        pieces, has_gaps = self._cut(batch), batch.missing is not None
        squared = np.empty((self.n_components, len(batch)))
        log_volume = np.empty((self.n_components, len(batch) if has_gaps else 1))

        def measure(piece: Piece) -> tuple[slice, int, Gather]:
            own, volumes, gather = self._measure(piece)
            squared[:, piece.rows] = own[:, : len(piece.values)]
            if has_gaps:
                log_volume[:, piece.rows] = volumes[:, : len(piece.values)]
            else:
                log_volume[:, 0] = volumes[:, 0]
            return piece.rows, own.shape[1], gather

        measured = share(measure, pieces)

        def moments(counted: Tensor, weighted: Tensor, second_order: bool) -> Moments:
            shares, pulls = counted.detach().numpy(), weighted.detach().numpy()

            def sum_up(found: tuple[slice, int, Gather]) -> list[np.ndarray]:
                rows, width, gather = found
                own = widened(shares[:, rows], width)
                pull = own if weighted is counted else widened(pulls[:, rows], width)
                return [own.sum(1), pull.sum(1), *gather(own, pull, second_order)]

            count, weight, *sums = _total(share(sum_up, measured))
            return self.form.moments(sums, torch.from_numpy(count), torch.from_numpy(weight), second_order)

        return torch.from_numpy(squared), torch.from_numpy(log_volume), moments

    def sums(
        self, batch: Batch, log_weights: Tensor, second_order: bool, tails: Tails | None
    ) -> BlockSums | None:
        """The soft E-step. A piece goes from its cells to its statistics while it is in one core's cache."""
        priors, d = as_array(log_weights), batch.values.shape[1]
        weights = None if batch.weights is None else as_array(batch.weights)
        df, constants = (_NO_DF, None) if tails is None else (as_array(tails.df), as_array(tails.constants))

        def run(piece: Piece) -> list[np.ndarray]:
            squared, volumes, gather = self._measure(piece)
            n, width = len(piece.values), squared.shape[1]
            own = np.zeros(width)
            own[:n] = 1 if weights is None else weights[piece.rows]
            sizes = np.full(TILE, d)
            if constants is not None and piece.has_gaps:
                sizes = piece.cached("sizes", lambda: _observed_counts(piece.values, width))
            peaks = priors[:, None] if priors.ndim == 1 else widened(priors[piece.rows].T, width)
            if constants is not None:
                peaks = peaks + (constants[:, sizes] if piece.has_gaps else constants[:, d:])
            peaks = peaks.repeat(TILE, 1) if peaks.shape[1] == 1 else np.ascontiguousarray(peaks)
            counted, weighted, totals = weigh(squared, volumes, peaks, own, df, sizes.astype(float))
            by_size = np.zeros((len(df), d + 1))
            if constants is not None and piece.has_gaps:
                by_size[:] = [np.bincount(sizes, shares, d + 1) for shares in counted]
            elif constants is not None:
                by_size[:, d] = totals[0]
            return [totals, by_size, *gather(counted, weighted, second_order)]

        totals, by_size, *sums = _total(share(run, self._cut(batch)))
        if not math.isfinite(totals[3, 0]):
            return None  # The ordinary pass can tell an impossible row from a density that is no number.
        count, weight, log_stretch, log_likelihood = torch.from_numpy(totals)
        moments = self.form.moments(sums, count, count if tails is None else weight, second_order)
        others = {} if tails is None else tails.statistics(moments, torch.from_numpy(by_size), log_stretch)
        return BlockSums(log_likelihood[0], count, {"moments": moments, **others})

    def _cut(self, batch: Batch) -> list[Piece]:
        """Equal pieces. They number a power of two, which most numbers of cores share evenly."""
        values, missing, n = as_array(batch.values), batch.missing, len(batch)
        share_missing = 0.0 if missing is None else np.count_nonzero(missing.numpy()) / values.size
        wanted = min(n * self.form.cost(share_missing) / _CYCLES, n / _LEAST_ROWS, _MOST_PIECES)
        size = padded(-(-n // 2 ** round(math.log2(max(wanted, 1)))), TILE)
        spans = [slice(first, first + size) for first in range(0, n, size)]
        return [Piece(values[rows], missing is not None, batch, rows) for rows in spans]

    def _measure(self, piece: Piece) -> tuple[np.ndarray, np.ndarray, Gather]:
        # An odd number of tiles keeps the clusters from competing for the same lines of the cache.
        width = (-(-len(piece.values) // TILE) | 1) * TILE
        squared = room(self.n_components, width)
        volumes = room(self.n_components, width if piece.has_gaps else TILE)
        return squared, volumes, self.form.measure(piece, squared, volumes)


def _observed_counts(values: np.ndarray, width: int) -> np.ndarray:
    return np.pad(values.shape[1] - np.isnan(values).sum(1), (0, width - len(values)))


def _total(pieces: Iterable[list[np.ndarray]]) -> list[np.ndarray]:
    return reduce(lambda left, right: [np.add(a, b, out=a) for a, b in zip(left, right, strict=True)], pieces)
