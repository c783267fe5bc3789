"""Products against their stored numbers, scaled and masked here by the providers' formulas."""

import json
import pickle

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal
from product_files import LANDSAT, SAFE, grid, write_landsat, write_safe
from raster_files import CUBE, write_tiff

from mixmod._core.errors import MixmodWarning
from mixmod.io import open_raster, read_marks, read_mask
from mixmod.io._dates import date_in
from mixmod.io._inputs import open_inputs
from mixmod.io.rasters import _derived, _sources
from support import shared

pytestmark = pytest.mark.filterwarnings("error", "ignore::PendingDeprecationWarning")
BAD_CLASSES = (0, 1, 3, 8, 9, 10)
GAINS = 1e-5 * np.arange(1, 8)


def only(where, values):
    return np.where(where[..., None], values, np.nan)


def enlarged(values, times):
    return np.kron(values, np.ones((times, times), values.dtype))


def blocks(values, size):
    return values.reshape(len(values) // size, size, -1, size)


def test_landsat_is_its_reflectance_bands_scaled_and_masked(tmp_path):
    stored, fill, clear = write_landsat(tmp_path)
    listed = sorted(tmp_path.iterdir())
    for given in (tmp_path, listed, tmp_path / f"{LANDSAT}_MTL.txt"):
        (raster,) = open_inputs(given).rasters
        assert_allclose(raster.read(), only(clear, stored * GAINS - 0.2))
    assert raster.band_names == ("B1", "B2", "B3", "B4", "B5", "B6", "B7")
    assert_allclose(raster.wavelengths, [440, 480, 560, 655, 865, 1610, 2200], atol=4)
    assert (raster.transform, raster.date, raster.path) == (grid(30), np.datetime64("2019-12-01"), tmp_path)
    assert "Left out: 'QA_RADSAT', 'ST_B10'" in open_inputs(tmp_path).description
    assert_array_equal(open_raster(tmp_path, keep_clouds=True).nodata_mask(), fill)
    picked = open_raster([tmp_path / f"{LANDSAT}_SR_B{number}.TIF" for number in (4, 2)])
    assert_array_equal(picked.read(), stored[..., [3, 1]])
    assert "folder would be scaled" in picked.notes[-1]


def test_landsat_metadata_in_other_forms_damaged_or_absent(tmp_path):
    stored, _, clear = write_landsat(tmp_path)
    text = tmp_path / f"{LANDSAT}_MTL.txt"
    text.write_text(
        text.read_text(encoding="utf-8").replace("REFLECTANCE_ADD_BAND_3 = -0.2", ""), encoding="utf-8"
    )
    with pytest.raises(ValueError, match="no number for REFLECTANCE_ADD_BAND_3"):
        open_raster(tmp_path)
    text.unlink()
    assert_allclose(open_raster(tmp_path).read(), only(clear, stored * 2.75e-5 - 0.2))
    keys = {f"REFLECTANCE_{kind}_BAND_{n}": "3" for kind in ("MULT", "ADD") for n in range(1, 8)}
    group = "LEVEL2_SURFACE_REFLECTANCE_PARAMETERS"
    elements = "".join(f"<{key}>{value}</{key}>" for key, value in keys.items())
    for suffix, content in {
        ".json": json.dumps({"L": {group: keys}}),
        ".xml": f"<L><{group}>{elements}</{group}></L>",
    }.items():
        text.with_suffix(suffix).write_text(content, encoding="utf-8")
        assert_allclose(open_raster(tmp_path).read(), only(clear, stored * 3.0 + 3))
        text.with_suffix(suffix).unlink()


def test_landsat_level_1_is_corrected_for_the_sun(tmp_path):
    stored, _, clear = write_landsat(tmp_path, LANDSAT.replace("L2SP", "L1TP"))
    for path in list(tmp_path.glob("*_SR_*")):
        path.rename(path.with_name(path.name.replace("_SR_", "_")))
    assert_allclose(open_raster(tmp_path).read(), only(clear, (stored * GAINS / 5 - 0.1) / 0.5))


@pytest.mark.parametrize("nested", [False, True])
def test_two_scenes_are_two_images(tmp_path, nested):
    scenes = (LANDSAT, LANDSAT.replace("1201", "1217"))
    written = [write_landsat(tmp_path / (scene * nested), scene, seed) for seed, scene in enumerate(scenes)]
    rasters = open_inputs(tmp_path).rasters
    assert [(each.name, str(each.date)) for each in rasters] == [
        (scenes[0], "2019-12-01"),
        (scenes[1], "2019-12-17"),
    ]
    for raster, (stored, _, clear) in zip(rasters, written, strict=True):
        assert_allclose(raster.read(), only(clear, stored * GAINS - 0.2))
    with pytest.raises(ValueError, match="are not one image"):
        open_raster(tmp_path)


@pytest.mark.parametrize("offsets", [True, False])
def test_a_safe_is_on_one_grid_and_read_by_window(tmp_path, monkeypatch, offsets):
    monkeypatch.setattr(_sources, "LARGEST_STRIP_BYTES", 1100)
    layers = write_safe(tmp_path / SAFE, offsets)
    finest = {"B01": 60, "B02": 10, "B08": 10, "B8A": 20, "B09": 60, "B11": 20}
    stored = np.dstack([enlarged(layers[key], key[1] // 10) for key in finest.items()])
    clear = ~np.isin(enlarged(layers["SCL", 20], 2), BAD_CLASSES)
    expected = only(clear, (stored - np.array([1000, 1000, 1000, 900, 1000, 1000]) * offsets) / 10_000)
    raster = pickle.loads(pickle.dumps(open_raster(tmp_path / SAFE)))
    assert (raster.name, raster.band_names, raster.transform) == (SAFE[:-5], tuple(finest), grid(10))
    assert raster.wavelengths[[1, 5]].tolist() == [492.4, 1610.4]
    assert_allclose(raster.read(), expected, atol=1e-12)
    assert_allclose(raster.read(7, 16, cache=False), expected[7:16], atol=1e-12)
    assert_allclose(raster.pixels[[431, 5, 200]], expected.reshape(-1, 6)[[431, 5, 200]], atol=1e-12)


def test_a_coarser_product_takes_its_own_files_or_averages(tmp_path):
    layers = write_safe(tmp_path / SAFE)
    raster = open_raster(tmp_path / SAFE, resolution=20).select([1, 2])
    stored = np.dstack([layers["B02", 20], blocks(layers["B08", 10], 2).mean(axis=(1, 3))])
    assert raster.transform == grid(20)
    assert_allclose(raster.read(), only(~np.isin(layers["SCL", 20], BAD_CLASSES), stored / 10_000 - 0.1))
    for path in (tmp_path / SAFE).rglob("*SCL_60m.tif"):
        path.unlink()
    touched = blocks(np.isin(layers["SCL", 20], (0, 1)), 3).any(axis=(1, 3))
    assert 0 < touched.sum() < touched.size
    assert_array_equal(open_raster(tmp_path / SAFE, resolution=60, keep_clouds=True).nodata_mask(), touched)


def test_loose_sentinel_bands_stay_as_stored_and_do_not_mix_with_reflectance(tmp_path):
    layers = write_safe(tmp_path / SAFE)
    (tmp_path / "loose").mkdir()
    for path in (tmp_path / SAFE).rglob("*.tif"):
        (tmp_path / "loose" / path.name).write_bytes(path.read_bytes())
    raster = open_raster(tmp_path / "loose")
    assert np.nanmax(np.abs(raster.read()[..., 1] - layers["B02", 10])) == 0
    assert "as stored" in raster.notes[1]
    with pytest.raises(
        ValueError, match="loose holds whole numbers as stored, but .* has surface reflectance"
    ):
        open_inputs([tmp_path / SAFE, tmp_path / "loose"])
    for path in (tmp_path / "loose").glob("*SCL*"):
        path.unlink()
    with pytest.warns(MixmodWarning, match="no SCL layer, so its clouds are not masked"):
        assert not open_raster(tmp_path / "loose").nodata_mask().any()


def test_any_projected_raster_takes_a_resolution(tmp_path, monkeypatch):
    monkeypatch.setattr(_derived, "_CELLS_AT_ONCE", 100)
    values = np.random.default_rng(0).integers(0, 5, (30, 12)).astype("i2")
    path = write_tiff(tmp_path / "a.tif", values, transform=grid(10), nodata=0, blockysize=4)
    fine = enlarged(np.where(values, values, np.nan), 2)
    assert_array_equal(open_raster(path, resolution=5).read()[..., 0], fine)
    for metres in (15, 30):
        expected = np.ma.masked_invalid(blocks(fine, metres // 5)).mean(axis=(1, 3)).filled(np.nan)
        assert_allclose(open_raster(path, resolution=metres).read()[..., 0], expected, rtol=1e-6)
    marks = write_tiff(tmp_path / "marks.tif", values, transform=grid(10))
    with pytest.warns(MixmodWarning, match="pixels of another size"):
        (layer,), _ = read_marks(marks, open_raster(path, resolution=30))
    assert_array_equal(layer, values[1::3, 1::3])
    with pytest.raises(ValueError, match="above 0 metres"):
        open_raster(path, resolution=0)
    with pytest.raises(ValueError, match="no projected CRS"):
        open_raster(write_tiff(tmp_path / "b.tif", crs="EPSG:4326"), resolution=10)


def test_a_quality_layer_as_a_mask_is_decoded(tmp_path):
    layers = write_safe(tmp_path / SAFE)
    (band,), (classes,) = (list(tmp_path.rglob(pattern)) for pattern in ("*B08_10m.tif", "*SCL_20m.tif"))
    clear = ~np.isin(enlarged(layers["SCL", 20], 2), BAD_CLASSES)
    with pytest.warns(MixmodWarning, match="is a quality layer"):
        assert_array_equal(read_mask(classes, open_raster(band))[0], clear)
    made = write_tiff(tmp_path / "QA_PIXEL_clear.tif", clear.astype("u1"), transform=grid(10))
    assert_array_equal(read_mask(made, open_raster(band))[0], clear)


def test_a_quality_band_masks_its_own_file(tmp_path):
    classes = np.arange(20).reshape(5, 4) % 12
    path = write_tiff(tmp_path / "a.tif", np.dstack([CUBE, classes]).astype("f4"))
    with rasterio.open(path, "r+") as file:
        file.descriptions = ("B2", "B3", "B4", "SCL")
    assert_array_equal(open_raster(path).read(), only(~np.isin(classes, BAD_CLASSES), CUBE))


@pytest.mark.parametrize(
    ("name", "date"),
    [
        (LANDSAT, "2019-12-01"),
        ("T29UNU_20221005T115411_B02", "2022-10-05"),
        ("ndvi_2024_02_29", "2024-02-29"),
        ("MOD13Q1.A2024061.h18v04", "2024-03-01"),
        ("LT52240631988227CUB02_B1", "1988-08-14"),
        ("plot_20231345", "None"),
        ("1984-2021_060-319", "None"),
    ],
)
def test_dates_in_names(name, date):
    assert str(date_in(name)) == date


def test_real_landsat_product():
    folder = shared("products/landsat8")
    raster = open_raster(folder)
    with rasterio.open(folder / f"{LANDSAT}_SR_B5.TIF") as file:
        stored, place = file.read(1), (file.crs, file.transform)
    clear = ~raster.nodata_mask()
    assert (raster.shape, clear.sum(), (raster.crs, raster.transform)) == ((512, 512, 7), 21_334, place)
    assert_allclose(raster.read()[clear, 4], stored[clear] * 2.75e-5 - 0.2)
