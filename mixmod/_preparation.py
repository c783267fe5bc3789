"""From a mixture's settings and the user's data to a `Problem`."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from mixmod._core import inputs
from mixmod._core.assignment import Links
from mixmod._core.batch import Batch
from mixmod._core.component import Component
from mixmod._core.data import Data, Layout, Marks, block_size_for
from mixmod._core.encoding import Encoding
from mixmod._core.posterior import Model
from mixmod._core.problem import Problem
from mixmod._core.starts import METHODS
from mixmod._core.statistics import Statistics
from mixmod._core.survey import check_finite, sample_rows, survey
from mixmod._core.table import Table
from mixmod._errors import check_integer, check_number, listing, warn
from mixmod._limits import MAX_COMPONENTS

if TYPE_CHECKING:
    from mixmod._mixture import Mixture


def make_problem(
    mixture: "Mixture", table: Table, sample_weight: Any, labels: Any, constraints: Any
) -> tuple[Problem, Encoding]:
    """Check everything that can be checked before fitting, and bind the component to the columns."""
    n_components = check_integer("n_components", mixture.n_components)
    if n_components > MAX_COMPONENTS:
        raise ValueError(f"n_components={n_components:,} is above the limit of {MAX_COMPONENTS:,}; use fewer")
    if n_components > table.n_rows:
        raise ValueError(
            f"n_components={n_components} is more than the rows (n_samples={table.n_rows}); use fewer"
        )
    n_init = None if _is_auto(mixture.n_init) else check_integer("n_init", mixture.n_init)
    marks, links = read_marks(table.n_rows, n_components, sample_weight, labels, constraints)
    marks = _discount_unlabelled(marks, check_number("unlabelled_weight", mixture.unlabelled_weight, 0, 1))
    known = _known_clusters(marks, links)
    init = _starting_point(mixture.init, table.n_rows, n_components, marks, known)

    table = table.checked().resident()
    component = default_component(table) if mixture.component is None else mixture.component
    if not isinstance(component, Component):
        raise TypeError(f"component must be a Component such as Gaussian('VVV'), not {component!r}")
    encoding = _encoding(component, table, marks)
    data = table.data(encoding, marks, layout_for(mixture, 16 * len(table.names)), report=False)
    suggested = init if isinstance(init, np.ndarray) else known
    rows = sample_rows(table.n_rows, len(table.names), n_components, marks.weights, suggested)
    sample = data.take(rows)
    columns, total_weight = survey(data, sample.whole(), encoding)
    empty = [name for name, count in zip(columns.names, columns.count.tolist(), strict=True) if count == 0]
    if empty and (len(empty) == len(columns) or not component.handles_empty_columns):
        raise ValueError(f"column(s) {listing(empty)} have no observed value; leave them out")
    component = component.bind(columns)
    block_size = layout_for(mixture, component.row_width(n_components)).block_size
    data, sample = (data.blocked(block_size),) * 2 if sample is data else (data.blocked(block_size), sample)
    if not data.is_local and (reason := component.lacks("additive")):
        raise ValueError(f"this component cannot be fitted on Dask: {reason}")
    data.reduce(lambda batch: _check(component, batch))
    equal_weights = bool(mixture.equal_weights) or component.needs_equal_weights
    rng = inputs.generator(mixture.random_state)
    problem = Problem(
        component, n_components, equal_weights, total_weight, rng, data, sample.blocked(block_size), rows
    )
    return replace(problem, _init=init, _n_init=n_init, _known=known, _links=links), encoding


def next_problem(mixture: "Mixture", table: Table, sample_weight: Any, labels: Any) -> Problem:
    """A later batch of a stream, in the columns and levels that the first one froze."""
    marks, _ = read_marks(table.n_rows, mixture.n_components_, sample_weight, labels, None)
    marks = _discount_unlabelled(marks, mixture.unlabelled_weight)
    weight = table.n_rows if marks.weights is None else float(marks.weights.sum())
    if weight == 0:
        raise ValueError("every row has weight zero; at least one must be positive")
    data, component = read_new_rows(mixture, table, marks), mixture.component_
    equal_weights = bool(mixture.equal_weights) or component.needs_equal_weights
    rng = inputs.generator(mixture.random_state)
    return Problem(component, mixture.n_components_, equal_weights, weight, rng, data, data, np.arange(0))


def default_component(table: Table) -> Component:
    """One correlated Gaussian over the numeric columns, and a categorical for the rest."""
    from mixmod import models

    table.check_stray_words()
    text = table.text_columns()
    words = tuple(table.names[position] for position in text)
    numbers = tuple(name for position, name in enumerate(table.names) if position not in text)
    if words and numbers:
        return models.Product({numbers: models.Gaussian(), words: models.Categorical()})
    return models.Categorical() if words else models.Gaussian()


def layout_for(mixture: "Mixture", row_width: int) -> Layout:
    chosen = mixture.block_size
    block_size = block_size_for(row_width) if _is_auto(chosen) else check_integer("block_size", chosen)
    return Layout(block_size, inputs.precision(mixture.dtype), inputs.processor(mixture.device))


def read_marks(
    n_rows: int, n_components: int, sample_weight: Any, labels: Any, constraints: Any
) -> tuple[Marks, Links | None]:
    known = None if labels is None else inputs.cluster_numbers("labels", labels, n_rows, n_components)
    links = None
    if constraints is not None:
        from mixmod._constraints import Constraints

        if not isinstance(constraints, Constraints):
            raise TypeError(f"constraints must be a Constraints object, not {type(constraints).__name__}")
        links = constraints._compile(n_rows, n_components, known)
        for note in () if links is None else links.notes:
            warn(note)
    return Marks(
        inputs.row_weights(sample_weight, n_rows), known, None if links is None else links.groups
    ), links


def read_new_rows(mixture: "Mixture", table: Table, marks: Marks) -> Data:
    """Rows to score with a fitted mixture, checked as the fitted ones were."""
    component, encoding = mixture.component_, mixture._encoding
    layout = layout_for(mixture, component.row_width(mixture.n_components_))
    data = table.matching(encoding, type(mixture).__name__).checked().data(encoding, marks, layout)

    def check(batch: Batch) -> None:
        check_finite(batch, encoding.names)
        component.check(batch)

    return data.checked(check)


def _check(component: Component, batch: Batch) -> Statistics:
    component.check(batch)
    return {}


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def _encoding(component: Component, table: Table, marks: Marks) -> Encoding:
    categorical = list(component.categorical(table.names))
    words = [table.names[j] for j in table.text_columns(booleans=False) if j not in categorical]
    if words:
        raise ValueError(
            f"column(s) {listing(words)} hold text or categories, which {component!r} cannot model; leave "
            "them out, give them a Categorical in a Product, or use component=None"
        )
    return table.encoding(categorical, marks.weights)


def _discount_unlabelled(marks: Marks, weight: float) -> Marks:
    known = [mark >= 0 for mark in (marks.labels, marks.groups) if mark is not None]
    if weight == 1 or not np.any(known):
        return marks
    factors = np.where(np.any(known, axis=0), 1.0, weight)
    return replace(marks, weights=factors if marks.weights is None else marks.weights * factors)


def _known_clusters(marks: Marks, links: Links | None) -> np.ndarray | None:
    """(n,) the cluster in which labels or constraints start each row, or -1."""
    known = marks.labels
    if links is not None:
        seeded = np.append(links.seeds(), -1)[links.groups]
        known = seeded if known is None else np.where(known >= 0, known, seeded)
    return None if known is None or known.max() < 0 else known


def _starting_point(
    init: Any, n_rows: int, n_components: int, marks: Marks, known: np.ndarray | None
) -> str | np.ndarray | Model:
    if isinstance(init, str):
        if init not in METHODS:
            raise ValueError(
                f"init must be one of {listing(METHODS, 10)} or a partition of the rows, not {init!r}"
            )
        counted = slice(None) if marks.weights is None else marks.weights > 0
        if known is None or known[counted].min(initial=0) < 0:
            return init
        name, partition = "labels", known
    else:
        name, partition = "init", inputs.cluster_numbers("init", init, n_rows, n_components)
    used = partition if marks.weights is None else partition[marks.weights > 0]
    absent = np.flatnonzero(np.bincount(used + 1, minlength=n_components + 1)[1:] == 0)
    if len(absent) and len(used):
        raise ValueError(
            f"{name} gives no row to cluster(s) {listing(absent)}; lower n_components, or renumber"
        )
    return partition
