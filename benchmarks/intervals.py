"""How often 95% intervals hold the truth in simulations, and how the algorithms agree on faithful.

    python benchmarks/intervals.py [--methods EM SEM SemiSEM SVI NUTS] [--cases gaussian t poisson faithful]
                                   [--replicates 100] [--draws 200] [--jobs 1] [--seed 0] [--data FOLDER]

"EM" is EM followed by the bootstrap. Every method sees the same data sets. "chain alone" is the
coverage that the quantiles of an SEM or SemiSEM chain would have, were they taken for an interval.
"""

import argparse
import copy
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from mixmod import Component, MixmodWarning, Mixture, inference
from mixmod.models import Gaussian, Poisson, StudentT

N_ROWS = 500
MISSING = 0.2
WEIGHTS = np.array([0.4, 0.6])
MEANS = np.array([[0.0, 0.0], [4.0, 2.0]])
SPREADS = np.array([[1.0, 1.0], [1.3, 0.8]])
CORRELATIONS = np.array([0.5, -0.3])
RATES = np.array([[2.0, 6.0], [7.0, 2.0]])
DF = 5.0

#: (K,) true values by (quantity, column), as `Mixture.intervals` names them.
Truth = dict[tuple[str, int | None], np.ndarray]


def simulate(case: str, rng: np.random.Generator) -> tuple[Component, np.ndarray, Truth]:
    """Two overlapping clusters in two columns, drawn by NumPy, with cells missing at random."""
    labels = rng.choice(2, N_ROWS, p=WEIGHTS)
    truth: Truth = {("weight", None): WEIGHTS}
    if case == "poisson":
        component, X = Poisson(), rng.poisson(RATES[labels]).astype(float)
        truth |= {("rate", column): RATES[:, column] for column in range(2)}
    else:
        component, spread = (StudentT(df=DF), "scale") if case == "t" else (Gaussian(), "sd")
        noise, correlation = rng.normal(size=(N_ROWS, 2)), CORRELATIONS[labels]
        noise[:, 1] = correlation * noise[:, 0] + np.sqrt(1 - correlation**2) * noise[:, 1]
        if case == "t":
            noise /= np.sqrt(rng.chisquare(DF, (N_ROWS, 1)) / DF)
        X = MEANS[labels] + SPREADS[labels] * noise
        truth["corr(1)", 0] = CORRELATIONS
        for column in range(2):
            truth |= {("mean", column): MEANS[:, column], (spread, column): SPREADS[:, column]}
    X[rng.random(X.shape) < MISSING] = np.nan
    return component, X, truth


def fit(method: str, component: Component, X: np.ndarray | pd.DataFrame, n_draws: int, seed: int) -> Mixture:
    settings = {"n_draws": n_draws} if method in ("SEM", "SemiSEM") else {}
    algorithm = getattr(inference, method)(**settings)
    mixture = Mixture(component, 2, inference=algorithm, random_state=seed, progress=False).fit(X)
    return inference.bootstrap(mixture, X, n_draws=n_draws) if method == "EM" else mixture


def ordered_intervals(mixture: Mixture) -> pd.DataFrame:
    """With the clusters numbered by their mean in the first column."""
    table = mixture.intervals()
    return table.assign(cluster=mixture.means_[:, 0].argsort().argsort()[table["cluster"]])


def replicate(case: str, method: str, n_draws: int, seed: int) -> pd.DataFrame:
    component, X, truth = simulate(case, np.random.default_rng([seed, 1]))
    with warnings.catch_warnings(action="ignore", category=MixmodWarning):
        mixture = fit(method, component, X, n_draws, seed)
    table = ordered_intervals(mixture)
    keys = zip(table["quantity"], table["column"], table["cluster"], strict=True)
    values = pd.Series([truth.get((name, column), [np.nan] * 2)[cluster] for name, column, cluster in keys])
    table = table.assign(seed=seed, warned=bool(mixture.warnings_), chain=np.nan)
    table["covered"] = values.between(table["lower"], table["upper"])
    if method in ("SEM", "SemiSEM"):
        naive = copy.copy(mixture)
        naive.draws_ = mixture.chain_
        bounds = ordered_intervals(naive)
        table["chain"] = values.between(bounds["lower"], bounds["upper"])
    return table[values.notna()]


def coverage(case: str, method: str, arguments: argparse.Namespace) -> None:
    seeds = range(arguments.seed, arguments.seed + arguments.replicates)
    tasks = (delayed(replicate)(case, method, arguments.draws, seed) for seed in seeds)
    table = pd.concat(Parallel(arguments.jobs)(tasks))
    # The intervals of one data set are dependent, so the error comes from the spread between data sets.
    each = table.groupby("seed")[["covered", "warned"]].mean()
    kinds = table.groupby("quantity", sort=False)["covered"].mean()
    line = f"{case:9}{method:8} {each['covered'].mean():.1%} ± {each['covered'].sem():.1%}  ("
    line += ", ".join(f"{name} {share:.0%}" for name, share in kinds.items())
    line += f"); {each['warned'].sum():.0f} of {len(each)} fits warned"
    print(line + (f"; chain alone {table['chain'].mean():.0%}" if "SEM" in method else ""), flush=True)


def faithful(arguments: argparse.Namespace) -> None:
    X = pd.read_csv(arguments.data / "tables/faithful.csv")
    tables = {
        method: ordered_intervals(fit(method, Gaussian(), X, arguments.draws, arguments.seed))
        .set_index(["quantity", "column", "cluster"])
        .sort_index()
        for method in dict.fromkeys(["EM", *arguments.methods])
    }
    reference = tables.pop("EM")
    for method, table in tables.items():
        gaps = (table["estimate"] - reference["estimate"]).abs() / table["standard_error"]
        ratios = table["standard_error"] / reference["standard_error"]
        print(
            f"faithful {method:8} at most {gaps.max():.2f} standard errors from EM; "
            f"its standard errors are {ratios.min():.2f} to {ratios.max():.2f} times the bootstrap's",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    methods, cases = ["EM", "SEM", "SemiSEM", "SVI", "NUTS"], ["gaussian", "t", "poisson", "faithful"]
    parser.add_argument("--methods", nargs="+", choices=methods, default=methods[:3])
    parser.add_argument("--cases", nargs="+", choices=cases, default=["gaussian", "faithful"])
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--draws", type=int, default=200, help="bootstrap refits, for EM, SEM and SemiSEM")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    arguments = parser.parse_args()
    for case in arguments.cases:
        if case == "faithful":
            faithful(arguments)
            continue
        for method in arguments.methods:
            coverage(case, method, arguments)


if __name__ == "__main__":
    main()
