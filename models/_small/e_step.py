"""The E-step: `Problem.expect` for Gaussian clusters."""

import math

import numpy as np

from mixmod._core.compiling import compiled
from mixmod.models._small.linear import cholesky, outer

_NEGLIGIBLE = -32.0  # As in `normalise`: such a responsibility is lost in rounding.
_LOG_2_PI = math.log(2 * math.pi)
_SERIES = tuple(1 / math.factorial(power) for power in range(15))


@compiled(
    cache=False, no_cpython_wrapper=True, no_cfunc_wrapper=True, fastmath={"contract"}, forceinline=True
)
def _exp(x: float) -> float:
    """From -32 to 0, to 14 digits, as the 64th power of a series. The library's cannot be vectorised."""
    y, c = x / 64, _SERIES
    value = c[7] + y * (c[8] + y * (c[9] + y * (c[10] + y * (c[11] + y * (c[12] + y * (c[13] + y * c[14]))))))
    value = 1 + y * (1 + y * (c[2] + y * (c[3] + y * (c[4] + y * (c[5] + y * (c[6] + y * value))))))
    for _ in range(6):
        value *= value
    return value


@outer
def expect(
    tiles: np.ndarray, weights: np.ndarray, model: np.ndarray, is_dense: bool
) -> tuple[float, tuple[np.ndarray, np.ndarray]]:
    """The log-likelihood, which is NaN if a covariance is not positive definite; the sums; and the log
    densities (K, tiles, rows).

    The rows come in ``tiles`` (tiles, d, rows) with ``weights`` (tiles, rows). With the rows last, every
    inner loop is vectorised. Each cluster takes its own deviations, so tight and distant ones stay exact.
    """
    n_components, (n_tiles, d, n_rows) = len(model), tiles.shape
    sums, densities = np.zeros(model.shape), np.empty((n_components, n_tiles, n_rows))
    roots, scales = np.empty((n_components, d if is_dense else 1, d)), np.empty((n_components, d + 1))
    for k in range(n_components):
        log_determinant = cholesky(model[k, 2 : 2 + d], roots[k]) if is_dense else 0.0
        for i in range(d):
            scales[k, i] = 1 / (roots[k, i, i] if is_dense else math.sqrt(model[k, 2, i]))
            log_determinant += 0.0 if is_dense else math.log(model[k, 2, i])
        if not math.isfinite(log_determinant):
            return math.nan, (sums, densities)
        scales[k, d] = -(log_determinant + d * _LOG_2_PI) / 2

    objective = 0.0
    joint, work = np.empty((n_components, n_rows)), np.empty((d, n_rows))
    best, total = np.empty(n_rows), np.empty(n_rows)
    for tile in range(n_tiles):
        for row in range(n_rows):
            best[row], total[row] = -math.inf, 0.0
        for k in range(n_components):
            for row in range(n_rows):
                densities[k, tile, row] = scales[k, d]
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
                    densities[k, tile, row] -= work[i, row] * work[i, row] / 2
            log_weight = math.log(model[k, 0, 0])
            for row in range(n_rows):
                joint[k, row] = densities[k, tile, row] + log_weight
                best[row] = joint[k, row] if joint[k, row] > best[row] else best[row]

        for k in range(n_components):
            for row in range(n_rows):
                shortfall = joint[k, row] - best[row]
                joint[k, row] = 0.0 if shortfall <= _NEGLIGIBLE else _exp(shortfall)
                total[row] += joint[k, row]
        for row in range(n_rows):
            objective += weights[tile, row] * (best[row] + math.log(total[row]))
            total[row] = weights[tile, row] / total[row]

        for k in range(n_components):
            count = 0.0
            for row in range(n_rows):
                joint[k, row] *= total[row]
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
    return objective, (sums, densities)
