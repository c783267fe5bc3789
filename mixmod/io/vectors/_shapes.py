"""Marks drawn as shapes: rectangles in JSON, or the features of a vector file."""

import json
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from mixmod._core.errors import Advice, Option, listing, warn
from mixmod.io._paths import reading
from mixmod.io.rasters._raster import Raster, source_of
from mixmod.io.vectors._burning import (
    all_points,
    burn,
    in_degrees,
    in_pixels,
    is_drawable,
    is_placed,
    map_crs,
)
from mixmod.io.vectors._features import FORMATS, Features, Part, from_geojson, read_layer

SHAPE_SUFFIXES = (".json", ".geojson", *FORMATS)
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


def read_shapes(
    path: Path, rasters: Sequence[Raster], layer: str | None, field: str | None, named: bool
) -> Iterator[Patch]:
    """``named`` is False for a mask, whose shapes need no names."""
    if path.suffix.lower() in FORMATS:
        return _patches(path, read_layer(path, layer), rasters, field, named)
    with reading(path, "JSON"):
        content = json.loads(path.read_bytes())
    if isinstance(content, dict) and content.get("type") in ("FeatureCollection", "Feature"):
        return _patches(path, from_geojson(path, content), rasters, field, named)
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
    if field is not None:
        found = [field] if field in keys else [key for key in keys if key.lower() == field.lower()]
    else:
        # QGIS gives every new layer an id.
        others = [key for key in keys if key.lower() not in ("id", "fid", "objectid")]
        found = [key for key in keys if key.lower() in NAME_FIELDS] or others or keys
        if len(found) > 1 and len({re.sub(r"\d+$", "#", key) for key in found}) == 1:
            warn(
                Advice(
                    f"{path.name}: the marks are named by {found[0]!r}, first of {listing(found)}; see ",
                    Option("field"),
                )
            )
            return found[0]
    if len(found) == 1:
        return found[0]
    raise ValueError(
        Advice(
            "say with ",
            Option("field"),
            f" which property of {path.name} names the marks; it has {listing(keys, 10) or 'none'}",
        )
    )


def _placed(path: Path, features: Features, raster: Raster) -> list[list[Part]]:
    """The drawable parts of each feature, in the columns and rows of an image."""
    from rasterio.crs import CRS

    geometries = [list(filter(is_drawable, parts)) for parts in features.geometries]
    georeference, crs, points = source_of(raster).georeference, features.crs, all_points(geometries)
    # QGIS draws an image that has no georeferencing below the x axis, under whatever CRS its project has.
    as_in_qgis = not is_placed(georeference) and len(points) > 0 and np.median(points[:, 1]) < 0
    if crs and not (is_placed(georeference) and map_crs(georeference)):
        if not (as_in_qgis and (np.abs(np.median(points, axis=0)) < raster.shape[1::-1]).all()):
            raise ValueError(
                f"{path.name} is in map coordinates, but the image has no CRS or grid: {raster.name}"
            )
        warn(
            f"{raster.name} has no georeferencing, so x and -y of {path.name} are taken as its column and row"
        )
    if as_in_qgis:
        return [
            [Part(kind, [each * (1, -1) for each in paths]) for kind, paths in parts] for parts in geometries
        ]
    if not crs and map_crs(georeference):
        if not in_degrees(points):
            warn(f"{path.name} names no CRS and is not in degrees, so it is taken in the image's CRS")
        else:
            crs = CRS.from_epsg(4326)
            if path.suffix.lower() in FORMATS:
                warn(f"{path.name} names no CRS, so it is taken as longitude and latitude")
    return in_pixels(geometries, crs, georeference)


def _is_blank(value: Any) -> bool:
    return value is None or (isinstance(value, float) and math.isnan(value)) or not str(value).strip()


def _patches(
    path: Path, features: Features, rasters: Sequence[Raster], field: str | None, named: bool
) -> Iterator[Patch]:
    """A feature that marks nothing is skipped and counted, unless all are such."""
    if not features.geometries:
        return
    key = _name_field(path, features.properties, field) if named else None
    all_placed = all(is_placed(source_of(raster).georeference) for raster in rasters)
    placed = cache(lambda image: _placed(path, features, rasters[image]))
    skipped: dict[str, list[int]] = {}
    cut: list[int] = []
    used: dict[str | int, bool] = {}
    for at, (parts, facts) in enumerate(zip(features.geometries, features.properties, strict=True)):
        where = f"feature {at + 1} of {path.name}"
        if not any(map(is_drawable, parts)):
            skipped.setdefault("has too few points" if parts else "has no geometry", []).append(at + 1)
            continue
        if key and _is_blank(facts.get(key)):
            skipped.setdefault(f"has no {key!r}", []).append(at + 1)
            continue
        name = _name(where, facts[key], key) if key else 1
        stated = None if _is_blank(facts.get("image")) else facts["image"]
        images = range(len(rasters)) if stated is None and all_placed else [_image(where, stated, rasters)]
        near = {image: burnt for image in images if (burnt := burn(placed(image)[at], rasters[image].shape))}
        hits = {image: burnt for image, burnt in near.items() if burnt.inside.any()}
        used[name] = used.get(name, False) or bool(hits)
        if not hits:
            names = listing(rasters[image].name for image in images)
            reason = f"covers the centre of no pixel of {names}" if near else f"lies outside {names}"
            skipped.setdefault(reason, []).append(at + 1)
        elif not any(burnt.whole for burnt in hits.values()):
            cut.append(at + 1)
        yield from (Patch(name, image, burnt.top, burnt.left, burnt.inside) for image, burnt in hits.items())

    reasons = "; ".join(f"{_which(numbers)} {reason}" for reason, numbers in skipped.items())
    total, count = len(features.geometries), sum(map(len, skipped.values()))
    if count == total:
        raise ValueError(f"no feature of {path.name} can be used: {reasons}; check their place, size and CRS")
    if count:
        lost = [name for name, is_used in used.items() if not is_used]
        without = f"; that leaves no pixel for {listing(lost)}" if lost else ""
        warn(
            f"{path.name}: used {total - count:,} of {total:,} features and skipped {count:,}: "
            + f"{reasons}{without}"
        )
    if cut:
        warn(f"{path.name}: {_which(cut)} reaches outside the image; the part inside is used")


def _which(numbers: list[int]) -> str:
    return f"feature {numbers[0]}" if len(numbers) == 1 else f"each of the features {listing(numbers, 3)}"
