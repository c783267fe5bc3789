"""What Constraints accepts and refuses, and the posterior that it defines."""

from functools import cache
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from constrained import enumerate_labellings, keeps, marginals
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp
from scipy.stats import multivariate_normal
from synthetic import blobs

from mixmod import Constraints, Mixture
from mixmod.inference import EM

X = blobs(120, 2, 3, gap=1.0)[0]


@cache
def fitted(n_components):
    return Mixture(None, n_components, inference=EM(0, 3), n_init=1, random_state=0, block_size=50).fit(X)


def log_joint(mixture, rows):
    clusters = zip(mixture.means_, mixture.covariances_, strict=True)
    return np.log(mixture.weights_) + np.column_stack(
        [multivariate_normal(*c).logpdf(rows) for c in clusters]
    )


ROW = st.integers(0, 6)


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(
    n_components=st.integers(2, 4),
    must_link=st.lists(st.lists(ROW, min_size=1, max_size=3), max_size=2),
    cannot_link=st.lists(st.sampled_from(list(combinations(range(7), 2))), max_size=12),
    known=st.dictionaries(ROW, st.integers(0, 1), max_size=2),
    first=st.integers(0, 113),
)
def test_the_posterior_equals_enumeration(n_components, must_link, cannot_link, known, first):
    mixture, rows = fitted(n_components), X[first : first + 7]
    labels = np.array([known.get(row, -1) for row in range(7)])
    scores = log_joint(mixture, rows)
    scores[(labels[:, None] >= 0) & (labels[:, None] != np.arange(n_components))] = -np.inf
    labellings, totals = enumerate_labellings(scores, must_link, cannot_link)
    knowledge = {"labels": labels, "constraints": Constraints(must_link, cannot_link)}
    if len(labellings) == 0:
        with pytest.raises(ValueError, match=r"rows \d"):
            mixture.predict(rows, **knowledge)
        return
    assert_allclose(
        mixture.predict_proba(rows, **knowledge), marginals(labellings, totals, n_components), atol=1e-9
    )
    best = mixture.predict(rows, **knowledge)
    assert keeps(best, must_link, cannot_link)
    assert_allclose(scores[np.arange(7), best].sum(), totals.max())


def test_the_objective_is_the_log_of_the_admissible_total():
    mixture, must_link, cannot_link = fitted(3), [[0, 3], [3, 6]], [(0, 1), (1, 2), (2, 6), (4, 2)]
    weights = np.random.default_rng(0).uniform(0.5, 2, len(X))
    problem = mixture.prepare(X, sample_weight=weights, constraints=Constraints(must_link, cannot_link))
    scores, tied = log_joint(mixture, X), [0, 1, 2, 3, 4, 6]
    joint = enumerate_labellings(
        (weights[:, None] * scores)[tied], [[0, 3, 5]], [(0, 1), (1, 2), (2, 5), (4, 2)]
    )
    free = np.delete(weights * logsumexp(scores, 1), tied).sum()
    assert_allclose(problem.expect(mixture.model_).objective, logsumexp(joint[1]) + free)


def test_any_container_of_rows_will_do():
    plain = Constraints([[0, 1, 2], [4, 5]], [(0, 4), (7, 8)])
    varied = Constraints(iter([range(3), {5, 4}, []]), pd.DataFrame({"a": [0.0, 7.0], "b": [4, 8]}))
    assert_array_equal(*(fitted(3).predict_proba(X, constraints=each) for each in (plain, varied)))


def test_marks_are_blocks_that_exclude_one_another():
    image = np.zeros((10, 12), dtype=np.uint8)
    image[0, :2], image[1, 3] = 9, 4
    marks = Constraints.from_marks(image, names={9: "water", 4: "soil"})
    assert marks.names == ("soil", "water")
    assert Constraints.from_marks(image).names == ("4", "9")
    spelt_out = Constraints([[0, 1]], [(1, 15)])
    assert_allclose(*(fitted(3).predict_proba(X, constraints=each) for each in (marks, spelt_out)))


@pytest.mark.parametrize("nothing", [Constraints(), Constraints.from_marks(np.zeros(120))])
def test_empty_constraints_change_nothing(nothing):
    assert_array_equal(fitted(3).predict_proba(X, constraints=nothing), fitted(3).predict_proba(X))


def padded(values, fill):
    return np.array([*values, *[fill] * (len(X) - len(values))])


def marked(*values, **naming):
    return Constraints.from_marks(padded(values, 0), **naming)


@pytest.mark.parametrize(
    ("make", "labels", "message"),
    [
        (
            lambda: Constraints([[1, 2], [2, 9]], [(1, 9)]),
            (),
            "rows 1 and 9 are in cannot_link, but must_link",
        ),
        (lambda: Constraints([[1, 120]]), (), r"must_link names the row\(s\) 120, but X has rows 0 to 119"),
        (lambda: Constraints(None, [(-1, 2)]), (), r"cannot_link names the row\(s\) -1"),
        (lambda: Constraints(None, [(3, 3)]), (), r"cannot_link\[0\] must be a pair of different rows"),
        (lambda: Constraints(None, [(1, 2, 3)]), (), "must be a pair"),
        (lambda: Constraints([1, 2]), (), r"must_link\[0\] must be a flat list"),
        (lambda: Constraints([[True, False]]), (), "boolean mask"),
        (lambda: Constraints([[0.5, 1]]), (), "whole numbers, but has 0.5"),
        (lambda: Constraints([["a", "b"]]), (), "whole numbers, not 'a'"),
        (
            lambda: Constraints(None, combinations((2, 4, 6, 8), 2)),
            (),
            "rows 2, 4, 6, 8 apart .* n_components=3",
        ),
        (lambda: Constraints([[0, 1]]), (0, 2), "rows 0 and 1 have the labels 0 and 2, but must_link"),
        (lambda: Constraints([[0, 5]], [(5, 1)]), (2, 2), "rows 0 and 1 both have the label 2"),
        (
            lambda: Constraints(None, [(0, 3), (1, 3), (2, 3)]),
            (0, 1, 2),
            "rows 0, 1, 2, 3 .* given their labels",
        ),
        (
            lambda: marked(1, 2, 3, 4, names=list("abcd")),
            (),
            "4 marks 'a', 'b', 'c', 'd' need a cluster each",
        ),
        (lambda: marked(1, 1, names=["oak"]), (0, 1), "both have the mark 'oak'"),
        (lambda: marked(1, 2, names=["oak", "ash"]), (1, 1), "the marks 'oak', 'ash' cannot share"),
        (lambda: marked(1, 2, names=["oak"]), (), r"no name for the mark\(s\) 2"),
        (lambda: marked(1, names=["oak", "ash"]), (), r"no row has the mark\(s\) 'ash'"),
        (lambda: marked(1, 2, names=["oak", "oak"]), (), "share the name"),
        (lambda: marked(1, -1), (), "marks is -1 in row 1; use 0"),
        (lambda: marked(1, np.nan), (), "has nan at position 1"),
        (lambda: Constraints.from_marks([1, 2]), (), "marks cover 2 rows, but X has 120"),
    ],
)
def test_a_mistake_is_named(make, labels, message):
    with pytest.raises(ValueError, match=message):
        Mixture(n_components=3).fit(X, labels=padded(labels, -1), constraints=make())


def test_only_large_exclusive_blocks_start_clusters():
    blocks = [range(10), range(10, 20), range(20, 26), [30, 31]]
    links = Constraints(blocks, [(0, 10), (0, 30), (10, 30)])._compile(120, 3, None)
    assert links.seeds().tolist() == [0, 1, -1, -1]


def test_marks_start_away_from_clusters_that_labels_use():
    assert marked(1, 2)._compile(120, 3, padded([-1, -1, 0], -1)).seeds().tolist() == [2, 1]
    assert marked(1, 2)._compile(120, 2, padded([1], -1)).seeds().tolist() == [1, 0]
