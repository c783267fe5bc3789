"""Search against mclust, for speed and BIC, and against the best BIC that pgmm finds.

    python benchmarks/selection.py [diabetes] [thyroid] [faithful] [iris] [wine] [factors]
                                   [--seeds 0 1 2] [--n-init N] [--jobs 1] [--data FOLDER]

Needs R with mclust. Run it on an idle machine. Each time is the median of as many runs as there are seeds.
Neither includes starting up or compiling.

Each seed's line shows the winner, its smallest cluster, and its flattest direction: the least ratio, over
clusters and directions, of a cluster's variance to that of all rows. A spurious cluster of a few nearly
coplanar rows shows in those two. The exit status is 1 if a peer's BIC is not reached.
"""

import argparse
import statistics
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import linalg

from mixmod import MixmodWarning, Mixture, Search
from mixmod.models import FactorAnalyser, Gaussian

EIGEN = {
    "component__covariance": [
        *("EII", "VII", "EEI", "VEI", "EVI", "VVI"),
        *("EEE", "VEE", "EVE", "VVE", "EEV", "VEV", "EVV", "VVV"),
    ],
    "n_components": range(1, 10),
}
FACTORS = {
    "component__structure": [
        first + rest for first in "CU" for rest in ("CC", "UC", "CU", "UU", "CUU", "UCU")
    ],
    "component__n_factors": range(1, 6),
    "n_components": range(1, 5),
}
FOLDERS = {
    "diabetes": "models",
    "thyroid": "models",
    "faithful": "tables",
    "iris": "tables",
    "wine": "tables",
}
PGMM_ON_WINE = 11526.6

MCLUST = """
suppressMessages(library(mclust)); X <- as.matrix(read.csv(file("stdin")))
search <- function() system.time(found <<- mclustBIC(X, G = 1:9, verbose = FALSE))[["elapsed"]]
seconds <- median(replicate(as.integer(commandArgs(TRUE)[1]), search()))
cat(seconds, -max(found, na.rm = TRUE), names(summary(found))[1])
"""


def read(name: str, folder: Path) -> pd.DataFrame:
    frame = pd.read_csv(folder / FOLDERS[name] / f"{name}.csv")
    frame = frame.drop(columns=["Species", "Type", "Diagnosis", "train"], errors="ignore")
    return (frame - frame.mean()) / frame.std() if name == "wine" else frame


def mclust(X: pd.DataFrame, repeats: int) -> tuple[float, float, str]:
    """Seconds, the best BIC in mixmod's sign, and its model."""
    command = ["Rscript", "-e", "; ".join(MCLUST.strip().splitlines()), str(repeats)]
    said = subprocess.run(
        command, input=X.to_csv(index=False), check=True, capture_output=True, text=True, encoding="utf-8"
    )
    seconds, bic, model = said.stdout.split()
    return float(seconds), float(bic), model


def ours(
    X: pd.DataFrame, component: Gaussian, grid: dict, arguments: argparse.Namespace
) -> tuple[float, float]:
    """The median seconds and the worst BIC."""
    times, scores = [], []
    for seed in arguments.seeds:
        mixture = Mixture(component, n_init=arguments.n_init or "auto", random_state=seed, progress=False)
        began = time.perf_counter()
        search = Search(mixture, grid, n_jobs=arguments.jobs).fit(X)
        times.append(time.perf_counter() - began)
        scores.append(search.bic(X))
        flattest = min(linalg.eigvalsh(covariance, X.cov())[0] for covariance in search.covariances_)
        print(
            f"  seed {seed}: {times[-1]:.2f} s, BIC {scores[-1]:,.2f} with "
            f"{[*search.best_params_.values()]}; "
            f"smallest cluster {np.bincount(search.labels_).min()} rows, flattest direction {flattest:.1e}; "
            f"{search.results_['status'].value_counts().to_dict()}",
            flush=True,
        )
    return statistics.median(times), max(scores)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", default=[*FOLDERS, "factors"])
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--n-init", type=int, help="give every candidate this many starts, with no screening")
    parser.add_argument("--jobs", type=int)
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", MixmodWarning)
    # Compile or load every structure's loops, on other data.
    Search(Mixture(Gaussian()), {**EIGEN, "n_components": [2]}).fit(np.random.default_rng(0).random((60, 2)))

    ratios, reached = [], []
    for name in arguments.names:
        print(name)
        if name == "factors":
            bic = ours(read("wine", arguments.data), FactorAnalyser(1), FACTORS, arguments)[1]
            print(f"  BIC {bic:,.1f} against pgmm's {PGMM_ON_WINE:,.1f}")
            reached.append(bic <= PGMM_ON_WINE)
            continue
        X = read(name, arguments.data)
        seconds, bic = ours(X, Gaussian(), EIGEN, arguments)
        peer_seconds, peer_bic, model = mclust(X, len(arguments.seeds))
        ratios.append(peer_seconds / seconds)
        reached.append(round(bic, 2) <= round(peer_bic, 2))
        print(
            f"  {X.shape}: {seconds:.2f} s against mclust's {peer_seconds:.2f} s, "
            f"{ratios[-1]:.2f} times as fast; BIC {bic:,.2f} against {peer_bic:,.2f} ({model})"
        )
    if ratios:
        print(f"geometric mean: {statistics.geometric_mean(ratios):.2f} times as fast as mclust")
    sys.exit(not all(reached))


if __name__ == "__main__":
    main()
