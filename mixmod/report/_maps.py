"""An image's maps: on the page, and as PNG files."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mixmod._storage.atomic import replacing
from mixmod.plot._axes import plain
from mixmod.plot._maps import coloured, label_map, novelty_map, show, uncertainty_map
from mixmod.report._figures import HALF, WHOLE, panels, save
from mixmod.report._findings import MapPreview
from mixmod.report._results import Names, Part, Section, first_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_IMAGES = 24
_CAPTIONS = {
    "image": "The image has a colour for each third of its bands.",
    "marks": "The marks are drawn on the image in their clusters' colours.",
    "uncertainty": "Uncertainty is the probability that a pixel belongs to another cluster.",
    "novelty": "Novelty is how unlike every cluster a pixel is. Only 1% of the fitted pixels are above 1.",
}


def section(images: Sequence[MapPreview], n_clusters: int, names: Names) -> Section:
    parts = first_of(len(images), _MOST_IMAGES, "images")
    for image in images[:_MOST_IMAGES]:
        drawings = map_drawings(image, n_clusters, names)
        across = 1 if image.labels.shape[1] > 2 * image.labels.shape[0] else 2
        down = -(-len(drawings) // across)
        size = WHOLE, down * _height(image, WHOLE if across == 1 else HALF)
        caption = " ".join(
            [*(_CAPTIONS[each] for each in drawings if each in _CAPTIONS), "White is no data."]
        )
        drawn = panels(partial(side_by_side, drawings, across), caption, size)
        parts.append(Part(image.name * (len(images) > 1), pictures=[drawn]))
    return Section("Maps", parts)


def side_by_side(drawings: dict[str, Callable[..., Any]], across: int, figure: "Figure") -> None:
    for place, (title, draw) in enumerate(drawings.items(), 1):
        ax = draw(ax=figure.add_subplot(-(-len(drawings) // across), across, place))
        ax.set(xlabel="", ylabel="")
        ax.set_title(title.capitalize(), loc="left")


def map_drawings(image: MapPreview, n_clusters: int, names: Names) -> dict[str, Callable[..., Any]]:
    """What there is to draw, by its name. Each takes ``ax``."""
    shared: dict[str, Any] = {"n_clusters": n_clusters, "step": image.step}
    drawings: dict[str, Callable[..., Any]] = {}
    if image.picture is not None:
        drawings["image" if image.marks is None else "marks"] = partial(_picture, image, n_clusters)
    drawings["labels"] = partial(label_map, image.labels, cluster_names=names, **shared)
    drawings["uncertainty"] = partial(uncertainty_map, image.uncertainty, **shared)
    if image.novelty is not None:
        drawings["novelty"] = partial(novelty_map, image.novelty, step=image.step)
    return drawings


def _picture(image: MapPreview, n_clusters: int, ax: "Axes") -> "Axes":
    """In false colour; or in grey under its marks, whose colours would be lost among others."""
    pixels = np.array(image.picture)
    if image.marks is not None:
        pixels[..., :3] = 40 + 0.7 * pixels[..., :3].mean(axis=2, keepdims=True)
        pixels = np.where(image.marks[..., None] < 0, pixels, coloured(image.marks, n_clusters))
    show(ax, pixels, image.step)
    return ax


def _height(image: MapPreview, width: float) -> float:
    lines, samples = image.labels.shape
    return min(max(0.75 * width * lines / samples + 0.6, 2.5), 1.4 * width)


def write_pictures(folder: Path, image: MapPreview, n_clusters: int, names: Names = None) -> None:
    """Write each map as ``<name>_<map>.png``, with its legend or scale. All appear or none."""

    def titled(draw: Callable[..., Any], figure: "Figure") -> None:
        draw(ax=figure.add_subplot()).set_title(plain(image.name), loc="left")

    dpi = min(max(120, max(image.labels.shape) // 5), 200)  # Enough for a dot to each pixel.
    with ExitStack() as files:
        for layer, draw in map_drawings(image, n_clusters, names).items():
            if layer not in ("image", "marks"):
                scratch = files.enter_context(replacing(folder / f"{image.name}_{layer}.png"))
                save(partial(titled, draw), (8, _height(image, 8)), scratch, format="png", dpi=dpi)
