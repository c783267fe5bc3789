"""The marking page in headless Chromium."""

from pathlib import Path

import numpy as np
import pytest
from marking import chromium, running, why_no_browser
from matplotlib.colors import rgb_to_hsv
from matplotlib.path import Path as Outline
from numpy.testing import assert_array_equal

from mixmod._describe.colours import colours
from mixmod.datasets import load_indian_pines
from mixmod.io import open_raster, read_marks

pytestmark = [
    pytest.mark.skipif(bool(why_no_browser()), reason=str(why_no_browser())),
    pytest.mark.xdist_group("browser"),
]


@pytest.fixture(scope="module")
def page():
    pytest.importorskip("selenium")
    with chromium(1200, 640) as page:
        yield page


def test_drawing_undoing_reloading_and_finishing_on_the_shipped_scene(page, mixmod, monkeypatch):
    monkeypatch.setattr("mixmod._cli._mark._worker.warm_up", lambda: None)
    monkeypatch.setattr("mixmod._cli._results.write_page", lambda path, *_, **__: path.touch())
    scene, name, wheat = load_indian_pines(), "pines & 'co'", "<img src=x onerror=alert(1)>"
    np.savez(f"{name}.npz", cube=scene.cube, wavelengths=scene.wavelengths)
    unmarked_wheat = [(row, column) for row in (53, 58) for column in (4, 15)]
    assert all(scene.truth[place] == 13 for place in unmarked_wheat)

    def saved():
        return read_marks("out/marks.json", open_raster(f"{name}.npz"))[0][0]

    with running(f"{name}.npz", "--out", "out") as client:
        page.open(client.address)
        bare = page.colours(unmarked_wheat)
        page.add("soybean")
        page.drag("rectangle", (24, 32), (20, 28))
        page.settle()
        assert "Only one class" in page.find("#messages").text and not page.find("#finish").is_enabled()
        page.add("woods")
        assert "“woods” has no marks yet" in page.find("#messages").text
        page.drag("polygon", (56, 60), (56, 66), (62, 63), (56, 60))
        page.settle()
        two, marks_of_two = page.colours(unmarked_wheat), saved()
        assert (marks_of_two == 1).sum() == 25 == marks_of_two[20:25, 28:33].sum() and marks_of_two[
            58, 63
        ] == 2
        assert (two != bare).any(axis=1).all() and all(text.endswith("%") for text in page.texts(".score"))
        assert page.texts("#place") == ["row 56, column 60"] and "woods" in page.find("#reading").text

        page.add(wheat)
        page.drag("brush", (55, 7), (55, 12))
        page.settle()
        three, marks_of_three = page.colours(unmarked_wheat), saved()
        assert (marks_of_three[54:57, 6:14] == 3).all() and (marks_of_three == 3).sum() == 24
        hues = [rgb_to_hsv(shown / 255)[..., 0] for shown in (two, three, 255 * colours(3)[2])]
        assert np.abs(hues[1] - hues[2]).max() < 0.03 < np.abs(hues[0] - hues[2]).min()
        page.find("#undo").click()
        page.settle()
        assert_array_equal(saved(), marks_of_two)
        assert_array_equal(page.colours(unmarked_wheat), two)

        page.find("#redo").click()
        page.drag("erase", (20, 28))
        page.settle()
        marks_of_three[20:22, 28:30] = 0
        page.open(client.address)
        page.settle()
        assert page.texts(".name") == ["soybean", "woods", wheat] and name in page.find("#about").text
        assert_array_equal(page.colours(unmarked_wheat), three)
        page.find("#classes li:first-child .choose").click()  # The pointer is now on soybean, shown alone.
        assert_array_equal(page.colours(unmarked_wheat), bare)

        page.find("#finish").click()
        page.wait(page.find("#stop").is_displayed)
        assert page.find("#result-title").text == "The results are written" and not page.errors()
        page.find("#stop").click()
        page.wait(page.find("#gone").is_displayed)
    assert_array_equal(saved(), marks_of_three)
    outputs = mixmod(f'fit "{name}.npz" --marks out/marks.json --out direct').outputs
    (labels,) = (each for each in outputs if each.endswith("labels.tif"))
    assert Path("out", labels).read_bytes() == Path("direct", labels).read_bytes()


def test_shapes_cover_the_pixels_that_geometry_says(page, mixmod, scene):
    rng, size = np.random.default_rng(0), {"rows": 30, "columns": 40}
    centres = np.stack(np.meshgrid(np.arange(40), np.arange(30)), axis=2) + 0.5
    outlines = rng.uniform(-8, 48, (10, 4, 2))
    ends = rng.integers(-3, 42, (10, 2, 2)) + 0.5
    calls = [["polygon", corners.tolist(), size] for corners in outlines]
    calls += [["stroke", *pair.tolist(), 2 * at + 1, size] for at, pair in enumerate(ends)]
    expected = [
        Outline(corners).contains_points(centres.reshape(-1, 2)).reshape(30, 40) for corners in outlines
    ]
    for at, (start, stop) in enumerate(ends):
        along = ((centres - start) @ (stop - start) / np.sum((stop - start) ** 2)).clip(0, 1)
        distances = np.linalg.norm(centres - start - along[..., None] * (stop - start), axis=2)
        expected.append(distances <= at + 0.5 + 1e-6)
    script = """
        const [calls, done] = arguments;
        import("./shapes.js").then((shapes) => done(calls.map(([name, ...all]) => shapes[name](...all))));"""
    with running("scene.tif", "--out", "out", fits=False) as client:
        page.open(client.address)
        found = page.driver.execute_async_script(script, calls)
        page.drag("brush", (0, 1))  # Before any class is named, and on pixels without data.
        page.wait(lambda: "masked or have no data" in page.find("#messages").text)
        assert page.texts(".name") == ["Class 1"]
    for runs, wanted in zip(found, expected, strict=True):
        covered = np.zeros((30, 40), bool)
        for row, start, stop in runs:
            covered[row, start:stop] = True
        assert_array_equal(covered, wanted)
