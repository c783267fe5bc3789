"""Bringing the layers of a series onto one grid."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from mixmod._core.errors import Advice, Option
from mixmod.io.rasters._derived import (
    at_resolution,
    covers_same_ground,
    is_touched,
    on_grid_of,
    with_nodata,
)
from mixmod.io.rasters._sources import Georeference, Source, grid_difference, matrix_of
from mixmod.series._stack import Coding, Layer, Stack, Visit

#: Scenes of one orbit start a little apart from date to date. With less in common they are other places.
_LEAST_OVERLAP = 0.5


class _Hidden(Source):
    """One mask, decoded so that it can be averaged: 1 where a pixel is hidden."""

    def __init__(self, layer: Layer, coding: Coding, stack: Stack) -> None:
        source = layer.source
        super().__init__(source.name, (*source.shape[:2], 1), np.uint8, source.files, source.tile_lines or 1)
        self.georeference = source.georeference
        self._layer, self._coding, self._keep_clouds = layer, coding, stack.keep_clouds

    def load(self, start: int, stop: int) -> np.ndarray:
        stored = self._layer.source.load(start, stop)[..., self._layer.band, None]
        return self._coding.hidden(stored, self._keep_clouds).astype(np.uint8)


class _Touched:
    """The coding of a mask that was decoded and then resampled."""

    def hidden(self, values: np.ndarray, keep_clouds: bool = False) -> np.ndarray:
        return is_touched(values)


def on_one_grid(stack: Stack, nodata: float | None, resolution: float | None) -> Stack:
    """The stack with its bands resampled, its masks on their pixels, and a grid that covers every date.

    Masks hold 0 for clear, so ``nodata`` is for the bands alone.
    """
    ready = cache(lambda source: at_resolution(with_nodata(source, nodata), resolution))
    nearest = cache(lambda source, grid: on_grid_of(source, grid, average=False))

    def is_other_size(layer: Layer, grid: Source) -> bool:
        return bool(grid_difference(layer.source, grid)) and covers_same_ground(layer.source, grid)

    visits = []
    for visit in stack.visits:
        values = {name: Layer(ready(layer.source), layer.band) for name, layer in visit.values.items()}
        days, clouds = visit.days, list[tuple[Layer, Coding]]()
        for grid in [layer.source for layer in values.values()][:1]:
            for layer, coding in visit.clouds:
                if is_other_size(layer, grid):
                    layer, coding = Layer(on_grid_of(_Hidden(layer, coding, stack), grid), 0), _Touched()
                clouds.append((layer, coding))
            if days is not None and is_other_size(days, grid):
                days = Layer(nearest(days.source, grid), days.band)
        visits.append(Visit(values, clouds, days if values else None))
    return _covering(replace(stack, visits=visits))


def _covering(stack: Stack) -> Stack:
    """Layers that start on different pixels of one lattice go on the grid that covers them all."""
    sources = stack.sources()
    first = next((each for each in sources if each.georeference.transform is not None), sources[0])
    if not any(grid_difference(source, first) for source in sources):
        return stack
    corners = {source: _corner(source, first) for source in sources}
    origin = np.min(list(corners.values()), axis=0)
    size = np.max([corner + source.shape[:2] for source, corner in corners.items()], axis=0) - origin
    transform = first.georeference.transform
    moved = matrix_of(transform) @ np.array([[1, 0, origin[1]], [0, 1, origin[0]], [0, 0, 1]])
    grid = replace(first.georeference, transform=type(transform)(*moved[:2].ravel().tolist()))
    placed = stack.with_sources(lambda source: _Placed(source, corners[source] - origin, size, grid))
    return replace(placed, notes=(*stack.notes, "The dates' extents differ, and the grid covers them all."))


def _corner(source: Source, grid: Source) -> np.ndarray:
    """The row and column of ``grid`` at which a source starts, if it lies on that lattice."""
    difference = grid_difference(source, grid)
    if difference is None:
        return np.zeros(2, dtype=np.int64)
    own, other = source.georeference, grid.georeference
    if own.transform is not None and other.transform is not None and own.crs == other.crs:
        ends = np.array([[0, source.shape[1], 0], [0, 0, source.shape[0]], [1, 1, 1]])
        shifts = (np.linalg.solve(matrix_of(other.transform), matrix_of(own.transform) @ ends) - ends)[1::-1]
        corner = shifts[:, 0].round().astype(np.int64)
        common = (np.minimum(corner + source.shape[:2], grid.shape[:2]) - corner.clip(min=0)).clip(min=0)
        smaller = min(np.prod(source.shape[:2]), np.prod(grid.shape[:2]))
        if np.abs(shifts - corner[:, None]).max() < 0.01 and common.prod() >= _LEAST_OVERLAP * smaller:
            return corner
    names = " and ".join(each.files[0].name if each.files else each.name for each in (source, grid))
    cause = f"{names} are on different grids ({difference}); resample them to one, as "
    raise ValueError(Advice(cause, Option("resolution"), " does if only the pixels' size differs"))


class _Placed(Source):
    """A source on a larger grid, with no data around it."""

    def __init__(self, part: Source, corner: Sequence[int], size: Sequence[int], grid: Georeference) -> None:
        super().__init__(part.name, (*size, part.shape[2]), part.dtype, part.files, part.tile_lines or 1)
        self.bands, self.quantity, self.georeference = part.bands, part.units, grid
        self._part, self._top, self._left = part, int(corner[0]), int(corner[1])

    def load(self, start: int, stop: int) -> np.ndarray:
        shape, (rows, columns, _) = (stop - start, *self.shape[1:]), self._part.shape
        values = np.ma.MaskedArray(np.zeros(shape, self.dtype), np.ones(shape, dtype=bool))
        first, last = max(start, self._top), min(stop, self._top + rows)
        if first < last:
            part = self._part.load(first - self._top, last - self._top)
            values[first - start : last - start, self._left : self._left + columns] = part
        return values
