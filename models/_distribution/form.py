"""Reading a distribution class: which arguments to estimate, their shapes, and what it supports."""

import inspect
import math
from collections.abc import Callable, Mapping
from itertools import combinations
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, constraints, transform_to

from mixmod._core.limits import MAX_FULL_COVARIANCE_COLUMNS, MAX_LEVELS
from mixmod._core.tensors import free_size
from mixmod.extend import Columns, Parameters, listing

# What constructors raise for arguments that do not go together.
_REFUSALS = (ValueError, TypeError, RuntimeError, AssertionError, IndexError, AttributeError)


class Form:
    """A distribution class fitted to d columns. Its facts are found by trying it, not from a list.

    Attributes:
        domains: the constraint of each estimated argument.
        given: the user's starting values, each for one cluster.
        is_univariate: whether each column has its own parameters, or a row is one draw.
        probe: harmless parameters for one cluster.
        example: the distribution at ``probe``.
    """

    arguments: dict[str, Any]
    fixed: dict[str, Any]
    given: Parameters
    example: Any

    def __init__(self, kind: Any, free: Any, fixed: Mapping[str, Any], columns: Columns) -> None:
        if not (isinstance(kind, type) and issubclass(kind, Distribution)):
            raise TypeError(f"FromDistribution takes a class such as torch.distributions.Beta, not {kind!r}")
        self.kind: Any = kind
        self.name, self.columns = kind.__name__, columns
        if not isinstance(kind.arg_constraints, Mapping):
            raise ValueError(
                f"{self.name} declares no fixed constraints for its arguments, so a gradient cannot fit it; "
                "write a Component with its own estimate"
            )
        self.declared: Mapping[str, constraints.Constraint] = kind.arg_constraints
        self.arguments = {
            name: argument.default
            for name, argument in inspect.signature(kind.__init__).parameters.items()
            if name != "self" and argument.kind not in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD)
        }
        chosen = [free] if isinstance(free, str) else free
        if unknown := [name for name in [*fixed, *(chosen or ())] if name not in self.arguments]:
            known = [name for name in self.arguments if name != "validate_args"]
            raise ValueError(f"{self.name} has no argument {listing(unknown)}; it has {listing(known, 10)}")
        self.fixed = {name: self._constant(name, value) for name, value in fixed.items()}
        if "validate_args" in self.arguments:
            self.fixed["validate_args"] = False
        starts = free.items() if isinstance(free, Mapping) else ()
        self.given = {name: self._constant(name, value) for name, value in starts if value is not None}
        self._settle(self._choices(chosen))
        self._refuse_moving_support()
        self._refuse_without_gradient()

    def build(self, parameters: Parameters) -> Any:
        """The distribution at these parameters, with the fixed arguments."""
        device = next(iter(parameters.values())).device
        fixed = {
            name: value.to(device) if torch.is_tensor(value) else value for name, value in self.fixed.items()
        }
        return self.kind(**parameters, **fixed)

    def log_density(self, parameters: Parameters, x: Tensor) -> Tensor:
        """For ``x`` (n, K or 1, d): (n, K, d) if univariate, else (n, K)."""
        distribution = self.build(parameters)
        log_density = distribution.log_prob(x)
        if self._has_fixed_support:
            return log_density
        return log_density.where(distribution.support.check(x), -torch.inf)

    @property
    def _has_fixed_support(self) -> bool:
        return not constraints.is_dependent(self.kind.support) or self.is_discrete

    # Choosing the arguments

    def _constant(self, name: str, value: Any) -> Any:
        if value is None or not (name in self.declared or isinstance(value, float | list | np.ndarray)):
            return value
        try:
            tensor = torch.tensor(np.asarray(value, dtype=np.float64)).to(self.columns.mean)
        except (TypeError, ValueError):
            raise TypeError(f"{name} of {self.name} must be a number or an array, not {value!r}") from None
        domain = self.declared.get(name, constraints.real)
        if not constraints.is_dependent(domain) and tensor.dim() >= domain.event_dim:
            inside = domain.check(tensor)
            if not inside.all():
                raise ValueError(f"{name}={value!r} is outside {domain}, its domain in {self.name}")
        return tensor

    def _can_vary(self, name: str) -> bool:
        try:
            transform_to(self.declared[name])
        except (KeyError, NotImplementedError):
            return False
        return True

    def _choices(self, chosen: Any) -> list[list[str]]:
        """Sets of arguments to estimate, best first. Those that default to None are alternatives."""
        open_names = [name for name in self.arguments if name not in self.fixed]
        variable = [name for name in open_names if self._can_vary(name)]
        if wrong := [name for name in chosen or () if name not in variable]:
            raise ValueError(
                f"{listing(wrong)} of {self.name} is fixed or not continuous; remove it from free"
            )
        for name in open_names:
            # The default of one trial is never what a table of counts means.
            needed = self.arguments[name] is inspect.Parameter.empty or name == "total_count"
            if needed and name not in variable:
                raise ValueError(
                    f"{name} of {self.name} cannot be estimated; fix it, as in "
                    f"FromDistribution({self.name}, {name}=...)"
                )
        always = [name for name in variable if self.arguments[name] is not None or name in (chosen or ())]
        optional = [name for name in variable if name not in always]
        optional.sort(key=lambda name: name != "scale_tril")  # It needs no factorisation, which could fail.
        extras = (extra for size in range(len(optional) + 1) for extra in combinations(optional, size))
        choices = [[name for name in variable if name in always or name in extra] for extra in extras]
        if not choices[-1]:
            raise ValueError(f"every argument of {self.name} is fixed, so clusters cannot differ; free one")
        return [names for names in choices if names]

    # Finding their shapes

    def _settle(self, choices: list[list[str]]) -> None:
        """Take the first arguments and shapes for which one cluster describes exactly the d columns."""
        d, reason = len(self.columns), "its draws are not rows of that length"
        # (univariate, the length of each axis, the fewest axes): some classes declare vectors as scalars.
        layouts = [(True, 2, 0), (False, d, 0), (False, d, 1), (False, d - 1, 1)]
        for names in choices:
            self.domains = {name: self.declared[name] for name in names}
            axes = max(domain.event_dim for domain in self.domains.values())
            if axes > 1 and d > MAX_FULL_COVARIANCE_COLUMNS:
                raise ValueError(f"{self.name} would need {d:,} by {d:,} matrices; use FactorAnalyser")
            for self.is_univariate, size, fewest in layouts:
                try:
                    self._try(size, fewest)
                except _REFUSALS as error:
                    reason = str(error).partition("\n")[0] or reason
                    continue
                shapes = ((1, d), ()) if self.is_univariate else ((1,), (d,))
                if (self.example.batch_shape, self.example.event_shape) != shapes:
                    continue
                if self.is_univariate and axes:
                    self._try(self._n_levels(), 0)
                return
        raise ValueError(
            f"{self.name} cannot model {d} column(s) with these arguments ({reason}); check the fixed "
            "ones, or give starting values of the right shapes in free"
        )

    def _n_levels(self) -> int:
        """A univariate distribution with a vector argument has an entry for each value from 0."""
        levels = max(int(self.columns.maximum.max()) + 1, 2)
        if levels > MAX_LEVELS:
            raise ValueError(f"{self.name} would need {levels:,} levels; use mixmod.models.Categorical")
        return levels

    def _try(self, size: int, fewest_axes: int) -> None:
        batch = (1, len(self.columns)) if self.is_univariate else (1,)
        self.probe = {}
        for name, domain in self.domains.items():
            shape = (size,) * max(domain.event_dim, fewest_axes)
            if name in self.given:
                given = self.given[name]
                own = given.shape[given.dim() - domain.event_dim :] if self.is_univariate else given.shape
                self.probe[name] = given.expand(*batch, *(own if given.dim() else shape)).clone()
            elif name == "cov_factor":  # One factor, unless a starting value says otherwise.
                self.probe[name] = self.columns.mean.new_full((*batch, size, 1), 0.3)
            else:
                self.probe[name] = self._inside(domain, (*batch, *shape), 0.3)
        self.example = self.build(self.probe)

    def _inside(self, domain: constraints.Constraint, shape: tuple[int, ...], coordinate: float) -> Tensor:
        transform = transform_to(domain)
        return transform(self.columns.mean.new_full(transform.inverse_shape(shape), coordinate))

    def _refuse_moving_support(self) -> None:
        """The likeliest edge of a support is at a row, where the likelihood jumps and has no gradient."""
        moving = []
        for name, domain in self.domains.items():
            other = self.build({**self.probe, name: self._inside(domain, self.probe[name].shape, 0.7)})
            if any(not torch.equal(*pair) for pair in zip(edges(self.example), edges(other), strict=True)):
                moving.append(name)
        if moving:
            raise ValueError(
                f"the support of {self.name} moves with {listing(moving)}, which a gradient cannot fit; fix "
                f"it, as in FromDistribution({self.name}, {moving[0]}=...)"
            )

    def _refuse_without_gradient(self) -> None:
        try:
            with torch.enable_grad():
                values = {name: value.clone().requires_grad_() for name, value in self.probe.items()}
                torch.autograd.grad(self.log_density(values, self._row).sum(), list(values.values()))
        except _REFUSALS as error:
            reason = str(error).partition("\n")[0] or type(error).__name__
            remedy = "call torch.set_default_dtype(torch.float64)" if "Float" in reason else "use another"
            raise ValueError(f"the log_prob of {self.name} gave no gradient ({reason}); {remedy}") from error

    # What it can do

    @property
    def _row(self) -> Tensor:
        """(1, 1, d): a row that most supports hold, to try things on."""
        row = self.columns.maximum.new_full((1, 1, len(self.columns)), 1.0 if self.is_discrete else 0.5)
        return row / row.sum() if self.example.support is constraints.simplex else row

    @property
    def is_discrete(self) -> bool:
        return bool(self.example.support.is_discrete)

    @property
    def has_wild_tails(self) -> bool:
        """Whether the variance can be infinite."""
        return self.can(lambda example: example.variance) and not self.example.variance.isfinite().all()

    def can(self, action: Callable[[Distribution], Any]) -> bool:
        try:
            action(self.example)
        except NotImplementedError:
            return False
        return True

    def ignores(self, change: Callable[[Parameters, Tensor], tuple[Parameters, Tensor]]) -> bool:
        """Whether a change of the parameters and of a row leaves that row's density as it was."""
        before = self.log_density(self.probe, self._row)
        after = self.log_density(*change(self.probe, self._row))
        return bool(before.isfinite().all()) and torch.allclose(before, after, rtol=0, atol=1e-9)

    def unmoved_by(self, name: str, amount: float) -> bool:
        """Whether adding ``amount`` to all of an unbounded parameter changes nothing."""
        domain = self.domains[name]
        return getattr(domain, "base_constraint", domain) is constraints.real and self.ignores(
            lambda values, row: ({**values, name: values[name] + amount}, row)
        )

    def size(self) -> int:
        """The free parameters of one cluster."""
        total = 0
        for name, value in self.probe.items():
            total += free_size(self.domains[name], value.shape)
            if name == "cov_factor":  # Rotating the factors changes nothing.
                total -= math.comb(value.shape[-1], 2)
            elif self.domains[name].event_dim == 1 and self.unmoved_by(name, 1.0):  # Logits.
                total -= math.prod(value.shape[:-1])
        return total


def edges(distribution: Distribution) -> list[Tensor]:
    """The bounds of a support, if it has any."""
    support = getattr(distribution.support, "base_constraint", distribution.support)
    bounds = (getattr(support, side, None) for side in ("lower_bound", "upper_bound"))
    return [torch.as_tensor(bound, dtype=torch.float64) for bound in bounds if bound is not None]
