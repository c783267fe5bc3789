"""A model labels only the bands and units that it was fitted on, also one saved in format 1."""

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_array_equal
from product_files import LANDSAT, write_landsat
from raster_files import write_envi, write_tiff

import mixmod
from mixmod import Mixture
from mixmod._core.errors import MixmodWarning
from mixmod.images import ImageMixture
from mixmod.images._bands import Bands
from mixmod.io import Raster, open_raster
from mixmod.models import Gaussian

VALUES = np.random.default_rng(0).integers(1, 200, (8, 9, 3))


def bands_of(raster):
    return Bands.of(raster, raster)


def from_format_1(total, used, names):
    return Bands(total, np.arange(total), np.array(used), tuple(names), None, None)


@pytest.mark.parametrize(
    ("fitted", "given", "outcome"),
    [
        ("B2 B3 B4", "B3 B4 B5", "'B3' is in the place of 'B2'"),
        ("B2 B3 B4", "B5 B6 B7", "'B5' is in the place of 'B2'"),
        ("B2 B3 B4", "B4 B3 B2", "in the order"),
        ("blue green red", "nir swir1 swir2", "'nir' is in the place of 'blue'"),
        ("ndvi evi savi", "ndvi evi ndwi", "'ndwi' is in the place of 'savi'"),
        ("B2 B3 B4", "blue green red", MixmodWarning),
        ("20200101 20200201 20200301", "20210101 20210201 20210301", MixmodWarning),
        ("B2 B3 B4", "B02_10m SR_B3 b4", None),
        ("B2 B3 B4", "band_1 band_2 band_3", None),
    ],
)
@pytest.mark.filterwarnings("error")
def test_names(fitted, given, outcome):
    bands, raster = (
        bands_of(Raster(VALUES, band_names=fitted.split())),
        Raster(VALUES, band_names=given.split()),
    )
    if outcome is None:
        assert_array_equal(bands.select(raster).read(), VALUES)
    else:
        with pytest.raises(ValueError, match=outcome) if isinstance(outcome, str) else pytest.raises(outcome):
            bands.select(raster)


def test_wavelengths_decide_before_names_and_names_find_bands():
    bands = bands_of(Raster(VALUES, band_names=["B1", "B2", "B3"], wavelengths=[485, 560, 660]))
    renumbered = Raster(VALUES, band_names=["B2", "B3", "B4"], wavelengths=[0.482, 0.5615, 0.6545])
    assert bands.select(renumbered).shape == VALUES.shape
    with pytest.raises(ValueError, match=r"band 1 \(B1\) has wavelength 443"):
        bands.select(Raster(VALUES, band_names=["B1", "B2", "B3"], wavelengths=[443, 482, 561]))
    more = Raster(np.dstack([VALUES[..., :1] * 0, VALUES[..., ::-1]]), band_names=["B9", "B03", "B02", "B01"])
    assert_array_equal(bands.select(more).read(), VALUES)


def test_a_saved_model_knows_its_units(tmp_path):
    write_landsat(tmp_path)
    product = open_raster(tmp_path)
    model = ImageMixture(Mixture(Gaussian("EII"), 2, n_init=1, random_state=0)).fit(product)
    model.save(tmp_path / "m.mixmod")
    loaded = mixmod.load(tmp_path / "m.mixmod")
    assert_array_equal(loaded.maps(product).labels, model.maps(product).labels)
    with pytest.raises(
        ValueError, match="holds whole numbers as stored, but the model has surface reflectance"
    ):
        loaded.maps(open_raster(sorted(tmp_path.glob("*SR_B*"))))


def test_a_forgotten_nodata_is_pointed_out(tmp_path):
    path = write_tiff(tmp_path / "a.tif", VALUES.astype("u1"))
    with pytest.warns(MixmodWarning, match="read with nodata=0.0, but a is not"):
        bands_of(open_raster(path, nodata=0)).select(open_raster(path))


def test_format_1_gets_a_product_as_stored(tmp_path):
    stored, *_ = write_landsat(tmp_path)
    whole = from_format_1(10, [3, 9], ["SR_B2", "ST_B10"])
    picked = from_format_1(2, [0, 1], ["B2", "B3"])
    for bands, columns in ((whole, [1, 0]), (picked, [1, 2])):
        with pytest.warns(MixmodWarning, match="read as it was then"):
            assert_array_equal(bands.select(open_raster(tmp_path)).read(), stored[..., columns])
    for raster in (open_raster(tmp_path, resolution=60), open_raster(tmp_path).select([1, 2])):
        with pytest.raises(ValueError, match="earlier mixmod.*fit the model again"):
            picked.select(raster)
    listed = open_raster([tmp_path / f"{LANDSAT}_SR_B{number}.TIF" for number in (2, 3)])
    assert_array_equal(picked.select(listed).read(), stored[..., 1:3])


def test_format_1_gets_scales_and_alpha_as_they_were_read(tmp_path):
    header = write_envi(
        tmp_path / "a.img", VALUES, extra="data gain values = {.5,.5,.5}\nreflectance scale factor = 2"
    )
    layers = np.dstack([VALUES[..., :2], 255 * (VALUES[..., 2] > 50)]).astype("f4")
    with rasterio.open(write_tiff(tmp_path / "b.tif", layers), "r+") as file:
        file.colorinterp = [*file.colorinterp[:2], rasterio.enums.ColorInterp.alpha]
        file.update_tags(1, bbl=0)
    bands = from_format_1(3, [0, 1, 2], ["band_1", "band_2", "band_3"])
    for path, expected in ((header, VALUES / 4), (tmp_path / "b.tif", layers)):
        with pytest.warns(MixmodWarning, match="read as it was then"):
            assert_array_equal(bands.select(open_raster(path)).read(), expected)
