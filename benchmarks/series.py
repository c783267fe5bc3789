"""Filling clouds and clustering time series: the defaults beside other models and scikit-learn.

    python benchmarks/series.py [gaps] [clusters] [--data FOLDER]

The exit status is 1 if a default's mean score over the data sets is below that of a baseline from
scikit-learn, or of interpolation.
"""

import argparse
import sys
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from rasterio.transform import rowcol
from rasterio.warp import transform
from scipy import ndimage
from series_tile import DATES, crop_series
from sklearn.cluster import KMeans
from sklearn.impute import KNNImputer
from sklearn.metrics import adjusted_rand_score

from mixmod import MixmodWarning, Mixture, images
from mixmod._core.times import as_numbers
from mixmod.inference import EM
from mixmod.models import Factors, StudentT
from mixmod.series import Series, SeriesMixture, SeriesRaster, default_mixture, fill_gaps, read_series

SLOVENIA_CLASSES = (2, 3, 4, 8)
SEEDS = (0, 1)


def mixture(component: Any, n_components: int, seed: int = 0, **settings: Any) -> Mixture:
    """The short budget that every model but the defaults gets."""
    return Mixture(component, n_components, inference=EM(1e-4, 12), n_init=2, random_state=seed, **settings)


def on_grid(values: np.ndarray, like: Series, grid: tuple[int, ...] | None = None) -> Series:
    series = Series(values, like.times, bands=like.bands)
    series.grid = grid or like.grid
    return series


def interpolated(series: Series) -> np.ndarray:
    """(n, T × bands), linear in time."""
    times, filled = as_numbers(series.times), series.values.copy()
    for curve in (curve for bands in filled for curve in bands.T):
        seen = ~np.isnan(curve)
        curve[:] = np.interp(times, times[seen], curve[seen]) if seen.any() else 0
    return filled.reshape(len(series), -1)


def place_years(folder: Path) -> tuple[Series, np.ndarray, np.ndarray]:
    """Each labelled place and year as a series in days of its season; with its class and its pixel."""
    scene, samples = read_series(folder), pd.read_csv(folder / "samples.csv")
    assert scene.raster is not None and scene.own_times is not None
    places = transform("EPSG:4326", scene.raster.crs, samples["longitude"], samples["latitude"])
    pixels = np.ravel_multi_index(rowcol(scene.raster.transform, *places), scene.grid)
    starts = as_numbers(samples["from"].to_numpy("datetime64[us]"))[:, None]
    season = 13.0 + 16 * np.arange(23)  # The first days of MODIS's composites, counted from 1 September.
    gaps = np.abs(as_numbers(scene.times)[:, None] - (starts + season)[:, None])
    layers, present = gaps.argmin(1), gaps.min(1) < 8
    values = np.where(present[..., None], scene.values[pixels[:, None], layers], np.nan)
    own = np.where(present, as_numbers(scene.own_times)[pixels[:, None], layers] - starts, np.nan)
    return Series(values, season, bands=scene.bands, own_times=own), pd.factorize(samples["label"])[0], pixels


def report(title: str, scores: dict[str, dict[str, float]], baselines: list[str], sign: int = 1) -> bool:
    """Print the scores, by model and data set, and whether the default's mean beats the baselines'."""
    table = pd.DataFrame(scores).T
    table["mean"] = table.mean(axis=1, skipna=False)
    print(f"\n{title}\n{table.to_string(float_format='{:.3f}'.format, na_rep='')}", flush=True)
    return all(sign * table["mean"]["default"] > sign * table["mean"][name] for name in baselines)


# Filling


def hidden_cells(series: Series, pattern: str) -> np.ndarray:
    """(n, T) a fifth of the dates of each pixel; clouds over up to 60% of each date; or every fifth date."""
    rng, (n, n_dates, _) = np.random.default_rng(0), series.values.shape
    if pattern == "cells":
        return rng.random((n, n_dates)) < 0.2
    if pattern == "dates":
        return np.broadcast_to(np.arange(n_dates) % 5 == 2, (n, n_dates))
    sky = ndimage.gaussian_filter(rng.normal(size=(*series.grid, n_dates)), series.grid[0] / 10, axes=(0, 1))
    return sky.reshape(n, n_dates).argsort(0).argsort(0) < n * rng.uniform(0, 0.6, n_dates)


def filled(series: Series, component: Any = None) -> tuple[np.ndarray, np.ndarray]:
    model = component and SeriesMixture(mixture(component, 1), max_pixels=1000).fit(series)
    windows = list(fill_gaps(series, model))
    return np.concatenate([each.values for each in windows]), np.concatenate([each.sd for each in windows])


def gaps(data: Path) -> bool:
    """Errors are in standard deviations of each band, except that Slovenia's are also printed as NDVI."""
    sets = {
        "Slovenia": read_series(data / "series/slovenia_ndvi.npz", bands=["ndvi"]),
        "Mato Grosso": read_series(data / "series/mato_grosso"),
        "climate": read_series(data / "products/bcsd_obs_1999.nc"),
    }
    fillers: dict[str, Callable[[Series], Any]] = {
        "default": filled,
        "process, K=1": lambda series: filled(series, series.process()),
        "linear interpolation": lambda series: (interpolated(series), None),
        "KNNImputer": lambda series: (by_neighbours(series), None),
    }
    errors, covered = {name: {} for name in fillers}, {name: {} for name in fillers}
    for place, full in sets.items():
        units = np.nanstd(full.values, axis=(0, 1))
        truth = full.values / units
        for pattern in ("cells", "clouds", "dates"):
            given = on_grid(np.where(hidden_cells(full, pattern)[..., None], np.nan, truth), full)
            scored = (
                np.isnan(given.values) & ~np.isnan(truth) & ~np.isnan(given.values).all((1, 2), keepdims=True)
            )
            for name, fill in fillers.items():
                values, sd = fill(given)
                error = np.abs(values.reshape(truth.shape) - truth)[scored]
                errors[name][place, pattern] = np.sqrt(np.mean(error**2))
                if sd is not None:
                    covered[name][place, pattern] = np.mean(error < 1.96 * sd.reshape(truth.shape)[scored])
        if len(units) == 1:
            ndvi = (f"{name} {scores[place, 'cells'] * units[0]:.4f}" for name, scores in errors.items())
            print(f"{place}, RMSE of hidden cells in NDVI: {'; '.join(ndvi)}", flush=True)
    report("Share of hidden values within 1.96 sd", {name: own for name, own in covered.items() if own}, [])
    return report("RMSE of hidden values", errors, ["linear interpolation", "KNNImputer"], -1)


def by_neighbours(series: Series) -> np.ndarray:
    """(n, T × bands) from the nearest series, and then interpolated on the dates that none has."""
    rows = series.values.reshape(len(series), -1).copy()
    seen = ~np.isnan(rows).all(axis=0)
    rows[:, seen] = KNNImputer().fit_transform(rows[:, seen])
    return interpolated(Series(rows.reshape(series.values.shape), series.times))


# Clustering


def labelled_sets(data: Path) -> dict[str, tuple[Series, np.ndarray]]:
    """Series, with the class of each from 1 (0 is unknown)."""
    path, rng = data / "series/slovenia_ndvi.npz", np.random.default_rng(0)
    slovenia, truth = read_series(path, bands=["ndvi"]), np.load(path)["truth"].ravel()
    cover = np.where(np.isin(truth, SLOVENIA_CLASSES), np.searchsorted(SLOVENIA_CLASSES, truth) + 1, 0)
    places, crops, _ = place_years(data / "series/mato_grosso")
    cloudy = np.where(rng.random(places.values.shape[:2])[..., None] < 0.4, np.nan, places.values)
    fields, dates = crop_series(100, field=5)
    cube = np.stack(list(dates))
    generated = Series.from_cube(np.where(cube == 0, np.nan, cube), DATES)

    return {
        "Slovenia": (slovenia, cover),
        "Mato Grosso": (on_grid(places.values, places, (len(places), 1)), crops + 1),
        "40% cloud": (on_grid(cloudy, places, (len(places), 1)), crops + 1),
        "generated": (generated, fields.ravel() + 1),
    }


def families(series: Series) -> dict[str, Any]:
    blocks = SeriesRaster(series.to_cube(), series.times).blocks("dates")
    return {"t, independent dates": StudentT(blocks, df=4.0), "process": series.process()}


def clusters(data: Path) -> bool:
    scores: dict[str, dict[str, float]] = {}
    for place, (series, classes) in labelled_sets(data).items():
        count, known = classes.max(), classes > 0
        cube = series.unstack(series.values.reshape(len(series), -1))

        def labels(seed: int, series: Series = series, count: int = count, cube: np.ndarray = cube) -> Any:
            default = partial(default_mixture, series, count, random_state=seed)
            yield "default", default().fit_predict(series)
            factors = default(component=StudentT(Factors(2), df=4.0), inference=EM(1e-5))
            yield "t, 2 factors", factors.fit_predict(series)
            for name, family in families(series).items():
                yield name, SeriesMixture(mixture(family, count, seed), max_pixels=1500).fit_predict(series)
            yield (
                "interpolation, k-means",
                KMeans(count, n_init=3, random_state=seed).fit_predict(interpolated(series)),
            )
            if series.grid[1] > 1:
                averaged = images.default_mixture(cube, count, smooth=True, random_state=seed)
                yield "components averaged over neighbours", averaged.fit_predict(cube)

        for seed in SEEDS:
            for name, found in labels(seed):
                own = scores.setdefault(name, {})
                own[place] = own.get(place, 0) + adjusted_rand_score(
                    classes[known], found.ravel()[known]
                ) / len(SEEDS)
    return report("Adjusted Rand index, with as many clusters as classes", scores, ["interpolation, k-means"])


def run(tasks: dict[str, Callable[[Path], bool]], description: str | None) -> int:
    """Run the tasks that the command line names, and give the exit status."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("tasks", nargs="*", metavar="task", help=f"any of {', '.join(tasks)}; by default all")
    parser.add_argument("--data", type=Path, default=Path(__file__).resolve().parents[2] / "shared/data")
    arguments = parser.parse_args()
    if unknown := set(arguments.tasks) - set(tasks):
        parser.error(f"unknown task {unknown.pop()!r}; use {', '.join(tasks)}")
    warnings.simplefilter("ignore", MixmodWarning)  # Cloudy dates and the short budget are expected.
    met = [tasks[name](arguments.data) for name in arguments.tasks or tasks]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(run({"gaps": gaps, "clusters": clusters}, __doc__))
