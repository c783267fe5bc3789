import json
import shlex
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from raster_files import write_tiff
from synthetic import blobs

from mixmod._cli import main


def _refuse(constant):
    raise AssertionError(f"{constant} is not JSON")


@pytest.fixture
def mixmod(tmp_path, monkeypatch, capsys):
    """Run a command line in a scratch folder. Drawing takes most of the time, so it is left to ``drawn``."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("MIXMOD_TRACEBACK", raising=False)

    def run(line, status=0, drawn=False):
        words = shlex.split(line)
        with monkeypatch.context() as patch:
            if not drawn:
                patch.setattr("mixmod._cli._results.write_page", lambda path, *_, **__: path.touch())
                patch.setattr("mixmod._cli._images.write_pictures", lambda *_, **__: None)
            found = main(words)
        said = capsys.readouterr()
        assert found == status, said.err
        if status:
            assert len(said.err.splitlines()) == 1 or status == 70
            return said.err
        text = Path(words[words.index("--out") + 1], "summary.json").read_text(encoding="utf-8")
        return SimpleNamespace(out=said.out, err=said.err, **json.loads(text, parse_constant=_refuse))

    return run


@pytest.fixture
def table(tmp_path):
    """table.csv, with an identifier, numbers and text; the fixture is its frame and true clusters."""
    X, truth = blobs(120, 5, 2)
    frame = pd.DataFrame((X - X.min() + 1).round(3), columns=list("abcde"))
    frame["town"] = np.where(truth ^ (np.arange(120) % 7 == 0), "Graz", "Linz")
    frame.insert(0, "id", np.arange(120) + 1000)
    frame.to_csv(tmp_path / "table.csv", index=False)
    return frame, truth


@pytest.fixture
def scene(tmp_path):
    """scene.tif, of two fields with a corner of nodata; the fixture is its cube and true clusters."""
    truth = np.repeat(np.arange(20)[None] >= 10, 16, axis=0).astype(int)
    spectra = np.array([[10, 20, 30, 40, 50, 60], [60, 50, 30, 30, 20, 10]])
    cube = spectra[truth] + np.random.default_rng(0).normal(size=(16, 20, 6))
    cube[:2, :3], truth[:2, :3] = np.nan, -1
    write_tiff(tmp_path / "scene.tif", np.nan_to_num(cube, nan=-9999), nodata=-9999)
    return cube, truth
