"""Opening a raster: which reader a path needs, and how single-band files become one image."""

import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from mixmod._core.errors import listing, warn
from mixmod.io._paths import PathLike, all_existing, natural_order
from mixmod.io.rasters._arrays import ARRAY_SUFFIXES, choose_variable, open_array
from mixmod.io.rasters._envi import binary_of, header_of, open_envi
from mixmod.io.rasters._gdal import DRIVERS, open_gdal
from mixmod.io.rasters._raster import Raster, raster_of
from mixmod.io.rasters._sources import Source, StackedSource, grid_difference

_FOLDER_SUFFIXES = (".tif", ".tiff", ".jp2", ".hdr", *ARRAY_SUFFIXES)
_NOT_BANDS = re.compile(r"(^|[_-])(labels|uncertainty|marks|mask|truth|gt)$", re.IGNORECASE)


def open_raster(
    path: PathLike | Iterable[PathLike],
    *,
    variable: str | None = None,
    bands_first: bool = False,
    nodata: float | None = None,
    resolution: float | None = None,
    keep_clouds: bool = False,
) -> Raster:
    """Open an image, leaving its pixels in the file until they are read.

    Args:
        path: an ENVI header or binary, a GeoTIFF, a .mat, .npy or .npz file; or a list of single-band
            files, in band order; or a folder of them, in the natural order of their names.
        variable: the array to read from a .mat or .npz file that holds several.
        bands_first: whether such an array, or a .npy file, is bands × rows × columns
            instead of rows × columns × bands. A 2-D array is one band.
    """
    paths = all_existing(path)
    folder = paths[0] if len(paths) == 1 and paths[0].is_dir() else None
    sources = [open_source(each, variable, bands_first) for each in (rasters_in(folder) if folder else paths)]
    return raster_of(stacked(sources, folder))


def open_source(path: Path, variable: str | None = None, bands_first: bool = False) -> Source:
    suffix = path.suffix.lower()
    if path.is_dir():
        raise ValueError(f"{path.name} is a folder, where the file of one band or image is needed")
    if suffix in ARRAY_SUFFIXES:
        return open_array(choose_variable(path, variable), bands_first)
    if suffix == ".hdr":
        return open_envi(path, binary_of(path))
    header = header_of(path)
    # .img is the usual ending of both ENVI and ERDAS files.
    if suffix in DRIVERS and not (suffix == ".img" and header):
        return open_gdal(path)
    if header:
        return open_envi(header, path)
    raise ValueError(
        f"{path.name} is not a GeoTIFF, .mat, .npy or .npz file, "
        f"and has no ENVI header {path.stem}.hdr beside it"
    )


def files_in(folder: Path, suffixes: Sequence[str] = _FOLDER_SUFFIXES) -> list[Path]:
    found = (path for path in folder.iterdir() if path.is_file() and not path.name.startswith("."))
    return sorted((path for path in found if path.suffix.lower() in suffixes), key=natural_order)


def rasters_in(folder: Path) -> list[Path]:
    """The images or bands in a folder, without the marks and results that people keep beside them."""
    found = files_in(folder)
    tiffs = {name for path in found if path.suffix.lower() in DRIVERS for name in (path.stem, path.name)}
    found = [path for path in found if path.suffix.lower() != ".hdr" or path.stem not in tiffs]
    extras = [path for path in found if _NOT_BANDS.search(path.stem)]
    if len(extras) == len(found):
        raise ValueError(f"the folder {folder.name} holds no GeoTIFF, ENVI, .mat, .npy or .npz image")
    if extras:
        warn(f"left out {listing(path.name for path in extras)} in {folder.name}: named as marks or results")
    return [path for path in found if path not in extras]


def stacked(sources: Sequence[Source], folder: Path | None = None) -> Source:
    """Single-band sources as one image, named after their folder or what their names share."""
    if len(sources) == 1:
        return sources[0]
    # Grids without georeferencing match any other, so compare with one that has it.
    reference = next((each for each in sources if each.georeference.transform is not None), sources[0])
    for source in sources:
        file = source.files[0].name
        if source.shape[2] != 1:
            raise ValueError(f"{file} has {source.shape[2]} bands, so it cannot be one band of an image")
        if difference := grid_difference(source, reference):
            raise ValueError(
                f"the bands {file} and {reference.files[0].name} are on different grids ({difference}); "
                "resample them to one grid, or give only the files that share one"
            )
    shared = re.sub(r"[^_. -]*$", "", os.path.commonprefix([source.name for source in sources]))
    name = folder.name if folder else shared.rstrip("_. -") or sources[0].files[0].parent.name
    image = StackedSource(name, sources)
    image.georeference, image.path = reference.georeference, folder or image.path
    image.bands = [
        replace(band, name=source.name[len(shared) :] or source.name)
        for band, source in zip(image.bands, sources, strict=True)
    ]
    return image
