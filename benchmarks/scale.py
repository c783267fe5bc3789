"""Memory and time on a file of 10,000,000 × 8, and the cost of a pass on Dask.

    python benchmarks/scale.py [--rows N]

Run it on an idle Linux machine. Private memory is the process's anonymous resident memory, which
leaves out the file's pages in the operating system's cache.
"""

import argparse
import multiprocessing
import os
import pickle
import tempfile
import threading
import time
from pathlib import Path

import cloudpickle
import numpy as np

from mixmod import Mixture
from mixmod.inference import EM
from mixmod.models import Gaussian

COLUMNS, CLUSTERS = 8, 10
KEEP_FREED_MEMORY = {"MALLOC_TRIM_THRESHOLD_": str(2**27), "MALLOC_MMAP_THRESHOLD_": str(2**25)}


def write_rows(path: Path, n_rows: int) -> None:
    rng = np.random.default_rng(0)
    means = 2 * rng.normal(size=(CLUSTERS, COLUMNS))
    rows = np.lib.format.open_memmap(path, "w+", np.float64, (n_rows, COLUMNS))
    for first in range(0, n_rows, 100_000):
        size = min(100_000, n_rows - first)
        rows[first : first + size] = means[rng.integers(CLUSTERS, size=size)] + rng.normal(
            size=(size, COLUMNS)
        )
    rows.flush()


def private_megabytes() -> float:
    status = dict(
        line.split(":") for line in Path("/proc/self/status").read_text(encoding="utf-8").splitlines()
    )
    return int(status["RssAnon"].split()[0]) / 1024


def fit_file(path: Path) -> tuple[float, float, int]:
    """A default fit's seconds, peak megabytes beyond the imports and the labels, and iterations."""
    rows, baseline, done = np.load(path, mmap_mode="r"), private_megabytes(), threading.Event()
    peak = baseline

    def watch() -> None:
        nonlocal peak
        while not done.wait(0.02):
            peak = max(peak, private_megabytes())

    threading.Thread(target=watch).start()
    began = time.perf_counter()
    fit = Mixture(Gaussian(), CLUSTERS, random_state=0).fit(rows)
    seconds = time.perf_counter() - began
    done.set()
    return seconds, peak - baseline - fit.labels_.nbytes / 2**20, fit.n_iter_


def seconds_per_pass(rows: object) -> tuple[float, int, int]:
    """The time of one plain iteration, and the bytes that a chunk's task receives and returns."""
    problem = Mixture(Gaussian(), CLUSTERS, n_init=1, random_state=0).prepare(rows)
    em = EM(accelerate=False)
    state, times = em.init(problem), []
    for _ in range(3):
        began = time.perf_counter()
        state = em.step(problem, state)
        times.append(time.perf_counter() - began)
    sent = cloudpickle.dumps(problem.component.scorer(state.model.parameters))
    return min(times), len(sent), len(pickle.dumps((state.expectation.counts, state.expectation.statistics)))


def main() -> None:
    from distributed import Client, LocalCluster

    from mixmod._core.data.dask_table import distribute

    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rows", type=int, default=10_000_000)
    n_rows = parser.parse_args().rows
    with tempfile.TemporaryDirectory() as folder:
        path, times = Path(folder) / "rows.npy", []
        for size in (n_rows // 10, n_rows):
            write_rows(path, size)
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                seconds, megabytes, iterations = pool.apply(fit_file, (path,))
            times.append(seconds)
            print(
                f"fit and label {size:,} rows: {seconds:.1f} s, {iterations} iterations, {megabytes:.0f} MB"
            )
        print(f"ten times the rows cost {times[1] / times[0]:.1f} times the time")

        rows = np.load(path, mmap_mode="r")
        local, sent, returned = seconds_per_pass(rows)
        print(f"one pass, one process: {local:.2f} s, {n_rows / local / 1e6:.1f} million rows a second")
        loopback = {
            "host": "127.0.0.1",
            "dashboard_address": "127.0.0.1:0",
            "worker_dashboard_address": "127.0.0.1:0",
        }
        for kind, environment in (("Dask's defaults", {}), ("freed memory kept", KEEP_FREED_MEMORY)):
            os.environ.update(environment)
            with LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster, Client(cluster):
                spread = seconds_per_pass(distribute(rows))[0]
            rate = n_rows / spread / 2e6
            print(f"one pass, two workers, {kind}: {spread:.2f} s, {rate:.1f} million rows a second each")
        print(f"messages: {sent:,} bytes to each worker, {returned:,} bytes from each chunk")


if __name__ == "__main__":
    main()
