"""Giving a fit's clusters other numbers, everywhere that they appear."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mixmod._core.contract.columns import positions_of
from mixmod._core.contract.model import Model
from mixmod._core.engine.draws import stack_draws, unstack
from mixmod._core.errors import renumbered
from mixmod.estimators._state import MixtureState, fit_of, note_renumbering, publish


def chosen_order(mixture: MixtureState, order: Any) -> list[int]:
    """The present number of each new cluster, from what `Mixture.reorder` was given."""
    fit = fit_of(mixture)
    if isinstance(order, str) and order == "weight":
        return np.argsort(-mixture.weights_, kind="stable").tolist()
    if np.ndim(order) == 0:
        position = positions_of([order], fit.component.columns.names)[0]
        means = fit.component.means(fit.model.parameters)[:, position].cpu().numpy()
        if np.isnan(means).all():
            raise ValueError(
                f"the clusters have no mean in column {order!r}; give a permutation, or 'weight'"
            )
        return np.argsort(means, kind="stable").tolist()
    numbers = np.asarray(order)
    if numbers.dtype.kind not in "iu" or sorted(numbers.tolist()) != list(range(len(fit.model))):
        raise ValueError(
            f"order must list each of the clusters 0 to {len(fit.model) - 1} once, or be 'weight' or a "
            f"column's name, not {order!r}"
        )
    return numbers.tolist()


def renumber(mixture: MixtureState, order: list[int]) -> None:
    """Make cluster k the one that is now ``order[k]``."""
    fit, fitted, new = fit_of(mixture), mixture.__dict__, np.argsort(order)

    def selected(model: Model) -> Model:
        return fit.specification.select(model, order)

    model = selected(fit.model)
    publish(mixture, replace(model, weights=fit.model.weights[order]))
    if "labels_" in fitted:  # They may be lazy, or lie on a cube's grid.
        fitted["labels_"] = sum((fitted["labels_"] == old) * number for number, old in enumerate(order))
    for name in {"draws_", "chain_"} & fitted.keys():
        fitted[name] = stack_draws([selected(each) for each in unstack(fitted[name], model.weights)])
    for name in {"r_hat_", "ess_"} & fitted.keys():
        fitted[name] = {key: values[order] for key, values in fitted[name].items()}
    if "tests_" in fitted:  # Earlier rounds of splitting are of other models, and keep their own numbers.
        last = fitted["histograms_"]["round"] == fitted["histograms_"]["round"].max()
        fitted["histograms_"] = _with_clusters(fitted["histograms_"], last, new)
        tests = _with_clusters(fitted["tests_"], slice(None), new)
        fitted["tests_"] = tests.sort_values("cluster", kind="stable", ignore_index=True)
    fitted["warnings_"] = [each if "dropped" in each else renumbered(each, new) for each in mixture.warnings_]
    note_renumbering(mixture, order)


def _with_clusters(table: pd.DataFrame, rows: Any, new: np.ndarray) -> pd.DataFrame:
    table = table.copy()
    table.loc[rows, "cluster"] = new[table.loc[rows, "cluster"]]
    return table
