"""What a fitted model says of rows: densities, criteria, new rows and missing cells."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mixmod._core.contract.batch import Batch
from mixmod._core.contract.component import defines
from mixmod._core.contract.model import Model, joined_names
from mixmod._core.data.blocks import Data
from mixmod._core.engine.assignment import block_scores
from mixmod._core.engine.draws import unstack
from mixmod._core.engine.groups import Groups
from mixmod._core.engine.responsibilities import draw_labels, normalise, weighted_total
from mixmod._core.engine.specification import Specification
from mixmod._core.errors import check_integer
from mixmod._core.tensors import held_by


class Totals(NamedTuple):
    """Weighted sums over rows: of one, and of the log density.

    The rest are over rows or groups: of the log of the top probability, of the entropy, and of one.
    """

    weight: float
    log_likelihood: float
    log_certainty: float = 0.0
    entropy: float = 0.0
    units: float = 0.0

    def aic(self, n_parameters: int) -> float:
        return -2 * self.log_likelihood + 2 * n_parameters

    def bic(self, n_parameters: int) -> float:
        return -2 * self.log_likelihood + n_parameters * math.log(self.weight)

    def sabic(self, n_parameters: int) -> float:
        return -2 * self.log_likelihood + n_parameters * math.log((self.weight + 2) / 24)

    def icl(self, n_parameters: int) -> float:
        return self.bic(n_parameters) - 2 * self.log_certainty

    def relative_entropy(self, n_components: int) -> float:
        return 1 - self.entropy / (self.units * math.log(n_components)) if n_components > 1 else math.nan


def totals(specification: Specification, model: Model, data: Data, groups: Groups | None = None) -> Totals:
    score = specification.scorer(model)

    def sums(log_joint: Tensor, weights: Tensor | None) -> Tensor:
        responsibilities, log_density = normalise(log_joint)
        certainty, entropy = responsibilities.amax(1).log(), torch.special.entr(responsibilities).sum(1)
        per_unit = (log_density, certainty, entropy, torch.ones_like(log_density))
        return torch.stack([weighted_total(values, weights) for values in per_unit])

    if groups is None:
        found = data.reduce(lambda batch: {"sums": sums(score(batch).log_density, batch.weights)})["sums"]
    else:
        scores = block_scores(groups, data, score, model)
        found = sums(scores, None if groups.copies is None else torch.as_tensor(groups.copies).to(scores))
    if found[-1] == 0:
        raise ValueError("every row has weight zero; at least one must be positive")
    weights = data.facts.weights
    return Totals(float(data.n_rows if weights is None else weights.sum()), *found.tolist())


def log_densities(
    specification: Specification, model: Model, data: Data, groups: Groups | None = None
) -> np.ndarray:
    """(n,). The rows of a group divide its log density equally."""
    score = specification.scorer(model)
    if groups is None:
        return data.per_row(lambda batch: normalise(score(batch).log_density)[1].double())
    per_group = block_scores(groups, data, score, model).logsumexp(1)
    return data.per_row(lambda batch: per_group[batch.groups] * batch.shares)  # type: ignore[operator]


def sample(
    specification: Specification, model: Model, n_rows: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    if reason := specification.component.lacks("sample"):
        raise ValueError(reason)
    labels = draw_labels(model.weights.expand(n_rows, -1), rng)
    values = torch.as_tensor(specification.component.sample(model.parameters, labels, rng)).double()
    return values.reshape(n_rows, -1).cpu().numpy(), labels.cpu().numpy()


def impute(specification: Specification, model: Model, data: Data) -> np.ndarray:
    score = specification.scorer(model)

    def fill(batch: Batch) -> Tensor:
        if batch.missing is None:
            return batch.values
        return specification.component.impute(
            model.parameters, batch, normalise(score(batch).log_density.double())[0]
        )

    return data.per_row(fill)


def complete(specification: Specification, model: Model, data: Data, rng: np.random.Generator) -> np.ndarray:
    score, seed = specification.scorer(model), int(rng.integers(2**63))

    def fill(batch: Batch) -> Tensor:
        if batch.missing is None:
            return batch.values
        own = batch.rng(seed)
        labels = draw_labels(normalise(score(batch).log_density)[0], own)
        return specification.component.complete(model.parameters, batch, labels, own)

    return data.per_row(fill)


def plausible_models(model: Model, draws: dict[str, np.ndarray] | None, count: int) -> list[Model]:
    """Models from evenly spaced draws, or copies of the estimate when there are none."""
    check_integer("n_draws", count)
    if draws is None:
        return [model] * count
    chosen = np.linspace(0, len(draws["weights"]) - 1, count).round().astype(int)
    return list(unstack({name: chain[chosen] for name, chain in draws.items()}, model.weights))


def check_values(specification: Specification, model: Model) -> None:
    """Raise unless every value is finite, but for those that a cluster's kind lacks."""
    is_mixed = defines(specification.component, "kinds")
    for name, value in [("weights", model.weights), *joined_names(model.parameters, model.mixing).items()]:
        if len(value) != len(model):
            raise ValueError(f"{name!r} is not for {len(model)} clusters")
        if not (value[held_by(value)] if is_mixed and name != "weights" else value).isfinite().all():
            raise ValueError(f"a value of {name!r} is not finite")


def check_model(specification: Specification, model: Model) -> None:
    """Raise unless these values, read from a file, make a mixture that can score a row."""
    check_values(specification, model)
    if model.weights.min() < 0 or abs(float(model.weights.sum()) - 1) > 1e-6:
        raise ValueError("the mixing weights are not probabilities")
    columns = specification.component.columns
    covariates = None if columns.covariates is None else columns.covariates.maximum[None]
    row = Batch(columns.maximum[None], covariates=covariates)
    if specification.scorer(model)(row).log_density.shape != (1, len(model)):
        raise ValueError("the parameters do not match the columns")
