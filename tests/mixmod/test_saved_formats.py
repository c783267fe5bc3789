"""Files of every released format open whole. docs/model-files.md says how to add a format."""

import json
import re
import zipfile

import numpy as np
import pytest
from saved_models import SAVED, line, numbers

from mixmod import estimators, images, inference, load, models, series
from mixmod._core.persistent import Persistent
from mixmod._storage.model_file import FORMAT_VERSION

FILES = sorted(SAVED.glob("format_*/*.mixmod"))


def document(path):
    with zipfile.ZipFile(path) as archive:
        return archive.read("model.json").decode()


@pytest.mark.filterwarnings("ignore::mixmod.MixmodWarning")
@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_saved_model_gives_the_numbers_it_gave(path):
    model, saved = load(path, functions=[line]), json.loads(document(path))["model"]["object"]
    assert [name for name in saved["fitted"] if name.endswith("_") and not hasattr(model, name)] == []
    found = numbers(path.stem, model)
    with np.load(path.with_suffix(".npz")) as expected:
        assert "probabilities" in expected
        tolerance = 1e-4 if "float32" in document(path) else 1e-7
        for name, values in expected.items():
            np.testing.assert_allclose(found[name], values, rtol=tolerance, atol=tolerance, err_msg=name)


def test_the_current_format_has_a_file_for_every_public_class():
    current = "".join(map(document, (SAVED / f"format_{FORMAT_VERSION}").glob("*.mixmod")))
    public = [
        getattr(module, name)
        for module in (models, inference, estimators, images, series)
        for name in module.__all__
    ]
    wanted = {kind.__name__ for kind in public if isinstance(kind, type) and issubclass(kind, Persistent)}
    assert wanted - set(re.findall(r'"class": \["mixmod", "(\w+)"\]', current)) == {"Algorithm"}
