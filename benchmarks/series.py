"""Filling clouds and classifying land cover on two real time series, beside scikit-learn.

    python benchmarks/series.py [clouds] [land-cover] [crops] [--data FOLDER]

On Slovenia the best mixmod model is chosen on validation cells or training tiles alone. The exit
status is 1 if its test score does not beat the untuned baselines of the same run.
"""

import argparse
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from rasterio.transform import rowcol
from rasterio.warp import transform
from sklearn.discriminant_analysis import QuadraticDiscriminantAnalysis
from sklearn.ensemble import RandomForestClassifier
from sklearn.impute import KNNImputer
from sklearn.metrics import balanced_accuracy_score
from sklearn.model_selection import StratifiedGroupKFold

from mixmod import Mixture
from mixmod._core.errors import MixmodWarning
from mixmod._core.times import as_numbers
from mixmod.inference import EM
from mixmod.io import Series, read_series
from mixmod.models import FactorAnalyser, Factors, Gaussian, StudentT

#: From the series, the known classes (from 0) and a mask of the training series to a class for every series.
Classifier = Callable[[Series, np.ndarray, np.ndarray], np.ndarray]

SLOVENIA_CLASSES = (2, 3, 4, 8)


def mixture(component: Any, n_components: int, **settings: Any) -> Mixture:
    """Every model gets the same short budget."""
    return Mixture(component, n_components, inference=EM(1e-4, 10), n_init=1, random_state=0, **settings)


def interpolated(series: Series) -> np.ndarray:
    """(n, T × bands), linear in time."""
    times, filled = as_numbers(series.times), series.values.copy()
    for curve in (curve for bands in filled for curve in bands.T):
        seen = ~np.isnan(curve)
        curve[:] = np.interp(times, times[seen], curve[seen])
    return filled.reshape(len(series), -1)


def show(name: str, validation: float, test: float, started: float) -> None:
    chosen_by = "" if np.isnan(validation) else f"{validation:.4f}"
    print(f"{name:<52}{chosen_by:>11}{test:>9.4f}{time.process_time() - started:>8.1f}", flush=True)


def heading(title: str) -> None:
    print(f"\n{title:<52}{'validation':>11}{'test':>9}{'CPU s':>8}")


def verdict(scores: dict[str, tuple[float, float]], baselines: list[float], sign: int) -> bool:
    """Whether the model of the best validation score beats the baselines. ``sign`` is -1 for an error."""
    best = max(scores, key=lambda name: sign * scores[name][0])
    test, rival = scores[best][1], max(baselines, key=lambda score: sign * score)
    wins = sign * test > sign * rival
    print(f"chosen: {best}, {test:.4f}; {'beats' if wins else 'LOSES to'} the baselines' {rival:.4f}")
    return wins


def clouds(data: Path) -> bool:
    """Hide 20% of the clear cells for the test, and 5% more from the fits, to choose among them."""
    full = read_series(data / "series/slovenia_ndvi.npz", bands=["ndvi"])
    draws = np.where(np.isnan(full.values), 1.0, np.random.default_rng(0).random(full.values.shape))
    test, validation = draws < 0.2, (draws >= 0.2) & (draws < 0.25)
    given, fitted = (
        Series(np.where(hidden, np.nan, full.values), full.times) for hidden in (test, test | validation)
    )

    def rmse(filled: np.ndarray, cells: np.ndarray) -> float:
        return float(np.sqrt(np.mean((filled.reshape(cells.shape) - full.values)[cells] ** 2)))

    heading("Slovenia, RMSE on hidden cells")
    baselines, scores = [], {}
    for name, fill in {
        "linear interpolation": interpolated,
        "KNNImputer": lambda series: KNNImputer(keep_empty_features=True).fit_transform(
            series.values[..., 0]
        ),
    }.items():
        started = time.process_time()
        baselines.append(rmse(fill(given), test))
        show(name, np.nan, baselines[-1], started)
    n_dates = int((~np.isnan(fitted.values)).any((0, 2)).sum())
    for name, (component, n_components) in {
        "Gaussian, independent bands (one full block), K=1": (Gaussian(fitted.blocks("bands")), 1),
        "Gaussian, independent bands (one full block), K=4": (Gaussian(fitted.blocks("bands")), 4),
        "Gaussian, independent dates, K=4": (Gaussian(fitted.blocks("dates")), 4),
        "factor analysers, q=8, K=4": (FactorAnalyser(8), 4),
        "process, K=1": (fitted.process(), 1),
        "process, a spline for each date, K=1": (fitted.process(n_basis=n_dates), 1),
    }.items():
        started = time.process_time()
        fit = mixture(component, n_components).fit(fitted.rows(component))
        scores[name] = rmse(fitted.impute(fit).values, validation), rmse(given.impute(fit).values, test)
        show(name, *scores[name], started)
    return verdict(scores, baselines, -1)


def by_labels(component: Any) -> Classifier:
    """One cluster for each class, with equal weights since the score is balanced."""

    def classify(series: Series, classes: np.ndarray, train: np.ndarray) -> np.ndarray:
        rows = series.rows(component)
        fit = mixture(component, classes.max() + 1, equal_weights=True)
        return fit.fit(rows[train], labels=classes[train]).predict(rows)

    return classify


def by_mixtures(component: Any, n_components: int) -> Classifier:
    """A mixture for each class, on the dates at which every class was seen."""

    def classify(series: Series, classes: np.ndarray, train: np.ndarray) -> np.ndarray:
        rows = series.rows(component)
        rows = rows.loc[:, rows[train].notna().groupby(classes[train]).any().all()]
        members = (rows[train & (classes == label)] for label in range(classes.max() + 1))
        return np.argmax(
            [mixture(component, n_components).fit(own).score_samples(rows) for own in members], 0
        )

    return classify


def by_peer(peer: Any) -> Classifier:
    def classify(series: Series, classes: np.ndarray, train: np.ndarray) -> np.ndarray:
        rows = interpolated(series)
        return peer.fit(rows[train], classes[train]).predict(rows)

    return classify


def quadratic(**settings: Any) -> Classifier:
    """Interpolated dates are collinear, so QDA needs some regularisation."""
    return by_peer(QuadraticDiscriminantAnalysis(tol=0, **settings))


def cross_validated(classify: Classifier, series: Series, classes: np.ndarray, groups: np.ndarray) -> float:
    predicted = np.empty_like(classes)
    for _, held_out in StratifiedGroupKFold(3, shuffle=True, random_state=0).split(classes, classes, groups):
        train = ~np.isin(np.arange(len(classes)), held_out)
        predicted[held_out] = classify(series, classes, train)[held_out]
    return balanced_accuracy_score(classes, predicted)


def land_cover(data: Path) -> bool:
    """Train on the dark squares of a chessboard of 10 × 10 tiles, and choose by folds of those tiles."""
    path = data / "series/slovenia_ndvi.npz"
    full, truth = read_series(path, bands=["ndvi"]), np.load(path)["truth"].ravel()
    used = np.isin(truth, SLOVENIA_CLASSES)
    down, across = (position.ravel()[used] // 10 for position in np.indices(full.grid))
    series, classes = Series(full.values[used], full.times), np.searchsorted(SLOVENIA_CLASSES, truth[used])
    train = (down + across) % 2 == 0
    training, tiles = Series(series.values[train], series.times), (down * 100 + across)[train]

    def score(name: str, classify: Classifier, validate: bool = True) -> tuple[float, float]:
        started = time.process_time()
        validation = cross_validated(classify, training, classes[train], tiles) if validate else np.nan
        test = balanced_accuracy_score(classes[~train], classify(series, classes, train)[~train])
        show(name, validation, test, started)
        return validation, test

    heading("Slovenia, balanced accuracy on other tiles")
    candidates = {
        "Gaussian, independent bands (one full block)": by_labels(Gaussian(series.blocks("bands"))),
        "Gaussian, independent dates": by_labels(Gaussian(series.blocks("dates"))),
        "process": by_labels(series.process()),
        "Gaussian, shared covariance": by_labels(Gaussian("EEE")),
        "t, shared covariance": by_labels(StudentT("EEE")),
        "factor analysers, q=4": by_labels(FactorAnalyser(4)),
        "t, 4 factors": by_labels(StudentT(Factors(4))),
        "t, 8 factors": by_labels(StudentT(Factors(8))),
        "t, 4 factors, 2 clusters in each class": by_mixtures(StudentT(Factors(4)), 2),
    }
    scores = {name: score(name, classify) for name, classify in candidates.items()}
    baselines = [
        score("interpolation + random forest", by_peer(RandomForestClassifier(random_state=0)), False)[1],
        score("interpolation + QDA, reg_param=0.0001", quadratic(reg_param=1e-4), False)[1],
    ]
    equal = np.full(len(SLOVENIA_CLASSES), 1 / len(SLOVENIA_CLASSES))
    # This solver needs more rows in a class than dates, which the folds lack, so it cannot be validated.
    score("QDA, equal priors, reg_param=0.01", quadratic(priors=equal, reg_param=0.01), False)
    tuned = max(
        score(
            f"QDA, equal priors, shrinkage={share:g}",
            quadratic(priors=equal, solver="eigen", shrinkage=share),
        )
        for share in (0.01, 0.1, 0.3, 0.6, 0.9)
    )
    print(f"QDA with equal priors, and its shrinkage chosen on the same folds: {tuned[1]:.4f}")
    return verdict(scores, baselines, 1)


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


def crops(data: Path) -> bool:
    """Three folds that keep all years of a pixel together. Nothing is chosen, so nothing can be missed."""
    series, classes, pixels = place_years(data / "series/mato_grosso")
    common = Series(series.values, series.times, bands=series.bands)
    heading("Mato Grosso, balanced accuracy on other places")
    for name, (source, classify) in {
        "process, own dates": (series, by_labels(series.process())),
        "process, common dates": (common, by_labels(common.process())),
        "Gaussian, independent bands": (common, by_labels(Gaussian(common.blocks("bands")))),
        "Gaussian, independent dates": (common, by_labels(Gaussian(common.blocks("dates")))),
        "t, independent bands": (common, by_labels(StudentT(common.blocks("bands")))),
        "t, independent dates": (common, by_labels(StudentT(common.blocks("dates")))),
        "interpolation + random forest": (common, by_peer(RandomForestClassifier(random_state=0))),
    }.items():
        started = time.process_time()
        show(name, np.nan, cross_validated(classify, source, classes, pixels), started)
    return True


def main() -> int:
    tasks = {"clouds": clouds, "land-cover": land_cover, "crops": crops}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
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
    sys.exit(main())
