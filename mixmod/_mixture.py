"""The container: one estimator for every component and every algorithm."""

import os
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import torch
from sklearn.base import DensityMixin
from sklearn.exceptions import NotFittedError
from sklearn.utils import Tags

from mixmod import _prediction
from mixmod._core import inputs
from mixmod._core.algorithm import Algorithm
from mixmod._core.assignment import most_likely, probabilities
from mixmod._core.columns import Columns
from mixmod._core.component import Component
from mixmod._core.cube import Cube, is_cube, shaped_like
from mixmod._core.data import Data
from mixmod._core.encoding import Encoding
from mixmod._core.persistent import Persistent, is_fitted_attribute
from mixmod._core.posterior import Model
from mixmod._core.problem import Problem
from mixmod._core.table import as_table
from mixmod._errors import check_integer, warn
from mixmod._model_file import save
from mixmod._preparation import make_problem, read_marks, read_new_rows
from mixmod._summary_display import Displayed

if TYPE_CHECKING:
    from mixmod._constraints import Constraints


class Mixture(Displayed, DensityMixin, Persistent):
    """A finite mixture: a component, a number of clusters, and an algorithm to fit them.

    ``X`` is an array, tensor, DataFrame, memmap or Dask collection of rows by columns, or an xarray
    cube. NaN and NA are missing. It is never written to. Results for each row are lazy if ``X`` is on
    Dask, and keep a cube's grid.

    Args:
        component: the clusters' family. None is one correlated Gaussian over the numeric columns and
            a categorical for each text, boolean or category column.
        n_components: the number of clusters K.
        inference: the algorithm. None is the one that suits the component.
        init: ``"auto"``, ``"kmeans"``, ``"random"``, ``"furthest"``, ``"interpolate"``, or the starting
            partition as integers from 0, with -1 for rows to leave out of the start.
        n_init: how many starts get a short run. ``"auto"`` is 10, or as few as 3 for costly models.
        equal_weights: hold the mixing weights at 1/K.
        unlabelled_weight: when there are labels or constraints, a factor from 0 to 1 on the weight of
            the other rows, so that they cannot drag clusters away from what was marked.
        random_state: a seed or a NumPy generator. The same seed gives the same fit.
        warm_start: if already fitted, start from that fit.
        checkpoint: a model file that `fit` keeps up to date as it runs, and resumes from if it exists.
        block_size: the rows handled at a time. It changes speed and memory, not the maximum found.
        dtype: ``torch.float64``, or ``torch.float32`` for row-sized arithmetic. Statistics and
            parameters are always float64.
        device: the PyTorch device; None is the CPU.
        progress: draw a bar during long fits. None does so in a terminal or notebook only, unless the
            environment variable ``MIXMOD_PROGRESS`` is 0.

    Attributes:
        n_components_: the number of clusters fitted.
        weights_: (K,) mixing weights.
        parameters_: the component's parameters by name, each with the clusters first.
        labels_: (n,) the most likely cluster of each fitted row, keeping to labels and constraints.
        log_likelihood_: the weighted total of `score_samples` over the fitted rows.
        n_parameters_: the number of free parameters.
        history_: the algorithm's objective after each iteration of the final run.
        n_iter_: the number of those iterations.
        converged_: whether the algorithm ended by its own rule, not at a limit.
        degenerate_: whether a cluster is empty, collapsed or a duplicate. Such a fit's likelihood
            says nothing of its quality.
        warnings_: the text of each warning about the fit.
        total_weight_: the number of fitted rows, or their total weight.
        component_: the component, bound to the columns.
        inference_: the algorithm that was used. Some add attributes of their own.

    Example:
        >>> mixture = Mixture(Gaussian("VVV"), n_components=3, random_state=0).fit(X)
        >>> mixture.predict(X), mixture.bic(X)
    """

    def __init__(
        self,
        component: Component | None = None,
        n_components: int = 1,
        *,
        inference: Algorithm | None = None,
        init: Any = "auto",
        n_init: int | str = "auto",
        equal_weights: bool = False,
        unlabelled_weight: float = 1.0,
        random_state: Any = None,
        warm_start: bool = False,
        checkpoint: str | os.PathLike[str] | None = None,
        block_size: int | str = "auto",
        dtype: torch.dtype | str = "float64",
        device: torch.device | str | None = None,
        progress: bool | None = None,
    ) -> None:
        self.component = component
        self.n_components = n_components
        self.inference = inference
        self.init = init
        self.n_init = n_init
        self.equal_weights = equal_weights
        self.unlabelled_weight = unlabelled_weight
        self.random_state = random_state
        self.warm_start = warm_start
        self.checkpoint = checkpoint
        self.block_size = block_size
        self.dtype = dtype
        self.device = device
        self.progress = progress

    # Fitting

    def fit(
        self,
        X: Any,
        y: Any = None,
        *,
        sample_weight: Any = None,
        labels: Any = None,
        constraints: "Constraints | None" = None,
    ) -> Self:
        """Estimate the mixture. If interrupted, it keeps the best model so far and raises again.

        Args:
            X: the rows.
            y: ignored, as by every clusterer.
            sample_weight: (n,) row weights. Two is a repeated row, and zero a removed one.
            labels: (n,) known clusters, with -1 for unknown. With all known, this fits a classifier.
            constraints: rows that must, or cannot, share a cluster.
        """
        from mixmod._fitting import fit

        fit(self, as_table(X), sample_weight, labels, constraints)
        self.labels_ = shaped_like(X, self.labels_)
        return self

    def fit_predict(self, X: Any, y: Any = None, **fit_arguments: Any) -> np.ndarray:
        """`fit`, then ``labels_``."""
        return self.fit(X, y, **fit_arguments).labels_

    def partial_fit(self, X: Any, y: Any = None, *, sample_weight: Any = None, labels: Any = None) -> Self:
        """Learn from one more batch of a stream, by `OnlineEM`.

        The first batch freezes the columns and levels and gives the start, so it should show every
        cluster. ``labels_`` and ``log_likelihood_`` describe the latest batch.
        """
        from mixmod._fitting import partial_fit

        partial_fit(self, as_table(X), sample_weight, labels)
        return self

    def prepare(
        self,
        X: Any,
        *,
        sample_weight: Any = None,
        labels: Any = None,
        constraints: "Constraints | None" = None,
    ) -> Problem:
        """The `Problem` that `fit` would solve, for running an algorithm's steps by hand."""
        return make_problem(self, as_table(X), sample_weight, labels, constraints)[0]

    # Using a fit

    def predict(self, X: Any, *, labels: Any = None, constraints: "Constraints | None" = None) -> np.ndarray:
        """(n,) each row's most likely cluster, keeping to any ``labels`` and ``constraints``."""
        rows = self._marked_rows(X, None, labels, constraints)
        return shaped_like(X, most_likely(self.component_, self._model, *rows))

    def predict_proba(
        self, X: Any, *, labels: Any = None, constraints: "Constraints | None" = None
    ) -> np.ndarray:
        """(n, K) each row's probability of each cluster, given any ``labels`` and ``constraints``."""
        rows = self._marked_rows(X, None, labels, constraints)
        return shaped_like(X, probabilities(self.component_, self._model, *rows))

    def score_samples(self, X: Any) -> np.ndarray:
        """(n,) the log density of each row's observed cells."""
        return shaped_like(X, _prediction.log_densities(self._bound, self._model, self._rows(X)))

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The mean of `score_samples`."""
        totals = self._totals(X, sample_weight)
        return totals.log_likelihood / totals.weight

    def bic(self, X: Any, sample_weight: Any = None) -> float:
        """The Bayesian information criterion, -2·log L + p·log n. Lower is better."""
        return self._totals(X, sample_weight).bic(self.n_parameters_)

    def aic(self, X: Any, sample_weight: Any = None) -> float:
        """Akaike's information criterion, -2·log L + 2·p. Lower is better."""
        return self._totals(X, sample_weight).aic(self.n_parameters_)

    def icl(self, X: Any, sample_weight: Any = None) -> float:
        """BIC minus twice the sum of the rows' top log probabilities, to punish overlap. Lower is better."""
        return self._totals(X, sample_weight).icl(self.n_parameters_)

    def sample(self, n_samples: int = 1, *, random_state: Any = None) -> tuple[Any, np.ndarray]:
        """New rows, and the cluster of each. The seed defaults to the mixture's own.

        The rows are a frame with the fitted levels and types if a frame was fitted, so that values in
        integer columns are rounded.
        """
        rng = inputs.generator(self.random_state if random_state is None else random_state)
        values, labels = _prediction.sample(
            self._bound, self._model, check_integer("n_samples", n_samples), rng
        )
        return self._encoding.decode(values), labels

    def impute(self, X: Any, *, n_draws: int | None = None, random_state: Any = None) -> Any:
        """A copy of ``X`` with missing cells at their conditional mean, or most likely level.

        A frame keeps its index, types and other columns; values in integer columns are rounded.

        Args:
            X: the rows.
            n_draws: instead return a list of this many copies with the missing cells drawn (multiple
                imputation). If the fit has ``draws_``, each copy uses different parameters.
            random_state: the seed of the draws; by default the mixture's own.
        """
        component, table = self._bound, as_table(X)
        data = self._rows(table)

        def restored(values: np.ndarray) -> Any:
            filled = table.filled(X, self._encoding, values)
            return Cube(X).with_cells(filled) if is_cube(X) else filled

        if n_draws is None:
            return restored(_prediction.impute(component, self._model, data))
        rng = inputs.generator(self.random_state if random_state is None else random_state)
        models = _prediction.plausible_models(self._model, getattr(self, "draws_", None), n_draws)
        return [restored(_prediction.complete(component, model, data, rng)) for model in models]

    def intervals(self, level: float = 0.95) -> pd.DataFrame:
        """An estimate, standard error and interval for each parameter, from ``draws_``.

        SEM, SemiSEM, SVI and NUTS give ``draws_``. For any other fit use `mixmod.inference.bootstrap`.
        """
        from mixmod._core.draws import intervals

        component = self._bound
        if not hasattr(self, "draws_"):
            raise ValueError(
                f"{type(self.inference_).__name__} gives no draws of the parameters; use "
                "mixmod.inference.bootstrap(mixture, X), or fit with SEM, SemiSEM, SVI or NUTS"
            )
        return intervals(component, self._model, self.draws_, level)

    def to_pyro(self) -> Any:
        """The fitted mixture as a Pyro distribution over rows, with categorical columns as codes."""
        from mixmod._core.pyro_distribution import MixtureDistribution

        return MixtureDistribution(self._bound, self._model)

    def summary(self) -> str:
        """How each column was modelled and how the clusters differ, in the data's names and units."""
        from mixmod._summary import summarise

        self._check_fitted()
        return summarise(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted mixture for `mixmod.load`. An earlier file is replaced only on success."""
        self._check_fitted()
        save(self, path)

    @property
    def means_(self) -> np.ndarray:
        """(K, d) cluster means (locations, for the t), with NaN in categorical columns."""
        return self._bound.means(self._model.parameters).cpu().numpy()

    @property
    def covariances_(self) -> np.ndarray:
        """(K, d, d) covariances of an elliptical family (scale matrices, for the t)."""
        return self._bound.covariances(self._model.parameters).cpu().numpy()

    # Internals

    component_: Component
    inference_: Algorithm
    labels_: np.ndarray
    log_likelihood_: float
    total_weight_: float
    history_: np.ndarray
    n_iter_: int
    converged_: bool
    degenerate_: bool
    warnings_: list[str]
    draws_: dict[str, np.ndarray]
    _encoding: Encoding
    #: The statistics of the rows so far, for `partial_fit` to add to.
    _stream: dict[str, Any] | None = None
    #: Set by `Search` while it fits a candidate; see `Problem`.
    _gives_up, _slack = False, 0.0

    def _check_fitted(self) -> None:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(f"this {type(self).__name__} is not fitted yet; call fit first")

    @property
    def _bound(self) -> Component:
        self._check_fitted()
        return self.component_

    @property
    def _model(self) -> Model:
        """The fit as tensors. The public arrays are the only copy, so editing them edits the model."""
        like = self._bound.columns.mean
        parameters = {name: torch.tensor(value).to(like) for name, value in self.parameters_.items()}
        return Model(torch.tensor(self.weights_).to(like), parameters)

    def _set_model(self, component: Component, encoding: Encoding, model: Model) -> None:
        """Replace any earlier fit."""
        for name in [name for name in vars(self) if is_fitted_attribute(name)]:
            delattr(self, name)
        self.component_, self._encoding, self._stream = component, encoding, None
        self.n_components_ = len(model)
        self.weights_ = model.weights.cpu().numpy().copy()
        self.parameters_ = {
            name: value.detach().cpu().numpy().copy() for name, value in model.parameters.items()
        }
        free_weights = 0 if self.equal_weights or component.needs_equal_weights else len(model) - 1
        self.n_parameters_ = int(component.n_parameters(model.parameters)) + free_weights
        self.n_features_in_ = len(encoding.names)
        if all(isinstance(name, str) for name in encoding.names):
            self.feature_names_in_ = np.array(encoding.names, dtype=object)

    def _marked_rows(self, X: Any, sample_weight: Any, labels: Any, constraints: Any) -> tuple[Data, Any]:
        self._check_fitted()
        table = as_table(X)
        marks, links = read_marks(table.n_rows, self.n_components_, sample_weight, labels, constraints)
        return read_new_rows(self, table, marks), links

    def _rows(self, X: Any, sample_weight: Any = None) -> Data:
        return self._marked_rows(X, sample_weight, None, None)[0]

    def _totals(self, X: Any, sample_weight: Any) -> _prediction.Totals:
        return _prediction.totals(self._bound, self._model, self._rows(X, sample_weight))

    def _export(self) -> dict[str, Any]:
        if not self.__sklearn_is_fitted__():
            return {}
        state = super()._export()
        if not isinstance(state.get("labels_"), np.ndarray):
            state.pop("labels_", None)  # On Dask they are a recipe over the user's data, not values.
        columns, encoding = vars(self.component_.columns), vars(self._encoding)
        return {**state, "columns": columns, "encoding": encoding, "stream": self._stream}

    def _restore(self, state: dict[str, Any]) -> None:
        if not state:
            return
        self._encoding, self._stream = Encoding(**state.pop("encoding")), state.pop("stream")
        columns = Columns(**state.pop("columns"))
        super()._restore(state)
        if self.device is not None and torch.device(self.device).type != "cpu":
            warn(f"the model was fitted on {self.device}, and is loaded on the CPU")
            self.device = None
        self.component_ = self.component_.bind(columns)
        _prediction.check_model(self.component_, self._model, self.n_components_)

    def __sklearn_is_fitted__(self) -> bool:
        return "weights_" in vars(self)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags
