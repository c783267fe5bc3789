"""The windows of an image, worked on side by side and handed back in order, with few in memory at once."""

import os
import threading
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

from mixmod._core.data.parallel import Outcome, active_client, held_back, replay
from mixmod._core.progress import Progress
from mixmod._core.threads import map_blocks, threads_for

Span = TypeVar("Span")
Window = TypeVar("Window")
T = TypeVar("T")

#: One to work on, and one that is ready when that is done.
_WINDOWS_FOR_EACH_THREAD = 2
#: As `threads_for` counts: an image of several windows is always worth every core.
_MANY_NUMBERS = 2**62


def map_windows(
    read: Callable[[Span], Window],
    work: Callable[[Window], T],
    spans: Sequence[Span],
    *,
    files: Sequence[Path] = (),
    description: str = "labelling",
) -> Iterator[T]:
    """``work(read(span))`` for each span, in order: on an active Dask client, or else on local cores.

    Each result must depend on its span alone, so that it is the same wherever it is worked out, and can be
    worked out again if a worker is lost. Both functions must pickle, and ``work`` must be safe in threads.

    Args:
        read: takes a window's pixels from the image. Local threads take turns to call it.
        work: what to do with them.
        spans: which windows, such as (start, stop) lines.
        files: all that ``read`` opens. Dask workers that have them read for themselves. Otherwise, or if
            there are none, each window is read here and sent.
        description: for the progress bar.
    """
    client = active_client() if len(spans) > 1 else None
    results = _in_threads(read, work, spans) if client is None else _on_dask(client, read, work, spans, files)
    with Progress() as bar:
        for done, result in enumerate(results, 1):
            bar.update(description, done, len(spans))
            yield result


def _in_threads(
    read: Callable[[Span], Window], work: Callable[[Window], T], spans: Sequence[Span]
) -> Iterator[T]:
    # Neighbouring windows share the strip that a file was last decoded in, if they are read in turn.
    turn = threading.Lock()

    def task(span: Span) -> T:
        with turn:
            window = read(span)
        with threads_for(_MANY_NUMBERS):
            return work(window)

    return map_blocks(task, spans, len(spans))


def _on_dask(
    client: Any,
    read: Callable[[Span], Window],
    work: Callable[[Window], T],
    spans: Sequence[Span],
    files: Sequence[Path],
) -> Iterator[T]:
    import dask

    here = _sizes(files)
    answers = client.run(_sizes, files, on_error="return").values() if files else ()
    workers_read = bool(answers) and all(answer == here for answer in answers)
    ahead = _WINDOWS_FOR_EACH_THREAD * max(1, sum(client.nthreads().values()))

    def hand_over(value: Any) -> Any:
        # Scattered data die with their worker, but the scheduler can hand a task's input out again.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return client.compute(dask.delayed(_Parcel(value), traverse=False, pure=False))

    functions = hand_over((read if workers_read else _same, work))
    pending: deque[Any] = deque()
    try:
        for span in spans:
            given = _Parcel(span) if workers_read else hand_over(read(span))
            pending.append(client.submit(_window, functions, given, pure=False))
            if len(pending) >= ahead:
                yield _received(pending.popleft())
        while pending:
            yield _received(pending.popleft())
    finally:
        client.cancel(list(pending))


class _Parcel:
    """A value that Dask passes on unopened. It would take a tuple for a task, or for a task's name."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _window(functions: _Parcel, given: _Parcel) -> Outcome[Any]:
    read, work = functions.value
    return held_back(lambda: work(read(given.value)))


def _received(future: Any) -> Any:
    outcome = future.result()
    replay(outcome.warnings)
    return outcome.value


def _same(window: Window) -> Window:
    return window


def _sizes(files: Sequence[Path]) -> list[int | None]:
    """Each file's size, or that of a folder's list of names, which file systems agree on."""
    return [
        os.path.getsize(path)
        if os.path.isfile(path)
        else len(os.listdir(path))
        if os.path.isdir(path)
        else None
        for path in files
    ]
