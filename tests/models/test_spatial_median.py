"""K-spatial-medians."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats
from sklearn.cluster import KMeans
from sklearn.datasets import load_iris
from sklearn.metrics import adjusted_rand_score
from synthetic import blobs

from mixmod import Mixture, load
from mixmod._core.errors import MixmodWarning
from mixmod.inference import CEM, SVI
from mixmod.models import SpatialMedian


def total_distance(median, X):
    return np.sqrt(np.nansum((X - median) ** 2, axis=1)).sum()


@pytest.mark.parametrize(("unit", "offset"), [(1, 0), (1e-8, 0), (1e8, 0), (1, 1e8)])
def test_the_median_of_iris(unit, offset):
    fit = Mixture(SpatialMedian()).fit(load_iris().data * unit + offset)
    assert_allclose(
        (fit.means_[0] - offset) / unit, [5.932216, 2.912279, 4.215837, 1.364750], rtol=0, atol=1e-5
    )


@pytest.mark.parametrize(("n", "algorithm"), [(300, None), (9000, CEM(tol=1e-13))])
def test_incomplete_rows_get_the_least_total_distance(n, algorithm):
    X, _ = blobs(n, 6, 1, df=2, missing=0.2)
    fit = Mixture(SpatialMedian(), inference=algorithm, block_size=1000).fit(X)
    best = optimize.minimize(total_distance, np.nanmedian(X, 0), (X,), "BFGS", "3-point")
    assert_allclose(fit.means_[0], best.x, atol=2e-5)
    assert_allclose(fit.parameters_["scale"], best.fun / np.count_nonzero(~np.isnan(X)), rtol=1e-6)


def test_one_column_gives_the_ordinary_median_even_from_a_mean_on_a_row():
    X = np.array([0, 1, 2, 3, 5, 6, 18.0])[:, None]
    assert_allclose(Mixture(SpatialMedian()).fit(X).means_, 3, atol=1e-6)


@pytest.mark.parametrize("n", [200, 20_000])
def test_the_objective_never_falls_with_medians_on_tied_rows(n):
    X = np.random.default_rng(0).poisson(0.4, (n, 2)).astype(float)
    problem, cem = Mixture(SpatialMedian(), 2, random_state=0).prepare(X), CEM()
    states = [cem.init(problem)]
    for _ in range(40):
        states.append(cem.step(problem, states[-1]))
    objectives = np.array([state.objective for state in states])
    assert (np.diff(objectives) >= -1e-9 * np.abs(objectives[1:])).all()
    assert states[-1].model.parameters["medians"].abs().sum(1).min() < 1e-6


@pytest.mark.parametrize("n_observed", [1, 2])
def test_the_density_integrates_to_one(n_observed):
    fit = Mixture(SpatialMedian()).fit(blobs(50, 3, 1)[0])
    radii = np.linspace(0, 60, 20_001)
    X = fit.means_ + np.outer(radii, [1, 0, 0])
    X[:, n_observed:] = np.nan
    shell = 2 if n_observed == 1 else 2 * np.pi * radii
    assert integrate.simpson(shell * np.exp(fit.score_samples(X)), x=radii) == pytest.approx(1, abs=1e-6)


def test_samples_and_drawn_cells_follow_the_density():
    fit = Mixture(SpatialMedian(), random_state=0).fit(blobs(50, 3, 1)[0])
    drawn, _ = fit.sample(1500)
    redrawn = fit.impute(np.where([False, True, True], np.nan, drawn), n_draws=1, random_state=1)[0]
    for X in (drawn, redrawn):
        distances = np.linalg.norm(X - fit.means_, axis=1)
        assert stats.kstest(distances, stats.gamma(3, scale=fit.parameters_["scale"][0]).cdf).pvalue > 0.001


def test_the_density_is_differentiable():
    X, _ = blobs(8, 3, missing=0.2)
    fit = Mixture(SpatialMedian()).fit(X)
    values = tuple(value.requires_grad_() for value in fit.model_.parameters.values())

    def log_density(medians, scale):
        return fit.component_.log_density({"medians": medians, "scale": scale}, torch.tensor(X))

    assert torch.autograd.gradcheck(log_density, values)


@pytest.mark.parametrize(("d", "reach"), [(2, 300), (5, 200), (10, 1e6)])
@pytest.mark.parametrize("seed", range(3))
def test_clusters_survive_outliers_that_defeat_kmeans(d, reach, seed):
    rng = np.random.default_rng(seed)
    labels = np.arange(540) % 4
    X = rng.normal(size=(540, d))
    X[:, :2] += 9 * np.column_stack(np.divmod(labels, 2))
    X = np.r_[X, rng.uniform(-reach, reach, (60, d))]
    fit = Mixture(SpatialMedian(), 4, random_state=seed).fit(X)
    assert adjusted_rand_score(labels, fit.labels_[:540]) > 0.98 and not fit.warnings_
    assert adjusted_rand_score(labels, KMeans(4, random_state=seed).fit_predict(X)[:540]) < 0.7


def test_a_stream_finds_the_medians_and_continues_from_a_file(tmp_path):
    X, _ = blobs(4000, 3, gap=10)
    whole, stream = (Mixture(SpatialMedian(), 2, random_state=0) for _ in range(2))
    stream.partial_fit(X[:400]).save(tmp_path / "model.mixmod")
    resumed = load(tmp_path / "model.mixmod")
    for part in np.split(X[400:], 9):
        assert_allclose(stream.partial_fit(part).means_, resumed.partial_fit(part).means_)
    assert_allclose(np.sort(stream.means_, 0), np.sort(whole.fit(X).means_, 0), atol=0.15)


def test_rows_on_their_medians_and_unseen_columns_are_reported():
    with pytest.warns(MixmodWarning, match="every row lies on its median"):
        assert np.isfinite(Mixture(SpatialMedian(), 2).fit(np.eye(2).repeat(5, 0)).log_likelihood_)
    X, labels = blobs(60, 3, gap=20)
    X[labels == 1, 2] = np.nan
    with pytest.warns(MixmodWarning, match="no row of cluster 1 observes 1 of the columns"):
        Mixture(SpatialMedian(), 2, init=labels).fit(X)


def test_bayesian_inference_is_refused():
    with pytest.raises(ValueError, match="has no prior"):
        Mixture(SpatialMedian(), 2, inference=SVI()).fit(blobs(30)[0])
