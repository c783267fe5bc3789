"""Scoring a map against a ground reference."""

import json
from pathlib import Path

import numpy as np
import pyogrio.raw
import pytest
import rasterio.transform
from map_files import layer
from numpy.testing import assert_allclose, assert_array_equal
from raster_files import TRANSFORM
from sklearn import metrics

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")


def rectangles(path, *patches):
    marks = [{"name": name, "rows": rows, "columns": columns} for name, rows, columns in patches]
    Path(path).write_text(json.dumps({"marks": marks}), encoding="utf-8")


def test_the_figures_are_those_of_the_written_map(mixmod, scene):
    rectangles("marks.json", ("oats", [4, 10], [0, 6]), ("rye", [4, 10], [12, 18]))
    # The reference lists its classes in another order, puts the boundary elsewhere, and has a third.
    rectangles(
        "truth.json", ("road", [15, 16], [0, 20]), ("Rye", [0, 15], [8, 20]), ("oats", [0, 15], [0, 8])
    )
    run = mixmod("fit scene.tif --marks marks.json --truth truth.json --out out")
    truth = np.where(np.arange(16)[:, None] == 15, 2, np.arange(20) >= 8)
    found = layer("out/scene_labels.tif")
    scored = found != 255
    scored[4:10, 0:6] = scored[4:10, 12:18] = False
    pair, accuracy = (truth[scored], found[scored]), run.accuracy
    assert accuracy["confusion"]["reference"] == ["oats", "rye", "road"] and accuracy["source"] == "truth"
    assert_array_equal(accuracy["confusion"]["counts"], metrics.confusion_matrix(*pair)[:, :2])
    precision, recall, *_ = metrics.precision_recall_fscore_support(*pair, zero_division=np.nan)
    for name, expected in (("precision", precision), ("recall", recall)):
        assert_allclose(np.array([each[name] for each in accuracy["classes"]], float), expected)
    hectares = [(found == k).sum() * abs(TRANSFORM.determinant) / 1e4 for k in range(3)]
    assert_allclose([each["hectares"] for each in accuracy["classes"]], hectares)
    assert_allclose(accuracy["kappa"], metrics.cohen_kappa_score(*pair))
    assert f"{precision[1]:.1%}" in run.out and "Confusion matrix" in run.out

    blind = mixmod("fit scene.tif --marks marks.json --out blind")
    assert_array_equal(layer("blind/scene_uncertainty.tif"), layer("out/scene_uncertainty.tif"))
    assert blind.accuracy == run.held_out_accuracy and "Marks flatter" in blind.out
    assert mixmod("predict out scene.tif --truth truth.json --out new").accuracy["n_pixels"] == 314


@pytest.mark.parametrize("numbers", [(1, 2), (2, 1), (1, 9), (9, 1)])
def test_a_truth_that_is_numbered_otherwise_than_the_marks(mixmod, scene, numbers):
    np.save("marks.npy", (scene[1] + 1) * (np.arange(16)[:, None] > 11))
    np.save("truth.npy", np.array([*numbers, 0])[scene[1]])
    run = mixmod("fit scene.tif --marks marks.npy --truth truth.npy --out out")
    assert run.accuracy["overall"] == 1 and ("not named or numbered as the marks" in run.err) == (
        numbers != (1, 2)
    )


def test_clusters_without_marks_are_matched_to_the_classes(mixmod, scene):
    np.save("truth.npy", np.array([5, 2, 0])[scene[1]])
    run = mixmod("fit scene.tif -k 2 --truth truth.npy --out out")
    assert [(each["name"], each["area"]) for each in run.accuracy["classes"]] == [
        ("class 2", 160),
        ("class 5", 154),
    ]
    assert [each["hectares"] for each in run.accuracy["classes"]] == pytest.approx(
        np.array([160, 154]) * abs(TRANSFORM.determinant) / 1e4
    )
    assert run.accuracy["ari"] == 1 and run.held_out_accuracy is None and run.err == ""


def test_a_truth_with_nothing_to_score_says_so(mixmod, scene):
    np.save("marks.npy", (scene[1] + 1) * (np.arange(16)[:, None] > 11))
    run = mixmod("fit scene.tif --marks marks.npy --truth marks.npy --out out")
    assert "not scored against the truth" in run.err and run.accuracy["source"] == "held-out marks"


def test_marks_and_truth_from_the_layers_of_a_geopackage(mixmod, scene):
    for name, field, lines in (("drawn", "crop", range(4, 8)), ("survey", "kind", [13])):
        cells = [(column, line) for line in lines for column in range(20)]
        points = [
            b"\x01\x01\0\0\0" + np.array(rasterio.transform.xy(TRANSFORM, y, x), "<f8").tobytes()
            for x, y in cells
        ]
        crops = np.array(["oats" if x < 10 else "rye" for x, _ in cells], object)
        options = {"layer": name, "geometry_type": "Point", "crs": "EPSG:32633"}
        pyogrio.raw.write("f.gpkg", np.array(points, object), [crops], [field], **options)
    assert "--marks FILE:NAME" in mixmod("fit scene.tif --marks f.gpkg --out out", 2)
    run = mixmod(
        "fit scene.tif --marks f.gpkg:drawn --field crop --truth f.gpkg:survey --truth-field kind --out out"
    )
    assert run.accuracy["confusion"]["counts"] == [[10, 0], [0, 10]] and run.n_fitted_rows == 80
