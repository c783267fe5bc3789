"""The container: one estimator for every component and every algorithm."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from sklearn.base import DensityMixin

from mixmod._core.contract.component import Component
from mixmod._core.contract.mixing import Mixing
from mixmod._core.data import inputs
from mixmod._core.data.cube import Cube, is_cube, shaped_like
from mixmod._core.data.sources import as_table
from mixmod._core.engine import prediction
from mixmod._core.engine.algorithm import Algorithm
from mixmod._core.engine.assignment import most_likely, probabilities
from mixmod._core.engine.constraints import Constraints
from mixmod._core.engine.draws import intervals, standard_errors
from mixmod._core.engine.problem import Problem
from mixmod._core.errors import check_integer, listing
from mixmod._core.modes import in_plain_modes
from mixmod._describe.cluster_profile import ClusterProfile
from mixmod._describe.layout import Summary
from mixmod._describe.summaries import of_mixture
from mixmod.estimators import _fitting as fitting
from mixmod.estimators._base import Estimator
from mixmod.estimators._conditional import expected_responses, sample_given
from mixmod.estimators._criteria import Criteria
from mixmod.estimators._edits import Editable
from mixmod.estimators._preparation import prepare
from mixmod.estimators._renumbering import chosen_order, renumber
from mixmod.estimators._rows import Given
from mixmod.estimators._state import fit_of
from mixmod.estimators._stating import state


class Mixture(DensityMixin, Criteria, Editable):
    """A finite mixture: a component, a number of clusters, and an algorithm to fit them.

    ``X`` is an array, tensor, DataFrame, memmap or Dask collection of rows by columns, or an xarray
    cube. NaN and NA are missing. It is never written to. Results for each row are lazy if ``X`` is on
    Dask, and keep a cube's grid.

    Args:
        component: the clusters' family. None is one correlated Gaussian over the numeric columns and
            a categorical for each text, boolean or category column.
        n_components: the number of clusters K.
        mixing: how likely each cluster is for a row. None is constant weights.
        priors: None for maximum likelihood, ``"conjugate"``, ``"default"``, or distributions by site that
            replace some of the default ones. EM then finds the posterior mode, and NUTS the posterior.
        fixed: values that are known, by the names of ``parameters_`` and ``"weights"``. Each is an array
            with NaN where it is free, a dict of such rows by cluster, or one number for every entry.
        inference: the algorithm. None is the one that suits the component.
        init: ``"auto"``, ``"kmeans"``, ``"random"``, ``"furthest"``, or ``"interpolate"``; a partition as
            integers from 0, with -1 for rows to leave out of the start; a fitted mixture; or some
            parameters, given like ``fixed``.
        n_init: how many starts get a short run. ``"auto"`` is 10, or as few as 3 for costly models,
            or 20 for up to 50 rows and for small tables with conjugate priors. `Regression` takes more.
        equal_weights: hold the mixing weights at 1/K.
        unlabelled_weight: when there are labels or constraints, a factor from 0 to 1 on the weight of
            the other rows, so that they cannot drag clusters away from what was marked.
        random_state: a seed or a NumPy generator. The same seed gives the same fit.
        warm_start: if already fitted, start from that fit.
        checkpoint: a model file that `fit` keeps up to date as it runs, and resumes from if it exists.
        block_size: the rows handled at a time. It changes speed and memory, not the maximum found.
        dtype: ``torch.float64``, or ``torch.float32`` for row-sized arithmetic. Statistics and
            parameters are always float64, and so is all the arithmetic of the Gaussian and the t.
        device: the PyTorch device; None is the CPU.
        progress: draw a bar during long fits. None does so in a terminal or notebook only, unless the
            environment variable ``MIXMOD_PROGRESS`` is 0.

    Attributes:
        n_components_: the number of clusters fitted.
        weights_: (K,) mixing weights. If they depend on covariates, their mean over the fitted rows.
        parameters_: the component's parameters by name, each with the clusters first. These and
            ``weights_`` may be edited; what described the fitted rows, such as ``labels_``, is then dropped.
        labels_: (n,) the most likely cluster of each fitted row, keeping to labels and constraints.
        log_likelihood_: the weighted total of `score_samples` over the fitted rows, with no prior.
        n_parameters_: the number of free parameters, which leaves out fixed ones.
        history_: the algorithm's objective after each iteration of the final run.
        n_iter_: the number of those iterations.
        converged_: whether the algorithm ended by its own rule, not at a limit.
        degenerate_: whether a cluster is empty, collapsed or a duplicate. Such a fit's likelihood
            says nothing of its quality.
        warnings_: the text of each warning about the fit.
        total_weight_: the number of fitted rows, or their total weight.
        n_observations_: the same, or None if the weights cannot be counts and no number was given.
        n_groups_: the number of groups, if ``groups`` were given.
        mixing_: the mixing, bound to its covariates. Its own parameters are named ``"mixing.…"``.
        component_: the component, bound to the columns.
        draws_: other plausible parameters, by name, each (draws, K, ...). Only SEM, SemiSEM, SVI, NUTS and
            `bootstrap` give them.
        inference_: the algorithm that was used. Some add attributes of their own. None for given values.

    Examples:
        >>> mixture = Mixture(Gaussian("VVV"), n_components=3, random_state=0).fit(X)
        >>> mixture.predict(X), mixture.bic(X)
    """

    def __init__(
        self,
        component: Component | None = None,
        n_components: int = 1,
        *,
        mixing: Mixing | None = None,
        priors: str | Mapping[str, Any] | None = None,
        fixed: Mapping[str, Any] | None = None,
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
        self.mixing = mixing
        self.priors = priors
        self.fixed = fixed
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

    score = Criteria.score  # In place of the empty one of scikit-learn's mixin.

    def __sklearn_clone__(self) -> Self:
        cloned = super().__sklearn_clone__()
        if isinstance(self.init, Estimator):  # Its fit is the setting.
            cloned.init = self.init
        return cloned

    @classmethod
    @in_plain_modes
    def from_parameters(
        cls,
        component: Component,
        weights: Any,
        parameters: Mapping[str, Any],
        *,
        columns: Any = None,
        levels: Mapping[Any, Sequence[Any]] | None = None,
        **settings: Any,
    ) -> Self:
        """A mixture with these values, which scores, samples, plots and saves without being fitted.

        Args:
            component: the clusters' family.
            weights: (K,) mixing weights.
            parameters: every parameter by its name in ``parameters_``, with the clusters first. An
                elliptical family takes ``"covariances"`` for any structure that they obey.
            columns: the columns' names, covariates included, or a table of typical rows. None is an
                array's positions, or the names in a `Product`.
            levels: for each categorical column, its levels in the order that the parameters have them.
            **settings: other arguments of `Mixture`, such as ``mixing`` and ``random_state``.

        Examples:
            >>> Mixture.from_parameters(Gaussian(), [0.3, 0.7], {"means": [0, 5], "covariances": [1, 4]})
        """
        if np.ndim(weights) != 1 or len(weights) == 0:
            raise ValueError(f"weights must be a list with one number for each cluster, not {weights!r}")
        if component is None or settings.get("fixed") is not None:
            raise ValueError("from_parameters needs a component, and takes no fixed=, as it fits nothing")
        mixture = cls(component, len(weights), **settings)
        state(mixture, weights, parameters, columns, levels)
        return mixture

    # Fitting

    def fit(
        self,
        X: Any,
        y: Any = None,
        *,
        sample_weight: Any = None,
        labels: Any = None,
        constraints: Constraints | None = None,
        groups: Any = None,
        n_observations: float | None = None,
    ) -> Self:
        """Estimate the mixture. If interrupted, it keeps the best model so far and raises again.

        Args:
            X: the rows.
            y: ignored, as by every clusterer.
            sample_weight: (n,) row weights. Two is a repeated row, and zero a removed one.
            labels: (n,) known clusters, with -1 for unknown. With all known, this fits a classifier.
            constraints: rows that must, or cannot, share a cluster.
            groups: for repeated measures, a column's name or (n,) values. The rows of a group share a
                cluster, whose weight counts once for the group.
            n_observations: for weights that are not counts, such as shares, how many observations they
                stand for. They are rescaled to add up to it, which criteria and tests rely on.
        """
        fitting.fit(self, as_table(X), Given(sample_weight, labels, constraints, groups, n_observations))
        self.labels_ = shaped_like(X, self.labels_)
        return self

    def partial_fit(
        self, X: Any, y: Any = None, *, sample_weight: Any = None, labels: Any = None, groups: Any = None
    ) -> Self:
        """Learn from one more batch of a stream, by `OnlineEM`.

        The first batch freezes the columns and levels and gives the start, so it should show every
        cluster. ``labels_`` and ``log_likelihood_`` describe the latest batch.
        """
        fitting.partial_fit(self, as_table(X), Given(sample_weight, labels, None, groups))
        return self

    @in_plain_modes
    def prepare(
        self,
        X: Any,
        *,
        sample_weight: Any = None,
        labels: Any = None,
        constraints: Constraints | None = None,
        groups: Any = None,
    ) -> Problem:
        """The `Problem` that `fit` would solve, for running an algorithm's steps by hand."""
        return prepare(self, as_table(X), Given(sample_weight, labels, constraints, groups)).problem

    # Using a fit

    @in_plain_modes
    def predict(
        self, X: Any, *, labels: Any = None, constraints: Constraints | None = None, groups: Any = None
    ) -> np.ndarray:
        """(n,) each row's most likely cluster, keeping to any ``labels``, ``constraints`` and ``groups``."""
        fit = fit_of(self)
        rows = fit.read(X, Given(None, labels, constraints, groups))
        return shaped_like(X, most_likely(fit.specification, fit.model, *rows))

    @in_plain_modes
    def predict_proba(
        self, X: Any, *, labels: Any = None, constraints: Constraints | None = None, groups: Any = None
    ) -> np.ndarray:
        """(n, K) each row's probability of each cluster, given the same as `predict`."""
        fit = fit_of(self)
        rows = fit.read(X, Given(None, labels, constraints, groups))
        return shaped_like(X, probabilities(fit.specification, fit.model, *rows))

    @in_plain_modes
    def score_samples(self, X: Any, *, groups: Any = None) -> np.ndarray:
        """(n,) the log density of each row's observed cells. The rows of a group divide its own equally."""
        fit = fit_of(self)
        rows: Any = fit.read(X, Given(groups=groups))
        return shaped_like(X, prediction.log_densities(fit.specification, fit.model, *rows))

    @in_plain_modes
    def predict_response(self, X: Any, *, by_cluster: bool = False) -> np.ndarray:
        """(n,) the expected response of a regression mixture, which never looks at the response itself.

        The clusters count by their weights given the covariates, and given any other modelled columns
        that ``X`` has. With several responses, the result has a last axis for them.

        Args:
            X: the covariates.
            by_cluster: instead give (n, K), each cluster's own expectation.
        """
        expected = expected_responses(fit_of(self), X, by_cluster)
        return expected[..., 0] if expected.shape[-1] == 1 else expected

    @in_plain_modes
    def sample(
        self, n_samples: int = 1, *, covariates: Any = None, groups: Any = None, random_state: Any = None
    ) -> tuple[Any, np.ndarray]:
        """New rows, and the cluster of each.

        The rows are a frame with the fitted levels and types if a frame was fitted, so that values in
        integer columns are rounded.

        Args:
            n_samples: how many.
            covariates: instead draw the modelled columns for each of these rows, which a model with
                covariates needs. Their other columns are kept.
            groups: with ``covariates``, as in `fit`: the rows of a group are drawn from one cluster.
            random_state: the seed; by default the mixture's own.
        """
        fit, rng = fit_of(self), inputs.generator(self.random_state if random_state is None else random_state)
        if covariates is not None:
            if n_samples not in (1, as_table(covariates).n_rows):
                raise ValueError(
                    "one row is drawn for each row of covariates; repeat those, and drop n_samples"
                )
            return sample_given(fit, covariates, groups, rng)
        if (given := fit.component.columns.covariates) is not None or groups is not None:
            what = "groups" if given is None else listing(given.names)
            raise ValueError(
                f"the model is conditional on {what}, which it cannot draw; use sample(covariates=X)"
            )
        values, labels = prediction.sample(
            fit.specification, fit.model, check_integer("n_samples", n_samples), rng
        )
        return fit.encoding.of_modelled().decode(values), labels

    @in_plain_modes
    def impute(self, X: Any, *, n_draws: int | None = None, random_state: Any = None) -> Any:
        """A copy of ``X`` with missing cells at their conditional mean, or most likely level.

        A frame keeps its index, types and other columns; values in integer columns are rounded.

        Args:
            X: the rows.
            n_draws: instead return a list of this many copies with the missing cells drawn (multiple
                imputation). If the fit has ``draws_``, each copy uses different parameters.
            random_state: the seed of the draws; by default the mixture's own.
        """
        fit, table = fit_of(self), as_table(X)
        specification, data = fit.specification, fit.rows(table)

        def restored(values: np.ndarray) -> Any:
            filled = table.filled(X, fit.encoding, values)
            return Cube(X).with_cells(filled) if is_cube(X) else filled

        if n_draws is None:
            return restored(prediction.impute(specification, fit.model, data))
        rng = inputs.generator(self.random_state if random_state is None else random_state)
        models = prediction.plausible_models(fit.model, getattr(self, "draws_", None), n_draws)
        return [restored(prediction.complete(specification, model, data, rng)) for model in models]

    @in_plain_modes
    def intervals(self, level: float = 0.95) -> pd.DataFrame:
        """An estimate, standard error and interval for each parameter, from ``draws_``.

        SEM, SemiSEM, SVI and NUTS give ``draws_``. For any other fit use `mixmod.bootstrap`.
        """
        fit = fit_of(self)
        if self.inference_ is None:
            raise ValueError("the parameters were given or edited, so they have no intervals; fit them first")
        if not hasattr(self, "draws_"):
            raise ValueError(
                f"{type(self.inference_).__name__} gives no draws of the parameters; use "
                "mixmod.bootstrap(mixture, X), or fit with SEM, SemiSEM, SVI or NUTS"
            )
        return intervals(fit.specification, fit.model, self.draws_, level)

    @in_plain_modes
    def reorder(self, order: Any) -> Self:
        """Renumber the clusters in place: their parameters, labels, draws, tests and warnings.

        Args:
            order: the present number of each new cluster, as in ``[2, 0, 1]``; ``"weight"``, for the
                heaviest first; or a column's name, for a rising mean in it.
        """
        renumber(self, chosen_order(self, order))
        return self

    def to_pyro(self) -> Any:
        """The fitted mixture as a Pyro distribution over rows, with categorical columns as codes."""
        from mixmod._core.engine.pyro_distribution import MixtureDistribution

        fit = fit_of(self)
        if (given := fit.component.columns.covariates) is not None:
            raise ValueError(
                f"the model is conditional on {listing(given.names)}, so it is not one distribution"
            )
        return MixtureDistribution(fit.specification, fit.model)

    @property
    @in_plain_modes
    def means_(self) -> np.ndarray:
        """(K, d) cluster means (locations, for the t), with NaN in categorical columns.

        This is a copy. To change the model, assign ``parameters_``.
        """
        parameters = self.model_.parameters
        return self.component_.means(parameters).cpu().numpy()

    @property
    @in_plain_modes
    def covariances_(self) -> np.ndarray:
        """(K, d, d) a copy of an elliptical family's covariances (scale matrices, for the t)."""
        parameters = self.model_.parameters
        return self.component_.covariances(parameters).cpu().numpy()

    @in_plain_modes
    def _describe(self, cluster_names: Sequence[Any] | None) -> Summary:
        fit = fit_of(self)
        known = [] if fit.knowledge is None else fit.knowledge.describe(fit.order)
        errors = (
            standard_errors(fit.specification, fit.model, self.draws_) if hasattr(self, "draws_") else None
        )
        profile = ClusterProfile.of_model(fit.specification, fit.model)
        return of_mixture(self, profile, cluster_names, known, errors)
