"""A summary as plain values, and its layout for a terminal. The HTML templates read the same values."""

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from rich.cells import cell_len

from mixmod._describe.html import render

WIDTH = 100


class Text(str):
    """A string that shows as it prints."""

    def __repr__(self) -> str:
        return str(self)


@dataclass(frozen=True)
class Grid:
    """A table of finished text, whose first ``n_labels`` columns are words and the rest numbers.

    ``clusters`` gives the cluster that each column of numbers, or each row, is about.
    """

    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    n_labels: int = 1
    caption: str = ""
    column_clusters: Sequence[int] = ()
    row_clusters: Sequence[int] = ()


@dataclass(frozen=True)
class Summary:
    """What there is to say of a fit. ``facts`` and ``blocks`` are pairs of a label and a phrase."""

    title: str
    facts: Sequence[tuple[str, str]] = ()
    blocks: Sequence[tuple[str, str]] = ()
    grids: dict[str, Grid] = field(default_factory=dict)
    warnings: Sequence[str] = ()

    def text(self) -> Text:
        """For a terminal of 100 columns."""
        lines = [*_wrapped("", self.title), *_pairs(self.facts)]
        if self.blocks:
            lines += ["", "Columns", *_pairs(self.blocks)]
        for heading, grid in self.grids.items():
            lines += ["", heading, *_panels(grid), *_wrapped("  ", grid.caption)]
        if self.warnings:
            lines += [
                "",
                "Warnings",
                *(line for warning in self.warnings for line in _wrapped("  - ", warning)),
            ]
        return Text("\n".join(line.rstrip() for line in lines))

    def html(self) -> str:
        """A fragment for a notebook."""
        return render("summary.html", summary=self)


def printable(name: Any, width: int) -> str:
    """One line of at most ``width`` cells. The middle goes, since names often differ at their ends."""
    text = "".join(letter if letter.isprintable() else " " for letter in str(name))
    short, kept = text, width - 1
    while cell_len(short) > width:
        short, kept = f"{text[: kept - kept // 2]}…{text[len(text) - kept // 2 :]}", kept - 1
    return short


def column_label(name: Any) -> str:
    """A column's name, or for an array its position."""
    return f"column {name}" if isinstance(name, int) else str(name)


def cluster_labels(n_clusters: int, cluster_names: Sequence[Any] | None) -> list[str]:
    """Each cluster's number, with its name if that says more."""
    if cluster_names is None:
        return [str(k) for k in range(n_clusters)]
    if isinstance(cluster_names, str) or len(cluster_names) != n_clusters:
        raise ValueError(f"cluster_names must be a list of {n_clusters} names, one for each cluster")
    return [
        str(k) if name is None or str(name).lower() in ("", str(k), f"cluster {k}") else f"{k}: {name}"
        for k, name in enumerate(cluster_names)
    ]


def counted(count: float, noun: str) -> str:
    return f"{count:,.10g} {noun}{'' if count == 1 else 's'}"


def numbers(values: Any) -> list[str]:
    """Comparable values to the same precision: three or four digits, or more if they differ only later."""
    values = np.asarray(values, dtype=float)
    finite = values[np.isfinite(values)]
    if not finite.any():
        return ["0" if value == 0 else "–" for value in values]
    size, spread = np.abs(finite).max(), np.ptp(finite)
    magnitude = math.floor(math.log10(size))
    digits = 3 if size <= 1 else 4
    if spread > 1e-10 * size:
        digits = max(digits, magnitude - math.floor(math.log10(spread)) + 2)
    style = f"z,.{max(0, digits - 1 - magnitude)}f" if -4 <= magnitude < 12 else f".{digits - 1}e"
    return [format(value, style) if np.isfinite(value) else "–" for value in values]


def _wrapped(start: str, text: str) -> list[str]:
    text = printable(text, 10**6)
    width = WIDTH - cell_len(start)
    lines = textwrap.wrap(text, width, break_on_hyphens=False)
    if any(cell_len(line) > width for line in lines):  # Some scripts take two cells a letter.
        lines = textwrap.wrap(text, width // 2)
    return [(" " * cell_len(start) if number else start) + line for number, line in enumerate(lines)]


def _padded(text: str, width: int, left: bool) -> str:
    space = " " * (width - cell_len(text))
    return text + space if left else space + text


def _pairs(pairs: Sequence[tuple[str, str]]) -> list[str]:
    """Labels and phrases in two columns. A long label has its phrase beneath it."""
    width = max((cell_len(label) for label, _ in pairs if cell_len(label) <= 30), default=2)
    lines = []
    for label, phrase in pairs:
        if cell_len(label) > width:
            lines += _wrapped("  ", label)
            label = ""
        lines += _wrapped(f"  {_padded(printable(label, width), width, True)}  ", phrase)
    return lines


def _panels(grid: Grid) -> list[str]:
    """The table, continued underneath where it is too wide."""
    columns = []
    for position, cells in enumerate(zip(grid.headings, *grid.rows, strict=True)):
        is_label = position < grid.n_labels
        texts = [printable(cell, 60 // grid.n_labels if is_label else 24) for cell in cells]
        width = max(map(cell_len, texts))
        columns.append([f"  {_padded(text, width, is_label)}" for text in texts])
    labels = columns[: grid.n_labels]
    panels = [list(labels)]
    for column in columns[grid.n_labels :]:
        if sum(cell_len(cells[0]) for cells in [*panels[-1], column]) > WIDTH:
            panels.append(list(labels))
        panels[-1].append(column)
    return [line for panel in panels for line in ["", *map("".join, zip(*panel, strict=True))]][1:]
