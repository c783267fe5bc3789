"""The factors' posteriors for a tile of rows, solved side by side.

Their precision is M = I + ΛᵀΨ⁻¹Λ over a row's observed cells. A symmetric or triangular q × q matrix is kept
as its *pairs*, each a pack: entry (a, b) with b ≤ a is at a(a + 1)/2 + b.
"""

from typing import Any

import numpy as np

from mixmod.models._compiled.packs import TILE, load, log, spread, sqrt, store
from mixmod.models._compiled.tiles import step


@step
def pair(a: int, b: int) -> int:
    return (a * (a + 1) >> 1) + b


@step
def factorise(root: np.ndarray, q: int) -> Any:
    """From the pairs of M - I to those of M's lower root, with reciprocals on its diagonal; and log det M."""
    log_determinant = spread(0.0, TILE)
    for a in range(q):
        diagonal = load(root, (pair(a, a), 0), TILE) + 1.0
        for b in range(a):
            entry = load(root, (pair(a, b), 0), TILE)
            for c in range(b):
                entry -= load(root, (pair(a, c), 0), TILE) * load(root, (pair(b, c), 0), TILE)
            entry *= load(root, (pair(b, b), 0), TILE)
            store(root, (pair(a, b), 0), entry)
            diagonal -= entry * entry
        store(root, (pair(a, a), 0), 1.0 / sqrt(diagonal))
        log_determinant += log(diagonal)
    return log_determinant


@step
def solve(root: np.ndarray, factors: np.ndarray, q: int) -> Any:
    """Overwrite p = ΛᵀΨ⁻¹e with z = M⁻¹p, and give pᵀz."""
    explained = spread(0.0, TILE)
    for a in range(q):
        entry = load(factors, (a, 0), TILE)
        for b in range(a):
            entry -= load(root, (pair(a, b), 0), TILE) * load(factors, (b, 0), TILE)
        entry *= load(root, (pair(a, a), 0), TILE)
        store(factors, (a, 0), entry)
        explained += entry * entry
    for a in range(q - 1, -1, -1):
        entry = load(factors, (a, 0), TILE)
        for b in range(a + 1, q):
            entry -= load(root, (pair(b, a), 0), TILE) * load(factors, (b, 0), TILE)
        store(factors, (a, 0), entry * load(root, (pair(a, a), 0), TILE))
    return explained


@step
def invert(root: np.ndarray, q: int, inverse: np.ndarray, covariance: np.ndarray) -> None:
    """The ``covariance`` M⁻¹ is VᵀV, where V is the ``inverse`` of M's root."""
    for a in range(q):
        scale = load(root, (pair(a, a), 0), TILE)
        for b in range(a):
            entry = spread(0.0, TILE)
            for c in range(b, a):
                entry -= load(root, (pair(a, c), 0), TILE) * load(inverse, (pair(c, b), 0), TILE)
            store(inverse, (pair(a, b), 0), entry * scale)
        store(inverse, (pair(a, a), 0), scale)
    for a in range(q):
        for b in range(a + 1):
            entry = spread(0.0, TILE)
            for c in range(a, q):
                entry += load(inverse, (pair(c, a), 0), TILE) * load(inverse, (pair(c, b), 0), TILE)
            store(covariance, (pair(a, b), 0), entry)
