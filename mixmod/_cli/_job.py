"""What the commands need of any input, whether it is a table, images or time series."""

from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any

from mixmod._cli._flags import Reading
from mixmod._cli._recipe import Recipe
from mixmod.images import ImageMixture
from mixmod.report._findings import Findings


class Job(ABC):
    """An opened input. ``mixmod fit`` calls `prepare` and `fit`; ``mixmod predict`` calls `label`.

    Attributes:
        name: a title for the report.
        description: a sentence on how the files were taken.
        files: every file that is read.
        outputs: the names of the files that it may write.
        notes: what ``mixmod predict`` must know besides the model, to read new files as these were read.
        n_columns: once labelled, the columns or bands that were used, before any preprocessing.
        is_on_disk: whether the rows to fit are left in their file.
    """

    name: str
    description: str
    files: list[Path]
    outputs: list[str]
    notes: dict[str, Any]
    n_columns: int
    is_on_disk = False

    @abstractmethod
    def prepare(self, recipe: Recipe) -> Any:
        """The unfitted model that the flags ask for."""

    @abstractmethod
    def fit(self, model: Any, folder: Path) -> Findings:
        """Fit the model, and write the labels."""

    @abstractmethod
    def label(self, model: Any, folder: Path) -> Findings:
        """Write the labels that a saved model gives."""

    def annotate(self, model: Any) -> None:
        """Keep the ``notes`` with a fitted model."""
        if self.notes:
            model.command_line_ = self.notes


def remembered(model: Any) -> dict[str, Any]:
    """What `Job.annotate` noted. A model saved from Python has nothing."""
    return getattr(model, "command_line_", {})


def settings(flags: Reading, names: tuple[str, ...], earlier: dict[str, Any]) -> dict[str, Any]:
    """Those of these flags that are given now, or were given ``earlier``."""
    values = {
        name: earlier.get(name) if getattr(flags, name) is None else getattr(flags, name) for name in names
    }
    return {name: value for name, value in values.items() if value is not None}


def names_of(model: Any) -> list[str] | None:
    """The clusters' names, if marks, labels or ``--noise`` gave them any."""
    if isinstance(model, ImageMixture):
        return model.names_ if len(model.marks_) else None
    first, last = remembered(model).get("names", []), ["noise"] * remembered(model).get("noise", False)
    between = [f"cluster {k}" for k in range(len(first), model.n_components_ - len(last))]
    return [*first, *between, *last] if first or last else None


def table_options(flags: Reading, model: Any = None) -> dict[str, Any]:
    """The arguments of `read_table`. Words that meant missing in the fitted table still do."""
    if flags.header is False and flags.header_line:
        raise ValueError("--no-header and --header-line contradict each other; give one")
    names = ("sheet", "encoding", "delimiter", "decimal", "day_first", "ignore", "categorical", "numeric")
    options = {name: getattr(flags, name, None) for name in names}
    options["header"] = flags.header_line or flags.header
    options["missing"] = [*remembered(model).get("missing", ()), *(flags.missing or ())]
    return {name: value for name, value in options.items() if value not in (None, [])}
