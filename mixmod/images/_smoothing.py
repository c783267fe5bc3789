"""Potts smoothing of a map of probabilities, by mean field."""

from collections.abc import Iterable, Iterator
from itertools import chain, product

import numpy as np
from numpy.typing import ArrayLike

from mixmod._core.errors import check_integer, check_number
from mixmod.images._layers import as_marks, as_mask

_MAX_EVIDENCE = 8.0
_N_SWEEPS = 5
_WINDOW_CELLS = 2**20
_NEIGHBOURS = [(down, across) for down, across in product(range(3), repeat=2) if (down, across) != (1, 1)]


def smooth(
    probabilities: ArrayLike,
    strength: float = 1.0,
    *,
    mask: ArrayLike | None = None,
    marks: ArrayLike | None = None,
    max_evidence: float = _MAX_EVIDENCE,
    n_sweeps: int = _N_SWEEPS,
) -> np.ndarray:
    """Probabilities under a Potts prior, by which a pixel tends to share its 8 neighbours' cluster.

    A sweep sets each pixel's probabilities q in turn by log qₖ = eₖ + strength · Σ neighbours' qₖ + constant.
    The evidence e is the pixel's own log odds against its likeliest cluster, tempered to
    c·tanh(log odds / c). Modest odds pass unchanged, but those of hundreds of correlated bands, which no
    prior could move, stop at c. So does a probability that underflowed to zero.

    Args:
        probabilities: (rows, columns, K), from any fit. A pixel with NaN is masked.
        strength: the log odds that one certain neighbour adds to its cluster.
        mask: (rows, columns), True for the pixels to use. The others are no one's neighbour.
        marks: (rows, columns), 0 for unmarked. A pixel marked m stays in cluster m - 1.
        max_evidence: c. By default eight agreeing neighbours just outweigh any pixel. Infinity
            leaves the odds untempered.
        n_sweeps: how often each pixel is updated.

    Returns:
        A new (rows, columns, K) array, with NaN at masked pixels.

    Examples:
        >>> probabilities = mixture.predict_proba(cube.reshape(-1, n_bands)).reshape(rows, columns, -1)
        >>> labels = smooth(probabilities).argmax(axis=2)
    """
    whole = _as_window(probabilities)
    step = max(1, _WINDOW_CELLS // whole[0].size)
    windows = (whole[start : start + step] for start in range(0, len(whole), step))
    result, line = np.empty(whole.shape), 0
    for window in smooth_windows(
        windows,
        strength,
        mask=as_mask(mask, whole.shape[:2], "the map"),
        marks=as_marks(marks, whole.shape[:2], "the map"),
        max_evidence=max_evidence,
        n_sweeps=n_sweeps,
    ):
        result[line : line + len(window)] = window
        line += len(window)
    return result


def smooth_windows(
    windows: Iterable[ArrayLike],
    strength: float = 1.0,
    *,
    mask: ArrayLike | None = None,
    marks: ArrayLike | None = None,
    max_evidence: float = _MAX_EVIDENCE,
    n_sweeps: int = _N_SWEEPS,
) -> Iterator[np.ndarray]:
    """`smooth` for a map too large to hold, with the same result and the same options.

    ``windows`` gives (lines, columns, K) probabilities from the top down. The smoothed lines come back
    in order, in windows of other heights. ``mask`` and ``marks`` cover the whole map.
    """
    check_number("strength", strength, 0, 1e6)
    check_integer("n_sweeps", n_sweeps)
    if check_number("max_evidence", max_evidence) == 0:
        raise ValueError("max_evidence must be above zero")
    return smoothed(_checked(windows, mask, marks), strength, max_evidence, n_sweeps)


def smoothed(
    windows: Iterable[tuple[np.ndarray, np.ndarray | None]],
    strength: float,
    max_evidence: float = _MAX_EVIDENCE,
    n_sweeps: int = _N_SWEEPS,
) -> Iterator[np.ndarray]:
    """Smooth windows of probabilities, each given with its pixels' known clusters as for `pin`."""
    # A sweep updates even lines and then odd ones, so it carries news two lines at most.
    halo = 2 * n_sweeps
    held: list[np.ndarray] = []
    first = done = stop = 0  # Lines first:stop are held, and those before `done` have been given out.
    for evidence in chain((_evidence(*window, max_evidence) for window in windows), [None]):
        if evidence is not None:
            held.append(evidence)
            stop += evidence.shape[1]
        ready = stop if evidence is None else stop - halo
        if ready - done >= (1 if evidence is None else 6 * halo):
            lines = np.concatenate(held, axis=1)
            keep = max(ready - halo, first)
            held = [lines[:, keep - first :].copy()]
            field = _mean_field(lines, first, strength, n_sweeps)[:, done - first : ready - first]
            first, done = keep, ready
            yield from _as_probabilities(field)


def _as_window(probabilities: ArrayLike) -> np.ndarray:
    window = np.asarray(probabilities)
    if window.ndim != 3 or window.size == 0:
        raise ValueError(
            f"probabilities must be rows × columns × clusters, not of shape {window.shape}; "
            "reshape the result of predict_proba to (rows, columns, -1)"
        )
    return window


def _checked(
    windows: Iterable[ArrayLike], mask: ArrayLike | None, marks: ArrayLike | None
) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
    """A user's windows with NaN where masked, each with its known clusters."""
    layers = [None if layer is None else np.asarray(layer) for layer in (mask, marks)]
    start, line_shape = 0, None
    for window in map(_as_window, windows):
        line_shape = line_shape or window.shape[1:]
        if window.shape[1:] != line_shape:
            raise ValueError(f"a window has (columns, clusters) {window.shape[1:]}, after {line_shape}")
        where = f"the window from line {start}"
        lines = [None if layer is None else layer[start : start + len(window)] for layer in layers]
        used, marked = as_mask(lines[0], window.shape[:2], where), as_marks(lines[1], window.shape[:2], where)
        if used is not None:
            window = np.where(used[..., None], window, np.nan)
        top = window.max(axis=2)
        if (window < 0).any() or (top == 0).any() or (top > 1.001).any():
            raise ValueError("probabilities must be from 0 to 1, and not all 0; mask a pixel with NaN")
        if marked is not None and marked.max() > window.shape[2]:
            raise ValueError(f"there is a mark {marked.max()}, but only {window.shape[2]} clusters")
        start += len(window)
        yield window, None if marked is None else marked.astype(np.int64) - 1
    if any(layer is not None and len(layer) != start for layer in layers):
        raise ValueError(f"the mask or the marks have more lines than the {start} of the map")


def pin(window: np.ndarray, known: np.ndarray | None, own: float = 1, other: float = 0) -> np.ndarray:
    """Overwrite (lines, columns, K) values where (lines, columns) ``known`` is a cluster and not -1."""
    if known is not None:
        fixed = (known >= 0) & ~np.isnan(window[..., 0])
        window[fixed] = np.where(np.arange(window.shape[2]) == known[fixed, None], own, other)
    return window


def _evidence(window: np.ndarray, known: np.ndarray | None, max_evidence: float) -> np.ndarray:
    """(K, lines, columns) tempered log odds: NaN at masked pixels, and -inf for what a mark rules out."""
    odds = np.moveaxis(window, 2, 0).astype(np.float64, order="C")
    odds /= odds.max(axis=0)
    with np.errstate(divide="ignore"):
        evidence = np.log(odds, out=odds).astype(np.float32)
    if np.isfinite(max_evidence):
        evidence = float(max_evidence) * np.tanh(evidence / float(max_evidence))
    pin(np.moveaxis(evidence, 0, 2), known, own=0, other=-np.inf)
    return evidence


def _mean_field(evidence: np.ndarray, first_line: int, strength: float, n_sweeps: int) -> np.ndarray:
    """(K, lines, columns) probabilities, zero at masked pixels. ``evidence`` is overwritten.

    Pixels of one parity of line and column are never neighbours, so each such quarter is updated at
    once. Unlike updating all pixels together, this always lowers the free energy and cannot oscillate.
    """
    n_components, n_lines, n_columns = evidence.shape
    used = ~np.isnan(evidence[0])
    evidence[:, ~used] = 0
    bordered = np.zeros((n_components, n_lines + 2, n_columns + 2), dtype=np.float32)
    field = bordered[:, 1:-1, 1:-1]
    field[...] = _normalised(evidence.copy(), used)
    for _, parity, left in product(range(n_sweeps), range(2), range(2)):
        top = (parity - first_line) % 2
        own = evidence[:, top::2, left::2]
        log_odds = np.zeros(own.shape, dtype=np.float32)
        for down, across in _NEIGHBOURS:
            log_odds += bordered[:, top + down : n_lines + down : 2, left + across : n_columns + across : 2]
        log_odds *= strength
        log_odds += own
        field[:, top::2, left::2] = _normalised(log_odds, used[top::2, left::2])
    return field


def _normalised(log_odds: np.ndarray, used: np.ndarray) -> np.ndarray:
    log_odds -= log_odds.max(axis=0)
    odds = np.exp(log_odds, out=log_odds)
    odds *= used / odds.sum(axis=0)
    return odds


def _as_probabilities(field: np.ndarray) -> Iterator[np.ndarray]:
    """A field as small (lines, columns, K) windows that sum to one in float64, with NaN where masked."""
    step = max(1, _WINDOW_CELLS // field[:, 0].size)
    for start in range(0, field.shape[1], step):
        window = field[:, start : start + step].astype(np.float64)
        with np.errstate(invalid="ignore"):
            window /= window.sum(axis=0)
        yield np.moveaxis(window, 0, 2)
