"""Diagonal covariances, compiled. The plain form is `LowRankKernel`, without loadings."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mixmod.models._compiled.form import GATHER, MEASURE, WEIGH, Piece, Run, Sheet, Weighing
from mixmod.models._compiled.packs import LANES, TILE, add_to, at, fold, if_observed, load, load_cells, spread
from mixmod.models._compiled.tiles import (
    CHUNK,
    MOST_IN_LANES,
    STRIP,
    as_array,
    fill_tiles,
    find_members,
    look_ahead,
    loop,
    occupancy,
    over_lanes,
    padded,
    room,
    room_for_tiles,
    step,
    widened,
)
from mixmod.models._compiled.weighing import weigh
from mixmod.models._covariance.low_rank_kernel import LowRankKernel
from mixmod.models._covariance.moments import Moments


class _Work(NamedTuple):
    """What measuring needs."""

    means: np.ndarray
    precisions: np.ndarray
    log_noise: np.ndarray
    tiles: np.ndarray


class _Sums(NamedTuple):
    """Three sums for each cluster and column: r·u·e and r·u·e² where it is observed, and r where it is not.

    Attributes:
        by_rows: (3, K, width).
        lanes: (3, d, K, LANES) summed by tiles, or empty.
        members: (CHUNK,) room for a cluster's rows.
    """

    by_rows: np.ndarray
    lanes: np.ndarray
    members: np.ndarray


class DiagonalForm:
    """A missing cell adds nothing to a distance, and only its variance to the moments."""

    def __init__(self, kernel: LowRankKernel) -> None:
        self.origin = kernel.means
        self.n_components, self.d = kernel.means.shape
        self.means = widened(as_array(kernel.means), padded(self.d, STRIP))
        self.noise = as_array(kernel.noise)
        self.precisions, self.log_noise = 1 / self.noise, as_array(kernel.log_noise)
        self._log_volume = self.log_noise.sum(1)

    def cost(self, missing: float) -> float:
        return self.n_components * (10 + self.d * 0.7)

    def log_volume(self, has_gaps: bool) -> np.ndarray:
        return np.zeros(self.n_components) if has_gaps else self._log_volume

    def prepare(self, piece: Piece, sheet: Sheet, together: bool) -> Run:
        work = _Work(self.means, self.precisions, self.log_noise, room_for_tiles(piece.values))

        def run(stages: int, weighing: Weighing, second_order: bool) -> list[np.ndarray]:
            by_rows, is_small = room(3, *self.means.shape), self.noise.size <= MOST_IN_LANES
            lanes = room((2 + piece.has_gaps) * is_small, self.d, self.n_components, LANES)
            _run(piece.values, stages, sheet, weighing, work, _Sums(by_rows, lanes, np.empty(CHUNK, np.intp)))
            by_rows[: len(lanes), :, : self.d] += over_lanes(lanes).mT
            return [by_rows]

        return run

    def moments(self, sums: list[np.ndarray], count: Tensor, weight: Tensor, second_order: bool) -> Moments:
        first, second, absent = sums[0][:, :, : self.d]
        second = torch.from_numpy(second + absent * self.noise) if second_order else None
        return Moments(self.origin, count, weight, torch.from_numpy(first), second)


@loop
def _run(values: np.ndarray, stages: int, sheet: Sheet, weighing: Weighing, work: _Work, sums: _Sums) -> None:
    n, d = values.shape
    # A row costs more by rows than by tiles, so skipping pays only below this occupancy.
    break_even = d / (10 + 2 * work.means.shape[1])
    for low in range(0, n, CHUNK):
        high, column = min(low + CHUNK, n), low % sheet.squared.shape[1]
        fill_tiles(values, low, high, work.tiles)
        if stages & MEASURE:
            _measure(values, low, high, column, sheet, work)
        if stages & WEIGH:
            weigh(low, high, sheet, weighing)
        if stages & GATHER:
            if len(sums.lanes) and occupancy(sheet.counted, column, high - low) > break_even:
                _gather_tiles(high - low, column, sheet, work, sums.lanes)
            else:
                _gather_rows(values, low, high, column, sheet, work.means, sums)


@step
def _measure(values: np.ndarray, low: int, high: int, column: int, sheet: Sheet, work: _Work) -> None:
    means, precisions, log_noise, tiles = work
    for first in range(0, high - low, TILE):
        tile = tiles[first // TILE]
        for k in range(len(means)):
            look_ahead(values, low + first, k, len(means))
            total = volume = spread(0.0, TILE)
            if len(sheet.volumes):
                for j in range(len(tile)):
                    cells = load(tile, (j, 0), TILE)
                    deviation = cells - at(means, (k, j))
                    total = if_observed(cells, total + deviation * at(precisions, (k, j)) * deviation, total)
                    volume = if_observed(cells, volume + at(log_noise, (k, j)), volume)
                add_to(sheet.volumes, (k, column + first), volume)
            else:
                for j in range(len(tile)):
                    deviation = load(tile, (j, 0), TILE) - at(means, (k, j))
                    total += deviation * at(precisions, (k, j)) * deviation
            add_to(sheet.squared, (k, column + first), total)


@step
def _gather_tiles(n_rows: int, column: int, sheet: Sheet, work: _Work, lanes: np.ndarray) -> None:
    for j in range(lanes.shape[1]):
        for k in range(lanes.shape[2]):
            first = second = absent = spread(0.0, TILE)
            for tile in range((n_rows + TILE - 1) // TILE):
                cells, place = load(work.tiles, (tile, j, 0), TILE), column + tile * TILE
                deviation = cells - at(work.means, (k, j))
                if len(sheet.volumes):
                    deviation = if_observed(cells, deviation, 0.0)
                    absent = if_observed(cells, absent, absent + load(sheet.counted, (k, place), TILE))
                term = deviation * load(sheet.weighted, (k, place), TILE)
                first += term
                second += term * deviation
            add_to(lanes, (0, j, k, 0), fold(first))
            add_to(lanes, (1, j, k, 0), fold(second))
            if len(sheet.volumes):
                add_to(lanes, (2, j, k, 0), fold(absent))


@step
def _gather_rows(
    values: np.ndarray, low: int, high: int, column: int, sheet: Sheet, means: np.ndarray, sums: _Sums
) -> None:
    for k in range(len(means)):
        count = find_members(sheet.counted, k, column, high - low, sums.members)
        for j in range(0, means.shape[1] if count else 0, STRIP):
            mean = load(means, (k, j), STRIP)
            first = second = absent = spread(0.0, STRIP)
            for slot in range(count):
                i = sums.members[slot]
                cells = load_cells(values, (low + i, j), STRIP)
                deviation = if_observed(cells, cells - mean, 0.0)
                absent = if_observed(cells, absent, absent + at(sheet.counted, (k, column + i)))
                term = deviation * at(sheet.weighted, (k, column + i))
                first += term
                second += term * deviation
            add_to(sums.by_rows, (0, k, j), first)
            add_to(sums.by_rows, (1, k, j), second)
            add_to(sums.by_rows, (2, k, j), absent)
