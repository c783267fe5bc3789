"""What a component is told about its columns before fitting."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mixmod._core.errors import listing


@dataclass(frozen=True, eq=False)
class Columns:
    """Facts about d columns. Tensors are (d,) and float64, except ``integer`` and ``distinct``.

    ``mean``, ``std`` and ``scale`` come from the sample of rows that starts are made on, which is
    every row of small data. The rest come from all rows. Rows of weight zero count for nothing.

    Attributes:
        names: the frame's column names, or positions for an array.
        levels: for each categorical column its levels, in the order of their codes; else None.
        count: the total weight of the rows that have the column. Where it is zero, so are the
            mean, minimum and maximum.
        mean: the mean of the observed cells.
        std: their standard deviation, or ``scale`` where they are all equal.
        scale: a positive spread that ignores outliers and the gaps between clusters. It equals
            ``std`` for one Gaussian. Variance floors are relative to it.
        minimum: the least observed value.
        maximum: the greatest.
        integer: whether every observed value is a whole number.
        distinct: how many different values the sample holds. None in a file of format 1.
        narrowest: the least range of any 16 of those values, or infinity if they are fewer. None likewise.
        covariates: the same facts about the columns that are conditioned on, or None.
    """

    names: tuple[Any, ...]
    levels: tuple[tuple[Any, ...] | None, ...]
    count: Tensor
    mean: Tensor
    std: Tensor
    scale: Tensor
    minimum: Tensor
    maximum: Tensor
    integer: Tensor
    distinct: Tensor | None = None
    narrowest: Tensor | None = None
    covariates: "Columns | None" = None

    def __len__(self) -> int:
        return len(self.names)

    def select(self, positions: Sequence[int]) -> "Columns":
        """The same facts for some of the columns, with all of the covariates."""
        if list(positions) == list(range(len(self))):
            return self
        index = torch.as_tensor(positions, dtype=torch.long) if len(positions) else slice(0)
        chosen: dict[str, Any] = {"covariates": self.covariates}
        for item in fields(self)[:-1]:
            value = getattr(self, item.name)
            is_tensor = isinstance(value, Tensor)
            if value is None:
                continue
            chosen[item.name] = value[index] if is_tensor else tuple(value[j] for j in positions)
        return Columns(**chosen)


def positions_of(keys: Sequence[Any], names: Sequence[Any]) -> list[int]:
    """Find columns given by name or, failing that, by position."""
    lookup = {name: position for position, name in enumerate(names)}
    positions = []
    for key in keys:
        if key in lookup:
            positions.append(lookup[key])
        elif isinstance(key, int | np.integer) and -len(names) <= key < len(names):
            positions.append(int(key) % len(names))
        else:
            raise ValueError(f"there is no column {key!r}; the columns are {listing(names, 10)}")
    return positions
