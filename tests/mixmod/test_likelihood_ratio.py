import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from mixmod import MixmodWarning, Mixture, likelihood_ratio_test
from mixmod.models import Gaussian, Poisson

RNG = np.random.default_rng(0)


def pair(component, k=1):
    return [Mixture(component, size, n_init=2, random_state=0) for size in (k, k + 1)]


def test_a_regular_hypothesis_has_the_chi_squared_distribution():
    """A diagonal against a full covariance of two columns, where Wilks' theorem holds."""
    rows = pd.DataFrame(RNG.normal(size=(200, 2)) * 30, columns=["a", "b"]).round().astype(int)
    test = likelihood_ratio_test(Mixture(Gaussian("diag")), Mixture(Gaussian()), rows, 60, random_state=0)
    assert_allclose(test.statistic, -200 * np.log(1 - rows.corr().iloc[0, 1] ** 2), rtol=1e-6)
    assert stats.kstest(test.replicates, stats.chi2(1).cdf).pvalue > 0.01
    assert test.p_value == pytest.approx(stats.chi2.sf(test.statistic, 1), abs=0.2)


def test_two_clusters_are_found_despite_gaps():
    rows = RNG.normal(size=(120, 2)) + np.repeat([[0], [4]], 60, 0)
    rows[::7, 0] = np.nan
    test = likelihood_ratio_test(*pair(Gaussian("EII")), rows, 4)
    assert test.p_value == 0.2 and test.alternative.n_components_ == 2
    assert test.statistic > 50 > 15 > test.replicates.max() >= test.replicates.min() >= 0


def test_a_table_of_counts_is_its_rows_and_groups_stay_groups():
    values, counts = np.arange(9.0)[:, None], np.array([20, 30, 22, 12, 8, 8, 6, 3, 1])
    weighted = likelihood_ratio_test(*pair(Poisson()), values, 3, sample_weight=counts)
    repeated = likelihood_ratio_test(*pair(Poisson()), values.repeat(counts, 0), 3)
    assert_allclose(
        [weighted.statistic, *weighted.replicates], [repeated.statistic, *repeated.replicates], atol=1e-3
    )
    frame = pd.DataFrame({"x": RNG.poisson(np.repeat([3, 7], 60)), "id": np.arange(120) // 10})
    grouped = likelihood_ratio_test(*pair(Poisson()), frame, 3, groups="id")
    assert grouped.alternative.n_groups_ == 12 and grouped.p_value == 0.25
    with pytest.warns(MixmodWarning, match="n_observations"):
        likelihood_ratio_test(*pair(Poisson()), values, 1, sample_weight=counts * 0.37)


def test_the_alternative_must_be_the_larger():
    with pytest.raises(ValueError, match="must be the larger"):
        likelihood_ratio_test(*pair(Poisson())[::-1], RNG.poisson([[1], [9]], (2, 50)).reshape(-1, 1))
