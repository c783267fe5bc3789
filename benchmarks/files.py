"""Reading and writing files, beside pandas and rasterio on the same generated data.

Run ``python benchmarks/files.py``. Times are CPU seconds, summed over threads.
"""

import argparse
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import rasterio

from mixmod.io import open_raster, read_table
from mixmod.io.tables._writer import write_table


def compare(work: str, ours: Callable[[], Any], peer: str, theirs: Callable[[], Any]) -> list[Any]:
    results, seconds = [], []
    for run in (ours, theirs):
        start = time.process_time()
        results.append(run())
        seconds.append(time.process_time() - start)
    print(f"{work}: {seconds[0]:.2f} s; {peer}: {seconds[1]:.2f} s; {seconds[1] / seconds[0]:.2f}× its speed")
    return results


def tables(folder: Path, rows: int) -> None:
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.normal(50, 20, (rows, 6)).round(4)).add_prefix("x")
    frame["visits"] = random.poisson(3, rows)
    frame["shop"] = pd.Categorical.from_codes(random.integers(-1, 3, rows), ["north", "south", "web"])
    path, other = folder / "table.csv", folder / "other.csv"
    compare(
        f"write CSV, {rows:,}×8",
        lambda: write_table(other, frame),
        "pandas",
        lambda: frame.to_csv(path, index=False),
    )
    both = compare("read CSV", lambda: read_table(path), "pandas", lambda: pd.read_csv(path))
    pd.testing.assert_frame_equal(*both)
    other.write_bytes(path.read_bytes().replace(b",", b";").replace(b".", b","))
    both = compare(
        "read CSV with decimal commas",
        lambda: read_table(other),
        "pandas, told the dialect",
        lambda: pd.read_csv(other, sep=";", decimal=","),
    )
    pd.testing.assert_frame_equal(*both)


def rasters(folder: Path, side: int) -> None:
    path = folder / "image.tif"
    profile = {"height": side, "width": side, "count": 8, "dtype": "uint16", "nodata": 0, "tiled": True}
    with rasterio.open(path, "w", compress="deflate", transform=rasterio.Affine.scale(30), **profile) as file:
        file.write(np.random.default_rng(0).integers(0, 4000, (8, side, side), dtype=np.uint16))

    def by_blocks() -> float:
        pixels = open_raster(path).pixels
        return sum(np.nansum(pixels[start : start + 20_000]) for start in range(0, len(pixels), 20_000))

    def whole() -> float:
        with rasterio.open(path) as file:
            return np.nansum(file.read(masked=True, out_dtype=float).filled(np.nan))

    totals = compare(f"one pass over a GeoTIFF, {side}×{side}×8", by_blocks, "rasterio, read whole", whole)
    assert totals[0] == totals[1]
    tracemalloc.start()
    by_blocks()
    peak = tracemalloc.get_traced_memory()[1]
    print(f"  arrays held at most {peak / 1e6:.0f} MB of the image's {side**2 * 64 / 1e6:.0f} MB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=3_000_000)
    parser.add_argument("--side", type=int, default=3200)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        tables(Path(scratch), arguments.rows)
        rasters(Path(scratch), arguments.side)
