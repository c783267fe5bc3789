"""Mixture models on PyTorch and Pyro: any component, any mixing, any algorithm.

The public API is the names in ``__all__`` of this package and of its packages whose names have no
leading underscore. Everything else is private.
"""

import os
from importlib import import_module as _import_module
from pathlib import Path as _Path
from typing import TYPE_CHECKING, Any

from mixmod._core.front_door import on_first_use as _on_first_use
from mixmod._core.version import __version__ as __version__

if TYPE_CHECKING:
    from mixmod._core.contract.batch import Batch
    from mixmod._core.contract.columns import Columns
    from mixmod._core.contract.component import Component, Finding, Scores
    from mixmod._core.contract.mixing import Mixing
    from mixmod._core.contract.priors import Prior
    from mixmod._core.convergence import ConvergenceWarning
    from mixmod._core.engine.constraints import Constraints
    from mixmod._core.errors import MixmodWarning
    from mixmod.estimators import Consensus, Discriminant, Mixture, Search, bootstrap, likelihood_ratio_test

__all__ = [
    "Batch",
    "Columns",
    "Component",
    "Consensus",
    "Constraints",
    "ConvergenceWarning",
    "Discriminant",
    "Finding",
    "Mixing",
    "MixmodWarning",
    "Mixture",
    "Prior",
    "Scores",
    "Search",
    "bootstrap",
    "likelihood_ratio_test",
    "load",
]

# In a source tree, models/ and inference/ sit beside this package instead of inside it.
_root = _Path(__file__).resolve().parent.parent
if (_root / "pyproject.toml").is_file() and (_root / "inference" / "em.py").is_file():
    __path__.append(str(_root))

_PACKAGES = (
    "datasets",
    "estimators",
    "extend",
    "images",
    "inference",
    "io",
    "models",
    "plot",
    "report",
    "series",
    "testing",
)
_HOMES = {
    "Batch": "mixmod._core.contract.batch",
    "Columns": "mixmod._core.contract.columns",
    "Constraints": "mixmod._core.engine.constraints",
    "ConvergenceWarning": "mixmod._core.convergence",
    "MixmodWarning": "mixmod._core.errors",
    "Mixing": "mixmod._core.contract.mixing",
    "Prior": "mixmod._core.contract.priors",
    **dict.fromkeys(("Component", "Finding", "Scores"), "mixmod._core.contract.component"),
    **dict.fromkeys(("Consensus", "Discriminant", "Mixture", "Search"), "mixmod.estimators"),
    **dict.fromkeys(("bootstrap", "likelihood_ratio_test"), "mixmod.estimators"),
    **{name: f"mixmod.{name}" for name in _PACKAGES},
}
__getattr__ = _on_first_use(__name__, _HOMES)


def load(path: str | os.PathLike[str], *, functions: Any = None) -> Any:
    """Open a model written by ``save`` or by ``mixmod fit``, in this or any earlier release.

    Loading runs no code from the file and imports nothing that it names. If the model uses a class of
    your own, define or import that class first.

    Args:
        path: the model file.
        functions: for a `FromModel`, its Pyro function, or a list of several, or a dict by the names that
            they were saved under. One that this program has already given to a `FromModel` is found anyway.

    Raises:
        ValueError: the file is damaged, foreign, too large or from a newer release, or its function
            is absent or gives other densities than the saved one did.
    """
    # These define the built-in classes, which is what lets a file choose among them.
    for package in ("models", "inference", "estimators", "images", "series"):
        module = _import_module(f"mixmod.{package}")
        for name in module.__all__:
            getattr(module, name)
    return _import_module("mixmod._storage.model_file").read(path, functions)


def __dir__() -> list[str]:
    return [*__all__, *_PACKAGES, "__version__"]
