"""Turning a drawing into a file or into part of a page, without pyplot."""

import base64
import io
import os
import warnings
from collections.abc import Callable
from typing import IO, TYPE_CHECKING, Any, NamedTuple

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


def save(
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
            save(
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
