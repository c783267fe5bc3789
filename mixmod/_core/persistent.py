"""The base of every object that a model file can hold."""

import copy
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
from sklearn.base import BaseEstimator

T = TypeVar("T")

#: Every subclass defined so far, by module and name. A model file can only choose among these.
KNOWN_CLASSES: dict[tuple[str, str], type["Persistent"]] = {}


class Persistent(BaseEstimator):
    """An object rebuilt from its constructor's arguments and its fitted state.

    As in scikit-learn, ``__init__`` stores each argument unchanged under its own name.
    """

    def __init_subclass__(cls, **kwargs: Any) -> None:
        # When a result comes back from a worker, cloudpickle makes and discards an empty namesake.
        has_body = bool(vars(cls).keys() - {"__module__", "__doc__", "__dict__", "__weakref__"})
        super().__init_subclass__(**kwargs)
        if has_body or (cls.__module__, cls.__name__) not in KNOWN_CLASSES:
            KNOWN_CLASSES[cls.__module__, cls.__name__] = cls

    def _export(self) -> dict[str, Any]:
        """The fitted state to save: by default, the public attributes that end in an underscore."""
        return {name: value for name, value in vars(self).items() if is_fitted_attribute(name)}

    def _restore(self, state: dict[str, Any]) -> None:
        """Take back what `_export` gave."""
        for name, value in state.items():
            if not is_fitted_attribute(name):
                raise ValueError(f"{type(self).__name__} has no fitted attribute {name!r}")
            setattr(self, name, value)


def is_fitted_attribute(name: str) -> bool:
    return name.endswith("_") and not name.startswith("_")


def fitted_state(instance: Persistent) -> dict[str, Any]:
    """What a model file keeps of an object besides its constructor's arguments."""
    return instance._export()


def restore(instance: Persistent, state: dict[str, Any]) -> None:
    """Give a new object the `fitted_state` of a saved one."""
    instance._restore(state)


def snapshot(setting: T) -> T:
    """A copy that ``set_params`` on the original, however deeply it reaches, leaves as it is."""
    if isinstance(setting, Persistent):
        copied: Any = copy.copy(setting)
        vars(copied).update({name: snapshot(value) for name, value in vars(setting).items()})
        return copied
    items: Any = setting
    if type(setting) is dict:
        return type(items)((key, snapshot(value)) for key, value in items.items())
    if type(setting) in (list, tuple):
        copies = [snapshot(item) for item in items]
        return setting if all(a is b for a, b in zip(items, copies, strict=True)) else type(items)(copies)
    return setting


def same_settings(first: Any, second: Any) -> bool:
    """Whether two settings agree in every argument, at every depth. A ``repr`` is cut short."""
    if isinstance(first, Persistent) or isinstance(second, Persistent):
        is_alike = type(first).__qualname__ == type(second).__qualname__
        return is_alike and same_settings(first.get_params(deep=False), second.get_params(deep=False))
    if isinstance(first, Mapping) and isinstance(second, Mapping):
        return first.keys() == second.keys() and all(same_settings(first[key], second[key]) for key in first)
    if isinstance(first, list | tuple) and isinstance(second, list | tuple):
        return len(first) == len(second) and all(map(same_settings, first, second))
    if hasattr(first, "arg_constraints") and not isinstance(first, type) and type(first) is type(second):
        names = first.arg_constraints  # Distributions do not compare by value.
        return all(same_settings(getattr(first, name, None), getattr(second, name, None)) for name in names)
    ours, theirs = np.asarray(first), np.asarray(second)
    return ours.shape == theirs.shape and bool(
        ((ours == theirs) | ((ours != ours) & (theirs != theirs))).all()
    )
