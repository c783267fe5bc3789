"""The report as a whole."""

import os
from collections.abc import Sequence
from typing import Any

from mixmod._core.version import __version__
from mixmod._describe.html import render
from mixmod._storage.atomic import replacing
from mixmod.estimators._base import describe
from mixmod.estimators._inspection import cluster_count, is_mixture, mixture_of
from mixmod.report import _evidence, _results
from mixmod.report._inputs import Curves, MapPreview, Tally
from mixmod.report._results import Part, Section


def write_report(
    path: str | os.PathLike[str],
    fit: Any,
    *,
    title: str = "Mixture report",
    rows: Any = None,
    tally: Tally | None = None,
    maps: Sequence[MapPreview] = (),
    curves: Sequence[Curves] = (),
    cluster_names: Sequence[Any] | None = None,
    facts: Sequence[tuple[str, str]] = (),
    notices: Sequence[str] = (),
) -> None:
    """Write one HTML file that needs no network and no script. An earlier one is replaced only on success.

    Args:
        path: the file.
        fit: a fitted `Mixture`, `Search` or `Consensus`.
        title: the heading, such as the input's name.
        rows: rows as ``fit.predict`` takes them, so after any preprocessing. At most 20,000 are used.
        tally: the final labels of all rows or pixels, counted. By default, those predicted for ``rows``.
        maps: one for each image.
        curves: one for the mean spectra, or one for each band of a time series.
        cluster_names: a name for each cluster.
        facts: further lines on what was fitted, as (label, text): inputs, preprocessing, smoothing, seed.
        notices: warnings besides the fit's own. Repeats are shown once.
    """
    n_clusters, summary = cluster_count(fit), describe(fit, cluster_names)
    noun = "pixel" if maps else "row"
    columns = [Part("Columns", pairs=summary.blocks)] * bool(summary.blocks)
    sections = [
        Section("What was fitted", [Part(pairs=[*facts, *summary.facts]), *columns]),
        _results.maps(maps, n_clusters, cluster_names),
        _results.clusters(fit, summary, rows, curves, cluster_names),
        _results.certainty(fit, rows, tally, cluster_names, noun),
    ]
    if is_mixture(fit):
        mixture = mixture_of(fit)
        if hasattr(mixture, "draws_") or hasattr(mixture, "chain_"):
            sections.append(_evidence.intervals(mixture, cluster_names))
        if fit is not mixture:
            sections.append(_evidence.search(fit))
        split = hasattr(mixture, "splits_")
        sections.append(
            _evidence.splitting(mixture, cluster_names) if split else _evidence.convergence(mixture)
        )
    page = render(
        "report.html",
        __package__,
        title=title,
        lead=summary.title,
        warnings=list(dict.fromkeys([*notices, *summary.warnings])),
        sections=[section for section in sections if section.parts],
        version=__version__,
    )
    with replacing(path) as scratch:
        scratch.write_text(page, encoding="utf-8")
