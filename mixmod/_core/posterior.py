"""One block's E-step: from a model to each row's responsibilities."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from mixmod._core.batch import Batch
from mixmod._core.component import Component, Scores
from mixmod._core.statistics import Parameters

#: What becomes of a row's posterior: kept, replaced by its most likely label, or by a drawn one.
Rule = Literal["soft", "hard", "draw"]

# Below exp(-32) of the best cluster a responsibility is lost in rounding. Making it exactly zero
# lets kernels skip the row, and keeps slow subnormal numbers out of their products.
_NEGLIGIBLE = -32.0
_LOG2_E = math.log2(math.e)


@dataclass(frozen=True, eq=False)
class Model:
    """The values that define a mixture.

    Attributes:
        weights: (K,) mixing weights.
        parameters: the component's parameters by name, each with the K clusters first.
    """

    weights: Tensor
    parameters: Parameters

    def __len__(self) -> int:
        return len(self.weights)

    def to(self, device: torch.device) -> "Model":
        """The same values on another device."""
        return Model(
            self.weights.to(device), {name: value.to(device) for name, value in self.parameters.items()}
        )

    def select(self, clusters: Tensor | list[int]) -> "Model":
        """Some clusters, in the given order, with weights that sum to one again."""
        weights = self.weights[clusters]
        return Model(
            weights / weights.sum(), {name: value[clusters] for name, value in self.parameters.items()}
        )


def joint_scorer(component: Component, model: Model) -> Callable[[Batch], Scores]:
    """Like `Component.scorer`, with the log mixing weights added and known labels imposed."""
    score = component.scorer(model.parameters)
    log_weights = model.weights.log()

    def joint(batch: Batch) -> Scores:
        log_density, statistics = score(batch)
        log_joint = log_density.add_(log_weights.to(log_density.dtype))
        if batch.labels is not None:
            clusters = torch.arange(len(model), device=log_joint.device)
            labels = batch.labels[:, None]
            log_joint.masked_fill_((labels >= 0) & (labels != clusters), -torch.inf)
        return Scores(log_joint, statistics)

    return joint


def normalise(log_joint: Tensor, exact: bool = False) -> tuple[Tensor, Tensor]:
    """Responsibilities (n, K) and log-likelihoods (n,), overwriting ``log_joint``.

    A row that no cluster can produce has log-likelihood -inf and equal responsibilities.
    """
    best = log_joint.amax(1, keepdim=True)
    shifted = log_joint.sub_(best)
    if not best.sum().isfinite():
        shifted.masked_fill_(best == -torch.inf, 0.0)
    if exact:
        odds = shifted.exp_()
    else:
        # PyTorch's exp2 is up to three times as fast as its exp.
        odds = torch.threshold_(shifted.mul_(_LOG2_E), _NEGLIGIBLE * _LOG2_E, -torch.inf).exp2_()
    total = odds.sum(1, keepdim=True)
    return odds.mul_(total.reciprocal()), total.log_().add_(best)[:, 0]


def draw_labels(responsibilities: Tensor, rng: np.random.Generator) -> Tensor:
    """(n,): one cluster for each row, with the given probabilities."""
    cumulative = responsibilities.double().cumsum(1)
    uniform = torch.as_tensor(rng.random(len(cumulative))).to(cumulative)
    return (cumulative <= uniform[:, None] * cumulative[:, -1:]).sum(1)


def draw_shares(responsibilities: Tensor, weights: Tensor | None, rng: np.random.Generator) -> Tensor:
    """(n, K): each row's drawn label. A row of weight w draws w labels, as its copies would."""
    if weights is None:
        return one_hot(draw_labels(responsibilities, rng), responsibilities.shape[1], responsibilities.dtype)
    copies = weights.ceil().clamp(1, 2**53).long().cpu().numpy()
    chances = responsibilities.double().cpu().numpy()
    counts = rng.multinomial(copies, chances / chances.sum(1, keepdims=True))
    return torch.as_tensor(counts / copies[:, None]).to(responsibilities)


def one_hot(labels: Tensor, n_components: int, dtype: torch.dtype = torch.float64) -> Tensor:
    """(n, K) indicators; a label of -1 gives a row of zeros."""
    return (torch.arange(n_components, device=labels.device)[:, None] == labels).to(dtype).T


def weighted_total(values: Tensor, weights: Tensor | None) -> Tensor:
    """The float64 sum of (n,) values, to which a row of weight zero adds nothing even if infinite."""
    if weights is None:
        return values.sum(dtype=torch.float64)
    return weights @ torch.where(weights > 0, values.double(), 0.0)


def block_rng(seed: int, batch: Batch) -> np.random.Generator:
    """A block's own generator, so that blocks can be done in any order and in any process."""
    return np.random.default_rng([seed, batch.offset])
