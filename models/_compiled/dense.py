"""Full covariances, compiled. The plain form is `DenseKernel`."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mixmod.models._compiled.dense_gaps import NO_CELLS, Cells, Conditioner
from mixmod.models._compiled.form import GATHER, MEASURE, WEIGH, Piece, Run, Sheet, Weighing
from mixmod.models._compiled.packs import (
    LANES,
    TILE,
    add_dot,
    add_to,
    at,
    fold,
    if_observed,
    load,
    load_cells,
    spread,
    sqrt,
    store,
)
from mixmod.models._compiled.tiles import (
    CHUNK,
    add_products,
    as_array,
    fill_tiles,
    find_members,
    four_products,
    in_fours,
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
from mixmod.models._covariance.dense_kernel import DenseKernel
from mixmod.models._covariance.moments import Moments

_NARROW = 16  # With more columns, a sum for each lane of each entry would not stay in the cache.


class _Work(NamedTuple):
    """What measuring needs. ``deviations`` is one tile, and then a column of zeros."""

    means: np.ndarray
    whitening: np.ndarray
    cells: Cells
    tiles: np.ndarray
    deviations: np.ndarray


class _Sums(NamedTuple):
    """What gathering needs.

    Attributes:
        first: (K, width) summed by rows.
        second: (K, at least d, width) likewise, of which the upper triangle counts. Empty if not wanted.
        lanes: (K, d + 2, d + 1, LANES) summed by tiles: the upper triangle, and the first moments last.
            Empty if the columns are too many.
        lists: (2, CHUNK) a cluster's rows, and each row's place among them.
        roots: (CHUNK,) of the rows' weights.
        scaled: (CHUNK + 1, width) the deviations times those roots.
    """

    first: np.ndarray
    second: np.ndarray
    lanes: np.ndarray
    lists: np.ndarray
    roots: np.ndarray
    scaled: np.ndarray


class DenseForm:
    """Both products are triangular: whitening a row, and the upper half of its outer product."""

    def __init__(self, kernel: DenseKernel) -> None:
        self.kernel = kernel
        self.n_components, self.d = kernel.means.shape
        self.width = padded(self.d, LANES)
        self.means = widened(as_array(kernel.means), self.width)
        self.whitening = in_fours(as_array(kernel.whitening))
        self._log_volume = as_array(kernel.log_volume)[:, 0]
        self._is_lower = np.tri(self.d, dtype=bool)

    @cached_property
    def conditioner(self) -> Conditioner:
        whitening = as_array(self.kernel.whitening)
        return Conditioner(as_array(self.kernel.means), whitening @ whitening.mT)

    def cost(self, missing: float) -> float:
        return self.n_components * (25 + self.d**2 / 6) + (missing * self.d) ** 3

    def log_volume(self, has_gaps: bool) -> np.ndarray:
        return self._log_volume

    def prepare(self, piece: Piece, sheet: Sheet, together: bool) -> Run:
        n_components, d, width = self.n_components, self.d, self.width
        cells = self.conditioner.fill(piece, sheet.volumes) if piece.has_gaps else NO_CELLS
        work = _Work(self.means, self.whitening, cells, room_for_tiles(piece.values), room(d + 1, TILE))

        def run(stages: int, weighing: Weighing, second_order: bool) -> list[np.ndarray]:
            first, second = room(n_components, width), room(n_components, padded(d, 4) * second_order, width)
            lanes = room(n_components * (second_order and d <= _NARROW), d + 2, d + 1, LANES)
            scratch = np.empty((2, CHUNK), np.intp), room(CHUNK), room(CHUNK + 1, width, make=np.empty)
            _run(piece.values, stages, sheet, weighing, work, _Sums(first, second, lanes, *scratch))
            if second_order and piece.has_gaps:
                second[:, :d, :d] += self.conditioner.uncertainty(piece, sheet.counted)
            return [first, second, lanes]

        return run

    def moments(self, sums: list[np.ndarray], count: Tensor, weight: Tensor, second_order: bool) -> Moments:
        d = self.d
        first, upper, lanes = sums[0][:, :d], sums[1][:, :d, :d], sums[2]
        if len(lanes):
            by_tiles = over_lanes(lanes)
            first, upper = first + by_tiles[:, -1, :d], upper + by_tiles[:, :d, :d]
        second = torch.from_numpy(np.where(self._is_lower, upper.mT, upper)) if second_order else None
        return Moments(self.kernel.means, count, weight, torch.from_numpy(first), second)


@loop
def _run(values: np.ndarray, stages: int, sheet: Sheet, weighing: Weighing, work: _Work, sums: _Sums) -> None:
    (n, d), width = values.shape, work.means.shape[1]
    # A row costs more by rows than by tiles, so skipping pays only below this occupancy.
    break_even = d * (d + 6) / (100 + width * (width + 8))
    for low in range(0, n, CHUNK):
        high, column = min(low + CHUNK, n), low % sheet.squared.shape[1]
        fill_tiles(values, low, high, work.tiles)
        if stages & MEASURE:
            _measure(values, low, high, column, sheet.squared, work)
        if stages & WEIGH:
            weigh(low, high, sheet, weighing)
        if stages & GATHER:
            if len(sums.lanes) and occupancy(sheet.weighted, column, high - low) > break_even:
                _gather_tiles(low, high, column, sheet.weighted, work, sums.lanes)
            else:
                _gather_rows(values, low, high, column, sheet.weighted, work, sums)


@step
def _deviate(first: int, high: int, k: int, work: _Work) -> None:
    """The deviations from cluster k of the tile at row ``first``, with gaps at their conditional means."""
    tile, (starts, places, fills) = work.tiles[first % CHUNK // TILE], work.cells
    for j in range(len(tile)):
        cells = load(tile, (j, 0), TILE)
        store(work.deviations, (j, 0), if_observed(cells, cells - at(work.means, (k, j)), 0.0))
    if len(fills):
        for cell in range(starts[first], starts[min(first + TILE, high)]):
            work.deviations[places[cell, 1], np.uintp(places[cell, 0] % TILE)] = at(fills, (cell, k))


@step
def _measure(values: np.ndarray, low: int, high: int, column: int, squared: np.ndarray, work: _Work) -> None:
    d, whitening = values.shape[1], work.whitening
    for first in range(low, high, TILE):
        for k in range(len(whitening)):
            look_ahead(values, first, k, len(whitening))
            _deviate(first, high, k, work)
            total = spread(0.0, TILE)
            for block in range(whitening.shape[1]):
                a, b, c, e = four_products(whitening[k, block], work.deviations, min(4 * block + 4, d))
                total = total + a * a + b * b + c * c + e * e
            add_to(squared, (k, column + first - low), total)


@step
def _gather_tiles(
    low: int, high: int, column: int, weighted: np.ndarray, work: _Work, lanes: np.ndarray
) -> None:
    """Two rows of the triangle at a time, so that each column that is loaded serves twice."""
    deviations, d = work.deviations, len(work.deviations) - 1
    for k in range(len(lanes)):
        for first in range(low, high, TILE):
            _deviate(first, high, k, work)
            weight = load(weighted, (k, column + first - low), TILE)
            for a in range(0, d, 2):
                own = load(deviations, (a, 0), TILE)
                upper, lower = own * weight, load(deviations, (a + 1, 0), TILE) * weight
                add_to(lanes, (k, d + 1, a, 0), fold(upper))
                add_to(lanes, (k, d + 1, a + 1, 0), fold(lower))
                add_dot(lanes, (k, a, a, 0), upper, own)
                for b in range(a + 1, d):
                    other = load(deviations, (b, 0), TILE)
                    add_dot(lanes, (k, a, b, 0), upper, other)
                    add_dot(lanes, (k, a + 1, b, 0), lower, other)


@step
def _gather_rows(
    values: np.ndarray, low: int, high: int, column: int, weighted: np.ndarray, work: _Work, sums: _Sums
) -> None:
    """Deviations are scaled by the root of their weight, so that the second moments are a Gram matrix."""
    means, (starts, places, fills) = work.means, work.cells
    members, slots, roots, scaled = sums.lists[0], sums.lists[1], sums.roots, sums.scaled
    for k in range(len(means)):
        count = find_members(weighted, k, column, high - low, members)
        if count == 0:
            continue
        for i in range(0, high - low, LANES):
            store(roots, (i,), sqrt(load(weighted, (k, column + i), LANES)))
        for j in range(0, means.shape[1], LANES):
            mean, total = load(means, (k, j), LANES), spread(0.0, LANES)
            for slot in range(count):
                cells, root = load_cells(values, (low + members[slot], j), LANES), at(roots, (members[slot],))
                deviation = if_observed(cells, cells - mean, 0.0) * root
                store(scaled, (slot, j), deviation)
                total += deviation * root
            add_to(sums.first, (k, j), total)
        if len(fills):
            # Rows that are not members write to a spare one, which is quicker than a test.
            for i in range(CHUNK):
                slots[i] = CHUNK
            for slot in range(count):
                slots[members[slot]] = slot
            for cell in range(starts[low], starts[high]):
                i, j = places[cell, 0] - low, places[cell, 1]
                fill = at(fills, (cell, k)) * at(roots, (i,))
                scaled[slots[i], j] = fill
                sums.first[k, j] += fill * at(roots, (i,))
        add_products(sums.second[k], scaled, scaled, count, True)
