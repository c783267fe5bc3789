"""Search against the best BIC that mclust and pgmm find on the same grids.

    python benchmarks/selection.py [iris] [faithful] [wine] [--seeds 0 1 2] [--n-init N] [--jobs 1]
                                   [--data FOLDER]

Each line shows the winner, its smallest cluster, and its flattest direction: the least ratio, over
clusters and directions, of a cluster's variance to that of all rows. A spurious cluster of a few
nearly coplanar rows shows in those two. The exit status is 1 if a peer's BIC is not reached.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import linalg

from mixmod import Mixture
from mixmod.inference import Search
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
CASES = {
    "iris": (Gaussian(), EIGEN, "mclust", 561.73),
    "faithful": (Gaussian(), EIGEN, "mclust", 2314.32),
    "wine": (FactorAnalyser(1), FACTORS, "pgmm", 11526.6),
}


def read(name: str, folder: Path) -> pd.DataFrame:
    frame = pd.read_csv(folder / f"tables/{name}.csv").drop(columns=["Species", "Type"], errors="ignore")
    return (frame - frame.mean()) / frame.std() if name == "wine" else frame


def compare(name: str, seed: int, arguments: argparse.Namespace) -> bool:
    component, grid, peer, theirs = CASES[name]
    X = read(name, arguments.data)
    mixture = Mixture(component, n_init=arguments.n_init or "auto", random_state=seed)
    search = Search(mixture, grid, n_jobs=arguments.jobs).fit(X)
    best, ours = search.best_, search.best_.bic(X)
    flattest = min(linalg.eigvalsh(covariance, X.cov())[0] for covariance in best.covariances_)
    print(
        f"{name}, seed {seed}: BIC {ours:,.2f} ({peer} {theirs:,.2f}) with {search.best_params_}; "
        f"smallest cluster {np.bincount(best.labels_).min()} rows, flattest direction {flattest:.1e}; "
        f"{search.results_['status'].value_counts().to_dict()}",
        flush=True,
    )
    return round(ours, 2) <= theirs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--n-init", type=int, help="give every candidate this many starts, with no screening")
    parser.add_argument("--jobs", type=int)
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    arguments = parser.parse_args()
    reached = [compare(name, seed, arguments) for name in arguments.names for seed in arguments.seeds]
    sys.exit(not all(reached))


if __name__ == "__main__":
    main()
