"""Checking, before GDAL sees a file, that everything which it points to is an image on this computer.

GDAL opens the sources of a VRT, and the overviews and masks beside any image, with whichever of its
drivers fits their content. Some of those fetch from the network.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

from mixmod.io._paths import parse_xml
from mixmod.io.rasters._envi_header import header_of

_NETWORK = re.compile(r"[a-z0-9]://|/vsi\w+[/?]|^\s*(\\\\|//)", re.IGNORECASE)
# TIFF, BigTIFF, JPEG 2000, PNG, JPEG and ERDAS.
_IMAGE = re.compile(rb"II[*+]\0|MM\0[*+]|\0\0\0\x0cjP|\xff\x4f\xff\x51|\x89PNG|\xff\xd8\xff|EHFA_HEADER_TAG")
# XML, JSON, SQLite, HDF5, NetCDF and zip, any of which may point elsewhere.
_CONTAINER = re.compile(rb"(\xef\xbb\xbf)?\s*[<{][ -~\s]{8}|SQLite|\x89HDF|CDF[\x01\x02\x05]|PK\x03\x04")
_POINTER = re.compile(r"filename$|.dataset$|^dempath$|^overview_file$")
_DESCRIPTIONS = ("metadata", "description", "categorynames", "gdalrasterattributetable")


def check_local(path: Path) -> None:
    """Refuse a raster that refers to a network address, or to what is not an image, however indirectly."""
    waiting, seen = [path], set()
    while waiting:
        file = waiting.pop()
        if file in seen:
            continue
        seen.add(file)
        if b"<VRTDataset" in _start_of(file):
            waiting += _named_in(file, file.resolve().parent, path)
        for ending in (".ovr", ".msk", ".OVR", ".MSK"):
            if (beside := Path(f"{file}{ending}")).is_file():
                waiting.append(_image(beside, path))
        if (notes := Path(f"{file}.aux.xml")).is_file() and b"overview_file" in notes.read_bytes().lower():
            waiting += _named_in(notes, file.parent, path)


def _start_of(path: Path) -> bytes:
    with path.open("rb") as stream:
        return stream.read(4096)


def _refusal(given: Path, file: Path, address: str) -> ValueError:
    through = "" if file == given else f", through {file.name},"
    return ValueError(
        f"{given.name} refers{through} to the network or archive address {address.strip()[:100]!r}, which "
        "is never opened; copy the data to a file on this computer, and refer to that"
    )


def _image(file: Path, given: Path) -> Path:
    """The file, if its first bytes are those of an image, a VRT or plain numbers."""
    start = _start_of(file)
    if _IMAGE.match(start) or b"<VRTDataset" in start:
        return file
    if address := re.search(rb"(\w+://|/vsi\w+/)[ -;=-~]*", start):
        raise _refusal(given, file, address[0].decode())
    # The bytes of an 8-bit ENVI image can pass for text.
    is_text = re.match(rb"[ -~\s]{64}", start) and header_of(file) is None
    if is_text or _CONTAINER.match(start):
        raise ValueError(
            f"{given.name} refers to {file.name}, which is not a GeoTIFF, JPEG 2000, PNG, JPEG, ERDAS, "
            "ENVI or VRT image"
        )
    return file


def _entries(element: ElementTree.Element, free: bool = False) -> Iterator[tuple[str, str, bool, bool]]:
    """Each name and value; whether it is a path relative to the file; and whether it only describes."""
    attributes = {name.lower(): value for name, value in element.attrib.items()}
    tag = element.tag.rpartition("}")[2].lower()
    relative = attributes.get("relativetovrt", "0").strip() not in ("0", "")
    free = free or tag in _DESCRIPTIONS
    yield attributes.get("key", attributes.get("name", tag)).lower(), element.text or "", relative, free
    # GDAL takes an attribute wherever it takes an element.
    yield from ((name, value, False, free) for name, value in attributes.items() if "}" not in name)
    for child in element:
        yield from _entries(child, free)


def _named_in(file: Path, folder: Path, given: Path) -> list[Path]:
    found = []
    for name, value, relative, free in _entries(parse_xml(file)):
        points = bool(_POINTER.search(name) and value.strip())
        names_a_crs = "srs" in name and re.match(r"\s*([A-Z_]+\[|https?://www\.opengis\.net/def/crs/)", value)
        if (points or not (free or names_a_crs)) and _NETWORK.search(value):
            raise _refusal(given, file, value)
        if name == "root_path" or (name == "pixelfunctionlanguage" and value.strip().lower() == "python"):
            raise ValueError(f"{file.name} sets {name.upper()}, which is not followed; convert it to GeoTIFF")
        if points and (not free or name == "overview_file"):
            base = folder if relative or value.startswith(":::BASE:::") else Path.cwd()
            target = base / value.strip().removeprefix(":::BASE:::")
            if not target.is_file():
                raise FileNotFoundError(f"{file.name} refers to {value.strip()[:200]}, which is not a file")
            found.append(_image(target.parent.resolve() / target.name, given))
    return found
