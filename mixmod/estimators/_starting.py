"""Where a fit starts: what ``init`` may be, and how it keeps to fixed values."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from mixmod._core.contract.model import Model
from mixmod._core.data import inputs
from mixmod._core.data.blocks import RowFacts
from mixmod._core.data.encoding import Encoding
from mixmod._core.data.table import Table
from mixmod._core.engine.given import whole_model
from mixmod._core.engine.knowledge import Knowledge
from mixmod._core.engine.problem import Problem
from mixmod._core.engine.starts import METHODS
from mixmod._core.errors import Advice, Option, listing
from mixmod.estimators._base import Estimator
from mixmod.estimators._state import fit_of


def method_or_partition(
    init: Any, n_rows: int, n_components: int, facts: RowFacts, known: np.ndarray | None
) -> str | np.ndarray | Model:
    """``init`` checked. If every row has a known cluster, those are the partition."""
    if isinstance(init, str):
        if init not in METHODS:
            raise ValueError(
                f"init must be one of {listing(METHODS, 10)}, a partition of the rows, a dict of parameters "
                f"or a fitted mixture, not {init!r}"
            )
        counted = slice(None) if facts.weights is None else facts.weights > 0
        if known is None or known[counted].min(initial=0) < 0:
            return init
        name, partition = "labels", known
    else:
        name, partition = "init", inputs.cluster_numbers("init", init, n_rows, n_components)
    used = partition if facts.weights is None else partition[facts.weights > 0]
    absent = np.flatnonzero(np.bincount(used + 1, minlength=n_components + 1)[1:] == 0)
    if len(absent) and len(used):
        raise ValueError(
            Advice(
                f"{name} gives no row to cluster(s) {listing(absent)}; lower ",
                Option("n_components", words="n_components"),
                ", or renumber",
            )
        )
    return partition


def starting_at(problem: Problem, model: Model) -> Problem:
    """The problem with this model as its only start, once it keeps to any fixed values."""
    model = model.to(problem.component.columns.mean.device)
    return problem.starting_at(model if problem.knowledge is None else problem.specification.project(model))


def knowing(problem: Problem, knowledge: Knowledge | None) -> Problem:
    """The problem under these fixed values and priors."""
    if knowledge is None or not (knowledge.fixed or knowledge.priors is not None):
        return problem
    informed = knowledge.specification
    return replace(problem, component=informed.component, mixing=informed.mixing, knowledge=knowledge)


def from_values(problem: Problem, pooled: Model, values: Mapping[str, Any]) -> Model:
    """A start with these values. The rest come from the partition under which they are likeliest."""
    if problem.equal_weights or pooled.mixing:  # Such weights follow from the rest.
        values = {name: value for name, value in values.items() if name != "weights"}
    knowledge = Knowledge.read(problem.specification, pooled, values, None, "init")
    if not knowledge.fixed:
        raise ValueError("init gives no value; give some parameters by name, or use init='auto'")
    if knowledge.fixed.keys() == pooled.named().keys() and not knowledge.specification.n_parameters(pooled):
        return knowledge.specification.project(pooled)
    sample = problem.sample()
    return max(knowing(problem, knowledge).starts(), key=lambda model: sample.expect(model, "hard").objective)


def from_mixture(
    problem: Problem, encoding: Encoding, sampled: np.ndarray, pooled: Model, other: Estimator, table: Table
) -> Model:
    """Its values, if this model can have them; else a start from its clusters of the ``sampled`` rows."""
    fit = fit_of(other)
    if len(fit.model) != len(pooled):
        raise ValueError(f"init has {len(fit.model)} clusters, but n_components is {len(pooled)}")
    is_array = fit.encoding.dtypes is None or encoding.dtypes is None
    if fit.encoding.levels == encoding.levels and (is_array or fit.encoding.names == encoding.names):
        with suppress(ValueError):
            return whole_model(problem.specification, pooled, fit.model.named(), "init")
    rows = fit.rows(table).take(sampled).whole()
    chances = fit.specification.scorer(fit.model)(rows).log_density.double().softmax(1)
    batch = problem.sample_batch()
    chances = chances.to(batch.values)
    return problem.specification.start(
        batch, chances if batch.weights is None else chances * batch.weights[:, None]
    )
