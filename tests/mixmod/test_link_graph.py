"""The solver of the cannot-link graph, against enumeration and closed forms."""

from itertools import combinations

import numpy as np
import pytest
from constrained import enumerate_labellings, keeps, marginals, true_pairs
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linear_sum_assignment
from scipy.special import gammaln, logsumexp
from scipy.stats import chisquare

from mixmod._core.engine.links import graph as planning
from mixmod._core.engine.links.colouring import Inadmissible
from mixmod._core.engine.links.graph import Graph


def graph_of(edges, n_blocks, n_components):
    return Graph(np.array(edges, dtype=int).reshape(-1, 2), np.ones((n_blocks, n_components), dtype=bool))


def clique(blocks):
    return list(combinations(blocks, 2))


def ring(size):
    return [(block, (block + 1) % size) for block in range(size)]


SHAPES = {
    "tree": ([(0, 1), (1, 2), (1, 3), (3, 4)], 5, 3),
    "ring": (ring(5), 5, 3),
    "wheel": (ring(4) + [(4, block) for block in range(4)], 5, 4),
    "full clique with a tail": ([*clique(range(3)), (2, 3), (3, 4)], 5, 3),
    "clique with spare clusters": (clique(range(3)), 3, 5),
    "two cliques": (clique(range(3)) + clique(range(3, 6)), 6, 3),
    "two sides": ([*ring(4), (0, 4)], 6, 2),
}


def assert_solves_exactly(graph, scores, edges):
    labellings, totals = enumerate_labellings(scores, cannot_link=edges)
    responsibilities, objective = graph.solve(scores, "soft", None)
    assert_allclose(responsibilities, marginals(labellings, totals, scores.shape[1]), atol=1e-9)
    assert_allclose(objective, logsumexp(totals), 1e-12, 1e-9)
    best, objective = graph.solve(scores, "hard", None)
    assert keeps(best.argmax(1), cannot_link=edges)
    assert_allclose([objective, scores[best == 1].sum()], totals.max(), 1e-12, 1e-9)


@settings(max_examples=250, deadline=None, derandomize=True, database=None)
@given(st.integers(2, 7), st.integers(1, 4), st.floats(0.1, 1), st.sampled_from([1, 30, 1e5]), st.integers(0))
def test_random_graphs_equal_enumeration(n_blocks, n_components, density, scale, seed):
    rng = np.random.default_rng(seed)
    edges = [edge for edge in clique(range(n_blocks)) if rng.random() < density]
    allowed = rng.random((n_blocks, n_components)) > rng.choice([0, 0.2])
    scores = np.where(allowed, scale * (rng.normal(size=allowed.shape) - 5), -np.inf)
    pairs = np.array(edges, dtype=int).reshape(-1, 2)
    if len(enumerate_labellings(scores, cannot_link=edges)[0]) == 0:
        with pytest.raises(Inadmissible):
            Graph(pairs, allowed)
    else:
        assert_solves_exactly(Graph(pairs, allowed), scores, edges)


@pytest.mark.parametrize("shape", SHAPES)
def test_each_method_is_exact_and_draws_from_the_joint_posterior(shape):
    edges, n_blocks, n_components = SHAPES[shape]
    rng, copies = np.random.default_rng(0), 150
    scores = 0.4 * rng.normal(size=(n_blocks, n_components))
    assert_solves_exactly(graph_of(edges, n_blocks, n_components), scores, edges)

    many = np.concatenate([np.array(edges) + n_blocks * copy for copy in range(copies)])
    graph, tiled = graph_of(many, n_blocks * copies, n_components), np.tile(scores, (copies, 1))
    draws = np.concatenate([graph.solve(tiled, "draw", rng)[0].argmax(1) for _ in range(25)])
    labellings, totals = enumerate_labellings(scores, cannot_link=edges)
    counts = (draws.reshape(-1, 1, n_blocks) == labellings).all(2).sum(0)
    assert counts.sum() == 25 * copies
    assert chisquare(counts, counts.sum() * np.exp(totals - logsumexp(totals))).pvalue > 1e-3


def test_sixteen_exclusive_blocks_count_the_derangements():
    graph = graph_of(clique(range(16)), 16, 16)
    responsibilities, objective = graph.solve(np.where(np.eye(16) == 1, -np.inf, 0.0), "soft", None)
    assert not graph.crowded
    assert_allclose(objective, gammaln(17) - 1)  # 16! / e, to within a half.
    assert_allclose(responsibilities, (1 - np.eye(16)) / 15)


def test_too_many_exclusive_blocks_get_their_best_assignment():
    graph, scores = graph_of(clique(range(30)), 30, 32), np.random.default_rng(0).normal(size=(30, 32))
    responsibilities, objective = graph.solve(scores, "soft", None)
    best = linear_sum_assignment(scores, maximize=True)
    assert len(graph.crowded) == 30
    assert_array_equal(responsibilities.argmax(1), best[1])
    assert_allclose(objective, scores[best].sum())


def test_a_long_ring_counts_its_colourings_in_few_steps():
    graph = graph_of(ring(2001), 2001, 4)
    assert_allclose(graph.solve(np.zeros((2001, 4)), "soft", None)[1], 2001 * np.log(3))
    assert len(graph._elimination.steps) < 100


@pytest.mark.parametrize("rule", ["soft", "hard", "draw"])
@pytest.mark.parametrize("shape", SHAPES)
def test_impossible_data_still_get_admissible_labels(shape, rule):
    edges, n_blocks, n_components = SHAPES[shape]
    scores = np.full((n_blocks, n_components), -np.inf)
    scores[:, 0] = 0.0
    responsibilities, objective = graph_of(edges, n_blocks, n_components).solve(
        scores, rule, np.random.default_rng(0)
    )
    assert objective == -np.inf
    assert_allclose(responsibilities.sum(1), 1)
    assert rule == "soft" or keeps(responsibilities.argmax(1), cannot_link=edges)


def planted(n_blocks, n_pairs, n_components, seed, signal=1.5):
    truth = np.arange(n_blocks) % n_components
    noise = np.random.default_rng(seed).normal(size=(n_blocks, n_components))
    return true_pairs(truth, n_pairs, seed)[1], signal * noise + signal**2 * np.eye(n_components)[truth]


@pytest.mark.parametrize("seed", range(4))
def test_the_approximation_is_close_to_the_exact_answer(monkeypatch, seed):
    edges, scores = planted(60, 120, 3, seed)
    scores[np.arange(0, 60, 9), 1] = -np.inf
    exact = graph_of(edges, 60, 3)
    monkeypatch.setattr(planning, "EXACT_CELLS", 0)
    rough = graph_of(edges, 60, 3)
    assert rough.tangled
    assert not exact.tangled
    (expected, total), (found, objective) = (graph.solve(scores, "soft", None) for graph in (exact, rough))
    assert np.abs(found - expected).mean() < 0.02
    assert abs(objective - total) < 0.5
    best, objective = rough.solve(scores, "hard", None)
    assert keeps(best.argmax(1), cannot_link=edges)
    assert -1e-9 < exact.solve(scores, "hard", None)[1] - objective < 1
    rng = np.random.default_rng(0)
    draws = np.array([rough.solve(scores, "draw", rng)[0] for _ in range(20)])
    assert keeps(draws.argmax(2), cannot_link=edges).all()
    assert np.abs(draws.mean(0) - expected).mean() < 0.07


@pytest.mark.parametrize("rule", ["soft", "hard"])
def test_the_approximate_objective_gains_what_its_last_answer_gains(rule):
    """This is what makes EM climb, whatever the M-step does to the scores."""
    edges, scores = planted(200, 900, 4, 0, signal=0.3)
    graph, rng = graph_of(edges, 200, 4), np.random.default_rng(0)
    assert graph.tangled
    responsibilities, objective = graph.solve(scores, rule, None)
    for _ in range(12):
        change = rng.normal(size=scores.shape)
        floor, scores = objective + np.vdot(responsibilities, change), scores + change
        responsibilities, objective = graph.solve(scores, rule, None)
        assert objective >= floor - 1e-8


def test_a_tangled_graph_that_cannot_be_coloured_is_refused(monkeypatch):
    monkeypatch.setattr(planning, "EXACT_CELLS", 0)
    odd_wheel = ring(7) + [(7, block) for block in range(7)]
    with pytest.raises(Inadmissible) as refusal:
        graph_of(odd_wheel, 8, 3)
    assert refusal.value.proven
    assert keeps(graph_of(odd_wheel, 8, 4).solve(np.zeros((8, 4)), "hard", None)[0].argmax(1), (), odd_wheel)
