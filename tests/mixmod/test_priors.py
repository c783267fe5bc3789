"""The default prior of a component that declares only domains."""

import numpy as np
import pytest
import torch
from torch.distributions import biject_to, constraints

from mixmod._core.contract.priors import Prior


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


MATRICES = tensor([[[4.0, 1.0], [1.0, 9.0]], [[1.0, -0.5], [-0.5, 2.0]]])
CASES = {
    "real": (constraints.real_vector, tensor([[-3e6, 1.0], [2e6, 5.0]])),
    "positive": (constraints.positive, tensor([1e-9, 3e-7])),
    "above": (constraints.greater_than(2.0), tensor([2.5, 40.0])),
    "below": (constraints.less_than(0.0), tensor([-2.5, -40.0])),
    "interval": (constraints.interval(-1.0, 3.0), tensor([-0.9, 2.0])),
    "simplex": (constraints.simplex, tensor([[0.2, 0.8, 0.0], [0.1, 0.3, 0.6]])),
    "covariance": (constraints.positive_definite, MATRICES),
    "variance": (constraints.positive_definite, MATRICES[:, :1, :1]),
    "root": (constraints.lower_cholesky, torch.linalg.cholesky(MATRICES)),
    "correlation": (constraints.corr_cholesky, tensor([[[1.0, 0.0], [0.6, 0.8]]] * 2)),
}


@pytest.mark.parametrize(("domain", "value"), CASES.values(), ids=CASES)
def test_prior_holds_the_fit_and_stays_in_the_domain(domain, value):
    prior, rng = Prior.vague({"p": value}, {"p": domain}), np.random.default_rng(0)
    sites = prior.to_sites({"p": value})
    np.testing.assert_allclose(prior.to_parameters(sites)["p"], value, rtol=1e-9, atol=1e-6)
    anywhere = {}
    for name, site in prior.sites.items():
        assert site.log_prob(sites[name]).isfinite().all()
        transform = biject_to(site.support)
        anywhere[name] = transform(torch.as_tensor(3 * rng.normal(size=transform.inv(sites[name]).shape)))
    assert domain.check(prior.to_parameters(anywhere)["p"]).all()


@pytest.mark.parametrize("unit", [1e-8, 1.0, 1e8])
def test_every_cluster_is_well_inside_the_prior_in_any_units(unit):
    fit = {"loc": unit * tensor([0.0, 1e-3]), "scale": unit * tensor([1.0, 300.0])}
    sites = Prior.vague(fit, {"scale": constraints.positive}).sites
    assert sites["loc"].stddev.min() > 300 * unit
    for name, value in fit.items():
        assert ((sites[name].cdf(value) - 0.5).abs() < 0.35).all()


def test_a_rate_of_zero_does_not_drag_the_prior_away():
    site = Prior.vague({"rate": tensor([0.0, 5.0])}, {"rate": constraints.nonnegative}).sites["rate"]
    assert 0.5 < site.cdf(tensor([5.0, 5.0])).max() < 0.85


def test_a_discrete_parameter_is_refused():
    with pytest.raises(ValueError, match="'n' is discrete"):
        Prior.vague({"n": tensor([3.0])}, {"n": constraints.positive_integer})
