import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal
from raster_files import TRANSFORM, write_tiff
from sklearn.metrics import adjusted_rand_score

from mixmod import Mixture, load
from mixmod._cli import _process_cost
from mixmod.io import Series
from mixmod.plot import colours

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")


def layer(path):
    with rasterio.open(path) as file:
        return file.read(1)


def agrees(path, truth):
    found = layer(path)
    return np.array_equal(found == 255, truth < 0) and adjusted_rand_score(truth.ravel(), found.ravel()) == 1


def test_the_demo(mixmod):
    run = mixmod("demo --out out", drawn=True)
    maps = [f"indian_pines_{kind}.{form}" for kind in ("labels", "uncertainty") for form in ("png", "tif")]
    assert (
        sorted(os.listdir("out"))
        == sorted(run.outputs)
        == [*maps, "model.mixmod", "report.html", "summary.json"]
    )
    report = Path("out/report.html").read_text()
    assert "Landgrebe" in run.out and "CC BY 3.0" in report and "Not drawn" not in report
    assert (run.n_rows, run.n_columns, run.err) == (6400, 200, "")


def test_maps_written_by_window_keep_the_grid_and_nodata(mixmod, scene, monkeypatch):
    cube, truth = scene
    monkeypatch.setattr("mixmod.images._image_mixture.WINDOW_CELLS", 500)
    run = mixmod("fit scene.tif -k 2 --out out")
    assert (run.n_rows, run.n_unlabelled, run.n_columns) == (314, 6, 6)
    assert agrees("out/scene_labels.tif", truth)
    for name, nodata in (("labels", 255), ("uncertainty", np.nan)):
        with rasterio.open(f"out/scene_{name}.tif") as file:
            assert (file.crs.to_epsg(), file.transform) == (32633, TRANSFORM)
            assert_array_equal(file.nodata, nodata)
    with rasterio.open("out/scene_labels.tif") as file:
        assert_allclose([file.colormap(1)[k][:3] for k in (0, 1)], 255 * colours(2)[:, :3], atol=0.5)
    assert_allclose(layer("out/scene_uncertainty.tif"), load("out/model.mixmod").maps(cube).uncertainty)


def test_a_preview_is_every_few_pixels_whatever_the_windows(mixmod, scene, monkeypatch):
    previews = []
    monkeypatch.setattr("mixmod.images._image_mixture.WINDOW_CELLS", 900)
    monkeypatch.setattr("mixmod._cli._maps.map_step", lambda *_: 3)
    monkeypatch.setattr("mixmod._cli._maps.write_maps", lambda a, b, maps, *_, **__: previews.append(maps))
    mixmod("fit scene.tif -k 4 --starts 1 --out out", drawn=True)
    assert_array_equal(previews[0].labels.astype(np.uint8), layer("out/scene_labels.tif")[::3, ::3])


def test_images_with_one_stem_do_not_collide(mixmod, scene):
    cube, truth = scene
    write_tiff(Path("may/field.tif"), cube[4:])
    write_tiff(Path("june/field.tif"), cube[4:, 5:])
    assert mixmod("fit may/field.tif june/field.tif -k 2 --out out").n_rows == 12 * 35
    assert agrees("out/may_field_labels.tif", truth[4:])
    assert_array_equal(layer("out/june_field_labels.tif"), layer("out/may_field_labels.tif")[:, 5:])


def test_marks_a_mask_and_smoothing(mixmod, scene):
    truth = scene[1].copy()
    marks = [
        {"name": name, "rows": [4, 10], "columns": [at, at + 6]} for name, at in (("oats", 0), ("rye", 12))
    ]
    Path("marks.json").write_text(json.dumps({"marks": marks}))
    np.save("mask.npy", np.repeat(np.arange(16)[:, None] < 14, 20, axis=1))
    run = mixmod("fit scene.tif --marks marks.json --mask mask.npy --smooth --out out")
    assert [cluster["name"] for cluster in run.clusters] == ["oats", "rye"]
    assert load("out/model.mixmod").smooth == 1
    truth[14:] = -1
    assert_array_equal(layer("out/scene_labels.tif"), truth.astype(np.uint8))
    assert "2 marks need" in mixmod("fit scene.tif --marks marks.json -k 1 --out out", 2)


def test_numbered_marks_and_columns_are_told_apart_from_clusters_and_bands(mixmod, scene):
    np.save("marks.npy", np.where(np.arange(16)[:, None] > 8, 3 + 4 * scene[1], 0))
    run = mixmod("fit scene.tif --marks marks.npy --bands 2,4:5 --out out")
    assert [cluster["name"] for cluster in run.clusters] == ["mark 3", "mark 7"]
    assert "column 0 is band 2 of the file, and column 2 is band 5" in run.out


def test_prediction_applies_the_saved_preprocessing(mixmod, scene):
    cube, _ = scene
    run = mixmod("fit scene.tif -k 2 --bands 1:3,band_6 --normalise unit --pca 2 --max-pixels 200 --out out")
    assert (run.n_columns, run.n_fitted_columns, run.n_fitted_rows) == (4, 2, 200)
    brighter = 3 * cube
    brighter[..., 3:5] *= -50
    np.save("new.npy", brighter)
    np.save("pixels.npy", brighter.reshape(-1, 6))
    mixmod("predict out/model.mixmod new.npy --out new")
    mixmod("predict out/model.mixmod pixels.npy --out rows")
    assert_array_equal(layer("new/new_labels.tif"), layer("out/scene_labels.tif"))
    found = pd.read_csv("rows/labels.csv").cluster.to_numpy()
    assert_array_equal(found.astype(np.uint8), layer("out/scene_labels.tif").ravel())
    np.save("new.npy", cube[..., :5])
    assert "5 bands" in mixmod("predict out/model.mixmod new.npy --out new", 2)


def test_a_mixture_fitted_to_pixels_in_python_labels_an_image(mixmod, scene):
    cube, truth = scene
    Mixture(n_components=2, n_init=1, random_state=0).fit(cube[truth >= 0]).save("pixels.mixmod")
    mixmod("predict pixels.mixmod scene.tif --smooth --out out")
    assert agrees("out/scene_labels.tif", truth)


@pytest.mark.parametrize(
    "flags",
    [
        "-k 1:3",
        "-k auto",
        "-k 2 --inference consensus --subsets 3 --max-iter 5",
        "-k 2 --model spatial-median",
    ],
)
def test_other_estimators(mixmod, scene, flags):
    mixmod(f"fit scene.tif {flags} --starts 1 --out out")
    assert agrees("out/scene_labels.tif", scene[1])


@pytest.fixture
def seasons(tmp_path):
    """ndvi.npz, of an early and a late crop under clouds; the fixture is its arrays and true clusters."""
    rng, days, truth = np.random.default_rng(0), np.arange(8) * 40, np.tile(np.arange(8) // 4, (8, 1))
    ndvi = np.exp(-(((days[:, None, None] - 100 - 100 * truth) / 80) ** 2)) + rng.normal(0, 0.03, (8, 8, 8))
    cloud = rng.random(ndvi.shape) < 0.15
    cloud[:, 0, 0], truth[0, 0] = True, -1
    arrays = {"dates": np.datetime64("2024-01-01") + days.astype("m8[D]"), "ndvi": ndvi, "cloud": cloud}
    np.savez(tmp_path / "ndvi.npz", **arrays)
    return arrays, truth


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--smooth --max-pixels 40", "GaussianProcess"),
        ("--model t:block-diagonal:dates", "BlockDiagonal"),
        ("--model spatial-median", "SpatialMedian"),
        ("--model diag --inference consensus --subsets 2", "Gaussian"),
    ],
)
def test_a_cube_of_time_series(mixmod, seasons, flags, expected):
    run = mixmod(f"fit ndvi.npz -k 2 {flags} --starts 1 --max-iter 10 --out out")
    assert expected in run.component and agrees("out/ndvi_labels.tif", seasons[1])
    mixmod("predict out/model.mixmod ndvi.npz --out new")
    assert_allclose(layer("new/ndvi_uncertainty.tif"), layer("out/ndvi_uncertainty.tif"), rtol=1e-5)


def test_own_dates_rule_a_process_out_of_a_consensus(mixmod, seasons):
    own = np.arange(8)[:, None, None] * 40 + 1 + np.random.default_rng(0).integers(5, size=(8, 8, 8))
    np.savez("own.npz", **seasons[0], doy=own)
    run = mixmod("fit own.npz -k 2 --inference consensus --subsets 2 --starts 1 --max-iter 2 --out out")
    assert "so the model is block-diagonal:dates" in run.err and agrees("out/own_labels.tif", seasons[1])
    assert "only --model gaussian-process uses their own" in run.err


def test_a_long_table_of_time_series_with_known_labels(mixmod, seasons):
    arrays, truth = seasons
    frame = pd.DataFrame({"plot": np.tile(np.arange(63, 0, -1), 8), "when": np.repeat(arrays["dates"], 63)})
    frame["ndvi"] = arrays["ndvi"].reshape(8, -1)[:, frame["plot"][:63]].ravel()
    crops = np.array(["early", "late"])[truth.ravel()]
    frame.assign(crop=np.where(frame["plot"] < 20, crops[frame["plot"]], None)).to_csv(
        "long.csv", index=False
    )
    frame.to_csv("new.csv", index=False)
    mixmod("fit long.csv --id plot --date when --labels crop --starts 1 --max-iter 10 --out out")
    mixmod("predict out/model.mixmod new.csv --out new")
    for folder in ("out", "new"):
        found = pd.read_csv(f"{folder}/labels.csv")
        assert_array_equal(found["plot"], frame["plot"][:63])
        assert_array_equal(found["name"], crops[found["plot"]])


def test_the_cost_of_a_process_counts_each_set_of_dates_once(monkeypatch):
    monkeypatch.setattr(_process_cost, "_CELLS_PER_PASS", 1000)
    values, times = np.ones((10, 5, 2)), np.datetime64("2024-01-01") + np.arange(5)
    assert _process_cost.affordable(Series(values, times)) == 10 * 1000 // (2 * 25)
    assert _process_cost.affordable(Series(values, times, own_times=times + np.arange(10)[:, None])) == 20
    values[:3, 0] = np.nan
    assert _process_cost.affordable(Series(values, times)) == 10 * 1000 // (2 * (25 + 16))


def test_a_slow_process_gives_way_unless_it_is_asked_for(mixmod, seasons, monkeypatch):
    monkeypatch.setattr(_process_cost, "_CELLS_PER_PASS", 10)
    monkeypatch.setattr(_process_cost, "FEWEST_PIXELS", 30)
    line = "fit ndvi.npz -k 2 --starts 1 --max-iter 2 --out out"
    run = mixmod(line)
    assert "BlockDiagonal" in run.component and "would be slow" in run.err and run.n_fitted_rows == 63
    assert agrees("out/ndvi_labels.tif", seasons[1])
    run = mixmod(f"{line} --model gaussian-process")
    assert "GaussianProcess" in run.component and (run.n_fitted_rows, run.n_rows) == (30, 63)
    assert load("out/model.mixmod").inference_.tol == 1e-5
