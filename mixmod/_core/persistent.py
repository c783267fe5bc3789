"""The base of every object that a model file can hold."""

from typing import Any

from sklearn.base import BaseEstimator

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
