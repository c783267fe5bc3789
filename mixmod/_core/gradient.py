"""The M-step of a family that has only a density: gradient ascent that never descends."""

from collections.abc import Callable, Mapping

import torch
from torch import Tensor
from torch.distributions import constraints, transform_to

from mixmod._core.statistics import Parameters


def ascend(
    log_density: Callable[[Parameters], Tensor],
    weights: Tensor,
    start: Parameters,
    domains: Mapping[str, constraints.Constraint],
    max_steps: int = 25,
) -> Parameters:
    """Raise ``sum(weights * log_density(parameters))`` by L-BFGS in unconstrained coordinates.

    Clusters share no parameter, so each one keeps its start unless the search improved it.
    """
    transforms = {name: transform_to(domains.get(name, constraints.real)) for name in start}
    free = {name: transforms[name].inv(value).detach().clone().contiguous() for name, value in start.items()}
    shares = weights / weights.sum(0).clamp(min=1e-300)

    def fit_per_cluster(parameters: Parameters) -> Tensor:
        return (shares * torch.where(shares > 0, log_density(parameters), 0.0)).sum(0)

    def current() -> Parameters:
        return {name: transforms[name](value) for name, value in free.items()}

    def loss() -> Tensor:
        optimiser.zero_grad()
        value = -fit_per_cluster(current()).sum()
        value.backward()
        return value

    variables = [value.requires_grad_() for value in free.values()]
    optimiser = torch.optim.LBFGS(
        variables, max_iter=max_steps, tolerance_change=1e-13, line_search_fn="strong_wolfe"
    )
    with torch.enable_grad():
        optimiser.step(loss)
    found = {name: value.detach() for name, value in current().items()}
    better = fit_per_cluster(found) >= fit_per_cluster(start)
    return {
        name: torch.where(better.reshape(-1, *[1] * (value.dim() - 1)), found[name], value)
        for name, value in start.items()
    }
