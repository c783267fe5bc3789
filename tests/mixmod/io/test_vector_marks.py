"""Marks from vector files that pyogrio writes, against pixels worked out here."""

import json
import struct

import numpy as np
import pyogrio.raw
import pytest
import rasterio.warp
from numpy.testing import assert_array_equal
from raster_files import TRANSFORM, write_envi, write_tiff
from rasterio.control import GroundControlPoint

from mixmod._core.errors import MixmodWarning
from mixmod.io import Raster, open_raster, read_marks, read_mask
from support import shared

pytestmark = pytest.mark.filterwarnings("error", "ignore::PendingDeprecationWarning", "ignore:'crs' was not")
FIELD = Raster(np.zeros((20, 30, 2)), name="field", crs="EPSG:32633", transform=TRANSFORM)


def packed(pixels, crs):
    points = np.reshape(pixels, (-1, 2)) * [30, -30] + [500_000, 4_000_000]
    return np.transpose(rasterio.warp.transform("EPSG:32633", crs, *points.T)).astype("<f8").tobytes()


def point(column, row, crs="EPSG:32633"):
    return struct.pack("<BI", 1, 1) + packed([column, row], crs)


def polygon(*boxes, crs="EPSG:32633"):
    """The outline and then the holes, each as left, top, right and bottom."""
    rings = [packed([[a, b], [c, b], [c, d], [a, d], [a, b]], crs) for a, b, c, d in boxes]
    return struct.pack("<BII", 1, 3, len(rings)) + b"".join(struct.pack("<I", 5) + ring for ring in rings)


def save(path, shapes, crs="EPSG:32633", layer=None, kind="Unknown", **fields):
    columns = [
        np.array(values) if None not in values else np.array(values, object) for values in fields.values()
    ]
    pyogrio.raw.write(
        path, np.array(shapes, object), columns, list(fields), crs=crs, layer=layer, geometry_type=kind
    )
    return path


@pytest.mark.parametrize("crs", ["EPSG:32633", "EPSG:4326", "EPSG:3035"])
@pytest.mark.parametrize("suffix", [".gpkg", ".shp", ".geojson"])
def test_polygons_and_points_in_any_format_and_crs(tmp_path, suffix, crs):
    pair = (
        struct.pack("<BII", 1, 6, 2) + polygon((20, 1, 22, 3), crs=crs) + polygon((25, 15, 30, 20), crs=crs)
    )
    shapes = [polygon((2, 3, 9, 10), (4, 5, 6, 7), crs=crs), pair]
    areas = save(tmp_path / f"a{suffix}", shapes, crs, id=[1, 2], cover=["forêt", "eau"])
    spots = save(tmp_path / f"b{suffix}", [point(12.9, 18.1, crs)], crs, cover=["forêt"])
    expected = np.zeros((20, 30))
    expected[3:10, 2:9], expected[5:7, 4:6], expected[18, 12] = 1, 0, 1
    expected[1:3, 20:22] = expected[15:, 25:] = 2
    (layer,), names = read_marks([areas, spots], FIELD)
    assert names == ["forêt", "eau"]
    assert_array_equal(layer, expected)
    assert_array_equal(read_mask([areas, spots], FIELD)[0], expected > 0)


def test_stray_features_are_counted(tmp_path):
    shapes = [polygon((0, 0, 2, 2)), None, point(99, 3), polygon((5.1, 5.1, 5.3, 5.3)), point(7, 7)]
    path = save(tmp_path / "a.gpkg", shapes, cover=["a", "a", "b", "a", None])
    reasons = (
        "2 has no geometry.*3 lies outside.*4 covers the centre of no.*5 has no 'cover'.*no pixel for 'b'"
    )
    with pytest.warns(MixmodWarning, match=f"used 1 of 5 features and skipped 4.*{reasons}"):
        (layer,), names = read_marks(path, FIELD)
    assert (names, layer.sum(), layer[:2, :2].sum()) == (["a"], 4, 4)


def test_layers_fields_and_missing_parts(tmp_path):
    save(tmp_path / "a.gpkg", [point(1.5, 2.5)], layer="train", code=[7])
    path = save(tmp_path / "a.gpkg", [point(3.5, 4.5)], layer="test", level_1=["soil"], level_2=["sand"])
    with pytest.raises(ValueError, match="layers 'train', 'test'; choose one with variable="):
        read_marks(path, FIELD)
    assert read_marks(path, FIELD, variable="train")[1] == ["7"]
    assert read_marks(path, FIELD, variable="test", field="LEVEL_2")[1] == ["sand"]
    with pytest.warns(MixmodWarning, match="named by 'level_1'"):
        assert read_marks(path, FIELD, variable="test")[1] == ["soil"]
    path = save(tmp_path / "b.shp", [point(3.5, 4.5)], code=[1])
    assert read_marks(sorted(tmp_path.glob("b.*")), FIELD)[0][0][4, 3] == 1
    path.with_suffix(".prj").unlink()
    with pytest.warns(MixmodWarning, match="taken in the image's CRS"):
        assert read_marks(path, FIELD)[0][0][4, 3] == 1
    path.with_suffix(".shx").unlink()
    with pytest.raises(FileNotFoundError, match="needs b.shx"):
        read_marks(path, FIELD)


def test_a_ground_reference_drops_disputed_pixels(tmp_path):
    shapes = [polygon((0, 0, 3, 1)), polygon((2, 0, 5, 1)), point(2.5, 0.5)]
    path = save(tmp_path / "a.gpkg", shapes, code=[9, 4, 9])
    with pytest.warns(MixmodWarning, match="1 pixels are in more than one class"):
        (layer,), names = read_marks(path, FIELD, truth=True)
    assert (layer[0, :6].tolist(), names) == ([2, 2, 0, 1, 1, 0], ["4", "9"])


def test_control_points_place_a_feature(tmp_path):
    corners = [(row, column, 15 + column / 1000, 52 - row / 500) for row in (0, 5) for column in (0, 4)]
    tiff = write_tiff(
        tmp_path / "a.tif",
        crs="EPSG:4326",
        transform=None,
        gcps=[GroundControlPoint(*each) for each in corners],
    )
    listed = ", ".join(f"{column + 1}, {row + 1}, {y}, {x}" for row, column, x, y in corners)
    envi = write_envi(tmp_path / "b.img", extra=f"geo points = {{{listed}}}")
    place = np.ravel(rasterio.warp.transform("EPSG:4326", "EPSG:32633", [15.0015], [51.993]))
    path = save(tmp_path / "m.gpkg", [struct.pack("<BIdd", 1, 1, *place)], code=[1])
    for image in (tiff, envi):
        assert np.argwhere(read_marks(path, open_raster(image))[0][0]).tolist() == [[3, 1]]


def test_qgis_draws_a_plain_image_below_the_axis(tmp_path):
    tray = Raster(np.zeros((10, 12, 2)))
    feature = {
        "type": "Feature",
        "properties": {"class": "a"},
        "geometry": {"type": "Point", "coordinates": [4.5, -7.5]},
    }
    (tmp_path / "a.geojson").write_text(json.dumps(feature), encoding="utf-8")
    assert np.argwhere(read_marks(tmp_path / "a.geojson", tray)[0][0]).tolist() == [[7, 4]]
    path = save(tmp_path / "a.gpkg", [struct.pack("<BIdd", 1, 1, 4.5, -7.5)], "EPSG:4326", code=[1])
    with pytest.warns(MixmodWarning, match="x and -y"):
        assert np.argwhere(read_marks(path, tray)[0][0]).tolist() == [[7, 4]]


def test_real_points():
    raster = open_raster(shared("products/enmap_potsdam_tile_128_96.tif"))
    with pytest.warns(MixmodWarning, match="used 2 of 120"):
        (layer,), _ = read_marks(shared("products/landcover_potsdam_point.gpkg"), raster, field="level_2")
    assert np.count_nonzero(layer) == 2
