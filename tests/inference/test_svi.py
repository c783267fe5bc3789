import numpy as np
import pyro
import pytest
import torch
from scipy import special, stats
from synthetic import blobs
from torch import distributions as dist

import mixmod
from mixmod import Mixture
from mixmod._core.errors import MixmodWarning
from mixmod.inference import NUTS, SVI
from mixmod.models import FactorAnalyser, Gaussian, Poisson


def test_matches_a_conjugate_posterior_and_its_evidence():
    counts, weights = np.array([[3], [0], [5], [2], [np.nan], [4]]), np.array([1, 2, 1, 3, 1, 0])
    svi = SVI(200, priors={"rates": dist.Gamma(2.0, 0.5)})
    mixture = Mixture(Poisson(), inference=svi, random_state=0).fit(counts, sample_weight=weights)
    exact, draws = stats.gamma(2 + 14, scale=1 / 7.5), mixture.draws_["rates"][:, 0, 0]
    assert draws.mean() == pytest.approx(exact.mean(), abs=0.1 * exact.std())
    assert draws.std() == pytest.approx(exact.std(), rel=0.1)
    evidence = special.gammaln(16) - 16 * np.log(7.5) + 2 * np.log(0.5) - np.log(6 * 120 * 2**3)
    assert mixture.history_[100:].mean() == pytest.approx(evidence, abs=0.05)


def test_keeps_two_modes_apart_and_correlated_means_wide():
    """With a correlation of 0.98, an independent guide would give a fifth of the right deviation."""
    rng, truth = np.random.default_rng(0), np.arange(400) % 2
    X = rng.multivariate_normal([0, 0], [[1, 0.98], [0.98, 1]], 400) + 10 * truth[:, None]
    mixture = Mixture(Gaussian(), 2, inference=SVI(60, n_draws=300), random_state=0).fit(X)
    np.testing.assert_allclose(np.sort(mixture.means_[:, 0]), [0, 10], atol=0.2)
    means = mixture.draws_["means"]
    np.testing.assert_allclose(means.std(0), 200**-0.5, rtol=0.25)
    assert np.corrcoef(means[:, 0].T)[0, 1] > 0.95


def test_minibatches_give_the_whole_datas_posterior_even_for_a_rare_cluster():
    rng, sizes = np.random.default_rng(0), np.array([60_000, 40])
    truth = np.repeat([0, 1], sizes)
    X = 1e8 + (rng.normal(size=len(truth)) + 20 * truth)[:, None]
    svi = SVI(120, batch_size=1000, n_draws=400)
    mixture = Mixture(Gaussian("diag"), 2, inference=svi, init=truth, random_state=0).fit(X)
    errors = np.array([X[truth == k].std() for k in range(2)]) / np.sqrt(sizes)
    assert np.all(np.abs(mixture.means_[:, 0] - [X[truth == k].mean() for k in range(2)]) < 0.3 * errors)
    np.testing.assert_allclose(mixture.draws_["means"][:, :, 0].std(0), errors, rtol=0.2)


def test_factor_covariances_are_as_uncertain_as_sampling_theory_says():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(500, 2)) @ rng.normal(size=(2, 6)) + rng.normal(size=(500, 6))
    draws = Mixture(FactorAnalyser(2), inference=SVI(80, n_draws=400), random_state=0).fit(X).draws_
    variances = (draws["loadings"][:, 0] ** 2).sum(2) + draws["noise"][:, 0]
    np.testing.assert_allclose(variances.mean(0), X.var(0), rtol=0.05)
    np.testing.assert_allclose(variances.std(0), X.var(0) * np.sqrt(2 / 500), rtol=0.25)


def test_a_users_prior_binds_and_is_saved(tmp_path):
    X, truth = blobs(60, 2, 2, missing=0.1)
    priors = {
        "scales": pyro.distributions.Uniform(5.0, 6.0).expand([2]).to_event(1),
        "correlations": dist.LKJCholesky(2, 2.0),
        "means": dist.MultivariateNormal(torch.zeros(2).double(), 100 * torch.eye(2).double()),
    }
    svi = SVI(20, n_draws=10, priors=priors)
    mixture = Mixture(Gaussian(), 2, inference=svi, equal_weights=True, random_state=0).fit(X, labels=truth)
    scales = np.sqrt(np.einsum("skii->ski", mixture.draws_["covariances"]))
    assert scales.min() > 5 and scales.max() < 6 and np.all(mixture.draws_["weights"] == 0.5)
    mixture.save(tmp_path / "model.mixmod")
    loaded = mixmod.load(tmp_path / "model.mixmod")
    assert loaded.intervals(0.5).equals(mixture.intervals(0.5))
    np.testing.assert_allclose(loaded.fit(X, labels=truth).means_, mixture.means_)


def test_minibatches_are_refused_with_constraints():
    mixture = Mixture(Gaussian(), 2, inference=SVI(batch_size=10))
    with pytest.raises(ValueError, match="constraints tie rows together"):
        mixture.fit(blobs(40)[0], constraints=mixmod.Constraints(must_link=[[0, 2]]))


def test_a_guide_that_has_not_settled_is_reported():
    X, truth = blobs(20, 2, 2)
    with pytest.warns(MixmodWarning, match="still moving"):
        mixture = Mixture(
            Gaussian(), 2, inference=SVI(4, learning_rate=1, n_draws=4), init=truth, random_state=0
        ).fit(X)
    assert not mixture.converged_


def test_a_posterior_that_no_gaussian_fits_is_reported():
    two_rows = blobs(2, 3, 2)[0]
    with pytest.warns(MixmodWarning) as caught:
        for seed in range(4):  # Each run judges by 20 random draws, and so can miss it.
            Mixture(Gaussian(), inference=SVI(40, n_draws=4), random_state=seed).fit(two_rows)
    assert sum("far from Gaussian" in str(warning.message) for warning in caught) >= 3


@pytest.mark.parametrize("mode", [torch.inference_mode, torch.no_grad])
@pytest.mark.filterwarnings("ignore::mixmod.MixmodWarning")
def test_the_callers_modes_neither_change_a_posterior_nor_are_changed(mode):
    X = np.random.default_rng(0).normal(np.repeat([0, 6], 30))[:, None]

    def draws():
        algorithms = SVI(8, n_draws=4), NUTS(4, n_warmup=0, n_chains=1)
        mixtures = (Mixture(n_components=2, inference=each, n_init=1, random_state=0) for each in algorithms)
        return [mixture.fit(X).draws_["means"] for mixture in mixtures]

    expected, before = draws(), dist.Distribution._validate_args
    dist.Distribution.set_default_validate_args(False)
    try:
        with mode():
            np.testing.assert_array_equal(draws(), expected)
        assert dist.Distribution._validate_args is False
    finally:
        dist.Distribution.set_default_validate_args(before)
