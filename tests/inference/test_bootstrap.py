import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.exceptions import NotFittedError
from synthetic import blobs

from mixmod import MixmodWarning, Mixture
from mixmod.inference import CEM, SEM, bootstrap
from mixmod.models import Gaussian, Poisson, Regression


def test_errors_match_the_information_matrix_where_clusters_overlap():
    rng = np.random.default_rng(0)
    x = rng.poisson(np.where(rng.random(3000) < 0.4, 2, 6))
    values, counts = np.unique(x, return_counts=True)
    mixture = Mixture(Poisson(), 2, random_state=0).fit(values[:, None], sample_weight=counts)
    table = bootstrap(mixture, values[:, None], sample_weight=counts, n_draws=150).intervals()

    def log_density(weight, first, second):
        return np.log(weight * stats.poisson.pmf(x, first) + (1 - weight) * stats.poisson.pmf(x, second))

    fit = np.array([mixture.weights_[0], *mixture.parameters_["rates"][:, 0]])
    scores = (
        np.array([log_density(*fit + step) - log_density(*fit - step) for step in 1e-5 * np.eye(3)]) / 2e-5
    )
    expected = np.sqrt(np.linalg.inv(scores @ scores.T).diagonal())
    np.testing.assert_allclose(table["standard_error"], expected[[0, 0, 1, 2]], rtol=0.17)


def test_a_classifier_has_the_errors_of_its_class_means():
    X, labels = blobs(200, 1, gap=0.2)
    mixture = Mixture(n_components=2, random_state=0).fit(X, labels=labels)
    errors = bootstrap(mixture, X, labels=labels, n_draws=120).draws_["means"].std(0)[:, 0]
    np.testing.assert_allclose(errors, [stats.sem(X[labels == k, 0]) for k in range(2)], rtol=0.2)


@pytest.mark.parametrize("inference", [None, CEM(), SEM(3, burn_in=0, n_draws=0)])
def test_any_fit_gives_a_seeded_aligned_copy(inference):
    X, _ = blobs(150, 2, 3, gap=15)
    mixture = Mixture(n_components=3, inference=inference, n_init=1, random_state=0).fit(X)
    result = bootstrap(mixture, X, n_draws=5)
    assert not hasattr(mixture, "draws_")
    np.testing.assert_array_equal(result.means_, mixture.means_)
    assert 0.01 < abs(result.draws_["means"] - mixture.means_).max() < 1.5
    np.testing.assert_array_equal(bootstrap(mixture, X, n_draws=5).draws_["means"], result.draws_["means"])


def test_collapsed_refits_are_left_out_and_reported():
    X = np.concatenate([stats.norm.ppf(np.arange(1, 60) / 60), [2.0, 2.5, 3.0, 4.0]])[:, None]
    mixture = Mixture(Gaussian(), 2, init=(np.arange(63) > 58).astype(int), random_state=0).fit(X)
    assert not mixture.degenerate_
    with pytest.warns(MixmodWarning, match=r"\d+ of 20 bootstrap refits"):
        result = bootstrap(mixture, X, n_draws=20)
    assert len(result.draws_["weights"]) < 20 and result.draws_["covariances"].min() > 1e-7


def test_refusals():
    X, _ = blobs(60, 2)
    mixture = Mixture().fit(X)
    with pytest.raises(ValueError, match="the same rows, sample_weight"):
        bootstrap(mixture, X[:30])
    with pytest.raises(ValueError, match="n_draws"):
        bootstrap(mixture, X, n_draws=1)
    with pytest.raises(TypeError, match="a fitted Mixture or Search is needed"):
        bootstrap(X, mixture)
    with pytest.raises(NotFittedError):
        bootstrap(Mixture(), X)


def test_the_summary_gives_each_coefficient_its_standard_error():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"dose": rng.normal(size=400)}).assign(
        gain=lambda f: f["dose"] + rng.normal(size=400)
    )
    fit = Mixture(Regression("gain", ["dose"]), random_state=0).fit(frame)
    lines = bootstrap(fit, frame, n_draws=100).summary().splitlines()
    below = lines[1 + next(number for number, line in enumerate(lines) if "coef('dose')" in line)]
    expected = stats.linregress(frame["dose"], frame["gain"]).stderr
    assert float(below.split("standard error")[1].strip(" ()")) == pytest.approx(expected, rel=0.25)
    assert "standard error" not in fit.summary()
