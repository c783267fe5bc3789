"""The default image model on real scenes, beside k-means, PCA + GaussianMixture and a support vector machine.

Run ``python benchmarks/scenes.py``. Each figure is the adjusted Rand index (ARI) against the scene's ground
reference, on its labelled pixels that are not marked. Times are CPU seconds to fit and label one scene.
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

from mixmod import MixmodWarning
from mixmod.images import default_mixture
from mixmod.io import open_raster

SCENES = {
    "Salinas-A": "scenes/salinas_a.mat",
    "Jasper Ridge": "scenes/jasper_ridge.npy",
    "Indian Pines": "scenes/indian_pines.npy",
    "Landsat 5": "rasters/landsat5",
}
PIXELS_PER_PATCH = 280  # Of a class's truth, which marks about as much as the supplied marks do.


class Scene(NamedTuple):
    name: str
    cube: np.ndarray
    truth: np.ndarray
    marks: np.ndarray | None

    @property
    def pixels(self) -> np.ndarray:
        return self.cube.reshape(-1, self.cube.shape[2])

    @property
    def n_classes(self) -> int:
        return len(np.unique(self.truth[self.truth > 0]))


Method = Callable[[Scene, int], np.ndarray]


def read_scenes(data: Path, n_bands: int | None) -> Iterator[Scene]:
    for name, relative in SCENES.items():
        path = data / relative
        cube = open_raster(path).read()
        if n_bands is not None and n_bands < cube.shape[2]:
            cube = np.dstack([group.mean(axis=2) for group in np.array_split(cube, n_bands, axis=2)])
            cube = np.round(255 * cube / cube.max())
        truth, marks = (path.with_name(f"{path.stem}_{layer}.npy") for layer in ("truth", "marks"))
        yield Scene(name, cube, np.load(truth), np.load(marks) if marks.exists() else None)


def redrawn(scene: Scene, seed: int) -> Scene:
    """The scene with new marks: 5 × 5 patches at random in each class, clipped to it."""
    rng, marks = np.random.default_rng(seed), np.zeros(scene.truth.shape, dtype=int)
    for number, value in enumerate(np.unique(scene.truth[scene.truth > 0]), 1):
        places = np.argwhere(scene.truth == value)
        for row, column in rng.choice(places, max(1, round(len(places) / PIXELS_PER_PATCH)), replace=False):
            patch = np.s_[max(row - 2, 0) : row + 3, max(column - 2, 0) : column + 3]
            marks[patch][scene.truth[patch] == value] = number
    return scene._replace(marks=marks)


def default(scene: Scene, seed: int, smooth: bool = False, auto: bool = False) -> np.ndarray:
    count = "auto" if auto else scene.n_classes
    model = default_mixture(scene.cube, count, marks=scene.marks, smooth=smooth, random_state=seed)
    windows = []
    model.fit(scene.cube, marks=scene.marks, on_window=lambda _, maps: windows.append(maps.labels))
    return np.concatenate(windows)


def kmeans(scene: Scene, seed: int) -> np.ndarray:
    return KMeans(scene.n_classes, n_init=10, random_state=seed).fit_predict(scene.pixels)


def gaussian_mixture(scene: Scene, seed: int) -> np.ndarray:
    components = PCA(min(10, scene.cube.shape[2]), random_state=seed).fit_transform(scene.pixels)
    return GaussianMixture(scene.n_classes, random_state=seed).fit_predict(components)


def support_vectors(scene: Scene, seed: int) -> np.ndarray:
    marks = np.ravel(scene.marks)
    machine = make_pipeline(StandardScaler(), SVC(C=100)).fit(scene.pixels[marks > 0], marks[marks > 0])
    return machine.predict(scene.pixels) - 1


UNMARKED: dict[str, Method] = {
    "mixmod": default,
    "mixmod, K not given": partial(default, auto=True),
    "k-means": kmeans,
    "PCA + GaussianMixture": gaussian_mixture,
}
MARKED: dict[str, Method] = {
    "mixmod, smoothed": partial(default, smooth=True),
    "mixmod": default,
    "support vector machine": support_vectors,
}


def compare(title: str, methods: dict[str, Method], runs: list[tuple[Scene, int]], out: Path | None) -> None:
    """Print each method's mean ARI on each scene, its range over the seeds, and its mean time."""
    records, maps = [], {}
    for scene, seed in runs:
        scored = (scene.truth > 0) & (True if scene.marks is None else scene.marks == 0)
        for name, method in methods.items():
            start = time.process_time()
            labels = method(scene, seed).reshape(scene.truth.shape)
            seconds = time.process_time() - start
            records.append(
                (name, scene.name, adjusted_rand_score(scene.truth[scored], labels[scored]), seconds)
            )
            maps.setdefault(scene.name, {"reference": scene.truth.astype(int) - 1}).setdefault(name, labels)
    results = pd.DataFrame(records, columns=["method", "scene", "ari", "seconds"])
    scores = results.groupby(["method", "scene"], sort=False)["ari"]
    table = scores.agg(lambda ari: f"{ari.mean():.3f} ({ari.min():.2f}–{ari.max():.2f})").unstack(sort=False)
    table["mean of first 3"] = scores.mean().unstack(sort=False).iloc[:, :3].mean(axis=1).round(3)
    table["seconds"] = results.groupby("method")["seconds"].mean().round(1)
    print(f"\n{title}\n{table.rename_axis(index=None, columns=None).to_string()}", flush=True)
    if out is not None:
        draw(maps, out / f"{title.lower().replace(' ', '_')}.png")


def draw(maps: dict[str, dict[str, np.ndarray]], path: Path) -> None:
    from matplotlib.figure import Figure

    from mixmod.plot import colours

    n_columns = len(next(iter(maps.values())))
    figure = Figure((3 * n_columns, 3 * len(maps)), layout="constrained")
    for row, (scene, own) in zip(figure.subplots(len(maps), n_columns), maps.items(), strict=True):
        for ax, (name, labels) in zip(row, own.items(), strict=True):
            labels = np.unique(np.append(labels, -1), return_inverse=True)[1][:-1].reshape(labels.shape)
            ax.imshow(
                np.vstack([[1, 1, 1], colours(int(labels.max()))[:, :3]])[labels], interpolation="nearest"
            )
            ax.set(title=f"{scene}\n{name}", xticks=[], yticks=[])
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path(__file__).resolve().parents[2] / "shared" / "data")
    parser.add_argument("--seeds", type=int, default=3, help="runs of each method, and draws of marks")
    parser.add_argument("--bands", type=int, help="first average the bands into this many, of 8 bits")
    parser.add_argument("--out", type=Path, help="a folder for pictures of the first run's maps")
    arguments = parser.parse_args()
    if not arguments.data.is_dir():
        parser.error(f"there is no folder {arguments.data}; give the real data with --data")
    warnings.simplefilter("ignore", MixmodWarning)
    scenes = read_scenes(arguments.data, arguments.bands)
    runs = [(scene, seed) for scene in scenes for seed in range(arguments.seeds)]
    supplied = [(scene, seed) for scene, seed in runs if scene.marks is not None]
    compare("Supplied marks", MARKED, supplied, arguments.out)
    compare(
        "Redrawn marks", MARKED, [(redrawn(scene, 100 + seed), seed) for scene, seed in runs], arguments.out
    )
    compare("No marks", UNMARKED, [(scene._replace(marks=None), seed) for scene, seed in runs], arguments.out)


if __name__ == "__main__":
    main()
