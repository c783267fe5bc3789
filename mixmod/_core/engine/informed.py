"""A component and a mixing that allow for fixed values and priors, so that no algorithm need know of them."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Dirichlet, Distribution

from mixmod._core.contract.batch import Batch
from mixmod._core.contract.component import Ability, Component, Finding, Scores, TooFewRows, defines
from mixmod._core.contract.coordinates import Coordinates, Point, climb, overwritten
from mixmod._core.contract.mixing import Mixing, prior_of
from mixmod._core.contract.priors import Prior
from mixmod._core.contract.shortcuts import FusedPass
from mixmod._core.contract.statistics import Parameters, Statistics
from mixmod._core.tensors import held_by, shares_around, weighted_fit

#: None, ``"conjugate"``, ``"default"``, or distributions by site that replace some of the defaults.
Priors = str | Mapping[str, Distribution] | None

_KEPT = "kept rows"
_LEAST_WEIGHT = 1e-12  # A Dirichlet of concentration under one is infinite at zero.


def informed(component: Component, pooled: Parameters, fixed: Parameters, priors: Priors) -> Component:
    """The bound component with each of its parts informed. ``pooled`` is as in `Component.conjugate`."""
    if not pooled or not (fixed or priors is not None):
        return component

    def change(part: Component, prefix: str, clusters: slice) -> Component:
        own = within(priors, prefix) if isinstance(priors, Mapping) else priors
        return informed(part, part_of(pooled, prefix, clusters), part_of(fixed, prefix, clusters), own)

    whole = component.with_parts(_count(pooled), change)
    if whole is not None:
        return whole
    own = InformedComponent(component, pooled, fixed, priors)
    return own if own.prior(pooled).sites else component  # A point mass has nothing to estimate.


def within(named: Mapping[str, Any], prefix: str) -> dict[str, Any]:
    """The entries whose names have this prefix, without it."""
    return {name.removeprefix(prefix): value for name, value in named.items() if name.startswith(prefix)}


def part_of(values: Parameters, prefix: str, clusters: slice) -> Parameters:
    """One part's values, without those that are NaN in all of its clusters."""
    own = {name: value[clusters] if value.dim() else value for name, value in within(values, prefix).items()}
    return {name: value for name, value in own.items() if not (value.numel() and value.isnan().all())}


def _count(parameters: Parameters) -> int:
    return len(next(iter(parameters.values())))


def _resized(values: Parameters, count: int) -> Parameters:
    """Values that are alike in all clusters, for another number of them, as `Splitting` needs."""
    return {name: value if len(value) == count else value[[0] * count] for name, value in values.items()}


def _log_density(prior: Prior, parameters: Parameters) -> Tensor | float:
    try:
        return prior.log_density(prior.to_sites(parameters))
    except ValueError:  # A distribution refuses a value outside its support.
        return -math.inf


@dataclass(frozen=True)
class _Kept:
    """Blocks of rows with their weights (n, K): the statistic of an M-step by gradient ascent."""

    blocks: tuple[tuple[Any, Tensor], ...]

    def __add__(self, other: "_Kept") -> "_Kept":
        return _Kept(self.blocks + other.blocks)

    def __mul__(self, factor: float) -> "_Kept":
        return _Kept(tuple((rows, weights * factor) for rows, weights in self.blocks))

    def fit(self, log_density: Callable[[Any], Tensor]) -> Tensor:
        return torch.stack([weighted_fit(own, log_density(rows)).sum() for rows, own in self.blocks]).sum()

    def __len__(self) -> int:
        return sum(weights.numel() for _, weights in self.blocks)


class InformedComponent(Component):
    """A family under fixed values and priors. It answers for the family in all that they do not change.

    The M-step is the family's own if `Component.holding` and `Component.conjugate` give one. Otherwise it
    is gradient ascent over the sites of the family's prior, which keeps to any structure.
    """

    def __init__(self, family: Component, pooled: Parameters, fixed: Parameters, priors: Priors) -> None:
        for name in Component.__annotations__:
            setattr(self, name, getattr(family, name))
        conjugate = family.conjugate(pooled) if priors == "conjugate" else None
        if priors is not None and conjugate is None and (reason := family.lacks("prior")):
            raise ValueError(f"this component cannot take priors: {reason}")
        family = family if conjugate is None else conjugate
        own = family.holding(fixed) if fixed else family
        self.plain, self.pooled, self.fixed, self.priors = own or family, pooled, fixed, priors
        self._has_site_priors = priors is not None and conjugate is None
        self._climbs = own is None or self._has_site_priors
        self._keeps_rows = self._climbs and not defines(family, "expected_log_density")
        self._priors: dict[int, Prior] = {}
        self._is_separate = not fixed or self._coordinates(pooled).is_separate

    def __repr__(self, N_CHAR_MAX: int = 700) -> str:
        return repr(self.plain)

    @property
    def __wrapped__(self) -> Component:
        return self.plain

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_priors": {}}  # A prior holds functions, which do not pickle.

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "plain":
            raise AttributeError(name)
        return getattr(self.plain, name)

    def lacks(self, ability: Ability) -> str | None:
        if ability == "additive" and self._keeps_rows:
            return (
                f"with fixed values or priors, {type(self.plain).__name__} is fitted by gradient ascent on "
                "all rows at once; use EM in memory"
            )
        return self.plain.lacks(ability)

    def prior(self, parameters: Parameters) -> Prior:
        """Priors that belong to the model depend on the rows alone, and not on any fit."""
        return self.plain.prior(parameters) if self.priors is None else self._prior(_count(parameters))

    def _prior(self, count: int) -> Prior:
        if count not in self._priors:
            prior = self.plain.prior(_resized(self.pooled, count))
            given = self.priors.items() if isinstance(self.priors, Mapping) else ()
            self._priors[count] = prior.replacing({name: own for name, own in given if name in prior.sites})
        return self._priors[count]

    def _coordinates(self, parameters: Parameters) -> Coordinates:
        count = _count(parameters)
        return Coordinates(self._prior(count), parameters, _resized(self.fixed, count))

    def _held(self, parameters: Parameters) -> Parameters:
        """The nearest parameters of the family that keep to the fixed values, and that the prior allows."""
        if self._is_separate:
            parameters = overwritten(parameters, _resized(self.fixed, _count(parameters)))
            if not self._has_site_priors or self.log_prior(parameters) > -math.inf:
                return parameters
        coordinates = self._coordinates(parameters)
        return parameters | coordinates.at(coordinates.start).parameters

    def log_prior(self, parameters: Parameters) -> Tensor | float:
        own = self.plain.log_prior(parameters)
        return own + _log_density(self.prior(parameters), parameters) if self._has_site_priors else own

    def start(self, batch: Batch, weights: Tensor) -> Parameters:
        return self._held(self.plain.start(batch, weights))

    def scorer(self, parameters: Parameters) -> Callable[[Batch], Scores]:
        score = self.plain.scorer(parameters)

        def keeping_rows(batch: Batch) -> Scores:
            log_density, own = score(batch)

            def statistics(weights: Tensor) -> Statistics:
                counted = weights.sum(1) > 0  # Others were never checked, and could spoil a gradient.
                rows = batch if counted.all() else batch.take(counted)
                kept = _Kept(((rows, weights[counted].double()),) if len(rows) else ())
                return {**own(weights), _KEPT: kept}

            return Scores(log_density, statistics)

        return keeping_rows if self._keeps_rows else score

    def fused_pass(self, parameters: Parameters) -> FusedPass | None:
        return None if self._keeps_rows else self.plain.fused_pass(parameters)

    def cycles(self) -> Sequence[Component]:
        cycles = () if self._climbs else self.plain.cycles()
        variants = [copy.copy(self) for _ in cycles]
        for variant, cycle in zip(variants, cycles, strict=True):
            variant.plain = cycle
        return variants if len(variants) > 1 else (self,)

    def maximise(self, statistics: Statistics, previous: Parameters | None) -> Parameters:
        assert previous is not None, "the first parameters come from start"
        if not self._climbs:
            return overwritten(
                self.plain.maximise(statistics, previous), _resized(self.fixed, _count(previous))
            )
        coordinates, kept = self._coordinates(previous), statistics.get(_KEPT, _Kept(()))
        if self._keeps_rows and not kept:
            return previous

        def objective(point: Point) -> Tensor:
            parameters = previous | point.parameters
            if self._keeps_rows:
                score = self.plain.scorer(parameters)
                fit = kept.fit(lambda rows: score(rows).log_density)
            else:
                fit = self.plain.expected_log_density(parameters, statistics)
            fit = fit + self.plain.log_prior(parameters)
            return fit + coordinates.prior.log_density(point.sites) if self._has_site_priors else fit

        return previous | climb(coordinates, objective, len(kept) * len(self.columns))

    def project(self, parameters: Parameters, weights: Tensor) -> Parameters:
        return self._held(self.plain.project(parameters, weights))

    def align(self, parameters: Parameters, reference: Parameters) -> Parameters:
        aligned = self.plain.align(parameters, reference)
        moves_fixed = any(not torch.equal(aligned[name], parameters[name]) for name in self.fixed)
        return parameters if moves_fixed else aligned

    def shift(self, parameters: Parameters, column: int, deviations: float) -> Parameters | None:
        shifted = self.plain.shift(parameters, column, deviations)
        return None if shifted is None else self._held(shifted)

    def n_parameters(self, parameters: Parameters) -> int:
        count = self.plain.n_parameters(parameters)
        if not self.fixed:
            return count
        coordinates = self._coordinates(parameters)
        return max(count - coordinates.n_settled, 0) if len(coordinates.start) else 0

    def diagnose(self, parameters: Parameters, statistics: Statistics) -> list[Finding]:
        """A prior, or a known spread, makes up for a lack of rows."""
        fixed = _resized(self.fixed, _count(parameters))
        spreads = [held_by(fixed[name]) for name in self.plain.domains() if name in fixed and name != "df"]
        excused = {cluster for known in spreads for cluster in known.nonzero()[:, 0].tolist()}
        return [
            finding
            for finding in self.plain.diagnose(parameters, statistics)
            if not (
                isinstance(finding, TooFewRows) and (self.priors is not None or finding.cluster in excused)
            )
        ]


def _forwarded(name: str) -> Callable[..., Any]:
    return lambda self, *arguments: getattr(self.plain, name)(*arguments)


for _name, _member in vars(Component).items():
    if callable(_member) and not _name.startswith(("_", "set_")) and _name not in vars(InformedComponent):
        setattr(InformedComponent, _name, _forwarded(_name))


class InformedMixing(Mixing):
    """Likewise a mixing. Constant weights with a Dirichlet prior, or none, have a closed form."""

    def __init__(self, plain: Mixing, pooled: Parameters, fixed: Parameters, priors: Priors) -> None:
        self.plain, self.pooled, self.fixed, self.priors, self.given = (
            plain,
            pooled,
            fixed,
            priors,
            plain.given,
        )
        #: Whether the M-step needs every row's covariates, and not only the clusters' counts.
        self.keeps_rows = len(pooled) > 1

    def __repr__(self, N_CHAR_MAX: int = 700) -> str:
        return repr(self.plain)

    def prior(self, parameters: Parameters) -> Prior | None:
        if self.priors is None:
            return self.plain.prior(parameters)
        prior = prior_of(self.plain, _resized(self.pooled, len(parameters["weights"])))
        return prior.replacing(self.priors if isinstance(self.priors, Mapping) else {})

    def _coordinates(self, parameters: Parameters) -> Coordinates:
        return Coordinates(prior_of(self, parameters), parameters, self.fixed)

    def _shares(self, counts: Tensor) -> Tensor:
        known = self.fixed.get("weights", torch.full_like(counts, torch.nan))
        return shares_around(counts.clamp(min=_LEAST_WEIGHT), known, lambda values: values.sum())

    def project(self, parameters: Parameters) -> Parameters:
        parameters = parameters | self.plain.project(parameters)
        if not self.keeps_rows:
            return {"weights": self._shares(parameters["weights"])}
        return overwritten(parameters, self.fixed)

    def start(self, x: Tensor, weights: Tensor) -> Parameters:
        return self.project({"weights": weights.sum(0) / weights.sum(), **self.plain.start(x, weights)})

    def log_prior(self, parameters: Parameters) -> Tensor | float:
        prior, own = None if self.priors is None else self.prior(parameters), self.plain.log_prior(parameters)
        return own if prior is None else own + _log_density(prior, parameters)

    def statistics(self, parameters: Parameters, x: Tensor, weights: Tensor) -> Statistics:
        kept = {_KEPT: _Kept(((x, weights),))} if self.keeps_rows else {}
        return {**self.plain.statistics(parameters, x, weights), **kept}

    def maximise(self, statistics: Statistics, previous: Parameters) -> Parameters:
        counts, prior = statistics["counts"], None if self.priors is None else self.prior(previous)
        site = None if prior is None else prior.sites.get("weights")
        if not self.keeps_rows and (site is None or isinstance(site, Dirichlet)):
            return {"weights": self._shares(counts if site is None else counts + site.concentration - 1)}
        kept = statistics.get(_KEPT, _Kept(((counts.new_zeros(1, 0), counts[None]),)))

        def objective(point: Point) -> Tensor:
            values = previous | point.parameters
            fit = kept.fit(lambda x: self.log_weights(values, x).expand(len(x), -1))
            return (
                fit
                + self.plain.log_prior(values)
                + (0.0 if prior is None else prior.log_density(point.sites))
            )

        return climb(self._coordinates(previous), objective, len(kept))

    def n_parameters(self, parameters: Parameters) -> int:
        count = self.plain.n_parameters(parameters)
        if self.keeps_rows:
            return count - self._coordinates(parameters).n_settled
        return max(count - sum(int(known.isfinite().sum()) for known in self.fixed.values()), 0)

    def describe(self) -> str:
        return self.plain.describe()

    def log_weights(self, parameters: Parameters, x: Tensor) -> Tensor:
        return self.plain.log_weights(parameters, x)

    def domains(self) -> dict[str, Any]:
        return self.plain.domains()

    def units(self) -> dict[str, Tensor]:
        return self.plain.units()

    def diagnose(self, parameters: Parameters, statistics: Statistics) -> list[Finding]:
        findings = self.plain.diagnose(parameters, statistics)
        return [each for each in findings if self.priors is None or not isinstance(each, TooFewRows)]

    def profile(self, parameters: Parameters) -> dict[tuple[Any, str], Tensor]:
        return self.plain.profile(parameters)
