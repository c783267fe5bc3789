"""What several test files share: the optional folder of real data."""

import os
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
DATA = Path(os.environ.get("MIXMOD_DATA", ROOT.parent / "shared" / "data"))


def shared(relative):
    """A file of the real data, which is not part of the project; the test skips without it."""
    path = DATA / relative
    if not path.exists():
        pytest.skip(f"needs {relative} from the folder of real data (set MIXMOD_DATA)")
    return path
