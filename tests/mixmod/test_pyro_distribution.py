"""A fitted mixture inside a Pyro model."""

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer.mcmc.util import initialize_model
from scipy import stats
from synthetic import blobs

from mixmod import Mixture
from mixmod.models import FactorAnalyser, Gaussian, Poisson, StudentT

X, LABELS = blobs(200, 3, 2)


@pytest.fixture(scope="module")
def mixture():
    return Mixture(Gaussian(), 2, init=LABELS).fit(X)


def scipy_density(mixture, rows, columns=slice(None)):
    parts = zip(mixture.weights_, mixture.means_, mixture.covariances_, strict=True)
    return np.log(
        sum(w * stats.multivariate_normal(m[columns], c[columns, columns]).pdf(rows) for w, m, c in parts)
    )


def test_log_prob_broadcasts_and_integrates_missing_cells(mixture):
    distribution, rows = mixture.to_pyro(), torch.tensor(X[:12])
    expected = scipy_density(mixture, X[:12])
    np.testing.assert_allclose(distribution.log_prob(rows.view(3, 4, 3)), expected.reshape(3, 4))
    assert distribution.log_prob(rows[0]).shape == ()
    assert distribution.expand([5, 1]).log_prob(rows).shape == (5, 12)
    np.testing.assert_allclose(distribution.expand([12]).to_event(1).log_prob(rows), expected.sum())
    rows[:, 2] = torch.nan
    np.testing.assert_allclose(distribution.log_prob(rows), scipy_density(mixture, X[:12, :2], slice(2)))


def test_samples_have_the_moments_and_follow_pyros_seed(mixture):
    distribution = mixture.to_pyro().expand([4])
    with poutine.seed(rng_seed=0):
        draws, following = distribution.sample((5000,)), distribution.sample((5000,))
    with poutine.seed(rng_seed=0):
        assert torch.equal(distribution.sample((5000,)), draws)
    assert draws.shape == (5000, 4, 3) and not torch.equal(draws, following)
    np.testing.assert_allclose(distribution.mean[0], X.mean(0))
    np.testing.assert_allclose(draws.mean((0, 1)), X.mean(0), atol=0.03 * X.std(0).max())
    np.testing.assert_allclose(draws.std((0, 1)), X.std(0), rtol=0.03)


def test_under_a_plate_as_an_observed_and_a_drawn_site(mixture):
    def model(rows):
        with pyro.plate("rows", 20):
            return pyro.sample("row", mixture.to_pyro(), obs=rows)

    assert poutine.seed(model, rng_seed=0)(None).shape == (20, 3)
    total = poutine.trace(model).get_trace(torch.tensor(X[:20])).log_prob_sum()
    np.testing.assert_allclose(total, scipy_density(mixture, X[:20]).sum())


@pytest.mark.parametrize("component", [Gaussian(), StudentT("diag"), FactorAnalyser(1)], ids=repr)
def test_as_the_prior_of_a_latent_row(component):
    distribution = Mixture(component, 2, init=LABELS).fit(X).to_pyro()

    def model():
        truth = pyro.sample("truth", distribution)
        pyro.sample("reading", dist.Normal(truth, 0.5).to_event(1), obs=torch.tensor(X[0]))

    with poutine.seed(rng_seed=0):
        potential = initialize_model(model)[1]
    point = torch.tensor(X[2], requires_grad=True)
    assert torch.autograd.gradcheck(
        lambda truth: potential({"truth": truth}), point, check_undefined_grad=False
    )


def test_impossible_rows_are_named(mixture):
    with pytest.raises(ValueError, match="must hold the 3 columns"):
        mixture.to_pyro().log_prob(torch.zeros(4, 2))
    counts = Mixture(Poisson()).fit([[1], [3]]).to_pyro()
    with pytest.raises(ValueError, match="is -1 in row 0"):
        counts.log_prob(torch.tensor([[-1.0]]))
    words = Mixture().fit(pd.DataFrame({"colour": ["red", "blue", "red", "red"]})).to_pyro()
    assert sorted(words.log_prob(torch.tensor([[0], [1]])).exp().tolist()) == pytest.approx(
        [0.25, 0.75], abs=1e-6
    )
    with pytest.raises(ValueError, match="'colour' is 2 in row 0, which is not the code"):
        words.log_prob(torch.tensor([[2]]))
