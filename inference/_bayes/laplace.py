"""Coordinates in which a posterior is nearly a standard normal, whatever the data's units and size."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

#: From a point (P,) to a log density and its gradient (P,).
Density = Callable[[Tensor], tuple[float, Tensor]]

_ROUNDS = 4
_PROBE = 0.1  # Curvature is measured over this share of a deviation: far enough to step over kinks.


@dataclass(frozen=True)
class Laplace:
    """The Gaussian at a density's ``mode`` (P,) with its curvature: the covariance is ``axes·axesᵀ``.

    A *position* (P,) counts deviations along the ``axes`` (P, P).
    """

    mode: Tensor
    axes: Tensor

    @cached_property
    def log_volume(self) -> float:
        """What turns a density of points into one of positions."""
        return float(self.axes.slogdet()[1])

    def point(self, position: Tensor) -> Tensor:
        return self.mode + self.axes @ position

    def whitened(self, density: Density) -> Density:
        """The same density as a function of position."""

        def at(position: Tensor) -> tuple[float, Tensor]:
            value, gradient = density(self.point(position))
            return value, gradient @ self.axes

        return at


def laplace(density: Density, rough: Density, start: Tensor) -> Laplace:
    """Climb from ``start``, measuring the curvature and the mode in turn until neither changes.

    ``rough`` is a cheap estimate of ``density``, since curvature takes a gradient for each axis.
    """
    found = Laplace(start, 0.01 * torch.eye(len(start)).to(start))
    for _ in range(_ROUNDS):
        axes, stretch = _reshaped(rough, found)
        found = Laplace(found.mode, axes)
        position = _climb(found.whitened(density), start)
        found = Laplace(found.point(position), axes)
        if stretch < 2 and position.abs().max() < 0.5:
            break
    return found


def _reshaped(density: Density, current: Laplace) -> tuple[Tensor, float]:
    """Axes along which the curvature is one, and the largest factor by which any had to change."""
    _, slope = density(current.mode)
    lengths, bends = zip(
        *(_measure(density, current.mode, slope, axis) for axis in current.axes.T), strict=True
    )
    scales = slope.new_tensor(lengths)
    axes = current.axes * scales
    curvature = torch.stack(bends) @ axes
    values, vectors = torch.linalg.eigh((curvature + curvature.T) / 2)
    # Away from the mode a direction may be flat or convex. The next round measures it again.
    deviations = values.abs().clamp(min=0.01).rsqrt()
    return axes @ (vectors * deviations), float(torch.cat([scales, deviations]).log().abs().max().exp())


def _measure(density: Density, point: Tensor, slope: Tensor, axis: Tensor) -> tuple[float, Tensor]:
    """The length of ``axis`` that is about one deviation, and the fall of the gradient (P,) over it."""
    length, short, long = 1.0, 0.0, math.inf
    best = 1.0, axis / axis.square().sum()  # If nothing can be measured, the axis stays as it is.
    for _ in range(12):
        value, gradient = density(point + _PROBE * length * axis)
        bend = (slope - gradient) / _PROBE
        curvature = abs(float(bend @ axis)) * length if math.isfinite(value) else math.inf
        if 0 < curvature < 25:
            best = length, bend
            if curvature > 0.25:
                break
        short, long = (length, long) if curvature < 1 else (short, length)
        length *= min(max(curvature, 1e-6), 1e6) ** -0.5
        if not short < length < long:
            length = math.sqrt(short * long)
    return best


def _climb(density: Density, like: Tensor) -> Tensor:
    """The position of the mode nearest to zero, by L-BFGS."""
    origin = density(torch.zeros_like(like))[0]

    def loss(position: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = density(torch.as_tensor(position).to(like))
        # A finite wall sends the line search back, where an infinite one would end it.
        return min(origin - value, 1e6), -gradient.cpu().numpy()

    options = {"maxiter": 100, "gtol": 0.01, "ftol": 1e-7}
    return torch.as_tensor(
        minimize(loss, np.zeros(len(like)), jac=True, method="L-BFGS-B", options=options).x
    ).to(like)
