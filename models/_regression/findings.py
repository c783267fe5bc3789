"""What can go wrong with a fitted line: too few rows, no spread, or a coefficient that nothing holds."""

from typing import Any

import torch
from torch import Tensor

from mixmod.extend import Advice, Finding, Option, TooFewRows
from mixmod.models._regression.design import Design
from mixmod.models._regression.newton import Expansion, steadied

_NEAR = 3.0  # A deviation within this factor of the floor owes its value to it.
_SPARE_ROWS = 4  # With fewer rows than these beyond its coefficients, a narrow line is chance.
_FEW_ROWS = 3  # Times the fewest that give a line any spread.
_SLIVER = 0.03  # Such a line's deviation over the other clusters'.
_UNTOLD = 1e-11
_SATURATED = 1e-3
_NO_INFORMATION = 0.01
_FEW_EVENTS = 0.25


def narrow_lines(spread: Tensor, floor: float, counts: Tensor, n_terms: int, response: Any) -> list[Finding]:
    """Findings for clusters whose ``spread`` (K,) is at its floor, or is small by the chance of a few rows.

    Any data hold a few rows that are almost on a line, and fitting them gains more than BIC charges.
    """
    spreads, sizes = spread.tolist(), counts.tolist()
    used = [cluster for cluster, size in enumerate(sizes) if size > 0]
    flat = [cluster for cluster in used if spreads[cluster] < _NEAR * floor]
    if flat and flat == used and min(sizes[cluster] for cluster in used) > n_terms + 0.5:
        message = (
            f"the covariates give {response!r} exactly, so its spread is held at the floor, which inflates "
            "the likelihood; check that no covariate is computed from it"
        )
        return [Finding(message)]
    findings, total = list[Finding](), sum(sizes)
    pooled = sum(size * own**2 for size, own in zip(sizes, spreads, strict=True))
    # With less than this, the weights are not counts of rows, or no fit could pass.
    can_count = len(used) > 1 and total >= len(used) * (n_terms + _SPARE_ROWS)
    for cluster in used:
        size, own = sizes[cluster], spreads[cluster]
        others = (max(pooled - size * own**2, 0) / max(total - size, 1e-300)) ** 0.5
        is_few = size < n_terms + _SPARE_ROWS and own < others
        is_sliver = size < _FEW_ROWS * (n_terms + 1) and own < _SLIVER * others
        if cluster in flat:
            fault = "has collapsed onto its line, where its spread is held at the floor"
        elif can_count and (is_few or is_sliver):
            fault = "is a line through too few rows, which lie close to it as some do by chance"
        else:
            continue
        findings.append(TooFewRows.of(cluster, f"(weight {size:.3g} rows) of {response!r} {fault}"))
    return findings


def arbitrary_coefficients(squares: Tensor, design: Design, response: Any) -> list[Finding]:
    """Findings for clusters whose rows' sums of ``squares`` (K, p, p) say nothing of some direction."""
    values, vectors = torch.linalg.eigh(squares)
    untold = (values[:, 0] < _UNTOLD * values[:, -1]) & (values[:, -1] > 1e-4)
    return [
        TooFewRows(
            f"among the rows of cluster {cluster}, {design.involved(vectors[cluster, :, 0])} is constant or "
            f"collinear, so its coefficient for {response!r} there is arbitrary; share it among the "
            "clusters, or leave it out"
        )
        for cluster in untold.nonzero()[:, 0].tolist()
    ]


def separation(cause: str) -> Finding:
    """The likelihood has a limit there, so the fit is not degenerate. A prior ends the separation."""
    effect = "for some rows, so coefficients grow without limit and their size means nothing"
    remedy = "merge rare levels, leave the covariate out, or use "
    return TooFewRows(Advice(f"separation in {cause} {effect}; {remedy}", Option("priors", "default")))


def separations(
    lines: Expansion,
    squares: Tensor,
    counts: Tensor,
    changes: Tensor,
    own: int,
    design: Design,
    response: Any,
) -> list[Finding]:
    """Findings for `separated_directions` among each cluster's ``own`` first terms, or else among all."""
    curvature, standard, jumps = lines.curvature, lines.origin, design.jumps
    found = separated_directions(
        curvature[:, :own, :own], squares[:, :own, :own], counts, changes, standard[:, :own], jumps[:own]
    )
    loose = [(f"cluster {cluster}", direction) for cluster, direction in found]
    if own < len(design) and not loose:
        pooled = (curvature.sum(0), squares.sum(0), counts.sum(), changes.max(), standard.mean(0))
        found = separated_directions(*(each[None] for each in pooled), jumps=jumps)  # type: ignore[misc]
        loose = [("every cluster", direction) for _, direction in found]
    return [
        separation(f"{where}: {design.involved(direction)} makes {response!r} certain")
        for where, direction in loose
    ]


def separated_directions(
    curvature: Tensor, squares: Tensor, counts: Tensor, changes: Tensor, standard: Tensor, jumps: Tensor
) -> list[tuple[int, Tensor]]:
    """Each problem whose coefficients are running off to infinity, with the direction (p,) they take.

    Along it the rows are predicted with certainty, so the ``curvature`` (B, p, p) is a tiny share of
    their sums of ``squares``. That is true of rare events too, so one of three more signs is needed:

    - a Newton step still ``changes`` (B,) some predictor by about one, where at a maximum it vanishes;
    - the direction has next to no information in all;
    - it picks out levels, whose terms have these ``jumps`` (p,), that expect well under one event.
      EM creeps towards such a limit, and stops long before the first two show.

    ``standard`` (B, p) is where the coefficients are now.
    """
    steady = steadied(squares)
    root = torch.linalg.cholesky(steady)
    half = torch.linalg.solve_triangular(root, curvature + (steady - squares), upper=False)
    shares, vectors = torch.linalg.eigh(torch.linalg.solve_triangular(root, half.mT, upper=False))
    found = []
    for index in ((shares[:, 0] < _SATURATED) & (counts > 1e-4)).nonzero()[:, 0].tolist():
        least, count = shares[index, 0], counts[index]
        direction = torch.linalg.solve_triangular(root[index].T, vectors[index, :, :1], upper=True)[:, 0]
        sizes = direction.abs()
        events = least / (sizes * jumps)[sizes > sizes.max() / 10].max() ** 2  # NaN unless all are levels.
        is_empty = least * count < _NO_INFORMATION * count.clamp(max=1)
        if changes[index] > 0.5 or is_empty or events < _FEW_EVENTS:
            # Once every row is certain no direction stands out, but the coefficients show the way.
            found.append((index, standard[index] if shares[index, -1] < _SATURATED else direction))
    return found
