"""Checks on paths, and the one way that a library's complaint about a file becomes a message."""

import importlib
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from xml.etree import ElementTree

PathLike = str | os.PathLike[str]

# The most that is unpacked into memory from one compressed file: a table, a .mat or a .npz.
MAX_UNPACKED_BYTES = 16 * 2**30


def existing(path: PathLike) -> Path:
    """The absolute path, so that a lazy reader survives a change of working folder."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"expected the path of a file, not a {type(path).__name__}")
    if re.match(r"\w\w+:/|/vsi\w+/", str(path)) and not os.path.exists(path):
        raise FileNotFoundError(f"{path} is an address, and nothing is fetched; download the file first")
    found = Path(os.path.abspath(os.path.expanduser(path)))
    if not found.exists():
        raise FileNotFoundError(f"{path} does not exist")
    if found.is_file() and found.stat().st_size == 0:
        raise ValueError(f"{found.name} is empty (0 bytes)")
    return found


def all_existing(paths: PathLike | Iterable[PathLike]) -> list[Path]:
    given = paths if isinstance(paths, Iterable) and not isinstance(paths, str) else [paths]
    found = [existing(path) for path in given]
    if not found:
        raise ValueError("no file was given")
    for position, path in enumerate(found):
        if path in found[:position]:
            raise ValueError(f"{path.name} is given twice")
    return found


def natural_order(path: Path) -> list[str]:
    """A sort key that puts B2 before B10, and B8 before B8A."""
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", path.stem.lower())]


def check_unpacked_size(path: Path, size: int, alternative: str) -> None:
    if size > MAX_UNPACKED_BYTES:
        raise ValueError(
            f"{path.name} unpacks to {size / 2**30:,.1f} GiB, above the limit of "
            f"{MAX_UNPACKED_BYTES / 2**30:g} GiB; save it as {alternative}"
        )


def protect_inputs(outputs: Iterable[PathLike], inputs: Iterable[PathLike]) -> None:
    """Refuse outputs that would replace an input, under any spelling or link."""
    sources = [source for source in inputs if os.path.exists(source)]
    for output in outputs:
        if os.path.exists(output) and any(os.path.samefile(output, source) for source in sources):
            raise ValueError(f"writing {output} would overwrite an input; choose another output folder")


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Wrap calls into a file library, which can raise nearly anything on a damaged file."""
    try:
        yield
    except (PermissionError, FileNotFoundError, MemoryError):
        raise
    except Exception as error:
        detail = " ".join(str(error.__cause__ or error).split())[:200] or type(error).__name__
        raise ValueError(f"{path.name} cannot be read as {kind}; it may be damaged ({detail})") from error


def parse_xml(path: Path) -> ElementTree.Element:
    """The root element. Entities are refused, since they can hide an address or swell without bound."""
    data = path.read_bytes()
    if b"<!ENTITY" in data:
        raise ValueError(f"{path.name} declares XML entities, which are not read")
    with reading(path, "XML"):
        return ElementTree.fromstring(data.lstrip())


def optional(module: str, extra: str, path: Path) -> ModuleType:
    """A library that only some files need."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ValueError(
            f"reading {path.name} needs {module}, of mixmod's extra {extra!r}: pip install {module}"
        ) from None
