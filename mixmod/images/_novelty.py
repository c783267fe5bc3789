"""How unlike every cluster a pixel is, on a scale set by the fitted pixels."""

from typing import Any, Self

import numpy as np
import pandas as pd
import torch

from mixmod._core.contract.batch import Batch
from mixmod._core.engine.responsibilities import normalise
from mixmod._core.persistent import Persistent
from mixmod.estimators import Consensus, Mixture
from mixmod.estimators._base import innermost
from mixmod.estimators._state import fit_of
from mixmod.images._views import Views

_ODDEST = 0.99
_FEWEST_HELD_OUT = 20


def judged(estimator: Any, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(n, K) probabilities and (n,) log densities of rows, from one pass where that can be done."""
    inner = innermost(estimator)
    if isinstance(inner, Views):
        log_probabilities, surprise = inner.opinion(columns)
        return np.exp(log_probabilities), -surprise
    if isinstance(inner, Consensus):
        members = zip(inner.estimators_, inner.subsets_, strict=True)
        total = sum(member.score_samples(columns[:, subset]) for member, subset in members)
        return inner.predict_proba(columns), total * columns.shape[1] / inner.subsets_.size
    if not isinstance(inner, Mixture):
        return inner.predict_proba(columns), inner.score_samples(columns)
    fit = fit_of(inner)
    score = fit.specification.scorer(fit.model)

    def both(batch: Batch) -> torch.Tensor:
        probabilities, log_density = normalise(score(batch).log_density.double(), exact=True)
        return torch.column_stack([probabilities, log_density])

    scores = fit.rows(columns).per_row(both)
    return scores[:, :-1], scores[:, -1]


class Novelty(Persistent):
    """The greater of two signs of oddness: a low density, and a spectrum far from the kept components.

    Attributes:
        log_spreads_: (columns,) the logarithm of each column's standard deviation within clusters. A density
            is judged per observed cell and in these units, so that missing cells do not make a pixel odd.
            It is None for an estimator that fills them.
        density_scale_, residual_scale_: the median of each sign over the fitted pixels, and its distance
            from their 99th percentile.
    """

    def fit(self, estimator: Any, columns: np.ndarray, residuals: np.ndarray | None) -> Self:
        """Learn the scale from some of the estimator's rows, and the residuals of a sample of pixels."""
        inner, self.log_spreads_ = innermost(estimator), None
        if isinstance(inner, Views):
            # Pixels that were fitted look more typical than the rest of their class.
            surprise = inner.held_out_surprise_
            if len(surprise) < _FEWEST_HELD_OUT:
                surprise = inner.opinion(columns).surprise
        else:
            probabilities, log_density = judged(estimator, columns)
            frame = pd.DataFrame(columns)
            spreads = (frame - frame.groupby(probabilities.argmax(axis=1)).transform("mean")).std().to_numpy()
            self.log_spreads_ = np.log(np.where(spreads > 0, spreads, 1.0))
            surprise = self._surprise(log_density, columns)
        self.density_scale_ = _scale(surprise)
        self.residual_scale_ = None if residuals is None else _scale(_log(residuals))
        return self

    def of_density(self, log_density: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """(n,) the first sign, for rows with these log densities."""
        return (self._surprise(log_density, columns) - self.density_scale_[0]) / self.density_scale_[1]

    def of_residuals(self, residuals: np.ndarray) -> np.ndarray:
        """(n,) the second sign, for spectra at these squared distances from the components."""
        assert self.residual_scale_ is not None
        return (_log(residuals) - self.residual_scale_[0]) / self.residual_scale_[1]

    def _surprise(self, log_density: np.ndarray, columns: np.ndarray) -> np.ndarray:
        if self.log_spreads_ is None:
            return -log_density
        if not np.isnan(columns.sum()):
            return -(log_density + self.log_spreads_.sum()) / columns.shape[1]
        observed = ~np.isnan(columns)
        return -(log_density + observed @ self.log_spreads_) / observed.sum(axis=1).clip(min=1)


def _log(squares: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(squares, 1e-300))


def _scale(values: np.ndarray) -> tuple[float, float]:
    middle, high = np.quantile(values[np.isfinite(values)], [0.5, _ODDEST])
    return float(middle), float(high - middle) if high - middle > 1e-9 else 1.0
