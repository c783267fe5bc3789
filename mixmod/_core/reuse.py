"""Work that the fits of one search have in common, done once."""

import hashlib
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")

_results: ContextVar[dict[Hashable, Any] | None] = ContextVar("results", default=None)


@contextmanager
def reusing(results: dict[Hashable, Any]) -> Iterator[None]:
    """Within this, `reused` keeps its results in the given dict."""
    token = _results.set(results)
    try:
        yield
    finally:
        _results.reset(token)


def reused(compute: Callable[[], T], settings: Hashable, *arrays: Any) -> T:
    """``compute()``, or its earlier result for equal arguments, which must be all that it depends on.

    The arrays may be tensors or None. Nobody may change the result.
    """
    if (results := _results.get()) is None:
        return compute()
    key = (settings, *map(_digest, arrays))
    if key not in results:
        results[key] = compute()
    return results[key]


def _digest(array: Any) -> Hashable:
    if array is None:
        return None
    values = np.ascontiguousarray(array if isinstance(array, np.ndarray) else array.numpy(force=True))
    return values.shape, values.dtype, hashlib.sha256(values.data).digest()
