import numpy as np
import pandas as pd
import pyro.distributions as pyro_distributions
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import clone
from torch import distributions

from mixmod import MixmodWarning, Mixture, load
from mixmod.models import FromDistribution, Gamma, Gaussian

ROOTS = np.array([[[1, 0], [0.8, 0.5]], [[2, 0], [-1, 1]]])


def crossed(first, second):
    """A parameter for two clusters and two columns."""
    return [[first, second], [second, first]]


# The class, the true parameters, the settings, and the free parameters of one cluster.
FAMILIES = [
    ("Normal", {"loc": crossed(1e8, 1e8 + 5e3), "scale": crossed(1e3, 500)}, {}, 4),
    ("Normal", {"loc": crossed(1e-8, 5e-8), "scale": crossed(1e-8, 5e-9)}, {}, 4),
    ("Gumbel", {"loc": crossed(0, 1e4), "scale": crossed(1, 2)}, {}, 4),
    ("Laplace", {"loc": crossed(0, 8), "scale": crossed(1, 2)}, {}, 4),
    ("Cauchy", {"loc": crossed(0, 12), "scale": crossed(1, 2)}, {}, 4),
    ("StudentT", {"df": crossed(3, 6), "loc": crossed(100, 900), "scale": crossed(100, 60)}, {}, 6),
    ("LogNormal", {"loc": crossed(5, 9), "scale": crossed(0.3, 1)}, {}, 4),
    ("Weibull", {"concentration": crossed(2, 20), "scale": crossed(1e3, 5e3)}, {}, 4),
    ("Pareto", {"alpha": crossed(1.5, 20)}, {"scale": 2.0}, 2),
    ("Binomial", {"probs": crossed(0.2, 0.7)}, {"total_count": [10, 20]}, 2),
    ("Binomial", {"logits": crossed(-1, 1)}, {"total_count": 10, "free": ["logits"]}, 2),
    ("RelaxedBernoulli", {"probs": crossed(0.05, 0.95)}, {"temperature": 2.0}, 2),
    ("Categorical", {"probs": [[[0.8, 0.1, 0.1]] * 5, [[0.1, 0.2, 0.7]] * 5]}, {}, 10),
    ("NegativeBinomial", {"total_count": crossed(3, 20), "probs": crossed(0.4, 0.7)}, {}, 4),
    ("ZeroInflatedPoisson", {"rate": crossed(3, 20), "gate": crossed(0.2, 0.1)}, {}, 4),
    ("Multinomial", {"logits": [[1, 0, -1], [-1, 0, 1]]}, {"total_count": 20, "free": "logits"}, 2),
    ("DirichletMultinomial", {"concentration": [[9, 2, 1], [0.5, 3, 20]]}, {"total_count": 20}, 3),
    ("MultivariateStudentT", {"df": [4, 8], "loc": crossed(0, 7e3), "scale_tril": 1e3 * ROOTS}, {}, 6),
    ("LogisticNormal", {"loc": crossed(-1, 2), "scale": crossed(0.5, 0.7)}, {}, 4),
    ("ProjectedNormal", {"concentration": [[3, 0, 0], [0, -4, 1]]}, {}, 3),
    (
        "LowRankMultivariateNormal",
        {"loc": [[0] * 6, [6] * 6], "cov_factor": np.tile(ROOTS, (1, 3, 1)), "cov_diag": np.ones((2, 6))},
        {"free": {"cov_factor": np.eye(6, 2)}},
        23,
    ),
]


@pytest.mark.parametrize(("name", "truth", "settings", "size"), FAMILIES, ids=[row[0] for row in FAMILIES])
def test_a_default_fit_beats_the_truth_by_what_wilks_predicts(name, truth, settings, size):
    kind = getattr(distributions, name, None) or getattr(pyro_distributions, name)
    arguments = {key: value for key, value in (truth | settings).items() if key != "free"}
    source = kind(**{k: v if isinstance(v, int) else torch.tensor(v).double() for k, v in arguments.items()})
    with torch.random.fork_rng():
        torch.manual_seed(0)
        X = source.sample((200,)).flatten(0, 1).double()
    true_fit = (source.log_prob(X[:, None]).reshape(400, 2, -1).sum(2) + np.log(0.5)).logsumexp(1).sum()
    fit = Mixture(FromDistribution(kind, **settings), 2, n_init=2, random_state=0).fit(X)
    assert set(fit.parameters_) == set(truth)
    assert fit.n_parameters_ == 2 * size + 1
    assert 0 < 2 * (fit.log_likelihood_ - true_fit) < stats.chi2.isf(1e-5, fit.n_parameters_)
    assert np.isfinite(fit.means_).all() and np.isfinite(fit.score(fit.sample(20)[0]))


def test_beta_parameters_are_recovered():
    rng = np.random.default_rng(0)
    labels = (rng.random(4000) < 0.7).astype(int)
    x = rng.beta(np.array([2, 12])[labels], np.array([9, 4])[labels])[:, None]
    fit = Mixture(FromDistribution(distributions.Beta), 2, n_init=2, random_state=0).fit(x)
    order = fit.weights_.argsort()
    assert_allclose(fit.weights_[order], [0.3, 0.7], atol=0.02)
    assert_allclose(np.hstack(list(fit.parameters_.values()))[order], [[2, 9], [12, 4]], 0.12)


def test_von_mises_parameters_are_recovered_across_the_seam():
    rng = np.random.default_rng(0)
    labels = (rng.random(3000) < 0.7).astype(int)
    x = rng.vonmises(np.array([1, -3.0])[labels], np.array([10, 4])[labels])[:, None]
    fit = Mixture(FromDistribution(distributions.VonMises), 2, n_init=1, random_state=0).fit(x)
    order = fit.weights_.argsort()
    assert_allclose(fit.parameters_["loc"][order, 0], [1, -3], atol=0.04)
    assert_allclose(fit.parameters_["concentration"][order, 0], [10, 4], 0.12)
    direction = np.angle([0.3, 0.7] @ np.exp([1j, -3j]))
    assert fit.impute([[np.nan]]).item() == pytest.approx(direction, abs=0.1)
    parameters = fit.model_.parameters
    turned = {**parameters, "loc": parameters["loc"] + 4 * np.pi}
    assert_allclose(fit.component_.align(turned, parameters)["loc"], parameters["loc"])


@pytest.mark.parametrize(
    ("component", "exact", "missing"),
    [
        (FromDistribution(distributions.Gamma), Gamma(), 0.2),
        (FromDistribution(distributions.MultivariateNormal), Gaussian(), 0),
        (FromDistribution(distributions.MultivariateNormal, free=["precision_matrix"]), Gaussian(), 0),
    ],
)
def test_gradients_reach_the_closed_form(component, exact, missing):
    rng, labels = np.random.default_rng(0), np.arange(300) % 2
    X = rng.gamma(np.array([[3, 40], [9, 60]])[labels], [1e-4, 1e4])
    X[rng.random(X.shape) < missing] = np.nan
    found, expected = (Mixture(each, 2, init=labels).fit(X) for each in (component, exact))
    assert found.log_likelihood_ == pytest.approx(expected.log_likelihood_, abs=1e-3)
    assert found.n_parameters_ == expected.n_parameters_


@pytest.mark.parametrize(
    ("kind", "settings", "row", "message"),
    [
        (distributions.Beta, {}, [0.5, 1.5], "column 1 is 1.5 in row 2.*numbers from 0 to 1"),
        (distributions.Beta, {}, [0, 0.5], "column 0 is 0 in row 2.*zero or infinite"),
        (distributions.Dirichlet, {}, [0.5, 0.7], "row 2.*support of Dirichlet, simplex"),
        (distributions.Dirichlet, {}, [1, 0], "column 1 is 0 in row 2.*zero or infinite"),
        (distributions.Dirichlet, {}, [0.5, np.nan], "row 2.*part of a row"),
        (distributions.Poisson, {}, [1, 1], "column 0 is 0.2 in row 0.*whole numbers from 0"),
        (distributions.Binomial, {}, [1, 1], "total_count of Binomial cannot be estimated"),
        (distributions.Binomial, {"total_count": -2}, [1, 1], "total_count=-2 is outside"),
        (distributions.Binomial, {"total_count": [1, 2, 3]}, [1, 1], "cannot model 2 column"),
        (distributions.Normal, {"sd": 1}, [1, 1], "no argument 'sd'; it has 'loc', 'scale'"),
        (distributions.Normal, {"scale": 1, "free": ["scale"]}, [1, 1], "'scale' of Normal is fixed"),
        (distributions.Normal, {"loc": 0, "scale": 1}, [1, 1], "every argument of Normal is fixed"),
        (distributions.Pareto, {}, [1, 1], "moves with 'scale'"),
        (distributions.Uniform, {}, [1, 1], "gradient cannot fit"),
    ],
)
def test_mistakes_are_named(kind, settings, row, message):
    with pytest.raises(ValueError, match=message):
        Mixture(FromDistribution(kind, **settings)).fit([[0.2, 0.8], [0.6, 0.4], row])


def test_a_multivariate_fit_that_cannot_move_says_so():
    with pytest.warns(MixmodWarning) as caught:
        fit = Mixture(FromDistribution(distributions.MultivariateNormal)).fit([[1, 5], [2, 5], [4, 5]])
    assert fit.degenerate_ and "stays at its start" in str(caught[-1].message)


def test_an_instance_is_refused():
    with pytest.raises(TypeError, match="takes a class"):
        Mixture(FromDistribution(distributions.Beta(1.0, 1.0))).fit([[0.5]])


@pytest.mark.parametrize(
    ("kind", "few"),
    [
        (distributions.Normal, [[30, 1], [30, 2], [30, 4]]),
        (distributions.MultivariateNormal, [[30, 1], [32, 2]]),
    ],
)
def test_a_collapsed_cluster_stays_finite_and_is_reported(kind, few):
    X = np.vstack([np.random.default_rng(0).normal(size=(60, 2)), few])
    with pytest.warns(MixmodWarning, match="cluster 1 has collapsed"):
        fit = Mixture(FromDistribution(kind), 2, init=(X[:, 0] > 9).astype(int)).fit(X)
    assert fit.degenerate_ and fit.converged_ and np.isfinite(fit.log_likelihood_)


def test_fixed_arguments_survive_cloning_subsets_and_files(tmp_path):
    X = pd.DataFrame(np.random.default_rng(0).binomial([5, 10, 20], 0.3, (80, 3)), columns=list("abc"))
    mixture = Mixture(FromDistribution(pyro_distributions.Binomial, total_count=30))
    mixture = clone(mixture).set_params(component__total_count=np.array([5, 10, 20])).fit(X)
    assert_allclose(mixture.parameters_["probs"][0], X.mean() / [5, 10, 20], 1e-6)
    mixture.save(tmp_path / "model.mixmod")
    assert load(tmp_path / "model.mixmod").score(X) == mixture.score(X)
    part = Mixture(mixture.component.subset(list(X), [0, 2])).fit(X[["a", "c"]])
    assert_allclose(part.parameters_["probs"], mixture.parameters_["probs"][:, [0, 2]], 1e-6)


@pytest.mark.parametrize(
    ("component", "reference"),
    [
        (FromDistribution(distributions.Binomial, total_count=9), lambda probs: stats.binom(9, probs)),
        (FromDistribution(distributions.LogNormal), lambda loc, scale: stats.lognorm(scale, 0, np.exp(loc))),
    ],
)
def test_marginal_cdf_equals_scipy_inside_and_outside_the_support(component, reference):
    fit = Mixture(component).fit([[1, 4], [2, 7], [4, 6]])
    x = torch.tensor([[-1, 0], [2.5, 7], [40, np.nan]]).double()
    found = fit.component_.marginal_cdf(fit.model_.parameters, x)
    assert_allclose(found, reference(**fit.parameters_).cdf(x[:, None]), atol=1e-9)
