"""The M-steps that tie full covariances together. Scatters are (K, d, d) and positive definite."""

import torch
from torch import Tensor

from mixmod.models._covariance.shapes import INNER_ROUNDS, INNER_TOLERANCE, fit_variances

ROTATIONS = 2  # Per M-step. Each gains, and the next M-step carries on.


def _volumes(matrices: Tensor) -> Tensor:
    return (2 * torch.linalg.cholesky(matrices).diagonal(dim1=1, dim2=2).log().mean(1)).exp()


def fit_equal_volumes(scatters: Tensor, shares: Tensor) -> Tensor:
    """EVV: each cluster's own scatter, rescaled to the mean volume."""
    volumes = _volumes(scatters)
    return scatters * (shares @ volumes / volumes)[:, None, None]


def fit_proportional(scatters: Tensor, shares: Tensor, previous: Tensor | None) -> Tensor:
    """VEE: one matrix, times a volume for each cluster, found by turns."""
    volumes = _volumes(scatters if previous is None else previous)
    flat = scatters.flatten(1)
    for _ in range(INNER_ROUNDS):
        common = ((shares / volumes) @ flat).reshape(scatters.shape[1:])
        precision = torch.cholesky_inverse(torch.linalg.cholesky(common))
        before, volumes = volumes, flat @ precision.flatten() / len(common)
        if float((volumes / before - 1).abs().max()) < INNER_TOLERANCE:
            break
    return volumes[:, None, None] * common


def fit_common_axes(
    letters: str, scatters: Tensor, shares: Tensor, floor: Tensor, axes: Tensor | None
) -> tuple[Tensor, Tensor]:
    """EVE and VVE: shared axes (d, d), and each cluster's variances (K, d) along them.

    With the variances fixed, the best turn of each pair of axes has a closed form. All pairs turn at
    once, by half as much again and again until the likelihood gains.
    """
    if axes is None:
        axes = torch.linalg.eigh(torch.tensordot(shares, scatters, 1)).eigenvectors
    else:  # Acceleration and averaging leave the axes only nearly orthogonal.
        axes, triangle = torch.linalg.qr(axes)
        axes = axes * triangle.diagonal().sign()
    identity = torch.eye(len(axes)).to(axes)

    def assess(axes: Tensor) -> tuple[Tensor, Tensor, float]:
        rotated = axes.T @ scatters @ axes
        spreads = rotated.diagonal(dim1=1, dim2=2)
        variances = fit_variances(letters, spreads, shares, floor, None)
        return rotated, variances, float(shares @ (spreads / variances + variances.log()).sum(1))

    rotated, variances, loss = assess(axes)
    for _ in range(ROTATIONS):
        precisions, spreads = shares[:, None] / variances, rotated.diagonal(dim1=1, dim2=2)
        contrast = precisions[:, :, None] - precisions[:, None, :]
        pull = 2 * (contrast * rotated).sum(0)
        stiffness = (contrast * (spreads[:, None, :] - spreads[:, :, None])).sum(0)
        angles = torch.atan2(pull, stiffness).triu(1) / 2
        half_turn = (angles - angles.T) / 2
        for _ in range(INNER_ROUNDS):
            # The Cayley transform of a skew matrix is a rotation.
            turned = axes @ torch.linalg.solve(identity - half_turn, identity + half_turn)
            outcome = assess(turned)
            if outcome[2] <= loss + 1e-14 * abs(loss):
                break
            half_turn = half_turn / 2
        else:
            break
        gain = loss - outcome[2]
        axes, (rotated, variances, loss) = turned, outcome
        if gain < INNER_TOLERANCE:
            break
    return axes, variances
