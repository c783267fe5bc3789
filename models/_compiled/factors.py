"""Factor covariances, compiled. The plain form is `LowRankKernel`, and `posteriors` explains M and pairs."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mixmod.models._compiled.form import GATHER, MEASURE, WEIGH, Piece, Run, Sheet, Weighing
from mixmod.models._compiled.packs import (
    LANES,
    TILE,
    add_to,
    at,
    fold,
    if_observed,
    load,
    load_cells,
    prefetch,
    spread,
    store,
)
from mixmod.models._compiled.posteriors import factorise, invert, pair, solve
from mixmod.models._compiled.tiles import (
    CHUNK,
    MOST_IN_LANES,
    STRIP,
    add_products,
    as_array,
    fill_tiles,
    find_members,
    in_fours,
    look_ahead,
    loop,
    multiply,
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

#: Woodbury's distance is a difference, which magnifies rounding by about the trace of ΛᵀΨ⁻¹Λ. Beyond this
#: a cluster sums its residuals' squares instead.
_MAGNIFICATION = 1e4


class _Work(NamedTuple):
    """What measuring needs, and leaves for gathering.

    Attributes:
        projection: Ψ⁻¹Λ, `in_fours`.
        products: likewise the pairs that each observed cell adds to M. Empty without gaps.
        cancels: (K,) whether Woodbury's distance would.
        scratch: (2, d, TILE).
        factors: (K, tiles, at least q, TILE) the posterior means z, for the last so many tiles.
        roots: (K, tiles, at least the pairs, TILE) of M likewise. Without gaps, one tile serves all.
    """

    means: np.ndarray
    precisions: np.ndarray
    log_noise: np.ndarray
    loadings: np.ndarray
    projection: np.ndarray
    products: np.ndarray
    cancels: np.ndarray
    tiles: np.ndarray
    scratch: np.ndarray
    factors: np.ndarray
    roots: np.ndarray


class _Sums(NamedTuple):
    """What gathering needs. A row's *terms* are r·u·z, then r, then the pairs of r·u·zzᵀ + r·M⁻¹.

    Attributes:
        observed: (2, K, width) sums of r·u·e and r·u·e² over each column's observed cells.
        cross: (K, at least q, width) sums of r·u·z times [e, 1, z]. Empty without second moments.
        missing: (K, at least the terms, width) their sums over the rows that miss each column, and then
            over all rows. Empty without gaps.
        lanes: (4, d + 3, K, LANES) ``observed`` and ``cross``, summed by tiles. Only for complete rows and
            one or two factors; else empty.
        members: (CHUNK,) room for a cluster's rows, as the rest are for their terms, deviations and gaps.
        covariances: (2, pairs, TILE) room for a tile's M⁻¹.
    """

    observed: np.ndarray
    cross: np.ndarray
    missing: np.ndarray
    lanes: np.ndarray
    members: np.ndarray
    terms: np.ndarray
    deviations: np.ndarray
    gaps: np.ndarray
    covariances: np.ndarray


class FactorForm:
    """A cell is loadings·z plus noise, so a missing one needs only sums of z and zzᵀ."""

    def __init__(self, kernel: LowRankKernel) -> None:
        assert kernel.loadings is not None
        self.origin, self.loadings = kernel.means, as_array(kernel.loadings)
        self.n_components, self.d, self.q = self.loadings.shape
        self.noise, self.log_noise = as_array(kernel.noise), as_array(kernel.log_noise)
        self.precisions = 1 / self.noise
        self.scaled = self.loadings * self.precisions[:, :, None]
        self.projection = in_fours(self.scaled)
        self.cancels = np.einsum("kdq,kdq->k", self.scaled, self.loadings) > _MAGNIFICATION
        self.means = widened(as_array(kernel.means), padded(self.d, STRIP))
        self.pairs = np.nonzero(np.tri(self.q, dtype=bool))
        #: (q, q) where each entry is among the pairs.
        self.places = np.empty((self.q, self.q), np.intp)
        self.places[self.pairs] = self.places[self.pairs[::-1]] = np.arange(len(self.pairs[0]))

    @cached_property
    def _products(self) -> np.ndarray:
        return in_fours(self.scaled[:, :, self.pairs[0]] * self.loadings[:, :, self.pairs[1]])

    @cached_property
    def _complete(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For complete rows: one tile of M's root as `factorise` leaves it, M⁻¹, and the log volume."""
        roots = np.linalg.cholesky(self.scaled.mT @ self.loadings + np.eye(self.q))
        inverses, diagonal = np.linalg.inv(roots), roots.diagonal(0, 1, 2)
        tile = room(self.n_components, 1, len(self.pairs[0]), TILE)
        tile[:, 0] = roots[:, *self.pairs, None]
        tile[:, 0, self.places.diagonal()] = 1 / diagonal[:, :, None]
        return tile, inverses.mT @ inverses, self.log_noise.sum(1) + 2 * np.log(diagonal).sum(1)

    def cost(self, missing: float) -> float:
        return self.n_components * (30 + self.d * (1 + self.q / 4 + (missing > 0) * self.q**2 / 8))

    def log_volume(self, has_gaps: bool) -> np.ndarray:
        return np.zeros(self.n_components) if has_gaps else self._complete[2]

    def prepare(self, piece: Piece, sheet: Sheet, together: bool) -> Run:
        d, q, n_pairs, tiles = self.d, self.q, len(self.pairs[0]), room_for_tiles(piece.values)
        kept = self.n_components, len(tiles) if together else -(-len(piece.values) // TILE)
        if piece.has_gaps:
            products, roots = self._products, room(*kept, padded(n_pairs, 4), TILE, make=np.empty)
        else:
            products, roots = self.projection[:0], self._complete[0]
        tables = self.means, self.precisions, self.log_noise, self.loadings, self.projection, products
        factors = room(*kept, padded(q, 4), TILE, make=np.empty)
        work = _Work(*tables, self.cancels, tiles, room(2, d, TILE, make=np.empty), factors, roots)

        def run(stages: int, weighing: Weighing, second_order: bool) -> list[np.ndarray]:
            has_gaps, n_rows = piece.has_gaps, min(len(piece.values), CHUNK)
            n_terms = padded(q + 1 + n_pairs if has_gaps and second_order else q, 4)
            width = padded(d + 1 if has_gaps else d + 1 + q, LANES)
            stride = max(width, self.means.shape[1]) + LANES
            by_tiles = q <= 2 and not has_gaps and self.noise.size <= MOST_IN_LANES
            sums = _Sums(
                room(2, *self.means.shape),
                room(self.n_components, padded(q, 4) * second_order, width),
                room(self.n_components, n_terms * has_gaps, width),
                room(by_tiles * (4 if second_order else 1), d + 3, self.n_components, LANES),
                np.empty(CHUNK, np.intp),
                room(n_rows, n_terms),
                room(n_rows * second_order, stride),
                room(n_rows * has_gaps, stride),
                room(2, n_pairs, TILE, make=np.empty),
            )
            _run(piece.values, stages, sheet, weighing, work, sums)
            if by_tiles:
                found = over_lanes(sums.lanes)
                sums.observed[: 1 + second_order, :, :d] += found[:2, :d].mT
                sums.cross[:, :2, : d + 1 + q] += found[2:, : d + 1 + q].transpose(2, 0, 1)
            return list(sums[:3])

        return run

    def moments(self, sums: list[np.ndarray], count: Tensor, weight: Tensor, second_order: bool) -> Moments:
        d, q, loadings = self.d, self.q, self.loadings
        (first, second), cross, missing = sums[0][:, :, :d], sums[1][:, :q], sums[2]
        has_gaps = missing.size > 0
        if has_gaps:
            first = first + np.einsum("kqd,kdq->kd", missing[:, :q, :d], loadings)
        if not second_order:
            return Moments(self.origin, count, weight, torch.from_numpy(first))
        if has_gaps:
            grams = missing[:, q + 1 + self.places]
            expected = np.einsum("kpqd,kdq->kdp", grams[..., :d], loadings)
            second = second + (expected * loadings).sum(2) + missing[:, q, :d] * self.noise
            latent, latent_second, cross = missing[:, :q, d], grams[..., d], cross[:, :, :d].mT + expected
        else:
            latent_second = cross[:, :, d + 1 : d + 1 + q] + count.numpy()[:, None, None] * self._complete[1]
            latent, cross = cross[:, :, d], cross[:, :, :d].mT
        parts = (torch.from_numpy(part.copy()) for part in (first, second, latent, latent_second, cross))
        return Moments(self.origin, count, weight, *parts)


@loop
def _run(values: np.ndarray, stages: int, sheet: Sheet, weighing: Weighing, work: _Work, sums: _Sums) -> None:
    for low in range(0, len(values), CHUNK):
        high, column = min(low + CHUNK, len(values)), low % sheet.squared.shape[1]
        fill_tiles(values, low, high, work.tiles)
        if stages & MEASURE:
            for first in range(low, high, TILE):
                _measure(values, first, column + first - low, sheet, work)
        if stages & WEIGH:
            weigh(low, high, sheet, weighing)
        if stages & GATHER and len(sums.lanes) and occupancy(sheet.counted, column, high - low) > 0.4:
            _gather_tiles(low, high, column, sheet.weighted, work, sums.lanes)
        elif stages & GATHER:
            for k in range(len(work.means)):
                count = find_members(sheet.counted, k, column, high - low, sums.members)
                if count:
                    _gather_cells(values, low, column, k, count, sheet.weighted, work.means, sums)
                    _gather_factors(low, column, k, count, sheet, work, sums)


@step
def _measure(values: np.ndarray, first: int, column: int, sheet: Sheet, work: _Work) -> None:
    """One tile, which starts at row ``first``."""
    (n_components, d, q), has_gaps = work.loadings.shape, len(work.products) > 0
    tile, seen, deviations = work.tiles[first % CHUNK // TILE], work.scratch[0], work.scratch[1]
    place = first // TILE % work.factors.shape[1]
    if has_gaps:
        for j in range(d):
            store(seen, (j, 0), if_observed(load(tile, (j, 0), TILE), 1.0, 0.0))
    for k in range(n_components):
        factors, root = work.factors[k, place], work.roots[k, place if has_gaps else 0]
        if q <= 2 and not (has_gaps or work.cancels[k]):
            add_to(
                sheet.squared,
                (k, column),
                _project_few(values, first, k, work, factors) - solve(root, factors, q),
            )
            continue
        look_ahead(values, first, k, n_components)
        total = volume = spread(0.0, TILE)
        for j in range(d):
            cells = load(tile, (j, 0), TILE)
            deviation = cells - at(work.means, (k, j))
            if has_gaps:
                deviation = if_observed(cells, deviation, 0.0)
                volume = if_observed(cells, volume + at(work.log_noise, (k, j)), volume)
            store(deviations, (j, 0), deviation)
            total += deviation * at(work.precisions, (k, j)) * deviation
        multiply(work.projection[k], q, deviations, factors)
        if has_gaps:
            multiply(work.products[k], q * (q + 1) // 2, seen, root)
            add_to(sheet.volumes, (k, column), volume + factorise(root, q))
        total -= solve(root, factors, q)
        if work.cancels[k]:
            total = spread(0.0, TILE)
            for a in range(q):
                total += load(factors, (a, 0), TILE) * load(factors, (a, 0), TILE)
            for j in range(d):
                residual = load(deviations, (j, 0), TILE)
                for a in range(q):
                    residual -= load(factors, (a, 0), TILE) * at(work.loadings, (k, j, a))
                residual = if_observed(load(tile, (j, 0), TILE), residual, 0.0)
                total += residual * at(work.precisions, (k, j)) * residual
        add_to(sheet.squared, (k, column), total)


@step
def _project_few(values: np.ndarray, first: int, k: int, work: _Work, factors: np.ndarray) -> Any:
    """eᵀΨ⁻¹e of a complete tile, with ΛᵀΨ⁻¹e for one or two factors left in ``factors``.

    No deviation is stored, so the tile alone fills the cache. The work is then so quick that memory must
    keep up with it: each column asks for a little of the next chunk.
    """
    tile, table = work.tiles[first % CHUNK // TILE], work.projection[k, 0]
    d, each = len(tile), -(-TILE // (8 * len(work.means)))
    total = left = right = spread(0.0, TILE)
    for j in range(d):
        for line in range((k * d + j) * each, min((k * d + j + 1) * each, TILE * d // 8)):
            prefetch(values, (first + CHUNK, 8 * line))
        deviation = load(tile, (j, 0), TILE) - at(work.means, (k, j))
        total += deviation * at(work.precisions, (k, j)) * deviation
        left += deviation * at(table, (j, 0))
        right += deviation * at(table, (j, 1))
    store(factors, (0, 0), left)
    store(factors, (1, 0), right)
    return total


@step
def _gather_tiles(
    low: int, high: int, column: int, weighted: np.ndarray, work: _Work, lanes: np.ndarray
) -> None:
    d, n_tiles, first_tile = (
        work.tiles.shape[1],
        (high - low + TILE - 1) // TILE,
        low // TILE % work.factors.shape[1],
    )
    for j in range(d + 3 if len(lanes) > 1 else d):
        for k in range(len(work.means)):
            first = second = left = right = spread(0.0, TILE)
            for tile in range(n_tiles):
                if j < d:
                    deviation = load(work.tiles, (tile, j, 0), TILE) - at(work.means, (k, j))
                elif j == d:
                    deviation = spread(1.0, TILE)
                else:
                    deviation = load(work.factors, (k, first_tile + tile, j - d - 1, 0), TILE)
                term = deviation * load(weighted, (k, column + tile * TILE), TILE)
                first += term
                if len(lanes) > 1:
                    second += term * deviation
                    left += term * load(work.factors, (k, first_tile + tile, 0, 0), TILE)
                    right += term * load(work.factors, (k, first_tile + tile, 1, 0), TILE)
            add_to(lanes, (0, j, k, 0), fold(first))
            if len(lanes) > 1:
                add_to(lanes, (1, j, k, 0), fold(second))
                add_to(lanes, (2, j, k, 0), fold(left))
                add_to(lanes, (3, j, k, 0), fold(right))


@step
def _gather_cells(
    values: np.ndarray,
    low: int,
    column: int,
    k: int,
    count: int,
    weighted: np.ndarray,
    means: np.ndarray,
    sums: _Sums,
) -> None:
    """Sum cluster k's deviations, and lay them and the gaps out for `_gather_factors`."""
    for j in range(0, means.shape[1], STRIP):
        mean = load(means, (k, j), STRIP)
        first = second = spread(0.0, STRIP)
        for slot in range(count):
            i = sums.members[slot]
            cells = load_cells(values, (low + i, j), STRIP)
            deviation = cells - mean
            if len(sums.gaps):
                deviation = if_observed(cells, deviation, 0.0)
                store(sums.gaps, (slot, j), if_observed(cells, 0.0, 1.0))
            term = deviation * at(weighted, (k, column + i))
            first += term
            if len(sums.deviations):
                store(sums.deviations, (slot, j), deviation)
                second += term * deviation
        add_to(sums.observed, (0, k, j), first)
        add_to(sums.observed, (1, k, j), second)


@step
def _gather_factors(
    low: int, column: int, k: int, count: int, sheet: Sheet, work: _Work, sums: _Sums
) -> None:
    (_, d, q), has_gaps, second_order = work.loadings.shape, len(sums.gaps) > 0, len(sums.deviations) > 0
    if not (has_gaps or second_order):
        return
    first_tile, inverted = low // TILE % work.factors.shape[1], -1
    inverse, covariance = sums.covariances[0], sums.covariances[1]
    for slot in range(count):
        i, terms = sums.members[slot], sums.terms[slot]
        tile, lane = first_tile + i // TILE, i % TILE
        factors, share, pull = (
            work.factors[k, tile],
            at(sheet.counted, (k, column + i)),
            at(sheet.weighted, (k, column + i)),
        )
        for a in range(q):
            terms[a] = pull * at(factors, (a, lane))
        if has_gaps:
            sums.gaps[slot, d] = 1.0
        else:
            sums.deviations[slot, d] = 1.0
            for a in range(q):
                sums.deviations[slot, d + 1 + a] = at(factors, (a, lane))
        if has_gaps and second_order:
            if tile != inverted:
                invert(work.roots[k, tile], q, inverse, covariance)
                for a in range(q):
                    term = load(sheet.weighted, (k, column + i - lane), TILE) * load(factors, (a, 0), TILE)
                    for b in range(a + 1):
                        spreads = load(covariance, (pair(a, b), 0), TILE)
                        spreads *= load(sheet.counted, (k, column + i - lane), TILE)
                        store(covariance, (pair(a, b), 0), spreads + term * load(factors, (b, 0), TILE))
                inverted = tile
            terms[q] = share
            for entry in range(len(covariance)):
                terms[np.uintp(q + 1 + entry)] = at(covariance, (entry, lane))
    add_products(sums.cross[k], sums.terms, sums.deviations, count, False)
    add_products(sums.missing[k], sums.terms, sums.gaps, count, False)
