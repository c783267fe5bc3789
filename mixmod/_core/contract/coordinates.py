"""Unconstrained coordinates for a prior's sites, with some values held fixed, and ascent in them."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import torch
from scipy import linalg
from torch import Tensor
from torch.distributions import biject_to, constraints

from mixmod._core.contract.priors import Prior, support_of
from mixmod._core.contract.statistics import Parameters
from mixmod._core.errors import listing

_EDGE = 12.0  # A start on or beyond the end of an interval is moved to this logit.
_STRIDE = 3.0  # The longest step on a log or logit scale. A longer one can land where the transform is flat.
_EXACT, _CLOSE = 1e-10, 1e-4  # Relative gaps from a fixed value: to aim for, and to put up with.
_NEGLIGIBLE = 1e-8  # A slope below this share of the greatest is rounding error.
_LEAST_GAIN = 1e-11
_MOST_STEPS = 60
_CELLS_AT_ONCE = 2_000_000
_NO_GRADIENT = (
    "fixed values and priors need the gradient of this component's density, which has none; write "
    "log_density with PyTorch operations"
)


class Point(NamedTuple):
    """The ``parameters`` and ``sites`` at some coordinates."""

    parameters: Parameters
    sites: Parameters
    #: What turns a log density of the sites into one of the coordinates, if it was asked for.
    log_jacobian: Tensor | float


class Coordinates:
    """A prior's sites laid end to end as real numbers, less those that ``fixed`` values settle.

    Most fixed values pin sites of their own. Others, such as one probability of three or a gamma's scale,
    tie several together, and then some coordinates are solved for by Newton's method.

    Args:
        prior: gives the sites.
        parameters: where to start. They need not keep to ``fixed``.
        fixed: some of the parameters, with NaN where they are free.

    Attributes:
        start: (P,) the coordinates of ``parameters``, or of a point near them that is allowed.
        strides: (P,) the longest sensible step in each.
        n_settled: how many coordinates the fixed values take away.
    """

    def __init__(self, prior: Prior, parameters: Parameters, fixed: Parameters) -> None:
        self.prior, self.fixed = prior, fixed
        self._transforms = {name: biject_to(site.support) for name, site in prior.sites.items()}
        try:
            sites = prior.to_sites(overwritten(parameters, fixed))
        except torch.linalg.LinAlgError:  # Part of a covariance is fixed, and does not suit the rest.
            sites = prior.to_sites(parameters)
        parts = [self._unconstrained(name, sites[name]) for name in prior.sites]
        self._shapes = [part.shape for part in parts]
        empty = next(iter(parameters.values())).new_zeros(0)
        self._anchor = torch.cat([empty, *(part.flatten() for part in parts)]).detach()
        strides = [
            empty.new_full((part.numel(),), math.inf if support_of(site) is constraints.real else _STRIDE)
            for part, site in zip(parts, prior.sites.values(), strict=True)
        ]
        self._strides = torch.cat([empty, *strides])
        #: The coordinates to solve for at each point, and as many fixed values that determine them.
        self._solved = self._equations = empty.long()
        #: Whether writing the fixed values over any parameters of the family leaves them in it.
        self.is_separate = True
        is_free = torch.ones_like(self._anchor, dtype=torch.bool)
        if fixed:
            with torch.enable_grad():
                is_free[self._settle()] = False
        self._free = is_free.nonzero()[:, 0]
        self.start, self.strides = self._anchor[is_free], self._strides[is_free]
        self.n_settled = int((~is_free).sum())

    def at(self, free: Tensor, *, jacobian: bool = False) -> Point:
        """The point at coordinates (P,), differentiable in them."""
        vector = self._anchor.index_copy(0, self._free, free)
        log_jacobian: Tensor | float = 0.0
        if len(self._solved):
            vector, log_jacobian = self._completed(vector, jacobian)
        sites = self._sites(vector)
        if jacobian:
            for (name, value), part in zip(sites.items(), self._parts(vector), strict=True):
                log_jacobian = log_jacobian + self._transforms[name].log_abs_det_jacobian(part, value).sum()
        return Point(overwritten(self.prior.to_parameters(sites), self.fixed), sites, log_jacobian)

    def _unconstrained(self, name: str, value: Tensor) -> Tensor:
        free = self._transforms[name].inv(value).nan_to_num(0.0, 0.0, 0.0)
        support = support_of(self.prior.sites[name])
        is_interval = hasattr(support, "lower_bound") and hasattr(support, "upper_bound")
        return free.clamp(-_EDGE, _EDGE) if is_interval else free

    def _parts(self, vector: Tensor) -> list[Tensor]:
        parts = vector.split([math.prod(shape) for shape in self._shapes]) if self._shapes else ()
        return [part.view(shape) for part, shape in zip(parts, self._shapes, strict=True)]

    def _sites(self, vector: Tensor) -> Parameters:
        pairs = zip(self._transforms.items(), self._parts(vector), strict=True)
        return {name: transform(part) for (name, transform), part in pairs}

    def _split(self, vector: Tensor) -> tuple[Tensor, Tensor]:
        """What the sites make of the values that are to be fixed, and of all others."""
        values = self.prior.to_parameters(self._sites(vector))
        held = [values[name][~known.isnan()] for name, known in self.fixed.items()]
        rest = [
            value[self.fixed[name].isnan()] if name in self.fixed else value.flatten()
            for name, value in values.items()
        ]
        return torch.cat(held), torch.cat(rest)

    def _settle(self) -> Tensor:
        """Move the anchor to where the fixed values hold, and return the coordinates that they settle."""
        rng, anchor = np.random.default_rng(0), self._anchor

        def noise(like: Tensor) -> Tensor:
            return torch.as_tensor(rng.uniform(0.05, 0.15, like.shape)).to(like)

        # At a point of no symmetry, a slope is zero only where there is no dependence at all.
        probe = (anchor + noise(anchor)).requires_grad_()
        held, rest = self._split(probe)
        tied, others = (_slopes(noise(values)[None], values, probe)[0] != 0 for values in (held, rest))
        self._targets = torch.cat([known[~known.isnan()] for known in self.fixed.values()])
        least = 1e-3 * held.detach().abs().max().clamp(min=1e-300)
        self._sizes = self._targets.abs().where(self._targets != 0, held.detach().abs().clamp(min=least))
        constant = held.detach() == self._split(anchor + noise(anchor))[0]
        if not tied.any():
            self._require(self._gaps(anchor))
        if not (tied & others).any() and not (constant & (self._gaps(anchor).abs() > _CLOSE)).any():
            return tied.nonzero()[:, 0]

        self.is_separate, involved = False, tied.nonzero()[:, 0]
        slopes = _unit_rows(jacobian_of(held, probe)[:, involved])
        involved, slopes = (each[..., slopes.abs().amax(0) > _NEGLIGIBLE] for each in (involved, slopes))
        equations = _independent_columns(slopes.T)
        self._anchor = self._newton(anchor, involved, equations)
        self._require(self._gaps(self._anchor))
        if len(equations) == len(involved):
            return involved
        here = self._anchor.clone().requires_grad_()
        slopes = _unit_rows(jacobian_of(self._gaps(here)[equations], here)[:, involved])
        self._solved = involved[_independent_columns(slopes)]
        self._equations = equations[_independent_columns(slopes.T)[: len(self._solved)]]
        return self._solved

    def _gaps(self, vector: Tensor) -> Tensor:
        return (self._split(vector)[0] - self._targets) / self._sizes

    def _require(self, gaps: Tensor) -> None:
        if (wrong := ~(gaps.abs() < _CLOSE)).any():
            owners = [
                (name, k) for name, known in self.fixed.items() for k in (~known.isnan()).nonzero()[:, 0]
            ]
            names, clusters = zip(*(owners[index] for index in wrong.nonzero()[:, 0].tolist()), strict=True)
            raise ValueError(
                f"the given values of {listing(dict.fromkeys(names))} in cluster(s) "
                f"{listing(sorted(set(map(int, clusters))))} cannot all hold in this model; check what its "
                "structure makes equal or sum to one, and that any prior allows them"
            )

    def _newton(self, vector: Tensor, unknowns: Tensor, equations: Tensor) -> Tensor:
        """``vector`` with its ``unknowns`` moved as little as closes those gaps."""
        vector = vector.detach()
        for _ in range(_MOST_STEPS):
            gaps = self._gaps(vector.requires_grad_())[equations]
            if not gaps.abs().max() > _EXACT:
                break
            slopes = jacobian_of(gaps, vector)[:, unknowns].nan_to_num(0.0, 0.0, 0.0)
            norms, vector = slopes.norm(dim=1).clamp(min=1e-300), vector.detach()
            step = torch.linalg.pinv(slopes / norms[:, None]) @ (gaps.detach() / norms)
            step = step / (2 * step.abs() / self._strides[unknowns]).max().clamp(min=1)
            trials = (vector.index_add(0, unknowns, step, alpha=-(0.5**halved)) for halved in range(20))
            closer = next((at for at in trials if self._gaps(at)[equations].norm() < gaps.norm()), None)
            if closer is None:
                break
            vector = closer
        return vector.detach()

    def _completed(self, vector: Tensor, jacobian: bool) -> tuple[Tensor, Tensor | float]:
        """The coordinates with the solved ones filled in, and what conditioning adds to a log density."""
        solved, equations, is_traced = self._solved, self._equations, vector.requires_grad
        with torch.enable_grad():
            found = self._newton(vector, solved, equations).requires_grad_()
            gaps = self._gaps(found)[equations]
            if not gaps.abs().max() < _CLOSE:
                raise torch.linalg.LinAlgError("the fixed values cannot hold at this point")
            slopes = jacobian_of(gaps, found)[:, solved]
        vector = vector.index_copy(0, solved, found.detach()[solved])
        if is_traced:  # A Newton step of no length carries the slope of the solution.
            gaps = self._gaps(vector)[equations]
            vector = vector.index_add(0, solved, torch.linalg.solve(slopes, gaps.detach() - gaps))
            if jacobian:
                slopes = jacobian_of(self._gaps(vector)[equations], vector, differentiable=True)[:, solved]
        return vector, -slopes.slogdet()[1] if jacobian else 0.0


def overwritten(parameters: Parameters, fixed: Parameters) -> Parameters:
    """The parameters with the values of ``fixed`` wherever those are not NaN."""
    return parameters | {name: parameters[name].where(known.isnan(), known) for name, known in fixed.items()}


def climb(coordinates: Coordinates, objective: Callable[[Point], Tensor], cells: int = 1) -> Parameters:
    """The parameters at the objective's nearest maximum, by BFGS from the exact curvature.

    No step lowers the objective. ``cells`` is about how many numbers one evaluation holds.
    """

    def measure(free: Tensor, differentiable: bool = False) -> tuple[float, Tensor]:
        try:
            height = objective(coordinates.at(free.requires_grad_()))
        except RuntimeError as error:
            if "requires grad" not in str(error):  # PyTorch's words when a tensor is handed to NumPy.
                raise
            raise TypeError(_NO_GRADIENT) from error
        if not height.requires_grad:
            raise TypeError(_NO_GRADIENT)
        (slope,) = torch.autograd.grad(height, free, create_graph=differentiable)
        return float(height.detach()), slope.nan_to_num(0.0, 0.0, 0.0)

    here = coordinates.start.clone()
    if len(here) == 0:
        return coordinates.at(here).parameters
    with torch.enable_grad():
        height, slope = measure(here, differentiable=True)
        inverse = _inverse_curvature(slope, here, cells)
        here, slope = here.detach(), slope.detach()
        for _ in range(_MOST_STEPS):
            step = inverse @ slope
            step = step / (step.abs() / coordinates.strides).max().clamp(min=1)
            while (promised := float(step @ slope)) > max(_LEAST_GAIN, 1e-15 * abs(height)):
                with suppress(ValueError, torch.linalg.LinAlgError):  # Distributions refuse what overflowed.
                    new_height, new_slope = measure(here + step)
                    if 1e-4 * promised < new_height - height < math.inf:
                        break
                step = step / 4
            else:
                break
            change = slope - new_slope
            if (bend := float(step @ change)) > 1e-10 * promised:
                pulled = inverse @ change
                half = torch.outer(step, (1 + float(change @ pulled) / bend) / 2 * step - pulled) / bend
                inverse = inverse + half + half.T
            here, height, slope = here + step, new_height, new_slope
    return coordinates.at(here).parameters


def _inverse_curvature(slope: Tensor, point: Tensor, cells: int) -> Tensor:
    """(P, P) the inverse of minus the Hessian, made positive definite whatever the units."""
    try:
        curvature = jacobian_of(slope, point, cells=cells).nan_to_num(0.0, 0.0, 0.0)
    except RuntimeError:  # Some operation has no second derivative, so BFGS must learn it all.
        curvature = torch.diag(slope.detach().abs())
    sizes = curvature.diagonal().abs()
    units = torch.where(sizes > 1e-200, sizes.rsqrt(), 1.0)
    values, vectors = torch.linalg.eigh(units[:, None] * (curvature + curvature.T) / 2 * units)
    axes = units[:, None] * vectors * values.abs().clamp(min=1e-6).rsqrt()
    return axes @ axes.T


def jacobian_of(outputs: Tensor, inputs: Tensor, *, differentiable: bool = False, cells: int = 1) -> Tensor:
    """(m, P) the slopes of ``outputs`` (m,) in ``inputs`` (P,)."""
    at_once = 1 if differentiable else max(1, _CELLS_AT_ONCE // max(cells, 10 * len(inputs), len(outputs)))
    chosen = torch.arange(len(outputs), device=outputs.device).split(at_once)
    picks = (torch.nn.functional.one_hot(rows, len(outputs)).to(outputs) for rows in chosen)
    return torch.cat([_slopes(pick, outputs, inputs, differentiable) for pick in picks])


def _slopes(weights: Tensor, outputs: Tensor, inputs: Tensor, differentiable: bool = False) -> Tensor:
    """(b, P) the slopes of b weighted sums of the outputs."""
    slopes, is_batch = None, len(weights) > 1
    if outputs.requires_grad:
        (slopes,) = torch.autograd.grad(
            outputs,
            inputs,
            weights if is_batch else weights[0],
            retain_graph=True,
            create_graph=differentiable,
            allow_unused=True,
            is_grads_batched=is_batch,
        )
    shape = (len(weights), len(inputs))
    return inputs.new_zeros(shape) if slopes is None else slopes.reshape(shape)


def _unit_rows(matrix: Tensor) -> Tensor:
    return matrix / matrix.norm(dim=1, keepdim=True).clamp(min=1e-300)


def _independent_columns(matrix: Tensor) -> Tensor:
    """The positions of as many well-separated columns as the matrix's rank."""
    triangle, order = linalg.qr(matrix.cpu().numpy(), mode="r", pivoting=True)
    rank = int((np.abs(triangle.diagonal()) > _NEGLIGIBLE).sum())
    return torch.as_tensor(order[:rank], device=matrix.device).long()
