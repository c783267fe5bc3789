"""Generated clusters."""

import numpy as np


def blobs(n=300, d=4, k=2, *, seed=0, gap=6.0, df=None, missing=0.0):
    """Rows from k correlated Gaussian or t clusters, and their labels."""
    rng = np.random.default_rng(seed)
    labels = np.arange(n) % k
    means = gap * rng.normal(size=(k, d))
    roots = np.eye(d) + 0.6 * rng.normal(size=(k, d, 1)) * rng.normal(size=(k, 1, d)) / np.sqrt(d)
    deviations = np.einsum("nij,nj->ni", roots[labels], rng.normal(size=(n, d)))
    deviations += rng.normal(size=(n, 1)) * rng.normal(size=(k, d))[labels]
    if df is not None:
        deviations /= np.sqrt(rng.chisquare(df, (n, 1)) / df)
    X = means[labels] + deviations
    X[rng.random(X.shape) < missing] = np.nan
    return X, labels


def planes(n=300, d=6, k=2, *, seed=0, gap=1.0, missing=0.0):
    """Rows from k clusters of one factor each, and their labels."""
    rng = np.random.default_rng(seed)
    labels = np.arange(n) % k
    X = gap * rng.normal(size=(k, d))[labels] + rng.normal(size=(n, d))
    X += rng.normal(size=(n, 1)) * rng.choice([-1.0, 1.0], (k, d))[labels]
    X[rng.random(X.shape) < missing] = np.nan
    return X, labels
