"""The user's functions that a model file may name. It holds no code, so the program must supply each."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any
from weakref import WeakValueDictionary

Function = Callable[..., Any]
Functions = Mapping[str, Function] | Sequence[Function] | Function | None

_OFFERED: WeakValueDictionary[str, Function] = WeakValueDictionary()
_SUPPLIED: ContextVar[Mapping[str, Function]] = ContextVar("supplied")


class MissingFunction(ValueError):
    """A file names a function that the program has not supplied, or has supplied in another form."""


def name_of(function: Function) -> str:
    """What a file calls it. Its module is left out, since code often moves from a notebook to a file."""
    function = getattr(function, "func", function)
    return str(getattr(function, "__name__", type(function).__name__))


def offer(function: Any) -> None:
    """Let files name this function, in place of any earlier one of its name."""
    with suppress(TypeError):  # What cannot be referred to weakly can still be supplied.
        _OFFERED[name_of(function)] = function


def is_offered(value: Any) -> bool:
    return callable(value) and _OFFERED.get(name_of(value)) is value


@contextmanager
def supplying(functions: Functions) -> Iterator[None]:
    """Within this, `find` prefers these functions."""
    if not isinstance(functions, Mapping):
        listed: Any = (
            functions if isinstance(functions, list | tuple) else [functions] * (functions is not None)
        )
        functions = {name_of(function): function for function in listed}
    if wrong := [function for function in functions.values() if not callable(function)]:
        raise TypeError(f"functions must hold the functions themselves, not {wrong[0]!r}")
    token = _SUPPLIED.set(functions)
    try:
        yield
    finally:
        _SUPPLIED.reset(token)


def find(name: str) -> Function:
    """The supplied function of this name, or else the offered one. Nothing is ever imported."""
    function = _SUPPLIED.get({}).get(name) or _OFFERED.get(name)
    if function is None:
        raise MissingFunction(
            f"needs the Pyro function {name!r}, since a model file holds no code; define it in Python, and "
            f"call mixmod.load(path, functions={{{name!r}: function}})"
        )
    return function
