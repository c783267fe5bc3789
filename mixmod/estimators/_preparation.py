"""From a mixture's settings and the user's data to a `Problem`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch

from mixmod import models
from mixmod._core.contract.batch import Batch
from mixmod._core.contract.component import Component, defines
from mixmod._core.contract.mixing import EqualWeights
from mixmod._core.contract.statistics import Statistics
from mixmod._core.data import inputs
from mixmod._core.data.blocks import Data, RowFacts
from mixmod._core.data.encoding import Encoding
from mixmod._core.data.survey import needs_float64, sample_rows, survey
from mixmod._core.data.table import Table
from mixmod._core.engine.groups import Groups
from mixmod._core.engine.knowledge import Knowledge, pooled_model
from mixmod._core.engine.monitor import Monitor
from mixmod._core.engine.observations import Observations
from mixmod._core.engine.problem import Problem
from mixmod._core.engine.specification import Specification
from mixmod._core.engine.starts import StartPlan
from mixmod._core.errors import Advice, Option, check_integer, check_number, listing
from mixmod._core.limits import MAX_COMPONENTS
from mixmod._core.persistent import snapshot
from mixmod.estimators._base import Estimator
from mixmod.estimators._rows import Given, known_clusters
from mixmod.estimators._starting import from_mixture, from_values, knowing, method_or_partition, starting_at
from mixmod.estimators._state import MixtureState, bound_mixing, chosen_mixing, fit_of, layout_for

# A prior gives small clusters modes of their own, so small tables get twice the usual starts.
_FEW_CELLS, _STARTS_WITH_PRIORS = 5000, 20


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
    stated = mixture.init if isinstance(mixture.init, Mapping | Estimator) else None
    init = method_or_partition(
        "auto" if stated is not None else mixture.init, table.n_rows, n_components, facts, known
    )
    whole_table = table

    component, table, encoding = choose_columns(mixture, table, given, facts)
    data = table.data(encoding, facts, layout_for(mixture, 16 * len(table.names)), report=False)
    suggested = init if isinstance(init, np.ndarray) else known
    positions, weights = sample_rows(table.n_rows, len(table.names), n_components, facts.weights, suggested)
    sample = data.take(positions := links.completed(positions) if isinstance(links, Groups) else positions)
    if sample is not data and weights is not None and not isinstance(links, Groups):
        sample = sample.with_facts(replace(sample.facts, weights=weights))
    specification, total_weight = bind(mixture, component, encoding, data, sample)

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
    if is_auto and mixture.priors == "conjugate" and table.n_rows * len(columns) <= _FEW_CELLS:
        n_init = _STARTS_WITH_PRIORS
    plan = StartPlan(init, n_init, known)
    prepared = _assemble(mixture, specification, n_components, total_weight, encoding, rows, plan)
    if mixture.fixed is None and mixture.priors is None and stated is None:
        return prepared
    plain, pooled = prepared.problem, pooled_model(specification, rows.sample.whole(), n_components)
    problem = plain
    if mixture.fixed is not None or mixture.priors is not None:
        problem = knowing(
            plain, Knowledge.read(specification, pooled, mixture.fixed, snapshot(mixture.priors))
        )
        _check_additive(problem.component, data)
    if isinstance(stated, Mapping):
        problem = starting_at(problem, from_values(plain, pooled, stated))
    elif stated is not None:
        problem = starting_at(problem, from_mixture(plain, encoding, positions, pooled, stated, whole_table))
    return prepared._replace(problem=problem)


def prepare_next(mixture: MixtureState, table: Table, given: Given) -> Prepared:
    """A later batch of a stream, in the columns and levels that the first one froze."""
    fit = fit_of(mixture)
    facts, links = given.read(table, len(fit.model), mixture.unlabelled_weight)
    rows = Observations.few(fit.rows(table, facts), links)
    if rows.total_weight == 0:
        raise ValueError("every row has weight zero; at least one must be positive")
    if isinstance(links, Groups):
        links.check(fit.specification, rows.data)
    prepared = _assemble(
        mixture, fit.specification, len(fit.model), rows.total_weight, fit.encoding, rows, StartPlan()
    )
    return prepared._replace(problem=knowing(prepared.problem, fit.knowledge))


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


def choose_columns(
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
    words = [table.names[j] for j in text if j in own]
    if words and defines(component, "conditions_on"):
        raise ValueError(
            f"column(s) {listing(words)} hold text or categories, which {component!r} cannot model; "
            "a response must be numbers, so code yes and no as 1 and 0"
        )
    if words:
        raise ValueError(
            f"column(s) {listing(words)} hold text or categories, which {component!r} cannot model; leave "
            "them out, give them a Categorical in a Product, or use component=None"
        )
    encoding = replace(table.encoding([*categorical, *text], facts.weights), library=library)
    if covariates or own != tuple(range(len(table.names))):
        conditioned = tuple(dict.fromkeys(place[name] for name in covariates))
        encoding = replace(encoding, modelled=own, covariates=conditioned)
    return component, table, encoding


def bind(
    mixture: MixtureState,
    component: Component,
    encoding: Encoding,
    data: Data,
    sample: Data,
    lowest_floor: bool = False,
) -> tuple[Specification, float]:
    """The bound model, and the rows' total weight. ``lowest_floor`` allows clusters however narrow."""
    columns, total_weight = survey(data, sample.whole(), encoding)
    columns = replace(columns, narrowest=torch.zeros_like(columns.mean)) if lowest_floor else columns
    empty = [name for name, count in zip(columns.names, columns.count.tolist(), strict=True) if count == 0]
    if empty and (len(empty) == len(columns) or not component.handles_empty_columns):
        raise ValueError(f"column(s) {listing(empty)} have no observed value; leave them out")
    component = component.bind(columns)
    mixing = bound_mixing(chosen_mixing(mixture, component), columns, encoding.names)
    return Specification(component, mixing), total_weight


def _check_additive(component: Component, data: Data) -> None:
    if not data.is_local and (reason := component.lacks("additive")):
        raise ValueError(f"this component cannot be fitted on Dask: {reason}")


def _check_rows(specification: Specification, data: Data) -> None:
    _check_additive(specification.component, data)

    def check(batch: Batch) -> Statistics:
        specification.check(batch)
        return {}

    data.reduce(check)
