"""Time and memory to fit and label ever taller strips of a generated Sentinel-2 tile.

Run ``python benchmarks/tile.py`` on Linux or macOS; ``--lines 10980`` is a whole tile, and writes 2.4 GB.
``--against FOLDER`` also runs the mixmod of another checkout, and prints the ratios. Each case has its own
process, so that its peak memory is its own. Imports are not counted.
"""

import argparse
import contextlib
import io
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import rasterio

COLUMNS, BANDS, CLUSTERS, FIELD, PATCH = 10_980, 10, 6, 60, 5
CASES = ("plain", "smooth", "marks", "command")
MEANING = """plain: default_mixture(tile, 6).fit(tile). smooth: with smooth=True. marks: also with 24 patches.
command: mixmod fit -k 6 --smooth, with its GeoTIFFs, pictures and report."""


def write_tile(folder: Path, lines: int) -> None:
    """Square fields, each of one of a few noisy spectra; and marks in four fields of each kind."""
    rng = np.random.default_rng(0)
    spectra = rng.uniform(1000, 3000, (BANDS, 1, CLUSTERS))
    grid = {"height": lines, "width": COLUMNS, "transform": rasterio.Affine.scale(10, -10)}
    marks = np.zeros((lines, COLUMNS), np.uint8)
    with rasterio.open(folder / "tile.tif", "w", driver="GTiff", count=BANDS, dtype="uint16", **grid) as file:
        for start in range(0, lines, FIELD):
            stop = min(start + FIELD, lines)
            crops = rng.integers(CLUSTERS, size=COLUMNS // FIELD)
            values = spectra[..., crops.repeat(FIELD)] + rng.uniform(
                -500, 500, (BANDS, stop - start, COLUMNS)
            )
            file.write(values.astype(np.uint16), window=((start, stop), (0, COLUMNS)))
            for crop in range(CLUSTERS if start == 0 else 0):
                for left in FIELD * np.flatnonzero(crops == crop)[:4]:
                    marks[:PATCH, left : left + PATCH] = crop + 1
    np.save(folder / "marks.npy", marks)


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def run(folder: Path, case: str) -> tuple[float, float, float]:
    """Seconds on the clock, seconds of CPU, and megabytes."""
    from mixmod._cli import main as command
    from mixmod.images import default_mixture
    from mixmod.io import open_raster

    before, start, cpu = peak_megabytes(), time.perf_counter(), time.process_time()
    if case == "command":
        with contextlib.redirect_stdout(io.StringIO()):
            words = [
                "fit",
                folder / "tile.tif",
                "-k",
                CLUSTERS,
                "--smooth",
                "--out",
                tempfile.mkdtemp(dir=folder),
            ]
            assert command(list(map(str, words))) == 0
    else:
        tile, marks = (
            open_raster(folder / "tile.tif"),
            np.load(folder / "marks.npy") if case == "marks" else None,
        )
        default_mixture(tile, CLUSTERS, marks=marks, smooth=case != "plain", random_state=0).fit(
            tile, marks=marks
        )
    return time.perf_counter() - start, time.process_time() - cpu, peak_megabytes() - before


def measure(folder: Path, case: str, checkout: Path) -> list[float]:
    words = [sys.executable, __file__, "--run", str(folder), "--cases", case]
    environment = os.environ | {"PYTHONPATH": str(checkout.resolve())}
    return json.loads(subprocess.run(words, env=environment, stdout=subprocess.PIPE, check=True).stdout)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog=MEANING)
    parser.add_argument("--lines", type=int, nargs="+", default=[400, 1600])
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--against", type=Path)
    parser.add_argument("--run", type=Path, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.run:
        print(json.dumps(run(given.run, given.cases[0])))
        return
    for lines in given.lines:
        print(f"{lines * COLUMNS:,} pixels, {lines * COLUMNS * BANDS * 8 / 2**20:,.0f} MB as float64")
        with tempfile.TemporaryDirectory() as name:
            # A child process inherits its parent's peak memory, so this one must stay small.
            with ProcessPoolExecutor(1, get_context("spawn")) as process:
                process.submit(write_tile, Path(name), lines).result()
            for case in given.cases:
                ours = measure(Path(name), case, Path(__file__).parents[1])
                line = "  {:8} {:5.1f} s, {:5.1f} s of CPU, {:4.0f} MB".format(case, *ours)
                if given.against:
                    theirs = measure(Path(name), case, given.against)
                    line += "; against {:.1f} s, {:.1f} s, {:.0f} MB".format(*theirs)
                    line += ": {:.2f}×, {:.2f}×, {:.2f}×".format(*np.divide(ours, theirs))
                print(line, flush=True)


if __name__ == "__main__":
    main()
