"""The E-step: `Problem.expect` for Gaussian clusters."""

import math

import numpy as np

from mixmod.models._small.linear import cholesky, outer

_NEGLIGIBLE = -32.0  # As in `normalise`: such a responsibility is lost in rounding.
_LOG_2_PI = math.log(2 * math.pi)


@outer
def expect(
    tiles: np.ndarray, weights: np.ndarray, model: np.ndarray, is_dense: bool
) -> tuple[float, np.ndarray]:
    """The log-likelihood, which is NaN if a covariance is not positive definite, and the sums.

    The rows come in ``tiles`` (tiles, d, rows) with ``weights`` (tiles, rows). With the rows last, every
    inner loop is vectorised. Each cluster takes its own deviations, so tight and distant ones stay exact.
    """
    n_components, (n_tiles, d, n_rows) = len(model), tiles.shape
    sums = np.zeros(model.shape)
    roots, scales = np.empty((n_components, d if is_dense else 1, d)), np.empty((n_components, d + 1))
    for k in range(n_components):
        log_determinant = cholesky(model[k, 2 : 2 + d], roots[k]) if is_dense else 0.0
        for i in range(d):
            scales[k, i] = 1 / (roots[k, i, i] if is_dense else math.sqrt(model[k, 2, i]))
            log_determinant += 0.0 if is_dense else math.log(model[k, 2, i])
        if not math.isfinite(log_determinant):
            return math.nan, sums
        scales[k, d] = math.log(model[k, 0, 0]) - (log_determinant + d * _LOG_2_PI) / 2

    objective = 0.0
    joint, work = np.empty((n_components, n_rows)), np.empty((d, n_rows))
    for tile in range(n_tiles):
        for k in range(n_components):
            for row in range(n_rows):
                joint[k, row] = scales[k, d]
            for i in range(d):
                mean, scale = model[k, 1, i], scales[k, i]
                for row in range(n_rows):
                    work[i, row] = tiles[tile, i, row] - mean
                for j in range(i if is_dense else 0):
                    slope = roots[k, i, j]
                    for row in range(n_rows):
                        work[i, row] -= slope * work[j, row]
                for row in range(n_rows):
                    work[i, row] *= scale
                    joint[k, row] -= work[i, row] * work[i, row] / 2

        for row in range(n_rows):
            best, total = -math.inf, 0.0
            for k in range(n_components):
                best = joint[k, row] if joint[k, row] > best else best
            for k in range(n_components):
                shortfall = joint[k, row] - best
                joint[k, row] = 0.0 if shortfall <= _NEGLIGIBLE else math.exp(shortfall)
                total += joint[k, row]
            objective += weights[tile, row] * (best + math.log(total))
            share = weights[tile, row] / total
            for k in range(n_components):
                joint[k, row] *= share

        for k in range(n_components):
            count = 0.0
            for row in range(n_rows):
                count += joint[k, row]
            sums[k, 0, 0] += count
            for i in range(d):
                mean, first = model[k, 1, i], 0.0
                for row in range(n_rows):
                    work[i, row] = tiles[tile, i, row] - mean
                for row in range(n_rows):
                    first += joint[k, row] * work[i, row]
                sums[k, 1, i] += first
                for j in range(0 if is_dense else i, i + 1):
                    second = 0.0
                    for row in range(n_rows):
                        second += joint[k, row] * work[i, row] * work[j, row]
                    sums[k, 2 + (j if is_dense else 0), i] += second
                    if j < i:
                        sums[k, 2 + i, j] += second
    return objective, sums
