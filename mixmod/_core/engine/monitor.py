"""Watching a fit: how far it is, and the best model so far."""

from collections.abc import Callable

from mixmod._core.contract.component import Finding
from mixmod._core.contract.model import Model
from mixmod._core.progress import Progress


class Monitor:
    """Told of every iteration. ``on_iteration`` hears of those of the run on all the data."""

    def __init__(
        self,
        progress: Progress | None = None,
        on_iteration: Callable[[Model, list[float]], None] | None = None,
    ) -> None:
        self.progress = Progress(False) if progress is None else progress
        self.on_iteration = on_iteration
        #: What an interrupted fit keeps.
        self.model: Model | None = None
        self.history: list[float] = []
        #: What the user should be told besides the findings of the algorithm's result.
        self.findings: list[Finding] = []

    def announce(self, description: str, done: int, total: int, best: Model) -> None:
        self.model = best
        self.progress.update(description, done, total)

    def iteration(self, name: str, model: Model, history: list[float], total: int | None = None) -> None:
        self.model, self.history = model, history
        self.progress.update(f"{name} iteration {len(history)}: {history[-1]:,.2f}", len(history), total)
        if self.on_iteration is not None:
            self.on_iteration(model, history)
