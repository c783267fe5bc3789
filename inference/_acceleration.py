"""Safeguarded SQUAREM (Varadhan and Roland 2008), for any update that never lowers the objective."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.distributions import constraints

from mixmod._core.tensors import held_by
from mixmod._core.threads import serial_for
from mixmod.extend import Expectation, Failures, Model, QuickPoint, Specification

E = TypeVar("E", Expectation, QuickPoint)

_GROWTH = 4.0  # How fast the longest allowed leap grows with success, and shrinks with failure.
_SHORTEST = 1.1  # A leap of length one is the second plain update.


def squarem(
    start: E,
    longest: float,
    expect: Callable[[Any], E],
    maximise: Callable[[E], Any],
    leap: Callable[[Any, Any, Any, float, float], tuple[float, Any]],
) -> tuple[E, float]:
    """Two plain updates, a leap along the curve through them, and one more update.

    That last update brings the leap back into the family. If the result is no better than the
    first plain update, the second one stands.

    Returns:
        The E-step at the new model, and the longest leap to allow next. A run starts with one.
    """
    first = expect(maximise(start))
    second = maximise(first)
    if longest == 1:  # The first path from a start is too curved to follow.
        return expect(second), _GROWTH
    length, guess = leap(start.model, first.model, second, _SHORTEST, longest)
    if length > _SHORTEST:
        # A leap may leave a domain that the component does not declare. A bug in the component shows in
        # the plain updates.
        with Failures().tolerated():
            landed = expect(maximise(expect(guess)))
            if landed.objective >= first.objective:
                return landed, longest * _GROWTH if length == longest else longest
        longest = max(length / _GROWTH, 2.0)
    return expect(second), longest


def leap(
    specification: Specification, start: Model, first: Model, second: Model, shortest: float, longest: float
) -> tuple[float, Model | None]:
    """The best length, shortened until the model there is inside its domains, and that model.

    The model is only of use if the length is above ``shortest``.
    """
    with serial_for(start.parameters.values()):
        path, model = _Path(specification, start, first, second), None
        length = min(path.best_length(), longest)
        while length > shortest and (model := path.at(length)) is None:
            length = (1 + length) / 2
    return length, model


class _Path:
    """The parabola through three successive models. Positive parameters move on a log scale."""

    def __init__(self, specification: Specification, *models: Model) -> None:
        self.domains = specification.domains()
        self.units = specification.units()
        self.logged = {name for name, domain in self.domains.items() if domain is constraints.positive}
        start, first, second = (self._coordinates(model) for model in models)
        self.start = start
        self.slope = {name: first[name] - start[name] for name in start}
        self.bend = {name: second[name] - first[name] - self.slope[name] for name in start}

    def _coordinates(self, model: Model) -> dict[str | None, Tensor]:
        values: dict[str | None, Tensor] = {
            name: value.log() if name in self.logged else value
            for name, value in model.all_parameters().items()
        }
        return {None: model.weights, **values}

    def _norm(self, change: dict[str | None, Tensor]) -> float:
        parts = [
            value / self.units[name] if name in self.units and name not in self.logged else value
            for name, value in change.items()
        ]
        return float(
            torch.cat([part.reshape(-1) for part in parts]).nan_to_num(0.0, torch.inf, -torch.inf).norm()
        )

    def best_length(self) -> float:
        bend = self._norm(self.bend)
        return self._norm(self.slope) / bend if bend > 0 else 1.0

    def at(self, length: float) -> Model | None:
        """The model this far along, where one gives the third; None if it leaves a domain."""
        point = {
            name: value.add(self.slope[name], alpha=2 * length).add_(self.bend[name], alpha=length**2)
            for name, value in self.start.items()
        }
        weights = point.pop(None)
        parameters = {
            str(name): value.exp() if name in self.logged else value for name, value in point.items()
        }
        # Clusters of a kind that lacks a parameter hold NaN for it, which is in no domain.
        inside = (
            bool(domain.check(parameters[name][held_by(self.start[name])]).all())
            for name, domain in self.domains.items()
        )
        if weights.min() < 0 or not all(inside):
            return None
        return Model.from_parameters(weights / weights.sum(), parameters)
