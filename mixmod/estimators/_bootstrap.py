"""Standard errors and intervals for any fit."""

import copy
import math
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from sklearn.base import clone

from mixmod._core.contract.model import Model
from mixmod._core.data import inputs
from mixmod._core.data.parallel import Held, replay, spread
from mixmod._core.data.sources import as_table
from mixmod._core.data.table import Table
from mixmod._core.engine.algorithm import Algorithm
from mixmod._core.engine.constraints import Constraints
from mixmod._core.errors import check_integer, warn
from mixmod._core.modes import in_plain_modes
from mixmod.estimators._base import innermost
from mixmod.estimators._mixture import Mixture
from mixmod.estimators._preparation import prepare
from mixmod.estimators._rows import Given
from mixmod.estimators._state import fit_of
from mixmod.inference._default import default_algorithm
from mixmod.inference._resampling import Resampler, check_room, collect
from mixmod.inference.em import EM

Fitted = TypeVar("Fitted")

_REFITS_PER_TASK = 25  # Enough to hide the cost of preparing the rows.


@in_plain_modes
def bootstrap(
    mixture: Fitted,
    X: Any,
    *,
    n_draws: int = 200,
    sample_weight: Any = None,
    labels: Any = None,
    constraints: Constraints | None = None,
    groups: Any = None,
    n_observations: float | None = None,
    n_jobs: int | None = None,
    random_state: Any = None,
) -> Fitted:
    """A copy of a fitted mixture with ``draws_``, for `Mixture.intervals` and multiple imputation.

    Each draw is a refit under random row weights, started from the fit and aligned with it. The
    number of clusters and the component stay fixed. Refits use the mixture's algorithm if that
    climbs, as EM, AECM and CEM do, and otherwise the component's default.

    Args:
        mixture: a fitted `Mixture` or `Search`, which is left as it is.
        X: the rows that it was fitted to. So too ``sample_weight``, ``labels``, ``constraints``,
            ``groups`` and ``n_observations``. With groups, it is whole groups that are weighted at random.
        n_draws: the number of refits.
        n_jobs: the processes that share them; -1 is one for each core. If a Dask client is active,
            its workers do so instead.
        random_state: the seed of the weights; by default the mixture's own.

    Examples:
        >>> bootstrap(Mixture(n_components=2).fit(X), X).intervals(0.95)
    """
    fit, original, given = (
        fit_of(mixture),
        innermost(mixture),
        Given(sample_weight, labels, constraints, groups, n_observations),
    )
    if original.inference_ is None:
        raise ValueError("the parameters of this mixture were given or edited, not estimated; fit it first")
    check_room(fit.model, check_integer("n_draws", n_draws, 2), "lower n_draws")
    table = as_table(X)
    given.warn_unless_counts(table.n_rows, "the bootstrap")
    given = given if groups is None else replace(given, groups=given.group_codes(table))
    table = table.matching(fit.encoding, "the mixture").resident()
    _check_same_rows(original, table, given)
    rng = inputs.generator(original.random_state if random_state is None else random_state)
    seeds = rng.integers(2**63, size=n_draws).tolist()
    batches = [seeds[first : first + _REFITS_PER_TASK] for first in range(0, n_draws, _REFITS_PER_TASK)]
    settings = clone(original).set_params(n_components=original.n_components_, init="auto", random_state=0)
    task = partial(
        _refit,
        settings,
        _climber(original),
        fit.in_fitted_order(fit.model),
        fit.with_fitted_labels(given, table.n_rows),
    )
    replicates: list[Model | None] = []
    held: list[Held] = []
    for outcome in spread(task, table, batches, n_jobs=n_jobs, progress=original.progress, noun="batch"):
        replicates += outcome.value
        held += outcome.warnings
    replay(held)
    if fit.order is not None:  # Fixed values and priors are for the clusters' first numbers.
        replicates = [each and fit.specification.select(each, fit.order) for each in replicates]
    draws, findings = collect(replicates)
    if draws is None:
        raise ValueError(findings[0].message)
    result = copy.deepcopy(mixture)
    innermost(result).draws_ = draws
    for finding in findings:
        innermost(result).warnings_.append(finding.message)
        warn(finding.message)
    return result


def _check_same_rows(mixture: Mixture, table: Table, given: Given) -> None:
    """Other rows would give intervals around another estimate."""
    found, fitted = fit_of(mixture).totals(table, given), mixture.log_likelihood_
    if abs(found.log_likelihood - fitted) > 1e-4 * max(abs(fitted), found.weight) or math.isinf(
        found.log_likelihood
    ):
        raise ValueError(
            f"X has a log-likelihood of {found.log_likelihood:,.2f}, but the fitted rows had {fitted:,.2f}; "
            "pass the same rows, sample_weight and groups as to fit"
        )


def _climber(mixture: Mixture) -> Algorithm:
    used = getattr(mixture.inference_, "inner", None) or mixture.inference_
    chosen = clone(used) if used.monotone else default_algorithm(mixture.component_)()
    # Refits are short, and plain steps would end them too near the fit.
    return chosen.set_params(accelerate=True) if isinstance(chosen, EM) else chosen


def _refit(
    settings: Mixture,
    algorithm: Algorithm,
    model: Model,
    given: Given,
    table: Table,
    seeds: list[int],
) -> list[Model | None]:
    problem = prepare(settings, table, given).problem
    return list(map(Resampler(problem, algorithm, model), seeds))
