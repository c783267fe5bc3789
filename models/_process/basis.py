"""The functions of time that a process's mean is a sum of."""

import numpy as np
from scipy.interpolate import BSpline

_MOST_SPLINES = 24
_MOST_WAVES = 9


class Basis:
    """J functions.

    Attributes:
        constant: (J,) the coefficients of the function that is one everywhere.
        roughness: (J, J) a penalty that ties a coefficient without data to its neighbours.
    """

    label: str
    constant: np.ndarray
    roughness: np.ndarray

    def __len__(self) -> int:
        return len(self.constant)

    def __call__(self, times: np.ndarray) -> np.ndarray:
        """(..., J) values at times of any shape."""
        raise NotImplementedError


class Splines(Basis):
    """B-splines between ``knots``. Beyond them a mean goes straight on for half an interval, then level."""

    def __init__(self, knots: np.ndarray, degree: int) -> None:
        self.knots, self.degree = knots, degree
        size = max(len(knots) - 1, 1) + degree
        self.label = f"{size} B-spline{'s' * (size > 1)}"
        self.constant = np.ones(size)
        steps = np.diff(np.eye(size), axis=0)
        self.roughness = steps.T @ steps

    @classmethod
    def for_times(cls, times: np.ndarray, size: int | None) -> "Splines":
        """Knots at running means of quantiles of the distinct ``times`` (de Boor's knot averaging).

        Each spline then peaks near data, so even one spline for each time is well determined.
        """
        size = size or min(max(4, len(times) // 2), len(times), _MOST_SPLINES)
        degree, sites = min(3, size - 1), np.quantile(times, np.linspace(0, 1, size))
        inner = [sites[first : first + degree].mean() for first in range(1, size - degree)]
        return cls(np.array([times[0], *inner, times[-1]]), degree)

    @property
    def margin(self) -> float:
        return float(np.diff(self.knots).mean()) / 2

    def __call__(self, times: np.ndarray) -> np.ndarray:
        if len(self) == 1:
            return np.ones((*times.shape, 1))
        splines = BSpline(np.pad(self.knots, self.degree, "edge"), np.eye(len(self)), self.degree)
        inside = times.clip(self.knots[0], self.knots[-1])
        values, beyond = splines(inside), times != inside
        excess = (times - inside)[beyond].clip(-self.margin, self.margin)
        values[beyond] += excess[:, None] * splines(inside[beyond], nu=1)
        return values


class Waves(Basis):
    """A constant, then a cosine and a sine for each harmonic of the ``period``, from time zero."""

    def __init__(self, period: float, n_times: int, size: int | None) -> None:
        size = size or min(max(n_times // 2, min(n_times, 3)), _MOST_WAVES)
        size -= 1 - size % 2
        self.label = f"{size} Fourier term{'s' * (size > 1)} of period {period:g}"
        self.period = period
        self.harmonics = (np.arange(size) + 1) // 2
        self.constant = (self.harmonics == 0).astype(float)
        self.roughness = np.diag(self.harmonics**2.0)

    def __call__(self, times: np.ndarray) -> np.ndarray:
        angles = 2 * np.pi * (times[..., None] / self.period % 1) * self.harmonics
        is_sine = (np.arange(len(self)) % 2 == 0) & (self.harmonics > 0)
        return np.where(is_sine, np.sin(angles), np.cos(angles))
