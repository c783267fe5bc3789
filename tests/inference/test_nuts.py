import warnings

import numpy as np
import pandas as pd
import pyro
import pytest
import torch
from scipy import stats
from torch import distributions as dist

from mixmod import Mixture
from mixmod._core.errors import MixmodWarning
from mixmod.inference import EM, NUTS, SEM, SVI, SemiSEM
from mixmod.inference._bayes.diagnostics import chain_diagnostics
from mixmod.models import Gaussian, Poisson
from support import shared

COUNTS = np.array([0, 1, 1, 2, 0, 3, 1, 2, 4, 9, 7, 12, 8, 6, 10, 5], float)[:, None]


def test_matches_quadrature_on_a_small_skewed_mixture():
    nuts = NUTS(250, n_warmup=40, n_chains=2, priors={"rates": dist.Gamma(1.5, 0.3)})
    mixture = Mixture(Poisson(), 2, inference=nuts, equal_weights=True, random_state=0).fit(COUNTS)
    grid = np.linspace(0.01, 20, 400)
    masses, prior = stats.poisson.pmf(COUNTS, grid), stats.gamma.pdf(grid, 1.5, scale=1 / 0.3)
    joint = np.triu((masses[:, :, None] + masses[:, None]).prod(0) * np.outer(prior, prior))
    draws, order = mixture.draws_["rates"][:, :, 0], mixture.means_[:, 0].argsort()
    for cluster, marginal in zip(order, (joint.sum(1), joint.sum(0)), strict=True):
        mean = np.average(grid, weights=marginal)
        deviation = np.average((grid - mean) ** 2, weights=marginal) ** 0.5
        assert (
            abs(draws[:, cluster].mean() - mean) < 3.5 * deviation / mixture.ess_["rates"][cluster, 0] ** 0.5
        )
        assert draws[:, cluster].std() == pytest.approx(deviation, rel=0.15)
    assert mixture.converged_ and mixture.n_divergences_ == 0
    assert np.isnan(mixture.r_hat_["weights"]).all() and mixture.r_hat_["rates"].max() < 1.05


@pytest.mark.filterwarnings("ignore::mixmod._core.errors.MixmodWarning")
def test_five_algorithms_agree_on_faithful():
    X = pd.read_csv(shared("tables/faithful.csv"))
    start = (X["eruptions"] > 3).to_numpy(int)

    def fit(algorithm):
        return Mixture(Gaussian(), 2, inference=algorithm, init=start, random_state=0).fit(X)

    em = fit(EM())
    algorithms = (
        NUTS(100, n_warmup=25, n_chains=2),
        SVI(80, n_draws=200),
        SEM(50, n_draws=60),
        SemiSEM(10, n_draws=60),
    )
    fits = [fit(algorithm) for algorithm in algorithms]
    tables = [mixture.intervals() for mixture in fits]
    errors = tables[0]["standard_error"]
    for mixture, table in zip(fits, tables, strict=True):
        assert np.all(np.abs(table["estimate"] - tables[0]["estimate"]) < 0.6 * errors)
        np.testing.assert_allclose(table["standard_error"], errors, rtol=0.4)
        means = table[table["quantity"] == "mean"]
        assert np.all(np.abs(means["estimate"] - em.means_.T.ravel()) < 0.5 * means["standard_error"])
        assert em.log_likelihood_ - 0.5 < mixture.log_likelihood_ < em.log_likelihood_ + 1e-6


@pytest.mark.parametrize(
    "algorithm", [NUTS(4, n_warmup=4, n_chains=2), SVI(8, n_draws=8, batch_size=8)], ids=repr
)
def test_the_seed_alone_decides_and_nothing_global_changes(algorithm):
    def draws(seed):
        with warnings.catch_warnings(action="ignore", category=MixmodWarning):
            return Mixture(Poisson(), 2, inference=algorithm, random_state=seed).fit(COUNTS).draws_["rates"]

    before, stored = torch.get_rng_state(), set(pyro.get_param_store())
    with pyro.poutine.trace() as outer:
        first = draws(0)
    assert torch.equal(torch.get_rng_state(), before) and set(pyro.get_param_store()) == stored
    assert not outer.trace.nodes
    with pyro.poutine.seed(rng_seed=1), torch.no_grad():
        np.testing.assert_array_equal(draws(0), first)
    assert not np.array_equal(draws(1), first)


@pytest.mark.parametrize("algorithm", [NUTS(n_chains=1), SVI()], ids=repr)
def test_steps_by_hand(algorithm):
    problem = Mixture(Poisson(), 2, random_state=0).prepare(COUNTS)
    first = state = algorithm.init(problem)
    for _ in range(5):
        state = algorithm.step(problem, state)
    assert np.isfinite(state.objective)
    assert not torch.equal(state.model.parameters["rates"], first.model.parameters["rates"])


def test_short_chains_and_divergences_are_reported():
    # Tuned to accept almost nothing, the steps are far too long for the wall at large rates.
    nuts = NUTS(20, n_warmup=20, n_chains=2, target_accept=0.1)
    with pytest.warns(MixmodWarning) as caught:
        mixture = Mixture(Poisson(), 2, inference=nuts, random_state=0).fit(COUNTS)
    text = " ".join(str(warning.message) for warning in caught)
    assert f"{mixture.n_divergences_} of 40 steps" in text and "R-hat" in text and "independent ones" in text
    assert not mixture.converged_


def test_diagnostics_on_chains_of_known_quality():
    noise = np.random.default_rng(0).normal(size=(4, 2000))
    sticky = noise.copy()
    for step in range(1, 2000):
        sticky[:, step] += 0.8 * sticky[:, step - 1]
    chains = {
        "independent": noise,
        "sticky": sticky,
        "apart": noise + np.arange(4)[:, None],
        "drifting": noise + np.linspace(0, 3, 2000),
        "uneven": noise * np.array([1, 1, 1, 5])[:, None],
    }
    r_hat, ess = chain_diagnostics({name: values.reshape(-1, 1) for name, values in chains.items()}, 4)
    assert {name for name in chains if r_hat[name][0] > 1.05} == {"apart", "drifting", "uneven"}
    assert ess["independent"][0] == pytest.approx(8000, rel=0.15)
    assert ess["sticky"][0] == pytest.approx(8000 * 0.2 / 1.8, rel=0.25)
