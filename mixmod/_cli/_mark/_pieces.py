"""The pixels that a refit is given: small images whole, and of large ones the marks and a sample."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from mixmod._cli._mark._drawing import Drawing
from mixmod._cli._mark._runs import Runs
from mixmod._cli._mark._scene import Piece, Scene, Window, preview_pixels

_TILE = 16  # Marks of a class that lie in touching tiles are cut out together.
_MOST_TILES = 1024  # Along a side.
_MARGIN = 4
_MOST_CUTS = 24  # For one class.
_CUTS_SHARE = 0.3  # Of the preview's pixels.


class Marked(NamedTuple):
    """A piece of an image, and its (lines, columns) marks as the classes' keys."""

    image: int
    piece: Piece
    keys: np.ndarray


class _Cut(NamedTuple):
    """A group of one class's marks: (n, 4) its ``boxes``, and which ``tiles`` of this ``side`` it is in."""

    image: int
    key: int
    boxes: np.ndarray
    tiles: np.ndarray
    side: int


class Cutter:
    """Keeps the pieces of the last refit, so that the next reads only around what has changed."""

    def __init__(self, scenes: Sequence[Scene]) -> None:
        self._scenes = scenes
        self._kept: dict[tuple[int, Window], Piece] = {}
        self.is_whole = all(scene.is_whole for scene in scenes)

    def pieces(self, drawing: Drawing) -> list[Marked]:
        """``drawing`` has marks on usable pixels only."""
        if self.is_whole:
            windows = [(image, scene.overview) for image, scene in enumerate(self._scenes)]
            marks = [drawing.layers[image].at(*window.grid) for image, window in windows]
            return self._read(windows, marks)
        cuts = [cut for key in drawing.marked for cut in self._cuts(drawing, key)]
        each = _CUTS_SHARE * preview_pixels(len(self._scenes[0].fitted)) / max(1, len(cuts))
        windows = [(cut.image, _window(cut, self._scenes[cut.image].overview, each)) for cut in cuts]
        marks = [_own(cut, drawing.layers[cut.image], at) for cut, (_, at) in zip(cuts, windows, strict=True)]
        samples = [
            Marked(image, scene.sample, np.zeros(scene.sample.usable.shape, np.int32))
            for image, scene in enumerate(self._scenes)
            if scene.sample.usable.any()
        ]
        return samples + self._read(windows, marks)

    def _read(self, windows: list[tuple[int, Window]], marks: list[np.ndarray]) -> list[Marked]:
        self._kept = {at: piece for at, piece in self._kept.items() if at in windows}
        for image, window in sorted(set(windows) - set(self._kept)):  # From the top, as files are decoded.
            self._kept[image, window] = self._scenes[image].piece(*window.grid)
        return [Marked(at[0], self._kept[at], keys) for at, keys in zip(windows, marks, strict=True)]

    def _cuts(self, drawing: Drawing, key: int) -> list[_Cut]:
        found = [
            (image, *group)
            for image, boxes in enumerate(drawing.rectangles(key))
            for group in _groups(boxes, self._scenes[image].raster.shape[:2])
        ]
        chosen = np.linspace(0, len(found) - 1, min(len(found), _MOST_CUTS)).astype(int)
        return [
            _Cut(image, key, boxes, groups == number, side)
            for image, boxes, groups, number, side in (found[at] for at in chosen)
        ]


def _groups(boxes: np.ndarray, shape: Sequence[int]) -> Iterator[tuple[np.ndarray, np.ndarray, int, int]]:
    """For each group of boxes: those, the tiles numbered by group, its own number, and a tile's side."""
    if not len(boxes):
        return
    side = max(_TILE, max(shape) // _MOST_TILES)
    tiles = np.zeros([length // side + 1 for length in shape], bool)
    for top, bottom, left, right in ((boxes - (0, 1, 0, 1)) // side).tolist():
        tiles[top : bottom + 1, left : right + 1] = True
    groups, count = ndimage.label(tiles, np.ones((3, 3)))
    numbers = groups[boxes[:, 0] // side, boxes[:, 2] // side]
    for number in range(1, count + 1):
        yield boxes[numbers == number], groups, number, side


def _window(cut: _Cut, image: Window, most: float) -> Window:
    """Around a cut. If it must be thinned, its grid goes through a marked pixel, so that no class is lost."""
    (top, _, left, _), (_, bottom, _, right) = cut.boxes.min(0) - _MARGIN, cut.boxes.max(0) + _MARGIN
    window = Window(max(0, top), min(image.bottom, bottom), max(0, left), min(image.right, right))
    step, (line, _, column, _) = window.thinned(most).step, cut.boxes[0]
    top, left = window.top + (line - window.top) % step, window.left + (column - window.left) % step
    return Window(*map(int, (top, window.bottom, left, window.right, step)))


def _own(cut: _Cut, layer: Runs, window: Window) -> np.ndarray:
    """Only the cut's own marks, since a mark in two pieces would be in the fit while it was held out."""
    lines, columns = window.grid
    is_own = (layer.at(lines, columns) == cut.key) & cut.tiles[np.ix_(lines // cut.side, columns // cut.side)]
    return is_own * np.int32(cut.key)
