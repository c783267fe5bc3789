"""One colour for each cluster, for every plot, report and colour table."""

from functools import cache

import numpy as np

from mixmod._core.errors import check_integer

# Okabe and Ito's colours, which were chosen for colour-blind readers.
_FIRST = ("0072B2", "E69F00", "009E73", "CC79A7", "56B4E9", "D55E00", "F0E442")
_CHOSEN_WITH_CARE = 128

# From linear sRGB to cone responses, and from their cube roots to Oklab (Ottosson 2020).
_TO_CONES = np.array([[0.41222, 0.53633, 0.05145], [0.21190, 0.68070, 0.10740], [0.08830, 0.28172, 0.62998]])
_TO_OKLAB = np.array(
    [[0.21045, 0.79362, -0.00407], [1.97800, -2.42859, 0.45059], [0.02590, 0.78277, -0.80868]]
)
# Linear sRGB as it is seen without green cones (Machado, Oliveira and Fernandes 2009).
_DEUTERANOPIA = np.array([[0.367, 0.861, -0.228], [0.280, 0.673, 0.047], [-0.012, 0.043, 0.969]])


def colours(n_clusters: int) -> np.ndarray:
    """(K, 3) red, green and blue from 0 to 1. Cluster k has the same colour whatever K is.

    The first seven are Okabe and Ito's. Each of the next is the colour furthest from all before it,
    with and without red-green colour blindness. None is near white or black, which mean no data and ink.
    """
    palette = _palette()
    return palette[np.arange(check_integer("n_clusters", n_clusters)) % len(palette)] / 255


def _oklab(rgb: np.ndarray, seen_as: np.ndarray | None = None) -> np.ndarray:
    """From (n, 3) 8-bit sRGB to coordinates in which distance is perceived difference."""
    value = rgb / 255
    linear = np.where(value <= 0.04045, value / 12.92, ((value + 0.055) / 1.055) ** 2.4)
    if seen_as is not None:
        linear = (linear @ seen_as.T).clip(0, 1)
    return np.cbrt(linear @ _TO_CONES.T) @ _TO_OKLAB.T


@cache
def _palette() -> np.ndarray:
    steps = np.arange(0, 256, 8)
    grid = np.stack(np.meshgrid(steps, steps, steps), -1).reshape(-1, 3)
    lab = _oklab(grid)
    lightness, chroma = lab[:, 0], np.hypot(lab[:, 1], lab[:, 2])
    usable = grid[(lightness > 0.33) & (lightness < 0.88) & (chroma > 0.05) & (chroma < 0.22)]
    candidates = np.vstack([[list(bytes.fromhex(code)) for code in _FIRST], usable])
    usual, colour_blind = _oklab(candidates), _oklab(candidates, _DEUTERANOPIA)

    order: list[int] = []
    gap = np.full(len(candidates), np.inf)
    for position in range(_CHOSEN_WITH_CARE):
        # Rounding makes ties break alike on every machine.
        chosen = position if position < len(_FIRST) else int(gap.round(9).argmax())
        order.append(chosen)
        # Two dimensions cannot hold colours as far apart as three, so less distance must do.
        for space, factor in ((usual, 1.0), (colour_blind, 2.5)):
            gap = np.minimum(gap, factor * np.linalg.norm(space - space[chosen], axis=1))
    # The eye cannot tell more apart. The rest only differ, in an order that scatters neighbours.
    rest = np.flatnonzero(gap > 0)
    scattered = rest[np.argsort(np.arange(len(rest)) * (np.sqrt(5) - 1) / 2 % 1)]
    return candidates[[*order, *scattered]]
