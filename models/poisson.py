"""Independent Poisson counts."""

from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Dirichlet, LogNormal, constraints

from mixmod.extend import Batch, Columns, Component, Parameters, Prior, Statistics, listing
from mixmod.models._edges import blurred
from mixmod.models._independent import Independent, Terms, moved, ratio

_STRUCTURES = {
    "free": "a rate for each cluster and column",
    "per_cluster": "one rate for each cluster",
    "proportional": "rates in the same proportions in every cluster",
}
_FLOOR = 1e-12  # No rate is zero, so that no new row is impossible.
_MAX_SWEEPS = 200
_PRIOR_ROWS = 0.01  # A whole average row would swamp a cluster whose rate is far below the average.


class Poisson(Independent):
    """Counts that are independent within a cluster: xⱼ | k ~ Poisson(λₖⱼ).

    The one parameter is ``rates`` (K, d).

    Args:
        structure: ``"free"``; ``"per_cluster"``, where a cluster's columns share one rate λₖ; or
            ``"proportional"``, where λₖⱼ = λₖ·λⱼ and clusters differ only in their overall level.

    Examples:
        >>> Mixture(Poisson(), n_components=2).fit(counts)
    """

    def __init__(self, structure: str = "free") -> None:
        self.structure = structure

    def bind(self, columns: Columns) -> Self:
        if not isinstance(self.structure, str) or self.structure not in _STRUCTURES:
            raise ValueError(f"structure must be one of {listing(_STRUCTURES)}, not {self.structure!r}")
        return super().bind(columns)

    def check(self, batch: Batch) -> None:
        wrong = (batch.values < 0) | (batch.values.frac() > 0)
        self.refuse_cells(
            batch, wrong, "but Poisson needs whole numbers from 0; correct the cell, or use another family"
        )

    def domains(self) -> dict[str, constraints.Constraint]:
        # Not "positive": on a log scale, a rate on its way to zero would steer the acceleration.
        return {"rates": constraints.nonnegative}

    def units(self) -> dict[str, Tensor]:
        return {"rates": self.columns.std}

    def n_parameters(self, parameters: Parameters) -> int:
        n_components, d = parameters["rates"].shape
        # MixAll's convention for "proportional", so that BIC agrees with it: the scale that λₖ and λⱼ
        # can trade is counted.
        counts = {"free": n_components * d, "per_cluster": n_components, "proportional": n_components + d}
        return counts[self.structure]

    def _terms(self, batch: Batch) -> Terms:
        # Always float64: for large counts, the density is a small difference of large terms.
        observed = batch.values.T >= 0
        counts = batch.values.T.where(observed, 0.0)
        return Terms(torch.cat([observed.to(counts), counts]), -torch.lgamma(counts + 1).sum(0))

    def _coefficients(self, parameters: Parameters) -> Tensor:
        rates = parameters["rates"]
        return torch.cat([-rates, rates.clamp(min=1e-300).log()], 1)

    def start(self, batch: Batch, weights: Tensor) -> Parameters:
        return super().start(batch, blurred(weights))

    def maximise(self, statistics: Statistics, previous: Parameters | None) -> Parameters:
        exposures, totals = self.posterior_sums(statistics).chunk(2, 1)
        rates = self.columns.mean.expand_as(totals) if previous is None else previous["rates"]
        return {"rates": self._rates(totals, exposures, rates.clamp(min=_FLOOR))}

    def _rates(self, totals: Tensor, exposures: Tensor, rates: Tensor) -> Tensor:
        """The likeliest rates for (K, d) total counts and numbers of observed cells, from ``rates``."""
        if self.structure == "free":
            return ratio(totals, exposures, rates).clamp(min=_FLOOR)
        if self.structure == "per_cluster":
            levels = ratio(totals.sum(1), exposures.sum(1), rates.mean(1)).clamp(min=_FLOOR)
            return levels[:, None].repeat(1, rates.shape[1])
        # Each factor is exact given the other. One sweep is enough unless cells are missing.
        levels, shares = rates.sum(1), rates.sum(0) / rates.sum()
        for _ in range(_MAX_SWEEPS):
            before = shares
            levels = ratio(totals.sum(1), exposures @ shares, levels).clamp(min=_FLOOR)
            shares = ratio(totals.sum(0), levels @ exposures, shares).clamp(min=_FLOOR)
            if torch.allclose(shares, before, rtol=1e-12, atol=0):
                break
        return torch.outer(levels, shares)

    def project(self, parameters: Parameters, weights: Tensor) -> Parameters:
        rates = parameters["rates"].clamp(min=_FLOOR)
        exposures = weights[:, None].expand_as(rates)
        return {"rates": self._rates(rates * exposures, exposures, rates)}

    def sample(self, parameters: Parameters, labels: Tensor, rng: np.random.Generator) -> Tensor:
        rates = parameters["rates"][labels]
        return torch.as_tensor(rng.poisson(rates.cpu().numpy())).to(rates)

    def means(self, parameters: Parameters) -> Tensor:
        return parameters["rates"]

    def features(self, batch: Batch) -> Tensor:
        """Twice the root of a count has a variance near one, whatever its rate (Anscombe 1948)."""
        roots = 2 * (batch.values.clamp(min=0) + 0.375).sqrt()
        return roots - 2 * (self.columns.mean + 0.375).sqrt()

    def marginal_cdf(self, parameters: Parameters, x: Tensor) -> Tensor:
        above = (x.floor() + 1)[:, None]
        return torch.special.gammaincc(above.clamp(min=1), parameters["rates"]).masked_fill(above < 1, 0.0)

    def shift(self, parameters: Parameters, column: int, deviations: float) -> Parameters:
        rates = parameters["rates"].clamp(min=_FLOOR)
        factors = moved(rates[:, column], deviations * rates[:, column].sqrt())
        # A constrained structure can only move a cluster's columns together.
        affected = [column] if self.structure == "free" else list(range(rates.shape[1]))
        rates[:, affected] *= factors[:, None]
        return {"rates": rates}

    def holding(self, fixed: Parameters) -> Component | None:
        return self if self.structure == "free" else None

    def conjugate(self, pooled: Parameters) -> Component:
        """Gamma priors that are worth a hundredth of an average row."""
        rates = pooled["rates"][0]
        return self.with_extra_sums(_PRIOR_ROWS * torch.cat([torch.ones_like(rates), rates]))

    def prior(self, parameters: Parameters) -> Prior:
        return self.over_sites(self._default_prior(parameters))

    def _default_prior(self, parameters: Parameters) -> Prior:
        """Rates are log-normal, within a factor of about 150 of their column's mean."""
        n_components, d = parameters["rates"].shape
        typical = torch.maximum(self.columns.mean, 1 / self.columns.count)

        def around(centre: Tensor) -> LogNormal:
            return LogNormal(centre.log().expand(n_components, *centre.shape), 2.5)

        def inside(fit: Parameters) -> Tensor:
            return torch.maximum(fit["rates"], 1e-6 * typical)

        if self.structure == "free":
            return Prior({"rates": around(typical)}, dict, lambda fit: {"rates": inside(fit)})
        if self.structure == "per_cluster" or d == 1:
            return Prior(
                {"levels": around(typical.mean())},
                lambda sites: {"rates": sites["levels"][:, None].expand(-1, d)},
                lambda fit: {"levels": inside(fit).mean(1)},
            )
        return Prior(
            {"levels": around(typical.sum()), "shares": Dirichlet(torch.ones_like(typical))},
            lambda sites: {"rates": torch.outer(sites["levels"], sites["shares"])},
            lambda fit: {"levels": inside(fit).sum(1), "shares": inside(fit).sum(0) / inside(fit).sum()},
        )

    def describe(self) -> list[tuple[tuple[Any, ...], str]]:
        return [(self.columns.names, f"Poisson, {_STRUCTURES[self.structure]}")]

    def profile(self, parameters: Parameters) -> dict[tuple[Any, str], Tensor]:
        return Component.profile(self, {"rate": parameters["rates"]})
