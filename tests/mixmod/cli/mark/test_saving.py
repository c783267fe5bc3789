"""Edits, and the file that keeps them."""

import json
import os
import signal
import threading
from pathlib import Path

import numpy as np
import pytest
from marking import Client, running
from numpy.testing import assert_array_equal
from raster_files import TRANSFORM, write_tiff

from mixmod._cli import main
from mixmod.io import open_raster, read_marks

pytestmark = pytest.mark.usefixtures("mixmod", "scene")
SAVED = Path("out/marks.json")
LINE = "mark scene.tif --out out --no-browser"


def editing(*more):
    return running("scene.tif", *more, "--out", "out", fits=False)


def names(state):
    return [each["name"] for each in state["classes"]]


def test_each_edit_is_saved_as_painting_an_array_would_leave_it():
    np.save("plain.npy", np.ones((7, 5, 6)))
    rasters, rng = [open_raster("scene.tif"), open_raster("plain.npy")], np.random.default_rng(0)
    classes = ["=1+1", '<b>"ä"</b> \\', "007"]
    history = [[np.zeros(raster.shape[:2], int) for raster in rasters]]

    def assert_saved(expected):
        layers, found = read_marks(SAVED, rasters)
        assert found == [name for name in classes if name in found]
        numbers = np.array([0, *(classes.index(name) + 1 for name in found)])
        for layer, wanted in zip(layers, expected, strict=True):
            assert_array_equal(numbers[layer], wanted)

    with editing("plain.npy") as client:
        keys = [0, *map(client.add, classes)]
        for turn in range(30):
            image, number, layers = turn % 2, (3, 1, 2, 0, 2)[turn % 5], [each.copy() for each in history[-1]]
            rows, columns = layers[image].shape
            runs = [
                [int(rng.integers(2, rows)), *sorted(rng.permutation(columns + 1)[:2].tolist())]
                for _ in range(6)
            ]
            runs += [
                [row, 0, columns] for row in (3, 4) if turn % 7 == 0
            ]  # These go round the end of a line.
            for row, start, stop in runs:
                layers[image][row, start:stop] = number
            client.do("paint", image=image, key=keys[number], runs=runs)
            assert_saved(layers)
            history += [layers] * (not all(map(np.array_equal, layers, history[-1])))
        client.do("remove", key=keys[2])
        assert_saved([layer * (layer != 2) for layer in history[-1]])
        for layers in history[:-6:-1]:
            client.do("undo")
            assert_saved(layers)
        client.do("redo")
        assert_saved(history[-4])
        last = client.do("add", name="empty")
        assert not last["can_redo"] and os.listdir("out") == ["marks.json"]
    with running("plain.npy", "scene.tif", "--out", "out", fits=False) as client:
        again = client.get("state")
    assert names(again) == [*classes, "empty"]
    assert [each["rectangles"][::-1] for each in again["classes"]] == [
        each["rectangles"] for each in last["classes"]
    ]


def test_a_name_must_be_one_that_reads_back_as_its_own_class():
    with editing() as client:
        first = client.add(" café ")
        client.add("other")
        for name, cause in {
            "cafe\u0301": "already",
            " ": "needs",
            "a\nb": "control",
            "\ud800": "control",
        }.items():
            assert cause in client.do("add", 409, name=name)
        assert "already" in client.do("rename", 409, key=first, name="other")
        assert "no longer exists" in client.paint(99, (5, 6), (5, 6), status=409)
        assert names(client.get("state")) == ["café", "other"]
        assert names(client.do("rename", key=first, name="tea")) == ["tea", "other"]


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda text: text[:-20], "cannot be read as JSON"),
        (lambda text: "", "cannot be read as JSON"),
        (lambda text: json.dumps({"marks": json.loads(text)["marks"]}), "did not write it"),
        (lambda text: text.replace('"scene"', '"plate"'), "plate, which is not among the images"),
        (lambda text: text.replace('"rows": 16', '"rows": 17'), "another size or place"),
        (lambda text: text.replace("500000", "600000"), "another size or place"),
        (lambda text: text.replace("[4, 8]", "[4, 80]"), "outside scene"),
        (lambda text: text.replace('"classes"', '"kinds"'), "classes is damaged"),
    ],
)
def test_an_unreadable_or_foreign_file_is_refused_and_kept(spoil, cause):
    with editing() as client:
        client.paint(client.add("wheat"), (4, 8), (2, 6))
    SAVED.write_text(spoiled := spoil(SAVED.read_text(encoding="utf-8")))
    with pytest.raises(ValueError, match=f"left as it is.*{cause}"), editing():
        pass
    assert SAVED.read_text(encoding="utf-8") == spoiled


def test_what_another_session_saved_meanwhile_is_set_aside():
    with editing() as one, editing() as other:
        other.add("theirs")
        theirs = SAVED.read_text(encoding="utf-8")
        assert "marks-other-1.json" in one.do("add", name="ours")["messages"][-1]["text"]
        one.add("more")
    assert sorted(os.listdir("out")) == ["marks-other-1.json", "marks.json"]
    assert Path("out/marks-other-1.json").read_text(encoding="utf-8") == theirs


def test_an_edit_that_cannot_be_saved_is_not_made(monkeypatch):
    def fill_disk(path, content):
        with path.open("wb") as file:
            file.write(content[:10])
        raise OSError(28, "No space left on device")

    with editing() as client:
        key = client.add("wheat")
        before = SAVED.read_text(encoding="utf-8"), client.get("state")
        monkeypatch.setattr(Path, "write_bytes", fill_disk)
        assert "No space left" in client.paint(key, (4, 8), (2, 6), status=409)
        assert "No space left" in client.do("undo", 409)
        assert (SAVED.read_text(encoding="utf-8"), client.get("state")) == before and os.listdir("out") == [
            "marks.json"
        ]


def test_marks_of_another_form_are_a_start_and_never_replace_saved_ones():
    layer = np.zeros((16, 20), np.uint8)
    layer[4:8, 2:6], layer[9, 12:] = 3, 7
    write_tiff(Path("first.tif"), layer, transform=TRANSFORM)
    with editing("--marks", "first.tif") as client:
        assert_array_equal(read_marks(SAVED, open_raster("scene.tif"))[0][0], (layer > 0) * 1 + (layer > 3))
        client.add("third")
    with editing("--marks", "first.tif") as client:
        state = client.get("state")
    assert (
        names(state) == ["mark 3", "mark 7", "third"]
        and "--marks is not used" in state["messages"][-1]["text"]
    )


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("mark table.csv --out out", "table.csv is a table"),
        (f"{LINE} -k auto", "cannot keep to marks"),
        (f"{LINE} --model nonsense", "nonsense"),
        (f"{LINE} --smoother nonsense", "nonsense"),
        (f"{LINE} --pca nonsense", "nonsense"),
        (f"{LINE} --checkpoint saved", "--checkpoint"),
        ("mark scene.tif --out table.csv", "not a folder"),
    ],
)
def test_mistakes_are_refused_before_anyone_draws(mixmod, table, monkeypatch, line, cause):
    monkeypatch.setattr("mixmod._cli._mark.Worker.work", lambda _: None)
    assert cause in mixmod(line, status=2) and not Path("out").exists()


def test_without_the_extra_the_error_says_what_to_install(mixmod, monkeypatch):
    monkeypatch.setattr("mixmod._cli._mark.find_spec", lambda name: name != "uvicorn")
    assert "pip install starlette uvicorn" in mixmod(LINE, status=2)


@pytest.mark.skipif(os.name == "nt", reason="Windows cannot send these to one process")
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_during_a_fit_loses_nothing(monkeypatch, capsys, request, number):
    opened, fitting = [], threading.Event()

    def browse(address):
        opened.append(address)
        client = Client(address)
        client.paint(client.add("west"), (4, 8), (2, 6))
        client.paint(client.add("east"), (4, 8), (12, 16))
        fitting.wait(60)
        client.paint(client.add("late"), (10, 11), (12, 16))
        os.kill(os.getpid(), number)

    def endless(*_):
        fitting.set()
        for _ in range(6000):
            threading.Event().wait(0.01)
        pytest.fail("the signal did not end the fit")

    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job starts without it.
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, earlier))
    monkeypatch.setattr("webbrowser.open", browse)
    monkeypatch.setattr("mixmod._cli._mark._worker.warm_up", lambda: None)
    monkeypatch.setattr("mixmod._cli._mark._worker.refit", endless)
    assert main(["mark", "scene.tif", "--out", "out"]) == 0
    said = capsys.readouterr()
    assert said.out.splitlines()[:1] == opened and not said.err
    assert read_marks(SAVED, open_raster("scene.tif"))[1] == ["west", "east", "late"]


def test_no_browser_only_prints_the_address(monkeypatch, capsys):
    opened = []
    monkeypatch.setattr("webbrowser.open", opened.append)
    monkeypatch.setattr("mixmod._cli._mark.Worker.work", lambda _: None)
    assert main(LINE.split()) == 0
    assert capsys.readouterr().out.startswith("http://127.0.0.1:") and not opened and not Path("out").exists()
