"""Series through the pipeline for images, and their gaps filled."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import processes
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from raster_files import TRANSFORM
from scipy import special, stats
from sklearn.metrics import adjusted_rand_score

from mixmod import MixmodWarning, Mixture, Search, images, load
from mixmod.inference import EM
from mixmod.models import FactorAnalyser, Factors, Gaussian, Poisson, StudentT, process_curves
from mixmod.series import (
    Series,
    SeriesMixture,
    SeriesRaster,
    default_mixture,
    fill_gaps,
    open_series,
    write_filled,
)
from mixmod.series._defaults import table_components
from mixmod.series._filling import filled_table
from mixmod.series._mixture import cluster_curves, matched

DATES = np.datetime64("2024-03-01") + processes.TIMES.astype("timedelta64[D]")
#: Two bands of 20 × 20 pixels. The clusters alternate along each line.
RED, NIR = (processes.series(400, seed=seed)[0].T.reshape(12, 20, 20) for seed in (0, 1))
TRUTH = np.arange(400).reshape(20, 20) % 2
CLOUD = np.random.default_rng(0).random(RED.shape) < 0.3
CLOUD[5], CLOUD[:, 0, 0] = True, True
SEEN = ~CLOUD.all(0)
WHOLE = np.stack([RED, NIR], 3).transpose(1, 2, 0, 3).reshape(20, 20, 24)

pytestmark = pytest.mark.filterwarnings("ignore:left out 2 column")


def scene(kind=SeriesRaster, dates=slice(None), **more):
    return kind({"red": RED[dates], "nir": NIR[dates]}, DATES[dates], cloud=CLOUD[dates], **more)


def quick(component, count=2):
    return Mixture(component, count, inference=EM(0, 3), n_init=1, random_state=0)


def whole(windows):
    windows = list(windows)
    return (np.concatenate([getattr(each, name) for each in windows]) for name in ("values", "sd"))


def test_the_default_masks_clusters_saves_and_describes(tmp_path):
    series, mask = scene(), np.arange(400).reshape(20, 20) < 380
    with pytest.warns(MixmodWarning, match="left out 2 column.*'red 2024-04-07'"):
        model = default_mixture(series, 2, random_state=0).fit(series, masks=mask)
    model.save(tmp_path / "model.mixmod")
    labels = load(tmp_path / "model.mixmod").maps(scene(Series.from_cube), mask=mask).labels
    assert_array_equal(labels >= 0, SEEN & mask)
    assert adjusted_rand_score(TRUTH[labels >= 0], labels[labels >= 0]) == 1
    band, times, means, spreads = cluster_curves(model)[1]
    members = np.delete(np.where(CLOUD, np.nan, NIR), 5, 0)[:, labels == 1]
    assert band == "nir" and list(times) == list(np.delete(DATES, 5))
    assert_allclose([means[1], spreads[1]], [np.nanmean(members, 1), np.nanstd(members, 1)])


@pytest.mark.parametrize("family", ["default", "blocks", "process"])
def test_marks_that_are_all_under_cloud_on_a_date(family):
    marks, cloud = np.zeros((20, 20), int), CLOUD.copy()
    marks[4:8], cloud[2, 4:8] = 2 - TRUTH[4:8], True
    series = SeriesRaster({"red": RED, "nir": NIR}, DATES, cloud=cloud)
    model = default_mixture(series, marks=marks, random_state=0)
    if family != "default":
        component = series.process() if family == "process" else Gaussian(series.blocks("dates"))
        model = SeriesMixture(Search(quick(None), {"component": [component]}), max_pixels=0)
    with pytest.warns(MixmodWarning, match="left out 4 col") if family == "blocks" else nullcontext():
        assert_array_equal(model.fit_predict(series, marks=marks)[SEEN], 1 - TRUTH[SEEN])
    if family == "blocks":
        covariance = model.covariances_[0]
        assert_array_equal(covariance != 0, np.kron(np.eye(10), np.ones((2, 2))))


def test_own_times_reach_a_process_as_they_do_from_rows():
    own = DATES[:, None, None] + np.random.default_rng(0).integers(0, 4, RED.shape).astype("m8[D]")
    raster, series = scene(own_times=own), scene(Series.from_cube, own_times=own)
    model = SeriesMixture(quick(raster.process())).fit(raster)
    rows = series.rows(series.process())[SEEN.ravel()]
    assert_allclose(model.log_likelihood_, quick(series.process()).fit(rows).log_likelihood_, 1e-10)
    assert_allclose(model.maps(raster).probabilities[SEEN], model.estimator_.predict_proba(rows))
    assert model.maps(raster).labels[0, 0] == -1
    assert_allclose(next(whole(fill_gaps(raster, model)))[SEEN], model.estimator_.impute(rows).iloc[:, :24])
    with pytest.warns(MixmodWarning, match="at the common times"):
        SeriesMixture(quick(Gaussian("VVI"))).fit(raster)


@pytest.mark.parametrize("is_process", [False, True])
def test_new_series_are_matched_by_date_and_band(is_process):
    series, kept = scene(), [9, 1, 6]
    model = SeriesMixture(quick(series.process() if is_process else Gaussian("VVI"))).fit(series)
    fewer = SeriesRaster({"nir": NIR[kept], "red": RED[kept]}, DATES[kept])
    cloud = np.broadcast_to(~np.isin(np.arange(12), kept)[:, None, None], RED.shape)
    with nullcontext() if is_process else pytest.warns(MixmodWarning, match="these series lack"):
        found = model.maps(fewer).probabilities
    expected = model.maps(SeriesRaster({"red": RED, "nir": NIR}, DATES, cloud=cloud)).probabilities
    assert_allclose(special.logit(found.min(2)), special.logit(expected.min(2)), 1e-6)
    if is_process:
        assert process_curves(model).bands == ("red", "nir")
    else:
        with pytest.raises(ValueError, match="none of the model's columns"):
            model.maps(SeriesRaster({"red": RED, "nir": NIR}, DATES + 365))


def test_a_model_of_the_first_release_keeps_its_names_and_potts_smoothing():
    series = Series.from_cube(RED * 0.1 + np.random.default_rng(0).normal(0, 0.5, RED.shape), DATES)
    rows = series.rows(series.process())
    mixture = quick(series.process()).fit(rows)
    mixture.command_line_ = {"series": {}, "smooth": 0.7, "names": ["rye"]}
    model, raster = matched(mixture, series)
    expected = images.smooth(series.unstack(mixture.predict_proba(rows)), 0.7)
    assert_allclose(model.maps(raster).probabilities, expected, atol=1e-9)
    assert model.names_ == ["rye", "cluster 1"]


@pytest.mark.parametrize("family", ["full", "factors", "t", "t factors", "process"])
def test_filling_equals_conditioning_by_hand(family):
    dates = slice(6, None)
    series, components = scene(dates=dates), {"full": Gaussian(), "factors": FactorAnalyser(2)}
    components |= {
        "t": StudentT(df=5.0),
        "t factors": StudentT(Factors(2), df=5.0),
        "process": series.process(),
    }
    model = SeriesMixture(quick(components[family], 3)).fit(series)
    (values, sd), fit = whole(fill_gaps(series, model)), model.estimator_
    for row, found, spread in zip(series.read()[1], values[1], sd[1], strict=True):
        seen, moments = ~np.isnan(row), []
        for weight, mean, matrix in zip(fit.weights_, fit.means_, fit.covariances_, strict=True):
            known, residual = matrix[np.ix_(seen, seen)], (row - mean)[seen]
            gain = np.linalg.solve(known, matrix[seen]).T
            variance, law = (
                np.diag(matrix - gain @ matrix[seen]),
                stats.multivariate_normal(mean[seen], known),
            )
            if family[0] == "t":
                variance = variance * (5 + residual @ np.linalg.solve(known, residual)) / (3 + seen.sum())
                law = stats.multivariate_t(mean[seen], known, df=5)
            moments.append((np.log(weight) + law.logpdf(row[seen]), mean + gain @ residual, variance))
        scores, means, variances = map(np.array, zip(*moments, strict=True))
        shares = special.softmax(scores)
        assert_allclose(found, shares @ means, atol=1e-6)
        assert_allclose(spread**2, shares @ (variances + (means - shares @ means) ** 2), atol=1e-6)


def test_the_default_filling_is_close_calibrated_and_written(tmp_path, monkeypatch):
    monkeypatch.setattr("mixmod.io.rasters._raster.WINDOW_CELLS", 7 * 20 * 24)
    series, mask = scene(crs="EPSG:32633", transform=TRANSFORM), np.arange(400).reshape(20, 20) < 390
    write_filled(series, tmp_path / "filled.tif", tmp_path / "sd.tif", mask=mask)
    given, used = series.read(), SEEN & mask
    filled = open_series(tmp_path / "filled.tif")
    assert (filled.band_names, filled.transform) == (series.band_names, TRANSFORM)
    values, sd = filled.read(), open_series(tmp_path / "sd.tif").read()
    assert_array_equal(np.isnan(values), np.broadcast_to(~used[..., None], values.shape))
    observed = ~np.isnan(given) & used[..., None]
    assert_array_equal(values[observed], given[observed].astype(np.float32))
    assert not sd[observed].any()
    # Knowing a pixel's cluster and its mean leaves an error of 0.52. The process itself would leave 0.39.
    is_blank = np.arange(24) // 2 == 5
    for dates, most in ((~is_blank, 0.45), (is_blank, 0.5)):
        gaps = ~observed & used[..., None] & dates
        errors = (values - WHOLE)[gaps]
        assert np.sqrt(np.mean(errors**2)) < most
        assert 0.9 < np.mean(np.abs(errors) < 1.96 * sd[gaps]) < 0.995


def test_a_model_that_cannot_fill_says_so():
    series = SeriesRaster(np.rint(np.abs(RED[:3]) * 3), DATES[:3], cloud=CLOUD[:3])
    model = SeriesMixture(quick(Poisson())).fit(series)
    with pytest.warns(MixmodWarning, match="default model of gaps is used"):
        assert_array_equal(*(next(whole(fill_gaps(series, each))) for each in (model, None)))


def test_a_long_table_is_filled_on_common_or_scattered_dates():
    values, own, _ = processes.series(80, jitter=3)
    hidden = np.random.default_rng(0).random(values.shape) < 0.2
    for days, is_ragged in (
        (own, True),
        (np.broadcast_to(processes.TIMES + np.arange(12), own.shape), False),
    ):
        table = {
            "id": np.arange(80).repeat(12),
            "day": days.ravel(),
            "ndvi": np.where(hidden, np.nan, values).ravel(),
        }
        series = Series.from_table(pd.DataFrame(table))
        filled = filled_table(series).loc[list(zip(table["id"], table["day"], strict=True))]
        assert series.is_ragged == is_ragged == (type(table_components(series, [])[0]) is not StudentT)
        assert_array_equal(filled["ndvi sd"] > 0, hidden.ravel())
        assert np.sqrt(np.mean((filled["ndvi"] - values.ravel())[hidden.ravel()] ** 2)) < 0.55


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: default_mixture(WHOLE, 2), "a series of images is needed"),
        (lambda: default_mixture([scene(), scene(dates=slice(11))], 2), "differ in 'nir 2024-06-09'"),
        (lambda: SeriesMixture(quick(scene().process()), n_principal=2).fit(scene()), "models the dates"),
        (lambda: table_components(None, [scene().process(), Gaussian()]), "BIC cannot compare"),
        (lambda: matched(images.ImageMixture(quick(None)).fit(WHOLE[..., :2]), scene()), "fitted to images"),
        (lambda: write_filled(scene(), "same.tif", "./same.tif"), "cannot both be written"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
