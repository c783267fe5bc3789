"""Where another mark would help most."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import ndimage

from mixmod._cli._mark._scene import Window
from mixmod.images import Maps

_SIDE = 5  # Of a patch that is worth drawing. Averaging over it passes over lone pixels and thin borders.
_MOST_DOUBTS = 3
_LEAST_DOUBT = 0.15
_LEAST_NOVELTY = 1.0
_APART = 0.12  # The least distance between hints, as a share of the image's longer side.


def hints(
    maps: Sequence[Maps], windows: Sequence[Window], marks: Sequence[np.ndarray]
) -> list[dict[str, Any]]:
    """The patches that the map is least sure of, and the one that is least like any class.

    Each has its ``image``, ``row`` and ``column``, and the two clusters that it is ``between``, or none.
    The arguments have an entry for each image; ``marks`` lie on the same grids as the maps.
    """
    free = [
        (each.labels >= 0) & ~ndimage.maximum_filter(own > 0, _SIDE)
        for each, own in zip(maps, marks, strict=True)
    ]
    doubt = [_averaged(each.uncertainty) for each in maps]
    novelty = [_averaged(np.minimum(each.novelty, 2)) for each in maps if each.novelty is not None]
    found = []
    for scores, least in [(doubt, _LEAST_DOUBT)] * _MOST_DOUBTS + [(novelty, _LEAST_NOVELTY)] * bool(novelty):
        left = [np.where(allowed, score, 0) for allowed, score in zip(free, scores, strict=True)]
        image = int(np.argmax([each.max() for each in left]))
        if left[image].max() < least:
            continue
        line, column = map(int, np.unravel_index(left[image].argmax(), left[image].shape))
        shares = np.nansum(maps[image].probabilities[_around(line, column, _SIDE // 2)], axis=(0, 1))
        free[image][_around(line, column, max(_SIDE, round(_APART * max(free[image].shape))))] = False
        between = np.argsort(-shares)[:2].tolist() if scores is doubt else []
        step = windows[image].step
        found.append({"image": image, "row": line * step, "column": column * step, "between": between})
    return found


def _averaged(layer: np.ndarray) -> np.ndarray:
    return ndimage.uniform_filter(np.nan_to_num(layer), _SIDE, mode="constant")


def _around(line: int, column: int, reach: int) -> tuple[slice, slice]:
    return slice(max(0, line - reach), line + reach + 1), slice(max(0, column - reach), column + reach + 1)
