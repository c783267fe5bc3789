"""A layer of whole numbers, kept as runs, so that its memory follows its outlines and not its area."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True, eq=False)
class Runs:
    """Pixels are counted line after line. From ``edges[i]`` to the next edge they have ``values[i]``.

    The first edge is 0, and so is the last value. No method changes a layer.
    """

    width: int
    edges: np.ndarray = field(default_factory=lambda: np.zeros(1, np.int64))
    values: np.ndarray = field(default_factory=lambda: np.zeros(1, np.int32))

    @classmethod
    def of_lines(cls, width: int, windows: Iterable[np.ndarray]) -> "Runs":
        """From (lines, width) windows that follow one another from the top."""
        edges, values, first = [], [], 0
        for window in windows:
            flat = window.ravel()
            changes = _changes(flat)
            edges.append(first + changes)
            values.append(flat[changes])
            first += len(flat)
        return _merged(width, np.concatenate([*edges, [first]]), np.concatenate([*values, [0]]))

    @classmethod
    def of_spans(cls, width: int, starts: np.ndarray, stops: np.ndarray) -> "Runs":
        """1 inside any of these spans, which may overlap."""
        edges = np.unique(np.concatenate([[0], starts, stops]))
        opened, closed = (np.searchsorted(np.sort(ends), edges, "right") for ends in (starts, stops))
        return _merged(width, edges, opened > closed)

    def at(self, lines: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """(lines, columns) the values where these cross."""
        return self._at(lines[:, None] * self.width + columns)

    def painted(self, shape: "Runs", value: int) -> "Runs":
        """With this value wherever ``shape`` is not 0."""
        return self._with(shape, lambda own, inside: np.where(inside, value, own))

    def within(self, shape: "Runs") -> "Runs":
        """With 0 wherever ``shape`` is 0."""
        return self._with(shape, lambda own, inside: np.where(inside, own, 0))

    def without(self, value: int) -> "Runs":
        return _merged(self.width, self.edges, np.where(self.values == value, 0, self.values))

    def count(self, value: int) -> int:
        return int(np.diff(self.edges)[self.values[:-1] == value].sum())

    def equals(self, other: "Runs") -> bool:
        return np.array_equal(self.edges, other.edges) and np.array_equal(self.values, other.values)

    def rectangles(self, value: int) -> np.ndarray:
        """(n, 4) the top, bottom, left and right, as in slices, of rectangles that tile a value's pixels."""
        found = np.flatnonzero(self.values == value)
        if not found.size:
            return np.empty((0, 4), np.int64)
        starts, stops = self.edges[found], self.edges[found + 1]
        n_lines = (stops - 1) // self.width - starts // self.width + 1
        run = np.repeat(np.arange(len(found)), n_lines)
        lines = starts[run] // self.width + np.arange(len(run)) - (n_lines.cumsum() - n_lines)[run]
        left, right = ((ends[run] - lines * self.width).clip(0, self.width) for ends in (starts, stops))
        order = np.lexsort((lines, right, left))
        lines, left, right = lines[order], left[order], right[order]
        goes_on = (np.diff(lines) == 1) & (np.diff(left) == 0) & (np.diff(right) == 0)
        first, last = np.append(True, ~goes_on), np.append(~goes_on, True)
        boxes = np.stack([lines[first], lines[last] + 1, left[first], right[first]], axis=1)
        return boxes[np.argsort(boxes[:, 0], kind="stable")]

    def _at(self, positions: np.ndarray) -> np.ndarray:
        return self.values[np.searchsorted(self.edges, positions, "right") - 1]

    def _with(self, other: "Runs", combine: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> "Runs":
        edges = np.union1d(self.edges, other.edges)
        return _merged(self.width, edges, combine(self._at(edges), other._at(edges)))


def _changes(values: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.append(True, values[1:] != values[:-1]))


def _merged(width: int, edges: np.ndarray, values: np.ndarray) -> Runs:
    changes = _changes(values)
    return Runs(width, edges[changes].astype(np.int64), values[changes].astype(np.int32))
