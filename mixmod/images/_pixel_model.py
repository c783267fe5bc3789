"""What a fitted image model does with raw pixels, which have no neighbours to be smoothed with."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from mixmod._core.data.sources import as_table
from mixmod.estimators._base import Wrapper, check_fitted
from mixmod.images._bands import Bands
from mixmod.images._maps import maps_from
from mixmod.images._preprocessing import Preprocessing, completed
from mixmod.io.rasters._raster import WINDOW_CELLS


class PixelModel(Wrapper):
    """An estimator behind a choice of bands and a preprocessing. `ImageMixture` fits the three."""

    _holds = "estimator_"
    _forwards = (
        *("weights_", "parameters_", "covariances_", "draws_", "component_", "inference_", "n_parameters_"),
        *("log_likelihood_", "total_weight_", "history_", "n_iter_", "converged_", "degenerate_"),
        "warnings_",
    )

    estimator_: Any
    n_components_: int
    _bands: Bands
    _preprocessing: Preprocessing

    def transform(self, X: Any) -> np.ndarray:
        """(n, columns) what the estimator sees of raw (n, bands) pixels.

        ``X`` has every band of the fitted files, or those that were not marked as bad, or just ``bands_``.
        """
        return np.concatenate([self._preprocessing.transform(block) for block in self._blocks(X)])

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """The name of each column of `transform`: a band's, or ``"principal component 1"`` and so on."""
        check_fitted(self)
        return np.array(self._preprocessing.names(self.band_names_), dtype=object)

    def predict_proba(self, X: Any) -> np.ndarray:
        """(n, K) probabilities of raw (n, bands) pixels, or NaN for one with no data."""
        return np.concatenate([self._probabilities(block) for block in self._blocks(X)])

    def predict(self, X: Any) -> np.ndarray:
        """(n,) the likeliest cluster of raw (n, bands) pixels, or -1 for one with no data."""
        return np.concatenate(
            [maps_from(0, self._probabilities(block)[None]).labels[0] for block in self._blocks(X)]
        )

    def score_samples(self, X: Any) -> np.ndarray:
        """(n,) the estimator's log density of each pixel's `transform`."""
        return self._inner("score_samples")(self.transform(X))

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The mean of `score_samples`."""
        return float(np.average(self.score_samples(X), weights=sample_weight))

    def bic(self, X: Any, sample_weight: Any = None) -> float:
        """The estimator's BIC of `transform`. Compare it only between models with the same preprocessing."""
        return self._inner("bic")(self.transform(X), sample_weight)

    def aic(self, X: Any, sample_weight: Any = None) -> float:
        """Its AIC, likewise."""
        return self._inner("aic")(self.transform(X), sample_weight)

    def icl(self, X: Any, sample_weight: Any = None) -> float:
        """Its ICL, likewise."""
        return self._inner("icl")(self.transform(X), sample_weight)

    def impute(self, X: Any) -> np.ndarray:
        """(n, bands) pixels in ``bands_``, with missing cells filled as the model takes them to be."""
        spectra = np.concatenate(list(self._blocks(X)))
        if self._preprocessing.is_idle:
            return self._inner("impute")(spectra)
        return completed(self._preprocessing.filler_, spectra)

    def sample(self, n_samples: int = 1, *, random_state: Any = None) -> tuple[Any, np.ndarray]:
        """New rows in the columns of `transform`, and the cluster of each."""
        return self._inner("sample")(n_samples, random_state=random_state)

    def intervals(self, level: float = 0.95) -> pd.DataFrame:
        """The estimator's `Mixture.intervals`."""
        return self._inner("intervals")(level)

    @property
    def n_features_in_(self) -> int:
        """The number of bands in the fitted images, without those marked as bad."""
        return len(self._bands.offered)

    @property
    def bands_(self) -> np.ndarray:
        """The positions in the file of the bands used, in rising order from 0."""
        return self._bands.used

    @property
    def band_names_(self) -> tuple[str, ...]:
        """The name of each of ``bands_``."""
        return self._bands.names

    @property
    def wavelengths_(self) -> np.ndarray | None:
        """The centre of each of ``bands_``, or None if the first image did not give them."""
        return self._bands.wavelengths

    @property
    def wavelength_units_(self) -> str | None:
        """The units of ``wavelengths_`` as that image spells them, or None."""
        return self._bands.units

    def _inner(self, method: str) -> Any:
        check_fitted(self)
        if not hasattr(self.estimator_, method):
            raise TypeError(
                f"a {type(self.estimator_).__name__} has no {method}; that needs a Mixture or a Search"
            )
        return getattr(self.estimator_, method)

    def _blocks(self, X: Any) -> Iterator[np.ndarray]:
        """Raw pixels in the used bands, a bounded number at a time."""
        check_fitted(self)
        if len(getattr(X, "shape", ())) == 3:
            raise ValueError("X must be pixels by bands; for an image, use maps(image)")
        table = as_table(X)
        columns = self._bands.columns(len(table.names), "X")
        step = max(1, WINDOW_CELLS // len(table.names))
        for first in range(0, table.n_rows, step):
            block = np.asarray(table.read(slice(first, first + step)), dtype=np.float64)[:, columns]
            for row, column in np.argwhere(np.isinf(block))[:1]:
                raise ValueError(
                    f"X is infinite in row {first + row}, column {columns[column]}; use NaN for missing cells"
                )
            yield block

    def _probabilities(self, spectra: np.ndarray) -> np.ndarray:
        used = ~np.isnan(spectra).all(axis=1)
        probabilities = np.full((len(spectra), self.n_components_), np.nan)
        if used.any():
            probabilities[used] = self.estimator_.predict_proba(self._preprocessing.transform(spectra[used]))
        return probabilities
