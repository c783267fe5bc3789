"""Linear algebra on matrices so small that a call to LAPACK costs more than the work."""

import math

import numpy as np

from mixmod._core.compiling import REORDER, compiled

#: For a function that Python calls.
outer = compiled(no_cfunc_wrapper=True, fastmath=REORDER)
#: For one that only compiled code calls. It is cached as a part of its callers.
inner = compiled(cache=False, no_cpython_wrapper=True, no_cfunc_wrapper=True, fastmath=REORDER)


@inner
def cholesky(matrix: np.ndarray, root: np.ndarray) -> float:
    """Fill the lower triangle of ``root``, and give the log determinant; NaN unless positive definite."""
    log_determinant = 0.0
    for i in range(len(matrix)):
        for j in range(i + 1):
            rest = matrix[i, j]
            for k in range(j):
                rest -= root[i, k] * root[j, k]
            if j < i:
                root[i, j] = rest / root[j, j]
            elif rest > 0:
                root[i, i] = math.sqrt(rest)
                log_determinant += math.log(rest)
            else:
                return math.nan
    return log_determinant


@inner
def multiply(left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    """``out = left @ right.T``, for square matrices."""
    size = len(left)
    for i in range(size):
        for j in range(size):
            total = 0.0
            for k in range(size):
                total += left[i, k] * right[j, k]
            out[i, j] = total


@inner
def solve(matrix: np.ndarray, right: np.ndarray) -> None:
    """Overwrite ``right`` with ``matrix⁻¹ @ right``, spoiling ``matrix``.

    Its symmetric part must be positive definite, so that elimination needs no pivoting.
    """
    size = len(matrix)
    for pivot in range(size):
        for i in range(size):
            if i != pivot:
                factor = matrix[i, pivot] / matrix[pivot, pivot]
                for j in range(size):
                    matrix[i, j] -= factor * matrix[pivot, j]
                    right[i, j] -= factor * right[pivot, j]
    for i in range(size):
        for j in range(size):
            right[i, j] /= matrix[i, i]


@inner
def orthonormalise(rows: np.ndarray) -> None:
    """Gram-Schmidt in place: the Q of a QR factorisation whose R has a positive diagonal."""
    size = len(rows)
    for i in range(size):
        for j in range(i + 1):
            overlap = 0.0
            for k in range(size):
                overlap += rows[i, k] * rows[j, k]
            share = overlap if j < i else 1 - 1 / math.sqrt(overlap)
            for k in range(size):
                rows[i, k] -= share * rows[j, k]
