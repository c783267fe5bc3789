import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
from map_files import agrees, layer
from numpy.testing import assert_allclose, assert_array_equal
from raster_files import TRANSFORM, write_tiff

from mixmod import Mixture, load
from mixmod.datasets import load_indian_pines
from mixmod.plot import colours

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")


def test_the_demo(mixmod):
    run = mixmod("demo --out out", drawn=True)
    maps = [
        f"indian_pines_{kind}.{form}"
        for kind in ("labels", "novelty", "uncertainty")
        for form in ("png", "tif")
    ]
    assert (
        sorted(os.listdir("out"))
        == sorted(run.outputs)
        == [*maps, "model.mixmod", "report.html", "summary.json"]
    )
    report = Path("out/report.html").read_text(encoding="utf-8")
    assert "Landgrebe" in run.out and "CC BY 3.0" in report and "Not drawn" not in report
    assert (run.n_rows, run.n_columns, run.err) == (6400, 200, "")
    truth, found = load_indian_pines().truth, layer("out/indian_pines_labels.tif")
    right = np.array([1, 2, 3, 5, 6, 10, 11, 13, 14])[found] == truth
    # Marked pixels keep their mark, and are not scored.
    assert run.accuracy["n_pixels"] == np.count_nonzero(truth) - run.n_fitted_rows
    assert_allclose(run.accuracy["overall"], (right.sum() - run.n_fitted_rows) / run.accuracy["n_pixels"])
    assert f"{run.accuracy['overall']:.1%}" in run.out and report.index(">Maps</h2>") < report.index(
        ">Accuracy</h2>"
    )


def test_maps_written_by_window_keep_the_grid_and_nodata(mixmod, scene, monkeypatch):
    cube, truth = scene
    monkeypatch.setattr("mixmod.images._scoring.WINDOW_CELLS", 1000)
    run = mixmod("fit scene.tif -k 2 --out out")
    assert (run.n_rows, run.n_unlabelled, run.n_columns) == (314, 6, 6)
    assert agrees("out/scene_labels.tif", truth)
    for name, nodata in (("labels", 255), ("uncertainty", np.nan)):
        with rasterio.open(f"out/scene_{name}.tif") as file:
            assert (file.crs.to_epsg(), file.transform) == (32633, TRANSFORM)
            assert_array_equal(file.nodata, nodata)
    with rasterio.open("out/scene_labels.tif") as file:
        assert_allclose([file.colormap(1)[k][:3] for k in (0, 1)], 255 * colours(2)[:, :3], atol=0.5)
    maps = load("out/model.mixmod").maps(cube)
    assert_allclose(layer("out/scene_uncertainty.tif"), maps.uncertainty)
    assert_allclose(layer("out/scene_novelty.tif"), maps.novelty, atol=1e-5)
    assert [cluster["hectares"] for cluster in run.clusters] == pytest.approx(
        [cluster["size"] * abs(TRANSFORM.determinant) / 1e4 for cluster in run.clusters]
    )


def test_a_preview_is_every_few_pixels_whatever_the_windows(mixmod, scene, monkeypatch):
    previews = []
    monkeypatch.setattr("mixmod.images._scoring.WINDOW_CELLS", 2600)
    monkeypatch.setattr("mixmod.report._pixels.map_step", lambda *_: 3)
    monkeypatch.setattr("mixmod._cli._images.write_pictures", lambda folder, maps, *_: previews.append(maps))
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
    Path("marks.json").write_text(json.dumps({"marks": marks}), encoding="utf-8")
    np.save("mask.npy", np.repeat(np.arange(16)[:, None] < 14, 20, axis=1))
    run = mixmod("fit scene.tif --marks marks.json --mask mask.npy --smooth --out out")
    assert [cluster["name"] for cluster in run.clusters] == ["oats", "rye"]
    assert (load("out/model.mixmod").smooth, load("out/model.mixmod").smoother) == (1, "edges")
    truth[14:] = -1
    assert_array_equal(layer("out/scene_labels.tif"), truth.astype(np.uint8))
    assert "2 marks need" in mixmod("fit scene.tif --marks marks.json -k 1 --out out", 2)


def test_numbered_marks_are_told_apart_from_clusters(mixmod, scene):
    np.save("marks.npy", np.where(np.arange(16)[:, None] > 8, 3 + 4 * scene[1], 0))
    run = mixmod("fit scene.tif --marks marks.npy --bands 2,4:5 --out out")
    assert [cluster["name"] for cluster in run.clusters] == ["mark 3", "mark 7"]


def test_a_principal_component_is_called_by_that_name(mixmod, scene):
    mixmod("fit scene.tif -k 2 --pca 2 --starts 1 --out out", drawn=True)
    report = Path("out/report.html").read_text(encoding="utf-8")
    assert "principal component 1" in report and "column 0" not in report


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
        "-k 2 --smooth --pca none",
        "-k 2 --smooth --checkpoint saved",
        "-k 2 --smoother potts --priors conjugate",
        "--marks marks.npy --checkpoint saved",
        "--marks marks.npy --subsets 3 --max-iter 5",
        "--marks marks.npy --normalise unit --pca 3 --equal-weights --tol 1e-4",
    ],
)
def test_other_estimators(mixmod, scene, flags):
    np.save("marks.npy", (scene[1] + 1) * (np.arange(16)[:, None] > 11))
    mixmod(f"fit scene.tif {flags} --starts 1 --out out")
    assert agrees("out/scene_labels.tif", scene[1])
