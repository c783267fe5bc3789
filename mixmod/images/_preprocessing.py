"""From spectra to the columns that a mixture sees: normalisation, then principal components."""

import warnings
from numbers import Integral, Real
from typing import Self

import numpy as np

from mixmod._core.errors import MixmodWarning
from mixmod._core.persistent import Persistent
from mixmod.estimators._mixture import Mixture
from mixmod.inference import EM
from mixmod.models import FactorAnalyser

#: The fewest bands that leave a normalised spectrum any freedom.
_NORMALISATIONS = {None: 1, "unit": 2, "snv": 3}
_FILLER_FACTORS = 8


class Preprocessing(Persistent):
    """The saved steps of an `ImageMixture`, whose arguments these are.

    A spectrum's length, level and components all depend on every band. Taking them from whichever
    bands a pixel has would set such pixels apart as a cluster of their own, so they are taken from the
    spectrum completed by its conditional mean. Without components, the missing cells then stay missing.

    Attributes:
        filler_: one Gaussian over the spectra, which gives that conditional mean.
        centre_: (bands,) the mean of the normalised spectra.
        axes_: (bands, components) the principal axes.
        explained_: (components,) the share of the variance along each.
    """

    def __init__(self, normalise: str | None = None, n_principal: int | float | None = None) -> None:
        self.normalise = normalise
        self.n_principal = n_principal

    def check(self, n_bands: int) -> None:
        """Raise if the settings make no sense for this many bands."""
        if self.normalise not in list(_NORMALISATIONS):
            raise ValueError(f"normalise must be 'unit', 'snv' or None, not {self.normalise!r}")
        if n_bands < (fewest := _NORMALISATIONS[self.normalise]):
            raise ValueError(f"normalise={self.normalise!r} needs at least {fewest} bands, not {n_bands}")
        count = self.n_principal
        is_count = isinstance(count, Integral) and not isinstance(count, bool) and int(count) >= 1
        if not (count is None or is_count or (isinstance(count, Real) and 0 < float(count) < 1)):
            raise ValueError(
                f"n_principal must be a number of components, or a share of variance below 1, not {count!r}"
            )

    def fit(self, spectra: np.ndarray) -> Self:
        """Learn from a sample of (n, bands)."""
        self.check(spectra.shape[1])
        if self.normalise is not None or self.n_principal is not None:
            self.filler_ = _filler(spectra)
        if self.n_principal is not None:
            self._find_axes(self._normalised(self._completed(spectra)))
        return self

    def _find_axes(self, spectra: np.ndarray) -> None:
        self.centre_ = spectra.mean(axis=0)
        centred = spectra - self.centre_
        variances, axes = np.linalg.eigh(centred.T @ centred)
        variances, axes = variances[::-1], axes[:, ::-1]
        # Directions that hold only rounding error would collapse every cluster.
        count = int((variances > 1e-12 * variances[0] + 1e-24 * np.square(spectra).sum()).sum())
        if count == 0:
            raise ValueError("the spectra are all the same once normalised; use normalise=None")
        shares = variances[:count] / variances[:count].sum()
        wanted = self.n_principal or count
        count = min(count, int(wanted if wanted >= 1 else np.searchsorted(shares.cumsum(), wanted) + 1))
        signs = np.sign(axes[np.abs(axes).argmax(axis=0), np.arange(len(axes))])
        self.axes_, self.explained_ = (axes * signs)[:, :count], shares[:count]

    def transform(self, spectra: np.ndarray) -> np.ndarray:
        """(n, columns) from (n, bands). A pixel with no band at all stays missing."""
        if self.normalise is None and self.n_principal is None:
            return spectra
        values, missing = self._normalised(self._completed(spectra)), np.isnan(spectra)
        if self.n_principal is not None:
            values = (values - self.centre_) @ self.axes_
            missing = missing.all(axis=1) if missing.any() else np.zeros(len(values), dtype=bool)
        values[missing] = np.nan
        return values

    def _completed(self, spectra: np.ndarray) -> np.ndarray:
        if not np.isnan(spectra.sum()):
            return spectra
        incomplete, completed = np.isnan(spectra).any(axis=1), spectra.copy()
        completed[incomplete] = self.filler_.impute(spectra[incomplete])
        return completed

    def _normalised(self, spectra: np.ndarray) -> np.ndarray:
        if self.normalise is None:
            return spectra
        is_snv = self.normalise == "snv"
        if is_snv:
            # Through the first band, so that a flat spectrum becomes exactly zero.
            spectra = spectra - spectra[:, :1]
            spectra -= spectra.mean(axis=1, keepdims=True)
        sizes = np.sqrt(np.einsum("ij,ij->i", spectra, spectra) / (spectra.shape[1] - 1 if is_snv else 1))
        return spectra / np.where(sizes > 0, sizes, 1.0)[:, None]

    def describe(self) -> str:
        """What the mixture's columns are, as a phrase."""
        spectra = {None: "spectra", "unit": "unit-length spectra", "snv": "SNV spectra"}[self.normalise]
        if self.n_principal is None:
            return f"the {spectra}"
        count, share = len(self.explained_), self.explained_.sum()
        return (
            f"{count} principal component{'s' * (count > 1)} ({share:.1%} of the variance) of the {spectra}"
        )


def _filler(spectra: np.ndarray) -> Mixture:
    n_factors = min(_FILLER_FACTORS, spectra.shape[1] - 1)
    filler = Mixture(
        FactorAnalyser(n_factors) if n_factors else None,
        inference=EM(1e-4, 10),
        random_state=0,
        progress=False,
    )
    with warnings.catch_warnings():
        # A band with no noise of its own is no fault in a model that only fills gaps.
        warnings.simplefilter("ignore", MixmodWarning)
        filler.fit(spectra)
    del filler.labels_  # All zero, and they would be saved and sent to workers.
    return filler
