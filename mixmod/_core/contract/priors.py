"""A prior as sites, and priors for a component that has only declared where its parameters live."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.distributions import (
    Dirichlet,
    Distribution,
    LKJCholesky,
    LogNormal,
    Normal,
    Uniform,
    biject_to,
    constraints,
)

from mixmod._core.contract.statistics import Parameters

_LOG_SPREAD = 2.5  # Two deviations of a positive parameter's prior are a factor of 150.
_REAL_SPREAD = 10.0
_MARGIN = 1e-7  # How far inside a closed domain a fit on its edge is moved.


@dataclass(frozen=True)
class Prior:
    """A prior over a component's parameters, through freely varying sites.

    Attributes:
        sites: each site's distribution, with batch and event shapes that together give its shape.
        to_parameters: from the sites' values to the parameters; differentiable.
        to_sites: its inverse, used to start from a fit.
        factor: from the sites' values to what is added to their log densities, if they are dependent.
    """

    sites: Mapping[str, Distribution]
    to_parameters: Callable[[Parameters], Parameters]
    to_sites: Callable[[Parameters], Parameters]
    factor: Callable[[Parameters], Tensor | float] = lambda sites: 0.0

    def log_density(self, values: Parameters) -> Tensor | float:
        """At the sites' values."""
        return self.factor(values) + sum(
            site.log_prob(values[name]).sum() for name, site in self.sites.items()
        )

    def with_density(self, log_density: Callable[[Parameters], Tensor | float]) -> "Prior":
        """The same sites with another joint log density, which need not be normalised."""
        independent = Prior(self.sites, self.to_parameters, self.to_sites)
        return replace(self, factor=lambda values: log_density(values) - independent.log_density(values))


def vague_prior(parameters: Parameters, domains: Mapping[str, constraints.Constraint]) -> Prior:
    """Independent priors, the same for every cluster, that are wide on the scale of a fit.

    A real parameter is normal and a positive one log-normal, about the clusters' average. A bounded
    one is uniform. A covariance has log-normal scales and uniform correlations.
    """
    # A location near zero says nothing of its units, but the scale that stands beside it does.
    size = max(1.0, *(float(value.abs().max()) for value in parameters.values()))
    return joined(
        *(
            _vague(name, value, domains.get(name, constraints.real), size)
            for name, value in parameters.items()
        )
    )


def joined(*priors: Prior) -> Prior:
    """One prior from independent ones, each over parameters of its own."""
    return Prior(
        {name: site for prior in priors for name, site in prior.sites.items()},
        lambda sites: {name: value for prior in priors for name, value in prior.to_parameters(sites).items()},
        lambda fit: {name: value for prior in priors for name, value in prior.to_sites(fit).items()},
        lambda sites: sum(prior.factor(sites) for prior in priors),
    )


def direct(name: str, site: torch.distributions.Distribution) -> Prior:
    """The prior of a parameter that is its own site."""
    return Prior({name: site}, lambda sites: {name: sites[name]}, lambda fit: {name: fit[name]})


def uniform_correlations(like: Tensor, shape: tuple[int, ...], size: int) -> LKJCholesky:
    """Over Cholesky factors (*shape, size, size) of correlation matrices."""
    return LKJCholesky(size, like.new_ones(shape), validate_args=False)


def split_root(roots: Tensor) -> tuple[Tensor, Tensor]:
    """A covariance's Cholesky factor, as standard deviations and the factor of the correlations."""
    scales = torch.linalg.vector_norm(roots, dim=-1)
    return scales, roots / scales[..., None]


def base_constraint(domain: constraints.Constraint) -> constraints.Constraint:
    """A domain without the wrappers that only group its axes into events."""
    while isinstance(domain, constraints.independent):
        domain = domain.base_constraint
    return domain


def _vague(name: str, value: Tensor, domain: constraints.Constraint, size: float) -> Prior:
    domain = base_constraint(domain)
    lower, upper = getattr(domain, "lower_bound", None), getattr(domain, "upper_bound", None)
    if domain.is_discrete:
        raise ValueError(f"the parameter {name!r} is discrete, so it has no gradient; fix it, or use SEM")
    if domain is constraints.real:
        return direct(name, Normal(*_around(value, _REAL_SPREAD * size)))
    if domain in (constraints.positive_definite, constraints.lower_cholesky):
        return _covariance(name, value, is_root=domain is constraints.lower_cholesky)
    if domain is constraints.corr_cholesky:
        return direct(name, uniform_correlations(value, value.shape[:-2], value.shape[-1]))
    if domain is constraints.simplex:
        return Prior(
            {name: Dirichlet(torch.ones_like(value))},
            lambda sites: {name: sites[name]},
            lambda fit: {name: (fit[name] + _MARGIN) / (1 + _MARGIN * value.shape[-1])},
        )
    if lower is not None and upper is not None:
        zero = torch.zeros_like(value)
        return direct(name, Uniform(zero + lower, zero + upper))
    if upper is None and lower is not None and not torch.as_tensor(lower).any():
        return direct(name, _log_normal(value))
    try:
        transform = biject_to(domain)
    except NotImplementedError:
        raise ValueError(
            f"there is no default prior over {domain}, the domain of {name!r}; define the component's prior"
        ) from None
    site = f"{name}_unconstrained"
    return Prior(
        {site: Normal(*_around(transform.inv(value).nan_to_num(0.0, 0.0, 0.0), _LOG_SPREAD))},
        lambda sites: {name: transform(sites[site])},
        lambda fit: {site: transform.inv(fit[name])},
    )


def _around(values: Tensor, spread: float) -> tuple[Tensor, Tensor]:
    """A centre and a deviation that reach every cluster, with ``spread`` to spare."""
    low, high = values.aminmax(dim=0)
    return ((low + high) / 2).expand_as(values), (spread + (high - low) / 2).expand_as(values)


def _log_normal(values: Tensor) -> LogNormal:
    # A cluster at zero, the edge of the domain, must not drag the centre with it.
    largest = values.amax(0)
    least = torch.where(largest > 0, 1e-6 * largest, 1e-3)
    return LogNormal(*_around(torch.maximum(values, least).log(), _LOG_SPREAD))


def _covariance(name: str, value: Tensor, is_root: bool) -> Prior:
    scales, correlations, size = f"{name}_scales", f"{name}_correlations", value.shape[-1]

    def to_sites(fit: Parameters) -> Parameters:
        parts = split_root(fit[name] if is_root else torch.linalg.cholesky(fit[name]))
        return {scales: parts[0], correlations: parts[1]} if size > 1 else {scales: parts[0]}

    def to_parameters(sites: Parameters) -> Parameters:
        roots = sites[scales][..., None] * sites.get(correlations, 1.0)
        return {name: roots if is_root else roots @ roots.mT}

    sites: dict[str, torch.distributions.Distribution] = {
        scales: _log_normal(to_sites({name: value})[scales])
    }
    if size > 1:
        sites[correlations] = uniform_correlations(value, value.shape[:-2], size)
    return Prior(sites, to_parameters, to_sites)
