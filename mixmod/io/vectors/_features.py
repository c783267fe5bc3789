"""The features of a GeoPackage, shapefile or GeoJSON file, as arrays of coordinates."""

import io
import math
import struct
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mixmod._core.errors import Advice, Option, listing
from mixmod.io._paths import reading

# How each format starts. GDAL picks a driver by content, and some drivers follow addresses.
FORMATS = {".gpkg": ("a GeoPackage", b"SQLite format 3\0"), ".shp": ("a shapefile", b"\0\0\x27\x0a")}
_KINDS = {1: "Point", 2: "LineString", 3: "Polygon"}


class Part(NamedTuple):
    """A Point, LineString or Polygon. Each path is (n, 2); a polygon has its outline, then its holes."""

    kind: str
    paths: list[np.ndarray]


@dataclass(frozen=True)
class Features:
    """For each feature, the parts of its geometry and its properties. ``crs`` is None if none is stated."""

    geometries: list[list[Part]]
    properties: list[dict[str, Any]]
    crs: Any


def read_layer(path: Path, layer: str | None) -> Features:
    """A layer of a GeoPackage or shapefile, through pyogrio."""
    import pyogrio.raw
    from rasterio.crs import CRS

    kind, magic = FORMATS[path.suffix.lower()]
    with path.open("rb") as stream:
        if stream.read(len(magic)) != magic:
            raise ValueError(
                f"{path.name} is not {kind}, whatever its name; nothing that it refers to is read"
            )
    for ending in (".shx", ".dbf") if path.suffix.lower() == ".shp" else ():
        if not (path.with_suffix(ending).exists() or path.with_suffix(ending.upper()).exists()):
            raise FileNotFoundError(f"{path.name} needs {path.stem}{ending} beside it; copy all of its files")
    with reading(path, kind):
        names = [str(name) for name, geometry in pyogrio.list_layers(path) if geometry is not None]
    if not names:
        raise ValueError(f"{path.name} has no layer of points or polygons")
    if len(names) > 1 and layer not in names:
        raise ValueError(
            Advice(f"{path.name} has the layers {listing(names, 10)}; choose one with ", Option("variable"))
        )
    with reading(path, kind), warnings.catch_warnings(action="ignore"):
        facts, _, shapes, fields = pyogrio.raw.read(
            path, layer=layer if layer in names else names[0], force_2d=True
        )
        geometries = [[] if shape is None else list(_from_wkb(io.BytesIO(shape))) for shape in shapes]
        stated = facts["crs"] and "undefined" not in facts["crs"][:40].lower()
        crs = CRS.from_user_input(facts["crs"]) if stated else None
    columns = {str(name): values.tolist() for name, values in zip(facts["fields"], fields, strict=True)}
    properties = [{name: values[at] for name, values in columns.items()} for at in range(len(geometries))]
    return Features(geometries, properties, crs if crs and (crs.is_projected or crs.is_geographic) else None)


def _from_wkb(stream: io.BytesIO) -> Iterator[Part]:
    """The parts of a flat geometry in well-known binary, the form in which pyogrio gives it."""
    order = ">" if stream.read(1) == b"\0" else "<"

    def count() -> int:
        return int(struct.unpack(f"{order}I", stream.read(4))[0])

    def points(length: int) -> np.ndarray:
        return np.frombuffer(stream.read(16 * length), f"{order}f8").reshape(length, 2)

    code = count()
    if code not in _KINDS:
        for _ in range(count()):
            yield from _from_wkb(stream)
        return
    paths = [points(1)] if code == 1 else [points(count()) for _ in range(1 if code == 2 else count())]
    # An empty point is two NaNs.
    if paths and all(len(each) and np.isfinite(each).all() for each in paths):
        yield Part(_KINDS[code], paths)


def from_geojson(path: Path, content: dict[str, Any]) -> Features:
    """GeoJSON needs no driver. GDAL's would fetch a linked CRS, and drop a faulty geometry unexplained."""
    from rasterio.crs import CRS

    if isinstance(link := content.get("crs"), dict) and str(link.get("type")).lower() in ("link", "url"):
        raise ValueError(
            f"{path.name} gives its CRS as an address, which is never fetched; name it, as in EPSG:32633"
        )
    with reading(path, "GeoJSON"):
        features = list(content["features"]) if content["type"] == "FeatureCollection" else [content]
        properties = [dict(feature.get("properties") or {}) for feature in features]
        crs = None
        if content.get("crs"):
            # Only an authority's code is taken: PROJ would also accept a path or a URL here.
            words = content["crs"]["properties"]["name"].replace("/", ":").split(":")
            crs = CRS.from_authority(words[-3] if len(words) > 2 else words[0], words[-1])
    geometries = []
    for number, feature in enumerate(features, 1):
        with reading(path, f"GeoJSON at feature {number}"):
            geometries.append(list(_parts(feature.get("geometry"))))
    return Features(geometries, properties, crs)


def _parts(geometry: dict[str, Any] | None) -> Iterator[Part]:
    if not geometry:
        return
    if geometry["type"] == "GeometryCollection":
        for each in geometry["geometries"]:
            yield from _parts(each)
        return
    kind, coordinates = geometry["type"].removeprefix("Multi"), geometry["coordinates"]
    if kind not in _KINDS.values():
        raise ValueError(f"its geometry has the unknown type {geometry['type']!r}")
    for each in filter(None, coordinates if kind != geometry["type"] else [coordinates]):
        paths = {"Point": [[each]], "LineString": [each], "Polygon": each}[kind]
        yield Part(kind, [np.array([_point(point) for point in path]).reshape(-1, 2) for path in paths])


def _point(point: Any) -> tuple[float, float]:
    for value in point if isinstance(point, list) and len(point) > 1 else [[point]]:
        if not (isinstance(value, int | float) and math.isfinite(value)):
            raise ValueError(f"it has {value!r} where coordinates should be")
    return float(point[0]), float(point[1])
