"""The steps that all compiled passes share.

A pass takes a *chunk* of rows at a time, from their cells to their statistics. The chunk is transposed into
*tiles* of `TILE` rows, in which each column is one pack. Moments can also be summed over the rows as they
lie, a pack of columns at a time, which lets a cluster skip the rows that it has no part in.

The loops allocate nothing: their callers bring the room that they work in.
"""

import ctypes
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor

from mixmod._core.compiling import compiled
from mixmod.models._compiled.packs import LANES, TILE, add_to, at, load, prefetch, spread, store, transpose

#: The rows that stay in the cache through all stages.
CHUNK = 128
#: The columns that a loop over rows takes at a time.
STRIP = 2 * LANES
#: With more means than this, sums for each lane of each would not stay in the cache.
MOST_IN_LANES = 4096
_ONES = np.ones(LANES)

# Without reference counts, passing an array costs nothing and there is less to compile.
#: A function that Python calls.
loop = compiled(_nrt=False, no_cfunc_wrapper=True)
#: One that only other compiled functions call.
step = compiled(_nrt=False, no_cfunc_wrapper=True, no_cpython_wrapper=True, cache=False, forceinline=True)


def as_array(values: Tensor) -> np.ndarray:
    """Contiguous float64, the one kind of array that the loops are compiled for."""
    return np.ascontiguousarray(values.numpy(force=True), float)


def padded(size: int, multiple: int) -> int:
    return -(-size // multiple) * multiple


def room(*shape: int, make: Callable[[int], np.ndarray] = np.zeros) -> np.ndarray:
    """An array that starts on a cache line, so that no pack in it straddles two."""
    flat = make(math.prod(shape) + 7)
    return np.ndarray(shape, float, flat, -ctypes.addressof(ctypes.c_char.from_buffer(flat.data)) % 64)


def widened(array: np.ndarray, width: int) -> np.ndarray:
    """A copy with zeros added to its last axis."""
    wide = room(*array.shape[:-1], width)
    wide[..., : array.shape[-1]] = array
    return wide


def room_for_tiles(values: np.ndarray) -> np.ndarray:
    """(tiles, d, TILE), for one chunk of these rows."""
    return room(-(-min(len(values), CHUNK) // TILE), values.shape[1], TILE)


def over_lanes(sums: np.ndarray) -> np.ndarray:
    """From (..., LANES) to (...). As a product, this is several times as fast as ``sum``."""
    return sums.reshape(-1, LANES).dot(_ONES).reshape(sums.shape[:-1])


def in_fours(matrices: np.ndarray) -> np.ndarray:
    """From (K, d, a) to (K, a / 4, d, 4): the order in which `four_products` reads them."""
    n_components, d, size = matrices.shape
    return widened(matrices, padded(size, 4)).reshape(n_components, d, -1, 4).transpose(0, 2, 1, 3).copy()


@step
def fill_tiles(values: np.ndarray, low: int, high: int, tiles: np.ndarray) -> None:
    """Transpose a chunk's rows. Any lanes left over keep what they hold."""
    d = values.shape[1]
    squared_off = low if d < LANES else high - (high - low) % LANES
    for i in range(low, squared_off, LANES):
        for j in range(0, d, LANES):
            transpose(values, (i, min(j, d - LANES)), tiles[(i - low) // TILE])
    for i in range(squared_off, high):
        for j in range(d):
            tiles[np.uintp((i - low) // TILE), j, np.uintp(i % TILE)] = at(values, (i, j))


@step
def look_ahead(values: np.ndarray, first: int, turn: int, n_turns: int) -> None:
    """Prefetch one share of the tile a chunk after row ``first``, so that memory works while clusters do."""
    share = int(TILE * values.shape[1] / 8 / n_turns) + 1
    for line in range(turn * share, (turn + 1) * share):
        prefetch(values, (first + CHUNK, 8 * line))


@step
def four_products(table: np.ndarray, tile: np.ndarray, d: int) -> tuple[Any, Any, Any, Any]:
    """The first d columns of a tile, times each of the four columns of ``table`` (d, 4)."""
    first = second = third = fourth = spread(0.0, TILE)
    for j in range(d):
        column = load(tile, (j, 0), TILE)
        first += column * at(table, (j, 0))
        second += column * at(table, (j, 1))
        third += column * at(table, (j, 2))
        fourth += column * at(table, (j, 3))
    return first, second, third, fourth


@step
def multiply(tables: np.ndarray, size: int, tile: np.ndarray, out: np.ndarray) -> None:
    """``out`` is a tile times a matrix `in_fours` of ``size`` columns, with zeros after an odd number."""
    for block in range((size + 1) // 4):
        first, second, third, fourth = four_products(tables[block], tile, len(tile))
        store(out, (4 * block, 0), first)
        store(out, (4 * block + 1, 0), second)
        store(out, (4 * block + 2, 0), third)
        store(out, (4 * block + 3, 0), fourth)
    if 1 <= size % 4 <= 2:  # The compiler drops the two products that are not used.
        first, second, _, _ = four_products(tables[size // 4], tile, len(tile))
        store(out, (size // 4 * 4, 0), first)
        store(out, (size // 4 * 4 + 1, 0), second)


@step
def occupancy(counted: np.ndarray, column: int, n_rows: int) -> float:
    """Roughly the share of a chunk's pairs of row and cluster that count. It starts at ``column``."""
    count = total = 0
    for i in range(column, column + n_rows, 17):
        total += len(counted)
        for k in range(len(counted)):
            count += at(counted, (k, i)) != 0
    return count / total


@step
def find_members(counted: np.ndarray, k: int, column: int, n_rows: int, members: np.ndarray) -> int:
    """List the places in a chunk of the rows that count for cluster k, and say how many they are."""
    count = np.uintp(0)
    for i in range(n_rows):
        members[count] = i
        count += np.uintp(at(counted, (k, column + i)) != 0)
    return np.intp(count)  # type: ignore[return-value]


def _adder(width: int) -> Any:
    @step
    def add(out: np.ndarray, left: np.ndarray, right: np.ndarray, count: int, a: int, j: int) -> None:
        first = second = third = fourth = spread(0.0, width)
        for row in range(count):
            cells = load(right, (row, j), width)
            first += cells * at(left, (row, a))
            second += cells * at(left, (row, a + 1))
            third += cells * at(left, (row, a + 2))
            fourth += cells * at(left, (row, a + 3))
        add_to(out, (a, j), first)
        add_to(out, (a + 1, j), second)
        add_to(out, (a + 2, j), third)
        add_to(out, (a + 3, j), fourth)

    return add


_add_strip, _add_lanes = _adder(STRIP), _adder(LANES)


@step
def add_products(out: np.ndarray, left: np.ndarray, right: np.ndarray, count: int, upper: bool) -> None:
    """Add leftᵀ·right over the first ``count`` rows to ``out``, or if ``upper`` at least that triangle.

    ``out`` has a multiple of four rows, and of `LANES` columns.
    """
    height, width = out.shape
    for a in range(0, height, 4):
        j = a - a % LANES if upper else 0
        while j + STRIP <= width:
            _add_strip(out, left, right, count, a, j)
            j += STRIP
        if j < width:
            _add_lanes(out, left, right, count, a, j)
