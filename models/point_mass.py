"""A spike: a cluster whose rows are all exactly one value."""

from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from mixmod.extend import Batch, Columns, Parameters, listing
from mixmod.models._constant import Constant


class PointMass(Constant):
    """A cluster that holds one value, such as an exact zero or a detection limit, and nothing else.

    In a `Sum`, a row equal to it has no density in a continuous cluster. A discrete one, such as a
    `Poisson`, can still produce the row, which gives a zero-inflated model.

    Its parameter is ``value`` (K, d).

    Args:
        value: one number or level for all the columns, or a list with one for each.

    Examples:
        >>> Mixture(Sum([Gamma(), PointMass(0)]), 3).fit(rainfall)  # Two kinds of wet day, and dry days
    """

    _point: Tensor

    def __init__(self, value: Any) -> None:
        self.value = value

    def bind(self, columns: Columns) -> Self:
        bound = super().bind(columns)
        cells = [self.value] * len(columns) if np.ndim(self.value) == 0 else list(self.value)
        if len(cells) != len(columns):
            raise ValueError(
                f"the value of {self!r} has {len(cells)} cells, but there are {len(columns)} columns"
            )
        codes = [_coded(*each) for each in zip(cells, columns.names, columns.levels, strict=True)]
        bound._point = columns.mean.new_tensor(codes)
        return bound

    def constants(self, n_components: int) -> Parameters:
        return {"value": self._point.repeat(n_components, 1)}

    def log_density(self, parameters: Parameters, x: Tensor) -> Tensor:
        value, x = parameters["value"].detach(), x[:, None]
        # Data that were stored in float32 hold the nearest such number, not the value itself.
        return ((x == value) | (x == value.float().double()) | x.isnan()).all(2).double().log()

    def sample(self, parameters: Parameters, labels: Tensor, rng: np.random.Generator) -> Tensor:
        return parameters["value"][labels]

    def means(self, parameters: Parameters) -> Tensor:
        is_coded = torch.tensor([own is not None for own in self.columns.levels], device=self._point.device)
        return parameters["value"].masked_fill(is_coded, torch.nan)

    def impute(self, parameters: Parameters, batch: Batch, responsibilities: Tensor) -> Tensor:
        return torch.where(
            batch.values.isnan(), parameters["value"][responsibilities.argmax(1)], batch.values
        )

    def marginal_cdf(self, parameters: Parameters, x: Tensor) -> Tensor:
        return (x[:, None] >= parameters["value"]).double()

    def describe(self) -> list[tuple[tuple[Any, ...], str]]:
        return [(self.columns.names, f"point mass at {self.value!r}")]

    def profile(self, parameters: Parameters) -> dict[tuple[Any, str], Tensor]:
        pairs = zip(self.columns.names, self.columns.levels, self.means(parameters).T, strict=True)
        return {(name, "mean"): mean for name, levels, mean in pairs if levels is None}


def _coded(cell: Any, name: Any, levels: tuple[Any, ...] | None) -> float:
    if levels is not None:
        if cell not in levels:
            raise ValueError(
                f"the point mass {cell!r} is not a level of column {name!r}, which has {listing(levels)}"
            )
        return float(levels.index(cell))
    if isinstance(cell, str | None) or not np.isfinite(cell):
        raise ValueError(f"the point mass in column {name!r} must be a finite number, not {cell!r}")
    return float(cell)
