"""Log densities from SciPy, as references for the conformance suite. Each gives (n, K)."""

import numpy as np
from scipy import stats


def covariances(parameters):
    if "loadings" in parameters:
        loadings = parameters["loadings"]
        return loadings @ loadings.transpose(0, 2, 1) + np.stack(
            [np.diag(noise) for noise in parameters["noise"]]
        )
    if "variances" in parameters:
        return np.stack([np.diag(variances) for variances in parameters["variances"]])
    return parameters["covariances"]


def elliptical(parameters, X):
    """Gaussian, or t if there is a ``df``, on each row's observed cells."""
    result = np.zeros((len(X), len(parameters["means"])))
    patterns, index = np.unique(~np.isnan(X), axis=0, return_inverse=True)
    for k, (mean, matrix) in enumerate(zip(parameters["means"], covariances(parameters), strict=True)):
        for number, seen in enumerate(patterns):
            if not seen.any():
                continue
            # Standardising first spares SciPy's rank test from columns in very different units.
            scale = np.sqrt(np.diag(matrix))[seen]
            cells, shape = (X[index == number][:, seen] - mean[seen]) / scale, matrix[np.ix_(seen, seen)]
            shape = shape / np.outer(scale, scale)
            if "df" in parameters:
                law = stats.multivariate_t(shape=shape, df=parameters["df"][k])
            else:
                law = stats.multivariate_normal(cov=shape)
            result[index == number, k] = law.logpdf(cells) - np.log(scale).sum()
    return result


def spatial_median(parameters, X):
    """The distance is gamma distributed, and the direction uniform on a sphere."""
    distances = np.sqrt(np.nansum((X[:, None] - parameters["medians"]) ** 2, axis=2))
    result = np.zeros_like(distances)
    for row, size in enumerate((~np.isnan(X)).sum(1)):
        if size:
            radii = np.maximum(distances[row], 1e-100)
            sphere = stats.chi.logpdf(1, size) - stats.multivariate_normal.logpdf(
                np.eye(size)[0], np.zeros(size)
            )
            result[row] = stats.gamma.logpdf(radii, size, scale=parameters["scale"])
            result[row] -= sphere + (size - 1) * np.log(radii)
    return result
