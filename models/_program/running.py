"""One call of a user's Pyro function, which leaves no trace on Pyro or on PyTorch."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, Transform, biject_to, constraints, transform_to

from mixmod._core.pyro_lock import PYRO_LOCK
from mixmod._core.tensors import base_constraint

Program = Callable[[Mapping[Any, Tensor]], Any]

_DRAWS = 201


class Unknown(NamedTuple):
    """A ``param`` site, or an unobserved ``sample`` site with its ``prior``."""

    value: Tensor
    domain: constraints.Constraint
    prior: Distribution | None


class Observed(NamedTuple):
    """An observed site. Its distribution treats as many axes as it can as independent."""

    value: Tensor
    distribution: Distribution
    mask: Tensor | bool | None
    scale: Tensor | float

    def log_density(self) -> Tensor:
        found = self.distribution.log_prob(self.value)
        found = found if isinstance(self.scale, float) and self.scale == 1 else found * self.scale
        return found if self.mask is None else found.where(torch.as_tensor(self.mask).to(found.device), 0.0)


class Trace(NamedTuple):
    """The sites of one call by name, in their order."""

    unknown: dict[str, Unknown]
    observed: dict[str, Observed]


@contextmanager
def isolated(seed: int = 0) -> Iterator[None]:
    """Float64 constants, no checks of arguments, and random numbers of its own. All is put back after.

    A search for the maximum may try impossible values, which must give NaN and not an exception.
    """
    with PYRO_LOCK:
        generator = torch.default_generator
        before = generator.get_state(), torch.get_default_dtype(), vars(Distribution)["_validate_args"]
        generator.manual_seed(seed)
        torch.set_default_dtype(torch.float64)
        Distribution.set_default_validate_args(False)
        try:
            yield
        finally:
            generator.set_state(before[0])
            torch.set_default_dtype(before[1])
            Distribution.set_default_validate_args(before[2])


def run(function: Program, rows: Mapping[Any, Tensor], values: Mapping[str, Tensor] | None = None) -> Trace:
    """Call it, within `isolated`. Without ``values``, sites are at their initial values or prior medians."""
    from mixmod.models._program.recorder import Recorder

    trace = Trace({}, {})

    def visit(message: dict[str, Any]) -> None:
        name, is_param = message["name"], message["type"] == "param"
        if is_param and name in trace.unknown:
            message["value"] = trace.unknown[name].value
        elif name in trace.unknown or name in trace.observed:
            raise ValueError(f"the site {name!r} appears twice; give each its own name")
        elif message["is_observed"]:
            distribution = message["fn"]
            while isinstance(distribution, Independent):
                distribution = distribution.base_dist
            trace.observed[name] = Observed(message["value"], distribution, message["mask"], message["scale"])
        else:
            if values is not None and name not in values:
                raise ValueError(f"the site {name!r} appears in some calls only; make every call the same")
            prior = None if is_param else message["fn"]
            domain = message["kwargs"].get("constraint", constraints.real) if prior is None else prior.support
            message["value"] = _initial(message, domain) if values is None else values[name]
            trace.unknown[name] = Unknown(message["value"], domain, prior)

    with Recorder(visit):
        function(rows)
    return trace


def _initial(message: dict[str, Any], domain: constraints.Constraint) -> Tensor:
    if message["type"] == "param":
        if len(message["args"]) < 2:
            raise ValueError(f"pyro.param({message['name']!r}) needs an initial value, which gives its shape")
        given = message["args"][1]
        return torch.as_tensor(given() if callable(given) else given).detach().double()
    if domain.is_discrete:
        return message["fn"].sample()
    transform = unconstraining(domain)
    try:
        draws = transform.inv(message["fn"].sample((_DRAWS,)).double())
    except NotImplementedError:  # An improper prior has no draws.
        draws = torch.zeros(1, *transform.inverse_shape(message["fn"].shape()))
    return transform(draws.nan_to_num(0.0, 0.0, 0.0).median(0).values)


def unconstraining(domain: constraints.Constraint) -> Transform:
    """From real numbers onto a domain, one to one if PyTorch or Pyro knows how."""
    domain = base_constraint(domain)
    try:
        return biject_to(domain)
    except NotImplementedError:
        return transform_to(domain)
