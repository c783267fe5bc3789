"""Who gets the cores during a fit. A thread that waits for work spins, and takes a core to do so."""

import ctypes
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cache
from typing import Any, TypeVar

import torch
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
T = TypeVar("T")

#: With fewer numbers in a pass, a second thread gains nothing, and on a busy machine it loses severalfold.
_WORTH_SHARING = 2**17
#: With fewer blocks for each thread, the last ones would leave cores idle.
_BLOCKS_EACH = 4
#: Each holds a block's temporaries. Beyond this many, they would only queue for Python's lock.
_MOST_THREADS = 8


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


@cache
def _openmp() -> list[Any]:
    return _libraries().select(user_api="openmp").lib_controllers


@cache
def _mkl_limit() -> Callable[[int], int]:
    """Sets the calling thread's limit in PyTorch's own copy of MKL, and returns the last.

    MKL follows OpenMP's limit only until it is given its own, as ``torch.set_num_threads`` does.
    """
    return getattr(
        ctypes.PyDLL(sys.modules["torch._C"].__file__), "MKL_Set_Num_Threads_Local", lambda count: count
    )


@contextmanager
def _serial() -> Iterator[None]:
    """Have PyTorch use no other thread for the calling thread's operations."""
    torch.get_num_threads()  # A thread's first call would otherwise undo the limit.
    before = [(library, library.num_threads) for library in _openmp()]
    in_mkl = _mkl_limit()(1)
    try:
        for library, _ in before:
            library.set_num_threads(1)
        yield
    finally:
        _mkl_limit()(in_mkl)
        for library, count in before:
            library.set_num_threads(count)


def serial_for(values: Iterable[torch.Tensor]) -> AbstractContextManager[None]:
    """For work between passes on these values alone, which takes one thread unless they are many.

    Even a tiny factorisation would wake PyTorch's threads, and they would spin through the next pass.
    """
    is_small = torch.get_num_threads() > 1 and sum(value.numel() for value in values) < _WORTH_SHARING
    return _serial() if is_small else nullcontext()


class _SerialNumPy:
    """Holds NumPy to one thread while any fit runs. That setting belongs to the whole process."""

    def __init__(self) -> None:
        self._lock, self._users, self._limit = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit.enter_context(_libraries().select(user_api="blas").limit(limits=1))
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.close()


_serial_numpy = _SerialNumPy()


@contextmanager
def threads_for(numbers_in_a_pass: int) -> Iterator[None]:
    """Leave the cores to PyTorch, and have it use only one of them for small data."""
    with _serial_numpy, _serial() if numbers_in_a_pass < _WORTH_SHARING else nullcontext():
        yield


def map_blocks(task: Callable[[Item], T], blocks: Iterable[Item], n_blocks: int) -> Iterator[T]:
    """``map``, with each thread taking whole blocks if there are enough. The caller's thread reads them.

    No thread then waits for the others after every operation.
    """
    n_threads = min(torch.get_num_threads(), _MOST_THREADS)
    if n_threads == 1 or n_blocks < _BLOCKS_EACH * n_threads or not torch.backends.openmp.is_available():
        yield from map(task, blocks)
        return
    pool = _workers(torch.get_num_threads())
    pending: deque[Future[T]] = deque()
    try:
        with _serial():  # Or the caller's own threads would wake to add each result, and then spin.
            for block in blocks:
                pending.append(pool.submit(task, block))
                if len(pending) > 2 * n_threads:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()


#: The threads that are inside `share`, for any caller.
_sharing: set[int] = set()


def share(task: Callable[[Item], T], pieces: Sequence[Item]) -> list[T]:
    """``map``, for a task that runs without Python's lock. Idle cores help the caller's thread.

    A thread of `map_blocks`, or of a process that joblib or Dask has held to one core, gets no help. Nor
    does one of several callers, such as Dask's own threads, once together they fill the cores.
    """
    n_threads = min(torch.get_num_threads(), _MOST_THREADS)
    if n_threads == 1 or not torch.backends.openmp.is_available():
        return [task(piece) for piece in pieces]
    waiting, results = deque(enumerate(pieces)), {}

    def work(is_helper: bool) -> None:
        _sharing.add(threading.get_ident())
        try:
            while not is_helper or len(_sharing) <= n_threads:
                try:
                    position, piece = waiting.popleft()
                except IndexError:
                    break
                results[position] = task(piece)
        finally:
            _sharing.discard(threading.get_ident())

    pool = _workers(torch.get_num_threads())
    helpers = [pool.submit(work, True) for _ in range(min(n_threads - len(_sharing), len(pieces)) - 1)]
    try:
        work(False)
    finally:
        waiting.clear()
        started = [helper for helper in helpers if not helper.cancel()]
    for helper in started:
        helper.result()
    return [results[position] for position in range(len(pieces))]


@cache
def _workers(n_threads: int) -> ThreadPoolExecutor:
    """Threads in each of which PyTorch is serial."""
    size = min(n_threads, _MOST_THREADS)
    pool, everyone = ThreadPoolExecutor(size, "mixmod"), threading.Barrier(size)

    def go_serial(_: int) -> None:
        torch.get_num_threads()  # A thread's first call would otherwise undo the next one.
        torch.set_num_threads(1)
        everyone.wait()

    list(pool.map(go_serial, range(size)))
    # That also set the default for threads yet to start. One that ends at once puts it back.
    with ThreadPoolExecutor(1) as passing:
        passing.submit(torch.set_num_threads, n_threads)
    return pool


if hasattr(os, "register_at_fork"):  # Threads do not survive a fork.
    os.register_at_fork(after_in_child=_workers.cache_clear)
    os.register_at_fork(after_in_child=_sharing.clear)
