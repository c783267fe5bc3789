from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
from map_files import agrees, layer
from numpy.testing import assert_allclose, assert_array_equal
from raster_files import TRANSFORM, write_tiff

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")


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
        ("--smooth --max-pixels 40 --starts 5", "StudentT"),
        ("--model gaussian-process --smoother potts", "GaussianProcess"),
        ("--model t:block-diagonal:dates", "BlockDiagonal"),
        ("--model spatial-median", "SpatialMedian"),
        ("--model diag --inference consensus --subsets 2", "Gaussian"),
    ],
)
def test_a_cube_of_time_series(mixmod, seasons, flags, expected):
    run = mixmod(f"fit ndvi.npz -k 2 --starts 1 {flags} --max-iter 10 --out out")
    assert expected in run.component and agrees("out/ndvi_labels.tif", seasons[1])
    mixmod("predict out/model.mixmod ndvi.npz --out new")
    assert_allclose(layer("new/ndvi_uncertainty.tif"), layer("out/ndvi_uncertainty.tif"), rtol=1e-5)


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


def test_a_file_for_each_date_is_marked_scored_and_filled(mixmod, seasons):
    arrays, truth = seasons
    for date, ndvi, cloud in zip(*arrays.values(), strict=True):
        write_tiff(Path(f"year/ndvi_{date}.tif"), np.where(cloud, -9, ndvi)[..., None])
    np.save("truth.npy", truth + 1)
    np.save("marks.npy", (truth + 1) * (np.arange(8)[:, None] > 3))
    run = mixmod("fit year --nodata -9 --marks marks.npy --truth truth.npy --fill --out out", drawn=True)
    assert (run.accuracy["n_pixels"], run.accuracy["overall"], run.n_unlabelled) == (31, 1, 1)
    assert "Not drawn" not in Path("out/report.html").read_text(encoding="utf-8")
    with rasterio.open("out/year_filled.tif") as values, rasterio.open("out/year_filled_sd.tif") as sd:
        assert values.transform == TRANSFORM and "2024-02-10" in values.descriptions[1]
        errors, deviations = (values.read() - arrays["ndvi"])[:, truth >= 0], sd.read()[:, truth >= 0]
    hidden = arrays["cloud"][:, truth >= 0]
    assert_allclose([errors[~hidden], deviations[~hidden]], 0, atol=1e-6)
    # The noise is 0.03, and each date's mean would miss by 0.2.
    assert errors[hidden].std() < 0.06 and 0.02 < np.median(deviations[hidden]) < 0.06
    mixmod("predict out year --out new")  # Without the fit's --nodata, -9 would be taken for a value.
    assert agrees("new/year_labels.tif", truth)


def test_a_long_table_is_filled(mixmod, seasons):
    arrays, _ = seasons
    ndvi, hidden = arrays["ndvi"].reshape(8, -1)[:, 1:], arrays["cloud"].reshape(8, -1)[:, 1:]
    frame = pd.DataFrame(
        {"plot": np.tile(np.arange(63), 8), "date": np.repeat(arrays["dates"], 63), "true": ndvi.ravel()}
    )
    frame.rename(columns={"true": "ndvi"})[~hidden.ravel()].to_csv("long.csv", index=False)
    mixmod("fit long.csv --id plot -k 2 --starts 1 --fill --out out", drawn=True)
    filled = pd.read_csv("out/filled.csv", parse_dates=["date"]).merge(frame)
    assert len(filled) == 63 * 8 and (filled["ndvi sd"] > 0).sum() == hidden.sum()
    assert (filled.ndvi - filled.true)[filled["ndvi sd"] > 0].std() < 0.06
