"""Classifying land cover on two real time series, family by family, beside scikit-learn.

    python benchmarks/series_classes.py [land-cover] [crops] [--data FOLDER]

On Slovenia the best mixmod model is chosen on training tiles alone. The exit
status is 1 if its test score does not beat the untuned baselines of the same run.
"""

import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from series import SLOVENIA_CLASSES, interpolated, place_years, run
from sklearn.discriminant_analysis import QuadraticDiscriminantAnalysis
from sklearn.ensemble import RandomForestClassifier
from sklearn.metrics import balanced_accuracy_score
from sklearn.model_selection import StratifiedGroupKFold

from mixmod import Mixture
from mixmod.inference import EM
from mixmod.io import Series, read_series
from mixmod.models import FactorAnalyser, Factors, Gaussian, StudentT

#: From the series, the known classes (from 0) and a mask of the training series to a class for every series.
Classifier = Callable[[Series, np.ndarray, np.ndarray], np.ndarray]


def mixture(component: Any, n_components: int, **settings: Any) -> Mixture:
    """Every model gets the same short budget."""
    return Mixture(component, n_components, inference=EM(1e-4, 10), n_init=1, random_state=0, **settings)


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


if __name__ == "__main__":
    sys.exit(run({"land-cover": land_cover, "crops": crops}, __doc__))
