"""What a fitted model says of rows: densities, criteria, new rows and missing cells."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mixmod._core.batch import Batch
from mixmod._core.component import Component
from mixmod._core.data import Data
from mixmod._core.draws import unstack
from mixmod._core.posterior import Model, block_rng, draw_labels, joint_scorer, normalise, weighted_total
from mixmod._core.statistics import Statistics
from mixmod._errors import check_integer


class Totals(NamedTuple):
    """Weighted sums over rows: of one, of the log density, and of the log of the top probability."""

    weight: float
    log_likelihood: float
    log_certainty: float = 0.0

    def aic(self, n_parameters: int) -> float:
        return -2 * self.log_likelihood + 2 * n_parameters

    def bic(self, n_parameters: int) -> float:
        return -2 * self.log_likelihood + n_parameters * math.log(self.weight)

    def icl(self, n_parameters: int) -> float:
        return self.bic(n_parameters) - 2 * self.log_certainty


def totals(component: Component, model: Model, data: Data) -> Totals:
    score = joint_scorer(component, model)

    def step(batch: Batch) -> Statistics:
        responsibilities, log_density = normalise(score(batch).log_density)
        per_row = (torch.ones_like(log_density), log_density, responsibilities.amax(1).log())
        return {"sums": torch.stack([weighted_total(values, batch.weights) for values in per_row])}

    found = Totals(*data.reduce(step)["sums"].tolist())
    if found.weight == 0:
        raise ValueError("every row has weight zero; at least one must be positive")
    return found


def log_densities(component: Component, model: Model, data: Data) -> np.ndarray:
    score = joint_scorer(component, model)
    return data.per_row(lambda batch: normalise(score(batch).log_density)[1].double())


def sample(
    component: Component, model: Model, n_rows: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    if reason := component.lacks("sample"):
        raise ValueError(reason)
    labels = draw_labels(model.weights.expand(n_rows, -1), rng)
    values = torch.as_tensor(component.sample(model.parameters, labels, rng)).double()
    return values.reshape(n_rows, -1).cpu().numpy(), labels.cpu().numpy()


def impute(component: Component, model: Model, data: Data) -> np.ndarray:
    score = joint_scorer(component, model)

    def fill(batch: Batch) -> Tensor:
        if batch.missing is None:
            return batch.values
        return component.impute(model.parameters, batch, normalise(score(batch).log_density.double())[0])

    return data.per_row(fill)


def complete(component: Component, model: Model, data: Data, rng: np.random.Generator) -> np.ndarray:
    score, seed = joint_scorer(component, model), int(rng.integers(2**63))

    def fill(batch: Batch) -> Tensor:
        if batch.missing is None:
            return batch.values
        own = block_rng(seed, batch)
        labels = draw_labels(normalise(score(batch).log_density)[0], own)
        return component.complete(model.parameters, batch, labels, own)

    return data.per_row(fill)


def plausible_models(model: Model, draws: dict[str, np.ndarray] | None, count: int) -> list[Model]:
    """Models from evenly spaced draws, or copies of the estimate when there are none."""
    check_integer("n_draws", count)
    if draws is None:
        return [model] * count
    chosen = np.linspace(0, len(draws["weights"]) - 1, count).round().astype(int)
    return list(unstack({name: chain[chosen] for name, chain in draws.items()}, model.weights))


def check_model(component: Component, model: Model, n_components: int) -> None:
    """Raise unless these values, read from a file, make a mixture that can score a row."""
    for name, value in {"weights": model.weights, **model.parameters}.items():
        if len(value) != n_components or not value.isfinite().all():
            raise ValueError(f"{name!r} is not finite, or is not for {n_components} clusters")
    if model.weights.min() < 0 or abs(float(model.weights.sum()) - 1) > 1e-6:
        raise ValueError("the mixing weights are not probabilities")
    row = Batch(component.columns.maximum[None])
    if component.scorer(model.parameters)(row).log_density.shape != (1, n_components):
        raise ValueError("the parameters do not match the columns")
