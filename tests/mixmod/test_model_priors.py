"""``priors=`` on a mixture: EM finds the posterior's mode, and SVI and NUTS work on the same posterior."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
from families import Gumbel
from scipy import optimize, special, stats
from torch import distributions as dist

import mixmod
from mixmod import Mixing, Mixture
from mixmod._core.engine.sites import Sites
from mixmod.inference import AECM, EM, NUTS, SVI, Search, bootstrap
from mixmod.inference._bayes.log_posterior import LogPosterior
from mixmod.models import (
    BlockDiagonal,
    Categorical,
    Factors,
    Gaussian,
    Logit,
    Poisson,
    Product,
    Regression,
    SpatialMedian,
    StudentT,
    Sum,
    Uniform,
)
from support import shared

rng = np.random.default_rng(0)
Z = np.repeat([0, 1], [25, 15])
X = rng.normal(size=(40, 3)) @ [[1, 0.6, 0.3], [0, 0.8, 0.2], [0, 0, 2]] + 4 * Z[:, None]
x = X[:, :1]
quiet = pytest.mark.filterwarnings("ignore::mixmod.MixmodWarning")


def test_the_posterior_modes_of_mclust():
    groups = json.loads(shared("models/references.json").read_text(encoding="utf-8")).values()
    rows = [row for group in groups if isinstance(group, list) for row in group if row["kind"] == "map"]
    assert len(rows) == 2
    for row in rows:
        table = pd.read_csv(shared(f"models/{row['table']}"))[row["model"]["columns"]]
        fit = Mixture(Gaussian(row["model"]["structure"]), 3, priors="conjugate", random_state=0).fit(table)
        assert fit.log_likelihood_ == pytest.approx(row["log_likelihood"], abs=0.01)
        assert fit.n_parameters_ == row["n_parameters"]


def log_conjugate(means, covariances, is_shared):
    wishart = stats.invwishart(5, np.cov(X.T) / len(means) ** (2 / 3))
    of_means = sum(map(stats.multivariate_normal.logpdf, means, [X.mean(0)] * len(means), covariances / 0.01))
    return of_means + sum(map(wishart.logpdf, covariances[:1] if is_shared else covariances))


@pytest.mark.parametrize("name", ["EEE", "VEE", "EVV", "VEV", "VVE", "VVV"])
def test_the_objective_is_the_normal_inverse_wishart_posterior(name):
    def gap(iterations):
        algorithm = EM(tol=0, max_iter=iterations, accelerate=False)
        fit = Mixture(
            Gaussian(name), 2, priors="conjugate", init=np.arange(40) // 14 % 2, inference=algorithm
        ).fit(X)
        assert fit.log_likelihood_ == pytest.approx(fit.score_samples(X).sum())
        return (
            fit.history_[-1]
            - fit.log_likelihood_
            - log_conjugate(fit.means_, fit.covariances_, name == "EEE")
        )

    assert gap(1) == pytest.approx(gap(6), abs=1e-8)


@pytest.mark.parametrize(
    "component",
    [
        Gaussian("EII"), Gaussian("VEI"), Gaussian("EVE"), Gaussian("EEV"), Gaussian(Factors(1, "CUU")),
        StudentT(Factors(1, "UCC"), df=5), StudentT(BlockDiagonal([0, 0, 1]), df=5), Poisson("proportional"),
    ],
    ids=str,
)  # fmt: skip
def test_extra_statistics_reach_a_point_where_the_posterior_is_level(component):
    rows = np.abs(X).round() if isinstance(component, Poisson) else X.copy()
    rows[::7, 1] = np.nan
    mixture = Mixture(component, 2, priors="conjugate", init=Z, inference=AECM(tol=1e-13)).fit(rows)
    problem = mixture.prepare(rows)
    sites = Sites(problem, mixture.model_, None)

    def objective(free):
        return problem.expect(sites.model(free)).objective

    for direction in torch.as_tensor(np.random.default_rng(0).normal(size=(3, len(sites.start)))):
        start = sites.start.clone()
        start[-1] = np.log(mixture.weights_[0] / mixture.weights_[1])
        slope = (objective(start + 1e-5 * direction) - objective(start - 1e-5 * direction)) / 2e-5
        assert abs(slope) < 2e-3
    assert np.diff(mixture.history_).min(initial=0) > -1e-9


def test_counts_and_levels_gain_part_of_an_average_row():
    frame = pd.DataFrame({"count": [0, 0, 0, 4, 8.0], "level": list("aaabb")})
    parts = Product({"count": Poisson(), "level": Categorical()})
    fit = Mixture(parts, 2, priors="conjugate").fit(frame, labels=[0, 0, 0, 1, 1])
    np.testing.assert_allclose(fit.parameters_["poisson.rates"][:, 0], [0.024 / 3.01, 12.024 / 2.01])
    expected = [[3.6 / 4, 0.4 / 4], [0.6 / 3, 2.4 / 3]]
    np.testing.assert_allclose(fit.parameters_["categorical.probabilities"], expected, atol=1e-3)


@pytest.mark.parametrize("component", [Gaussian("V"), Gumbel()], ids=str)
def test_em_finds_the_mode_under_priors_by_site(component):
    is_gaussian = isinstance(component, Gaussian)
    place, scale = ("means", "scales") if is_gaussian else ("loc", "scale")
    priors = {
        place: dist.Normal(torch.tensor([[5.0], [-1.0]]), 0.5),
        scale: dist.Gamma(8.0, 4.0),
        "weights": dist.Dirichlet(torch.tensor([9.0, 3.0])),
    }

    def log_posterior(v):
        weight, scales = special.expit(v[0]), np.exp(v[3:])
        densities = (stats.norm if is_gaussian else stats.gumbel_r).pdf(x, v[1:3], scales)
        prior = (
            stats.norm.logpdf(v[1:3], [5, -1], 0.5).sum() + stats.gamma.logpdf(scales, 8, scale=1 / 4).sum()
        )
        return np.log(densities @ [weight, 1 - weight]).sum() + prior + stats.beta.logpdf(weight, 9, 3)

    best = optimize.minimize(lambda v: -log_posterior(v), [0, 4, 0, 0, 0])
    fit = Mixture(component, 2, priors=priors, inference=EM(tol=1e-10), n_init=1, random_state=1).fit(x)
    assert fit.history_[-1] == pytest.approx(-best.fun, abs=1e-4)
    np.testing.assert_allclose(fit.parameters_[place][:, 0], best.x[1:3], atol=1e-3)
    assert fit.log_likelihood_ == pytest.approx(fit.score_samples(x).sum())


def test_the_samplers_density_is_the_conjugate_posterior():
    """Over the coordinates that they move in, so with the determinant of the map to the parameters."""
    mixture = Mixture(Gaussian(), 1, priors="conjugate").fit(X)
    problem = mixture.prepare(X)
    sites = Sites(problem, mixture.model_, None)
    lower = np.tril_indices(3)

    def gap(free):
        def flat(free):
            parameters = sites.model(free).parameters
            return torch.cat([parameters["means"][0], parameters["covariances"][0][lower]])

        means, covariances = (sites.model(free).parameters[name].numpy() for name in ("means", "covariances"))
        expected = stats.multivariate_normal.logpdf(X, means[0], covariances[0]).sum()
        expected += log_conjugate(means, covariances, False)
        volume = torch.autograd.functional.jacobian(flat, free).slogdet()[1]
        return LogPosterior(problem, sites)(free)[0] - expected - float(volume)

    assert gap(sites.start) == pytest.approx(gap(sites.start + torch.linspace(-0.5, 0.7, 9)), abs=1e-6)


@quiet
def test_a_fixed_weight_conditions_the_dirichlet():
    """Given the middle weight of three, the first's share of the rest is Beta(1 + 3, 1 + 6)."""
    labels = np.repeat([0, 1, 2], [3, 2, 6])
    fixed = {"rates": 1.0, "weights": {1: 0.3}}
    mixture = Mixture(Poisson(), 3, fixed=fixed).fit(np.ones((11, 1)), labels=labels)
    problem = mixture.prepare(np.ones((11, 1)), labels=labels)
    sites = Sites(problem, mixture.model_, None)

    def gap(free):
        free = free.clone().requires_grad_()
        weights = sites.model(free).weights
        (slope,) = torch.autograd.grad(weights[0], free)
        assert weights[1] == 0.3 and float(weights.detach().sum()) == pytest.approx(1)
        expected = stats.beta.logpdf(float(weights[0].detach()) / 0.7, 4, 7) + np.log(abs(float(slope)))
        return LogPosterior(problem, sites)(free)[0] - expected

    assert gap(sites.start) == pytest.approx(gap(sites.start + 0.4), abs=1e-7)


@quiet
def test_svi_takes_a_mixings_parameters_groups_and_clusters_of_two_kinds():
    rng = np.random.default_rng(0)
    age = rng.normal(size=150)
    z = rng.random(150) < special.expit(1.5 * age)
    frame = pd.DataFrame({"id": np.arange(150), "age": age}).loc[np.arange(300) // 2].reset_index(drop=True)
    frame["y"] = np.where(z.repeat(2), rng.uniform(-30, 30, 300), rng.normal(size=300))
    settings = {"mixing": Logit(["age"]), "n_init": 1, "random_state": 0}
    em = Mixture(Sum([Gaussian(), Uniform()]), 2, **settings).fit(frame, groups="id")
    svi = Mixture(Sum([Gaussian(), Uniform()]), 2, inference=SVI(40, n_draws=200), **settings).fit(
        frame, groups="id"
    )
    # The clusters are all but known, so the slope has the standard error of a logistic regression on groups.
    terms = np.c_[np.ones(150), age]
    chances = special.expit(terms @ em.parameters_["mixing.coefficients"][1])
    error = np.linalg.inv(terms.T * chances * (1 - chances) @ terms)[1, 1] ** 0.5
    slopes = svi.draws_["mixing.coefficients"][:, 1, 1]
    assert slopes.mean() == pytest.approx(em.parameters_["mixing.coefficients"][1, 1], abs=error / 2)
    assert slopes.std() == pytest.approx(error, rel=0.25)
    assert np.isnan(svi.draws_["gaussian.means"][:, 1]).all() and svi.draws_["weights"].std(0).min() > 0.01


@quiet
def test_a_prior_keeps_a_separated_logit_and_a_regression_finite():
    frame = pd.DataFrame({"age": Z + np.linspace(0, 0.5, 40), "y": 3 * x[:, 0]})
    model = Regression("y", ["age"])
    fit = Mixture(model, 2, mixing=Logit(["age"]), priors="conjugate").fit(frame, labels=Z)
    assert fit.converged_ and 2 < fit.parameters_["mixing.coefficients"][1, 1] < 15


def test_a_prior_saves_a_cluster_of_few_or_equal_rows():
    rows = np.r_[X, np.full((2, 3), 30.0)]
    labels = np.r_[Z, 2, 2]
    with pytest.warns(mixmod.MixmodWarning, match="cluster 2 .*priors='conjugate'"):
        assert Mixture(Gaussian(), 3).fit(rows, labels=labels).degenerate_
    assert not Mixture(Gaussian(), 3, priors="conjugate").fit(rows, labels=labels).warnings_


@pytest.mark.parametrize(
    "priors", ["conjugate", {"means": dist.Normal(0.0, 0.3)}], ids=["conjugate", "by site"]
)
def test_priors_last_through_a_file_a_stream_a_search_and_the_bootstrap(priors, tmp_path):
    mixture = Mixture(Gaussian("VVI"), priors=priors, n_init=1, random_state=0)
    fit = Search(mixture, {"n_components": [1]}).fit(X).best_
    plain = Mixture(Gaussian("VVI")).fit(X)
    assert fit.log_likelihood_ < plain.log_likelihood_ - 0.05 and "priors" in fit.summary()
    fit.save(tmp_path / "fit.mixmod")
    first, second = (
        each.partial_fit(X + 1).covariances_
        for each in (mixmod.load(tmp_path / "fit.mixmod"), mixture.fit(X))
    )
    np.testing.assert_allclose(first, second, rtol=1e-4)
    assert not np.allclose(first, plain.partial_fit(X + 1).covariances_, rtol=0.01)
    with_prior, without = (
        bootstrap(each, X, n_draws=3, random_state=0).draws_ for each in (fit, plain.fit(X))
    )
    assert not np.allclose(with_prior["variances"], without["variances"], rtol=0.01)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"priors": "flat"}, "priors must be None, 'conjugate'"),
        ({"priors": {"mean": dist.Normal(0.0, 1.0)}}, "no site 'mean'; the sites are 'means'"),
        ({"priors": {"scales": dist.Normal(0.0, 1.0)}}, "outside the site's domain"),
        ({"priors": "default", "component": SpatialMedian()}, "cannot take priors"),
        ({"priors": "default", "inference": NUTS(priors={"means": dist.Normal(0.0, 1.0)})}, "mixture alone"),
    ],
)
def test_mistakes_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        Mixture(n_components=2, **settings).fit(X)


class OwnOdds(Mixing):
    """Constant weights as a user might write them, with no prior of their own."""

    def start(self, x, weights):
        return self.maximise({"counts": weights.sum(0)}, {})

    def log_weights(self, parameters, x):
        return parameters["odds"].log_softmax(0)

    def maximise(self, statistics, previous):
        return self.project({"odds": statistics["counts"].log()})

    def project(self, parameters):
        return parameters | {"odds": parameters["odds"] - parameters["odds"][0]}


@quiet
def test_a_users_mixing_gets_a_vague_prior():
    fit = Mixture(Gaussian("E"), 2, mixing=OwnOdds(), inference=SVI(20, n_draws=400), random_state=0)
    odds = fit.fit(x, labels=Z).draws_["mixing.odds"]
    assert (odds[:, 0] == 0).all() and odds[:, 1].mean() == pytest.approx(np.log(15 / 25), abs=0.1)
    assert odds[:, 1].std() == pytest.approx(np.sqrt(1 / 15 + 1 / 25), rel=0.2)
