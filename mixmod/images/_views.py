"""A classifier of spectra that pools several views, by how well each predicts marks held out from it."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import clone

from mixmod._core.data import inputs
from mixmod._core.data.sources import as_table
from mixmod._core.data.survey import sample_rows
from mixmod._core.data.table import Table
from mixmod._core.errors import Advice, Option, check_integer, listing, warn
from mixmod._describe.cluster_profile import ClusterProfile
from mixmod._describe.layout import Grid, Summary, counted
from mixmod._describe.summaries import cluster_grid
from mixmod.estimators._base import Estimator, check_fitted, forget, note_columns
from mixmod.estimators._mixture import Mixture
from mixmod.images._folds import N_FOLDS, folds_of, pooling_weights
from mixmod.images._preprocessing import Preprocessing, completed, gap_filler, varying
from mixmod.images._view import Opinion, View

#: No one of them is best on every scene.
_VIEWS = (
    View(None, 10, 4, "VVV"),
    View("unit", 10, 4, "VVV"),
    View("half", 40, 1, "EEE"),
    View("unit", 20, 8, "EEE", roundness=3.0),
    View(None, 20, 4, "EEE", roundness=0.1),
)
_ROWS_PER_CLASS = 2000
_FIRST_SAY = 0.5  # The views' total weight before any marks are held out.
_CELLS_AT_ONCE = 2**19


class Views(Estimator):
    """Classifies spectra from a few labelled ones. `default_mixture` chooses it when each cluster has marks.

    Five views each take principal components of the spectra, normalised in their own way, and fit a few
    t clusters to each class. Their log probabilities are added, with the weights that best predict
    labelled rows held out in three folds. That chooses among the views and calibrates them at once.
    Unlabelled rows serve only to find the components, and to fill missing cells.

    Args:
        estimator: a `Mixture` whose ``n_components`` is the number of classes. Each view fits a copy with
            a component of its own. With ``equal_weights`` the classes are equally likely beforehand;
            otherwise, as likely as they are among the labelled rows.

    Attributes:
        n_components_: the number of classes K.
        weights_: (K,) their prior probabilities.
        means_, spreads_: (K, d) the mean and standard deviation of each one's labelled rows.
        views_: the fitted views, and ``says_`` the weight of each one's log probabilities.
        held_out_: a frame of the classes' probabilities for each labelled row that could be held out, from
            the views fitted without it. Its index is the rows' positions.
        labels_: (n,) `predict` of the fitted rows.
        log_likelihood_: the total log probability of those rows' labels.

    Examples:
        >>> Views(Mixture(n_components=3)).fit(spectra, labels=labels).predict_proba(spectra)
    """

    def __init__(self, estimator: Mixture) -> None:
        self.estimator = estimator

    def set_params(self, **settings: Any) -> Self:
        """As in scikit-learn. A name of the mixture's, such as ``random_state``, needs no prefix."""
        return super().set_params(
            **{
                name if name.partition("__")[0] == "estimator" else f"estimator__{name}": value
                for name, value in settings.items()
            }
        )

    def fit(
        self, X: Any, y: Any = None, *, sample_weight: Any = None, labels: Any = None, folds: Any = None
    ) -> Self:
        """Fit each view to all labelled rows, and to each two of three folds.

        Args:
            X: (n, bands) spectra, with NaN for missing cells.
            y: ignored.
            sample_weight: (n,) row weights.
            labels: (n,) classes from 0, with -1 for unknown. At most 2,000 rows of a class are used.
            folds: (n,) 0, 1 or 2 for each labelled row. Rows from one place should share a fold. By default
                each class is cut into three runs of rows.
        """
        table = as_table(X)
        if not isinstance(self.estimator, Mixture):
            raise TypeError(Advice(Option("estimator"), f" must be a Mixture, not {self.estimator!r}"))
        if self.estimator.component is not None:
            warn(
                f"each view has a component of its own, so {self.estimator.component!r} is not used; "
                "to fit it, pass it to default_mixture as component="
            )
        n_classes = check_integer("n_components", self.estimator.n_components, 2)
        weights = inputs.row_weights(sample_weight, table.n_rows)
        rows, labels, counts, shares = _labelled(labels, weights, table.n_rows, n_classes)
        if folds is None:
            folds = folds_of(labels, labels)
        elif (folds := inputs.cluster_numbers("folds", folds, table.n_rows, N_FOLDS)[rows]).min() < 0:
            raise ValueError(Advice(Option("folds"), " must put each labelled row in fold 0, 1 or 2"))
        sample = sample_rows(table.n_rows, len(table.names), n_classes, weights, None)
        spectra, marked = _numbers(table, sample.rows), _numbers(table, rows)
        if np.isnan(marked).all(axis=1).any():
            raise ValueError(f"row {rows[np.isnan(marked).all(axis=1)][0]} has a label but no data")
        used = varying(spectra)
        if not used.any():
            raise ValueError("the rows are all the same, so nothing tells the classes apart")

        filler = gap_filler(spectra[:, used], sample.weights)
        spectra, whole = completed(filler, spectra[:, used]), completed(filler, marked[:, used])
        steps = _components(spectra, sample.weights, filler)
        components = {name: step.transform(whole) for name, step in steps.items()}
        views = [clone(view) for view in _VIEWS if view.normalise in steps]
        priors = np.full(n_classes, 1 / n_classes) if self.estimator.equal_weights else shares
        held_out, is_scored = self._held_out(views, components, labels, counts, folds, priors)
        first = np.full(len(views), _FIRST_SAY / len(views))
        says = pooling_weights(held_out.log_probabilities, labels[is_scored], counts[is_scored], first)
        for view in views:
            view.fit(components[view.normalise], labels, counts, self.estimator)

        forget(self)
        self.views_, self.says_, self.filler_, self.steps_, self.used_ = views, says, filler, steps, used
        self.n_components_, self.weights_, self.n_labelled_ = n_classes, priors, len(rows)
        self.columns_ = list(table.names)
        note_columns(self, table.names)
        by_class = pd.DataFrame(marked).groupby(labels)
        self.means_, self.spreads_ = by_class.mean().to_numpy(), by_class.std(ddof=0).to_numpy()
        self.n_parameters_ = sum(view.mixture_.n_parameters_ for view in views) + len(views)
        self.converged_, self.degenerate_, self.warnings_ = True, False, list[str]()
        pooled, known = self._pooled(list(map(Opinion, *held_out))), labels[is_scored]
        own = pooled.log_probabilities[np.arange(len(known)), known]
        self.log_likelihood_ = float(counts[is_scored] @ own)
        self.held_out_ = pd.DataFrame(np.exp(pooled.log_probabilities), rows[is_scored])
        self.held_out_surprise_, self.held_out_labels_ = pooled.surprise, known
        self.labels_ = self.predict(table)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """(n,) each row's likeliest class."""
        return self.predict_proba(X).argmax(axis=1)

    def predict_proba(self, X: Any) -> np.ndarray:
        """(n, K) each row's probability of each class."""
        return np.exp(self.opinion(X).log_probabilities)

    def score_samples(self, X: Any) -> np.ndarray:
        """(n,) the mean of the views' log densities, each divided by 4 more than its number of components."""
        return -self.opinion(X).surprise

    def opinion(self, X: Any) -> Opinion:
        """The logarithm of `predict_proba` and the negative of `score_samples`, from one pass."""
        check_fitted(self)
        table = as_table(X)
        if table.is_frame and set(self.columns_) <= set(table.names):
            table = table.with_columns(self.columns_)
        if len(table.names) != self.n_features_in_:
            raise ValueError(
                f"X has {len(table.names)} features, but Views is expecting {self.n_features_in_}"
            )
        result = Opinion(np.empty((table.n_rows, self.n_components_)), np.empty(table.n_rows))
        step = max(1, _CELLS_AT_ONCE // max(len(table.names), len(self.views_) * self.n_components_))
        for first in range(0, table.n_rows, step):
            rows = slice(first, first + step)
            spectra = _numbers(table, rows)
            spectra = spectra if self.used_.all() else spectra[:, self.used_]
            whole = completed(self.filler_, spectra)
            components = {name: each.transform(whole) for name, each in self.steps_.items()}
            opinions = [view.opinion(components[view.normalise], self.weights_) for view in self.views_]
            result.log_probabilities[rows], result.surprise[rows] = self._pooled(opinions)
            if whole is not spectra:  # A row with no data has only the prior.
                result.log_probabilities[rows][np.isnan(spectra).all(axis=1)] = np.log(self.weights_)
        return result

    def profile(self) -> ClusterProfile:
        """What the classes' labelled rows look like."""
        check_fitted(self)
        quantities: dict[Any, np.ndarray] = {}
        contrasts: dict[Any, np.ndarray] = {}
        for name, means, spreads in zip(self.columns_, self.means_.T, self.spreads_.T, strict=True):
            quantities |= {(name, "mean"): means, (name, "sd"): spreads}
            offsets = means - np.nansum(self.weights_ * means)
            deviation = np.sqrt(np.nansum(self.weights_ * (offsets**2 + spreads**2)))
            contrasts[name, "mean"] = offsets / (deviation or 1.0)
        return ClusterProfile(self.weights_, quantities, contrasts, frozenset())

    n_features_in_: int

    def _held_out(
        self,
        views: list[View],
        components: dict[str | None, np.ndarray],
        labels: np.ndarray,
        counts: np.ndarray,
        folds: np.ndarray,
        priors: np.ndarray,
    ) -> tuple[Opinion, np.ndarray]:
        """Each view's opinion of the rows that it can be fitted without, and (n,) which those are."""
        log_probabilities = np.empty((len(views), len(labels), len(priors)))
        surprise, is_scored = np.empty((len(views), len(labels))), np.zeros(len(labels), dtype=bool)
        for fold in range(N_FOLDS):
            fitted = folds != fold
            scored = ~fitted & np.isin(labels, labels[fitted])
            if not scored.any() or len(np.unique(labels[fitted])) < 2:
                continue
            is_scored |= scored
            for index, view in enumerate(views):
                rows = components[view.normalise]
                view.fit(rows[fitted], labels[fitted], counts[fitted], self.estimator)
                log_probabilities[index, scored], surprise[index, scored] = view.opinion(rows[scored], priors)
        return Opinion(log_probabilities[:, is_scored], surprise[:, is_scored]), is_scored

    def _pooled(self, opinions: list[Opinion]) -> Opinion:
        """One opinion from those of the views."""
        # Classes come first, since sums along a short last axis are slow.
        log_odds = sum(say * each.log_probabilities.T for say, each in zip(self.says_, opinions, strict=True))
        log_odds -= np.max(log_odds, axis=0)
        log_odds -= np.log(np.exp(log_odds).sum(axis=0))
        return Opinion(np.transpose(log_odds), np.mean([each.surprise for each in opinions], axis=0))

    def _describe(self, cluster_names: Sequence[Any] | None) -> Summary:
        held_out = self.held_out_.to_numpy()
        right = f"{(held_out.argmax(axis=1) == self.held_out_labels_).sum():,} of {len(held_out):,} are right"
        facts = [
            (
                "data",
                f"{counted(self.n_labelled_, 'labelled row')}, {counted(self.n_features_in_, 'column')}",
            ),
            ("component", "Student t with 4 degrees of freedom, in principal components"),
            ("held out", right if len(held_out) else "none, since each class needs more than one row"),
        ]
        rows = [[*view.describe(), f"{say:.3f}"] for view, say in zip(self.views_, self.says_, strict=True)]
        views = Grid(["spectra", "columns", "classes as", "covariances", "weight"], rows, 4)
        classes = cluster_grid(self.profile(), cluster_names, "These describe the labelled rows.")
        title = f"{counted(len(self.views_), 'view')} of {counted(self.n_components_, 'cluster')}, pooled"
        return Summary(title, facts, (), {"Clusters": classes, "Views": views}, self.warnings_)


def _labelled(
    labels: Any, weights: np.ndarray | None, n_rows: int, n_classes: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The rows to fit, with their labels and weights, and each class's share of all labelled rows."""
    labels = inputs.cluster_numbers(
        "labels", np.full(n_rows, -1) if labels is None else labels, n_rows, n_classes
    )
    weights = np.ones(n_rows) if weights is None else weights
    members = [np.flatnonzero((labels == label) & (weights > 0)) for label in range(n_classes)]
    if absent := [label for label, own in enumerate(members) if len(own) == 0]:
        raise ValueError(
            f"Views learns from marked or labelled rows, but cluster(s) {listing(absent)} have none"
        )
    totals = np.array([weights[own].sum() for own in members])
    rows = np.sort(np.concatenate([own[:: -(-len(own) // _ROWS_PER_CLASS)] for own in members]))
    # Shrinkage and pooling go by the number of rows, so the weights' units must not matter.
    return rows, labels[rows], weights[rows] / weights[rows].mean(), totals / totals.sum()


def _numbers(table: Table, rows: slice | np.ndarray) -> np.ndarray:
    values = np.asarray(table.read(rows), dtype=np.float64)
    if not np.isfinite(values.sum()) and np.isinf(values).any():
        name = table.names[np.argwhere(np.isinf(values))[0, 1]]
        raise ValueError(f"column {name!r} has an infinite value; use NaN for a missing cell")
    return values


def _components(
    spectra: np.ndarray, weights: np.ndarray | None, filler: Mixture
) -> dict[str | None, Preprocessing]:
    """The principal components of each normalisation that leaves these spectra any variety."""
    steps = {}
    for name in dict.fromkeys(view.normalise for view in _VIEWS):
        most = max(view.n_principal for view in _VIEWS if view.normalise == name)
        try:
            steps[name] = Preprocessing(name, most, "correlation").fit(spectra, weights, filler=filler)
        except ValueError:  # One band, or spectra that differ only in brightness.
            if name is None:
                raise
    return steps
