"""Clusters of different families, against SciPy and known parameters."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special, stats

from mixmod import MixmodWarning, Mixture, Search, bootstrap, load
from mixmod.inference import EM, Splitting
from mixmod.models import Categorical, Gamma, Gaussian, PointMass, Poisson, StudentT, Sum, Uniform

RNG = np.random.default_rng(0)
CENTRES = np.array([[0.0, 0.0], [8.0, 3.0]])
NOISY = np.vstack([RNG.normal(size=(300, 2)) + CENTRES.repeat(150, 0), RNG.uniform(-20, 20, (100, 2))])


@pytest.fixture(scope="module")
def noisy():
    return Mixture(Sum([Gaussian("VVV"), Uniform()]), 3, random_state=0).fit(NOISY)


def test_noise_takes_the_scattered_rows(noisy):
    values, volume = noisy.parameters_, np.ptp(NOISY, axis=0).prod()
    parts = [
        stats.multivariate_normal(values["gaussian.means"][k], values["gaussian.covariances"][k])
        for k in (0, 1)
    ]
    joint = np.column_stack([*(part.logpdf(NOISY) for part in parts), np.full(400, -np.log(volume))])
    assert_allclose(noisy.log_likelihood_, special.logsumexp(joint + np.log(noisy.weights_), 1).sum())
    assert_allclose(np.sort(noisy.means_[:2], 0), CENTRES, atol=0.25)
    assert noisy.weights_[2] == pytest.approx(0.25, abs=0.03)
    assert np.isnan(values["gaussian.means"][2]).all() and np.isnan(noisy.covariances_[2]).all()
    assert noisy.n_parameters_ == 2 * 5 + 2 + 1 and noisy.warnings_ == []
    assert noisy.predict([[1e3, 1e3]]) == [2]


def test_a_given_volume_is_not_counted_and_gaps_use_the_box():
    fit = Mixture(Sum([Gaussian("EII"), Uniform(6400)]), 2, n_init=1, random_state=0).fit(NOISY)
    assert fit.n_parameters_ == 2 + 1 + 1
    sides = np.ptp(NOISY, axis=0) * np.sqrt(6400 / np.ptp(NOISY, axis=0).prod())
    assert_allclose(fit.score_samples([[1e3, np.nan]]), np.log(fit.weights_[1] / sides[0]))
    rows, labels = fit.sample(4000)
    assert_allclose(np.ptp(rows[labels == 1], axis=0), sides, rtol=0.02)


def test_a_sum_is_saved_reordered_summarised_and_resampled(noisy, tmp_path):
    noisy.save(tmp_path / "sum.mixmod")
    turned = load(tmp_path / "sum.mixmod").reorder([2, 0, 1])
    assert_allclose(turned.predict_proba(NOISY), noisy.predict_proba(NOISY)[:, [2, 0, 1]])
    assert "uniform noise" in turned.summary()
    table = bootstrap(noisy, NOISY, n_draws=20).intervals(0.8)
    assert table["estimate"].notna().all()
    errors = table.query("quantity == 'mean' and cluster < 2")["standard_error"]
    assert_allclose(errors, 150**-0.5, rtol=0.6)


def test_a_search_varies_the_first_part():
    with pytest.warns(MixmodWarning, match="too few for this Sum"):
        mixture = Mixture(Sum([Gaussian("EII"), Uniform()]), n_init=2, random_state=0)
        assert Search(mixture, {"n_components": [1, 2, 3, 4]}).fit(NOISY).n_components_ == 3


def test_splitting_splits_only_the_first_part():
    fit = Mixture(Sum([Gaussian(), Uniform()]), 2, inference=Splitting(), random_state=0).fit(NOISY)
    assert sorted(fit.component_.kinds(fit.model_.parameters)) == [0, 0, 1]


@pytest.mark.parametrize("family", [Gaussian(), Gamma()])
def test_a_spike_has_no_density_in_a_continuous_cluster(family):
    wet = np.random.default_rng(1).gamma(2.0, 1.0, 140)
    x = np.r_[wet, np.zeros(60)][:, None]
    fit = Mixture(Sum([family, PointMass(0)]), 2, inference=EM(1e-12)).fit(x)
    alone = Mixture(family, inference=EM(1e-12)).fit(wet[:, None])
    assert_allclose(fit.log_likelihood_, alone.log_likelihood_ + 140 * np.log(0.7) + 60 * np.log(0.3))
    assert_array_equal(fit.predict_proba([[0.0], [1e-9]]), [[0, 1], [1, 0]])
    assert_allclose(fit.impute([[np.nan]]), 0.7 * wet.mean(), rtol=1e-5)
    rows, labels = fit.sample(50)
    assert_array_equal(rows[:, 0] == 0, labels == 1)


def test_a_spike_beside_counts_is_a_zero_inflated_poisson():
    rng = np.random.default_rng(2)
    counts = rng.poisson(1.5, 500) * (rng.random(500) < 0.7)

    def loss(values):
        return -np.log(
            values[1] * (counts == 0) + (1 - values[1]) * stats.poisson.pmf(counts, values[0])
        ).sum()

    best = optimize.minimize(loss, [1.0, 0.5], bounds=[(0.1, 9), (0.01, 0.99)], tol=1e-12)
    fit = Mixture(Sum([Poisson(), PointMass(0)]), 2, inference=EM(1e-12)).fit(counts[:, None])
    assert_allclose(fit.log_likelihood_, -best.fun)
    assert_allclose([fit.means_[0, 0], fit.weights_[1]], best.x, rtol=1e-3)


def test_each_family_finds_the_cluster_that_suits_it():
    rng = np.random.default_rng(3)
    x = np.r_[rng.standard_t(2, 400), 30 + rng.normal(size=400)][:, None]
    for parts, heavy in (([Gaussian(), StudentT(df=2)], 1), ([StudentT(df=2), Gaussian()], 0)):
        assert abs(Mixture(Sum(parts), 2, random_state=0).fit(x).means_[heavy, 0]) < 0.3


def test_a_point_mass_takes_levels():
    rng = np.random.default_rng(4)
    answers = pd.DataFrame(np.where(rng.random((600, 4)) < 0.5, "yes", "no"))
    answers[:200] = "no"
    fit = Mixture(Sum([Categorical(), PointMass("no")]), 2).fit(answers)
    assert fit.weights_[1] == pytest.approx(1 / 3, abs=0.03)


def test_a_spike_that_no_row_has_is_dropped_aloud():
    with pytest.warns(MixmodWarning, match="dropped"):
        assert Mixture(Sum([Gaussian(), PointMass(99)]), 2).fit(NOISY).n_components_ == 1


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ([Gaussian(), Uniform(0)], "volume must be positive"),
        ([Gaussian(), PointMass([0, 0, 0])], "3 cells, but there are 2 columns"),
        ([Gaussian(), PointMass(np.nan)], "finite number"),
        ([Gaussian(), (Uniform(), 3)], "need 4 clusters"),
        ([Gaussian(), Categorical()], "same columns as levels"),
        ([Gaussian(), Gamma()], "Gamma needs values above 0"),
        ([Gaussian, Uniform()], "a part of a Sum is a family"),
    ],
)
def test_refusals(parts, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Mixture(Sum(parts), 2).fit(NOISY)
