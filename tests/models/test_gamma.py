import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import stats

from mixmod import MixmodWarning, Mixture
from mixmod.models import Gamma

X = np.random.default_rng(0).gamma(4, 2, (100, 2))


@pytest.mark.parametrize("shape", [0.03, 1, 40, 1e6])
@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_one_cluster_equals_scipy(shape, scale):
    x = np.random.default_rng(0).gamma(shape, scale, (300, 1))
    fit = Mixture(Gamma()).fit(x)
    assert_allclose(
        [value.item() for value in fit.parameters_.values()], stats.gamma.fit(x, floc=0)[::2], 1e-6
    )


@pytest.mark.parametrize("cell", [0, -3])
def test_values_that_are_not_positive_are_named(cell):
    with pytest.raises(ValueError, match=f"column 1 is {cell} in row 100.*above 0"):
        Mixture(Gamma()).fit(np.vstack([X, [1, cell]]))


def test_a_collapsed_cluster_is_floored_and_reported():
    tied = np.vstack([X, np.column_stack([X[:20, 0], np.full(20, 50.0)])])
    with pytest.warns(MixmodWarning, match=r"cluster 1 has collapsed in column\(s\) 1,"):
        fit = Mixture(Gamma(), 2, init=(np.arange(120) >= 100).astype(int)).fit(tied)
    assert fit.degenerate_
    assert fit.means_[1, 1] == pytest.approx(50)
    assert np.isfinite(fit.log_likelihood_)


def test_a_constant_column_is_reported_but_not_degenerate():
    with pytest.warns(MixmodWarning, match=r"column\(s\) 2 are constant"):
        fit = Mixture(Gamma()).fit(np.column_stack([X, np.full(100, 0.3)]))
    assert not fit.degenerate_


def test_a_cluster_that_never_shows_a_column_borrows_its_fit():
    labels = np.arange(100) % 2
    gappy = np.where(np.outer(labels, [0, 1]), np.nan, X * (1 + 9 * labels[:, None]))
    fit = Mixture(Gamma(), 2).fit(gappy, labels=labels)
    assert_allclose(fit.means_[:, 1], np.nanmean(gappy[:, 1]))


def test_cdf_and_shift():
    fit = Mixture(Gamma()).fit(X)
    component, parameters = fit.component_, fit.model_.parameters
    reference = stats.gamma(fit.parameters_["shapes"], scale=fit.parameters_["scales"])
    x = torch.tensor(X - 3)
    assert_allclose(component.marginal_cdf(parameters, x), reference.cdf(x[:, None]), 1e-7)
    moved = component.means(component.shift(parameters, 1, -1.0))
    assert_allclose(moved, reference.mean() - [0, 1] * reference.std())
