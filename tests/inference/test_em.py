"""EM, AECM and CEM against scikit-learn, and the loop that runs them."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.cluster import KMeans
from sklearn.datasets import load_iris
from sklearn.mixture import GaussianMixture
from synthetic import blobs, planes

from mixmod import Component, ConvergenceWarning, MixmodWarning, Mixture
from mixmod._core.engine.stopping import has_settled
from mixmod.inference import AECM, CEM, EM, Algorithm, State
from mixmod.models import FactorAnalyser, Gaussian, StudentT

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


def test_a_few_gains_that_shrink_by_chance_do_not_end_a_long_climb():
    """The last gains are those of an accelerated factor fit that still had 5 to gain."""
    lull = [0.151, 0.039, 0.008]
    assert not has_settled(list(np.cumsum([0.08] * 100 + lull)), 0.068)
    assert has_settled(list(np.cumsum([0.08] * 100 + lull + list(0.008 * 0.5 ** np.arange(1, 11)))), 0.068)


def test_a_crawl_that_no_statistic_would_notice_may_end():
    assert has_settled(list(np.cumsum([1e-3] * 100 + [4e-4, 1e-4, 2e-5])), 5e-4)


def test_running_out_of_iterations_warns():
    with pytest.warns(ConvergenceWarning, match="did not converge in 2 iterations"):
        fit = Mixture(None, 3, inference=EM(max_iter=2, accelerate=False), random_state=0).fit(X)
    assert not fit.converged_ and fit.n_iter_ == 2


@pytest.mark.parametrize(("dtype", "error"), [("float64", 5.0), ("float64", 1e-3), ("float32", 0.3)])
def test_a_run_that_falls_has_not_converged(dtype, error):
    class Careless(Gaussian):
        def maximise(self, statistics, previous):
            return {**previous, "means": previous["means"] + error}

    rows, start = blobs(300, 2, 2, gap=50)
    with pytest.warns(MixmodWarning, match="lowered the objective") as caught:
        fit = Mixture(Careless(), 2, init=start, dtype=dtype).fit(rows)
    assert not fit.converged_ and len(caught) == 1  # Raising max_iter would not help.
    assert_allclose(fit.means_, [rows[start == k].mean(0) for k in range(2)])


@pytest.mark.parametrize("name", ["diag", "spherical", "tied", "full"])
def test_rounding_in_float32_is_no_fall(name):
    with warnings.catch_warnings(action="error"):
        fit = Mixture(StudentT(name), 3, n_init=1, dtype="float32", random_state=0).fit(load_iris().data)
    assert fit.converged_


class Plain(Component):
    """Gaussian clusters by the least that a user could write. It declares no domains."""

    def log_density(self, parameters, x):
        return torch.distributions.MultivariateNormal(parameters["means"], parameters["cov"]).log_prob(
            x[:, None]
        )

    def estimate(self, x, weights, previous):
        shares = weights / weights.sum(0)
        deviations = x[:, None] - shares.T @ x
        return {"means": shares.T @ x, "cov": torch.einsum("nk,nki,nkj->kij", shares, deviations, deviations)}


@pytest.mark.parametrize("error", [ValueError, RuntimeError, AssertionError, ZeroDivisionError])
def test_a_leap_that_raises_is_only_a_lost_guess(error):
    made, refused = [], []

    class Wary(Plain):
        def estimate(self, x, weights, previous):
            made.append(super().estimate(x, weights, previous))
            return made[-1]

        def log_density(self, parameters, x):
            if not any(torch.equal(parameters["means"], each["means"]) for each in made):
                refused.append(parameters)
                raise error("these values came from no M-step")
            return super().log_density(parameters, x)

    with warnings.catch_warnings(action="error"):
        fit = Mixture(Wary(), 3, init=TRUTH).fit(X)
    assert refused and fit.converged_
    assert_allclose(fit.log_likelihood_, Mixture(None, 3, init=TRUTH).fit(X).log_likelihood_, 1e-6)


@pytest.mark.parametrize("failing_call", [1, 7, 75], ids=["a start", "a short run", "a long run"])
def test_one_start_that_raises_is_reported_and_ends_nothing(failing_call):
    calls = []

    class Flaky(Plain):
        def estimate(self, x, weights, previous):
            calls.append(previous)
            if len(calls) == failing_call:
                raise IndexError("once")
            return super().estimate(x, weights, previous)

    rows = np.random.default_rng(0).random((100, 2))
    settings = {"init": "random", "n_init": 3, "inference": EM(1e-6, accelerate=False), "random_state": 0}
    with pytest.warns(MixmodWarning, match="1 start.s. were given up.*IndexError: once"):
        fit = Mixture(Flaky(), 3, **settings).fit(rows)
    assert fit.converged_ and "IndexError" in fit.warnings_[-1]


@pytest.mark.parametrize("n_init", [1, 4])
@pytest.mark.parametrize("at_start", [True, False])
def test_a_bug_in_a_component_surfaces_as_itself(n_init, at_start):
    class Buggy(Plain):
        def estimate(self, x, weights, previous):
            if at_start or previous is not None:
                return {}["typo"]
            return super().estimate(x, weights, previous)

    with pytest.raises(KeyError, match="typo"):
        Mixture(Buggy(), 3, init="random", n_init=n_init, random_state=0).fit(X)


@pytest.mark.parametrize("seed", range(4))
def test_more_starts_never_give_a_worse_fit(seed):
    rows = np.random.default_rng(seed).random((300, 5))
    reached = [Mixture(None, 3, n_init=n, random_state=3).fit(rows).log_likelihood_ for n in (1, 2, 4, 10)]
    assert (np.diff(reached) >= -1e-9).all()


def test_on_a_sample_the_start_that_ends_highest_gets_all_rows():
    class Scripted(Algorithm):
        """The second start trails after its short run of two steps, but ends higher."""

        trial_steps = 2

        def init(self, problem, model=None):
            seen.setdefault(id(model), len(seen))
            return self._at(problem.expect(model), seen[id(model)], 0)

        def step(self, problem, state):
            return self._at(state.expectation, state.memory["start"], state.memory["step"] + 1)

        def _at(self, expectation, start, step):
            objective = [-30, -20, -10, -9, -9] if start == 0 else [-30, -20, -11, -5, -5]
            return State(
                replace(expectation, objective=objective[min(step, 4)]), {"start": start, "step": step}
            )

    seen, rows = {}, np.random.default_rng(0).random((12_000, 4))
    fit = Mixture(None, 3, init="random", n_init=2, inference=Scripted(), random_state=0).fit(rows)
    assert fit.history_[-1] == -5


def test_a_user_algorithm_needs_only_a_step():
    class Own(Algorithm):
        def step(self, problem, state):
            return State(problem.expect(problem.maximise(state.expectation), lambda r: r.clone()))

    own, built_in = (Mixture(None, 3, init=TRUTH, inference=each).fit(X) for each in (Own(), EM()))
    assert_allclose(own.log_likelihood_, built_in.log_likelihood_, 1e-6)
