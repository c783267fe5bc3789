"""Rows spread over Dask workers. Each reduces its own blocks, and only statistics travel."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import reduce
from typing import Any

import cloudpickle
import dask
import dask.array
import numpy as np
import pandas as pd
from torch import Tensor

from mixmod._core.contract.batch import Batch
from mixmod._core.contract.statistics import Statistics, add_statistics
from mixmod._core.data.blocks import Data, Layout, RowFacts
from mixmod._core.data.encoding import Encoding

_FAN_IN = 8


@dataclass(frozen=True)
class Part:
    """One chunk: a delayed array or frame, and which rows of the whole it holds."""

    cells: Any
    rows: slice
    #: The collection that it came from. Workers drop persisted chunks once nothing refers to it.
    owner: Any

    def __len__(self) -> int:
        return self.rows.stop - self.rows.start


def opaque(value: Any) -> Any:
    """One node of the graph, which Dask sends once to each worker and does not look into."""
    return dask.delayed(value, traverse=False)


def sealed(value: Any) -> Any:
    """Like `opaque`, but as bytes, from which each task makes its own copy with ``cloudpickle.loads``.

    A worker pickles what it holds again when another asks for it. If a task is meanwhile filling one
    of that object's caches, the pickling fails, and the other worker waits for ever.
    """
    return opaque(cloudpickle.dumps(value))


def tree_reduce(combine: Callable[[Any, Any], Any], results: list[Any]) -> Any:
    """Combine delayed results on the workers, in a fixed order so that a rerun gives the same sum."""

    def fold(*group: Any) -> Any:
        return reduce(combine, group)

    while len(results) > 1:
        results = [dask.delayed(fold)(*results[i : i + _FAN_IN]) for i in range(0, len(results), _FAN_IN)]
    return results[0].compute()


def gather_rows(parts: list[Part], rows: np.ndarray) -> Any:
    """A few rows, in increasing order, as one array or frame on the client."""

    def pick(cells: Any, positions: np.ndarray) -> Any:
        return cells.iloc[positions] if isinstance(cells, pd.DataFrame) else np.asarray(cells)[positions]

    spans = ((part, *np.searchsorted(rows, [part.rows.start, part.rows.stop])) for part in parts)
    picks = [dask.delayed(pick)(part.cells, rows[a:b] - part.rows.start) for part, a, b in spans if b > a]
    pieces = dask.compute(*picks)
    return pd.concat(pieces) if isinstance(pieces[0], pd.DataFrame) else np.concatenate(pieces)


@dataclass(frozen=True)
class _Job:
    """What a worker does with a chunk: treat it as ordinary `Data`, and run one pass."""

    method: Callable[[Data, Any], Any]
    task: Callable[[Batch], Any]
    encoding: Encoding
    layout: Layout
    check: Callable[[Batch], None] | None


def _run(packed: bytes, cells: Any, facts: RowFacts, first_row: int) -> Any:
    job: _Job = cloudpickle.loads(packed)
    if isinstance(cells, np.ma.MaskedArray):
        cells = np.ma.filled(cells.astype(np.float64), np.nan)
    values = job.encoding.encode(cells, report=False)
    data = Data(values.__getitem__, len(values), facts, job.layout, keep=False, first_row=first_row)
    return job.method(data if job.check is None else data.checked(job.check), job.task)


class DaskData(Data):
    """`Data` whose passes run where the chunks are. `per_row` gives a lazy Dask array."""

    is_local = False

    def __init__(self, parts: list[Part], encoding: Encoding, facts: RowFacts, layout: Layout) -> None:
        def read(rows: np.ndarray) -> np.ndarray:
            return encoding.encode(gather_rows(parts, rows), report=False)

        super().__init__(read, parts[-1].rows.stop, facts, layout, keep=False)
        self._parts, self._encoding = parts, encoding
        self._facts = [opaque(facts[part.rows]) for part in parts]
        if any(fact is not None for fact in vars(facts).values()):
            self._facts = list(dask.persist(*self._facts))  # Sent once, not with every pass.

    def laid_out(self, layout: Layout) -> Data:
        data = copy.copy(self)
        data.layout = layout
        return data

    def with_facts(self, facts: RowFacts) -> Data:
        return DaskData(self._parts, self._encoding, facts, self.layout)

    def batches(self) -> Iterator[Batch]:
        raise ValueError("this step needs every row in one process; pass X.compute(), or use EM")

    def _map(self, method: Callable[[Data, Any], Any], task: Callable[[Batch], Any]) -> list[Any]:
        job = sealed(_Job(method, task, self._encoding, self.layout, self.check))
        pairs = zip(self._parts, self._facts, strict=True)
        return [dask.delayed(_run)(job, part.cells, facts, part.rows.start) for part, facts in pairs]

    def reduce(self, task: Callable[[Batch], Statistics], concurrently: bool = False) -> Statistics:
        return tree_reduce(add_statistics, self._map(Data.reduce, task))

    def per_row(self, task: Callable[[Batch], Tensor]) -> Any:
        example = self.take(np.array([0])).per_row(task)
        chunks = [
            dask.array.from_delayed(result, (len(part), *example.shape[1:]), example.dtype)
            for part, result in zip(self._parts, self._map(Data.per_row, task), strict=True)
        ]
        return dask.array.concatenate(chunks)
