"""The subsets' fits as one panel: put their clusters in a common order, and pool what they say of a row."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from mixmod._core.contract.batch import Batch
from mixmod._core.contract.component import Component, Scores
from mixmod._core.contract.model import Model
from mixmod._core.data.blocks import Data
from mixmod._core.data.survey import check_finite
from mixmod._core.engine.assignment import Links, assign_rows, solve_links
from mixmod._core.engine.responsibilities import Rule, with_labels
from mixmod.estimators._mixture import Mixture

_ROUNDS = 20
_ABSENT = -1e30  # The log density of a cluster that a fit lacks: finite, in case a label demands it.


class Member:
    """One subset's fit, scoring rows of all the columns in the panel's clusters.

    Args:
        positions: where its columns are among the panel's.
        match: (its K,) the panel's cluster for each of its own.
    """

    def __init__(self, mixture: Mixture, positions: np.ndarray, match: np.ndarray, n_components: int) -> None:
        self.component: Component = mixture.component_
        self.own, self.positions, self.match = mixture.model_, positions.tolist(), match.tolist()
        #: Only its number of clusters and its device are read.
        self.model = Model(self.own.weights.new_ones(n_components), {})

    def scorer(self) -> Callable[[Batch], Scores]:
        """As `Specification.scorer`, in the panel's clusters."""
        score, log_weights = self.component.scorer(self.own.parameters), self.own.weights.log()
        n_components, match = len(self.model), self.match
        sources = np.argsort(match).tolist() if sorted(match) == list(range(n_components)) else None

        def renumbered(batch: Batch) -> Scores:
            log_density, statistics = score(batch.select(self.positions))
            log_joint = log_density.double() + log_weights
            if sources is not None:
                return Scores(with_labels(log_joint[:, sources], batch), statistics)
            merged = log_joint.new_full((len(batch), n_components), _ABSENT)
            for own, cluster in enumerate(match):
                merged[:, cluster] = torch.logaddexp(merged[:, cluster], log_joint[:, own])
            return Scores(with_labels(merged, batch), statistics)

        return renumbered


def checked(members: Sequence[Member], data: Data, links: Links | None) -> Data:
    """New rows, refused if any member would refuse them."""

    def check(batch: Batch) -> None:
        for member in members:
            part = batch.select(member.positions)
            check_finite(part, member.component.columns.names)
            member.component.check(part)

    if links is None:
        return data.checked(check)
    # Constraints cost each member a pass of its own, which should not repeat all the checks.
    data.checked(check).reduce(lambda batch: {})
    return data


def opinion(member: Member, data: Data, links: Links | None, rule: Rule) -> Callable[[Batch], Tensor]:
    """From a block of ``data`` to a member's probabilities (n, K), or its votes, under the constraints."""
    score = member.scorer()
    linked, _ = solve_links(links, data, score, member.model, rule)
    return lambda batch: assign_rows(score(batch).log_density, batch, rule, linked, None)[0]


class Verdict(NamedTuple):
    """What the panel says of n rows. The arrays are lazy if the rows are on Dask."""

    labels: np.ndarray
    probabilities: np.ndarray
    uncertainty: np.ndarray


def pool(members: Sequence[Member], data: Data, links: Links | None, rule: Rule) -> Verdict:
    """Average the members' probabilities or votes, holding one member's for one block of rows at a time."""
    opinions = [opinion(member, data, links, rule) for member in members]
    n_components = len(members[0].model)

    def average(batch: Batch) -> Tensor:
        """(n, K + 1): the means of each cluster's probability and of the top probability."""
        totals = batch.values.new_zeros(len(batch), n_components + 1)
        for ask in opinions:
            probabilities = ask(batch)
            totals[:, :-1] += probabilities
            totals[:, -1] += probabilities.amax(1)
        totals /= len(opinions)
        if rule == "hard":
            totals[:, -1] = totals[:, :-1].amax(1)
        return totals

    means = data.per_row(average)
    probabilities = means[:, :-1]
    return Verdict(admissible(probabilities, links), probabilities, (1 - means[:, -1]).clip(0, 1))


def admissible(support: np.ndarray, links: Links | None) -> np.ndarray:
    """(n,) the labelling of most total ``support`` (n, K) that keeps to the constraints.

    Each member keeps to them, but the members' average need not.
    """
    labels = support.argmax(1)
    if links is None:
        return labels
    rows = np.flatnonzero(links.groups >= 0)
    totals = np.zeros((links.n_groups, support.shape[1]))
    np.add.at(totals, links.groups[rows], np.asarray(support[rows]))
    chosen = links.solve(torch.from_numpy(totals), "hard", None)[0].argmax(1).numpy()
    return np.where(links.groups >= 0, chosen[links.groups], labels)


def align(
    claims: Sequence[np.ndarray], weights: np.ndarray | None, n_components: int, fixed: np.ndarray
) -> list[np.ndarray]:
    """For each fit, the panel's cluster for each of its own.

    The most typical fit is the first reference. Then all are matched to their mean until nothing moves.

    Args:
        claims: each fit's probabilities (rows, its K) for one sample of rows.
        weights: those rows' weights.
        n_components: the panel's K, which some fit has.
        fixed: the clusters that labels or marks have numbered already.
    """
    if weights is not None:
        claims = [claim * np.sqrt(weights)[:, None] for claim in claims]

    def agreement(claim: np.ndarray) -> float:
        """How far two rows that this fit puts together are together in the others."""
        return sum(np.square(claim.T @ other).sum() for other in claims) / np.linalg.norm(claim.T @ claim)

    reference = max((claim for claim in claims if claim.shape[1] == n_components), key=agreement)
    matches: list[np.ndarray] = []
    for _ in range(_ROUNDS):
        previous, matches = matches, [_match(claim.T @ reference, fixed) for claim in claims]
        if previous and all(map(np.array_equal, previous, matches)):
            break
        reference = np.zeros_like(reference)
        for claim, match in zip(claims, matches, strict=True):
            reference += claim @ np.eye(n_components)[match]
    return matches


def _match(overlap: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    """One to one as far as that goes. A fit's surplus clusters join those that they overlap most."""
    match = overlap.argmax(1)
    match[fixed] = fixed
    own, theirs = (np.setdiff1d(np.arange(size), fixed) for size in overlap.shape)
    left, right = linear_sum_assignment(overlap[np.ix_(own, theirs)], maximize=True)
    match[own[left]] = theirs[right]
    return match
