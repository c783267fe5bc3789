"""One part's share of the clusters of a `Sum`."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mixmod.extend import Component, Parameters
from mixmod.models._parts import Part


@dataclass(frozen=True)
class Share:
    """A part, the clusters that are its own among ``size``, and their parameters as it knows them."""

    part: Part
    clusters: list[int]
    size: int
    parameters: Parameters

    @property
    def component(self) -> Component:
        return self.part.component

    def spread(self, value: Tensor) -> Tensor:
        """From (own clusters, ...) to (K, ...), with NaN for the other clusters."""
        whole = value.new_full((self.size, *value.shape[1:]), torch.nan)
        return whole.index_copy(0, torch.tensor(self.clusters, device=value.device), value)

    def named(self, parameters: Parameters) -> Parameters:
        return self.part.labelled({name: self.spread(value) for name, value in parameters.items()})

    def members(self, labels: Tensor) -> tuple[Tensor, Tensor]:
        """Which rows have one of its clusters, and its own number for that cluster."""
        matches = labels[:, None] == labels.new_tensor(self.clusters)
        return matches.any(1), matches.nonzero()[:, 1]
