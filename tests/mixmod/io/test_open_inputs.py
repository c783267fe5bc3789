import numpy as np
import pytest
import rasterio
from numpy.testing import assert_array_equal
from raster_files import CUBE, write_envi, write_tiff

from mixmod._core.errors import MixmodWarning
from mixmod.io import open_raster
from mixmod.io._inputs import open_inputs
from support import shared

pytestmark = pytest.mark.filterwarnings("error", "ignore::PendingDeprecationWarning")
SHIFTED = rasterio.Affine(30, 0, 500_015, 0, -30, 4_000_000)


def bands(folder, scene="s"):
    return [
        write_tiff(folder / f"{scene}_B{number}.tif", CUBE[..., at]) for at, number in enumerate((1, 2, 10))
    ]


def test_band_files_are_one_image_in_natural_order(tmp_path):
    files = bands(tmp_path / "scene")
    for given, name in ((tmp_path / "scene", "scene"), (sorted(files), "s")):
        inputs = open_inputs(given)
        assert_array_equal(inputs.rasters[0].read(), CUBE)
        assert [raster.name for raster in inputs.rasters] == [name]
        assert "stacked from 'B1', 'B2', 'B10'" in inputs.description
    assert_array_equal(open_raster(files[::-1]).read(), CUBE[..., ::-1])
    assert len(open_inputs(files, stack=False).rasters) == 3


def test_results_in_the_folder_are_not_bands(tmp_path):
    bands(tmp_path)
    write_tiff(tmp_path / "s_labels.tif", CUBE[..., 0])
    with pytest.warns(MixmodWarning, match="s_labels.tif"):
        assert open_raster(tmp_path).shape == CUBE.shape


def test_the_bands_of_two_scenes_are_two_images(tmp_path):
    rasters = open_inputs(bands(tmp_path, "may") + bands(tmp_path, "june")).rasters
    assert {(raster.name, raster.shape) for raster in rasters} == {("may", CUBE.shape), ("june", CUBE.shape)}


@pytest.mark.parametrize(
    ("values", "profile", "message"),
    [
        (CUBE[:3, :, 0], {}, "3×4 pixels against 5×4"),
        (CUBE[..., 0], {"crs": "EPSG:32634"}, "EPSG:32634 against EPSG:32633"),
        (CUBE[..., 0], {"transform": SHIFTED}, r"corner \(500015"),
    ],
)
def test_mismatched_grids_are_named(tmp_path, values, profile, message):
    files = [*bands(tmp_path), write_tiff(tmp_path / "s_B11.tif", values, **profile)]
    for opener in (open_inputs, open_raster):
        with pytest.raises(ValueError, match=f"s_B11.tif and s_B1.tif.*{message}"):
            opener(files)


def test_several_images(tmp_path):
    files = [write_tiff(tmp_path / "x" / "a.tif"), write_tiff(tmp_path / "y" / "a.tif", CUBE[:2])]
    assert [raster.name for raster in open_inputs(files).rasters] == ["x_a", "y_a"]
    with pytest.raises(ValueError, match="a has 3 bands but b has 2"):
        open_inputs([files[0], write_tiff(tmp_path / "b.tif", CUBE[..., :2])])
    grey = [write_tiff(tmp_path / f"photo{rows}.tif", CUBE[:rows, :, 0]) for rows in (2, 3)]
    with pytest.warns(MixmodWarning, match="2 separate single-band images"):
        assert len(open_inputs(grey).rasters) == 2


def test_images_must_share_wavelengths_and_good_bands(tmp_path):
    def image(name, wavelengths, units="nm", bbl="1,1,1"):
        extra = f"wavelength = {{{wavelengths}}}\nwavelength units = {units}\nbbl = {{{bbl}}}"
        return write_envi(tmp_path / f"{name}.img", extra=extra)

    first = image("a", "400,500,600")
    assert len(open_inputs([first, tmp_path / "a.img"]).rasters) == 1
    with pytest.warns(MixmodWarning, match="the 2 that are good in all"):
        rasters = open_inputs([first, image("b", "0.4,0.5,0.601", "Micrometers", "1,0,1")]).rasters
    assert [raster.bands.tolist() for raster in rasters] == [[0, 2], [0, 2]]
    with pytest.raises(ValueError, match="band 3 has wavelength 700 in c but 600 in a"):
        open_inputs([first, image("c", "400,500,700")])


def test_tables(tmp_path):
    np.save(tmp_path / "a.npy", CUBE[0])
    np.save(tmp_path / "b.npy", CUBE[1])
    table = open_inputs(tmp_path / "a.npy").table
    assert isinstance(table, np.memmap) and table.tolist() == CUBE[0].tolist()
    both = [tmp_path / "a.npy", tmp_path / "b.npy"]
    with pytest.raises(ValueError, match="a.npy is a table.*stack=True"):
        open_inputs(both)
    assert open_inputs(both, stack=True).rasters[0].shape == (4, 3, 2)
    with pytest.raises(ValueError, match="'ignore' can be used with CSV"):
        open_inputs(both[0], ignore=["x"], sheet=None)
    (tmp_path / "t.dat").write_text("x,y\n1,2\n", encoding="utf-8")
    assert list(open_inputs(tmp_path / "t.dat", ignore=["x"]).table) == ["y"]
    with pytest.raises(FileNotFoundError, match="gone.csv does not exist"):
        open_inputs(tmp_path / "gone.csv")


def test_real_landsat_bands():
    folder = shared("rasters/landsat5")
    files = sorted(folder.iterdir())
    expected = []
    for path in files:
        with rasterio.open(path) as file:
            expected.append(file.read(1))
    for given in (folder, files):
        (raster,) = open_inputs(given).rasters
        assert_array_equal(raster.read(), np.dstack(expected))
        assert raster.crs.to_epsg() == 32622
