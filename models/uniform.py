"""Background noise: the same density everywhere."""

import math
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from mixmod.extend import Batch, Columns, Parameters, check_number, listing
from mixmod.models._constant import Constant


class Uniform(Constant):
    """A cluster of constant density 1 / volume, which takes the rows that no other cluster explains.

    The density holds for every row, also a new one outside the data's range. Samples, imputed cells and
    the density of a row with missing cells come from a box of that volume, with the centre and the
    proportions of the data's own. A categorical column counts as wide as its number of levels.

    Its parameter is ``log_volume`` (K,), since the volume of many columns can overflow.

    Args:
        volume: None is that of the box that just holds the data, and counts as one free parameter.

    Examples:
        >>> Mixture(Sum([Gaussian(), Uniform()]), 3).fit(X)  # Two Gaussians and noise
    """

    def __init__(self, volume: float | None = None) -> None:
        self.volume = volume

    def bind(self, columns: Columns) -> Self:
        bound = super().bind(columns)
        bound._is_coded = torch.tensor(
            [own is not None for own in columns.levels], device=columns.mean.device
        )
        sides = columns.maximum - columns.minimum + bound._is_coded
        if flat := [name for name, side in zip(columns.names, sides.tolist(), strict=True) if side == 0]:
            if self.volume is None:
                raise ValueError(
                    f"column(s) {listing(flat)} are constant, so the data's box has no volume; drop them"
                )
            sides = sides.where(sides > 0, columns.scale)
        if self.volume is not None and not 0 < check_number("volume", self.volume) < math.inf:
            raise ValueError(f"volume must be positive and finite, not {self.volume!r}")
        bound._log_sides = sides.log()
        return bound

    def constants(self, n_components: int) -> Parameters:
        log_volume = (
            self._log_sides.sum()
            if self.volume is None
            else self._log_sides.new_tensor(math.log(self.volume))
        )
        return {"log_volume": log_volume.repeat(n_components)}

    def n_parameters(self, parameters: Parameters) -> int:
        return int(self.volume is None)

    def _box(self, parameters: Parameters) -> Tensor:
        """(K, d) the logs of the sides. The numeric ones are stretched alike, to give the volume."""
        numeric = (~self._is_coded if not self._is_coded.all() else self._is_coded).double()
        excess = parameters["log_volume"].detach()[:, None] - self._log_sides.sum()
        return self._log_sides + excess * numeric / numeric.sum()

    def log_density(self, parameters: Parameters, x: Tensor) -> Tensor:
        return -(~x.isnan()).double() @ self._box(parameters).T

    def sample(self, parameters: Parameters, labels: Tensor, rng: np.random.Generator) -> Tensor:
        columns, sides = self.columns, self._box(parameters).exp()[labels]
        shares = torch.as_tensor(rng.random(sides.shape)).to(sides)
        codes = (shares * (columns.maximum + 1)).floor()
        return torch.where(
            self._is_coded, codes, (columns.minimum + columns.maximum) / 2 + (shares - 0.5) * sides
        )

    def means(self, parameters: Parameters) -> Tensor:
        centre = (self.columns.minimum + self.columns.maximum) / 2
        return centre.masked_fill(self._is_coded, torch.nan).repeat(len(parameters["log_volume"]), 1)

    def impute(self, parameters: Parameters, batch: Batch, responsibilities: Tensor) -> Tensor:
        return torch.where(batch.values.isnan(), self.means(parameters)[0].nan_to_num(0.0), batch.values)

    def marginal_cdf(self, parameters: Parameters, x: Tensor) -> Tensor:
        return ((x[:, None] - self.means(parameters)) / self._box(parameters).exp() + 0.5).clamp(0, 1)

    def describe(self) -> list[tuple[tuple[Any, ...], str]]:
        extent = "the data's bounding box" if self.volume is None else f"a volume of {self.volume:.6g}"
        return [(self.columns.names, f"uniform noise over {extent}")]

    def profile(self, parameters: Parameters) -> dict[tuple[Any, str], Tensor]:
        return {(None, "log volume"): parameters["log_volume"]}

    _is_coded: Tensor
    _log_sides: Tensor
