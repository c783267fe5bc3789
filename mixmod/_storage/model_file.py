"""The model file: a zip of ``model.json`` and ``.npy`` arrays. docs/model-files.md gives the format."""

import json
import math
import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from mixmod._core.functions import Functions, MissingFunction, supplying
from mixmod._core.limits import MAX_MODEL_FILE_BYTES, MAX_MODEL_JSON_BYTES
from mixmod._core.persistent import Persistent
from mixmod._core.version import __version__
from mixmod._storage.atomic import replacing
from mixmod._storage.codec import UnknownClass, decode, encode

FORMAT_VERSION = 2
_MAGIC = "mixmod"
_DOCUMENT = "model.json"


def save(model: Persistent, path: str | os.PathLike[str]) -> None:
    arrays: list[np.ndarray] = []
    document = {
        "format": _MAGIC,
        "format_version": FORMAT_VERSION,
        "written_by": __version__,
        "model": encode(model, arrays),
    }
    text = json.dumps(document, allow_nan=False)
    if (
        len(text) > MAX_MODEL_JSON_BYTES
        or len(text) + sum(a.nbytes + 4096 for a in arrays) > MAX_MODEL_FILE_BYTES
    ):
        raise ValueError("the model is larger than a model file may be; delete its labels_ or draws_ first")
    with (
        replacing(path) as scratch,
        zipfile.ZipFile(scratch, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr(_DOCUMENT, text)
        for index, array in enumerate(arrays):
            with archive.open(f"arrays/{index}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, version=(2, 0), allow_pickle=False)


class _Refusal(ValueError):
    """A file that is sound, but that this release will not open."""


def read(path: str | os.PathLike[str], functions: Functions = None) -> Any:
    """The model in a file. It can only be of classes that have been imported, as `mixmod.load` does."""
    with supplying(functions), Path(path).open("rb") as file:
        if not zipfile.is_zipfile(file):
            raise ValueError(f"{path} is not a mixmod model file, or is damaged or cut short")
        try:
            with zipfile.ZipFile(file) as archive:
                return _read(archive)
        except (_Refusal, UnknownClass, MissingFunction) as error:
            raise ValueError(f"{path} {error}") from None
        except Exception as error:  # Damage can surface as almost any exception.
            raise ValueError(
                f"{path} is a damaged mixmod model file ({type(error).__name__}: {error})"
            ) from error


def _read(archive: zipfile.ZipFile) -> Persistent:
    if _DOCUMENT not in archive.namelist():
        raise _Refusal(f"is not a mixmod model file: it holds no {_DOCUMENT}")
    unpacked = sum(member.file_size for member in archive.infolist())
    for size, limit in (
        (unpacked, MAX_MODEL_FILE_BYTES),
        (archive.getinfo(_DOCUMENT).file_size, MAX_MODEL_JSON_BYTES),
    ):
        if size > limit:
            raise _Refusal(
                f"would unpack to {size:,} bytes, above the limit of {limit:,}; fit and save it again"
            )
    document = json.loads(archive.read(_DOCUMENT))
    if not isinstance(document, dict) or document.get("format") != _MAGIC:
        raise _Refusal("is not a mixmod model file")
    version = document["format_version"]
    if version > FORMAT_VERSION:
        raise _Refusal(
            f"has format {version}, newer than format {FORMAT_VERSION} of this release; upgrade mixmod"
        )
    unread = set(archive.namelist())

    def read_array(index: int) -> np.ndarray:
        name = f"arrays/{index}.npy"
        unread.remove(name)  # Once each, or a small file could ask for one large array without end.
        with archive.open(name) as member:
            np.lib.format.read_magic(member)
            shape, _, dtype = np.lib.format.read_array_header_2_0(member)
            if math.prod(shape) * dtype.itemsize > archive.getinfo(name).file_size:
                raise ValueError(f"{name} claims more data than it holds")
            member.seek(0)
            return np.lib.format.read_array(member, allow_pickle=False)

    model = decode(document["model"], read_array)
    if not isinstance(model, Persistent):
        raise ValueError("it holds no model")
    return model
