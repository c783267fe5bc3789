"""Mixture models on PyTorch and Pyro: any component, one container, any algorithm.

The public API is the names in ``__all__`` of this package and of ``models``, ``inference``,
``io``, ``images``, ``plot``, ``datasets`` and ``testing``. Everything else is private.
"""

from importlib import import_module as _import_module
from pathlib import Path as _Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mixmod._constraints import Constraints
    from mixmod._core.batch import Batch
    from mixmod._core.columns import Columns
    from mixmod._core.component import Component, Finding, Prior, Scores
    from mixmod._errors import ConvergenceWarning, MixmodWarning
    from mixmod._mixture import Mixture
    from mixmod._model_file import load

__version__ = "0.1.0"

__all__ = [
    "Batch",
    "Columns",
    "Component",
    "Constraints",
    "ConvergenceWarning",
    "Finding",
    "MixmodWarning",
    "Mixture",
    "Prior",
    "Scores",
    "load",
]

# In a source tree, models/ and inference/ sit beside this package instead of inside it.
_root = _Path(__file__).resolve().parent.parent
if (_root / "pyproject.toml").is_file() and (_root / "inference" / "em.py").is_file():
    __path__.append(str(_root))

# Names load on first use, so that `mixmod --help` does not wait for PyTorch.
_HOMES = {
    "Batch": "_core.batch",
    "Columns": "_core.columns",
    "Component": "_core.component",
    "Constraints": "_constraints",
    "ConvergenceWarning": "_errors",
    "Finding": "_core.component",
    "MixmodWarning": "_errors",
    "Mixture": "_mixture",
    "Prior": "_core.component",
    "Scores": "_core.component",
    "load": "_model_file",
}
_SUBPACKAGES = ("datasets", "images", "inference", "io", "models", "plot", "testing")


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(_import_module(f"mixmod.{_HOMES[name]}"), name)
    if name in _SUBPACKAGES:
        return _import_module(f"mixmod.{name}")
    raise AttributeError(f"module 'mixmod' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_SUBPACKAGES, "__version__"]
