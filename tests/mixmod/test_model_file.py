"""Saving and loading, and files that must not load."""

import io
import json
import pickle
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_array_equal
from synthetic import blobs

from mixmod import Mixture, load
from mixmod._storage import model_file
from mixmod._storage.codec import decode, encode
from mixmod.inference import AECM
from mixmod.models import Factors, StudentT

X, TRUTH = blobs(120, 4, missing=0.1)


@pytest.fixture
def saved(tmp_path):
    fit = Mixture(StudentT(Factors(1), df="shared"), 2, init=TRUTH, inference=AECM(0, 2), dtype=torch.float32)
    fit.fit(X).save(tmp_path / "model.mixmod")
    return fit, tmp_path / "model.mixmod"


def rewrite(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    document = json.loads(members["model.json"])
    change(document, members)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in {**members, "model.json": json.dumps(document)}.items():
            archive.writestr(name, content)


def test_a_model_comes_back_whole(saved):
    fit, path = saved
    loaded = load(path)
    assert repr(loaded) == repr(fit)
    assert vars(loaded).keys() == vars(fit).keys()
    for name in ("labels_", "history_", "weights_", "covariances_", "log_likelihood_", "n_parameters_"):
        assert_array_equal(getattr(loaded, name), getattr(fit, name))
    assert_array_equal(loaded.impute(X), fit.impute(X))


def test_awkward_values_survive():
    frame = pd.DataFrame(
        {"a": pd.array([1, None], "Int64"), ("b", 2): pd.Categorical(["x", "y"], ordered=True)}
    )
    values = [
        np.inf,
        {1: (2, "3"), ("a", None): range(2, 9)},
        pd.Interval(0, 1),
        pd.Timestamp("2020-02-03", tz="UTC"),
        b"x",
    ]
    arrays = []
    text = json.dumps(encode([values, frame, np.random.default_rng(3)], arrays), allow_nan=False)
    back, table, generator = decode(json.loads(text), arrays.__getitem__)
    assert back == values
    pd.testing.assert_frame_equal(table, frame)
    assert generator.random() == np.random.default_rng(3).random()


def test_a_failed_save_leaves_the_earlier_file(saved, monkeypatch):
    fit, path = saved
    before = path.read_bytes()

    def full_disk(*_, **__):
        raise OSError("No space left on device")

    monkeypatch.setattr(np.lib.format, "write_array", full_disk)
    with pytest.raises(OSError, match="No space"):
        fit.save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_code_is_never_saved(saved):
    fit, path = saved
    with pytest.raises(ValueError, match="cannot save .* never code"):
        fit.set_params(init=print).save(path)


def test_damage_anywhere_is_reported_or_harmless(saved):
    fit, path = saved
    whole, refused = path.read_bytes(), 0
    for position in np.linspace(0, len(whole) - 1, 60).astype(int):
        for content in (
            whole[:position],
            whole[:position] + bytes([whole[position] ^ 0x55]) + whole[position + 1 :],
        ):
            path.write_bytes(content)
            try:
                loaded = load(path)
            except ValueError as error:
                assert str(path) in str(error)
                refused += 1
            else:  # A date or another field of the archive that holds none of the model.
                assert_array_equal(loaded.predict_proba(X), fit.predict_proba(X))
    assert refused > 90


def test_foreign_files(tmp_path):
    (tmp_path / "pickled").write_bytes(pickle.dumps({"a": 1}))
    np.savez(tmp_path / "arrays.npz", a=X)
    for name in ("pickled", "arrays.npz"):
        with pytest.raises(ValueError, match="is not a mixmod model file"):
            load(tmp_path / name)
    with pytest.raises(FileNotFoundError):
        load(tmp_path / "absent")


def test_a_newer_file_asks_for_an_upgrade(saved):
    rewrite(saved[1], lambda document, _: document.update(format_version=99))
    with pytest.raises(ValueError, match="format 99, newer .* upgrade mixmod"):
        load(saved[1])


def test_loading_imports_nothing_that_the_file_names(saved, tmp_path, monkeypatch):
    (tmp_path / "planted.py").write_text("class Planted: pass", encoding="utf-8")
    monkeypatch.syspath_prepend(tmp_path)
    rewrite(
        saved[1], lambda document, _: document["model"]["object"].update({"class": ["planted", "Planted"]})
    )
    with pytest.raises(ValueError, match="'Planted' of 'planted'.* define or import it"):
        load(saved[1])
    assert "planted" not in sys.modules


def test_a_pickled_array_is_not_opened(saved, tmp_path):
    class Marker:
        def __reduce__(self):
            return Path.touch, (tmp_path / "ran",)

    content = io.BytesIO()
    np.lib.format.write_array(content, np.array([Marker()]), version=(2, 0))
    rewrite(saved[1], lambda _, members: members.update({"arrays/0.npy": content.getvalue()}))
    with pytest.raises(ValueError, match="damaged"):
        load(saved[1])
    assert not (tmp_path / "ran").exists()


def test_sizes_are_refused_before_allocating(saved, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(model_file, "MAX_MODEL_FILE_BYTES", 1000)
        with pytest.raises(ValueError, match="above the limit of 1,000"):
            load(saved[1])
    header = io.BytesIO()
    np.lib.format.write_array_header_2_0(header, {"descr": "<f8", "fortran_order": False, "shape": (10**13,)})
    rewrite(saved[1], lambda _, members: members.update({"arrays/0.npy": header.getvalue()}))
    with pytest.raises(ValueError, match="claims more data than it holds"):
        load(saved[1])
