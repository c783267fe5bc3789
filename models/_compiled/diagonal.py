"""Diagonal covariances, compiled. The plain form is `LowRankKernel`, without loadings."""

import numpy as np
import torch
from torch import Tensor

from mixmod.models._compiled.form import Gather, Piece
from mixmod.models._compiled.packs import TILE, add_to, at, if_observed, load, load_cells, spread, store
from mixmod.models._compiled.tiles import (
    STRIP,
    as_array,
    fill_tile,
    find_members,
    loop,
    padded,
    room,
    widened,
)
from mixmod.models._covariance.low_rank_kernel import LowRankKernel
from mixmod.models._covariance.moments import Moments


class DiagonalForm:
    """A missing cell adds nothing to a distance, and only its variance to the moments."""

    def __init__(self, kernel: LowRankKernel) -> None:
        self.origin = kernel.means
        self.n_components, self.d = kernel.means.shape
        self.means = widened(as_array(kernel.means), padded(self.d, STRIP))
        self.noise = as_array(kernel.noise)
        self.precisions, self.log_noise = 1 / self.noise, as_array(kernel.log_noise)
        self.log_volume = self.log_noise.sum(1, keepdims=True)

    def cost(self, missing: float) -> float:
        return self.n_components * (10 + self.d * 0.7)

    def measure(self, piece: Piece, squared: np.ndarray, volumes: np.ndarray) -> Gather:
        if not piece.has_gaps:
            volumes += self.log_volume
        tables = self.means, self.precisions, self.log_noise
        _measure(piece.values, piece.has_gaps, *tables, room(self.d, TILE), squared, volumes)
        return lambda counted, weighted, _: [observed_sums(piece, self.means, counted, weighted)]

    def moments(self, sums: list[np.ndarray], count: Tensor, weight: Tensor, second_order: bool) -> Moments:
        first, second, absent = sums[0][:, :, : self.d]
        second = torch.from_numpy(second + absent * self.noise) if second_order else None
        return Moments(self.origin, count, weight, torch.from_numpy(first), second)


def observed_sums(piece: Piece, means: np.ndarray, counted: np.ndarray, weighted: np.ndarray) -> np.ndarray:
    """(3, K, width): Σ r·u·e and Σ r·u·e² over each column's observed cells, and Σ r over the others."""
    sums = room(3, *means.shape)
    members = np.empty(min(max(3072 // piece.values.shape[1], 64), 256), np.intp)  # These stay in the cache.
    _gather(piece.values, piece.has_gaps, means, counted, weighted, members, sums)
    return sums


@loop
def _measure(
    values: np.ndarray,
    has_gaps: bool,
    means: np.ndarray,
    precisions: np.ndarray,
    log_noise: np.ndarray,
    tile: np.ndarray,
    squared: np.ndarray,
    volumes: np.ndarray,
) -> None:
    n, d = values.shape
    for first in range(0, n, TILE):
        fill_tile(values, first, tile)
        for k in range(len(means)):
            total = load(squared, (k, first), TILE)
            if has_gaps:
                volume = load(volumes, (k, first), TILE)
                for j in range(d):
                    cells = load(tile, (j, 0), TILE)
                    deviation = cells - at(means, (k, j))
                    total = if_observed(cells, total + deviation * at(precisions, (k, j)) * deviation, total)
                    volume = if_observed(cells, volume + at(log_noise, (k, j)), volume)
                store(volumes, (k, first), volume)
            else:
                for j in range(d):
                    deviation = load(tile, (j, 0), TILE) - at(means, (k, j))
                    total += deviation * at(precisions, (k, j)) * deviation
            store(squared, (k, first), total)


@loop
def _gather(
    values: np.ndarray,
    has_gaps: bool,
    means: np.ndarray,
    counted: np.ndarray,
    weighted: np.ndarray,
    members: np.ndarray,
    sums: np.ndarray,
) -> None:
    n = len(values)
    for low in range(0, n, len(members)):
        for k in range(len(means)):
            count = find_members(counted[k], low, min(low + len(members), n), members)
            for j in range(0, means.shape[1], STRIP):
                mean = load(means, (k, j), STRIP)
                first = second = absent = spread(0.0, STRIP)
                for slot in range(count):
                    i = members[slot]
                    cells = load_cells(values, (i, j), STRIP)
                    deviation = cells - mean
                    if has_gaps:
                        deviation = if_observed(cells, deviation, 0.0)
                        absent = if_observed(cells, absent, absent + at(counted, (k, i)))
                    term = deviation * at(weighted, (k, i))
                    first += term
                    second += term * deviation
                add_to(sums, (0, k, j), first)
                add_to(sums, (1, k, j), second)
                add_to(sums, (2, k, j), absent)
