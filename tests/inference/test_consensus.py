"""Consensus, against its own members, SciPy's linkage and the truth."""

import gc
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import torch
from constrained import keeps, marks_of, true_pairs
from numpy.testing import assert_allclose, assert_array_equal
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform
from sklearn.base import clone
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.metrics import adjusted_rand_score
from sklearn.utils.estimator_checks import check_estimator
from synthetic import blobs

from mixmod import Constraints, ConvergenceWarning, MixmodWarning, Mixture, load
from mixmod._core.engine.assignment import FitFailure
from mixmod.estimators._consensus.pooling import Member, admissible, align
from mixmod.estimators._consensus.subsets import draw_subsets
from mixmod.estimators._state import fit_of
from mixmod.inference import EM, Consensus
from mixmod.io import open_raster
from mixmod.models import Categorical, FactorAnalyser, Gaussian, Poisson, Product

X, TRUTH = blobs(300, 12, 3, gap=1.1)
MARKS = marks_of(TRUTH, 10)


def quick(component=None, n_components=3, n_subsets=6, subset_size=4, **settings):
    mixture = Mixture(component, n_components, inference=EM(0, 4), n_init=1, random_state=0)
    return Consensus(mixture, n_subsets, subset_size).set_params(**settings)


def of_members(consensus, rows, **knowledge):
    """(M, n, K) each member's own probabilities, in the consensus order."""
    members = zip(consensus.estimators_, consensus.subsets_, consensus.matches_, strict=True)
    return np.stack(
        [
            each.predict_proba(rows[:, subset], **knowledge)[:, np.argsort(match)]
            for each, subset, match in members
        ]
    )


@pytest.fixture(scope="module")
def fitted():
    return quick().fit(X)


def test_it_averages_aligned_members_and_beats_them(fitted):
    members = of_members(fitted, X)
    assert len({tuple(match) for match in fitted.matches_}) > 1
    assert_allclose(fitted.probabilities_, members.mean(0), atol=1e-12)
    assert_allclose(fitted.uncertainty_, 1 - members.max(2).mean(0), atol=1e-12)
    assert_array_equal(fitted.labels_, members.mean(0).argmax(1))
    assert_array_equal(fitted.predict(X), fitted.labels_)
    assert_allclose(fitted.predict_uncertainty(X), fitted.uncertainty_)
    alone = np.mean([adjusted_rand_score(TRUTH, member.argmax(1)) for member in members])
    assert adjusted_rand_score(TRUTH, fitted.labels_) > alone + 0.1


def test_hard_voting_takes_the_mode():
    consensus, new = quick(voting="hard").fit(X[:200]), X[200:]
    shares = np.eye(3)[of_members(consensus, new).argmax(2)].mean(0)
    assert_allclose(consensus.predict_proba(new), shares)
    assert_array_equal(consensus.predict(new), shares.argmax(1))
    assert_allclose(consensus.predict_uncertainty(new), 1 - shares.max(1))


def test_linkage_cuts_the_tree_of_the_full_similarity_matrix():
    consensus = quick(linkage=True).fit(X)
    members = of_members(consensus, X)
    distances = 1 - np.einsum("mik,mjk->ij", members, members) / len(members)
    cut = hierarchy.cut_tree(hierarchy.complete(squareform(distances, checks=False)), 3)[:, 0]
    assert adjusted_rand_score(cut, consensus.labels_) == 1
    assert 0.5 < (consensus.labels_ == consensus.predict(X)).mean() < 1


@pytest.mark.parametrize("settings", [{}, {"voting": "hard"}, {"linkage": True}], ids=str)
def test_labels_keep_to_constraints_that_the_data_contradict(settings):
    shuffled = np.random.default_rng(0).permutation(TRUTH)
    pairs, labels = true_pairs(shuffled, 90), np.where(np.arange(300) < 9, shuffled, -1)
    consensus = quick(**settings).fit(X, labels=labels, constraints=Constraints(*pairs))
    assert keeps(consensus.labels_, *pairs)
    assert_array_equal(consensus.labels_[:9], labels[:9])
    assert keeps(consensus.predict(X, constraints=Constraints(*pairs)), *pairs)


def test_an_average_that_breaks_a_constraint_is_mended():
    links = Constraints([[0, 1]], [(1, 2)])._compile(4, 3, None)
    support = np.array([[0.5, 0.4, 0.1], [0.5, 0.4, 0.1], [0.5, 0.2, 0.3], [0.1, 0.1, 0.8]])
    assert admissible(support * [1, 1.2, 1], links).tolist() == [1, 1, 0, 2]


def test_marks_number_the_clusters_and_condition_the_probabilities():
    constraints = Constraints.from_marks(MARKS)
    consensus = quick().fit(X, constraints=constraints)
    assert (consensus.labels_ == TRUTH).mean() > 0.9
    assert_allclose(
        consensus.probabilities_, of_members(consensus, X, constraints=constraints).mean(0), atol=1e-12
    )


def test_fits_with_other_numbers_of_clusters_are_matched():
    three = np.eye(3)[[0, 0, 1, 1, 2, 2, 2]]
    claims = [three, three[:, [2, 0, 1]], np.eye(4)[[3, 3, 0, 0, 1, 1, 2]], np.eye(2)[[1, 1, 1, 0, 0, 0, 0]]]
    matches = align(claims, None, 3, np.zeros(0, dtype=int))
    assert [match.tolist() for match in matches] == [[0, 1, 2], [2, 0, 1], [1, 2, 2, 0], [2, 0]]

    mixture = quick().estimator.fit(X)
    member = Member(mixture, np.arange(12), np.array([2, 0, 2]), 3)
    scores = member.scorer()(fit_of(mixture).rows(X).whole()).log_density
    assert_allclose(torch.softmax(scores, 1), mixture.predict_proba(X) @ np.eye(3)[[2, 0, 2]], atol=1e-12)


@pytest.mark.parametrize(
    ("n_columns", "n_subsets", "size"), [(101, 25, 20), (10, 2, 5), (900, 25, None), (1, 3, None)]
)
def test_columns_are_used_evenly(n_columns, n_subsets, size):
    subsets = draw_subsets(n_columns, n_subsets, size, np.random.default_rng(0))
    uses = np.bincount(subsets.ravel(), minlength=n_columns)
    assert uses.min() >= max(1, uses.max() - 1)
    assert (np.diff(subsets) > 0).all()


@pytest.mark.parametrize("n_factors", [1, 3])
def test_the_number_of_factors_comes_from_explained_variance(n_factors):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(400, n_factors)) @ rng.normal(size=(n_factors, 30)) + 0.5 * rng.normal(
        size=(400, 30)
    )
    rows[rng.random(rows.shape) < 0.02] = np.nan
    consensus = quick(FactorAnalyser(None), 1, 2, 20).fit(rows)
    assert consensus.n_factors_ == n_factors
    assert consensus.estimators_[0].parameters_["loadings"].shape == (1, 20, n_factors)
    assert consensus.estimator.component.n_factors is None


PARTS = Product({("a", "b", "c"): Gaussian(), "visits": Poisson(), "kind": Categorical()})


@pytest.mark.parametrize("component", [None, PARTS], ids=["default", "product"])
def test_a_mixed_frame_keeps_its_names_through_a_file(component, tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(X[:, :3], columns=list("abc")).assign(
        visits=rng.poisson(1 + 6 * TRUTH), kind=np.array(list("xyz"))[(TRUTH + (rng.random(300) < 0.1)) % 3]
    )
    frame.loc[::17, ["a", "kind"]] = None
    consensus = quick(component, 3, 5, 3).fit(frame, labels=MARKS - 1)
    for member, subset in zip(consensus.estimators_, consensus.subsets_, strict=True):
        assert list(member.feature_names_in_) == list(frame.columns[subset])
    assert (consensus.labels_ == TRUTH).mean() > 0.9
    consensus.save(tmp_path / "model.mixmod")
    loaded = load(tmp_path / "model.mixmod")
    assert_array_equal(loaded.predict_proba(frame.iloc[:, ::-1]), consensus.predict_proba(frame))
    assert_array_equal(loaded.uncertainty_, consensus.uncertainty_)
    with pytest.raises(ValueError, match=r"lacks the column\(s\) 'b'"):
        loaded.predict(frame.drop(columns="b"))


def test_a_product_over_an_array_follows_its_columns():
    rows = np.column_stack([np.random.default_rng(0).poisson(1 + 6 * TRUTH), X[:, :4]])
    consensus = quick(Product({0: Poisson(), (1, 2, 3, 4): Gaussian()}), 3, 4, 3).fit(rows)
    for member, subset in zip(consensus.estimators_, consensus.subsets_, strict=True):
        assert any("rates" in name for name in member.parameters_) == (0 in subset)
    rows[7, 0] = -1
    with pytest.raises(ValueError, match="column 0 is -1 in row 7"):
        consensus.predict(rows)


def test_memory_maps_and_rasters_fit_as_arrays_do(fitted, tmp_path):
    np.save(tmp_path / "rows.npy", X)
    np.save(tmp_path / "cube.npy", X.reshape(15, 20, 12))
    for rows in (np.load(tmp_path / "rows.npy", mmap_mode="r"), open_raster(tmp_path / "cube.npy").pixels):
        assert_allclose(quick().fit(rows).probabilities_, fitted.probabilities_, atol=1e-9)


def test_a_dask_array_gives_the_same_results_lazily(tmp_path):
    dask, arrays = pytest.importorskip("dask"), pytest.importorskip("dask.array")
    constraints, consensus = Constraints.from_marks(MARKS), quick(n_subsets=2, subset_size=6)
    local = clone(consensus).fit(X, constraints=constraints)
    with dask.config.set(scheduler="synchronous"):
        consensus.fit(arrays.from_array(X, (170, 5)), constraints=constraints)
        assert isinstance(consensus.labels_, arrays.Array)
        assert_array_equal(consensus.labels_.compute(), local.labels_)
        assert_allclose(consensus.uncertainty_.compute(), local.uncertainty_, atol=1e-9)
    consensus.save(tmp_path / "model.mixmod")
    assert_array_equal(load(tmp_path / "model.mixmod").predict(X), local.predict(X))


def test_workers_give_the_same_fit(fitted):
    from joblib import parallel_config

    with parallel_config("threading"):
        assert_array_equal(quick(n_jobs=2).fit(X).probabilities_, fitted.probabilities_)
    assert not np.array_equal(quick(random_state=1).fit(X).subsets_, fitted.subsets_)


def test_memory_does_not_grow_with_rows_times_subsets():
    rows = np.tile(X, (60, 1))

    def peak(n_subsets):
        consensus = quick(Gaussian("VVI"), 3, n_subsets, 6, estimator__init=np.tile(TRUTH, 60))
        gc.collect()
        tracemalloc.start()
        consensus.fit(rows)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(10) < peak(2) + rows.nbytes


class Unlucky(Gaussian):
    """Fails on any subset that has column 0, with the given exception."""

    def __init__(self, error):
        super().__init__()
        self.error = error

    def bind(self, columns):
        if 0 in columns.names:
            raise self.error("no luck")
        return super().bind(columns)


def test_failed_subsets_are_reported_and_left_out():
    with pytest.warns(
        MixmodWarning, match=r"2 of 6 subsets failed, so column\(s\) 0.* play no part.*no luck"
    ):
        consensus = quick(Unlucky(FitFailure)).fit(X)
    assert [(subset[0], message) for subset, message in consensus.failures_] == [(0, "no luck")] * 2
    assert "2 of 6 subsets failed" in consensus.warnings_[0]
    assert_allclose(consensus.predict_proba(X), of_members(consensus, X).mean(0), atol=1e-12)


def test_an_interrupted_fit_keeps_its_finished_subsets():
    consensus = quick(Unlucky(KeyboardInterrupt), 3, 12, 1)
    with pytest.raises(KeyboardInterrupt):
        consensus.fit(X)
    assert f"stopped after {len(consensus.estimators_)} of 12" in consensus.warnings_[0]
    assert_allclose(consensus.predict_proba(X), of_members(consensus, X).mean(0), atol=1e-12)


def test_the_subsets_warn_once_between_them():
    with pytest.warns(ConvergenceWarning, match="6 of 6 subsets gave warnings.*did not converge") as given:
        quick(estimator__inference=EM(1e-12, 1)).fit(X)
    assert len(given) == 1


@pytest.mark.parametrize(
    ("settings", "rows", "message"),
    [
        ({"n_subsets": 2}, X, "2 subsets of 4 cannot cover the 12 columns; raise subset_size to 6"),
        ({"subset_size": 13}, X, "subset_size=13 is more than the columns"),
        ({"n_subsets": 0}, X, "n_subsets must be an integer"),
        ({"voting": "mode"}, X, "voting must be"),
        ({"linkage": True}, np.zeros((10_001, 12)), "at most 10,000, not 10,001"),
        ({"estimator__checkpoint": "fit.mixmod"}, X, "cannot share one checkpoint"),
        ({"estimator__component": FactorAnalyser(4)}, X, "every subset failed: n_factors=4 must be less"),
        ({}, np.where(np.arange(12) == 9, np.inf, X), "column 9 is inf in row 0"),
    ],
)
def test_a_mistake_is_named(settings, rows, message):
    with pytest.raises(ValueError, match=message):
        quick(**settings).fit(rows)


@pytest.mark.filterwarnings("ignore")
def test_it_is_a_scikit_learn_estimator():
    check_estimator(quick(Gaussian("VII"), 3, 2, None))


def test_with_every_row_labelled_it_averages_discriminant_analyses():
    consensus = quick(Gaussian("EEE")).fit(X, labels=TRUTH)
    peers = [
        LinearDiscriminantAnalysis(solver="lsqr").fit(X[:, subset], TRUTH).predict_proba(X[:, subset])
        for subset in consensus.subsets_
    ]
    assert_allclose(consensus.predict_proba(X), np.mean(peers, axis=0), atol=1e-8)


def test_it_describes_itself(fitted):
    assert "Consensus of 6 mixtures" in fitted.summary()
    assert "Consensus of 6 mixtures" in fitted._repr_html_()
