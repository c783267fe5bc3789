"""From a mixture's settings and the user's data to a `Problem`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch

from mixmod import models
from mixmod._core.contract.batch import Batch
from mixmod._core.contract.component import Component
from mixmod._core.contract.mixing import EqualWeights
from mixmod._core.contract.model import Model
from mixmod._core.contract.statistics import Statistics
from mixmod._core.data import inputs
from mixmod._core.data.blocks import Data, RowFacts
from mixmod._core.data.encoding import Encoding
from mixmod._core.data.survey import needs_float64, sample_rows, survey
from mixmod._core.data.table import Table
from mixmod._core.engine.groups import Groups
from mixmod._core.engine.monitor import Monitor
from mixmod._core.engine.observations import Observations
from mixmod._core.engine.problem import Problem
from mixmod._core.engine.specification import Specification
from mixmod._core.engine.starts import METHODS, StartPlan
from mixmod._core.errors import Advice, Option, check_integer, check_number, listing
from mixmod._core.limits import MAX_COMPONENTS
from mixmod._core.persistent import snapshot
from mixmod.estimators._rows import Given, known_clusters
from mixmod.estimators._state import MixtureState, bound_mixing, chosen_mixing, fit_of, layout_for


class Prepared(NamedTuple):
    """A problem, with the parts of it that fitting needs and an algorithm does not."""

    problem: Problem
    encoding: Encoding
    rows: Observations
    monitor: Monitor


def prepare(mixture: MixtureState, table: Table, given: Given) -> Prepared:
    """Check everything that can be checked before fitting, and bind the model to the columns."""
    n_components = _cluster_count(mixture, table.n_rows)
    is_auto = isinstance(mixture.n_init, str) and mixture.n_init == "auto"
    n_init = None if is_auto else check_integer("n_init", mixture.n_init)
    discount = check_number("unlabelled_weight", mixture.unlabelled_weight, 0, 1)
    facts, links = given.read(table, n_components, discount)
    known = known_clusters(facts, links)
    init = _starting_point(mixture.init, table.n_rows, n_components, facts, known)

    component, table, encoding = _choose_columns(mixture, table, given, facts)
    data = table.data(encoding, facts, layout_for(mixture, 16 * len(table.names)), report=False)
    suggested = init if isinstance(init, np.ndarray) else known
    positions, weights = sample_rows(table.n_rows, len(table.names), n_components, facts.weights, suggested)
    sample = data.take(positions := links.completed(positions) if isinstance(links, Groups) else positions)
    if sample is not data and weights is not None and not isinstance(links, Groups):
        sample = sample.with_facts(replace(sample.facts, weights=weights))
    specification, total_weight = _bind(mixture, component, encoding, data, sample)

    layout = layout_for(mixture, specification.component.row_width(n_components), encoding)
    columns = specification.component.columns
    if layout.dtype != torch.float64 and needs_float64(
        columns, torch.stack([columns.minimum, columns.maximum])
    ):
        layout = replace(layout, dtype=torch.float64)
    data, sample = (data.laid_out(layout),) * 2 if sample is data else (data.laid_out(layout), sample)
    _check_rows(specification, data)
    rows = Observations(data, links, sample.laid_out(layout), positions, inputs.are_counts(facts.weights))
    if isinstance(links, Groups):
        links.check(specification, data)
        total_weight = rows.total_weight
    plan = StartPlan(init, n_init, known)
    return _assemble(mixture, specification, n_components, total_weight, encoding, rows, plan)


def prepare_next(mixture: MixtureState, table: Table, given: Given) -> Prepared:
    """A later batch of a stream, in the columns and levels that the first one froze."""
    fit = fit_of(mixture)
    facts, links = given.read(table, len(fit.model), mixture.unlabelled_weight)
    rows = Observations.few(fit.rows(table, facts), links)
    if rows.total_weight == 0:
        raise ValueError("every row has weight zero; at least one must be positive")
    if isinstance(links, Groups):
        links.check(fit.specification, rows.data)
    return _assemble(
        mixture, fit.specification, len(fit.model), rows.total_weight, fit.encoding, rows, StartPlan()
    )


def default_component(table: Table, conditioned: Sequence[Any] = ()) -> Component:
    """One correlated Gaussian over the numeric columns, and a categorical for the rest."""
    if conditioned and table.is_frame:
        table = table.with_columns([name for name in table.names if name not in conditioned])
    table.check_stray_words()
    text = table.text_columns()
    words = tuple(table.names[position] for position in text)
    numbers = tuple(name for position, name in enumerate(table.names) if position not in text)
    if words and numbers:
        return models.Product({numbers: models.Gaussian(), words: models.Categorical()})
    return models.Categorical() if words else models.Gaussian()


def _assemble(
    mixture: MixtureState,
    specification: Specification,
    n_components: int,
    total_weight: float,
    encoding: Encoding,
    rows: Observations,
    plan: StartPlan,
) -> Prepared:
    component, mixing, monitor = specification.component, specification.mixing, Monitor()
    is_equal, rng = isinstance(mixing, EqualWeights), inputs.generator(mixture.random_state)
    problem = Problem(component, n_components, is_equal, total_weight, rng, mixing, rows, plan, monitor)
    return Prepared(problem, encoding, rows, monitor)


def _cluster_count(mixture: MixtureState, n_rows: int) -> int:
    n_components = check_integer("n_components", mixture.n_components)
    asked = Option("n_components", n_components)
    if n_components > MAX_COMPONENTS:
        raise ValueError(Advice(asked, f" is above the limit of {MAX_COMPONENTS:,}; use fewer"))
    if n_components > n_rows:
        raise ValueError(Advice(asked, f" is more than the rows (n_samples={n_rows}); use fewer"))
    return n_components


def _choose_columns(
    mixture: MixtureState, table: Table, given: Given, facts: RowFacts
) -> tuple[Component, Table, Encoding]:
    """The unbound component, the columns that the model reads, and the role and levels of each."""
    component, library = snapshot(mixture.component), table.library
    if not isinstance(component, Component | None):
        raise TypeError(f"component must be a Component such as Gaussian('VVV'), not {component!r}")
    covariates = list(chosen_mixing(mixture, component or Component()).conditions_on(table.names))
    covariates += [] if component is None else component.conditions_on(table.names)
    set_aside = [*covariates, *given.group_column]
    modelled = list((component or Component()).modelled(table.names, set_aside))
    if not modelled:
        raise ValueError(f"no column is left to model besides {listing(set_aside)}; add the response to X")
    # An array is matched by position, so it keeps even the columns that go unused.
    used = [name for name in table.names if name in {*modelled, *covariates}] if set_aside else modelled
    if len(used) < len(table.names) and all(isinstance(name, str) for name in table.names):
        table = table.with_columns([name for name in table.names if name in used])
    table = table.checked().resident()
    if component is None:
        component = default_component(table, [name for name in set_aside if name in table.names])

    place = {name: position for position, name in enumerate(table.names)}
    own = tuple(place[name] for name in modelled)
    categorical = [own[inner] for inner in component.categorical(modelled)]
    text = [j for j in table.text_columns(booleans=False) if j not in categorical]
    if words := [table.names[j] for j in text if j in own]:
        raise ValueError(
            f"column(s) {listing(words)} hold text or categories, which {component!r} cannot model; leave "
            "them out, give them a Categorical in a Product, or use component=None"
        )
    encoding = replace(table.encoding([*categorical, *text], facts.weights), library=library)
    if covariates or own != tuple(range(len(table.names))):
        conditioned = tuple(dict.fromkeys(place[name] for name in covariates))
        encoding = replace(encoding, modelled=own, covariates=conditioned)
    return component, table, encoding


def _bind(
    mixture: MixtureState, component: Component, encoding: Encoding, data: Data, sample: Data
) -> tuple[Specification, float]:
    """The bound model, and the rows' total weight."""
    columns, total_weight = survey(data, sample.whole(), encoding)
    empty = [name for name, count in zip(columns.names, columns.count.tolist(), strict=True) if count == 0]
    if empty and (len(empty) == len(columns) or not component.handles_empty_columns):
        raise ValueError(f"column(s) {listing(empty)} have no observed value; leave them out")
    component = component.bind(columns)
    mixing = bound_mixing(chosen_mixing(mixture, component), columns, encoding.names)
    return Specification(component, mixing), total_weight


def _check_rows(specification: Specification, data: Data) -> None:
    if not data.is_local and (reason := specification.component.lacks("additive")):
        raise ValueError(f"this component cannot be fitted on Dask: {reason}")

    def check(batch: Batch) -> Statistics:
        specification.check(batch)
        return {}

    data.reduce(check)


def _starting_point(
    init: Any, n_rows: int, n_components: int, facts: RowFacts, known: np.ndarray | None
) -> str | np.ndarray | Model:
    if isinstance(init, str):
        if init not in METHODS:
            raise ValueError(
                f"init must be one of {listing(METHODS, 10)} or a partition of the rows, not {init!r}"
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
