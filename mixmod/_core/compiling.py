"""Compiling a function with Numba. Import this only from a module that is itself imported on first need."""

import inspect
import sys
import time
import zlib
from collections.abc import Callable
from functools import cache
from typing import Any

import numba
from numba.core import event

from mixmod._core.progress import is_interactive

#: Sums may be reordered and fused, but NaN and infinity keep their meaning: they mark missing cells.
REORDER = {"reassoc", "contract", "nsz", "arcp"}

_PATIENCE = 1.5  # Seconds of compiling before the wait is explained.


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """``numba.njit`` with a cache on disk, without Python's lock, and with NumPy's division by zero.

    The cache is beside the source, or else in the user's cache folder. Where neither can be written,
    each process compiles for itself.
    """
    settings = {"cache": True, "nogil": True, "error_model": "numpy", **options}

    def decorate(function: Callable[..., Any]) -> Any:
        # Numba renews a cache only when the function's own file changes, but names it by this.
        if stamp := _stamp_of_imports(function.__module__):
            function.__qualname__ += f"_{stamp:08x}"
        try:
            return numba.njit(**settings)(function)
        except RuntimeError as error:
            if "cannot cache" not in str(error):
                raise
            _notice.can_cache = False
            return numba.njit(**{**settings, "cache": False})(function)

    return decorate


@cache
def _stamp_of_imports(name: str) -> int:
    """A checksum of the modules from which this one takes compiled functions or tuples, directly or not."""
    values = vars(sys.modules[name]).values() if name in sys.modules else ()
    homes = {value.__module__ for value in values if _shapes_the_code(value)}
    stamp = 0
    for home in sorted(home for home in homes if home.startswith("mixmod.") and home != name):
        source = inspect.getsource(sys.modules[home])
        stamp = zlib.crc32(f"{_stamp_of_imports(home)}{source}".encode(), stamp)
    return stamp


def _shapes_the_code(value: Any) -> bool:
    is_named_tuple = isinstance(value, type) and issubclass(value, tuple)
    return is_named_tuple or type(value).__module__.startswith("numba.")


class _Notice(event.Listener):
    """Says once why a terminal or notebook is waiting. Numba compiles one function at a time."""

    def __init__(self) -> None:
        self.can_cache = True
        self._spent, self._since, self._depth, self._is_said = 0.0, 0.0, 0, False

    def on_start(self, happening: Any) -> None:
        self._note(happening, 1)

    def on_end(self, happening: Any) -> None:
        self._note(happening, -1)

    def _note(self, happening: Any, deeper: int) -> None:
        if not str(happening.data["dispatcher"].py_func.__module__).startswith("mixmod."):
            return
        now = time.monotonic()
        self._spent += now - self._since if self._depth else 0.0
        self._since, self._depth = now, self._depth + deeper
        if self._spent >= _PATIENCE and not self._is_said and is_interactive():
            self._is_said = True
            advice = "Later runs skip this." if self.can_cache else "Set NUMBA_CACHE_DIR to keep the result."
            print(f"mixmod is compiling its loops for this computer. {advice}", file=sys.stderr)


_notice = _Notice()
event.register("numba:compile", _notice)
