"""Streams of an image's lines, cut into other windows than they came in."""

from collections import deque
from collections.abc import Iterable, Iterator

import numpy as np


class Lines:
    """A queue of lines, for a layer that waits while another is smoothed."""

    def __init__(self) -> None:
        self._windows: deque[np.ndarray] = deque()

    def put(self, window: np.ndarray) -> None:
        self._windows.append(window)

    def first(self, count: int) -> np.ndarray:
        """A copy of the first lines, which stay in the queue."""
        parts = []
        for window in self._windows:
            parts.append(window[:count])
            count -= len(parts[-1])
        return np.concatenate(parts)

    def drop(self, count: int) -> None:
        while count:
            window = self._windows.popleft()
            if len(window) > count:
                self._windows.appendleft(window[count:])
            count = max(0, count - len(window))

    def take(self, count: int) -> np.ndarray:
        lines = self.first(count)
        self.drop(count)
        return lines


def overlapping(
    windows: Iterable[tuple[np.ndarray, ...]], height: int, halo: int
) -> Iterator[tuple[list[np.ndarray], slice]]:
    """Blocks of ``height`` lines of each layer with up to ``halo`` more on either side, and its own part.

    The blocks are new arrays. Where they begin does not depend on how the lines arrived.
    """
    queues: list[Lines] = []
    above = waiting = 0  # The lines that are held only as a halo, and those not yet given out.

    def block() -> tuple[list[np.ndarray], slice]:
        nonlocal above, waiting
        own = slice(above, above + min(height, waiting))
        above, waiting = min(halo, own.stop), waiting - min(height, waiting)
        layers = []
        for queue in queues:  # One at a time, so that only one layer is held twice over.
            layers.append(queue.first(own.stop + halo))
            queue.drop(own.stop - above)
        return layers, own

    for layers in windows:
        queues = queues or [Lines() for _ in layers]
        for queue, layer in zip(queues, layers, strict=True):
            queue.put(layer)
        waiting += len(layers[0])
        while waiting >= height + halo:
            yield block()
    while waiting:
        yield block()
