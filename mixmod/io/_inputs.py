"""Opening whatever a command was given: one table, or images with the same bands."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mixmod._core.errors import Advice, Option, listing
from mixmod.io._paths import PathLike, all_existing
from mixmod.io.products._finding import is_product_note
from mixmod.io.rasters._arrays import Variable, choose_variable
from mixmod.io.rasters._cubes import is_cube
from mixmod.io.rasters._envi_header import BINARY_SUFFIXES, header_of, is_library
from mixmod.io.rasters._gdal import DRIVERS
from mixmod.io.rasters._matching import with_same_bands
from mixmod.io.rasters._open import Opening, is_array, open_images, outside_products
from mixmod.io.rasters._quality import quality_called
from mixmod.io.rasters._raster import Raster, raster_of, source_of
from mixmod.io.tables._table import TABLE_SUFFIXES, read_table


@dataclass(frozen=True)
class Inputs:
    """Either ``table`` or ``rasters``; a sentence on how the files were taken; and every file read."""

    table: pd.DataFrame | np.ndarray | None
    rasters: list[Raster]
    description: str
    files: tuple[Path, ...]


def open_inputs(
    paths: PathLike | Iterable[PathLike],
    *,
    variable: str | None = None,
    bands_first: bool = False,
    stack: bool | None = None,
    nodata: float | None = None,
    resolution: float | None = None,
    keep_clouds: bool = False,
    **table_options: Any,
) -> Inputs:
    """Open one table, or any number of images, with the options of ``read_table`` or ``open_raster``.

    ``stack`` says whether single-band files are the bands of one image (True) or separate images
    (False); either way a 2-D array is then an image and not a table. By default they are bands if they
    share a grid or are named as bands. Each folder is decided on its own.
    """
    given = all_existing(paths)
    opening = Opening(variable, bands_first, nodata, resolution, keep_clouds)
    loose = outside_products(given)
    arrays = {path: choose_variable(path, variable) for path in loose if is_array(path)}
    flat = [path for path, each in arrays.items() if len(each.shape) < 3 and stack is None]
    tables = [path for path in loose if path in flat or is_table(path)]
    # `library.*` gives both the header and the binary.
    if tables and len({header_of(path) or path for path in given} if is_library(tables[0]) else given) > 1:
        hint = ("; if the arrays are the bands of one image, use ", Option("stack", True)) if flat else ()
        raise ValueError(Advice(f"{tables[0].name} is a table, and a table must be the only input", *hint))
    options = {
        key: value for key, value in table_options.items() if value is not None and value not in ((), [])
    }
    if options and (flat or not tables):
        raise ValueError(
            f"{listing(options)} can be used with CSV, xlsx and Parquet tables, not {given[0].name}"
        )
    if tables:
        for name, value in (
            ("nodata", nodata),
            ("resolution", resolution),
            ("keep_clouds", keep_clouds or None),
        ):
            if value is not None:
                raise ValueError(Advice(Option(name), f" applies to images, and {tables[0].name} is a table"))
        table = _array_table(arrays[tables[0]]) if flat else read_table(tables[0], **options)
        description = (
            f"{tables[0].name} is a table of {table.shape[0]:,} rows and {table.shape[1]:,} columns."
        )
        return Inputs(table, [], description, (tables[0],))

    rasters = with_same_bands([raster_of(image) for image in open_images(given, opening, stack, arrays)])
    _make_names_unique(rasters)
    files = tuple(path for raster in rasters for path in raster.files)
    return Inputs(None, rasters, " ".join(_describe(raster) for raster in rasters), files)


def is_table(path: Path) -> bool:
    suffix = path.suffix.lower()
    if (
        path.is_dir()
        or (suffix in DRIVERS and suffix != ".img")
        or is_array(path)
        or is_cube(path)
        or is_product_note(path)
    ):
        return False
    if suffix in (".hdr", ".sli") or (suffix not in TABLE_SUFFIXES and header_of(path)):
        return is_library(path)
    if suffix in (*TABLE_SUFFIXES, ".img"):
        return suffix != ".img"
    with path.open("rb") as stream:
        start = stream.read(4096)
    # Binary data with an ENVI ending is an image that lost its header, and is reported as one.
    return suffix not in BINARY_SUFFIXES or b"\0" not in start or start[:2] in (b"\xff\xfe", b"\xfe\xff")


def _array_table(variable: Variable) -> pd.DataFrame | np.ndarray:
    values = variable.load()
    if values.dtype.names and values.ndim == 1:
        return pd.DataFrame(np.asarray(values))
    if values.dtype.kind not in "biuf" or values.size == 0 or values.ndim == 0:
        raise ValueError(f"{variable} holds {values.dtype} of shape {values.shape}, not rows of numbers")
    return values.reshape(-1, 1) if values.ndim == 1 else values


def _make_names_unique(rasters: Sequence[Raster]) -> None:
    """Outputs are named after their images, on file systems that may ignore case."""
    for attempt in ("folder", "position"):
        counts = Counter(raster.name.lower() for raster in rasters)
        for position, raster in enumerate(rasters, 1):
            if counts[raster.name.lower()] > 1:
                folder = raster.files[0].parent.name
                raster.name = (
                    f"{folder}_{raster.name}" if attempt == "folder" else f"{raster.name}_{position}"
                )


def _describe(raster: Raster) -> str:
    rows, columns, bands = raster.shape
    text = f"{raster.name} is an image of {rows:,}×{columns:,} pixels and {bands} band{'s' * (bands > 1)}"
    if bad := sum(not quality_called(band.name or "") for band in source_of(raster).bands if not band.good):
        text += f", after leaving out {bad} marked as bad"
    return " ".join((f"{text}.", *raster.notes))
