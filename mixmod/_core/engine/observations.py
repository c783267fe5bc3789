"""The rows of a fit, what ties them together, and the sample of them that starts see."""

from dataclasses import dataclass, replace

import numpy as np

from mixmod._core.data import inputs
from mixmod._core.data.blocks import Data
from mixmod._core.engine.assignment import Links
from mixmod._core.engine.groups import Groups


@dataclass(frozen=True, eq=False)
class Observations:
    """Rows as independent units: single rows, or whole groups.

    Attributes:
        sample: the rows that starts are made on. With groups, they are whole groups.
        sample_rows: their positions in ``data``.
        are_counts: whether the user's weights could be numbers of rows.
    """

    data: Data
    links: Links | None
    sample: Data
    sample_rows: np.ndarray
    are_counts: bool = True

    @classmethod
    def few(cls, data: Data, links: Links | None = None) -> "Observations":
        """Rows that are their own sample."""
        return cls(data, links, data, np.arange(data.n_rows), inputs.are_counts(data.facts.weights))

    @property
    def groups(self) -> Groups | None:
        return self.links if isinstance(self.links, Groups) else None

    @property
    def n_units(self) -> int:
        return self.data.n_rows if self.groups is None else self.groups.n_groups

    @property
    def unit_weights(self) -> np.ndarray | None:
        return self.data.facts.weights if self.groups is None else self.groups.copies

    @property
    def total_weight(self) -> float:
        weights, groups = self.data.facts.weights, self.groups
        if groups is not None and groups.copies is not None:
            return float(np.bincount(groups.groups, weights, groups.n_groups) @ groups.copies)
        return float(self.data.n_rows if weights is None else weights.sum())

    def take(self, units: np.ndarray) -> "Observations":
        if len(units) == self.n_units and self.data.is_local:
            return self
        if self.links is None:
            return self.few(self.data.take(units))
        if self.groups is None:
            raise ValueError("constraints tie rows together, so a part of them would be another problem")
        rows, groups = self.groups.take(units)
        data = self.data.take(rows)
        return self.few(data.with_facts(replace(data.facts, groups=groups.groups)), groups)

    def of_sample(self) -> "Observations":
        if self.sample is self.data:
            return self
        if self.groups is None:
            return self.few(self.sample)
        return self.take(np.unique(self.groups.groups[self.sample_rows]))

    def reweighted(self, unit_weights: np.ndarray) -> "Observations":
        if unit_weights.shape != (self.n_units,):
            raise ValueError(
                f"there are {self.n_units:,} units, but the weights have shape {unit_weights.shape}"
            )
        if self.groups is not None:
            return replace(self, links=replace(self.groups, copies=unit_weights))
        data = self.data.with_facts(replace(self.data.facts, weights=unit_weights))
        return replace(self, data=data, sample=data if self.sample is self.data else self.sample)

    def unanimous(self, partition: np.ndarray) -> np.ndarray:
        """A partition of the sample, changed if need be so that no group is divided."""
        if self.groups is None:
            return partition
        kept, own = np.unique(self.groups.groups[self.sample_rows], return_inverse=True)
        return Groups(own, len(kept)).unanimous(partition)
