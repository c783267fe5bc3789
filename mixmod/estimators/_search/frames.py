"""A frame that is checked and turned into numbers once, however many candidates read it."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from mixmod._core.data.blocks import Data, Layout, RowFacts
from mixmod._core.data.encoding import Encoding
from mixmod._core.data.table import Table

_MOST_CELLS = 2**18  # Converting a larger frame is a small part of a fit, and its copies are not small.


def read_once(table: Table) -> Table:
    """The same table, made to remember its conversions if it is a small frame."""
    is_small = table.n_rows * len(table.names) <= _MOST_CELLS
    return _Remembering(table) if type(table) is Table and table.is_frame and is_small else table


class _Remembering(Table):
    def __init__(self, table: Table) -> None:
        super().__init__(table.source)
        self.library = table.library
        self._parts: dict[tuple[Any, ...], Table] = {}
        self._values: dict[Encoding, np.ndarray] = {}

    @cached_property
    def _checked(self) -> Table:
        return _Remembering(super().checked())

    def checked(self) -> Table:
        return self._checked

    def with_columns(self, names: Sequence[Any]) -> Table:
        if (key := tuple(names)) not in self._parts:
            self._parts[key] = _Remembering(super().with_columns(names))
        return self._parts[key]

    def data(self, encoding: Encoding, facts: RowFacts, layout: Layout, report: bool = True) -> Data:
        if report:
            self.report_new_levels(encoding)
        if encoding not in self._values:
            self._values[encoding] = encoding.encode(self.source, report=False)
        return Data(self._values[encoding].__getitem__, self.n_rows, facts, layout)
