"""The values that define a mixture, and the flat names under which users see them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TypeVar

import torch
from torch import Tensor

from mixmod._core.contract.statistics import Parameters

T = TypeVar("T")

_MIXING = "mixing."


@dataclass(frozen=True, eq=False)
class Model:
    """The values that define a mixture.

    Attributes:
        weights: (K,) mixing weights. If they vary from row to row, their mean.
        parameters: the component's parameters by name, each with the K clusters first.
        mixing: likewise those of the `Mixing`, if it has any besides ``weights``.
    """

    weights: Tensor
    parameters: Parameters
    mixing: Parameters = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.weights)

    def all_parameters(self) -> Parameters:
        """The component's values and, as ``"mixing.…"``, the mixing's: a fit's ``parameters_``."""
        return joined_names(self.parameters, self.mixing)

    @staticmethod
    def from_parameters(weights: Tensor, parameters: Mapping[str, Tensor]) -> "Model":
        """The model with these weights and `all_parameters`."""
        return Model(weights, *split_names(parameters))

    def named(self) -> Parameters:
        """Every value in one dict: ``"weights"``, the component's, and ``"mixing.…"`` for the mixing's."""
        if "weights" in self.parameters:
            raise ValueError("the component has a parameter named 'weights', as the mixture has; rename it")
        return {"weights": self.weights, **self.all_parameters()}

    @staticmethod
    def from_named(values: Mapping[str, Tensor]) -> "Model":
        """The inverse of `named`."""
        return Model(values["weights"], *split_names({k: v for k, v in values.items() if k != "weights"}))

    def to(self, device: torch.device) -> "Model":
        """The same values on another device."""
        parts = ({k: v.to(device) for k, v in part.items()} for part in (self.parameters, self.mixing))
        return Model(self.weights.to(device), *parts)

    def select(self, clusters: Tensor | list[int]) -> "Model":
        """Some clusters, in the given order, with weights that sum to one again."""
        weights = self.weights[clusters]
        parts = ({k: v[clusters] for k, v in part.items()} for part in (self.parameters, self.mixing))
        return Model(weights / weights.sum(), *parts)


def joined_names(component: Mapping[str, T], mixing: Mapping[str, T]) -> dict[str, T]:
    """The component's entries and the mixing's, under the names of ``parameters_``."""
    return {**component, **{_MIXING + name: value for name, value in mixing.items()}}


def split_names(values: Mapping[str, T]) -> tuple[dict[str, T], dict[str, T]]:
    """The inverse of `joined_names`."""
    mixing = {k.removeprefix(_MIXING): v for k, v in values.items() if k.startswith(_MIXING)}
    return {k: v for k, v in values.items() if not k.startswith(_MIXING)}, mixing
