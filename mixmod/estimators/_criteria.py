"""How well a fitted mixture accounts for some rows: its likelihood, criteria, entropy and G²."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import chdtrc

from mixmod._core.contract.batch import Batch
from mixmod._core.data.sources import as_table
from mixmod._core.engine.prediction import Totals
from mixmod._core.errors import listing, warn
from mixmod._core.modes import in_plain_modes
from mixmod.estimators._rows import Given
from mixmod.estimators._state import MixtureState, fit_of


class GSquared(NamedTuple):
    """A latent class model against the table of all patterns of answers.

    Attributes:
        statistic: G² = 2 Σ observed · log(observed / expected).
        dof: the residual degrees of freedom: the table's cells, less one, less the free parameters.
        p_value: from the χ² distribution, which is a poor guide if many cells are nearly empty.
    """

    statistic: float
    dof: int
    p_value: float


class Criteria(MixtureState):
    """The scores of `Mixture`. Their arguments mean what they do for `fit`."""

    def score(self, X: Any, y: Any = None, sample_weight: Any = None, *, groups: Any = None) -> float:
        """The mean of `score_samples`."""
        totals = self._totals(X, Given(sample_weight, groups=groups))
        return totals.log_likelihood / totals.weight

    def bic(
        self, X: Any, sample_weight: Any = None, *, groups: Any = None, n_observations: Any = None
    ) -> float:
        """The Bayesian information criterion, -2·log L + p·log n, where n counts rows. Lower is better."""
        return self._counted("BIC", X, sample_weight, groups, n_observations).bic(self.n_parameters_)

    def aic(
        self, X: Any, sample_weight: Any = None, *, groups: Any = None, n_observations: Any = None
    ) -> float:
        """Akaike's information criterion, -2·log L + 2·p. Lower is better."""
        return self._counted("AIC", X, sample_weight, groups, n_observations).aic(self.n_parameters_)

    def icl(
        self, X: Any, sample_weight: Any = None, *, groups: Any = None, n_observations: Any = None
    ) -> float:
        """BIC minus twice the sum of the rows' top log probabilities, to punish overlap. Lower is better."""
        return self._counted("ICL", X, sample_weight, groups, n_observations).icl(self.n_parameters_)

    def sabic(
        self, X: Any, sample_weight: Any = None, *, groups: Any = None, n_observations: Any = None
    ) -> float:
        """The sample-size-adjusted BIC, with (n + 2) / 24 in place of n (Sclove 1987). Lower is better."""
        return self._counted("SABIC", X, sample_weight, groups, n_observations).sabic(self.n_parameters_)

    def entropy(self, X: Any, sample_weight: Any = None, *, groups: Any = None) -> float:
        """The doubt about the clusters, -Σ r·log r over the probabilities r of all rows, or of all groups."""
        return self._totals(X, Given(sample_weight, groups=groups)).entropy

    def relative_entropy(self, X: Any, sample_weight: Any = None, *, groups: Any = None) -> float:
        """1 - `entropy` / (n·log K): one if every label is certain, and zero if none is known."""
        return self._totals(X, Given(sample_weight, groups=groups)).relative_entropy(self.n_components_)

    @in_plain_modes
    def g_squared(self, X: Any, sample_weight: Any = None, *, n_observations: Any = None) -> GSquared:
        """The likelihood-ratio test of a latent class model's fit, from the rows that answer every item.

        If the weights depend on covariates, the expected counts use their mean over those rows.
        """
        fit, table, given = fit_of(self), as_table(X), Given(sample_weight, n_observations=n_observations)
        columns = fit.component.columns
        if numeric := [name for name, own in zip(columns.names, columns.levels, strict=True) if own is None]:
            raise ValueError(f"G² compares counts of patterns of levels, but {listing(numeric)} hold numbers")
        if hasattr(self, "n_groups_") or fit.component.responses():
            raise ValueError("G² needs independent rows with one table of patterns; compare such fits by BIC")
        given.warn_unless_counts(table.n_rows, "G²")
        data, _ = fit.read(table, given)
        cells, weights = np.asarray(data.per_row(lambda batch: batch.values)), given.weights(table.n_rows)
        weights = np.ones(len(cells)) if weights is None else weights
        used = ~np.isnan(cells).any(1) & (weights > 0)
        if not used.any():
            raise ValueError("G² needs rows that answer every item, but there are none")
        if left_out := np.count_nonzero(weights) - used.sum():
            warn(f"G² leaves out the {left_out:,} row(s) with a missing answer")
        priors = data.per_row(
            lambda batch: fit.specification.log_weights(fit.model, batch).expand(len(batch), -1)
        )
        shares = weights[used] @ np.exp(np.asarray(priors)[used])
        patterns, which = np.unique(cells[used], axis=0, return_inverse=True)
        observed = np.bincount(which.ravel(), weights[used])
        batch = Batch(torch.as_tensor(patterns).to(fit.model.weights))
        log_density = fit.component.scorer(fit.model.parameters)(batch).log_density.cpu()
        log_expected = (log_density + torch.as_tensor(shares).log()).logsumexp(1).numpy()
        statistic = 2 * float(observed @ (np.log(observed) - log_expected))
        dof = math.prod(len(own or ()) for own in columns.levels) - 1 - self.n_parameters_
        return GSquared(
            statistic, dof, float(chdtrc(float(min(dof, 10**300)), statistic)) if dof > 0 else math.nan
        )

    def _counted(self, name: str, X: Any, sample_weight: Any, groups: Any, n_observations: Any) -> Totals:
        table, given = as_table(X), Given(sample_weight, groups=groups, n_observations=n_observations)
        given.warn_unless_counts(table.n_rows, name)
        return self._totals(table, given)

    def _totals(self, X: Any, given: Given) -> Totals:
        fit = fit_of(self)
        if given.groups is None and hasattr(self, "n_groups_"):
            warn("the mixture was fitted with groups, but these rows are scored one by one; pass groups=")
        return fit.totals(X, given)
