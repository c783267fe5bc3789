"""Starting partitions for a `Sum`: spikes take their own rows, and noise the loneliest."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import zip_longest

import numpy as np
import torch

from mixmod.extend import Batch, Component, Starter, draw_copies
from mixmod.models.point_mass import PointMass
from mixmod.models.uniform import Uniform

_NOISE_SHARES = (0.1, 0.5, 0.02, 0.3, 0.75)  # How much is noise is unknown, so the starts differ in that.
_MOST_STARTS = 15
_REFERENCE_ROWS, _NEIGHBOUR = 1000, 6


def divide(families: Sequence[Component], batch: Batch, starter: Starter) -> list[np.ndarray]:
    """Partitions of a sample of rows, given each cluster's bound family."""
    weights = np.ones(len(batch)) if batch.weights is None else batch.weights.cpu().numpy()
    spikes = _spikes(families, batch, weights)
    noise = np.flatnonzero([isinstance(family, Uniform) for family in families])
    others = np.flatnonzero([not isinstance(family, Uniform | PointMass) for family in families])
    weights = np.where(spikes < 0, weights, 0.0)
    if len(others) == 0:
        return [np.where(spikes >= 0, spikes, np.resize(noise, len(batch)) if len(noise) else -1)]
    lead, is_mixed = families[int(others[0])], len({id(families[k]) for k in others.tolist()}) > 1
    ranked = _loneliest_first(lead, batch, weights) if len(noise) else np.zeros(0, dtype=np.int64)
    found: list[list[np.ndarray]] = []
    for share in _NOISE_SHARES[: starter.count] if len(noise) else (0.0,):
        count = max(int(np.searchsorted(weights[ranked].cumsum(), share * weights.sum())), len(noise))
        placed = spikes.copy()
        placed[ranked[:count]] = np.resize(noise, len(ranked[:count]))
        rest = np.where(placed < 0, weights, 0.0)
        if found and np.count_nonzero(rest) < 5 * len(others):
            continue
        own = lead.partitions(
            replace(batch, weights=torch.as_tensor(rest).to(batch.values)), len(others), starter
        )
        # Nothing says which family suits which of these clusters, so each takes its turn.
        turns = [np.append(np.roll(others, turn), -1) for turn in range(len(others) if is_mixed else 1)]
        found.append([np.where(placed >= 0, placed, numbers[each]) for each in own for numbers in turns])
    by_turns = [each for column in zip_longest(*found) for each in column if each is not None]
    return by_turns[: starter.count or _MOST_STARTS]


def _spikes(families: Sequence[Component], batch: Batch, weights: np.ndarray) -> np.ndarray:
    """(n,) the point mass that each row equals, or -1."""
    spikes, counted = np.full(len(batch), -1), (weights > 0) & ~batch.values.isnan().all(1).cpu().numpy()
    for cluster, family in enumerate(families):
        if isinstance(family, PointMass):
            equal = (family.log_density(family.constants(1), batch.values)[:, 0] == 0).cpu().numpy() & counted
            # A rare spike may miss the sample, and a cluster that starts with no weight never gains any.
            spikes[equal if equal.any() else np.argmax(counted & (spikes < 0))] = cluster
    return spikes


def _loneliest_first(component: Component, batch: Batch, weights: np.ndarray) -> np.ndarray:
    """The rows that have any weight, by falling distance to a near neighbour."""
    rows = np.flatnonzero(weights)
    points = component.features(batch)[rows].nan_to_num(0.0)
    reference = points[draw_copies(len(rows), weights[rows], _REFERENCE_ROWS, np.random.default_rng(0))]
    rank = min(_NEIGHBOUR, len(reference))
    distances = torch.cat([torch.cdist(part, reference).kthvalue(rank).values for part in points.split(1024)])
    return rows[np.argsort(-distances.cpu().numpy(), kind="stable")]
