"""Newton's method for K clusters side by side, some of whose parameters are shared.

Each cluster gets its own copy of the shared ones, so that one backward pass gives a row of every
cluster's Hessian, and the step then keeps the copies equal.
"""

import math
from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor
from torch.distributions import constraints

from mixmod.extend import Parameters
from mixmod.models._program.running import unconstraining
from mixmod.models._regression.newton import newton_step

_TOLERANCE = 1e-13  # The smallest gain worth a step, as a share of the objective.
_SHORTENINGS = 20
# The longest step of a bounded parameter, on its log or logit scale. A longer one can land where
# the transform is flat, and never come back.
_STRIDE = 2.0


class Coordinates:
    """Parameters shaped ``like`` these as points (K, p) of real numbers, with the ``shared`` ones last."""

    def __init__(
        self, like: Parameters, domains: Mapping[str, constraints.Constraint], shared: Sequence[str]
    ) -> None:
        names = sorted(like, key=lambda name: name in shared)
        self.transforms = {name: unconstraining(domains[name]) for name in names}
        self.shapes = {name: self.transforms[name].inverse_shape(like[name].shape)[1:] for name in names}
        self.sizes = [math.prod(shape) for shape in self.shapes.values()]
        self.n_shared = sum(size for name, size in zip(names, self.sizes, strict=True) if name in shared)
        strides = [math.inf if domains[name] is constraints.real else _STRIDE for name in names]
        like_any = next(iter(like.values()))
        self.strides = like_any.new_tensor(strides).repeat_interleave(like_any.new_tensor(self.sizes).long())
        self._order = list(like)

    def point(self, parameters: Parameters) -> Tensor:
        # A value on the edge of its domain has an infinite coordinate.
        free = (
            own.inv(parameters[name]).nan_to_num(0.0, 30.0, -30.0) for name, own in self.transforms.items()
        )
        return torch.cat([value.reshape(len(value), -1) for value in free], 1)

    def parameters(self, point: Tensor) -> Parameters:
        parts = dict(zip(self.shapes, point.split(self.sizes, 1), strict=True))
        return {
            name: self.transforms[name](parts[name].reshape(len(point), *self.shapes[name]))
            for name in self._order
        }


def climb(
    heights: Callable[[Parameters], Tensor], start: Parameters, coordinates: Coordinates, steps: int
) -> Parameters:
    """Up to so many steps, none of which lowers the sum of the clusters' ``heights`` (K,)."""
    point = coordinates.point(start).detach()

    def together(values: Tensor) -> Tensor:
        return values.sum().expand_as(values) if coordinates.n_shared else values

    for _ in range(steps):
        height, slope, curvature = _derivatives(lambda at: heights(coordinates.parameters(at)), point)
        step = newton_step(slope, curvature, coordinates.n_shared).nan_to_num(0.0, 0.0, 0.0)
        excess = (step.abs() / coordinates.strides).amax(1, keepdim=True).clamp(min=1)
        step = step / (excess.max() if coordinates.n_shared else excess)
        height, promised = together(height), together(torch.linalg.vecdot(slope, step))
        moved = False
        for _ in range(_SHORTENINGS):
            wanted = promised > _TOLERANCE * height.abs()
            if not wanted.any():
                break
            with torch.no_grad():
                gain = together(heights(coordinates.parameters(point + step))) - height
            taken = wanted & gain.isfinite() & (gain > 0.05 * promised)
            point, moved = torch.where(taken[:, None], point + step, point), moved or bool(taken.any())
            step, promised = step / 3, promised.where(~taken, 0.0) / 3
        if not moved:
            break
    return coordinates.parameters(point)


def _derivatives(heights: Callable[[Tensor], Tensor], point: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The heights (K,), slopes (K, p), and curvatures (K, p, p) made positive definite."""
    with torch.enable_grad():
        point = point.detach().requires_grad_()
        height = heights(point)
        (slope,) = torch.autograd.grad(height.sum(), point, create_graph=True)
        rows = [
            torch.autograd.grad(own, point, retain_graph=True, materialize_grads=True)[0]
            if own.requires_grad
            else torch.zeros_like(point)
            for own in slope.sum(0)
        ]
    slope, curvature = (each.detach().nan_to_num(0.0, 0.0, 0.0) for each in (slope, -torch.stack(rows, 1)))
    # In units of its own diagonal, so that the step does not depend on the parameters' units.
    diagonal = curvature.diagonal(dim1=1, dim2=2).abs()
    units = diagonal.where(diagonal > 1e-200, slope.abs() + 1e-100).sqrt()
    scales = units[:, :, None] * units[:, None, :]
    values, vectors = torch.linalg.eigh(curvature / scales)
    curvature = (vectors * values.abs().clamp(min=1e-10)[:, None, :]) @ vectors.mT * scales
    return height.detach(), slope, curvature
