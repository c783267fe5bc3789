"""The marks on disk: the rectangles that ``--marks`` reads, after a few facts that it passes over."""

import itertools
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mixmod._cli._mark._drawing import MOST_CLASSES, Drawing
from mixmod._cli._mark._runs import Runs
from mixmod._storage.atomic import replacing
from mixmod.io import Raster, read_marks

NAME = "marks.json"
_MAKER = "mixmod mark"


class MarksFile:
    """Nothing is replaced but what this object has itself read or written."""

    def __init__(self, folder: Path, rasters: Sequence[Raster]) -> None:
        self.path, self._rasters = folder / NAME, rasters
        self._known: bytes | None = None

    def load(self) -> Drawing | None:
        """The saved marks, or None if there is no file."""
        if (content := self._on_disk()) is None:
            return None
        try:
            drawing = self._parsed(content)
        except ValueError as error:
            raise ValueError(
                f"{self.path} is left as it is, since {error}. Move it away, or choose another --out"
            ) from None
        self._known = content
        return drawing

    def save(self, drawing: Drawing) -> Path | None:
        """Write the file whole. If something else has changed it, the result is where that version went."""
        self.path.parent.mkdir(parents=True, exist_ok=True)
        found, aside = self._on_disk(), None
        if found is not None and found != self._known:
            names = (self.path.with_name(f"marks-other-{number}.json") for number in itertools.count(1))
            aside = next(path for path in names if not path.exists())
            _write(aside, found)
        content = self._text(drawing).encode("utf-8", "backslashreplace")  # Which is JSON's escape too.
        _write(self.path, content)
        self._known = content
        return aside

    def _on_disk(self) -> bytes | None:
        try:
            return self.path.read_bytes()
        except FileNotFoundError:
            return None

    def _text(self, drawing: Drawing) -> str:
        marks = [
            {"name": name, "image": raster.name, "rows": box[:2], "columns": box[2:]}
            for key, name in drawing.names.items()
            for raster, boxes in zip(self._rasters, drawing.rectangles(key), strict=True)
            for box in boxes.tolist()
        ]
        lists = {"classes": drawing.names.values(), "images": map(_grid, self._rasters), "marks": marks}
        parts = [
            f'"{key}": ['
            + ",".join(f"\n  {json.dumps(each, ensure_ascii=False)}" for each in entries)
            + "\n]"
            for key, entries in lists.items()
        ]
        return f'{{"made_by": "{_MAKER}",\n' + ",\n".join(parts) + "}\n"

    def _parsed(self, content: bytes) -> Drawing:
        try:
            saved = json.loads(content)
        except (ValueError, RecursionError) as error:
            raise ValueError(f"it cannot be read as JSON ({error})") from None
        if not isinstance(saved, dict) or saved.get("made_by") != _MAKER:
            raise ValueError("mixmod mark did not write it (--marks starts from another program's marks)")
        kinds = {"classes": str, "images": dict, "marks": dict}
        for key, kind in kinds.items():
            if not (isinstance(saved.get(key), list) and all(isinstance(each, kind) for each in saved[key])):
                raise ValueError(f"its list of {key} is damaged")
        grids, marked = list(map(_grid, self._rasters)), [each.get("image") for each in saved["marks"]]
        for grid in saved["images"]:
            if (name := grid.get("name")) in marked and grid not in grids:
                is_here = any(name == raster.name for raster in self._rasters)
                cause = "had another size or place" if is_here else "is not among the images"
                raise ValueError(f"it has marks on {name}, which {cause}")
        if not marked:
            return drawing_of(self._rasters, [None] * len(grids), [], saved["classes"])
        return drawing_of(self._rasters, *read_marks(self.path, self._rasters), saved["classes"])


def drawing_of(
    rasters: Sequence[Raster],
    layers: Sequence[np.ndarray | None],
    names: Sequence[str],
    order: Sequence[str] = (),
) -> Drawing:
    """From what `read_marks` gives. The classes of ``order`` come first, and need have no marks."""
    everyone = list(dict.fromkeys([*order, *names]))
    if len(everyone) > MOST_CLASSES:
        raise ValueError(f"the marks have {len(everyone):,} classes, and the page takes {MOST_CLASSES}")
    keys = {name: key for key, name in enumerate(dict.fromkeys([*names, *order]), 1)}
    runs = [
        Runs(raster.shape[1])
        if layer is None
        else Runs.of_lines(raster.shape[1], (layer[start:stop] for start, stop in raster.windows()))
        for raster, layer in zip(rasters, layers, strict=True)
    ]
    return Drawing({keys[name]: name for name in everyone}, tuple(runs))


def _grid(raster: Raster) -> dict[str, Any]:
    transform = None if raster.transform is None else list(raster.transform)[:6]
    return {"name": raster.name, "rows": raster.shape[0], "columns": raster.shape[1], "transform": transform}


def _write(path: Path, content: bytes) -> None:
    with replacing(path) as scratch:
        scratch.write_bytes(content)
