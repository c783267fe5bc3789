"""Choosing the number of clusters by goodness of fit."""

import numpy as np
import pandas as pd
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.metrics import adjusted_rand_score
from sklearn.metrics.cluster import contingency_matrix
from synthetic import blobs

from mixmod import Constraints, Mixture, load
from mixmod._core.errors import MixmodWarning
from mixmod.inference import AECM, CEM, EM, SemiSEM, Splitting
from mixmod.inference._splitting.goodness_of_fit import Examiner
from mixmod.models import FactorAnalyser, Gamma, Gaussian, Poisson, SpatialMedian, StudentT
from support import shared

X3, LABELS3 = blobs(900, 3, 3, gap=10, seed=1)


def split(X, component=None, *, n_components=1, random_state=0, weights=None, **settings):
    mixture = Mixture(component, n_components, inference=Splitting(**settings), random_state=random_state)
    return mixture.fit(X, sample_weight=weights)


def final_bins(fit, cluster=0, column=0):
    bins = fit.histograms_
    return bins[
        (bins["round"] == fit.splits_.index[-1]) & (bins.cluster == cluster) & (bins.column == column)
    ]


@pytest.mark.parametrize("rounded", [False, True])
def test_seven_t_clusters_are_seven(rounded):
    X, labels = blobs(7000, 8, 7, df=5)
    fit = split((2 * X).round() if rounded else X, StudentT())
    assert (fit.n_components_, fit.stop_reason_, fit.converged_) == (7, "passed", True)
    assert adjusted_rand_score(labels, fit.labels_) > 0.97


def test_one_t_cluster_stays_one_but_takes_several_gaussians():
    X, _ = blobs(2000, 4, 1, df=4)
    assert split(X, StudentT()).n_components_ == 1
    assert split(X, Gaussian()).n_components_ > 1


def test_neither_seed_nor_row_order_nor_block_size_matters():
    order = np.random.default_rng(0).permutation(len(X3))
    first = split(X3, random_state=1)
    assert_array_equal(first.means_, split(X3, random_state=2).means_)
    assert_allclose(first.means_, Mixture(inference=Splitting(), block_size=250).fit(X3[order]).means_, 1e-6)


def test_a_weight_is_a_repeat():
    weights = np.random.default_rng(0).choice([0, 1, 2], len(X3), p=[0.1, 0.8, 0.1])
    weighted, repeated = split(X3, weights=weights), split(X3.repeat(weights, 0))
    pd.testing.assert_frame_equal(weighted.splits_, repeated.splits_)
    pd.testing.assert_frame_equal(weighted.tests_, repeated.tests_)


@pytest.mark.parametrize(("rule", "lost"), [("corrected", 0), ("published", 4)])
def test_the_tests_are_pearsons_on_equiprobable_bins(rule, lost):
    X, _ = blobs(1200, 2, 2, gap=3, df=6, missing=0.1, seed=3)
    fit = split(X, StudentT(), rule=rule, confidence=0.999)
    assert fit.n_components_ > 1
    assert fit.splits_.threshold.iloc[-1] == pytest.approx(0.001 / (1 if lost else 2 * fit.n_components_))
    for test in fit.tests_.itertuples():
        k, j, bins = test.cluster, test.column, final_bins(fit, test.cluster, test.column)
        seen, edges = ~np.isnan(X[:, j]), [*bins.low, np.inf]
        observed, _ = np.histogram(X[seen, j], edges, weights=fit.predict_proba(X)[seen, k])
        marginal = stats.t(fit.parameters_["df"][k], fit.means_[k, j], np.sqrt(fit.covariances_[k, j, j]))
        shares = np.diff(marginal.cdf(edges))
        assert_allclose(shares, 1 / len(shares), rtol=0.1)
        assert_allclose(bins.observed, observed, atol=1e-8)
        expected = stats.chisquare(observed, shares * observed.sum(), ddof=lost)
        assert_allclose([test.statistic, test.p_value], [expected.statistic, expected.pvalue], rtol=0.01)


def test_a_true_model_is_rejected_at_no_more_than_the_stated_rate():
    rejected = {True: 0, False: 0}
    for seed in range(60):
        problem = Mixture().prepare(np.random.default_rng(seed).normal(size=(400, 6)))
        for corrected in rejected:
            verdict = Examiner(problem, 0.1, corrected, 0 if corrected else 4, 20).examine(
                problem.starts()[0]
            )
            rejected[corrected] += verdict.failed.any()
    assert rejected[True] <= 6 and rejected[False] > 25


@pytest.mark.parametrize(("step", "offset"), [(1.0, 0.0), (0.1, 0.0), (0.037, -5.2)])
def test_coarse_rounding_passes_with_edges_between_the_values(step, offset):
    counts = np.random.default_rng(0).normal(50.3, 0.8, (8000, 2)).round()
    fit = split(counts * step + offset, Gaussian())
    assert (fit.n_components_, fit.stop_reason_) == (1, "passed")
    assert_allclose((final_bins(fit).high.iloc[:-1] - offset) / step % 1, 0.5, atol=1e-6)


def test_a_void_between_integer_clusters_is_seen():
    X = np.random.default_rng(0).integers(3, size=(60, 1)) + 100.0 * (np.arange(60) % 2)[:, None]
    assert split(X).n_components_ == 2


def test_counts_are_tested_against_their_exact_probabilities():
    rates = np.array([[0.5, 9, 3], [6, 1, 3], [12, 14, 30]])
    fit = split(np.random.default_rng(0).poisson(rates.repeat(400, 0)), Poisson())
    assert_allclose(np.sort(fit.means_, 0), np.sort(rates, 0), rtol=0.15)
    bins = final_bins(fit)
    shares = np.diff(stats.poisson.cdf(bins.high, fit.means_[0, 0]), prepend=0)
    assert_allclose(bins.expected, shares * bins.observed.sum(), rtol=1e-6)


class Unmovable(Gaussian):
    def shift(self, parameters, column, deviations):
        return None


@pytest.mark.parametrize(
    ("component", "inner"),
    [
        (Unmovable(), None),
        (Gaussian("EEE"), CEM()),
        (Gamma(), EM(accelerate=False)),
        (FactorAnalyser(1, "CCU"), AECM(1e-5)),
        (Gaussian("diag"), SemiSEM(20, burn_in=5, n_draws=10)),
    ],
    ids=lambda value: type(value).__name__,
)
def test_other_components_and_inner_algorithms_with_missing_cells(component, inner):
    rng = np.random.default_rng(0)
    labels = np.arange(600) % 3
    X = 30 + 9 * (np.arange(6) % 3 == labels[:, None]) + rng.normal(size=(600, 6))
    fit = split(np.where(rng.random(X.shape) < 0.1, np.nan, X), component, inner=inner)
    assert fit.n_components_ == 3 and adjusted_rand_score(labels, fit.labels_) > 0.97


def test_a_frame_keeps_its_names_and_its_history_is_saved(tmp_path):
    frame = pd.DataFrame(X3, columns=["a", "b", "c"]).assign(shop=np.array(["x", "y"])[np.arange(900) % 2])
    fit = split(frame)
    assert fit.n_components_ == 3 and set(fit.splits_.column[:-1]) <= {"a", "b", "c"}
    assert_array_equal(fit.tests_.p_value.isna(), fit.tests_.column == "shop")
    fit.save(tmp_path / "model.mixmod")
    loaded = load(tmp_path / "model.mixmod")
    for name in ("splits_", "tests_", "histograms_"):
        pd.testing.assert_frame_equal(getattr(loaded, name), getattr(fit, name))


@pytest.mark.parametrize("weighted", [False, True])
def test_a_subsample_is_tested_but_every_row_is_scored(weighted):
    weights = np.where(LABELS3 == 2, 0, 1.5 + 3 * LABELS3) if weighted else None
    fit = split(X3, weights=weights, subsample=300)
    assert fit.subsample_size_ == 300 and fit.histograms_.query("round == 0").observed.sum() == pytest.approx(
        300
    )
    assert_allclose(np.sort(fit.weights_), [0.25, 0.75] if weighted else [1 / 3] * 3, atol=0.07)
    assert fit.log_likelihood_ == pytest.approx(fit.score(X3, sample_weight=weights) * fit.total_weight_)
    assert_array_equal(fit.labels_, fit.predict(X3))


def test_the_cap_is_reported():
    with pytest.warns(MixmodWarning, match="stopped at max_components=2"):
        fit = split(X3, max_components=2)
    assert (fit.n_components_, fit.stop_reason_, fit.converged_) == (2, "max_components", False)


def test_too_many_clusters_are_merged():
    assert split(X3, n_components=5, merge=False).n_components_ == 5
    fit = split(X3, n_components=5)
    assert fit.splits_.action.tolist() == ["merge", "merge", "stop"]
    assert adjusted_rand_score(LABELS3, fit.labels_) > 0.97


def test_a_child_that_collapses_on_ties_is_undone():
    rng = np.random.default_rng(0)
    with pytest.warns(MixmodWarning, match="no split of them holds"):
        fit = split(rng.normal(5, 1, (500, 1)) * (rng.random((500, 1)) < 0.6))
    assert fit.splits_.action.tolist() == ["undo", "stop"]
    assert (fit.stop_reason_, fit.degenerate_) == ("stuck", False)


def test_a_cluster_starved_by_a_split_is_dropped():
    X, labels = blobs(240, 2, 6, seed=5, gap=20)
    with pytest.warns(MixmodWarning):
        fit = split(X, StudentT(), rule="published")
    assert "drop" in set(fit.splits_.action) and not fit.degenerate_
    changes = fit.splits_.action[:-1].map({"split": 1, "undo": 0, "drop": -1, "merge": -1})
    assert_array_equal(np.diff(fit.splits_.n_components), changes)
    assert adjusted_rand_score(labels, fit.labels_) > 0.9


def test_steps_add_one_cluster_each_until_the_end():
    problem, splitting = Mixture().prepare(X3), Splitting()
    states = [splitting.init(problem)]
    for _ in range(4):
        states.append(splitting.step(problem, states[-1]))
    assert [len(state.model) for state in states] == [1, 2, 3, 3, 3]
    assert [state.memory["stop_reason"] for state in states] == [None, None, None, "passed", "passed"]


def test_rows_too_few_to_test_are_reported():
    with pytest.warns(MixmodWarning, match="too few rows or distinct values to be tested"):
        assert split(X3, weights=np.full(900, 1 / 900)).n_components_ == 1


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"confidence": 95}, "confidence must"),
        ({"confidence": 1}, "between 0 and 1"),
        ({"rule": "bonferroni"}, "rule must be"),
        ({"subsample": 0.5}, "subsample must be an integer"),
        ({"max_bins": 1}, "max_bins"),
        ({"n_components": 3, "max_components": 2}, "max_components must be an integer of at least 3"),
        ({"inner": EM}, "inner must be an algorithm"),
        ({"inner": EM(tol=-1)}, "tol must"),
        ({"component": SpatialMedian()}, "every test of fit would fail; use StudentT"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        split(X3, **settings)


def test_constraints_are_refused():
    with pytest.raises(ValueError, match="constraints tie rows together"):
        Mixture(n_components=3, inference=Splitting()).fit(X3, constraints=Constraints(must_link=[[0, 3]]))


def test_a_landsat_scene_stops_by_itself_with_pure_clusters():
    bands = []
    for path in sorted(shared("rasters/landsat5").glob("*.TIF")):
        with rasterio.open(path) as raster:
            bands.append(raster.read(1).ravel())
    truth = np.load(shared("rasters/landsat5_truth.npy")).ravel()
    fit = split(np.stack(bands, 1), StudentT(), subsample=1500)
    table = contingency_matrix(truth[truth > 0], fit.labels_[truth > 0])
    assert fit.stop_reason_ == "passed" and table.max(0).sum() >= 0.95 * table.sum()


def test_out_of_core_rows_give_the_same_search(tmp_path):
    np.save(tmp_path / "rows.npy", X3)
    mixture = Mixture(inference=Splitting(subsample=None), block_size=128)
    pd.testing.assert_frame_equal(mixture.fit(np.load(tmp_path / "rows.npy", "r")).tests_, split(X3).tests_)
