"""GeoTIFF and the other formats that rasterio decodes."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from mixmod._core.errors import warn
from mixmod.io._paths import reading
from mixmod.io.rasters._sources import Band, Georeference, Source, StackedSource, as_stored, check_size

# Naming the driver keeps GDAL from following a file that only points at other files or at URLs.
DRIVERS = {
    ".tif": "GTiff",
    ".tiff": "GTiff",
    ".jp2": "JP2OpenJPEG",
    ".png": "PNG",
    ".jpg": "JPEG",
    ".jpeg": "JPEG",
    ".img": "HFA",
}
# GDAL would otherwise keep up to 5% of the machine's memory in decoded blocks.
CACHE_BYTES = 64 * 2**20


@contextmanager
def dataset(name: str | Path, mode: str = "r", **options: Any) -> Iterator[Any]:
    """``rasterio.open``, with a small cache and no warning about images that have no georeferencing."""
    import rasterio

    with rasterio.Env(GDAL_CACHEMAX=CACHE_BYTES):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            opened = rasterio.open(name, mode, **options)
        with opened:
            yield opened


def georeference_of(opened: Any) -> Georeference:
    if not opened.transform.is_identity and not opened.transform.is_degenerate:
        return Georeference(opened.crs, opened.transform)
    points, crs = opened.gcps
    control = {"gcps": points, "rpcs": opened.rpcs}
    return Georeference(crs or opened.crs, None, {key: value for key, value in control.items() if value})


class GdalSource(Source):
    """One image of a file. The file is opened for each strip, so no handle is shared or left open."""

    def __init__(self, path: Path, address: str) -> None:
        self._path, self._address = path, address
        self._driver = DRIVERS[path.suffix.lower()]
        with reading(path, "a raster"), dataset(address, driver=self._driver) as opened:
            size = (opened.height, opened.width, opened.count)
            flags = [{flag.name for flag in band} for band in opened.mask_flag_enums]
            alpha = any("alpha" in band for band in flags)
            self._indexes = list(opened.indexes[:-1] if alpha else opened.indexes)
            self._masked = any("per_dataset" in band for band in flags)
            dtype = np.dtype("complex64" if "complex" in opened.dtypes[0] else opened.dtypes[0])
            facts = list(
                zip(opened.descriptions, opened.nodatavals, opened.scales, opened.offsets, strict=True)
            )
            tags = [
                {key.lower(): value for key, value in opened.tags(index).items()} for index in self._indexes
            ]
            bands = [
                Band(name, _wavelength(tag), as_stored(nodata, dtype), scale, offset)
                for (name, nodata, scale, offset), tag in zip(facts, tags, strict=False)
            ]
            files, tile_lines = [Path(name) for name in opened.files], opened.block_shapes[0][0]
            georeference, self.pages = georeference_of(opened), list(opened.subdatasets)
        check_size(path.name, size)
        super().__init__(path.stem, (*size[:2], len(bands)), dtype, files or [path], tile_lines)
        self.bands, self.georeference = bands, georeference
        self.wavelength_units = tags[0].get("wavelength_units")
        if alpha and self._alpha_is_data():
            warn(f"{path.name} calls band {size[2]} alpha, but it holds graded values, so it is read as data")
            name, nodata, scale, offset = facts[-1]
            self.bands.append(Band(name, None, as_stored(nodata, dtype), scale, offset))
            self._indexes.append(size[2])
            self.shape, self._masked = size, False

    def _alpha_is_data(self) -> bool:
        """GDAL calls the fourth band of any 8-bit image alpha. Real transparency is mostly all or none."""
        with reading(self._path, "a raster"), dataset(self._address, driver=self._driver) as opened:
            sample = opened.read(opened.count, out_shape=(min(opened.height, 64), min(opened.width, 64)))
        shown = sample[sample != 0]
        return bool(2 * np.isin(shown, (255, 65535)).sum() < shown.size)

    def load(self, start: int, stop: int) -> np.ndarray:
        window = ((start, stop), (0, self.shape[1]))
        with reading(self._path, "a raster"), dataset(self._address, driver=self._driver) as opened:
            stored = np.moveaxis(opened.read(self._indexes, window=window), 0, 2)
            if not self._masked:
                return stored
            hidden = opened.read_masks(1, window=window) == 0
        return np.ma.MaskedArray(stored, np.broadcast_to(hidden[..., None], stored.shape))


def _wavelength(tags: dict[str, str]) -> float | None:
    try:
        return float(tags["wavelength"])
    except (KeyError, ValueError):
        return None


def open_gdal(path: Path) -> Source:
    first = GdalSource(path, str(path))
    if len(first.pages) < 2:
        return first
    # Microscopes and cameras save one TIFF page per band; smaller pages are previews.
    pages = [GdalSource(path, address) for address in first.pages]
    bands = [page for page in pages if page.shape[:2] == first.shape[:2]]
    warn(
        f"{path.name} has {len(pages)} pages; the {len(bands)} of the first page's size are read as its bands"
    )
    return StackedSource(path.stem, bands)
