"""Factor covariances, compiled. The plain form is `LowRankKernel`.

The factors' posterior precision is M = I + ΛᵀΨ⁻¹Λ over a row's observed cells. With gaps each row has its
own, and a tile's are factorised side by side. A symmetric or triangular q × q matrix is kept as its *pairs*:
entry (a, b) with b ≤ a is at a(a + 1)/2 + b.
"""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mixmod.models._compiled.form import Gather, Piece
from mixmod.models._compiled.packs import (
    LANES,
    TILE,
    add_to,
    at,
    if_observed,
    load,
    load_cells,
    log,
    spread,
    sqrt,
    store,
)
from mixmod.models._compiled.tiles import (
    STRIP,
    add_products,
    as_array,
    fill_tile,
    find_members,
    in_fours,
    loop,
    multiply,
    padded,
    room,
    step,
    widened,
)
from mixmod.models._covariance.low_rank_kernel import LowRankKernel
from mixmod.models._covariance.moments import Moments

_CHUNK = 64  # The rows that each cluster sums in turn, while they are in the cache.
#: Woodbury's distance is a difference, which magnifies rounding by about the trace of ΛᵀΨ⁻¹Λ. Beyond this
#: a cluster sums its residuals' squares instead.
_MAGNIFICATION = 1e4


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
        """What each observed cell adds to M."""
        return in_fours(self.scaled[:, :, self.pairs[0]] * self.loadings[:, :, self.pairs[1]])

    @cached_property
    def _complete(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For complete rows: one tile of M's root as `_factorise` leaves it, M⁻¹, and the log volume."""
        roots = np.linalg.cholesky(self.scaled.mT @ self.loadings + np.eye(self.q))
        inverses, diagonal = np.linalg.inv(roots), roots.diagonal(0, 1, 2)
        tile = room(self.n_components, 1, len(self.pairs[0]), TILE)
        tile[:, 0] = roots[:, *self.pairs, None]
        tile[:, 0, self.places.diagonal()] = 1 / diagonal[:, :, None]
        return tile, inverses.mT @ inverses, (self.log_noise.sum(1) + 2 * np.log(diagonal).sum(1))[:, None]

    def cost(self, missing: float) -> float:
        return self.n_components * (30 + self.d * (1 + self.q / 4 + (missing > 0) * self.q**2 / 8))

    def measure(self, piece: Piece, squared: np.ndarray, volumes: np.ndarray) -> Gather:
        tiles = self.n_components, -(-len(piece.values) // TILE)
        factors = room(*tiles, padded(self.q, 4), TILE, make=np.empty)
        if piece.has_gaps:
            products, roots = self._products, room(*tiles, padded(len(self.pairs[0]), 4), TILE, make=np.empty)
        else:
            products, roots = self.projection[:0], self._complete[0]
            volumes += self._complete[2]
        noise, loadings = (self.precisions, self.log_noise), (self.loadings, self.projection, products)
        scratch = room(3, self.d, TILE)
        _measure(
            piece.values,
            self.means,
            *noise,
            *loadings,
            self.cancels,
            scratch,
            factors,
            roots,
            squared,
            volumes,
        )

        def gather(counted: np.ndarray, weighted: np.ndarray, second_order: bool) -> list[np.ndarray]:
            return self._sums(piece, factors, roots, counted, weighted, second_order)

        return gather

    def _sums(
        self,
        piece: Piece,
        factors: np.ndarray,
        roots: np.ndarray,
        counted: np.ndarray,
        weighted: np.ndarray,
        second_order: bool,
    ) -> list[np.ndarray]:
        n_components, d, q, has_gaps = self.n_components, self.d, self.q, piece.has_gaps
        # A row's terms are r·u·z, then r, then the pairs of r·u·zzᵀ + r·M⁻¹.
        n_terms = q + 1 + len(self.pairs[0]) if has_gaps and second_order else q
        covariances = roots[:0]
        if n_terms > q:
            covariances = room(*roots.shape, make=np.empty)
            _invert(roots, q, room(len(self.pairs[0]), TILE), covariances)
        # Beside the deviations stand 1, and for complete rows z, so that the same products sum the terms.
        width = padded(d + 1 if has_gaps else d + 1 + q, LANES)
        observed = room(2, *self.means.shape)
        cross = room(n_components, padded(q, 4) if second_order else 0, width)
        missing = room(n_components, padded(n_terms, 4) if has_gaps else 0, width)
        scratch = (
            np.empty(_CHUNK, np.intp),
            room(_CHUNK, padded(n_terms, 4)),
            room(2, _CHUNK, max(width, self.means.shape[1]), make=np.zeros),
        )
        weights = counted, weighted
        _gather(
            piece.values, self.means, q, factors, covariances, *weights, *scratch, observed, cross, missing
        )
        return [observed, cross, missing]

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


@step
def _pair(a: int, b: int) -> int:
    return (a * (a + 1) >> 1) + b


@step
def _factorise(root: np.ndarray, q: int) -> Any:
    """From the pairs of M - I to those of M's lower root, with reciprocals on its diagonal; and log det M."""
    log_determinant = spread(0.0, TILE)
    for a in range(q):
        diagonal = load(root, (_pair(a, a), 0), TILE) + 1.0
        for b in range(a):
            entry = load(root, (_pair(a, b), 0), TILE)
            for c in range(b):
                entry -= load(root, (_pair(a, c), 0), TILE) * load(root, (_pair(b, c), 0), TILE)
            entry *= load(root, (_pair(b, b), 0), TILE)
            store(root, (_pair(a, b), 0), entry)
            diagonal -= entry * entry
        store(root, (_pair(a, a), 0), 1.0 / sqrt(diagonal))
        log_determinant += log(diagonal)
    return log_determinant


@step
def _solve(root: np.ndarray, factors: np.ndarray, q: int) -> Any:
    """Overwrite p = ΛᵀΨ⁻¹e with z = M⁻¹p, and give pᵀz."""
    explained = spread(0.0, TILE)
    for a in range(q):
        entry = load(factors, (a, 0), TILE)
        for b in range(a):
            entry -= load(root, (_pair(a, b), 0), TILE) * load(factors, (b, 0), TILE)
        entry *= load(root, (_pair(a, a), 0), TILE)
        store(factors, (a, 0), entry)
        explained += entry * entry
    for a in range(q - 1, -1, -1):
        entry = load(factors, (a, 0), TILE)
        for b in range(a + 1, q):
            entry -= load(root, (_pair(b, a), 0), TILE) * load(factors, (b, 0), TILE)
        store(factors, (a, 0), entry * load(root, (_pair(a, a), 0), TILE))
    return explained


@loop
def _measure(
    values: np.ndarray,
    means: np.ndarray,
    precisions: np.ndarray,
    log_noise: np.ndarray,
    loadings: np.ndarray,
    projection: np.ndarray,
    products: np.ndarray,
    cancels: np.ndarray,
    scratch: np.ndarray,
    factors: np.ndarray,
    roots: np.ndarray,
    squared: np.ndarray,
    volumes: np.ndarray,
) -> None:
    (n, d), q, has_gaps = values.shape, loadings.shape[2], len(products) > 0
    tile, seen, deviations = scratch[0], scratch[1], scratch[2]
    for first in range(0, n, TILE):
        fill_tile(values, first, tile)
        if has_gaps:
            for j in range(d):
                store(seen, (j, 0), if_observed(load(tile, (j, 0), TILE), 1.0, 0.0))
        for k in range(len(means)):
            own, root = factors[k, first // TILE], roots[k, first // TILE if has_gaps else 0]
            total = volume = spread(0.0, TILE)
            for j in range(d):
                cells = load(tile, (j, 0), TILE)
                deviation = cells - at(means, (k, j))
                if has_gaps:
                    deviation = if_observed(cells, deviation, 0.0)
                    volume = if_observed(cells, volume + at(log_noise, (k, j)), volume)
                store(deviations, (j, 0), deviation)
                total += deviation * at(precisions, (k, j)) * deviation
            multiply(projection[k], deviations, own)
            if has_gaps:
                multiply(products[k], seen, root)
                add_to(volumes, (k, first), volume + _factorise(root, q))
            total -= _solve(root, own, q)
            if cancels[k]:
                total = spread(0.0, TILE)
                for a in range(q):
                    total += load(own, (a, 0), TILE) * load(own, (a, 0), TILE)
                for j in range(d):
                    residual = load(deviations, (j, 0), TILE)
                    for a in range(q):
                        residual -= load(own, (a, 0), TILE) * at(loadings, (k, j, a))
                    residual = if_observed(load(tile, (j, 0), TILE), residual, 0.0)
                    total += residual * at(precisions, (k, j)) * residual
            add_to(squared, (k, first), total)


@loop
def _invert(roots: np.ndarray, q: int, inverse: np.ndarray, covariances: np.ndarray) -> None:
    """M⁻¹ is VᵀV, where V is the ``inverse`` of M's root."""
    for k in range(len(roots)):
        for tile in range(roots.shape[1]):
            root = roots[k, tile]
            for a in range(q):
                scale = load(root, (_pair(a, a), 0), TILE)
                for b in range(a):
                    entry = spread(0.0, TILE)
                    for c in range(b, a):
                        entry -= load(root, (_pair(a, c), 0), TILE) * load(inverse, (_pair(c, b), 0), TILE)
                    store(inverse, (_pair(a, b), 0), entry * scale)
                store(inverse, (_pair(a, a), 0), scale)
            for a in range(q):
                for b in range(a + 1):
                    entry = spread(0.0, TILE)
                    for c in range(a, q):
                        entry += load(inverse, (_pair(c, a), 0), TILE) * load(inverse, (_pair(c, b), 0), TILE)
                    store(covariances, (k, tile, _pair(a, b), 0), entry)


@loop
def _gather(
    values: np.ndarray,
    means: np.ndarray,
    q: int,
    factors: np.ndarray,
    covariances: np.ndarray,
    counted: np.ndarray,
    weighted: np.ndarray,
    members: np.ndarray,
    terms: np.ndarray,
    scratch: np.ndarray,
    observed: np.ndarray,
    cross: np.ndarray,
    missing: np.ndarray,
) -> None:
    (n, d), deviations, gaps = values.shape, scratch[0], scratch[1]
    has_gaps, second_order = missing.shape[1] > 0, cross.shape[1] > 0
    for low in range(0, n, _CHUNK):
        for k in range(len(means)):
            count = find_members(counted[k], low, min(low + _CHUNK, n), members)
            for j in range(0, means.shape[1], STRIP):
                mean = load(means, (k, j), STRIP)
                first = second = spread(0.0, STRIP)
                for slot in range(count):
                    i = members[slot]
                    cells = load_cells(values, (i, j), STRIP)
                    deviation = cells - mean
                    if has_gaps:
                        deviation = if_observed(cells, deviation, 0.0)
                        store(gaps, (slot, j), if_observed(cells, 0.0, 1.0))
                    term = deviation * at(weighted, (k, i))
                    first += term
                    if second_order:
                        store(deviations, (slot, j), deviation)
                        second += term * deviation
                add_to(observed, (0, k, j), first)
                add_to(observed, (1, k, j), second)
            if count == 0 or not (has_gaps or second_order):
                continue
            for slot in range(count):
                i = members[slot]
                tile, lane, row = i // TILE, i % TILE, terms[slot]
                share, pair = at(counted, (k, i)), 0
                deviations[slot, d] = gaps[slot, d] = 1.0
                for a in range(q):
                    factor = at(factors, (k, tile, a, lane))
                    row[a] = term_a = factor * at(weighted, (k, i))
                    if not has_gaps:
                        deviations[slot, d + 1 + a] = factor
                    elif second_order:
                        for b in range(a + 1):
                            uncertainty = share * at(covariances, (k, tile, pair, lane))
                            row[np.uintp(q + 1 + pair)] = (
                                term_a * at(factors, (k, tile, b, lane)) + uncertainty
                            )
                            pair += 1
                if has_gaps and second_order:
                    row[q] = share
            add_products(cross[k], terms, deviations, count, False)
            add_products(missing[k], terms, gaps, count, False)
