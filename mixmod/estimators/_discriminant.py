"""A classifier with a mixture for each class (mixture discriminant analysis; Hastie and Tibshirani 1996)."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import log_softmax
from sklearn.base import ClassifierMixin, clone
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import column_or_1d

from mixmod._core.data import inputs
from mixmod._core.data.cube import shaped_like
from mixmod._core.data.parallel import replay, spread
from mixmod._core.data.sources import as_table
from mixmod._core.data.table import Table
from mixmod._core.errors import Advice, listing, warn
from mixmod._describe.layout import Grid, Summary, counted
from mixmod.estimators._base import Estimator, check_fitted, forget, innermost, note_columns
from mixmod.estimators._mixture import Mixture
from mixmod.estimators._search.search import Search
from mixmod.estimators._state import fit_of


class Discriminant(ClassifierMixin, Estimator):
    """A scikit-learn classifier that fits a mixture to each class, and picks a class by Bayes' rule.

    Rows may have missing cells and text columns, as for `Mixture`. A level that one class never showed
    counts, in that class, as if it had shown it half a time.

    Args:
        estimator: a `Mixture` or a `Search`, of which each class gets a copy; or a dict with one for each
            class. None is a single cluster of the default family, which for numbers is quadratic
            discriminant analysis.
        n_jobs: the processes that share the classes; -1 is one for each core.

    Attributes:
        classes_: (C,) the classes in sorted order, which is that of the columns of `predict_proba`.
        estimators_: a dict with each class's fitted estimator.
        weights_: (C,) the classes' shares of the fitted rows, which are their prior probabilities.
        n_components_: the number of clusters in all classes together.
        log_likelihood_: the sum of the classes' own, each over its own rows.
        n_parameters_: the sum of theirs, without the classes' shares.
        warnings_: the text of each warning about the fit, with its class.

    Examples:
        >>> search = Search(Mixture(random_state=0), {"n_components": [1, 2, 3]})
        >>> Discriminant(search).fit(measurements, species).predict(new)
    """

    def __init__(
        self,
        estimator: Mixture | Search | Mapping[Any, Mixture | Search] | None = None,
        *,
        n_jobs: int | None = None,
    ) -> None:
        self.estimator = estimator
        self.n_jobs = n_jobs

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit each class's mixture to its own rows.

        Args:
            X: the rows.
            y: (n,) each row's class, as numbers or text.
            sample_weight: (n,) row weights. Two is a repeated row, and zero a removed one.
        """
        table = as_table(X).checked()
        weights = inputs.row_weights(sample_weight, table.n_rows)
        classes, members = _classes(y, table.n_rows, weights)
        names = classes.tolist()
        jobs = list(zip(names, self._estimators(names), members, strict=True))
        outcomes = list(spread(partial(_fit_class, weights), table, jobs, n_jobs=self.n_jobs, noun="class"))

        forget(self)
        self.classes_ = classes
        self.estimators_ = {name: outcome.value for name, outcome in zip(names, outcomes, strict=True)}
        fits = [innermost(outcome.value) for outcome in outcomes]
        sizes = np.array([fit.total_weight_ for fit in fits])
        self.weights_, self.n_components_ = sizes / sizes.sum(), sum(fit.n_components_ for fit in fits)
        self.log_likelihood_ = sum(fit.log_likelihood_ for fit in fits)
        self.n_parameters_ = sum(fit.n_parameters_ for fit in fits)
        note_columns(self, table.names)
        held = [
            (Advice(f"in class {name!r}, ", text), category)
            for name, outcome in zip(names, outcomes, strict=True)
            for text, category in outcome.warnings
        ]
        self.warnings_ = list(dict.fromkeys(text for text, _ in held))
        replay(held)
        return self

    def fit_predict(self, X: Any, y: Any = None, **fit_arguments: Any) -> np.ndarray:
        """`fit`, then `predict` on the same rows."""
        return self.fit(X, y, **fit_arguments).predict(X)

    def predict(self, X: Any) -> np.ndarray:
        """(n,) each row's most likely class."""
        likeliest = self._log_probabilities(X).argmax(1)
        return shaped_like(X, self.classes_[likeliest])

    def predict_proba(self, X: Any) -> np.ndarray:
        """(n, C) each row's probability of each of ``classes_``."""
        return shaped_like(X, np.exp(self._log_probabilities(X)))

    def predict_log_proba(self, X: Any) -> np.ndarray:
        """(n, C) the logarithm of `predict_proba`."""
        return shaped_like(X, self._log_probabilities(X))

    def score_samples(self, X: Any) -> np.ndarray:
        """(n,) each row's log density over all classes. A low one means that no class is like it."""
        return shaped_like(X, np.logaddexp.reduce(self._log_joint(X), 1))

    def _estimators(self, classes: list[Any]) -> list[Any]:
        chosen: Any = Mixture() if self.estimator is None else self.estimator
        if isinstance(chosen, Mapping) and (absent := [name for name in classes if name not in chosen]):
            raise ValueError(f"estimator has no entry for the class(es) {listing(absent)}; add one for each")
        estimators = [chosen[name] if isinstance(chosen, Mapping) else chosen for name in classes]
        for each in estimators:
            if not isinstance(each, Mixture | Search):
                raise TypeError(f"estimator must be a Mixture, a Search or a dict of them, not {each!r}")
            if getattr(each, "checkpoint", None) is not None and not isinstance(chosen, Mapping):
                raise ValueError("the classes cannot share one checkpoint; set checkpoint=None")
        return [clone(each) for each in estimators]

    def _log_probabilities(self, X: Any) -> np.ndarray:
        log_joint = self._log_joint(X)
        if (impossible := np.isneginf(log_joint).all(1)).any():
            warn(f"row(s) {listing(np.flatnonzero(impossible))} are impossible in every class")
            log_joint[impossible] = np.log(self.weights_)
        return log_softmax(log_joint, 1)

    def _log_joint(self, X: Any) -> np.ndarray:
        """(n, C) the log of each class's share times its density."""
        check_fitted(self)
        table, encodings = as_table(X), [fit_of(each).encoding for each in self.estimators_.values()]
        seen: dict[Any, set[Any]] = {}
        for encoding in encodings:
            own = encoding.of_modelled()
            for name, levels in zip(own.names, own.levels, strict=True):
                seen.setdefault(name, set()).update(levels or ())
        columns = []
        for estimator, encoding in zip(self.estimators_.values(), encodings, strict=True):
            rows, n_foreign = table.matching(encoding, type(self).__name__), np.zeros(table.n_rows)
            for position, (name, levels) in enumerate(zip(encoding.names, encoding.levels, strict=True)):
                # Counting such a cell as missing would favour the very class that never showed it.
                if levels and (foreign := seen.get(name, set()) - set(levels)):
                    frame = pd.DataFrame(rows.read(slice(None))).copy(deep=False)
                    cells = frame.iloc[:, position]
                    frame.isetitem(position, cells.astype(object).mask(cells.isin(foreign)))
                    rows, n_foreign = Table(frame), n_foreign + cells.isin(foreign).to_numpy()
            rarity = math.log(2 * estimator.total_weight_ + 1)
            columns.append(np.asarray(estimator.score_samples(rows)) - rarity * n_foreign)
        return np.column_stack(columns) + np.log(self.weights_)

    def _describe(self, cluster_names: Sequence[Any] | None) -> Summary:
        fits = {str(name): innermost(each) for name, each in self.estimators_.items()}
        rows = [
            [
                name,
                f"{share:.3f}",
                str(fit.n_components_),
                f"{fit.n_parameters_:,}",
                f"{fit.log_likelihood_:,.2f}",
            ]
            for (name, fit), share in zip(fits.items(), self.weights_, strict=True)
        ]
        n_rows = sum(fit.total_weight_ for fit in fits.values())
        facts = [
            ("data", f"{counted(n_rows, 'row')}, {counted(self.n_features_in_, 'column')}"),
            ("parameters", f"{self.n_parameters_:,} free, besides the classes' shares"),
            ("log-likelihood", f"{self.log_likelihood_:,.2f}, given each row's class"),
            *(
                (f"class {name}", "; ".join(text for _, text in fit.component_.describe()))
                for name, fit in fits.items()
            ),
        ]
        grid = Grid(["class", "share", "clusters", "parameters", "log-likelihood"], rows)
        title = (
            f"Discriminant between {len(fits)} classes, with {counted(self.n_components_, 'cluster')} in all"
        )
        return Summary(title, facts, grids={"Classes": grid}, warnings=self.warnings_)

    n_features_in_: int


def _classes(y: Any, n_rows: int, weights: np.ndarray | None) -> tuple[np.ndarray, list[np.ndarray]]:
    """The classes that have any weight, and the rows of each."""
    if y is None:
        raise ValueError("Discriminant requires y to be passed, but the target y is None")
    y = column_or_1d(np.asarray(y), warn=True)
    if len(y) != n_rows:
        raise ValueError(f"y must hold one class for each of the {n_rows} rows, not {len(y)}")
    if pd.isna(y).any():
        raise ValueError(
            f"y is missing (NaN) in row(s) {listing(np.flatnonzero(pd.isna(y)))}; leave those rows out, "
            "or give a Mixture the classes that are known as labels"
        )
    check_classification_targets(y if y.dtype != object else y.astype(str))
    counted = np.ones(n_rows, dtype=bool) if weights is None else weights > 0
    if not counted.any():
        raise ValueError("every row has weight zero; at least one must be positive")
    classes = np.unique(y[counted])
    return classes, [np.flatnonzero((y == name) & counted) for name in classes]


def _fit_class(weights: np.ndarray | None, table: Table, job: tuple[Any, Any, np.ndarray]) -> Any:
    name, estimator, rows = job
    try:
        return estimator.fit(table.read(rows), sample_weight=None if weights is None else weights[rows])
    except ValueError as error:
        whose = f"class {name!r}, whose {counted(len(rows), 'row')} are counted from 0"
        raise ValueError(Advice(f"in {whose}, ", str(error))) from error
