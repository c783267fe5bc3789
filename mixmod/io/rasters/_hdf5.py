"""Looking into HDF5 files without following their links to other files."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from mixmod.io._paths import reading

HDF5_SUFFIXES = (".h5", ".hdf5", ".he5")


def _members(path: Path) -> Iterator[tuple[str, Any, str | None]]:
    """Each dataset's name; and the dataset, or else the other file that its data are in."""
    import h5py

    with h5py.File(path, "r") as file:
        waiting, seen = [("", file)], {file.id}
        while waiting:
            prefix, group = waiting.pop(0)
            for name in group:
                link = group.get(name, getlink=True)
                if isinstance(link, h5py.ExternalLink):
                    yield prefix + name, None, link.filename
                elif not isinstance(link, h5py.HardLink):
                    continue
                elif isinstance(item := group[name], h5py.Dataset):
                    outside = [each[0] for each in item.external or ()]
                    outside += [each.file_name for each in item.virtual_sources()] if item.is_virtual else []
                    yield (prefix + name, None, outside[0]) if outside else (prefix + name, item, None)
                elif isinstance(item, h5py.Group) and item.id not in seen:
                    seen.add(item.id)
                    waiting.append((f"{prefix}{name}/", item))


def datasets_in(path: Path) -> Iterator[tuple[str, Any]]:
    """The datasets that the file itself holds, each valid until the next is taken."""
    return ((name, item) for name, item, _ in _members(path) if item is not None)


def refuse_outside_data(path: Path) -> None:
    import h5py

    with reading(path, "an HDF5 or NetCDF file"):
        links = [(name, other) for name, _, other in _members(path) if other] if h5py.is_hdf5(path) else []
    if links:
        name, other = links[0]
        raise ValueError(
            f"{path.name} keeps {name!r} at {other[:100]!r}, and such a link to another file or a network "
            "address is never followed; save the data in the file itself"
        )


def has_named_axes(path: Path) -> bool:
    """Whether the file has dimension scales, as NetCDF-4 does, and so is a cube."""
    with reading(path, "an HDF5 file"):
        return any("DIMENSION_LIST" in item.attrs for _, item in datasets_in(path))


def number_in(attributes: dict[str, Any], *keys: str) -> float | None:
    """The first of these attributes that is one number."""
    values = (np.asarray(attributes[key]) for key in keys if key in attributes)
    return next((float(each.item()) for each in values if each.size == 1 and each.dtype.kind in "iuf"), None)
