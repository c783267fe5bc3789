"""Text tables inside gzip, bzip2, xz and zip files."""

import bz2
import gzip
import lzma
import re
import zipfile
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from mixmod._core.errors import listing
from mixmod.io._paths import check_unpacked_size, reading

_OPENERS: dict[bytes, Any] = {rb"\x1f\x8b": gzip.open, rb"BZh\d1AY&SY": bz2.open, rb"\xfd7zXZ\x00": lzma.open}
_BLOCK_BYTES = 2**24


def unpacked(path: Path) -> bytes:
    """The bytes of a file, or of the one file that it holds."""
    with path.open("rb") as file:
        start = file.read(512)
    opener = next((opener for magic, opener in _OPENERS.items() if re.match(magic, start)), None)
    is_zip = start.startswith(b"PK\x03\x04")
    if opener is None and not is_zip:
        _refuse_tar(path, start)
        return path.read_bytes()
    with ExitStack() as stack:
        stream = stack.enter_context(opener(path) if opener else _only_member(path, stack))
        blocks: list[bytes] = []
        while True:
            with reading(path, "a compressed file"):
                block = stream.read(_BLOCK_BYTES)
            if not block:
                return b"".join(blocks)
            if not blocks:
                _refuse_tar(path, block)
            check_unpacked_size(path, len(blocks) * _BLOCK_BYTES + len(block), "Parquet")
            blocks.append(block)


def _refuse_tar(path: Path, start: bytes) -> None:
    if start[257:263] in (b"ustar\0", b"ustar "):
        raise ValueError(f"{path.name} is a tar archive; unpack it first, and give its table or folder")


def _only_member(path: Path, stack: ExitStack) -> Any:
    with reading(path, "a zip archive"):
        archive = stack.enter_context(zipfile.ZipFile(path))
    # macOS adds files of its own.
    names = [name for name in archive.namelist() if not re.search(r"/$|(^|/)(__MACOSX|\.)", name)]
    if len(names) != 1:
        raise ValueError(
            f"{path.name} holds {listing(names, 3)}; unpack it first, and give its table or folder"
        )
    with reading(path, "a zip archive"):
        return archive.open(names[0])
