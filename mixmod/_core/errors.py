"""Warnings, and helpers that word errors. A user's mistake is a ``ValueError`` or a ``TypeError``."""

import inspect
import re
import warnings
from collections.abc import Callable, Iterable
from numbers import Integral, Real
from typing import Any, NamedTuple, Self

_NAMED = re.compile(r"(?<=\bcluster )\d+|(?<=\bclusters )\d+ and \d+|(?<=\bcluster\(s\) )\d+(?:, \d+)*")
_GO_BETWEENS = ("mixmod", "sklearn", "joblib", "torch", "pyro", "contextlib", "functools")


class MixmodWarning(UserWarning):
    """Something about the data or the fit that could change how its result should be read."""


class Option(NamedTuple):
    """An argument that a message names, with the value to give it if the message knows one.

    ``words`` is how it reads in Python, where that is not ``name=value``.
    """

    name: str
    value: Any = ...
    words: str = ""

    def __str__(self) -> str:
        return self.words or (f"{self.name}=" if self.value is ... else f"{self.name}={self.value!r}")


class Advice(str):
    """The text of an error or a warning that names the `Option` which settles it.

    It reads as Python, and the command line spells the same parts as flags.

    Examples:
        >>> raise ValueError(Advice(f"{path} holds several arrays; choose one with ", Option("variable")))
    """

    parts: tuple[str | Option, ...]

    def __new__(cls, *parts: str | Option) -> Self:
        advice = super().__new__(cls, "".join(map(str, parts)))
        advice.parts = tuple(each for part in parts for each in getattr(part, "parts", (part,)))
        return advice

    def __reduce__(self) -> tuple[Any, ...]:
        return Advice, self.parts

    def __str__(self) -> str:
        return self  # So that `str` of an error or a warning still has the parts.

    def spelled(self, spell: Callable[[Option], str]) -> str:
        """The text with each option written by ``spell``."""
        return "".join(spell(part) if isinstance(part, Option) else part for part in self.parts)


#: What to try when splitting cannot find the number of clusters.
USE_A_SEARCH = Advice("use ", Option("n_components", "2:8", "Search"), " to choose K")


def warn(message: str, category: type[Warning] = MixmodWarning) -> None:
    """Warn at the line that called into mixmod, however deep the cause lies."""
    frame: Any = inspect.currentframe()
    level = 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").partition(".")[0] in _GO_BETWEENS:
        frame, level = frame.f_back, level + 1
    # The text itself is a plain string, since tools that pass warnings between processes take no other.
    warning = category("".join(message))
    vars(warning)["advice"] = message
    warnings.warn(warning, stacklevel=level)


def text_of(warning: Warning | str) -> str:
    """A warning's text, as `Advice` if it was given so."""
    return getattr(warning, "advice", None) or str(warning)


def renumbered(message: str, numbers: Any) -> str:
    """A message in which each cluster k that it names is called ``numbers[k]``."""
    if isinstance(message, Advice):
        return Advice(
            *(renumbered(part, numbers) if isinstance(part, str) else part for part in message.parts)
        )

    def number(found: re.Match[str]) -> str:
        return str(numbers[int(found[0])]) if int(found[0]) < len(numbers) else found[0]

    return _NAMED.sub(lambda named: re.sub(r"\d+", number, named[0]), message)


def listing(items: Iterable[Any], most: int = 5) -> str:
    """Quote the first few items, and count the rest."""
    values = [item.item() if hasattr(item, "item") else item for item in items]
    shown = ", ".join(repr(value) for value in values[:most])
    return shown if len(values) <= most else f"{shown} and {len(values) - most} more"


def check_integer(name: str, value: Any, minimum: int = 1) -> int:
    """The setting as an ``int``, or a ``ValueError`` that names it."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, not {value!r}")
    return int(value)


def check_number(name: str, value: Any, minimum: float = 0.0, maximum: float = float("inf")) -> float:
    """The setting as a ``float`` within the bounds, or a ``ValueError`` that names it."""
    if isinstance(value, bool) or not isinstance(value, Real) or not minimum <= float(value) <= maximum:
        span = f"of at least {minimum:g}" if maximum == float("inf") else f"from {minimum:g} to {maximum:g}"
        raise ValueError(f"{name} must be a number {span}, not {value!r}")
    return float(value)
