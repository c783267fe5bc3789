"""Consensus of mixtures fitted to random subsets of the columns (ccPGMM; Babu and others 2024)."""

import copy
from collections import Counter
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from sklearn.base import ClusterMixin, clone

from mixmod._core.contract.component import Component
from mixmod._core.data import inputs
from mixmod._core.data.blocks import Data, RowFacts
from mixmod._core.data.cube import shaped_like
from mixmod._core.data.encoding import Encoding
from mixmod._core.data.parallel import Outcome, replay, spread
from mixmod._core.data.sources import as_table
from mixmod._core.data.survey import Sampled, sample_rows
from mixmod._core.data.table import Table
from mixmod._core.engine.assignment import Links
from mixmod._core.engine.constraints import Constraints
from mixmod._core.engine.responsibilities import Rule
from mixmod._core.errors import MixmodWarning, check_integer, listing
from mixmod._core.modes import in_plain_modes
from mixmod._describe.cluster_profile import ClusterProfile
from mixmod._describe.layout import Summary
from mixmod._describe.summaries import of_consensus
from mixmod.estimators._base import Estimator, check_fitted, forget, note_columns
from mixmod.estimators._consensus import linkage
from mixmod.estimators._consensus.pooling import Member, Verdict, align, checked, opinion, pool
from mixmod.estimators._consensus.subsets import (
    Failure,
    SubsetFitter,
    choose_factors,
    draw_subsets,
    lacking_factors,
    select_columns,
)
from mixmod.estimators._mixture import Mixture
from mixmod.estimators._preparation import default_component
from mixmod.estimators._rows import Given, known_clusters
from mixmod.estimators._state import fit_of, layout_for

_PER_ROW = ("labels_", "probabilities_", "uncertainty_")


class Consensus(ClusterMixin, Estimator):
    """Fit a mixture to each of several random subsets of the columns, and pool their clusters.

    Time and memory grow linearly with the rows. ``X`` is anything that `Mixture` takes.

    Args:
        estimator: the `Mixture` to fit to each subset. An ``n_factors`` of None in its component is
            chosen from the variance that principal components explain.
        n_subsets: how many subsets. Together they use every column, equally often to within one.
        subset_size: the columns in each. None is half of them, at least 3 and at most 20, or more if
            that is needed to cover them all.
        voting: ``"soft"`` averages the subsets' probabilities. ``"hard"`` counts their votes.
        linkage: label the fitted rows by a complete-linkage tree of how often they share a cluster, as
            the published method does. It takes at most 10,000 rows.
        n_jobs: the processes that share the fits; -1 is one for each core. If a Dask client is
            active, its workers do so instead.
        random_state: a seed or a NumPy generator. None takes the estimator's.

    Attributes:
        labels_: (n,) each fitted row's cluster, keeping to labels and constraints.
        probabilities_: (n, K) `predict_proba` of the fitted rows, given their labels and constraints.
        uncertainty_: (n,) `predict_uncertainty` of the same.
        n_components_: K. If the fits differ in their number of clusters, the most common.
        log_likelihood_: the mean of the subsets', each of its own columns. It cannot be compared with
            that of a fit to other columns.
        n_factors_: the number of factors chosen, or None if there was none to choose.
        estimators_: the fitted mixture of each subset that succeeded, without its ``labels_``.
        subsets_: (estimators, subset_size) the positions of each one's columns.
        matches_: for each one, the consensus cluster of each of its own clusters.
        failures_: the positions of the columns, and the error, of each subset that failed.
        warnings_: the text of each warning about the fit.

    Examples:
        >>> pgmm = Mixture(FactorAnalyser(n_factors=2), 4, random_state=0)
        >>> Consensus(pgmm).fit(pixels, constraints=Constraints.from_marks(marks)).labels_
    """

    def __init__(
        self,
        estimator: Mixture,
        n_subsets: int = 25,
        subset_size: int | None = None,
        *,
        voting: str = "soft",
        linkage: bool = False,
        n_jobs: int | None = None,
        random_state: Any = None,
    ) -> None:
        self.estimator = estimator
        self.n_subsets = n_subsets
        self.subset_size = subset_size
        self.voting = voting
        self.linkage = linkage
        self.n_jobs = n_jobs
        self.random_state = random_state

    @in_plain_modes
    def fit(
        self,
        X: Any,
        y: Any = None,
        *,
        sample_weight: Any = None,
        labels: Any = None,
        constraints: Constraints | None = None,
    ) -> Self:
        """Fit every subset, as `Mixture.fit` does, and label the rows.

        A subset that fails is left out with a warning. If all fail, or a column has a fault that fails
        every subset it is in, that is an error. If interrupted, it keeps the subsets fitted so far, which
        can predict, and raises again.
        """
        rule, table = self._rule, as_table(X)
        self._check(table)
        n_components = check_integer("n_components", self.estimator.n_components)
        facts, links = Given(sample_weight, labels, constraints).read(table, n_components)
        rng = inputs.generator(
            self.estimator.random_state if self.random_state is None else self.random_state
        )
        subsets = draw_subsets(len(table.names), self.n_subsets, self.subset_size, rng)
        known = known_clusters(facts, links)
        rows, weights = sample_rows(table.n_rows, len(table.names), n_components, facts.weights, known)
        # Labels and marks give their clusters the same numbers in every subset.
        numbered = known if constraints is not None and constraints.names is not None else facts.labels
        fixed = np.unique(np.zeros(0, dtype=np.int64) if numbered is None else numbered[numbered >= 0])

        mixtures, n_factors = self._mixtures(table, subsets, Sampled(rows, weights), rng)
        fitter = SubsetFitter(facts.weights, facts.labels, constraints)
        jobs = list(zip(mixtures, subsets, strict=True))
        outcomes: list[Outcome[Mixture | Failure]] = []

        def keep() -> None:
            self._keep(table, subsets, outcomes)
            self.n_factors_ = n_factors
            sample = self._rows(table, RowFacts(facts.weights, facts.labels)).take(rows)
            own = [self._member(index, len(match)) for index, match in enumerate(self.matches_)]
            claims = [sample.per_row(opinion(member, sample, None, "soft")) for member in own]
            self.matches_ = align(claims, weights, self.n_components_, fixed)

        try:
            outcomes.extend(
                spread(
                    fitter, table, jobs, n_jobs=self.n_jobs, progress=self.estimator.progress, noun="subset"
                )
            )
        except KeyboardInterrupt:
            if any(isinstance(outcome.value, Mixture) for outcome in outcomes):
                keep()
                self.warnings_.append(f"the fit was stopped after {len(outcomes)} of {len(jobs)} subsets")
            raise
        _check_failures(subsets, [outcome.value for outcome in outcomes])
        keep()
        if links is not None and self.n_components_ != n_components:
            facts, links = Given(sample_weight, labels, constraints).read(table, self.n_components_)
        members, data = self._members, self._rows(table, facts)
        verdict = pool(members, data, links, rule)
        if self.linkage:
            linked = linkage.link_rows(members, data, links, np.asarray(verdict.probabilities))
            verdict = verdict._replace(labels=linked)
        self.labels_, self.probabilities_, self.uncertainty_ = (shaped_like(X, values) for values in verdict)
        self._report(outcomes, table, links)
        return self

    def predict(self, X: Any, *, labels: Any = None, constraints: Constraints | None = None) -> np.ndarray:
        """(n,) each row's best supported cluster, keeping to any ``labels`` and ``constraints``."""
        return shaped_like(X, self._verdict(X, labels, constraints).labels)

    def predict_proba(
        self, X: Any, *, labels: Any = None, constraints: Constraints | None = None
    ) -> np.ndarray:
        """(n, K) the mean of the subsets' probabilities or, for hard voting, the shares of votes."""
        return shaped_like(X, self._verdict(X, labels, constraints).probabilities)

    def predict_uncertainty(
        self, X: Any, *, labels: Any = None, constraints: Constraints | None = None
    ) -> np.ndarray:
        """(n,) one minus the subsets' mean top probability or, for hard voting, the top share of votes."""
        return shaped_like(X, self._verdict(X, labels, constraints).uncertainty)

    @property
    def weights_(self) -> np.ndarray:
        """(K,) each cluster's mixing weight, averaged over the subsets."""
        check_fitted(self)
        pairs = zip(self.estimators_, self.matches_, strict=True)
        return np.mean(
            [np.bincount(match, each.weights_, self.n_components_) for each, match in pairs], axis=0
        )

    @property
    def converged_(self) -> bool:
        """Whether every subset's fit converged."""
        check_fitted(self)
        return all(each.converged_ for each in self.estimators_)

    @property
    def degenerate_(self) -> bool:
        """Whether most subsets' fits are degenerate."""
        check_fitted(self)
        return bool(np.mean([each.degenerate_ for each in self.estimators_]) > 0.5)

    # Fitting

    labels_: np.ndarray
    probabilities_: np.ndarray
    uncertainty_: np.ndarray
    matches_: list[np.ndarray]
    #: The names and types of all the fitted columns.
    _columns: Encoding

    @property
    def _rule(self) -> Rule:
        if self.voting not in ("soft", "hard"):
            raise ValueError(f"voting must be 'soft' or 'hard', not {self.voting!r}")
        return "soft" if self.voting == "soft" else "hard"

    def _check(self, table: Table) -> None:
        if not isinstance(self.estimator, Mixture):
            raise TypeError(f"estimator must be a Mixture, not {self.estimator!r}")
        component = self.estimator.component
        if self.estimator.mixing is not None or (
            isinstance(component, Component) and component.conditions_on(table.names)
        ):
            raise ValueError(
                "a Consensus fits random subsets of the columns, so a model with covariates would lose them; "
                "fit the Mixture itself"
            )
        if self.estimator.checkpoint is not None:
            raise ValueError("the subsets of a Consensus cannot share one checkpoint; set checkpoint=None")
        if not isinstance(self.linkage, bool | np.bool_):
            raise ValueError(f"linkage must be True, for complete linkage, or False, not {self.linkage!r}")
        if self.linkage:
            linkage.check_size(table.n_rows)

    def _mixtures(
        self, table: Table, subsets: np.ndarray, rows: Sampled, rng: np.random.Generator
    ) -> tuple[list[Mixture], int | None]:
        """An unfitted mixture for each subset, with its own seed, and the number of factors if chosen."""
        template = clone(self.estimator)
        component = default_component(table) if template.component is None else template.component
        if not isinstance(component, Component):
            raise TypeError(f"component must be a Component such as Gaussian('VVV'), not {component!r}")
        lacking = list(lacking_factors(component))
        n_factors = choose_factors(table, rows, subsets) if lacking else None
        for setting in lacking:
            setting.set_params(n_factors=n_factors)
        mixtures = [
            copy.copy(template).set_params(component=component.subset(table.names, subset), random_state=seed)
            for subset, seed in zip(
                subsets.tolist(), rng.integers(2**63, size=len(subsets)).tolist(), strict=True
            )
        ]
        return mixtures, n_factors

    def _keep(
        self, table: Table, subsets: np.ndarray, outcomes: Sequence[Outcome[Mixture | Failure]]
    ) -> None:
        """Replace any earlier fit."""
        forget(self)
        fits = {index: each.value for index, each in enumerate(outcomes) if isinstance(each.value, Mixture)}
        self.estimators_, self.subsets_ = list(fits.values()), subsets[list(fits)]
        self.failures_ = [
            (subsets[index], each.value.message)
            for index, each in enumerate(outcomes)
            if isinstance(each.value, Failure)
        ]
        sizes = Counter(mixture.n_components_ for mixture in self.estimators_)
        self.n_components_: int = max(sizes, key=lambda size: (sizes[size], size))
        self.matches_ = [np.arange(mixture.n_components_) for mixture in self.estimators_]  # Until aligned.
        self.log_likelihood_ = float(np.mean([mixture.log_likelihood_ for mixture in self.estimators_]))
        self.warnings_: list[str] = []
        self._columns = Encoding(table.names, table.dtypes, (None,) * len(table.names))
        note_columns(self, table.names)

    def _report(
        self, outcomes: Sequence[Outcome[Mixture | Failure]], table: Table, links: Links | None
    ) -> None:
        """Give one warning of each category for all the subsets, rather than the same ones from each."""
        found: list[tuple[str, type[Warning]]] = []
        if self.failures_:
            unused = [table.names[j] for j in np.setdiff1d(np.arange(len(table.names)), self.subsets_)]
            cost = f", so column(s) {listing(unused)} play no part" if unused else ""
            count = f"{len(self.failures_)} of {len(outcomes)} subsets failed"
            found.append((f"{count}{cost} (see failures_); first: {self.failures_[0][1]}", MixmodWarning))
        notes = [] if links is None else links.notes  # These were given before fitting.
        by_category: dict[type[Warning], dict[int, str]] = {}
        for index, outcome in enumerate(outcomes):
            for text, category in outcome.warnings:
                if text not in notes:
                    by_category.setdefault(category, {}).setdefault(index, text)
        for category, texts in by_category.items():
            count = f"{len(texts)} of {len(outcomes)} subsets gave warnings"
            found.append((f"{count} (see warnings_ of estimators_); first: {texts[min(texts)]}", category))
        self.warnings_ = [*notes, *(text for text, _ in found)]
        replay(found)

    # Using a fit

    def _describe(self, cluster_names: Sequence[Any] | None) -> Summary:
        return of_consensus(self, pooled_profile(self), cluster_names)

    def _member(self, index: int, n_components: int) -> Member:
        positions = np.searchsorted(np.unique(self.subsets_), self.subsets_[index])
        return Member(self.estimators_[index], positions, self.matches_[index], n_components)

    @property
    def _members(self) -> list[Member]:
        return [self._member(index, self.n_components_) for index in range(len(self.estimators_))]

    def _rows(self, table: Table, facts: RowFacts) -> Data:
        """The columns that any subset uses, read once for all the subsets, and not kept."""
        used = np.unique(self.subsets_)
        levels: dict[Any, Any] = {}
        for mixture in self.estimators_:
            columns = mixture.component_.columns
            levels.update(zip(columns.names, columns.levels, strict=True))
        names = tuple(self._columns.names[position] for position in used)
        encoding = Encoding(names, None, tuple(levels[name] for name in names))
        first = self.estimators_[0]
        layout = layout_for(first, len(used) + first.component_.row_width(self.n_components_))
        table = select_columns(table.matching(self._columns, "Consensus"), used)
        return table.data(encoding, facts, layout).with_facts(facts)

    @in_plain_modes
    def _verdict(self, X: Any, labels: Any, constraints: Any) -> Verdict:
        check_fitted(self)
        table = as_table(X)
        facts, links = Given(None, labels, constraints).read(table, self.n_components_)
        members, data = self._members, self._rows(table, facts)
        return pool(members, checked(members, data, links), links, self._rule)

    def _export(self) -> dict[str, Any]:
        if "estimators_" not in vars(self):
            return {}
        # On Dask, the results for each row are a recipe over the user's data, not values.
        state = {
            name: value
            for name, value in super()._export().items()
            if name not in _PER_ROW or isinstance(value, np.ndarray)
        }
        return {**state, "columns": vars(self._columns)}

    def _restore(self, state: dict[str, Any]) -> None:
        if state:
            self._columns = Encoding(**state.pop("columns"))
            super()._restore(state)


def pooled_profile(consensus: Consensus) -> ClusterProfile:
    """What the clusters look like, averaged over the subsets that have each column."""
    members = [
        ClusterProfile.of_model(fit.specification, fit.model) for fit in map(fit_of, consensus.estimators_)
    ]
    return ClusterProfile.pooled(
        members, consensus.matches_, consensus.n_components_, consensus._columns.names
    )


def verdict_of(consensus: Consensus, X: Any, labels: Any = None) -> Verdict:
    """The labels, probabilities and uncertainty of some rows, from one pass."""
    return consensus._verdict(X, labels, None)


def _check_failures(subsets: np.ndarray, results: Sequence[Mixture | Failure]) -> None:
    """Raise if nothing was fitted, or if a fault in the input keeps a column out of every fit."""
    fitted = subsets[[isinstance(result, Mixture) for result in results]]
    for subset, result in zip(subsets, results, strict=True):
        if isinstance(result, Failure):
            if len(fitted) == 0:
                raise ValueError(f"every subset failed: {result.message}")
            if not result.numerical and not np.isin(subset, fitted).all():
                raise ValueError(result.message)
