"""mixmod beside its peers and its last release: same data, same start, float64, same threads.

    python benchmarks/speed.py [NAME ...] [--data FOLDER] [--released CHECKOUT] [--rounds N]

Needs the packages in benchmarks/requirements.txt. Run it on an idle machine. It fails if two likelihoods
that should agree do not. An iteration is a plain one, without set-up: a peer's is the difference between a
long and a short run. The share is of the measured rate of a large matrix product, and counts only the
arithmetic that the pass cannot do without. With OMP_NUM_THREADS=1, times are the processor's.
"""

import argparse
import warnings
from collections.abc import Callable
from contextlib import ExitStack, closing
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
import peers
import torch
import versions
from sklearn.cluster import KMeans
from sklearn.mixture import GaussianMixture
from threadpoolctl import threadpool_info

from mixmod import Component, Mixture
from mixmod.inference import EM
from mixmod.models import Categorical, FactorAnalyser, Gaussian, Product, StudentT

Runner = Callable[[int], peers.Scorer]
Data = tuple[np.ndarray, np.ndarray]
disagreements: list[str] = []
closing_at_the_end = ExitStack()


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
        began = versions.clock()
        result = work()
        times.append(versions.clock() - began)
    return min(times), result


@cache
def product_rate() -> float:
    """Floating-point operations a second, in the faster of NumPy's and PyTorch's products."""
    matrix = np.random.default_rng(0).normal(size=(1200, 1200))
    both = torch.from_numpy(matrix), matrix
    return 2 * len(matrix) ** 3 / min(timed(lambda each=each: each @ each, 5)[0] for each in both)


def operations(kind: str, X: np.ndarray, k: int) -> float:
    """Those in the products of one iteration, with triangles counted once. ``kind`` is as in `versions`."""
    (n, d), missing = X.shape, np.isnan(X).sum(1)
    if kind == "diag":
        return 8 * n * k * d
    if kind == "full":  # Whitening and the outer product; for the gaps, a factorisation and an inverse.
        return k * (2 * n * d * (d + 1) + float((missing**3 + 2 * missing * (d - missing)).sum()))
    q = int(kind.removeprefix("q="))  # Two passes for distances, one for means and one for the rest.
    return 2 * n * k * d * (3 * (2 + q) + 1 + missing.any() * 3 * q * (q + 1) / 2)


def report(
    work: str, peer: str, mine: float, theirs: float, note: str, needed: float = 0, target: float = 0
) -> None:
    share = f"{needed / mine / product_rate():.0%}" if needed else ""
    aim = f"{target:g}×{' MISSED' if theirs / mine < target else ''}" if target else ""
    times = f"{mine * 1e3:,.1f} | {theirs * 1e3:,.1f} | {theirs / mine:.2f}×"
    print(f"| {work} | {peer} | {times} | {aim} | {share} | {note} |", flush=True)


def agreement(work: str, mine: float, theirs: float, tolerance: float, may_be_higher: bool = False) -> str:
    gap = (mine - theirs) / abs(theirs)
    if not (abs(gap) <= tolerance or (may_be_higher and gap > 0)):
        disagreements.append(work)
    return f"{gap:+.0e}"


def compare(
    work: str,
    component: Component,
    data: Data,
    peer: str,
    run: Runner,
    kind: str = "",
    target: float = 0,
    check_after: int = 4,
    tolerance: float = 1e-8,
) -> None:
    """An iteration of each. They take turns, so that both meet the same machine."""
    X, start = data
    mixture = Mixture(component, start.max() + 1, init=start)
    mine, theirs, note = [], [], "another update"
    for _ in range(arguments.rounds):
        mine += versions.steps(mixture, X, 9)[0]
        short, (long, scorer) = timed(partial(run, 1), 1)[0], timed(partial(run, 4), 1)
        theirs.append((long - short) / 3)
    if tolerance:
        fit = mixture.set_params(inference=EM(0, check_after, accelerate=False)).fit(X)
        reached = scorer() if check_after == 4 else run(check_after)()
        note = agreement(work, fit.log_likelihood_, reached, tolerance)
    needed = operations(kind, X, start.max() + 1) if kind else 0
    report(work, peer, np.median(mine), np.median(theirs), note, needed, target)


def full() -> None:
    work, data = "iteration, full, 500,000×8, K=10", clusters(500_000, 8, 10, 4)
    compare(work, Gaussian(), data, "scikit-learn", peers.scikit_learn(*data), "full", 16)


def diagonal() -> None:
    work, data = "iteration, diagonal, 500,000×32, K=16", clusters(500_000, 32, 16, 4)
    compare(work, Gaussian("diag"), data, "scikit-learn", peers.scikit_learn(*data, "diag"), "diag", 6)


def wide() -> None:
    work, data = "iteration, full, 50,000×100, K=8, overlapping", clusters(50_000, 100, 8, 3)
    compare(work, Gaussian(), data, "scikit-learn", peers.scikit_learn(*data), "full", 3.5)


def aecm() -> None:
    work, data = "AECM iteration, 28,039×101, K=4, q=2", clusters(28_039, 101, 4, 4)
    run = peers.scikit_learn(*data)
    compare(work, FactorAnalyser(2), data, "scikit-learn, full", run, "q=2", 15, tolerance=0)


def student() -> None:
    work, data = "iteration, t, 200,000×8, K=10", clusters(200_000, 8, 10, 4, df=6)
    fixed, free = (peers.studenttmixture(*data, 6.0, each) for each in (True, False))
    # studenttmixture scales its scatter by another route to the same maximum, so they are compared near it.
    compare(f"{work}, fixed df", StudentT(df=6), data, "studenttmixture", fixed, "full", 14, 25, 1e-6)
    compare(f"{work}, free df", StudentT(), data, "studenttmixture", free, "full", 14, tolerance=0)


def two_versions() -> list[versions.Version]:
    """Fresh processes of this checkout and of the released one."""
    released = closing_at_the_end.enter_context(versions.checkout(arguments.released))
    started = (closing(versions.Version(folder)) for folder in (versions.ROOT, released))
    return [closing_at_the_end.enter_context(each) for each in started]


shared_versions = cache(two_versions)


def against_release(work: str, job: str, kind: str, data: Data, target: float = 0, count: int = 5) -> None:
    """``job`` names a function of `versions`."""
    both = shared_versions()
    both[0]("iteration", kind, *data, 1)  # Compiling is not timed.
    (mine, ours), (theirs, reached) = (version(job, kind, *data, count) for version in both)
    note = agreement(work, ours, reached, 1e-7 if job == "fit" else 1e-8, job == "fit")
    needed = operations(kind, data[0], data[1].max() + 1) if target and job == "iteration" else 0
    report(work, versions.RELEASED, mine, theirs, note, needed, target)


def cloudy_pixels() -> Data:
    """The Slovenia series on the dates that show any ground, less a fifth of the clear cells; and a start."""
    file = np.load(arguments.data / "series/slovenia_ndvi.npz")
    X = np.where(file["cloud"], np.nan, file["ndvi"]).reshape(len(file["dates"]), -1).T.astype(float, "C")
    X[np.random.default_rng(0).random(X.shape) < 0.2] = np.nan
    X = np.ascontiguousarray(X[:, ~np.isnan(X).all(0)])
    return X, KMeans(6, n_init=1, random_state=0).fit_predict(np.where(np.isnan(X), np.nanmean(X, 0), X))


def slovenia() -> None:
    data = cloudy_pixels()
    against_release("AECM iteration, Slovenia with gaps, K=6, q=8", "iteration", "q=8", data, 4, 11)
    against_release("iteration, full, Slovenia with gaps, K=6", "iteration", "full", data, 4)


def slovenia_fit() -> None:
    against_release("whole fit, Slovenia with gaps, K=6, q=8", "fit", "q=8", cloudy_pixels(), 6)


def tight() -> None:
    """Clusters a hundred standard deviations apart in each column. Memory is the rise in a process's peak."""
    rng, start = np.random.default_rng(0), np.arange(30_000) % 30
    X = rng.normal(size=(30_000, 200)) + 100 * rng.normal(size=(30, 200))[start]
    X += rng.normal(size=(30_000, 2)) @ rng.normal(size=(2, 200))
    found = []
    for version in two_versions():
        version("iteration", "q=2", X[:90], start[:90], 1)
        before = version("peak_megabytes")
        found.append((*version("fit", "q=2", X, start, 1), version("peak_megabytes") - before))
    (mine, ours, held), (theirs, reached, they_held) = found
    work = "whole fit, tight and distant clusters, 30,000×200, K=30, q=2"
    note = f"{agreement(work, ours, reached, 1e-7, True)}; {held:.0f} MB against {they_held:.0f} MB"
    report(work, versions.RELEASED, mine, theirs, note)


def blocks() -> None:
    data = clusters(50_000, 48, 6, 4)
    against_release("iteration, 4 blocks of 12 columns, 50,000 rows, K=6", "iteration", "blocks=12×4", data)


def plain() -> None:
    """What the compiled passes do not cover."""
    for kind, shape in (("full", (50_000, 8, 10)), ("diag", (50_000, 32, 16)), ("q=2", (28_039, 101, 4))):
        work = f"gradient, {kind}, {shape[0]:,}×{shape[1]}, K={shape[2]}"
        against_release(work, "gradient", kind, clusters(*shape, 4), count=3)
    small = clusters(1000, 8, 5, 4)
    against_release("single step, full, 1,000×8, K=5", "iteration", "full", small, count=200)
    for version in shared_versions():
        version("fit", "full", *small, 1)  # A whole fit has compiled steps of its own to load.
    against_release("whole fit, full, 1,000×8, K=5", "fit", "full", small)


def awkward() -> None:
    """Shapes that suit the compiled passes least."""
    against_release(
        "iteration, full, 20,000×20, K=100", "iteration", "full", clusters(20_000, 20, 100, 1), count=3
    )
    X, start = clusters(600, 300, 1, 1)
    X[np.random.default_rng(1).random(X.shape) < 0.4] = np.nan
    against_release("iteration, full, 600×300, K=1, 40% missing", "iteration", "full", (X, start), count=1)


def distinct() -> None:
    work, data = "iteration, full, 50,000×100, K=8, distinct", clusters(50_000, 100, 8, 10)
    compare(work, Gaussian(), data, "scikit-learn", peers.scikit_learn(*data))


def pomegranate() -> None:
    work, data = "iteration, full, 200,000×8, K=10", clusters(200_000, 8, 10, 4)
    compare(work, Gaussian(), data, "pomegranate", peers.pomegranate(*data))


def prediction() -> None:
    X, start = clusters(500_000, 8, 10, 4)
    fit = Mixture(Gaussian(), 10, init=start, inference=EM(0, 1)).fit(X)
    peer = GaussianMixture(10, max_iter=1, init_params="random_from_data").fit(X[:1000])
    peer.weights_, peer.means_ = fit.weights_, fit.means_
    peer.precisions_cholesky_ = np.linalg.inv(np.linalg.cholesky(fit.covariances_)).mT
    (mine, ours), (theirs, found) = (timed(partial(each.predict_proba, X), 3) for each in (fit, peer))
    work = "predict_proba, full, 500,000×8, K=10"
    report(work, "scikit-learn", mine, theirs, agreement(work, np.sum(ours**2), np.sum(found**2), 1e-10))


def mixed() -> None:
    X, start = clusters(50_000, 16, 10, 6)
    X[:, 8:] = np.digitize(X[:, 8:], [-1.5, -0.5, 0.5, 1.5])
    X[np.random.default_rng(1).random(X.shape) < 0.1] = np.nan
    parts = Product({tuple(range(8)): Gaussian("diag"), tuple(range(8, 16)): Categorical()})
    # StepMix treats missing cells by another route to the same maximum, so they are compared near it.
    work = "iteration, 8 Gaussian + 8 categorical, 10% missing, 50,000 rows, K=10"
    compare(work, parts, (X, start), "StepMix", peers.stepmix(X, start, 8), check_after=25, tolerance=1e-6)


def whole() -> None:
    X, start = clusters(100_000, 8, 10, 2)
    seconds, fit = timed(lambda: Mixture(Gaussian(), 10, init=start).fit(X), 2)
    target = fit.log_likelihood_ - 1e-7 * abs(fit.log_likelihood_)
    theirs, (iterations, reached) = timed(lambda: peers.scikit_learn_until(X, start, target, 1000), 1)
    work = "whole fit, overlapping clusters, 100,000×8, K=10"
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


def missing() -> None:
    """The ratio here is the speed with 20% of cells missing over the speed with none."""
    rng = np.random.default_rng(1)
    for kind, shape in (
        ("diag", (200_000, 32, 16)),
        ("q=2", (28_039, 101, 4)),
        ("full", (200_000, 8, 10)),
        ("full", (20_000, 40, 5)),
    ):
        X, start = clusters(*shape, 4)
        gaps, complete = rng.random(X.shape) < 0.2, versions.iteration(kind, X, start, 9)[0]
        for how, mask in {"at random": gaps, "in 20 patterns": gaps[rng.integers(20, size=len(X))]}.items():
            seconds = versions.iteration(kind, np.where(mask, np.nan, X), start, 7)[0]
            work = f"iteration, {kind}, {shape[0]:,}×{shape[1]}, K={shape[2]}, 20% missing {how}"
            report(work, "mixmod, complete", seconds, complete, f"costs {seconds / complete:.1f}×")


CASES = [full, diagonal, wide, aecm, student, slovenia, slovenia_fit, tight, blocks, plain, awkward]
CASES += [distinct, pomegranate, prediction, mixed, whole, faithful, missing]

if __name__ == "__main__":
    by_name = {case.__name__: case for case in CASES}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(by_name)}; default all")
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    parser.add_argument("--released", type=Path, help=f"a checkout of {versions.RELEASED}; default from git")
    parser.add_argument("--rounds", type=int, default=3, help="turns that mixmod and a peer each take")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(by_name):
        parser.error(f"unknown case(s): {', '.join(sorted(unknown))}")
    warnings.simplefilter("ignore")
    kernels = {each["architecture"] for each in threadpool_info() if "architecture" in each}
    print(f"{torch.get_num_threads()} threads; OpenBLAS for {', '.join(kernels) or 'none'}; ", end="")
    print(f"a matrix product runs at {product_rate() / 1e9:.0f} GFLOP/s\n")
    print("| work | peer | mixmod, ms | peer, ms | speed | target | share | likelihood gap |")
    print("|---" * 8 + "|")
    with closing_at_the_end:
        for name in arguments.names or by_name:
            by_name[name]()
    if disagreements:
        raise SystemExit(f"the likelihoods disagree in: {'; '.join(disagreements)}")
