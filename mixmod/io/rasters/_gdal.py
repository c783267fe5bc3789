"""GeoTIFF and the other formats that rasterio decodes."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mixmod._core.errors import warn
from mixmod.io._dates import date_in
from mixmod.io._paths import reading
from mixmod.io.rasters._local import check_local
from mixmod.io.rasters._sources import Georeference, Source, StackedSource, check_size
from mixmod.io.rasters._tags import bands_of, take_wavelengths_from_names

# Naming the driver keeps GDAL from following a file that only points at other files or at URLs.
DRIVERS = {
    ".tif": "GTiff",
    ".tiff": "GTiff",
    ".jp2": "JP2OpenJPEG",
    ".png": "PNG",
    ".jpg": "JPEG",
    ".jpeg": "JPEG",
    ".img": "HFA",
    ".vrt": "VRT",
}
# GDAL would otherwise keep up to 5% of the machine's memory in decoded blocks.
CACHE_BYTES = 64 * 2**20
# Behind `check_local`: no address is an allowed one, and no pixel function is Python.
_OFFLINE = {"CPL_VSIL_CURL_ALLOWED_FILENAME": "none", "GDAL_VRT_ENABLE_PYTHON": "NO"}
_OPAQUE = (1, 255, 32767, 65535)


@contextmanager
def dataset(name: str | Path, mode: str = "r", **options: Any) -> Iterator[Any]:
    """``rasterio.open``, with a small cache and no warning about images that have no georeferencing."""
    import rasterio

    with rasterio.Env(GDAL_CACHEMAX=CACHE_BYTES, **_OFFLINE):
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
    """One image of a file. The file is opened for each strip, so no handle is shared or left open.

    With ``as_first_read``, a band is transparency only where GDAL itself masks by it, and none is bad.
    """

    def __init__(self, path: Path, address: str, as_first_read: bool = False) -> None:
        self._path, self._address = path, address
        with self._opened() as opened:
            size = (opened.height, opened.width, opened.count)
            dtype = np.result_type(*("complex64" if "complex" in each else each for each in opened.dtypes))
            bands, units = bands_of(opened, dtype)
            flags = {flag.name for band in opened.mask_flag_enums for flag in band}
            self._masked = "per_dataset" in flags and "alpha" not in flags
            claimed = [
                at
                for at, (colour, band) in enumerate(zip(opened.colorinterp, bands, strict=True))
                if (colour.name == "alpha" or (band.name or "").lower() == "alpha") and size[2] > 1
            ]
            first_alpha = (
                [size[2] - 1] if "alpha" in flags and _is_transparency(opened, size[2], (255, 65535)) else []
            )
            self._alpha = [at for at in claimed if _is_transparency(opened, at + 1, _OPAQUE)][-1:]
            graded = [
                at for at in claimed if at not in self._alpha and opened.colorinterp[at].name == "alpha"
            ]
            files, tile_lines = [Path(name) for name in opened.files], opened.block_shapes[0][0]
            georeference, self.pages = georeference_of(opened), list(opened.subdatasets)
            taken = (
                f"{opened.tags().get('start_time')} {opened.tags(ns='IMAGERY').get('ACQUISITIONDATETIME')}"
            )
        check_size(path.name, size)
        if as_first_read:
            self._alpha, bands = first_alpha, [replace(band, good=True) for band in bands]
        self._indexes = [at + 1 for at in range(size[2]) if at not in self._alpha]
        super().__init__(path.stem, (*size[:2], len(self._indexes)), dtype, files or [path], tile_lines)
        self.bands = [bands[index - 1] for index in self._indexes]
        self.georeference, self.wavelength_units = georeference, units
        self.date = date_in(f"{path.stem} {taken}")
        take_wavelengths_from_names(self)
        if not any(band.good for band in self.bands):
            raise ValueError(
                f"{path.name}: the tag 'bbl' marks every band as bad (0); good bands are marked 1"
            )
        if self._alpha != first_alpha or not all(band.good for band in bands):
            self.first_reading = partial(GdalSource, path, address, True)
        self.notes += [f"Band {at + 1} is transparency, and masks the others." for at in self._alpha]
        for at in () if as_first_read else graded:
            warn(f"{path.name} calls band {at + 1} alpha, but it holds graded values, so it is read as data")

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        driver = DRIVERS[self._path.suffix.lower()]
        with reading(self._path, "a raster"), dataset(self._address, driver=driver) as opened:
            yield opened

    def load(self, start: int, stop: int) -> np.ndarray:
        window = ((start, stop), (0, self.shape[1]))
        with self._opened() as opened:
            if len(set(opened.dtypes)) == 1:
                layers = opened.read(self._indexes, window=window)
            else:  # The bands of a VRT may differ in type.
                layers = np.stack([opened.read(index, window=window) for index in self._indexes])
            shown = [opened.read(at + 1, window=window) for at in self._alpha]
            shown += [opened.read_masks(1, window=window)] if self._masked else []
        stored = np.moveaxis(layers, 0, 2)
        if not shown:
            return stored
        hidden = np.logical_or.reduce([each == 0 for each in shown])
        return np.ma.MaskedArray(stored, np.broadcast_to(hidden[..., None], stored.shape))


def _is_transparency(opened: Any, index: int, opaque: tuple[int, ...]) -> bool:
    """GDAL calls the fourth band of any 8-bit image alpha. Real transparency is mostly all or none."""
    sample = opened.read(index, out_shape=(min(opened.height, 64), min(opened.width, 64)))
    shown = sample[(sample != 0) & ~np.isnan(sample)]
    return bool(2 * max(np.count_nonzero(shown == value) for value in opaque) >= shown.size)


def open_gdal(path: Path) -> Source:
    check_local(path)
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
