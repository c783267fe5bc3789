import numpy as np
import pytest
import torch
from families import Gumbel
from numpy.testing import assert_allclose
from scipy import stats
from torch.distributions import Normal, constraints

from mixmod._core.contract.gradient import ascend, ascend_rows
from mixmod._core.tensors import free_size

X = torch.tensor(np.random.default_rng(0).normal(size=(200, 1)))
WEIGHTS = torch.tensor(np.random.default_rng(1).random((200, 3)))
DOMAINS = {"scale": constraints.positive}


def normal(x):
    return lambda parameters: Normal(**parameters, validate_args=False).log_prob(x)


def start(loc, scale):
    return {"loc": torch.full((3,), loc, dtype=X.dtype), "scale": torch.full((3,), scale, dtype=X.dtype)}


@pytest.mark.parametrize("unit", [1e-8, 1, 1e8])
def test_it_finds_weighted_moments_in_any_units(unit):
    found = ascend(normal(X * unit), WEIGHTS, start(20 * unit, 0.1 * unit), DOMAINS)
    means = (WEIGHTS * X).sum(0) / WEIGHTS.sum(0)
    assert_allclose(found["loc"] / unit, means, atol=1e-5)
    assert_allclose(
        found["scale"] / unit, ((WEIGHTS * (X - means) ** 2).sum(0) / WEIGHTS.sum(0)).sqrt(), 1e-5
    )


def test_empty_and_broken_clusters_keep_their_start_and_spare_the_others():
    def log_density(parameters):
        return normal(X)(parameters) * torch.tensor([1, torch.nan, 1])

    found = ascend(log_density, torch.tensor([0.0, 1, 1]).double().expand(200, 3), start(5.0, 3.0), DOMAINS)
    assert_allclose(found["loc"], [5, 5, X.mean()], atol=1e-6)


def test_it_stops_short_of_a_region_that_is_not_a_number():
    def log_density(parameters):
        return normal(X)(parameters) + 0 * (parameters["loc"] - 2).log()

    found = ascend(log_density, WEIGHTS, start(5.0, 3.0), DOMAINS)
    assert ((found["loc"] > 2) & (found["loc"] < 2.1)).all()


def test_a_wrong_gradient_cannot_lower_the_likelihood():
    def log_density(parameters):
        value = normal(X)(parameters)
        return 2 * value.detach() - value

    assert_allclose(ascend(log_density, WEIGHTS, start(1.0, 2.0), DOMAINS)["loc"], 1)


def test_overflow_in_another_clusters_rows_is_harmless():
    x, weights = torch.cat([X, X + 1e4]), torch.eye(2).double().repeat_interleave(200, 0)
    found = ascend_rows(Gumbel().log_density, x, weights, Gumbel().guess(x, weights), DOMAINS)
    loc, scale = stats.gumbel_r.fit(X[:, 0])
    assert_allclose(
        torch.hstack([found["loc"], found["scale"]]), [[loc, scale], [loc + 1e4, scale]], atol=1e-5
    )


@pytest.mark.parametrize(
    ("domain", "size"), [("real", 18), ("simplex", 12), ("lower_cholesky", 12), ("corr_cholesky", 6)]
)
def test_free_size(domain, size):
    assert free_size(getattr(constraints, domain), torch.Size([2, 3, 3])) == size
