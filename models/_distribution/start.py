"""A start for a distribution whose parameters' meanings are unknown: try the usual moments in each."""

from itertools import combinations, product

import torch
from torch import Tensor
from torch.distributions import constraints

from mixmod._core.tensors import weighted_fit
from mixmod.extend import Parameters
from mixmod.models._distribution.form import Form

_ROWS = 256  # Candidates are compared on this many rows of each cluster.


def likeliest_moments(form: Form, cells: Tensor, weights: Tensor) -> Parameters:
    """For each problem, the candidates that fit best, chosen two parameters at a time.

    ``cells`` is (n, K, d) and complete. ``weights`` is (n, K, d) if the form is univariate, else (n, K).
    """
    weights = weights.where(weights.sum(0) > 0, 1.0)
    shares = weights / weights.sum(0)
    cell_shares = shares if form.is_univariate else shares[..., None].expand_as(cells)
    moments = _moments(cells, cell_shares, form.columns.scale)
    options = {name: _candidates(form, name, moments, cells, cell_shares) for name in form.domains}
    if len(cells) > _ROWS:
        marks = (torch.arange(_ROWS).to(cells) + 0.5) / _ROWS
        cumulative = cell_shares.cumsum(0).movedim(0, -1).contiguous()
        rows = torch.searchsorted(cumulative, marks.repeat(*cells.shape[1:], 1)).movedim(-1, 0)
        cells, shares = cells.gather(0, rows), torch.ones_like(shares[:_ROWS])

    best = {name: values[0] for name, values in options.items()}
    best_fit = torch.full_like(shares[0], -torch.inf)
    for names in combinations(options, min(2, len(options))):
        for values in product(*(options[name] for name in names)):
            trial = best | dict(zip(names, values, strict=True))
            try:
                fit = weighted_fit(shares, form.log_density(trial, cells))
            except torch.linalg.LinAlgError:
                continue
            better = fit.isfinite() & (fit > best_fit)
            best_fit = fit.where(better, best_fit)
            best = {name: _choose(better, trial[name], value) for name, value in best.items()}
    return best


def _choose(chosen: Tensor, value: Tensor, otherwise: Tensor) -> Tensor:
    return torch.where(chosen.reshape(chosen.shape + (1,) * (value.dim() - chosen.dim())), value, otherwise)


def _moments(cells: Tensor, shares: Tensor, scale: Tensor) -> dict[str, Tensor]:
    """(K, d) values that some distribution has as a parameter."""

    def mean_and_sd(values: Tensor, least: Tensor | float) -> tuple[Tensor, Tensor]:
        mean = (shares * values).sum(0)
        return mean, (shares * (values - mean) ** 2).sum(0).sqrt().clamp(min=least)

    def median(values: Tensor) -> Tensor:
        ordered, order = values.sort(0)
        return ordered.gather(0, (shares.gather(0, order).cumsum(0) < 0.5).sum(0, keepdim=True))[0]

    (mean, sd), (log_mean, log_sd) = mean_and_sd(cells, 1e-3 * scale), mean_and_sd(cells.log(), 1e-3)
    middle = median(cells)
    return {
        "mean": mean,
        "sd": sd,
        "median": middle,
        "deviation": median((cells - middle).abs()).clamp(min=1e-3 * scale),
        "rate": 1 / mean,
        "gamma shape": (mean / sd) ** 2,
        "gamma rate": mean / sd**2,
        "log mean": log_mean,
        "log sd": log_sd,
    }


def _candidates(
    form: Form, name: str, moments: dict[str, Tensor], cells: Tensor, shares: Tensor
) -> list[Tensor]:
    domain, probe = form.domains[name], form.probe[name]
    neutral = probe.expand(cells.shape[1], *probe.shape[1:]).clone()
    if name in form.given:
        return [neutral]
    values = list(moments.values())
    if not form.is_univariate and domain.event_dim == 2:
        deviations = (cells - moments["mean"]) * shares.sqrt()
        covariances = torch.einsum("nki,nkj->kij", deviations, deviations)
        covariances = 0.99 * covariances + torch.diag_embed(0.01 * moments["sd"] ** 2)
        roots = torch.linalg.cholesky(covariances)
        if domain is constraints.lower_cholesky:
            return [roots]
        variances, axes = torch.linalg.eigh(covariances)
        values = [covariances, torch.cholesky_inverse(roots), axes[..., -1:] * variances[:, None, -1:].sqrt()]
    elif not form.is_univariate:
        values += [moments["sd"] ** 2, moments["mean"] / moments["mean"].sum(1, keepdim=True)]
    options = [neutral]
    for value in values:
        if value.shape == neutral.shape and not (form.is_univariate and domain.event_dim):
            inside = domain.check(value)
            # A candidate on an edge of the domain would leave the gradient nowhere to start.
            inside &= _off_edges(value, domain).reshape(*inside.shape, -1).all(-1)
            if inside.any():
                options.append(_choose(inside, value, neutral))
    return options


def _off_edges(value: Tensor, domain: constraints.Constraint) -> Tensor:
    base = getattr(domain, "base_constraint", domain)
    lower = 0.0 if domain is constraints.simplex else getattr(base, "lower_bound", -torch.inf)
    return (value > lower) & (value < getattr(base, "upper_bound", torch.inf))
