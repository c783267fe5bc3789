"""What a mixture says of rows of which only the covariates are known: expected responses, and draws."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mixmod._core.contract.batch import Batch
from mixmod._core.data.blocks import RowFacts
from mixmod._core.data.sources import as_table
from mixmod._core.data.table import Table
from mixmod._core.engine import prediction
from mixmod._core.engine.assignment import probabilities
from mixmod._core.engine.responsibilities import draw_labels, normalise
from mixmod._core.errors import listing
from mixmod.estimators._rows import Given
from mixmod.estimators._state import Fit


def expected_responses(fit: Fit, X: Any, by_cluster: bool) -> np.ndarray:
    """(n, responses), or (n, K, responses)."""
    component, model, responses = fit.component, fit.model, fit.component.responses()
    if not responses:
        raise ValueError(
            f"{component!r} has no response; use a Regression, or impute for the mean of missing cells"
        )
    positions, score = (
        [component.columns.names.index(name) for name in responses],
        fit.specification.scorer(model),
    )

    def expected(batch: Batch) -> Tensor:
        if not by_cluster:
            shares = normalise(score(batch).log_density.double(), exact=True)[0]
            return component.impute(model.parameters, batch, shares)[:, positions]
        each = torch.eye(len(model)).to(model.weights)[:, None].expand(-1, len(batch), -1)
        return torch.stack(
            [component.impute(model.parameters, batch, only)[:, positions] for only in each], 1
        )

    return fit.rows(_without(fit, as_table(X), responses)).per_row(expected)


def sample_given(fit: Fit, X: Any, groups: Any, rng: np.random.Generator) -> tuple[Any, np.ndarray]:
    """The rows of ``X`` with every modelled cell drawn, and the cluster of each."""
    if reason := fit.component.lacks("sample"):
        raise ValueError(reason)
    whole = as_table(X)
    given = Given(groups=None if groups is None else Given(groups=groups).group_codes(whole))
    table = _without(fit, Table(whole.read(slice(None))), fit.component.columns.names)
    chances = torch.as_tensor(probabilities(fit.specification, fit.model, *fit.read(table, given)))
    labels = draw_labels(chances, rng).numpy()
    if given.groups is not None:
        labels = labels[np.unique(given.groups, return_index=True)[1]][given.groups]
    values = prediction.complete(fit.specification, fit.model, fit.rows(table, RowFacts(labels=labels)), rng)
    own = replace(fit.encoding.of_modelled(), library=None)
    drawn = pd.DataFrame(own.decode(values), columns=pd.Index(own.names))
    if not table.is_frame:
        rows = np.array(table.source)
        rows[:, [fit.encoding.names.index(name) for name in own.names]] = drawn
        return rows, labels
    frame = table.source.copy()
    for name in drawn:
        frame[name] = drawn[name].set_axis(frame.index)
    return (frame if whole.library != "polars" else type(X)(frame)), labels


def _without(fit: Fit, table: Table, unknown: Sequence[Any]) -> Table:
    """The rows with the ``unknown`` columns missing, like any other modelled ones that they lack."""
    names, modelled = fit.encoding.names, fit.component.columns.names
    covariates = [names[position] for position in fit.encoding.covariates]
    unknown = [name for name in unknown if name not in covariates]
    if table.is_frame and table.is_named and all(isinstance(name, str) for name in names):
        if absent := [name for name in covariates if name not in table.names]:
            raise ValueError(f"X lacks the covariate(s) {listing(absent)}")
        blank = [name for name in modelled if name in unknown or name not in table.names]
        return as_table(table.source.assign(**dict.fromkeys(blank, np.nan)))
    own = [name for name in names if name in covariates]
    if len(table.names) not in (len(names), len(own)):
        raise ValueError(
            f"X has {len(table.names)} columns; give the {len(names)} fitted, or the {len(own)} covariate(s)"
        )
    cells = pd.DataFrame(table.read(slice(None))).set_axis(
        pd.Index(names if len(table.names) == len(names) else own), axis=1
    )
    frame = cells.drop(columns=unknown, errors="ignore").reindex(columns=pd.Index(names))
    return Table(frame if table.is_frame or fit.encoding.dtypes is not None else frame.to_numpy(float))
