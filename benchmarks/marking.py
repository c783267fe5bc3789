"""How soon the marking page shows the map after a stroke, and whether its hints are worth following.

    python benchmarks/marking.py stroke [--data FOLDER]    on an idle machine, with Chromium
    python benchmarks/marking.py hints [--data FOLDER]

A script draws every mark from a scene's ground reference.
"""

import argparse
import itertools
import shutil
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy import ndimage

from mixmod.images import default_mixture
from mixmod.io import open_raster

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT / "tests" / "_support"))

from marking import chromium, running, why_no_browser  # noqa: E402

STROKES = 4
HINT_SCENES = ("salinas_a.mat", "jasper_ridge.npy")
FURTHER_MARKS, DRAWS = 8, 3
#: From letting go of the button to the frame after the newest map is drawn, on the browser's own clock.
STOPWATCH = """
    const status = document.getElementById("status");
    addEventListener("pointerup", () => ((window.began = performance.now()), (window.took = null)));
    new MutationObserver(() => {
      if (status.dataset.phase === "ready") {
        requestAnimationFrame(() => (window.took ??= performance.now() - window.began));
      }
    }).observe(status, { attributes: true });
"""


def time_strokes(data: Path, out: Path) -> None:
    if reason := why_no_browser():
        sys.exit(reason)
    image, marks_file = data / "salinas_a.mat", data / "salinas_a_marks.npy"
    raster, marks, truth = open_raster(image), np.load(marks_file), np.load(data / "salinas_a_truth.npy")
    # For each class, the middle of a stroke that lies within it and is not marked yet.
    fields = [(truth == truth[marks == number][0]) & (marks == 0) for number in range(1, marks.max() + 1)]
    places = [np.argwhere(ndimage.binary_erosion(field, np.ones((3, 7)))) for field in fields]
    rng, turns = np.random.default_rng(0), itertools.cycle(range(len(fields)))

    def fit_alone() -> float:
        began = time.perf_counter()
        default_mixture(raster, marks=marks, smooth=True, random_state=0).fit(raster, marks=marks)
        return time.perf_counter() - began

    def strokes(count: int) -> float:
        at = next(turns)
        page.driver.execute_script("arguments[0].click()", page.find(f"li:nth-child({at + 1}) .choose"))
        for row, column in rng.permutation(places[at])[:count]:
            page.drag("brush", (row, column - 2), (row, column + 2))
        client.settled()  # Asking the browser over and over would slow the fit.
        page.wait(lambda: page.driver.execute_script("return window.took"))
        return float(page.driver.execute_script("return window.took")) / 1000

    with running(image, "--marks", marks_file, "--smooth", "--out", out) as client, chromium() as page:
        page.open(client.address)
        client.settled()
        page.settle()
        page.driver.execute_script(STOPWATCH)
        alone = min(fit_alone(), fit_alone())
        print(f"the library's fit alone   {alone:.2f} s", flush=True)
        for name, count in (("a stroke", 1), ("a stroke during a refit", 2)):
            seconds = [strokes(count) for _ in range(STROKES)]
            usual = np.median(seconds)
            print(
                f"{name:25} {usual:.2f} s, {usual / alone:.2f} × that; slowest {max(seconds):.2f} s",
                flush=True,
            )


def accuracy_after(image: Path, truth: np.ndarray, seed: int, follows_hints: bool, out: Path) -> list[float]:
    """From one 3 × 3 patch of each class, and after further ones, on the reference's unmarked pixels."""
    rng, numbers, marked = (
        np.random.default_rng(seed),
        np.unique(truth[truth > 0]),
        np.zeros(truth.shape, bool),
    )
    shutil.rmtree(out, ignore_errors=True)
    with running(image, "--smooth", "--out", out) as client:
        keys = {number: client.add(str(number)) for number in numbers}

        def mark(row: int, column: int) -> None:
            patch = np.zeros(truth.shape, bool)
            patch[max(0, row - 1) : row + 2, max(0, column - 1) : column + 2] = True
            patch &= truth == truth[row, column]
            marked[patch] = True
            runs = [[line, at, at + 1] for line, at in np.argwhere(patch).tolist()]
            client.do("paint", image=0, key=keys[truth[row, column]], runs=runs)

        def accuracy() -> float:
            client.settled()
            labels = numbers[client.get("map", image=0)[0][..., 0] - 1]
            return float((labels == truth)[(truth > 0) & ~marked].mean())

        for number in numbers:
            mark(*rng.choice(np.argwhere(truth == number)))
        before = accuracy()
        for _ in range(FURTHER_MARKS):
            # The script, unlike a person, can mark only where the reference has a class.
            hints = client.settled()["fit"]["hints"] if follows_hints else []
            known = [(hint["row"], hint["column"]) for hint in hints if truth[hint["row"], hint["column"]]]
            mark(*(known[0] if known else rng.choice(np.argwhere((truth > 0) & ~marked))))
        return [before, accuracy()]


def compare_hints(data: Path, out: Path) -> None:
    for name in HINT_SCENES:
        truth = np.load(data / f"{Path(name).stem}_truth.npy")
        (before, anywhere), (_, hinted) = (
            np.mean([accuracy_after(data / name, truth, seed, follows, out) for seed in range(DRAWS)], axis=0)
            for follows in (False, True)
        )
        print(f"{name:18} at first {before:.1%}, at random {anywhere:.1%}, at hints {hinted:.1%}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", choices=["stroke", "hints"], nargs="?", default="stroke")
    parser.add_argument("--data", type=Path, default=ROOT.parent / "shared" / "data")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        {"stroke": time_strokes, "hints": compare_hints}[options.part](
            options.data / "scenes", Path(folder, "out")
        )


if __name__ == "__main__":
    main()
