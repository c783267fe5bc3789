"""How often `Splitting` finds the true number of clusters, and what it does on a Landsat scene.

Run ``python benchmarks/splitting.py [simulated] [landsat]``. Times are CPU seconds.
"""

import argparse
import time
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import rasterio
from sklearn.cluster import KMeans
from sklearn.metrics.cluster import contingency_matrix

from mixmod import Mixture
from mixmod.inference import Splitting
from mixmod.models import Gaussian, StudentT


def t_clusters(seed: int, n_components: int, spread: float = 4.0) -> np.ndarray:
    """1,000 rows from each t cluster: 8 correlated columns, df 4 to 12, deviations of about 3."""
    rng = np.random.default_rng(seed)
    parts = []
    for df in rng.uniform(4, 12, n_components):
        mixing = rng.normal(size=(8, 16)) / 4
        deviations = rng.normal(size=(1000, 16)) @ mixing.T / np.sqrt(rng.chisquare(df, (1000, 1)) / (df - 2))
        parts.append(100 + 3 * (rng.normal(0, spread, 8) + deviations))
    return np.concatenate(parts)


def simulated(n_sets: int) -> None:
    cases = {
        "7 t clusters": (StudentT(), Splitting(), lambda seed: t_clusters(seed, 7)),
        "rounded to integers": (StudentT(), Splitting(), lambda seed: t_clusters(seed, 7).round()),
        "twice as close": (StudentT(), Splitting(), lambda seed: t_clusters(seed, 7, spread=2)),
        "one t cluster": (StudentT(), Splitting(), lambda seed: t_clusters(seed, 1)),
        "7 t clusters, Gaussian model": (Gaussian(), Splitting(), lambda seed: t_clusters(seed, 7)),
        "7 t clusters, published rule": (
            StudentT(),
            Splitting(rule="published", merge=False),
            lambda seed: t_clusters(seed, 7),
        ),
    }
    for name, (component, splitting, generate) in cases.items():
        start, mixture = time.process_time(), Mixture(component, inference=splitting)
        found = Counter(mixture.fit(generate(seed)).n_components_ for seed in range(n_sets))
        counts = ", ".join(f"K={k}: {count}" for k, count in sorted(found.items()))
        print(f"{name}: {counts} ({(time.process_time() - start) / n_sets:.1f} s each)", flush=True)


def purity(truth: np.ndarray, labels: np.ndarray) -> float:
    """The share of labelled pixels that have the majority class of their cluster."""
    table = contingency_matrix(truth[truth > 0], labels[truth > 0])
    return table.max(0).sum() / table.sum()


def landsat(data: Path, sizes: list[int]) -> None:
    bands = []
    for path in sorted((data / "rasters" / "landsat5").glob("*.TIF")):
        with rasterio.open(path) as raster:
            bands.append(raster.read(1).ravel())
    pixels, truth = np.stack(bands, 1).astype(float), np.load(data / "rasters" / "landsat5_truth.npy").ravel()
    for size in sizes:
        start = time.process_time()
        fit = Mixture(StudentT(), inference=Splitting(subsample=size), random_state=0).fit(pixels)
        seconds = time.process_time() - start
        peer = KMeans(fit.n_components_, random_state=0).fit_predict(pixels)
        print(
            f"Landsat 5, subsample {size:,}: K={fit.n_components_}, {fit.stop_reason_}, purity "
            f"{purity(truth, fit.labels_):.3f} ({seconds:.0f} s); "
            f"k-means given that K: {purity(truth, peer):.3f}",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["simulated", "landsat"])
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    parser.add_argument("--sets", type=int, default=20)
    parser.add_argument("--subsamples", type=int, nargs="+", default=[1000, 3000, 10_000])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    if "simulated" in arguments.parts:
        simulated(arguments.sets)
    if "landsat" in arguments.parts:
        landsat(arguments.data, arguments.subsamples)
