"""Telling a user's mistake from a bug of mixmod's, which may be an exception of the very same type."""

import linecache
import re
import traceback
from pathlib import Path

import mixmod
from mixmod._cli._flags import UsageError

_FRAME = re.compile(r'^  File "(.+)", line (\d+), in ', re.MULTILINE)


def is_mistake(error: BaseException) -> bool:
    """Whether the cause lies in the command, the data or the machine.

    mixmod refuses input by raising a ``ValueError`` or a ``TypeError`` itself. One that comes from inside
    NumPy or PyTorch, or from an expression that failed, is something that mixmod should have prevented.
    """
    if isinstance(error, UsageError | OSError | MemoryError):
        return True
    if not isinstance(error, ValueError | TypeError):
        return False
    file, line = _origin(error)
    is_own = any(Path(file).is_relative_to(folder) for folder in _source_folders())
    return is_own and linecache.getline(file, line).lstrip().startswith("raise ")


def cause_of(error: BaseException) -> str:
    """What to tell the user of a mistake."""
    if hasattr(error, "format_message"):
        command = getattr(getattr(error, "ctx", None), "command_path", "mixmod")
        return f"{error.format_message()} (see {command} --help)"
    if isinstance(error, MemoryError):
        return (
            f"out of memory; use fewer clusters or columns, or a .npy file, which is read in blocks. {error}"
        )
    if isinstance(error, OSError) and error.strerror and error.filename:
        return f"{error.filename}: {error.strerror}"
    return str(error) or type(error).__name__


def _origin(error: BaseException) -> tuple[str, int]:
    """The file and line at which it was first raised."""
    # A pool of processes raises a copy, whose cause holds the worker's traceback as text.
    if type(error.__cause__).__name__ == "_RemoteTraceback":
        frames = [(file, int(line)) for file, line in _FRAME.findall(str(error.__cause__))]
    else:
        frames = [(frame.f_code.co_filename, line) for frame, line in traceback.walk_tb(error.__traceback__)]
    return frames[-1] if frames else ("", 0)


def _source_folders() -> list[Path]:
    """In a checkout two packages lie beside mixmod/, and so may a virtual environment."""
    own, *others = map(Path, mixmod.__path__)
    return [own, *(root / name for root in others for name in ("models", "inference"))]
