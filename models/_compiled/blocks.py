"""Block-diagonal covariances, compiled: each group of columns in its own form."""

from typing import cast

import numpy as np
from torch import Tensor

from mixmod.models._compiled.form import Form, Gather, Piece
from mixmod.models._covariance.block_diagonal import BlockMoments, Blocks
from mixmod.models._covariance.moments import Moments


class BlocksForm:
    """The groups' distances and volumes add up."""

    def __init__(self, structure: Blocks, parts: list[Form]) -> None:
        self.structure, self.parts = structure, parts

    def cost(self, missing: float) -> float:
        return sum(part.cost(missing) for part in self.parts)

    def measure(self, piece: Piece, squared: np.ndarray, volumes: np.ndarray) -> Gather:
        pairs = zip(self.parts, self.structure.positions, strict=True)
        gathers = [part.measure(piece.select(group), squared, volumes) for part, group in pairs]
        return lambda *arguments: [sums for gather in gathers for sums in gather(*arguments)]

    def moments(self, sums: list[np.ndarray], count: Tensor, weight: Tensor, second_order: bool) -> Moments:
        each = len(sums) // len(self.parts)  # The groups all have one kind of form.
        parts = [
            part.moments(sums[index * each : (index + 1) * each], count, weight, second_order)
            for index, part in enumerate(self.parts)
        ]
        return cast(Moments, BlockMoments(parts, self.structure.order))
