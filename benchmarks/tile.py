"""Memory and time to fit and label ever taller strips of a generated Sentinel-2 tile.

Run ``python benchmarks/tile.py`` on Linux or macOS; ``--lines 10980`` is a whole tile, and writes 2.4 GB.
Each run has its own process, so that its peak memory is its own. Times are CPU seconds.
"""

import argparse
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import rasterio

from mixmod.images import default_mixture
from mixmod.io import open_raster

COLUMNS, BANDS, CLUSTERS, FIELD = 10_980, 10, 6, 60


def write_tile(path: Path, lines: int) -> None:
    """Square fields, each of one of a few noisy spectra."""
    rng = np.random.default_rng(0)
    spectra = rng.uniform(1000, 3000, (BANDS, 1, CLUSTERS))
    grid = {"height": lines, "width": COLUMNS, "transform": rasterio.Affine.scale(10, -10)}
    with rasterio.open(path, "w", driver="GTiff", count=BANDS, dtype="uint16", **grid) as file:
        for start in range(0, lines, FIELD):
            stop = min(start + FIELD, lines)
            crops = rng.integers(CLUSTERS, size=COLUMNS // FIELD).repeat(FIELD)
            values = spectra[..., crops] + rng.uniform(-500, 500, (BANDS, stop - start, COLUMNS))
            file.write(values.astype(np.uint16), window=((start, stop), (0, COLUMNS)))


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def label(path: Path, smooth: bool) -> tuple[float, float]:
    before, start, tile = peak_megabytes(), time.process_time(), open_raster(path)
    default_mixture(tile, CLUSTERS, smooth=smooth, random_state=0).fit(tile)
    return time.process_time() - start, peak_megabytes() - before


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lines", type=int, nargs="+", default=[400, 1600])
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "tile.tif"
        with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as processes:
            for lines in parser.parse_args().lines:
                processes.submit(write_tile, path, lines).result()
                for smooth in (False, True):
                    seconds, megabytes = processes.submit(label, path, smooth).result()
                    print(
                        f"{lines * COLUMNS:>11,} pixels ({lines * COLUMNS * BANDS * 8 / 2**20:,.0f} MB as "
                        f"float64), smooth={smooth}: {seconds:.1f} s, {megabytes:.0f} MB beyond the imports",
                        flush=True,
                    )


if __name__ == "__main__":
    main()
