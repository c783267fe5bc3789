"""Which family suits each column of a table, when a component is named for its measurements alone."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from mixmod._core.contract.component import Component
from mixmod._core.data.table import Table
from mixmod._core.errors import Advice, Option, listing, warn
from mixmod.models import Categorical, Poisson, Product

_FIRST_LOOK = 1000  # Rows, which are enough to rule out nearly every measurement.


@dataclass(frozen=True)
class ColumnKinds:
    """The names of the columns that hold measurements, counts and categories."""

    measurements: tuple[Any, ...]
    counts: tuple[Any, ...]
    categories: tuple[Any, ...]

    @classmethod
    def of(cls, table: Table, modelled: Sequence[Any], counts: Sequence[Any] = ()) -> Self:
        """Text is categories, and any other of the ``modelled`` columns is a measurement or named a count."""
        text = [table.names[position] for position in table.text_columns()]
        if words := [name for name in counts if name in text]:
            raise ValueError(
                Advice(Option("counts"), f" needs whole numbers, but {listing(words)} holds text")
            )
        measurements = tuple(name for name in modelled if name not in (*text, *counts))
        return cls(measurements, tuple(counts), tuple(name for name in modelled if name in text))

    def with_codes(self, table: Table, *, numeric: Sequence[Any] = (), needs_measurements: bool) -> Self:
        """Take the measurements with just two values as categories, and say so.

        A continuous cluster would collapse onto one of the two values, and no other column would count.
        Those that are called ``numeric`` stay, and so do all if the model ``needs_measurements`` and
        would have none.
        """
        coded = _two_valued(table, [name for name in self.measurements if name not in numeric])
        left = tuple(name for name in self.measurements if name not in coded)
        if not coded or (needs_measurements and not left):
            return self
        notice = f"the column(s) {listing(coded, 20)} have two values each, so they are taken as categories"
        warn(
            Advice(notice, "; ", Option("numeric"), " keeps a column as numbers")
            if table.is_frame
            else notice
        )
        return type(self)(left, self.counts, (*self.categories, *coded))

    def blocks(self, component: Component) -> dict[tuple[Any, ...], Component]:
        """``component`` for the measurements, a Poisson for the counts and a categorical for the rest."""
        blocks = {self.measurements: component, self.counts: Poisson(), self.categories: Categorical()}
        if isinstance(component, Categorical):
            blocks = {self.measurements + self.categories: component, self.counts: Poisson()}
        return {columns: block for columns, block in blocks.items() if columns}


def joined(blocks: dict[Any, Component]) -> Component:
    return Product(blocks) if len(blocks) > 1 else next(iter(blocks.values()))


def _two_valued(table: Table, names: Sequence[Any]) -> list[Any]:
    if table.n_rows <= 2:
        return []
    first = pd.DataFrame(table.read(slice(0, _FIRST_LOOK))).nunique().to_numpy()
    few = [int(position) for position in np.flatnonzero(first <= 2) if table.names[position] in names]
    return [
        table.names[at] for at, values in zip(few, table.distinct(few, None), strict=True) if len(values) == 2
    ]
