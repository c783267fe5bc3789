"""Generated constraints, and what they imply by brute force."""

import numpy as np
from scipy.special import logsumexp


def keeps(labels, must_link=(), cannot_link=()):
    """Whether each labelling, along the last axis, breaks no constraint."""
    labels = np.asarray(labels)
    kept = np.ones(labels.shape[:-1], dtype=bool)
    for rows in must_link:
        kept &= (labels[..., rows] == labels[..., rows[:1]]).all(-1)
    for first, second in cannot_link:
        kept &= labels[..., first] != labels[..., second]
    return kept


def enumerate_labellings(scores, must_link=(), cannot_link=()):
    """Every labelling of the rows that is admissible and possible, and its log score."""
    n_rows, n_components = scores.shape
    labellings = np.indices((n_components,) * n_rows, dtype=np.int8).reshape(n_rows, -1).T
    labellings = labellings[keeps(labellings, must_link, cannot_link)]
    totals = scores[np.arange(n_rows), labellings].sum(1)
    return labellings[totals > -np.inf], totals[totals > -np.inf]


def marginals(labellings, totals, n_components):
    chances = np.exp(totals - logsumexp(totals))
    return np.stack([chances @ (labellings == cluster) for cluster in range(n_components)], axis=1)


def true_pairs(truth, count, seed=0):
    """Random pairs of rows: those in one class, and those in two."""
    pairs = np.random.default_rng(seed).integers(len(truth), size=(2 * count, 2))
    pairs = pairs[pairs[:, 0] != pairs[:, 1]][:count]
    same = truth[pairs[:, 0]] == truth[pairs[:, 1]]
    return pairs[same], pairs[~same]


def marks_of(truth, size):
    """The first ``size`` rows of class i get the mark i + 1."""
    marks = np.zeros(len(truth), dtype=int)
    for kind in np.unique(truth):
        marks[np.flatnonzero(truth == kind)[:size]] = kind + 1
    return marks
