"""The main thread's work. Fits run here, where Ctrl-C reaches them, and the server stays free to answer."""

import json
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from mixmod._cli._advice import in_flags
from mixmod._cli._blame import cause_of, is_mistake
from mixmod._cli._commands import run
from mixmod._cli._flags import Fit
from mixmod._cli._folder import SUMMARY
from mixmod._cli._mark._drawing import Drawing
from mixmod._cli._mark._pieces import Cutter
from mixmod._cli._mark._preview import Preview, class_spectra, refit, warm_up
from mixmod._cli._mark._scene import Piece, Window
from mixmod._cli._mark._session import Outcome, Session
from mixmod._cli._terminal import Terminal
from mixmod._core.errors import MixmodWarning, text_of

_WAKE = 0.5  # Seconds. On Windows, Ctrl-C does not end a wait.


class _Superseded(BaseException):
    """No ``except Exception`` in a fit may take this for a failure."""


class Worker:
    def __init__(self, session: Session, terminal: Terminal) -> None:
        self._session, self._terminal = session, terminal
        self._cutter = Cutter(session.scenes)
        self._is_warm = False
        self._looked: tuple[int, tuple[int, Window]] | None = None
        self._piece: dict[tuple[int, Window], Piece] = {}

    def work(self) -> None:
        """Do whatever is due, until the page says stop."""
        session = self._session
        while not session.is_over:
            with session.lock:
                task = session.lock.wait_for(self._next, _WAKE)
            if task is not None:
                with suppress(_Superseded):
                    task()

    def _next(self) -> Callable[[], None] | None:
        """Only the newest marks are ever fitted, however many edits came during the last fit."""
        session, preview = self._session, self._session.outcome.preview
        if session.finishing:
            return partial(self._finish, session.flags)
        if session.outcome.revision != session.revision:
            return partial(self._refit, session.revision, session.flags, session.usable, not session.obstacle)
        if preview is not None and session.looking and self._looked != (session.revision, session.looking):
            return partial(self._look, session.revision, preview, session.usable, session.looking)
        return None if self._is_warm else self._warm_up

    def _warm_up(self) -> None:
        self._is_warm = True
        warm_up()

    def _check(self, revision: int) -> None:
        if revision != self._session.revision or self._session.is_over:
            raise _Superseded

    def _refit(self, revision: int, flags: Fit, drawing: Drawing, can_fit: bool) -> None:
        session, outcome, check = self._session, Outcome(revision), partial(self._check, revision)
        with warnings.catch_warnings(record=True) as heard:
            try:
                if drawing.marked:
                    pieces = self._cutter.pieces(drawing)
                    outcome = replace(outcome, spectra=class_spectra(pieces))
                    check()
                if can_fit:
                    self._is_warm = True
                    outcome = replace(outcome, preview=refit(flags, session.scenes, drawing, pieces, check))
            except Exception as error:
                outcome = replace(outcome, problem=self._told(error))
        said = [in_flags(text_of(each.message)) for each in heard if issubclass(each.category, MixmodWarning)]
        with session.changing():
            check()
            session.outcome, session.closer = replace(outcome, warnings=list(dict.fromkeys(said))), None

    def _look(self, revision: int, preview: Preview, drawing: Drawing, at: tuple[int, Window]) -> None:
        session, (image, window) = self._session, at
        self._looked, scene = (revision, at), session.scenes[image]
        try:
            self._piece = {at: self._piece.get(at) or scene.piece(*window.grid)}
            with warnings.catch_warnings(action="ignore"):  # The refit has given them.
                layer = preview.closer(scene, self._piece[at], window, drawing.layers[image].at(*window.grid))
        except Exception as error:
            with session.changing():
                session.outcome = replace(session.outcome, problem=self._told(error))
        else:
            with session.changing():
                session.closer = (session.version, image, layer)

    def _finish(self, flags: Fit) -> None:
        session = self._session
        finished: dict[str, Any]
        try:
            # A terminal of its own, so that the report has the notices of this fit and no others.
            with Terminal() as terminal:
                run(flags, terminal)
            summary = json.loads((session.file.path.parent / SUMMARY).read_bytes())
            finished = {"files": summary["outputs"], "warnings": summary["warnings"]}
        except Exception as error:
            finished = {"problem": self._told(error)}
        with session.changing():
            session.finishing, session.finished = False, finished

    def _told(self, error: Exception) -> str:
        """A failure in words for the page. The marks outlive it, so even a bug does not end the command."""
        if is_mistake(error):
            return in_flags(cause_of(error))
        self._terminal.crash(error)
        return "this is a bug in mixmod, and the terminal has the details. The marks are saved"
