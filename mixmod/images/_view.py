"""One view of marked pixels: a few components of the spectra, and t clusters for each class in them."""

import math
import warnings
from typing import NamedTuple, Self

import numpy as np
from sklearn.base import clone

from mixmod._core.errors import MixmodWarning
from mixmod._core.persistent import Persistent
from mixmod._describe.layout import counted
from mixmod.estimators._mixture import Mixture
from mixmod.images._pooled_t import PooledT
from mixmod.inference import EM

_ROWS_PER_CLUSTER = 15
_DEGREES_OF_FREEDOM = 4
#: No one view may rule a class out more firmly than this.
_LEAST_PROBABILITY = math.exp(-30)


class Opinion(NamedTuple):
    """(n, K) log probabilities of the classes, and (n,) how far each row is from all of them."""

    log_probabilities: np.ndarray
    surprise: np.ndarray


class View(Persistent):
    """A classifier of the first columns of its input, which are principal components.

    Args:
        normalise: what is done to the spectra before their components are found, as in `ImageMixture`.
        n_principal: the most components to use.
        n_clusters: the most clusters for a class.
        covariance, roundness: as in `PooledT`.

    Attributes:
        mixture_: the clusters of all classes.
        classes_: the class of each cluster.
    """

    def __init__(
        self,
        normalise: str | None,
        n_principal: int,
        n_clusters: int,
        covariance: str,
        roundness: float = 0.0,
    ) -> None:
        self.normalise = normalise
        self.n_principal = n_principal
        self.n_clusters = n_clusters
        self.covariance = covariance
        self.roundness = roundness

    def fit(self, components: np.ndarray, labels: np.ndarray, weights: np.ndarray, template: Mixture) -> Self:
        """Fit a copy of ``template`` to (n, any) components of rows whose classes are all known."""
        rows = components[:, : self.n_principal]
        clusters, classes = np.empty(len(rows), dtype=np.int64), list[int]()
        for label in np.unique(labels):
            members = np.flatnonzero(labels == label)
            count = min(self.n_clusters, len(members) // _ROWS_PER_CLUSTER)
            for part in _bisected(rows, members, count):
                clusters[part] = len(classes)
                classes.append(label)
        self.classes_ = np.array(classes)
        self.mixture_ = clone(template).set_params(
            component=PooledT(self.covariance, _DEGREES_OF_FREEDOM, self.roundness),
            n_components=len(classes),
            # With every row's cluster known, the steps only weigh down outliers.
            inference=template.inference or EM(0, 2, accelerate=False),
            init=clusters,
            n_init=1,
            equal_weights=False,
            checkpoint=None,
            progress=False,
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", MixmodWarning)
            self.mixture_.fit(rows, labels=clusters, sample_weight=weights)
        del self.mixture_.set_params(init="auto").labels_
        return self

    def opinion(self, components: np.ndarray, priors: np.ndarray) -> Opinion:
        """What this view says of (n, any) components, given the classes' (K,) prior probabilities."""
        from mixmod.images._class_densities import add_by_class

        df, weights = _DEGREES_OF_FREEDOM, self.mixture_.weights_
        means, scales = (self.mixture_.parameters_[name] for name in ("means", "covariances"))
        whitenings = np.linalg.inv(
            np.linalg.cholesky(df * (scales if self.covariance == "VVV" else scales[:1]))
        )
        # Each cluster's density at its centre, times its share of its class and that class's prior.
        d, shares = (
            means.shape[1],
            weights * priors[self.classes_] / np.bincount(self.classes_, weights)[self.classes_],
        )
        peaks = np.log(shares) + np.log(np.einsum("kii->ki", whitenings)).sum(axis=1)
        peaks += math.lgamma((df + d) / 2) - math.lgamma(df / 2) - d / 2 * math.log(math.pi)
        sums, centres = np.zeros((len(priors), len(components))), (whitenings @ means[..., None])[..., 0]
        heights = np.exp(np.maximum(peaks - peaks.max(), -500.0))
        least = add_by_class(
            np.ascontiguousarray(components), whitenings, centres, heights, self.classes_, df + d, sums
        )
        total = sums.sum(axis=0)
        sums /= total
        log_probabilities = np.log(np.maximum(sums, _LEAST_PROBABILITY, out=sums), out=sums)
        # A t's log density falls by (ν + d) for each factor of e in distance, so views become comparable.
        return Opinion(log_probabilities.T, np.log(least) / 2 - (np.log(total) + peaks.max()) / (df + d))

    def describe(self) -> list[str]:
        """The spectra, the components, the clusters and the covariances, each as a phrase."""
        spectra = {None: "as given", "half": "half-normalised", "unit": "unit length"}[self.normalise]
        covariance = "partly pooled" if self.covariance == "VVV" else "pooled"
        shape = ", round" if self.roundness >= 1 else ", rounded" * (self.roundness > 0)
        sizes = counted(self.mixture_.n_features_in_, "component"), counted(len(self.classes_), "cluster")
        return [spectra, *sizes, covariance + shape]


def _bisected(rows: np.ndarray, members: np.ndarray, count: int) -> list[np.ndarray]:
    """At most ``count`` parts of ``members``, by cutting the widest part across its longest axis."""
    parts, scatters = [members], [np.inf]
    while len(parts) < count:
        widest = int(np.argmax(scatters))
        centred = rows[parts[widest]] - rows[parts[widest]].mean(axis=0)
        along = centred @ np.linalg.eigh(centred.T @ centred)[1][:, -1]
        # The cut that leaves the least variance along that axis.
        order, sizes = np.argsort(along, kind="stable"), np.arange(1, len(along))
        gains = along[order].cumsum()[:-1] ** 2 / (sizes * (len(along) - sizes))
        if len(along) < 2 or np.ptp(along) <= 1e-9 * np.abs(rows[parts[widest]]).max():
            break
        del scatters[widest]
        for part in np.split(parts.pop(widest)[order], [gains.argmax() + 1]):
            parts.append(part)
            scatters.append(len(part) * rows[part].var(axis=0).sum())
    return parts
