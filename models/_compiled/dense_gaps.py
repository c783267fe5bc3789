"""Missing cells under full covariances, compiled.

With P the precision, a row's missing cells M have the conditional covariance (Pᴹᴹ)⁻¹, and the conditional
mean μᴹ - (Pᴹᴹ)⁻¹Pᴹᴼ(x - μ)ᴼ. Here a pack holds one entry for a *group* of `LANES` clusters, so all are
factorised at once, and once for all rows that have the same gaps. In the matrices below, entry (a, b) is
the pack at [a, b·LANES].
"""

import math
from typing import Any, NamedTuple

import numpy as np

from mixmod.models._compiled.form import Piece
from mixmod.models._compiled.packs import LANES, add_to, at, load, log, spread, sqrt, store
from mixmod.models._compiled.tiles import loop, padded, room, step
from mixmod.models._covariance.patterns import pattern_keys

_FOUR = 4 * LANES  # Four entries side by side.
_LOG_2PI = math.log(2 * math.pi)


class Cells(NamedTuple):
    """A piece's c missing cells, row by row.

    Attributes:
        starts: (n + 1,) where each row's begin.
        places: (c, 2) their rows and columns.
        fills: (c, at least K) their conditional means, as deviations from each cluster's mean.
    """

    starts: np.ndarray
    places: np.ndarray
    fills: np.ndarray


NO_CELLS = Cells(np.zeros(0, np.intp), np.zeros((0, 2), np.uint32), np.zeros((0, 0)))


class _Gaps(NamedTuple):
    """As in `Cells`; and the incomplete rows in the ``order`` of their patterns, which end at ``bounds``."""

    starts: np.ndarray
    places: np.ndarray
    order: np.ndarray
    bounds: np.ndarray

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in self)

    def square(self) -> np.ndarray:
        """Room for the matrix of the row that misses most."""
        most = int(np.diff(self.starts).max())
        return room(most, (most + 4) * LANES)


def _gaps_of(piece: Piece) -> _Gaps:
    def find() -> _Gaps:
        missing = np.isnan(piece.values)
        sizes, keys = missing.sum(1), pattern_keys(missing)
        order = np.flatnonzero(sizes)
        order = order[np.argsort(keys[order], kind="stable")]
        changes = np.flatnonzero(keys[order[1:]] != keys[order[:-1]]) + 1
        bounds = np.r_[0, changes, len(order)] if len(order) else np.zeros(1, np.intp)
        return _Gaps(np.r_[0, sizes.cumsum()], np.argwhere(missing).astype(np.uint32, "C"), order, bounds)

    return piece.cached("listed gaps", find)


class Conditioner:
    """K means (K, d) and precisions (K, d, d), in groups. Copies of the last cluster fill the last group."""

    def __init__(self, means: np.ndarray, precisions: np.ndarray) -> None:
        self.n_components, self.d = means.shape
        self.means, self.precisions = _in_groups(means), _in_groups(precisions)

    def fill(self, piece: Piece, volumes: np.ndarray) -> Cells:
        """The missing cells' conditional means. Their share is taken out of ``volumes``, as in `Sheet`."""
        gaps = _gaps_of(piece)
        fills = room(len(gaps.places), len(self.means) * LANES, make=np.empty)
        scratch = gaps.square(), np.empty(self.d, np.intp), room(self.d + 1, LANES)
        _fill(piece.values, self.means, self.precisions, *gaps, *scratch, fills, volumes)
        return Cells(gaps.starts, gaps.places, fills)

    def uncertainty(self, piece: Piece, counted: np.ndarray) -> np.ndarray:
        """(K, d, d): the upper triangle of the conditional covariances, summed with weights ``counted``."""
        gaps, lower = _gaps_of(piece), room(*self.precisions.shape)
        _add_uncertainty(self.precisions, *gaps, counted, gaps.square(), gaps.square(), room(_FOUR), lower)
        return lower.transpose(0, 3, 2, 1).reshape(-1, self.d, self.d)[: self.n_components]


def _in_groups(values: np.ndarray) -> np.ndarray:
    """From (K, ...) to (groups, ..., LANES)."""
    clusters = np.arange(padded(len(values), LANES)).clip(max=len(values) - 1).reshape(-1, LANES)
    grouped = room(len(clusters), *values.shape[1:], LANES)
    grouped[...] = np.moveaxis(values[clusters], 1, -1)
    return grouped


@step
def _combination(left: np.ndarray, a: int, right: np.ndarray, b: int, low: int, high: int) -> Any:
    """The sum of left[c, a]·right[c, b : b + 4] for c from ``low`` to ``high``."""
    total = spread(0.0, _FOUR)
    for c in range(low, high):
        total += load(left, (c, a * LANES), LANES) * load(right, (c, b * LANES), _FOUR)
    return total


@step
def _factorise(precisions: np.ndarray, missing: np.ndarray, root: np.ndarray) -> None:
    """The upper triangular R with RᵀR = Pᴹᴹ, but with reciprocals on its diagonal."""
    m = len(missing)
    for a in range(m):
        for b in range(a, m):
            store(root, (a, b * LANES), load(precisions, (missing[a, 1], missing[b, 1], 0), LANES))
        store(root, (a, m * LANES), spread(0.0, _FOUR))
        for b in range(a, m, 4):
            above = _combination(root, a, root, b, np.intp(0), a)
            store(root, (a, b * LANES), load(root, (a, b * LANES), _FOUR) - above)
        scale = 1.0 / sqrt(load(root, (a, a * LANES), LANES))
        for b in range(a + 1, m):
            store(root, (a, b * LANES), load(root, (a, b * LANES), LANES) * scale)
        store(root, (a, a * LANES), scale)


@loop
def _fill(
    values: np.ndarray,
    means: np.ndarray,
    precisions: np.ndarray,
    starts: np.ndarray,
    places: np.ndarray,
    order: np.ndarray,
    bounds: np.ndarray,
    root: np.ndarray,
    observed: np.ndarray,
    deviations: np.ndarray,
    fills: np.ndarray,
    volumes: np.ndarray,
) -> None:
    d = values.shape[1]
    for pattern in range(len(bounds) - 1):
        i = order[bounds[pattern]]
        missing = places[starts[i] : starts[i + 1]]
        m, seen = len(missing), 0
        for j in range(d):
            observed[seen] = j
            seen += not math.isnan(at(values, (i, j)))
        for group in range(len(means)):
            _factorise(precisions[group], missing, root)
            lane, change = group * LANES, spread(-m * _LOG_2PI, LANES)
            for a in range(m):
                change -= 2.0 * log(load(root, (a, a * LANES), LANES))
            store(deviations, (d, 0), change)
            for position in range(bounds[pattern], bounds[pattern + 1]):
                i = order[position]
                cell = starts[i]
                for k in range(lane, min(lane + LANES, len(volumes))):
                    volumes[k, i] += at(deviations, (d, k - lane))
                for b in range(seen):
                    j = observed[b]
                    store(deviations, (b, 0), at(values, (i, j)) - load(means, (group, j, 0), LANES))
                for a in range(m):
                    total = spread(0.0, LANES)
                    for b in range(seen):
                        precision = load(precisions, (group, missing[a, 1], observed[b], 0), LANES)
                        total -= precision * load(deviations, (b, 0), LANES)
                    for b in range(a):
                        total -= load(root, (b, a * LANES), LANES) * load(fills, (cell + b, lane), LANES)
                    store(fills, (cell + a, lane), total * load(root, (a, a * LANES), LANES))
                for a in range(m - 1, -1, -1):
                    total = load(fills, (cell + a, lane), LANES)
                    for b in range(m - 1, a, -1):
                        total -= load(root, (a, b * LANES), LANES) * load(fills, (cell + b, lane), LANES)
                    store(fills, (cell + a, lane), total * load(root, (a, a * LANES), LANES))


@loop
def _add_uncertainty(
    precisions: np.ndarray,
    starts: np.ndarray,
    places: np.ndarray,
    order: np.ndarray,
    bounds: np.ndarray,
    counted: np.ndarray,
    root: np.ndarray,
    inverse: np.ndarray,
    spare: np.ndarray,
    lower: np.ndarray,
) -> None:
    """(Pᴹᴹ)⁻¹ is VᵀV, where V, the ``inverse``, is R⁻ᵀ."""
    for pattern in range(len(bounds) - 1):
        i = order[bounds[pattern]]
        missing = places[starts[i] : starts[i + 1]]
        m = len(missing)
        for group in range(len(precisions)):
            store(spare, (0,), spread(0.0, LANES))
            counts = False
            for k in range(group * LANES, min(group * LANES + LANES, len(counted))):
                total = 0.0
                for position in range(bounds[pattern], bounds[pattern + 1]):
                    total += at(counted, (k, order[position]))
                spare[k - group * LANES] = total
                counts |= total != 0
            if not counts:
                continue
            weight = load(spare, (0,), LANES)
            _factorise(precisions[group], missing, root)
            for a in range(m):
                scale = load(root, (a, a * LANES), LANES)
                for b in range(0, a, 4):
                    store(inverse, (a, b * LANES), _combination(root, a, inverse, b, b, a) * (0.0 - scale))
                store(inverse, (a, a * LANES), scale)
                store(inverse, (a, (a + 1) * LANES), spread(0.0, _FOUR))
            for a in range(m):
                for b in range(0, a + 1, 4):
                    store(spare, (0,), _combination(inverse, a, inverse, b, a, m) * weight)
                    for c in range(min(4, a + 1 - b)):
                        entry = load(spare, (c * LANES,), LANES)
                        add_to(lower, (group, missing[a, 1], missing[b + c, 1], 0), entry)
