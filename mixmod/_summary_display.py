"""How a fitted estimator shows itself in a notebook."""

from collections.abc import Callable
from typing import Any

from mixmod._core.persistent import is_fitted_attribute


class Displayed:
    """The summary once fitted, and scikit-learn's diagram before. It goes first among the bases."""

    @property
    def _repr_html_(self) -> Callable[[], str]:
        from mixmod._summary import summary_html

        fit: Any = self
        if any(map(is_fitted_attribute, vars(self))):
            return lambda: summary_html(fit)
        return super()._repr_html_  # type: ignore[misc]

    def _repr_mimebundle_(self, **_: Any) -> dict[str, str]:
        return {"text/plain": repr(self), "text/html": self._repr_html_()}
