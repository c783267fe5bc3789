"""The sections on what was found: the maps, the clusters, and how sure the labels are."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mixmod import plot
from mixmod._describe.layout import Grid, Summary, cluster_labels, column_label, counted
from mixmod._describe.summaries import heaviest
from mixmod.estimators._inspection import cluster_count, is_mixture, profile_of, random_rows, sample_rows
from mixmod.plot._axes import cluster_legend, plain, whole_ticks
from mixmod.plot._scatter import MAX_ROWS, plottable
from mixmod.report._figures import HALF, WHOLE, Picture, map_drawings, map_size, panels, picture
from mixmod.report._inputs import Curves, MapPreview, Tally

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_IMAGES = 24
_MOST_CURVES = 16
_MOST_DENSITIES = 6
Names = Sequence[Any] | None


class Part(NamedTuple):
    """A piece of a section. What is given appears in this order."""

    heading: str = ""
    text: str = ""
    pairs: Sequence[tuple[str, str]] = ()
    grid: Grid | None = None
    pictures: Sequence[Picture] = ()


class Section(NamedTuple):
    heading: str
    parts: Sequence[Part]


def _first(count: int, most: int, things: str) -> list[Part]:
    return [Part(text=f"These are the first {most} of {count:,} {things}.")] * (count > most)


def maps(images: Sequence[MapPreview], n_clusters: int, names: Names) -> Section:
    caption = "Each pixel's cluster, and the probability that it belongs to another. White is no data."
    parts = _first(len(images), _MOST_IMAGES, "images")
    for image in images[:_MOST_IMAGES]:
        lines, samples = image.labels.shape
        stacked = samples > 2 * lines
        size = WHOLE, 2 * map_size(image, WHOLE)[1] if stacked else map_size(image, HALF)[1]
        draw = partial(_both, map_drawings(image, n_clusters, names), (2, 1) if stacked else (1, 2))
        parts.append(Part(image.name, pictures=[panels(draw, caption, size)]))
    return Section("Maps", parts)


def _both(drawings: Sequence[Callable[..., Any]], shape: tuple[int, int], figure: "Figure") -> None:
    for draw, ax in zip(drawings, figure.subplots(*shape), strict=True):
        draw(ax=ax)


def clusters(fit: Any, summary: Summary, rows: Any, curves: Sequence[Curves], names: Names) -> Section:
    sample = None if rows is None else sample_rows(fit, rows, MAX_ROWS)
    profile = profile_of(fit)
    size = (WHOLE if len(curves) == 1 else HALF, 3.9)
    pictures = [picture(partial(_curves, one, names), _caption(one), size) for one in curves[:_MOST_CURVES]]
    if profile.contrasts and not curves:
        caption = "Each cluster's mean, or share of a level. What differs most is at the top."
        pictures.append(picture(partial(plot.profiles, fit, cluster_names=names), caption))
    if sample is not None and len(plottable(sample)) >= 2:
        caption = (
            "The two columns that tell the clusters apart best. Those that overlap here may differ in others."
        )
        pictures.append(picture(partial(plot.clusters, fit, rows, cluster_names=names), caption))
    if sample is not None and is_mixture(fit):
        ranked = list(dict.fromkeys(name for name, _ in profile.telling(1 if curves else 15)))
        for column in ranked[:_MOST_DENSITIES]:
            caption = f"{column_label(column)}: " + (
                "each level's fitted probability, divided among the clusters."
                if column in profile.categorical
                else "the data (grey), each cluster's density times its weight, and their sum (black)."
            )
            draw = partial(plot.density, fit, rows, columns=[column], cluster_names=names)
            pictures.append(picture(draw, caption, (HALF, 3.9 if curves else 3.0)))
    parts = [*_first(len(curves), _MOST_CURVES, "bands"), Part(pictures=pictures)] * bool(pictures)
    return Section("The clusters", parts + [Part("In numbers", grid=summary.grids["Clusters"])])


def _caption(curves: Curves) -> str:
    shaded = ", shaded one standard deviation either side" * (curves.spread is not None)
    return f"Each cluster's mean{shaded}."


def _curves(curves: Curves, names: Names, ax: "Axes") -> None:
    plot.spectra(curves.means, curves.positions, spread=curves.spread, cluster_names=names, ax=ax)
    ax.set(xlabel=plain(curves.position_label) or ax.get_xlabel(), ylabel=plain(curves.value_label))


def certainty(fit: Any, rows: Any, tally: Tally | None, names: Names, noun: str) -> Section:
    heading, n_clusters, remark = "How sure the labels are", cluster_count(fit), ""
    if tally is None:
        if rows is None:
            return Section(heading, [])
        block, chosen, n_rows = random_rows(rows, MAX_ROWS)
        own = getattr(fit, "predict_uncertainty", None)
        uncertainty = 1 - fit.predict_proba(block).max(1) if own is None else own(block)
        tally = Tally(n_clusters).add(fit.predict(block), uncertainty)
        remark = f"Counted on a random sample of the {n_rows:,} {noun}s. " * (len(chosen) < n_rows)
    if len(tally.counts) != n_clusters:
        raise ValueError(f"the tally has {len(tally.counts)} clusters, but the fit has {n_clusters}")
    sizes, total = tally.counts.sum(1), int(tally.counts.sum())
    if not total:
        return Section(heading, [Part(text=f"No {noun} has a label.")])
    sure, doubtful = tally.counts[:, 0], tally.counts[:, 4:].sum(1)
    text = (
        f"Of {counted(total, noun)}, {sure.sum() / total:.1%} are more than 95% sure of their cluster, and "
        f"{doubtful.sum() / total:.1%} at most 80% sure. "
        + f"Not labelled, for lack of data: {counted(tally.unlabelled, noun)}. "
        * bool(tally.unlabelled)
        + "These probabilities take the model to be right. They measure how far the clusters overlap, not "
        "whether they match real classes, and with many columns they tend to be too sure."
    )
    shown, omitted = heaviest(sizes)
    labels, lines = cluster_labels(n_clusters, names), []
    for k in shown:
        size = int(sizes[k])
        shares = (
            [f"{tally.uncertainty[k] / size:.3f}", f"{sure[k] / size:.1%}", f"{doubtful[k] / size:.1%}"]
            if size
            else ["–"] * 3
        )
        lines.append([labels[k], f"{size:,}", f"{size / total:.1%}", *shares])
    headings = ["cluster", f"{noun}s", "share", "mean uncertainty", "over 95% sure", "at most 80% sure"]
    grid = Grid(headings, lines, caption=remark + omitted, row_clusters=shown)
    caption = f"The {noun}s that are at most 95% sure, by uncertainty: the probability of any other cluster."
    pictures = (
        [picture(partial(_doubts, tally, names, noun), caption, (HALF, 3.0))] if sure.sum() < total else []
    )
    return Section(heading, [Part(text=text, grid=grid, pictures=pictures)])


def _doubts(tally: Tally, names: Names, noun: str, ax: "Axes") -> None:
    """The sure rows are left out, since their bar would dwarf the rest."""
    n_clusters, n_bins = tally.counts.shape
    last = max(n_bins // 2, int(np.flatnonzero(tally.counts.any(0))[-1]) + 1)
    counts, edges = tally.counts[:, 1:last], np.arange(1, last + 1) / n_bins
    for own, top, colour in zip(counts, counts.cumsum(0), plot.colours(n_clusters), strict=True):
        if own.any():
            ax.stairs(top, edges, baseline=top - own, fill=True, color=colour)
    whole_ticks(ax.yaxis)
    ax.set(xlabel="uncertainty", ylabel=f"{noun}s", xlim=(0, edges[-1]), ylim=(0, 1.05 * counts.sum(0).max()))
    cluster_legend(ax, n_clusters, names, outside=True)
