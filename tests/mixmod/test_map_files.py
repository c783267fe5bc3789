"""Writing an image model's maps from Python."""

import numpy as np
import pytest
import rasterio
from map_files import layer
from numpy.testing import assert_allclose, assert_array_equal
from raster_files import TRANSFORM, write_tiff

from mixmod import Mixture
from mixmod.images import ImageMixture, MapWriter, write_maps
from mixmod.io import Raster, open_raster

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
CUBE = np.random.default_rng(0).normal(size=(12, 10, 3)) + 2 * (np.arange(10) > 4)[:, None]


def unfitted():
    return ImageMixture(Mixture(n_components=2, n_init=1, random_state=0))


def test_the_files_hold_the_maps_on_each_images_grid(tmp_path, monkeypatch):
    monkeypatch.setattr("mixmod.images._scoring.WINDOW_CELLS", 500)
    images = [CUBE[:7], Raster(CUBE, name="north", crs="EPSG:32633", transform=TRANSFORM)]
    masks, model = [None, CUBE[..., 0] < 3], unfitted()
    with MapWriter(tmp_path / "fit", model, images) as writer:
        model.fit(images, masks=masks, on_window=writer)
    paths = write_maps(tmp_path / "new", model, images, masks=masks)
    layers = ("labels", "uncertainty", "novelty")
    assert [path.name for path in paths] == [
        f"{name}_{each}.tif" for name in ("image_0", "north") for each in layers
    ]
    maps = model.maps(CUBE, mask=masks[1])
    for written in (paths, writer.paths):
        assert_array_equal(layer(written[3]), maps.labels.astype(np.uint8))
        assert_allclose([layer(path) for path in written[4:]], [maps.uncertainty, maps.novelty], atol=1e-5)
    with rasterio.open(paths[5]) as file:
        assert (file.crs.to_epsg(), file.transform, file.descriptions) == (32633, TRANSFORM, ("novelty",))


def test_what_cannot_be_written_is_refused_before_any_file(tmp_path):
    model = unfitted().fit(CUBE)
    with pytest.raises(ValueError, match="several images are called 'image'"):
        write_maps(tmp_path, model, [Raster(CUBE), Raster(CUBE)])
    with pytest.raises(ValueError, match="cannot be part of a file's"):
        write_maps(tmp_path, model, Raster(CUBE, name="../up"))
    with pytest.raises(ValueError, match="2 bands"):
        write_maps(tmp_path, model, [CUBE, CUBE[..., :2]])
    with pytest.raises(TypeError, match="from_fitted"):
        write_maps(tmp_path, model.estimator_, CUBE)
    assert not list(tmp_path.iterdir())
    images = [open_raster(write_tiff(tmp_path / name, CUBE)) for name in ("a.tif", "a_novelty.tif")]
    with pytest.raises(ValueError, match="overwrite an input"):
        write_maps(tmp_path, model, images)
