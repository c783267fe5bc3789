"""A mixture from its parameters, with no rows to fit.

A component is bound to facts about its columns. Without rows, those come first from made-up rows that the
family allows, and then from rows drawn from the model itself, so that plots have the right range.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from mixmod import models
from mixmod._core.contract.batch import Batch
from mixmod._core.contract.model import Model
from mixmod._core.data.blocks import RowFacts
from mixmod._core.data.encoding import Encoding
from mixmod._core.data.sources import as_table
from mixmod._core.engine import prediction
from mixmod._core.engine.given import whole_model
from mixmod._core.engine.knowledge import pooled_model
from mixmod._core.engine.specification import Specification
from mixmod._core.errors import listing
from mixmod.estimators._preparation import bind, choose_columns
from mixmod.estimators._rows import Given
from mixmod.estimators._state import MixtureState, adopt_given, layout_for

_SOURCE = "from_parameters"
_MADE_UP_ROWS = 200
_DRAWN_ROWS = 2000

Levels = Mapping[Any, Sequence[Any]]


def state(mixture: MixtureState, weights: Any, parameters: Any, columns: Any, levels: Levels | None) -> None:
    """`Mixture.from_parameters`, on a mixture that has its settings."""
    if not isinstance(parameters, Mapping):
        raise TypeError(f"parameters must be a dict by name, as in {{'means': ...}}, not {parameters!r}")
    if not isinstance(levels, Mapping | None):
        raise TypeError(f"levels must be a dict from a column to the list of its levels, not {levels!r}")
    values, levels = {"weights": weights, **parameters}, dict(levels or {})
    if np.ndim(columns) == 2:
        specification, encoding, pooled, _ = _bound(mixture, columns, levels)
        adopt_given(mixture, specification, encoding, whole_model(specification, pooled, values, _SOURCE))
        return
    if columns is None and not levels and type(mixture.component) is models.Categorical:
        levels = _levels_in(parameters.get("probabilities"))
    names = (
        _names(mixture, parameters, levels)
        if columns is None
        else list(np.atleast_1d(np.array(columns, object)))
    )
    if stray := [name for name in levels if name not in names]:
        raise ValueError(f"levels names {listing(stray)}, which is not among the columns, {listing(names)}")
    errors = []
    for frame in _made_up(names, levels):
        try:
            specification, encoding, pooled, batch = _bound(mixture, _as_given(frame), levels)
            break
        except ValueError as error:
            errors.append(error)
    else:
        advice = "give columns= as the columns' names, or as a table of some typical rows"
        raise ValueError(f"{errors[0]}. In from_parameters, {advice}") from None
    coded = [name for name, own in zip(encoding.names, encoding.levels, strict=True) if own is not None]
    if unlisted := [name for name in coded if name not in levels]:
        raise ValueError(f"column(s) {listing(unlisted)} are categorical; list their levels in levels=")
    model = whole_model(specification, pooled, values, _SOURCE)
    if specification.component.lacks("sample") is None:
        drawn = _drawn(specification, model, frame, levels)
        typical, encoding, _, _ = _bound(mixture, _as_given(drawn), levels)
        _check_independent_of_rows((specification, typical), model, batch)
        specification = typical
    prediction.check_model(specification, model)
    adopt_given(mixture, specification, encoding, model)


def _bound(mixture: MixtureState, X: Any, levels: Levels) -> tuple[Specification, Encoding, Model, Batch]:
    """The model bound to some rows, their encoding, a model that has the right shapes, and the rows."""
    component, table, encoding = choose_columns(mixture, as_table(X), Given(), RowFacts())
    pairs = zip(encoding.names, encoding.levels, strict=True)
    encoding = replace(encoding, levels=tuple(own and tuple(levels.get(name, own)) for name, own in pairs))
    data = table.data(encoding, RowFacts(), layout_for(mixture, 16 * len(table.names)), report=False)
    specification = bind(mixture, component, encoding, data, data, lowest_floor=True)[0]
    batch = data.laid_out(layout_for(mixture, 16 * len(table.names), encoding)).whole()
    specification.check(batch)
    return specification, encoding, pooled_model(specification, batch, mixture.n_components), batch


def _names(mixture: MixtureState, parameters: Mapping[str, Any], levels: Levels) -> list[Any]:
    """The columns that a product's blocks name, or as many positions as the parameters have."""
    component = mixture.component
    if isinstance(component, models.Product) and isinstance(component.blocks, Mapping):
        names = [
            name for key in component.blocks for name in (key if isinstance(key, tuple | range) else [key])
        ]
        return names if any(isinstance(name, str) for name in names) else list(range(len(names)))
    if isinstance(component, models.Categorical):
        return list(levels)
    shapes = [np.array(value, dtype=object).shape for value in parameters.values()]
    return list(range(next((shape[1] for shape in shapes if len(shape) > 1), 1)))


def _levels_in(probabilities: Any) -> dict[Any, Sequence[Any]]:
    """Codes from 0 for each column, which ends where every cluster's probabilities have reached one."""
    totals = np.atleast_2d(np.array(probabilities, dtype=float)).cumsum(1)
    is_end = (np.abs(totals - totals[:1].round()) < 1e-4).all(0) & (totals[0] > 0.5)
    if not is_end[-1] or is_end.sum() != totals[0, -1].round():
        raise ValueError(
            "'probabilities' must be (K, levels), and sum to 1 over each column's levels in every cluster; "
            "if they do, list the columns' levels in levels="
        )
    sizes = np.diff(np.flatnonzero(is_end), prepend=-1)
    return {column: list(range(size)) for column, size in enumerate(sizes)}


def _made_up(names: list[Any], levels: Levels) -> Iterator[pd.DataFrame]:
    """Tables of counts, of zeros and ones, of shares and of proportions. Most families allow one of them."""
    n_rows = max([_MADE_UP_ROWS + 2 * len(names), *map(len, levels.values())])
    shares = np.random.default_rng(0).uniform(0.05, 0.95, (n_rows, len(names)))
    for values in (np.ceil(9 * shares), shares.round(), shares, shares / shares.sum(1, keepdims=True)):
        yield _with_levels(pd.DataFrame(values, columns=names), levels)


def _with_levels(frame: pd.DataFrame, levels: Levels) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    for name, own in levels.items():
        if len(set(own)) < len(own) or len(own) == 0:
            raise ValueError(f"the levels of {name!r} must be a list of different values, not {own!r}")
        frame[name] = pd.Categorical.from_codes(rng.permutation(len(frame)) % len(own), list(own))
    return frame


def _as_given(frame: pd.DataFrame) -> Any:
    """Columns without names or words are an array, so that samples are too."""
    if list(frame.columns) != list(range(frame.shape[1])):
        return frame
    cells = frame.to_numpy(object)
    return frame if any(isinstance(cell, str) for cell in cells[0]) else cells.astype(float)


def _drawn(specification: Specification, model: Model, made_up: pd.DataFrame, levels: Levels) -> pd.DataFrame:
    """The table with its modelled numbers drawn from the model. Those given covariates cannot be."""
    component = specification.component
    if component.responses():
        return made_up
    n_rows = max(_DRAWN_ROWS, len(made_up))
    values = prediction.sample(specification, model, n_rows, np.random.default_rng(0))[0]
    frame = made_up.iloc[np.arange(n_rows) % len(made_up)].reset_index(drop=True)
    for name, column in zip(component.columns.names, values.T, strict=True):
        if name not in levels:
            frame[name] = column
    return frame


def _check_independent_of_rows(bindings: Sequence[Specification], model: Model, batch: Batch) -> None:
    """Refuse a family whose density takes something from the data, since the rows here were made up."""
    first, second = (each.scorer(model)(batch.with_values(batch.values)).log_density for each in bindings)
    if not torch.allclose(first, second, rtol=1e-4, atol=1e-4, equal_nan=True):
        raise ValueError(
            f"the density of {bindings[0].component!r} depends on the data's range as well as on its "
            "parameters; give columns= as a table of the rows that it is for"
        )
