"""A mixture's prior, as a density over one unconstrained vector."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor
from torch.distributions import Dirichlet, Distribution, biject_to, constraints

from mixmod._core.contract.model import Model
from mixmod._core.contract.priors import base_constraint
from mixmod._core.engine.problem import Problem
from mixmod._core.errors import listing

_EDGE = 12.0  # A start on or beyond the end of an interval is moved to this logit.


class Sites:
    """The component's sites and the mixing weights, laid end to end in a vector ``free`` (P,).

    Args:
        problem: gives the component and its default prior.
        model: a fit, which gives the shapes and the start.
        replacements: the user's priors by site name.
    """

    def __init__(
        self, problem: Problem, model: Model, replacements: Mapping[str, Distribution] | None
    ) -> None:
        self._prior, self._equal = problem.component.prior(model.parameters), model.weights
        self.priors, values = dict(self._prior.sites), dict(self._prior.to_sites(model.parameters))
        if "weights" in self.priors:
            raise ValueError("the component has a site named 'weights', as the mixture has; rename it")
        if len(model) > 1 and not problem.equal_weights:
            self.priors["weights"] = Dirichlet(torch.ones_like(model.weights), validate_args=False)
            # As if each cluster had one more row, so that an empty one starts inside the simplex.
            values["weights"] = (model.weights * problem.total_weight + 1) / (
                problem.total_weight + len(model)
            )
        if not self.priors:
            raise ValueError("this mixture has no free parameter to infer; use EM")
        for name, prior in (replacements or {}).items():
            if name not in self.priors:
                raise ValueError(f"there is no site {name!r}; the sites are {listing(self.priors, 30)}")
            self.priors[name] = _replacement(name, prior, self.priors[name], values[name])
        self._transforms = {name: biject_to(prior.support) for name, prior in self.priors.items()}
        starts = [self._unconstrained(name, values[name]) for name in self.priors]
        self._shapes = [start.shape for start in starts]
        #: (P,) the fit, or the nearest point that the priors allow.
        self.start = torch.cat([start.flatten() for start in starts])

    def _unconstrained(self, name: str, value: Tensor) -> Tensor:
        free = self._transforms[name].inv(value).nan_to_num(0.0, 0.0, 0.0)
        support = _domain(self.priors[name])
        is_interval = hasattr(support, "lower_bound") and hasattr(support, "upper_bound")
        return free.clamp(-_EDGE, _EDGE) if is_interval else free

    def _parts(self, free: Tensor) -> list[tuple[str, Tensor]]:
        parts = free.split([math.prod(shape) for shape in self._shapes])
        return [
            (name, part.view(shape))
            for name, part, shape in zip(self.priors, parts, self._shapes, strict=True)
        ]

    def _assemble(self, values: dict[str, Tensor]) -> Model:
        weights = values.pop("weights", self._equal)
        return Model(weights, self._prior.to_parameters(values))

    def model(self, free: Tensor) -> Model:
        """The mixture at a point."""
        return self._assemble({name: self._transforms[name](part) for name, part in self._parts(free)})

    def model_and_log_prior(self, free: Tensor) -> tuple[Model, Tensor]:
        """The mixture at a point, and the point's prior density with the transforms' Jacobians."""
        values, terms = {}, []
        for name, part in self._parts(free):
            value = values[name] = self._transforms[name](part)
            terms.append(self.priors[name].log_prob(value).sum())
            if self.priors[name].support is not constraints.real:
                terms.append(self._transforms[name].log_abs_det_jacobian(part, value).sum())
        return self._assemble(values), torch.stack(terms).sum()


def _domain(prior: Distribution) -> constraints.Constraint:
    """The prior's support, whichever of its axes it treats as one event."""
    assert prior.support is not None
    return base_constraint(prior.support)


def _replacement(name: str, prior: Distribution, default: Distribution, value: Tensor) -> Distribution:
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
    if _domain(prior).is_discrete:
        raise ValueError(f"{described} is discrete; use a continuous one, like the default {default!r}")
    prior = prior if prior.batch_shape == shape[:batch_axes] else prior.expand(shape[:batch_axes])
    transform = biject_to(prior.support)
    centre = value.new_zeros(transform.inverse_shape(shape))
    if _domain(prior) is not _domain(default):
        ends = torch.stack([transform(centre - 20), transform(centre + 20)])
        if not _domain(default).check(ends).all():
            raise ValueError(
                f"{described} allows values outside the site's domain, {default.support}; "
                f"use one on the domain of the default, a {type(default).__name__}"
            )
    try:
        prior.log_prob(transform(centre))
    except RuntimeError as error:
        raise ValueError(
            f"{described} cannot score the site; make it from float64 tensors on {value.device}"
        ) from error
    return prior
