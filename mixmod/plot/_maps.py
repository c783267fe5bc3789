"""An image's labels, their uncertainty, and the novelty of its pixels."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from mixmod._core.errors import check_integer
from mixmod._describe.colours import colours
from mixmod.plot._axes import axes, cluster_legend, note, whole_ticks

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.image import AxesImage

MAX_SIDE = 1_000  # Matplotlib needs over 100 bytes for each pixel that it draws.
_MOST_NOVELTY = 2


def label_map(
    labels: Any,
    *,
    n_clusters: int | None = None,
    cluster_names: Sequence[Any] | None = None,
    step: int = 1,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw an image's clusters. Beyond 1,000 pixels a side it is thinned, and the picture says so.

    Args:
        labels: (lines, samples) integers from 0, and -1 or a mask where there are no data.
        n_clusters: how many the legend lists. By default, as many as there are names or labels.
        cluster_names: a name for each cluster.
        step: if ``labels`` is already ``full[::step, ::step]``, that step.
        ax: where to draw; by default, a new figure.
    """
    shown, step = _thinned("labels", labels, step)
    shown = np.where(np.isnan(shown), -1, shown)
    if n_clusters is None:
        n_clusters = max(int(shown.max()) + 1, 1) if cluster_names is None else len(cluster_names)
    wrong = (shown != shown.round()) | (shown < -1) | (shown >= check_integer("n_clusters", n_clusters))
    if wrong.any():
        raise ValueError(
            f"labels must be whole numbers from 0 to {n_clusters - 1}, or -1 for no data, "
            f"not {shown[wrong][0]:g}"
        )
    ax = axes(ax)
    show(ax, coloured(shown.astype(np.intp), n_clusters), step)
    cluster_legend(ax, n_clusters, cluster_names, outside=True)
    return ax


def uncertainty_map(
    uncertainty: Any, *, n_clusters: int | None = None, step: int = 1, ax: "Axes | None" = None
) -> "Axes":
    """Draw how unsure an image's labels are, thinned as by `label_map`.

    Args:
        uncertainty: (lines, samples) one minus the top probability; NaN or a mask where there are no data.
        n_clusters: ends the scale at 1 - 1/K, the most there can be. By default it ends at the greatest
            value, and no lower than 0.5, so that a sure map never looks unsure.
        step: if ``uncertainty`` is already ``full[::step, ::step]``, that step.
        ax: where to draw; by default, a new figure.
    """
    shown, step = _thinned("uncertainty", uncertainty, step)
    wrong = (shown < -1e-6) | (shown > 1 + 1e-6)
    if wrong.any():
        raise ValueError(f"uncertainty must be from 0 to 1, or NaN for no data, not {shown[wrong][0]:g}")
    most = (
        np.nan_to_num(shown).max() if n_clusters is None else 1 - 1 / check_integer("n_clusters", n_clusters)
    )
    ax = axes(ax)
    image = show(ax, shown, step, cmap="viridis", vmin=0, vmax=max(0.5, most))
    ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.04, 1)), label="uncertainty")
    return ax


def novelty_map(novelty: Any, *, step: int = 1, ax: "Axes | None" = None) -> "Axes":
    """Draw how unlike every cluster an image's pixels are, thinned as by `label_map`.

    The scale is the same for every image, from 0 for a typical pixel to 2, so that an image with nothing
    new in it stays dark.

    Args:
        novelty: (lines, samples) as in `mixmod.images.Maps`; NaN or a mask where there are no data.
        step: if ``novelty`` is already ``full[::step, ::step]``, that step.
        ax: where to draw; by default, a new figure.
    """
    shown, step = _thinned("novelty", novelty, step)
    ax = axes(ax)
    image = show(ax, shown.clip(0, 2 * _MOST_NOVELTY), step, cmap="magma", vmin=0, vmax=_MOST_NOVELTY)
    ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.04, 1)), label="novelty", extend="max")
    return ax


def _thinned(name: str, image: Any, step: int) -> tuple[np.ndarray, int]:
    """Floats with NaN for no data, and their step in the whole image. Only these are read from a memmap."""
    image = image if hasattr(image, "shape") and not hasattr(image, "columns") else np.asarray(image)
    if len(image.shape) != 2 or 0 in image.shape:
        raise ValueError(f"{name} must be lines by samples, not of shape {tuple(image.shape)}; reshape it")
    further = -(-max(image.shape) // MAX_SIDE)
    shown = np.ma.filled(np.ma.asarray(image[::further, ::further], dtype=np.float32), np.nan)
    return shown, further * check_integer("step", step)


def coloured(labels: np.ndarray, n_clusters: int) -> np.ndarray:
    """Labels as bytes of red, green, blue and opacity."""
    table = np.zeros((n_clusters + 1, 4), np.uint8)  # The last row, which -1 picks, stays transparent.
    table[:-1, :3], table[:-1, 3] = np.rint(255 * colours(n_clusters)), 255
    return table[labels]


def show(ax: "Axes", pixels: np.ndarray, step: int, **scale: Any) -> "AxesImage":
    lines, samples = pixels.shape[0] * step, pixels.shape[1] * step
    # Blending neighbours would make colours that belong to other clusters.
    image = ax.imshow(
        pixels,
        interpolation="nearest",
        interpolation_stage="data",
        origin="upper",
        extent=(-0.5, samples - 0.5, lines - 0.5, -0.5),
        aspect="equal" if 0.1 <= lines / samples <= 10 else "auto",
        **scale,
    )
    whole_ticks(ax.xaxis, ax.yaxis)
    ax.set(xlabel="sample", ylabel="line")
    ax.grid(False)
    note(ax, f"one pixel in {step} each way" * (step > 1), "stretched" * (ax.get_aspect() == "auto"))
    return image
