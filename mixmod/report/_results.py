"""The sections on what was found: the clusters, and how sure the labels are."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mixmod import plot
from mixmod._describe.layout import Grid, Summary, cluster_labels, column_label, counted
from mixmod._describe.summaries import heaviest
from mixmod.estimators._inspection import is_mixture, profile_of, sample_rows
from mixmod.plot._axes import cluster_legend, plain, whole_ticks
from mixmod.plot._scatter import MAX_ROWS, plottable
from mixmod.report._figures import HALF, WHOLE, Picture, picture
from mixmod.report._findings import Curves, Findings, Tally

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_CURVES = 16
_MOST_DENSITIES = 6
_UNCHECKED = (
    "These probabilities take the model to be right, and measure only how far its clusters overlap. They do "
    "not cover whether the clusters match real classes, whether their number is right, or whether something "
    "belongs to none of them. With many columns they tend to be too sure."
)
_CALIBRATED = (
    "These probabilities are calibrated on held-out marks. They take every pixel to be of a marked class, so "
    "one of any other material can be sure of the wrong class; the novelty map shows those."
)
Names = Sequence[Any] | None


class Part(NamedTuple):
    """A piece of a section. What is given appears in this order."""

    heading: str = ""
    text: str = ""
    warnings: Sequence[str] = ()
    pairs: Sequence[tuple[str, str]] = ()
    grid: Grid | None = None
    pictures: Sequence[Picture] = ()


class Section(NamedTuple):
    heading: str
    parts: Sequence[Part]


def first_of(count: int, most: int, things: str) -> list[Part]:
    return [Part(text=f"These are the first {most} of {count:,} {things}.")] * (count > most)


def clusters(found: Findings, summary: Summary) -> Section:
    fit, rows, curves, names = found.fit, found.rows, found.curves, found.names
    sample = None if rows is None else sample_rows(fit, rows, MAX_ROWS, found.labels)
    profile = profile_of(fit)
    size = (WHOLE if len(curves) == 1 else HALF, 3.9)
    pictures = [picture(partial(_curves, one, names), _caption(one), size) for one in curves[:_MOST_CURVES]]
    if len(profile.contrasts) > 1 and not curves:
        caption = "Each cluster's mean, or share of a level. What differs most is at the top."
        pictures.append(picture(partial(plot.profiles, fit, cluster_names=names), caption))
    if sample is not None and len(plottable(sample)) >= 2:
        caption = (
            "The two columns that tell the clusters apart best. Those that overlap here may differ in others."
        )
        pictures.append(
            picture(partial(plot.clusters, fit, rows, labels=found.labels, cluster_names=names), caption)
        )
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
    parts = [*first_of(len(curves), _MOST_CURVES, "bands"), Part(pictures=pictures)] * bool(pictures)
    return Section("The clusters", parts + [Part("In numbers", grid=summary.grids["Clusters"])])


def _caption(curves: Curves) -> str:
    shaded = ", shaded one standard deviation either side" * (curves.spread is not None)
    return f"Each cluster's mean{shaded}."


def _curves(curves: Curves, names: Names, ax: "Axes") -> None:
    plot.spectra(curves.means, curves.positions, spread=curves.spread, cluster_names=names, ax=ax)
    ax.set(xlabel=plain(curves.position_label) or ax.get_xlabel(), ylabel=plain(curves.value_label))


def certainty(found: Findings) -> Section:
    heading, tally, names, noun = "How sure the labels are", found.tally, found.names, found.noun
    if tally is None:
        return Section(heading, [])
    n_clusters = len(tally.counts)
    sizes, total = tally.sizes, int(tally.counts.sum())
    if not total:
        return Section(heading, [Part(text=f"No {noun} has a label.")])
    sure, doubtful = tally.counts[:, 0], tally.counts[:, 4:].sum(1)
    text = (
        f"Of {counted(total, noun)}, {sure.sum() / total:.1%} are more than 95% sure of their cluster, and "
        f"{doubtful.sum() / total:.1%} at most 80% sure. "
        + f"Not labelled, for lack of data: {counted(tally.unlabelled, noun)}. " * bool(tally.unlabelled)
        + (_UNCHECKED if found.held_out is None else _CALIBRATED)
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
    grid = Grid(headings, lines, caption=omitted, row_clusters=shown)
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
