"""Keeping covariances above their floor, and saying when the floor is what holds them up."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from mixmod.extend import Advice, Finding, Option, TooFewRows, listing
from mixmod.models._covariance.moments import TINY

CONDITION = 1e-14  # Any smaller eigenvalue, relative to the largest, is rounding error.
_NEAR = 10.0  # A variance within this factor of the floor owes its value to it.
_FEW_ROWS = 3  # Times the fewest that give a covariance full rank.
_SLIVER = 1e-3  # A cluster's least variance over its greatest.


def floored(matrices: Tensor, floor: Tensor) -> Tensor:
    """The likeliest covariances (K, d, d) for these scatters among those at least ``diag(floor)``.

    A matrix that is above the floor comes back unchanged.
    """
    margin = torch.maximum(floor, CONDITION * len(floor) * matrices.diagonal(dim1=1, dim2=2))
    low = torch.linalg.cholesky_ex(matrices - torch.diag_embed(margin)).info > 0
    if not low.any():
        return matrices
    roots = margin[low].sqrt()
    units = roots[:, :, None] * roots[:, None, :]
    values, vectors = torch.linalg.eigh(matrices[low] / units)
    # Adding the shortfall, not rebuilding the matrix, leaves its other directions exact.
    shortfall = (vectors * (1 - values).clamp(min=0)[:, None, :]) @ vectors.mT
    result = matrices.clone()
    result[low] += (shortfall + shortfall.mT) / 2 * units
    return result


def collapses(
    spreads: Tensor, means: Tensor, counts: Tensor, floor: Tensor, names: Sequence[Any]
) -> list[Finding]:
    """Findings for variances (K, d) or covariances (K, d, d) that have directions of no spread.

    A direction in which the whole mixture has no spread is a fact about the columns. Only a cluster
    that is flatter than that has collapsed.
    """
    flat = _flat_directions(spreads, floor)
    if not flat.any():
        return []
    shares = counts / (counts.sum() + TINY)
    between = means - shares @ means
    between = between**2 if spreads.dim() == 2 else between[:, :, None] * between[:, None, :]
    common = _flat_directions(torch.tensordot(shares, spreads + between, 1)[None], floor)[0]

    def involved(share: Tensor) -> str:
        return listing(names[j] for j in (share >= share.max() / 10).nonzero()[:, 0].tolist())

    findings = []
    if common.any():
        findings.append(
            Finding(
                f"column(s) {involved(common)} are constant or collinear, or the rows too few; a variance "
                "is held at its floor, which inflates the likelihood. Drop columns, or use a factor structure"
            )
        )
    for cluster in ((flat.sum(1) > common.sum() + 0.5) & (counts > 0)).nonzero()[:, 0].tolist():
        message = Advice(
            f"cluster {cluster} (weight {float(counts[cluster]):.3g} rows) has collapsed in column(s) "
            f"{involved(flat[cluster] - common)}, where its variance is held at the floor; "
            "try fewer clusters, a shared covariance or ",
            Option("priors", "conjugate"),
            ". A repeated value needs a PointMass in a Sum, and a cluster that is really so narrow "
            "a lower floor=",
        )
        findings.append(Finding(message, degenerate=True))
    return findings


def slivers(covariances: Tensor, counts: Tensor) -> list[Finding]:
    """Findings for clusters of a few rows that lie almost in a plane, given free covariances (K, d, d).

    Any data hold such rows by chance, and fitting them gains more likelihood than BIC charges. Flatness
    is judged against the pooled covariance, so neither units nor a small round cluster count.
    """
    few = ((counts > 0) & (counts < _FEW_ROWS * (covariances.shape[1] + 1))).nonzero()[:, 0]
    if len(few) == 0:
        return []
    root = torch.linalg.cholesky(torch.tensordot(counts / counts.sum(), covariances, 1))
    half = torch.linalg.solve_triangular(root, covariances[few], upper=False)
    spreads = torch.linalg.eigvalsh(torch.linalg.solve_triangular(root, half.mT, upper=False))
    return [
        TooFewRows.of(
            cluster,
            f"is only {float(counts[cluster]):.3g} rows that lie almost in a plane, as some do by chance",
            "a shared covariance",
        )
        for cluster in few[spreads[:, 0] < _SLIVER * spreads[:, -1]].tolist()
    ]


def _flat_directions(spreads: Tensor, floor: Tensor) -> Tensor:
    """(K, d): each column's share in the directions at the floor. A row sums to their number."""
    if spreads.dim() == 2:
        return (spreads < _NEAR * floor).to(spreads)
    margin = _NEAR * torch.maximum(floor, CONDITION * len(floor) * spreads.diagonal(dim1=1, dim2=2))
    if not torch.linalg.cholesky_ex(spreads - torch.diag_embed(margin)).info.any():
        return torch.zeros_like(margin)
    roots = margin.sqrt()
    values, vectors = torch.linalg.eigh(spreads / (roots[:, :, None] * roots[:, None, :]))
    return (vectors**2 * (values < 1)[:, None, :]).sum(2)
