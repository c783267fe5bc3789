"""The loops of the M-steps, which `SmallSteps` puts together for each structure."""

import math

import numpy as np

from mixmod.models._covariance.floors import CONDITION
from mixmod.models._covariance.moments import TINY
from mixmod.models._covariance.shapes import INNER_ROUNDS, INNER_TOLERANCE
from mixmod.models._small.linear import cholesky, outer, solve

_EQUAL, _VARIABLE, _IDENTITY = b"EVI"


@outer
def fit_freely(sums: np.ndarray, previous: np.ndarray, is_dense: bool) -> tuple[np.ndarray, np.ndarray]:
    """The model in which each cluster has its own scatter, and the clusters' shares (K,)."""
    n_components, _, d = sums.shape
    model, shares, total = np.zeros(sums.shape), np.empty(n_components), 0.0
    for k in range(n_components):
        total += sums[k, 0, 0]
    for k in range(n_components):
        count = sums[k, 0, 0] + TINY
        model[k, 0, 0] = shares[k] = sums[k, 0, 0] / total
        for i in range(d):
            step = sums[k, 1, i] / count
            model[k, 1, i] = previous[k, 1, i] + step
            if not is_dense:
                model[k, 2, i] = (sums[k, 2, i] - step * sums[k, 1, i]) / count
            for j in range(i + 1 if is_dense else 0):
                model[k, 2 + i, j] = model[k, 2 + j, i] = (sums[k, 2 + i, j] - step * sums[k, 1, j]) / count
    return model, shares


@outer
def are_above(model: np.ndarray, floor: np.ndarray) -> bool:
    """Whether `floored` would leave every covariance as it is."""
    d = len(floor)
    work, root = np.empty((d, d)), np.empty((d, d))
    for k in range(len(model)):
        for i in range(d):
            for j in range(i + 1):
                work[i, j] = model[k, 2 + i, j]
            rounding = CONDITION * d * work[i, i]
            work[i, i] -= floor[i] if floor[i] > rounding else rounding
        if math.isnan(cholesky(work, root)):
            return False
    return True


@outer
def lift(model: np.ndarray, floor: np.ndarray) -> None:
    """`floored`, in place. Most fits never need it, and so never compile it."""
    d = len(floor)
    roots, work, root = np.empty(d), np.empty((d, d)), np.empty((d, d))
    for k in range(len(model)):
        for i in range(d):
            rounding = CONDITION * d * model[k, 2 + i, i]
            roots[i] = math.sqrt(floor[i] if floor[i] > rounding else rounding)
            for j in range(i + 1):
                work[i, j] = work[j, i] = model[k, 2 + i, j] / (roots[i] * roots[j]) - (i == j)
        if not math.isnan(cholesky(work, root)):
            continue
        excess, axes = np.linalg.eigh(work)
        for i in range(d):
            for j in range(i + 1):
                shortfall = 0.0
                for axis in range(d):
                    shortfall -= excess[axis] * axes[i, axis] * axes[j, axis] if excess[axis] < 0 else 0.0
                model[k, 2 + i, j] = model[k, 2 + j, i] = model[k, 2 + i, j] + shortfall * roots[i] * roots[j]


@outer
def volumes_of(model: np.ndarray, is_dense: bool) -> np.ndarray:
    """(K,) the geometric mean of each cluster's variances along its axes."""
    n_components, _, d = model.shape
    volumes, root = np.empty(n_components), np.empty((d if is_dense else 1, d))
    for k in range(n_components):
        log_determinant = cholesky(model[k, 2 : 2 + d], root) if is_dense else 0.0
        for i in range(0 if is_dense else d):
            log_determinant += math.log(model[k, 2, i])
        volumes[k] = math.exp(log_determinant / d)
    return volumes


@outer
def fit_variances(
    volume_letter: int,
    shape_letter: int,
    spreads: np.ndarray,
    shares: np.ndarray,
    floor: np.ndarray,
    volumes: np.ndarray,
) -> None:
    """`shapes.fit_variances`, in place. The letters are character codes. The last ``volumes`` are spoilt."""
    n_components, d = spreads.shape
    is_pooled = volume_letter == _EQUAL and shape_letter != _VARIABLE
    for k in range(n_components if shape_letter == _IDENTITY else 0):
        mean = 0.0
        for i in range(d):
            mean += spreads[k, i] / d
        for i in range(d):
            spreads[k, i] = mean
    for i in range(d):
        pooled = 0.0
        for k in range(n_components):
            pooled += shares[k] * spreads[k, i]
        for k in range(n_components):
            spread = pooled if is_pooled else spreads[k, i]
            spreads[k, i] = floor[i] if spread < floor[i] else spread

    if volume_letter == _EQUAL and shape_letter == _VARIABLE:
        common = 0.0
        for k in range(n_components):
            logarithm = 0.0
            for i in range(d):
                logarithm += math.log(spreads[k, i])
            volumes[k] = math.exp(logarithm / d)
            common += shares[k] * volumes[k]
        for k in range(n_components):
            for i in range(d):
                spreads[k, i] *= common / volumes[k]
    elif volume_letter == _VARIABLE and shape_letter == _EQUAL:
        shape = np.empty(d)
        for _ in range(INNER_ROUNDS):
            for i in range(d):
                shape[i] = 0.0
                for k in range(n_components):
                    shape[i] += shares[k] * spreads[k, i] / volumes[k]
            has_moved = False
            for k in range(n_components):
                volume = 0.0
                for i in range(d):
                    volume += spreads[k, i] / shape[i] / d
                has_moved |= abs(volume / volumes[k] - 1) >= INNER_TOLERANCE
                volumes[k] = volume
            if not has_moved:
                break
        for k in range(n_components):
            for i in range(d):
                spreads[k, i] = volumes[k] * shape[i]


@outer
def fit_proportional(model: np.ndarray, shares: np.ndarray, volumes: np.ndarray) -> None:
    """`orientations.fit_proportional`, in place. The last ``volumes`` are spoilt."""
    n_components, _, d = model.shape
    common, work, precision = np.empty((d, d)), np.empty((d, d)), np.empty((d, d))
    for _ in range(INNER_ROUNDS):
        for i in range(d):
            for j in range(d):
                total = 0.0
                for k in range(n_components):
                    total += shares[k] / volumes[k] * model[k, 2 + i, j]
                common[i, j], work[i, j], precision[i, j] = total, total, 1.0 if i == j else 0.0
        solve(work, precision)
        has_moved = False
        for k in range(len(model)):
            trace = 0.0
            for i in range(d):
                for j in range(d):
                    trace += model[k, 2 + i, j] * precision[i, j]
            has_moved |= abs(trace / d / volumes[k] - 1) >= INNER_TOLERANCE
            volumes[k] = trace / d
        if not has_moved:
            break
    for k in range(n_components):
        for i in range(d):
            for j in range(d):
                model[k, 2 + i, j] = volumes[k] * common[i, j]
