"""Fitting under constraints, with every algorithm and several families."""

import numpy as np
import pytest
from constrained import keeps, marks_of, true_pairs
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import adjusted_rand_score
from synthetic import blobs

from mixmod import Constraints, MixmodWarning, Mixture
from mixmod.inference import AECM, CEM, EM, SEM, SemiSEM
from mixmod.models import Categorical, FactorAnalyser, Gamma, Gaussian, Poisson, StudentT

X, TRUTH = blobs(240, 4, 3, gap=1.3, missing=0.03)
RNG = np.random.default_rng(0)
RATES = RNG.uniform(1, 9, (3, 5))[TRUTH]
FAMILIES = {
    "gaussian": (Gaussian(), X),
    "factors": (FactorAnalyser(1), X),
    "t": (StudentT("VVI"), X),
    "poisson": (Poisson(), RNG.poisson(RATES)),
    "gamma": (Gamma(), RNG.gamma(RATES)),
    "categorical": (Categorical(), RNG.binomial(2, RATES / 10)),
}


def assert_climbs(history):
    assert len(history) > 1
    assert np.diff(history).min() >= -1e-9 * np.abs(history).max()


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("algorithm", [EM(0, 6), AECM(0, 4), CEM(0, 6)], ids=lambda each: type(each).__name__)
def test_the_objective_climbs_and_labels_keep_to_the_constraints(family, algorithm):
    (component, rows), pairs = FAMILIES[family], true_pairs(TRUTH, 150)
    mixture = Mixture(component, 3, inference=algorithm, n_init=1, random_state=0)
    mixture.fit(rows, constraints=Constraints(*pairs))
    assert_climbs(mixture.history_)
    assert keeps(mixture.labels_, *pairs)
    assert not keeps(mixture.predict(rows), *pairs)
    assert_array_equal(mixture.labels_, mixture.predict(rows, constraints=Constraints(*pairs)))


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("algorithm", [SEM, SemiSEM])
def test_chains_settle_near_the_constrained_maximum(family, algorithm):
    (component, rows), pairs = FAMILIES[family], true_pairs(TRUTH, 150)
    chain, maximum = (
        Mixture(component, 3, inference=each, init=TRUTH, random_state=0).fit(
            rows, constraints=Constraints(*pairs)
        )
        for each in (algorithm(n_iter=30, burn_in=5, n_draws=0), EM())
    )
    assert keeps(chain.labels_, *pairs)
    assert_allclose(chain.means_, maximum.means_, atol=0.25)


def test_sixteen_marks_fit_and_number_their_clusters():
    rows, truth = blobs(1600, 5, 16, gap=3.0)
    marks = marks_of(truth, 15)
    mixture = Mixture(Gaussian("EEE"), 16, random_state=0).fit(
        rows, constraints=Constraints.from_marks(marks)
    )
    assert_array_equal(mixture.labels_[marks > 0], truth[marks > 0])
    assert (mixture.labels_ == truth).mean() > 0.85


def test_five_thousand_scattered_pairs_fit_exactly_and_help():
    rows, truth = blobs(12_000, 2, 3, gap=1.5, seed=3)
    pairs, constraints = true_pairs(truth, 5000), Constraints(*true_pairs(truth, 5000))
    mixture = Mixture(None, 3, inference=EM(0, 12), n_init=1, random_state=0).fit(
        rows, constraints=constraints
    )
    assert constraints._compile(len(rows), 3, None).notes == []
    assert_climbs(mixture.history_)
    assert keeps(mixture.labels_, *pairs)
    assert adjusted_rand_score(truth, mixture.labels_) > adjusted_rand_score(truth, mixture.predict(rows))


@pytest.mark.parametrize("algorithm", [EM(0, 6), CEM(0, 6)], ids=["EM", "CEM"])
def test_a_tangled_graph_is_announced_and_still_climbs(algorithm):
    apart = true_pairs(TRUTH, 900)[1]
    with pytest.warns(MixmodWarning, match="too tangled to solve exactly"):
        mixture = Mixture(None, 3, inference=algorithm, n_init=2, random_state=0)
        mixture.fit(X, constraints=Constraints(cannot_link=apart))
    assert_climbs(mixture.history_)
    assert keeps(mixture.labels_, cannot_link=apart)
    assert adjusted_rand_score(TRUTH, mixture.labels_) > 0.9


@pytest.mark.parametrize(
    "algorithm", [EM(), CEM(), SEM(n_iter=5, burn_in=1, n_draws=3)], ids=["EM", "CEM", "SEM"]
)
def test_marks_number_the_clusters_whatever_the_start(algorithm):
    rows, truth = blobs(150, 2, 3, gap=30.0)
    mixture = Mixture(None, 3, inference=algorithm, init=(truth + 1) % 3, random_state=0)
    mixture.fit(rows, constraints=Constraints.from_marks(marks_of(truth, 8)))
    centres = np.stack([rows[truth == kind].mean(0) for kind in range(3)])
    assert (mixture.labels_ == truth).mean() > 0.95
    assert_allclose(mixture.means_, centres, atol=0.5)
    for name in {"draws_", "chain_"} & vars(mixture).keys():
        assert_allclose(getattr(mixture, name)["means"].mean(0), centres, atol=1)


def test_unlabelled_weight_of_zero_fits_the_marked_rows_alone():
    rows, truth = blobs(300, 2, 3)
    marks = marks_of(truth, 20)
    mixture = Mixture(None, 3, unlabelled_weight=0).fit(rows, constraints=Constraints.from_marks(marks))
    assert_allclose(mixture.means_, [rows[marks == mark].mean(0) for mark in (1, 2, 3)])


def test_unlabelled_weight_is_a_row_weight_for_any_block_size():
    marks = marks_of(TRUTH, 10)
    settings = {"inference": EM(0, 4), "init": TRUTH}
    constraints = Constraints.from_marks(marks)
    discounted = Mixture(None, 3, unlabelled_weight=0.2, block_size=17, **settings).fit(
        X, constraints=constraints
    )
    weighted = Mixture(None, 3, **settings)
    weighted.fit(X, sample_weight=np.where(marks > 0, 1, 0.2), constraints=constraints)
    assert_allclose(discounted.means_, weighted.means_, 1e-7)
