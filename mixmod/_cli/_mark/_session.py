"""What the page and the fitting share: the marks and their history, the newest map, and what is due."""

import itertools
import threading
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

from mixmod._cli._flags import Fit
from mixmod._cli._mark._drawing import Drawing
from mixmod._cli._mark._file import MarksFile
from mixmod._cli._mark._preview import Layer, Preview
from mixmod._cli._mark._runs import Runs
from mixmod._cli._mark._scene import Scene, Window, preview_pixels

_MOST_UNDONE = 200
_WORTH_READING = 0.75  # A window's step, as a share of that of the map in hand.


@dataclass(frozen=True)
class Outcome:
    """What came of one ``revision`` of the marks: a ``preview``, or the ``problem`` that prevented it."""

    revision: int = -1
    preview: Preview | None = None
    problem: str | None = None
    warnings: Sequence[str] = ()
    spectra: dict[int, Any] = field(default_factory=dict)


class Session:
    """The server's threads edit it and the main thread fits. Hold ``lock`` to read more than one attribute.

    Attributes:
        flags: those of the ``mixmod fit`` that the page previews.
        drawing: the marks, always as they are on disk; ``usable`` is those not masked or without data.
        revision: counts the changes that call for a new fit, and ``version`` all changes.
        outcome: of the last fit that was not superseded.
        looking: the image and window whose finer map is wanted.
        closer: the last such map, after the version and the image that it is of.
        finishing: whether Finish is due or running, and ``finished`` what came of it.
    """

    def __init__(
        self, flags: Fit, scenes: Sequence[Scene], file: MarksFile, drawing: Drawing, notices: Sequence[str]
    ) -> None:
        self.flags, self.scenes, self.file, self.notices = flags, scenes, file, list(notices)
        self.lock = threading.Condition()
        self.version = self.revision = 0
        self.outcome = Outcome()
        self.looking: tuple[int, Window] | None = None
        self.closer: tuple[int, int, Layer] | None = None
        self.finishing = self.is_over = False
        self.finished: dict[str, Any] | None = None
        self.earlier: deque[Drawing] = deque(maxlen=_MOST_UNDONE)
        self.later: list[Drawing] = []
        self._keys = itertools.count(max(drawing.names, default=0) + 1)
        self._given = flags
        self._adopt(drawing)

    @contextmanager
    def changing(self) -> Iterator[None]:
        """Tell whoever waits, if the block succeeds."""
        with self.lock:
            yield
            self.version += 1
            self.lock.notify_all()

    @property
    def obstacle(self) -> str | None:
        """Why there can be no map yet."""
        names, marked = self.drawing.names, self.usable.marked
        if not marked:
            return "Paint a few patches of each class, and the map will follow."
        if len(marked) == 1 and self.flags.clusters is None:
            return f"Only one class, “{names[marked[0]]}”, has marks. Mark a second class to see a map."
        return None

    @property
    def unusable(self) -> list[int]:
        """The classes whose every mark is masked or has no data. ``mixmod fit`` refuses those."""
        return [key for key in self.drawing.marked if not self.usable.counts[key]]

    # What the page asks for

    def add_class(self, name: str) -> None:
        with self._editing():
            self._step(self.drawing.with_class(next(self._keys), name))

    def rename_class(self, key: int, name: str) -> None:
        with self._editing(key):
            self._step(self.drawing.with_class(key, name))

    def remove_class(self, key: int) -> None:
        with self._editing(key):
            self._step(self.drawing.without_class(key))

    def paint(self, image: int, shape: Runs, key: int) -> None:
        with self._editing(key or None):
            self._step(self.drawing.painted(image, shape, key))

    def undo(self) -> None:
        with self._editing():
            if self.earlier:
                self.later.append(self._put(self.earlier[-1]))
                self.earlier.pop()

    def redo(self) -> None:
        with self._editing():
            if self.later:
                self.earlier.append(self._put(self.later[-1]))
                self.later.pop()

    def smooth(self, is_on: bool) -> None:
        """Any strength and smoother of the command line come back when it is turned on again."""
        with self._editing():
            given = self._given
            off = replace(given, smooth=None, smooth_strength=None, smoother=None)
            self.flags = off if not is_on else given if given.strength else replace(off, smooth=True)
            self.revision, self.finished = self.revision + 1, None

    def look(self, image: int, window: Window) -> None:
        scene = self.scenes[image]
        window = window.thinned(preview_pixels(len(scene.fitted)))
        with self.lock:
            self.looking = (image, window) if window.step <= _WORTH_READING * scene.coarse.step else None
            self.lock.notify_all()

    def finish(self) -> None:
        with self._editing():
            if self.unusable:
                name = self.drawing.names[self.unusable[0]]
                raise ValueError(
                    f"“{name}” is marked only on masked pixels. Move or erase those marks first."
                )
            if self.obstacle:
                raise ValueError(self.obstacle)
            self._put(self.drawing)  # The fit reads the file, which something else may have changed.
            self.finishing, self.finished = True, None

    def stop(self) -> None:
        with self.changing():
            self.is_over = True

    # Internals

    @contextmanager
    def _editing(self, key: int | None = None) -> Iterator[None]:
        with self.changing():
            if self.finishing:
                raise ValueError("The results are being written, and the marks cannot change until then.")
            if key is not None and key not in self.drawing.names:
                raise ValueError("That class no longer exists.")
            yield

    def _step(self, drawing: Drawing) -> None:
        if drawing.names != self.drawing.names or not drawing.has_marks_of(self.drawing):
            self.earlier.append(self._put(drawing))
            self.later.clear()

    def _put(self, drawing: Drawing) -> Drawing:
        """Save a drawing, and only then make it the current one. The result is the one that it replaces."""
        try:
            aside = self.file.save(drawing)
        except OSError as error:
            raise ValueError(
                f"Nothing changed, since {self.file.path} cannot be written: {error.strerror or error}."
            ) from None
        if aside is not None:
            self.notices.append(f"Something else changed {self.file.path.name}. That version is now {aside}.")
        previous, self.finished = self.drawing, None
        self._adopt(drawing)
        self.revision += not drawing.has_marks_of(previous)
        return previous

    def _adopt(self, drawing: Drawing) -> None:
        layers = zip(drawing.layers, self.scenes, strict=True)
        self.drawing = drawing
        self.usable = replace(drawing, layers=tuple(layer.within(scene.usable) for layer, scene in layers))
