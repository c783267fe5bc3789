"""Statistics: what a pass keeps of each block, and adds up."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

#: A component's parameters by name. Every tensor is float64 and has the K clusters first.
Parameters = dict[str, Tensor]

#: Values are float64 tensors or nested statistics. Built-in families also use `Persistent` objects
#: with ``+`` and ``* float``. A model file keeps the last statistics, for ``partial_fit``.
Statistics = dict[str, Any]


def add_statistics(left: Statistics, right: Statistics) -> Statistics:
    """The statistics of two sets of rows together. A name that one side lacks counts as zero."""
    total = dict(left)
    for name, value in right.items():
        if name not in total:
            total[name] = value
        else:
            total[name] = (
                add_statistics(total[name], value) if isinstance(value, dict) else total[name] + value
            )
    return total


def scale_statistics(statistics: Statistics, factor: float) -> Statistics:
    """The statistics after multiplying every row's weight by ``factor``."""
    return {
        name: scale_statistics(value, factor) if isinstance(value, dict) else value * factor
        for name, value in statistics.items()
    }


@dataclass(frozen=True)
class Rows:
    """The weighted rows themselves: the statistic of a family that has no smaller one."""

    blocks: tuple[tuple[Tensor, Tensor], ...]

    def __add__(self, other: "Rows") -> "Rows":
        return Rows(self.blocks + other.blocks)

    def __mul__(self, factor: float) -> "Rows":
        return Rows(tuple((values, weights * factor) for values, weights in self.blocks))

    def gather(self) -> tuple[Tensor, Tensor]:
        """The values (n, d) and the weights (n, K) of the rows that have any weight."""
        values, weights = (torch.cat(parts) for parts in zip(*self.blocks, strict=True))
        counted = weights.sum(1) > 0
        return values[counted], weights[counted]
