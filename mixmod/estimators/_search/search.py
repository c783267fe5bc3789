"""Choosing among mixtures by a criterion."""

import sys
from collections.abc import Callable, Mapping, Sequence
from functools import partial, wraps
from typing import Any, Self

from sklearn.base import DensityMixin, clone
from sklearn.model_selection import ParameterGrid

from mixmod._core.contract.mixing import Mixing
from mixmod._core.data import inputs
from mixmod._core.data.cube import shaped_like
from mixmod._core.data.parallel import held_back, replay, spread
from mixmod._core.data.sources import as_table
from mixmod._core.data.table import Table
from mixmod._core.engine.constraints import Constraints
from mixmod._core.errors import listing, warn
from mixmod._core.modes import in_plain_modes
from mixmod._core.persistent import Persistent, snapshot
from mixmod._core.threads import threads_for
from mixmod._describe.layout import Summary
from mixmod._describe.summaries import of_search
from mixmod.estimators._base import Wrapper, describe, held_by
from mixmod.estimators._mixture import Mixture
from mixmod.estimators._rows import Given
from mixmod.estimators._search.candidates import Entry, Examiner, can_screen
from mixmod.estimators._search.folds import make_folds
from mixmod.estimators._search.frames import read_once
from mixmod.estimators._search.standings import CRITERIA, Standings

_MOST_WITHOUT_SCREENING = 20


def _winners(method: Callable[..., Any]) -> Callable[..., Any]:
    """A method of `Mixture`, with its signature and docstring, that a search passes on to its winner."""

    @wraps(method)
    def forwarded(self: "Search", *arguments: Any, **keywords: Any) -> Any:
        result = getattr(winner := held_by(self), method.__name__)(*arguments, **keywords)
        return self if result is winner else result

    return forwarded


class Search(DensityMixin, Wrapper):
    """Fit a mixture for every setting in a grid, and keep the best.

    A candidate that fails, or whose fit is degenerate, is listed in ``results_`` and never wins.
    The winner's warnings are shown. So is one if any candidate failed, and one if a degenerate fit
    scored better than the winner. All are kept in ``warnings_``.

    With more than 20 candidates and ``n_init="auto"``, each is first screened from one start. The
    leaders, and their neighbours in ``n_components``, are then fitted in full. A number as
    ``n_init`` gives every candidate that many starts instead.

    Args:
        estimator: the `Mixture` whose settings vary. Its ``random_state`` seeds the search.
        grid: the values to try for each setting, or a list of such dicts. A key such as
            ``"component__n_factors"`` reaches inside the component or the algorithm.
        criterion: ``"bic"``, ``"icl"``, ``"aic"``, ``"sabic"``, or ``"held_out"`` for -2 times the
            cross-validated log-likelihood. Lower is better.
        cv: for ``"held_out"``, a number of random folds, a scikit-learn splitter, or a list of
            (train, test) row numbers. With ``groups``, a fold holds out whole groups.
        n_jobs: the processes that share the fits; -1 is one for each core. If a Dask client is
            active, its workers do so instead.

    Attributes:
        best_: the winning `Mixture`, fitted to all rows.
        best_params_: its settings from the grid.
        results_: a frame with one row for each candidate, best first: the grid's keys, ``status``
            (``"ok"``, ``"degenerate"`` or ``"failed"``), the criteria, ``log_likelihood``,
            ``n_parameters``, ``converged``, ``screened`` (true if it had only that first fit), and
            its warnings or error as ``message``.

    Every fitted attribute of the winner, such as ``n_components_`` and ``labels_``, is also the search's.
    So are its methods for using a fit, such as `predict`, `bic` and `sample`.

    Examples:
        >>> grid = {"n_components": range(1, 7), "component": [Gaussian("EEE"), StudentT()]}
        >>> Search(Mixture(random_state=0), grid).fit(X).summary()
    """

    _holds = "best_"

    def __init__(
        self,
        estimator: Mixture,
        grid: Mapping[str, Any] | Sequence[Mapping[str, Any]],
        *,
        criterion: str = "bic",
        cv: Any = 5,
        n_jobs: int | None = None,
    ) -> None:
        self.estimator = estimator
        self.grid = grid
        self.criterion = criterion
        self.cv = cv
        self.n_jobs = n_jobs

    @in_plain_modes
    def fit(
        self,
        X: Any,
        y: Any = None,
        *,
        sample_weight: Any = None,
        labels: Any = None,
        constraints: Constraints | None = None,
        groups: Any = None,
        n_observations: float | None = None,
    ) -> Self:
        """Fit every candidate, as `Mixture.fit` does. If interrupted, keep the best so far and raise again.

        Raises:
            ValueError: no candidate has a healthy fit.
        """
        if self.criterion not in CRITERIA:
            raise ValueError(f"criterion must be one of {listing(CRITERIA)}, not {self.criterion!r}")
        settings = _settings(self.grid)
        candidates = _candidates(self.estimator, settings)
        table = read_once(as_table(X).resident())
        weights = Given(sample_weight).weights(table.n_rows)
        given, folds, doubts = Given(weights, labels, constraints, groups, n_observations), [], []
        if self.criterion == "held_out":
            folds = make_folds(self.cv, table, given, self.estimator.random_state)
        else:
            held = held_back(partial(given.warn_unless_counts, table.n_rows, self.criterion.upper()))
            doubts = [message for message, _ in held.warnings]
        seed = int(inputs.generator(None).integers(2**63))
        examiner = Examiner(given, folds, _weight_covariates(candidates, table), seed)
        standings = Standings(self.criterion, settings)

        def examine(entries: dict[int, Entry]) -> None:
            progress = self.estimator.progress
            outcomes = spread(examiner, table, [*entries.values()], n_jobs=self.n_jobs, progress=progress)
            for index, outcome in zip(entries, outcomes, strict=True):
                standings.enter(index, outcome)

        def keep() -> None:
            if standings.leader is not None and standings.leader[1].value.mixture is None:
                index, outcome = standings.leader
                entry = Entry(candidates[index], outcome.value.screened, needs_mixture=True)
                standings.enter(index, held_back(partial(examiner, table, entry)))
            self._keep(standings, X, given, doubts)

        try:
            is_large = len(candidates) > _MOST_WITHOUT_SCREENING
            with threads_for(sys.maxsize):  # Once, which spares each fit part of the cost.
                examine({i: Entry(each, is_large and can_screen(each)) for i, each in enumerate(candidates)})
                while contenders := standings.screened_contenders():
                    examine({index: Entry(candidates[index], screened=False) for index in contenders})
        except KeyboardInterrupt:
            if standings.leader is not None:
                keep()
                self.best_.warnings_.append("the search was stopped before its end")
            raise
        keep()
        return self

    def _keep(self, standings: Standings, X: Any, given: Given, doubts: list[str]) -> None:
        if standings.leader is None:
            raise ValueError(standings.why_none_won())
        index, outcome = standings.leader
        assert outcome.value.mixture is not None
        self.best_, self.best_params_ = outcome.value.mixture, standings.settings[index]
        if hasattr(self.best_, "labels_"):
            self.best_.labels_ = shaped_like(X, self.best_.labels_)
        else:  # A first look labels no rows, and leads only if the search was interrupted.
            known = {"labels": given.labels, "constraints": given.constraints, "groups": given.groups}
            self.best_.labels_ = self.best_.predict(X, **known)
        self.results_ = standings.table()
        replay(outcome.warnings)
        notes = [*doubts, *standings.notes()]
        self.best_.warnings_ += notes
        for note in notes:
            warn(note)

    predict = _winners(Mixture.predict)
    predict_proba = _winners(Mixture.predict_proba)
    score_samples = _winners(Mixture.score_samples)
    score = _winners(Mixture.score)
    bic = _winners(Mixture.bic)
    aic = _winners(Mixture.aic)
    icl = _winners(Mixture.icl)
    sabic = _winners(Mixture.sabic)
    entropy = _winners(Mixture.entropy)
    relative_entropy = _winners(Mixture.relative_entropy)
    g_squared = _winners(Mixture.g_squared)
    predict_response = _winners(Mixture.predict_response)
    reorder = _winners(Mixture.reorder)
    sample = _winners(Mixture.sample)
    impute = _winners(Mixture.impute)
    intervals = _winners(Mixture.intervals)
    to_pyro = _winners(Mixture.to_pyro)

    def _describe(self, cluster_names: Sequence[Any] | None) -> Summary:
        return of_search(self, describe(self.best_, cluster_names))


def _settings(grid: Any) -> list[dict[str, Any]]:
    grids = [grid] if isinstance(grid, Mapping) else grid
    if not isinstance(grids, Sequence) or not grids or not all(isinstance(each, Mapping) for each in grids):
        raise TypeError(f"grid must be a dict such as {{'n_components': range(1, 7)}}, not {grid!r}")
    return list(ParameterGrid([dict(each) for each in grids]))


def _weight_covariates(candidates: list[Mixture], table: Table) -> tuple[Any, ...]:
    mixings = [each.mixing for each in candidates if isinstance(each.mixing, Mixing)]
    return tuple({name: None for mixing in mixings for name in mixing.conditions_on(table.names)})


def _candidates(estimator: Any, settings: list[dict[str, Any]]) -> list[Mixture]:
    if not isinstance(estimator, Mixture):
        raise TypeError(f"estimator must be a Mixture, not {estimator!r}")
    unfitted = clone(estimator)
    candidates = [snapshot(unfitted) for _ in settings]
    for candidate, setting in zip(candidates, settings, strict=True):
        for key in sorted(setting, key=lambda key: key.count("__")):
            try:
                candidate.set_params(**{key: snapshot(setting[key])})
            except (ValueError, AttributeError):
                _check_key(candidate, key)
                raise
        if candidate.checkpoint is not None:
            raise ValueError("the candidates of a Search cannot share one checkpoint; set checkpoint=None")
    return candidates


def _check_key(candidate: Mixture, key: str) -> None:
    if key not in candidate.get_params():
        owner, _, name = key.rpartition("__")
        holder = candidate.get_params().get(owner) if owner else candidate
        remedy = f"give the mixture an explicit {owner} first"
        if isinstance(holder, Persistent):
            remedy = f"{type(holder).__name__} has {listing(holder.get_params(deep=False), 20)}"
        raise ValueError(f"the grid's key {key!r} names no setting {name!r}; {remedy}") from None
