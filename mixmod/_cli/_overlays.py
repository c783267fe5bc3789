"""The marks and masks that lie on images."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mixmod._cli._flags import Reading
from mixmod.io import Raster, read_marks, read_mask


class Overlays:
    """For each image, its ``masks`` and ``marks`` or None; the marks' ``names``; and the ``files`` read."""

    def __init__(self, flags: Reading, rasters: Sequence[Raster]) -> None:
        marked, field = getattr(flags, "marks", None) or [], getattr(flags, "field", None)
        if field is not None and not marked:
            raise ValueError("--field names a property of the marks, so it needs --marks")
        self.masks: list[Any] = read_mask(flags.mask, rasters) if flags.mask else [None] * len(rasters)
        self.marks: Sequence[np.ndarray | None] = [None] * len(rasters)
        self.names: list[str] = []
        if marked:
            self.marks, names = read_marks(marked, rasters, field=field)
            # Beside a cluster's own number, a bare one would read as "0: 1".
            self.names = [f"mark {name}" if name.isdecimal() else name for name in names]
        given = [path.expanduser() for path in (*marked, *(flags.mask or ()))]
        self.files: list[Path] = [
            file for path in given for file in (path.iterdir() if path.is_dir() else [path]) if file.exists()
        ]
        self.facts = [
            (label, ", ".join(path.name for path in paths))
            for label, paths in (("marks", marked), ("mask", flags.mask))
            if paths
        ]
