"""Series as their files come. Every expected value is the array that was written."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal
from raster_files import TRANSFORM, write_tiff

from mixmod import MixmodWarning
from mixmod.io.rasters._gdal import GdalSource
from mixmod.series import SeriesRaster, _stack, open_series, read_series
from mixmod.series._opening import holds_series
from support import shared

DATES = np.array(["2024-01-01", "2024-02-01", "2024-03-01", "2024-04-01"], "M8[D]")
#: Dates × rows × columns × bands. There are as many bands as dates, so that a swap would go unnoticed.
VALUES = np.random.default_rng(0).integers(1, 9000, (4, 6, 8, 4)).astype(np.uint16)
CLOUD = np.random.default_rng(1).random((4, 6, 8)) < 0.3
CLEAR = np.where(CLOUD[..., None], np.nan, VALUES)


def cube_of(series):
    """(dates, rows, columns, bands), after a trip to a worker."""
    values = pickle.loads(pickle.dumps(series)).read()
    return np.moveaxis(values.reshape(*values.shape[:2], len(series.times), -1), 2, 0)


def named(path, cube, names, **profile):
    with rasterio.open(write_tiff(path, cube, **profile), "r+") as file:
        file.descriptions = tuple(names)


def dated(folder, values=VALUES, **profile):
    return [
        write_tiff(folder / f"S2_{date}.tif", each, **profile)
        for date, each in zip(DATES, values, strict=True)
    ]


@pytest.mark.parametrize("listed", [False, True])
def test_a_file_is_a_date(tmp_path, listed):
    paths = dated(tmp_path, np.nan_to_num(CLEAR).astype(np.uint16), nodata=0)
    if listed:
        (tmp_path / "dates.txt").write_text("\n".join(map(str, DATES)), encoding="utf-8")
    series = open_series(tmp_path)
    assert_array_equal(cube_of(series), CLEAR)
    assert_array_equal(series.times, DATES)
    assert series.band_names[3:5] == ("band_4 2024-01-01", "band_1 2024-02-01")
    assert (series.transform, series.crs.to_epsg(), len(series.files)) == (TRANSFORM, 32633, 4 + listed)
    assert_array_equal(cube_of(open_series(paths[::-1], bands=["band_3", "band_1"])), CLEAR[..., [2, 0]])
    assert_array_equal(read_series(tmp_path).to_cube(), np.moveaxis(CLEAR, 3, 1))
    assert holds_series(tmp_path) and not holds_series(paths)


def test_a_list_dates_files_in_the_order_of_their_names(tmp_path):
    for number, each in zip((1, 2, 3, 10), VALUES[..., :3], strict=True):
        write_tiff(tmp_path / f"flight{number}.tif", each)
    (tmp_path / "dates").write_text("5\n20\n35\n50\n", encoding="utf-8")
    series = open_series(tmp_path)
    assert_array_equal(cube_of(series), VALUES[..., :3])
    assert_array_equal(series.times, [5, 20, 35, 50])


@pytest.mark.parametrize(
    ("pattern", "word"),
    [("S2_{}_cloud.tif", None), ("clouds/{}.tif", None), ("S2_{}_mask.tif", "mask"), ("SCL_{}.tif", None)],
)
def test_each_date_has_its_own_mask(tmp_path, pattern, word):
    dated(tmp_path)
    for date, cloud in zip(DATES, CLOUD, strict=True):
        codes = np.where(cloud, 9, 4) if "SCL" in pattern else cloud
        write_tiff(tmp_path / pattern.format(date), codes.astype(np.uint8))
    assert_array_equal(cube_of(open_series(tmp_path, cloud=word, nodata=0)), CLEAR)
    assert_array_equal(cube_of(open_series(tmp_path, cloud=word, keep_clouds=True)), VALUES)
    (tmp_path / pattern.format(DATES[1])).unlink()
    with pytest.warns(MixmodWarning, match="no cloud mask for '2024-02-01'"):
        assert_array_equal(cube_of(open_series(tmp_path, cloud=word))[1], VALUES[1])


def test_a_mask_among_the_bands_survives_nodata_and_resampling(tmp_path):
    for date, each, cloud in zip(DATES, VALUES, CLOUD, strict=True):
        named(tmp_path / f"{date}.tif", np.dstack([each[..., :2], cloud]), ["red", "nir", "cloud"])
    series = open_series(tmp_path, nodata=int(VALUES[0, 0, 1, 1]))
    assert series.quantities == ("red", "nir")
    assert_array_equal(cube_of(series), np.where(VALUES[0, 0, 1, 1] == VALUES, np.nan, CLEAR)[..., :2])
    coarse = open_series(tmp_path, nodata=0, resolution=60)
    assert_allclose(cube_of(coarse), CLEAR[..., :2].reshape(4, 3, 2, 4, 2, 2).mean((2, 4)), 1e-6)
    assert coarse.transform.a == 60


def test_band_files_with_one_absent(tmp_path):
    for date, each in zip(DATES, VALUES, strict=True):
        for position, band in enumerate(("red", "nir")):
            write_tiff(tmp_path / f"{band}_{date.item():%Y%m%d}.tif", each[..., position])
    (tmp_path / "nir_20240301.tif").unlink()
    write_tiff(tmp_path / "elevation.tif", VALUES[0, ..., 0])
    with (
        pytest.warns(MixmodWarning, match="'nir' is absent on '2024-03-01'"),
        pytest.warns(match="elevation"),
    ):
        series = open_series(tmp_path, bands=["red", "nir"])
    expected = VALUES[..., :2].astype(float)
    expected[2, ..., 1] = np.nan
    assert_array_equal(cube_of(series), expected)


def test_product_folders_whose_extents_differ(tmp_path):
    expected = np.full((4, 7, 10, 2), np.nan)
    for at, (date, (top, left)) in enumerate(zip(DATES, [(1, 0), (0, 2), (1, 1), (0, 0)], strict=True)):
        scene = f"LC08_L2SP_008059_{date.item():%Y%m%d}_20240825_02_T1"
        grid = {"transform": rasterio.Affine(30, 0, 500_000 + 30 * left, 0, -30, 4_000_000 - 30 * top)}
        layers = {
            "SR_B4": VALUES[at, ..., 0],
            "SR_B5": VALUES[at, ..., 1],
            "QA_PIXEL": np.uint16(8) * CLOUD[at],
        }
        for name, layer in layers.items():
            write_tiff(tmp_path / scene / f"{scene}_{name}.TIF", layer, **grid)
        expected[at, top : top + 6, left : left + 8] = CLEAR[at, ..., :2]
    series = open_series(tmp_path)
    assert (series.quantities, series.transform, holds_series(tmp_path)) == (("B4", "B5"), TRANSFORM, True)
    assert_allclose(cube_of(series), expected * 2.75e-5 - 0.2)  # Collection 2's scale and offset.
    assert_array_equal(series.read(3, 5), series.read()[3:5])


def test_dates_in_band_names(tmp_path):
    by_date = np.moveaxis(CLEAR, 0, 2)
    days = [f"{date.item():%Y%m%d}" for date in DATES]
    sensors = [f"{day}_{sensor}" for day, sensor in zip(days, ["LND07", "LND08"] * 2, strict=True)]
    named(tmp_path / "two" / "tile_NDV_TSS.tif", by_date[..., 0], sensors)
    named(tmp_path / "two" / "tile_EVI_TSS.tif", by_date[..., 1], sensors)
    named(tmp_path / "one.tif", by_date[..., :2].reshape(6, 8, 8), [f"{b}_{d}" for d in DATES for b in "ab"])
    named(tmp_path / "halves" / "first.tif", by_date[:, :, :2, 0], days[:2])
    named(tmp_path / "halves" / "second.tif", by_date[:, :, 2:, 0], days[2:])
    cases = {"two": (("EVI", "NDV"), [1, 0]), "one.tif": (("a", "b"), [0, 1]), "halves": (("band_1",), [0])}
    for name, (quantities, bands) in cases.items():
        series = open_series(tmp_path / name)
        assert series.quantities == quantities and holds_series(tmp_path / name)
        assert_array_equal(cube_of(series), CLEAR[..., bands])


def test_a_cube_with_a_time_axis(tmp_path):
    xarray = pytest.importorskip("xarray")
    layers = {"red": VALUES[..., 0], "nir": VALUES[..., 1], "cloud": CLOUD.astype(np.uint8)}
    axes = {"time": pd.to_datetime(DATES), "y": 90.0 - 10 * np.arange(6), "x": 10.0 * np.arange(8)}
    xarray.Dataset({name: (list(axes), each) for name, each in layers.items()}, axes).to_netcdf(
        tmp_path / "c.nc"
    )
    assert_array_equal(cube_of(open_series(tmp_path / "c.nc")), CLEAR[..., :2])
    assert_array_equal(cube_of(open_series(tmp_path / "c.nc", variable="nir")), CLEAR[..., 1:2])
    assert holds_series(tmp_path / "c.nc")


def test_arrays_in_memory():
    series = SeriesRaster(
        np.moveaxis(VALUES, 3, 1), DATES, cloud=CLOUD, bands=list("abcd"), transform=TRANSFORM
    )
    assert_array_equal(cube_of(series), CLEAR)
    assert (series.band_names[5], series.transform) == ("b 2024-02-01", TRANSFORM)


def test_wide_rows_of_tiles_are_decoded_once_and_never_held_whole(tmp_path, monkeypatch):
    values = np.random.default_rng(0).integers(1, 9000, (4, 300, 512, 4)).astype(np.uint16).repeat(4, 0)
    for day, each in enumerate(values):
        write_tiff(tmp_path / f"{DATES[0] + day}.tif", each, tiled=True, nodata=0)
    monkeypatch.setattr(_stack, "_STRIP_BYTES", 2**19)
    series, loads, load = open_series(tmp_path), [], GdalSource.load
    monkeypatch.setattr(GdalSource, "load", lambda self, *lines: loads.append(lines) or load(self, *lines))
    tracemalloc.start()
    try:
        for start in range(0, 300, 3):
            expected = np.moveaxis(values[:, start : start + 3], 0, 2).reshape(3, 512, -1)
            assert np.array_equal(series.read(start, start + 3), expected)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert loads == [(0, 256)] * 16 + [(256, 300)] * 16
    assert peak < values[:, :256].nbytes / 2


def test_images_of_other_places_or_of_two_dates_are_no_series(tmp_path):
    paths = dated(tmp_path)
    write_tiff(paths[2], VALUES[2], transform=rasterio.Affine(30, 0, 500_015, 0, -30, 4_000_000))
    with pytest.raises(ValueError, match="S2_2024-03-01.tif and S2_2024-01-01.tif are on different grids"):
        open_series(tmp_path)
    write_tiff(paths[2], VALUES[2], transform=rasterio.Affine(30, 0, 530_000, 0, -30, 4_000_000))
    assert not holds_series(tmp_path)
    for path in paths[2:]:
        path.unlink()
    assert not holds_series(tmp_path) and len(open_series(tmp_path).times) == 2


def test_mistakes_are_named(tmp_path):
    def refused(message, path=tmp_path, **options):
        with pytest.raises(ValueError, match=message):
            open_series(path, **options).read()

    refused("'plain.tif' has no dates", write_tiff(tmp_path / "other" / "plain.tif"))
    folder = dated(tmp_path / "dated", VALUES[..., :3])[0].parent
    refused("has no 'red'; it holds 'band_1'", folder, bands=["red"])
    (folder / "dates.txt").write_text("2024-01-01\n2024-02-01\n2024-03-01\n2024-04-02", encoding="utf-8")
    refused("disagree on '2024-04-01', '2024-04-02'", folder)
    (folder / "dates.txt").unlink()
    for date in DATES:
        write_tiff(folder / f"{date}_cloud.tif", np.full((6, 8), 255, np.uint8))
    refused("the cloud mask in 2024-01-01_cloud.tif holds 255", folder)
    for date, centre in zip(DATES, (0.83, 0.65), strict=False):
        with rasterio.open(write_tiff(tmp_path / "sensors" / f"{date}.tif"), "r+") as file:
            file.update_tags(1, wavelength=centre)
    refused("wavelength 0.83 in 2024-01-01 but 0.65", tmp_path / "sensors")


def test_real_series_equal_rasterio_and_xarray():
    path = shared("products/1984-2021_060-319_HL_TSA_LNDLG_NDV_TSI.tif")
    with rasterio.open(path) as file:
        series, expected = open_series(path), file.read(masked=True).astype(float).filled(np.nan)
        assert series.transform == file.transform and str(series.times[1])[:10] == "1984-03-31"
    assert_array_equal(cube_of(series)[..., 0], expected)
    path = shared("products/bcsd_obs_1999.nc")
    with pytest.importorskip("xarray").open_dataset(path) as climate:
        series = open_series(path, bands=["tas"])
        north_up = climate["tas"].sortby("latitude", ascending=series.transform.e > 0)
        assert_array_equal(cube_of(series)[..., 0], north_up)
