"""Independent fits, run in turn, in local processes or on a Dask cluster, with the same outcome."""

import os
import sys
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import Any, Generic, TypeVar

import joblib
import numpy as np
import pandas as pd
import torch

from mixmod._core.data.table import Table, is_dask
from mixmod._core.errors import text_of, warn
from mixmod._core.modes import in_plain_modes
from mixmod._core.progress import Progress

Item = TypeVar("Item")
T = TypeVar("T")

#: A warning that was held back: its text and its category.
Held = tuple[str, type[Warning]]

_IMPORTED_BY = os.getpid()


@dataclass(frozen=True)
class Outcome(Generic[T]):
    """What a task returned, and the warnings it gave, which have not been shown."""

    value: T
    warnings: list[Held]


def spread(
    task: Callable[[Table, Item], T],
    table: Table,
    items: Sequence[Item],
    *,
    n_jobs: int | None = None,
    progress: bool | None = None,
    noun: str = "fit",
) -> Iterator[Outcome[T]]:
    """``task(table, item)`` for each item, in order. An exception in a task is raised here.

    Rows in memory go to the workers of an active Dask client, once each. Rows that are on Dask
    already stay there, and the tasks run in turn. Otherwise ``n_jobs`` processes share the tasks:
    None is this process alone, and -1 one for each core. An item must hold its own seed.
    """
    if n_jobs is not None and (isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ValueError(f"n_jobs must be None, a number of processes, or -1 for every core, not {n_jobs!r}")
    calls = [partial(_run, task, item) for item in items]
    outcomes: Iterable[Outcome[T]] = (call(table) for call in calls)
    # A task that spread tasks of its own would wait for the very workers that it occupies.
    if len(calls) > 1 and not is_dask(table.source) and not _recorder.is_recording:
        if (client := active_client()) is not None and _is_in_memory(table):
            outcomes = _on_cluster(client, calls, table)
        elif joblib.effective_n_jobs(n_jobs) > 1:
            outcomes = _in_processes(n_jobs, calls, table)
    with Progress(progress) as bar:
        for done, outcome in enumerate(outcomes, 1):
            bar.update(f"{noun} {done} of {len(calls)}", done, len(calls))
            yield outcome


def replay(held: Iterable[Held]) -> None:
    """Give each distinct warning once."""
    for message, category in dict.fromkeys(held):
        warn(message, category)


def active_client() -> Any:
    """The user's Dask client, or None. This never imports Dask.

    A task on a worker has none: it would wait for results while it held the thread that they need.
    """
    if (distributed := sys.modules.get("distributed")) is None:
        return None
    with suppress(ValueError):
        distributed.get_worker()
        return None
    with suppress(ValueError):
        return distributed.default_client()
    return None


def _is_in_memory(table: Table) -> bool:
    return isinstance(table.source, np.ndarray | pd.DataFrame) and not isinstance(table.source, np.memmap)


def _run(task: Callable[[Table, Item], T], item: Item, table: Table) -> Outcome[T]:
    return held_back(partial(task, table, item))


@in_plain_modes
def held_back(task: Callable[[], T]) -> Outcome[T]:
    """Run a task on a worker, keeping its warnings for `replay`."""
    # A bar that is never updated keeps the task's own bars off the terminal that workers share.
    with _recorder.recording() as held, Progress(True):
        return Outcome(task(), held)


def _in_processes(n_jobs: int | None, calls: Sequence[Callable[[Table], T]], table: Table) -> Iterable[T]:
    """Through whichever backend the caller has chosen for joblib.

    The default one divides the cores' threads among its processes, and keeps them for the next call,
    which spares it PyTorch's import.
    """
    streams = getattr(joblib.parallel.get_active_backend()[0], "supports_return_generator", False)
    # Arrays stay arrays: a memory map is read more slowly.
    pool = joblib.Parallel(n_jobs, return_as="generator" if streams else "list", max_nbytes=None)
    return pool(joblib.delayed(_in_worker)(call, table, os.getpid()) for call in calls)


def _in_worker(call: Callable[[Table], T], table: Table, caller: int) -> T:
    if os.getpid() not in (caller, _IMPORTED_BY):
        torch.set_num_threads(1)  # OpenMP in a forked process would wait for ever for its parent's threads.
    return call(table)


def _on_cluster(client: Any, calls: Sequence[Callable[[Table], T]], table: Table) -> Iterator[T]:
    import dask

    # Scattered data die with their worker, but the scheduler can hand a task's input out again.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        rows = client.compute(dask.delayed(table, traverse=False, pure=False))
    pending = [client.submit(call, rows, pure=False) for call in calls][::-1]
    try:
        while pending:
            yield pending.pop().result()
    finally:
        client.cancel(pending)


class _Recorder:
    """Holds back each thread's warnings. `warnings.catch_warnings` alone mixes up a worker's threads."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._held: dict[int, list[list[Held]]] = {}
        self._installed = ExitStack()

    @property
    def is_recording(self) -> bool:
        return threading.get_ident() in self._held

    @contextmanager
    def recording(self) -> Iterator[list[Held]]:
        thread = threading.get_ident()
        held: list[Held] = []
        with self._lock:
            if not self._held:
                self._installed.enter_context(warnings.catch_warnings(action="always"))
                warnings.showwarning = partial(self._hold, warnings.showwarning)
            self._held.setdefault(thread, []).append(held)
        try:
            yield held
        finally:
            with self._lock:
                self._held[thread].pop()
                if not self._held[thread]:
                    del self._held[thread]
                if not self._held:
                    self._installed.close()

    def _hold(self, show: Callable[..., None], message: Any, category: type[Warning], *rest: Any) -> None:
        if self.is_recording:
            self._held[threading.get_ident()][-1].append((text_of(message), category))
        else:
            show(message, category, *rest)


_recorder = _Recorder()
