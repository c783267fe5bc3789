"""mixmod beside its peers: same data, same start, float64, same threads, same likelihood.

    python benchmarks/speed.py [NAME ...] [--data FOLDER]

Needs the packages in benchmarks/requirements.txt, and R with mclust. Run it on an idle machine.
An iteration's time is the difference between a long and a short run, so it leaves out the set-up.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import peers
import torch
from sklearn.cluster import KMeans
from sklearn.mixture import GaussianMixture

from mixmod import Component, Mixture
from mixmod.inference import AECM, EM, Search
from mixmod.models import Categorical, FactorAnalyser, Gaussian, Product, StudentT

EIGEN = ["EII", "VII", "EEI", "VEI", "EVI", "VVI", "EEE", "VEE", "EVE", "VVE", "EEV", "VEV", "EVV", "VVV"]
Runner = Callable[[int], peers.Scorer]
disagreements: list[str] = []


def clusters(n: int, d: int, k: int, gap: float, df: float | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Overlapping, correlated clusters, and a rough partition of them from a few k-means steps."""
    rng = np.random.default_rng(0)
    labels, X = rng.integers(k, size=n), rng.normal(size=(n, d))
    if df is not None:
        X /= np.sqrt(rng.chisquare(df, (n, 1)) / df)
    means = gap * rng.normal(size=(k, d)) / np.sqrt(d)
    for cluster in range(k):
        root = np.eye(d) + 0.3 * rng.normal(size=(d, d)) / np.sqrt(d)
        X[labels == cluster] = X[labels == cluster] @ root + means[cluster]
    return X, KMeans(k, init=means + 0.3 * rng.normal(size=(k, d)), max_iter=2).fit_predict(X)


def timed(work: Callable[[], object], repeats: int) -> tuple[float, object]:
    """The best time of a few, and the result."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - began)
    return min(times), result


def ours(
    component: Component, X: np.ndarray, partition: np.ndarray, algorithm: type[EM] = EM, **settings
) -> Runner:
    def run(iterations: int) -> peers.Scorer:
        inference = algorithm(0, iterations, accelerate=False)
        fit = Mixture(component, partition.max() + 1, inference=inference, init=partition, **settings).fit(X)
        return lambda: fit.log_likelihood_

    return run


def per_iteration(runs: list[tuple[Runner, int]], rounds: int) -> list[float]:
    """For each runner and its number of iterations. They take turns, so that all meet the same machine."""
    times = [
        [[timed(partial(run, count), 1)[0] for count in (2, 2 + iterations)] for run, iterations in runs]
        for _ in range(rounds)
    ]
    return [(long - short) / run[1] for (short, long), run in zip(np.median(times, 0), runs, strict=True)]


def report(work: str, peer: str, mine: float, theirs: float, note: str) -> None:
    print(
        f"| {work} | {peer} | {mine * 1e3:,.1f} | {theirs * 1e3:,.1f} | {theirs / mine:.2f}× | {note} |",
        flush=True,
    )


def agreement(work: str, mine: float, theirs: float, tolerance: float) -> str:
    gap = (mine - theirs) / abs(theirs)
    if not abs(gap) <= tolerance:
        disagreements.append(work)
    return f"{gap:+.0e}"


def compare(
    work: str,
    mine: Runner,
    others: dict[str, Runner],
    check_after: int = 4,
    tolerance: float = 1e-8,
    iterations: int = 20,
) -> None:
    seconds, *theirs = per_iteration([(mine, iterations), *((run, 4) for run in others.values())], 3)
    likelihood = mine(check_after)()
    for (peer, run), other in zip(others.items(), theirs, strict=True):
        note = agreement(work, likelihood, run(check_after)(), tolerance) if tolerance else "another update"
        report(work, peer, seconds, other, note)


def full() -> None:
    X, start = clusters(500_000, 8, 10, 4)
    others = {"scikit-learn": peers.scikit_learn(X, start), "pomegranate": peers.pomegranate(X, start)}
    compare("iteration, full, 500,000×8, K=10", ours(Gaussian(), X, start), others)


def wide() -> None:
    for gap, kind in ((3, "overlapping"), (10, "distinct")):
        X, start = clusters(50_000, 100, 8, gap)
        others = {"scikit-learn": peers.scikit_learn(X, start), "pomegranate": peers.pomegranate(X, start)}
        compare(f"iteration, full, 50,000×100, K=8, {kind}", ours(Gaussian(), X, start), others, iterations=8)


def diagonal() -> None:
    X, start = clusters(500_000, 32, 16, 4)
    others = {"scikit-learn": peers.scikit_learn(X, start, "diag")}
    compare("iteration, diagonal, 500,000×32, K=16", ours(Gaussian("diag"), X, start), others)


def student() -> None:
    X, start = clusters(200_000, 8, 10, 4, df=6)
    fixed, free = ({"studenttmixture": peers.studenttmixture(X, start, 6.0, each)} for each in (True, False))
    # studenttmixture scales its scatter by another route to the same maximum, so they are compared near it.
    compare("iteration, t, 200,000×8, K=10, fixed df", ours(StudentT(df=6), X, start), fixed, 40, 1e-6)
    compare("iteration, t, 200,000×8, K=10, free df", ours(StudentT(), X, start), free, tolerance=0)


def mixed() -> None:
    X, start = clusters(200_000, 16, 10, 6)
    X[:, 8:] = np.digitize(X[:, 8:], [-1.5, -0.5, 0.5, 1.5])
    X[np.random.default_rng(1).random(X.shape) < 0.1] = np.nan
    parts = Product({tuple(range(8)): Gaussian("diag"), tuple(range(8, 16)): Categorical()})
    # StepMix treats missing cells by another route to the same maximum, so they are compared near it.
    work = "iteration, 8 Gaussian + 8 categorical, 10% missing, 200,000 rows, K=10"
    compare(work, ours(parts, X, start), {"StepMix": peers.stepmix(X, start, 8)}, 25, 1e-6)


def aecm() -> None:
    X, start = clusters(28_039, 101, 4, 4)
    mine, others = (
        ours(FactorAnalyser(2), X, start, AECM),
        {"scikit-learn, full": peers.scikit_learn(X, start)},
    )
    compare("AECM iteration, 28,039×101, K=4, q=2", mine, others, tolerance=0, iterations=40)


def whole() -> None:
    X, start = clusters(500_000, 8, 10, 2)
    seconds, fit = timed(lambda: Mixture(Gaussian(), 10, init=start).fit(X), 2)
    target = fit.log_likelihood_ - 1e-7 * abs(fit.log_likelihood_)
    theirs, (iterations, reached) = timed(lambda: peers.scikit_learn_until(X, start, target, 1000), 1)
    work = "whole fit, overlapping clusters, 500,000×8, K=10"
    note = agreement(work, fit.log_likelihood_, reached, 1e-6)
    report(work, f"scikit-learn, {iterations} iterations", seconds, theirs, note)


def faithful() -> None:
    X = pd.read_csv(arguments.data / "tables/faithful.csv").to_numpy()
    seconds, fit = timed(lambda: Mixture(n_components=2, random_state=0).fit(X), 20)
    theirs, peer = timed(lambda: GaussianMixture(2, n_init=10, tol=1e-6, random_state=0).fit(X), 20)
    work = "whole default fit, faithful"
    report(
        work, "scikit-learn, 10 starts", seconds, theirs, agreement(work, fit.score(X), peer.score(X), 1e-6)
    )


def wine() -> None:
    frame = pd.read_csv(arguments.data / "tables/wine.csv").drop(columns="Type")
    X = ((frame - frame.mean()) / frame.std()).to_numpy()
    theirs, bic, starts = peers.mclust(X)
    components = [Gaussian(name) for name in EIGEN]
    same = [{"component": components, "n_components": [k + 1], "init": [starts[:, k]]} for k in range(9)]
    own = {"component": components, "n_components": range(1, 10)}
    for kind, mixture, grid in (
        ("mclust's starts and tolerance", Mixture(inference=EM(tol=1e-5)), same),
        ("default starts and tolerance", Mixture(random_state=0), own),
    ):
        seconds, search = timed(lambda mixture=mixture, grid=grid: Search(mixture, grid).fit(X), 2)
        note = f"BIC {search.best_.bic(X):,.1f} against {bic:,.1f}"
        report(f"14 structures × K=1..9, wine, {kind}", "mclust", seconds, theirs, note)


def missing() -> None:
    """The ratio here is the speed with 20% of cells missing over the speed with none."""
    rng = np.random.default_rng(1)
    for name, component, shape in (
        ("diagonal", Gaussian("diag"), (500_000, 32, 16)),
        ("full", Gaussian(), (200_000, 8, 10)),
        ("full", Gaussian(), (20_000, 40, 5)),
        ("factor, q=2", FactorAnalyser(2), (28_039, 101, 4)),
    ):
        X, start = clusters(*shape, 4)
        gaps = rng.random(X.shape) < 0.2
        masks = {"at random": gaps, "in 20 patterns": gaps[rng.integers(20, size=len(X))]}
        versions = [X, *(np.where(mask, np.nan, X) for mask in masks.values())]
        complete, *others = per_iteration([(ours(component, each, start), 10) for each in versions], 3)
        for kind, seconds in zip(masks, others, strict=True):
            work = f"iteration, {name}, {shape[0]:,}×{shape[1]}, K={shape[2]}, 20% missing {kind}"
            report(work, "mixmod, complete", seconds, complete, f"costs {seconds / complete:.1f}×")


def single() -> None:
    X, start = clusters(500_000, 8, 10, 4)
    mine, others = (
        ours(Gaussian(), X, start, dtype=torch.float32),
        {"mixmod, float64": ours(Gaussian(), X, start)},
    )
    compare("iteration, full, 500,000×8, K=10, float32", mine, others, tolerance=1e-6)


CASES = (full, wide, diagonal, student, mixed, aecm, whole, faithful, wine, missing, single)

if __name__ == "__main__":
    by_name = {case.__name__: case for case in CASES}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(by_name)}; default all")
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(by_name):
        parser.error(f"unknown case(s): {', '.join(sorted(unknown))}")
    warnings.simplefilter("ignore")
    print(f"{torch.get_num_threads()} threads\n")
    print("| work | peer | mixmod, ms | peer, ms | speed | likelihood gap |\n|---|---|---|---|---|---|")
    for name in arguments.names or by_name:
        by_name[name]()
    if disagreements:
        raise SystemExit(f"the likelihoods disagree in: {'; '.join(disagreements)}")
