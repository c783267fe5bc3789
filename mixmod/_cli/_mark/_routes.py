"""What the server answers: the page's own files, pictures, maps, and edits."""

import json
import webbrowser
from collections.abc import Callable, Mapping
from functools import lru_cache
from importlib.resources import files
from pathlib import PurePath
from typing import Any

import numpy as np
from starlette.applications import Starlette
from starlette.concurrency import iterate_in_threadpool, run_in_threadpool
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response, StreamingResponse
from starlette.routing import Mount, Route

from mixmod._cli._folder import REPORT
from mixmod._cli._mark._colours import Colouring
from mixmod._cli._mark._preview import listed
from mixmod._cli._mark._runs import Runs
from mixmod._cli._mark._scene import Window
from mixmod._cli._mark._session import Session
from mixmod._cli._mark._telling import setting, state

_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_BYTES = "application/octet-stream"
_LONGEST_WAIT = 10.0  # Seconds.
_LARGEST_PICTURE = 2**22  # Pixels.
_MOST_BRIGHTNESS = 10


def application(session: Session, token: str, has_browser: bool) -> Starlette:
    api = _Api(session, has_browser)
    routes = [
        Route("/setting", api.setting),
        Route("/state", api.state),
        Route("/picture", api.picture),
        Route("/map", api.map),
        Route("/spectrum", api.spectrum),
        Route("/do", api.do, methods=["POST"]),
    ]
    # Each file has a route of its own, so no part of a request is ever taken for a path.
    for file in files(__package__).joinpath("page").iterdir():
        if kind := _TYPES.get(PurePath(file.name).suffix):
            path = "/" if file.name == "index.html" else f"/{file.name}"
            routes.append(Route(path, _constant(file.read_bytes(), kind)))
    return Starlette(routes=[Mount(f"/{token}", routes=routes)])


class _Api:
    def __init__(self, session: Session, has_browser: bool) -> None:
        self._session, self._has_browser = session, has_browser
        self._colouring = lru_cache(8)(lambda image, bands: Colouring(session.scenes[image], bands))

    def setting(self, _: Request) -> Response:
        return _json(setting(self._session) | {"has_browser": self._has_browser})

    def state(self, request: Request) -> Response:
        """With ``after``, it waits for a version later than that."""
        session, after = self._session, _number({"after": -1, **request.query_params}, "after", -1)
        with session.lock:
            session.lock.wait_for(lambda: session.version > after or session.is_over, _LONGEST_WAIT)
            return _json(state(session))

    def picture(self, request: Request) -> Response:
        asked = request.query_params
        image = self._image(asked)
        scene = self._session.scenes[image]
        bands = [_number(asked, key, 0, scene.raster.shape[2] - 1) for key in "rgb" if "r" in asked]
        window = self._window(asked, image).thinned(_LARGEST_PICTURE) if "top" in asked else scene.overview
        gamma = 2 ** (-_number(asked, "brightness", -_MOST_BRIGHTNESS, _MOST_BRIGHTNESS) / 6)
        # As a stream, the reading of a large file ends as soon as the page has moved on.
        lines = iterate_in_threadpool(self._colouring(image, tuple(bands)).picture(window, gamma))
        return StreamingResponse(lines, media_type=_BYTES, headers=_placed(window))

    def map(self, request: Request) -> Response:
        session, image = self._session, self._image(request.query_params)
        with session.lock:
            outcome, closer = session.outcome, session.closer
        if "closer" in request.query_params:
            layer = closer[2] if closer is not None and closer[1] == image else None
        else:
            layer = None if outcome.preview is None else outcome.preview.layers[image]
        if layer is None:
            return Response(status_code=204)
        headers = _placed(layer.window) | {"x-revision": str(outcome.revision)}
        return Response(layer.content, media_type=_BYTES, headers=headers)

    def spectrum(self, request: Request) -> Response:
        asked = request.query_params
        scene = self._session.scenes[self._image(asked)]
        row = _number(asked, "row", 0, scene.raster.shape[0] - 1)
        column = _number(asked, "column", 0, scene.raster.shape[1] - 1)
        is_usable = bool(scene.usable.at(np.array([row]), np.array([column])).item())
        return _json({"values": listed(scene.spectrum(row, column)), "is_usable": is_usable})

    async def do(self, request: Request) -> Response:
        try:
            asked = json.loads(await request.body())
        except (ValueError, RecursionError):
            asked = None
        if not isinstance(asked, dict):
            raise HTTPException(400, "The request is not a JSON object.")
        return await run_in_threadpool(self._do, asked)

    def _do(self, asked: dict[str, Any]) -> Response:
        session = self._session
        actions: dict[str, Callable[[], None]] = {
            "add": lambda: session.add_class(_text(asked, "name")),
            "rename": lambda: session.rename_class(_number(asked, "key", 1), _text(asked, "name")),
            "remove": lambda: session.remove_class(_number(asked, "key", 1)),
            "paint": lambda: session.paint(self._image(asked), self._shape(asked), _number(asked, "key", 0)),
            "undo": session.undo,
            "redo": session.redo,
            "smooth": lambda: session.smooth(asked.get("on") is True),
            "look": lambda: session.look(self._image(asked), self._window(asked, self._image(asked))),
            "finish": session.finish,
            "report": self._open_report,
            "stop": session.stop,
        }
        if (action := actions.get(_text(asked, "action"))) is None:
            raise HTTPException(400, "There is no such action.")
        try:
            action()
        except ValueError as error:
            raise HTTPException(409, str(error).encode(errors="backslashreplace").decode()) from None
        return _json(state(session))

    def _open_report(self) -> None:
        """The browser opens the file itself, since the server gives out none but the page's."""
        report = (self._session.file.path.parent / REPORT).absolute()
        if not (self._has_browser and report.is_file() and webbrowser.open(report.as_uri())):
            raise ValueError(f"Open {report} yourself; it could not be opened from here.")

    def _image(self, asked: Mapping[str, Any]) -> int:
        return _number(asked, "image", 0, len(self._session.scenes) - 1)

    def _window(self, asked: Mapping[str, Any], image: int) -> Window:
        rows, columns, _ = self._session.scenes[image].raster.shape
        top, left = _number(asked, "top", 0, rows - 1), _number(asked, "left", 0, columns - 1)
        bottom, right = _number(asked, "bottom", top + 1, rows), _number(asked, "right", left + 1, columns)
        return Window(top, bottom, left, right, _number(asked, "step", 1, max(rows, columns)))

    def _shape(self, asked: dict[str, Any]) -> Runs:
        """From ``runs``, each a row and its columns as a start and a stop."""
        rows, columns, _ = self._session.scenes[self._image(asked)].raster.shape
        runs = asked.get("runs")
        if not isinstance(runs, list) or not all(
            isinstance(run, list)
            and [type(each) for each in run] == [int] * 3
            and 0 <= run[0] < rows
            and 0 <= run[1] < run[2] <= columns
            for run in runs
        ):
            raise HTTPException(400, "runs must be rows, starts and stops inside the image.")
        lines, starts, stops = np.array(runs, np.int64).reshape(-1, 3).T
        return Runs.of_spans(columns, lines * columns + starts, lines * columns + stops)


def _number(asked: Mapping[str, Any], key: str, least: int, most: int = 2**53) -> int:
    try:
        if least <= (number := int(str(asked.get(key)))) <= most:
            return number
    except ValueError:
        pass
    raise HTTPException(400, f"{key} must be a whole number from {least} to {most}.")


def _text(asked: Mapping[str, Any], key: str) -> str:
    if not isinstance(text := asked.get(key), str):
        raise HTTPException(400, f"{key} must be text.")
    return text


def _placed(window: Window) -> dict[str, str]:
    return {"x-window": json.dumps(window._asdict())}


def _json(content: Any) -> Response:
    # In ASCII, since a file's name need not be valid Unicode.
    return Response(
        json.dumps(content, allow_nan=False, separators=(",", ":")), media_type="application/json"
    )


def _constant(content: bytes, kind: str) -> Callable[[Request], Response]:
    return lambda _: Response(content, media_type=kind)
