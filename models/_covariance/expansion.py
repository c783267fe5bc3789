"""When a distance may be expanded about a centre that all clusters share.

Each cluster's own deviations are K × d numbers a row, and a gradient goes through all of them several times.
Expanded, a distance is a matrix product with features of the rows, which need no gradient. But its terms
cancel if a cluster is tight and far from the centre.
"""

import torch
from torch import Tensor

_MOST_MAGNIFICATION = 1e6
_LEAST_DEVIATIONS = 2**14  # With fewer, the extra operations cost more than they save.


def worth_expanding(means: Tensor, n_rows: int, *others: Tensor) -> bool:
    """Whether a gradient is being taken in these parameters, over enough rows."""
    is_large = n_rows * means.numel() >= _LEAST_DEVIATIONS
    return is_large and torch.is_grad_enabled() and any(each.requires_grad for each in (means, *others))


def cancels(terms: Tensor) -> bool:
    """Whether terms of these sizes (K,) would leave too few digits of a distance near one."""
    return not bool(terms.max() < _MOST_MAGNIFICATION)
