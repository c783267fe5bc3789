"""Draws of a model, from a chain, a posterior or a bootstrap: align, stack, average and summarise."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from mixmod._core.batch import Batch
from mixmod._core.component import Component
from mixmod._core.posterior import Model, joint_scorer, normalise
from mixmod._core.problem import Problem
from mixmod._errors import check_number, warn

#: S models by parameter name, each array (S, K, ...). The mixing weights are under ``"weights"``.
Draws = dict[str, np.ndarray]

_ROWS_PER_CLUSTER = 100
_MOST_CORRELATED_COLUMNS = 30
_MOST_BYTES = 2**32


class Aligner:
    """Rewrites models in the cluster order, and the rotation, of a reference. No density changes.

    Clusters are matched by the rows they claim, which needs no knowledge of the family. A cluster
    that known labels name keeps its number.
    """

    def __init__(self, problem: Problem, reference: Model) -> None:
        self.component, self.reference = problem.component, reference
        batch = problem._sample.whole()
        if batch.weights is not None:
            batch = batch.take(batch.weights > 0)
        named = [] if batch.labels is None else batch.labels.unique().tolist()
        self._free = np.setdiff1d(np.arange(len(reference)), named)
        # As many rows from each cluster, so that a small one is matched as surely as a large one.
        likeliest = self._responsibilities(reference, batch).argmax(1)
        members = [(likeliest == cluster).nonzero()[:, 0] for cluster in range(len(reference))]
        self._batch = batch.take(torch.cat([rows[:: 1 + len(rows) // _ROWS_PER_CLUSTER] for rows in members]))
        self._claims = self._responsibilities(reference, self._batch)

    def __call__(self, model: Model) -> Model:
        model = model.select(self.order(model))
        return Model(model.weights, self.component.align(model.parameters, self.reference.parameters))

    def order(self, model: Model) -> list[int]:
        """For each cluster of the reference, the one of ``model`` that stands for it."""
        order, free = np.arange(len(model)), self._free
        if len(free) > 1:
            overlap = (self._claims.T @ self._responsibilities(model, self._batch)).cpu().numpy()
            order[free] = free[linear_sum_assignment(overlap[np.ix_(free, free)], maximize=True)[1]]
        return order.tolist()

    def _responsibilities(self, model: Model, batch: Batch) -> Tensor:
        with torch.no_grad():
            return normalise(joint_scorer(self.component, model)(batch).log_density)[0]


def check_room(model: Model, n_draws: int, remedy: str) -> None:
    """Refuse, before any are made, more draws of this model than memory can be expected to hold."""
    size = n_draws * sum(value.nbytes for value in model.parameters.values())
    if size > _MOST_BYTES:
        raise ValueError(
            f"{n_draws:,} copies of this model would take {size / 2**30:,.1f} GiB, above the limit of "
            f"{_MOST_BYTES // 2**30}; {remedy}"
        )


def stack(models: Sequence[Model]) -> Draws:
    """Aligned models as arrays."""
    if "weights" in models[0].parameters:
        raise ValueError("the component has a parameter named 'weights', as the mixture has; rename it")
    values = [{"weights": model.weights, **model.parameters} for model in models]
    return {name: torch.stack([each[name] for each in values]).detach().cpu().numpy() for name in values[0]}


def unstack(draws: Draws, like: Tensor) -> Iterator[Model]:
    """The models again, on the device of ``like``."""
    for index in range(len(draws["weights"])):
        yield _as_model({name: values[index] for name, values in draws.items()}, like)


def average(component: Component, draws: Draws) -> Model:
    """The mean of aligned draws, brought back into the family."""
    mean = _as_model({name: values.mean(0) for name, values in draws.items()}, component.columns.mean)
    return Model(mean.weights, component.project(mean.parameters, mean.weights))


def _as_model(values: dict[str, np.ndarray], like: Tensor) -> Model:
    tensors = {name: torch.tensor(value).to(like) for name, value in values.items()}
    return Model(tensors.pop("weights"), tensors)


def widest_level(n_draws: int) -> float:
    """The chance that one more draw falls between the least and the greatest of so many."""
    return (n_draws - 1) / (n_draws + 1)


def intervals(component: Component, model: Model, draws: Draws, level: float) -> pd.DataFrame:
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
    estimates = _quantities(component, model)

    def flat(quantities: dict[tuple[Any, str], Tensor]) -> np.ndarray:
        absent = torch.zeros_like(model.weights)
        return torch.cat([quantities.get(key, absent) for key in estimates]).cpu().numpy()

    values = np.stack([flat(_quantities(component, draw)) for draw in unstack(draws, model.weights)])
    # With S draws, NumPy's default positions would cover only (S - 1) / (S + 1) of the level.
    lower, upper = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0, method="weibull")
    keys = [key for key in estimates for _ in range(len(model))]
    return pd.DataFrame(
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


def _quantities(component: Component, model: Model) -> dict[tuple[Any, str], Tensor]:
    """What a reader of the fit wants to know, each (K,), by (column name, quantity)."""
    found = {(None, "weight"): model.weights, **component.profile(model.parameters)}
    if len(component.columns) > _MOST_CORRELATED_COLUMNS:
        return found
    for names, covariances in component._covariance_blocks(model.parameters):
        spreads = covariances.diagonal(dim1=1, dim2=2).sqrt()
        correlations = covariances / (spreads[:, :, None] * spreads[:, None, :])
        for first, second in correlations.any(0).triu(1).nonzero().tolist():
            found[names[first], f"corr({names[second]!r})"] = correlations[:, first, second]
    return found
