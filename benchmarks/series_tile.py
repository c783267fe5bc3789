"""Time and memory for ``mixmod fit`` on a generated series of images, beside a tenth of its pixels.

    python benchmarks/series_tile.py [--side 2000] [--folder KEEP] [-- more flags of mixmod fit]

The series has 24 dates and 4 bands with 40% cloud, as one compressed GeoTIFF for each date. Each run is the
whole command in a process of its own: imports, reading, fitting, labelling, the maps and the report. The exit
status is 1 if a target is missed. It needs Linux or macOS.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import rasterio
from scipy import ndimage
from sklearn.metrics import adjusted_rand_score

DATES = np.datetime64("2024-01-05") + 15 * np.arange(24)
CROPS, FIELD, CLOUD = 6, 25, 0.4
#: The reflectance of bare soil in blue, green, red and near infrared, and what a full canopy adds to it.
SOIL, CANOPY = np.array([800, 1100, 1400, 2200]), np.array([-400, -300, -1000, 3000])
MOST_SECONDS, MOST_MEGABYTES, MOST_SLOWING = 180, 1500, 12
COUNTRY_PIXELS = 5.5e9  # 550,000 km² in pixels of 10 m.


def crop_series(side: int, field: int = FIELD) -> tuple[np.ndarray, Iterator[np.ndarray]]:
    """Each pixel's crop, and for each date (4, side, side) with 0 for cloud.

    Fields of one crop differ in their soil, and in the day, length and height of their season. A few pixels
    have haze that the mask missed.
    """
    rng, count = np.random.default_rng(0), -(-side // field)
    peaks, lengths, heights = rng.uniform((90, 35, 0.5), (280, 90, 1), (CROPS, 3)).T
    crops = rng.integers(CROPS, size=(count, count))
    soil, *seasons = np.exp(rng.normal(0, 0.12, (3, count, count)))
    peak = peaks[crops] + rng.normal(0, 8, crops.shape)
    length, height = lengths[crops] * seasons[0], heights[crops] * seasons[1]

    def by_pixel(fields: np.ndarray) -> np.ndarray:
        return fields.repeat(field, -1).repeat(field, -2)[..., :side, :side]

    def images() -> Iterator[np.ndarray]:
        covers = rng.permutation(np.linspace(0, 2 * CLOUD, len(DATES)))
        for day, cover in zip((DATES - DATES[0]).astype(int), covers, strict=True):
            green = height * np.exp(-(((day - peak) / length) ** 2))
            values = by_pixel((SOIL[:, None, None] * soil + CANOPY[:, None, None] * green).astype(np.float32))
            values = values + 100 * rng.standard_normal(values.shape, dtype=np.float32)
            values += (rng.random((side, side), dtype=np.float32) < 0.02) * np.float32(1000)
            sky = by_pixel(ndimage.gaussian_filter(rng.normal(size=(count, count)), 2))
            sky = np.roll(sky, rng.integers(field, size=2), (0, 1))
            yield np.where(sky < np.quantile(sky[::7, ::7], cover), 0, values.clip(min=1)).astype(np.uint16)

    return by_pixel(crops), images()


def write_series(folder: Path, side: int) -> np.ndarray:
    """Write the files, unless they are there already, and give the crops."""
    crops, images = crop_series(side)
    paths = [folder / f"S2_{date}.tif" for date in DATES]
    if not all(path.exists() for path in paths):
        folder.mkdir(parents=True, exist_ok=True)
        grid = {
            "height": side,
            "width": side,
            "crs": "EPSG:32633",
            "transform": rasterio.Affine.scale(10, -10),
        }
        storage = {
            "count": 4,
            "dtype": "uint16",
            "nodata": 0,
            "tiled": True,
            "compress": "deflate",
            "zlevel": 1,
        }
        for path, image in zip(paths, images, strict=True):
            with rasterio.open(path, "w", driver="GTiff", **grid, **storage) as file:
                file.write(image)
    return crops


def run(folder: Path, crops: np.ndarray, flags: list[str]) -> tuple[float, float]:
    """The command's seconds and peak megabytes."""
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "mixmod", "fit", str(folder), "-k", str(CROPS), "--out", out, *flags]
        began = time.perf_counter()
        _, status, usage = os.wait4(subprocess.Popen(command, stdout=subprocess.DEVNULL).pid, 0)
        seconds = time.perf_counter() - began
        if status:
            raise SystemExit(f"{' '.join(command)} failed")
        with rasterio.open(Path(out) / f"{folder.name}_labels.tif") as file:
            agreement = adjusted_rand_score(crops[::3, ::3].ravel(), file.read(1)[::3, ::3].ravel())
    megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
    print(
        f"{crops.size:>11,} pixels: {seconds:.1f} s ({usage.ru_utime + usage.ru_stime:.0f} s of CPU), "
        f"{megabytes:.0f} MB, ARI {agreement:.2f}",
        flush=True,
    )
    return seconds, megabytes


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--side", type=int, default=2000)
    parser.add_argument("--folder", type=Path, help="keep the generated files here, for later runs")
    parser.add_argument("flags", nargs="*")
    arguments = parser.parse_args()
    sides = (round(arguments.side / 10**0.5), arguments.side)
    with tempfile.TemporaryDirectory() as scratch:
        folders = [(arguments.folder or Path(scratch)) / f"side_{side}" for side in sides]
        crops = [write_series(folder, side) for folder, side in zip(folders, sides, strict=True)]
        (few_seconds, few_megabytes), (seconds, megabytes) = (
            run(*each, arguments.flags) for each in zip(folders, crops, strict=True)
        )
    slowing, growth = seconds / few_seconds, megabytes / few_megabytes
    print(f"ten times the pixels: {slowing:.1f}× the time, {growth:.2f}× the memory")
    each = (seconds - few_seconds) / (sides[1] ** 2 - sides[0] ** 2)
    print(f"each further pixel: {each * 1e6:.1f} µs, or {each * COUNTRY_PIXELS / 3600:.0f} h for 550,000 km²")
    return int(seconds > min(MOST_SECONDS, MOST_SLOWING * few_seconds) or megabytes > MOST_MEGABYTES)


if __name__ == "__main__":
    sys.exit(main())
