"""Finding the number of clusters by splitting those that do not fit."""

import copy
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeGuard

import numpy as np

from mixmod.extend import (
    NUMERICAL_FAILURES,
    Advice,
    Algorithm,
    Finding,
    Model,
    Option,
    Problem,
    Result,
    State,
    check_integer,
    check_number,
    draw_copies,
    listing,
)
from mixmod.inference._default import default_algorithm
from mixmod.inference._splitting.goodness_of_fit import LEAST_ROWS, Examiner, Verdict
from mixmod.inference._splitting.record import Round, tables
from mixmod.inference._splitting.split_and_merge import mergeable, merged, removable, splits

_PUBLISHED_PARAMETERS = 4
_TRIAL_TOL, _TRIAL_ITERATIONS = 1e-4, 30
_ATTEMPTS = 2  # The columns in which a cluster may fail to split before it is left alone.
_MERGE_CANDIDATES = 3
_ANCHORS = 50
_LEAST_OVERLAP = 0.01  # Clusters further apart are distinct, even if no single column shows it.


@dataclass(frozen=True, eq=False)
class _Search:
    """What a search carries from round to round.

    Attributes:
        examiner: tests models on the subsample, which is its ``problem``.
        fit: the current fit to the subsample, and ``verdict`` its tests.
        settled: whether ``fit`` is by the inner algorithm in full, or only a trial.
        undone: the clusters and columns whose splits failed.
        merging: whether splitting is over.
    """

    examiner: Examiner
    fit: Result
    verdict: Verdict
    settled: bool = False
    undone: tuple[tuple[int, int], ...] = ()
    merging: bool = False
    rounds: tuple[Round, ...] = ()

    def after(self, action: Round, fit: Result | None = None) -> "_Search":
        search = replace(self, rounds=(*self.rounds, action))
        return search if fit is None else search.at(fit)

    def at(self, fit: Result, settled: bool = False) -> "_Search":
        return replace(self, fit=fit, verdict=self.examiner.examine(fit.state.model), settled=settled)

    def accepts(self, fit: Result | None) -> TypeGuard[Result]:
        """Whether a fit is as sound as the current one."""
        return fit is not None and _faults(fit) <= _faults(self.fit)

    def open_failures(self) -> list[tuple[int, int]]:
        """The failed tests that a split may yet mend, worst first."""
        given_up = [cluster for cluster, _ in self.undone]
        return [
            test
            for test in self.verdict.failures()
            if test not in self.undone and given_up.count(test[0]) < _ATTEMPTS
        ]


class Splitting(Algorithm):
    """Choose the number of clusters by goodness of fit (after Doulgeris and others).

    From the mixture's ``n_components``, usually one, each round tests every cluster's histogram in
    every column against its fitted marginal, splits the worst cluster along its worst column, and
    refits. When all pass, clusters that pass as one are merged. From one cluster, nothing but the
    subsample is random. It works with any component that has `Component.marginal_cdf`.

    A cluster that partial labels name keeps its number and its labelled rows, and is never removed.
    In a `Sum`, only the clusters of the first part are split and merged.

    Args:
        inner: the algorithm that refits. None is the one that suits the component. One whose objective
            can fall, such as `SEM`, makes only the final fit.
        confidence: the chance that a true model passes.
        rule: ``"corrected"`` applies ``confidence`` to all the tests together (Bonferroni).
            ``"published"`` applies it to each, with four fewer degrees of freedom, and finds more clusters.
        subsample: the most rows, or total weight, to test and fit; None for all. No model of real data
            is exact, so more rows find more clusters. Every row is labelled in the end.
        max_components: stop, with a warning, at this many clusters.
        max_bins: the most bins in a histogram. Small clusters and tied values get fewer.
        merge: whether to merge at the end.

    The fitted `Mixture` gains ``stop_reason_`` (``"passed"``, ``"stuck"`` or ``"max_components"``),
    ``subsample_size_``, and the DataFrames ``splits_`` (the rounds), ``tests_`` (the final tests) and
    ``histograms_``. Its ``history_`` is the subsample's log-likelihood in each round.

    Examples:
        >>> mixture = Mixture(StudentT(), inference=Splitting()).fit(pixels)
        >>> mixture.n_components_, mixture.stop_reason_
    """

    needs = ("soft", "marginals")
    needs_counts = True

    def __init__(
        self,
        inner: Algorithm | None = None,
        confidence: float = 0.95,
        *,
        rule: Literal["corrected", "published"] = "corrected",
        subsample: int | None = 10_000,
        max_components: int = 50,
        max_bins: int = 20,
        merge: bool = True,
    ) -> None:
        self.inner = inner
        self.confidence = confidence
        self.rule = rule
        self.subsample = subsample
        self.max_components = max_components
        self.max_bins = max_bins
        self.merge = merge

    def check(self, problem: Problem) -> None:
        super().check(problem)
        if check_number("confidence", self.confidence, 0, 1) in (0, 1):
            raise ValueError(f"confidence must lie between 0 and 1, such as 0.95, not {self.confidence!r}")
        if self.rule not in ("corrected", "published"):
            raise ValueError(f"rule must be 'corrected' or 'published', not {self.rule!r}")
        if self.subsample is not None:
            check_integer("subsample", self.subsample, max(20, problem.n_components))
        check_integer("max_components", self.max_components, problem.n_components)
        check_integer("max_bins", self.max_bins, 2)
        if problem.has_constraints:
            raise ValueError(
                "Splitting tests a subsample of independent rows, but constraints tie rows together; give "
                "what is known as labels or groups, or set n_components and use EM"
            )
        if problem.held_clusters:
            raise ValueError(
                "Splitting changes the number of clusters, but some have fixed values or priors of their "
                "own; give all clusters the same, or use Search"
            )
        self._inner(problem).check(problem)

    def solve(self, problem: Problem) -> Result:
        """The search, from the problem's best start."""
        return self._searched(problem, self.init(problem))

    def run(self, problem: Problem, model: Model) -> Result:
        """The search, from one model."""
        return self._searched(problem, self.init(problem, model))

    def init(self, problem: Problem, model: Model | None = None) -> State:
        """Draw the subsample, and fit and test ``model``, by default the best start.

        States hold an E-step on the subsample. Their ``memory["stop_reason"]`` is None until the end.
        """
        trial = self._trial(problem)
        sample = self._subsample(problem)
        fit = trial.run(sample, trial.promising(problem)[0] if model is None else model)
        corrected = self.rule == "corrected"
        fitted = 0 if corrected else _PUBLISHED_PARAMETERS
        examiner = Examiner(sample, 1 - self.confidence, corrected, fitted, self.max_bins)
        return self._state(_Search(examiner, fit, examiner.examine(fit.state.model)))

    def step(self, problem: Problem, state: State) -> State:
        """One round: a split, a merge, or the decision to stop. After that, it changes nothing."""
        if state.memory["stop_reason"] is not None:
            return state
        search: _Search = state.memory["search"]
        if not self._can_split(search):
            search = self._settle(search)  # A trial fit may have passed by luck.
        if self._can_split(search):
            return self._state(self._split(search))
        if self.merge and (smaller := self._merge(search)) is not None:
            return self._state(smaller)
        return self._state(search.after(Round(search.verdict, "stop")))

    def _can_split(self, search: _Search) -> bool:
        room = len(search.fit.state.model) < self.max_components
        return room and not search.merging and bool(search.open_failures())

    def _split(self, search: _Search) -> _Search:
        """Split the worst cluster in the likeliest way, or note that each way collapses or gains nothing."""
        problem, model = search.examiner.problem, search.fit.state.model
        cluster, column = search.open_failures()[0]
        # Two halves that fall back together gain less than one more parameter would by chance.
        best, objective = None, _log_likelihood(search.fit) + 1
        for start in splits(problem, model, cluster, column):
            fits = self._refit(search, start, children=(cluster, len(model)))
            if fits and _log_likelihood(fits[-1]) > objective:
                best, objective = fits, _log_likelihood(fits[-1])
                if self.rule == "published":
                    break
        if best is None:
            search = replace(search, undone=(*search.undone, (cluster, column)))
            return search.after(Round(search.verdict, "undo", cluster, column=column))
        search = replace(search, undone=tuple(test for test in search.undone if test[0] != cluster))
        search = search.after(Round(search.verdict, "split", cluster, len(model), column), best[0])
        if len(best) == 1:
            return search
        return replace(search, undone=()).after(Round(search.verdict, "drop", _smallest(best[0])), best[1])

    def _refit(self, search: _Search, start: Model, children: tuple[int, int]) -> list[Result]:
        """No fit if the split does not hold, or one; or two if the children starve another cluster.

        That cluster was only covering for their parent, so the second fit is without it.
        """
        problem, trial = search.examiner.problem, self._trial(search.examiner.problem)
        fits = [_attempt(trial, problem, start)]
        fit = fits[0]
        if (
            fit is not None
            and not search.accepts(fit)
            and _smallest(fit) in set(removable(problem, start)) - {*children}
        ):
            others = [k for k in range(len(start)) if k != _smallest(fit)]
            fits.append(_attempt(trial, problem, fit.state.model.select(others)))
        return [fit for fit in fits if fit is not None] if search.accepts(fits[-1]) else []

    def _merge(self, search: _Search) -> _Search | None:
        """Join two overlapping clusters if their union passes, and no cluster that passed then fails."""
        problem, model, verdict = search.examiner.problem, search.fit.state.model, search.verdict
        pairs = [pair for pair in mergeable(problem, model) if verdict.overlap[pair] > _LEAST_OVERLAP]
        for first, second in sorted(pairs, key=lambda pair: -verdict.overlap[pair])[:_MERGE_CANDIDATES]:
            fit = _attempt(self._trial(problem), problem, merged(problem, model, first, second))
            if not search.accepts(fit):
                continue
            excused = np.delete(verdict.failed.any(1), second)
            excused[first] = False
            smaller = search.after(Round(verdict, "merge", first, second), fit)
            if not smaller.verdict.failed[~excused].any():
                smaller = self._settle(smaller)
            if not smaller.verdict.failed[~excused].any():
                return replace(smaller, merging=True)
        return None

    def _settle(self, search: _Search) -> _Search:
        """Run the inner algorithm in full, keeping the trial fit if that collapses."""
        if search.settled:
            return search
        problem = search.examiner.problem
        fit = _attempt(self._inner(problem), problem, search.fit.state.model)
        return search.at(fit, settled=True) if search.accepts(fit) else replace(search, settled=True)

    def _state(self, search: _Search) -> State:
        reason = None
        if search.rounds and search.rounds[-1].action == "stop":
            capped = len(search.fit.state.model) >= self.max_components
            reason = "passed" if not search.verdict.failed.any() else "max_components" if capped else "stuck"
        return State(search.fit.state.expectation, {"search": search, "stop_reason": reason})

    def _searched(self, problem: Problem, state: State) -> Result:
        while state.memory["stop_reason"] is None:
            state = self.step(problem, state)
            history = [done.verdict.log_likelihood for done in state.memory["search"].rounds]
            problem.report(f"Splitting, {len(state.model)} clusters,", state.model, history)
        search, reason = state.memory["search"], state.memory["stop_reason"]
        extras: dict[str, Any] = {
            **search.fit.extras,
            **tables(search.rounds, problem.component.columns.names),
            "stop_reason_": reason,
            "subsample_size_": search.examiner.problem.total_weight,
        }
        findings = search.fit.findings + self._findings(search, reason)
        converged = reason != "max_components" and search.fit.converged
        return Result(State(problem.expect(state.model)), history, converged, findings, extras)

    def _findings(self, search: _Search, reason: str) -> list[Finding]:
        failing = listing(np.flatnonzero(search.verdict.failed.any(1)))
        rows = f"{search.examiner.problem.total_weight:,.6g} rows"
        untested = np.flatnonzero(np.isnan(search.verdict.p_values).all(1))
        messages = {
            f"Splitting stopped at max_components={self.max_components} while cluster(s) {failing} "
            f"failed their tests on {rows}; raise max_components, or lower subsample": reason
            == "max_components",
            Advice(
                f"cluster(s) {failing} fail their tests on {rows}, but no split of them holds; see ",
                Option("tests_", words="tests_"),
                ", and try another component or a lower subsample",
            ): reason == "stuck",
            f"cluster(s) {listing(untested)} have too few rows or distinct values to be tested; "
            "row weights count as numbers of rows": len(untested) > 0,
            "the last fit of Splitting did not converge; raise its inner algorithm's max_iter or tol": (
                not search.fit.converged and getattr(self._inner(search.examiner.problem), "tol", 0) > 0
            ),
        }
        return [Finding(message) for message, applies in messages.items() if applies]

    def _inner(self, problem: Problem) -> Algorithm:
        inner = default_algorithm(problem.component)() if self.inner is None else self.inner
        if not isinstance(inner, Algorithm) or isinstance(inner, Splitting):
            raise TypeError(f"inner must be an algorithm that fits a given K, such as EM(), not {inner!r}")
        return inner

    def _trial(self, problem: Problem) -> Algorithm:
        """For the fits that are only steps on the way: they must be comparable, and can stop early."""
        inner = self._inner(problem)
        trial = copy.copy(inner) if inner.monotone else default_algorithm(problem.component)()
        trial.tol, trial.max_iter = max(trial.tol, _TRIAL_TOL), min(trial.max_iter, _TRIAL_ITERATIONS)
        return trial

    def _subsample(self, problem: Problem) -> Problem:
        """Rows drawn without replacement, a row of weight w standing for w rows."""
        size, weights = self.subsample, problem.unit_weights
        if size is None or problem.total_weight <= size:
            return problem
        if weights is None or problem.has_groups:
            count = max(1, round(problem.n_units * size / problem.total_weight))
            drawn = problem.rng.choice(problem.n_units, count, replace=False)
            return problem.take(np.union1d(drawn, _anchors(problem)))
        drawn = draw_copies(problem.n_units, weights, size, problem.rng)
        rows, copies = np.unique(np.append(drawn, np.setdiff1d(_anchors(problem), drawn)), return_counts=True)
        return problem.take(rows).reweighted(copies.astype(float))


def _anchors(problem: Problem) -> np.ndarray:
    """A few labelled rows of each named cluster, without which it could drift away in a subsample."""
    labels, weights = problem.labels, problem.unit_weights
    if labels is None or problem.has_groups:
        return np.zeros(0, dtype=np.int64)
    labels = labels if weights is None else np.where(weights > 0, labels, -1)
    own = [problem.rng.permutation(np.flatnonzero(labels == k))[:_ANCHORS] for k in problem.named_clusters]
    return np.concatenate([np.zeros(0, dtype=np.int64), *own])


def _attempt(algorithm: Algorithm, problem: Problem, start: Model) -> Result | None:
    """A fit from ``start``, or None if it breaks down."""
    try:
        return algorithm.run(problem, start)
    except NUMERICAL_FAILURES:
        return None


def _log_likelihood(fit: Result) -> float:
    """Without the log prior, which cannot be compared between numbers of clusters."""
    return fit.state.objective - fit.state.expectation.log_prior


def _smallest(fit: Result) -> int:
    return int(fit.state.expectation.counts.argmin())


def _faults(fit: Result) -> int:
    """How many clusters have collapsed, or are too small to test."""
    small = int((fit.state.expectation.counts < LEAST_ROWS).sum())
    return small + sum(finding.degenerate for finding in fit.findings)
