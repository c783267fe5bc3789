import json

import numpy as np
import pytest
import rasterio.warp
from matplotlib.path import Path as Outline
from numpy.testing import assert_array_equal
from raster_files import TRANSFORM, write_envi, write_tiff

from mixmod._core.errors import MixmodWarning
from mixmod.io import Raster, open_raster, read_marks, read_mask
from support import shared

pytestmark = pytest.mark.filterwarnings("error", "ignore::PendingDeprecationWarning")
FIELD = Raster(np.zeros((20, 30, 2)), name="field", crs="EPSG:32633", transform=TRANSFORM)
TRAY = Raster(np.zeros((10, 12, 2)), name="tray")
TRIANGLE = np.array([[2.2, 3.1], [11.3, 1.4], [6.1, 9.2], [2.2, 3.1]])


def save(tmp_path, content):
    (tmp_path / "marks.json").write_text(json.dumps(content), encoding="utf-8")
    return tmp_path / "marks.json"


def box(name, rows, columns, **more):
    return {"name": name, "rows": rows, "columns": columns, **more}


def polygon(points, **properties):
    geometry = {"type": "Polygon", "coordinates": [np.asarray(points).tolist()]}
    return {"type": "Feature", "geometry": geometry, "properties": properties}


def inside_triangle(raster):
    rows, columns = np.indices(raster.shape[:2]) + 0.5
    return Outline(TRIANGLE).contains_points(np.c_[columns.ravel(), rows.ravel()]).reshape(rows.shape)


def on_map(points):
    return points * [30, -30] + [500_000, 4_000_000]


def test_rectangles_on_some_of_several_images(tmp_path):
    boxes = [
        box("wheat", [0, 2], [1, 4], image="tray"),
        box("oats", [18, 20], [0, 30], image="field"),
        box("wheat", [1, 3], [1, 2], image="tray"),
    ]
    rasters = [FIELD, TRAY, Raster(np.zeros((2, 2, 2)))]
    layers, names = read_marks(save(tmp_path, {"marks": boxes}), rasters)
    expected = [np.zeros(raster.shape[:2]) for raster in rasters]
    expected[0][18:], expected[1][:2, 1:4], expected[1][2, 1] = 2, 1, 1
    assert names == ["wheat", "oats"]
    for layer, wanted in zip(layers, expected, strict=True):
        assert_array_equal(layer, wanted)


@pytest.mark.parametrize(
    ("boxes", "message"),
    [
        (
            [box("a", [0, 3], [0, 3]), box("b", [2, 4], [1, 5])],
            "'a' and 'b' overlap in 2 pixels.*row 2, column 1",
        ),
        ([box("a", [0, 11], [0, 3])], r"rectangle 1.*rows \[0, 11\], outside tray, which has 10 rows"),
        ([box("a", [3, 3], [0, 3])], "start < stop"),
        ([box("a", [0, 1.5], [0, 3])], "whole numbers"),
        ([box(None, [0, 1], [0, 3])], "'name'"),
        ([box("a", [0, 1], [0, 3], image="x")], "unknown image 'x'.*'tray'"),
        ([{"name": "a", "rows": [0, 1], "cols": [0, 1]}], "has 'cols'"),
        ([], "no pixel is marked"),
        ("a", "neither GeoJSON"),
    ],
)
def test_faulty_rectangles(tmp_path, boxes, message):
    with pytest.raises(ValueError, match=message):
        read_marks(save(tmp_path, {"marks": boxes}), TRAY)


def test_a_rectangle_needs_its_image_among_several(tmp_path):
    with pytest.raises(ValueError, match="does not say which 'image'"):
        read_marks(save(tmp_path, [box("a", [0, 1], [0, 1])]), [FIELD, TRAY])


def test_polygons_in_degrees_find_their_image(tmp_path):
    degrees = np.transpose(rasterio.warp.transform("EPSG:32633", "EPSG:4326", *on_map(TRIANGLE).T))
    far = Raster(np.zeros((9, 9, 2)), name="far", crs="EPSG:32618", transform=TRANSFORM)
    layers, names = read_marks(save(tmp_path, polygon(degrees, Class="water", area=3)), [far, FIELD])
    assert names == ["water"] and not layers[0].any()
    assert_array_equal(layers[1], inside_triangle(FIELD))


def test_polygons_in_map_or_pixel_coordinates(tmp_path):
    content = {"type": "FeatureCollection", "features": [polygon(on_map(TRIANGLE), crop=7)]}
    with pytest.warns(MixmodWarning, match="taken in the image's CRS"):
        assert_array_equal(read_marks(save(tmp_path, content), FIELD)[0][0], inside_triangle(FIELD))
    content["crs"] = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::32633"}}
    assert_array_equal(read_marks(save(tmp_path, content), FIELD)[0][0], inside_triangle(FIELD))
    with pytest.raises(ValueError, match="image has no CRS"):
        read_marks(save(tmp_path, content), TRAY)
    assert_array_equal(
        read_marks(save(tmp_path, polygon(TRIANGLE, name="a")), TRAY)[0][0], inside_triangle(TRAY)
    )


def test_faulty_polygons(tmp_path):
    with pytest.raises(ValueError, match="feature 1 lies outside 'field'"):
        read_marks(save(tmp_path, polygon(TRIANGLE, name="a")), FIELD)
    with pytest.warns(MixmodWarning, match="reaches outside"):
        (layer,), _ = read_marks(save(tmp_path, polygon(TRIANGLE + [5, 0], name="a")), TRAY)
    assert_array_equal(layer[:, 5:], inside_triangle(TRAY)[:, :7])
    path = save(tmp_path, polygon(TRIANGLE, name="plot 1", label="wheat"))
    with pytest.raises(ValueError, match="field=.*'name', 'label'"):
        read_marks(path, TRAY)
    assert read_marks(path, TRAY, field="label")[1] == ["wheat"]
    with pytest.raises(ValueError, match="feature 1.*'2.2' where coordinates should be"):
        read_marks(save(tmp_path, polygon(TRIANGLE.astype(str), name="a")), TRAY)
    with pytest.raises(ValueError, match="feature 1.*too few points"):
        read_marks(save(tmp_path, polygon(TRIANGLE[:2], name="a")), TRAY)


def test_numbered_layers_share_their_marks_across_images(tmp_path):
    field, tray = np.zeros((20, 30), "u1"), np.zeros((10, 12))
    field[0, :3], tray[1, :3] = (10, 2, 255), (10, 5, np.nan)
    np.savez(tmp_path / "both.npz", tray=tray, field_marks=np.where(field == 255, 0, field))
    files = [
        write_tiff(tmp_path / "marks" / "drawn.tif", field, nodata=255),
        tmp_path / "marks" / "tray_marks.npy",
    ]
    np.save(files[1], tray)
    for given in (files, tmp_path / "marks", tmp_path / "both.npz"):
        layers, names = read_marks(given, [FIELD, TRAY])
        assert names == ["2", "5", "10"]
        assert (layers[0][0, :3].tolist(), layers[1][1, :3].tolist()) == ([3, 1, 0], [3, 2, 0])
        assert [np.count_nonzero(layer) for layer in layers] == [2, 2]


def test_envi_class_names(tmp_path):
    classes = (np.arange(120) % 3).reshape(10, 12, 1)
    header = write_envi(tmp_path / "roi.img", classes, extra="class names = {Unclassified, oats, rye}")
    (layer,), names = read_marks(header, TRAY)
    assert names == ["oats", "rye"]
    assert_array_equal(layer, classes[..., 0])


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (np.ones((12, 10)), "12×10 pixels against 10×12.*swapped"),
        (np.full((10, 12), 0.5), "0.5 at row 0, column 0"),
        (np.full((10, 12), -1), "-1 at row 0"),
        (np.ones((10, 12, 3)), "3 bands"),
        (np.zeros((10, 12)), "no pixel is marked"),
    ],
)
def test_faulty_layers(tmp_path, values, message):
    np.save(tmp_path / "m.npy", values)
    with pytest.raises(ValueError, match=message):
        read_marks(tmp_path / "m.npy", TRAY)


def test_a_layer_must_have_one_place(tmp_path):
    path = write_tiff(tmp_path / "m.tif", np.ones((20, 30), "u1"), crs="EPSG:32634")
    with pytest.raises(ValueError, match="not on the grid of field: CRS"):
        read_marks(path, FIELD)
    np.save(tmp_path / "m.npy", np.ones((10, 12)))
    with pytest.raises(ValueError, match="fits 'tray', 'image'.*tray_marks"):
        read_marks(tmp_path / "m.npy", [TRAY, Raster(np.zeros((10, 12)))])


def test_masks(tmp_path):
    np.save(tmp_path / "m.npy", inside_triangle(TRAY))
    with pytest.warns(MixmodWarning, match="does not cover field"):
        field, tray = read_mask(tmp_path / "m.npy", [FIELD, TRAY])
    assert field.all()
    assert_array_equal(tray, inside_triangle(TRAY))
    assert_array_equal(read_mask(save(tmp_path, polygon(TRIANGLE)), TRAY)[0], tray)
    np.save(tmp_path / "m.npy", np.zeros((10, 12)))
    with pytest.raises(ValueError, match="leaves no pixel"):
        read_mask(tmp_path / "m.npy", TRAY)


def test_real_marks():
    path = shared("scenes/salinas_a_marks.npy")
    (layer,), names = read_marks(path, open_raster(shared("scenes/salinas_a.mat")))
    assert_array_equal(layer, np.load(path))
    assert names == list("123456")


def test_marks_on_nodata_are_pointed_out(tmp_path):
    values = np.ones((4, 4, 2))
    values[2, :3] = values[0, 0, 0] = np.nan
    with pytest.warns(MixmodWarning, match="2 marked pixels of image have no data, in the marks 'b'"):
        read_marks(save(tmp_path, [box("a", [0, 1], [0, 4]), box("b", [2, 4], [1, 4])]), Raster(values))
