"""Marks drawn as shapes: rectangles in JSON, or GeoJSON geometries."""

import json
import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mixmod._core.errors import listing, warn
from mixmod.io._paths import reading
from mixmod.io.rasters._raster import Raster

NAME_FIELDS = ("mark", "class", "label", "name")
_EXAMPLE = '{"marks": [{"name": "wheat", "rows": [10, 20], "columns": [5, 15]}]}'


@dataclass(frozen=True)
class Patch:
    """Pixels of one mark: where ``inside`` is True, in a window whose corner is (``top``, ``left``)."""

    name: str | int
    image: int
    top: int
    left: int
    inside: np.ndarray


def image_called(name: Any, rasters: Sequence[Raster]) -> int | None:
    """The position of the image with this name or file name."""
    for position, raster in enumerate(rasters):
        if name == raster.name:
            return position
    found = [at for at, raster in enumerate(rasters) if any(name == path.name for path in raster.files)]
    return found[0] if len(found) == 1 else None


def read_shapes(path: Path, rasters: Sequence[Raster], field: str | None, named: bool) -> Iterator[Patch]:
    """``named`` is False for a mask, whose shapes need no names."""
    with reading(path, "JSON"):
        content = json.loads(path.read_bytes())
    if isinstance(content, dict) and content.get("type") in ("FeatureCollection", "Feature"):
        return _geojson(path, content, rasters, field, named)
    entries = content.get("marks") if isinstance(content, dict) else content
    if not isinstance(entries, list):
        raise ValueError(f"{path.name} is neither GeoJSON features nor rectangles such as {_EXAMPLE}")
    return (
        _rectangle(f"rectangle {number} of {path.name}", entry, rasters, named)
        for number, entry in enumerate(entries, 1)
    )


def _name(where: str, value: Any, key: str | None) -> str | int:
    if isinstance(value, float) and value.is_integer():
        return int(value)
    if isinstance(value, bool) or not isinstance(value, str | int) or not str(value).strip():
        raise ValueError(f"{where} needs text or a whole number as its {key!r}, not {value!r}")
    return value.strip() if isinstance(value, str) else value


def _image(where: str, name: Any, rasters: Sequence[Raster]) -> int:
    position = 0 if name is None and len(rasters) == 1 else image_called(name, rasters)
    if position is None:
        problem = (
            "does not say which 'image' it is on" if name is None else f"is on the unknown image {name!r}"
        )
        raise ValueError(f"{where} {problem}; the images are {listing((each.name for each in rasters), 10)}")
    return position


def _rectangle(where: str, entry: Any, rasters: Sequence[Raster], named: bool) -> Patch:
    if not isinstance(entry, dict):
        raise ValueError(f"{where} must be an object, as in {_EXAMPLE}")
    if unknown := entry.keys() - {"name", "image", "rows", "columns"}:
        raise ValueError(
            f"{where} has {listing(sorted(unknown))}; its keys are name, image, rows and columns"
        )
    name = _name(where, entry.get("name"), "name") if named else 1
    image = _image(where, entry.get("image"), rasters)
    for key, length in zip(("rows", "columns"), rasters[image].shape, strict=False):
        span = entry.get(key)
        if not (isinstance(span, list) and [type(end) for end in span] == [int, int] and span[0] < span[1]):
            raise ValueError(
                f"{where} needs {key!r} as whole numbers [start, stop] with start < stop, not {span}"
            )
        if span[0] < 0 or span[1] > length:
            raise ValueError(
                f"{where} ({name!r}) has {key} {span}, outside {rasters[image].name}, "
                f"which has {length} {key}"
            )
    (top, bottom), (left, right) = entry["rows"], entry["columns"]
    return Patch(name, image, top, left, np.broadcast_to(True, (bottom - top, right - left)))


def _name_field(path: Path, properties: list[dict[str, Any]], field: str | None) -> str:
    keys = list(dict.fromkeys(key for each in properties for key in each if key != "image"))
    if field in keys:
        return str(field)
    usual = [key for wanted in NAME_FIELDS for key in keys if key.lower() == wanted]
    if field is None and len(usual or keys) == 1:
        return (usual or keys)[0]
    raise ValueError(
        f"say with field= (--field) which property of {path.name} names the marks; "
        f"its features have {listing(keys, 10) or 'none'}"
    )


def _geojson(
    path: Path, content: dict[str, Any], rasters: Sequence[Raster], field: str | None, named: bool
) -> Iterator[Patch]:
    from rasterio.crs import CRS
    from rasterio.features import is_valid_geom

    with reading(path, "GeoJSON"):
        features = list(content["features"]) if content["type"] == "FeatureCollection" else [content]
        properties = [dict(feature.get("properties") or {}) for feature in features]
        # Only an authority's code is taken: PROJ would also accept a path or a URL here.
        stated = content["crs"]["properties"]["name"].split(":") if content.get("crs") else None
        authority = stated[4 if stated[0].lower() == "urn" else 0] if stated else "OGC"
        crs = CRS.from_authority(authority, stated[-1] if stated else "CRS84")
    if not features:
        return
    key = _name_field(path, properties, field) if named else None
    extents = []
    for number, feature in enumerate(features, 1):
        with reading(path, f"GeoJSON at feature {number}"):
            if not feature.get("geometry") or not is_valid_geom(feature["geometry"]):
                raise ValueError("its geometry is missing or has too few points")
            extents.append(_extent(feature["geometry"]))
    if not stated and (np.abs(extents) > (360, 90, 360, 90)).any():
        crs = None
        if any(raster.crs for raster in rasters):
            warn(f"{path.name} names no CRS and is not in degrees, so it is taken in the image's CRS")

    for number, (feature, facts) in enumerate(zip(features, properties, strict=True), 1):
        where = f"feature {number} of {path.name}"
        name = _name(where, facts.get(key), key) if key else 1
        anywhere = facts.get("image") is None and all(raster.transform for raster in rasters)
        images = range(len(rasters)) if anywhere else [_image(where, facts.get("image"), rasters)]
        if stated and not all(rasters[at].crs and rasters[at].transform for at in images):
            raise ValueError(f"{where} is in map coordinates, but the image has no CRS and transform")
        with reading(path, f"GeoJSON at feature {number}"):
            burnt = [(at, _burn(feature["geometry"], crs, rasters[at])) for at in images]
        hits = [(at, *result) for at, result in burnt if result]
        if not hits:
            raise ValueError(
                f"{where} ({name!r}) covers the centre of no pixel of "
                f"{listing(rasters[at].name for at in images)}; check its place, size and CRS"
            )
        if not any(whole for *_, whole in hits):
            warn(f"{where} ({name!r}) reaches outside the image; the part inside is used")
        yield from (Patch(name, at, top, left, inside) for at, top, left, inside, _ in hits)


def _extent(geometry: dict[str, Any]) -> tuple[float, ...]:
    """West, south, east and north. rasterio's own ``bounds`` crashes on coordinates that are text."""

    def points(item: Any) -> list[Any]:
        if isinstance(item, dict):
            return points(item.get("geometries") or item["coordinates"])
        if not isinstance(item, list | tuple) or not item:
            raise ValueError(f"it has {item!r} where coordinates should be")
        if len(item) > 1 and all(isinstance(each, int | float) and math.isfinite(each) for each in item):
            return [item[:2]]
        return [point for each in item for point in points(each)]

    found = np.array(points(geometry), dtype=float)
    return (*found.min(axis=0), *found.max(axis=0))


def _burn(geometry: dict[str, Any], crs: Any, raster: Raster) -> tuple[int, int, np.ndarray, bool] | None:
    """The corner and pixels of a geometry's window, and whether it lies wholly on the raster."""
    from rasterio import Affine
    from rasterio._err import CPLE_BaseError
    from rasterio.errors import NotGeoreferencedWarning
    from rasterio.features import rasterize
    from rasterio.warp import transform_geom

    if crs and raster.crs and raster.transform and crs != raster.crs:
        try:
            geometry = transform_geom(crs, raster.crs, geometry)
        except CPLE_BaseError:  # beyond the part of the globe that the image's projection covers
            return None
    matrix = np.reshape(tuple(raster.transform or Affine.identity()), (3, 3))
    west, south, east, north = _extent(geometry)
    box = np.array([[west, west, east, east], [south, north, south, north], [1, 1, 1, 1]], dtype=float)
    corners = np.linalg.solve(matrix, box)[:2]
    low, high, size = corners.min(axis=1), corners.max(axis=1), np.array(raster.shape[1::-1])
    (left, top), (right, bottom) = np.clip([np.floor(low), np.floor(high) + 1], 0, size).astype(int).tolist()
    if right <= left or bottom <= top:
        return None
    window = Affine(*(matrix @ [[1, 0, left], [0, 1, top], [0, 0, 1]])[:2].ravel())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        inside = rasterize([geometry], (bottom - top, right - left), transform=window, dtype="uint8") > 0
    return (
        (top, left, inside, bool((low > -0.5).all() and (high < size + 0.5).all())) if inside.any() else None
    )
