"""A generalised linear model in each cluster."""

from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, LogNormal, Normal, constraints

from mixmod._core.errors import USE_A_SEARCH
from mixmod.extend import (
    Ability,
    Advice,
    Batch,
    Columns,
    Component,
    Finding,
    Parameters,
    Prior,
    Scores,
    Starter,
    Statistics,
    listing,
)
from mixmod.models._regression.design import Design, average_row, check_present, column_list
from mixmod.models._regression.families import FAMILIES
from mixmod.models._regression.family import Family
from mixmod.models._regression.findings import arbitrary_coefficients, narrow_lines, separations
from mixmod.models._regression.newton import Expansion, newton_step, safe_length, weighted_squares
from mixmod.models._regression.reader import Reader, Rows
from mixmod.models._regression.starts import crossing_partitions

_STARTING_STEPS = 2
_PRIOR_SPREAD = 2.5


class Regression(Component):
    """One response that depends on covariates, differently in each cluster: link(mean) = βₖ₀ + βₖ·x.

    Covariates are conditioned on, not modelled, and columns that are not named go unused. A text or
    category covariate becomes an indicator for each level but the first. A row whose
    response is missing tells nothing, and keeps its prior probabilities.

    The parameters are ``coefficients`` (K, 1 + p), with the intercept first, in the covariates' units;
    ``shared_coefficients`` (K, q), equal in every cluster; and those of the family, each (K,).

    | family | link | variance | parameters |
    |---|---|---|---|
    | ``"gaussian"`` | identity | σ² | ``sigma`` |
    | ``"t"`` | identity | σ²·ν / (ν - 2) | ``sigma``, and ``df`` from 1 to 200 |
    | ``"poisson"`` | log | μ | |
    | ``"binomial"`` | logit | μ·(1 - μ / trials) | |
    | ``"negative_binomial"`` | log | μ + μ² / size | ``size`` |
    | ``"gamma"`` | log | μ² / shape | ``shape`` |

    Args:
        response: the name of the column to model. The names of an array's columns are their positions.
        covariates: the columns that have a coefficient in each cluster.
        family: the response's distribution.
        shared: further covariates, with one coefficient for all clusters.
        trials: for ``"binomial"``, the column that holds each row's number of trials. If the columns
            have text names, it may be one number for all rows. None is one trial.
        offset: a column that is added to the linear predictor, such as the logarithm of an exposure.

    Examples:
        >>> counts = Regression("articles", ["married", "children"], family="poisson")
        >>> Mixture(counts, n_components=2).fit(frame).predict_response(new)
    """

    handles_missing = True
    _design: Design
    _errors: Family
    _reader: Reader
    _n_own: int

    def __init__(
        self,
        response: Any,
        covariates: Sequence[Any],
        family: str = "gaussian",
        shared: Sequence[Any] = (),
        trials: Any = None,
        offset: Any = None,
    ) -> None:
        self.response = response
        self.covariates = covariates
        self.family = family
        self.shared = shared
        self.trials = trials
        self.offset = offset

    # Meeting the data

    def _predictors(self) -> tuple[list[Any], list[Any]]:
        own, shared = column_list("covariates", self.covariates), column_list("shared", self.shared)
        if both := [name for name in shared if name in own]:
            raise ValueError(
                f"{listing(both)} cannot be in both covariates and shared; list a covariate in shared alone "
                "to give it one coefficient for all clusters"
            )
        return own, shared

    def conditions_on(self, names: Sequence[Any]) -> Sequence[Any]:
        if not isinstance(self.family, str) or self.family not in FAMILIES:
            raise ValueError(f"family must be one of {listing(FAMILIES, 6)}, not {self.family!r}")
        if self.trials is not None and self.family != "binomial":
            raise ValueError(
                f"trials is for family='binomial', not {self.family!r}; for an exposure use offset"
            )
        own, shared = self._predictors()
        is_number = isinstance(self.trials, Integral) and all(isinstance(name, str) for name in names)
        wanted = {"covariates": own, "shared": shared}
        for argument, name in (("trials", None if is_number else self.trials), ("offset", self.offset)):
            wanted[argument] = [] if name is None else [_one_column(argument, name)]
        for argument, columns in wanted.items():
            check_present(argument, columns, names)
            if _one_column("response", self.response) in columns:
                raise ValueError(f"{self.response!r} is the response, so it cannot also be in {argument}")
        return list(dict.fromkeys(name for columns in wanted.values() for name in columns))

    def modelled(self, names: Sequence[Any], covariates: Sequence[Any]) -> Sequence[Any]:
        check_present("response", [self.response], names)
        if self.response in covariates:
            raise ValueError(
                f"{self.response!r} is the response, so it cannot also give the weights or groups"
            )
        return [self.response]

    def bind(self, columns: Columns) -> Self:
        if columns.names != (self.response,):
            raise ValueError(
                f"a Regression models its response {self.response!r} alone, not {listing(columns.names)}; "
                "give it that column as its block"
            )
        bound, given, (own, shared) = super().bind(columns), columns.covariates, self._predictors()
        bound._design = Design(given, [*own, *shared], columns.mean)
        bound._n_own = 1 + sum(term.name in own for term in bound._design.terms)
        bound._errors = FAMILIES[self.family](columns)
        bound._reader = Reader(columns, bound._design, bound._errors, self.trials, self.offset)
        return bound

    def check(self, batch: Batch) -> None:
        self._reader.check_trials(batch)
        reason = f"but a {self._errors.label} response needs {self._errors.needs}"
        wrong = self._errors.refuses(self._reader.response(batch))[:, None]
        self.refuse_cells(batch, wrong, f"{reason}; correct the cell, or use another family")

    def lacks(self, ability: Ability) -> str | None:
        if ability == "marginals":
            reason = (
                "a Regression gives each row its own distribution, so a cluster has no histogram to test; "
            )
            return Advice(reason, USE_A_SEARCH)
        return super().lacks(ability)

    # The parameters

    @property
    def _n_shared(self) -> int:
        return len(self._design) - self._n_own

    def _standard(self, parameters: Parameters) -> Tensor:
        """(K, p) all the coefficients, in standard form."""
        names = ("coefficients", "shared_coefficients")[: 1 + bool(self._n_shared)]
        return self._design.to_standard(torch.cat([parameters[name] for name in names], 1))

    def _named(self, standard: Tensor) -> Parameters:
        own, shared = self._design.to_user(standard).tensor_split([self._n_own], 1)
        return (
            {"coefficients": own, "shared_coefficients": shared} if self._n_shared else {"coefficients": own}
        )

    def domains(self) -> dict[str, constraints.Constraint]:
        return dict.fromkeys(self._errors.extras, constraints.positive)

    def units(self) -> dict[str, Tensor]:
        units = self._errors.unit() * self._design.units()
        return {"coefficients": units[: self._n_own], "shared_coefficients": units[self._n_own :]}

    def n_parameters(self, parameters: Parameters) -> int:
        return len(parameters["coefficients"]) * (self._n_own + len(self._errors.extras)) + self._n_shared

    def project(self, parameters: Parameters, weights: Tensor) -> Parameters:
        if not self._n_shared:
            return parameters
        standard = self._standard(parameters)
        standard[:, self._n_own :] = weights @ standard[:, self._n_own :] / weights.sum()
        return {**parameters, **self._named(standard)}

    # The two steps

    def scorer(self, parameters: Parameters) -> Callable[[Batch], Scores]:
        standard = self._standard(parameters)

        def score(batch: Batch) -> Scores:
            # Always float64: for large counts, the density is a small difference of large terms.
            rows = self._reader.rows(batch)
            predictor = rows.predictor(standard)
            log_density = self._errors.log_density(parameters, predictor, rows.response) + rows.base
            if rows.observed is not None:
                log_density = log_density.where(rows.observed, 0.0)

            def statistics(weights: Tensor) -> Statistics:
                return self._statistics(batch, rows, parameters, standard, predictor, rows.counted(weights))

            return Scores(log_density.to(batch.dtype).T, statistics)

        return score

    def log_density(self, parameters: Parameters, x: Tensor) -> Tensor:
        return self.scorer(parameters)(Batch(x)).log_density

    def _statistics(
        self,
        batch: Batch,
        rows: Rows,
        parameters: Parameters,
        standard: Tensor,
        predictor: Tensor,
        weights: Tensor,
    ) -> Statistics:
        slopes, counts = self._errors.slopes(parameters, predictor, rows.response, weights), weights.sum(1)
        value = torch.zeros_like(counts) if slopes.value is None else slopes.value
        curvature = weighted_squares(rows.terms, slopes.curvature)
        found = {
            "counts": counts,
            "lines": Expansion(standard, value, slopes.slope @ rows.terms.T, curvature),
        }
        if not self._errors.is_quadratic:
            found["reach"] = self._reader.reach(batch, rows)
        if self._errors.can_separate:
            found["squares"] = weighted_squares(rows.terms, weights)
        return found | (slopes.statistics or {})

    def maximise(self, statistics: Statistics, previous: Parameters | None) -> Parameters:
        """One Newton step for the coefficients, and the family's own parameters beside it."""
        assert previous is not None  # `start` makes the first parameters.
        errors, lines = self._errors, statistics["lines"].around(self._standard(previous))
        step = self._full_step(lines, previous)
        if not errors.is_quadratic:
            length = safe_length(statistics["reach"].largest_change(step)) * errors.caution(
                statistics, previous
            )
            step = step * (length.min() if self._n_shared else length[:, None])
        fitted = lines.around(lines.origin + step)
        return {**self._named(fitted.origin), **errors.maximise(statistics, previous, fitted)}

    def expected_log_density(self, parameters: Parameters, statistics: Statistics) -> Tensor:
        """A lower bound on it that touches it where the statistics were made, which serves EM as well."""
        lines, standard = statistics["lines"], self._standard(parameters)
        change = (
            None if self._errors.is_quadratic else statistics["reach"].largest_change(standard - lines.origin)
        )
        return self._errors.expected(statistics, parameters, lines.least_at(standard, change)).sum()

    def _full_step(self, lines: Expansion, parameters: Parameters) -> Tensor:
        slope, curvature = lines.slope, lines.curvature
        if self._n_shared and (precision := self._errors.precision(parameters)) is not None:
            slope, curvature = slope * precision[:, None], curvature * precision[:, None, None]
        return newton_step(slope, curvature, self._n_shared)

    def row_width(self, n_components: int) -> int:
        return (n_components + 1) * (len(self._design) + 6)

    # Starting

    def features(self, batch: Batch) -> Tensor:
        """The response on the scale of the predictor, and the covariates that tell clusters apart."""
        rows = self._reader.rows(batch)
        heights, shares = self._reader.heights(rows)[0], rows.weights / rows.weights.sum().clamp(min=1e-300)
        heights = heights - shares @ heights
        heights = heights / (shares @ heights.square()).sqrt().clamp(min=1e-100)
        # Together, the covariates count as much as the response.
        terms = rows.terms[1 : self._n_own] / max(self._n_own - 1, 1) ** 0.5
        return torch.cat([heights.where(rows.weights > 0, torch.nan)[None], terms]).T

    def _least_squares(self, rows: Rows, weights: Tensor) -> Tensor:
        """(K, p) standard coefficients for the linked responses, under ``weights`` (K, n)."""
        heights, precisions = self._reader.heights(rows)
        weights = weights * precisions
        level = (weights @ heights).sum() / weights.sum().clamp(min=1e-300)
        slope, curvature = (weights * (heights - level)) @ rows.terms.T, weighted_squares(rows.terms, weights)
        standard = newton_step(slope, curvature, self._n_shared)
        standard[:, 0] += level
        return standard

    def partitions(self, batch: Batch, n_components: int, starter: Starter) -> list[np.ndarray]:
        def residuals() -> Tensor:
            rows = self._reader.rows(batch)
            return (
                self._reader.heights(rows)[0] - self._least_squares(rows, rows.weights[None])[0] @ rows.terms
            )

        self._reader.check_rank(batch)
        return crossing_partitions(self, batch, n_components, starter, self._n_own, residuals)

    def start(self, batch: Batch, weights: Tensor) -> Parameters:
        self._reader.check_rank(batch)
        rows = self._reader.rows(batch)
        counted = rows.counted(weights)
        # A cluster that was given no response starts from all of them.
        counted = counted.where(counted.sum(1, keepdim=True) > 0, 1e-3 * counted.sum(0))
        standard = self._least_squares(rows, counted)
        shares = counted / counted.sum(1, keepdim=True).clamp(min=1e-300)
        parameters = self._named(standard) | self._errors.guess(
            rows.predictor(standard), rows.response, shares
        )
        # Only a few steps: a partition often separates, and EM could not come back from the limit.
        for _ in range(0 if self.family == "gaussian" and not self._n_shared else _STARTING_STEPS):
            standard = self._standard(parameters)
            statistics = self._statistics(
                batch, rows, parameters, standard, rows.predictor(standard), counted
            )
            parameters = self.maximise(statistics, parameters)
        return parameters

    # Responses given covariates

    def _means(self, parameters: Parameters, batch: Batch) -> Tensor:
        """(K, n) each row's expected response in each cluster."""
        rows = self._reader.rows(batch)
        return self._errors.mean(rows.predictor(self._standard(parameters)), rows.response.trials)

    def means(self, parameters: Parameters) -> Tensor:
        """At the mean of each numeric covariate, and the first level of each text one."""
        return self._means(parameters, average_row(self.columns))

    def impute(self, parameters: Parameters, batch: Batch, responsibilities: Tensor) -> Tensor:
        expected = (responsibilities * self._means(parameters, batch).T).sum(1, keepdim=True)
        return torch.where(batch.values.isnan(), expected, batch.values)

    def complete(
        self, parameters: Parameters, batch: Batch, labels: Tensor, rng: np.random.Generator
    ) -> Tensor:
        means, trials = (
            self._means(parameters, batch).gather(0, labels[None])[0],
            self._reader.rows(batch).response.trials,
        )
        extras = {name: parameters[name][labels].cpu().numpy() for name in self._errors.extras}
        draws = self._errors.draw(
            extras, means.cpu().numpy(), None if trials is None else trials.cpu().numpy(), rng
        )
        return torch.where(batch.values.isnan(), torch.as_tensor(draws).to(means)[:, None], batch.values)

    def sample(self, parameters: Parameters, labels: Tensor, rng: np.random.Generator) -> Tensor:
        return self.complete(
            parameters, Batch(self.columns.mean.new_full((len(labels), 1), torch.nan)), labels, rng
        )

    # Priors

    def prior(self, parameters: Parameters) -> Prior:
        """Normal coefficients and log-normal spreads, all wide.

        A change of one deviation in a covariate moves the predictor by about 2.5 deviations of a
        Gaussian or t response, or by 2.5 on a log or logit scale. At the average covariates, the
        predictor is as near to that of the average response.
        """
        n_components, spread = len(parameters["coefficients"]), _PRIOR_SPREAD * self._errors.unit()
        centre = self._reader.average_height()
        sites: dict[str, Distribution] = {
            "coefficients": self._design.prior(centre, spread, n_components, self._n_own),
            **{
                name: LogNormal(value.log().expand(n_components), _PRIOR_SPREAD)
                for name, value in self._errors.typical().items()
            },
        }
        if not self._n_shared:
            return Prior(sites, dict, dict)
        scales = self._design.scales[self._n_own :]
        sites["shared_coefficients"] = Normal(torch.zeros_like(scales), spread / scales)
        return Prior(
            sites,
            lambda values: (
                values | {"shared_coefficients": values["shared_coefficients"].expand(n_components, -1)}
            ),
            lambda fit: fit | {"shared_coefficients": fit["shared_coefficients"][0]},
        )

    # Reporting a fit

    def diagnose(self, parameters: Parameters, statistics: Statistics) -> list[Finding]:
        counts, lines, design, own = statistics["counts"], statistics["lines"], self._design, self._n_own
        squares, spread = statistics.get("squares", lines.curvature), self._errors.spread(parameters)
        findings = [] if spread is None else narrow_lines(*spread, counts, own, self.response)
        findings += arbitrary_coefficients(squares[:, :own, :own], design, self.response)
        if self._errors.can_separate:
            changes = statistics["reach"].largest_change(self._full_step(lines, parameters))
            findings += separations(lines, squares, counts, changes, own, design, self.response)
        return findings

    def describe(self) -> list[tuple[tuple[Any, ...], str]]:
        own, shared = self._predictors()
        parts = [f"{self._errors.label} regression on {listing(own) if own else 'an intercept'}"]
        parts += [f"shared {listing(shared)}"] * bool(shared)
        parts += [f"out of {self.trials!r}"] * (self.trials is not None)
        parts += [f"offset {self.offset!r}"] * (self.offset is not None)
        return [(self.columns.names, "; ".join(parts))]

    def profile(self, parameters: Parameters) -> dict[tuple[Any, str], Tensor]:
        values = [
            *parameters["coefficients"].T,
            *(parameters["shared_coefficients"].T if self._n_shared else ()),
        ]
        quantities = dict(zip(self._design.labels(), values, strict=True))
        quantities |= {name: parameters[name] for name in self._errors.extras}
        quantities["typical mean"] = self.means(parameters)[:, 0]
        return {(self.response, quantity): value for quantity, value in quantities.items()}


def _one_column(argument: str, name: Any) -> Any:
    if np.ndim(name) and not isinstance(name, tuple):
        raise TypeError(f"{argument} must be the name of one column of X, not a {type(name).__name__}")
    return name
