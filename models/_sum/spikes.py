"""Rows that equal a point mass. A density is of no weight beside a probability, so they have none."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from mixmod.extend import Batch, Component, Parameters, Scores
from mixmod.models.point_mass import PointMass

_DRAWS = 64


@dataclass(eq=False)
class Spikes:
    """The bound point masses of a `Sum`."""

    masses: Sequence[PointMass]
    _continuous: dict[str, Tensor] = field(default_factory=dict)

    def rows(self, batch: Batch) -> Tensor:
        """(n,) whether a row has an observed cell, and equals some point in all of them."""
        found = torch.zeros(len(batch), dtype=torch.bool, device=batch.values.device)
        for mass in self.masses:
            found |= mass.log_density(mass.constants(1), batch.values)[:, 0] == 0
        return found if batch.missing is None else found & ~batch.missing.all(1)

    def hidden(self, batch: Batch, rows: Tensor | None = None) -> Batch:
        """The block with those ``rows``, by default all spikes, wholly missing. Any family can take that."""
        if not self.masses:
            return batch
        rows = self.rows(batch) if rows is None else rows
        return batch.with_values(batch.values.masked_fill(rows[:, None], torch.nan)) if rows.any() else batch

    def scorer(self, component: Component, parameters: Parameters) -> Callable[[Batch], Scores]:
        """A part's scorer, with no density at a spike unless the part is discrete in the observed columns."""
        score = component.scorer(parameters)
        if not self.masses or isinstance(component, PointMass):
            return score
        continuous = self._continuous_columns(component, parameters)
        key = ("spikes", *continuous.tolist())

        def without_spikes(batch: Batch) -> Scores:
            closed = batch.cached(key, lambda: self.rows(batch) & (~batch.values.isnan() & continuous).any(1))
            if not closed.any():
                return score(batch)
            log_density, statistics = score(
                batch.cached((*key, "hidden"), lambda: self.hidden(batch, closed))
            )
            return Scores(log_density.masked_fill(closed[:, None], -torch.inf), statistics)

        return without_spikes if continuous.any() else score

    def _continuous_columns(self, component: Component, parameters: Parameters) -> Tensor:
        """(d,) where the family draws anything but whole numbers. Asking so suits a user's own family too."""
        columns, key = component.columns, repr(component)
        if key not in self._continuous:
            if component.lacks("sample"):
                draws = torch.full_like(columns.mean, 0.5)[None]
            else:
                given = None if columns.covariates is None else columns.covariates.maximum.expand(_DRAWS, -1)
                blank = Batch(columns.mean.new_full((_DRAWS, len(columns)), torch.nan), covariates=given)
                labels = torch.zeros(_DRAWS, dtype=torch.long, device=columns.mean.device)
                fixed = {name: value.detach() for name, value in parameters.items()}
                draws = component.complete(fixed, blank, labels, np.random.default_rng(0))
            self._continuous[key] = (draws.frac() != 0).any(0)
        return self._continuous[key]
