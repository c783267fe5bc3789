"""Rows in two columns, coloured by cluster."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mixmod._core.contract.columns import positions_of
from mixmod._core.errors import check_number
from mixmod._describe.cluster_profile import Sample
from mixmod._describe.colours import colours
from mixmod._describe.layout import column_label
from mixmod.estimators._inspection import cluster_count, is_mixture, mixture_of, sample_rows
from mixmod.models import PointMass, Uniform
from mixmod.plot._axes import FAINT, INK, axes, cluster_legend, note, plain
from mixmod.plot._marginals import draws, ellipse, parts_by_cluster
from mixmod.plot._rows import labels_of, whole_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_ROWS = 20_000


def clusters(
    fit: Any,
    X: Any,
    *,
    columns: Sequence[Any] | None = None,
    labels: Any = None,
    groups: Any = None,
    level: float | None = 0.95,
    max_rows: int = MAX_ROWS,
    cluster_names: Sequence[Any] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Scatter the rows in two numeric columns, with an ellipse around each cluster.

    A row that lacks one of the two cells is a tick on the axis of the other.

    Args:
        fit: a fitted `Mixture`, `Search` or `Consensus`.
        X: the rows.
        columns: two names or positions. By default, the two that tell the clusters apart best.
        labels: (n,) the clusters to colour by, with -1 for grey. By default, the predicted ones.
        groups: as in `Mixture.fit`, to predict one cluster for the rows of a group.
        level: the share of each cluster's distribution inside its ellipse, or None for no ellipses.
            Where a fit cannot be sampled, or has covariates, it is the share of the cluster's rows.
            Background noise and a point mass have none.
        max_rows: beyond this many, a random sample is drawn, and the picture says so.
        cluster_names: a name for each cluster.
        ax: where to draw; by default, a new figure.
    """
    if level is not None:
        check_number("level", level, 0.01, 0.999)
    n_clusters, (labels, ungrouped) = cluster_count(fit), labels_of(fit, X, labels, groups)
    is_given = is_mixture(fit) and mixture_of(fit).component_.columns.covariates is not None
    sample = (whole_rows if is_given else sample_rows)(fit, X, max_rows, labels)
    positions = telling_pair(sample) if columns is None else numeric_pair(columns, sample.encoding)
    points, palette = sample.values[:, positions], colours(n_clusters)
    ax = axes(ax)
    incomplete = scatter(ax, points, np.vstack([palette, np.full(3, 0.7)])[sample.labels])
    if level is not None:
        if is_mixture(fit) and not is_given and not mixture_of(fit).component_.lacks("sample"):
            members = list(draws(mixture_of(fit), positions))
        else:
            members = [points[(sample.labels == k) & ~np.isnan(points).any(1)] for k in range(n_clusters)]
        parts = parts_by_cluster(mixture_of(fit)) if is_mixture(fit) else [None] * n_clusters
        for own, part, colour in zip(members, parts, palette, strict=True):
            if not isinstance(part, Uniform | PointMass) and (outline := ellipse(own, level)) is not None:
                rimmed(ax, outline[:, 0], outline[:, 1], colour)
    label_axes(ax, [sample.encoding.names[position] for position in positions])
    cluster_legend(ax, n_clusters, cluster_names)
    note(ax, sample.remark, incomplete, ungrouped, "" if level is None else f"ellipses hold {100 * level:g}%")
    return ax


def rimmed(ax: "Axes", x: np.ndarray, y: np.ndarray, colour: Any, **style: Any) -> None:
    """A line with a dark rim, which keeps it visible among points of its own colour."""
    from matplotlib.patheffects import withStroke

    rim = [withStroke(linewidth=1.1 + style.get("markeredgewidth", 1.3), foreground=INK, alpha=0.7)]
    ax.plot(x, y, color=colour, linewidth=1.3, path_effects=rim, **style)


def scatter(ax: "Axes", points: np.ndarray, colour: Any = FAINT) -> str:
    """Draw (n, 2) points, and return what there is to say of those with missing cells."""
    from matplotlib.colors import to_rgba_array

    # Rows often come sorted, and the last cluster would then hide the others.
    order = np.random.default_rng(0).permutation(len(points))
    shades = np.broadcast_to(to_rgba_array(colour), (len(points), 4))[order]
    points = points[order]
    seen, many = ~np.isnan(points), len(points) > 2_000
    both = seen.all(1)
    size = float(np.clip(20_000 / len(points), 3, 16))
    ax.scatter(
        points[both, 0],
        points[both, 1],
        c=shades[both],
        s=size,
        alpha=0.6 if many else 0.85,
        linewidths=0,
        rasterized=many,
    )
    for axis, marker, transform in ((0, "|", ax.get_xaxis_transform()), (1, "_", ax.get_yaxis_transform())):
        if (alone := seen[:, axis] & ~both).any():
            ticks = np.where(seen[alone], points[alone], 0.012)
            limits = ax.dataLim.frozen()  # The ticks' other coordinate is not in the data's units.
            ax.scatter(
                ticks[:, 0],
                ticks[:, 1],
                c=shades[alone],
                marker=marker,
                linewidths=0.8,
                transform=transform,
                rasterized=many,
            )
            ax.dataLim.set(limits)
            ax.update_datalim(ticks, updatex=axis == 0, updatey=axis == 1)
    ax.autoscale_view()
    lacking = {"one cell (ticks)": (seen.sum(1) == 1).sum(), "either cell": (~seen.any(1)).sum()}
    return ", ".join(f"{count:,} without {what}" for what, count in lacking.items() if count)


def label_axes(ax: "Axes", names: Sequence[Any]) -> None:
    for axis, name in zip((ax.xaxis, ax.yaxis), names, strict=False):
        axis.set_label_text(plain(column_label(name)))


def numeric_pair(columns: Sequence[Any], encoding: Any) -> list[int]:
    """The positions of two different numeric columns."""
    if isinstance(columns, str) or not np.iterable(columns) or len(columns) != 2:
        raise ValueError(f"columns must be a list of two names or positions, not {columns!r}")
    positions = positions_of(columns, encoding.names)
    for position in positions:
        if encoding.levels[position] is not None:
            name = encoding.names[position]
            raise ValueError(f"column {name!r} is categorical; draw it alone with density, or use profiles")
    if positions[0] == positions[1]:
        raise ValueError(f"columns must be two different columns, not {columns!r}")
    return positions


def plottable(sample: Sample) -> list[int]:
    """The numeric columns in which the sample has a value."""
    observed = ~np.isnan(sample.values).all(0)
    return [j for j, levels in enumerate(sample.encoding.levels) if levels is None and observed[j]]


def telling_pair(sample: Sample) -> list[int]:
    """The column that separates the clusters best, and the one that adds most to it.

    The second is judged by what the first cannot predict, or a spectrum would give neighbouring bands.
    """
    numeric = plottable(sample)
    if len(numeric) < 2:
        raise ValueError(
            f"a scatter plot needs two numeric columns, not {len(numeric)}; use density or profiles"
        )
    frame = pd.DataFrame(sample.values[:, numeric])
    frame = (frame - frame.mean()) / frame.std()

    def between(values: pd.DataFrame) -> np.ndarray:
        # A missing cell counts as average, so that a column with many is passed over.
        centres = values.fillna(0.0).groupby(sample.labels).transform("mean")
        return ((centres**2).mean() / ((values**2).mean() + 1e-3)).fillna(-1.0).to_numpy(copy=True)

    first = int(between(frame).argmax())
    slopes = frame.mul(frame[first], axis=0).mean()
    merit = between(frame - np.outer(frame[first], slopes))
    merit[first] = -np.inf
    return sorted([numeric[first], numeric[int(merit.argmax())]])
