"""The rows that a picture draws, with their covariates and their groups."""

from typing import Any

import numpy as np
import torch

from mixmod._core.contract.batch import Batch
from mixmod._core.data.inputs import cluster_numbers
from mixmod._core.data.sources import as_table
from mixmod._describe.cluster_profile import Sample
from mixmod.estimators._base import innermost
from mixmod.estimators._inspection import mixture_of, random_rows
from mixmod.estimators._state import Fit, fit_of


def whole_rows(fit: Any, X: Any, max_rows: int, labels: Any = None) -> Sample:
    """Like `sample_rows`, but in all the columns that a mixture reads."""
    fitted = fit_of(fit)
    block, rows, n_rows = random_rows(X, max_rows)
    if labels is not None:
        labels = cluster_numbers("labels", labels, n_rows, len(fitted.model))[rows]
    predicted = np.asarray(fit.predict(block))  # This also checks the rows.
    values = fitted.encoding.encode(as_table(block).matching(fitted.encoding, "the mixture").source, False)
    return Sample(values, predicted if labels is None else labels, fitted.encoding, n_rows)


def labels_of(fit: Any, X: Any, labels: Any, groups: Any) -> tuple[Any, str]:
    """The labels to colour by, or None to predict them row by row; and what there is to say of that."""
    if labels is None and groups is not None:
        return np.asarray(mixture_of(fit).predict(X, groups=groups)), ""
    is_grouped = labels is None and hasattr(innermost(fit), "n_groups_")
    return labels, "coloured row by row, without groups" * is_grouped


def as_batch(fit: Fit, values: np.ndarray) -> Batch:
    """From (n, d) values in all of the encoding's columns."""
    cells, encoding = torch.as_tensor(values).to(fit.model.weights), fit.encoding
    modelled = cells if encoding.modelled is None else cells[:, encoding.modelled]
    return Batch(modelled, covariates=cells[:, encoding.covariates] if encoding.covariates else None)
