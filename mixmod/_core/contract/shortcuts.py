"""What a component may offer so that a fit is faster. None of it changes a result."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from torch import Tensor

from mixmod._core.contract.batch import Batch
from mixmod._core.contract.model import Model
from mixmod._core.contract.statistics import Parameters, Statistics


class BlockSums(NamedTuple):
    """All that a soft E-step keeps of one block, with the rows' weights applied.

    Attributes:
        log_likelihood: of the block's rows, as a float64 scalar.
        counts: (K,) the sum of the responsibilities.
        statistics: the component's, as `Scores.statistics` would give them.
    """

    log_likelihood: Tensor
    counts: Tensor
    statistics: Statistics


#: From a block and its log mixing weights to its sums, or to None if the ordinary pass must take it.
#: The log weights are (K,), or (n, K) with minus infinity where a known label closes a cluster.
FusedPass = Callable[[Batch, Tensor], BlockSums | None]


class QuickPoint(NamedTuple):
    """A model in the form that some `QuickSteps` choose, with its log-likelihood and its E-step's sums."""

    model: Any
    objective: float
    sums: Any


class QuickSteps(Protocol):
    """The steps of EM on one small data set, weights included, without tensors in between."""

    def pack(self, model: Model) -> Any:
        """The model in the steps' own form."""

    def expect(self, model: Any) -> QuickPoint:
        """The E-step. It raises `FitFailure` if the model is impossible."""

    def maximise(self, point: QuickPoint) -> Any:
        """The M-step."""

    def leap(self, start: Any, first: Any, second: Any, shortest: float, longest: float) -> tuple[float, Any]:
        """The length of a leap along three successive models, and the model there; as in `squarem`."""

    def unpack(self, point: QuickPoint) -> tuple[Model, Tensor, Statistics, Tensor]:
        """The model, and the ``counts``, ``statistics`` and ``log_density`` of its `Expectation`."""


class Shortcuts:
    """The optional fast paths of a `Component`."""

    def fused_pass(self, parameters: Parameters) -> FusedPass | None:
        """A soft E-step that never stores the (n, K) responsibilities, or None to go through `scorer`."""
        return None

    def quick_steps(self, batch: Batch, n_components: int, equal_weights: bool) -> QuickSteps | None:
        """Steps for whole runs of EM on data whose only block is ``batch``, or None for the ordinary ones.

        It is asked only about independent, unlabelled rows and constant mixing weights, without priors
        or fixed values.
        """
        return None
