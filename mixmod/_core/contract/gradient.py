"""The M-step of a family that has only a density: gradient ascent that never descends.

Clusters share no parameter, so each is a problem of its own, and all are solved side by side by
L-BFGS. PyTorch's optimiser would give them one line search, which one cluster's NaN ends for all.
"""

import math
from collections import deque
from collections.abc import Callable, Mapping

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints, transform_to

from mixmod._core.contract.statistics import Parameters
from mixmod._core.tensors import weighted_fit

Domains = Mapping[str, constraints.Constraint]

_TOLERANCE = 1e-13  # The smallest gain worth a step, in log density per row.
_ROUNDS, _EVALUATIONS_PER_ROUND = 4, 25
_MEMORY = 10
_PROBES = 4
# The longest step of a bounded parameter, on its log or logit scale. A longer one can land where
# the transform is flat, and never come back.
_STRIDE = 3.0


def ascend_rows(
    log_density: Callable[[Parameters, Tensor], Tensor],
    x: Tensor,
    weights: Tensor,
    start: Parameters,
    domains: Domains,
) -> Parameters:
    """`ascend` for a component's ``log_density`` on rows ``x``."""

    def on(rows: Tensor, weights: Tensor, start: Parameters) -> Parameters:
        return ascend(lambda parameters: log_density(parameters, rows), weights, start, domains)

    if log_density(start, x).isfinite().all():
        return on(x, weights, start)
    # An overflow spoils a gradient even at a weight of zero, so each cluster sees its own rows alone.
    fits = [
        on(x[own > 0], own[own > 0, None], {name: value[cluster, None] for name, value in start.items()})
        for cluster, own in enumerate(weights.T)
    ]
    return {name: torch.cat([fit[name] for fit in fits]) for name in start}


def ascend(
    log_density: Callable[[Parameters], Tensor], weights: Tensor, start: Parameters, domains: Domains
) -> Parameters:
    """Raise ``sum(weights * log_density(parameters))``, moving in unconstrained coordinates.

    ``weights`` and the log density are (n, *problems) and each parameter is (*problems, ...), where
    the problems are the clusters, or clusters by columns. One that was not improved keeps its start.
    """
    if not weights.any():
        return start
    surface = _Surface(log_density, weights, start, domains)
    point, active = surface.origin, weights.sum(0).flatten() > 0
    for _ in range(_ROUNDS):
        point, active = _climb(surface, point, active)
        if not active.any():
            break
    found = surface.parameters(point)
    before, after = (weighted_fit(surface.shares, log_density(values)) for values in (start, found))
    better = after.isfinite() & (after > before.nan_to_num(-torch.inf, neginf=-torch.inf))
    return {
        name: torch.where(
            better.reshape(better.shape + (1,) * (value.dim() - better.dim())), found[name], value
        )
        for name, value in start.items()
    }


class _Surface:
    """The mean log density of each of b problems, over points (b, p) in unconstrained coordinates."""

    def __init__(
        self,
        log_density: Callable[[Parameters], Tensor],
        weights: Tensor,
        start: Parameters,
        domains: Domains,
    ) -> None:
        self.log_density = log_density
        self.shares = weights / weights.sum(0).clamp(min=1e-300)
        own = {name: domains.get(name, constraints.real) for name in start}
        self.transforms = {name: transform_to(domain) for name, domain in own.items()}
        # A start on the edge of its domain has an infinite coordinate.
        free = {name: self.transforms[name].inv(start[name]).nan_to_num(0.0, 30.0, -30.0) for name in start}
        self.shapes = {name: value.shape for name, value in free.items()}
        flat = [value.reshape(weights[0].numel(), -1) for value in free.values()]
        self.sizes = [value.shape[1] for value in flat]
        self.origin = torch.cat(flat, 1).detach()
        strides = [
            torch.full_like(value[0], _stride(own[name])) for name, value in zip(own, flat, strict=True)
        ]
        self.strides = torch.cat(strides)

    def parameters(self, point: Tensor) -> Parameters:
        parts = zip(self.shapes.items(), point.split(self.sizes, 1), strict=True)
        return {name: self.transforms[name](part.reshape(shape)) for (name, shape), part in parts}

    def at(self, point: Tensor, n_probes: int = 0) -> tuple[Tensor, ...]:
        """The heights (b,) and gradients (b, p), then gradients with random signs on the rows.

        The mean square of those last is the diagonal of the Fisher information.
        """
        point = point.detach().requires_grad_()
        with torch.enable_grad():
            log_density = self.log_density(self.parameters(point))
        factors = [self.shares]
        if n_probes:
            size = (n_probes, len(self.shares), *[1] * (self.shares.dim() - 1))
            signs = torch.as_tensor(np.random.default_rng(0).choice([-1.0, 1.0], size)).to(point)
            factors += list(signs * self.shares.sqrt())
        gradients = (torch.autograd.grad(log_density, point, own, retain_graph=True)[0] for own in factors)
        return weighted_fit(self.shares, log_density.detach()).flatten(), *gradients


def _stride(domain: constraints.Constraint) -> float:
    domain = getattr(domain, "base_constraint", domain)
    is_bounded = hasattr(domain, "lower_bound") or hasattr(domain, "upper_bound")
    return _STRIDE if is_bounded or domain is constraints.simplex else math.inf


def _climb(surface: _Surface, point: Tensor, active: Tensor) -> tuple[Tensor, Tensor]:
    """One round of L-BFGS: the points reached, and which problems have further to go.

    At each evaluation, every problem either takes its step or shortens it.
    """
    height, gradient, *probes = surface.at(point, _PROBES)
    # Dividing by the information frees the search from the units of the data.
    information = torch.stack(probes).square().mean(0) + gradient.square() / _PROBES
    metric = information.reciprocal().nan_to_num(0.0, 0.0)
    gradient = gradient.nan_to_num(0.0, 0.0, 0.0)
    pairs: deque[tuple[Tensor, Tensor, Tensor]] = deque(maxlen=_MEMORY)
    stretch, length = torch.ones_like(height), torch.ones_like(height)
    for _ in range(_EVALUATIONS_PER_ROUND):
        step = _direction(gradient, stretch[:, None] * metric, pairs)
        step *= (length / (step.abs() / surface.strides).amax(1).clamp(min=1))[:, None]
        promised = torch.linalg.vecdot(step, gradient)
        active = active & (promised > _TOLERANCE)
        if not active.any():
            break
        step = step.where(active[:, None], 0.0)
        try:
            new_height, new_gradient = surface.at(point + step)
        except torch.linalg.LinAlgError:
            length = length / 10
            continue
        gain = new_height - height
        taken = active & (gain > 1e-4 * promised) & (new_height + new_gradient.sum(1)).isfinite()
        # After a failure, aim for the top of the parabola through what is known.
        length = torch.where(
            taken, 1.0, length * (promised / (promised - gain) / 2).nan_to_num(0).clamp(0.1, 0.5)
        )
        if not taken.any():
            continue
        change = (gradient - new_gradient).where(taken[:, None], 0.0)
        curvature = torch.linalg.vecdot(step, change)
        concave = curvature > 1e-10 * promised
        concave &= taken
        pairs.append((step, change, curvature.reciprocal().where(concave, 0.0)[:, None]))
        fitted = curvature / torch.linalg.vecdot(change, metric * change)
        stretch = torch.where(concave, fitted, torch.where(taken, 4 * stretch, stretch))
        point = torch.where(taken[:, None], point + step, point)
        height, gradient = torch.where(taken, new_height, height), gradient - change
    return point, active


def _direction(gradient: Tensor, metric: Tensor, pairs: deque[tuple[Tensor, Tensor, Tensor]]) -> Tensor:
    """The gradient times the inverse curvature that the remembered steps imply (Nocedal 1980)."""
    direction, parts = gradient, []
    for step, change, inverse in reversed(pairs):
        parts.append(inverse * (step * direction).sum(1, keepdim=True))
        direction = direction - parts[-1] * change
    direction = metric * direction
    for (step, change, inverse), part in zip(pairs, reversed(parts), strict=True):
        direction = direction + step * (part - inverse * (change * direction).sum(1, keepdim=True))
    return direction
