"""K-spatial-medians on real scenes with bands removed as a mosaic or an interleaving camera would.

Run ``python benchmarks/incomplete_spectra.py``. Figures are the ARI against the truth on labelled
pixels: the mean over seeds, and the range.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
from scipy.io import loadmat
from sklearn.metrics import adjusted_rand_score

from mixmod import Mixture
from mixmod.models import SpatialMedian

#: The tile of pixel kinds that repeats over the image.
CAMERAS = {
    "full cube": [[0]],
    "mosaic, 50% missing": [[0, 1], [1, 0]],
    "mosaic, 75% missing": [[0, 1], [2, 3]],
    "mosaic, 90% missing": [[0, 1, 2, 3, 4], [5, 6, 7, 8, 9]],
    "lines, 50% missing": [[line] for line in range(2)],
    "lines, 75% missing": [[line] for line in range(4)],
    "lines, 90% missing": [[line] for line in range(10)],
}


def as_seen_by(tile: list[list[int]], cube: np.ndarray) -> np.ndarray:
    """(pixels, bands), where a pixel of kind i among m keeps the bands j ≡ i mod m."""
    kinds = np.array(tile)
    lines, samples = np.indices(cube.shape[:2]).reshape(2, -1)
    own = kinds[lines % kinds.shape[0], samples % kinds.shape[1]]
    seen = np.arange(cube.shape[2]) % (kinds.max() + 1) == own[:, None]
    return np.where(seen, cube.reshape(len(own), -1), np.nan)


def scenes(data: Path) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    folder = data / "scenes"
    salinas = next(value for value in loadmat(folder / "salinas_a.mat").values() if np.ndim(value) == 3)
    return {
        "Salinas-A": (salinas, np.load(folder / "salinas_a_truth.npy").ravel()),
        "Jasper Ridge": (
            np.load(folder / "jasper_ridge.npy"),
            np.load(folder / "jasper_ridge_truth.npy").ravel(),
        ),
    }


def agreement(pixels: np.ndarray, truth: np.ndarray, init: str, seed: int) -> float:
    n_classes = len(np.unique(truth[truth > 0]))
    labels = Mixture(SpatialMedian(), n_classes, init=init, random_state=seed).fit_predict(pixels)
    return adjusted_rand_score(truth[truth > 0], labels[truth > 0])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--inits", nargs="+", default=["auto", "furthest"])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for scene, (cube, truth) in scenes(arguments.data).items():
        for camera, tile in CAMERAS.items():
            pixels, figures = as_seen_by(tile, cube), []
            for init in arguments.inits:
                scores = [agreement(pixels, truth, init, seed) for seed in range(arguments.seeds)]
                figures.append(f"{init} {np.mean(scores):.3f} ({min(scores):.3f} to {max(scores):.3f})")
            print(f"{scene}, {camera}: {'; '.join(figures)}", flush=True)
