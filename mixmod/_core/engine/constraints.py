"""What the user knows of which rows belong together, and which apart."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np

from mixmod._core.engine.links.blocks import BlockLinks
from mixmod._core.errors import Advice, Option, listing


class Constraints:
    """Rows that must share a cluster, and rows that cannot. Rows are positions, counted from 0.

    Pass it to ``fit``, ``predict`` or ``predict_proba``. The labels returned keep to every constraint.

    Args:
        must_link: lists of rows. Each list lies in one cluster, and lists that share a row merge.
        cannot_link: pairs of rows in different clusters. A pair separates its rows' whole blocks.

    Attributes:
        names: the names of the marks in the order of their clusters, if made by `from_marks`; else None.

    Examples:
        >>> constraints = Constraints(must_link=[[0, 1, 2], [60, 61]], cannot_link=[(0, 60)])
        >>> Mixture(n_components=3).fit(X, constraints=constraints)
    """

    def __init__(
        self, must_link: Iterable[Any] | None = None, cannot_link: Iterable[Any] | None = None
    ) -> None:
        self._blocks = [rows for rows in _row_lists("must_link", must_link) if len(rows)]
        pairs = _row_lists("cannot_link", cannot_link)
        for position, pair in enumerate(pairs):
            if len(pair) != 2 or pair[0] == pair[1]:
                raise ValueError(
                    f"cannot_link[{position}] must be a pair of different rows, not ({listing(pair)})"
                )
        self._pairs = np.array(pairs, dtype=np.int64).reshape(-1, 2)
        self.names: tuple[str, ...] | None = None
        #: The number of rows, when marks tell it.
        self._n_rows: int | None = None

    @classmethod
    def from_marks(cls, marks: Any, *, names: Sequence[str] | Mapping[int, str] | None = None) -> Self:
        """Rows with the same mark must share a cluster, and rows with different marks cannot.

        After a fit the lowest mark is cluster 0, the next cluster 1, and so on.

        Args:
            marks: a whole number for each row, with 0 for unmarked. An image is read line by line.
            names: the names of the marks 1, 2, ..., or a mapping from mark to name. By default a mark's
                name is its number.
        """
        values = _whole_numbers(
            "marks", np.ma.filled(marks, 0) if np.ma.isMaskedArray(marks) else marks
        ).ravel()
        if values.min(initial=0) < 0:
            row = values.argmin()
            raise ValueError(f"marks is {values[row]} in row {row}; use 0 for unmarked rows and marks from 1")
        rows = np.flatnonzero(values)
        rows = rows[np.argsort(values[rows], kind="stable")]
        found, first = np.unique(values[rows], return_index=True)
        constraints = cls(np.split(rows, first[1:]))
        constraints.names, constraints._n_rows = _mark_names(found.tolist(), names), len(values)
        return constraints

    def __repr__(self) -> str:
        n_rows = sum(map(len, self._blocks))
        if self.names is not None:
            return f"<Constraints: {len(self.names)} marks on {n_rows:,} rows ({listing(self.names)})>"
        return f"<Constraints: {len(self._blocks):,} must-link lists, {len(self._pairs):,} cannot-link pairs>"

    def _compile(self, n_rows: int, n_components: int, labels: np.ndarray | None) -> BlockLinks | None:
        if self._n_rows not in (None, n_rows):
            raise ValueError(
                f"the marks cover {self._n_rows:,} rows, but X has {n_rows:,}; give one mark per row"
            )
        pairs = self._pairs
        if self.names is not None:
            if len(self.names) > n_components:
                raise ValueError(
                    Advice(
                        f"the {len(self.names)} marks {listing(self.names, 8)} need a cluster each, but ",
                        Option("n_components", n_components),
                        "; raise it, or give patches of one kind the same mark",
                    )
                )
            # One row stands for each mark.
            first_rows = np.array([rows[0] for rows in self._blocks], dtype=np.int64)
            pairs = first_rows[np.column_stack(np.triu_indices(len(first_rows), 1))]
        if not self._blocks and len(pairs) == 0:
            return None
        for name, lists in (("must_link", self._blocks), ("cannot_link", pairs)):
            rows = np.concatenate([np.zeros(0, dtype=np.int64), *lists])
            if len(outside := np.unique(rows[(rows < 0) | (rows >= n_rows)])):
                raise ValueError(
                    f"{name} names the row(s) {listing(outside)}, but X has rows 0 to {n_rows - 1}; "
                    "give positions counted from 0"
                )
        return BlockLinks(self._blocks, pairs, self.names, n_rows, n_components, labels)


def compile_links(
    constraints: Any, n_rows: int, n_components: int, labels: np.ndarray | None
) -> BlockLinks | None:
    """Check ``constraints`` against the data, and plan the E-step. None if nothing is constrained."""
    if constraints is not None and not isinstance(constraints, Constraints):
        raise TypeError(f"constraints must be a Constraints object, not {type(constraints).__name__}")
    return None if constraints is None else constraints._compile(n_rows, n_components, labels)


def _row_lists(name: str, lists: Iterable[Any] | None) -> list[np.ndarray]:
    if lists is None:
        return []
    if not isinstance(lists, Iterable) or isinstance(lists, str | Mapping):
        raise TypeError(f"{name} must be a list of lists of rows, such as [(0, 1), (5, 9)], not {lists!r}")
    found = []
    for position, entry in enumerate(np.asarray(lists) if hasattr(lists, "columns") else lists):
        rows = np.asarray(sorted(entry) if isinstance(entry, set | frozenset) else entry)
        if rows.ndim != 1:
            raise ValueError(f"{name}[{position}] must be a flat list of rows, as in {name}=[(0, 1), (5, 9)]")
        if rows.dtype == bool:
            raise ValueError(f"{name}[{position}] is a boolean mask; pass np.flatnonzero(mask)")
        found.append(_whole_numbers(f"{name}[{position}]", rows))
    return found


def _whole_numbers(name: str, values: Any) -> np.ndarray:
    array = np.asarray(values)
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold whole numbers, not {listing(array.ravel()[:3])}")
    if array.dtype.kind == "f" and (wrong := ~np.isfinite(array) | (array != np.round(array))).any():
        raise ValueError(
            f"{name} must hold whole numbers, but has {array[wrong][0]} at position {wrong.argmax()}"
        )
    return array.astype(np.int64)


def _mark_names(marks: list[int], names: Sequence[str] | Mapping[int, str] | None) -> tuple[str, ...]:
    if names is None:
        return tuple(map(str, marks))
    if isinstance(names, str):
        raise TypeError(f"names must be a list with a name for each mark, not the string {names!r}")
    by_mark = dict(names) if isinstance(names, Mapping) else dict(enumerate(names, 1))
    if unnamed := [mark for mark in marks if mark not in by_mark]:
        raise ValueError(
            f"names has no name for the mark(s) {listing(unnamed)}; a list names the marks 1, 2, ..."
        )
    if unused := sorted(by_mark.keys() - set(marks)):
        raise ValueError(
            f"no row has the mark(s) {listing(by_mark[mark] for mark in unused)}; mark some or drop the name"
        )
    found = tuple(str(by_mark[mark]) for mark in marks)
    if len(set(found)) < len(found):
        repeated = sorted({name for name in found if found.count(name) > 1})
        raise ValueError(
            f"different marks share the name(s) {listing(repeated)}; give them one mark or two names"
        )
    return found
