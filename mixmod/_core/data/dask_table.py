"""Dask arrays and frames as tables."""

import mmap
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cloudpickle
import dask
import dask.array
import numpy as np
import pandas as pd

from mixmod._core.data.blocks import Data, Layout, RowFacts
from mixmod._core.data.dask_data import DaskData, Part, gather_rows, opaque, sealed, tree_reduce
from mixmod._core.data.encoding import Encoding
from mixmod._core.data.parallel import active_client
from mixmod._core.data.table import Table, check_shape, checked_frame

_CHUNK_CELLS = 2**23
_MEMORY_SHARE = 0.3  # Data that fit in this share of the workers' memory stay there between passes.


@dataclass(frozen=True)
class _Mapped:
    """A memory-mapped array by the name of its file. Pickling the array itself would copy all of it."""

    arguments: tuple[Any, ...]

    @staticmethod
    def of(array: Any) -> "_Mapped | None":
        """None unless ``array`` is the whole of a read-only mapping, rather than a view of one."""
        if not (isinstance(array, np.memmap) and isinstance(array.base, mmap.mmap) and array.mode == "r"):
            return None
        order = "C" if array.flags.c_contiguous else "F"
        return _Mapped((array.filename, array.dtype, "r", array.offset, array.shape, order))

    def __getitem__(self, rows: slice) -> np.ndarray:
        return np.array(np.memmap(*self.arguments)[rows])


def sent_to_cluster(table: Table) -> Table:
    """Local rows, spread over the workers."""
    sent = DaskTable(distribute(table.source)).resident()
    sent.names = table.names  # The columns of an image's array have names.
    return sent


def distribute(source: Any) -> Any:
    """A frame, array or lazy array of rows as a Dask collection with work for every worker.

    Workers open a file for themselves, so they must see it under the same path.
    """
    n_rows, n_columns = source.shape
    rows = max(1, min(_CHUNK_CELLS // n_columns, -(-n_rows // max(1, len(_workers())))))
    if isinstance(source, pd.DataFrame):
        from dask import dataframe

        with dask.config.set({"dataframe.convert-string": False}):
            return dataframe.from_pandas(source, chunksize=rows, sort=False)
    if isinstance(source, np.ndarray) and _Mapped.of(source) is None:
        return dask.array.from_array(source, (rows, -1), name=False)
    shared, read = (
        sealed(_Mapped.of(source) or source),
        dask.delayed(lambda lazy, a, b: np.asarray(cloudpickle.loads(lazy)[a:b])),
    )
    spans = [(first, min(first + rows, n_rows)) for first in range(0, n_rows, rows)]
    chunks = [dask.array.from_delayed(read(shared, a, b), (b - a, n_columns), source.dtype) for a, b in spans]
    return dask.array.concatenate(chunks)


def _workers() -> list[dict[str, Any]]:
    client = active_client()
    return [] if client is None else list(client.scheduler_info(-1)["workers"].values())


class DaskTable(Table):
    """A Dask array or frame. Only samples of rows, levels and statistics come to the client."""

    def __init__(self, source: Any, sizes: Sequence[int] | None = None) -> None:
        self.is_frame = hasattr(source, "columns")
        if self.is_frame:
            self._sizes = list(source.map_partitions(len).compute() if sizes is None else sizes)
        else:
            check_shape(source.shape)
            source = source.compute_chunk_sizes() if np.isnan(source.shape).any() else source
            source = source.rechunk({1: -1})
            self._sizes = list(source.chunks[0])
            if source.dtype.kind not in "biuf":
                raise TypeError(f"a Dask array must hold real numbers, not {source.dtype}; use a Dask frame")
        self.source, self.n_rows = source, int(sum(self._sizes))
        self.names = tuple(source.columns if self.is_frame else range(source.shape[1]))
        self.dtypes = tuple(map(_plain, source.dtypes)) if self.is_frame else None
        check_shape((self.n_rows, len(self.names)))

    @cached_property
    def _parts(self) -> list[Part]:
        chunks, ends = _chunks(self.source), np.cumsum(self._sizes).tolist()
        spans = zip(chunks, self._sizes, ends, strict=True)
        return [Part(cells, slice(end - size, end), self.source) for cells, size, end in spans if size]

    def resident(self) -> Table:
        """Without this, every pass would read or compute the chunks again."""
        memory = sum(worker["memory_limit"] or 0 for worker in _workers())
        if 8 * self.n_rows * len(self.names) > _MEMORY_SHARE * memory:
            return self
        return DaskTable(self.source.persist(), self._sizes)

    def checked(self) -> Table:
        if self.is_frame:
            checked_frame(self.source._meta)
        return self

    def with_columns(self, names: Sequence[Any]) -> Table:
        return DaskTable(self.source[list(names)], self._sizes)

    def distinct(self, positions: Sequence[int], weights: np.ndarray | None) -> list[set[Any]]:
        def find(cells: Any, weights: np.ndarray | None) -> list[set[Any]]:
            return Table(cells).distinct(positions, weights)

        def unite(left: list[set[Any]], right: list[set[Any]]) -> list[set[Any]]:
            return [a | b for a, b in zip(left, right, strict=True)]

        if not positions:
            return []
        own = (None if weights is None else weights[part.rows] for part in self._parts)
        return tree_reduce(
            unite, [dask.delayed(find)(p.cells, w) for p, w in zip(self._parts, own, strict=True)]
        )

    def read(self, rows: slice | np.ndarray) -> Any:
        return gather_rows(
            self._parts, np.arange(*rows.indices(self.n_rows)) if isinstance(rows, slice) else rows
        )

    def data(self, encoding: Encoding, facts: RowFacts, layout: Layout, report: bool = True) -> Data:
        if report:
            self.report_new_levels(encoding)
        return DaskData(self._parts, encoding, facts, layout)

    def filled(self, original: Any, encoding: Encoding, values: Any) -> Any:
        if not self.is_frame and encoding.is_numeric and encoding.modelled is None:
            return values

        def fill(cells: Any, encoding: Encoding, values: np.ndarray) -> Any:
            return Table(cells).filled(cells, encoding, values)

        pairs = zip(self._parts, _chunks(values), strict=True)
        pieces = [dask.delayed(fill)(part.cells, opaque(encoding), chunk) for part, chunk in pairs]
        if self.is_frame:
            from dask import dataframe

            return dataframe.from_delayed(pieces, meta=self.source._meta, verify_meta=False)
        shapes = ((len(part), len(self.names)) for part in self._parts)
        return dask.array.concatenate(
            [
                dask.array.from_delayed(piece, shape, float)
                for piece, shape in zip(pieces, shapes, strict=True)
            ]
        )


def _chunks(collection: Any) -> list[Any]:
    if hasattr(collection, "columns"):
        return collection.to_delayed()
    # Optimising would cut a lazy result loose from persisted chunks, which could then be dropped.
    return collection.to_delayed(optimize_graph=False).ravel().tolist()


def _plain(dtype: Any) -> Any:
    """Dask facts the levels of a category column that it has not read with a placeholder."""
    unknown = isinstance(dtype, pd.CategoricalDtype) and "__UNKNOWN_CATEGORIES__" in dtype.categories
    return pd.CategoricalDtype([]) if unknown else dtype
