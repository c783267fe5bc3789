"""Parameters that a user gives: reading them, and saying which cannot be."""

from collections.abc import Iterator, Mapping
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints

from mixmod._core.contract.component import Component
from mixmod._core.contract.model import Model, split_names
from mixmod._core.contract.statistics import Parameters
from mixmod._core.engine.informed import part_of
from mixmod._core.engine.specification import Specification, mixing_of
from mixmod._core.errors import listing
from mixmod._core.tensors import held_by

_ROUNDING = 1e-4  # By what share of itself a value may miss its structure.
_SUM = 1e-6  # And the weights their sum.


def parts_of(component: Component, n_components: int) -> Iterator[tuple[Component, str, slice]]:
    """Each family within a component, with the prefix of its names and the slice of its clusters."""
    found: list[tuple[Component, str, slice]] = []

    def note(part: Component, prefix: str, clusters: slice) -> Component:
        found.append((part, prefix, clusters))
        return part

    if component.with_parts(n_components, note) is None:
        yield component, "", slice(None)
    for part, prefix, clusters in found:
        own = range(n_components)[clusters]
        for family, inner, chosen in parts_of(part, len(own)):
            within = own[chosen]
            is_all = len(within) == n_components
            yield family, prefix + inner, slice(None) if is_all else slice(within.start, within.stop)


def read_values(component: Component, like: Model, values: Any, source: str) -> Parameters:
    """Values by the names of `Model.named`, as tensors shaped like those of ``like``, NaN where unknown.

    ``source`` is the argument that they came in, for messages.
    """
    if not isinstance(values, Mapping):
        raise TypeError(f"{source} must be a dict by parameter name, as in {{'means': ...}}, not {values!r}")
    shapes = like.named()
    raw = {name: _tensor(name, value, shapes.get(name), like, source) for name, value in values.items()}
    found = {name: _shaped(name, raw[name], shapes[name], source) for name in _outside(raw, shapes)}
    taken = set(found)
    for family, prefix, clusters in parts_of(component, len(like)):
        expected = part_of(like.parameters, prefix, clusters)
        given = {name: value for name, value in raw.items() if name not in _outside(raw, shapes)}
        if clusters != slice(None):
            for name in [name for name in given if name.startswith(prefix)]:
                raw[name] = given[name] = _among_all(name, given[name], like, clusters, source)
            # A single number is for the clusters that have the parameter.
            given = {name: value for name, value in given.items() if value.dim() or name in like.parameters}
        own = part_of(given, prefix, clusters)
        rewritten = family.rewritten(own)
        taken |= {prefix + name for name in own if name in expected or name not in rewritten}
        for name in rewritten.keys() & expected.keys():
            whole = found.setdefault(prefix + name, torch.full_like(shapes[prefix + name], torch.nan))
            whole[clusters] = _shaped(prefix + name, rewritten[name], expected[name], source)
    if unknown := [name for name in raw if name not in taken and name not in shapes]:
        raise ValueError(
            f"{source} names {listing(unknown)}, which the model lacks; its parameters are "
            f"{listing(shapes, 30)}"
        )
    return {name: found[name] for name in shapes if name in found and not _is_unknown(found[name])}


def _among_all(name: str, value: Tensor, like: Model, clusters: slice, source: str) -> Tensor:
    """A value of a family that has only some clusters, given for those or for all. The others get NaN."""
    if value.dim() == 0:
        return value
    is_other = torch.ones_like(like.weights, dtype=torch.bool)
    is_other[clusters], target = False, like.parameters.get(name)
    if len(value) == len(like):
        stray = held_by(value) & is_other
        # One cluster's own value may have as many entries as the mixture has clusters.
        may_be_own = (~is_other).sum() == 1 and (target is None or value.numel() < target.numel())
        if not (stray.any() and may_be_own):
            _refuse(name, stray, source, "is given, but a cluster of that kind has none; leave it out")
            return value
    count = int((~is_other).sum())
    own = value[None] if count == 1 and len(value) > 1 else value
    if len(own) != count:
        raise ValueError(
            f"{name!r} in {source} is given for {len(own)} cluster(s), but its family has {count}; "
            "to give only some, use a dict by cluster"
        )
    whole = own.new_full((len(like), *own.shape[1:]), torch.nan)
    whole[clusters] = own
    return whole


def _is_unknown(value: Tensor) -> bool:
    return value.numel() > 0 and bool(value.isnan().all())


def _outside(values: Parameters, known: Parameters) -> list[str]:
    """The names that belong to the mixing."""
    component = split_names(known)[0].keys() - {"weights"}
    return [name for name in values if name in known and name not in component]


def _tensor(name: Any, value: Any, target: Tensor | None, like: Model, source: str) -> Tensor:
    if not isinstance(name, str):
        raise TypeError(f"{source} takes parameters' names as keys, not {name!r}")
    if isinstance(value, Mapping):
        rows = {cluster: _tensor(name, row, None, like, source) for cluster, row in value.items()}
        if wrong := [k for k in rows if not isinstance(k, Integral) or not 0 <= int(k) < len(like)]:
            raise ValueError(
                f"{source} gives {name!r} for {listing(wrong)}, not a cluster of the {len(like)}"
            )
        if target is not None:
            rows = {
                k: _shaped(name, row[None] if row.dim() else row, target[:1], source)[0]
                for k, row in rows.items()
            }
        if len({row.shape for row in rows.values()}) != 1:
            raise ValueError(f"{source} must give {name!r} for some clusters, in the same shape for each")
        absent = torch.full_like(next(iter(rows.values())), torch.nan)
        return torch.stack([rows.get(cluster, absent) for cluster in range(len(like))])
    try:
        array = np.array(value.detach().cpu().numpy() if torch.is_tensor(value) else value, dtype=np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"{name!r} in {source} must be an array of numbers, not {value!r}") from None
    return torch.as_tensor(array).to(like.weights)


def _shaped(name: str, value: Tensor, target: Tensor, source: str) -> Tensor:
    """A single number is for every entry, and axes of length one may be left out."""
    if value.dim() == 0:
        return value.expand_as(target).clone()
    if value.squeeze().shape != target.squeeze().shape:
        hint = "; to give only some clusters, use a dict by cluster" if len(value) < len(target) else ""
        raise ValueError(
            f"{name!r} in {source} has shape {tuple(value.shape)}, but must have {tuple(target.shape)}, "
            f"with the clusters first{hint}"
        )
    return value.reshape(target.shape)


def check_domains(specification: Specification, values: Parameters, source: str) -> None:
    """Raise unless each known value, by the names of `Model.named`, is one that its parameter can take."""
    domains = specification.domains() | {"weights": constraints.unit_interval}
    for name, value in values.items():
        _refuse(name, value.isinf(), source, "is infinite")
        domain = domains.get(name, constraints.real)
        known = ~value.isnan()
        if domain is constraints.positive_definite:
            _refuse(
                name, value.diagonal(dim1=-2, dim2=-1) <= 0, source, "has a variance that is not positive"
            )
            _refuse(name, known != known.mT, source, "is not symmetric; give both of each pair of entries")
            spread = value.diagonal(dim1=-2, dim2=-1).abs().sqrt().nan_to_num(1.0)
            skew = (value - value.mT).abs() / (spread[..., None] * spread[..., None, :])
            _refuse(name, skew > 1e-6, source, "is not symmetric")
            outside = torch.linalg.cholesky_ex(value.nan_to_num(0.0)).info > 0
        else:
            outside = ~domain.check(value)
        is_whole = known.reshape(*outside.shape, -1).all(-1) if value.numel() else outside
        _refuse(name, outside & is_whole, source, f"must be {_words(domain)}")
    if (weights := values.get("weights")) is not None:
        total, is_whole = float(weights.nansum()), not weights.isnan().any()
        if abs(total - 1) > _SUM if is_whole else total >= 1:
            rule = "they must sum to 1" if is_whole else "that leaves nothing for the other clusters"
            raise ValueError(f"the 'weights' in {source} sum to {total:.7g}, but {rule}")


def check_structure(specification: Specification, model: Model, source: str) -> None:
    """Raise unless the values keep to what the family shares, sums to one or holds above a floor."""
    for family, prefix, clusters in parts_of(specification.component, len(model)):
        own = part_of(model.parameters, prefix, clusters)
        if not own:
            continue
        even = torch.ones_like(model.weights[clusters])
        nearest = family.align(family.project(own, even / len(even)), own)
        for name, value in own.items():
            largest = (
                value.abs().reshape(len(value), -1).nan_to_num(0.0).amax(1) if value.numel() else 0 * even
            )
            slack = (
                _ROUNDING * value.abs()
                + 1e-7 * largest.reshape(-1, *[1] * (value.dim() - 1))
                + 1e-11 * (value == 0)
            )
            wrong = torch.zeros_like(model.parameters[prefix + name], dtype=torch.bool)
            wrong[clusters] = (nearest[name] - value).abs() > slack
            reason = (
                f"is not possible under {family!r}; check what it shares between clusters, what must sum "
                "to one, and its floor"
            )
            _refuse(prefix + name, wrong, source, reason)
    weights = specification.mixing.project(mixing_of(model)).get("weights", model.weights)
    reason = f"is not possible with {specification.mixing.describe()} mixing weights"
    _refuse("weights", (weights - model.weights).abs() > _SUM, source, reason)


def whole_model(specification: Specification, like: Model, values: Any, source: str) -> Model:
    """The checked model of values that must give every parameter, but for those that the settings decide."""
    found = read_values(specification.component, like, values, source)
    for family, prefix, clusters in parts_of(specification.component, len(like)):
        if family.n_parameters(own := part_of(like.parameters, prefix, clusters)) == 0:
            found |= {
                prefix + name: like.parameters[prefix + name] for name in own if prefix + name not in found
            }
    for name, value in like.named().items():
        if name not in found:
            raise ValueError(
                f"{source} lacks {name!r}; the model's parameters are {listing(like.named(), 30)}"
            )
        _refuse(name, found[name].isnan() & ~value.isnan(), source, "is missing or NaN")
    check_domains(specification, found, source)
    check_structure(specification, model := Model.from_named(found), source)
    return model


def _refuse(name: str, wrong: Tensor, source: str, reason: str) -> None:
    if wrong.any():
        clusters = wrong.reshape(len(wrong), -1).any(1).nonzero()[:, 0].tolist()
        raise ValueError(
            f"in {source}, {name!r} of cluster{'s' * (len(clusters) > 1)} {listing(clusters)} {reason}"
        )


def _words(domain: constraints.Constraint) -> str:
    domain = getattr(domain, "base_constraint", domain)
    phrases = {
        constraints.positive: "positive",
        constraints.nonnegative: "zero or more",
        constraints.unit_interval: "from 0 to 1",
        constraints.simplex: "probabilities that sum to 1",
        constraints.positive_definite: "positive definite",
    }
    return phrases.get(domain, f"in {domain}")
