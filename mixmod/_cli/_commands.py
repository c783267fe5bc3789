"""What ``fit``, ``predict`` and ``demo`` do, step by step."""

from contextlib import suppress
from typing import Any

from mixmod import Mixture, load
from mixmod._cli._blame import is_mistake
from mixmod._cli._cluster import connected, sending_rows
from mixmod._cli._demo import demo_job
from mixmod._cli._flags import Demo, Fit, Predict
from mixmod._cli._folder import MODEL, REPORT, SUMMARY, Folder
from mixmod._cli._job import Job
from mixmod._cli._opening import open_job
from mixmod._cli._recipe import Recipe
from mixmod._cli._results import in_brief, write_results
from mixmod._cli._terminal import Terminal
from mixmod._core.errors import warn
from mixmod._describe.layout import counted
from mixmod.estimators import Consensus, Search
from mixmod.estimators._base import Estimator, innermost
from mixmod.images import ImageMixture
from mixmod.io._paths import existing, protect_inputs
from mixmod.series._mixture import needs_series

_MOST_SAVED_LABELS = 1_000_000


def run(flags: Fit | Predict | Demo, terminal: Terminal) -> None:
    with Folder(flags.out) as folder:
        if isinstance(flags, Demo):
            job, fit = demo_job(flags.out)
            _fit(job, Recipe(fit), folder, terminal)
        elif isinstance(flags, Predict):
            with connected(flags.scheduler):
                _predict(flags, folder, terminal)
        else:
            recipe = Recipe(flags)
            with connected(flags.scheduler):
                is_dated = any(family.needs_series for family in recipe.families)
                _fit(open_job(flags, needs_series=is_dated), recipe, folder, terminal)
    terminal.say(f"Wrote {counted(len(folder.names), 'file')} to {folder.path}. Open {folder.path / REPORT}")


def _fit(job: Job, recipe: Recipe, folder: Folder, terminal: Terminal) -> None:
    flags = recipe.flags
    folder.plan([MODEL, SUMMARY, REPORT, *job.outputs], job.files)
    if flags.checkpoint is not None:
        protect_inputs([flags.checkpoint], job.files)
        if flags.checkpoint.resolve() in [(folder.path / name).resolve() for name in folder.names]:
            raise ValueError(f"--checkpoint {flags.checkpoint} is one of the results; name another file")
    model = job.prepare(recipe)
    terminal.say(job.description)
    # The many fits of a search or consensus are shared out whole, if their rows fit in memory.
    is_single = isinstance(model.estimator if isinstance(model, ImageMixture) else model, Mixture)
    try:
        with sending_rows(flags.scheduler is not None and (is_single or job.is_on_disk)):
            found = job.fit(model, folder.draft)
        folder.keep_only(job.outputs)
        write_results(folder, job, model, found, terminal.notices, flags.seed)
        text = in_brief(found, with_fit=True)
        _lightened(model).save(folder.draft / MODEL)
    except KeyboardInterrupt:
        raise KeyboardInterrupt(
            _rescued(job, model, folder) or "there was no model yet, and nothing was written"
        ) from None
    except Exception as error:
        if not is_mistake(error):  # A bug in drawing a report must not cost the user a long fit.
            with suppress(Exception):
                if where := _rescued(job, model, folder):
                    warn(where)
        raise
    folder.publish()
    terminal.say(text)


def _rescued(job: Job, model: Any, folder: Folder) -> str | None:
    """Save what has been fitted, if anything, and say where."""
    if not _is_fitted(model):
        return None
    job.annotate(model)
    return f"the best model so far is in {folder.rescue(_lightened(model))}; mixmod predict can use it"


def _predict(flags: Predict, folder: Folder, terminal: Terminal) -> None:
    file = existing(flags.model)
    if file.is_dir():
        file = existing(file / MODEL)
    model = load(file)
    if not _is_fitted(model):
        raise ValueError(f"{file.name} holds no fitted model")
    if not isinstance(model, Mixture | Search | Consensus | ImageMixture):
        raise ValueError(f"{file.name} holds a {type(model).__name__}, which predicts in Python only")
    job = open_job(flags, model, needs_series=needs_series(model))
    job.files.append(file)
    folder.plan([SUMMARY, REPORT, *job.outputs], job.files)
    terminal.say(job.description)
    found = job.label(model, folder.draft)
    folder.keep_only(job.outputs)
    write_results(folder, job, model, found, terminal.notices, None)
    folder.publish()
    terminal.say(in_brief(found, with_fit=False))


def _is_fitted(model: Any) -> bool:
    return isinstance(model, Estimator) and model.__sklearn_is_fitted__()


def _lightened(model: Any) -> Any:
    """The model without what belongs to this run alone: its checkpoint, and very many rows' labels."""
    fit = innermost(model)
    if getattr(getattr(fit, "labels_", None), "size", 0) > _MOST_SAVED_LABELS:
        for name in ("labels_", "probabilities_", "uncertainty_"):
            vars(fit).pop(name, None)
    for mixture in (fit, getattr(model, "estimator", None)):
        if isinstance(mixture, Mixture):
            mixture.checkpoint = None
    return model
