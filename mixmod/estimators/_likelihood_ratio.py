"""The parametric bootstrap test of one mixture against a larger one (McLachlan 1987)."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from mixmod._core.data import inputs
from mixmod._core.data.parallel import spread
from mixmod._core.data.sources import as_table
from mixmod._core.data.table import Table
from mixmod._core.errors import check_integer, warn
from mixmod._core.modes import in_plain_modes
from mixmod.estimators._conditional import sample_given
from mixmod.estimators._mixture import Mixture
from mixmod.estimators._rows import Given
from mixmod.estimators._state import Fit, fit_of

_MOST_ROWS = 10_000_000
_MOST_LOST_SHARE = 0.05


@dataclass(frozen=True)
class LikelihoodRatio:
    """The result of `likelihood_ratio_test`.

    Attributes:
        statistic: twice the log-likelihood that the alternative gains on the data.
        p_value: (1 + the replicates that gain as much) / (1 + the replicates).
        replicates: the statistic on each data set that was drawn from the null model.
        null: the null model, fitted to the data.
        alternative: likewise the alternative.
    """

    statistic: float
    p_value: float
    replicates: np.ndarray = field(repr=False)
    null: Mixture = field(repr=False)
    alternative: Mixture = field(repr=False)


@in_plain_modes
def likelihood_ratio_test(
    null: Mixture,
    alternative: Mixture,
    X: Any,
    n_replicates: int = 199,
    *,
    sample_weight: Any = None,
    groups: Any = None,
    n_observations: float | None = None,
    n_jobs: int | None = None,
    random_state: Any = None,
) -> LikelihoodRatio:
    """Test whether ``alternative`` fits better than it would by chance if ``null`` were true.

    For a number of clusters, twice the gain in log-likelihood is not χ². So its distribution is found by
    fitting both models to data drawn from the fitted null, with the covariates, groups and missing cells
    of ``X``. The larger model also starts from the smaller one's clusters, so that it does not lose by a
    poor start.

    Args:
        null: the smaller model, fitted or not. It is left as it is; a copy is fitted.
        alternative: a model that contains it, such as the same with one more cluster.
        X: the rows. ``sample_weight``, ``groups`` and ``n_observations`` are as in `Mixture.fit`.
        n_replicates: the data sets to draw. The least possible p-value is 1 / (1 + this).
        n_jobs: the processes that share them; -1 is one for each core.
        random_state: the seed; by default that of ``null``.

    Examples:
        >>> likelihood_ratio_test(Mixture(Gaussian("E"), 1), Mixture(Gaussian("E"), 2), x).p_value
    """
    for name, mixture in (("null", null), ("alternative", alternative)):
        if not isinstance(mixture, Mixture):
            raise TypeError(f"{name} must be a Mixture, not {mixture!r}")
    check_integer("n_replicates", n_replicates)
    table, given = as_table(X), Given(sample_weight, groups=groups, n_observations=n_observations)
    table = Table(table.read(slice(None)))
    given.warn_unless_counts(table.n_rows, "the likelihood-ratio test")
    rng = inputs.generator(null.random_state if random_state is None else random_state)
    seeds = rng.integers(2**63, size=n_replicates + 1).tolist()

    def observed(rows: Table, seed: int) -> tuple[Mixture, Mixture]:
        return _fit_both(null, alternative, rows, Given(given.weights(rows.n_rows), groups=groups), seed)

    smaller, larger = next(spread(observed, table, seeds[:1])).value
    _check_pair(smaller, larger)
    for message in dict.fromkeys([*smaller.warnings_, *larger.warnings_]):
        warn(message)
    task = _Replicate(null, alternative, fit_of(smaller), given)
    outcomes = spread(task, table, seeds[1:], n_jobs=n_jobs, progress=null.progress, noun="replicate")
    replicates = np.array([outcome.value for outcome in outcomes])
    replicates = replicates[np.isfinite(replicates)]
    if (lost := n_replicates - len(replicates)) > _MOST_LOST_SHARE * n_replicates:
        warn(
            f"{lost} of {n_replicates} replicates had no sound fit and were left out, so the p-value is rough"
        )
    statistic = _gain(smaller, larger)
    p_value = (1 + int((replicates >= statistic).sum())) / (1 + len(replicates))
    return LikelihoodRatio(statistic, p_value, replicates, smaller, larger)


@dataclass(frozen=True)
class _Replicate:
    """From a seed to the statistic on data drawn from ``truth``; NaN if they have no sound fit."""

    null: Mixture
    alternative: Mixture
    truth: Fit
    given: Given

    def __call__(self, table: Table, seed: int) -> float:
        rng, weights = np.random.default_rng(seed), self.given.weights(table.n_rows)
        rows = np.arange(table.n_rows) if weights is None else _copies(weights, rng)
        groups = None if self.given.groups is None else self.given.group_codes(table)[rows]
        like = table.read(rows)
        # Rounding the draws of a continuous family to a column's integer type would change the null.
        dtypes = self.truth.encoding.dtypes
        pairs = zip(dtypes or (), self.truth.encoding.levels, strict=False)
        exact = dtypes and tuple(np.dtype(float) if levels is None else dtype for dtype, levels in pairs)
        truth = replace(self.truth, encoding=replace(self.truth.encoding, dtypes=exact))
        drawn = sample_given(truth, like, groups, rng)[0]
        drawn = drawn.mask(pd.isna(like)) if table.is_frame else np.where(np.isnan(like), np.nan, drawn)
        own = Given(groups=self.given.groups if self.given.group_column else groups)
        try:
            smaller, larger = _fit_both(self.null, self.alternative, Table(drawn), own, seed)
        except ValueError:
            return np.nan
        # If every larger fit collapses, the extra clusters have found nothing.
        return np.nan if smaller.degenerate_ else 0.0 if larger.degenerate_ else _gain(smaller, larger)


def _copies(weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The row that each observation of a replicate is like."""
    total = round(weights.sum())
    if not 1 <= total <= _MOST_ROWS:
        raise ValueError(
            f"the weights add up to {total:,}, but a replicate holds from 1 to {_MOST_ROWS:,} rows"
        )
    counts = (
        np.rint(weights) if inputs.are_counts(weights) else rng.multinomial(total, weights / weights.sum())
    )
    return np.repeat(np.arange(len(weights)), counts.astype(np.int64))


def _fit_both(
    null: Mixture, alternative: Mixture, table: Table, given: Given, seed: int
) -> tuple[Mixture, Mixture]:
    def fitted(model: Mixture, init: Any) -> Mixture:
        copy = clone(model).set_params(random_state=seed, checkpoint=None, init=init)
        return copy.fit(table, **given.keywords())

    def own_start(model: Mixture) -> Any:
        return model.init if isinstance(model.init, str) else "auto"  # A partition is of other rows.

    smaller = fitted(null, own_start(null))
    candidates = [fitted(alternative, own_start(alternative))]
    for partition in _refinements(smaller, table, alternative.n_components):
        try:
            candidates.append(fitted(alternative, partition))
        except ValueError:
            continue
    return smaller, max(candidates, key=lambda fit: (not fit.degenerate_, fit.log_likelihood_))


def _refinements(smaller: Mixture, table: Table, n_components: int) -> Iterator[np.ndarray]:
    """The smaller fit's partition, with each of its clusters in turn cut into as many more as are needed."""
    labels, extra = np.asarray(smaller.labels_), n_components - smaller.n_components_
    if extra <= 0:
        yield from [labels] * (extra == 0)
        return
    fit = fit_of(smaller)
    features = np.nan_to_num(fit.rows(table).per_row(fit.component.features))
    kinds = np.array(fit.component.kinds(fit.model.parameters))
    first = int((kinds == 0).sum())  # It is the first kind that gains clusters, and the others move up.
    for cluster in range(first):
        members = np.flatnonzero(labels == cluster)
        if len(members) > 2 * extra + 2:
            centred = features[members] - features[members].mean(0)
            along = centred @ np.linalg.svd(centred, full_matrices=False)[2][0]
            partition = np.where(labels >= first, labels + extra, labels)
            for number, piece in enumerate(np.array_split(members[np.argsort(along)], extra + 1)[1:]):
                partition[piece] = first + number
            yield partition


def _gain(smaller: Mixture, larger: Mixture) -> float:
    """The larger model contains the smaller, so a negative gain is only a run that stopped short."""
    return max(2 * (larger.log_likelihood_ - smaller.log_likelihood_), 0.0)


def _check_pair(smaller: Mixture, larger: Mixture) -> None:
    for name, fit in (("null", smaller), ("alternative", larger)):
        if fit.degenerate_:
            raise ValueError(
                f"the {name} has no sound fit, so its likelihood means nothing: {fit.warnings_[0]}"
            )
    if larger.n_parameters_ <= smaller.n_parameters_:
        raise ValueError(
            f"the alternative has {larger.n_parameters_} parameters and the null {smaller.n_parameters_}, "
            "but it must be the larger; swap them, or compare models that are not nested by BIC"
        )
    if smaller.component_.columns.names != larger.component_.columns.names:
        raise ValueError(
            "the two models must model the same columns, or their likelihoods cannot be compared"
        )
