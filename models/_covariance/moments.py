"""The sufficient statistics of elliptical families."""

from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor

from mixmod.extend import Persistent

#: Added to a count before dividing by it, so that a cluster of no weight stays finite.
TINY = 1e-200


@dataclass(frozen=True, eq=False, repr=False)
class Moments(Persistent):
    """Weighted sums of deviations e = x - origin, with missing cells and factors z integrated out.

    A row counts r, its responsibility, and its deviations count r·u, where u is the precision that
    a t cluster gives it (one for a Gaussian).

    Attributes:
        origin: (K, d).
        count: (K,) sum of r.
        weight: (K,) sum of r·u.
        first: (K, d) sum of r·u·e.
        second: sum of r·u·e·eᵀ as (K, d, d), or its diagonal (K, d), or None if not needed.
        latent: (K, q) sum of r·u·z, for factor structures.
        latent_second: (K, q, q) sum of r·u·z·zᵀ.
        cross: (K, d, q) sum of r·u·e·zᵀ.
    """

    origin: Tensor
    count: Tensor
    weight: Tensor
    first: Tensor
    second: Tensor | None = None
    latent: Tensor | None = None
    latent_second: Tensor | None = None
    cross: Tensor | None = None

    def _sums(self) -> dict[str, Tensor]:
        sums = {name: getattr(self, name) for name in _SUMS}
        return {name: value for name, value in sums.items() if value is not None}

    def __add__(self, other: "Moments") -> "Moments":
        left = self if self.origin is other.origin else self.about(other.origin)
        return Moments(
            other.origin, **{name: value + getattr(other, name) for name, value in left._sums().items()}
        )

    def __mul__(self, factor: float) -> "Moments":
        return Moments(self.origin, **{name: value * factor for name, value in self._sums().items()})

    def mean(self) -> Tensor:
        """(K, d) weighted means."""
        return torch.addcdiv(self.origin, self.first, self.weight[:, None] + TINY)

    def about(self, origin: Tensor) -> "Moments":
        """The same rows' moments about another origin."""
        if origin is self.origin:
            return self
        shift = self.origin - origin
        first = torch.addcmul(self.first, self.weight[:, None], shift)
        second, cross = self.second, self.cross
        if second is not None and second.dim() == 2:
            second = torch.addcmul(second, shift, self.first + first)
        elif second is not None:
            half = shift[:, :, None] * (self.first + first)[:, None, :]
            second = second.add(half + half.mT, alpha=0.5)
        if cross is not None and self.latent is not None:
            cross = cross + shift[:, :, None] * self.latent[:, None, :]
        return replace(self, origin=origin, first=first, second=second, cross=cross)

    def scatter(self) -> Tensor:
        """The second moments per row counted."""
        assert self.second is not None
        return self.second / (self.count + TINY).reshape(-1, *[1] * (self.second.dim() - 1))


_SUMS = tuple(item.name for item in fields(Moments))[1:]
