"""From squared distances to weighted responsibilities, compiled: the density, the softmax and the sums."""

import math
from typing import NamedTuple

import numpy as np

from mixmod.models._compiled.packs import TILE, add_to, at, exp, if_below, load, log, spread, store
from mixmod.models._compiled.tiles import loop, room

#: Below exp(-32) of the best cluster a responsibility is lost in rounding. At zero, the moments skip the row.
_NEGLIGIBLE = -32.0


class Weighed(NamedTuple):
    """A piece's E-step.

    Attributes:
        counted: (K, N) r, the responsibilities times the rows' weights.
        weighted: (K, N) r·u, which is the same array for a Gaussian.
        totals: (4, K) the sums of r, of r·u and of r·log(1 + δ²/ν); and at [3, 0], the log-likelihood.
    """

    counted: np.ndarray
    weighted: np.ndarray
    totals: np.ndarray


def weigh(
    squared: np.ndarray,
    volumes: np.ndarray,
    peaks: np.ndarray,
    weights: np.ndarray,
    df: np.ndarray,
    sizes: np.ndarray,
) -> Weighed:
    """Overwrites ``squared`` (K, N). A row of weight zero, as padding is, adds nothing whatever it holds.

    Args:
        squared: the squared distances.
        volumes: (K, N) log det(2πΣ). It, ``peaks`` and ``sizes`` are one tile wide if all rows agree.
        peaks: (K, N) the log mixing weights, plus any constant of the density.
        weights: (N,) of the rows.
        df: (K,), or empty for Gaussians.
        sizes: (N,) each row's number of observed cells.
    """
    counted = room(*squared.shape, make=np.empty) if len(df) else squared
    totals = room(4, len(squared), TILE)
    _weigh(squared, volumes, peaks, weights, df, sizes, room(3, len(squared), TILE), counted, totals)
    return Weighed(counted, squared, totals.sum(2))


@loop
def _weigh(
    squared: np.ndarray,
    volumes: np.ndarray,
    peaks: np.ndarray,
    weights: np.ndarray,
    df: np.ndarray,
    sizes: np.ndarray,
    scratch: np.ndarray,
    counted: np.ndarray,
    totals: np.ndarray,
) -> None:
    n_components, is_t = len(squared), len(df) > 0
    odds, log_stretches, precisions = scratch[0], scratch[1], scratch[2]
    for first in range(0, len(weights), TILE):
        best, size = spread(-math.inf, TILE), load(sizes, (min(first, len(sizes) - TILE),), TILE)
        for k in range(n_components):
            fall = load(squared, (k, first), TILE)
            if is_t:
                ratio = fall * (1 / at(df, (k,)))
                stretch = ratio + 1.0
                shrink = 1.0 / stretch
                # The second term puts back what adding one rounded away, which a large ν would magnify.
                log_stretch = log(stretch) + (ratio - (stretch - 1.0)) * shrink
                store(log_stretches, (k, 0), log_stretch)
                store(precisions, (k, 0), (size * (1 / at(df, (k,))) + 1.0) * shrink)
                fall = (size + at(df, (k,))) * log_stretch
            fall += load(volumes, (k, min(first, volumes.shape[1] - TILE)), TILE)
            log_joint = load(peaks, (k, min(first, peaks.shape[1] - TILE)), TILE) - 0.5 * fall
            store(odds, (k, 0), log_joint)
            best = if_below(best, log_joint, log_joint, best)
        total = spread(0.0, TILE)
        for k in range(n_components):
            gap = load(odds, (k, 0), TILE) - best
            own = if_below(gap, _NEGLIGIBLE, 0.0, exp(gap))
            store(odds, (k, 0), own)
            total += own
        weight = load(weights, (first,), TILE)
        add_to(totals, (3, 0, 0), if_below(0.0, weight, weight * (log(total) + best), 0.0))
        weight = weight / total
        for k in range(n_components):
            share = if_below(0.0, weight, load(odds, (k, 0), TILE) * weight, 0.0)
            store(counted, (k, first), share)
            add_to(totals, (0, k, 0), share)
            if is_t:
                pull = if_below(0.0, share, share * load(precisions, (k, 0), TILE), 0.0)
                store(squared, (k, first), pull)
                add_to(totals, (1, k, 0), pull)
                add_to(
                    totals, (2, k, 0), if_below(0.0, share, share * load(log_stretches, (k, 0), TILE), 0.0)
                )
