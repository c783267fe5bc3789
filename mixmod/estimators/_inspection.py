"""What plots and reports read of any fitted estimator."""

from typing import Any

import numpy as np

from mixmod._core.data.inputs import cluster_numbers
from mixmod._core.data.sources import as_table
from mixmod._core.errors import check_integer
from mixmod._describe.cluster_profile import ClusterProfile, Sample
from mixmod.estimators._base import Estimator, check_fitted, innermost
from mixmod.estimators._consensus.consensus import pooled_profile
from mixmod.estimators._mixture import Mixture
from mixmod.estimators._state import fit_of


def is_mixture(fit: Any) -> bool:
    """Whether one mixture labels the rows, as in a `Mixture` or a `Search`."""
    return isinstance(innermost(fit), Mixture)


def mixture_of(fit: Any) -> Mixture:
    """That mixture."""
    fit_of(fit)
    return innermost(fit)


def cluster_count(fit: Any) -> int:
    if not isinstance(fit, Estimator):
        raise TypeError(f"this {type(fit).__name__} is not a fitted Mixture, Search or Consensus")
    check_fitted(fit)
    return int(innermost(fit).n_components_)


def profile_of(estimator: Any) -> ClusterProfile:
    """From the parameters of a mixture, averaged over a `Consensus`, or an estimator's own ``profile``."""
    cluster_count(estimator)
    if hasattr(innermost(estimator), "profile"):
        return innermost(estimator).profile()
    if not is_mixture(estimator):
        return pooled_profile(innermost(estimator))
    fit = fit_of(estimator)
    return ClusterProfile.of_model(fit.specification, fit.model)


def random_rows(X: Any, max_rows: int) -> tuple[Any, np.ndarray, int]:
    """At most ``max_rows`` rows, their positions, and how many there were. The others are not read."""
    table = as_table(X)
    count = min(check_integer("max_rows", max_rows), table.n_rows)
    rows = np.sort(np.random.default_rng(0).choice(table.n_rows, count, replace=False))
    return table.read(rows), rows, table.n_rows


def sample_rows(fit: Any, X: Any, max_rows: int, labels: Any = None) -> Sample:
    """The same random rows each time, with the given ``labels`` of all rows or else predicted ones."""
    n_clusters = cluster_count(fit)
    block, rows, n_rows = random_rows(X, max_rows)
    part = as_table(block)
    if is_mixture(fit):
        encoding = fit_of(fit).encoding
        part = part.matching(encoding, "the mixture")
    else:
        encoding = part.encoding(part.text_columns(), None)
    chosen = (
        fit.predict(block) if labels is None else cluster_numbers("labels", labels, n_rows, n_clusters)[rows]
    )
    values = encoding.encode(part.source, report=False)
    values = values if encoding.modelled is None else values[:, encoding.modelled]
    return Sample(values, np.asarray(chosen), encoding.of_modelled(), n_rows)
