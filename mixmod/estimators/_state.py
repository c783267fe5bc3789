"""What a mixture keeps: its settings and its fit. Other files reach the fit through `fit_of`."""

import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from mixmod._core.contract.batch import Batch
from mixmod._core.contract.columns import Columns
from mixmod._core.contract.component import Component
from mixmod._core.contract.mixing import EqualWeights, Mixing
from mixmod._core.contract.model import Model, split_names
from mixmod._core.data import inputs
from mixmod._core.data.blocks import Data, Layout, RowFacts
from mixmod._core.data.encoding import Encoding
from mixmod._core.data.sources import as_table
from mixmod._core.data.survey import check_finite, needs_float64
from mixmod._core.engine import prediction
from mixmod._core.engine.algorithm import Algorithm
from mixmod._core.engine.assignment import Links
from mixmod._core.engine.groups import Groups
from mixmod._core.engine.knowledge import Knowledge
from mixmod._core.engine.specification import Specification
from mixmod._core.errors import check_integer, warn
from mixmod._core.limits import block_size_for
from mixmod._core.modes import in_plain_modes
from mixmod._core.persistent import snapshot
from mixmod.estimators._base import Estimator, check_fitted, forget, innermost, note_columns
from mixmod.estimators._rows import Given


@dataclass(frozen=True, eq=False)
class Fit:
    """A fitted mixture as tensors, and the way from new rows to batches.

    Attributes:
        stream: the statistics of the rows so far, for ``partial_fit`` to add to.
        knowledge: the fixed values and priors that it was fitted with.
        order: if the clusters have been renumbered since, the number that each has in those two.
    """

    specification: Specification
    encoding: Encoding
    model: Model
    layout: Layout
    owner: str = "Mixture"
    stream: dict[str, Any] | None = None
    knowledge: Knowledge | None = None
    order: list[int] | None = None

    @property
    def component(self) -> Component:
        return self.specification.component

    def in_fitted_order(self, model: Model) -> Model:
        """A model of these clusters, numbered as ``stream`` and ``knowledge`` have them."""
        return (
            model if self.order is None else self.specification.select(model, np.argsort(self.order).tolist())
        )

    def with_fitted_labels(self, given: Given, n_rows: int) -> Given:
        """Likewise any labels."""
        if self.order is None or given.labels is None:
            return given
        labels = inputs.cluster_numbers("labels", given.labels, n_rows, len(self.model))
        return replace(given, labels=np.append(self.order, -1)[labels])

    def rows(self, X: Any, facts: RowFacts = RowFacts()) -> Data:  # noqa: B008
        """Rows to score, checked as the fitted ones were."""
        specification = self.specification

        def check(batch: Batch) -> None:
            check_finite(batch, specification.component.columns.names)
            specification.check(batch)
            if batch.dtype != torch.float64 and needs_float64(specification.component.columns, batch.values):
                batch.dtype = torch.float64

        table = as_table(X).matching(self.encoding, self.owner).checked()
        return table.data(self.encoding, facts, self.layout).checked(check)

    def read(self, X: Any, given: Given) -> tuple[Data, Links | None]:
        """`rows`, with what the user says of them."""
        table = as_table(X)
        facts, links = given.read(table, len(self.model))
        return self.rows(table, facts), links

    @in_plain_modes
    def totals(self, X: Any, given: Given) -> prediction.Totals:
        """The sums that criteria are made of. Labels and constraints play no part in them."""
        data, groups = self.read(X, replace(given, labels=None, constraints=None))
        assert groups is None or isinstance(groups, Groups)
        return prediction.totals(self.specification, self.model, data, groups)


class MixtureState(Estimator):
    """The attributes of `Mixture`, which documents them."""

    component: Component | None
    n_components: int
    mixing: Mixing | None
    priors: Any
    fixed: Any
    inference: Algorithm | None
    init: Any
    n_init: int | str
    equal_weights: bool
    unlabelled_weight: float
    random_state: Any
    warm_start: bool
    checkpoint: str | os.PathLike[str] | None
    block_size: int | str
    dtype: torch.dtype | str
    device: torch.device | str | None
    progress: bool | None

    component_: Component
    mixing_: Mixing
    inference_: Algorithm
    n_components_: int
    n_parameters_: int
    weights_: np.ndarray
    parameters_: dict[str, np.ndarray]
    labels_: np.ndarray
    log_likelihood_: float
    total_weight_: float
    n_observations_: float | None
    n_groups_: int
    history_: np.ndarray
    n_iter_: int
    converged_: bool
    degenerate_: bool
    warnings_: list[str]
    draws_: dict[str, np.ndarray]
    _encoding: Encoding
    _stream: dict[str, Any] | None = None
    _knowledge: Knowledge | None = None
    _order: list[int] | None = None
    _accepted: Model | None = None

    def _take_edits(self) -> None:
        """Check any change that the user has made to ``weights_`` or ``parameters_``, and follow it."""

    @property
    @in_plain_modes
    def model_(self) -> Model:
        """A copy of ``weights_`` and ``parameters_`` as tensors, for a `Problem` or an algorithm."""
        check_fitted(self)
        self._take_edits()
        like = self.component_.columns.mean
        values = {name: torch.tensor(value).to(like) for name, value in self.parameters_.items()}
        return Model(torch.tensor(self.weights_).to(like), *split_names(values))

    def _export(self) -> dict[str, Any]:
        if not self.__sklearn_is_fitted__():
            return {}
        self._take_edits()
        state = super()._export()
        if not isinstance(state.get("labels_"), np.ndarray):
            state.pop("labels_", None)  # On Dask they are a recipe over the user's data, not values.
        columns = self.component_.columns
        facts = {**vars(columns), "covariates": columns.covariates and vars(columns.covariates)}
        state |= {
            "columns": facts,
            "encoding": vars(self._encoding),
            "stream": self._stream,
            "order": self._order,
        }
        if (known := self._knowledge) is not None:
            state["knowledge"] = {
                "pooled": known.pooled.named(),
                "fixed": known.fixed,
                "priors": known.priors,
            }
        return state

    @in_plain_modes
    def _restore(self, state: dict[str, Any]) -> None:
        if not state:
            return
        self._encoding, self._stream = Encoding(**state.pop("encoding")), state.pop("stream")
        facts, known, self._order = (
            state.pop("columns"),
            state.pop("knowledge", None),
            state.pop("order", None),
        )
        covariates = facts.pop("covariates", None)
        columns = Columns(**facts, covariates=covariates and Columns(**covariates))
        super()._restore(state)
        if self.device is not None and torch.device(self.device).type != "cpu":
            warn(f"the model was fitted on {self.device}, and is loaded on the CPU")
            self.device = None
        self.component_ = self.component_.bind(columns)
        # Format 1 knew only constant and equal weights, and so named no mixing.
        mixing = state["mixing_"] if "mixing_" in state else chosen_mixing(self, self.component_)
        self.mixing_ = bound_mixing(mixing, columns, self._encoding.names)
        if len(self.weights_) != self.n_components_:
            raise ValueError(f"'weights' is not for {self.n_components_} clusters")
        specification = Specification(self.component_, self.mixing_)
        prediction.check_model(specification, self.model_)
        self._accepted, self._knowledge = self.model_, None
        if known is not None:
            pooled = Model.from_named(known["pooled"])
            self._knowledge = Knowledge(specification, pooled, known["fixed"], known["priors"])

    def __sklearn_is_fitted__(self) -> bool:
        return "weights_" in vars(self)


def accepted_by(mixture: MixtureState) -> Model | None:
    """The values as they were when last checked."""
    return mixture._accepted if mixture.__sklearn_is_fitted__() else None


def fit_of(estimator: Any) -> Fit:
    """The fit of a mixture, or of a search's winner. The public arrays are the only copy of its values."""
    mixture = innermost(estimator)
    if not isinstance(mixture, MixtureState):
        raise TypeError(f"a fitted Mixture or Search is needed here, not {type(mixture).__name__}")
    model, component = mixture.model_, mixture.component_
    layout = layout_for(mixture, component.row_width(len(model)), mixture._encoding)
    specification = Specification(component, mixture.mixing_)
    kept = mixture._stream, mixture._knowledge, mixture._order
    return Fit(specification, mixture._encoding, model, layout, type(mixture).__name__, *kept)


def adopt(
    mixture: MixtureState,
    specification: Specification,
    encoding: Encoding,
    model: Model,
    knowledge: Knowledge | None = None,
    stream: dict[str, Any] | None = None,
) -> None:
    """Replace any earlier fit."""
    count = (specification if knowledge is None else knowledge.specification).n_parameters(model)
    plain = specification if knowledge is None else knowledge.plain
    forget(mixture)
    mixture.component_, mixture.mixing_ = plain.component, plain.mixing
    mixture._encoding, mixture._stream, mixture._knowledge, mixture._order = encoding, stream, knowledge, None
    mixture.n_components_, mixture.n_parameters_ = len(model), count
    publish(mixture, model)
    note_columns(mixture, encoding.names)


def adopt_given(
    mixture: MixtureState,
    specification: Specification,
    encoding: Encoding,
    model: Model,
    knowledge: Knowledge | None = None,
    order: list[int] | None = None,
) -> None:
    """Take values that no algorithm found, and which therefore describe no rows."""
    fitted = model if order is None else specification.select(model, np.argsort(order).tolist())
    adopt(mixture, specification, encoding, fitted, knowledge)
    publish(mixture, model)
    mixture._order = order
    mixture.__dict__.update(
        inference_=None, history_=np.zeros(0), n_iter_=0, converged_=False, degenerate_=False
    )
    mixture.__dict__.update(warnings_=[], log_likelihood_=np.nan, total_weight_=0.0, n_observations_=None)


def publish(mixture: MixtureState, model: Model) -> None:
    """Set ``weights_`` and ``parameters_`` to values that need no check."""
    mixture._accepted = Model.from_named(
        {name: value.detach().clone() for name, value in model.named().items()}
    )
    arrays = {name: value.cpu().numpy().copy() for name, value in mixture._accepted.named().items()}
    mixture.__dict__.update(weights_=arrays.pop("weights"), parameters_=arrays)


def note_renumbering(mixture: MixtureState, order: list[int]) -> None:
    """Cluster k is now the one that was ``order[k]``. Statistics and priors cannot themselves be permuted."""
    earlier = mixture._order or range(len(order))
    mixture._order = [earlier[cluster] for cluster in order]


def rebind(mixture: MixtureState, component: Component, encoding: Encoding) -> None:
    """Make a fit's values serve for other columns, through a component that is bound to them."""
    mixture.component_, mixture._encoding, mixture._stream = component, encoding, None
    mixture._knowledge = None
    note_columns(mixture, encoding.names)


def layout_for(mixture: MixtureState, row_width: int, encoding: Encoding | None = None) -> Layout:
    """How the mixture's rows become batches. Without an ``encoding``, a batch models every column."""
    chosen = mixture.block_size
    is_auto = isinstance(chosen, str) and chosen == "auto"
    size = block_size_for(row_width) if is_auto else check_integer("block_size", chosen)
    roles = () if encoding is None else (encoding.modelled, encoding.covariates)
    return Layout(size, inputs.precision(mixture.dtype), inputs.processor(mixture.device), *roles)


def chosen_mixing(mixture: MixtureState, component: Component) -> Mixing:
    """The unbound mixing that the settings and the component ask for."""
    mixing, is_equal = mixture.mixing, mixture.equal_weights or component.needs_equal_weights
    if mixing is None:
        return EqualWeights() if is_equal else Mixing()
    if not isinstance(mixing, Mixing):
        raise TypeError(f"mixing must be None or a Mixing such as Logit(['age']), not {mixing!r}")
    if is_equal:
        cause = "equal_weights=True" if mixture.equal_weights else f"{component!r}"
        raise ValueError(f"{cause} holds the weights equal, so mixing={mixing!r} cannot vary them; drop one")
    return snapshot(mixing)


def bound_mixing(mixing: Mixing, columns: Columns, names: tuple[Any, ...]) -> Mixing:
    """The mixing, bound to its own among the covariates. ``names`` are those of all the columns."""
    covariates = columns.covariates or columns.select([])
    return mixing.bind(
        covariates.select([covariates.names.index(own) for own in mixing.conditions_on(names)])
    )
