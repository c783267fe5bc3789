"""A fitted mixture as a Pyro distribution."""

import math
from typing import Any

import numpy as np
import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import constraints

from mixmod._core.contract.batch import Batch
from mixmod._core.contract.model import Model
from mixmod._core.engine import prediction
from mixmod._core.engine.specification import Specification


class _RowsWithGaps(constraints.Constraint):
    """The support as validation sees it: real vectors, in which NaN is a missing cell."""

    event_dim = 1

    def check(self, value: Tensor) -> Tensor:
        return ~value.isinf().any(-1)


for _registry in (torch.distributions.biject_to, torch.distributions.transform_to):
    _registry.register(_RowsWithGaps, lambda _: torch.distributions.biject_to(constraints.real_vector))


class MixtureDistribution(TorchDistribution):
    """A distribution over rows of d cells, with the clusters summed out and the parameters fixed.

    NaN cells are integrated out, and a categorical column holds the codes of its levels. Like every
    Pyro distribution, it draws from PyTorch's global generator, so ``pyro.set_rng_seed`` governs it.
    """

    arg_constraints: dict[str, constraints.Constraint] = {}
    support = _RowsWithGaps()

    def __init__(self, specification: Specification, model: Model, batch_shape: tuple[int, ...] = ()) -> None:
        self._specification, self._component, self._model = specification, specification.component, model
        super().__init__(
            torch.Size(batch_shape), torch.Size([len(self._component.columns)]), validate_args=False
        )

    def __repr__(self) -> str:
        return f"MixtureDistribution({self._component!r}, n_components={len(self._model)})"

    def expand(self, batch_shape: Any, _instance: Any = None) -> "MixtureDistribution":
        return MixtureDistribution(self._specification, self._model, tuple(batch_shape))

    @property
    def mean(self) -> Tensor:
        """The weighted mean of the clusters' means, with NaN in categorical columns."""
        means = self._component.means(self._model.parameters)
        return (self._model.weights @ means).expand(self.shape())

    def log_prob(self, value: Tensor) -> Tensor:
        """The log density of rows (..., d), in float64. It has a gradient in continuous cells."""
        value = torch.as_tensor(value).to(self._model.weights)
        if value.shape[-1:] != self.event_shape:
            raise ValueError(
                f"the last axis must hold the {self.event_shape[0]} columns; got {tuple(value.shape)}"
            )
        shape = torch.broadcast_shapes(value.shape[:-1], self.batch_shape)
        if value.numel() == 0:
            return value.new_zeros(shape)
        rows = value.reshape(-1, value.shape[-1]).contiguous()
        self._check(Batch(rows.detach()))
        log_joint = self._specification.scorer(self._model)(Batch(rows)).log_density
        return log_joint.logsumexp(1).reshape(value.shape[:-1]).expand(shape)

    def _check(self, batch: Batch) -> None:
        """These rows have not been through a table's encoding, so their codes may be anything."""
        self._component.check(batch)
        levels, values = self._component.columns.levels, batch.values
        if any(own is not None for own in levels):
            coded = torch.tensor([own is not None for own in levels], device=values.device)
            sizes = values.new_tensor([len(own or ()) for own in levels])
            wrong = coded & ((values < 0) | (values >= sizes) | (values.frac() > 0))
            self._component.refuse_cells(batch, wrong, "which is not the code of one of its levels")

    def sample(self, sample_shape: Any = ()) -> Tensor:
        shape = self.shape(torch.Size(sample_shape))
        if 0 in shape:
            return self._model.weights.new_empty(shape)
        rng = np.random.default_rng(int(torch.randint(2**62, ())))
        values, _ = prediction.sample(self._specification, self._model, math.prod(shape[:-1]), rng)
        return torch.as_tensor(values).to(self._model.weights).reshape(shape)
