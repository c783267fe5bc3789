import csv

import numpy as np
import pandas as pd
import pytest
import rasterio
from numpy.testing import assert_array_equal
from raster_files import CUBE, TRANSFORM, write_tiff

from mixmod.io import Raster, open_raster
from mixmod.io.rasters._writer import bands_writer, label_writer
from mixmod.io.tables._writer import write_table

pytestmark = pytest.mark.filterwarnings("error", "ignore::PendingDeprecationWarning")


@pytest.mark.parametrize(
    ("count", "dtype", "nodata"), [(3, "uint8", 255), (255, "uint8", 255), (256, "uint16", 65535)]
)
def test_labels(tmp_path, count, dtype, nodata):
    raster = open_raster(write_tiff(tmp_path / "a.tif"))
    colours = np.random.default_rng(0).integers(0, 256, (count, 3))
    labels = np.resize([0, count - 1, -1], (5, 4))
    with label_writer(tmp_path / "out.tif", raster, colours / 255, ["wheat"]) as write:
        write(labels[:2])
        write(labels[2:])
    with rasterio.open(tmp_path / "out.tif") as file:
        assert (file.dtypes[0], file.nodata, file.crs.to_epsg(), file.transform) == (
            dtype,
            nodata,
            32633,
            TRANSFORM,
        )
        assert_array_equal(file.read(1, masked=True).astype(int).filled(-1), labels)
        assert_array_equal([file.colormap(1)[index][:3] for index in range(count)], colours)
        assert file.tags(1)["CLUSTER_0"] == "wheat"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.tif", "out.tif"]


def test_bands_without_georeferencing(tmp_path):
    values = np.where(CUBE[..., :2] == 3, np.nan, CUBE[..., :2] / 64)
    with bands_writer(tmp_path / "out.tif", Raster(CUBE), ["red", "nir"]) as write:
        write(values[:3])
        write(values[3:])
    with pytest.warns(rasterio.errors.NotGeoreferencedWarning), rasterio.open(tmp_path / "out.tif") as file:
        assert_array_equal(file.read(), np.moveaxis(values, 2, 0))
        assert np.isnan(file.nodata) and file.crs is None and file.descriptions == ("red", "nir")


@pytest.mark.parametrize("crs", ["EPSG:4326", rasterio.CRS()])
def test_control_points_are_kept(tmp_path, crs):
    points = [
        rasterio.control.GroundControlPoint(*point) for point in [(0, 0, 1, 2), (5, 0, 1, 1), (0, 4, 2, 2)]
    ]
    raster = open_raster(write_tiff(tmp_path / "a.tif", transform=None, gcps=points, crs=crs))
    with bands_writer(tmp_path / "out.tif", raster, ["red"]) as write:
        write(CUBE[..., 0])
    with rasterio.open(tmp_path / "out.tif") as file:
        assert [(point.x, point.y) for point in file.gcps[0]] == [(1, 2), (1, 1), (2, 2)]


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (np.zeros((2, 4), int), "only 2 of the 5 lines"),
        (np.zeros((6, 4), int), "5 lines, but 6"),
        (np.zeros((4, 5), int), "lines of 4 pixels"),
        (np.ones((5, 4), int), "from 0 to 0"),
    ],
)
def test_a_failed_write_leaves_the_earlier_file(tmp_path, labels, message):
    path = tmp_path / "out.tif"
    path.write_text("earlier", encoding="utf-8")
    with pytest.raises(ValueError, match=message), label_writer(path, Raster(CUBE), [[0, 0, 0]]) as write:
        write(labels)
    assert list(tmp_path.iterdir()) == [path] and path.read_text(encoding="utf-8") == "earlier"


def test_an_input_is_never_overwritten(tmp_path):
    raster = open_raster(write_tiff(tmp_path / "a.tif"))
    with (
        pytest.raises(ValueError, match="overwrite an input"),
        bands_writer(tmp_path / "a.tif", raster, ["red"]),
    ):
        pass


def test_names_and_levels_stay_text(tmp_path):
    levels = ["=1+1", "+x", "-x", "@SUM(A1)", " =1", "\tx", 'a,"b"\n=c', "é", None]
    numbers = -np.arange(1, 10) / 3
    write_table(tmp_path / "t.csv", pd.DataFrame({"=name": pd.Categorical(levels), "p": numbers}))
    assert (tmp_path / "t.csv").read_bytes().startswith(b"\xef\xbb\xbf")
    with open(tmp_path / "t.csv", encoding="utf-8-sig", newline="") as stream:
        names, *rows = csv.reader(stream)
    assert names == ["'=name", "p"]
    assert [row[0] for row in rows] == [f"'{level}" for level in levels[:6]] + ['a,"b"\n=c', "é", ""]
    assert [float(row[1]) for row in rows] == numbers.tolist()


def test_a_plain_table_is_plain(tmp_path):
    write_table(tmp_path / "t.csv", pd.DataFrame({"cluster": [0, -1], "uncertainty": [0.25, np.nan]}))
    assert (tmp_path / "t.csv").read_bytes() == b"cluster,uncertainty\n0,0.25\n-1,\n"
