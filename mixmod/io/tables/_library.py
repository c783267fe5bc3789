"""ENVI spectral libraries: a row for each spectrum, and a column for each wavelength."""

from pathlib import Path

import numpy as np
import pyarrow as pa

from mixmod._core.errors import warn
from mixmod.io.rasters._envi import described_bands, map_binary
from mixmod.io.rasters._envi_header import Header, binary_of, header_of
from mixmod.io.rasters._raster import raster_of
from mixmod.io.rasters._sources import ArraySource
from mixmod.io.tables._grid import Grid


def read_library(path: Path) -> Grid:
    header_path, binary = (
        (path, binary_of(path)) if path.suffix.lower() == ".hdr" else (header_of(path), path)
    )
    if header_path is None:
        raise FileNotFoundError(f"the header of the spectral library {path.name} is missing: {path.stem}.hdr")
    header = Header(header_path)
    stored = map_binary(header, header_path, binary)
    count, width, layers = stored.shape
    if layers != 1:
        raise ValueError(f"{header.name} has 'bands = {layers}'; a spectral library has 1")
    # The header's lists describe the samples of a line, so turn those into the bands of one column of pixels.
    source = ArraySource(
        stored.name, (count, 1, width), stored.dtype, (), lambda: stored.load(0, count).swapaxes(1, 2)
    )
    header.entries.pop("band names", None)
    source.bands = described_bands(header, width, stored.dtype)
    spectra = raster_of(source)
    if bad := width - spectra.shape[2]:
        warn(f"{path.name}: left out {bad} band{'s' * (bad > 1)} marked as bad")
    centres = spectra.wavelengths
    names = list(spectra.band_names) if centres is None else [f"{centre:.10g}" for centre in centres]
    columns = [pa.chunked_array([np.ascontiguousarray(values)]) for values in spectra.pixels[:].T]
    titles = header.words("spectra names")
    if len(titles) == count:
        names, columns = ["name", *names], [pa.chunked_array([titles], pa.string()), *columns]
    elif titles:
        warn(f"{header.name} has {len(titles)} spectra names for {count} spectra, so they are not used")
    return Grid(path.name, names, columns, lambda position: f"spectrum {position + 1}")
