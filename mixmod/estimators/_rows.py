"""Checking what the user says of each row: its weight, its label, its group and its constraints."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from mixmod._core.data import inputs
from mixmod._core.data.blocks import RowFacts
from mixmod._core.data.table import Table
from mixmod._core.engine.assignment import Links
from mixmod._core.engine.constraints import compile_links
from mixmod._core.engine.groups import Groups, grouped
from mixmod._core.errors import Advice, Option, listing, warn


@dataclass(frozen=True)
class Given:
    """The arguments of ``fit`` and ``predict`` besides the rows themselves, as the user gave them."""

    sample_weight: Any = None
    labels: Any = None
    constraints: Any = None
    groups: Any = None
    n_observations: float | None = None

    def weights(self, n_rows: int) -> np.ndarray | None:
        """(n,) the rows' weights, which add up to ``n_observations`` if that is given."""
        return inputs.row_weights(self.sample_weight, n_rows, self.n_observations)

    def counts_rows(self, n_rows: int) -> bool:
        """Whether the total weight is known to be a number of observations."""
        return self.n_observations is not None or inputs.are_counts(self.weights(n_rows))

    def warn_unless_counts(self, n_rows: int, use: str) -> None:
        """Call this before ``use``, such as a criterion or a test, takes the total weight for a count."""
        if not self.counts_rows(n_rows):
            total = np.asarray(self.weights(n_rows)).sum()
            cause = (
                f"the weights are not whole numbers, yet {use} takes their total, {total:.6g}, for the number"
            )
            warn(Advice(f"{cause} of observations; give the true number with ", Option("n_observations")))

    @property
    def group_column(self) -> list[Any]:
        """The name of the column that holds the groups, if one does."""
        return [self.groups] if self.groups is not None and types.is_scalar(self.groups) else []

    def keywords(self) -> dict[str, Any]:
        """Those that were given, to pass on to a ``fit``."""
        return {name: value for name, value in vars(self).items() if value is not None}

    def read(
        self, table: Table, n_components: int, unlabelled_weight: float = 1.0
    ) -> tuple[RowFacts, Links | None]:
        """The facts about each row, and what ties rows together."""
        n_rows, labels = table.n_rows, self.labels
        labels = None if labels is None else inputs.cluster_numbers("labels", labels, n_rows, n_components)
        facts = RowFacts(self.weights(n_rows), labels)
        if self.groups is not None:
            if self.constraints is not None:
                raise ValueError(
                    "groups and constraints both tie rows together, and weigh them differently; give what "
                    "is known of the groups as labels, or the groups as must_link lists"
                )
            codes = self.group_codes(table)
            facts = replace(facts, labels=None if labels is None else _spread_labels(labels, codes))
            facts, groups = grouped(codes, facts)
            return facts, _discount_groups(groups, facts.labels, unlabelled_weight)
        links = compile_links(self.constraints, n_rows, n_components, labels)
        for note in () if links is None else links.notes:
            warn(note)
        facts = replace(facts, groups=None if links is None else links.groups)
        return _discount_rows(facts, unlabelled_weight), links

    def group_codes(self, table: Table) -> np.ndarray:
        """(n,) each row's group, numbered from 0."""
        if self.group_column and self.groups not in table.names:
            raise ValueError(
                f"groups={self.groups!r} is not a column; the columns are {listing(table.names, 10)}"
            )
        values = table.column(self.groups) if self.group_column else np.asarray(self.groups)
        if values.shape != (table.n_rows,):
            raise ValueError(
                f"groups must be a column's name, or one value for each of the {table.n_rows} rows, not "
                f"shape {values.shape}"
            )
        codes = pd.factorize(values)[0]
        if codes.min() < 0:
            raise ValueError(
                f"the group is missing in row(s) {listing(np.flatnonzero(codes < 0))}; give each a group "
                "of its own, or leave those rows out"
            )
        return codes.astype(np.int64, copy=False)


def known_clusters(facts: RowFacts, links: Links | None) -> np.ndarray | None:
    """(n,) the cluster in which labels or constraints start each row, or -1."""
    known = facts.labels
    if links is not None:
        seeded = np.append(links.seeds(), -1)[links.groups]
        known = seeded if known is None else np.where(known >= 0, known, seeded)
    return None if known is None or known.max() < 0 else known


def _spread_labels(labels: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """One labelled row labels its whole group."""
    rows = np.flatnonzero(labels >= 0)
    witness = np.full(codes.max() + 1, -1)
    witness[codes[rows]] = rows
    spread = np.append(labels, -1)[witness[codes]]
    for row in rows[labels[rows] != spread[rows]][:1]:
        raise ValueError(
            f"rows {row} and {witness[codes[row]]} have the labels {labels[row]} and {spread[row]}, but are "
            "in one group; correct the labels or the groups"
        )
    return spread


def _discount_rows(facts: RowFacts, weight: float) -> RowFacts:
    known = [fact >= 0 for fact in (facts.labels, facts.groups) if fact is not None]
    if weight == 1 or not np.any(known):
        return facts
    factors = np.where(np.any(known, axis=0), 1.0, weight)
    return replace(facts, weights=factors if facts.weights is None else facts.weights * factors)


def _discount_groups(groups: Groups, labels: np.ndarray | None, weight: float) -> Groups:
    if weight == 1 or labels is None or labels.max() < 0:
        return groups
    factors = np.where(np.bincount(groups.groups, labels >= 0) > 0, 1.0, weight)
    return replace(groups, copies=factors if groups.copies is None else groups.copies * factors)
