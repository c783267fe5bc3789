"""What ``fit``, ``predict`` and ``demo`` do, step by step."""

from contextlib import nullcontext
from typing import Any

from mixmod import Mixture, datasets, load
from mixmod._cli._cluster import connected, sending_rows
from mixmod._cli._flags import Demo, Fit, Predict
from mixmod._cli._folder import MODEL, REPORT, SUMMARY, Folder
from mixmod._cli._images import ImageJob
from mixmod._cli._job import Job, Labelled, names_of, winner_of
from mixmod._cli._opening import open_job
from mixmod._cli._recipe import Recipe
from mixmod._cli._results import write_results
from mixmod._cli._terminal import Terminal
from mixmod._describe.layout import Grid, Summary, cluster_labels, counted
from mixmod.estimators._base import describe
from mixmod.images import ImageMixture
from mixmod.inference import Consensus, Search
from mixmod.io import Raster
from mixmod.io._inputs import Inputs
from mixmod.io._paths import existing, protect_inputs

_MOST_SAVED_LABELS = 1_000_000
_DEMO = (
    "Indian Pines is farmland in Indiana, seen by AVIRIS on 12 June 1992. This crop has 80×80 pixels and 200 "
    "bands. Data: Baumgardner, Biehl and Landgrebe, Purdue University (doi:10.4231/R7RX991C), CC BY 3.0."
)


def run(flags: Fit | Predict | Demo, terminal: Terminal) -> None:
    with Folder(flags.out) as folder:
        if isinstance(flags, Predict):
            _predict(flags, folder, terminal)
        elif isinstance(flags, Fit):
            recipe = Recipe(flags)
            with nullcontext() if flags.scheduler is None else connected(flags.scheduler):
                job = open_job(flags, needs_series=any(family.needs_series for family in recipe.families))
                _fit(job, recipe, folder, terminal)
        else:
            scene, fit = (
                datasets.load_indian_pines(),
                Fit(inputs=[], out=flags.out, clusters="8", smooth=True),
            )
            raster = Raster(
                scene.cube, name="indian_pines", wavelengths=scene.wavelengths, wavelength_units="nm"
            )
            _fit(ImageJob(Inputs(None, [raster], _DEMO, ()), fit), Recipe(fit), folder, terminal)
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
            labelled = job.fit(model, folder.draft)
        write_results(folder, job, model, labelled, terminal.notices, flags.seed)
        text = _described(model, labelled)
        _lightened(model).save(folder.draft / MODEL)
    except KeyboardInterrupt:
        if not _is_fitted(model):
            raise KeyboardInterrupt("there was no model yet, and nothing was written") from None
        job.annotate(model)
        path = folder.rescue(_lightened(model))
        raise KeyboardInterrupt(f"the best model so far is in {path}; mixmod predict can use it") from None
    folder.publish()
    terminal.say(text)


def _predict(flags: Predict, folder: Folder, terminal: Terminal) -> None:
    file = existing(flags.model)
    if file.is_dir():
        file = existing(file / MODEL)
    model = load(file)
    if not isinstance(model, Mixture | Search | Consensus | ImageMixture) or not _is_fitted(model):
        raise ValueError(f"{file.name} holds no fitted model")
    job = open_job(flags, model)
    job.files.append(file)
    folder.plan([SUMMARY, REPORT, *job.outputs], job.files)
    terminal.say(job.description)
    labelled = job.label(model, folder.draft)
    write_results(folder, job, model, labelled, terminal.notices, None)
    folder.publish()
    terminal.say(_sizes(model, labelled))


def _is_fitted(model: Any) -> bool:
    if isinstance(model, ImageMixture):
        return hasattr(model, "estimator_")
    return hasattr(winner_of(model), "n_components_")


def _lightened(model: Any) -> Any:
    """The model without what belongs to this run alone: its checkpoint, and very many rows' labels."""
    fit = winner_of(model)
    if getattr(getattr(fit, "labels_", None), "size", 0) > _MOST_SAVED_LABELS:
        for name in ("labels_", "probabilities_", "uncertainty_"):
            vars(fit).pop(name, None)
    for mixture in (fit, getattr(model, "estimator", None)):
        if isinstance(mixture, Mixture):
            mixture.checkpoint = None
    return model


def _described(model: Any, labelled: Labelled) -> str:
    """The fit in a few lines. Its warnings have lines of their own, and pixels are better seen in a map."""
    summary = describe(labelled.fit, names_of(model))
    facts = [*labelled.facts, *summary.facts]
    grids = {} if labelled.maps or labelled.curves else summary.grids
    brief = Summary(summary.title, facts, summary.blocks if grids else (), grids)
    return f"\n{brief.text()}\n\n{_sizes(model, labelled)}"


def _sizes(model: Any, labelled: Labelled) -> str:
    sizes, noun = labelled.tally.counts.sum(axis=1), "pixel" if labelled.maps else "row"
    named = zip(cluster_labels(len(sizes), names_of(model)), sizes, strict=True)
    rows = [[name, f"{size:,}", f"{size / max(1, sizes.sum()):.1%}"] for name, size in named]
    return Summary("", grids={"Labels": Grid(["cluster", f"{noun}s", "share"], rows)}).text().strip()
