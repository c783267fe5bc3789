"""Compiling a function with Numba. Import this only from a module that is itself imported on first need."""

from collections.abc import Callable
from typing import Any

import numba

#: Sums may be reordered and fused, but NaN and infinity keep their meaning: they mark missing cells.
REORDER = {"reassoc", "contract", "nsz", "arcp"}


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """``numba.njit`` with a cache on disk, without Python's lock, and with NumPy's division by zero."""
    return numba.njit(**{"cache": True, "nogil": True, "error_model": "numpy", **options})
