"""What files say about their bands, in tags, headers and sidecars."""

import h5py
import numpy as np
import pytest
import rasterio
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal
from raster_files import CUBE, TRANSFORM, write_envi, write_tiff
from rasterio.enums import ColorInterp

from mixmod._core.errors import MixmodWarning
from mixmod.io import open_raster
from mixmod.io._inputs import open_inputs

pytestmark = pytest.mark.filterwarnings("error", "ignore::PendingDeprecationWarning")


@pytest.mark.parametrize(
    ("dtype", "opaque", "bands", "profile"),
    [("u2", 65535, 5, {}), ("f4", 255, 3, {}), ("f4", 1, 2, {}), ("u1", 255, 3, {"nodata": 250})],
)
def test_alpha_masks_whatever_its_type_and_place(tmp_path, dtype, opaque, bands, profile):
    values, shown = np.dstack([CUBE, CUBE])[..., :bands], CUBE[..., :1] % 9 != 0
    path = write_tiff(tmp_path / "a.tif", np.dstack([values, shown * opaque]).astype(dtype), **profile)
    with rasterio.open(path, "r+") as file:
        file.colorinterp = [*file.colorinterp[:-1], ColorInterp.alpha]
    assert_array_equal(open_raster(path).read(), np.where(shown, values, np.nan))


def test_band_tags(tmp_path):
    paths = [write_tiff(tmp_path / f"{name}.tif") for name in "abc"]
    with (
        rasterio.open(paths[0], "r+") as a,
        rasterio.open(paths[1], "r+") as b,
        rasterio.open(paths[2], "r+") as c,
    ):
        for index, (centre, good) in enumerate([(500, 1), (600, 0), (700, 1)], 1):
            a.update_tags(index, wavelength=centre, bbl=good)
            b.update_tags(index, ns="IMAGERY", CENTRAL_WAVELENGTH_UM=centre / 1000)
        c.update_tags(ns="ENVI", wavelength="{500, 600, 700}", wavelength_units="Nanometer")
    assert_array_equal(open_raster(paths[0]).read(), CUBE[..., [0, 2]])
    assert [open_raster(path).wavelengths.tolist() for path in paths] == [
        [500, 700],
        [0.5, 0.6, 0.7],
        [500, 600, 700],
    ]
    assert len(open_inputs(paths[1:]).rasters) == 2


def test_a_header_beside_a_tiff(tmp_path):
    extra = "bbl = {1, 0, 1}\ndata ignore value = 3\nwavelengths = {4, 5, 6}\nreflectance scale factor = 10\n"
    header = write_envi(
        tmp_path / "a.img", extra=extra + "map info = {UTM, 1, 1, 500000, 4000000, 30, 30, 33, North, WGS-84}"
    )
    with pytest.warns(rasterio.errors.NotGeoreferencedWarning):
        tiff = write_tiff(tmp_path / "a.tif", crs=None, transform=None)
    assert_array_equal(open_raster(tiff).read(), CUBE)  # So far the header is the binary's.
    (tmp_path / "a.img").unlink()
    for raster in map(open_raster, (tiff, header)):
        assert_allclose(raster.read(), np.where(CUBE == 3, np.nan, CUBE / 10)[..., [0, 2]])
        assert (raster.wavelengths.tolist(), raster.crs.to_epsg(), raster.transform) == (
            [4, 6],
            32633,
            TRANSFORM,
        )
    header.write_text(header.read_text(encoding="utf-8").replace("lines = 5", "lines = 6"), encoding="utf-8")
    with pytest.warns(MixmodWarning, match="describes 6×4×3 values but a.tif has 5×4×3"):
        assert open_raster(tiff).shape == CUBE.shape


@pytest.mark.parametrize(
    ("extra", "expected"),
    [
        ("data gain values = {.01, .01, .01}\nreflectance scale factor = 100", CUBE / 100),
        ("data gain values = {1, 1, 1}\nreflectance scale factor = 100", CUBE / 100),
        (
            "data reflectance gain values = {2, 2, 3}\ndata reflectance offset values = {-1, 0, 0}",
            CUBE * [2, 2, 3] - [1, 0, 0],
        ),
        ("data ignore value = None", CUBE),
    ],
)
def test_a_scale_is_applied_once(tmp_path, extra, expected):
    assert_allclose(open_raster(write_envi(tmp_path / "a.img", extra=extra)).read(), expected)


def test_an_aux_xml_adds_to_an_envi_header(tmp_path):
    header = write_envi(tmp_path / "a.img", extra="data ignore value = None\nreflectance scale factor = 2")
    facts = "<NoDataValue>4</NoDataValue><Scale>0.5</Scale><Offset>1</Offset>"
    band = f'<PAMRasterBand band="2">{facts}</PAMRasterBand>'
    (tmp_path / "a.img.aux.xml").write_text(f"<PAMDataset>{band}</PAMDataset>", encoding="utf-8")
    assert_array_equal(open_raster(header).read(), np.where(CUBE == 4, np.nan, CUBE) / 2 + [0, 1, 0])


def test_nodata_is_a_stored_value_besides_the_files_own(tmp_path):
    path = write_tiff(tmp_path / "a.tif", nodata=1)
    with rasterio.open(path, "r+") as file:
        file.scales = (2, 2, 2)
    assert_array_equal(open_raster(path, nodata=8).read(), np.where(np.isin(CUBE, (1, 8)), np.nan, 2 * CUBE))
    with pytest.raises(ValueError, match="whole numbers from -32768 to 32767, so none equals nodata=0.5"):
        open_raster(path, nodata=0.5)
    (tmp_path / "t.csv").write_text("x,y\n1,2\n", encoding="utf-8")
    with pytest.raises(ValueError, match="nodata= applies to images"):
        open_inputs(tmp_path / "t.csv", nodata=0)


def test_structs_and_plain_hdf5(tmp_path):
    scipy.io.savemat(
        tmp_path / "a.mat", {"hsi": {"about": "x", "inner": {"Data": CUBE}, "wavelength": [4, 5, 6]}}
    )
    for variable in (None, "Data", "hsi.inner.Data"):
        raster = open_raster(tmp_path / "a.mat", variable=variable)
        assert_array_equal(raster.read(), CUBE)
        assert raster.wavelengths.tolist() == [4, 5, 6]
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["site/refl"] = np.moveaxis(CUBE, 2, 0)
        file["site/refl"].attrs.update({"_FillValue": 7, "scale_factor": 0.5})
    (raster,) = open_inputs(tmp_path / "a.h5", bands_first=True).rasters
    assert_array_equal(raster.read(1, 4), np.where(CUBE == 7, np.nan, CUBE / 2)[1:4])


@pytest.mark.parametrize("order", "FC")
def test_an_image_saved_as_a_list_of_pixels(tmp_path, order):
    rows, columns = np.indices((12, 17))
    image = (np.sin(rows / 4) + np.cos(columns / 3))[..., None] + np.arange(9)
    arrays = {"Y": image.reshape(-1, 9, order=order).T, "nRow": 12, "nCol": 17, "shares": image[..., :3]}
    scipy.io.savemat(tmp_path / "a.mat", arrays)
    with pytest.warns(MixmodWarning, match="reading 'Y'.*not 'shares'"):
        assert_array_equal(open_inputs(tmp_path / "a.mat").rasters[0].read(), image)
