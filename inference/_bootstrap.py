"""Standard errors and intervals for any fit."""

import copy
import math
from functools import partial
from typing import TYPE_CHECKING, Any

from sklearn.base import clone

from mixmod._core import inputs
from mixmod._core.algorithm import Algorithm
from mixmod._core.draws import check_room
from mixmod._core.parallel import Held, replay, spread
from mixmod._core.posterior import Model
from mixmod._core.table import Table, as_table
from mixmod._errors import check_integer, warn
from mixmod._mixture import Mixture
from mixmod._preparation import make_problem
from mixmod.inference._default import default_algorithm
from mixmod.inference._resampling import Resampler, collect
from mixmod.inference.em import EM

if TYPE_CHECKING:
    from mixmod._constraints import Constraints

_REFITS_PER_TASK = 25  # Enough to hide the cost of preparing the rows.


def bootstrap(
    mixture: Mixture,
    X: Any,
    *,
    n_draws: int = 200,
    sample_weight: Any = None,
    labels: Any = None,
    constraints: "Constraints | None" = None,
    n_jobs: int | None = None,
    random_state: Any = None,
) -> Mixture:
    """A copy of a fitted mixture with ``draws_``, for `Mixture.intervals` and multiple imputation.

    Each draw is a refit under random row weights, started from the fit and aligned with it. The
    number of clusters and the component stay fixed. Refits use the mixture's algorithm if that
    climbs, as EM, AECM and CEM do, and otherwise the component's default.

    Args:
        mixture: the fit, which is left as it is.
        X: the rows that it was fitted to. So too ``sample_weight``, ``labels`` and ``constraints``.
        n_draws: the number of refits.
        n_jobs: the processes that share them; -1 is one for each core. If a Dask client is active,
            its workers do so instead.
        random_state: the seed of the weights; by default the mixture's own.

    Example:
        >>> bootstrap(Mixture(n_components=2).fit(X), X).intervals(0.95)
    """
    if not isinstance(mixture, Mixture):
        raise TypeError(
            f"bootstrap takes a fitted Mixture, such as a Search's best_, not {type(mixture).__name__}"
        )
    check_room(mixture._model, check_integer("n_draws", n_draws, 2), "lower n_draws")
    table = as_table(X).matching(mixture._encoding, "the mixture").resident()
    _check_same_rows(mixture, table, sample_weight)
    rng = inputs.generator(mixture.random_state if random_state is None else random_state)
    seeds = rng.integers(2**63, size=n_draws).tolist()
    groups = [seeds[first : first + _REFITS_PER_TASK] for first in range(0, n_draws, _REFITS_PER_TASK)]
    settings = clone(mixture).set_params(n_components=mixture.n_components_, init="auto", random_state=0)
    task = partial(_refit, settings, _climber(mixture), mixture._model, (sample_weight, labels, constraints))
    replicates: list[Model | None] = []
    held: list[Held] = []
    for outcome in spread(task, table, groups, n_jobs=n_jobs, progress=mixture.progress, noun="batch"):
        replicates += outcome.value
        held += outcome.warnings
    replay(held)
    draws, findings = collect(replicates)
    if draws is None:
        raise ValueError(findings[0].message)
    result = copy.deepcopy(mixture)
    result.draws_ = draws
    for finding in findings:
        result.warnings_.append(finding.message)
        warn(finding.message)
    return result


def _check_same_rows(mixture: Mixture, table: Table, sample_weight: Any) -> None:
    """Other rows would give intervals around another estimate."""
    found, fitted = mixture._totals(table, sample_weight), mixture.log_likelihood_
    if abs(found.log_likelihood - fitted) > 1e-4 * max(abs(fitted), found.weight) or math.isinf(
        found.log_likelihood
    ):
        raise ValueError(
            f"X has a log-likelihood of {found.log_likelihood:,.2f}, but the fitted rows had {fitted:,.2f}; "
            "pass the same rows and sample_weight as to fit"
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
    marks: tuple[Any, ...],
    table: Table,
    seeds: list[int],
) -> list[Model | None]:
    problem, _ = make_problem(settings, table, *marks)
    return list(map(Resampler(problem, algorithm, model), seeds))
