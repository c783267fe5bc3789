"""EM on small data runs in compiled loops, and takes the same steps as the PyTorch form."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from synthetic import blobs

from mixmod import Constraints, Mixture, load
from mixmod.inference import AECM, EM, Algorithm, State
from mixmod.models import FactorAnalyser, Gaussian, Logit, StudentT
from mixmod.models._covariance.eigen import DENSE, DIAGONAL
from mixmod.models._small.steps import SmallSteps

pytestmark = [pytest.mark.filterwarnings("ignore::mixmod.MixmodWarning"), pytest.mark.xdist_group("small")]

X, TRUTH = blobs(120, 3, 3, gap=3)


class Ordinary(Gaussian):
    """A subclass gets no compiled steps."""


@pytest.fixture
def e_steps(monkeypatch):
    """The compiled E-steps that are taken."""
    taken, expect = [], SmallSteps.expect
    monkeypatch.setattr(SmallSteps, "expect", lambda *arguments: taken.append(1) or expect(*arguments))
    return taken


def both(name, rows, start, weights=None, **settings):
    count = start.max() + 1
    return [
        Mixture(kind(name), count, init=start, **settings).fit(rows, sample_weight=weights)
        for kind in (Gaussian, Ordinary)
    ]


def assert_same(quick, ordinary, rtol):
    assert_allclose(quick.history_, ordinary.history_, rtol)
    assert_allclose(quick.weights_, ordinary.weights_, atol=100 * rtol)
    spreads = np.sqrt(ordinary.covariances_.diagonal(axis1=1, axis2=2))
    assert_allclose((quick.means_ - ordinary.means_) / spreads, 0, atol=100 * rtol)
    units = spreads[:, :, None] * spreads[:, None, :]
    assert_allclose((quick.covariances_ - ordinary.covariances_) / units, 0, atol=100 * rtol)
    assert (quick.converged_, quick.degenerate_) == (ordinary.converged_, ordinary.degenerate_)
    assert quick.parameters_.keys() == ordinary.parameters_.keys()


def test_an_outside_algorithm_takes_the_compiled_steps_only_if_it_says_how(e_steps):
    class Doubled(Algorithm):
        def step(self, problem, state):
            once = problem.expect(problem.maximise(state.expectation))
            return State(problem.expect(problem.maximise(once)))

        def quick_step(self, steps, point, memory):
            once = steps.expect(steps.maximise(point))
            return steps.expect(steps.maximise(once)), memory

    class Inherited(Doubled):
        pass

    start = np.arange(len(X)) % 3
    ordinary = Mixture(Gaussian(), 3, init=start, inference=Inherited(0, 3)).fit(X)
    assert e_steps == []
    assert_same(Mixture(Gaussian(), 3, init=start, inference=Doubled(0, 3)).fit(X), ordinary, 1e-10)
    assert len(e_steps) == 7


@pytest.mark.parametrize("name", [*DIAGONAL, *DENSE])
def test_runs_are_equal_over_shapes_weights_offsets_and_scales(name, e_steps):
    rng = np.random.default_rng(list(name.encode()))
    for case in range(6):
        n, d, count = rng.integers(150, 700), rng.integers(1, 7), rng.integers(1, 5)
        start = rng.permutation(n) % count
        rows = rng.normal(size=(count, d))[start] + np.einsum(
            "nij,nj->ni", (np.eye(d) + 0.3 * rng.normal(size=(count, d, d)))[start], rng.normal(size=(n, d))
        )
        rows = (rows + rng.choice([0, 1e3])) * 10.0 ** rng.uniform(-6, 6) * rng.uniform(1, 10, d)
        weights = [None, rng.integers(4, size=n), rng.exponential(size=n)][case % 3]
        em = EM(tol=0, max_iter=4, accelerate=case < 4)
        e_steps.clear()
        assert_same(*both(name, rows, start, weights, inference=em, equal_weights=case in (1, 5)), 1e-10)
        assert len(e_steps) > 4


@pytest.mark.parametrize("accelerate", [True, False])
@pytest.mark.parametrize("name", ["VEI", "EVE", "VEV", "VVV"])
def test_runs_stop_at_the_same_iteration(name, accelerate):
    rows, start = blobs(200, 3, 3, gap=1)
    quick, ordinary = both(name, rows, start, inference=EM(1e-6, accelerate=accelerate))
    assert quick.converged_ and quick.n_iter_ > 3
    assert_same(quick, ordinary, 1e-8)


@pytest.mark.parametrize("name", [*DIAGONAL, *DENSE])
def test_the_floor_holds_the_same_variances(name):
    rows = np.column_stack([X[:, :2], np.ones(120)])  # No cluster varies in the last column,
    rows[TRUTH == 0, 0] = 40.0  # and one not in the first.
    quick, ordinary = both(name, rows, TRUTH, inference=EM(tol=0, max_iter=2, accelerate=False))
    assert_same(quick, ordinary, 1e-7)
    assert quick.warnings_ == ordinary.warnings_


def test_the_statistics_serve_a_stream():
    quick, ordinary = (fit.partial_fit(X[::2] + 0.3) for fit in both("VVE", X, TRUTH))
    assert_allclose(quick.covariances_, ordinary.covariances_, 1e-7)


def test_a_checkpoint_is_kept(tmp_path):
    fit = Mixture(Gaussian(), 3, random_state=0, checkpoint=tmp_path / "fit.mixmod").fit(X)
    assert_allclose(load(tmp_path / "fit.mixmod").means_, fit.means_)


class Counting(EM):
    """A subclass may have steps of its own."""


@pytest.mark.parametrize(
    ("settings", "given"),
    [
        ({"component": StudentT()}, {}),
        ({"component": FactorAnalyser(1), "inference": EM()}, {}),
        ({"component": Ordinary()}, {}),
        ({"inference": Counting()}, {}),
        ({"inference": AECM()}, {}),
        ({"priors": "conjugate"}, {}),
        ({"fixed": {"weights": [0.2, 0.3, 0.5]}}, {}),
        ({"fixed": {"means": [[0.0] * 3, [np.nan] * 3, [np.nan] * 3]}}, {}),
        ({"mixing": Logit([3])}, {"X": np.column_stack([X, np.arange(120) % 7])}),
        ({"dtype": "float32"}, {}),
        ({}, {"X": np.where(np.eye(120, 3) > 0, np.nan, X)}),
        ({}, {"labels": np.where(np.arange(120) < 9, TRUTH, -1)}),
        ({}, {"constraints": Constraints([[0, 1]])}),
        ({}, {"groups": np.arange(120) // 2}),
    ],
    ids=lambda value: "-".join(value),
)
def test_it_steps_aside_for_what_it_does_not_cover(settings, given, e_steps):
    Mixture(n_components=3, init=TRUTH, **settings).fit(**{"X": X, **given})
    assert not e_steps
