"""What every estimator shares: knowing that it is fitted, its summary, and its file."""

import os
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
from sklearn.exceptions import NotFittedError
from sklearn.utils import Tags

from mixmod._core.persistent import Persistent, is_fitted_attribute
from mixmod._describe.layout import Summary
from mixmod._storage.model_file import save


class Estimator(Persistent):
    """A subclass writes ``fit``, ``predict`` and ``_describe``."""

    def fit(self, X: Any, y: Any = None) -> Self:
        raise NotImplementedError

    def fit_predict(self, X: Any, y: Any = None, **fit_arguments: Any) -> np.ndarray:
        """`fit`, then ``labels_``."""
        fitted: Any = self.fit(X, y, **fit_arguments)
        return fitted.labels_

    def summary(self) -> str:
        """What was fitted and how the clusters differ, in the data's names and units."""
        return describe(self).text()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit for `mixmod.load`. An earlier file is replaced only on success."""
        check_fitted(self)
        save(self, path)

    def _describe(self, cluster_names: Sequence[Any] | None) -> Summary:
        raise NotImplementedError

    @property
    def _repr_html_(self) -> Callable[[], str]:
        """In a notebook, the summary once fitted, and scikit-learn's diagram before."""
        if self.__sklearn_is_fitted__():
            return lambda: describe(self).html()
        return super()._repr_html_

    def _repr_mimebundle_(self, **_: Any) -> dict[str, str]:
        return {"text/plain": repr(self), "text/html": self._repr_html_()}

    def __sklearn_is_fitted__(self) -> bool:
        return any(map(is_fitted_attribute, vars(self)))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


class Wrapper(Estimator):
    """An estimator that holds a fitted one, and answers for it where it has no answer of its own."""

    #: The attribute that holds it.
    _holds: str
    #: Which of its fitted attributes are also this one's. None is all of them.
    _forwards: tuple[str, ...] | None = None

    def __getattr__(self, name: str) -> Any:
        if is_fitted_attribute(name) and (self._forwards is None or name in self._forwards):
            return getattr(held_by(self), name)
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def __sklearn_is_fitted__(self) -> bool:
        return self._holds in vars(self)


def check_fitted(estimator: Estimator) -> None:
    if not estimator.__sklearn_is_fitted__():
        raise NotFittedError(f"this {type(estimator).__name__} is not fitted yet; call fit first")


def forget(estimator: Estimator) -> None:
    """Delete every fitted attribute, so that nothing of an earlier fit is left."""
    for name in [name for name in vars(estimator) if is_fitted_attribute(name)]:
        delattr(estimator, name)


def held_by(wrapper: Wrapper) -> Any:
    check_fitted(wrapper)
    return vars(wrapper)[wrapper._holds]


def innermost(estimator: Any) -> Any:
    """The estimator that labels the rows, inside any `Search` or `ImageMixture`."""
    return innermost(held_by(estimator)) if isinstance(estimator, Wrapper) else estimator


def describe(estimator: Estimator, cluster_names: Sequence[Any] | None = None) -> Summary:
    """A fit's summary as plain values, for a terminal, a notebook or a report."""
    check_fitted(estimator)
    return estimator._describe(cluster_names)


def note_columns(estimator: Any, names: Sequence[Any]) -> None:
    """Set scikit-learn's two attributes about the fitted columns."""
    estimator.n_features_in_ = len(names)
    if all(isinstance(name, str) for name in names):
        estimator.feature_names_in_ = np.array(names, dtype=object)
