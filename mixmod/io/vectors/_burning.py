"""From the coordinates of features to the pixels that they cover."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mixmod.io.rasters._sources import Georeference, matrix_of
from mixmod.io.vectors._features import Part

_FEWEST_POINTS = {"Point": 1, "LineString": 2, "Polygon": 4}


class Burnt(NamedTuple):
    """The pixels ``inside`` a window with this corner. ``whole`` is False if the shape leaves the image."""

    top: int
    left: int
    inside: np.ndarray
    whole: bool


def is_drawable(part: Part) -> bool:
    return all(len(path) >= _FEWEST_POINTS[part.kind] for path in part.paths)


def all_points(geometries: Sequence[Sequence[Part]]) -> np.ndarray:
    return np.concatenate(
        [np.empty((0, 2)), *(path for parts in geometries for part in parts for path in part.paths)]
    )


def in_degrees(points: np.ndarray) -> bool:
    return bool((np.abs(points) <= (360, 90)).all())


def map_crs(georeference: Georeference) -> Any:
    """The CRS of an image's map. RPCs, and ENVI's control points, are in degrees without saying so."""
    from rasterio.crs import CRS

    if georeference.crs or not georeference.control:
        return georeference.crs
    points = [(each.x, each.y) for each in georeference.control.get("gcps", ())]
    return CRS.from_epsg(4326) if in_degrees(np.reshape(points, (-1, 2))) else None


def is_placed(georeference: Georeference) -> bool:
    return georeference.transform is not None or bool(georeference.control)


def in_pixels(geometries: list[list[Part]], crs: Any, georeference: Georeference) -> list[list[Part]]:
    """The geometries with x as the column and y as the row. What has no place on the image's map is NaN."""
    from rasterio._err import CPLE_BaseError

    try:
        points = _to_pixels(all_points(geometries), crs, georeference)
    except CPLE_BaseError:
        if len(geometries) > 1:
            middle = len(geometries) // 2
            halves = (geometries[:middle], geometries[middle:])
            return [parts for half in halves for parts in in_pixels(half, crs, georeference)]
        points = np.full_like(all_points(geometries), np.nan)
    lengths = [len(path) for parts in geometries for part in parts for path in part.paths]
    paths = iter(np.split(points, np.cumsum(lengths)))
    return [[Part(part.kind, [next(paths) for _ in part.paths]) for part in parts] for parts in geometries]


def _to_pixels(points: np.ndarray, crs: Any, georeference: Georeference) -> np.ndarray:
    from rasterio.transform import GCPTransformer, RPCTransformer
    from rasterio.warp import transform

    if not (is_placed(georeference) and len(points)):
        return points
    target = map_crs(georeference)
    x, y = np.array(transform(crs, target, *points.T)) if crs and target and crs != target else points.T
    if georeference.transform is not None:
        matrix = matrix_of(georeference.transform)
        # Some global grids run from 0 to 360 degrees east.
        if target and target.is_geographic and matrix[0, 0] > 0 and matrix[0, 2] > -1:
            x = np.where(x < min(0, matrix[0, 2]), x + 360, x)
        with np.errstate(invalid="ignore"):
            return (np.stack([x, y], 1) - matrix[:2, 2]) @ np.linalg.inv(matrix[:2, :2]).T
    gcps, rpcs = georeference.control.get("gcps"), georeference.control.get("rpcs")
    with GCPTransformer(gcps) if gcps else RPCTransformer(rpcs) as transformer:
        heights = np.full(len(x), rpcs.height_off if rpcs and not gcps else 0.0)
        rows, columns = transformer.rowcol(x, y, heights, op=np.positive)
    return np.stack([columns, rows], 1)


def burn(parts: Sequence[Part], shape: Sequence[int]) -> Burnt | None:
    """The pixels under a point or line, or with their centre in a polygon. None if it is off the image."""
    from rasterio import Affine
    from rasterio.errors import NotGeoreferencedWarning
    from rasterio.features import rasterize

    points = all_points([parts])
    if not np.isfinite(points).all():
        return None
    low, high, size = points.min(axis=0), points.max(axis=0), np.array([shape[1], shape[0]])
    (left, top), (right, bottom) = np.clip([np.floor(low), np.floor(high) + 1], 0, size).astype(int).tolist()
    if right <= left or bottom <= top:
        return None
    shapes = []
    for kind, paths in parts:
        lists = [path.tolist() for path in paths]
        shapes.append(
            {"type": kind, "coordinates": {"Point": lists[0][0], "LineString": lists[0]}.get(kind, lists)}
        )
    with warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning):
        window = Affine(1, 0, left, 0, 1, top)
        inside = rasterize(shapes, (bottom - top, right - left), transform=window, dtype="uint8") > 0
    return Burnt(top, left, inside, bool((low > -0.5).all() and (high < size + 0.5).all()))
