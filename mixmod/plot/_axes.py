"""What every picture shares: its axes, its legend, and users' names as plain text."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from mixmod._describe.colours import colours
from mixmod._describe.layout import cluster_labels, printable

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

INK = "#222222"
FAINT = "#d4d4d4"
_NOTE = "mixmod-note"
_LEGEND_ROWS = 20
_LEGEND_ENTRIES = 40


def axes(ax: "Axes | None") -> "Axes":
    """The given axes, or those of a new pyplot figure."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def plain(name: Any, width: int = 48) -> str:
    """A name that matplotlib draws as it is spelt, not as mathematics."""
    from matplotlib import rcParams

    text = printable(name, width)
    return text.replace("$", r"\$") if rcParams["text.parse_math"] else text


def whole_ticks(*each: "Axis") -> None:
    from matplotlib.ticker import MaxNLocator

    for axis in each:
        axis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))


def date_ticks(ax: "Axes") -> None:
    """Write the dates on the horizontal axis without repeating their year and month."""
    from matplotlib.dates import ConciseDateFormatter

    ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))


def name_ticks(ax: "Axes", places: Any, names: Sequence[Any]) -> None:
    """Write names along the horizontal axis, slanted if they would collide."""
    texts = [plain(name, 24) for name in names]
    slant: dict[str, Any] = {"rotation": 45, "ha": "right"} if len(texts) * max(map(len, texts)) > 45 else {}
    ax.set_xticks(places, texts, **slant)


def note(ax: "Axes", *remarks: str) -> None:
    """Say above the axes what was left out, in place of any earlier note."""
    for earlier in [child for child in ax.child_axes if child.get_gid() == _NOTE]:
        earlier.remove()
    if text := "; ".join(filter(None, remarks)):
        # As the label of a bare top axis, it makes matplotlib lift the user's title clear of it.
        top = ax.secondary_xaxis("top", gid=_NOTE)
        top.set_ticks([])
        top.spines["top"].set_visible(False)
        top.set_xlabel(text, loc="right", fontsize="small", color="#666666")


def legend(
    ax: "Axes", handles: Sequence["Artist"], labels: Sequence[str], title: str = "", outside: bool = False
) -> None:
    """A legend that stands beside the axes when it is long."""
    if len(handles) > _LEGEND_ENTRIES:
        title = f"{title} (first {_LEGEND_ENTRIES} of {len(handles):,})".strip()
        handles, labels = handles[:_LEGEND_ENTRIES], labels[:_LEGEND_ENTRIES]
    beside = outside or len(handles) > 6
    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1.01, 1)} if beside else {"loc": "best"}
    # The texts are set afterwards, because some releases skip a label that starts with an underscore.
    box = ax.legend(
        handles,
        ["-"] * len(handles),
        title=plain(title) or None,
        ncols=math.ceil(len(handles) / _LEGEND_ROWS),
        fontsize="small",
        title_fontsize="small",
        labelspacing=0.3,
        frameon=not beside,
        alignment="left",
        **place,
    )
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set_text(plain(label, 40))


def cluster_legend(
    ax: "Axes", n_clusters: int, cluster_names: Sequence[Any] | None, outside: bool = False
) -> None:
    from matplotlib.patches import Patch

    patches = [Patch(color=colour) for colour in colours(n_clusters)]
    legend(ax, patches, cluster_labels(n_clusters, cluster_names), "cluster", outside)
