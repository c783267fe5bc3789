"""A search's candidates, compared."""

from itertools import cycle
from typing import TYPE_CHECKING, Any

import pandas as pd

from mixmod._core.errors import listing
from mixmod._describe.colours import colours
from mixmod._describe.layout import counted
from mixmod._describe.summaries import CRITERIA, brief, grid_keys
from mixmod.plot._axes import FAINT, INK, axes, legend, name_ticks, note, plain, whole_ticks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NAMED_LINES = 14


def criteria(
    search: Any, *, along: str | None = None, criterion: str | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw a criterion along one setting, with a line for each choice of the others. The winner is ringed.

    Failed and degenerate candidates leave gaps, and are counted. Lines beyond the best 14 are grey.

    Args:
        search: a fitted `Search`.
        along: the grid's key for the horizontal axis. By default ``"n_components"``, or the first key.
        criterion: ``"bic"``, ``"icl"``, ``"aic"`` or ``"held_out"``. By default, the search's own.
        ax: where to draw; by default, a new figure.
    """
    if not hasattr(search, "results_"):
        raise TypeError(f"criteria needs a fitted Search, not this {type(search).__name__}")
    results, criterion = search.results_, criterion or search.criterion
    keys = grid_keys(results)
    if criterion not in (measured := [name for name in CRITERIA if name in results]):
        raise ValueError(f"criterion must be one of {listing(measured)}, not {criterion!r}")
    along = along or ("n_components" if "n_components" in keys or not keys else keys[0])
    if along not in keys:
        raise ValueError(f"along must be a key of the grid ({listing(keys) or 'it has none'}), not {along!r}")
    others = [key for key in keys if key != along and results[key].nunique(dropna=False) > 1]
    numeric = pd.api.types.is_numeric_dtype(results[along]) and results[along].notna().all()
    places, names = results[along], []
    if not numeric:
        settings = results[along].sort_index().map(brief)
        names = list(settings.unique())
        places = settings.map(names.index)
    points = pd.DataFrame({"x": places, "y": results[criterion].where(results["status"] == "ok")})
    # The results are sorted best first, so the lines are too.
    lines = pd.Series([", ".join(map(brief, row)) for row in results[others].to_numpy(object)], results.index)
    ax, handles = axes(ax), []
    styles = zip(colours(_NAMED_LINES), cycle("osD^v"))
    for line in lines.unique():
        own = points.loc[lines.index[lines == line]].sort_values("x")
        colour, marker = next(styles, (FAINT, ""))
        style: dict[str, Any] = {"color": colour if others else INK, "zorder": 2 if marker else 1}
        handles += ax.plot(
            own["x"], own["y"], marker=marker or ".", markersize=4, linewidth=1.1 * numeric, **style
        )
    ax.plot(*points.loc[results.index[0]], "o", markersize=13, fillstyle="none", color=INK)
    if others:
        title = ", ".join(key.rpartition("__")[2] for key in others)
        legend(ax, handles[:_NAMED_LINES], list(lines.unique()[:_NAMED_LINES]), title, outside=True)
    if names:
        name_ticks(ax, range(len(names)), names)
    elif (places == places.round()).all():
        whole_ticks(ax.xaxis)
    ax.set(
        xlabel="clusters" if along == "n_components" else plain(along.rpartition("__")[2]),
        ylabel=f"{CRITERIA[criterion]} (lower is better)",
    )
    lost = results.loc[results["status"] != "ok", "status"].value_counts()
    grey = f"{counted(len(handles) - _NAMED_LINES, 'worse line')} in grey" * (len(handles) > _NAMED_LINES)
    note(ax, *(f"{count} {status}, not drawn" for status, count in lost.items()), grey)
    return ax
