"""Marks and masks: layers that lie on the grids of one or several images."""

import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from mixmod._core.errors import listing, warn
from mixmod._core.limits import MAX_COMPONENTS
from mixmod.io._dates import date_in
from mixmod.io._paths import PathLike, all_existing
from mixmod.io.rasters._arrays import ARRAY_SUFFIXES, choose_variable, open_array, variables_in
from mixmod.io.rasters._derived import Hidden, covers_same_ground, is_touched, on_grid_of
from mixmod.io.rasters._gdal import DRIVERS
from mixmod.io.rasters._open import files_in, open_source
from mixmod.io.rasters._quality import Quality, quality_called
from mixmod.io.rasters._raster import Raster, raster_of, source_of
from mixmod.io.rasters._sources import Source, grid_difference
from mixmod.io.vectors._shapes import SHAPE_SUFFIXES, Patch, image_called, read_shapes

_DISPUTED = -1
_SHAPEFILE_PARTS = (".dbf", ".shx", ".prj", ".cpg", ".qmd", ".qpj", ".qix", ".sbn", ".sbx")
_ENDING = re.compile(r"[_.-](marks?|masks?|truth|gt|labels?|roi)$", re.IGNORECASE)


def read_marks(
    path: PathLike | Iterable[PathLike],
    rasters: Raster | Sequence[Raster],
    *,
    variable: str | None = None,
    field: str | None = None,
    truth: bool = False,
) -> tuple[list[np.ndarray], list[str]]:
    """Read the patches that someone marked on some or all of several images.

    Args:
        path: a single-band raster or 2-D array of whole numbers with 0 for unmarked, a JSON file of
            rectangles, or polygons and points in a GeoPackage, shapefile or GeoJSON file; or a list or
            folder of such files. docs/files.md gives the formats.
        rasters: the images that the marks lie on.
        variable: the array to read from a .mat or .npz file that holds several, or a GeoPackage's layer.
        field: the property that names each feature's mark.
        truth: whether this is a ground reference to score a map against. A pixel that two of its classes
            claim is then left unmarked, with a notice; as a mark it would be an error.

    Returns:
        An int32 array of (rows, columns) for each image, with 0 for unmarked and 1 to K for the marks;
        and their K names. Numbered marks are in rising order, and named ones in order of appearance.
    """
    images = [rasters] if isinstance(rasters, Raster) else list(rasters)
    layers = [np.zeros(image.shape[:2], dtype=np.int32) for image in images]
    codes: dict[str, int] = {}
    numbered = True
    for patch in _patches(path, images, variable, field, named=True):
        numbered &= isinstance(patch.name, int)
        code = codes.setdefault(str(patch.name), len(codes) + 1)
        window = _window(layers, patch)
        clash = np.argwhere(patch.inside & (window != 0) & (window != code))
        if len(clash) and not truth:
            row, column = clash[0]
            raise ValueError(
                f"the marks {list(codes)[window[row, column] - 1]!r} and {str(patch.name)!r} overlap in "
                f"{len(clash)} pixels of {images[patch.image].name}, first at row {patch.top + row}, "
                f"column {patch.left + column}; a pixel can have only one mark"
            )
        window[patch.inside] = code
        window[tuple(clash.T)] = _DISPUTED
    if disputed := sum(np.count_nonzero(layer == _DISPUTED) for layer in layers if truth):
        warn(
            f"{disputed:,} pixels are in more than one class of the ground reference, and are left out of it"
        )
        layers = [layer.clip(min=0) for layer in layers]
    if not codes:
        raise ValueError(f"no pixel is marked in {listing(each.name for each in all_existing(path))}")
    names = sorted(codes, key=int) if numbered else list(codes)
    if names != list(codes):
        renumbered = np.zeros(len(codes) + 1, dtype=np.int32)
        renumbered[[codes[name] for name in names]] = np.arange(1, len(names) + 1)
        layers = [renumbered[layer] for layer in layers]
    for image, layer in zip(images, layers, strict=True):
        _check_for_nodata(image, layer, names)
    return layers, names


def _check_for_nodata(image: Raster, layer: np.ndarray, names: list[str]) -> None:
    lost = np.zeros(len(names) + 1, dtype=np.int64)
    for start, stop in image.windows():
        marked = np.flatnonzero(layer[start:stop])
        empty = np.isnan(image.pixels[marked + start * image.shape[1]]).all(axis=1)
        lost += np.bincount(layer[start:stop].ravel()[marked[empty]], minlength=len(lost))
    if lost.any():
        affected = listing(names[code - 1] for code in np.flatnonzero(lost))
        warn(f"{lost.sum()} marked pixels of {image.name} have no data, in the marks {affected}")


def read_mask(
    path: PathLike | Iterable[PathLike], rasters: Raster | Sequence[Raster], *, variable: str | None = None
) -> list[np.ndarray]:
    """A boolean (rows, columns) array for each image, True for the pixels to use.

    The files are those of ``read_marks``. A pixel is used if it is inside a shape, or is neither
    0 nor nodata. A file named as a QA_PIXEL or SCL layer is decoded, and leaves the pixels that are
    not fill, cloud or shadow. An image that has no mask is used whole.
    """
    images = [rasters] if isinstance(rasters, Raster) else list(rasters)
    masks = [np.zeros(image.shape[:2], dtype=bool) for image in images]
    covered = set()
    for patch in _patches(path, images, variable, None, named=False):
        _window(masks, patch)[patch.inside] = True
        covered.add(patch.image)
    if not any(mask.any() for mask in masks):
        raise ValueError("the mask leaves no pixel; it must be non-zero on the pixels to use")
    for position in sorted(set(range(len(images))) - covered):
        warn(f"the mask does not cover {images[position].name}, so all of that image is used")
        masks[position][:] = True
    return masks


def _window(layers: list[np.ndarray], patch: Patch) -> np.ndarray:
    height, width = patch.inside.shape
    return layers[patch.image][patch.top : patch.top + height, patch.left : patch.left + width]


def _patches(
    given: PathLike | Iterable[PathLike],
    images: list[Raster],
    variable: str | None,
    field: str | None,
    named: bool,
) -> Iterator[Patch]:
    if not images or not all(isinstance(image, Raster) for image in images):
        raise TypeError("rasters must be a Raster or a list of them; Raster(array) wraps an array")
    for path in _files(given, images):
        suffix = path.suffix.lower()
        if suffix in SHAPE_SUFFIXES:
            yield from read_shapes(path, images, variable, field, named)
        elif suffix in (".kml", ".kmz", ".gml", ".fgb", *_SHAPEFILE_PARTS):
            raise ValueError(
                f"{path.name} is not a format that marks are read from; give a .gpkg, .shp or .geojson"
            )
        elif suffix in ARRAY_SUFFIXES:
            # An archive may hold one array for each image, under the image's name.
            matching = [each for each in variables_in(path) if _owner(each.name, images) is not None]
            matching = [each for each in matching if len(each.shape) == 2 and variable is None]
            for each in matching or [choose_variable(path, variable, axes=(2, 3))]:
                label = each.name if matching else path.stem
                yield from _layer(open_array(each), str(each), label, images, named)
        else:
            source = open_source(path, variable)
            yield from _layer(source, path.name, source.name, images, named)


def _files(given: PathLike | Iterable[PathLike], images: list[Raster]) -> Iterator[Path]:
    own = {path for image in images for path in image.files}
    paths = all_existing(given)
    # `fields.*` gives every file of a shapefile.
    companions = {
        path.with_suffix(end) for path in paths if path.suffix == ".shp" for end in _SHAPEFILE_PARTS
    }
    for path in (path for path in paths if path not in companions):
        if not path.is_dir():
            yield path
            continue
        inside = files_in(path, (*DRIVERS, *ARRAY_SUFFIXES, *SHAPE_SUFFIXES, ".hdr"))
        inside = [
            each for each in inside if each not in own and each.with_suffix(".hdr") not in {*inside} - {each}
        ]
        if not inside:
            raise ValueError(f"the folder {path.name} holds no marks or masks")
        yield from inside


def _owner(label: str, images: list[Raster]) -> int | None:
    position = image_called(label, images)
    return image_called(_ENDING.sub("", label), images) if position is None else position


def _place(source: Source, where: str, label: str, images: list[Raster]) -> int:
    """The image that a layer belongs to: the one it is named after, or the only one on its grid."""
    owner = _owner(label, images)
    candidates = range(len(images)) if owner is None else [owner]
    fitting = [at for at in candidates if not grid_difference(source, source_of(images[at]))]
    fitting = fitting or [at for at in candidates if covers_same_ground(source, source_of(images[at]))]
    # The scenes of one tile share a grid, and their quality layers are named by date.
    if (date := date_in(label)) is not None:
        fitting = [at for at in fitting if images[at].date == date] or fitting
    if len(fitting) > 1:
        raise ValueError(
            f"{where} fits {listing(images[at].name for at in fitting)}; name it after its image, "
            f"as in {images[fitting[0]].name}_marks"
        )
    if not fitting:
        image = images[candidates[0]]
        swapped = source.shape[:2] == image.shape[1::-1] != image.shape[:2]
        raise ValueError(
            f"{where} is not on the grid of {image.name}{' or of any other image' * (len(candidates) > 1)}: "
            f"{grid_difference(source, source_of(image))}{'; its rows and columns may be swapped' * swapped}"
        )
    return fitting[0]


def _quality_of(source: Source, label: str) -> Quality | None:
    """A plain mask that was made from a quality layer often keeps its name, but has only yes and no."""
    quality, layer = quality_called(label) or quality_called(source.bands[0].name or ""), raster_of(source)
    for start, stop in layer.windows() if quality else ():
        if not np.isin(np.nan_to_num(layer.read(start, stop)), (0, 1, 255)).all():
            return quality
    return None


def _layer(source: Source, where: str, label: str, images: list[Raster], named: bool) -> Iterator[Patch]:
    if source.shape[2] != 1:
        raise ValueError(
            f"{where} has {source.shape[2]} bands; marks and masks have one band of whole numbers"
        )
    image = _place(source, where, label, images)
    grid = source_of(images[image])
    quality = None if named else _quality_of(source, label)
    if quality:
        warn(f"{where} is a quality layer. {quality.describe()}")
        hidden = raster_of(on_grid_of(Hidden(source, quality), grid))
        for start, stop in hidden.windows():
            yield Patch(1, image, start, 0, ~is_touched(hidden.read(start, stop)[..., 0]))
        return
    if grid_difference(source, grid):
        warn(f"{where} has pixels of another size than {grid.name}, so it is read at their centres")
    layer, seen = raster_of(on_grid_of(source, grid, average=False)), set()
    for start, stop in layer.windows():
        values = layer.read(start, stop)[..., 0]
        values[np.isnan(values)] = 0
        if not named:
            yield Patch(1, image, start, 0, values != 0)
            continue
        wrong = np.argwhere((values < 0) | (values != np.floor(values)) | np.isinf(values))
        if len(wrong):
            row, column = wrong[0]
            raise ValueError(
                f"{where} has {values[row, column]:g} at row {start + row}, column {column}; "
                "marks are whole numbers from 1, with 0 for unmarked"
            )
        numbers = [int(value) for value in np.unique(values[values > 0])]
        seen.update(numbers)
        if len(seen) > MAX_COMPONENTS:
            raise ValueError(f"{where} has more than {MAX_COMPONENTS:,} different values, too many for marks")
        for number in numbers:
            name = source.class_names[number] if number < len(source.class_names) else number
            yield Patch(name, image, start, 0, values == number)
