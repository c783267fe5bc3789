"""From the numbers that mark pixels to clusters and their names."""

from collections.abc import Sequence

import numpy as np

from mixmod._core.errors import listing, warn


def name_marks(
    marks: np.ndarray, lost: np.ndarray, names: Sequence[str] | None
) -> tuple[np.ndarray, list[str]]:
    """The marks' numbers in rising order, and their names.

    ``marks`` has an entry for each marked pixel that is usable, and ``lost`` for each that is not.
    """
    numbers = np.union1d(marks, lost)
    if names is None:
        texts = [f"mark {number}" for number in numbers]
    elif isinstance(names, str) or numbers.max(initial=0) > len(names):
        raise ValueError(f"names must be a list with a name for each mark from 1 to {numbers.max(initial=1)}")
    else:
        numbers, texts = np.arange(1, len(names) + 1), [str(name) for name in names]
    absent = [text for number, text in zip(numbers, texts, strict=True) if number not in marks]
    if absent:
        raise ValueError(
            f"the mark(s) {listing(absent)} have no pixel that is inside the mask and has data; "
            "move or remove them"
        )
    if len(lost):
        affected = listing(texts[cluster] for cluster in as_clusters(np.unique(lost), numbers))
        warn(f"{len(lost):,} marked pixel(s) of {affected} are masked or have no data, and are not used")
    return numbers, texts


def as_clusters(marks: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """Each mark's position among the fitted ``numbers``, or -1 for unmarked."""
    clusters, marked = np.full(marks.shape, -1), marks > 0
    unknown = np.setdiff1d(marks[marked], numbers)
    if unknown.size:
        fitted = f"the marks {listing(numbers, 20)}" if len(numbers) else "no marks"
        raise ValueError(f"the mark(s) {listing(unknown)} are new; the model was fitted with {fitted}")
    clusters[marked] = np.searchsorted(numbers, marks[marked])
    return clusters
