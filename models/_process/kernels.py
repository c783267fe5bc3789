"""Stationary kernels, and the update of their parameters from a few sums over rows.

The likelihood has no sufficient statistic for a length scale, but it has a lower bound that does.
A kernel is a sum of waves, each with its own variance. Let C be a row's covariance at the present
parameters, e its residual and u = C⁻¹e. If the part Cⱼ that each wave (or the noise) adds to C is
multiplied by ρⱼ, then -2·log density is at most a constant plus

    Σⱼ ρⱼ·tr(C⁻¹Cⱼ) + uᵀCⱼu / ρⱼ,

with equality when every ρⱼ is one: the MM algorithm for variance components. Write the new kernel
as c·k_ε, where k_ε has length h·(1 + ε)^power and height (1 + ε)^-decay. A wave's ρ is then
c·exp(-εw) or c·(1 + εw)^-p for some w ≥ 0, and for |ε| ≤ REACH both it and its reciprocal lie below
parabolas in ε that touch at zero. Summed over the waves, the parabolas' coefficients are the three
kernels of `Kernel.expansion`. So the bound needs only their traces and quadratic forms, whatever
dates the rows have, and raising it cannot lower the likelihood.
"""

import math
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import torch
from numpy.polynomial.polynomial import polyder, polyval
from torch import Tensor

Values = TypeVar("Values", Tensor, np.ndarray)

#: The largest ε of one step. More would loosen the bound, and so shorten every other step.
REACH = 0.3


@dataclass(frozen=True)
class Kernel:
    """The squared exponential, or the Matérn kernel of this ``smoothness``, of lags in length scales."""

    label: str
    smoothness: float | None

    @property
    def power(self) -> float:
        return 0.5 if self.smoothness is None else -0.5

    @property
    def decay(self) -> float:
        return 0.5 if self.smoothness is None else self.smoothness

    @property
    def rate(self) -> float:
        """How fast a Matérn kernel falls, for each length scale."""
        return math.sqrt(2 * self.decay)

    @property
    def n_states(self) -> int:
        """The size of a Matérn process as a state-space model."""
        return math.ceil(self.decay)

    def __call__(self, lags: Tensor) -> Tensor:
        exponent, falloff = self._falloff(lags)
        if self.smoothness in (None, 0.5):
            return falloff
        return falloff * (1 + exponent if self.smoothness == 1.5 else 1 + exponent + exponent.square() / 3)

    def _falloff(self, lags: Tensor) -> tuple[Tensor, Tensor]:
        exponent = lags.square() / 2 if self.smoothness is None else lags * self.rate
        # Denormal numbers would slow the factorisation many times over.
        exponent = exponent.clamp(max=100.0)
        return exponent, exponent.neg().exp()

    def _by_log_length(self, lags: Tensor) -> Tensor:
        """The derivative with respect to the logarithm of the length scale."""
        exponent, falloff = self._falloff(lags)
        if self.smoothness in (None, 0.5):
            return falloff.mul_(exponent).mul_(1 if self.smoothness else 2)
        return falloff.mul_(exponent.square()).mul_(1 if self.smoothness == 1.5 else (1 + exponent) / 3)

    def expansion(self, lags: Tensor) -> list[Tensor]:
        """k_ε at zero, its slope there, and the curvature of the parabola that meets it at -REACH."""
        value = self(lags)
        slope = self._by_log_length(lags).mul_(self.power).sub_(value, alpha=self.decay)
        return [value, slope, self.curvature(value, slope, self(lags / (1 - REACH) ** self.power))]

    def curvature(self, value: Values, slope: Values, edge: Values) -> Values:
        """The last of `expansion`, from the others and the kernel with the length that it has at -REACH."""
        return (edge * (1 - REACH) ** -self.decay - value + slope * REACH) / REACH**2

    def polynomials(self) -> tuple[np.ndarray, np.ndarray]:
        """A Matérn kernel and its slope as multiples (4,) of e⁻ˣ·(1, x, x²/2, x³/6), for x = `rate`·lag."""
        value = np.array([1, 1, 2 / 3, 0]) * (np.arange(4) < self.n_states)
        by_log_length = np.r_[0, -np.diff(value) * np.arange(1, 4)]
        return value, self.power * by_log_length - self.decay * value

    def bound(self, traces: Tensor, forms: Tensor, variance: Tensor, length: Tensor) -> tuple[Tensor, Tensor]:
        """The bound as height·A(stretch) + B(stretch) / height: the coefficients of the parabolas A and B.

        ``traces`` (3, K) and ``forms`` (3, K, ., .) are sums for the kernels of `expansion`. Stretch and
        height are absolute, unlike ε and c, so the bounds of different passes can be added.
        """
        stretch = length ** (1 / self.power)

        def in_stretch(value: Tensor, slope: Tensor, curvature: Tensor, origin: Tensor) -> Tensor:
            return torch.stack(
                [value - slope + curvature, (slope - 2 * curvature) / origin, curvature / origin**2]
            )

        rising = in_stretch(traces[0], traces[1], traces[2], stretch) / stretch**self.decay
        falling = in_stretch(forms[0], -forms[1], forms[2], stretch[:, None, None])
        return rising, falling * (variance**2 * stretch**self.decay)[:, None, None]

    def at(self, falling: Tensor, variance: Tensor, length: Tensor) -> Tensor:
        """B(stretch) / height, from the coefficients (3, K, ., .) that `bound` gives."""
        stretch = length[:, None, None] ** (1 / self.power)
        parabola = falling[0] + stretch * (falling[1] + stretch * falling[2])
        return parabola / (variance[:, None, None] * stretch**self.decay)

    def improve(
        self,
        floor: float,
        lengths: tuple[float, float],
        rising: np.ndarray,
        falling: np.ndarray,
        variance: np.ndarray,
        length: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The variances and lengths (K,) within limits that minimise a bound of coefficients (3, K)."""

        def parabola(coefficients: np.ndarray, stretch: np.ndarray) -> np.ndarray:
            return polyval(stretch, coefficients, tensor=False)

        def cost(stretch: np.ndarray, variance: np.ndarray) -> np.ndarray:
            height = variance * stretch**self.decay
            return height * parabola(rising, stretch) + parabola(falling, stretch) / height

        before = length ** (1 / self.power)
        limits = sorted(limit ** (1 / self.power) for limit in lengths)
        low, high = (np.clip(limit, before * (1 - REACH), before * (1 + REACH)) for limit in limits)
        # At the best height the bound is 2·√(A·B), so bisect on the slope of that product.
        product = np.stack([np.convolve(*pair) for pair in zip(rising.T, falling.T, strict=True)], 1)
        slope = polyder(product)
        for _ in range(42):
            stretch = (low + high) / 2
            past = ((slope[3] * stretch + slope[2]) * stretch + slope[1]) * stretch + slope[0] > 0
            low, high = np.where(past, low, stretch), np.where(past, stretch, high)
        with np.errstate(invalid="ignore", divide="ignore"):
            height = np.sqrt(parabola(falling, stretch).clip(min=0) / parabola(rising, stretch))
            found = np.maximum(height / stretch**self.decay, floor)
            better = cost(stretch, found) <= cost(before, variance)  # False for a cluster of no weight.
        return np.where(better, found, variance), np.where(better, stretch**self.power, length)


KERNELS = {
    "squared_exponential": Kernel("squared-exponential", None),
    "matern12": Kernel("Matérn 1/2", 0.5),
    "matern32": Kernel("Matérn 3/2", 1.5),
    "matern52": Kernel("Matérn 5/2", 2.5),
}
