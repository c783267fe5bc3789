"""The progress bar."""

import os
import sys
import time
from typing import Any

_PATIENCE = 2.0  # Seconds before a fit counts as long.


def is_interactive() -> bool:
    """Whether standard error is a terminal or a notebook, rather than a log, and bars are not turned off."""
    if os.environ.get("MIXMOD_PROGRESS") == "0":
        return False
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())


class Progress:
    """A bar that appears once the work has proved long. ``show=None`` means when interactive.

    Only the outermost of nested bars is drawn.
    """

    _drawing: "Progress | None" = None

    def __init__(self, show: bool | None = None) -> None:
        self._wanted = is_interactive() if show is None else show
        self._due = time.monotonic() + _PATIENCE
        self._bar: Any = None

    def __enter__(self) -> "Progress":
        if self._wanted and Progress._drawing is None:
            Progress._drawing = self
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.stop()
        if Progress._drawing is self:
            Progress._drawing = None

    def update(self, description: str, done: int, total: int | None = None) -> None:
        if Progress._drawing is not self or time.monotonic() < self._due:
            return
        if self._bar is None:
            from rich import progress
            from rich.console import Console

            columns = (progress.TextColumn("{task.description}", markup=False), progress.BarColumn())
            self._bar = progress.Progress(
                *columns, progress.TimeElapsedColumn(), console=Console(stderr=True), transient=True
            )
            self._bar.add_task(description, total=total)
            self._bar.start()
        task = self._bar.tasks[0]
        task.total = total
        self._bar.update(task.id, description=description, completed=done)
