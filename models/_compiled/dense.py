"""Full covariances, compiled. The plain form is `DenseKernel`."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from mixmod.models._compiled.dense_gaps import NO_CELLS, Conditioner
from mixmod.models._compiled.form import Gather, Piece
from mixmod.models._compiled.packs import (
    LANES,
    TILE,
    add_to,
    at,
    if_observed,
    load,
    load_cells,
    spread,
    sqrt,
    store,
)
from mixmod.models._compiled.tiles import (
    add_products,
    as_array,
    fill_tile,
    find_members,
    four_products,
    in_fours,
    loop,
    padded,
    room,
    widened,
)
from mixmod.models._covariance.dense_kernel import DenseKernel
from mixmod.models._covariance.moments import Moments

_CHUNK = 128  # The rows that each cluster sums in turn, while they are in the cache.


class DenseForm:
    """Both products are triangular: whitening a row, and the upper half of its outer product."""

    def __init__(self, kernel: DenseKernel) -> None:
        self.kernel = kernel
        self.n_components, self.d = kernel.means.shape
        self.width = padded(self.d, LANES)
        self.means = widened(as_array(kernel.means), self.width)
        self.whitening = in_fours(as_array(kernel.whitening))
        self.log_volume = as_array(kernel.log_volume)

    @cached_property
    def conditioner(self) -> Conditioner:
        return Conditioner(as_array(self.kernel.means), as_array(self.kernel.precisions))

    def cost(self, missing: float) -> float:
        return self.n_components * (25 + self.d**2 / 6) + (missing * self.d) ** 3

    def measure(self, piece: Piece, squared: np.ndarray, volumes: np.ndarray) -> Gather:
        volumes += self.log_volume
        cells = self.conditioner.fill(piece, volumes) if piece.has_gaps else NO_CELLS
        _measure(piece.values, self.means, self.whitening, *cells, room(2, self.d, TILE), squared)

        def gather(counted: np.ndarray, weighted: np.ndarray, second_order: bool) -> list[np.ndarray]:
            first = room(self.n_components, self.width)
            second = room(self.n_components, padded(self.d, 4) if second_order else 0, self.width)
            scratch = np.empty((2, _CHUNK), np.intp), room(_CHUNK), room(_CHUNK + 1, self.width)
            _gather(piece.values, self.means, *cells, weighted, *scratch, first, second)
            if second_order and piece.has_gaps:
                second[:, : self.d, : self.d] += self.conditioner.uncertainty(piece, counted)
            return [first, second]

        return gather

    def moments(self, sums: list[np.ndarray], count: Tensor, weight: Tensor, second_order: bool) -> Moments:
        first, upper = torch.from_numpy(sums[0][:, : self.d]), sums[1][:, : self.d, : self.d]
        if not second_order:
            return Moments(self.kernel.means, count, weight, first)
        second = np.where(np.tri(self.d, dtype=bool), upper.mT, upper)
        return Moments(self.kernel.means, count, weight, first, torch.from_numpy(second))


@loop
def _measure(
    values: np.ndarray,
    means: np.ndarray,
    whitening: np.ndarray,
    starts: np.ndarray,
    places: np.ndarray,
    fills: np.ndarray,
    scratch: np.ndarray,
    squared: np.ndarray,
) -> None:
    (n, d), tile, deviations = values.shape, scratch[0], scratch[1]
    for first in range(0, n, TILE):
        fill_tile(values, first, tile)
        for k in range(len(means)):
            for j in range(d):
                store(deviations, (j, 0), load(tile, (j, 0), TILE) - at(means, (k, j)))
            if len(fills):
                for cell in range(starts[first], starts[min(first + TILE, n)]):
                    deviations[places[cell, 1], places[cell, 0] % TILE] = at(fills, (cell, k))
            total = load(squared, (k, first), TILE)
            for block in range(whitening.shape[1]):
                a, b, c, e = four_products(whitening[k, block], deviations, min(4 * block + 4, d))
                total = total + a * a + b * b + c * c + e * e
            store(squared, (k, first), total)


@loop
def _gather(
    values: np.ndarray,
    means: np.ndarray,
    starts: np.ndarray,
    places: np.ndarray,
    fills: np.ndarray,
    weighted: np.ndarray,
    lists: np.ndarray,
    roots: np.ndarray,
    scaled: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
) -> None:
    """Deviations are scaled by the root of their weight, so that the second moments are a Gram matrix."""
    n, members, slots = len(values), lists[0], lists[1]
    for low in range(0, n, _CHUNK):
        high = min(low + _CHUNK, n)
        for k in range(len(means)):
            count = find_members(weighted[k], low, high, members)
            if count == 0:
                continue
            for i in range(low, high, LANES):
                store(roots, (i - low,), sqrt(load(weighted, (k, i), LANES)))
            for j in range(0, means.shape[1], LANES):
                mean, total = load(means, (k, j), LANES), spread(0.0, LANES)
                for slot in range(count):
                    i = members[slot]
                    cells, root = load_cells(values, (i, j), LANES), at(roots, (i - low,))
                    deviation = if_observed(cells, cells - mean, 0.0) * root
                    store(scaled, (slot, j), deviation)
                    total += deviation * root
                add_to(first, (k, j), total)
            if len(fills):
                # Rows that are not members write to a spare one, which is quicker than a test.
                for i in range(_CHUNK):
                    slots[i] = _CHUNK
                for slot in range(count):
                    slots[members[slot] - low] = slot
                for cell in range(starts[low], starts[high]):
                    row, column = places[cell, 0] - low, places[cell, 1]
                    root = at(roots, (row,))
                    fill = at(fills, (cell, k)) * root if root > 0 else 0.0
                    scaled[slots[row], column] = fill
                    first[k, column] += fill * root
            add_products(second[k], scaled, scaled, count, True)
