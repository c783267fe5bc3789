"""What a component may offer so that a fit is faster. None of it changes a result."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from mixmod._core.contract.batch import Batch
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


class Shortcuts:
    """The optional fast paths of a `Component`."""

    def fused_pass(self, parameters: Parameters) -> FusedPass | None:
        """A soft E-step that never stores the (n, K) responsibilities, or None to go through `scorer`."""
        return None
