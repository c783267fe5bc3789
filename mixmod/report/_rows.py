"""What a report needs of rows that are not on a grid: a table's, or a set of time series."""

from dataclasses import replace
from typing import Any

import numpy as np

from mixmod._core.data.sources import as_table
from mixmod.estimators import Consensus
from mixmod.estimators._consensus.consensus import verdict_of
from mixmod.estimators._consensus.pooling import Verdict
from mixmod.estimators._inspection import random_rows
from mixmod.estimators._rows import Given
from mixmod.images import ImageMixture
from mixmod.images._maps import maps_from
from mixmod.plot._scatter import MAX_ROWS
from mixmod.report._findings import Findings, Tally
from mixmod.report._pixels import dated_curves, without_pixels
from mixmod.series import Series
from mixmod.series._mixture import cluster_curves


def judge(model: Any, rows: Any, labels: np.ndarray | None = None, groups: Any = None) -> Verdict:
    """Each row's cluster, probabilities and uncertainty. A pixel with no data has the cluster -1."""
    if isinstance(model, Consensus) and groups is None:
        return verdict_of(model, rows, labels)
    maps = maps_from(0, model.predict_proba(rows, **Given(labels=labels, groups=groups).keywords())[None])
    return Verdict(maps.labels[0], maps.probabilities[0], maps.uncertainty[0])


def survey_rows(model: Any, X: Any, groups: Any) -> Findings:
    """Of a random sample, if there are many rows and no groups that it would break up."""
    if isinstance(X, Series):
        matched, rows = X.match(model)
        return with_curves(_counted(matched, rows, None), X)
    n_rows = as_table(X).n_rows
    if groups is not None or n_rows <= MAX_ROWS:
        return in_own_columns(_counted(model, as_table(X).read(slice(None)), groups))
    found = _counted(model, random_rows(X, MAX_ROWS)[0], None)
    return in_own_columns(replace(found, facts=[("shown", f"a random {MAX_ROWS:,} of the {n_rows:,} rows")]))


def _counted(model: Any, rows: Any, groups: Any) -> Findings:
    verdict = judge(model, rows, groups=groups)
    tally = Tally(model.n_components_).add(verdict.labels, verdict.uncertainty)
    return Findings(model, rows, verdict.labels, tally)


def in_own_columns(found: Findings) -> Findings:
    """For rows of pixels, what the estimator inside an `ImageMixture` sees of them."""
    model = found.fit
    if not isinstance(model, ImageMixture):
        return found
    rows = model.transform(random_rows(found.rows, MAX_ROWS)[0])
    own = without_pixels(model)
    return replace(own, rows=rows, tally=found.tally, facts=[*found.facts, *own.facts])


def with_curves(found: Findings, series: Series) -> Findings:
    """Add each cluster's mean series."""
    curves = dated_curves(cluster_curves(found.fit, series, found.labels))
    return replace(found, curves=curves)
