"""The output folder, which takes the files of a run all together or not at all."""

import json
import os
import shutil
import tempfile
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from mixmod._cli._terminal import uninterrupted
from mixmod._core.errors import listing, warn
from mixmod.io._paths import protect_inputs

MODEL, SUMMARY, REPORT, LABELS = "model.mixmod", "summary.json", "report.html", "labels.csv"
FILLED = "filled.csv"
INTERRUPTED_MODEL = "interrupted.mixmod"


class Folder:
    """Files are written in ``draft``, a hidden folder inside ``path``, until `publish` moves them out."""

    def __init__(self, path: Path) -> None:
        self.path = path.expanduser()
        self.names: list[str] = []
        self._inputs: list[Path] = []

    def __enter__(self) -> "Folder":
        self._made = [each for each in (self.path, *self.path.parents) if not os.path.lexists(each)]
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self.draft = Path(tempfile.mkdtemp(prefix=".mixmod-", dir=self.path))
        except OSError as error:
            cause = "it is a file, not a folder" if isinstance(error, FileExistsError) else error.strerror
            raise ValueError(f"cannot write to --out {self.path}: {cause}") from None
        return self

    def __exit__(self, *_: object) -> None:
        with uninterrupted():
            shutil.rmtree(self.draft, ignore_errors=True)
            with suppress(OSError):  # Only empty ones go.
                for folder in self._made:
                    folder.rmdir()

    def plan(self, names: Sequence[str], inputs: Iterable[Path]) -> None:
        """Check, before the long work, that these files can be written."""
        self.names, self._inputs = list(names), list(inputs)
        protect_inputs([self.path / name for name in names], self._inputs)
        for name in names:
            if (self.path / name).is_dir():
                raise ValueError(f"cannot write {self.path / name}: a folder has that name")

    def keep_only(self, optional: Sequence[str]) -> None:
        """Strike from the plan those of these files that were not written, and say what stays of old ones."""
        self.names = [name for name in self.names if name not in optional or (self.draft / name).exists()]
        if stale := [name for name in self._earlier() if name not in self.names]:
            warn(
                f"{self.path} also holds {listing(stale)} of an earlier run, which this one does not replace"
            )

    def _earlier(self) -> list[str]:
        """The files that the last run here wrote, besides any that this run reads."""
        try:
            listed = json.loads((self.path / SUMMARY).read_bytes())["outputs"]
            found = [name for name in listed if (self.path / name).is_file()]
        except (OSError, ValueError, KeyError, TypeError):
            return []
        return [name for name in found if not self._is_input(name)]

    def _is_input(self, name: str) -> bool:
        return (self.path / name).exists() and any(map((self.path / name).samefile, self._inputs))

    def publish(self) -> None:
        """Move the draft into place. If one file cannot be, the earlier ones are put back."""
        written = sorted(path.name for path in self.draft.iterdir())
        # GDAL would let an earlier sidecar override the georeferencing of the new map.
        sidecars = [f"{name}.aux.xml" for name in written if name.endswith(".tif")]
        earlier = [name for name in dict.fromkeys(written + sidecars) if os.path.lexists(self.path / name)]
        aside = Path(tempfile.mkdtemp(dir=self.draft))
        moves = [(self.path / name, aside / name) for name in earlier]
        moves += [(self.draft / name, self.path / name) for name in written]
        with uninterrupted():
            for done, (source, target) in enumerate(moves):
                try:
                    source.replace(target)
                except OSError as error:  # On Windows, a file that is open in a spreadsheet cannot move.
                    for origin, moved in reversed(moves[:done]):
                        moved.replace(origin)
                    raise ValueError(f"cannot replace {self.path / source.name}: {error.strerror}") from None

    def rescue(self, model: Any) -> Path:
        """Save the model of an interrupted run, under another name if earlier results are here."""
        taken = any((self.path / name).exists() for name in self.names)
        target = self.path / (INTERRUPTED_MODEL if taken else MODEL)
        protect_inputs([target], self._inputs)
        with uninterrupted():
            model.save(target)
        return target
