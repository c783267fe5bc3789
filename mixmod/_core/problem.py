"""A component and its data together: the E-step and the M-step that every algorithm is made of."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from mixmod._core.assignment import Links, assign_rows, probabilities, solve_links
from mixmod._core.batch import Batch
from mixmod._core.component import Component, Finding
from mixmod._core.data import Data, Marks
from mixmod._core.monitor import Monitor
from mixmod._core.posterior import (
    Model,
    Rule,
    block_rng,
    draw_labels,
    joint_scorer,
    one_hot,
)
from mixmod._core.starts import partitions, starting_rows
from mixmod._core.statistics import Statistics

_EMPTY = 1e-4  # A cluster is empty below this share of an average row.


class FitFailure(ValueError):
    """A run reached parameters that give the data no finite likelihood."""


@dataclass(frozen=True, eq=False)
class Expectation:
    """The result of an E-step.

    Attributes:
        model: the values it was made at.
        objective: what the algorithm climbs, there. For soft responsibilities with no labels or
            constraints, it is the log-likelihood.
        counts: (K,) the total weighted responsibility of each cluster.
        statistics: what ``component`` needs for its M-step.
        component: the component, or the cycle of it, that made the statistics.
        rule: how rows were assigned.
    """

    model: Model
    objective: float
    counts: Tensor
    statistics: Statistics
    component: Component
    rule: Rule = "soft"


@dataclass(eq=False)
class Problem:
    """What an algorithm works on. `Mixture.prepare` makes one.

    Attributes:
        component: the component, bound to the data's columns.
        n_components: the number of clusters that starts have. A model may have any number.
        equal_weights: whether the mixing weights stay at 1/K.
        total_weight: the sum of the rows' weights.
        rng: the only source of randomness.
    """

    component: Component
    n_components: int
    equal_weights: bool
    total_weight: float
    rng: np.random.Generator
    _data: Data = field(repr=False)
    #: The rows that starts are made on, and their positions in the data.
    _sample: Data = field(repr=False)
    _sample_rows: np.ndarray = field(repr=False)
    _init: str | np.ndarray | Model = field(default="auto", repr=False)
    _n_init: int | None = None
    #: (n,) the cluster that labels or constraints suggest for each row, or -1.
    _known: np.ndarray | None = field(default=None, repr=False)
    _links: Links | None = field(default=None, repr=False)
    #: Whether a degenerate fit would be thrown away, so that such a run need not be finished.
    _gives_up: bool = False
    #: How far below its limit the objective may be left, whatever the tolerance, by a first look.
    _slack: float = 0.0
    _monitor: Monitor = field(default_factory=Monitor, repr=False)

    def expect(
        self,
        model: Model,
        assign: Rule | Callable[[Tensor], Tensor] = "soft",
        *,
        draw_missing: bool = False,
        cycle: Component | None = None,
    ) -> Expectation:
        """The E-step: one pass that scores each block of rows and adds up its statistics.

        Args:
            model: the current values.
            assign: ``"soft"`` keeps the responsibilities, ``"hard"`` takes the most likely label and
                ``"draw"`` draws one. A function maps a block's responsibilities (n, K) to new ones.
            draw_missing: draw the missing cells, where the default integrates them out.
            cycle: one of ``component.cycles()``, to gather only what its M-step needs.
        """
        component = self.component if cycle is None else cycle
        score = joint_scorer(component, model)
        rule: Rule = "soft" if callable(assign) else assign
        if rule not in ("soft", "hard", "draw"):
            raise ValueError(f"assign must be 'soft', 'hard', 'draw' or a function, not {assign!r}")
        seed = int(self.rng.integers(2**63)) if rule == "draw" or draw_missing else None
        linked, linked_objective = solve_links(self._links, self._data, score, model, rule, self.rng)

        def step(batch: Batch) -> Statistics:
            log_joint, statistics = score(batch)
            rng = None if seed is None else block_rng(seed, batch)
            completes = draw_missing and batch.missing is not None
            first: Rule = "soft" if completes and rule == "draw" else rule
            responsibilities, objective = assign_rows(log_joint, batch, first, linked, rng)
            if rng is not None and completes:
                labels = draw_labels(responsibilities, rng)
                batch = batch.with_values(component.complete(model.parameters, batch, labels, rng))
                log_joint, statistics = score(batch)
                if rule != "hard":
                    responsibilities, _ = assign_rows(log_joint, batch, rule, linked, rng)
            if callable(assign):
                responsibilities = assign(responsibilities)
            if batch.weights is not None:
                responsibilities = responsibilities.mul_(batch.weights[:, None].to(responsibilities))
            counts = responsibilities.sum(0, dtype=torch.float64)
            return {"objective": objective, "counts": counts, "component": statistics(responsibilities)}

        totals = self._data.reduce(step, concurrently=self._is_additive and not callable(assign))
        objective = float(totals["objective"]) + linked_objective
        if not math.isfinite(objective):
            raise FitFailure(
                f"the log-likelihood became {objective}: some row is impossible in every cluster open to "
                f"it, or {type(component).__name__} gave a density that is not a number"
            )
        return Expectation(model, objective, totals["counts"], totals["component"], component, rule)

    def maximise(self, expectation: Expectation) -> Model:
        """The M-step: the model that best explains an E-step's statistics."""
        parameters = expectation.component.maximise(expectation.statistics, expectation.model.parameters)
        return Model(self._mixing_weights(expectation.counts), parameters)

    def responsibilities(self, model: Model) -> np.ndarray:
        """(n, K): each row's probability of each cluster under a model, for looking at a step."""
        return probabilities(self.component, model, self._data, self._links)

    def starts(self) -> list[Model]:
        """The distinct starting models that ``init`` and ``n_init`` ask for."""
        if isinstance(self._init, Model):
            return [self._init]
        batch, rows = self._sample.whole(), self._sample_rows
        known = None if self._known is None else self._known[rows]
        if isinstance(self._init, np.ndarray):
            return [self._refine(self._start_from(batch, self._init[rows]), self._init)]
        batch = starting_rows(self.component, batch, self._init)
        found = partitions(
            self.component, batch, self.n_components, self._init, self._n_init, known, self.rng
        )
        return [self._start_from(batch, partition) for partition in found]

    def diagnose(self, expectation: Expectation) -> list[Finding]:
        """Empty, collapsed and duplicate clusters."""
        if expectation.component is not self.component:
            expectation = self.expect(expectation.model)
        model = expectation.model
        findings = [
            Finding(f"cluster {cluster} has no rows; try fewer clusters", degenerate=True)
            for cluster in self._empty_clusters(expectation)
        ]
        return (
            findings + self.component.diagnose(model.parameters, expectation.statistics) + self._twins(model)
        )

    def _empty_clusters(self, expectation: Expectation) -> list[int]:
        return (expectation.counts < _EMPTY * self.total_weight / self._data.n_rows).nonzero()[:, 0].tolist()

    def _twins(self, model: Model) -> list[Finding]:
        """Pairs of clusters that give almost the same density to every sampled row."""
        if len(model) == 1:
            return []
        batch = self._sample.whole()
        if len(batch) > 512:
            batch = batch.take(torch.linspace(0, len(batch) - 1, 512).long())
        log_density = self.component.scorer(model.parameters)(batch).log_density.T.clamp(min=-1e30)
        alike = (torch.cdist(log_density, log_density, p=torch.inf) < 0.01).triu(1).nonzero().tolist()
        return [Finding(f"clusters {a} and {b} are the same; try fewer clusters", True) for a, b in alike]

    def _on(self, data: Data) -> "Problem":
        """The same problem, without constraints, on a few rows held in memory."""
        if data is self._data:
            return self
        weight = data.n_rows if data.marks.weights is None else data.marks.weights.sum()
        return replace(
            self,
            total_weight=float(weight),
            _data=data,
            _sample=data,
            _sample_rows=np.arange(data.n_rows),
            _init="auto" if isinstance(self._init, np.ndarray) else self._init,
            _known=data.marks.labels,
            _links=None,
        )

    @property
    def _is_additive(self) -> bool:
        return self.component.lacks("additive") is None

    def _mixing_weights(self, counts: Tensor) -> Tensor:
        return torch.full_like(counts, 1 / len(counts)) if self.equal_weights else counts / counts.sum()

    def _start_from(self, batch: Batch, partition: np.ndarray) -> Model:
        weights = _indicators(batch, partition, self.n_components)
        return Model(self._mixing_weights(weights.sum(0)), self.component.start(batch, weights))

    def _refine(self, model: Model, partition: np.ndarray) -> Model:
        """Let a start made from a sample see the given cluster of every row."""
        if len(self._sample_rows) == len(partition):
            return model
        score, n_components = self.component.scorer(model.parameters), len(model)

        def step(batch: Batch) -> Statistics:
            log_density, statistics = score(batch)
            weights = _indicators(batch, batch.labels, n_components)
            return {"counts": weights.sum(0), "component": statistics(weights.to(log_density))}

        totals = self._data.marked(Marks(self._data.marks.weights, partition)).reduce(step)
        return self.maximise(
            Expectation(model, math.nan, totals["counts"], totals["component"], self.component)
        )


def _indicators(batch: Batch, partition: np.ndarray | Tensor | None, n_components: int) -> Tensor:
    weights = one_hot(torch.as_tensor(partition, device=batch.values.device), n_components)
    return weights if batch.weights is None else weights * batch.weights[:, None]
