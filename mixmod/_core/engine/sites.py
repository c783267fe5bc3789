"""A mixture's prior, as a density over one unconstrained vector."""

from collections.abc import Mapping

import torch
from torch import Tensor
from torch.distributions import Distribution

from mixmod._core.contract.coordinates import Coordinates, Point
from mixmod._core.contract.mixing import prior_of
from mixmod._core.contract.model import Model
from mixmod._core.contract.priors import check_sites
from mixmod._core.engine.problem import Problem
from mixmod._core.engine.specification import mixing_of


class Sites:
    """A mixture as one unconstrained vector ``free`` (P,), for samplers and optimisers.

    The sites of the component's prior and of the mixing's lie end to end in it. Fixed values are left out.

    Args:
        problem: gives the model, its priors and its fixed values.
        model: a fit, which gives the shapes and the start.
        replacements: the algorithm's own priors by site name.
    """

    def __init__(
        self, problem: Problem, model: Model, replacements: Mapping[str, Distribution] | None = None
    ) -> None:
        self._problem, self._model = problem, model
        priors = problem.component.prior(model.parameters), prior_of(problem.mixing, mixing_of(model))
        if "weights" in priors[0].sites:
            raise ValueError("the component has a site named 'weights', as the mixture has; rename it")
        given = replacements or {}
        check_sites(given, [name for prior in priors for name in prior.sites])
        # As if each cluster had one more row, so that an empty one starts inside the simplex.
        inside = (model.weights * problem.total_weight + 1) / (problem.total_weight + len(model))
        values = model.parameters, {**model.mixing, "weights": inside}
        fixed = ({}, {}) if problem.knowledge is None else problem.knowledge.split()
        self._parts = [
            Coordinates(prior.replacing({k: v for k, v in given.items() if k in prior.sites}), own, known)
            for prior, own, known in zip(priors, values, fixed, strict=True)
        ]
        #: The distribution of each site, by name.
        self.priors = {name: site for part in self._parts for name, site in part.prior.sites.items()}
        #: (P,) the fit, or the nearest point that the priors allow.
        self.start = torch.cat([part.start for part in self._parts])
        if len(self.start) == 0:
            raise ValueError("this mixture has no free parameter to infer; use EM")

    def _points(self, free: Tensor, jacobian: bool) -> list[Point]:
        pairs = zip(self._parts, free.split([len(part.start) for part in self._parts]), strict=True)
        return [part.at(own, jacobian=jacobian) for part, own in pairs]

    def _assemble(self, component: Point, mixing: Point) -> Model:
        own = mixing_of(self._model) | mixing.parameters
        return Model(own.pop("weights"), self._model.parameters | component.parameters, own)

    def model(self, free: Tensor) -> Model:
        """The mixture at a point. Weights that vary from row to row are given as their mean."""
        model = self._assemble(*self._points(free, False))
        if not model.mixing:
            return model
        specification, batch = self._problem.specification, self._problem.sample_batch()
        shares = specification.mixing.log_weights(mixing_of(model), specification.given(batch)).exp()
        counted = torch.ones_like(batch.values[:, 0])
        for factor in (batch.weights, batch.shares):
            counted = counted if factor is None else counted * factor
        return Model(counted @ shares.expand(len(batch), -1) / counted.sum(), model.parameters, model.mixing)

    def model_and_log_prior(self, free: Tensor) -> tuple[Model, Tensor]:
        """The mixture at a point, and the point's prior density with the transforms' Jacobians."""
        points = self._points(free, True)
        pairs = zip(self._parts, points, strict=True)
        log_prior = sum(part.prior.log_density(point.sites) + point.log_jacobian for part, point in pairs)
        return self._assemble(*points), torch.as_tensor(log_prior)
