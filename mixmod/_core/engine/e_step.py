"""The E-step on one block of rows, and the same pass for a gradient."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from mixmod._core.contract.batch import Batch
from mixmod._core.contract.component import Component
from mixmod._core.contract.model import Model
from mixmod._core.contract.statistics import Statistics, add_statistics, scale_statistics
from mixmod._core.engine.assignment import assign_rows
from mixmod._core.engine.responsibilities import Rule, draw_labels, with_labels
from mixmod._core.engine.specification import Specification
from mixmod._core.threads import serial_for


@dataclass(frozen=True, eq=False)
class Expectation:
    """The result of an E-step. ``+`` pools the statistics of two, and ``*`` reweighs those of one.

    Attributes:
        model: the values it was made at.
        objective: what the algorithm climbs, there. For soft responsibilities with no labels,
            constraints or priors, it is the log-likelihood.
        counts: (K,) the total weighted responsibility of each cluster.
        statistics: what ``component`` needs for its M-step.
        component: the component, or the cycle of it, that made the statistics.
        rule: how rows were assigned.
        mixing: what the `Mixing` needs for its M-step, if ``counts`` are not enough.
        log_prior: the part of ``objective`` that is the parameters' log prior.
        log_density: (n, K) of the rows that have weight, if they are so few that the E-step kept it.
    """

    model: Model
    objective: float
    counts: Tensor
    statistics: Statistics
    component: Component
    rule: Rule = "soft"
    mixing: Statistics = field(default_factory=dict)
    log_prior: float = 0.0
    log_density: Tensor | None = field(default=None, repr=False)

    def __add__(self, later: "Expectation") -> "Expectation":
        statistics, mixing = (
            add_statistics(self.statistics, later.statistics),
            add_statistics(self.mixing, later.mixing),
        )
        counts = self.counts + later.counts
        return replace(later, objective=math.nan, counts=counts, statistics=statistics, mixing=mixing)

    def __mul__(self, factor: float) -> "Expectation":
        statistics, mixing = scale_statistics(self.statistics, factor), scale_statistics(self.mixing, factor)
        counts = self.counts * factor
        return replace(self, objective=math.nan, counts=counts, statistics=statistics, mixing=mixing)


@dataclass(eq=False)
class BlockStep:
    """From a block of rows to its share of an `Expectation`.

    Attributes:
        adjust: maps the responsibilities (n, K) to new ones.
        seed: of the draws, if there are any.
        linked: (B, K) the responsibilities of the groups or must-link blocks, found by an earlier pass.
    """

    specification: Specification
    model: Model
    rule: Rule = "soft"
    adjust: Callable[[Tensor], Tensor] | None = None
    draw_missing: bool = False
    seed: int | None = None
    linked: Tensor | None = None

    def __call__(self, batch: Batch) -> Statistics:
        rng = None if self.seed is None else batch.rng(self.seed)
        if rng is not None and self.draw_missing and batch.missing is not None:
            return self._with_drawn_cells(batch, rng)
        if (sums := self._fused(batch)) is not None:
            return sums
        log_joint, statistics = self._score(batch)  # log πₖ + log fₖ(xᵢ)
        with serial_for([log_joint]):
            responsibilities, objective = assign_rows(log_joint, batch, self.rule, self.linked, rng)
        return self._sums(batch, responsibilities, objective, statistics)

    def _sums(
        self, batch: Batch, responsibilities: Tensor, objective: Tensor, statistics: Callable[..., Statistics]
    ) -> Statistics:
        weights = responsibilities if self.adjust is None else self.adjust(responsibilities)
        if batch.weights is not None:
            weights = weights.mul_(batch.weights[:, None].to(weights))
        return {
            "objective": objective,
            "counts": weights.sum(0, dtype=torch.float64),
            "mixing": self.specification.mixing_statistics(self.model, batch, weights),
            "component": statistics(weights),
        }

    def _with_drawn_cells(self, batch: Batch, rng: np.random.Generator) -> Statistics:
        """The objective is that of the observed cells, and the statistics those of the completed rows."""
        first: Rule = "soft" if self.rule == "draw" else self.rule
        responsibilities, objective = assign_rows(self._score(batch)[0], batch, first, self.linked, rng)
        labels = draw_labels(responsibilities, rng)
        values = self.specification.component.complete(self.model.parameters, batch, labels, rng)
        batch = batch.with_values(values)
        log_joint, statistics = self._score(batch)
        if self.rule != "hard":
            responsibilities, _ = assign_rows(log_joint, batch, self.rule, self.linked, rng)
        return self._sums(batch, responsibilities, objective, statistics)

    def _fused(self, batch: Batch) -> Statistics | None:
        """The same sums by the component's own pass, if it has one and nothing needs the responsibilities."""
        if self._fused_pass is None:
            return None
        log_weights = self.specification.log_weights(self.model, batch)
        if batch.labels is not None:
            with serial_for([batch.labels]):
                log_weights = with_labels(log_weights.repeat(len(batch), 1), batch)
        if (sums := self._fused_pass(batch, log_weights)) is None:
            return None
        return {"objective": sums[0], "counts": sums[1], "mixing": {}, "component": sums[2]}

    def __post_init__(self) -> None:
        specification, model = self.specification, self.model
        is_plain = self.rule == "soft" and self.adjust is None and self.linked is None
        fusable = is_plain and not len(specification.mixing.given)
        self._fused_pass = specification.component.fused_pass(model.parameters) if fusable else None
        self._scorer = specification.scorer(model) if self._fused_pass is None else None

    def _score(self, batch: Batch) -> tuple[Tensor, Callable[[Tensor], Statistics]]:
        if self._scorer is None:  # Made late, since a fused pass rarely needs it.
            self._scorer = self.specification.scorer(self.model)
        return self._scorer(batch)


def block_gradient(
    specification: Specification, model: Model, linked: Tensor | None, batch: Batch
) -> Statistics:
    """A block's share of the ``objective`` and of its ``slopes`` in the model's values.

    The slope of the log-likelihood is that of the log joint, averaged with the responsibilities
    (Fisher's identity). So weights, labels and constraints act exactly as in an E-step, and no
    graph outlives its block.
    """
    batch = _counted(batch)
    if len(batch) == 0:
        return {}
    with torch.enable_grad():
        leaves = {name: value.detach().requires_grad_() for name, value in model.named().items()}
        log_joint = specification.scorer(Model.from_named(leaves))(batch).log_density
    responsibilities, objective = assign_rows(log_joint.detach().clone(), batch, "soft", linked, None)
    if batch.weights is not None:
        responsibilities = responsibilities * batch.weights[:, None].to(responsibilities)
    slopes = torch.autograd.grad(log_joint, list(leaves.values()), responsibilities, allow_unused=True)
    found = {name: slope for name, slope in zip(leaves, slopes, strict=True) if slope is not None}
    if not found.keys() & model.parameters.keys() and specification.component.n_parameters(model.parameters):
        raise TypeError(
            f"the density of {type(specification.component).__name__} has no gradient in its parameters; "
            "write it with PyTorch operations, or use SEM"
        )
    return {"objective": objective, "slopes": found}


def _counted(batch: Batch) -> Batch:
    """Without rows of weight zero, whose cells were never checked and could spoil a gradient."""
    weights = batch.weights
    if weights is None or weights.all():
        return batch
    return batch.cached("counted", lambda: batch.take(weights > 0))
