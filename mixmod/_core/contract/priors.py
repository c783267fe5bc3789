"""A prior as sites, and priors for a component that has only declared where its parameters live."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.distributions import (
    Dirichlet,
    Distribution,
    LogNormal,
    Normal,
    Uniform,
    biject_to,
    constraints,
)

from mixmod._core.contract.statistics import Parameters
from mixmod._core.errors import listing
from mixmod._core.tensors import base_constraint, held_by, split_root, uniform_correlations

_LOG_SPREAD = 2.5  # Two deviations of a positive parameter's prior are a factor of 150.
_REAL_SPREAD = 10.0
_MARGIN = 1e-7  # How far inside a closed domain a fit on its edge is moved.


def _independent(sites: Parameters) -> float:
    """Independent sites need no factor."""
    return 0.0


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
    factor: Callable[[Parameters], Tensor | float] = _independent

    @staticmethod
    def direct(name: str, site: Distribution) -> "Prior":
        """The prior of a parameter that is its own site."""
        return Prior({name: site}, lambda sites: {name: sites[name]}, lambda fit: {name: fit[name]})

    @staticmethod
    def joined(*priors: "Prior") -> "Prior":
        """One prior from independent ones, each over parameters of its own."""
        return Prior(
            {name: site for prior in priors for name, site in prior.sites.items()},
            lambda sites: {
                name: value for prior in priors for name, value in prior.to_parameters(sites).items()
            },
            lambda fit: {name: value for prior in priors for name, value in prior.to_sites(fit).items()},
            lambda sites: sum(prior.factor(sites) for prior in priors),
        )

    @staticmethod
    def vague(parameters: Parameters, domains: Mapping[str, constraints.Constraint]) -> "Prior":
        """Independent priors, the same for every cluster, that are wide on the scale of a fit.

        A real parameter is normal and a positive one log-normal, about the clusters' average. A bounded
        one is uniform. A covariance has log-normal scales and uniform correlations.
        """
        # A location near zero says nothing of its units, but the scale that stands beside it does.
        size = max(
            1.0,
            *(float(value.nan_to_num(0.0).abs().max()) for value in parameters.values() if value.numel()),
            0.0,
        )
        return Prior.joined(
            *(
                _of_holders(name, value, domains.get(name, constraints.real), size)
                for name, value in parameters.items()
            )
        )

    def log_density(self, values: Parameters) -> Tensor | float:
        """At the sites' values."""
        return self.factor(values) + sum(
            site.log_prob(values[name]).sum() for name, site in self.sites.items()
        )

    def with_density(self, log_density: Callable[[Parameters], Tensor | float]) -> "Prior":
        """The same sites with another joint log density, which need not be normalised."""
        independent = Prior(self.sites, self.to_parameters, self.to_sites)
        return replace(self, factor=lambda values: log_density(values) - independent.log_density(values))

    def replacing(self, given: Mapping[str, Distribution]) -> "Prior":
        """The same prior with other distributions for some sites, each broadcast to its site's shape."""
        checked = {name: _replacement(name, prior, self.sites[name]) for name, prior in given.items()}
        return replace(self, sites={**self.sites, **checked})

    def renamed(self, names: Mapping[str, str]) -> "Prior":
        """The same prior with new names, by their old ones, for some sites."""

        def inner(sites: Parameters) -> Parameters:
            return {name: sites[names.get(name, name)] for name in self.sites}

        return Prior(
            {names.get(name, name): site for name, site in self.sites.items()},
            lambda sites: self.to_parameters(inner(sites)),
            lambda fit: {names.get(name, name): value for name, value in self.to_sites(fit).items()},
            lambda sites: self.factor(inner(sites)),
        )


def check_sites(given: Mapping[str, Distribution], sites: Sequence[str]) -> None:
    """Raise unless a user's priors are distributions, for sites that exist."""
    for name, prior in given.items():
        if not isinstance(prior, Distribution):
            raise TypeError(f"the prior of {name!r} must be a PyTorch or Pyro distribution, not {prior!r}")
        if name not in sites:
            raise ValueError(f"there is no site {name!r}; the sites are {listing(sites, 30)}")


def support_of(prior: Distribution) -> constraints.Constraint:
    """The prior's support, whichever of its axes it treats as one event."""
    assert prior.support is not None
    return base_constraint(prior.support)


def _replacement(name: str, prior: Distribution, default: Distribution) -> Distribution:
    """The user's prior broadcast to the site, once it is known to stay inside the site's domain."""
    shape, described = default.batch_shape + default.event_shape, f"the prior of {name!r}, {prior!r},"
    batch_axes = len(shape) - len(prior.event_shape)
    try:
        if batch_axes < 0 or shape[batch_axes:] != prior.event_shape:
            raise RuntimeError("the events differ")
        torch.empty(prior.batch_shape).expand(shape[:batch_axes])
    except RuntimeError:
        own = tuple(prior.batch_shape + prior.event_shape)
        raise ValueError(f"{described} has shape {own}, but the site has shape {tuple(shape)}") from None
    if support_of(prior).is_discrete:
        raise ValueError(f"{described} is discrete; use a continuous one, like the default {default!r}")
    prior = prior if prior.batch_shape == shape[:batch_axes] else prior.expand(shape[:batch_axes])
    transform = biject_to(prior.support)
    tensors = (
        value for each in (default, getattr(default, "base_dist", default)) for value in vars(each).values()
    )
    device = next((value.device for value in tensors if isinstance(value, Tensor)), torch.device("cpu"))
    centre = torch.zeros(transform.inverse_shape(shape), dtype=torch.float64, device=device)
    if support_of(prior) is not support_of(default):
        ends = torch.stack([transform(centre - 20), transform(centre + 20)])
        if not support_of(default).check(ends).all():
            raise ValueError(
                f"{described} allows values outside the site's domain, {default.support}; "
                f"use one on the domain of the default, a {type(default).__name__}"
            )
    try:
        prior.log_prob(transform(centre))
    except RuntimeError as error:
        raise ValueError(
            f"{described} cannot score the site; make it from float64 tensors on {device}"
        ) from error
    return prior


def _of_holders(name: str, value: Tensor, domain: constraints.Constraint, size: float) -> Prior:
    """A parameter that some clusters' kind lacks has a site for the others alone."""
    holders = held_by(value).nonzero()[:, 0]
    prior = _vague(name, value[holders], domain, size)
    if len(holders) == len(value):
        return prior
    return Prior(
        prior.sites,
        lambda sites: {name: value.detach().index_copy(0, holders, prior.to_parameters(sites)[name])},
        lambda fit: prior.to_sites({name: fit[name][holders]}),
    )


def _vague(name: str, value: Tensor, domain: constraints.Constraint, size: float) -> Prior:
    domain = base_constraint(domain)
    lower, upper = getattr(domain, "lower_bound", None), getattr(domain, "upper_bound", None)
    if domain.is_discrete:
        raise ValueError(f"the parameter {name!r} is discrete, so it has no gradient; fix it, or use SEM")
    if domain is constraints.real:
        return Prior.direct(name, Normal(*_around(value, _REAL_SPREAD * size)))
    if domain in (constraints.positive_definite, constraints.lower_cholesky):
        return _covariance(name, value, is_root=domain is constraints.lower_cholesky)
    if domain is constraints.corr_cholesky:
        return Prior.direct(name, uniform_correlations(value, value.shape[:-2], value.shape[-1]))
    if domain is constraints.simplex:
        return Prior(
            {name: Dirichlet(torch.ones_like(value))},
            lambda sites: {name: sites[name]},
            lambda fit: {name: (fit[name] + _MARGIN) / (1 + _MARGIN * value.shape[-1])},
        )
    if lower is not None and upper is not None:
        zero = torch.zeros_like(value)
        return Prior.direct(name, Uniform(zero + lower, zero + upper))
    if upper is None and lower is not None and not torch.as_tensor(lower).any():
        return Prior.direct(name, _log_normal(value))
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
