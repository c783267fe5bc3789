"""Every covariance structure has a prior that covers its family exactly, and a density with a gradient."""

import numpy as np
import pytest
import torch
from synthetic import blobs
from torch.distributions import biject_to

from mixmod import Mixture
from mixmod.models import BlockDiagonal, Factors, Gaussian, StudentT
from mixmod.models._covariance.eigen import DENSE, DIAGONAL
from mixmod.models._covariance.factors import FACTOR_STRUCTURES

STRUCTURES = [*DIAGONAL, *DENSE, *(Factors(2, name) for name in FACTOR_STRUCTURES)]
STRUCTURES += [BlockDiagonal([0, 1, 0, 2, 1]), BlockDiagonal([0, 1, 0, 0, 1], "VEV")]
COMPONENTS = [*map(Gaussian, STRUCTURES), *(StudentT(df=df) for df in ("free", "shared", 4))]


def started(component, X, labels):
    problem = Mixture(component, labels.max() + 1, init=labels).prepare(X)
    return problem.component, problem.starts()[0].parameters


def moved(prior, parameters, size):
    """A function from unconstrained sites to parameters, and a random point near the fit."""
    rng, sites = np.random.default_rng(0), prior.to_sites(parameters)
    transforms = {name: biject_to(site.support) for name, site in prior.sites.items()}
    point = [transforms[name].inv(sites[name]) for name in transforms]
    point = tuple(part + size * torch.as_tensor(rng.normal(size=part.shape)) for part in point)

    def build(*parts):
        pairs = zip(transforms.items(), parts, strict=True)
        return prior.to_parameters({name: transform(part) for (name, transform), part in pairs})

    return build, point


@pytest.mark.parametrize("component", COMPONENTS, ids=repr)
def test_sites_span_the_family_and_no_more(component):
    X, labels = blobs(90, 5, 2)
    component, parameters = started(component, X * [1, 3, 0.5, 1, 2], labels)
    prior = component.prior(parameters)
    for name, value in prior.to_sites(parameters).items():
        assert value.shape == prior.sites[name].batch_shape + prior.sites[name].event_shape
    build, point = moved(prior, parameters, 0.1)
    other = build(*point)
    for fit in (parameters, other):
        again = prior.to_parameters(prior.to_sites(fit))
        assert {name: value.shape for name, value in again.items()} == {
            name: value.shape for name, value in parameters.items()
        }
        np.testing.assert_allclose(component.covariances(again), component.covariances(fit), atol=1e-8)
    projected = component.project(other, torch.tensor([0.5, 0.5]).double())
    np.testing.assert_allclose(component.covariances(projected), component.covariances(other), atol=2e-2)

    def identified(*parts):
        fit = build(*parts)
        return torch.cat(
            [fit["means"].flatten(), component.covariances(fit).flatten(), fit.get("df", torch.ones(1))]
        )

    slopes = torch.cat([part.flatten(1) for part in jacobians(identified, point)], 1)
    assert np.linalg.matrix_rank(slopes, tol=1e-7) == component.n_parameters(parameters)


def jacobians(function, point):
    parts = torch.autograd.functional.jacobian(function, point, vectorize=True)
    return [part.reshape(len(part), -1) for part in parts]


@pytest.mark.parametrize("name", [*DIAGONAL, *DENSE])
def test_one_column(name):
    component, parameters = started(Gaussian(name), *blobs(40, 1, 2))
    prior = component.prior(parameters)
    assert set(prior.sites) == {"means", "scales"}
    again = prior.to_parameters(prior.to_sites(parameters))
    np.testing.assert_allclose(component.covariances(again), component.covariances(parameters))


@pytest.mark.parametrize("covariance", ["VVV", "EVV", "VEI", Factors(2)], ids=repr)
def test_prior_follows_the_units(covariance):
    X, labels = blobs(60, 4, 2)
    units, scores = np.array([1e-6, 1.0, 1e3, 1e7]), []
    for data in (X, (X + 50) * units):
        component, parameters = started(Gaussian(covariance), data, labels)
        prior = component.prior(parameters)
        sites = prior.to_sites(parameters)
        scores.append([site.cdf(sites[name]) for name, site in prior.sites.items() if name != "correlations"])
    for one, other in zip(*scores, strict=True):
        np.testing.assert_allclose(one, other, atol=1e-6)


def gaps(pattern, shape):
    missing = np.zeros(shape, bool)
    if pattern == "scattered":
        missing = np.random.default_rng(0).random(shape) < 0.3
        missing[0] = True
    elif pattern == "repeated":
        missing[::2, :5] = True
        missing[1::4, 6] = True
    return missing


@pytest.mark.parametrize("pattern", ["none", "scattered", "repeated"])
@pytest.mark.parametrize("gap", [3.0, 3e3], ids=["expanded", "stable"])
@pytest.mark.parametrize("family", [Gaussian, StudentT])
@pytest.mark.parametrize("covariance", ["VVV", "VVI", Factors(2), BlockDiagonal([0, 1] * 3 + [0])], ids=repr)
def test_density_has_a_gradient_on_every_path(covariance, family, gap, pattern):
    X, labels = blobs(400, 7, 2, gap=gap)
    X[gaps(pattern, X.shape)] = np.nan
    component, parameters = started(family(covariance), X, labels)
    build, point = moved(component.prior(parameters), parameters, 0.01)
    own = torch.as_tensor(labels)[:, None]

    def density(*parts):
        return component.log_density(build(*parts), torch.as_tensor(X)).gather(1, own)

    point = [part.requires_grad_() for part in point]
    assert torch.autograd.gradcheck(density, point, fast_mode=True, atol=1e-5, rtol=1e-4)
