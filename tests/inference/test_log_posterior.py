"""The density that SVI and NUTS explore, its coordinates, and the priors that users give it."""

import itertools

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special, stats
from synthetic import blobs
from torch import distributions as dist

import mixmod
from mixmod import Mixture
from mixmod._core.engine.sites import Sites
from mixmod.inference import NUTS, SVI
from mixmod.inference._bayes.laplace import laplace
from mixmod.inference._bayes.log_posterior import LogPosterior
from mixmod.models import Categorical, FromDistribution, Gamma, Gaussian, Poisson, Product, StudentT


def posterior(component, X, labels_at_start, priors=None, settings=None, **marks):
    mixture = Mixture(component, labels_at_start.max() + 1, init=labels_at_start, **settings or {})
    problem = mixture.prepare(X, **marks)
    return LogPosterior(problem, Sites(problem, problem.starts()[0], priors))


def assert_gradient(density):
    rng, start = np.random.default_rng(0), density.sites.start
    point, direction = start + 0.1 * torch.as_tensor(rng.normal(size=(2, len(start))))
    direction = direction - start
    change = density.checked(point + 1e-5 * direction)[0] - density.checked(point - 1e-5 * direction)[0]
    assert float(density.checked(point)[1] @ direction) == pytest.approx(change / 2e-5, rel=1e-5)


def test_value_is_scipys_with_weights_labels_and_missing_cells():
    X, truth = blobs(30, 2, 2, gap=1.0, missing=0.1)
    weights, labels = np.arange(30) % 3, np.where(np.arange(30) < 8, truth, -1)
    priors = {"means": dist.Normal(1.0, 4.0), "scales": dist.HalfNormal(2.0)}
    priors["weights"] = dist.Dirichlet(torch.tensor([2.0, 3.0]))
    marks = {"sample_weight": weights, "labels": labels}
    density = posterior(Gaussian("diag"), X, truth, priors, {"block_size": 7}, **marks)
    model = density.sites.model(density.sites.start)
    shares, means = model.weights.numpy(), model.parameters["means"].numpy()
    scales = model.parameters["variances"].sqrt().numpy()
    joint = np.nansum(stats.norm.logpdf(X[:, None], means, scales), 2) + np.log(shares)
    rows = np.where(labels >= 0, joint[np.arange(30), labels], special.logsumexp(joint, 1))
    prior = stats.norm.logpdf(means, 1, 4).sum() + stats.halfnorm.logpdf(scales, scale=2).sum()
    prior += stats.dirichlet.logpdf(shares, [2, 3])
    jacobian = np.log(scales).sum() + np.log(shares).sum()
    assert density(density.sites.start)[0] == pytest.approx(weights @ rows + prior + jacobian, abs=1e-5)
    assert_gradient(density)


def test_constraints_sum_over_the_admissible_labellings():
    X, truth = blobs(8, 1, 2, gap=0.5)
    constraints = mixmod.Constraints(must_link=[[0, 2, 4]], cannot_link=[(0, 1), (3, 6)])
    density = posterior(Gaussian("diag"), X, truth, constraints=constraints)
    model, log_prior = density.sites.model_and_log_prior(density.sites.start)
    means, scales = model.parameters["means"].numpy().T, model.parameters["variances"].sqrt().numpy().T
    joint = stats.norm.logpdf(X, means, scales) + model.weights.log().numpy()
    admissible = [
        joint[np.arange(8), z].sum()
        for z in itertools.product(range(2), repeat=8)
        if z[0] == z[2] == z[4] != z[1] and z[3] != z[6]
    ]
    assert density(density.sites.start)[0] == pytest.approx(special.logsumexp(admissible) + float(log_prior))
    assert_gradient(density)


def families():
    rng, truth = np.random.default_rng(0), np.arange(60) % 2
    level = 1.0 + 3 * truth[:, None] * np.ones(2)
    counts, sizes = rng.poisson(level).astype(float), rng.gamma(4, level)
    codes, shares = rng.binomial([1, 3], level / 5).astype(float), rng.beta(level, 2)
    normal = blobs(60, 2, 2)[0]
    frame = pd.DataFrame(np.c_[normal, counts[:, 0], codes[:, 1], sizes[:, 0]], columns=list("abcde"))
    product = Product({("a", "b"): StudentT(), "c": Poisson(), "d": Categorical(), "e": Gamma()})
    cases = [(Poisson(structure), counts) for structure in ("free", "per_cluster", "proportional")]
    cases += [
        (Gamma(), sizes),
        (Categorical(), codes),
        (product, frame),
        (FromDistribution(dist.Beta), shares),
    ]
    cases += [
        (FromDistribution(dist.Binomial, total_count=3), codes),
        (FromDistribution(dist.VonMises), shares),
    ]
    for component, X in cases:
        yield pytest.param(
            component, pd.DataFrame(X).mask(rng.random(X.shape) < 0.1), truth, id=repr(component)[:40]
        )
    yield pytest.param(FromDistribution(dist.MultivariateNormal), normal, truth, id="MultivariateNormal")


@pytest.mark.parametrize(("component", "X", "truth"), list(families()))
def test_every_family_has_a_gradient_and_a_mode_near_its_fit(component, X, truth):
    density = posterior(component, X, truth, labels=truth)
    assert_gradient(density)
    frame = laplace(density, density, density.sites.start)
    assert frame.whitened(density)(0 * frame.mode)[1].abs().max() < 0.05
    fit, mode = (
        density.problem.expect(density.sites.model(point)) for point in (density.sites.start, frame.mode)
    )
    assert mode.objective > fit.objective - len(frame.mode) / 2


def test_a_row_of_weight_zero_may_hold_anything():
    sizes, truth = np.random.default_rng(0).gamma(3, size=(20, 1)), np.arange(20) % 2
    sizes[0] = -1
    assert_gradient(posterior(Gamma(), sizes, truth, sample_weight=np.arange(20) > 0))


def test_laplace_finds_a_gaussian_in_any_units():
    rng = np.random.default_rng(0)
    units = torch.tensor([1e-9, 1e-3, 1.0, 1e4, 1e9], dtype=torch.float64)
    root = units[:, None] * torch.as_tensor(rng.normal(size=(5, 5)) + 10 * rng.normal(size=5))
    whitening, centre = root.inverse(), 100 * units

    def density(point):
        deviation = whitening @ (point - centre)
        return -float(deviation @ deviation) / 2, -deviation @ whitening

    found = laplace(density, density, centre + 3 * root.sum(1))
    relative = whitening @ found.axes
    np.testing.assert_allclose(whitening @ (found.mode - centre), 0, atol=0.02)
    np.testing.assert_allclose(relative @ relative.T, np.eye(5), atol=0.01)


@pytest.mark.parametrize("algorithm", [SVI, NUTS])
@pytest.mark.parametrize(
    ("priors", "error", "message"),
    [
        ([1], TypeError, "priors must be a dict"),
        ({"means": 3.0}, TypeError, "must be a PyTorch or Pyro distribution"),
        ({"mu": dist.Normal(0, 1)}, ValueError, "no site 'mu'.*'means', 'scales', 'correlations', 'weights'"),
        (
            {"means": dist.Normal(torch.zeros(5), 1)},
            ValueError,
            r"shape \(5,\), but the site has shape \(2, 3\)",
        ),
        ({"weights": dist.Dirichlet(torch.ones(3))}, ValueError, r"shape \(3,\)"),
        ({"scales": dist.Normal(1, 1)}, ValueError, "outside the site's domain"),
        ({"weights": dist.Beta(1, 1)}, ValueError, "outside the site's domain"),
        ({"means": dist.Poisson(1)}, ValueError, "is discrete"),
    ],
)
def test_bad_priors_are_refused_before_fitting(algorithm, priors, error, message):
    with pytest.raises(error, match=message):
        algorithm(priors=priors).check(Mixture(Gaussian(), 2).prepare(blobs(20, 3, 2)[0]))


def test_sites_can_be_listed():
    X, truth = blobs(40, 3, 2)
    problem = Mixture(StudentT("tied"), 2, init=truth, equal_weights=True).prepare(X)
    shapes = {
        name: site.batch_shape + site.event_shape for name, site in NUTS().default_priors(problem).items()
    }
    assert shapes == {"means": (2, 3), "scales": (3,), "correlations": (3, 3), "df": (2,)}


def test_too_many_parameters_are_refused():
    with pytest.raises(ValueError, match="too many for SVI"):
        Mixture(Gaussian(), inference=SVI()).fit(np.random.default_rng(0).normal(size=(150, 120)))


def test_the_samples_for_the_curvature_and_the_minibatches_respect_weights():
    rng = np.random.default_rng(0)
    X, weights = rng.normal(size=(3000, 1)), np.ones(3000)
    X[:5], weights[:5] = 4 + rng.normal(size=(5, 1)), 3000
    mixture = Mixture(Gaussian(), random_state=0).fit(X, sample_weight=weights)
    problem = mixture.prepare(X, sample_weight=weights)
    whole = LogPosterior(problem, Sites(problem, mixture.model_, None))
    away = whole.sites.start + 1
    sample = whole.on_sample(mixture.model_, 2000)
    assert sample.problem.n_units < 500
    for estimate in (sample, *(sample.on_minibatch(100) for _ in range(4))):
        assert estimate(away)[0] == pytest.approx(whole(away)[0], rel=0.15)
