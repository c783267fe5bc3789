"""The default image models on seven real scenes, beside k-means and two classifiers.

Run ``python benchmarks/scenes.py``. Figures are means over the draws of marks, or over seeds, on the pixels
that a scene's ground reference labels and that are not marked. Times are CPU seconds to fit and label.
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from joblib import Memory
from sklearn.calibration import CalibratedClassifierCV
from sklearn.cluster import KMeans
from sklearn.ensemble import RandomForestClassifier
from sklearn.metrics import adjusted_rand_score, roc_auc_score
from sklearn.model_selection import StratifiedKFold
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

from mixmod import MixmodWarning
from mixmod.images import Maps, default_mixture
from mixmod.images._calibration import Marked, calibrated
from mixmod.images._edges import Blend, smoothed_by_edges, ties
from mixmod.images._folds import N_FOLDS, folds_of, patches_of
from mixmod.images._layers import as_layers
from mixmod.images._training import guide_of
from mixmod.io import open_raster

SCENES = {
    "Salinas-A": "salinas_a.mat",
    "Jasper": "jasper_ridge.npy",
    "Pines": "indian_pines.npy",
    "Salinas": "salinas_pca3.npy",
    "Amazon": "amazon.npy",
    "Slovenia": "slovenia.npy",
    "Potsdam": "potsdam.npy",
}
MARKED_SHARE = 0.1
PARTS = ("marks", "half", "none", "novelty")


class Task(NamedTuple):
    """An image and its marks to learn from, and an image to map, with its own marks and its reference."""

    cube: np.ndarray
    marks: np.ndarray
    target: np.ndarray
    target_marks: np.ndarray
    truth: np.ndarray
    seed: int


class Result(NamedTuple):
    labels: np.ndarray
    confidence: np.ndarray | None
    seconds: float


def read_scenes(folder: Path, n_bands: int | None) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    for name, file in SCENES.items():
        cube, truth = open_raster(folder / file).read(), np.load(folder / f"{Path(file).stem}_truth.npy")
        if n_bands is not None and n_bands < cube.shape[2]:
            cube = np.dstack([group.mean(axis=2) for group in np.array_split(cube, n_bands, axis=2)])
            cube = np.round(255 * cube / cube.max())
        yield name, cube, renumbered(truth, truth)


def renumbered(layer: np.ndarray, by: np.ndarray) -> np.ndarray:
    """The classes that ``by`` has, numbered from 1, and 0 for the rest."""
    numbers = np.union1d(by, [0])
    return np.where(np.isin(layer, numbers), np.searchsorted(numbers, layer), 0)


def drawn_marks(truth: np.ndarray, seed: int) -> np.ndarray:
    """Patches of 5 × 5 at random, each clipped to its class, until a tenth of each class is marked."""
    rng, marks = np.random.default_rng(100 + seed), np.zeros(truth.shape, dtype=int)
    for number in np.unique(truth[truth > 0]):
        places, count = rng.permutation(np.argwhere(truth == number)), 0
        for row, column in places:
            patch = np.s_[max(row - 2, 0) : row + 3, max(column - 2, 0) : column + 3]
            new = (truth[patch] == number) & (marks[patch] == 0)
            marks[patch][new], count = number, count + new.sum()
            if count >= MARKED_SHARE * len(places):
                break
    return marks


def halves(cube: np.ndarray, truth: np.ndarray, seed: int) -> Task:
    """Marks in one half, and the other half as a new image. The cut is the one that most classes cross."""
    rows, columns = truth.shape
    cuts = [np.s_[: rows // 2], np.s_[rows // 2 :]], [np.s_[:, : columns // 2], np.s_[:, columns // 2 :]]
    first, second = max(cuts, key=lambda cut: len(np.intersect1d(truth[cut[0]], truth[cut[1]])))
    marks = drawn_marks(renumbered(truth[first], truth[first]), seed)
    reference = renumbered(truth[second], truth[first])  # A class with no marks is not scored.
    return Task(cube[first], marks, cube[second], 0 * reference, reference, seed)


def of_probabilities(probabilities: np.ndarray, seconds: float) -> Result:
    return Result(probabilities.argmax(axis=2), probabilities.max(axis=2), seconds)


def fitted(
    cube: np.ndarray, marks: np.ndarray, count: int | None, smooth: bool, seed: int
) -> tuple[Any, Maps]:
    """The default model, and the maps that it makes as it is fitted."""
    model, windows = default_mixture(cube, count, marks=marks, smooth=smooth, random_state=seed), list[Maps]()
    model.fit(cube, marks=marks, on_window=lambda _, maps: windows.append(maps))
    layers = ("labels", "probabilities", "uncertainty", "novelty")
    return model, Maps(0, *(np.concatenate([getattr(maps, name) for maps in windows]) for name in layers))


def mixmod(task: Task) -> dict[str, Result]:
    count, start = None if task.marks.any() else int(task.truth.max()), time.process_time()
    model, maps = fitted(task.cube, task.marks, count, True, task.seed)
    maps = maps if task.target is task.cube else model.maps(task.target)
    results = {"mixmod, smoothed": of_probabilities(maps.probabilities, time.process_time() - start)}
    if count is None:  # With marks, the fit is the same without smoothing.
        maps = model.set_params(smooth=False).maps(task.target, marks=task.target_marks)
        return results | {"mixmod": of_probabilities(maps.probabilities, np.nan)}
    start, maps = time.process_time(), fitted(task.cube, task.marks, count, False, task.seed)[1]
    return results | {"mixmod": of_probabilities(maps.probabilities, time.process_time() - start)}


def peer(name: str, task: Task) -> tuple[np.ndarray, np.ndarray, float]:
    """A peer's labels and probabilities for the target, and the time that the labels took."""
    pixels, new = (cube.reshape(-1, cube.shape[2]) for cube in (task.cube, task.target))
    is_marked, start = task.marks.ravel() > 0, time.process_time()
    classes = task.marks.ravel()[is_marked] - 1
    if name == "k-means":
        labels = KMeans(task.truth.max(), n_init=10, random_state=task.seed).fit_predict(pixels)
        seconds, probabilities = time.process_time() - start, np.eye(task.truth.max())[labels]
        probabilities = 0.9 * probabilities + 0.1 / task.truth.max()  # Certainty could not be smoothed.
    elif name == "random forest":
        forest = RandomForestClassifier(200, random_state=task.seed).fit(pixels[is_marked], classes)
        probabilities = forest.predict_proba(new)
        labels, seconds = probabilities.argmax(axis=1), time.process_time() - start
    else:
        scaler = StandardScaler().fit(pixels)
        rows, new = scaler.transform(pixels[is_marked]), scaler.transform(new)
        labels = SVC(C=100).fit(rows, classes).predict(new)
        seconds, folds = time.process_time() - start, StratifiedKFold(3, shuffle=True, random_state=0)
        # Calibration needs a pixel of every class in every fold, so the rarest are repeated.
        copies = np.arange(len(rows)).repeat(np.where(np.bincount(classes)[classes] < 3, 3, 1))
        calibrated = CalibratedClassifierCV(SVC(C=100), cv=folds, ensemble=False)
        calibrated.fit(rows[copies], classes[copies])
        probabilities = calibrated.predict_proba(new)
    return labels.reshape(task.truth.shape), probabilities.reshape(*task.truth.shape, -1), seconds


def held_out(name: str, cube: np.ndarray, marks: np.ndarray) -> Marked:
    """What a peer says of each fold of the marks, when it is fitted to the others."""
    places, labels = np.argwhere(marks[None] > 0), marks[marks > 0] - 1
    patches = patches_of(places, labels)
    folds, probabilities = folds_of(labels, patches), np.zeros((len(labels), marks.max()))
    for fold in range(N_FOLDS):
        kept, target = marks.copy(), cube[marks > 0][None, folds == fold]
        kept[marks > 0] *= folds != fold
        task = Task(cube, kept, target, kept, np.zeros(target.shape[:2]), 0)
        probabilities[np.ix_(folds == fold, np.unique(labels[folds != fold]))] = peer(name, task)[1][0]
    return Marked(places, labels, patches, folds, np.arange(len(labels)), probabilities)


def with_peer(name: str, task: Task, cached: Callable[..., Any]) -> dict[str, Result]:
    """A peer as it is, and with mixmod's smoothing, which is fitted to the peer's own held-out marks."""
    labels, probabilities, seconds = cached(peer)(name, task)
    image, blend = as_layers(task.cube)[0], Blend()
    guide = guide_of(image)

    def links(cube: np.ndarray) -> np.ndarray:
        return ties(guide.transform(cube.reshape(-1, cube.shape[2])).reshape(*cube.shape[:2], -1), None)

    if task.marks.any():
        itself = task._replace(target=task.cube, truth=task.marks)
        own = probabilities if task.target is task.cube else cached(peer)(name, itself)[1]

        def crop(_: Any, corner: np.ndarray, far: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return own[tuple(map(slice, corner, far))].copy(), links(
                task.cube[tuple(map(slice, corner, far))]
            )

        marked = cached(held_out)(name, task.cube, task.marks)
        blend = calibrated(crop, [image], marked, np.bincount(marked.labels) / len(marked.labels), 1.0)[0]
    window = (probabilities, task.target_marks - 1, links(task.target))
    smoothed = np.concatenate(list(smoothed_by_edges([window], 1.0, blend)))
    return {
        f"{name}, smoothed": of_probabilities(smoothed, np.nan),
        name: Result(labels, probabilities.max(axis=2), seconds),
    }


def scores(result: Result, task: Task) -> dict[str, float]:
    scored = (task.truth > 0) & (task.target_marks == 0)
    truth, labels = task.truth[scored] - 1, result.labels[scored]
    found = {"adjusted Rand index": adjusted_rand_score(truth, labels)}
    if task.marks.any() and result.confidence is not None:
        confidence = result.confidence[scored]
        gaps = np.bincount((10 * confidence).astype(int).clip(max=9), confidence - (labels == truth))
        found["calibration error"] = np.abs(gaps).sum() / len(truth)
    return found | ({"seconds": result.seconds} if task.target is task.cube else {})


def novelty_areas(cube: np.ndarray, truth: np.ndarray, n_draws: int) -> Iterator[dict[str, float]]:
    """For each class in turn, the area under the ROC curve for telling it from the marked classes."""
    for number in range(1, truth.max() + 1):
        marks = drawn_marks(truth, number % n_draws)
        marks[marks == number] = 0
        maps, scored = fitted(cube, marks, None, False, 0)[1], (truth > 0) & (marks == 0)
        layers = {"novelty": maps.novelty, "uncertainty": maps.uncertainty}
        yield {name: roc_auc_score(truth[scored] == number, layer[scored]) for name, layer in layers.items()}


def show(title: str, records: list[tuple[str, str, str, float]]) -> None:
    results = pd.DataFrame(records, columns=["measure", "method", "scene", "value"]).dropna()
    for measure, own in results.groupby("measure", sort=False):
        table = own.pivot_table("value", "method", "scene", sort=False).rename_axis(index=None, columns=None)
        table["mean"] = table.mean(axis=1)
        print(f"\n{title}: {measure}\n{table.round(1 if measure == 'seconds' else 3)}", flush=True)


def draw(maps: dict[str, dict[str, np.ndarray]], path: Path) -> None:
    from matplotlib.figure import Figure

    from mixmod.plot import colours

    n_columns = len(next(iter(maps.values())))
    figure = Figure((3 * n_columns, 3 * len(maps)), layout="constrained")
    for row, (scene, own) in zip(figure.subplots(len(maps), n_columns), maps.items(), strict=True):
        for ax, (name, labels) in zip(row, own.items(), strict=True):
            palette = np.vstack([[1, 1, 1], colours(int(labels.max()) + 1)[:, :3]])
            ax.imshow(palette[labels + 1], interpolation="nearest")
            ax.set(title=f"{scene}\n{name}", xticks=[], yticks=[])
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path)


def compare(
    part: str, scenes: list[tuple[str, np.ndarray, np.ndarray]], arguments: argparse.Namespace
) -> None:
    peers = ["k-means"] if part == "none" else ["support vector machine", "random forest"]
    cached, records, maps = Memory(arguments.cache, verbose=0).cache, [], {}
    for scene, cube, truth in scenes:
        for seed in range(arguments.first_seed, arguments.first_seed + arguments.seeds):
            marks = drawn_marks(truth, seed) * (part == "marks")
            task = (
                halves(cube, truth, seed) if part == "half" else Task(cube, marks, cube, marks, truth, seed)
            )
            results = mixmod(task)
            for name in peers:
                results |= with_peer(name, task, cached)
            for method, result in results.items():
                records += [
                    (measure, method, scene, value) for measure, value in scores(result, task).items()
                ]
                maps.setdefault(scene, {"reference": task.truth - 1}).setdefault(method, result.labels)
    show({"marks": "With marks", "half": "Marks in the other half", "none": "Without marks"}[part], records)
    if arguments.out is not None:
        draw(maps, arguments.out / f"{part}.png")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path(__file__).resolve().parents[2] / "shared" / "data")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--seeds", type=int, default=3, help="draws of marks, and runs without them")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--bands", type=int, help="first average the bands into this many, of 8 bits")
    parser.add_argument("--cache", type=Path, help="a folder that keeps the peers' results between runs")
    parser.add_argument("--out", type=Path, help="a folder for pictures of the first run's maps")
    arguments = parser.parse_args()
    if not (arguments.data / "scenes").is_dir():
        parser.error(f"there is no folder {arguments.data / 'scenes'}; give the real data with --data")
    warnings.simplefilter("ignore", MixmodWarning)
    pd.set_option("display.width", 120, "display.max_columns", None)
    scenes = list(read_scenes(arguments.data / "scenes", arguments.bands))
    for part in arguments.parts:
        if part != "novelty":
            compare(part, scenes, arguments)
            continue
        records = [
            ("area under the ROC curve", method, scene, area)
            for scene, cube, truth in scenes
            for areas in novelty_areas(cube, truth, arguments.seeds)
            for method, area in areas.items()
        ]
        show("One class left unmarked", records)


if __name__ == "__main__":
    main()
