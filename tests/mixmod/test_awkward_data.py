"""Awkward data give the right answer or a message that names the cause."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import adjusted_rand_score
from synthetic import blobs, planes

from mixmod import MixmodWarning, Mixture
from mixmod.inference import AECM, CEM, EM
from mixmod.models import FactorAnalyser, Factors, Gaussian, StudentT

X, TRUTH = blobs(200, 3, gap=30)
EIGEN = ["EII", "VII", "EEI", "VEI", "EVI", "VVI", "EEE", "VEE", "EVE", "VVE", "EEV", "VEV", "EVV", "VVV"]
STRUCTURES = EIGEN + [Factors(1, a + b) for a in "CU" for b in ("CC", "UC", "CU", "UU", "CUU", "UCU")]


def assert_sound(fit, rows):
    assert all(np.isfinite(value).all() for value in (fit.weights_, *fit.parameters_.values()))
    assert_allclose(fit.predict_proba(rows).sum(1), 1)
    assert_allclose(fit.score_samples(rows).sum(), fit.log_likelihood_, 1e-6, 1e-6)
    assert np.isfinite(fit.impute(rows)).all()


@pytest.mark.parametrize(
    "extra", [np.full(len(X), 7.0), X[:, 0], X[:, 0] - 2 * X[:, 2]], ids=["constant", "copy", "sum"]
)
@pytest.mark.parametrize("structure", ["VVV", "EEE", "EVV", "VEE", "EEV", "VVE"])
def test_a_redundant_column_is_named_and_does_no_harm(structure, extra):
    frame = pd.DataFrame(X, columns=list("abc")).assign(extra=extra)
    with pytest.warns(MixmodWarning, match="'extra'.* constant or collinear"):
        fit = Mixture(Gaussian(structure), 2, n_init=3, random_state=0).fit(frame)
    assert adjusted_rand_score(TRUTH, fit.labels_) > 0.95
    assert not fit.degenerate_


@pytest.mark.parametrize("structure", ["VVV", "VVI", "EVI", "EVV", Factors(1)], ids=repr)
def test_a_collapse_on_integers_names_the_cluster_and_column(structure):
    frame = pd.DataFrame(X, columns=list("abc")).assign(b=np.where(TRUTH == 1, 3, np.round(X[:, 1])))
    with pytest.warns(MixmodWarning, match=r"cluster 1 .* collapsed in column\(s\) 'b'"):
        fit = Mixture(Gaussian(structure), 2, init=TRUTH).fit(frame)
    assert fit.degenerate_
    assert_sound(fit, frame.to_numpy())


def test_a_degenerate_start_never_wins():
    rng = np.random.default_rng(0)
    rows = np.vstack([rng.normal(size=(80, 2)), rng.normal(5, size=(80, 2)), np.tile([9.0, -1.0], (4, 1))])
    with pytest.warns(MixmodWarning, match="collapsed"):
        spike = Mixture(None, 2, init=(np.arange(164) >= 160).astype(int)).fit(rows)
    fit = Mixture(None, 2, init="random", n_init=30, random_state=0).fit(rows)
    assert not fit.degenerate_ and np.linalg.eigvalsh(fit.covariances_).min() > 0.1
    assert np.linalg.eigvalsh(spike.covariances_).min() < 1e-6


def test_an_emptied_cluster_is_dropped_with_a_notice():
    start = TRUTH.copy()
    start[:2] = 2  # One row of each true cluster: its mean lies in the void between them.
    with pytest.warns(MixmodWarning, match=r"cluster\(s\) 2 ended with no rows and were dropped"):
        fit = Mixture(Gaussian("EEE"), 3, init=start, inference=CEM()).fit(X + 50 * TRUTH[:, None])
    assert fit.n_components_ == 2 and fit.n_parameters_ == 1 + 6 + 6


def test_duplicate_clusters_are_reported():
    with pytest.warns(MixmodWarning, match="clusters 0 and 1 are the same"):
        fit = Mixture(None, 2, init=np.repeat([0, 1], len(X))).fit(np.vstack([X, X]))
    assert fit.degenerate_


def test_empty_rows_change_nothing_and_get_the_prior():
    padded = np.vstack([X[:170], np.full((30, 3), np.nan)])
    fit, plain = (
        Mixture(None, 2, init=TRUTH[: len(rows)], inference=EM(1e-12)).fit(rows) for rows in (padded, X[:170])
    )
    assert_allclose(fit.covariances_, plain.covariances_, 1e-5)
    assert_allclose(fit.predict_proba(padded)[-1], fit.weights_)


@pytest.mark.filterwarnings("ignore::mixmod.MixmodWarning")
@pytest.mark.parametrize("structure", STRUCTURES, ids=repr)
def test_more_columns_than_rows_and_a_single_row(structure):
    wide = blobs(8, 20)[0]
    for rows, k in ((wide, 2), (wide[:1], 1)):
        assert_sound(
            Mixture(Gaussian(structure), k, n_init=1, inference=EM(max_iter=4), random_state=0).fit(rows),
            rows,
        )


def test_one_column_leaves_two_models():
    likelihoods = {
        name: Mixture(Gaussian(name), 2, init=TRUTH).fit(X[:, :1]).log_likelihood_ for name in EIGEN
    }
    for name, value in likelihoods.items():
        assert_allclose(value, likelihoods[name[0] + "II"], 1e-6)


@pytest.mark.parametrize("component", [Gaussian(), Gaussian("EEE"), StudentT(), FactorAnalyser(1)], ids=repr)
@pytest.mark.parametrize("missing", [0.0, 0.1])
def test_units_and_offsets_change_nothing(component, missing):
    rows, start = planes(300, 4, missing=missing)
    scales, offsets = np.array([1e-8, 1, 1e8, 1]), np.array([0, 1e8, 0, 0])
    plain, scaled = (Mixture(component, 2, init=start).fit(each) for each in (rows, rows * scales + offsets))
    assert_array_equal(plain.labels_, scaled.labels_)
    assert_allclose(
        scaled.log_likelihood_ + np.nansum(0 * rows + np.log(scales)), plain.log_likelihood_, 1e-5
    )


def spoiled(row, column, value):
    frame = pd.DataFrame(X, columns=list("abc")).astype(object if isinstance(value, str) else float)
    frame.iloc[row, column] = value
    return frame


@pytest.mark.parametrize(
    ("mixture", "rows", "arguments", "message"),
    [
        (Mixture(), spoiled(7, 1, -np.inf), {}, "column 'b' is -inf in row 7"),
        (Mixture(), spoiled(7, 1, 1e200), {}, "column 'b' is 1e.200 in row 7; rescale"),
        (Mixture(), spoiled(slice(None), 2, np.nan), {}, "'c' have no observed value"),
        (Mixture(), spoiled(9, 0, "oops"), {}, "column 'a' is mostly numbers but holds 'oops' in row 9"),
        (
            Mixture(),
            spoiled(9, 0, "oops").astype(str),
            {},
            "column 'a' is mostly numbers but holds 'oops' in row 9",
        ),
        (Mixture(), pd.DataFrame({"t": pd.date_range("2020", periods=5)}), {}, "'t' holds dates"),
        (Mixture(), pd.DataFrame(X, columns=list("aab")), {}, "'a' appear more than once"),
        (Mixture(Gaussian()), pd.DataFrame({"w": list("abab")}), {}, "'w' hold text"),
        (Mixture(), pd.DataFrame({"id": [f"r{i}" for i in range(10_001)]}), {}, "more than 10,000 levels"),
        (Mixture(), X[:, 0], {}, "Reshape your data"),
        (Mixture(), X[:0], {}, "0 sample"),
        (Mixture(), np.eye(2, 5001), {}, "too many for a full covariance.*FactorAnalyser"),
        (Mixture(None, 4), np.tile(X[:3], (9, 1)), {}, "more than the 3 distinct row"),
        (Mixture(None, 201), X, {}, "more than the rows"),
        (Mixture(None, 10**6), X, {}, "above the limit"),
        (Mixture(None, 2.5), X, {}, "n_components must be an integer"),
        (Mixture(None, 3, init=TRUTH), X, {}, r"init gives no row to cluster\(s\) 2"),
        (Mixture(init="best"), X, {}, "init must be one of"),
        (Mixture(dtype="half"), X, {}, "dtype must be"),
        (Mixture(device="cuda:99"), X, {}, "cannot be used here"),
        (Mixture(random_state=-1), X, {}, "random_state must be"),
        (Mixture(inference=EM(tol=-1)), X, {}, "tol must be"),
        (Mixture(), X, {"sample_weight": -TRUTH}, "sample_weight is -1.0 in row 1"),
        (Mixture(), X, {"sample_weight": 0 * TRUTH}, "every row has weight zero"),
        (Mixture(), X, {"labels": TRUTH}, "labels is 1 in row 1"),
        (Mixture(), X, {"labels": TRUTH[:5]}, "one value for each of the 200 rows"),
    ],
)
def test_mistakes_are_named(mixture, rows, arguments, message):
    with pytest.raises(ValueError, match=message):
        mixture.fit(rows, **arguments)


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(
    seed=st.integers(0, 2**32),
    shape=st.tuples(st.integers(3, 40), st.integers(2, 6), st.integers(1, 3)),
    structure=st.sampled_from(STRUCTURES),
    family=st.sampled_from([Gaussian, StudentT]),
    algorithm=st.sampled_from([EM, AECM, CEM]),
    orders=st.sampled_from([0, 3, 8]),
    missing=st.sampled_from([0, 0.2, 0.7]),
    rounded=st.booleans(),
)
def test_any_shape_scale_and_pattern_fits_soundly(
    seed, shape, structure, family, algorithm, orders, missing, rounded
):
    rng = np.random.default_rng(seed)
    rows = blobs(*shape, seed=seed, missing=missing)[0]
    rows[0] = rng.normal(size=shape[1])
    rows = (np.round(rows / 4) if rounded else rows) * 10.0 ** rng.uniform(-orders, orders, shape[1])
    mixture = Mixture(family(structure), shape[2], inference=algorithm(max_iter=5), n_init=2, random_state=0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", MixmodWarning)
        try:
            mixture.fit(rows)
        except ValueError as error:
            assert "distinct row" in str(error)
            return
        assert_sound(mixture, rows)
    assert (np.diff(mixture.history_) >= 0).all()
