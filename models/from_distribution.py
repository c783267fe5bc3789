"""Any PyTorch or Pyro distribution as a component."""

import math
import re
import threading
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, Self

import numpy as np
import torch
from scipy.stats import rankdata
from torch import Tensor
from torch.distributions import Distribution, constraints

from mixmod._core.errors import USE_A_SEARCH
from mixmod.extend import (
    Ability,
    Advice,
    Batch,
    Columns,
    Component,
    Finding,
    Parameters,
    Statistics,
    ascend,
    too_few_rows,
)
from mixmod.models._distribution.form import Form, edges
from mixmod.models._distribution.start import likeliest_moments
from mixmod.models._edges import blurred, collapse_findings

_TURN = 2 * math.pi
_TIED = 1e-6  # A cluster has collapsed when all but this share of its weight is on one value.
_MAX_COUNTS_SUMMED = 100_000
_GLOBAL_GENERATOR = threading.Lock()


class FromDistribution(Component):
    """Clusters from a PyTorch or Pyro distribution, fitted by gradient ascent on its ``log_prob``.

    A univariate distribution models each column independently, and allows missing cells. Its
    parameters are (K, d). A multivariate one models whole rows. Parameters keep the names of the
    distribution's arguments. Fitting holds all rows in memory.

    Args:
        distribution: the class, such as ``torch.distributions.Beta``.
        free: the alternatives to estimate, such as ``["logits"]`` in place of ``probs``. A dict
            gives starting values for one cluster, and with them the shapes.
        **fixed: arguments that are not estimated. An array gives each column its own value.

    Examples:
        >>> Mixture(FromDistribution(torch.distributions.Binomial, total_count=20), 2).fit(scores)
    """

    _form: Form
    #: Whether the values are angles, and which parameters are.
    _is_circular: bool
    _angles: list[str]

    def __init__(
        self,
        distribution: type[Distribution],
        *,
        free: Sequence[str] | Mapping[str, Any] | None = None,
        **fixed: Any,
    ) -> None:
        self.distribution = distribution
        self.free = free
        self._fixed = fixed

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The constructor's arguments, the fixed ones among them."""
        return {"distribution": self.distribution, "free": self.free, **self._fixed}

    def set_params(self, **params: Any) -> Self:
        """Change some of the constructor's arguments."""
        FromDistribution.__init__(self, **(self.get_params() | params))
        return self

    def __repr__(self, N_CHAR_MAX: int = 700) -> str:
        settings = self._fixed if self.free is None else {"free": self.free, **self._fixed}
        shown = "".join(f", {name}={' '.join(repr(value).split())}" for name, value in settings.items())
        return f"{type(self).__name__}({self._family}{shown})"

    @property
    def _family(self) -> str:
        return getattr(self.distribution, "__name__", repr(self.distribution))

    # Meeting the data

    def bind(self, columns: Columns) -> Self:
        bound = super().bind(columns)
        form = bound._form = Form(self.distribution, self.free, self._fixed, columns)
        bound.handles_missing = form.is_univariate
        bound._is_circular = not form.is_discrete and not edges(form.example)
        bound._is_circular = bound._is_circular and form.ignores(lambda values, row: (values, row + _TURN))
        bound._angles = [name for name in form.domains if bound._is_circular and form.unmoved_by(name, _TURN)]
        return bound

    def subset(self, names: Sequence[Any], positions: Sequence[int]) -> Component:
        def kept(arguments: Mapping[str, Any]) -> dict[str, Any]:
            return {
                name: np.asarray(value)[list(positions)] if np.shape(value)[:1] == (len(names),) else value
                for name, value in arguments.items()
            }

        free = kept(self.free) if isinstance(self.free, Mapping) else self.free
        return type(self)(self.distribution, free=free, **kept(self._fixed))

    def check(self, batch: Batch) -> None:
        super().check(batch)
        form, observed = self._form, ~batch.values.isnan()

        def cells(marked: Tensor) -> Tensor:
            return marked.reshape(len(batch), -1) & observed

        support, x = form.example.support, batch.values[:, None]
        inside = support.check(x if form.is_univariate else x.nan_to_num(0.0))
        subject = "which is" if form.is_univariate else "and that row is"
        reason = f"{subject} outside the support of {form.name}, {_words(form)}"
        self.refuse_cells(batch, cells(~inside), f"{reason}; correct it, or use another distribution")
        if not form.is_discrete:
            bounds = [0.0] if support is constraints.simplex else [edge.to(x) for edge in edges(form.example)]
            for bound in bounds:
                if (at_edge := (x == bound)[:, 0]).any():
                    wrong = at_edge & cells(~form.log_density(form.probe, x).isfinite())
                    reason = (
                        f"where the density of {form.name} is zero or infinite; move it inside the support"
                    )
                    self.refuse_cells(batch, wrong, reason)

    def lacks(self, ability: Ability) -> str | None:
        if not hasattr(self, "_form"):  # The other answers depend on the columns.
            return super().lacks(ability) if ability == "additive" else None
        form = self._form
        if ability == "sample" and not form.can(lambda example: _draw(example, 0)):
            return f"{form.name} cannot be sampled; add a sample method to it, or use EM"
        if ability == "marginals" and not (form.is_univariate and (self._counts_from_zero or self._has_cdf)):
            return Advice(f"{form.name} has no marginal distribution functions to test; ", USE_A_SEARCH)
        return super().lacks(ability)

    # The distribution

    def domains(self) -> dict[str, constraints.Constraint]:
        return dict(self._form.domains)

    def n_parameters(self, parameters: Parameters) -> int:
        return len(next(iter(parameters.values()))) * self._form.size()

    def log_density(self, parameters: Parameters, x: Tensor) -> Tensor:
        if not self._form.is_univariate:
            return self._form.log_density(parameters, x[:, None])
        observed = ~x.isnan()
        cells = self._form.log_density(parameters, x.where(observed, self.columns.maximum)[:, None])
        return cells.where(observed[:, None], 0.0).sum(2)

    def sample(self, parameters: Parameters, labels: Tensor, rng: np.random.Generator) -> Tensor:
        own = self._form.build({name: value[labels].cpu() for name, value in parameters.items()})
        return _draw(own, int(rng.integers(2**63))).to(self.columns.mean)

    def means(self, parameters: Parameters) -> Tensor:
        """The distribution's own means, which for angles are circular; medians where there are none."""
        with suppress(NotImplementedError):
            means = self._form.build(parameters).mean
            if means.isfinite().all():
                return means.to(self.columns.mean)
            if not self._form.is_discrete:
                n_components = len(means)
                labels = torch.arange(n_components, device=means.device).repeat(10_001)
                draws = self.sample(parameters, labels, np.random.default_rng(0))
                return means.where(means.isfinite(), draws.reshape(-1, *means.shape).median(0).values)
        if self.lacks("sample"):
            raise ValueError(f"{self._family} has neither a mean nor a sample method; add one to it")
        return super().means(parameters)

    def impute(self, parameters: Parameters, batch: Batch, responsibilities: Tensor) -> Tensor:
        if not self._is_circular:
            return super().impute(parameters, batch, responsibilities)
        means = self.means(parameters)
        directions = torch.atan2(responsibilities @ means.sin(), responsibilities @ means.cos())
        return batch.values.where(~batch.values.isnan(), self._wrapped(directions))

    # The M-step

    def _problems(self, x: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Each cluster's view of the rows: cells (n, K, d), and weights (n, K, d) if univariate, else (n, K).

        A cell that is missing or has no weight is replaced by the cluster's heaviest, so that it cannot
        overflow and spoil a gradient.
        """
        spread = weights[:, :, None] * ~x[:, None].isnan()
        x = x.where(~x.isnan(), self.columns.maximum)
        cells = torch.where(spread > 0, x[:, None], x.gather(0, spread.argmax(0)))
        return cells, spread if self._form.is_univariate else weights

    def _collapsed(self, cells: Tensor, weights: Tensor) -> Tensor:
        """(K, d): where a continuous density could grow without limit."""
        if self._form.is_discrete:
            return torch.zeros_like(cells[0], dtype=torch.bool)
        spread = weights.reshape(*cells.shape[:2], -1).expand_as(cells)
        heaviest = cells.gather(0, spread.argmax(0, keepdim=True))
        tied = (spread * (cells != heaviest)).sum(0) < _TIED * spread.sum(0)
        if any(domain.event_dim == 2 for domain in self._form.domains.values()):
            # A covariance can also shrink on to a plane through a few rows.
            deviations = (cells - heaviest) * spread.sqrt()
            deviations = deviations / deviations.norm(dim=0).clamp(min=1e-300)
            values, vectors = torch.linalg.eigh(torch.einsum("nki,nkj->kij", deviations, deviations))
            tied |= (values[:, :1] < _TIED**2) & (vectors[..., 0].abs() > 0.01) & (spread.sum(0) > 0)
        return tied

    def guess(self, x: Tensor, weights: Tensor) -> Parameters:
        return likeliest_moments(self._form, *self._problems(x, weights))

    def start(self, batch: Batch, weights: Tensor) -> Parameters:
        if self._form.is_discrete:
            weights = blurred(weights)
        return super().start(batch, weights)

    def estimate(self, x: Tensor, weights: Tensor, previous: Parameters | None) -> Parameters:
        start = self.guess(x, weights) if previous is None else previous
        if len(x) == 0:
            return start
        cells, weights = self._problems(x, weights)
        # A collapsed cluster stays where it is, since it has no maximum to climb to.
        collapsed = self._collapsed(cells, weights)
        weights = weights * ~(collapsed if self._form.is_univariate else collapsed.any(1))
        found = ascend(lambda values: self._form.log_density(values, cells), weights, start, self.domains())
        return self.project(found, weights)

    def diagnose(self, parameters: Parameters, statistics: Statistics) -> list[Finding]:
        x, weights = statistics["rows"].gather()
        if len(x) == 0:
            return []
        collapsed = self._collapsed(*self._problems(x, weights))
        constant = self._collapsed(*self._problems(x, weights.sum(1, keepdim=True)))[0]
        findings = collapse_findings(collapsed, constant, self.columns.names, "are constant or collinear")
        if constant.any() and not self._form.is_univariate:
            findings.append(Finding(f"{self._family} has no maximum here, so it stays at its start", True))
        if not self._form.is_discrete and not any(finding.degenerate for finding in findings):
            has_matrix = any(domain.event_dim == 2 for domain in self._form.domains.values())
            least = len(self.columns) + 2 if has_matrix else self._form.size() // len(self.columns) + 1
            findings += too_few_rows(weights.sum(0), least)
        return findings

    # Starts, chains and splitting

    def features(self, batch: Batch) -> Tensor:
        if self._is_circular:
            return torch.cat([batch.values.cos(), batch.values.sin()], 1)
        if self._form.has_wild_tails:  # k-means would spend its clusters on outliers, but not on their ranks.
            ranks = torch.as_tensor(rankdata(batch.values.cpu(), axis=0, nan_policy="omit")).to(batch.values)
            return ranks / (~ranks.isnan()).sum(0)
        return super().features(batch)

    def units(self) -> dict[str, Tensor]:
        is_location = "loc" in self._form.domains and not edges(self._form.example)
        return (
            {"loc": self.columns.std}
            if is_location and self._form.example.support is not constraints.simplex
            else {}
        )

    def _wrapped(self, angles: Tensor) -> Tensor:
        """In [0, 2π) if the data are never negative, else in [-π, π)."""
        lowest = 0.0 if self.columns.minimum.min() >= 0 else -math.pi
        return (angles - lowest) % _TURN + lowest

    def align(self, parameters: Parameters, reference: Parameters) -> Parameters:
        turns = {name: ((parameters[name] - reference[name]) / _TURN).round() for name in self._angles}
        return parameters | {name: parameters[name] - _TURN * count for name, count in turns.items()}

    def project(self, parameters: Parameters, weights: Tensor) -> Parameters:
        return parameters | {name: self._wrapped(parameters[name]) for name in self._angles}

    @property
    def _has_cdf(self) -> bool:
        return self._form.can(lambda example: example.cdf(self.columns.maximum))

    @property
    def _counts_from_zero(self) -> bool:
        least, most = float(self.columns.minimum.min()), float(self.columns.maximum.max())
        return self._form.is_discrete and least >= 0 and most < _MAX_COUNTS_SUMMED

    def marginal_cdf(self, parameters: Parameters, x: Tensor) -> Tensor:
        if reason := self.lacks("marginals"):
            raise NotImplementedError(reason)
        distribution, x = self._form.build(parameters), x[:, None]
        if self._counts_from_zero:
            top = self.columns.maximum.max() if x.numel() == 0 else x.nan_to_num(0.0).max()
            counts = torch.arange(int(top.clamp(0, _MAX_COUNTS_SUMMED)) + 1).to(x)[:, None, None]
            possible = distribution.support.check(counts)
            masses = distribution.log_prob(counts.where(possible, self.columns.maximum)).exp() * possible
            places = x.nan_to_num(0.0).clamp(0, len(counts) - 1).long().expand(-1, masses.shape[1], -1)
            cdf = masses.cumsum(0).gather(0, places).clamp(max=1) * (x >= 0)
        else:
            # Outside its support, a cdf may give anything.
            cdf = distribution.cdf(x).where(distribution.support.check(x), (x > self.columns.mean).to(x))
        return cdf.masked_fill(x.isnan(), torch.nan)

    def shift(self, parameters: Parameters, column: int, deviations: float) -> Parameters | None:
        if not (self._form.is_univariate and {"loc", "scale"} <= parameters.keys()):
            return None
        centres = parameters["loc"].clone()
        centres[:, column] += deviations * parameters["scale"][:, column]
        return {**parameters, "loc": centres}


def _draw(distribution: Distribution, seed: int) -> Tensor:
    """Distributions draw only from the global generator, so it is borrowed and put back as it was."""
    with _GLOBAL_GENERATOR, torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        return distribution.sample()


def _words(form: Form) -> str:
    """The support, as a reader would say it."""
    bounds = [f"{float(edge.max()):g}" for edge in edges(form.example) if edge.isfinite().all()]
    if not bounds or not form.is_univariate:
        return re.sub(r"\(.*", "", repr(form.example.support), flags=re.DOTALL).strip("_").lower()
    kind = "whole numbers" if form.is_discrete else "numbers"
    return f"the {kind} from {' to '.join(bounds)}"
