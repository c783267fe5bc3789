"""An image model's maps as GeoTIFF files, written a window of lines at a time."""

from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from mixmod._core.errors import listing
from mixmod._describe.colours import colours
from mixmod.estimators._base import check_fitted
from mixmod.images._image_mixture import ImageMixture
from mixmod.images._layers import as_layers
from mixmod.images._maps import Maps
from mixmod.io import Raster
from mixmod.io._paths import PathLike, protect_inputs
from mixmod.io.rasters._writer import Write, bands_writer, label_writer

#: The attributes of `Maps` that get a file each.
LAYERS = ("labels", "uncertainty", "novelty")


def write_maps(
    folder: PathLike, model: ImageMixture, images: Any, *, masks: Any = None, marks: Any = None
) -> list[Path]:
    """Label images, and write each one's maps as GeoTIFF on its own grid, in flat memory.

    The files are ``<name>_labels.tif``, ``<name>_uncertainty.tif`` and ``<name>_novelty.tif``, as from
    ``mixmod predict``. An array is called ``image``; give it a name and a place with `mixmod.io.Raster`.

    Args:
        folder: where to write. It is made if need be. A file is replaced only once its new map is whole.
        model: a fitted `ImageMixture`.
        images, masks, marks: as in `ImageMixture.fit`.

    Returns:
        The files that were written.

    Examples:
        >>> write_maps("out", default_mixture(scene, 6).fit(scene), scene)
    """
    with MapWriter(folder, model, images) as writer:
        for position, maps in all_windows(model, images, masks, marks):
            writer(position, maps)
    return writer.paths


class MapWriter(ExitStack):
    """Writes the files of `write_maps` while a model is being fitted, so that no pixel is labelled twice.

    The arguments are those of `write_maps`, except that the model need not be fitted yet.

    Attributes:
        paths: the files that are whole so far.

    Examples:
        >>> with MapWriter("out", model, scene) as writer:
        ...     model.fit(scene, on_window=writer)
    """

    def __init__(self, folder: PathLike, model: ImageMixture, images: Any) -> None:
        super().__init__()
        _check_model(model)
        self._model, self._rasters = model, named_rasters(images)
        self._files = [
            [Path(folder).expanduser() / name for name in map_files(each)] for each in self._rasters
        ]
        inputs = [path for raster in self._rasters for path in raster.files]
        protect_inputs([path for paths in self._files for path in paths], inputs)
        Path(folder).expanduser().mkdir(parents=True, exist_ok=True)
        self._open: dict[str, tuple[Path, Write]] = {}
        self.paths: list[Path] = []

    def __call__(self, position: int, maps: Maps) -> None:
        """Write the next window of the image at this position in the list."""
        raster = self._rasters[position]
        if maps.start == 0:
            self._open = {
                layer: (path, self._begin(layer, path, raster))
                for layer, path in zip(LAYERS, self._files[position], strict=True)
                if getattr(maps, layer) is not None
            }
        for layer, (_, write) in self._open.items():
            write(getattr(maps, layer))
        if maps.start + len(maps.labels) == raster.shape[0]:
            self.close()
            self.paths += [path for path, _ in self._open.values()]

    def _begin(self, layer: str, path: Path, raster: Raster) -> Write:
        if layer != "labels":
            return self.enter_context(bands_writer(path, raster, [layer]))
        names = self._model.names_ if len(self._model.marks_) else ()
        return self.enter_context(label_writer(path, raster, colours(self._model.n_components_), names))


def map_files(raster: Raster, suffix: str = "tif") -> list[str]:
    return [f"{raster.name}_{layer}.{suffix}" for layer in LAYERS]


def named_rasters(images: Any) -> list[Raster]:
    """One image or several, with names that can stand in those of files."""
    several = isinstance(images, list | tuple)
    rasters = [layers.raster for layers in as_layers(images)]
    for position, given in enumerate(images if several else [images]):
        if not isinstance(given, Raster):
            rasters[position].name = f"image_{position}" if several else "image"
    if unfit := [raster.name for raster in rasters if Path(raster.name).name != raster.name]:
        raise ValueError(f"the image name(s) {listing(unfit)} cannot be part of a file's; set another .name")
    counts = Counter(raster.name.casefold() for raster in rasters)
    if repeated := [name for name, count in counts.items() if count > 1]:
        raise ValueError(f"several images are called {listing(repeated)}; give each its own .name")
    return rasters


def all_windows(model: ImageMixture, images: Any, masks: Any, marks: Any) -> Iterator[tuple[int, Maps]]:
    """Each image's position and windows, as `ImageMixture.fit` hands them to ``on_window``."""
    _check_model(model)
    check_fitted(model)
    # Asking for all the windows first checks every image's bands before any is labelled.
    each = [
        model.windows(one.raster, mask=one.mask, marks=one.marks) for one in as_layers(images, masks, marks)
    ]
    return ((position, maps) for position, windows in enumerate(each) for maps in windows)


def _check_model(model: Any) -> None:
    if not isinstance(model, ImageMixture):
        raise TypeError(
            f"maps come from an ImageMixture, not a {type(model).__name__}; "
            "ImageMixture.from_fitted(model, image) makes one of a model that was fitted to rows of pixels"
        )
