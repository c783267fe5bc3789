"""The text header of an ENVI file, and finding each of the pair from the other."""

import re
from pathlib import Path

from mixmod._core.errors import listing

MAX_HEADER_BYTES = 16 * 2**20
BINARY_SUFFIXES = (
    "",
    ".img",
    ".dat",
    ".raw",
    ".bin",
    ".bil",
    ".bip",
    ".bsq",
    ".envi",
    ".hyspex",
    ".cube",
    ".sli",
)
# A header may also describe an image that has a format of its own.
_DESCRIBED = (".tif", ".tiff", ".jp2")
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
    found = found or [path for path in beside if path.stem == base and path.suffix.lower() in _DESCRIBED]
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


class Header:
    """Entries by key, in lower case and with single spaces."""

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
        if "wavelengths" in self.entries:
            self.entries.setdefault("wavelength", self.entries["wavelengths"])

    @property
    def is_library(self) -> bool:
        return "spectral library" in self.entries.get("file type", "").lower()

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


def is_envi(header: Path) -> bool:
    """Other formats call their headers .hdr too."""
    with header.open("rb") as stream:
        return b"ENVI" in stream.read(64).replace(b"\0", b"").upper()


def is_library(path: Path) -> bool:
    """Whether this is either file of a spectral library, which is a table and not an image."""
    header = path if path.suffix.lower() == ".hdr" else header_of(path)
    if header is None or path.suffix.lower() not in (*BINARY_SUFFIXES, ".hdr"):
        return path.suffix.lower() == ".sli"
    return is_envi(header) and Header(header).is_library
