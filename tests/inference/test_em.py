"""EM, AECM and CEM against scikit-learn, and the loop that runs them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.cluster import KMeans
from sklearn.mixture import GaussianMixture
from synthetic import blobs, planes

from mixmod import ConvergenceWarning, MixmodWarning, Mixture
from mixmod._core.engine.algorithm import has_settled
from mixmod.inference import AECM, CEM, EM, Algorithm, State
from mixmod.models import FactorAnalyser, Gaussian

X, TRUTH = blobs(600, 3, 3, gap=1.2)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("n_rows", [600, 15_000])
def test_plain_iterations_are_scikit_learns(n_rows):
    rows, start = blobs(n_rows, 3, 3, gap=1.2)
    groups = [rows[start == k] for k in range(3)]
    peer = GaussianMixture(
        3,
        tol=0,
        reg_covar=0,
        max_iter=7,
        weights_init=np.full(3, 1 / 3),
        means_init=[group.mean(0) for group in groups],
        precisions_init=[np.linalg.inv(np.cov(group.T, bias=True)) for group in groups],
    ).fit(rows)
    fit = Mixture(None, 3, init=start, inference=EM(tol=0, max_iter=7, accelerate=False)).fit(rows)
    assert fit.n_iter_ == len(fit.history_) == 7
    assert_allclose(fit.covariances_, peer.covariances_, 1e-9)
    assert_allclose(
        [fit.score(rows), fit.bic(rows), fit.aic(rows)], [peer.score(rows), peer.bic(rows), peer.aic(rows)]
    )


def test_cem_with_equal_spheres_is_k_means():
    peer = KMeans(3, init=np.stack([X[k == TRUTH].mean(0) for k in range(3)]), tol=0).fit(X)
    fit = Mixture(Gaussian("EII"), 3, init=TRUTH, inference=CEM(), equal_weights=True).fit(X)
    assert_array_equal(fit.labels_, peer.labels_)
    assert_allclose(fit.means_, peer.cluster_centers_, 1e-10)
    assert_allclose(fit.log_likelihood_, fit.score_samples(X).sum())
    assert fit.history_[-1] < fit.log_likelihood_


def test_aecm_has_a_fresh_e_step_between_its_cycles():
    problem, aecm = Mixture(None, 3, init=TRUTH).prepare(X), AECM(accelerate=False)
    before = aecm.init(problem)
    after = aecm.step(problem, before).model

    def posterior(weights, means, covariances):
        peer = GaussianMixture(3)
        peer.weights_, peer.means_ = weights.numpy(), means.numpy()
        peer.precisions_cholesky_ = np.linalg.inv(np.linalg.cholesky(covariances.numpy())).transpose(0, 2, 1)
        return peer.predict_proba(X)

    first = posterior(before.model.weights, **before.model.parameters)
    assert_allclose(problem.responsibilities(before.model), first, atol=1e-12)
    assert_allclose(after.weights, first.mean(0))
    assert_allclose(after.parameters["means"], first.T @ X / first.sum(0)[:, None])
    second = posterior(after.weights, after.parameters["means"], before.model.parameters["covariances"])
    deviations = X[:, None] - after.parameters["means"].numpy()
    expected = np.einsum("nk,nki,nkj->kij", second / second.sum(0), deviations, deviations)
    assert_allclose(after.parameters["covariances"], expected)


@pytest.mark.parametrize(("component", "kind"), [(Gaussian(), EM), (FactorAnalyser(1), AECM)])
def test_acceleration_reaches_the_same_maximum_in_fewer_passes(component, kind):
    rows = planes(1000, 6, gap=0.3)[0]
    fast, plain = (
        Mixture(component, 2, init=(rows[:, 0] > 0).astype(int), inference=kind(1e-10, accelerate=a)).fit(
            rows
        )
        for a in (True, False)
    )
    assert_allclose(fast.log_likelihood_, plain.log_likelihood_, 1e-8)
    assert 3 * fast.n_iter_ < plain.n_iter_
    assert (np.diff(fast.history_) >= 0).all()


def test_a_slow_climb_is_not_mistaken_for_the_top():
    slow = list(-100 * 0.9999 ** np.arange(5))
    assert not has_settled(slow, 0.1)
    assert has_settled(list(-0.01 * 0.5 ** np.arange(5)), 0.1)
    rows, start = blobs(2000, 2, 2, gap=0.1, seed=1)
    default, tight = (
        Mixture(None, 2, init=start, inference=each).fit(rows) for each in (None, EM(tol=1e-13))
    )
    assert tight.log_likelihood_ - default.log_likelihood_ < 0.005


def test_running_out_of_iterations_warns():
    with pytest.warns(ConvergenceWarning, match="did not converge in 2 iterations"):
        fit = Mixture(None, 3, inference=EM(max_iter=2, accelerate=False), random_state=0).fit(X)
    assert not fit.converged_ and fit.n_iter_ == 2


def test_an_m_step_that_descends_is_reported():
    class Careless(Gaussian):
        def maximise(self, statistics, previous):
            return {**previous, "means": previous["means"] + 5}

    with pytest.warns(MixmodWarning, match="lowered the objective"):
        Mixture(Careless(), 3, init=TRUTH).fit(X)


def test_a_user_algorithm_needs_only_a_step():
    class Plain(Algorithm):
        def step(self, problem, state):
            return State(problem.expect(problem.maximise(state.expectation), lambda r: r.clone()))

    own, built_in = (Mixture(None, 3, init=TRUTH, inference=each).fit(X) for each in (Plain(), EM()))
    assert_allclose(own.log_likelihood_, built_in.log_likelihood_, 1e-6)
