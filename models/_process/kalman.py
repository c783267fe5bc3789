"""The compiled Kalman filter of a Matérn process, across many series at once and linear in their dates.

With x a lag times the kernel's rate, a Matérn kernel is cᵀφ(x), where φ(x) = e⁻ˣ·(1, x, x²/2, x³/6) and c has
p = 1, 2 or 3 entries that are not zero. A sum of φ(lag)·value over earlier dates is a *state*, and `_ahead`
moves it to the next date. Let f be the state that predicts the next cell, and D its covariance. Then

    F = c₀ + τ² - cᵀDc,   g = (φ(0) - Dc) / F,   z = e - cᵀf,   f ← f + gz,   D ← D + Fggᵀ

give the independent innovations z of a residual e, and their variances F. Going backwards,

    u = z / F - gᵀb,   b ← b + cu

gives u = C⁻¹e. The kernels M of `Kernel.expansion` have the same form, so further states S give uᵀMu. For
tr(C⁻¹M), let the z be random with variances F: then u has covariance C⁻¹, the trace is the mean of uᵀMu, and
that needs only the means of bbᵀ and Sbᵀ.

Every number is a pack with a lane for each series, whose observed cells are moved to the front. A vector is a
tuple of four packs, and a matrix a tuple of its rows. p is the length of the tuple ``states``, so that the
compiler knows it and drops the entries that are not used.
"""

import math
from typing import Any

import numpy as np

from mixmod._core.compiling import compiled
from mixmod.models._compiled.packs import LANES, add_to, exp, if_below, if_observed, load, log, spread, store

#: Two registers' worth: one chain of dependent steps would leave the processor waiting.
WIDTH = 2 * LANES
_FARTHEST = 100.0  # Length scales, as in `Kernel`.
#: Added to the basis, whose long runs of zeros would let states decay into slow denormal numbers.
_SPECK = 1e-100

# Only compiled code calls these, so they need no wrappers for Python, which take longest to compile.
_inner = compiled(cache=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)
_inlined = compiled(cache=False, no_cpython_wrapper=True, no_cfunc_wrapper=True, forceinline=True)


@_inlined
def _waves(x: Any) -> Any:
    """φ(x)."""
    x = if_below(x, _FARTHEST, x, _FARTHEST)
    first = exp(0.0 - x)
    second = first * x
    third = second * x * 0.5
    return first, second, third, third * x * (1 / 3)


@_inlined
def _ahead(s: Any, d: Any) -> Any:
    """A state after a gap whose φ is ``d``."""
    return (
        d[0] * s[0],
        d[0] * s[1] + d[1] * s[0],
        d[0] * s[2] + d[1] * s[1] + d[2] * s[0],
        d[0] * s[3] + d[1] * s[2] + d[2] * s[1] + d[3] * s[0],
    )


@_inlined
def _back(b: Any, d: Any, p: int) -> Any:
    """The transpose of `_ahead`, on p entries."""
    first, second = d[0] * b[0], d[0] * b[1]
    if p > 1:
        first += d[1] * b[1]
    if p > 2:
        first, second = first + d[2] * b[2], second + d[1] * b[2]
    return first, second, d[0] * b[2], b[3]


@_inlined
def _dot(a: Any, b: Any, p: int) -> Any:
    total = a[0] * b[0]
    if p > 1:
        total += a[1] * b[1]
    if p > 2:
        total += a[2] * b[2]
    if p > 3:
        total += a[3] * b[3]
    return total


@_inlined
def _plus(s: Any, a: Any, v: Any) -> Any:
    """s + a·v."""
    return s[0] + a * v[0], s[1] + a * v[1], s[2] + a * v[2], s[3] + a * v[3]


@_inlined
def _joined(s: Any, u: Any) -> Any:
    """A state with the value at its own date."""
    return s[0] + u, s[1], s[2], s[3]


@_inlined
def _times(a: Any, v: Any) -> Any:
    return a * v[0], a * v[1], a * v[2], a * v[3]


@_inlined
def _apply(m: Any, v: Any, p: int) -> Any:
    return _dot(m[0], v, p), _dot(m[1], v, p), _dot(m[2], v, p), _dot(m[3], v, p)


@_inlined
def _plus_outer(m: Any, a: Any, v: Any) -> Any:
    """m + avᵀ."""
    return _plus(m[0], a[0], v), _plus(m[1], a[1], v), _plus(m[2], a[2], v), _plus(m[3], a[3], v)


@_inlined
def _turned(m: Any) -> Any:
    a, b, c, d = m
    return (
        (a[0], b[0], c[0], d[0]),
        (a[1], b[1], c[1], d[1]),
        (a[2], b[2], c[2], d[2]),
        (a[3], b[3], c[3], d[3]),
    )


@_inlined
def _rows_ahead(m: Any, d: Any) -> Any:
    return _ahead(m[0], d), _ahead(m[1], d), _ahead(m[2], d), _ahead(m[3], d)


@_inlined
def _rows_back(m: Any, d: Any, p: int) -> Any:
    return _back(m[0], d, p), _back(m[1], d, p), _back(m[2], d, p), _back(m[3], d, p)


@_inlined
def _vector(numbers: np.ndarray) -> Any:
    return (
        spread(numbers[0], WIDTH),
        spread(numbers[1], WIDTH),
        spread(numbers[2], WIDTH),
        spread(numbers[3], WIDTH),
    )


@_inlined
def _read(steps: np.ndarray, step: int, part: int) -> Any:
    a, b = load(steps, (step, part, 0, 0), WIDTH), load(steps, (step, part, 1, 0), WIDTH)
    return a, b, load(steps, (step, part, 2, 0), WIDTH), load(steps, (step, part, 3, 0), WIDTH)


@_inlined
def _write(steps: np.ndarray, step: int, part: int, v: Any) -> None:
    store(steps, (step, part, 0, 0), v[0])
    store(steps, (step, part, 1, 0), v[1])
    store(steps, (step, part, 2, 0), v[2])
    store(steps, (step, part, 3, 0), v[3])


@_inlined
def _observe(known: Any, d: Any, c: Any, noise: float, cells: Any, p: int) -> Any:
    """One date of the filter: the next D, with g, F and 1 / F. Lanes without a cell have g = 1 / F = 0."""
    known = _rows_ahead(_turned(_rows_ahead(known, d)), d)
    pull = _apply(known, c, p)
    variance = c[0] + noise - _dot(c, pull, p)
    variance = if_below(variance, noise, noise, variance)
    precision = if_observed(cells, 1.0 / variance, 0.0)
    open_part = (1.0 - pull[0], 0.0 - pull[1], 0.0 - pull[2], 0.0 - pull[3])
    gain = _times(precision, open_part)
    return _plus_outer(known, gain, open_part), gain, variance, precision


@_inlined
def _with_cell(moments: Any, gain: Any, c: Any, square: Any, pull: Any, p: int) -> Any:
    """The mean of Sbᵀ once u has joined both, given the means of u² and of -bu; and the mean of -Su."""
    lean = _apply(moments, gain, p)
    moments = _plus_outer(moments, (square - lean[0], 0.0 - lean[1], 0.0 - lean[2], 0.0 - lean[3]), c)
    first = moments[0]
    first = (first[0] - pull[0], first[1] - pull[1], first[2] - pull[2], first[3] - pull[3])
    return (first, moments[1], moments[2], moments[3]), lean


@_inner
def _gather(
    values: np.ndarray, columns: np.ndarray, when: np.ndarray, times: np.ndarray, rows: np.ndarray, tile: Any
) -> int:
    """Put the rows' cells in the lanes of a `_tile`, and give the most that any row has."""
    cells, gaps, places = tile
    cells[:], gaps[:], places[:], most = np.nan, 0.0, 0, 0
    for lane, row in enumerate(rows):
        own, count = row if len(when) > 1 else 0, 0
        for slot in range(when.shape[1]):
            value = values[row, columns[own, slot]]
            cells[count, lane], places[count, lane] = value, slot
            count += value == value  # A missing cell is overwritten by the next one.
        for step in range(1, count):
            gaps[step, lane] = times[when[own, places[step, lane]]] - times[when[own, places[step - 1, lane]]]
        most = max(most, count)
    return most


@_inner
def _aligned(count: int) -> np.ndarray:
    """Zeros for this many packs, none of which straddles two cache lines."""
    room = np.zeros(count * WIDTH + 8)
    first = -np.int64(room.ctypes.data) % 64 // 8
    return room[first : first + count * WIDTH]


@_inner
def _tile(length: int) -> Any:
    """For each step and lane: the cell or NaN, the time since the last one, and its place in time order."""
    return np.empty((length, WIDTH)), np.empty((length, WIDTH)), np.empty((length, WIDTH), np.int64)


@compiled()
def log_densities(
    states: tuple[int, ...],
    values: np.ndarray,
    columns: np.ndarray,
    when: np.ndarray,
    times: np.ndarray,
    rows: np.ndarray,
    means: np.ndarray,
    shapes: np.ndarray,
    rates: np.ndarray,
    noise: np.ndarray,
    found: np.ndarray,
) -> None:
    """Write the log density of some ``rows`` of ``values`` (n, d) into ``found`` (K, n).

    Args:
        columns: (n or 1, T) the band's columns in time order, and ``when`` their positions in ``times`` (U,).
        means: (K, U) at those times.
        shapes: (K, 4) each cluster's c, with ``rates`` and ``noise`` (K,).
    """
    p, tile, zero = len(states), _tile(when.shape[1]), spread(0.0, WIDTH)
    (cells, gaps, places), blank = tile, (zero, zero, zero, zero)
    expected, totals = np.zeros(cells.shape), np.empty((1, WIDTH))
    for first in range(0, len(rows), WIDTH):
        some = rows[first : first + WIDTH]
        length = _gather(values, columns, when, times, some, tile)
        for lane, row in enumerate(some):
            for step in range(length):
                places[step, lane] = when[row if len(when) > 1 else 0, places[step, lane]]
        for k in range(len(means)):
            for step in range(length):
                for lane in range(WIDTH):
                    expected[step, lane] = means[k, np.uint64(places[step, lane])]
            c, state, known, total = _vector(shapes[k]), blank, (blank, blank, blank, blank), zero
            for step in range(length):
                cell, d = load(cells, (step, 0), WIDTH), _waves(load(gaps, (step, 0), WIDTH) * rates[k])
                known, gain, variance, precision = _observe(known, d, c, noise[k], cell, p)
                state = _ahead(state, d)
                surprise = if_observed(cell, cell - load(expected, (step, 0), WIDTH) - _dot(c, state, p), 0.0)
                state = _plus(state, surprise, gain)
                total += if_observed(
                    cell, surprise * surprise * precision + log(variance * (2 * math.pi)), 0.0
                )
            store(totals, (0, 0), total * -0.5)
            for lane, row in enumerate(some):
                found[k, row] = totals[0, lane]


@_inner
def _factorise(
    states: tuple[int, ...], tile: Any, length: int, shapes: np.ndarray, sizes: np.ndarray, steps: np.ndarray
) -> Any:
    """Keep each step's φ, φ at the second rate, and g with 1 / F last. Give the four traces."""
    p, (cells, gaps, _), zero = len(states), tile, spread(0.0, WIDTH)
    c, value, slope, blank = (
        _vector(shapes[0]),
        _vector(shapes[1]),
        _vector(shapes[2]),
        (zero, zero, zero, zero),
    )
    known = own = near = far = (blank, blank, blank, blank)
    for step in range(length):
        gap = load(gaps, (step, 0), WIDTH)
        d = _waves(gap * sizes[0])
        known, gain, _, precision = _observe(known, d, c, sizes[2], load(cells, (step, 0), WIDTH), p)
        _write(steps, step, 0, d)
        _write(steps, step, 1, _waves(gap * sizes[1]))
        _write(steps, step, 2, (gain[0], gain[1] if p > 1 else zero, gain[2] if p > 2 else zero, precision))
    squares = values = slopes = edges = zero
    for step in range(length - 1, -1, -1):
        d, gain = _read(steps, step, 0), _read(steps, step, 2)
        pull = _apply(own, gain, p)
        square = gain[3] + _dot(gain, pull, p)
        own = _plus_outer(
            _plus_outer(own, _times(zero - 1.0, pull), c), c, _plus(_times(square, c), zero - 1.0, pull)
        )
        near, lean = _with_cell(near, gain, c, square, pull, p)
        far, far_lean = _with_cell(far, gain, c, square, pull, p)
        squares, values = squares + square, values + _dot(value, lean, p)
        slopes, edges = slopes + _dot(slope, lean, p + 1), edges + _dot(value, far_lean, p)
        own = _rows_back(_turned(_rows_back(own, d, p)), d, p)
        near = _turned(_rows_ahead(_turned(_rows_back(near, d, p)), d))
        far = _turned(_rows_ahead(_turned(_rows_back(far, d, p)), _read(steps, step, 1)))
    return squares - 2.0 * values, slope[0] * squares - 2.0 * slopes, squares - 2.0 * edges, squares


@_inner
def _solve(
    states: tuple[int, ...],
    first: int,
    length: int,
    shapes: np.ndarray,
    steps: np.ndarray,
    roots: np.ndarray,
    sides: np.ndarray,
) -> None:
    """Turn ``sides[3]`` into u = C⁻¹·``roots``·itself, and put Mu for the three other M before it.

    Before step ``first`` it is taken to be zero, so that there is nothing to filter.
    """
    p, zero, root = len(states), spread(0.0, WIDTH), load(roots, (0,), WIDTH)
    c, value, slope, blank = (
        _vector(shapes[0]),
        _vector(shapes[1]),
        _vector(shapes[2]),
        (zero, zero, zero, zero),
    )
    state = later = near = far = blank
    for step in range(first):
        store(sides, (3, step, 0), load(steps, (step, 2, 3, 0), WIDTH) * _SPECK)
    for step in range(first, length):
        state, gain = _ahead(state, _read(steps, step, 0)), _read(steps, step, 2)
        surprise = load(sides, (3, step, 0), WIDTH) * root + _SPECK - _dot(c, state, p)
        state = _plus(state, surprise, gain)
        store(sides, (3, step, 0), surprise * gain[3])
    for step in range(length - 1, -1, -1):
        u = load(sides, (3, step, 0), WIDTH) - _dot(_read(steps, step, 2), later, p)
        store(sides, (0, step, 0), _dot(value, near, p))
        store(sides, (1, step, 0), _dot(slope, near, p + 1))
        store(sides, (2, step, 0), _dot(value, far, p))
        store(sides, (3, step, 0), u)
        d = _read(steps, step, 0)
        later = _back(_plus(later, u, c), d, p)
        near, far = _ahead(_joined(near, u), d), _ahead(_joined(far, u), _read(steps, step, 1))
    near = far = blank
    for step in range(length):
        u = load(sides, (3, step, 0), WIDTH)
        near, far = (
            _joined(_ahead(near, _read(steps, step, 0)), u),
            _joined(_ahead(far, _read(steps, step, 1)), u),
        )
        add_to(sides, (0, step, 0), _dot(value, near, p))
        add_to(sides, (1, step, 0), _dot(slope, near, p + 1))
        add_to(sides, (2, step, 0), _dot(value, far, p))


@_inner
def _add_products(sides: np.ndarray, solved: np.ndarray, column: int, length: int, forms: np.ndarray) -> None:
    """Add the products of a column's four ``sides`` with itself and the earlier columns, three at a time."""
    zero = spread(0.0, LANES)
    for i in range(0, column + 1, 3):
        one = two = three = (zero, zero, zero, zero)
        for cell in range(0, length * WIDTH, LANES):
            top, bottom = load(sides, (0, 0, cell), LANES), load(sides, (1, 0, cell), LANES)
            own = (top, bottom, load(sides, (2, 0, cell), LANES), load(sides, (3, 0, cell), LANES))
            one = _plus(one, load(solved, (i, 0, cell), LANES), own)
            two = _plus(two, load(solved, (i + 1, 0, cell), LANES), own)
            three = _plus(three, load(solved, (i + 2, 0, cell), LANES), own)
        for offset, found in enumerate((one, two, three)):
            for kind in range(4):
                add_to(forms, (kind, column, i + offset, 0), found[kind])


@_inner
def _supports(design: np.ndarray) -> np.ndarray:
    """(J, 2) the first and the last time at which each basis function is not zero. A spline's are close."""
    supports = np.empty((len(design), 2), np.int64)
    for column in range(len(design)):
        first, last = design.shape[1], -1
        for time in range(design.shape[1]):
            if design[column, time] != 0:
                first, last = min(first, time), time
        supports[column, 0], supports[column, 1] = first, last
    return supports


@compiled()
def add_sums(
    states: tuple[int, ...],
    values: np.ndarray,
    columns: np.ndarray,
    when: np.ndarray,
    times: np.ndarray,
    design: np.ndarray,
    members: np.ndarray,
    spans: np.ndarray,
    weights: np.ndarray,
    mean: np.ndarray,
    shapes: np.ndarray,
    sizes: np.ndarray,
    traces: np.ndarray,
    forms: np.ndarray,
) -> None:
    """Add one cluster's sums, for the kernel, its slope, the kernel at a second rate, and the identity.

    Rows that are observed at the same times form a group, which is filtered once with its mean residual.

    Args:
        values, columns, when, times: as in `log_densities`, with ``design`` (J, U) and ``mean`` (U,).
        members: rows, with ``spans`` (groups, 2) giving the start and stop of each group among them.
        weights: (n,). Each group has some.
        shapes: (3, 4) c, and the like for the kernel of height one and for its slope.
        sizes: the two rates, and the noise.
        traces: (4,) gains the weighted tr(C⁻¹M).
        forms: (4, J + 1, J + 1) gains VᵀMV for V = C⁻¹[B, e].
    """
    tile, size = _tile(when.shape[1]), len(design) + 1
    cells, _, places = tile
    steps, sides = (
        _aligned(len(cells) * 12).reshape(-1, 3, 4, WIDTH),
        _aligned(4 * len(cells)).reshape(4, -1, WIDTH),
    )
    solved = _aligned((size + 2) * len(cells)).reshape(size + 2, -1, WIDTH)
    products, residuals = np.zeros((4, size, size + 2, LANES)), np.zeros(cells.shape)
    rows, roots, each = np.empty(WIDTH, np.int64), np.zeros(WIDTH), np.empty((1, 1, 4, WIDTH))
    supports, reached = _supports(design), np.empty((2, len(cells)), np.int64)
    for first in range(0, len(spans), WIDTH):
        count = min(WIDTH, len(spans) - first)
        for lane in range(count):
            rows[lane] = members[spans[first + lane, 0]]
        length = _gather(values, columns, when, times, rows[:count], tile)
        _write(each, 0, 0, _factorise(states, tile, length, shapes, sizes, steps))
        reached[0], reached[1] = len(times), -1  # The earliest and the latest time of each step's cells.
        for lane in range(count):
            group, own = (
                members[spans[first + lane, 0] : spans[first + lane, 1]],
                rows[lane] * (len(when) > 1),
            )
            total = 0.0
            for row in group:
                total += weights[row]
            roots[lane] = math.sqrt(total)
            for kind in range(4):
                traces[kind] += total * each[0, 0, kind, lane]
            for step in range(length):
                place, residual = places[step, lane], 0.0
                places[step, lane] = time = when[own, place]
                if not np.isnan(cells[step, lane]):
                    reached[0, step], reached[1, step] = (
                        min(reached[0, step], time),
                        max(reached[1, step], time),
                    )
                    for row in group:
                        residual += weights[row] * (values[row, columns[own, place]] - mean[time])
                residuals[step, lane] = residual / total
        for column in range(size):
            begins = length if column < size - 1 else 0
            for step in range(length):
                if column == size - 1:
                    store(sides, (3, step, 0), load(residuals, (step, 0), WIDTH))
                elif reached[1, step] < supports[column, 0] or reached[0, step] > supports[column, 1]:
                    store(sides, (3, step, 0), spread(0.0, WIDTH))
                else:
                    begins = min(begins, step)
                    for lane in range(WIDTH):
                        sides[3, step, lane] = design[column, np.uint64(places[step, lane])]
            _solve(states, begins, length, shapes, steps, roots, sides)
            for step in range(length):
                store(solved, (column, step, 0), load(sides, (3, step, 0), WIDTH))
            _add_products(sides, solved, column, length, products)
    for kind in range(4):
        for i in range(size):
            for j in range(size):
                for lane in range(LANES):
                    forms[kind, i, j] += products[kind, max(i, j), min(i, j), lane]
