"""The masks, marks and ground reference that lie on images."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from mixmod._cli._flags import Reading
from mixmod._core.errors import Advice, Option, listing
from mixmod.io import Raster, read_marks, read_mask
from mixmod.report._reference import Reference


@dataclass(frozen=True)
class Overlays:
    """For each image, its ``masks`` and ``marks`` or None; the marks' ``names``; and the ``files`` read."""

    masks: Sequence[Any]
    marks: Sequence[np.ndarray | None]
    names: Sequence[str] = ()
    reference: Reference | None = None
    facts: Sequence[tuple[str, str]] = ()
    files: Sequence[Path] = ()

    @classmethod
    def read(cls, flags: Reading, rasters: Sequence[Raster]) -> Self:
        marked, nothing = getattr(flags, "marks", None), [None] * len(rasters)
        if flags.field is not None and not (marked or flags.truth):
            raise ValueError("--field names an attribute of a vector file, so it needs --marks or --truth")
        if flags.truth_field is not None and not flags.truth:
            raise ValueError("--truth-field needs --truth")
        masks = _read(read_mask, "--mask", flags.mask, rasters) or nothing
        marks, names = _read(read_marks, "--marks", marked, rasters, field=flags.field) or (nothing, [])
        truth = _read(
            read_marks, "--truth", flags.truth, rasters, field=flags.truth_field or flags.field, truth=True
        )
        given = {"marks": marked, "mask": flags.mask, "truth": flags.truth}
        paths = [_split(path)[0] for each in given.values() for path in each or ()]
        return cls(
            masks,
            marks,
            # Beside a cluster's own number, a bare one would read as "0: 1".
            [f"mark {name}" if name.isdecimal() else name for name in names],
            truth and Reference(*truth),
            [(label, ", ".join(path.name for path in each)) for label, each in given.items() if each],
            [
                file
                for path in paths
                for file in (path.iterdir() if path.is_dir() else [path])
                if file.exists()
            ],
        )


def _split(given: Path) -> tuple[Path, str | None]:
    """``fields.gpkg:survey`` is a file and its layer or array, unless a file has that very name."""
    path = given.expanduser()
    name, _, layer = path.name.rpartition(":")
    return (path, None) if path.exists() or not name else (path.with_name(name), layer)


def _read(
    reader: Callable[..., Any], flag: str, given: list[Path] | None, rasters: Sequence[Raster], **options: Any
) -> Any:
    if not given:
        return None
    paths, layers = zip(*map(_split, given), strict=True)
    if len(named := sorted(set(filter(None, layers)))) > 1:
        raise ValueError(f"the files of {flag} must name the same layer, not {listing(named)}")
    try:
        return reader(paths, rasters, variable=next(iter(named), None), **options)
    except ValueError as error:
        # --variable and --field would settle these for the image and the marks, not for this file.
        instead = {"variable": f"{flag} FILE:NAME"} | (
            {"field": "--truth-field"} if flag == "--truth" else {}
        )
        if isinstance(advice := str(error), Advice):
            error.args = (
                Advice(
                    *(
                        instead.get(part.name, part) if isinstance(part, Option) else part
                        for part in advice.parts
                    )
                ),
            )
        raise
