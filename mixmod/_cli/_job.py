"""What the commands need of any input, whether it is a table, images or time series."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mixmod._cli._flags import Reading
from mixmod._cli._recipe import Recipe
from mixmod.estimators._base import innermost
from mixmod.images import ImageMixture
from mixmod.report import Curves, MapPreview, Tally


@dataclass
class Labelled:
    """What labelling found, in a size that does not grow with the data.

    Attributes:
        fit: the `Mixture`, `Search` or `Consensus` to report on, and ``rows`` some rows as it takes them.
        n_columns: the columns or bands that were used, before any preprocessing.
    """

    fit: Any
    rows: Any
    tally: Tally
    n_columns: int
    maps: Sequence[MapPreview] = ()
    curves: Sequence[Curves] = ()
    facts: list[tuple[str, str]] = field(default_factory=list)


class Job(ABC):
    """An opened input. ``mixmod fit`` calls `prepare` and `fit`; ``mixmod predict`` calls `label`.

    Attributes:
        name: a title for the report.
        description: a sentence on how the files were taken.
        files: every file that is read.
        outputs: the names of the files of labels that it writes.
        is_on_disk: whether the rows to fit are left in their file.
    """

    name: str
    description: str
    files: list[Path]
    outputs: list[str]
    is_on_disk = False

    @abstractmethod
    def prepare(self, recipe: Recipe) -> Any:
        """The unfitted model that the flags ask for."""

    @abstractmethod
    def fit(self, model: Any, folder: Path) -> Labelled:
        """Fit the model, and write the labels."""

    @abstractmethod
    def label(self, model: Any, folder: Path) -> Labelled:
        """Write the labels that a saved model gives."""

    def annotate(self, model: Any) -> None:  # noqa: B027
        """Note on a fitted model whatever ``mixmod predict`` must know besides."""


def estimator_of(model: Any) -> Any:
    """The `Mixture`, `Search` or `Consensus` in a fitted model."""
    return model.estimator_ if isinstance(model, ImageMixture) else model


def winner_of(model: Any) -> Any:
    """The `Mixture` or `Consensus` that labels the rows."""
    return innermost(estimator_of(model))


def remembered(model: Any) -> dict[str, Any]:
    """What `Job.annotate` noted. A model saved from Python has nothing."""
    return getattr(model, "command_line_", {})


def names_of(model: Any) -> list[str] | None:
    """The clusters' names, if marks or labels gave them any."""
    if isinstance(model, ImageMixture):
        return model.names_ if len(model.marks_) else None
    known = remembered(model).get("names")
    return known and [*known, *(f"cluster {k}" for k in range(len(known), winner_of(model).n_components_))]


def table_options(flags: Reading, model: Any = None) -> dict[str, Any]:
    """The arguments of `read_table`. Words that meant missing in the fitted table still do."""
    if flags.header is False and flags.header_line:
        raise ValueError("--no-header and --header-line contradict each other; give one")
    names = ("sheet", "encoding", "delimiter", "decimal", "day_first", "ignore", "categorical", "numeric")
    options = {name: getattr(flags, name, None) for name in names}
    options["header"] = flags.header_line or flags.header
    options["missing"] = [*remembered(model).get("missing", ()), *(flags.missing or ())]
    return {name: value for name, value in options.items() if value not in (None, [])}
