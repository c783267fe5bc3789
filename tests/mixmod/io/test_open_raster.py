"""Rasters against files written here byte by byte or by other libraries, and against GDAL on real ones."""

import pickle
import tracemalloc
import warnings

import h5py
import numpy as np
import pytest
import rasterio
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal
from raster_files import CUBE, TRANSFORM, write_envi, write_tiff

from mixmod._core.errors import MixmodWarning
from mixmod.io import Raster, open_raster
from mixmod.io.rasters import _sources
from mixmod.io.rasters._gdal import GdalSource
from support import shared

pytestmark = pytest.mark.filterwarnings("error", "ignore::PendingDeprecationWarning")


@pytest.mark.parametrize("interleave", ["bil", "bip", "bsq"])
@pytest.mark.parametrize(("code", "kind"), [(2, "<h"), (2, ">h"), (4, ">f"), (5, "<d"), (13, ">I")])
def test_envi_layouts(tmp_path, interleave, code, kind):
    header = write_envi(tmp_path / "a.img", interleave=interleave, code=code, kind=kind, offset=13)
    for path in (header, tmp_path / "a.img"):
        assert_array_equal(open_raster(path).read(), CUBE)


@pytest.mark.parametrize(
    ("binary", "header", "name"),
    [
        ("a", "a.hdr", "a"),
        ("a.bil", "a.bil.hdr", "a"),
        ("a.1.DAT", "a.1.HDR", "a.1"),
        ("a.1", "a.1.hdr", "a.1"),
    ],
)
def test_envi_names(tmp_path, binary, header, name):
    write_envi(tmp_path / binary).rename(tmp_path / header)
    assert open_raster(tmp_path / header).name == open_raster(tmp_path / binary).name == name


def test_envi_metadata(tmp_path):
    extra = (
        "; bands = 9\ndescription = {a\nlines = 1}\nBBL = {1.0, 0,\n 1}\nData Ignore Value = 2\n"
        "wavelength = {400, 500, 600}\nwavelength units = nm\nband names = {b, g, r}\n"
        "data gain values = {2, 1, 3}\ndata offset values = {0, 0, 1}\n"
        "map info = {UTM, 1, 1, 500000, 4000000, 30, 30, 33, North, WGS-84}\n"
    )
    raster = open_raster(write_envi(tmp_path / "a.img", extra=extra))
    expected = np.where(CUBE == 2, np.nan, CUBE)[..., [0, 2]] * [2, 3] + [0, 1]
    assert_allclose(raster.read(), expected)
    assert (raster.shape, raster.bands.tolist(), raster.band_names) == ((5, 4, 2), [0, 2], ("b", "r"))
    assert (raster.wavelengths.tolist(), raster.wavelength_units) == ([400, 600], "nm")
    assert (raster.crs.to_epsg(), raster.transform) == (32633, TRANSFORM)


def test_envi_upper_case_without_byte_order(tmp_path):
    header = write_envi(tmp_path / "a.img")
    header.write_bytes(
        header.read_text(encoding="utf-8")
        .replace("byte order = 0\n", "")
        .upper()
        .replace("\n", "\r\n")
        .encode()
    )
    with pytest.warns(MixmodWarning, match="no 'byte order'"):
        assert_array_equal(open_raster(header).read(), CUBE)


@pytest.mark.parametrize(("stored", "text"), [(-9999.9, "-9999.9"), (np.finfo("f4").min, "-3.40282e+38")])
def test_ignore_value_is_rounded_as_the_file_rounds_it(tmp_path, stored, text):
    cube = np.where(CUBE == 7, float(stored), CUBE)
    header = write_envi(tmp_path / "a.img", cube, code=4, kind="<f", extra=f"data ignore value = {text}")
    assert_array_equal(np.isnan(open_raster(header).read()), CUBE == 7)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("lines = 5", "lines = 6", "120 bytes.*describes 144"),
        ("lines = 5", "lines = 99999999999", "120 bytes.*describes 2399999999976"),
        ("samples = 4", "samples = 3", "120 bytes.*describes 90"),
        ("lines = 5", "lines = 0", "no pixels"),
        ("lines = 5", "lines = -5", "'lines' must be a whole number"),
        ("lines = 5", "", "no 'lines'"),
        ("interleave = bil", "", "'interleave' must be"),
        ("data type = 2", "data type = 6", "complex"),
        ("ENVI", "ENVI\nbbl = {1, 0}", "'bbl' has 2 values where 3"),
        ("ENVI", "ENVI\nbbl = {0, 0, 0}", "every band"),
        ("ENVI", "ENVI\nbbl = {1, 0, 1", "never closed"),
        ("ENVI", "ENVI\nfile compression = 1", "not supported"),
        ("ENVI", "ESRI", "not an ENVI header"),
    ],
)
def test_envi_faults(tmp_path, old, new, message):
    header = write_envi(tmp_path / "a.img")
    header.write_text(header.read_text(encoding="utf-8").replace(old, new), encoding="utf-8")
    with pytest.raises(ValueError, match=message):
        open_raster(header)


def test_envi_without_its_other_half(tmp_path):
    write_envi(tmp_path / "a.raw").rename(tmp_path / "b.hdr")
    with pytest.raises(FileNotFoundError, match="binary of b.hdr is missing"):
        open_raster(tmp_path / "b.hdr")
    with pytest.raises(ValueError, match="no ENVI header a.hdr"):
        open_raster(tmp_path / "a.raw")


def test_geotiff_nodata_and_scale(tmp_path):
    cube = CUBE.copy()
    cube[1, 2] = cube[3, 0, 1] = -1
    path = write_tiff(tmp_path / "a.tif", cube, nodata=-1)
    with rasterio.open(path, "r+") as file:
        file.scales, file.offsets = (0.5, 1, 2), (1, 0, 0)
    raster = open_raster(path)
    assert_array_equal(raster.read(), np.where(cube < 0, np.nan, cube) * [0.5, 1, 2] + [1, 0, 0])
    assert np.argwhere(raster.nodata_mask()).tolist() == [[1, 2]]
    assert (raster.crs.to_epsg(), raster.transform) == (32633, TRANSFORM)


def test_transparency_masks_but_a_fourth_band_is_data(tmp_path):
    alpha = np.where(CUBE[..., 0] == 6, 0, 255)
    raster = open_raster(write_tiff(tmp_path / "a.tif", np.dstack([CUBE, alpha]).astype("u1")))
    assert_array_equal(raster.read(), np.where(alpha[..., None], CUBE, np.nan))
    assert_array_equal(raster.pixels[[2, 3]], [[np.nan] * 3, [9, 10, 11]])
    four = np.dstack([CUBE, np.where(CUBE[..., 0] > 40, CUBE[..., 0], 0)]).astype("u1")
    with pytest.warns(MixmodWarning, match="read as data"):
        assert_array_equal(open_raster(write_tiff(tmp_path / "b.tif", four)).read(), four)


def test_pages_are_bands(tmp_path):
    from PIL import Image

    pages = [Image.fromarray(band.astype("u1")) for band in np.moveaxis(CUBE, 2, 0)]
    pages[0].save(tmp_path / "a.tif", save_all=True, append_images=pages[1:])
    with pytest.warns(MixmodWarning, match="3 pages"):
        raster = open_raster(tmp_path / "a.tif")
    assert_array_equal(raster.read(), CUBE)
    assert raster.crs is None and raster.transform is None


def write_v73(path, **arrays):
    """As MATLAB does: a text block, then HDF5 datasets holding the values in column-major order."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in arrays.items():
            stored = values.ravel(order="F").reshape(values.shape[::-1])
            dataset = file.create_dataset(name, data=stored, compression="gzip")
            dataset.attrs["MATLAB_class"] = np.bytes_("char" if name == "title" else "double")
    with open(path, "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


WRITERS = {
    "v5.mat": lambda path, **arrays: scipy.io.savemat(path, arrays),
    "v73.mat": write_v73,
    "a.npz": np.savez_compressed,
}


@pytest.mark.parametrize("name", WRITERS)
def test_variables(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path, cube=CUBE, wavelengths=np.array([[400.0, 500, 600]]))
    assert_array_equal(open_raster(path).read(), CUBE)
    assert open_raster(path).wavelengths.tolist() == [400, 500, 600]
    WRITERS[name](path, cube=CUBE, other=np.moveaxis(CUBE, 2, 0), flat=CUBE[..., 0])
    with pytest.raises(ValueError, match=r"'cube' \(5×4×3\).*variable="):
        open_raster(path)
    with pytest.raises(ValueError, match="no numeric variable 'x'"):
        open_raster(path, variable="x")
    assert_array_equal(open_raster(path, variable="other", bands_first=True).read(), CUBE)
    assert_array_equal(open_raster(path, variable="flat").read(), CUBE[..., :1])


def test_arrays_that_are_refused(tmp_path, monkeypatch):
    for values, message in [
        (np.array([[{}, {}]]), "object"),
        (CUBE * 1j, "complex"),
        (CUBE[None], r"shape \(1, 5, 4, 3\)"),
    ]:
        np.save(tmp_path / "a.npy", values)
        with pytest.raises(ValueError, match=message):
            open_raster(tmp_path / "a.npy")
    with pytest.raises(ValueError, match="limits of"):
        Raster(np.broadcast_to(0, (2, 2, 100_001)))
    np.savez(tmp_path / "a.npz", CUBE)
    monkeypatch.setattr("mixmod.io._paths.MAX_UNPACKED_BYTES", 100)
    with pytest.raises(ValueError, match="above the limit.*npy"):
        open_raster(tmp_path / "a.npz")


BIG = np.random.default_rng(0).integers(0, 1000, (70, 50, 3)).astype("i2")


def save(tmp_path, form):
    if form == "envi":
        return write_envi(tmp_path / "a.img", BIG, interleave="bsq")
    if form == "a.tif":
        return write_tiff(tmp_path / form, BIG, tiled=True, blockxsize=16, blockysize=16, compress="lzw")
    if form == "bands":
        return [
            write_tiff(tmp_path / f"B{at}.tif", BIG[..., at].astype(f"i{2 + at // 2 * 2}")) for at in range(3)
        ]
    if form == "a.npy":
        np.save(tmp_path / form, np.asfortranarray(BIG))
    else:
        WRITERS[form](tmp_path / form, cube=BIG)
    return tmp_path / form


@pytest.mark.parametrize("form", ["envi", "a.tif", "bands", "a.npy", *WRITERS])
def test_pixels_act_as_an_array_and_pickle_without_data(tmp_path, monkeypatch, form):
    monkeypatch.setattr(_sources, "SMALLEST_STRIP_BYTES", 1000)
    raster, flat = open_raster(save(tmp_path, form)), BIG.reshape(-1, 3)
    assert_array_equal(raster.read(13, 41), BIG[13:41])
    packed = pickle.dumps(raster.pixels)
    assert len(packed) < BIG.nbytes / 4
    pixels = pickle.loads(packed)
    assert (pixels.shape, len(pixels), pixels.ndim, pixels.dtype) == (flat.shape, 3500, 2, np.float64)
    chosen = np.random.default_rng(1).integers(-3500, 3500, 99)
    for key in (
        *np.s_[:, 7:9, 49:1703, 3400:9999, 5:5, ::-7, -1],
        chosen,
        [],
        flat[:, 0] > 900,
        np.s_[3:90, 1],
    ):
        assert_array_equal(pixels[key], flat[key].astype(float), strict=True)
    assert_array_equal(np.asarray(pixels), flat)
    assert_array_equal(raster.select([2, 0]).pixels[60:200], flat[60:200, [2, 0]])
    with pytest.raises(IndexError, match="outside"):
        pixels[[3500]]


@pytest.mark.parametrize("form", ["a.tif", "a.npy", *WRITERS])
def test_a_cut_file_is_named(tmp_path, form):
    path = save(tmp_path, form)
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(ValueError, match=f"{form} cannot be read"):
        open_raster(path).read()


def test_a_pass_over_a_geotiff_holds_one_strip_and_decodes_each_once(tmp_path, monkeypatch):
    monkeypatch.setattr(_sources, "SMALLEST_STRIP_BYTES", 2**16)
    cube = np.ones((1024, 512, 2), "f4")
    pixels = open_raster(write_tiff(tmp_path / "a.tif", cube, blockysize=16, compress="lzw")).pixels
    loads, load = [], GdalSource.load
    monkeypatch.setattr(GdalSource, "load", lambda *call: loads.append(call[1]) or load(*call))
    tracemalloc.start()
    total = sum(pixels[start : start + 3000].sum() for start in range(0, len(pixels), 3000))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert total == cube.size and peak < cube.nbytes / 4
    assert 64 <= len(loads) <= 64 * 1.25


def test_from_an_array():
    cube = np.ma.masked_equal(CUBE.astype(float), 4)
    raster = Raster(cube, nodata=5, crs="EPSG:32633", transform=TRANSFORM, wavelengths=[1, 2, 3])
    assert_array_equal(raster.read(), np.where(np.isin(CUBE, (4, 5)), np.nan, CUBE))
    assert_array_equal(cube.data, CUBE)
    assert_array_equal(pickle.loads(pickle.dumps(raster)).read(), raster.read())
    with pytest.raises(ValueError, match="wavelengths has 2 entries"):
        Raster(CUBE, wavelengths=[1, 2])
    with pytest.raises(ValueError, match="none at 3"):
        raster.select([3])


@pytest.mark.parametrize(
    ("name", "shape", "epsg"),
    [
        ("corn-kernel-hyperspectral.raw", (31, 43, 580), None),
        ("emit20250324t221005_jpl_unmix_ex", (10, 10, 244), None),
        ("ang20160910t185702_2rdn_img", (25, 30, 425), 32611),
        ("RGB.byte.tif", (718, 791, 3), 32618),
    ],
)
def test_real_rasters_equal_gdal(name, shape, epsg):
    path = shared(f"rasters/{name}")
    with warnings.catch_warnings(action="ignore"), rasterio.open(path) as file:
        raster = open_raster(path)
        expected = np.moveaxis(file.read(masked=True).astype(float).filled(np.nan), 0, 2)
    assert (raster.shape, raster.crs and raster.crs.to_epsg()) == (shape, epsg)
    assert_array_equal(raster.read(), expected[..., raster.bands])
    if name.startswith("RGB"):
        assert raster.nodata_mask().sum() == 184_823
        assert np.isnan(raster.read()).any(axis=2).sum() == 184_823 + 710
    else:
        assert len(raster.wavelengths) == shape[2]


def test_real_mat_file():
    path = shared("scenes/salinas_a.mat")
    (expected,) = (values for name, values in scipy.io.loadmat(path).items() if not name.startswith("__"))
    assert_array_equal(open_raster(path).read(), expected)
