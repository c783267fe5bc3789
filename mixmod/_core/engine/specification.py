"""A component and a mixing together: the model that an algorithm fits, without its values."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from torch import Tensor
from torch.distributions import constraints

from mixmod._core.contract.batch import Batch
from mixmod._core.contract.columns import positions_of
from mixmod._core.contract.component import Component, Scores
from mixmod._core.contract.mixing import Mixing
from mixmod._core.contract.model import Model, joined_names
from mixmod._core.contract.statistics import Parameters, Statistics
from mixmod._core.data.survey import check_covariates
from mixmod._core.engine.responsibilities import with_labels


@dataclass(frozen=True, eq=False)
class Specification:
    """A bound component and a bound mixing. Each method asks both, so that an algorithm need not.

    Attributes:
        component: what a cluster's rows look like.
        mixing: how likely each cluster is for a row.
    """

    component: Component
    mixing: Mixing

    def check(self, batch: Batch) -> None:
        """Raise a ``ValueError`` naming a cell that cannot be scored."""
        check_covariates(batch, self.component.columns.covariates)
        self.component.check(batch)

    def given(self, batch: Batch) -> Tensor:
        """(n, c) the mixing's own covariates."""
        covariates = batch.covariates
        if covariates is None or not self._positions:
            return batch.values[:, :0]
        return batch.cached(("given", *self._positions), lambda: covariates[:, self._positions])

    def log_weights(self, model: Model, batch: Batch) -> Tensor:
        """(n, K) or (K,): log πₖ. The rows of a group divide it among them, so that it counts once."""
        log_weights = self.mixing.log_weights(mixing_of(model), self.given(batch))
        return log_weights if batch.shares is None else log_weights * batch.shares[:, None]

    def scorer(self, model: Model) -> Callable[[Batch], Scores]:
        """Like `Component.scorer`, but of log πₖ + log fₖ(x), and with known labels imposed."""
        score = self.component.scorer(model.parameters)

        def joint(batch: Batch) -> Scores:
            log_density, statistics = score(batch)
            log_joint = log_density.add_(self.log_weights(model, batch).to(log_density.dtype))
            return Scores(with_labels(log_joint, batch), statistics)

        return joint

    def mixing_statistics(self, model: Model, batch: Batch, weights: Tensor) -> Statistics:
        """What the mixing needs of a block besides the clusters' counts of rows, given ``weights`` (n, K)."""
        if batch.shares is None and not self._positions:
            return {}
        weights = _per_group(batch, weights.double())
        own = self.mixing.statistics(mixing_of(model), self.given(batch), weights)
        return {**own, "counts": weights.sum(0)}

    def start(self, batch: Batch, weights: Tensor) -> Model:
        """The first model, from ``weights`` (n, K) that divide a sample of rows."""
        counted = _per_group(batch, weights)
        mixing = self.mixing.start(self.given(batch), counted)
        return _assembled(counted.sum(0), mixing, self.component.start(batch, weights))

    def maximise(self, statistics: Statistics, mixing_statistics: Statistics, previous: Model) -> Model:
        """The M-steps of the component and of the mixing, which are independent."""
        parameters = self.component.maximise(statistics, previous.parameters)
        mixing = self.mixing.maximise(mixing_statistics, mixing_of(previous))
        return _assembled(mixing_statistics["counts"], mixing, parameters)

    def log_prior(self, model: Model) -> float:
        """The log prior density of the values; zero without priors."""
        return float(self.component.log_prior(model.parameters) + self.mixing.log_prior(mixing_of(model)))

    def n_parameters(self, model: Model) -> int:
        """How many numbers vary freely."""
        return int(self.component.n_parameters(model.parameters) + self.mixing.n_parameters(mixing_of(model)))

    def domains(self) -> dict[str, constraints.Constraint]:
        """Where the values live, by the names of `Model.named`."""
        return joined_names(self.component.domains(), self.mixing.domains())

    def units(self) -> dict[str, Tensor]:
        """The size of a unit change in the values, by the same names."""
        return joined_names(self.component.units(), self.mixing.units())

    def project(self, model: Model) -> Model:
        """Bring averaged or edited values back into the family."""
        model = self.select(model, None)
        return replace(model, parameters=self.component.project(model.parameters, model.weights))

    def select(self, model: Model, clusters: list[int] | None) -> Model:
        """`Model.select`, with the mixing's parameters in their usual form. None keeps every cluster."""
        model = model if clusters is None else model.select(clusters)
        return _assembled(model.weights, self.mixing.project(mixing_of(model)), model.parameters)

    def profile(self, model: Model) -> dict[tuple[Any, str], Tensor]:
        """How the clusters differ: (K,) values by (column name, quantity)."""
        return self.component.profile(model.parameters) | self.mixing.profile(mixing_of(model))

    @cached_property
    def _positions(self) -> list[int]:
        covariates = self.component.columns.covariates
        return [] if covariates is None else positions_of(self.mixing.given.names, covariates.names)


def mixing_of(model: Model) -> Parameters:
    """The values that a `Mixing` works with."""
    return {"weights": model.weights, **model.mixing}


def _per_group(batch: Batch, weights: Tensor) -> Tensor:
    return weights if batch.shares is None else weights * batch.shares[:, None]


def _assembled(counts: Tensor, mixing: Parameters, parameters: Parameters) -> Model:
    weights = mixing["weights"] if "weights" in mixing else counts / counts.sum()
    return Model(weights, parameters, {name: value for name, value in mixing.items() if name != "weights"})
