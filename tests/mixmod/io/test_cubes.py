"""Cubes against xarray's values and GDAL's georeferencing."""

import pickle
import shutil
import sys

import numpy as np
import pytest
import rasterio
import xarray
from numpy.testing import assert_allclose, assert_array_equal
from raster_files import TRANSFORM

from mixmod.io import open_raster
from mixmod.io._inputs import is_table
from mixmod.io.rasters._cubes import has_time_axis, open_layers
from mixmod.io.rasters._raster import raster_of
from support import shared

pytestmark = pytest.mark.filterwarnings("ignore")
DATES = np.array(["2020-01-05", "2020-02-11", "2020-03-30"], "datetime64[s]")
VALUES = np.where(np.arange(60) == 17, np.nan, np.arange(60) / 4).reshape(3, 5, 4)
MAP = {"y": 3_999_985.0 - 30 * np.arange(5), "x": 500_015.0 + 30 * np.arange(4)}


def cube(**variables):
    crs = xarray.DataArray(0, attrs={"crs_wkt": rasterio.CRS.from_epsg(32633).to_wkt()})
    layers = {
        name: (("time", "y", "x"), values, {"grid_mapping": "utm"}) for name, values in variables.items()
    }
    return xarray.Dataset({**layers, "utm": crs}, {"time": DATES, **MAP})


@pytest.mark.parametrize("name", ["a.nc", "classic.nc", "a.h5", "v2.zarr", "v3.zarr", "a.zarr.zip"])
def test_values_times_and_place(tmp_path, name):
    data, path = cube(ndvi=VALUES).isel(y=slice(None, None, -1)).transpose("x", "time", "y"), tmp_path / name
    packing = {"ndvi": {"dtype": "i2", "scale_factor": 0.25, "add_offset": 2.0, "_FillValue": -99}}
    if "zarr" in name:
        store = tmp_path / name.removesuffix(".zip")
        data.to_zarr(store, encoding=packing, zarr_format=3 if "3" in name else 2)
        if store != path:
            shutil.make_archive(str(store), "zip", tmp_path, store.name)
    else:
        data.to_netcdf(
            path, encoding=packing, engine="netcdf4", format="NETCDF3_CLASSIC" if "classic" in name else None
        )
    raster, expected = pickle.loads(pickle.dumps(open_raster(path))), np.moveaxis(VALUES, 0, 2)
    assert_array_equal(raster.read(), expected)
    assert_array_equal(raster.read(1, 3, cache=False), expected[1:3])
    assert_array_equal(raster.band_dates, DATES)
    assert (raster.name, raster.crs.to_epsg(), raster.transform) == (name.split(".")[0], 32633, TRANSFORM)
    assert has_time_axis(path) and not is_table(path)
    assert_array_equal(open_raster(path, nodata=4).read(), np.where(expected == 3, np.nan, expected))


def test_a_quality_variable_masks_each_date(tmp_path):
    classes = np.arange(60).reshape(VALUES.shape) % 12
    cube(red=VALUES, nir=-VALUES, SCL=classes).to_netcdf(tmp_path / "a.nc")
    layers = open_layers(tmp_path / "a.nc")
    expected = np.moveaxis(np.where(np.isin(classes, (0, 1, 3, 8, 9, 10)), np.nan, VALUES), 0, 2)
    assert list(layers) == ["red", "nir"]
    assert_array_equal(raster_of(layers["red"]).read(), expected)
    assert_array_equal(open_raster(tmp_path / "a.nc", variable="nir").read(), -expected)
    assert_array_equal(open_raster(tmp_path / "a.nc").read(), np.dstack([expected, -expected]))


def test_flat_variables_are_bands_in_a_fixed_order(tmp_path):
    names = {"B10": 2, "B1": 0, "B2": 1}
    xarray.Dataset({name: (("y", "x"), VALUES[at]) for name, at in names.items()}).to_zarr(
        tmp_path / "a.zarr"
    )
    raster = open_raster(tmp_path / "a.zarr")
    assert raster.band_names == ("B1", "B2", "B10")
    assert_array_equal(raster.read(), np.moveaxis(VALUES, 0, 2))


def test_four_axes_and_a_model_calendar(tmp_path):
    time = ("time", [0, 59, 60], {"units": "days since 2001-01-01", "calendar": "360_day"})
    values = (("band", "time", "y", "x"), [VALUES, VALUES + 1])
    xarray.Dataset({"data": values}, {"time": time, "band": ["red", "nir"], **MAP}).to_netcdf(
        tmp_path / "a.nc"
    )
    nir = raster_of(open_layers(tmp_path / "a.nc")["nir"])
    assert_array_equal(nir.read(), np.moveaxis(VALUES + 1, 0, 2))
    assert_array_equal(nir.band_dates, np.array(["2001-01-01", "2001-02-28", "2001-03-01"], "datetime64[s]"))


def test_wavelengths_groups_and_choices(tmp_path):
    axes, path = ("wavelength", "y", "x"), tmp_path / "a.nc"
    coordinates = {"wavelength": ("wavelength", [400, 500, 600], {"units": "nm"}), **MAP, "x": [0, 1, 2, 9]}
    xarray.Dataset({"refl": (axes, VALUES), "error": (axes, -VALUES)}, coordinates).to_netcdf(
        path, group="scene"
    )
    with pytest.raises(ValueError, match=r"'scene/refl' \(5×4×3\).*variable="):
        open_raster(path)
    with pytest.raises(ValueError, match="no variable 'x'"):
        open_raster(path, variable="x")
    raster = open_raster(path, variable="refl")
    assert_array_equal(raster.read(), np.moveaxis(VALUES, 0, 2))
    assert (raster.wavelengths.tolist(), raster.transform, has_time_axis(path)) == (
        [400, 500, 600],
        None,
        False,
    )
    assert "unevenly spaced" in raster.notes[0]


def test_a_crs_given_by_its_parameters(tmp_path):
    data = cube(ndvi=VALUES)
    data["utm"].attrs = {
        "grid_mapping_name": "lambert_azimuthal_equal_area",
        "latitude_of_projection_origin": 52.0,
        "longitude_of_projection_origin": 10.0,
    }
    data.to_netcdf(tmp_path / "a.nc")
    assert {"proj": "laea", "lat_0": 52, "lon_0": 10}.items() <= open_raster(
        tmp_path / "a.nc"
    ).crs.to_dict().items()


def test_stores_that_cannot_be_read(tmp_path, monkeypatch):
    (tmp_path / "a.nc").write_bytes(b"CDF\x01 and no more")
    with pytest.raises(ValueError, match="a.nc"):
        open_raster(tmp_path / "a.nc")
    cube(ndvi=VALUES).to_zarr(tmp_path / "a.zarr", zarr_format=2)
    with monkeypatch.context() as patch, pytest.raises(ValueError, match="pip install zarr"):
        patch.setitem(sys.modules, "zarr", None)
        open_raster(tmp_path / "a.zarr")
    (tmp_path / "a.zarr" / "ndvi" / ".zarray").write_text('{"filters": [{"id": "pickle"}]}', encoding="utf-8")
    with pytest.raises(ValueError, match="never unpickled"):
        open_raster(tmp_path / "a.zarr")


def test_a_real_cube_equals_gdal():
    path = shared("products/bcsd_obs_1999.nc")
    raster = open_raster(path, variable="tas")
    with rasterio.open(f"NETCDF:{path}:tas") as file:
        assert_array_equal(raster.read(), np.moveaxis(file.read(masked=True).filled(np.nan), 0, 2))
        assert_allclose(tuple(raster.transform), tuple(file.transform))
