"""Small functions of tensors and of PyTorch's constraints, which need no model and no data set."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions import LKJCholesky, biject_to, constraints


def one_hot(labels: Tensor, n_components: int, dtype: torch.dtype = torch.float64) -> Tensor:
    """(n, K) indicators; a label of -1 gives a row of zeros."""
    return (torch.arange(n_components, device=labels.device)[:, None] == labels).to(dtype).T


def held_by(value: Tensor) -> Tensor:
    """(K,) which clusters have a parameter. One that a cluster's kind lacks is NaN throughout."""
    flat = value.reshape(len(value), value[0].numel())
    return ~flat.isnan().all(1) if flat.numel() else flat.new_ones(len(value), dtype=torch.bool)


def weighted_fit(shares: Tensor, log_density: Tensor) -> Tensor:
    """The sum over rows of shares times log densities. A row of no share counts for nothing, even at -inf."""
    return (shares * log_density.where(shares > 0, 0.0)).sum(0)


def shares_around(counts: Tensor, known: Tensor, totals: Callable[[Tensor], Tensor]) -> Tensor:
    """The likeliest probabilities for positive counts, when those that are not NaN in ``known`` are fixed.

    ``totals`` sums values over each set of probabilities, in a shape that broadcasts against them.
    """
    free = counts * known.isnan()
    left = (1 - totals(known.nan_to_num(0.0))).clamp(min=0)
    return torch.where(known.isnan(), left * free / totals(free), known)


def base_constraint(domain: constraints.Constraint) -> constraints.Constraint:
    """A domain without the wrappers that only group its axes into events."""
    while isinstance(domain, constraints.independent):
        domain = domain.base_constraint
    return domain


def free_size(domain: constraints.Constraint, shape: torch.Size) -> int:
    """How many numbers vary freely in a parameter of this shape."""
    if domain in (constraints.lower_cholesky, constraints.positive_definite):
        return math.prod(shape[:-1]) * (shape[-1] + 1) // 2
    return math.prod(biject_to(domain).inverse_shape(shape))


def uniform_correlations(like: Tensor, shape: tuple[int, ...], size: int) -> LKJCholesky:
    """Over Cholesky factors (*shape, size, size) of correlation matrices."""
    return LKJCholesky(size, like.new_ones(shape), validate_args=False)


def split_root(roots: Tensor) -> tuple[Tensor, Tensor]:
    """A covariance's Cholesky factor, as standard deviations and the factor of the correlations."""
    scales = torch.linalg.vector_norm(roots, dim=-1)
    return scales, roots / scales[..., None]
