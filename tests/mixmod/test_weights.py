"""A weight is a repeated row at any size, and one that cannot be a count is never taken for one silently."""

import warnings

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import stats

from mixmod import Consensus, MixmodWarning, Mixture, Search, bootstrap
from mixmod.inference import EM, SEM, Splitting
from mixmod.models import FactorAnalyser, Gaussian


def lopsided(seed):
    """Over 10,000 rows, of which a few hold a third of the weight and many none."""
    rng = np.random.default_rng(seed)
    d, n_heavy = rng.integers(1, 4), rng.integers(15, 40)
    centres = rng.permutation([0.0, 9.0, 25.0])
    X = np.repeat(centres, [6500, 6500, n_heavy])[:, None] + rng.normal(size=(13_000 + n_heavy, d))
    weights = np.r_[rng.choice([0, 1, 3], 13_000, p=[0.1, 0.8, 0.1]), rng.integers(100, 500, n_heavy)]
    order = rng.permutation(len(X))
    return X[order], weights[order]


@pytest.mark.parametrize("seed", range(4))
def test_weights_equal_repetition_above_the_sampling_threshold(seed):
    X, weights = lopsided(seed)
    weighted, repeated = (
        Mixture(Gaussian(), 3, n_init=2, random_state=seed).fit(rows, sample_weight=own)
        for rows, own in ((X, weights), (X.repeat(weights, 0), None))
    )
    assert_allclose(weighted.component_.columns.scale, repeated.component_.columns.scale)
    assert_allclose(weighted.log_likelihood_, repeated.log_likelihood_, rtol=1e-9)
    assert_allclose(weighted.means_, repeated.means_, atol=1e-5)
    assert_allclose(np.sort(weighted.means_[:, 0]), [0, 9, 25], atol=0.8)


def test_rows_of_next_to_no_weight_do_not_crowd_out_the_rest():
    grid = np.indices((150, 150)).reshape(2, -1).T.astype(float)
    spots = np.array([[20.0, 30.0], [70.0, 120.0], [130.0, 40.0], [125.0, 100.0]])
    counts = sum(np.round(2000 * stats.multivariate_normal.pdf(grid, spot, 2.0)) for spot in spots)
    fit = Mixture(n_components=4, n_init=2, random_state=0).fit(grid, sample_weight=counts + 1e-7)
    assert np.linalg.norm(fit.means_[:, None] - spots, axis=2).min(0).max() < 0.1


def test_splitting_and_the_choice_of_factors_see_the_weights():
    X, weights = lopsided(5)
    splitting = Splitting(subsample=1000, max_components=3)
    with warnings.catch_warnings(action="ignore"):
        fit = Mixture(Gaussian(), inference=splitting, random_state=0).fit(X, sample_weight=weights)
    assert_allclose(np.sort(fit.means_[:, 0]), [0, 9, 25], atol=0.8)
    rng = np.random.default_rng(0)
    flat, rich = (rng.normal(size=(300, q)) @ rng.normal(size=(q, 12)) for q in (1, 4))
    rows = np.vstack([flat, rich]) + 0.01 * rng.normal(size=(600, 12))
    consensus = Consensus(Mixture(FactorAnalyser(), inference=EM(0, 1)), 1, 12)
    assert consensus.fit(rows, sample_weight=np.repeat([1, 0], 300)).n_factors_ == 1


def histogram():
    rng = np.random.default_rng(0)
    counts, edges = np.histogram(np.r_[rng.normal(0, 1, 7000), rng.normal(3, 0.7, 3000)], 60)
    return (edges[1:] + edges[:-1])[:, None] / 2, counts


def test_shares_warn_before_any_criterion_or_test_and_the_number_settles_it():
    X, counts = histogram()
    shares, mixture = counts / counts.sum(), Mixture(n_components=2, random_state=0)
    with warnings.catch_warnings(action="error"):
        right = mixture.fit(X, sample_weight=counts).bic(X, counts)
        assert mixture.fit(X, sample_weight=shares).n_observations_ is None
        assert "BIC" not in mixture.summary()
        assert mixture.bic(X, shares, n_observations=10_000) == pytest.approx(right)
    uses = [
        lambda criterion=each: getattr(mixture, criterion)(X, shares)
        for each in ("bic", "aic", "icl", "sabic")
    ]
    uses.append(lambda: bootstrap(mixture, X, sample_weight=shares * 1.0, n_draws=30))
    uses += [
        lambda algorithm=each: Mixture(inference=algorithm).fit(X, sample_weight=shares)
        for each in (Splitting(), SEM(2, burn_in=0, n_draws=0))
    ]
    search = Search(Mixture(n_init=2, random_state=0), {"n_components": [1, 2, 3]})
    uses.append(lambda: search.fit(X, sample_weight=shares))
    for use in uses:
        with warnings.catch_warnings(action="ignore"), pytest.raises(MixmodWarning, match="n_observations"):
            warnings.filterwarnings("error", "the weights are not whole")
            use()
    assert search.fit(X, sample_weight=shares, n_observations=10_000).n_components_ == 2


@pytest.mark.parametrize("weights", [1e-3, np.repeat([1.0, 1e-3], 500), 1e-9])
def test_small_weights_do_not_make_a_large_cluster_a_sliver(weights):
    rng = np.random.default_rng(0)
    X = np.r_[rng.normal(size=(500, 2)), rng.multivariate_normal([8, 8], [[1, 0.9995], [0.9995, 1]], 500)]
    fit = Mixture(n_components=2, init=np.repeat([0, 1], 500)).fit(X, sample_weight=weights)
    assert (fit.n_components_, fit.degenerate_, fit.warnings_) == (2, False, [])


def test_weights_may_require_gradients():
    X, counts = histogram()
    fit = Mixture().fit(X, sample_weight=torch.tensor(counts, dtype=torch.float32, requires_grad=True))
    assert_allclose(fit.means_[0], np.average(X, 0, counts))
