"""ENVI images: a text header beside a raw binary, or beside a TIFF.

GDAL pads a short binary with zeros and ignores ``bbl`` and the reflectance scale factor, so the
header is checked here and the binary is memory-mapped. GDAL reads the georeferencing and the .aux.xml.
"""

import math
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from mixmod._core.errors import warn
from mixmod.io._dates import date_in
from mixmod.io._paths import reading
from mixmod.io.rasters._envi_header import BINARY_SUFFIXES, Header, binary_of, is_envi
from mixmod.io.rasters._gdal import dataset, georeference_of
from mixmod.io.rasters._local import check_local
from mixmod.io.rasters._sources import (
    ArraySource,
    Band,
    Georeference,
    Source,
    as_stored,
    check_size,
    decode_alike,
)
from mixmod.io.rasters._tags import bands_of, combined, take_wavelengths_from_names

DATA_TYPES = {1: "u1", 2: "i2", 3: "i4", 4: "f4", 5: "f8", 12: "u2", 13: "u4", 14: "i8", 15: "u8"}
# The axes of the binary, slowest first, as positions in (rows, columns, bands).
INTERLEAVES = {"bsq": (2, 0, 1), "bil": (0, 2, 1), "bip": (0, 1, 2)}
_NO_VALUE = ("none", "null", "n/a", "na", "undefined")


def open_envi(header_path: Path, binary: Path) -> Source:
    header = Header(header_path)
    if header.is_library:
        raise ValueError(f"{binary.name} is a spectral library, which is a table of spectra and not an image")
    source = map_binary(header, header_path, binary)
    source.bands = described_bands(header, source.shape[2], source.dtype)
    source.wavelength_units = header.entries.get("wavelength units")
    source.class_names = header.words("class names")
    source.date = date_in(f"{source.name} {header.entries.get('acquisition time')}")
    first = _as_first_scaled(header, source.bands)
    notes = Path(f"{binary}.aux.xml")
    if notes.is_file() or _is_placed(header):
        check_local(binary)
        with reading(header_path, "ENVI georeferencing"), dataset(binary, driver="ENVI") as opened:
            source.georeference = georeference_of(opened)
            noted, units = bands_of(opened, source.dtype) if notes.is_file() else ([], None)
        if noted:
            source.files, source.wavelength_units = (*source.files, notes), source.wavelength_units or units
            source.bands = [_with_notes(header, *pair) for pair in zip(source.bands, noted, strict=True)]
    take_wavelengths_from_names(source)
    if not decode_alike(first, source.bands):
        source.first_reading = partial(source.with_bands, first)
    return source


def map_binary(header: Header, header_path: Path, binary: Path) -> Source:
    """The stored numbers, checked against the header's layout."""
    shape = (header.integer("lines"), header.integer("samples"), header.integer("bands"))
    dtype, offset = _data_type(header), header.integer("header offset", 0)
    for key in ("file compression", "major frame offsets", "minor frame offsets"):
        if header.entries.get(key, "").strip("0, "):
            raise ValueError(
                f"{header.name} sets '{key}', which is not supported; convert the image to GeoTIFF"
            )
    _check_length(header, binary, shape, dtype, offset)
    interleave = header.entries.get("interleave", "bsq" if shape[2] == 1 else "").lower()
    if interleave not in INTERLEAVES:
        raise ValueError(f"{header.name}: 'interleave' must be bsq, bil or bip, not {interleave!r}")

    name = binary.stem if binary.suffix.lower() in BINARY_SUFFIXES else header_path.stem
    make = partial(_map, binary, shape, dtype, offset, INTERLEAVES[interleave])
    return ArraySource(name, shape, dtype, (binary, header_path), make)


def _is_placed(header: Header) -> bool:
    return bool({"map info", "geo points", "rpc info"} & header.entries.keys())


def _with_notes(header: Header, band: Band, noted: Band) -> Band:
    """A band as GDAL has it, with an .aux.xml over the header, and with what GDAL leaves out."""
    # GDAL reads the word None as 0, and adds the wavelength to each name.
    mistaken = noted.nodata == 0 and header.entries.get("data ignore value", "").lower() in _NO_VALUE
    name = band.name or (noted.name if band.wavelength is None else None)
    wavelength = band.wavelength or noted.wavelength
    nodata = None if mistaken else noted.nodata
    return combined(replace(noted, name=name, wavelength=wavelength, nodata=nodata), band)


def with_sidecar(source: Source, header_path: Path) -> Source:
    """An image with what the ENVI header beside it adds, unless that header is another file's."""
    if not is_envi(header_path):
        return source
    header, path = Header(header_path), source.files[0]
    try:
        owner = binary_of(header_path)
    except (FileNotFoundError, ValueError):
        owner = None
    if owner != path and "tiff" not in header.entries.get("file type", "").lower():
        return source
    shape = tuple(header.integer(key, 0) for key in ("lines", "samples", "bands"))
    if shape != source.shape:
        sizes = ["×".join(map(str, each)) for each in (shape, source.shape)]
        warn(f"{header.name} describes {sizes[0]} values but {path.name} has {sizes[1]}, so it is not used")
        return source
    pairs = zip(source.bands, described_bands(header, shape[2], source.dtype), strict=True)
    described = source.with_bands([combined(*pair) for pair in pairs])
    described.files = (*source.files, header_path)
    if source.first_reading or not decode_alike(described.bands, source.bands):
        described.first_reading = source.as_first_read
    if all(band.wavelength is None for band in source.bands):
        described.wavelength_units = header.entries.get("wavelength units")
    described.class_names = header.words("class names")
    if source.georeference == Georeference() and _is_placed(header):
        described.georeference = _georeference_in(header)
    described.notes = [*source.notes, f"{header.name} describes its bands."]
    return described


def _georeference_in(header: Header) -> Georeference:
    """GDAL reads a header only beside a raw binary, so it is given one of a single pixel."""
    keys = ("map info", "projection info", "coordinate system string", "geo points", "rpc info")
    lines = [f"{key} = {{{header.entries[key]}}}" for key in keys if key in header.entries]
    with TemporaryDirectory() as folder:
        binary = Path(folder, "pixel.img")
        binary.write_bytes(bytes(2))
        text = "\n".join(["ENVI", "samples = 1", "lines = 1", "bands = 1", "data type = 2", *lines, ""])
        binary.with_suffix(".hdr").write_text(text, encoding="utf-8")
        with reading(Path(header.name), "ENVI georeferencing"), dataset(binary, driver="ENVI") as opened:
            return georeference_of(opened)


def _map(
    path: Path, shape: tuple[int, ...], dtype: np.dtype, offset: int, axes: tuple[int, ...]
) -> np.ndarray:
    with reading(path, "an ENVI binary"):
        stored = np.memmap(path, dtype, "r", offset, tuple(shape[axis] for axis in axes))
    return np.asarray(stored).transpose(np.argsort(axes))


def _data_type(header: Header) -> np.dtype:
    code, order = header.integer("data type"), header.integer("byte order", 0)
    if code not in DATA_TYPES:
        kind = "complex numbers" if code in (6, 9) else "no known type"
        raise ValueError(f"{header.name}: 'data type = {code}' means {kind}; a raster needs real numbers")
    if order > 1:
        raise ValueError(f"{header.name}: 'byte order' must be 0 or 1, not {order}")
    if "byte order" not in header.entries and code != 1:
        warn(f"{header.name} has no 'byte order'; it is read as 0, little-endian, as PCs write")
    return np.dtype("<>"[order] + DATA_TYPES[code])


def _check_length(header: Header, binary: Path, shape: tuple[int, ...], dtype: np.dtype, offset: int) -> None:
    rows, columns, bands = shape
    claimed, actual = offset + math.prod(shape) * dtype.itemsize, binary.stat().st_size
    sizes = (
        f"{binary.name} has {actual} bytes, but {header.name} describes {claimed} ({rows} lines × {columns} "
        f"samples × {bands} bands × {dtype.itemsize} bytes + offset {offset})"
    )
    if actual < claimed:
        raise ValueError(f"{sizes}; the binary is cut short or the header is wrong")
    check_size(header.name, shape)
    # Room for one more line, column or band means wrong dimensions, which would scramble the image.
    if actual - claimed >= (claimed - offset) // max(shape):
        raise ValueError(f"{sizes}; correct the header's dimensions, data type or offset")
    if actual > claimed:
        warn(f"{sizes}; the last {actual - claimed} bytes are not read")


def _linear(header: Header, kind: str, count: int) -> tuple[list[float], list[float]]:
    gains = header.numbers(f"{kind} gain values", count) or [1.0] * count
    offsets = header.numbers(f"{kind} offset values", count) or [0.0] * count
    if not np.isfinite([*gains, *offsets]).all():
        raise ValueError(f"{header.name}: gains and offsets must be finite")
    return gains, offsets


def _divisor(header: Header) -> float:
    (divisor,) = header.numbers("reflectance scale factor", 1) or [1.0]
    if not 0 < divisor < math.inf:
        raise ValueError(f"{header.name}: the reflectance scale factor must be above 0")
    return divisor


def _scaling(header: Header, count: int) -> tuple[list[float], list[float]]:
    """Gains and offsets. A header may state them in three ways, each complete, so only one is applied."""
    divisor = _divisor(header)
    for kind in ("data", "data reflectance"):
        gains, offsets = _linear(header, kind, count)
        if any(gain != 1 for gain in gains):
            if divisor != 1 and not np.allclose(np.multiply(gains, divisor), 1):
                warn(f"{header.name}: '{kind} gain values' are applied, and not 'reflectance scale factor'")
            return gains, offsets
        if any(offsets):
            break
    return [1 / divisor] * count, [offset / divisor for offset in offsets]


def _as_first_scaled(header: Header, bands: list[Band]) -> list[Band]:
    """Models saved in format 1 were given the data gains and the scale factor, one after the other."""
    divisor, (gains, offsets) = _divisor(header), _linear(header, "data", len(bands))
    scales = zip(bands, gains, offsets, strict=True)
    return [replace(band, scale=gain / divisor, offset=offset / divisor) for band, gain, offset in scales]


def described_bands(header: Header, count: int, dtype: np.dtype) -> list[Band]:
    good = header.numbers("bbl", count) or [1.0] * count
    if not any(good):
        raise ValueError(f"{header.name}: 'bbl' marks every band as bad (0); good bands are marked 1")
    gains, offsets = _scaling(header, count)
    has_none = header.entries.get("data ignore value", "").lower() in _NO_VALUE
    ignored = None if has_none else header.numbers("data ignore value", 1)
    nodata = as_stored(ignored[0], dtype) if ignored else None
    names, centres = header.words("band names"), None
    try:
        centres = header.numbers("wavelength", count)
    except ValueError as error:
        warn(f"{error}, so the wavelengths are not used")
    if names and len(names) != count:
        warn(f"{header.name} has {len(names)} band names for {count} bands, so they are not used")
        names = []
    return [
        Band(
            name=names[index] if names else None,
            wavelength=centres[index] if centres else None,
            nodata=nodata,
            scale=gains[index],
            offset=offsets[index],
            good=good[index] != 0,
        )
        for index in range(count)
    ]
