"""One Newton step from sums over rows, short enough that it cannot lower the likelihood.

For the families here, the curvature in a row's linear predictor changes by at most a factor exp(u)
when the predictor moves by u (generalised self-concordance; Bach 2010). Let a full step have the
decrement λ² = slopeᵀ·step, and move no predictor by more than δ. A share t of it then gains at least

    λ² · (t - (exp(tδ) - tδ - 1) / δ²).

That is positive for t = min(1, log(1 + 2δ) / δ), since log(1 + 2δ) ≥ 2δ / (1 + δ). So no trial pass
over the rows is needed, and every step with δ below 1.25 is a full one.
"""

import torch
from torch import Tensor

from mixmod.extend import Persistent

_JITTER = 1e-12  # Added curvature only shortens a step, so it moves no maximum.
_SMOOTHING = 1e-6  # Gives the length of a step of zero a gradient.
_ROUNDS = 3


class Expansion(Persistent):
    """B objectives to second order around ``origin`` (B, p).

    Each is ``value`` (B,), plus ``slope`` (B, p) times the move, less half the move's square under
    ``curvature`` (B, p, p). Expansions around different points add up, as a stream needs.
    """

    def __init__(self, origin: Tensor, value: Tensor, slope: Tensor, curvature: Tensor) -> None:
        self.origin = origin
        self.value = value
        self.slope = slope
        self.curvature = curvature

    def around(self, point: Tensor) -> "Expansion":
        """The same quadratics, expanded around another point."""
        if point is self.origin or torch.equal(point, self.origin):
            return self
        move = point - self.origin
        fall = (self.curvature @ move[..., None])[..., 0]
        value = self.value + torch.linalg.vecdot(self.slope - fall / 2, move)
        return Expansion(point, value, self.slope - fall, self.curvature)

    def least_at(self, point: Tensor, change: Tensor | None) -> Tensor:
        """(B,) a differentiable lower bound at ``point``, if no predictor moves by more than ``change`` (B,).

        None says that the objectives are quadratic.
        """
        move = point - self.origin
        bend = torch.linalg.vecdot((self.curvature @ move[..., None])[..., 0], move)
        factor = 0.5 if change is None else (change.expm1() - change) / change**2
        return self.value + torch.linalg.vecdot(self.slope, move) - factor * bend

    def __add__(self, later: "Expansion") -> "Expansion":
        own = self.around(later.origin)
        sums = (own.value + later.value, own.slope + later.slope, own.curvature + later.curvature)
        return Expansion(later.origin, *sums)

    def __mul__(self, factor: float) -> "Expansion":
        return Expansion(self.origin, self.value * factor, self.slope * factor, self.curvature * factor)


class Reach(Persistent):
    """An ellipsoid that holds every row's terms z, so that (zᵀ·step)² ≤ stepᵀ·``shape``·step for any step.

    The sum of two holds the rows of both, and reweighting the rows changes nothing.
    """

    def __init__(self, shape: Tensor) -> None:
        self.shape = shape

    @classmethod
    def of(cls, matrix: Tensor, weights: Tensor) -> "Reach":
        """Of the terms ``matrix`` (p, n) of the rows whose ``weights`` (n,) are not zero.

        Weighting rows by their leverage shrinks it towards the smallest one (Titterington 1976).
        """
        shares, counted = weights, weights > 0
        for _ in range(_ROUNDS):
            shape = steadied((matrix * shares) @ matrix.T)
            whitened = torch.linalg.solve_triangular(torch.linalg.cholesky(shape), matrix, upper=False)
            leverages = whitened.square_().sum(0).mul_(counted)
            shares = shares * leverages
        return cls(shape * leverages.max() if len(leverages) else shape)

    def __add__(self, other: "Reach") -> "Reach":
        # Along axes that suit both ellipsoids, take the longer radius.
        root = torch.linalg.cholesky(steadied(self.shape + other.shape))
        half = torch.linalg.solve_triangular(root, self.shape, upper=False)
        shares, axes = torch.linalg.eigh(torch.linalg.solve_triangular(root, half.T, upper=False))
        axes = root @ axes
        return Reach((axes * torch.maximum(shares, 1 - shares)) @ axes.T)

    def __mul__(self, factor: float) -> "Reach":
        return self

    def largest_change(self, steps: Tensor) -> Tensor:
        """(...,) a bound on how far each of the ``steps`` (..., p) moves any row's predictor."""
        return torch.linalg.vecdot(steps @ self.shape, steps).clamp(min=0).add(_SMOOTHING).sqrt()


def safe_length(change: Tensor) -> Tensor:
    """The share to take of a step that moves no predictor by more than ``change``."""
    change = change.clamp(min=1.0)
    return ((2 * change).log1p() / change).clamp(max=1.0)


def weighted_squares(matrix: Tensor, weights: Tensor) -> Tensor:
    """(K, p, p): Σ w·z·zᵀ for terms (p, n) and weights (K, n)."""
    return (weights[:, None, :] * matrix) @ matrix.T


def steadied(curvature: Tensor) -> Tensor:
    """Curvatures (..., p, p) that can be inverted even if no row tells of some direction."""
    diagonal = curvature.diagonal(dim1=-2, dim2=-1)
    extra = _JITTER * (diagonal + 0.01 * diagonal.amax(-1, keepdim=True)) + 1e-100
    return curvature + torch.diag_embed(extra)


def newton_step(slope: Tensor, curvature: Tensor, n_shared: int = 0) -> Tensor:
    """(K, p) the step to the top of the sum of K quadratics, whose last coordinates move together."""
    curvature = steadied(curvature)
    if n_shared == 0:
        return torch.linalg.solve(curvature, slope[..., None])[..., 0]
    # Each cluster's own coordinates are eliminated first, so the cost is linear in K.
    own = slope.shape[1] - n_shared
    cross = curvature[:, :own, own:]
    solved = torch.linalg.solve(curvature[:, :own, :own], torch.cat([slope[:, :own, None], cross], 2))
    explained = (cross.mT @ solved).sum(0)
    shared = torch.linalg.solve(
        curvature[:, own:, own:].sum(0) - explained[:, 1:], slope[:, own:].sum(0) - explained[:, 0]
    )
    return torch.cat([solved[..., 0] - solved[..., 1:] @ shared, shared.expand(len(slope), -1)], 1)
