"""Writing labels or measurements on an image's grid as GeoTIFF, a window of lines at a time."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from mixmod._storage.atomic import replacing
from mixmod.io._paths import PathLike, protect_inputs
from mixmod.io.rasters._gdal import dataset
from mixmod.io.rasters._raster import Raster, source_of

MAX_LABELS = 65_535
# Higher levels take several times as long, and gain next to nothing on floats.
_COMPRESSION = {"compress": "deflate", "zlevel": 1, "bigtiff": "if_safer"}
Write = Callable[[ArrayLike], None]


def label_writer(
    path: PathLike, raster: Raster, colours: ArrayLike, names: Sequence[str] = ()
) -> AbstractContextManager[Write]:
    """A context that gives ``write(labels)``, to be called with whole lines from the top down.

    Labels run from 0, and are -1 where there is no data. ``colours`` has one RGB or RGBA row per cluster,
    as floats from 0 to 1 or integers from 0 to 255. The file is 8-bit with nodata 255, or 16-bit with nodata
    65535 beyond 255 clusters. It replaces ``path`` only once every line is written.
    """
    table = np.asarray(colours)
    if table.ndim != 2 or table.shape[1] not in (3, 4) or not 1 <= len(table) <= MAX_LABELS:
        raise ValueError(
            f"colours needs an RGB row for each of 1 to {MAX_LABELS} clusters, not {table.shape}"
        )
    table = np.rint(table * 255) if table.dtype.kind == "f" else table
    if not ((table >= 0) & (table <= 255)).all():
        raise ValueError("colours must be floats from 0 to 1, or integers from 0 to 255")
    dtype = np.dtype(np.uint8 if len(table) <= 255 else np.uint16)
    nodata = 256**dtype.itemsize - 1

    def encode(labels: np.ndarray) -> np.ndarray:
        if labels.dtype.kind not in "iu" or labels.min() < -1 or labels.max() >= len(table):
            raise ValueError(f"labels must be integers from 0 to {len(table) - 1}, or -1 for no data")
        stored = labels.astype(dtype)
        stored[labels < 0] = nodata
        return stored

    palette = {index: (*map(int, colour[:3]), 255) for index, colour in enumerate(table)}
    tags = {f"CLUSTER_{index}": str(name) for index, name in enumerate(names)}
    return _writer(path, raster, ["cluster"], dtype, nodata, encode, palette | {nodata: (0, 0, 0, 0)}, tags)


def bands_writer(path: PathLike, raster: Raster, band_names: Sequence[str]) -> AbstractContextManager[Write]:
    """Like ``label_writer``, for (lines, columns, bands) values: float32, with NaN for no data."""
    dtype = np.dtype(np.float32)
    return _writer(path, raster, band_names, dtype, np.nan, lambda values: values.astype(dtype), {}, {})


@contextmanager
def _writer(
    path: PathLike,
    raster: Raster,
    band_names: Sequence[str],
    dtype: np.dtype,
    nodata: float,
    encode: Callable[[np.ndarray], np.ndarray],
    palette: dict[int, tuple[int, ...]],
    tags: dict[str, str],
) -> Iterator[Write]:
    protect_inputs([path], raster.files)
    rows, columns, count = *raster.shape[:2], len(band_names)
    profile = {"height": rows, "width": columns, "count": count, "dtype": dtype.name, "nodata": nodata}
    profile |= source_of(raster).georeference.profile | _COMPRESSION
    line = 0

    def write(values: ArrayLike) -> None:
        nonlocal line
        given = np.atleast_3d(values)
        if given.shape[1:] != (columns, count):
            raise ValueError(
                f"{Path(path).name} has lines of {columns} pixels and {count} band(s), not {np.shape(values)}"
            )
        stop = line + len(given)
        if stop > rows:
            raise ValueError(f"{raster.name} has {rows} lines, but {stop} were given")
        if stop > line:
            file.write(np.moveaxis(encode(given), 2, 0), window=((line, stop), (0, columns)))
        line = stop

    with replacing(Path(path).absolute()) as scratch:
        sidecar = Path(f"{scratch}.aux.xml")
        try:
            with dataset(scratch, "w", driver="GTiff", **profile) as file:
                file.descriptions = tuple(band_names)
                file.update_tags(1, **tags)
                if palette:
                    file.write_colormap(1, palette)
                yield write
            if line < rows:
                raise ValueError(f"only {line} of the {rows} lines of {raster.name} were written")
            # GDAL flushes on closing and only logs a full disk, so read the end back.
            with dataset(scratch, driver="GTiff") as written:
                written.read(1, window=((rows - 1, rows), (0, columns)))
            # A CRS that GeoTIFF cannot hold goes in a sidecar, and an earlier one would override this file.
            if sidecar.exists():
                sidecar.replace(f"{path}.aux.xml")
            else:
                Path(f"{path}.aux.xml").unlink(missing_ok=True)
        finally:
            sidecar.unlink(missing_ok=True)
