"""Turning a drawing into a file or into part of a page, without pyplot."""

import base64
import io
import os
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import IO, TYPE_CHECKING, Any, NamedTuple

from mixmod import plot
from mixmod._storage.atomic import replacing
from mixmod.plot._axes import plain
from mixmod.report._inputs import MapPreview

if TYPE_CHECKING:
    from matplotlib.figure import Figure

HALF, WHOLE = 5.6, 11.4  # Widths in inches.
_STYLE = {
    "font.size": 9,
    "axes.labelpad": 7,
    "axes.spines.top": False,
    "axes.spines.right": False,
    # Names stay text, so they can be found and copied, and the browser has fonts for any script.
    "svg.fonttype": "none",
    "svg.hashsalt": "mixmod",
}


class Picture(NamedTuple):
    """A figure on the page. ``source`` is a data URI, or empty if it could not be drawn."""

    source: str
    caption: str
    whole: bool = False


def _save(
    draw: Callable[["Figure"], Any],
    size: tuple[float, float],
    file: IO[bytes] | os.PathLike[str],
    **options: Any,
) -> None:
    from matplotlib import style
    from matplotlib.figure import Figure

    # The caller's settings neither reach the picture nor are changed by it.
    with style.context(["default", _STYLE]):
        figure = Figure(size, layout="compressed")
        draw(figure)
        figure.savefig(file, bbox_inches="tight", **options)


def panels(draw: Callable[["Figure"], Any], caption: str, size: tuple[float, float]) -> Picture:
    """What ``draw`` puts on a figure. One that cannot be drawn says why, and the report goes on."""
    file = io.BytesIO()
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
            _save(
                draw,
                size,
                file,
                format="svg",
                dpi=150,
                metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")),
            )
    except ValueError as error:
        return Picture("", f"Not drawn ({error}): {caption}")
    return Picture(
        f"data:image/svg+xml;base64,{base64.b64encode(file.getvalue()).decode()}", caption, size[0] > HALF
    )


def picture(draw: Callable[..., Any], caption: str, size: tuple[float, float] = (HALF, 3.9)) -> Picture:
    """What ``draw(ax=...)`` puts on one pair of axes."""
    return panels(lambda figure: draw(ax=figure.add_subplot()), caption, size)


def map_drawings(
    maps: MapPreview, n_clusters: int, cluster_names: Sequence[Any] | None
) -> tuple[Callable[..., Any], Callable[..., Any]]:
    shared: dict[str, Any] = {"n_clusters": n_clusters, "step": maps.step}
    return (
        partial(plot.label_map, maps.labels, cluster_names=cluster_names, **shared),
        partial(plot.uncertainty_map, maps.uncertainty, **shared),
    )


def map_size(maps: MapPreview, width: float) -> tuple[float, float]:
    lines, samples = maps.labels.shape
    return width, min(max(0.75 * width * lines / samples + 0.6, 2.5), 1.4 * width)


def write_maps(
    labels_path: str | os.PathLike[str],
    uncertainty_path: str | os.PathLike[str],
    maps: MapPreview,
    n_clusters: int,
    *,
    cluster_names: Sequence[Any] | None = None,
) -> None:
    """Write an image's label map, with its legend, and its uncertainty map as PNG. Both appear or neither."""

    def titled(draw: Callable[..., Any], figure: "Figure") -> None:
        draw(ax=figure.add_subplot()).set_title(plain(maps.name), loc="left")

    dpi = min(max(120, max(maps.labels.shape) // 5), 200)  # Enough for a dot to each pixel.
    with replacing(labels_path) as first, replacing(uncertainty_path) as second:
        for draw, scratch in zip(map_drawings(maps, n_clusters, cluster_names), (first, second), strict=True):
            _save(partial(titled, draw), map_size(maps, 8), scratch, format="png", dpi=dpi)
