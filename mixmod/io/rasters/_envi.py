"""ENVI images: a text header beside a raw binary.

GDAL pads a short binary with zeros and ignores ``bbl`` and the reflectance scale factor, so the
header is checked here and the binary is memory-mapped. GDAL still reads the georeferencing.
"""

import math
import re
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from mixmod._core.errors import listing, warn
from mixmod.io._paths import reading
from mixmod.io.rasters._gdal import dataset, georeference_of
from mixmod.io.rasters._sources import ArraySource, Band, Source, as_stored, check_size

MAX_HEADER_BYTES = 16 * 2**20
BINARY_SUFFIXES = ("", ".img", ".dat", ".raw", ".bin", ".bil", ".bip", ".bsq", ".envi", ".hyspex", ".cube")
DATA_TYPES = {1: "u1", 2: "i2", 3: "i4", 4: "f4", 5: "f8", 12: "u2", 13: "u4", 14: "i8", 15: "u8"}
# The axes of the binary, slowest first, as positions in (rows, columns, bands).
INTERLEAVES = {"bsq": (2, 0, 1), "bil": (0, 2, 1), "bip": (0, 1, 2)}
_ENTRY = re.compile(r"^[ \t]*([^=;\n{}]+)=[ \t]*(?:\s*\{([^}]*)\}|(.*))", re.MULTILINE)


def header_of(binary: Path) -> Path | None:
    for base in (binary.name, binary.stem):
        for suffix in (".hdr", ".HDR"):
            if (header := binary.with_name(base + suffix)).is_file():
                return header
    return None


def binary_of(header: Path) -> Path:
    base = header.stem
    beside = sorted(path for path in header.parent.iterdir() if path.is_file() and path != header)
    found = [path for path in beside if path.name == base] or [
        path for path in beside if path.stem == base and path.suffix.lower() in BINARY_SUFFIXES
    ]
    if not found:
        raise FileNotFoundError(
            f"the binary of {header.name} is missing: expected {base} beside it, bare or ending in "
            f"{', '.join(BINARY_SUFFIXES[1:])}; if it has another ending, give the binary's path"
        )
    if len(found) > 1:
        raise ValueError(
            f"{header.name} could describe {listing(path.name for path in found)}; give the binary"
        )
    return found[0]


class _Header:
    def __init__(self, path: Path) -> None:
        self.name = path.name
        if path.stat().st_size > MAX_HEADER_BYTES:
            raise ValueError(
                f"{self.name} is above {MAX_HEADER_BYTES // 2**20} MiB, too large for an ENVI header"
            )
        raw = path.read_bytes()
        try:
            text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        except UnicodeDecodeError:
            text = raw.decode("latin-1")
        if not text.lstrip().upper().startswith("ENVI"):
            raise ValueError(f"{self.name} is not an ENVI header: its first line is not 'ENVI'")
        text = "\n".join(line for line in text.splitlines() if not line.lstrip().startswith(";"))
        self.entries: dict[str, str] = {}
        for key, braced, plain in _ENTRY.findall(text):
            if plain.startswith("{"):
                raise ValueError(f"{self.name}: the brace after '{key.strip()}' is never closed")
            self.entries[" ".join(key.lower().replace("_", " ").split())] = (braced or plain).strip()

    def words(self, key: str) -> list[str]:
        text = self.entries.get(key, "").rstrip(", \n")
        return [word.strip() for word in text.split(",")] if text else []

    def numbers(self, key: str, count: int) -> list[float] | None:
        words = self.entries.get(key, "").replace(",", " ").split()
        if not words:
            return None
        if len(words) != count:
            raise ValueError(f"{self.name}: '{key}' has {len(words)} values where {count} should be")
        try:
            return [float(word) for word in words]
        except ValueError as error:
            raise ValueError(f"{self.name}: '{key}' must hold numbers ({error})") from None

    def integer(self, key: str, default: int | None = None) -> int:
        text = self.entries.get(key)
        if not text and default is not None:
            return default
        if not text:
            raise ValueError(f"{self.name} has no '{key}' line, which an ENVI header needs")
        if not re.fullmatch(r"\+?[0-9]{1,30}(\.0*)?", text):
            raise ValueError(f"{self.name}: '{key}' must be a whole number of at least 0, not {text!r}")
        return int(text.split(".")[0])


def open_envi(header_path: Path, binary: Path) -> Source:
    header = _Header(header_path)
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
    source = ArraySource(name, shape, dtype, (binary, header_path), make)
    source.bands = _bands(header, shape[2], dtype)
    source.wavelength_units = header.entries.get("wavelength units")
    source.class_names = header.words("class names")
    if all(band.wavelength is None for band in source.bands):
        _wavelengths_from_names(source)
    if "map info" in header.entries or "geo points" in header.entries:
        with reading(header_path, "ENVI georeferencing"), dataset(binary, driver="ENVI") as opened:
            source.georeference = georeference_of(opened)
    return source


def _map(
    path: Path, shape: tuple[int, ...], dtype: np.dtype, offset: int, axes: tuple[int, ...]
) -> np.ndarray:
    with reading(path, "an ENVI binary"):
        stored = np.memmap(path, dtype, "r", offset, tuple(shape[axis] for axis in axes))
    return np.asarray(stored).transpose(np.argsort(axes))


def _data_type(header: _Header) -> np.dtype:
    code, order = header.integer("data type"), header.integer("byte order", 0)
    if code not in DATA_TYPES:
        kind = "complex numbers" if code in (6, 9) else "no known type"
        raise ValueError(f"{header.name}: 'data type = {code}' means {kind}; a raster needs real numbers")
    if order > 1:
        raise ValueError(f"{header.name}: 'byte order' must be 0 or 1, not {order}")
    if "byte order" not in header.entries and code != 1:
        warn(f"{header.name} has no 'byte order'; it is read as 0, little-endian, as PCs write")
    return np.dtype("<>"[order] + DATA_TYPES[code])


def _check_length(
    header: _Header, binary: Path, shape: tuple[int, ...], dtype: np.dtype, offset: int
) -> None:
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


def _bands(header: _Header, count: int, dtype: np.dtype) -> list[Band]:
    good = header.numbers("bbl", count) or [1.0] * count
    if not any(good):
        raise ValueError(f"{header.name}: 'bbl' marks every band as bad (0); good bands are marked 1")
    gains = header.numbers("data gain values", count) or [1.0] * count
    offsets = header.numbers("data offset values", count) or [0.0] * count
    (divisor,) = header.numbers("reflectance scale factor", 1) or [1.0]
    if not (divisor > 0 and np.isfinite([divisor, *gains, *offsets]).all()):
        raise ValueError(f"{header.name}: gains and offsets must be finite, and the scale factor above 0")
    ignored = header.numbers("data ignore value", 1)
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
            scale=gains[index] / divisor,
            offset=offsets[index] / divisor,
            good=good[index] != 0,
        )
        for index in range(count)
    ]


def _wavelengths_from_names(source: Source) -> None:
    """GDAL writes wavelengths only as band names, such as '376.44 Nanometers'."""
    pattern = re.compile(r"(\d+\.?\d*) ?(nanometers|micrometers|nm|um)", re.IGNORECASE)
    matches = [match for band in source.bands if (match := pattern.fullmatch(band.name or ""))]
    if len(matches) == len(source.bands) and len({match[2] for match in matches}) == 1:
        source.wavelength_units = matches[0][2]
        source.bands = [
            replace(band, wavelength=float(match[1]))
            for band, match in zip(source.bands, matches, strict=True)
        ]
