"""A model and its data together: the E-step and the M-step that every algorithm is made of."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from mixmod._core.contract.batch import Batch
from mixmod._core.contract.component import Component, Finding
from mixmod._core.contract.mixing import Mixing
from mixmod._core.contract.model import Model
from mixmod._core.contract.statistics import Parameters, Statistics
from mixmod._core.data.blocks import RowFacts
from mixmod._core.engine.assignment import FitFailure, assign_rows, probabilities, solve_links
from mixmod._core.engine.e_step import BlockStep, Expectation, block_gradient
from mixmod._core.engine.failures import Failures
from mixmod._core.engine.knowledge import Knowledge
from mixmod._core.engine.monitor import Monitor
from mixmod._core.engine.observations import Observations
from mixmod._core.engine.responsibilities import Rule
from mixmod._core.engine.specification import Specification, mixing_of
from mixmod._core.engine.starts import Divider, StartPlan, starting_rows
from mixmod._core.modes import in_plain_modes
from mixmod._core.tensors import one_hot
from mixmod._core.threads import serial_for

_EMPTY = 1e-4  # A cluster is empty below this share of a typical row.


@dataclass(eq=False)
class Problem:
    """What an algorithm works on. `Mixture.prepare` makes one.

    Most algorithms need only `expect` and `maximise`. One that works on part of the data takes
    *units*, which are independent of each other: rows, or with ``groups=`` whole groups.

    Attributes:
        component: the component, bound to the data's columns.
        n_components: the number of clusters that starts have. A model may have any number.
        equal_weights: whether the mixing weights stay at 1/K.
        total_weight: the sum of the rows' weights.
        rng: the only source of randomness.
        mixing: the mixing, bound to its covariates.
        slack: how far below its limit the objective may be left, whatever the tolerance. A search
            sets it for a first look at a candidate.
        knowledge: the fixed values and priors, which ``component`` and ``mixing`` already allow for.
        discards_degenerate: whether a degenerate fit would be thrown away, and so need not be finished.
    """

    component: Component
    n_components: int
    equal_weights: bool
    total_weight: float
    rng: np.random.Generator
    mixing: Mixing
    _rows: Observations = field(repr=False)
    _plan: StartPlan = field(default_factory=StartPlan, repr=False)
    _monitor: Monitor = field(default_factory=Monitor, repr=False)
    slack: float = 0.0
    discards_degenerate: bool = False
    knowledge: Knowledge | None = None

    @cached_property
    def specification(self) -> Specification:
        """The component and the mixing together."""
        return Specification(self.component, self.mixing)

    # The two steps

    @in_plain_modes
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
        rule: Rule = "soft" if callable(assign) else assign
        if rule not in ("soft", "hard", "draw"):
            raise ValueError(f"assign must be 'soft', 'hard', 'draw' or a function, not {assign!r}")
        adjust, specification = assign if callable(assign) else None, self._with(cycle)
        seed = int(self.rng.integers(2**63)) if rule == "draw" or draw_missing else None

        linked, linked_objective = self._linked(model, rule)
        step = BlockStep(specification, model, rule, adjust, draw_missing, seed, linked)
        is_additive = self.component.lacks("additive") is None
        sums = self._rows.data.reduce(step, concurrently=is_additive and adjust is None)

        log_prior = self.specification.log_prior(model)
        objective = float(sums["objective"]) + linked_objective + log_prior
        if not math.isfinite(objective):
            raise FitFailure(
                f"the log-likelihood became {objective}: some row is impossible in every cluster open to "
                f"it, or {type(self.component).__name__} gave a density that is not a number"
            )
        counts, statistics, mixing = sums["counts"], sums["component"], sums["mixing"]
        return Expectation(
            model, objective, counts, statistics, specification.component, rule, mixing, log_prior
        )

    @in_plain_modes
    def maximise(self, expectation: Expectation) -> Model:
        """The M-step: the model that best explains an E-step's statistics."""
        mixing = {"counts": expectation.counts, **expectation.mixing}
        specification, model = self._with(expectation.component), expectation.model
        is_additive = self.component.lacks("additive") is None  # Else the statistics are the rows themselves.
        with serial_for(model.parameters.values()) if is_additive else nullcontext():
            return specification.maximise(expectation.statistics, mixing, model)

    # Other passes

    @in_plain_modes
    def responsibilities(self, model: Model) -> np.ndarray:
        """(n, K): each row's probability of each cluster under a model, for looking at a step."""
        return probabilities(self.specification, model, self._rows.data, self._rows.links)

    @in_plain_modes
    def gradient(self, model: Model) -> tuple[float, Parameters]:
        """The soft objective without the log prior, and its slopes by the names of `Model.named`."""
        linked, linked_objective = self._linked(model, "soft")
        sums = self._rows.data.reduce(partial(block_gradient, self.specification, model, linked))
        return float(sums.get("objective", 0.0)) + linked_objective, sums.get("slopes", {})

    def add_up(self, model: Model, task: Callable[[Batch, Tensor], Statistics]) -> tuple[float, Statistics]:
        """The soft objective without the log prior, and the sum of ``task(block, responsibilities)``."""
        score, (linked, linked_objective) = self.specification.scorer(model), self._linked(model, "soft")

        def step(batch: Batch) -> Statistics:
            responsibilities, objective = assign_rows(score(batch).log_density, batch, "soft", linked, None)
            return {"objective": objective, "task": task(batch, responsibilities.double())}

        sums = self._rows.data.reduce(step)
        return float(sums["objective"]) + linked_objective, sums["task"]

    # Starts

    @in_plain_modes
    def starts(self) -> list[Model]:
        """The distinct starting models that ``init`` and ``n_init`` ask for."""
        init, known, rows = self._plan.init, self._plan.known, self._rows.sample_rows
        if isinstance(init, Model):
            return [init]
        if isinstance(init, np.ndarray):
            return [self._refined(self.start_from(init[rows]), init)]
        batch, known = starting_rows(self.component, self.sample_batch(), init), _at(known, rows)
        divider = Divider(init, self._plan.count, self.rng, known)
        found = self.component.partitions(batch, self.n_components, divider)[: self._plan.count]
        if self.knowledge is not None:
            found = self.knowledge.arranged(batch, found, self.named_clusters)
        found = found if known is None else [np.where(known >= 0, known, each) for each in found]
        failures, models = Failures(), []
        for partition in found:
            with failures.tolerated():
                models.append(self._started(batch, self._rows.unanimous(partition)))
        if found and not models:
            failures.raise_first()
        self._monitor.findings += failures.findings()
        return models

    def start_from(self, partition: np.ndarray) -> Model:
        """The model of a partition of `sample_batch`: (n,) clusters, with -1 for a row to leave out."""
        return self._started(self.sample_batch(), partition)

    def starting_at(self, model: Model) -> "Problem":
        """The same problem with this as its only start."""
        return replace(self, _plan=replace(self._plan, init=model.to(self._rows.data.layout.device)))

    # Parts of the data

    @property
    def n_units(self) -> int:
        """The number of rows, or of groups."""
        return self._rows.n_units

    @property
    def unit_weights(self) -> np.ndarray | None:
        """(units,) how many times each counts, or None for once."""
        return self._rows.unit_weights

    @property
    def has_groups(self) -> bool:
        """Whether the units are groups of rows."""
        return self._rows.groups is not None

    @property
    def has_constraints(self) -> bool:
        """Whether constraints tie rows together, so that the data cannot be taken apart."""
        return self._rows.links is not None and not self.has_groups

    @property
    def is_local(self) -> bool:
        """Whether the rows are in this process, not on Dask."""
        return self._rows.data.is_local

    @property
    def labels(self) -> np.ndarray | None:
        """(n,) the rows' known clusters with -1 for unknown, or None."""
        return self._rows.data.facts.labels

    @property
    def named_clusters(self) -> list[int]:
        """The clusters whose numbers known labels or marks have fixed."""
        known = self._plan.known
        return [] if known is None else np.unique(known[known >= 0]).tolist()

    @property
    def held_clusters(self) -> list[int]:
        """The clusters whose numbers are fixed by values or priors of their own."""
        return [] if self.knowledge is None else self.knowledge.held_clusters

    def take(self, units: np.ndarray) -> "Problem":
        """The same problem on a few units, given in rising order and brought into memory."""
        return self._on(self._rows.take(units))

    def reweighted(self, unit_weights: np.ndarray) -> "Problem":
        """The same problem with other `unit_weights`."""
        rows = self._rows.reweighted(unit_weights)
        return replace(self, total_weight=rows.total_weight, _rows=rows)

    def sample(self) -> "Problem":
        """The same problem on the rows that starts see. With constraints, or on small data, it is itself."""
        return self if self.has_constraints else self._on(self._rows.of_sample())

    def sample_batch(self) -> Batch:
        """The rows that starts see, as one block."""
        return self._rows.sample.whole()

    # Judging and reporting

    @in_plain_modes
    def diagnose(self, expectation: Expectation) -> list[Finding]:
        """Empty, collapsed and duplicate clusters."""
        if expectation.component is not self.component:
            expectation = self.expect(expectation.model)
        empty, expectation = self.empty_clusters(expectation), self._in_rows(expectation)
        model, mixing = expectation.model, {"counts": expectation.counts, **expectation.mixing}
        return [
            *(Finding(f"cluster {cluster} has no rows; try fewer clusters", True) for cluster in empty),
            *self.component.diagnose(model.parameters, expectation.statistics),
            *self.mixing.diagnose(mixing_of(model), mixing),
            *self._twins(model, expectation.log_density),
        ]

    def empty_clusters(self, expectation: Expectation) -> list[int]:
        """The clusters that hold next to none of any row."""
        weights = self._rows.data.facts.weights
        least = _EMPTY * (1.0 if weights is None else min(weights.mean(), np.median(weights[weights > 0])))
        return [cluster for cluster, count in enumerate(expectation.counts.tolist()) if count < least]

    def report(self, name: str, model: Model, history: list[float], total: int | None = None) -> None:
        """Tell of an iteration of the final run, for the progress bar, checkpoints and interruptions."""
        self._monitor.iteration(name, model, history, total)

    def announce(self, description: str, done: int, total: int, best: Model) -> None:
        """Tell of other work, such as a start, and of the model that an interruption should keep."""
        self._monitor.announce(description, done, total, best)

    # Internals

    def _with(self, cycle: Component | None) -> Specification:
        if cycle is None or cycle is self.component:
            return self.specification
        return Specification(cycle, self.mixing)

    def _linked(self, model: Model, rule: Rule) -> tuple[Tensor | None, float]:
        if self._rows.links is None:
            return None, 0.0
        score = self.specification.scorer(model)
        return solve_links(self._rows.links, self._rows.data, score, model, rule, self.rng)

    def _on(self, rows: Observations) -> "Problem":
        if rows is self._rows:
            return self
        init = "auto" if isinstance(self._plan.init, np.ndarray) else self._plan.init
        plan = StartPlan(init, self._plan.count, rows.data.facts.labels)
        return replace(self, total_weight=rows.total_weight, _rows=rows, _plan=plan)

    def _in_rows(self, expectation: Expectation) -> Expectation:
        """Statistics in which no cluster counts for less than its effective number of rows, (Σrw)² / Σrw².

        Weights that are not counts could otherwise make a large cluster look like a sliver.
        """
        if self._rows.are_counts:
            return expectation

        def squares(batch: Batch, responsibilities: Tensor) -> Statistics:
            assert batch.weights is not None
            return {"sums": batch.weights.square() @ responsibilities}

        sums = self.add_up(expectation.model, squares)[1]["sums"]
        factors = torch.where(sums > 0, expectation.counts / sums, 1.0).clamp(min=1)
        return self.expect(
            expectation.model, lambda responsibilities: responsibilities * factors.to(responsibilities)
        )

    def _twins(self, model: Model, log_density: Tensor | None) -> list[Finding]:
        """Pairs of clusters that give almost the same density to every sampled row."""
        if len(model) == 1:
            return []
        if log_density is None or len(log_density) > 512:
            batch = self.sample_batch()
            if batch.weights is not None:
                batch = batch.take(batch.weights > 0)
            if len(batch) > 512:
                batch = batch.take(torch.linspace(0, len(batch) - 1, 512).long())
            log_density = self.component.scorer(model.parameters)(batch).log_density
        log_density = log_density.T.clamp(min=-1e30)
        alike = (torch.cdist(log_density, log_density, p=torch.inf) < 0.01).triu(1).nonzero().tolist()
        return [Finding(f"clusters {a} and {b} are the same; try fewer clusters", True) for a, b in alike]

    def _started(self, batch: Batch, partition: np.ndarray) -> Model:
        return self.specification.start(batch, _indicators(batch, partition, self.n_components))

    def _refined(self, model: Model, partition: np.ndarray) -> Model:
        """Let a start made from a sample see the given cluster of every row."""
        if len(self._rows.sample_rows) == len(partition):
            return model
        specification, score = self.specification, self.component.scorer(model.parameters)

        def step(batch: Batch) -> Statistics:
            log_density, statistics = score(batch)
            weights = _indicators(batch, batch.labels, len(model))
            mixing = {"counts": weights.sum(0), **specification.mixing_statistics(model, batch, weights)}
            return {"mixing": mixing, "component": statistics(weights.to(log_density))}

        facts = self._rows.data.facts
        sums = self._rows.data.with_facts(RowFacts(facts.weights, partition, None, facts.shares)).reduce(step)
        return specification.maximise(sums["component"], sums["mixing"], model)


def _at(values: np.ndarray | None, rows: np.ndarray) -> np.ndarray | None:
    return None if values is None else values[rows]


def _indicators(batch: Batch, partition: np.ndarray | Tensor | None, n_components: int) -> Tensor:
    weights = one_hot(torch.as_tensor(partition, device=batch.values.device), n_components)
    return weights if batch.weights is None else weights * batch.weights[:, None]
