"""The mixing contract: how likely each cluster is for a row, before its modelled cells are seen."""

import copy
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Dirichlet, constraints

from mixmod._core.contract.columns import Columns
from mixmod._core.contract.component import Finding
from mixmod._core.contract.priors import Prior
from mixmod._core.contract.statistics import Parameters, Statistics
from mixmod._core.persistent import Persistent

MIXING = "mixing."


class Mixing(Persistent):
    """The mixing weights as a model of their own, fitted to the responsibilities as a component is.

    Like a component, it holds settings only. Its parameters are float64 tensors with the K clusters
    first, and always include ``"weights"`` (K,), the clusters' overall shares. Below, ``x`` (n, c) is
    the columns that `conditions_on` names, and ``weights`` (n, K) is responsibilities times row weights.

    This class is constant weights. A subclass writes `conditions_on`, `start`, `log_weights`,
    `statistics`, `maximise` and `n_parameters`.
    """

    #: The columns that it conditions on, once bound.
    given: Columns

    def conditions_on(self, names: Sequence[Any]) -> Sequence[Any]:
        """The names, among the data's, of the columns that the weights depend on."""
        return ()

    def bind(self, given: Columns) -> Self:
        """A copy for these columns. Override it to validate settings and derive constants."""
        bound = copy.copy(self)
        bound.given = given
        return bound

    def start(self, x: Tensor, weights: Tensor) -> Parameters:
        """The first parameters, from a partition of a sample of rows."""
        return self.maximise({"counts": weights.sum(0)}, {})

    def log_weights(self, parameters: Parameters, x: Tensor) -> Tensor:
        """(n, K) each row's log prior probability of each cluster, or (K,) if all rows share it."""
        return parameters["weights"].log()

    def statistics(self, parameters: Parameters, x: Tensor, weights: Tensor) -> Statistics:
        """Sums over the rows of one block. ``"counts"`` (K,), the sum of ``weights``, is added for you."""
        return {}

    def maximise(self, statistics: Statistics, previous: Parameters) -> Parameters:
        """The M-step. If it leaves out ``"weights"``, they become the shares of the counts."""
        return {}

    def n_parameters(self, parameters: Parameters) -> int:
        """How many numbers vary freely."""
        return len(parameters["weights"]) - 1

    # The rest are optional, and mean what they do for a `Component`.

    def domains(self) -> dict[str, constraints.Constraint]:
        """Where each parameter besides ``"weights"`` lives. One that is not listed is any real number."""
        return {}

    def units(self) -> dict[str, Tensor]:
        """The size of a unit change in each parameter, so that acceleration ignores the data's units."""
        return {}

    def project(self, parameters: Parameters) -> Parameters:
        """Bring averaged, reordered or edited parameters back into their usual form."""
        return parameters

    def log_prior(self, parameters: Parameters) -> Tensor | float:
        """The log prior density that `maximise` allows for. It is added to the objective."""
        return 0.0

    def prior(self, parameters: Parameters) -> Prior | None:
        """The default prior. None is a vague one on its own parameters, or a flat one on constant weights."""
        return None

    def diagnose(self, parameters: Parameters, statistics: Statistics) -> list[Finding]:
        """Separation and the like, given the statistics at these parameters."""
        return []

    def describe(self) -> str:
        """A phrase for summaries."""
        return repr(self) if len(self.given) else "constant"

    def profile(self, parameters: Parameters) -> dict[tuple[Any, str], Tensor]:
        """(K,) values by (column name, quantity), for summaries and intervals."""
        return {
            (None, f"mixing.{name}[{index}]"): row
            for name, value in parameters.items()
            if name != "weights"
            for index, row in enumerate(value.reshape(len(value), -1).T)
        }


def prior_of(mixing: Mixing, parameters: Parameters) -> Prior:
    """The mixing's prior or the usual one. Its own sites are named ``"mixing.…"``, as users see them."""
    prior, own = mixing.prior(parameters), {k: v for k, v in parameters.items() if k != "weights"}
    if prior is None and own:
        prior = _vague(mixing, parameters, own)
    elif prior is None:
        flat = Dirichlet(torch.ones_like(parameters["weights"]), validate_args=False)
        return (
            Prior.direct("weights", flat)
            if len(flat.mean) > 1 and not isinstance(mixing, EqualWeights)
            else Prior.joined()
        )
    return prior.renamed(
        {name: MIXING + name.removeprefix(MIXING) for name in prior.sites if name != "weights"}
    )


def _vague(mixing: Mixing, parameters: Parameters, own: Parameters) -> Prior:
    """Entries that `Mixing.project` holds constant, such as a reference cluster's zeros, stay so."""
    prior, rng = Prior.vague(own, mixing.domains()), np.random.default_rng(0)
    moved = {
        name: value + torch.as_tensor(rng.uniform(0.1, 1, value.shape)).to(value)
        for name, value in own.items()
    }
    usual, other = (mixing.project(parameters | values) for values in (own, moved))

    def to_parameters(sites: Parameters) -> Parameters:
        values = prior.to_parameters(sites)
        return {name: value.where(usual[name] != other[name], usual[name]) for name, value in values.items()}

    return Prior(prior.sites, to_parameters, prior.to_sites)


class EqualWeights(Mixing):
    """Weights that stay at 1/K."""

    def maximise(self, statistics: Statistics, previous: Parameters) -> Parameters:
        return self.project({"weights": statistics["counts"]})

    def project(self, parameters: Parameters) -> Parameters:
        return {"weights": torch.full_like(parameters["weights"], 1 / len(parameters["weights"]))}

    def n_parameters(self, parameters: Parameters) -> int:
        return 0

    def describe(self) -> str:
        return "equal"
