"""A session as JSON for the page."""

import os
import shlex
import subprocess
from typing import Any

from mixmod._cli._flags import Fit, spelled
from mixmod._cli._mark._colours import presets
from mixmod._cli._mark._drawing import LONGEST_NAME, MOST_CLASSES
from mixmod._cli._mark._scene import Scene
from mixmod._cli._mark._session import Session
from mixmod._describe.colours import colours
from mixmod._describe.layout import counted


def setting(session: Session) -> dict[str, Any]:
    """What never changes."""
    return {
        "images": [_image(scene) for scene in session.scenes],
        "palette": (255 * colours(MOST_CLASSES)).round().astype(int).tolist(),
        "longest_name": LONGEST_NAME,
        "is_sampled": not all(scene.is_whole for scene in session.scenes),
        "file": str(session.file.path),
        "folder": str(session.file.path.parent.absolute()),
    }


def state(session: Session) -> dict[str, Any]:
    with session.lock:
        drawing, outcome = session.drawing, session.outcome
        preview = None if session.obstacle else outcome.preview
        classes = [
            {
                "key": key,
                "name": name,
                "pixels": drawing.counts[key],
                "rectangles": [boxes.tolist() for boxes in drawing.rectangles(key)],
                "spectrum": outcome.spectra.get(key) if session.usable.counts[key] else None,
            }
            for key, name in drawing.names.items()
        ]
        return {
            "version": session.version,
            "classes": classes,
            "messages": _messages(session),
            "can_undo": bool(session.earlier),
            "can_redo": bool(session.later),
            "can_finish": not (session.obstacle or session.unusable),
            "smooth": bool(session.flags.strength),
            "is_fitting": outcome.revision != session.revision and not session.obstacle,
            "fit": preview and {"revision": outcome.revision, **preview.facts},
            "closer": session.closer and {"version": session.closer[0], "image": session.closer[1]},
            "finishing": session.finishing,
            "finished": session.finished,
            "command": command_line(session.flags),
            "is_over": session.is_over,
        }


def command_line(flags: Fit) -> str:
    """The ``mixmod fit`` command that has these flags."""
    words = ["mixmod", "fit", *map(str, flags.inputs)]
    for name in (name for name in flags.given() if name != "inputs"):
        value = getattr(flags, name)
        for each in value if isinstance(value, list) else [value]:
            is_switch = isinstance(each, bool)
            words += [spelled(name if each else f"no_{name}")] if is_switch else [spelled(name), str(each)]
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)


def _image(scene: Scene) -> dict[str, Any]:
    raster = scene.raster
    return {
        "name": raster.name,
        "rows": raster.shape[0],
        "columns": raster.shape[1],
        "bands": raster.band_names,
        "numbers": (raster.bands + 1).tolist(),
        "wavelengths": None if raster.wavelengths is None else raster.wavelengths.tolist(),
        "units": raster.wavelength_units,
        "fitted": scene.fitted.tolist(),
        "presets": list(presets(raster).items()),
        "step": scene.overview.step,
        "map_step": scene.coarse.step,
    }


def _messages(session: Session) -> list[dict[str, str]]:
    drawing, outcome = session.drawing, session.outcome
    found = []
    if outcome.problem and outcome.revision == session.revision:
        found.append(("error", f"The map could not be made: {outcome.problem}."))
    if session.obstacle and drawing.names:
        found.append(("advice", session.obstacle))
    for key, name in drawing.names.items():
        lost = drawing.counts[key] - session.usable.counts[key]
        if key in session.unusable:
            text = f"“{name}” is marked only on pixels that are masked or have no data. Mark it elsewhere."
            found.append(("warning", text))
        elif lost:
            text = f"Masked or without data, and so not used: {counted(lost, 'marked pixel')} of “{name}”."
            found.append(("warning", text))
    empty = [f"“{name}”" for key, name in drawing.names.items() if not drawing.counts[key]]
    if empty and drawing.marked:
        has, it_is = ("has", "it is") if len(empty) == 1 else ("have", "they are")
        found.append(("advice", f"{', '.join(empty)} {has} no marks yet, so {it_is} not in the map."))
    found += [("notice", text) for text in (*outcome.warnings, *session.notices)]
    return [{"kind": kind, "text": text} for kind, text in found]
