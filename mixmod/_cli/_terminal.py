"""What a command says and hears: plain lines out, and signals in."""

import io
import re
import signal
import sys
import threading
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, TextIO

from mixmod._cli._advice import in_flags
from mixmod._core.errors import MixmodWarning, text_of


class Terminal(ExitStack):
    """Turns warnings into single lines, and keeps them as ``notices``, in the library's words.

    A terminal shows each at once. In a log they wait for the end, so that a run that fails leaves just
    its cause on standard error.
    """

    def __enter__(self) -> "Terminal":
        self.notices: list[str] = []
        self._shown = 0
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                stream.reconfigure(errors="backslashreplace")
        self.callback(self._show, sys.stderr)
        self.enter_context(warnings.catch_warnings())
        warnings.simplefilter("always", MixmodWarning)
        warnings.showwarning = self._hear
        # A batch system ends a job with SIGTERM, which deserves the same care as Ctrl-C.
        self.enter_context(_handling(signal.default_int_handler, signal.SIGTERM))
        return self

    def say(self, text: str) -> None:
        _write(text, sys.stdout)

    def fail(self, kind: str, cause: str) -> None:
        self._show(sys.stdout)
        _write(f"mixmod: {kind}: {in_flags(cause)}", sys.stderr)

    def crash(self, error: BaseException) -> None:
        """Show a bug's traceback, which is what a report of it needs."""
        self._show(sys.stdout)
        _write("".join(traceback.format_exception(error)).rstrip(), sys.stderr)
        cause = "this is a bug in mixmod, not a fault of the input; please report it with the lines above"
        self.fail("internal error", cause)

    def _hear(self, message: Warning | str, *_: Any, **__: Any) -> None:
        if (line := text_of(message)) not in self.notices:
            self.notices.append(line)
            if sys.stderr.isatty():
                self._show(sys.stderr)

    def _show(self, stream: TextIO) -> None:
        for line in self.notices[self._shown :]:
            _write(f"mixmod: warning: {in_flags(line)}", stream)
        self._shown = len(self.notices)


def _write(text: str, stream: TextIO) -> None:
    # A name from a file must not steer the terminal.
    shown = re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda found: repr(found[0])[1:-1], text)
    with suppress(BrokenPipeError):  # `mixmod fit ... | head` still finishes its files.
        print(shown, file=stream, flush=True)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Ignore Ctrl-C for a moment, while files are put in place."""
    with _handling(signal.SIG_IGN, signal.SIGINT, signal.SIGTERM):
        yield


@contextmanager
def _handling(handler: Callable[..., Any] | signal.Handlers, *numbers: int) -> Iterator[None]:
    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for number in numbers:
                stack.callback(signal.signal, number, signal.signal(number, handler))
        yield
