"""Criteria for latent classes, and renumbering a fit."""

import copy
import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats
from synthetic import blobs

from mixmod import MixmodWarning, Mixture
from mixmod.inference import SEM, Splitting
from mixmod.models import Categorical, Gaussian


def test_g_squared_of_one_class_is_the_test_of_independence():
    table = np.array([[30, 10, 5], [12, 25, 18]])
    cells = pd.DataFrame(itertools.product("ab", "xyz"))
    fit = Mixture(Categorical()).fit(cells, sample_weight=table.ravel())
    expected = stats.chi2_contingency(table, lambda_="log-likelihood")
    assert_allclose(
        fit.g_squared(cells, table.ravel()), [expected.statistic, expected.dof, expected.pvalue], 1e-6
    )
    rows = cells.loc[[*cells.index.repeat(table.ravel()), 0]].reset_index(drop=True)
    rows.loc[100, 1] = None
    with pytest.warns(MixmodWarning, match="leaves out the 1 row"):
        assert fit.g_squared(rows).statistic == pytest.approx(expected.statistic)
    with pytest.raises(ValueError, match="hold numbers"):
        Mixture().fit(table.T / 7).g_squared(table.T / 7)


def test_entropy_and_the_adjusted_bic_follow_their_formulas():
    X, _ = blobs(200, 2, 3, gap=2.0)
    fit = Mixture(Gaussian("EII"), 3, n_init=1, random_state=0).fit(X)
    doubt = special.entr(fit.predict_proba(X)).sum()
    assert_allclose([fit.entropy(X), fit.relative_entropy(X)], [doubt, 1 - doubt / (200 * np.log(3))])
    assert_allclose(fit.sabic(X), -2 * fit.log_likelihood_ + 9 * np.log(202 / 24))


X, TRUTH = blobs(240, 2, 3, gap=10.0)


def test_reordering_renumbers_everything():
    fit = Mixture(n_components=3, init=TRUTH, inference=SEM(5, burn_in=0, n_draws=5), random_state=0).fit(X)
    fit.warnings_ = ["cluster 2 is thin", "clusters 0 and 1 are the same"]
    turned = copy.deepcopy(fit).reorder([2, 0, 1])
    assert_allclose(turned.predict_proba(X), fit.predict_proba(X)[:, [2, 0, 1]], atol=1e-12)
    assert_array_equal(turned.labels_, turned.predict(X))
    assert_array_equal(turned.draws_["means"], fit.draws_["means"][:, [2, 0, 1]])
    assert turned.warnings_ == ["cluster 0 is thin", "clusters 1 and 2 are the same"]
    labels = np.where(np.arange(80) < 20, turned.labels_[::3], -1)
    for each, known in ((fit, np.array([2, 0, 1, -1])[labels]), (turned, labels)):
        each.set_params(inference=None).partial_fit(X[::3], labels=known)
    assert_allclose(turned.means_, fit.means_[[2, 0, 1]])
    assert (np.diff(fit.reorder(1).means_[:, 1]) > 0).all() and (
        np.diff(fit.reorder("weight").weights_) < 0
    ).all()
    with pytest.raises(ValueError, match="each of the clusters 0 to 2 once"):
        fit.reorder([0, 0, 1])


@pytest.mark.parametrize("subsample", [None, 150])
def test_splitting_keeps_to_partial_labels_and_its_tests_follow_a_reordering(subsample):
    labels = np.full(240, -1)
    for number, kind in enumerate((2, 0)):
        labels[np.flatnonzero(kind == TRUTH)[:4]] = number
    fit = Mixture(Gaussian(), 2, inference=Splitting(subsample=subsample), random_state=0).fit(
        X, labels=labels
    )
    assert fit.n_components_ == 3
    assert (fit.predict(X) == np.array([1, 2, 0])[TRUTH]).mean() > 0.9
    before = fit.tests_.query("cluster == 2")["statistic"].to_numpy()
    assert_array_equal(fit.reorder([2, 0, 1]).tests_.query("cluster == 0")["statistic"], before)
