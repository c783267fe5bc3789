"""The structures' constraints, missing cells, and the kernels' several forms."""

import densities
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from synthetic import blobs

from mixmod import Mixture
from mixmod.inference import AECM, EM
from mixmod.models import FactorAnalyser, Factors, Gaussian, StudentT

EIGEN = ["EII", "VII", "EEI", "VEI", "EVI", "VVI", "EEE", "VEE", "EVE", "VVE", "EEV", "VEV", "EVV", "VVV"]
KERNELS = [
    Gaussian(),
    Gaussian("diag"),
    FactorAnalyser(2),
    StudentT(),
    StudentT("diag"),
    StudentT(Factors(2)),
]


def same(first, second):
    return np.allclose(first, second, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("name", EIGEN)
def test_an_eigen_structure_shares_what_its_letters_say(name):
    X, labels = blobs(300, 4, missing=0.1)
    first, second = matrices = Mixture(Gaussian(name), 2, init=labels).fit(X).covariances_
    volumes = np.linalg.det(matrices) ** (1 / 4)
    along_axes = matrices.diagonal(0, 1, 2) if name[2] == "I" else np.linalg.eigvalsh(matrices)
    shapes = along_axes / volumes[:, None]
    assert same(*volumes) == (name[0] == "E")
    assert same(*shapes) == (name[1] != "V")
    assert same(shapes, 1) == (name[1] == "I")
    assert same(first @ second, second @ first) == (name[2] != "V")
    assert same(first, np.diag(np.diag(first))) == (name[2] == "I")


@pytest.mark.parametrize("loadings", "CU")
@pytest.mark.parametrize(
    ("noise", "shared_volume", "shared_shape"),
    [("CC", 1, 1), ("UC", 0, 1), ("CU", 1, 1), ("UU", 0, 0), ("CUU", 0, 1), ("UCU", 1, 0)],
)
def test_a_factor_structure_shares_what_its_letters_say(loadings, noise, shared_volume, shared_shape):
    X, labels = blobs(300, 5, missing=0.1)
    fit = Mixture(FactorAnalyser(1, loadings + noise), 2, init=labels, inference=AECM(0, 4)).fit(X)
    volumes = stats.gmean(fit.parameters_["noise"], axis=1)
    shapes = fit.parameters_["noise"] / volumes[:, None]
    assert same(*fit.parameters_["loadings"]) == (loadings == "C")
    assert (same(*volumes), same(*shapes), same(shapes, 1)) == (shared_volume, shared_shape, noise[-1] == "C")


@pytest.mark.parametrize(
    "component", [Gaussian(), FactorAnalyser(1), StudentT(df=200), Gaussian("diag")], ids=repr
)
def test_covariance_is_unbiased_with_30_percent_missing(component):
    rng = np.random.default_rng(0)
    loadings = np.array([1.0, -2.0, 0.5, 1.5])
    truth = np.outer(loadings, loadings) + np.diag([1.0, 2.0, 0.5, 1.0])
    X = rng.multivariate_normal(np.zeros(4), truth, 20_000)
    X[rng.random(X.shape) < 0.3] = np.nan
    fit = Mixture(component).fit(X)
    estimate = fit.covariances_[0]
    expected = np.diag(np.diag(truth)) if component.covariance == "diag" else truth
    units = np.sqrt(np.outer(np.diag(truth), np.diag(truth)))
    assert np.abs((estimate - expected) / units).max() < 0.04
    # Even the best filling in of means is far too narrow.
    assert (np.var(fit.impute(X), axis=0) / np.diag(truth)).max() < 0.92


def test_the_t_with_missing_cells_is_the_maximum_that_scipy_finds():
    X = blobs(150, 2, 1, df=4, missing=0.2)[0]
    fit = Mixture(StudentT(), inference=EM(tol=1e-12)).fit(X)

    def loss(v):
        root = np.array([[v[2], 0], [v[3], v[4]]])
        parameters = {"means": v[None, :2], "covariances": (root @ root.T)[None], "df": np.exp(v[5:])}
        return -densities.elliptical(parameters, X).sum()

    best = optimize.minimize(loss, np.array([*np.nanmean(X, 0), 1, 0, 1, 2]))
    assert_allclose(fit.log_likelihood_, -best.fun, atol=1e-6)
    assert_allclose(fit.parameters_["df"], np.exp(best.x[5:]), 1e-3)


@pytest.mark.parametrize("component", KERNELS, ids=repr)
def test_imputation_follows_the_conditional_law(component):
    fit = Mixture(component, inference=EM(0, 4)).fit(blobs(400, 4, 1, df=8)[0])
    mean, matrix = fit.means_[0], fit.covariances_[0]
    row = np.array([np.nan, np.nan, mean[2] + 4, mean[3] - 3])
    slope = np.linalg.solve(matrix[2:, 2:], matrix[2:, :2]).T
    centre, spread = mean[:2] + slope @ (row[2:] - mean[2:]), matrix[:2, :2] - slope @ matrix[2:, :2]
    if "df" in fit.parameters_:
        df, distance = (
            fit.parameters_["df"][0],
            (row - mean)[2:] @ np.linalg.solve(matrix[2:, 2:], (row - mean)[2:]),
        )
        spread = spread * (df + distance) / df  # The conditional t has df + 2 degrees of freedom.
    assert_allclose(fit.impute(row[None])[0, :2], centre, 1e-9)
    draws = fit.impute(np.tile(row, (20_000, 1)), n_draws=1, random_state=0)[0][:, :2]
    assert_allclose(draws.mean(0), centre, atol=0.03 * np.sqrt(spread.max()))
    assert_allclose(np.cov(draws.T), spread, atol=0.05 * spread.max())


@pytest.mark.parametrize("component", KERNELS, ids=repr)
@pytest.mark.parametrize("missing", [0.0, 0.1])
def test_tight_clusters_far_apart_are_as_exact_as_near_ones(component, missing):
    X, labels = blobs(300, 4, gap=0, df=10, missing=missing)
    settings = {"n_components": 2, "inference": EM(0, 5, accelerate=False)}
    near = Mixture(component, **settings).fit(X + 3 * labels[:, None], labels=labels)
    far = Mixture(component, **settings).fit(X + 1e7 * labels[:, None], labels=labels)
    assert not far.warnings_
    # The factors start along axes that depend on the columns' spread, so only they may differ a little.
    exact = not isinstance(component.covariance, Factors)
    assert_allclose(far.history_[-1], near.history_[-1], 1e-8 if exact else 1e-2)
    joint = densities.elliptical(far.parameters_, X + 1e7 * labels[:, None]) + np.log(far.weights_)
    assert_allclose(far.history_[-1], joint[np.arange(len(X)), labels].sum(), 1e-9)


@pytest.mark.parametrize("component", [Gaussian(), FactorAnalyser(2), StudentT()], ids=repr)
def test_wide_rows_with_frequent_and_rare_patterns(component):
    X, labels = blobs(3000, 50, 3, gap=0.3)
    rng = np.random.default_rng(0)
    gaps = (rng.random((4, 50)) < [[0], [0.1], [0.3], [0.9]])[rng.integers(4, size=len(X))]
    gaps[:40] = rng.random((40, 50)) < 0.2
    X[gaps] = np.nan
    settings = {"n_components": 3, "init": labels, "inference": EM(0, 2, accelerate=False)}
    fit, other = (Mixture(component, block_size=size, **settings).fit(X) for size in (3000, 170))
    joint = densities.elliptical(fit.parameters_, X) + np.log(fit.weights_)
    assert_allclose(fit.score_samples(X), np.logaddexp.reduce(joint, axis=1), 1e-9, 1e-9)
    assert_allclose(fit.covariances_, other.covariances_, 1e-7, 1e-10)


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("gap", [0.05, 3], ids=["overlapping", "distinct"])
def test_a_step_on_wide_complete_rows_is_numpys(gap, threads, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    X, labels = blobs(1500, 57, 3, gap=gap)
    before, after = (
        Mixture(Gaussian(), 3, init=labels, inference=EM(0, steps, accelerate=False)).fit(X)
        for steps in (1, 2)
    )
    joint = densities.elliptical(before.parameters_, X) + np.log(before.weights_)
    assert_allclose(before.score_samples(X), special.logsumexp(joint, 1), 1e-10)
    expected = [np.cov(X.T, aweights=weights, bias=True) for weights in special.softmax(joint, 1).T]
    assert_allclose(after.covariances_, expected, 1e-8, 1e-10)


def test_a_factor_model_forms_no_square_matrix():
    """One 100,000 × 100,000 matrix would take 80 GB."""
    X, labels = np.random.default_rng(0).normal(size=(12, 100_000)), np.arange(12) % 2
    X[0, ::3] = np.nan
    fit = Mixture(FactorAnalyser(1, "UCC"), 2, init=labels, inference=AECM(0, 1, accelerate=False)).fit(X)
    assert np.isfinite(fit.impute(X)).all()


@pytest.mark.parametrize("component", KERNELS, ids=repr)
@pytest.mark.parametrize("missing", [0.0, 0.1])
def test_float32_far_from_zero_agrees_with_float64(component, missing):
    X, labels = blobs(2000, 4, gap=2, df=10, missing=missing)
    X = (X + 1e4).astype(np.float32)
    double, single = (
        Mixture(
            component, 2, init=labels, inference=EM(0, 8, accelerate=False), dtype=dtype, device="cpu"
        ).fit(X)
        for dtype in (torch.float64, torch.float32)
    )
    assert_allclose(single.log_likelihood_, double.log_likelihood_, 1e-6)
    assert_allclose(single.covariances_, double.covariances_, 1e-3, 1e-4)
    assert_allclose(single.impute(X), double.impute(X), atol=1e-3)


@pytest.mark.parametrize(
    ("component", "message"),
    [
        (Gaussian("VVX"), "unknown covariance 'VVX'"),
        (FactorAnalyser(1, "CCCC"), "unknown factor structure 'CCCC'"),
        (FactorAnalyser(4), "n_factors=4 must be less than the number of columns"),
        (FactorAnalyser(), "give n_factors"),
        (StudentT(df="each"), "df must be 'free', 'shared'"),
        (StudentT(df=0), "df must be a number"),
    ],
)
def test_bad_settings_are_named(component, message):
    with pytest.raises(ValueError, match=message):
        Mixture(component).fit(blobs()[0])
