"""Time series to test on, with densities from scikit-learn's kernels and SciPy."""

import numpy as np
from densities import elliptical
from scipy import linalg, stats
from sklearn.gaussian_process.kernels import Matern
from synthetic import blobs

from mixmod.models import BlockDiagonal, Gaussian, GaussianProcess, StudentT

SMOOTHNESS = {"matern12": 0.5, "matern32": 1.5, "matern52": 2.5, "squared_exponential": np.inf}
TIMES = np.array([0.0, 6, 14, 14, 31, 37, 52, 60, 71, 77, 90, 100])
WAVES = {"basis": "fourier", "n_basis": 3, "period": 100}
LENGTHS, VARIANCE, NOISE = np.array([8.0, 20.0]), 0.25, 0.02


def covariance(times, variance, length, noise, kernel="matern32"):
    return variance * Matern(length, nu=SMOOTHNESS[kernel])(times[:, None]) + noise * np.eye(len(times))


def true_mean(times, cluster):
    return 3 * cluster + np.sin(2 * np.pi * times / 100 + 2 * cluster)


def series(n, *, times=TIMES, kernel="matern32", jitter=0.0, missing=0.0, seed=0):
    """Values (n, T), their times (n, T), and the clusters. Rows come in 40 schedules if jittered."""
    rng = np.random.default_rng(seed)
    clusters, schedule = np.arange(n) % 2, np.arange(n) % 40
    own = times + rng.uniform(-jitter, jitter, (40, len(times)))
    roots = np.linalg.cholesky(
        [covariance(own[s], VARIANCE, LENGTHS[s % 2], NOISE, kernel) for s in range(40)]
    )
    deviations = (roots[schedule] @ rng.normal(size=(n, len(times), 1)))[..., 0]
    values = true_mean(own[schedule], clusters[:, None]) + deviations
    return np.where(rng.random(values.shape) < missing, np.nan, values), own[schedule], clusters


def waves(times):
    angles = 2 * np.pi * times / 100
    return np.column_stack([np.ones_like(times), np.cos(angles), np.sin(angles)])


def reference(kernel="matern32", design=waves, times=TIMES):
    """The log density (n, K) of rows of bands by date, followed by own times if there are more columns."""

    def log_density(parameters, X):
        n_clusters, n_bands = parameters["noise"].shape
        found = np.zeros((len(X), n_clusters))
        for row, cells in enumerate(X):
            values, own = np.split(cells, [len(times) * n_bands])
            when = np.where(np.isnan(own), times, own) if len(own) else times
            for k, b in np.ndindex(n_clusters, n_bands):
                seen = ~np.isnan(values[b::n_bands])
                if seen.any():
                    sizes = (parameters[name][k, b] for name in ("variance", "length_scale", "noise"))
                    mean = design(when[seen]) @ parameters["coefficients"][k, b]
                    matrix = covariance(when[seen], *sizes, kernel)
                    found[row, k] += stats.multivariate_normal.logpdf(values[b::n_bands][seen], mean, matrix)
        return found

    return log_density


def two_blocks(parameters, X):
    """The log density of five columns in the groups (0, 2, 4) and (1, 3)."""
    blocks = zip(parameters["covariances_0"], parameters["covariances_1"], strict=True)
    order = np.argsort([0, 2, 4, 1, 3])
    full = np.array([linalg.block_diag(*pair)[order][:, order] for pair in blocks])
    return elliptical({**parameters, "covariances": full}, X)


def _cases():
    groups, few = BlockDiagonal([[0, 2, 4], [1, 3]]), TIMES[::2]
    values, own, _ = series(80, times=few, jitter=3)
    smooth = GaussianProcess(few, kernel="squared_exponential", **WAVES)
    return [
        (Gaussian(groups), blobs(200, 5)[0], two_blocks),
        (StudentT(groups), blobs(200, 5, df=6)[0], two_blocks),
        (smooth, series(80, times=few, kernel=smooth.kernel)[0], reference(smooth.kernel, times=few)),
        (GaussianProcess(few, own_times=True, **WAVES), np.hstack([values, own]), reference(times=few)),
    ]


#: For the conformance suite: a component, its data, and an independent density.
CASES = _cases()
