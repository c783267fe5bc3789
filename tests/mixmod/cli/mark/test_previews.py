"""The pictures, maps and messages that the marking page is given."""

import json
import os
import shlex
import threading
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from marking import PATIENCE, running
from numpy.testing import assert_allclose, assert_array_equal
from raster_files import write_tiff

from mixmod import Mixture
from mixmod._cli._mark import _scene, _worker
from mixmod._cli._mark._colours import presets
from mixmod._cli._mark._hints import hints
from mixmod._cli._mark._scene import Window
from mixmod.images._maps import maps_from
from mixmod.io import Raster, open_raster

pytestmark = pytest.mark.usefixtures("mixmod")
WEST, EAST = ((4, 8), (2, 6)), ((4, 8), (12, 16))


@pytest.fixture(autouse=True)
def _no_warming(monkeypatch):
    monkeypatch.setattr(_worker, "warm_up", lambda: None)


def said(state):
    return " ".join(message["text"] for message in state["messages"])


def band(path):
    return open_raster(path).read()[..., 0]


def test_one_class_an_empty_class_and_masked_marks_get_plain_messages(scene):
    cube, truth = scene
    np.save("mask.npy", np.arange(16)[:, None].repeat(20, 1) < 14)
    with running("scene.tif", "--mask", "mask.npy", "--out", "out") as client:
        west, lost, east = map(client.add, ["west", "lost", "east"])
        client.paint(west, *WEST)
        state = client.until(lambda state: state["classes"][0]["spectrum"])
        assert "Only one class, “west”, has marks" in said(state) and not (
            state["fit"] or state["can_finish"]
        )
        assert "Only one class" in client.do("finish", 409)
        assert_allclose(state["classes"][0]["spectrum"]["mean"], cube[4:8, 2:6].mean((0, 1)), rtol=1e-5)

        assert "“lost” has no marks yet" in said(client.paint(east, *EAST))
        assert "6 marked pixels of “west”" in said(client.paint(west, (0, 3), (0, 3)))  # They have no data.
        client.paint(lost, (14, 16), (0, 5))
        state = client.settled()
        assert "“lost” is marked only on pixels that are masked" in said(state) and not state["can_finish"]
        assert "“lost” is marked only on masked pixels" in client.do("finish", 409)
        assert [(each["key"], each["accuracy"]) for each in state["fit"]["clusters"]] == [
            (west, 1),
            (east, 1),
        ]
        assert_array_equal(
            client.get("map", image=0)[0][..., 0] - 1, np.where(np.load("mask.npy"), truth, -1)
        )
        assert not client.get("spectrum", image=0, row=15, column=3)["is_usable"]


def test_the_preview_and_finish_are_the_fit_of_the_same_flags(mixmod, monkeypatch):
    rng = np.random.default_rng(0)
    for name, rows in (("one", 16), ("two", 11)):
        np.save(f"{name}.npy", rng.normal(np.arange(20)[:, None] >= 10, 4, (rows, 20, 6)))
    flags = "one.npy two.npy --bands 2:5 --seed 3 --smooth-strength 0.5"
    monkeypatch.setattr("mixmod._cli._results.write_page", lambda path, *_, **__: path.touch())
    monkeypatch.setattr("mixmod._cli._images.write_pictures", lambda *_, **__: None)
    with running(*flags.split(), "--out", "out") as client:
        assert "smooth" not in client.do("smooth", on=False)["command"]
        client.do("smooth", on=True)
        west, _, east = map(client.add, ["west", "empty", "east"])
        client.paint(east, *EAST, image=1)
        client.paint(west, *WEST)
        client.paint(west, (11, 15), (4, 8))
        client.paint(east, (11, 15), (14, 18))
        client.paint(east, (0, 3), (11, 14))
        fit, maps = client.settled()["fit"], [client.get("map", image=image)[0] for image in (0, 1)]
        saved = Path("out/marks.json").read_bytes()
        assert client.do("finish")["finishing"]
        state = client.settled()
    assert Path("out/marks.json").read_bytes() == saved
    ours = json.loads(Path("out/summary.json").read_text(encoding="utf-8"))
    theirs = mixmod(f"fit {flags} --marks out/marks.json --out direct")
    assert ours == json.loads(Path("direct/summary.json").read_text(encoding="utf-8"))
    assert state["finished"]["files"] == theirs.outputs
    assert fit["accuracy"] == theirs.held_out_accuracy["overall"] < 1
    assert [each["patches"] for each in fit["clusters"]] == [2, 3]
    recalls = [each["recall"] for each in theirs.held_out_accuracy["classes"]]
    assert [each["accuracy"] for each in fit["clusters"]] == recalls
    for name, shown in zip(("one", "two"), maps, strict=True):
        assert Path(f"out/{name}_labels.tif").read_bytes() == Path(f"direct/{name}_labels.tif").read_bytes()
        assert_array_equal(shown[..., 0] - 1, band(f"direct/{name}_labels.tif"))
        assert_allclose(shown[..., 1] / 1000, band(f"direct/{name}_uncertainty.tif"), atol=6e-4)
    stated = "one.npy two.npy --out out --seed 3 --marks out/marks.json --bands 2:5 --smooth-strength 0.5"
    assert shlex.split(state["command"]) == ["mixmod", "fit", *stated.replace("/", os.sep).split()]


def test_a_newer_edit_supersedes_an_older_fit_and_does_not_wait_for_it(scene, monkeypatch):
    started, released, sizes, fit = threading.Event(), threading.Event(), [], Mixture.fit

    def held(self, *arguments, **options):
        if self.n_components > 1:  # Preprocessing fits one cluster.
            sizes.append(self.n_components)
            started.set()
            assert released.wait(PATIENCE)
        return fit(self, *arguments, **options)

    monkeypatch.setattr(Mixture, "fit", held)
    with running("scene.tif", "--out", "out") as client:
        client.paint(client.add("a"), *WEST)
        client.paint(client.add("b"), *EAST)
        assert started.wait(PATIENCE)
        client.paint(client.add("c"), (10, 14), (2, 6))
        assert client.paint(last := client.add("d"), (10, 14), (12, 16))["is_fitting"]
        released.set()
        assert len(client.until(lambda state: state["fit"])["fit"]["clusters"]) == 4
        assert not client.do("rename", key=last, name="e")["is_fitting"]
    # The fit of two classes ends with the step that it was in, and that of three never starts.
    assert sizes[0] == 2 and set(sizes[1:]) == {4}


def test_a_fit_that_fails_is_a_message_and_the_next_one_runs(scene):
    with running("scene.tif", "-k", "2", "--model", "diag", "--out", "out") as client:
        client.paint(client.add("a"), *WEST)
        assert [each["key"] is None for each in client.settled()["fit"]["clusters"]] == [False, True]
        client.paint(client.add("b"), *EAST)
        client.paint(client.add("c"), (10, 14), (2, 6))
        state = client.settled()
        assert "3 marks need at least as many clusters, not -k 2" in said(state) and not state["fit"]
        client.do("finish")
        assert "not -k 2" in client.settled()["finished"]["problem"]
        client.do("undo")
        assert client.settled()["fit"]


@pytest.fixture
def large(monkeypatch):
    """large.tif, far beyond the limits as they are lowered here; the fixture is its cube and classes."""
    monkeypatch.setattr(_scene, "PREVIEW_PIXELS", 3000)
    monkeypatch.setattr(_scene, "_OVERVIEW_PIXELS", 10_000)
    monkeypatch.setattr("mixmod.io.rasters._raster.WINDOW_CELLS", 2**15)
    truth = np.tile(np.arange(500) >= 250, (600, 1)).astype(int)
    truth[301] = 2  # A road, which every thinned grid from the corner misses.
    spectra = np.array([[100, 200, 300, 400], [400, 300, 200, 100], [300, 100, 400, 200]])
    cube = np.random.default_rng(0).normal(spectra[truth], 5).astype(np.int16)
    write_tiff(Path("large.tif"), cube)
    return cube, truth


def test_a_large_image_goes_by_overview_and_windows(large):
    cube, truth = large
    near = {"image": 0, "top": 281, "bottom": 320, "left": 231, "right": 270, "step": 1}
    with running("large.tif", "--out", "out") as client:
        overview, whole = client.get("picture", image=0, r=3, g=0, b=1, brightness=0)
        window, part = client.get("picture", **near, r=3, g=0, b=1, brightness=0)
        assert overview[..., 0].size <= 10_000 and window.shape == (39, 39, 4)
        # One rising function of the stored value gives both pictures.
        stored, red = (
            np.append(*pair)
            for pair in ((cube[whole][..., 3], cube[part][..., 3]), (overview[..., 0], window[..., 0]))
        )
        assert (np.diff(red[np.lexsort((-red, stored))]) >= 0).all() and np.ptp(red) > 200
        assert client.get("spectrum", image=0, row=301, column=7)["values"] == cube[301, 7].tolist()

        keys = [client.add(name) for name in ("west", "east", "road")]
        client.paint(keys[2], (301, 302), (3, 480))
        client.paint(keys[0], (0, 290), (0, 240))
        client.paint(keys[1], (401, 406), (301, 306))
        client.until(lambda state: state["fit"] and not state["is_fitting"])
        maps, coarse = client.get("map", image=0)
        assert maps[..., 0].size <= 3000
        assert_array_equal(maps[..., 0] - 1, truth[coarse])
        client.do("look", **near)
        client.until(lambda state: state["closer"])
        assert_array_equal(client.get("map", image=0, closer=1)[0][..., 0] - 1, truth[281:320, 231:270])


def test_a_large_image_and_its_marks_are_not_held_by_the_pixel(large):
    np.save("tall.npy", np.tile(large[0], (8, 1, 1)))
    tracemalloc.start()
    try:
        with running("tall.npy", "--out", "out", fits=False) as client:
            client.paint(client.add("all"), (0, 4800), (1, 500))
            peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 2 * 4800 * 500  # The file has 8 bytes for each pixel.


def test_hints_are_doubtful_and_unfamiliar_patches_and_not_lone_or_marked_pixels():
    probabilities, novelty, marks = (
        np.tile([1.0, 0, 0], (60, 60, 1)),
        np.zeros((60, 60)),
        np.zeros((60, 60), int),
    )
    sure = maps_from(0, probabilities.copy(), novelty.copy())
    probabilities[10:15, 40:45], probabilities[50, 5] = [0, 0.4, 0.6], [0.34, 0.33, 0.33]
    probabilities[30:35, 5:10], marks[30:35, 5:10] = [0.5, 0.5, 0], 1
    novelty[48:53, 48:53], novelty[3, 3] = 1.5, 100
    windows = [Window(0, 60, 0, 60), Window(0, 120, 0, 120, 2)]
    assert hints([sure, maps_from(0, probabilities, novelty)], windows, [0 * marks, marks]) == [
        {"image": 1, "row": 24, "column": 84, "between": [2, 1]},
        {"image": 1, "row": 100, "column": 100, "between": []},
    ]


@pytest.mark.parametrize(
    ("facts", "first"),
    [
        ({"wavelengths": [0.48, 0.56, 0.66, 0.86]}, ("True colour", [2, 1, 0])),
        ({"wavelengths": [560, 665, 842, 1610], "wavelength_units": "nm"}, ("Colour infrared", [2, 1, 0])),
        ({"band_names": ["NIR", "Blue", "Green", "Red"]}, ("True colour", [3, 2, 1])),
        ({"wavelengths": [1000, 1200, 1400, 1600]}, ("False colour", [2, 1, 0])),
    ],
)
def test_true_colour_is_offered_only_where_the_bands_allow(facts, first):
    assert next(iter(presets(Raster(np.ones((2, 2, 4)), **facts)).items())) == first
