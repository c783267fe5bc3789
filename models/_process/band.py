"""One band of a Gaussian process in all K clusters: its density, statistics, M-step and posterior."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mixmod.extend import Statistics, add_statistics
from mixmod.models._covariance.moments import TINY
from mixmod.models._covariance.structure import FLOOR
from mixmod.models._process.basis import Basis
from mixmod.models._process.kernels import Kernel
from mixmod.models._process.stacks import Stack

_DAMPING = 1e-7  # Holds a coefficient that no observation bears on where it is.
_RESOLUTION = 1e-13
_SMOOTHING = 1e-3
_TRIAL_LENGTHS = 10


class Process(NamedTuple):
    """A band's parameters: ``coefficients`` (K, J), and the others (K,)."""

    coefficients: Tensor
    variance: Tensor
    length_scale: Tensor
    noise: Tensor

    def of(self, cluster: int) -> "Process":
        return Process(*(value[cluster, None] for value in self))


@dataclass(frozen=True)
class Band:
    """What stays fixed while a band is fitted.

    Attributes:
        positions: its columns.
        slots: for each of those, its position among the process's times.
        centre: a typical value, which sums are taken about.
        spread: the standard deviation of its values, over all dates.
        scale: a spread that ignores outliers and the gaps between clusters.
        step: the typical time between dates.
        span: the time from the first date to the last.
    """

    name: str
    positions: list[int]
    slots: np.ndarray
    kernel: Kernel
    basis: Basis
    centre: float
    spread: float
    scale: float
    step: float
    span: float

    @property
    def floor(self) -> float:
        """The least variance and noise. Sums about the centre cannot resolve less than its second term."""
        return max(FLOOR * self.scale**2, _RESOLUTION * self.spread**2)

    def level(self, like: Tensor) -> Tensor:
        """(J,) the coefficients of a mean that stays at the centre."""
        return self.centre * torch.as_tensor(self.basis.constant).to(like)

    def mean(self, process: Process, times: Tensor) -> Tensor:
        """(K, ...) at times of any shape."""
        design = torch.as_tensor(self.basis(times.cpu().numpy())).to(times)
        return (design @ process.coefficients.T).movedim(-1, 0)

    def signal(self, process: Process, lags: Tensor) -> Tensor:
        """(K, ...) the kernel's covariance, without the noise, at lags of any shape."""
        shape = (-1, *[1] * lags.dim())
        return process.variance.view(shape) * self.kernel(lags.abs() / process.length_scale.view(shape))

    def covariance(self, process: Process, times: Tensor) -> Tensor:
        """(K, ..., T, T) of observations at ``times`` (..., T)."""
        noise = process.noise.view(-1, *[1] * times.dim()) * torch.ones_like(times)
        return self.signal(process, times[..., None] - times[..., None, :]) + noise.diag_embed()

    def roots(self, process: Process, stack: Stack) -> Tensor:
        """(K, P, m, m) Cholesky factors. Padding has variance one and no correlation."""
        padding = (1 - stack.seen).diag_embed()
        return torch.linalg.cholesky(
            torch.addcmul(padding, self.covariance(process, stack.times), stack.pairs)
        )

    def log_density(self, process: Process, stack: Stack, roots: Tensor) -> Tensor:
        """(K, P, R)."""
        whitened = torch.linalg.solve_triangular(roots, stack.residuals(process.coefficients), upper=False)
        volume = roots.diagonal(dim1=2, dim2=3).log().sum(2) + stack.seen.sum(1) * math.log(2 * math.pi) / 2
        return -whitened.square().sum(2) / 2 - volume[..., None]

    def posterior(self, process: Process, stack: Stack, times: Tensor) -> tuple[Tensor, Tensor]:
        """Given each row's cells, the mean (K, P, R, Q) and variance (K, P, 1, Q) at ``times`` (P, Q)."""
        roots = self.roots(process, stack)
        cross = self.signal(process, stack.times[:, :, None] - times[:, None, :]) * stack.seen[..., None]
        cross = torch.linalg.solve_triangular(roots, cross, upper=False)
        whitened = torch.linalg.solve_triangular(roots, stack.residuals(process.coefficients), upper=False)
        variance = process.variance[:, None, None, None] - cross.square().sum(2, keepdim=True)
        return self.mean(process, times)[:, :, None] + whitened.mT @ cross, variance.clamp(min=0)

    def sums(self, process: Process, stack: Stack, roots: Tensor, weights: Tensor) -> Statistics:
        """Weighted sums for four matrices M: the three of `Kernel.expansion`, and the identity.

        With C a row's covariance, B its design and e its residual, ``traces`` (4, K) sums tr(C⁻¹M), and
        ``forms`` (4, K, J + 1, J + 1) sums VᵀMV for V = C⁻¹[B, e].
        """
        weights = stack.weights(weights)
        counted = weights.sum(2) > 0
        if counted.double().mean() > 0.5:
            return self._sums(process, stack, roots, weights)
        # With labels or hard assignment, a cluster has no weight on most patterns.
        parts = []
        for cluster, patterns in enumerate(counted):
            own = (part[cluster, patterns][None] for part in (roots, weights))
            parts.append(self._sums(process.of(cluster), stack.take(patterns), *own))
        return {name: torch.cat([part[name] for part in parts], int(name != "cells")) for name in parts[0]}

    def _sums(self, process: Process, stack: Stack, roots: Tensor, weights: Tensor) -> Statistics:
        identity = torch.eye(roots.shape[-1]).to(roots)
        totals = weights.sum(2)[..., None, None]
        whitening = torch.linalg.solve_triangular(roots, identity, upper=False)
        precisions = whitening.mT @ whitening * stack.pairs
        design, pulls = precisions @ stack.design, precisions @ stack.residuals(process.coefficients)
        weighted = pulls * weights[:, :, None]
        outer = torch.stack([precisions * totals, weighted @ pulls.mT], 1)
        left = torch.cat([design * totals, weighted.sum(3, keepdim=True)], 3).flatten(1, 2).mT
        expansion = self.kernel.expansion(stack.lags / process.length_scale[:, None, None, None])
        traces, forms = [], []
        for matrix in (*expansion, None):
            if matrix is None:
                (trace, square), right = outer.diagonal(dim1=3, dim2=4).sum((2, 3)).T, design
            else:
                (trace, square), right = (
                    (matrix.flatten(1)[:, None] @ outer.flatten(2).mT)[:, 0].T,
                    matrix @ design,
                )
            sides = left @ right.flatten(1, 2)
            traces.append(trace)
            forms.append(torch.cat([sides, torch.cat([sides[:, -1], square[:, None]], 1)[..., None]], 2))
        cells = totals[..., 0, 0] @ stack.seen.sum(1)
        return {"cells": cells, "traces": torch.stack(traces), "forms": torch.stack(forms)}

    def statistics(self, process: Process, sums: Statistics) -> Statistics:
        """The bound's coefficients, with forms in [B, y - centre], so that they add across passes."""
        coefficients, traces = process.coefficients, sums["traces"]
        shift = torch.eye(coefficients.shape[1] + 1).to(coefficients).repeat(len(coefficients), 1, 1)
        shift[:, :-1, -1] = coefficients - self.level(coefficients)
        forms = shift.mT @ sums["forms"] @ shift
        rising, falling = self.kernel.bound(
            traces[:3], forms[:3], process.variance, process.length_scale / self.span
        )
        return {
            "cells": sums["cells"],
            "rising": rising,
            "falling": falling,
            "noise_rising": traces[3],
            "noise_falling": forms[3] * process.noise[:, None, None] ** 2,
        }

    def maximise(self, statistics: Statistics, previous: Process) -> Process:
        """Generalised least squares for the mean, then the kernel and noise that raise the bound most."""
        length, level = previous.length_scale / self.span, self.level(previous.noise)
        form = self.kernel.at(statistics["falling"], previous.variance, length)
        form = form + statistics["noise_falling"] / previous.noise[:, None, None]
        coefficients = _least_squares(form, previous.coefficients - level, 0.0)
        falling, noise_falling = (
            _residual_form(statistics[name], coefficients) for name in ("falling", "noise_falling")
        )
        arrays = [part.cpu().numpy() for part in (statistics["rising"], falling, previous.variance, length)]
        found = self.kernel.improve(self.floor, (self.step / self.span / 100, 1000.0), *arrays)
        variance, length = (torch.as_tensor(part).to(level) for part in found)
        noise = (
            (noise_falling.clamp(min=0) / (statistics["noise_rising"] + TINY)).sqrt().clamp(min=self.floor)
        )
        live = statistics["cells"] > 1e-100
        return Process(
            (coefficients + level).where(live[:, None], previous.coefficients),
            variance.where(live, previous.variance),
            (length * self.span).where(live, previous.length_scale),
            noise.where(live, previous.noise),
        )

    def start(self, stacks: list[Stack], weights: Tensor) -> Process:
        """A smooth least-squares mean, and the kernel nearest to the products of its residuals."""
        form = weights.new_zeros(weights.shape[1], len(self.basis) + 1, len(self.basis) + 1)
        for stack in stacks:
            shares, values = stack.weights(weights), stack.values - self.centre * stack.seen[..., None]
            form[:, :-1, :-1] += torch.tensordot(shares.sum(2), stack.design.mT @ stack.design, 1)
            form[:, :-1, -1] += torch.einsum("kpr,pjr->kj", shares, stack.design.mT @ values)
        roughness = _SMOOTHING * torch.as_tensor(self.basis.roughness).to(form)
        coefficients = _least_squares(form, torch.zeros_like(form[:, 1:, 0]), roughness) + self.level(form)

        lengths = torch.as_tensor(np.geomspace(self.step / 2, self.span, _TRIAL_LENGTHS)).to(form)
        sums: Statistics = {}
        for stack in stacks:
            shares, residuals = stack.weights(weights), stack.residuals(coefficients)
            weighted, (first, second) = residuals * shares[:, :, None], _some_pairs(residuals.shape[2])
            products = (weighted[:, :, first] * residuals[:, :, second]).sum(3)
            lags = (stack.times[:, first] - stack.times[:, second]).abs()
            trials = self.kernel(lags / lengths[:, None, None]) * stack.seen[:, second]
            counted = trials * (second - first).to(form)
            found = {
                "cells": shares.sum(2) @ stack.seen.sum(1),
                "squares": (weighted * residuals).sum((1, 2, 3)),
                "agreement": products.flatten(1) @ counted.flatten(1).T,
                "size": shares.sum(2) @ (counted * trials).sum(2).T,
            }
            sums = add_statistics(sums, found)
        total = torch.where(sums["cells"] > 0, sums["squares"] / (sums["cells"] + TINY), self.spread**2)
        heights = (sums["agreement"] / (sums["size"] + TINY)).clamp(
            0.1 * total[:, None], 0.9 * total[:, None]
        )
        best = (heights * (2 * sums["agreement"] - heights * sums["size"])).argmax(1)
        variance = heights.gather(1, best[:, None])[:, 0]
        noise = (total - variance).clamp(min=self.floor)
        return Process(coefficients, variance.clamp(min=self.floor), lengths[best], noise)


def _some_pairs(n_cells: int) -> Tensor:
    """(2, pairs) of cells that are 1, 2, 4... apart. Each stands for as many of all the pairs."""
    gaps = [2**power for power in range((n_cells - 1).bit_length())]
    pairs = [(first, first + gap) for gap in gaps for first in range(n_cells - gap)]
    return torch.tensor(pairs, dtype=torch.int64).reshape(-1, 2).T


def _least_squares(form: Tensor, previous: Tensor, penalty: Tensor | float) -> Tensor:
    """A step from ``previous`` (K, J) that all but minimises the form (K, J + 1, J + 1) in [B, y]."""
    size = form[:, :-1, :-1].diagonal(dim1=1, dim2=2).mean(1)[:, None, None] + TINY
    normal, target = form[:, :-1, :-1] / size, form[:, :-1, -1:] / size
    damped = normal + penalty + _DAMPING * torch.eye(previous.shape[1]).to(form)
    return previous + torch.linalg.solve(damped, target - normal @ previous[..., None])[..., 0]


def _residual_form(forms: Tensor, coefficients: Tensor) -> Tensor:
    """Forms (..., K, J + 1, J + 1) in [B, y], at the residual y - B·coefficients."""
    vector = torch.cat([-coefficients, torch.ones_like(coefficients[:, :1])], 1)
    return (vector[:, :, None] * forms * vector[:, None]).sum((-2, -1))
