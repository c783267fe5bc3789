"""Consensus: its accuracy on the ccPGMM authors' simulated sets, and its time and memory as rows grow.

Run ``python benchmarks/consensus.py`` on an idle machine, with the packages in benchmarks/requirements.txt.
It exits with 1 if a target is missed.
"""

import argparse
import multiprocessing
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import psutil
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

from mixmod import Constraints, Mixture
from mixmod.inference import AECM, Consensus
from mixmod.models import FactorAnalyser

PAPER_ROWS, BANDS, CLUSTERS = 28_039, 101, 4
LEAST_ARI = {"mild": 0.97, "high": 0.85}
MOST_SECONDS, MOST_GIGABYTES, MOST_GROWTH = 60, 1.5, 12


def consensus(X: np.ndarray, marks: np.ndarray, n_factors: int, n_jobs: int) -> np.ndarray:
    pgmm = Mixture(FactorAnalyser(n_factors), CLUSTERS, inference=AECM(), random_state=0, progress=False)
    return Consensus(pgmm, 25, 20, n_jobs=n_jobs).fit(X, constraints=Constraints.from_marks(marks)).labels_


def accuracy(folder: Path) -> bool:
    met = True
    for overlap, target in LEAST_ARI.items():
        with np.load(folder / "simulated" / f"{overlap}_overlap.npz") as file:
            X, truth, marks = file["X"], file["truth"], file["block"] + 1
        ours, theirs = consensus(X, marks, 1, 1), KMeans(CLUSTERS, n_init=10, random_state=0).fit_predict(X)
        score, free = adjusted_rand_score(truth, ours), marks == 0
        unmarked, peer = adjusted_rand_score(truth[free], ours[free]), adjusted_rand_score(truth, theirs)
        print(f"{overlap}: ARI {score:.3f} (target {target}), unmarked {unmarked:.3f}; k-means {peer:.3f}")
        met &= score >= target
    return met


def spectra(n_rows: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Overlapping clusters of two factors each, their labels, and marks on a tenth of the rows."""
    rng = np.random.default_rng(0)
    means = 0.3 * rng.normal(size=(CLUSTERS, BANDS))
    loadings = rng.normal(size=(2, BANDS)) + 0.2 * rng.normal(size=(CLUSTERS, 2, BANDS))
    truth = rng.choice(CLUSTERS, n_rows, p=[0.4, 0.3, 0.2, 0.1])
    X = rng.normal(size=(n_rows, BANDS))
    for cluster in range(CLUSTERS):
        rows = truth == cluster
        X[rows] += means[cluster] + rng.normal(size=(rows.sum(), 2)) @ loadings[cluster]
    return X, truth, np.where(rng.random(n_rows) < 0.1, truth + 1, 0)


def measure(n_rows: int, n_jobs: int, peer: bool) -> tuple[float, float, float, float]:
    """Seconds, CPU seconds, peak gigabytes and ARI of one fit.

    Workers count, with their start. Memory is the sum over processes, so a shared library counts in each.
    """
    X, truth, marks = spectra(n_rows)
    process, finished, peak = psutil.Process(), threading.Event(), 0

    def family() -> list[psutil.Process]:
        return [process, *process.children(recursive=True)]

    def watch() -> None:
        nonlocal peak
        while not finished.wait(0.1):
            peak = max(peak, sum(member.memory_info().rss for member in family()))

    def cpu_seconds() -> float:
        return sum(sum(member.cpu_times()[:2]) for member in family())

    threading.Thread(target=watch, daemon=True).start()
    start, used = time.perf_counter(), cpu_seconds()
    labels = (
        GaussianMixture(CLUSTERS, random_state=0).fit_predict(X) if peer else consensus(X, marks, 2, n_jobs)
    )
    seconds, used = time.perf_counter() - start, cpu_seconds() - used
    finished.set()
    for worker in family()[1:]:  # joblib would keep its idle workers, and this process, for minutes.
        worker.terminate()
    return seconds, used, peak / 1e9, adjusted_rand_score(truth, labels)


def report(name: str, n_rows: int, n_jobs: int, peer: bool = False) -> tuple[float, float]:
    """Measure in a new process, so that the memory is this fit's alone."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        seconds, used, gigabytes, score = pool.submit(measure, n_rows, n_jobs, peer).result()
    print(
        f"{name}, {n_rows:,} rows: {seconds:.1f} s ({used:.1f} CPU s), {gigabytes:.2f} GB, ARI {score:.3f}",
        flush=True,
    )
    return seconds, gigabytes


def scaling(n_rows: int, n_jobs: int) -> bool:
    seconds, gigabytes = report("consensus", n_rows, n_jobs)
    peer = report("one scikit-learn GaussianMixture, without marks", n_rows, n_jobs, peer=True)[0]
    growth = report("consensus", 10 * n_rows, n_jobs)[0] / seconds
    print(f"25 subsets take {seconds / peer:.1f}× the time of scikit-learn's one fit")
    print(f"ten times the rows take {growth:.1f}× the time")
    print(
        f"targets: under {MOST_SECONDS} s and {MOST_GIGABYTES} GB at the smaller size, at most {MOST_GROWTH}×"
    )
    return seconds < MOST_SECONDS and gigabytes < MOST_GIGABYTES and growth <= MOST_GROWTH


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    parser.add_argument("--only", choices=["accuracy", "scaling"])
    parser.add_argument("--rows", type=int, default=PAPER_ROWS, help="the smaller of the two sizes")
    parser.add_argument("--jobs", type=int, default=1, help="processes; one uses every core through threads")
    arguments = parser.parse_args()
    met = arguments.only == "scaling" or accuracy(arguments.data)
    met &= arguments.only == "accuracy" or scaling(arguments.rows, arguments.jobs)
    print("every target is met" if met else "a target is missed")
    raise SystemExit(not met)


if __name__ == "__main__":
    main()
