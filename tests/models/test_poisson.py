import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import optimize, stats

from mixmod import Mixture
from mixmod.models import Poisson

LABELS = np.arange(300) % 3
COUNTS = np.random.default_rng(0).poisson(np.array([[1, 4, 2], [9, 20, 3], [30, 40, 25]])[LABELS])
STRUCTURES = ["free", "per_cluster", "proportional"]


@pytest.mark.parametrize("cell", [-1, 2.5, -0.5])
def test_impossible_counts_are_named_at_fit_and_prediction(cell):
    X = COUNTS.astype(float)
    mixture = Mixture(Poisson()).fit(X)
    X[7, 2] = cell
    for call in (mixture.predict, Mixture(Poisson()).fit):
        with pytest.raises(ValueError, match=f"column 2 is {cell} in row 7.*whole numbers"):
            call(X)


def test_unknown_structure_is_refused():
    with pytest.raises(ValueError, match="'proportional', not 'tied'"):
        Mixture(Poisson("tied")).fit(COUNTS)


def test_proportional_rates_with_missing_cells_are_the_maximum():
    X = np.where(
        np.random.default_rng(1).random(COUNTS.shape) < 0.3 * np.eye(3)[LABELS] + 0.2, np.nan, COUNTS
    )

    def rates(logs):
        return np.exp(logs[:3, None] + np.append(0, logs[3:]))

    def loss(logs):
        return -np.nansum(stats.poisson.logpmf(X, rates(logs)[LABELS]))

    fit = Mixture(Poisson("proportional"), 3).fit(X, labels=LABELS)
    assert_allclose(fit.parameters_["rates"], rates(optimize.minimize(loss, np.zeros(5)).x), 1e-5)


@pytest.mark.parametrize("structure", STRUCTURES)
def test_a_column_of_zeros_leaves_new_counts_possible(structure):
    fit = Mixture(Poisson(structure), 2, random_state=0).fit(COUNTS * [1, 1, 0])
    assert np.isfinite(fit.score_samples(COUNTS)).all()


def test_a_rate_can_leave_zero():
    x = np.random.default_rng(0).poisson(np.array([0.8, 6])[np.arange(2000) % 2])[:, None]
    fit = Mixture(Poisson(), 2, init=(x[:, 0] > 0).astype(int)).fit(x)
    assert_allclose(fit.parameters_["rates"][:, 0], [0.8, 6], 0.1)


def test_large_counts_keep_their_precision_in_float32():
    X = np.random.default_rng(0).poisson(1e7, (50, 2))
    fit = Mixture(Poisson(), dtype="float32").fit(X)
    assert_allclose(fit.score_samples(X), stats.poisson.logpmf(X, X.mean(0)).sum(1), 1e-5)


@pytest.mark.parametrize("structure", STRUCTURES)
def test_cdf_shift_and_projection(structure):
    fit = Mixture(Poisson(structure), 3).fit(COUNTS, labels=LABELS)
    component, parameters, rates = fit.component_, fit.model_.parameters, fit.parameters_["rates"]
    x = torch.tensor([[-2, 0, 2.5], [30, np.nan, 7]]).double()
    assert_allclose(component.marginal_cdf(parameters, x), stats.poisson.cdf(x[:, None], rates), 1e-7)
    shifted = component.shift(parameters, 1, 1.0)
    assert_allclose(shifted["rates"][:, 1], rates[:, 1] + np.sqrt(rates[:, 1]))
    assert component.shift(parameters, 0, -50.0)["rates"].min() > 0
    assert_allclose(component.project(shifted, fit.model_.weights)["rates"], shifted["rates"])
    edited = component.project({"rates": parameters["rates"] + torch.eye(3)}, fit.model_.weights)
    assert np.linalg.matrix_rank(edited["rates"]) == (3 if structure == "free" else 1)
