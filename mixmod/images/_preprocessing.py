"""From spectra to the columns that a mixture sees: normalisation, then a few components."""

import warnings
from numbers import Integral, Real
from typing import Self

import numpy as np

from mixmod._core.errors import Advice, MixmodWarning, Option
from mixmod._core.persistent import Persistent
from mixmod._describe.layout import counted
from mixmod.estimators._mixture import Mixture
from mixmod.inference import EM
from mixmod.models import FactorAnalyser

#: The fewest bands that leave a normalised spectrum any freedom.
_NORMALISATIONS = {None: 1, "root": 1, "half": 1, "unit": 2, "snv": 3}
_SPECTRA = {
    None: "",
    "root": "square roots of the ",
    "half": "half-normalised ",
    "unit": "unit-length ",
    "snv": "SNV ",
}
_AXES = ("variance", "correlation", "noise", "both")
_FILLER_FACTORS = 8
_FILLER_CELLS = 200_000
_FEWEST_FILLER_ROWS = 1000

#: Two (n, bands) arrays: some pixels, and a pixel next to each.
Pairs = tuple[np.ndarray, np.ndarray]


class Preprocessing(Persistent):
    """The saved steps of an `ImageMixture`, whose arguments these are.

    A spectrum's length, level and components all depend on every band. Taking them from whichever
    bands a pixel has would set such pixels apart as a cluster of their own, so they are taken from the
    spectrum completed by its conditional mean. Without components, the missing cells then stay missing.

    Attributes:
        filler_: one Gaussian over the spectra, which gives that conditional mean.
        zero_: (bands,) what ``"root"`` measures from: zero, or a band's least value if that is negative.
        centre_: (bands,) the mean of the normalised spectra.
        axes_: (bands, components) the principal axes, and then any of minimum noise fraction.
        explained_: the share of the variance along each principal axis.
    """

    def __init__(
        self, normalise: str | None = None, n_principal: int | float | None = None, axes: str = "variance"
    ) -> None:
        self.normalise = normalise
        self.n_principal = n_principal
        self.axes = axes

    @property
    def is_idle(self) -> bool:
        """Whether the spectra pass unchanged."""
        return self.normalise is None and self.n_principal is None

    @property
    def needs_pairs(self) -> bool:
        """Whether `fit` needs neighbouring pixels, to tell noise from signal."""
        return self.n_principal is not None and self.axes in ("noise", "both")

    def check(self, n_bands: int) -> None:
        """Raise if the settings make no sense for this many bands."""
        normalise, count = Option("normalise", self.normalise), self.n_principal
        if self.normalise not in list(_NORMALISATIONS):
            raise ValueError(
                Advice(normalise, " is unknown; it must be 'root', 'half', 'unit', 'snv' or None")
            )
        if n_bands < (fewest := _NORMALISATIONS[self.normalise]):
            raise ValueError(Advice(normalise, f" needs at least {fewest} bands, not {n_bands}"))
        is_count = isinstance(count, Integral) and not isinstance(count, bool) and int(count) >= 1
        if not (count is None or is_count or (isinstance(count, Real) and 0 < float(count) < 1)):
            meaning = " must be a number of components, or a share of variance below 1"
            raise ValueError(Advice(Option("n_principal", count), meaning))
        if self.axes not in _AXES:
            raise ValueError(Advice(Option("axes", self.axes), f" is unknown; it must be one of {_AXES}"))

    def fit(
        self,
        spectra: np.ndarray,
        weights: np.ndarray | None = None,
        pairs: Pairs | None = None,
        filler: Mixture | None = None,
    ) -> Self:
        """Learn from a sample of (n, bands). ``filler`` saves fitting a `gap_filler` to it again."""
        self.check(spectra.shape[1])
        if not self.is_idle:
            self.filler_ = gap_filler(spectra, weights) if filler is None else filler
        if self.normalise == "root":
            self.zero_ = np.fmin.reduce(spectra, initial=0.0)
        if self.n_principal is not None:
            self._find_axes(self._prepared(spectra), weights, pairs)
        return self

    def _find_axes(self, spectra: np.ndarray, weights: np.ndarray | None, pairs: Pairs | None) -> None:
        shares = np.full(len(spectra), 1 / len(spectra)) if weights is None else weights / weights.sum()
        self.centre_ = shares @ spectra
        centred = (spectra - self.centre_) * np.sqrt(shares)[:, None]
        covariance = centred.T @ centred
        # Directions that hold only rounding error would collapse every cluster.
        rounding = 1e-24 * (self.centre_**2 + covariance.diagonal())
        varies = covariance.diagonal() > rounding
        deviations = np.sqrt(np.where(varies, covariance.diagonal(), np.inf))
        units = deviations if self.axes == "correlation" else np.ones(len(covariance))
        variances, axes = np.linalg.eigh(covariance / np.outer(units, units))
        variances, axes = variances[::-1], axes[:, ::-1] / units[:, None]
        rank = int((variances > 1e-12 * variances[0] + (rounding / units**2).sum()).sum())
        if rank == 0:
            advice = "the spectra are all the same once normalised; use "
            raise ValueError(Advice(advice, Option("normalise", None)))
        explained = variances[:rank] / variances[:rank].sum()
        wanted = self.n_principal or rank
        count = min(rank, int(wanted if wanted >= 1 else np.searchsorted(explained.cumsum(), wanted) + 1))
        n_principal = {"noise": 0, "both": (count + 1) // 2}.get(self.axes, count)
        if n_principal < count:
            if pairs is None or len(pairs[0]) == 0:
                cause = " measures noise between neighbouring pixels, and there are none; use "
                raise ValueError(Advice(Option("axes", self.axes), cause, Option("axes", "variance")))
            whitening = axes[:, :rank] / np.sqrt(variances[:rank])
            differences = self._prepared(pairs[0]) - self._prepared(pairs[1])
            axes = np.hstack([axes[:, :n_principal], _least_noisy(whitening, differences, n_principal)])
        axes = axes[:, :count]
        self.axes_ = axes * np.sign(axes[np.abs(axes).argmax(axis=0), np.arange(count)])
        self.explained_ = explained[:n_principal]

    def transform(self, spectra: np.ndarray) -> np.ndarray:
        """(n, columns) from (n, bands). A pixel with no band at all stays missing."""
        if self.is_idle:
            return spectra
        values = self._prepared(spectra)
        if self.n_principal is not None:
            values = (values - self.centre_) @ self.axes_
        if np.isnan(spectra.sum()):
            missing = np.isnan(spectra)
            values[missing if self.n_principal is None else missing.all(axis=1)] = np.nan
        return values

    def transform_with_residuals(self, spectra: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """`transform` of pixels that have data, and the (n,) squared length of what it leaves out, if any."""
        if self.n_principal is None or self.axes_.shape[0] == self.axes_.shape[1]:
            return self.transform(spectra), None
        centred = self._prepared(spectra) - self.centre_
        basis, triangle = np.linalg.qr(self.axes_)
        kept = centred @ basis
        lengths = np.einsum("ij,ij->i", centred, centred)
        return kept @ triangle, np.maximum(lengths - np.einsum("ij,ij->i", kept, kept), 1e-12 * lengths)

    def _prepared(self, spectra: np.ndarray) -> np.ndarray:
        spectra = completed(self.filler_, spectra)
        if self.normalise is None:
            return spectra
        if self.normalise == "root":  # With its sign, so that new values below the zero stay in order.
            heights = spectra - self.zero_
            roots = np.abs(heights)
            return np.copysign(np.sqrt(roots, out=roots), heights, out=roots)
        is_snv = self.normalise == "snv"
        if is_snv:
            # Through the first band, so that a flat spectrum becomes exactly zero.
            spectra = spectra - spectra[:, :1]
            spectra -= spectra.mean(axis=1, keepdims=True)
        sizes = np.sqrt(np.einsum("ij,ij->i", spectra, spectra) / (spectra.shape[1] - 1 if is_snv else 1))
        sizes = np.sqrt(sizes) if self.normalise == "half" else sizes
        return spectra / np.where(sizes > 0, sizes, 1.0)[:, None]

    def names(self, bands: tuple[str, ...]) -> tuple[str, ...]:
        """The name of each column of `transform`, given those of the bands."""
        if self.n_principal is None:
            is_distinct = len(set(bands)) == len(bands)
            return bands if is_distinct else tuple(f"{name} ({j})" for j, name in enumerate(bands, 1))
        return tuple(f"{kind} {j + 1}" for kind, count in self._kinds().items() for j in range(count))

    def describe(self) -> str:
        """What the mixture's columns are, as a phrase."""
        spectra = f"the {'standardised ' * (self.axes == 'correlation')}{_SPECTRA[self.normalise]}spectra"
        if self.n_principal is None:
            return f"the {_SPECTRA[self.normalise]}spectra"
        shares = (f" ({self.explained_.sum():.1%} of the variance)", "")
        kinds = zip(self._kinds().items(), shares, strict=True)
        return " and ".join(counted(n, kind) + share for (kind, n), share in kinds if n) + f" of {spectra}"

    def _kinds(self) -> dict[str, int]:
        n_principal = len(self.explained_)
        return {"principal component": n_principal, "MNF component": self.axes_.shape[1] - n_principal}


def _least_noisy(whitening: np.ndarray, differences: np.ndarray, n_taken: int) -> np.ndarray:
    """(bands, any) axes of minimum noise fraction (Green and others 1988), least noisy first.

    Args:
        whitening: (bands, rank) the principal axes, scaled to give unit variance.
        differences: (n, bands) between neighbouring pixels, which are taken to be noise.
        n_taken: how many principal axes are in use already. The new ones are uncorrelated with those.
    """
    noise = differences.T @ differences / len(differences)
    # With few pairs for the bands, some direction would look free of noise by chance.
    noise += (len(noise) / len(differences)) ** 2 * np.diag(noise.diagonal())
    quietest = np.linalg.eigh(whitening.T @ noise @ whitening)[1]
    axes = whitening[:, n_taken:] @ np.linalg.qr(quietest[n_taken:])[0]
    return axes / np.linalg.norm(axes, axis=0)  # Like the principal ones, they keep the bands' units.


def gap_filler(spectra: np.ndarray, weights: np.ndarray | None = None) -> Mixture:
    """One Gaussian over (n, bands) spectra, for `completed`."""
    n_factors = min(_FILLER_FACTORS, spectra.shape[1] - 1)
    filler = Mixture(
        FactorAnalyser(n_factors) if n_factors else None,
        inference=EM(1e-4, 3),
        random_state=0,
        progress=False,
    )
    rows = np.arange(
        0, len(spectra), len(spectra) // max(_FEWEST_FILLER_ROWS, _FILLER_CELLS // spectra.shape[1]) or 1
    )
    if np.isnan(spectra.sum()):  # A band that few pixels have must not be thinned away.
        seen = ~np.isnan(spectra)
        rows = np.union1d(rows, np.flatnonzero(seen[:, seen[rows].sum(axis=0) < 100].any(axis=1)))
    with warnings.catch_warnings():
        # A band with no noise of its own is no fault in a model that only fills gaps.
        warnings.simplefilter("ignore", MixmodWarning)
        filler.fit(spectra[rows], sample_weight=None if weights is None else weights[rows])
    del filler.labels_  # All zero, and they would be saved and sent to workers.
    return filler


def completed(filler: Mixture, spectra: np.ndarray) -> np.ndarray:
    """The spectra with missing cells at their conditional mean. It is a copy only if there are any."""
    if not np.isnan(spectra.sum()):
        return spectra
    incomplete, whole = np.isnan(spectra).any(axis=1), spectra.copy()
    whole[incomplete] = filler.impute(spectra[incomplete])
    return whole


def varying(spectra: np.ndarray) -> np.ndarray:
    """(bands,) whether each has two different values among (n, bands) spectra."""
    return np.fmax.reduce(spectra, initial=np.nan) > np.fmin.reduce(spectra, initial=np.nan)
