"""Draws of a model, from a chain, a posterior or a bootstrap: align, stack, average and summarise."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from mixmod._core.contract.batch import Batch
from mixmod._core.contract.model import Model
from mixmod._core.engine.problem import Problem
from mixmod._core.engine.responsibilities import normalise
from mixmod._core.engine.specification import Specification
from mixmod._core.errors import check_number, warn

#: S models by parameter name, each array (S, K, ...). The mixing weights are under ``"weights"``.
Draws = dict[str, np.ndarray]

_ROWS_PER_CLUSTER = 100
_MOST_CORRELATED_COLUMNS = 30


class Aligner:
    """Rewrites models in the cluster order, and the rotation, of a reference. No density changes.

    Clusters are matched by the rows they claim, which needs no knowledge of the family. A cluster
    that known labels name, or that has fixed values of its own, keeps its number, and none takes
    the place of one of another kind.
    """

    def __init__(self, problem: Problem, reference: Model) -> None:
        self.specification, self.reference = problem.specification, reference
        batch = problem.sample_batch()
        if batch.weights is not None:
            batch = batch.take(batch.weights > 0)
        named = [] if batch.labels is None else batch.labels.unique().tolist()
        named += problem.held_clusters
        free, kinds = np.setdiff1d(np.arange(len(reference)), named), self._kinds(reference)
        self._free = [free[kinds[free] == kind] for kind in np.unique(kinds)]
        # As many rows from each cluster, so that a small one is matched as surely as a large one.
        likeliest = self._responsibilities(reference, batch).argmax(1)
        members = [(likeliest == cluster).nonzero()[:, 0] for cluster in range(len(reference))]
        self._batch = batch.take(torch.cat([rows[:: 1 + len(rows) // _ROWS_PER_CLUSTER] for rows in members]))
        self._claims = self._responsibilities(reference, self._batch)

    def __call__(self, model: Model) -> Model:
        model = self.specification.select(model, self.order(model))
        aligned = self.specification.component.align(model.parameters, self.reference.parameters)
        return replace(model, parameters=aligned)

    def order(self, model: Model) -> list[int]:
        """For each cluster of the reference, the one of ``model`` that stands for it."""
        order = np.arange(len(model))
        if choices := [free for free in self._free if len(free) > 1]:
            overlap = (self._claims.T @ self._responsibilities(model, self._batch)).cpu().numpy()
            for free in choices:
                order[free] = free[linear_sum_assignment(overlap[np.ix_(free, free)], maximize=True)[1]]
        return order.tolist()

    def _kinds(self, model: Model) -> np.ndarray:
        return np.array(self.specification.component.kinds(model.parameters))

    def _responsibilities(self, model: Model, batch: Batch) -> Tensor:
        with torch.no_grad():
            return normalise(self.specification.scorer(model)(batch).log_density)[0]


def stack_draws(models: Sequence[Model]) -> Draws:
    """Aligned models as `Draws`, the form in which a fit keeps them."""
    values = [model.named() for model in models]
    return {name: torch.stack([each[name] for each in values]).detach().cpu().numpy() for name in values[0]}


def unstack(draws: Draws, like: Tensor) -> Iterator[Model]:
    """The models again, on the device of ``like``."""
    for index in range(len(draws["weights"])):
        yield _as_model({name: values[index] for name, values in draws.items()}, like)


def mean_of_draws(specification: Specification, draws: Draws) -> Model:
    """The mean of aligned draws, brought back into the family."""
    means = {name: values.mean(0) for name, values in draws.items()}
    return specification.project(_as_model(means, specification.component.columns.mean))


def _as_model(values: dict[str, np.ndarray], like: Tensor) -> Model:
    return Model.from_named({name: torch.tensor(value).to(like) for name, value in values.items()})


def widest_level(n_draws: int) -> float:
    """The chance that one more draw falls between the least and the greatest of so many."""
    return (n_draws - 1) / (n_draws + 1)


def intervals(specification: Specification, model: Model, draws: Draws, level: float) -> pd.DataFrame:
    """One row for each quantity and cluster: its value at ``model``, and its spread over the draws.

    The columns are ``quantity``, ``column`` (None for a quantity of no single column), ``cluster``,
    ``estimate``, ``standard_error``, and the equal-tailed ``lower`` and ``upper``.
    """
    if check_number("level", level, 0, 1) in (0, 1):
        raise ValueError(f"level must be between 0 and 1, such as 0.95, not {level!r}")
    if (count := len(draws["weights"])) < 2:
        raise ValueError("an interval needs at least two draws, and a good one hundreds; ask for more")
    if (reach := widest_level(count)) < level:
        warn(f"{count} draws give intervals of at most {reach:.1%}, not {level:.1%}; raise n_draws")
    estimates = quantities_of(specification, model)

    def flat(quantities: dict[tuple[Any, str], Tensor]) -> np.ndarray:
        absent = torch.zeros_like(model.weights)
        return torch.cat([quantities.get(key, absent) for key in estimates]).cpu().numpy()

    values = np.stack([flat(quantities_of(specification, draw)) for draw in unstack(draws, model.weights)])
    # With S draws, NumPy's default positions would cover only (S - 1) / (S + 1) of the level.
    lower, upper = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0, method="weibull")
    keys = [key for key in estimates for _ in range(len(model))]
    table = pd.DataFrame(
        {
            "quantity": [quantity for _, quantity in keys],
            "column": pd.Series([column for column, _ in keys], dtype=object),
            "cluster": np.tile(np.arange(len(model)), len(estimates)),
            "estimate": flat(estimates),
            "standard_error": values.std(0, ddof=1),
            "lower": lower,
            "upper": upper,
        }
    )
    is_foreign = table["estimate"].isna() & (len(set(specification.component.kinds(model.parameters))) > 1)
    return table[~is_foreign].reset_index(drop=True)


def standard_errors(
    specification: Specification, model: Model, draws: Draws
) -> dict[tuple[Any, str], np.ndarray]:
    """(K,) the spread of the weights and of each quantity of a summary. It is zero for a fixed one."""
    found: dict[tuple[Any, str], list[Tensor]] = {}
    for draw in unstack(draws, model.weights):
        for key, values in {(None, "weight"): draw.weights, **specification.profile(draw)}.items():
            found.setdefault(key, []).append(values)
    spreads = {key: (torch.stack(each) - each[0]).std(0) for key, each in found.items() if len(each) > 1}
    return {key: spread.cpu().numpy() for key, spread in spreads.items()}


def quantities_of(specification: Specification, model: Model) -> dict[tuple[Any, str], Tensor]:
    """What a reader of the fit wants to know, each (K,), by (column name, quantity)."""
    component = specification.component
    found = {(None, "weight"): model.weights, **specification.profile(model)}
    if len(component.columns) > _MOST_CORRELATED_COLUMNS:
        return found
    for names, covariances in component.covariance_blocks(model.parameters):
        spreads = covariances.diagonal(dim1=1, dim2=2).sqrt()
        correlations = covariances / (spreads[:, :, None] * spreads[:, None, :])
        for first, second in correlations.nan_to_num(0.0).any(0).triu(1).nonzero().tolist():
            found[names[first], f"corr({names[second]!r})"] = correlations[:, first, second]
    return found
