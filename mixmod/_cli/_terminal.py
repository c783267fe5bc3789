"""What a command says and hears: plain lines out, and signals in."""

import io
import re
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, TextIO

from mixmod._core.errors import MixmodWarning

# The library names its own arguments. Quoted text is the user's, and is left alone.
_AS_FLAGS = {
    "n_components=": "-k ",
    "lower n_components": "lower -k",
    "raise max_iter": "raise --max-iter",
    "fit with bands=": "fit with --bands",
    "use normalise=None": "use --normalise none",
    "normalise=": "--normalise ",
    "with date=": "with --date",
    "max_pixels=": "--max-pixels ",
    "decimal='.' or": "--decimal '.' or",
    "use Search to choose K": "choose the number of clusters with a range such as -k 2:8",
    "see tests_": "see the report",
    "only process()": "only --model gaussian-process",
    "use their process()": "use --model gaussian-process",
    "only a GaussianProcess": "only --model gaussian-process",
    "only a single GaussianProcess": "only a single fit of --model gaussian-process",
    "X lacks": "the table lacks",
    "X has": "the table has",
}
# The readers name both, as in "delimiter=',' (--delimiter)".
_BOTH = r"\w+=(?:True|False|(?P<value>'[^']*'))? \((?P<flag>--[^)]+)\)"
_PHRASES = re.compile(rf"(?<!\w)'[^']*'|\b(?:{_BOTH}|" + "|".join(map(re.escape, _AS_FLAGS)) + ")")


def in_flags(message: str) -> str:
    """A message of the library's as one line that names flags in place of arguments."""
    line = " ".join(filter(None, map(str.strip, message.splitlines())))
    return _PHRASES.sub(_as_flag, line)


def _as_flag(found: re.Match[str]) -> str:
    if found["flag"]:
        return " ".join(filter(None, found.group("flag", "value")))
    return _AS_FLAGS.get(found[0], found[0])


class Terminal(ExitStack):
    """Turns warnings into single lines, and keeps them as ``notices`` for the report.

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

    def _hear(self, message: Warning | str, *_: Any, **__: Any) -> None:
        if (line := in_flags(str(message))) not in self.notices:
            self.notices.append(line)
            if sys.stderr.isatty():
                self._show(sys.stderr)

    def _show(self, stream: TextIO) -> None:
        for line in self.notices[self._shown :]:
            _write(f"mixmod: warning: {line}", stream)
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
