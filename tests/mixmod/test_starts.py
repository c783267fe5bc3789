"""Starting partitions."""

import numpy as np
import pandas as pd
import pytest
from scipy.cluster import hierarchy
from sklearn.metrics import adjusted_rand_score
from synthetic import blobs

from mixmod import Mixture
from mixmod._core.engine.interpolation import has_untied_groups, interpolated
from mixmod._core.engine.points import Points
from mixmod._core.engine.starts import METHODS, partitions
from mixmod.datasets import load_penguins
from mixmod.inference import EM
from mixmod.models import FactorAnalyser, Gamma, Gaussian, SpatialMedian, StudentT


def rows_of(X, **marks):
    problem = Mixture(n_components=3).prepare(X, **marks)
    return problem.sample_batch(), problem.component


def starts_of(X, method, known=None, **marks):
    batch, component = rows_of(X, **marks)
    return partitions(component, batch, 3, method, None, known, np.random.default_rng(0))


def points_of(X):
    return Points.of(X - X.mean(0), np.ones(len(X)), np.full(len(X), -1))


def spectra(n_groups, n=480, d=24):
    """Three smooth spectra under a jagged one, seen by groups of rows that share no band."""
    rng = np.random.default_rng(0)
    labels = rng.integers(3, size=n)
    curves = 30 + 20 * rng.random(d) + 3 * np.sin(np.linspace(0, 3, d) + 2 * np.arange(3)[:, None])
    full = curves[labels] + 0.3 * rng.normal(size=(n, d))
    return np.where(np.arange(d) % n_groups == np.arange(n)[:, None] % n_groups, full, np.nan), labels, full


@pytest.mark.parametrize("missing", [0.0, 0.15])
@pytest.mark.parametrize("method", METHODS)
def test_row_order_is_irrelevant_and_a_weight_is_a_repeat(method, missing):
    X, _ = blobs(200, 3, 4, gap=2, df=3, missing=missing)
    rng = np.random.default_rng(1)
    weights = rng.choice(3, len(X))
    repeats = rng.permutation(np.repeat(np.arange(len(X)), weights))
    weighted, repeated = starts_of(X, method, sample_weight=weights), starts_of(X[repeats], method)
    np.testing.assert_array_equal(np.array(weighted)[:, repeats], repeated)


@pytest.mark.parametrize("method", METHODS)
def test_known_rows_keep_their_cluster(method):
    X, labels = blobs(150, 3, 3)
    X[0] += 1000  # Known, so not to be left out as an outlier.
    known = np.where((np.arange(150) < 12) & (labels == 0), 2, -1)
    for partition in starts_of(X, method, known):
        assert (partition[known == 2] == 2).all()
        assert set(partition) >= {0, 1, 2}


@pytest.mark.parametrize("method", METHODS)
def test_every_method_finds_clear_clusters(method):
    X, labels = blobs(150, 3, 3, gap=15)
    assert adjusted_rand_score(labels, Mixture(None, 3, init=method, random_state=0).fit_predict(X)) == 1


def test_agglomerating_single_points_is_wards_linkage():
    X = np.random.default_rng(0).normal(size=(16, 3))
    expected = hierarchy.fcluster(hierarchy.linkage(X, "ward"), 4, "maxclust")
    assert adjusted_rand_score(expected, points_of(X).agglomerate(4, np.random.default_rng(0))) == 1


def test_auto_finds_long_parallel_clusters_that_kmeans_cuts_across():
    rng = np.random.default_rng(0)
    labels = np.arange(600) % 3
    X = 30 * rng.normal(size=(600, 1)) + rng.normal(size=(600, 3)) + 7 * np.outer(labels, [1, -1, 0])
    best = {m: max(adjusted_rand_score(labels, p) for p in starts_of(X, m)) for m in ("auto", "kmeans")}
    assert best["auto"] > 0.9 and best["kmeans"] < 0.1


@pytest.mark.parametrize("seed", range(3))
def test_penguins_are_found_from_any_seed(seed):
    penguins = load_penguins()
    columns = ["island", "bill_length_mm", "bill_depth_mm", "flipper_length_mm", "body_mass_g"]
    labels = Mixture(n_components=3, random_state=seed).fit_predict(penguins[columns])
    assert adjusted_rand_score(penguins["species"], labels) > 0.9


def test_scattered_rows_are_outliers_but_a_small_far_group_is_not():
    rng = np.random.default_rng(0)
    X = np.r_[rng.normal(size=(870, 3)), 500 + rng.normal(size=(40, 3)), rng.uniform(-300, 300, (90, 3))]
    isolated = points_of(X).outliers(256)
    assert isolated[910:].all() and isolated[:910].mean() < 0.02


def test_t_clusters_survive_gross_outliers():
    X, labels = blobs(360, 4, 4, gap=8)
    X = np.r_[X, np.random.default_rng(0).uniform(-1e4, 1e4, (40, 4))]
    assert adjusted_rand_score(labels, Mixture(StudentT(), 4, random_state=0).fit_predict(X)[:360]) > 0.98


def test_too_few_distinct_rows_are_refused():
    with pytest.raises(ValueError, match="more than the 2 distinct row"):
        Mixture(n_components=3).fit(np.eye(2).repeat(5, 0))


@pytest.mark.parametrize("n_groups", [2, 4, 12])
def test_untied_groups_are_seen_through_strays(n_groups):
    X, _, full = spectra(n_groups)
    X[::60] = np.nan  # Rows with nothing,
    X[1::60] = full[1::60]  # rows with everything,
    X[2::30, 5] = full[2::30, 5]  # and cells from another group's band.
    batch, component = rows_of(X)
    assert has_untied_groups(batch, component.columns)


@pytest.mark.parametrize(("d", "missing"), [(2, 0.3), (4, 0.5), (30, 0.7), (5, 0.0)])
def test_cells_missing_at_random_are_not_untied_groups(d, missing):
    X, _ = blobs(400, d, missing=missing)
    X[::5] = np.nan
    batch, component = rows_of(X)
    assert not has_untied_groups(batch, component.columns)


def test_interpolation_is_linear_in_standard_scores():
    frame = pd.DataFrame(blobs(60, 6, missing=0.3)[0])
    batch, component = rows_of(frame)
    mean, std = frame.mean(), frame.std(ddof=0)
    expected = ((frame - mean) / std).interpolate(axis=1, limit_direction="both") * std + mean
    expected = expected.clip(frame.min(), frame.max(), axis=1)
    np.testing.assert_allclose(interpolated(batch, component.columns).values, expected, atol=1e-10)
    assert batch.values.isnan().sum() == frame.isna().sum().sum()


@pytest.mark.parametrize(
    "component", [SpatialMedian(), Gaussian("diag"), StudentT("EEE"), FactorAnalyser(1), Gamma()], ids=repr
)
def test_the_default_start_ties_interleaved_rows_for_every_continuous_family(component):
    X, labels, full = spectra(4)
    fit = Mixture(component, 3, inference=EM(1e-4), n_init=3, random_state=0).fit(X)
    assert adjusted_rand_score(labels, fit.labels_) > 0.97
    assert np.sqrt(np.mean((fit.impute(X) - full) ** 2)) < 0.6
    assert fit.log_likelihood_ == pytest.approx(fit.score_samples(X).sum())


def test_interpolation_needs_bands():
    with pytest.raises(ValueError, match="at least two numeric columns"):
        Mixture(n_components=2, init="interpolate").fit(np.arange(9.0)[:, None])
