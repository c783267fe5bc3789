"""The section on a map's accuracy, whose tables the terminal shows too."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mixmod._describe.layout import Summary, counted, numbers
from mixmod.images import Accuracy
from mixmod.plot._axes import INK, plain
from mixmod.report._figures import WHOLE, picture
from mixmod.report._findings import Findings
from mixmod.report._results import Part, Section

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_DRAWN = 24  # Beyond this many classes, the counts would not fit in a picture's cells.


def headline(found: Findings) -> list[str]:
    if (accuracy := found.accuracy) is None:
        return []
    noun = "held-out marked pixel" if accuracy is found.held_out else "reference pixel"
    return [f"The map is right on {accuracy.overall:.1%} of {counted(accuracy.n_pixels, noun)}."]


def class_hectares(accuracy: Accuracy, found: Findings) -> np.ndarray | None:
    """The area of each of the accuracy's classes, which is that of its cluster."""
    if found.hectares is None:
        return None
    clusters = accuracy.clusters
    return np.where(clusters < 0, 0.0, found.hectares[clusters])


def described(accuracy: Accuracy, found: Findings) -> Summary:
    """The accuracy's own summary, with areas on the ground, and the other estimate if there are two."""
    summary = accuracy.describe()
    if (hectares := class_hectares(accuracy, found)) is not None:
        grid = summary.grids["Classes"]
        rows = [[*row, area] for row, area in zip(grid.rows, numbers(hectares), strict=True)]
        grid = replace(grid, headings=[*grid.headings, "hectares"], rows=rows)
        summary = replace(summary, grids=summary.grids | {"Classes": grid})
    if found.held_out is not None and found.held_out is not accuracy:
        other = f"{found.held_out.overall:.1%} of {counted(found.held_out.n_pixels, 'pixel')}"
        summary = replace(summary, facts=[*summary.facts, ("on held-out marks", other)])
    return summary


def section(found: Findings) -> Section:
    if (accuracy := found.accuracy) is None:
        return Section("Accuracy", [])
    summary, confusion = described(accuracy, found), accuracy.confusion
    matrix = Part("Confusion matrix", grid=summary.grids["Confusion matrix"])
    if max(confusion.shape) <= _MOST_DRAWN:
        caption = (
            "Pixels by their class in the reference and in the map. The shade is their share of the row."
        )
        size = min(WHOLE, 3.5 + 0.5 * confusion.shape[1]), 1.8 + 0.3 * len(confusion)
        matrix = Part("Confusion matrix", pictures=[picture(partial(_matrix, confusion), caption, size)])
    text = (
        "Precision is the share of the pixels mapped as a class that belong to it. Recall is the share of a "
        "class's pixels that are mapped as it."
    )
    return Section(
        "Accuracy",
        [
            Part(text=f"{summary.title}.", pairs=summary.facts),
            Part("Classes", text, grid=summary.grids["Classes"]),
            matrix,
        ],
    )


def _matrix(confusion: pd.DataFrame, ax: "Axes") -> None:
    counts = confusion.to_numpy()
    shares = counts / counts.sum(axis=1, keepdims=True).clip(min=1)
    ax.pcolormesh(
        *(np.arange(size + 1) - 0.5 for size in counts.shape[::-1]), shares, cmap="Blues", vmin=0, vmax=1
    )
    for row, column in np.argwhere(counts):
        colour = "white" if shares[row, column] > 0.6 else INK
        ax.text(column, row, f"{counts[row, column]:,}", ha="center", va="center", color=colour, size="small")
    ax.set_xticks(
        range(counts.shape[1]),
        [plain(name, 24) for name in confusion.columns],
        rotation=35,
        ha="right",
        rotation_mode="anchor",
    )
    ax.set_yticks(range(len(counts)), [plain(name, 24) for name in confusion.index])
    ax.set(xlabel="map", ylabel="reference")
    ax.invert_yaxis()
