"""Keeping a file to continue from."""

import os
import time
from collections.abc import Callable
from pathlib import Path

from mixmod._core.contract.model import Model
from mixmod._core.persistent import Persistent
from mixmod._storage.model_file import read, save

CHECKPOINT_SECONDS = 30.0


def read_checkpoint(path: str | os.PathLike[str]) -> Persistent | None:
    """What an earlier run left there, if anything. A folder that does not exist is refused now, not later."""
    path = Path(path)
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write the checkpoint {path}: its folder does not exist")
    return read(path) if path.exists() else None


def checkpointer(
    path: str | os.PathLike[str], snapshot: Callable[[Model, list[float]], Persistent]
) -> Callable[[Model, list[float]], None]:
    """What to call after each iteration. It saves a ``snapshot`` whenever one is due."""
    due = 0.0

    def write(model: Model, history: list[float]) -> None:
        nonlocal due
        if time.monotonic() >= due:
            save(snapshot(model, history), path)
            due = time.monotonic() + CHECKPOINT_SECONDS

    return write
