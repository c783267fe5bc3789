"""The report as a whole."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from mixmod._core.version import __version__
from mixmod._describe.html import render
from mixmod._storage.atomic import replacing
from mixmod.estimators._base import describe
from mixmod.estimators._inspection import cluster_count, is_mixture, mixture_of
from mixmod.images import ImageMixture
from mixmod.io import Raster
from mixmod.io._paths import protect_inputs
from mixmod.report import _accuracy, _covariates, _evidence, _maps, _results
from mixmod.report._findings import Findings
from mixmod.report._pixels import survey_images, without_pixels
from mixmod.report._results import Part, Section
from mixmod.report._rows import survey_rows


def write_report(
    path: str | os.PathLike[str],
    model: Any,
    X: Any = None,
    *,
    title: str = "Mixture report",
    groups: Any = None,
    masks: Any = None,
    marks: Any = None,
    truth: Any = None,
    cluster_names: Sequence[Any] | None = None,
) -> None:
    """Write one HTML page on a fit, which needs no network and no script.

    Args:
        path: the file. An earlier one is replaced only on success.
        model: a fitted `Mixture`, `Search`, `Consensus` or `ImageMixture`.
        X: what to label and draw: rows, a `Series`, or for an `ImageMixture` one or more images, which are
            read by windows. None describes the model alone.
        title: the heading.
        groups: for rows, as in `Mixture.fit`.
        masks, marks: for images, as in `ImageMixture.fit`.
        truth: for each image, None or (rows, columns) of a ground reference to score the map against,
            numbered as the marks are and with 0 for unknown. Marked pixels are not scored.
        cluster_names: a name for each cluster. By default, those of the marks.

    Examples:
        >>> write_report("report.html", mixture, frame, title="Penguins")
        >>> write_report("report.html", model, scene, marks=marks, truth=truth)
    """
    cluster_count(model)
    first = X[0] if isinstance(X, list | tuple) and X else X
    are_images = isinstance(model, ImageMixture) and len(getattr(first, "shape", ())) == 3
    unused = {"groups": groups} if are_images or X is None else {}
    unused |= {} if are_images else {"masks": masks, "marks": marks, "truth": truth}
    for name in (name for name, value in unused.items() if value is not None):
        raise ValueError(
            f"{name} needs X to be {'rows' if name == 'groups' else 'the images of an ImageMixture'}"
        )
    if are_images:
        images = X if isinstance(X, list | tuple) else [X]
        protect_inputs([path], [file for each in images if isinstance(each, Raster) for file in each.files])
        found = survey_images(model, X, masks, marks, truth)
    elif X is None:
        found = without_pixels(model) if isinstance(model, ImageMixture) else Findings(model)
    else:
        found = survey_rows(model, X, groups)
    write_page(path, found if cluster_names is None else replace(found, names=cluster_names), title)


def write_page(
    path: str | os.PathLike[str], found: Findings, title: str, warnings: Sequence[str] | None = None
) -> None:
    """``warnings`` take the place of the fit's own."""
    fit, names = found.fit, found.names
    summary = describe(fit, names)
    warnings = list(dict.fromkeys(summary.warnings if warnings is None else warnings))
    columns = [Part("Columns", pairs=summary.blocks)] * bool(summary.blocks)
    sections = [
        _maps.section(found.maps, cluster_count(fit), names),
        Section("Warnings", [Part(warnings=warnings)] * bool(warnings)),
        _accuracy.section(found),
        Section("What was fitted", [Part(pairs=[*found.facts, *summary.facts]), *columns]),
        _covariates.section(found),
        _results.clusters(found, summary),
        _results.certainty(found),
    ]
    if is_mixture(fit):
        mixture = mixture_of(fit)
        if hasattr(mixture, "draws_") or hasattr(mixture, "chain_"):
            sections.append(_evidence.intervals(mixture, names))
        if fit is not mixture:
            sections.append(_evidence.search(fit))
        split = hasattr(mixture, "splits_")
        sections.append(_evidence.splitting(mixture, names) if split else _evidence.convergence(mixture))
    page = render(
        "report.html",
        __package__,
        title=title,
        lead=" ".join([f"{summary.title}.", *_accuracy.headline(found)]),
        n_warnings=len(warnings),
        sections=[section for section in sections if section.parts],
        version=__version__,
    )
    with replacing(Path(path).expanduser()) as scratch:
        scratch.write_text(page, encoding="utf-8")
