"""The edges of a parameter's domain: starting clear of them, and reporting a fit that ends on one."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from mixmod.extend import Finding, listing


def blurred(weights: Tensor) -> Tensor:
    """Weights (n, K) with 1% of each cluster spread over all rows.

    EM cannot move a rate or a probability away from zero, so a start must not put one there.
    """
    return weights.lerp(weights.sum(1, keepdim=True) * weights.sum(0) / weights.sum(), 0.01)


def collapse_findings(flat: Tensor, constant: Tensor, names: Sequence[Any], cause: str) -> list[Finding]:
    """Findings for the clusters and columns (K, d) of no spread.

    A column that is ``constant`` (d,) over all rows says nothing against any cluster. ``cause`` words that.
    """

    def named(marked: Tensor) -> str:
        return listing(names[j] for j in marked.nonzero()[:, 0].tolist())

    findings = []
    if constant.any():
        message = f"column(s) {named(constant)} {cause}, which inflates the likelihood; leave them out"
        findings.append(Finding(message))
    for cluster in (flat & ~constant).any(1).nonzero()[:, 0].tolist():
        message = (
            f"cluster {cluster} has collapsed in column(s) {named(flat[cluster] & ~constant)}, where its "
            "spread is kept from reaching zero; try fewer clusters. A repeated value needs a PointMass "
            "in a Sum, and a cluster that is really so narrow a Gaussian"
        )
        findings.append(Finding(message, degenerate=True))
    return findings
