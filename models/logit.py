"""Mixing weights that depend on covariates."""

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from mixmod.extend import Columns, Finding, Mixing, Parameters, Prior, Statistics, listing
from mixmod.models._regression.design import MAX_TERMS, Design, check_present, column_list
from mixmod.models._regression.findings import separated_directions, separation
from mixmod.models._regression.newton import Expansion, Reach, newton_step, safe_length, weighted_squares

_PRIOR_SPREAD = 2.5
_LEAST_SAMPLE = 1000  # Starts see every row of data that have fewer.


class Logit(Mixing):
    """Weights from a multinomial logit: πₖ(w) ∝ exp(γₖ₀ + γₖ·w), for any component.

    The columns are conditioned on, not modelled. A text or category column becomes an indicator for
    each level but the first. With ``groups=``, they must be constant within a group.

    The mixture's ``parameters_`` gain ``mixing.coefficients`` (K, 1 + p), with the intercept first.
    Row k gives the log odds of cluster k against cluster 0, so row 0 is zero. ``weights_`` is the
    mean of the weights over the fitted rows.

    Args:
        columns: the names of the covariates. The names of an array's columns are their positions.

    Examples:
        >>> Mixture(Categorical(), n_components=3, mixing=Logit(["party"])).fit(answers)
    """

    _design: Design

    def __init__(self, columns: Sequence[Any]) -> None:
        self.columns = columns

    def conditions_on(self, names: Sequence[Any]) -> Sequence[Any]:
        columns = column_list("Logit", self.columns)
        if not columns:
            raise ValueError("Logit needs at least one column; for constant weights use mixing=None")
        check_present("Logit", columns, names)
        return columns

    def bind(self, given: Columns) -> Self:
        bound = super().bind(given)
        bound._design = Design(given, given.names, given.mean)
        return bound

    def start(self, x: Tensor, weights: Tensor) -> Parameters:
        """No slopes yet: a starting partition often separates, and EM could not come back from that."""
        counts, design = weights.sum(0), self._design
        if len(counts) * len(design) > 2 * MAX_TERMS:
            raise ValueError(
                f"{self!r} would have {len(counts) * len(design):,} coefficients, above the limit of "
                f"{2 * MAX_TERMS:,}; use fewer clusters, covariates or levels"
            )
        is_whole = len(x) == float(self.given.count[0]) or len(x) < _LEAST_SAMPLE
        design.check_rank(design.matrix(x), is_whole, repr(self))
        coefficients = counts.new_zeros(len(counts), len(design))
        coefficients[:, 0] = counts.clamp(min=1e-6 * float(counts.sum())).log()
        return self.project({"coefficients": coefficients})

    def log_weights(self, parameters: Parameters, x: Tensor) -> Tensor:
        return (
            (self._design.to_standard(parameters["coefficients"]) @ self._design.matrix(x)).log_softmax(0).T
        )

    def statistics(self, parameters: Parameters, x: Tensor, weights: Tensor) -> Statistics:
        """The expansion is in the coefficients of all clusters but the first, laid end to end."""
        standard, terms = self._design.to_standard(parameters["coefficients"]), self._design.matrix(x)
        chances, totals = (standard @ terms).softmax(0)[1:], weights.sum(1)
        slope = (weights.T[1:] - totals * chances) @ terms.T
        spread = (chances[:, None, :] * terms).flatten(0, 1)
        curvature = -(spread * totals) @ spread.T
        blocks = curvature.view(len(chances), len(terms), len(chances), len(terms)).diagonal(dim1=0, dim2=2)
        blocks.copy_(weighted_squares(terms, totals * chances * (1 - chances)).permute(1, 2, 0))
        origin = (standard[1:] - standard[0]).reshape(1, -1)
        return {
            "odds": Expansion(origin, totals.new_zeros(1), slope.reshape(1, -1), curvature[None]),
            "reach": Reach.of(terms, totals),
            "squares": weighted_squares(terms, totals[None])[0],
        }

    def maximise(self, statistics: Statistics, previous: Parameters) -> Parameters:
        """One Newton step for all clusters together."""
        standard = self._design.to_standard(self.project(previous)["coefficients"])
        if len(standard) > 1:
            step, change = self._full_step(statistics, standard)
            standard = standard + safe_length(change) * step
        return {"coefficients": self._design.to_user(standard)}

    def _full_step(self, statistics: Statistics, standard: Tensor) -> tuple[Tensor, Tensor]:
        """(K, p), and a bound on how far it moves any row's log odds between two clusters."""
        odds = statistics["odds"].around(standard[1:].reshape(1, -1))
        # Once every row is certain, the curvature is all rounding error.
        least = 1e-14 * statistics["counts"].sum() * torch.eye(odds.slope.shape[1]).to(standard)
        step = newton_step(odds.slope, odds.curvature + least).view_as(standard[1:])
        step = torch.cat([torch.zeros_like(step[:1]), step])
        return step, statistics["reach"].largest_change(step[:, None] - step).max()

    def n_parameters(self, parameters: Parameters) -> int:
        return parameters["coefficients"][1:].numel()

    def units(self) -> dict[str, Tensor]:
        return {"coefficients": self._design.units()}

    def project(self, parameters: Parameters) -> Parameters:
        return {**parameters, "coefficients": parameters["coefficients"] - parameters["coefficients"][0]}

    def prior(self, parameters: Parameters) -> Prior | None:
        """The log odds at the average covariates, and their change over one deviation, are N(0, 2.5²)."""
        count, size = parameters["coefficients"].shape
        first = parameters["coefficients"].new_zeros(1, size)
        if count == 1:
            return Prior({}, lambda sites: {"coefficients": first}, lambda fit: {})
        return Prior(
            {"coefficients": self._design.prior(0.0, _PRIOR_SPREAD, count - 1, size)},
            lambda sites: {"coefficients": torch.cat([first, sites["coefficients"]])},
            lambda fit: {"coefficients": self.project(fit)["coefficients"][1:]},
        )

    def diagnose(self, parameters: Parameters, statistics: Statistics) -> list[Finding]:
        standard = self._design.to_standard(self.project(parameters)["coefficients"])
        if len(standard) == 1:
            return []
        squares = torch.block_diag(*[statistics["squares"]] * (len(standard) - 1))
        change, total = self._full_step(statistics, standard)[1], statistics["counts"].sum()
        odds, jumps = statistics["odds"], self._design.jumps.repeat(len(standard) - 1)
        found = separated_directions(
            odds.curvature, squares[None], total[None], change[None], odds.origin, jumps
        )
        names = [self._design.involved(each.view(len(standard) - 1, -1).abs().amax(0)) for _, each in found]
        return [separation(f"the weights: {name} rules a cluster out") for name in names]

    def describe(self) -> str:
        return f"logit in {listing(self.given.names)}"

    def profile(self, parameters: Parameters) -> dict[tuple[Any, str], Tensor]:
        labels = ((None, f"log odds {label}") for label in self._design.labels())
        return dict(zip(labels, parameters["coefficients"].T, strict=True))
