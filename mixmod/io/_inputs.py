"""Opening whatever a command was given: one table, or images with the same bands."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mixmod._core.errors import listing, warn
from mixmod.io._paths import PathLike, all_existing, natural_order
from mixmod.io.rasters._arrays import ARRAY_SUFFIXES, Variable, choose_variable, open_array
from mixmod.io.rasters._envi import BINARY_SUFFIXES, header_of
from mixmod.io.rasters._gdal import DRIVERS
from mixmod.io.rasters._open import open_source, rasters_in, stacked
from mixmod.io.rasters._raster import Raster, raster_of, source_of
from mixmod.io.rasters._sources import Source, StackedSource, grid_difference
from mixmod.io.tables._table import TABLE_SUFFIXES, read_table

_BAND_NAME = re.compile(r"(^|[_. -])(b|band)[_ -]?\d+a?($|[_. -])", re.IGNORECASE)
_NANOMETRES = {"nm": 1, "nanometers": 1, "um": 1000, "µm": 1000, "micrometers": 1000, "microns": 1000}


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
    """Open one table, or any number of images. ``table_options`` go to ``read_table``.

    ``stack`` says whether single-band files are the bands of one image (True) or separate images
    (False); either way a 2-D array is then an image and not a table. By default they are bands if they
    share a grid or are named as bands. Each folder is decided on its own.
    """
    given = all_existing(paths)
    arrays = {
        path: choose_variable(path, variable)
        for path in given
        if path.is_file() and path.suffix.lower() in ARRAY_SUFFIXES
    }
    flat = [path for path, each in arrays.items() if len(each.shape) < 3 and stack is None]
    tables = [path for path in given if path in flat or is_table(path)]
    if tables and len(given) > 1:
        hint = "; if the arrays are the bands of one image, use stack=True (--stack)" if flat else ""
        raise ValueError(f"{tables[0].name} is a table, and a table must be the only input{hint}")
    options = {
        key: value for key, value in table_options.items() if value is not None and value not in ((), [])
    }
    if options and (flat or not tables):
        raise ValueError(
            f"{listing(options)} can be used with CSV, xlsx and Parquet tables, not {given[0].name}"
        )
    if tables:
        table = _array_table(arrays[tables[0]]) if flat else read_table(tables[0], **options)
        description = (
            f"{tables[0].name} is a table of {table.shape[0]:,} rows and {table.shape[1]:,} columns."
        )
        return Inputs(table, [], description, (tables[0],))

    loose = [
        open_array(arrays[path], bands_first) if path in arrays else open_source(path)
        for path in given
        if not path.is_dir()
    ]
    images = _images(loose, None, stack)
    for folder in filter(Path.is_dir, given):
        images += _images(
            [open_source(path, variable, bands_first) for path in rasters_in(folder)], folder, stack
        )
    rasters = with_same_bands([raster_of(image) for image in images])
    _make_names_unique(rasters)
    files = tuple(path for raster in rasters for path in raster.files)
    return Inputs(None, rasters, " ".join(_describe(raster) for raster in rasters), files)


def is_table(path: Path) -> bool:
    suffix = path.suffix.lower()
    if path.is_dir() or suffix in (*DRIVERS, *ARRAY_SUFFIXES, ".hdr"):
        return False
    if suffix in TABLE_SUFFIXES:
        return True
    if header_of(path):
        return False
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


def _images(sources: Sequence[Source], folder: Path | None, stack: bool | None) -> list[Source]:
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


def with_same_bands(rasters: Sequence[Raster]) -> list[Raster]:
    """Check that images can be clustered together, and keep the bands that are good in all of them."""
    first = rasters[0]
    for raster in rasters[1:]:
        counts = [source_of(each).shape[2] for each in (first, raster)]
        if counts[0] != counts[1]:
            raise ValueError(
                f"{first.name} has {counts[0]} bands but {raster.name} has {counts[1]}; "
                "images clustered together need the same bands"
            )
    common = reduce(np.intersect1d, (raster.bands for raster in rasters))
    if common.size == 0:
        raise ValueError(f"no band is marked good in all of {listing(raster.name for raster in rasters)}")
    if any(len(raster.bands) > len(common) for raster in rasters):
        warn(f"the images mark different bands as bad; the {len(common)} that are good in all are used")
        rasters = [raster.select(common) for raster in rasters]
    measured = [raster for raster in rasters if raster.wavelengths is not None]
    for raster in measured[1:]:
        check_wavelengths(raster, measured[0].wavelengths, measured[0].wavelength_units, measured[0].name)
    for raster in rasters[1:]:
        ours, theirs = rasters[0].band_names, raster.band_names
        from_files = all(isinstance(source_of(each), StackedSource) for each in (first, raster))
        if ours != theirs and (sorted(ours) == sorted(theirs) or from_files):
            at = next(index for index, name in enumerate(ours) if name != theirs[index])
            warn(f"band {common[at] + 1} is {ours[at]!r} in {first.name} but {theirs[at]!r} in {raster.name}")
    return list(rasters)


def check_wavelengths(raster: Raster, expected: np.ndarray | None, units: str | None, owner: str) -> None:
    """Refuse a raster whose bands lie nearer to other bands than to those of ``owner``, an image or model."""
    actual = raster.wavelengths
    if actual is None or expected is None:
        return
    if len(actual) != len(expected):
        raise ValueError(f"{owner} has {len(expected)} bands but {raster.name} has {len(actual)}")
    factors = [_NANOMETRES.get((each or "").lower()) for each in (raster.wavelength_units, units)]
    converted = actual * factors[0] / factors[1] if factors[0] and factors[1] else actual
    # Calibration drifts between flights by a small part of the band spacing.
    spacing = np.median(np.abs(np.diff(expected))) if len(expected) > 1 else np.inf
    wrong = np.flatnonzero(np.abs(converted - expected) > np.minimum(spacing / 2, 0.02 * np.abs(expected)))
    if wrong.size:
        at = wrong[0]
        raise ValueError(
            f"band {raster.bands[at] + 1} has wavelength {actual[at]:g} in {raster.name} but "
            f"{expected[at]:g} in {owner}; resample them to the same wavelengths"
        )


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
    if isinstance(source_of(raster), StackedSource):
        text += f", stacked from {listing(raster.band_names, 13)}"
    if bad := source_of(raster).shape[2] - bands:
        text += f", after leaving out {bad} marked as bad"
    return text + "."
