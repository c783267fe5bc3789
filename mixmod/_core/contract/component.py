"""The component contract: all that a family offers, and all that an algorithm may ask of it."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple, Protocol, Self

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints

from mixmod._core.contract.batch import Batch
from mixmod._core.contract.columns import Columns
from mixmod._core.contract.gradient import ascend_rows
from mixmod._core.contract.priors import Prior
from mixmod._core.contract.shortcuts import Shortcuts
from mixmod._core.contract.statistics import Parameters, Rows, Statistics
from mixmod._core.errors import USE_A_SEARCH, Advice, Option
from mixmod._core.persistent import Persistent
from mixmod._core.tensors import free_size

#: What an algorithm may need of a component; see `Component.lacks`.
Ability = Literal["missing", "soft", "additive", "sample", "marginals", "prior"]

_DRAWS_FOR_MEANS = 20_000
_EMPTY = 1e-4  # A cluster of fewer rows is reported as empty instead.


class Scores(NamedTuple):
    """One block under fixed parameters.

    Attributes:
        log_density: (n, K), of the observed cells. The caller may overwrite it.
        statistics: from weighted responsibilities (n, K) to the block's statistics. It is free to
            reuse the work done for the density, which is what fuses the pass.
    """

    log_density: Tensor
    statistics: Callable[[Tensor], Statistics]


class Finding(NamedTuple):
    """A warning about a fit. A ``degenerate`` fit never beats a healthy one, whatever its likelihood."""

    message: str
    degenerate: bool = False


class TooFewRows(Finding):
    """A cluster has too few rows for its own parameters. A prior, or a fixed spread, makes up for that."""

    cluster: int | None = None

    @classmethod
    def of(cls, cluster: int, fault: str, remedy: str = "") -> Self:
        """The finding that ``cluster`` has this ``fault``, with any ``remedy`` besides the usual ones."""
        text = f"cluster {cluster} {fault}; try fewer clusters{remedy and ', '}{remedy} or "
        finding = cls(Advice(text, Option("priors", "conjugate")), degenerate=True)
        finding.cluster = cluster
        return finding


def too_few_rows(counts: Tensor, least: float, remedy: str = "") -> list[Finding]:
    """Findings for the clusters whose ``counts`` (K,) of rows do not reach ``least``, to the nearest row."""
    return [
        TooFewRows.of(cluster, f"has only {count:.3g} rows, and its own parameters need {least:g}", remedy)
        for cluster, count in enumerate(counts.tolist())
        if _EMPTY < count < least - 0.5
    ]


class Starter(Protocol):
    """The ways to divide a sample of rows, for `Component.partitions`.

    Attributes:
        method: the mixture's ``init``, such as ``"auto"``.
        count: the mixture's ``n_init``, or None if the number of starts is left open.
        rng: the only source of randomness.
    """

    method: str
    count: int | None
    rng: np.random.Generator

    def by_distance(self, component: "Component", batch: Batch, n_components: int) -> list[np.ndarray]:
        """Partitions that put rows together if their `Component.features` are close."""


class Component(Shortcuts, Persistent):
    """A family of distributions, describing all K clusters at once.

    A component holds settings, never parameters. Parameters are a dict of float64 tensors, each
    with the K clusters along its first axis (a shared one is repeated), passed in and returned.
    Below, ``x`` is (n, d) and ``weights`` is (n, K): responsibilities times row weights.

    **Required:** `log_density`, `sample`, and one of three M-steps.

    1. `domains` and `guess`. The M-step is then gradient ascent.
    2. `estimate`, a weighted fit.
    3. `statistics` and `maximise`. Memory is then flat, and streams and Dask work.

    **Optional:** every other method has a default. Override a group only for what it adds.

    | to | override |
    |---|---|
    | choose and check the columns | `categorical`, `bind`, `subset`, `check` |
    | condition on covariates | `conditions_on`, `modelled`, `responses` |
    | start well | `features`, `partitions`, `start` |
    | run faster | `scorer`, `fused_pass`, `quick_steps`, `row_width`, `cycles`, `units` |
    | fill missing cells | `means`, `impute`, `complete` |
    | give priors and intervals | `log_prior`, `prior`, `kinds`, `align`, `project` |
    | take known values and priors quickly | `rewritten`, `holding`, `conjugate`, `expected_log_density` |
    | hold other components | `with_parts` |
    | work with `Splitting` | `marginal_cdf`, `shift` |
    | report a fit | `n_parameters`, `diagnose`, `describe`, `profile`, `covariances`, `covariance_blocks` |

    Unless `handles_missing` is set, the required methods see only complete rows: wholly missing rows
    are dealt with, and partly missing ones refused.
    """

    #: The columns being modelled, once bound.
    columns: Columns
    #: Whether ``x`` may hold NaN, which the component then integrates out.
    handles_missing: bool = False
    #: Whether a column with no observed value can be modelled, from its neighbours.
    handles_empty_columns: bool = False
    #: The algorithm that ``inference=None`` chooses.
    default_inference: Literal["EM", "AECM", "CEM"] = "EM"
    #: Whether scattered far rows are never to start a cluster. Otherwise some starts let them.
    resists_outliers: bool = False
    #: Whether the family is only defined with equal mixing weights.
    needs_equal_weights: bool = False

    # Required: the distribution

    def log_density(self, parameters: Parameters, x: Tensor) -> Tensor:
        """(n, K): each row's log density in each cluster. Differentiable in the parameters."""
        raise NotImplementedError(f"{type(self).__name__} must define log_density(parameters, x)")

    def sample(self, parameters: Parameters, labels: Tensor, rng: np.random.Generator) -> Tensor | np.ndarray:
        """(n, d): one row from each of the clusters in ``labels``, drawn with ``rng`` alone."""
        raise NotImplementedError(f"{type(self).__name__} must define sample(parameters, labels, rng)")

    # Required: one of three M-steps

    def domains(self) -> dict[str, constraints.Constraint]:
        """Where each parameter lives. One that is not listed is any real number."""
        return {}

    def guess(self, x: Tensor, weights: Tensor) -> Parameters:
        """Rough parameters inside their domains, for gradient ascent to start from."""
        raise NotImplementedError(
            f"{type(self).__name__} must define guess, or estimate, or statistics and maximise"
        )

    def estimate(self, x: Tensor, weights: Tensor, previous: Parameters | None) -> Parameters:
        """Parameters whose weighted log-likelihood is at least that of ``previous`` (None at the start)."""
        start = self.guess(x, weights) if previous is None else previous
        return ascend_rows(self.log_density, x, weights, start, self.domains())

    def statistics(self, x: Tensor, weights: Tensor, parameters: Parameters | None) -> Statistics:
        """Sums over the rows of one block, by name. ``parameters`` is None at the start."""
        return {"rows": Rows(((x, weights),))}

    def maximise(self, statistics: Statistics, previous: Parameters | None) -> Parameters:
        """The M-step from the sum of all blocks' statistics. Finite even for a cluster of no weight."""
        x, weights = statistics["rows"].gather()
        return self.estimate(x, weights, previous)

    # Optional: choosing and checking the columns

    def conditions_on(self, names: Sequence[Any]) -> Sequence[Any]:
        """The names, among the data's, of the covariates. They reach `scorer` as ``batch.covariates``."""
        return ()

    def modelled(self, names: Sequence[Any], covariates: Sequence[Any]) -> Sequence[Any]:
        """The names of the columns to model, given the whole mixture's covariates. Others go unused."""
        return [name for name in names if name not in covariates]

    def responses(self) -> Sequence[Any]:
        """Once bound, the names of the modelled columns that depend on covariates."""
        return self.columns.names if defines(self, "conditions_on") else ()

    def categorical(self, names: Sequence[Any]) -> Sequence[int]:
        """The positions, among these columns, to be given as codes of frozen levels."""
        return ()

    def bind(self, columns: Columns) -> Self:
        """A copy for these columns. Override it to validate settings and derive constants."""
        bound = copy.copy(self)
        bound.columns = columns
        return bound

    def subset(self, names: Sequence[Any], positions: Sequence[int]) -> "Component":
        """The unbound component to use when only ``positions`` of the columns ``names`` are kept."""
        return self

    def check(self, batch: Batch) -> None:
        """Raise a ``ValueError`` naming a cell that the family cannot have produced."""
        if batch.missing is None or self.handles_missing:
            return
        partly = batch.missing & ~batch.missing.all(1, keepdim=True)
        self.refuse_cells(batch, partly, f"but {self.lacks('missing')}")

    def refuse_cells(self, batch: Batch, wrong: Tensor, reason: str) -> None:
        """For `check`: raise about the first cell marked in ``wrong`` (n, d), if there is one."""
        if batch.weights is not None:
            wrong = wrong & (batch.weights > 0)[:, None]
        if wrong.any():
            row, column = wrong.nonzero()[0].tolist()
            name, value = self.columns.names[column], float(batch.values[row, column])
            raise ValueError(f"column {name!r} is {value:g} in row {batch.offset + row}, {reason}")

    def lacks(self, ability: Ability) -> str | None:
        """Why the component cannot do something and what to use instead, or None if it can.

        The abilities are ``"missing"`` cells, ``"soft"`` responsibilities, ``"additive"``
        statistics, ``"sample"``, ``"marginals"`` (`marginal_cdf`) and ``"prior"``.
        """
        name = type(self).__name__
        if ability == "missing" and not self.handles_missing:
            return (
                f"{name} cannot integrate out part of a row; give each column its own block "
                "of a Product, or complete the row"
            )
        if ability == "additive" and not defines(self, "maximise"):
            return f"{name} has no additive statistics, so it needs all rows at once; use EM in memory"
        if ability == "sample" and not defines(self, "sample"):
            return f"{name} defines no sample method; add one, or use EM"
        if ability == "marginals" and not defines(self, "marginal_cdf"):
            return Advice(f"{name} has no marginal distribution functions to test; ", USE_A_SEARCH)
        if ability == "prior" and not (defines(self, "prior") or self.domains()):
            return f"{name} declares no domains for its parameters, so it has no prior; use EM or SEM"
        return None

    # Optional: starting

    def features(self, batch: Batch) -> Tensor:
        """(n, any): coordinates in which starts measure distance, with NaN where unknown."""
        return (batch.values - self.columns.mean) / self.columns.std

    def partitions(self, batch: Batch, n_components: int, starter: Starter) -> list[np.ndarray]:
        """Ways to divide a sample of rows among the clusters: each (n,), with -1 for a row left out."""
        return starter.by_distance(self, batch, n_components)

    def start(self, batch: Batch, weights: Tensor) -> Parameters:
        """The first parameters, from a partition of a sample of rows."""
        rows = self._visible_rows(batch)
        return self.maximise(self.statistics(batch.values[rows], weights[rows], None), None)

    # Optional: running faster

    def scorer(self, parameters: Parameters) -> Callable[[Batch], Scores]:
        """What a pass applies to each block. Override it to factorise once and to fuse the work."""

        def score(batch: Batch) -> Scores:
            rows = self._visible_rows(batch)
            x = batch.values[rows]
            log_density = x.new_zeros(len(batch), len(next(iter(parameters.values()))))
            if len(x):
                log_density[rows] = self.log_density(parameters, x).to(x.dtype)
            return Scores(log_density, lambda weights: self.statistics(x, weights[rows].double(), parameters))

        return score

    def _visible_rows(self, batch: Batch) -> Tensor | slice:
        return slice(None) if batch.missing is None or self.handles_missing else ~batch.missing.any(1)

    def row_width(self, n_components: int) -> int:
        """Roughly how many numbers a pass holds for each row. It sets the size of a block."""
        return n_components * len(self.columns)

    def cycles(self) -> Sequence["Component"]:
        """For AECM: variants of this component, each of whose M-steps updates some of the parameters."""
        return (self,)

    def units(self) -> dict[str, Tensor]:
        """The size of a unit change in each parameter, so that acceleration ignores the data's units."""
        return {}

    # Optional: filling missing cells

    def means(self, parameters: Parameters) -> Tensor:
        """(K, d): each cluster's mean, NaN for a categorical column. By default, of 20,000 draws."""
        like = next(iter(parameters.values()))
        labels = torch.arange(len(like), device=like.device).repeat_interleave(_DRAWS_FOR_MEANS)
        draws = torch.as_tensor(self.sample(parameters, labels, np.random.default_rng(0))).to(like)
        return draws.reshape(len(like), _DRAWS_FOR_MEANS, -1).mean(1)

    def impute(self, parameters: Parameters, batch: Batch, responsibilities: Tensor) -> Tensor:
        """(n, d): the values with missing cells at their conditional mean, or mode for categories.

        The default is right when columns are independent within a cluster.
        """
        return torch.where(batch.values.isnan(), responsibilities @ self.means(parameters), batch.values)

    def complete(
        self, parameters: Parameters, batch: Batch, labels: Tensor, rng: np.random.Generator
    ) -> Tensor:
        """(n, d): the values with missing cells drawn given the observed ones and each row's cluster.

        The default is right when columns are independent within a cluster.
        """
        draws = torch.as_tensor(self.sample(parameters, labels, rng)).to(batch.values)
        return torch.where(batch.values.isnan(), draws.reshape(batch.values.shape), batch.values)

    # Optional: priors and intervals

    def log_prior(self, parameters: Parameters) -> Tensor | float:
        """The log prior density that `maximise` allows for. It is added to the objective."""
        return 0.0

    def kinds(self, parameters: Parameters) -> list[int]:
        """A number for each cluster's family. Only clusters of one kind can swap places or be merged.

        A parameter that a cluster's kind lacks is NaN for that cluster.
        """
        return [0] * len(next(iter(parameters.values())))

    def align(self, parameters: Parameters, reference: Parameters) -> Parameters:
        """The same distributions, written as near ``reference`` as possible (loadings rotate)."""
        return parameters

    def project(self, parameters: Parameters, weights: Tensor) -> Parameters:
        """Bring averaged or edited parameters back into the family, given mixing weights (K,)."""
        return parameters

    def prior(self, parameters: Parameters) -> Prior:
        """The default prior, for parameters shaped like these. Its sites also say what varies freely."""
        return Prior.vague(parameters, self.domains())

    # Optional: known values and priors. Without these, the M-step under either is gradient ascent.

    def rewritten(self, given: Parameters) -> Parameters:
        """A user's values, NaN where unknown, under the names of the component's own parameters."""
        return given

    def holding(self, fixed: Parameters) -> "Component | None":
        """A copy whose `maximise` is right for the other values when ``fixed`` ones are held, or None.

        ``fixed`` has some of the parameters, with NaN where they are free. They are written over the
        result for you, so ``self`` will do where the estimates do not depend on each other.
        """
        return None

    def conjugate(self, pooled: Parameters) -> "Component | None":
        """A copy whose `maximise`, `log_prior` and `prior` have a weak conjugate prior, or None.

        ``pooled`` gives the data's place and spread: in it, every cluster is fitted to all the rows.
        """
        return None

    def expected_log_density(self, parameters: Parameters, statistics: Statistics) -> Tensor:
        """What `maximise` maximises, less any prior, as a differentiable scalar. It saves keeping rows."""
        raise NotImplementedError

    def with_parts(
        self, n_components: int, change: Callable[["Component", str, slice], "Component"]
    ) -> "Component | None":
        """A copy with each bound part replaced by ``change(part, prefix, clusters)``; None if it has none.

        ``prefix`` stands before the names of the part's parameters and sites, and ``clusters`` are its
        own. The four methods above are then asked of the parts alone.
        """
        return None

    # Optional: splitting

    def marginal_cdf(self, parameters: Parameters, x: Tensor) -> Tensor:
        """(n, K, d): the probability, in each cluster, that each column is at most its value in ``x``."""
        raise NotImplementedError(self.lacks("marginals"))

    def shift(self, parameters: Parameters, column: int, deviations: float) -> Parameters | None:
        """Every cluster moved along a column by some of its standard deviations; None if it cannot be."""
        return None

    # Optional: reporting a fit

    def n_parameters(self, parameters: Parameters) -> int:
        """The free parameters of all clusters, without the mixing weights."""
        domains = self.domains()
        return sum(
            free_size(domains.get(name, constraints.real), value.shape) for name, value in parameters.items()
        )

    def diagnose(self, parameters: Parameters, statistics: Statistics) -> list[Finding]:
        """Collapsed clusters and the like, given the statistics at these parameters.

        The default, for a family that keeps its rows, asks for more cells in a cluster than parameters.
        """
        if not isinstance(rows := statistics.get("rows"), Rows) or self.columns.integer.all():
            return []  # The probability of whole numbers is bounded, however few they are.
        counts = sum((weights.sum(0) for _, weights in rows.blocks[1:]), rows.blocks[0][1].sum(0))
        return too_few_rows(counts, self.n_parameters(parameters) // (len(counts) * len(self.columns)) + 1)

    def covariances(self, parameters: Parameters) -> Tensor:
        """(K, d, d), for elliptical families."""
        raise AttributeError(f"{type(self).__name__} has no covariance matrices; see parameters_")

    def covariance_blocks(self, parameters: Parameters) -> list[tuple[tuple[Any, ...], Tensor]]:
        """The names and `covariances` of each group of columns that has them."""
        return [(self.columns.names, self.covariances(parameters))] if defines(self, "covariances") else []

    def describe(self) -> list[tuple[tuple[Any, ...], str]]:
        """How the columns are modelled: for each independent block, its names and a phrase."""
        return [(self.columns.names, repr(self))]

    def profile(self, parameters: Parameters) -> dict[tuple[Any, str], Tensor]:
        """How the clusters differ: (K,) values in the data's units, by (column name, quantity).

        The name is None for a quantity of no single column. The default lists the parameters.
        """
        rows: dict[tuple[Any, str], Tensor] = {}
        for quantity, value in parameters.items():
            flat = value.reshape(len(value), -1).T
            if len(flat) == len(self.columns):
                rows |= {(name, quantity): row for name, row in zip(self.columns.names, flat, strict=True)}
            elif len(flat) == 1:
                rows[None, quantity] = flat[0]
            else:
                rows |= {(None, f"{quantity}[{index}]"): row for index, row in enumerate(flat)}
        return rows


def defines(component: Component, method: str) -> bool:
    """Whether the component has a method of its own in place of the default."""
    return getattr(type(getattr(component, "__wrapped__", component)), method) is not getattr(
        Component, method
    )
