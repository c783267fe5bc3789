"""Opening images: which reader a path needs, and which files make up one image."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Real
from pathlib import Path

from mixmod._core.errors import listing, warn
from mixmod.io._paths import PathLike, all_existing, natural_order
from mixmod.io.products._finding import (
    is_companion,
    looks_like_a_product,
    product_described_by,
    products_among,
    products_in,
)
from mixmod.io.products._product import Product, open_product
from mixmod.io.rasters._arrays import ARRAY_SUFFIXES, Variable, choose_variable, open_array
from mixmod.io.rasters._cubes import NETCDF_SUFFIXES, is_cube, open_cube
from mixmod.io.rasters._derived import at_resolution, masked_by_own_band, with_nodata
from mixmod.io.rasters._envi import open_envi, with_sidecar
from mixmod.io.rasters._envi_header import binary_of, header_of
from mixmod.io.rasters._gdal import DRIVERS, open_gdal
from mixmod.io.rasters._hdf5 import HDF5_SUFFIXES
from mixmod.io.rasters._raster import Raster, raster_of
from mixmod.io.rasters._sources import Source, grid_difference
from mixmod.io.rasters._stacking import stacked

_FOLDER_SUFFIXES = (".tif", ".tiff", ".jp2", ".hdr", *ARRAY_SUFFIXES)
# These usually lie beside the images that they were made from, so they count only in a folder of their own.
_OTHER_SUFFIXES = (".vrt", *NETCDF_SUFFIXES, *HDF5_SUFFIXES)
_NOT_BANDS = re.compile(r"(^|[_-])(labels|uncertainty|marks|mask|truth|gt)$", re.IGNORECASE)
_BAND_NAME = re.compile(r"(^|[_. -])(b|band)[_ -]?\d+a?($|[_. -])", re.IGNORECASE)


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
        path: a GeoTIFF, ENVI, VRT, NetCDF, HDF5, Zarr, .mat, .npy or .npz file; the folder of a Landsat
            or Sentinel-2 product; a list of single-band files, in band order; or a folder of them, in
            the natural order of their names. docs/files.md says what is read of each.
        variable: the array to read from a file that holds several.
        bands_first: whether an array without named axes is bands × rows × columns instead of
            rows × columns × bands. A 2-D array is one band.
        nodata: a value that means missing, besides the file's own. It is the value as stored, before scaling.
        resolution: the size of a pixel in metres. Larger pixels average the stored ones, and smaller
            ones repeat them. By default it is that of the file, or of a product's finest band.
        keep_clouds: whether to keep the cloud and shadow that a quality layer marks. Fill is always masked.
    """
    opening = Opening(variable, bands_first, nodata, resolution, keep_clouds)
    paths = all_existing(path)
    products, others = _split(paths)
    folder = others[0] if len(paths) == len(others) == 1 and _is_folder(others[0]) else None
    if len(products) + bool(others) > 1:
        names = listing([*(each.name for each in products), *(each.name for each in others)])
        raise ValueError(f"{names} are not one image; open each product by its own folder or metadata file")
    if products:
        return raster_of(opening.product(products[0]))
    sources = [opening.file(each) for each in (rasters_in(folder) if folder else paths)]
    return raster_of(opening.finish(stacked(sources, folder)))


@dataclass(frozen=True)
class Opening:
    """The keywords of `open_raster`, and the steps that apply them."""

    variable: str | None = None
    bands_first: bool = False
    nodata: float | None = None
    resolution: float | None = None
    keep_clouds: bool = False

    def __post_init__(self) -> None:
        if self.nodata is not None and (isinstance(self.nodata, bool) or not isinstance(self.nodata, Real)):
            raise ValueError(f"nodata must be a number, not {self.nodata!r}")

    def file(self, path: Path, array: Variable | None = None) -> Source:
        if is_cube(path):
            options = {
                "bands_first": self.bands_first,
                "nodata": self.nodata,
                "keep_clouds": self.keep_clouds,
            }
            return open_cube(path, self.variable, **options)
        if is_array(path):
            return with_nodata(
                open_array(array or choose_variable(path, self.variable), self.bands_first), self.nodata
            )
        return with_nodata(_open_image(path), self.nodata)

    def finish(self, image: Source) -> Source:
        """An image that is not a product, masked by its own quality band and on the grid asked for."""
        masked = masked_by_own_band(image, self.keep_clouds)
        if masked is image and all(looks_like_a_product(path.stem) for path in image.files):
            image.notes.append("Its values are as stored; the product's folder would be scaled and masked.")
        resampled = at_resolution(masked, self.resolution)
        if resampled is not masked:
            resampled.notes.append(f"It is resampled to pixels of {self.resolution:g} m.")
        return self._recorded(resampled)

    def product(self, product: Product) -> Source:
        return self._recorded(open_product(product, self.nodata, self.resolution, self.keep_clouds))

    def _recorded(self, image: Source) -> Source:
        image.options = {
            "nodata": None if self.nodata is None else float(self.nodata),
            "resolution": None if self.resolution is None else float(self.resolution),
            "keep_clouds": bool(self.keep_clouds),
        }
        if self.nodata is not None:
            image.notes.append(f"Cells stored as {self.nodata:g} are missing.")
        return image


def open_source(path: Path, variable: str | None = None, bands_first: bool = False) -> Source:
    """One file as it is, without the masking of a quality band or any resampling."""
    return Opening(variable, bands_first).file(path)


def _open_image(path: Path) -> Source:
    suffix = path.suffix.lower()
    if path.is_dir():
        raise ValueError(f"{path.name} is a folder, where the file of one band or image is needed")
    header, path = (path, binary_of(path)) if suffix == ".hdr" else (header_of(path), path)
    suffix = path.suffix.lower()
    # .img is the usual ending of both ENVI and ERDAS files.
    if suffix in DRIVERS and not (suffix == ".img" and header):
        return with_sidecar(open_gdal(path), header) if header else open_gdal(path)
    if header:
        return open_envi(header, path)
    if suffix in (".zip", ".tar", ".gz"):
        raise ValueError(f"{path.name} is an archive; unpack it first, and give the folder")
    raise ValueError(
        f"{path.name} is not a GeoTIFF, VRT, NetCDF, HDF5, Zarr, .mat, .npy or .npz file, "
        f"and has no ENVI header {path.stem}.hdr beside it"
    )


def is_array(path: Path) -> bool:
    """Whether this is a file of arrays whose axes have no names."""
    return path.is_file() and path.suffix.lower() in (*ARRAY_SUFFIXES, *HDF5_SUFFIXES) and not is_cube(path)


def _is_folder(path: Path) -> bool:
    return path.is_dir() and not is_cube(path)


def files_in(folder: Path, suffixes: Sequence[str] = _FOLDER_SUFFIXES) -> list[Path]:
    found = (path for path in folder.iterdir() if path.is_file() and not path.name.startswith("."))
    return sorted((path for path in found if path.suffix.lower() in suffixes), key=natural_order)


def rasters_in(folder: Path) -> list[Path]:
    """The images or bands in a folder, without the marks and results that people keep beside them."""
    found = files_in(folder) or files_in(folder, _OTHER_SUFFIXES)
    tiffs = {name for path in found if path.suffix.lower() in DRIVERS for name in (path.stem, path.name)}
    found = [path for path in found if path.suffix.lower() != ".hdr" or path.stem not in tiffs]
    extras = [path for path in found if _NOT_BANDS.search(path.stem)]
    if len(extras) == len(found):
        raise ValueError(
            f"the folder {folder.name} holds no satellite product, and no GeoTIFF, ENVI, NetCDF, HDF5, "
            ".mat, .npy or .npz image"
        )
    if extras:
        warn(f"left out {listing(path.name for path in extras)} in {folder.name}: named as marks or results")
    return [path for path in found if path not in extras]


def _products_of(path: Path) -> list[Product]:
    """The products in a folder or, if it has no images itself, in its folders; or of a metadata file."""
    if not _is_folder(path):
        return [product] if (product := product_described_by(path)) else []
    if (products := products_in(path)) or any(not _NOT_BANDS.search(each.stem) for each in files_in(path)):
        return products
    inner = sorted(filter(_is_folder, path.iterdir()), key=natural_order)
    return [product for folder in inner for product in products_in(folder)]


def _split(paths: Sequence[Path]) -> tuple[list[Product], list[Path]]:
    """The products that the paths stand for, and the paths that belong to none."""
    products, others = products_among([path for path in paths if path.is_file()]), []
    listed = list(products)
    for path in paths:
        if not any(is_companion(path, product) for product in listed):
            found = _products_of(path)
            products += found
            others += [] if found else [path]
    return products, others


def outside_products(paths: Sequence[Path]) -> list[Path]:
    """The paths that are no part of a product."""
    return _split(paths)[1]


def open_images(
    paths: Sequence[Path], opening: Opening, stack: bool | None, arrays: dict[Path, Variable]
) -> list[Source]:
    """Any number of images. ``stack`` is that of ``open_inputs``, and ``arrays`` are those chosen already."""
    products, others = _split(paths)
    if stack is False:
        # The layers of a product, if they were listed one by one, are then images too.
        listed = [each for each in products if set(each.images) <= set(paths)]
        others = [path for path in paths if path in others or any(path in each.images for each in listed)]
        products = [each for each in products if each not in listed]
    images = _grouped(
        [opening.file(path, arrays.get(path)) for path in others if not _is_folder(path)], None, stack
    )
    for folder in filter(_is_folder, others):
        images += _grouped([opening.file(path) for path in rasters_in(folder)], folder, stack)
    for folder in filter(_is_folder, paths):
        used = {path for each in products for path in (*each.images, *each.strays)}
        if folder not in others and (strays := [each.name for each in files_in(folder) if each not in used]):
            warn(f"left out {listing(strays)} in {folder.name}: not part of a product")
    return [*map(opening.finish, images), *map(opening.product, products)]


def _grouped(sources: Sequence[Source], folder: Path | None, stack: bool | None) -> list[Source]:
    # `scene.*` gives both the header and the binary of an ENVI image.
    sources = list({source.files[0]: source for source in sources}.values())
    if len(sources) < 2 or stack is False:
        return list(sources)
    named_as_bands = all(_BAND_NAME.search(source.name) for source in sources)
    if stack is None:
        if any(source.shape[2] > 1 for source in sources):
            return list(sources)
        one_grid = not any(grid_difference(source, sources[0]) for source in sources)
        if not (one_grid or named_as_bands):
            differing = next(source for source in sources if grid_difference(source, sources[0]))
            warn(
                f"{differing.files[0].name} and {sources[0].files[0].name} are on different grids "
                f"({grid_difference(differing, sources[0])}), so the files are taken as {len(sources)} "
                "separate single-band images and not as the bands of one"
            )
            return list(sources)
    if named_as_bands:
        # A shell puts B10 before B2; the order must not depend on how the files were listed.
        sources = sorted(sources, key=lambda source: natural_order(source.files[0]))
        scenes: dict[tuple[Path, str], list[Source]] = {}
        for source in sources:
            scenes.setdefault((source.files[0].parent, _BAND_NAME.split(source.name)[0]), []).append(source)
        if stack is None and len(scenes) > 1:
            return [stacked(bands) for bands in scenes.values()]
    return [stacked(sources, folder)]
