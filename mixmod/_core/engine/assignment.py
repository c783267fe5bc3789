"""Giving rows to clusters, under a rule and any constraints."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from torch import Tensor

from mixmod._core.contract.batch import Batch
from mixmod._core.contract.component import Scores
from mixmod._core.contract.model import Model
from mixmod._core.contract.statistics import Statistics
from mixmod._core.data.blocks import Data
from mixmod._core.engine.responsibilities import Rule, draw_shares, normalise, weighted_total
from mixmod._core.engine.specification import Specification
from mixmod._core.tensors import one_hot


class FitFailure(ValueError):
    """A run reached parameters that give the data no finite likelihood."""


class Links(Protocol):
    """B blocks of rows that each share a cluster: groups, or must-link blocks and a graph over them."""

    #: (n,) each row's block, or -1 for an unconstrained row.
    groups: np.ndarray
    n_groups: int
    #: What the user should be told, such as that part of the graph is solved approximately.
    notes: list[str]

    def seeds(self) -> np.ndarray:
        """(B,): the cluster that each block should start, or -1."""

    def order(self, clusters: np.ndarray) -> np.ndarray | None:
        """(K,) the order that gives marks, now in ``clusters`` (B,), their own numbers; None if they have."""

    def solve(self, scores: Tensor, rule: Rule, rng: np.random.Generator | None) -> tuple[Tensor, float]:
        """From the blocks' log scores (B, K) to their responsibilities (B, K) and the objective.

        That is the log of the total score of admissible assignments, or of the best for ``"hard"``.
        """


def solve_links(
    links: Links | None,
    data: Data,
    score: Callable[[Batch], Scores],
    model: Model,
    rule: Rule,
    rng: np.random.Generator | None = None,
) -> tuple[Tensor | None, float]:
    """The must-link blocks' responsibilities (B, K) and objective, from a pass over their rows alone."""
    if links is None:
        return None, 0.0
    return links.solve(block_scores(links, data, score, model), rule, rng)


def block_scores(links: Links, data: Data, score: Callable[[Batch], Scores], model: Model) -> Tensor:
    """(B, K): the weighted sum of each block's log joint densities."""
    shape = (links.n_groups, len(model))

    def step(batch: Batch) -> Statistics:
        assert batch.groups is not None
        wanted = batch.groups >= 0 if batch.weights is None else (batch.groups >= 0) & (batch.weights > 0)
        linked = batch.cached("linked", lambda: batch.take(wanted))
        if len(linked) == 0 or linked.groups is None:
            return {}
        log_joint = score(linked).log_density.double()
        if linked.weights is not None:
            log_joint = log_joint * linked.weights[:, None]
        return {"scores": log_joint.new_zeros(shape).index_add_(0, linked.groups, log_joint)}

    return data.reduce(step).get("scores", model.weights.new_zeros(shape))


def assign_rows(
    log_joint: Tensor, batch: Batch, rule: Rule, linked: Tensor | None, rng: np.random.Generator | None
) -> tuple[Tensor, Tensor]:
    """A block's responsibilities (n, K) under a rule, and its unconstrained rows' share of the objective."""
    n_components = log_joint.shape[1]
    if rule == "hard":
        per_row, labels = log_joint.max(1)
        responsibilities = one_hot(labels, n_components, log_joint.dtype)
    else:
        responsibilities, per_row = normalise(log_joint)
    if rule == "draw":
        assert rng is not None
        responsibilities = draw_shares(responsibilities, batch.weights, rng)
    if linked is not None and batch.groups is not None:
        responsibilities = _impose(responsibilities, batch, linked)
        per_row = per_row.masked_fill(batch.groups >= 0, 0.0)
    return responsibilities, weighted_total(per_row, batch.weights)


def _impose(per_row: Tensor, batch: Batch, per_group: Tensor | None) -> Tensor:
    """Overwrite each constrained row's result with its block's."""
    if per_group is not None and batch.groups is not None:
        constrained = batch.groups >= 0
        per_row[constrained] = per_group[batch.groups[constrained]].to(per_row)
    return per_row


def most_likely(specification: Specification, model: Model, data: Data, links: Links | None) -> np.ndarray:
    """(n,) the likeliest labelling that keeps to the known labels and the constraints."""
    score = specification.scorer(model)
    linked, _ = solve_links(links, data, score, model, "hard")
    labels = None if linked is None else linked.argmax(1)
    return data.per_row(lambda batch: _impose(score(batch).log_density.max(1).indices, batch, labels))


def probabilities(specification: Specification, model: Model, data: Data, links: Links | None) -> np.ndarray:
    """(n, K) posterior probabilities given the known labels and the constraints."""
    score = specification.scorer(model)
    linked, _ = solve_links(links, data, score, model, "soft")
    return data.per_row(
        lambda batch: _impose(normalise(score(batch).log_density.double(), exact=True)[0], batch, linked)
    )
