"""From a block's log joint densities to its rows' responsibilities."""

import math
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from mixmod._core.contract.batch import Batch
from mixmod._core.tensors import one_hot

#: What becomes of a row's posterior: kept, replaced by its most likely label, or by a drawn one.
Rule = Literal["soft", "hard", "draw"]

# Below exp(-32) of the best cluster a responsibility is lost in rounding. Making it exactly zero
# lets kernels skip the row, and keeps slow subnormal numbers out of their products.
_NEGLIGIBLE = -32.0
_LOG2_E = math.log2(math.e)


def with_labels(log_joint: Tensor, batch: Batch) -> Tensor:
    """Close every other cluster to a row whose label is known, by overwriting ``log_joint`` (n, K)."""
    if batch.labels is None:
        return log_joint
    clusters, labels = torch.arange(log_joint.shape[1], device=log_joint.device), batch.labels[:, None]
    return log_joint.masked_fill_((labels >= 0) & (labels != clusters), -torch.inf)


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


def weighted_total(values: Tensor, weights: Tensor | None) -> Tensor:
    """The float64 sum of (n,) values, to which a row of weight zero adds nothing even if infinite."""
    if weights is None:
        return values.sum(dtype=torch.float64)
    return weights @ torch.where(weights > 0, values.double(), 0.0)
