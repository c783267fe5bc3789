"""``mixmod mark``: a page for drawing marks, which docs/marking.md describes."""

import threading
import webbrowser
from dataclasses import fields, replace
from importlib.util import find_spec

from mixmod._cli._advice import in_flags
from mixmod._cli._flags import Fit, Mark
from mixmod._cli._folder import Folder
from mixmod._cli._images import ImageJob
from mixmod._cli._mark._file import NAME, MarksFile, drawing_of
from mixmod._cli._mark._scene import open_scenes
from mixmod._cli._mark._session import Session
from mixmod._cli._mark._worker import Worker
from mixmod._cli._opening import open_job
from mixmod._cli._overlays import Overlays
from mixmod._cli._recipe import Recipe
from mixmod._cli._series import ImageSeriesJob
from mixmod._cli._terminal import Terminal
from mixmod._core.errors import warn
from mixmod.io._paths import protect_inputs


def mark(flags: Mark, terminal: Terminal) -> None:
    """Serve the page until Ctrl-C, or until the page says stop."""
    if not all(map(find_spec, ("starlette", "uvicorn"))):
        raise ValueError("mixmod mark needs mixmod's extra 'mark': pip install starlette uvicorn")
    from mixmod._cli._mark._server import serving

    session = open_session(flags, terminal)
    try:
        with serving(session, not flags.no_browser) as address:
            terminal.say(address)
            terminal.say(f"Draw on that page. Each change is saved in {session.file.path}. Ctrl-C stops.")
            if not flags.no_browser:  # Starting some browsers does not return until they close.
                threading.Thread(target=webbrowser.open, args=(address,), daemon=True).start()
            Worker(session, terminal).work()
    except KeyboardInterrupt as stop:
        # Ctrl-C is the usual way to leave, unless it cuts Finish short.
        if session.finishing:
            cause = str(stop) or "no results were written"
            raise KeyboardInterrupt(f"{cause}; the marks are in {session.file.path}") from None
    if session.file.path.exists():
        terminal.say(f"The marks are in {session.file.path}. The same command carries on from them.")


def open_session(flags: Mark, terminal: Terminal) -> Session:
    """Read the images and any marks. Whatever can be refused before anyone has drawn is refused here."""
    with Folder(flags.out) as folder:
        path = folder.path / NAME
    given = Fit(**{each.name: getattr(flags, each.name) for each in fields(Fit)})
    fit = replace(given, marks=[path])
    if fit.checkpoint is not None:
        raise ValueError("--checkpoint resumes one fit, and here the marks change; use it with mixmod fit")
    recipe = Recipe(fit)
    recipe.counts(1 if fit.clusters else 2, "mark")
    others = [each for each in given.marks or () if each.expanduser().resolve() != path.resolve()]
    job = open_job(
        replace(given, marks=others), needs_series=any(each.needs_series for each in recipe.families)
    )
    if isinstance(job, ImageSeriesJob):
        raise ValueError(
            f"{job.name} is a time series; to draw on it with its dates as bands, add --no-series"
        )
    if not isinstance(job, ImageJob):
        hint = "; --stack makes a 2-D array an image" * (flags.inputs[0].suffix in (".npy", ".npz", ".mat"))
        raise ValueError(f"marks are drawn on images, and {flags.inputs[0].name} is a table{hint}")
    # A model for no marks, only to check the flags and to learn which bands they choose.
    unmarked = ImageJob(job.rasters, "", Overlays(job.overlays.masks, [None] * len(job.rasters)), fit)
    bands = unmarked.prepare(Recipe(replace(fit, clusters=fit.clusters or "2"))).bands
    protect_inputs([path], job.files)
    file = MarksFile(folder.path, job.rasters)
    saved = file.load()
    if saved is not None and others:
        warn(f"carrying on from {path}, so --marks is not used; to start from that, choose another --out")
    drawing = saved or drawing_of(job.rasters, job.overlays.marks, job.overlays.names)
    scenes = open_scenes(job.rasters, job.overlays.masks, bands)
    if not any(scene.usable.count(1) for scene in scenes):
        raise ValueError(f"every pixel of {job.name} is masked or has no data, so there is nothing to mark")
    if saved is None and drawing.names:
        file.save(drawing)
    return Session(fit, scenes, file, drawing, list(map(in_flags, terminal.notices)))
