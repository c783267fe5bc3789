"""Repeated measures: the rows of a group share a cluster, whose weight counts once for all of them."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from mixmod._core.contract.batch import Batch
from mixmod._core.data.blocks import Data, RowFacts
from mixmod._core.engine.assignment import assign_rows
from mixmod._core.engine.responsibilities import Rule
from mixmod._core.engine.specification import Specification

_LEAST_GROUPS = 100  # In the sample that starts see, however long they are.


@dataclass(eq=False)
class Groups:
    """The `Links` of ``groups=``. A group's density is Σₖ πₖ Πᵢ fₖ(xᵢ).

    Attributes:
        groups: (n,) each row's group, from 0.
        copies: (B,) how many times each whole group counts, as in a bootstrap; None for once.
    """

    groups: np.ndarray
    n_groups: int
    copies: np.ndarray | None = None
    notes: list[str] = field(default_factory=list)

    def seeds(self) -> np.ndarray:
        return np.full(self.n_groups, -1)

    def order(self, clusters: np.ndarray) -> np.ndarray | None:
        return None

    def solve(self, scores: Tensor, rule: Rule, rng: np.random.Generator | None) -> tuple[Tensor, float]:
        """Each group is assigned as one row would be."""
        copies = None if self.copies is None else torch.as_tensor(self.copies).to(scores)
        responsibilities, objective = assign_rows(scores.clone(), Batch(scores, copies), rule, None, rng)
        return responsibilities if copies is None else responsibilities * copies[:, None], float(objective)

    def check(self, specification: Specification, data: Data) -> None:
        """A group has one weight for each cluster, so what the weights depend on cannot vary within it."""
        if not len(specification.mixing.given):
            return
        given = np.asarray(data.per_row(specification.given))
        for row, column in np.argwhere(given != given[self._first_rows[self.groups]])[:1]:
            raise ValueError(
                f"the weights depend on {specification.mixing.given.names[column]!r}, which differs between "
                f"rows {self._first_rows[self.groups[row]]} and {row} of one group; a group has one "
                "cluster, so use a covariate of the whole group, such as its mean"
            )

    def completed(self, rows: np.ndarray) -> np.ndarray:
        """About as many rows as these, in whole groups that they touch."""
        if len(rows) == len(self.groups):
            return rows
        touched = np.random.default_rng(0).permutation(np.unique(self.groups[rows]))
        needed = np.searchsorted(np.bincount(self.groups)[touched].cumsum(), len(rows)) + 1
        return np.flatnonzero(np.isin(self.groups, touched[: max(needed, _LEAST_GROUPS)]))

    def take(self, chosen: np.ndarray) -> tuple[np.ndarray, "Groups"]:
        """The rows of some groups, given in rising order, and those groups numbered from 0."""
        rows = np.flatnonzero(np.isin(self.groups, chosen))
        copies = None if self.copies is None else self.copies[chosen]
        return rows, Groups(np.searchsorted(chosen, self.groups[rows]), len(chosen), copies)

    def unanimous(self, partition: np.ndarray) -> np.ndarray:
        """(n,) every row in the cluster that holds most of its group, or -1 if none holds any."""
        width, placed = int(partition.max()) + 1, partition >= 0
        if width == 0:
            return partition
        votes = np.bincount(self.groups[placed] * width + partition[placed], minlength=self.n_groups * width)
        votes = votes.reshape(-1, width) * 2
        # A tie goes to the group's first row, so that shuffled rows give shuffled groups.
        first = partition[self._first_rows]
        votes[first >= 0, first[first >= 0]] += 1
        return np.where(votes.any(1), votes.argmax(1), -1)[self.groups]

    @cached_property
    def _first_rows(self) -> np.ndarray:
        return np.unique(self.groups, return_index=True)[1]


def grouped(codes: np.ndarray, facts: RowFacts) -> tuple[RowFacts, Groups]:
    """``facts`` with each row's group and its share of it. A group of no weight is left as single rows."""
    sizes = np.bincount(codes, facts.weights)
    counted = sizes > 0
    shares = 1 / np.where(counted, sizes, 1.0)[codes]
    groups = Groups(codes, len(sizes), None if counted.all() else counted.astype(float))
    return replace(facts, groups=np.where(counted[codes], codes, -1), shares=shares), groups
