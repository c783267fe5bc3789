import numpy as np
import pandas as pd
import processes
import pytest
import torch
from numpy.testing import assert_allclose
from processes import TIMES, WAVES, series
from scipy import interpolate, special, stats

from mixmod import Mixture
from mixmod._core.errors import MixmodWarning
from mixmod.inference import EM
from mixmod.models import GaussianProcess, process_curves
from mixmod.models._process.kernels import KERNELS


def fit(component, X, clusters, steps=3, **settings):
    algorithm = EM(0, steps, accelerate=False) if steps else None
    return Mixture(component, clusters.max() + 1, init=clusters, inference=algorithm, **settings).fit(X)


@pytest.fixture(scope="module")
def cloudy():
    """A fit on which the sixth date is wholly cloudy."""
    X, _, clusters = series(200, missing=0.3)
    X[:, 5] = np.nan
    return fit(GaussianProcess(TIMES, **WAVES), X, clusters), X


@pytest.mark.parametrize("kernel", KERNELS)
def test_density_of_two_bands_at_own_times_equals_scipy(kernel):
    first, own, clusters = series(24, jitter=3, missing=0.4)
    bands = np.stack([first, 50 + 9 * series(24, missing=0.2, seed=1)[0]], 2)
    X = np.hstack([bands.reshape(24, -1), own])
    X[0, :24:2], X[1, 30] = np.nan, np.nan
    knots = np.array([-3.0, 40, 103])
    mixture = fit(GaussianProcess(TIMES, bands=2, own_times=True, kernel=kernel, knots=knots), X, clusters)

    def design(times):
        return interpolate.BSpline.design_matrix(times, np.pad(knots, 3, "edge"), 3).toarray()

    expected = processes.reference(kernel, design)(mixture.parameters_, X) + np.log(mixture.weights_)
    assert_allclose(mixture.score_samples(X), special.logsumexp(expected, 1), 1e-9)


@pytest.mark.parametrize(("kernel", "jitter"), [("matern32", 4), ("squared_exponential", 0)])
def test_recovers_means_and_length_scales_with_40_percent_missing(kernel, jitter):
    values, own, clusters = series(1200, kernel=kernel, jitter=jitter, missing=0.4)
    component = GaussianProcess(TIMES, own_times=bool(jitter), kernel=kernel, n_basis=7)
    X = np.hstack([values, own]) if jitter else values
    mixture = Mixture(component, 2, inference=EM(1e-5), n_init=1, random_state=0).fit(X)
    order = mixture.means_[:, :12].mean(1).argsort()
    assert np.mean(order[clusters] == mixture.labels_) > 0.99
    assert_allclose(mixture.parameters_["length_scale"][order, 0], processes.LENGTHS, 0.12)
    assert_allclose(mixture.parameters_["variance"], processes.VARIANCE, 0.12)
    assert_allclose(mixture.parameters_["noise"], processes.NOISE, 0.3)
    curves = process_curves(mixture)
    assert_allclose(
        curves.mean[order, :, 0], [processes.true_mean(curves.times, k) for k in (0, 1)], atol=0.1
    )


@pytest.mark.parametrize("kernel", KERNELS)
def test_steps_from_far_away_never_fall_and_end_where_the_gradient_vanishes(kernel):
    values, own, _ = series(60, jitter=4, missing=0.2)
    X = np.hstack([values, own])[::2]
    problem = Mixture(GaussianProcess(TIMES, own_times=True, kernel=kernel, **WAVES)).prepare(X)
    for length, variance, noise in ((0.5, 1e-3, 5.0), (300.0, 50.0, 1e-4)):
        model = problem.starts()[0]
        for name, value in {"length_scale": length, "variance": variance, "noise": noise}.items():
            model.parameters[name].fill_(value)
        model.parameters["coefficients"] += 2
        objectives = []
        for _ in range(12):
            expectation = problem.expect(model)
            model, objectives = problem.maximise(expectation), [*objectives, expectation.objective]
        assert np.diff(objectives).min() > 0

    mixture = Mixture(problem.component, inference=EM(1e-11)).fit(X)
    parameters = {name: value.requires_grad_() for name, value in mixture.model_.parameters.items()}
    mixture.component_.log_density(parameters, torch.tensor(X)).sum().backward()
    assert max(float((value.grad * value.detach()).abs().max()) for value in parameters.values()) < 0.01


def test_impute_and_curves_equal_gaussian_conditioning(cloudy):
    mixture, X = cloudy
    row, at = X[3], np.array([TIMES[5], 44.4])
    seen, fitted = ~np.isnan(row), mixture.parameters_
    times, m = np.r_[TIMES[seen], at], seen.sum()
    means, variances = [], []
    for k in range(2):
        mean = processes.waves(times) @ fitted["coefficients"][k, 0]
        joint = processes.covariance(
            times, *(fitted[name][k, 0] for name in ("variance", "length_scale", "noise"))
        )
        gain = np.linalg.solve(joint[:m, :m], joint[:m, m:]).T
        means.append(mean[m:] + gain @ (row[seen] - mean[:m]))
        variances.append(np.diag(joint[m:, m:] - gain @ joint[:m, m:]))
    k = mixture.labels_[3]
    curves = process_curves(mixture, X[:9], times=at, noise=True)
    assert_allclose(curves.mean[3, :, 0], means[k], 1e-6)
    assert_allclose(curves.sd[3, :, 0] ** 2, variances[k], 1e-6)
    assert_allclose(mixture.impute(X)[3, 5], means[k][0], 1e-6)
    beneath = process_curves(mixture, X[:9], times=at).sd[3, :, 0] ** 2
    assert_allclose(beneath, variances[k] - fitted["noise"][k, 0], 1e-6)
    draws = mixture.impute(np.tile(row, (4000, 1)), n_draws=1, random_state=0)[0][:, 5]
    assert stats.kstest(draws, stats.norm(means[k][0], np.sqrt(variances[k][0])).cdf).pvalue > 1e-3


def test_band_of_a_row_without_observations_has_the_quantiles_of_the_mixture(cloudy):
    mixture, _ = cloudy
    clusters = process_curves(mixture, times=[10, 80])
    row = process_curves(mixture, np.full((1, 12), np.nan), times=[10, 80], level=0.8)
    for end, probability in ((row.lower, 0.1), (row.upper, 0.9)):
        assert_allclose(
            mixture.weights_ @ stats.norm.cdf(end, clusters.mean, clusters.sd)[..., 0], probability, 1e-6
        )
    assert_allclose(clusters.upper, stats.norm.ppf(0.975, clusters.mean, clusters.sd))


def test_marginals_and_subsets_are_those_of_the_covariance(cloudy):
    mixture, X = cloudy
    deviations = np.sqrt(np.diagonal(mixture.covariances_, axis1=1, axis2=2))
    found = mixture.component_.marginal_cdf(mixture.model_.parameters, torch.tensor(X[:4]))
    assert_allclose(found, stats.norm.cdf(X[:4, None], mixture.means_, deviations), atol=1e-12)
    kept = GaussianProcess([0, 5, 9], bands=["red", "nir"]).subset(range(6), [5, 0, 2])
    assert (kept.times.tolist(), kept.bands) == ([9, 0, 5], ["nir", "red", "red"])
    assert Mixture(kept, inference=EM(0, 1)).fit(X[:, :3]).parameters_["noise"].shape == (1, 2)


def test_dates_offsets_and_units_change_nothing():
    X, _, clusters = series(80, missing=0.3)
    plain = fit(GaussianProcess(TIMES), X, clusters)
    dates = pd.Timestamp("2021-03-01", tz="Europe/Paris") + pd.to_timedelta(TIMES, "D")
    for times, offset, unit in ((dates, 1e8, 1.0), (TIMES * 1e6, 0.0, 1e-8)):
        other = fit(GaussianProcess(times), X * unit + offset, clusters)
        assert_allclose((other.impute(X * unit + offset) - offset) / unit, plain.impute(X), atol=1e-4)


def test_classifies_through_labels():
    X, _, clusters = series(200, missing=0.4)
    mixture = Mixture(GaussianProcess(TIMES), 2, inference=EM(0, 1)).fit(X[:100], labels=1 - clusters[:100])
    assert np.mean(mixture.predict(X[100:]) == 1 - clusters[100:]) > 0.97


def test_skipping_rows_of_no_weight_changes_no_statistic():
    X, _, _ = series(30, missing=0.3)
    problem = Mixture(GaussianProcess(TIMES), 4, init=np.arange(30) % 4).prepare(X)
    scores = problem.component.scorer(problem.starts()[0].parameters)(problem.sample_batch())
    weights = torch.eye(4).double()[np.arange(30) % 3]
    skipped, whole = (scores.statistics(weights + tiny)["band 0"] for tiny in (0, 1e-30))
    for name, value in whole.items():
        assert_allclose(skipped[name], value, 1e-8, 1e-12)


def test_dask_gives_the_fit_in_memory():
    dask_array = pytest.importorskip("dask.array")
    values, own, clusters = series(60, jitter=3, missing=0.3)
    X, component = np.hstack([values, own]), GaussianProcess(TIMES, own_times=True)
    spread = fit(component, dask_array.from_array(X, chunks=(25, -1)), clusters, steps=2)
    assert_allclose(spread.log_likelihood_, fit(component, X, clusters, steps=2).log_likelihood_, 1e-10)


def test_a_stream_reaches_the_fit_of_all_rows():
    X, _, clusters = series(600, missing=0.2)
    stream = Mixture(GaussianProcess(TIMES, **WAVES), 2, random_state=0, n_init=1)
    for rows in np.split(X, 6):
        stream.partial_fit(rows)
    assert stream.score(X) > fit(stream.component, X, clusters, steps=15).score(X) - 0.05


def test_a_spline_for_each_date_follows_the_data_unless_two_dates_nearly_meet():
    times = np.r_[0, np.random.default_rng(0).integers(5, 40, 39)].cumsum()
    X = np.sin(times / 90) + np.random.default_rng(1).normal(0, 0.1, (20, 40))
    mixture = Mixture(GaussianProcess(times, n_basis=40), inference=EM(0, 2)).fit(X)
    curves = process_curves(mixture)
    assert_allclose(curves.mean[0, :, 0], np.sin(curves.times / 90), atol=0.2)
    with pytest.warns(MixmodWarning, match="swings far beyond the data"):
        Mixture(GaussianProcess([0, 1, 100, 200], n_basis=4), inference=EM(0, 2)).fit(X[:, :4] + [0, 3, 0, 0])


def test_constant_series_are_reported_and_finite():
    X, _, clusters = series(40)
    X[clusters == 1] = 7.0
    with pytest.warns(MixmodWarning, match="cluster 1 has collapsed in the band 'ndvi'"):
        mixture = fit(GaussianProcess(TIMES, bands=["ndvi"]), X, clusters, steps=30)
    assert mixture.degenerate_ and np.isfinite(mixture.log_likelihood_)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"times": TIMES[:5]}, "make 5 columns, but there are 12"),
        ({"bands": 12}, "make 144 columns"),
        ({"own_times": True}, "own times, make 24 columns"),
        ({"times": np.r_[TIMES[:11], np.nan]}, "missing or infinite at position 11"),
        ({"times": ["03/04/2020"] * 12}, "holds '03/04/2020'"),
        ({"times": TIMES[:6], "bands": ["a", "a"]}, "repeat a name"),
        ({"kernel": "rbf"}, "unknown kernel 'rbf'"),
        ({"basis": "fourier"}, "needs their period"),
        ({**WAVES, "n_basis": 4}, "must be odd"),
        ({"period": 10}, "period has no meaning"),
        ({"n_basis": 12}, "more than the 11 distinct times"),
        ({"knots": [5, 1]}, "increasing order"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        Mixture(GaussianProcess(**{"times": TIMES, **settings})).fit(series(10)[0])


def test_bad_uses_are_named(cloudy):
    mixture, X = cloudy
    with pytest.raises(ValueError, match="band 'b' has no observed value"):
        Mixture(GaussianProcess(TIMES[:6], bands=["a", "b"])).fit(np.where(np.arange(12) % 2, np.nan, X))
    with pytest.raises(ValueError, match="times must be numbers"):
        process_curves(mixture, times=["2020-01-01"])
    with pytest.raises(TypeError, match="not of Gaussian"):
        process_curves(Mixture().fit(series(30)[0]))
    with pytest.warns(MixmodWarning, match="outside the fitted 0 to 100"):
        process_curves(Mixture(GaussianProcess(TIMES), inference=EM(0, 1)).fit(X), times=[400])


def test_last_dates_that_are_wholly_cloudy_are_warned_of():
    times = np.arange(24.0) * 10
    X = np.sin(times / 20) + np.random.default_rng(0).normal(0, 0.1, (40, 24))
    mixture = Mixture(GaussianProcess(times), inference=EM(0, 2))
    assert mixture.fit(X).warnings_ == []
    X[:, -3:] = np.nan
    with pytest.warns(MixmodWarning, match="do not reach .*230.*, where the mean is held level"):
        mixture.fit(X)
