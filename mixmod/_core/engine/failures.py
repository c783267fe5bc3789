"""What may go wrong in one start or one leap without ending the fit."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NoReturn

import torch

from mixmod._core.contract.component import Finding
from mixmod._core.engine.assignment import FitFailure

#: The errors that mean bad luck in the arithmetic, for an ``except`` clause.
NUMERICAL_FAILURES = (FitFailure, torch.linalg.LinAlgError)


class Failures:
    """The errors of attempts that others can stand in for.

    A component may raise anything at parameters that it does not expect, so the type of an error
    cannot tell bad luck from a bug. A bug shows in `raise_first` if it stops every attempt, and in
    `findings` if it stops only some.
    """

    def __init__(self) -> None:
        self._errors: list[Exception] = []

    @contextmanager
    def tolerated(self) -> Iterator[None]:
        """Note an error in the block, and carry on after it."""
        try:
            yield
        except (MemoryError, Warning):  # A warning is raised only if the user asked for that.
            raise
        except Exception as error:
            self._errors.append(error)

    def raise_first(self) -> NoReturn:
        """For when no attempt is left. An error of the component's own keeps its type and traceback."""
        for error in self._unexpected:
            raise error
        raise FitFailure(f"every start failed: {self._errors[0]}") from self._errors[0]

    def findings(self) -> list[Finding]:
        """What to say of the starts that failed, unless the arithmetic alone was to blame."""
        return [
            Finding(
                f"{len(self._unexpected)} start(s) were given up after an error, and the fit is the best of "
                f"the others; the first was {type(error).__name__}: {_first_line(error)}"
            )
            for error in self._unexpected[:1]
        ]

    @property
    def _unexpected(self) -> list[Exception]:
        return [error for error in self._errors if not isinstance(error, NUMERICAL_FAILURES)]


def _first_line(error: Exception) -> str:
    return str(error).partition("\n")[0]
