"""The M-step of EVE and VVE, whose clusters share their axes."""

import math

import numpy as np

from mixmod.models._covariance.orientations import ROTATIONS
from mixmod.models._covariance.shapes import INNER_ROUNDS, INNER_TOLERANCE
from mixmod.models._small.linear import inner, multiply, orthonormalise, outer, solve


@inner
def _assess(
    model: np.ndarray,
    shares: np.ndarray,
    least: float,
    is_equal: bool,
    axes: np.ndarray,
    rotated: np.ndarray,
    variances: np.ndarray,
) -> float:
    """Fill in the scatters along the rows of ``axes`` and the likeliest variances, and give their loss."""
    n_components, d = variances.shape
    work, volumes, common, loss = np.empty((d, d)), np.empty(n_components), 0.0, 0.0
    for k in range(n_components):
        multiply(axes, model[k, 2 : 2 + d], work)
        multiply(work, axes, rotated[k])
        logarithm = 0.0
        for i in range(d):
            variances[k, i] = least if rotated[k, i, i] < least else rotated[k, i, i]
            logarithm += math.log(variances[k, i])
        volumes[k] = math.exp(logarithm / d)
        common += shares[k] * volumes[k]
    for k in range(n_components):
        volume = common if is_equal else volumes[k]
        for i in range(d):
            variances[k, i] *= volume / volumes[k]
            loss += shares[k] * rotated[k, i, i] / variances[k, i]
        loss += shares[k] * d * math.log(volume)
    return loss


@outer
def fit_common_axes(
    model: np.ndarray, shares: np.ndarray, least: float, is_equal: bool, axes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`orientations.fit_common_axes`, with the axes as rows. The last ones, ``axes``, are spoilt."""
    n_components, d = len(model), len(axes)
    orthonormalise(axes)
    rotated, variances, tried = (
        np.empty((n_components, d, d)),
        np.empty((n_components, d)),
        np.empty((n_components, d)),
    )
    half_turn, work, turned = np.empty((d, d)), np.empty((d, d)), np.empty((d, d))
    loss = _assess(model, shares, least, is_equal, axes, rotated, variances)
    for _ in range(ROTATIONS):
        for i in range(d):
            for j in range(i + 1, d):
                pull = stiffness = 0.0
                for k in range(n_components):
                    contrast = shares[k] / variances[k, i] - shares[k] / variances[k, j]
                    pull += 2 * contrast * rotated[k, i, j]
                    stiffness += contrast * (rotated[k, j, j] - rotated[k, i, i])
                half_turn[i, j] = math.atan2(pull, stiffness) / 4
                half_turn[j, i] = -half_turn[i, j]
        gain = -math.inf
        for _ in range(INNER_ROUNDS):
            # For axes as rows, the Cayley transform is (I + H)⁻¹(I - H), which is 2(I + H)⁻¹ - I.
            for i in range(d):
                for j in range(d):
                    work[i, j], turned[i, j] = 1.0 if i == j else half_turn[i, j], 2 * axes[i, j]
                    half_turn[i, j] /= 2
            solve(work, turned)
            for i in range(d):
                for j in range(d):
                    turned[i, j] -= axes[i, j]
            outcome = _assess(model, shares, least, is_equal, turned, rotated, tried)
            if outcome <= loss + 1e-14 * abs(loss):
                gain, loss = loss - outcome, outcome
                axes, turned, variances, tried = turned, axes, tried, variances
                break
        if gain < INNER_TOLERANCE:
            break
    return axes, variances
