"""The middle stage of a compiled pass: from distances to weighted responsibilities."""

import math

from mixmod.models._compiled.form import Sheet, Weighing
from mixmod.models._compiled.packs import (
    TILE,
    add_to,
    at,
    exp,
    if_below,
    load,
    load_cells,
    log,
    spread,
    store,
)
from mixmod.models._compiled.tiles import step

#: Below exp(-32) of the best cluster a responsibility is lost in rounding. At zero, its row can be skipped.
_NEGLIGIBLE = -32.0


@step
def weigh(low: int, high: int, sheet: Sheet, weighing: Weighing) -> None:
    """The density and the softmax. A row of weight zero adds nothing, whatever its distances are."""
    peaks, log_weights, sizes, constants, df, weights, scratch, totals, by_size = weighing
    n_components, is_t, zero = len(peaks), len(df) > 0, spread(0.0, TILE)
    for first in range(low, high, TILE):
        column, n_rows = first % sheet.squared.shape[1], min(TILE, high - first)
        size = load_cells(sizes, (0, first), TILE) if len(sizes) else spread(by_size.shape[1] - 1.0, TILE)
        best = spread(-math.inf, TILE)
        for k in range(n_components):
            fall = load(sheet.squared, (k, column), TILE)
            store(sheet.squared, (k, column), zero)
            if is_t:
                ratio = fall * (1 / at(df, (k,)))
                stretch = ratio + 1.0
                shrink = 1.0 / stretch
                # The second term puts back what adding one rounded away, which a large ν would magnify.
                log_stretch = log(stretch) + (ratio - (stretch - 1.0)) * shrink
                store(scratch, (1, k, 0), log_stretch)
                store(scratch, (2, k, 0), (size * (1 / at(df, (k,))) + 1.0) * shrink)
                fall = (size + at(df, (k,))) * log_stretch
            if len(sheet.volumes):
                fall += load(sheet.volumes, (k, column), TILE)
                store(sheet.volumes, (k, column), zero)
            store(scratch, (0, k, 0), at(peaks, (k,)) - 0.5 * fall)
            for lane in range(n_rows if len(log_weights) else 0):
                scratch[0, k, lane] += at(log_weights, (first + lane, k))
            for lane in range(n_rows if len(sizes) else 0):
                scratch[0, k, lane] += at(constants, (k, int(at(sizes, (0, first + lane)))))
            log_joint = load(scratch, (0, k, 0), TILE)
            best = if_below(best, log_joint, log_joint, best)
        total = zero
        for k in range(n_components):
            gap = load(scratch, (0, k, 0), TILE) - best
            odds = if_below(gap, _NEGLIGIBLE, 0.0, exp(gap))
            store(scratch, (0, k, 0), odds)
            total += odds
        weight = load_cells(weights, (0, first), TILE)
        add_to(totals, (3, 0, 0), if_below(0.0, weight, weight * (log(total) + best), 0.0))
        weight = weight / total
        for k in range(n_components):
            share = if_below(0.0, weight, load(scratch, (0, k, 0), TILE) * weight, 0.0)
            store(sheet.counted, (k, column), share)
            add_to(totals, (0, k, 0), share)
            if is_t:
                pull = if_below(0.0, share, share * load(scratch, (2, k, 0), TILE), 0.0)
                store(sheet.weighted, (k, column), pull)
                add_to(totals, (1, k, 0), pull)
                add_to(totals, (2, k, 0), if_below(0.0, share, share * load(scratch, (1, k, 0), TILE), 0.0))
            for lane in range(n_rows if len(sizes) else 0):
                by_size[k, int(at(sizes, (0, first + lane)))] += at(sheet.counted, (k, column + lane))
