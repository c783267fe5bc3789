"""Models with one cluster more or one fewer, made through the component contract alone."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
import torch
from torch import Tensor

from mixmod.extend import Batch, Model, Parameters, Problem, defines


def removable(problem: Problem, model: Model) -> list[int]:
    """The clusters that may go: those of the first kind, whose loss renumbers none that labels name."""
    kinds, last_named = problem.component.kinds(model.parameters), max(problem.named_clusters, default=-1)
    return [cluster for cluster, kind in enumerate(kinds) if kind == 0 and cluster > last_named]


def mergeable(problem: Problem, model: Model) -> list[tuple[int, int]]:
    """The pairs of clusters of which the first may take in the second."""
    kinds, spare = problem.component.kinds(model.parameters), removable(problem, model)
    return [
        (first, second)
        for first, second in combinations(range(len(model)), 2)
        if kinds[first] == 0 and second in spare
    ]


def splits(problem: Problem, model: Model, cluster: int, column: int) -> Iterator[Model]:
    """Ways to make two clusters of one, the second child coming last in the model.

    The first is the published one: copies a standard deviation to either side, with half the weight
    each. The second starts each child from the rows on its side of the best cut in the column.
    """
    if problem.component.kinds(model.parameters)[cluster] != 0:
        return
    for start in _splits(problem, model, cluster, column):
        yield start
        if cluster in problem.named_clusters:  # Its labelled rows may belong to either child.
            yield problem.specification.select(
                start, [*range(cluster), len(model), *range(cluster + 1, len(model)), cluster]
            )


def _splits(problem: Problem, model: Model, cluster: int, column: int) -> Iterator[Model]:
    down, up = (problem.component.shift(model.parameters, column, side) for side in (-1.0, 1.0))
    if down is not None and up is not None:
        children = {name: torch.stack([down[name][cluster], up[name][cluster]]) for name in down}
        yield _with_children(problem, model, cluster, children, model.weights.new_full((2,), 0.5))
    batch, weights = _members(problem, model, [cluster])
    values = batch.values[:, column]
    cut = _best_cut(values.cpu().numpy(), weights.cpu().numpy())
    # A row that lacks the column is on neither side.
    sides = torch.stack([values <= cut, values > cut], 1) * weights[:, None]
    if (sides.sum(0) > 0).all():
        children = _fitted_to(problem, model, cluster, batch, sides)
        yield _with_children(problem, model, cluster, children, sides.sum(0) / sides.sum())


def merged(problem: Problem, model: Model, first: int, second: int) -> Model:
    """``first`` started afresh from the rows of both, and ``second``, which comes later, removed."""
    batch, members = _members(problem, model, [first, second])
    union = _fitted_to(problem, model, first, batch, members[:, None])
    weights = model.weights.clone()
    weights[first] += weights[second]
    parameters = {
        name: torch.cat([value[:first], union[name], value[first + 1 :]])
        for name, value in model.parameters.items()
    }
    kept = [k for k in range(len(model)) if k != second]
    return problem.specification.project(Model(weights, parameters, model.mixing).select(kept))


def _fitted_to(problem: Problem, model: Model, like: int, batch: Batch, weights: Tensor) -> Parameters:
    """A cluster of the same kind as ``like`` for each column of ``weights``."""
    component = problem.component
    if not defines(component, "kinds"):
        return component.start(batch, weights)
    copies = model.select([like] * weights.shape[1]).parameters  # A start would choose the kinds itself.
    return component.maximise(component.scorer(copies)(batch).statistics(weights), copies)


def _with_children(
    problem: Problem, model: Model, cluster: int, children: Parameters, shares: Tensor
) -> Model:
    def spliced(values: Tensor, pair: Tensor) -> Tensor:
        return torch.cat([values[:cluster], pair[:1], values[cluster + 1 :], pair[1:]])

    parameters = {name: spliced(value, children[name]) for name, value in model.parameters.items()}
    mixing = {name: spliced(value, value[[cluster, cluster]]) for name, value in model.mixing.items()}
    weights = spliced(model.weights, model.weights[cluster] * shares)
    return problem.specification.project(Model(weights, parameters, mixing))


def _members(problem: Problem, model: Model, clusters: list[int]) -> tuple[Batch, Tensor]:
    """The sample of rows, and (n,) the weight that each gives to these clusters."""
    batch = problem.sample_batch()
    # A row that no cluster can produce, which can only be one of no weight, belongs to none.
    responsibilities = problem.specification.scorer(model)(batch).log_density.double().softmax(1).nan_to_num()
    weights = responsibilities[:, clusters].sum(1)
    return batch, weights if batch.weights is None else weights * batch.weights


def _best_cut(values: np.ndarray, weights: np.ndarray) -> float:
    """The threshold that leaves the least variance on its two sides (Otsu 1979); NaN if there is none."""
    counted = ~np.isnan(values) & (weights > 0)
    distinct, copies = np.unique(values[counted], return_inverse=True)
    totals = np.bincount(copies, weights[counted])
    if len(distinct) < 2:
        return np.nan
    shares = totals / totals.sum()
    below = shares.cumsum()[:-1]
    moments = (shares * (distinct - shares @ distinct)).cumsum()[:-1]
    # Counting a small side as a twentieth keeps one far outlier from becoming a child.
    return float(distinct[np.argmax(moments**2 / np.maximum(below * (1 - below), 0.05))])
