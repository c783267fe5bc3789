"""Regression mixtures against flexmix (Debian's r-cran-flexmix), from the same data and partition.

    python benchmarks/regression.py [iteration] [rows]

flexmix's iteration is the difference between a long and a short run, so that set-up cancels. It solves
each M-step in full, where mixmod takes one Newton step.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from mixmod import Mixture
from mixmod.inference import EM
from mixmod.models import Regression

COVARIATES = [f"x{j}" for j in range(8)]
K = 4

R_PROGRAM = """
suppressMessages(library(flexmix))
arguments <- commandArgs(TRUE)
cells <- matrix(readBin(arguments[1], "double", file.size(arguments[1]) / 8), ncol = 10, byrow = TRUE)
rows <- setNames(as.data.frame(cells[, 1:9]), c(paste0("x", 0:7), "y"))
for (most in as.integer(arguments[-(1:2)])) {
  control <- list(iter.max = most, tolerance = 0, minprior = 0)
  seconds <- system.time(fit <- flexmix(
    y ~ ., rows, cluster = cells[, 10] + 1, model = FLXMRglm(family = arguments[2]), control = control
  ))[["elapsed"]]
  cat(seconds, fit@iter, format(fit@logLik, digits = 15), "\\n")
}
"""


def simulate(n_rows: int, family: str) -> tuple[pd.DataFrame, np.ndarray]:
    """Rows from four regressions, and a start in which a fifth of them are placed at random."""
    rng = np.random.default_rng(0)
    slopes, labels = rng.normal(0, 0.25, (K, len(COVARIATES))), rng.integers(K, size=n_rows)
    x = rng.normal(size=(n_rows, len(COVARIATES)))
    predictor = np.linspace(0.5, 3, K)[labels] + np.einsum("ij,ij->i", x, slopes[labels])
    y = rng.poisson(np.exp(predictor)) if family == "poisson" else rng.normal(predictor, 0.3)
    start = np.where(rng.random(n_rows) < 0.2, rng.integers(K, size=n_rows), labels)
    return pd.DataFrame(x, columns=COVARIATES).assign(y=y.astype(float)), start


def flexmix(frame: pd.DataFrame, start: np.ndarray, family: str, *most: int) -> np.ndarray:
    """For each limit on the iterations: the seconds, the iterations and the log-likelihood."""
    with tempfile.TemporaryDirectory() as folder:
        program, cells = Path(folder) / "fit.R", Path(folder) / "cells"
        program.write_text(R_PROGRAM, encoding="utf-8")
        np.column_stack([frame, start]).tofile(cells)
        command = ["Rscript", *map(str, (program, cells, family, *most))]
        return np.loadtxt(subprocess.check_output(command, text=True, encoding="utf-8").splitlines(), ndmin=2)


def iteration(frame: pd.DataFrame, start: np.ndarray, family: str) -> float:
    """The median seconds of a plain iteration of mixmod."""
    problem = Mixture(Regression("y", COVARIATES, family), K, init=start).prepare(frame)
    em, seconds = EM(accelerate=False), []
    state = em.init(problem)
    for _ in range(11):
        began = time.perf_counter()
        state = em.step(problem, state)
        seconds.append(time.perf_counter() - began)
    return float(np.median(seconds))


def report(work: str, own: float, peer: float) -> None:
    print(f"| {work} | {own:.3g} s | {peer:.3g} s | {peer / own:.1f} |", flush=True)


def main(parts: list[str]) -> None:
    print("| work | mixmod | flexmix | times as fast |\n|---|---|---|---|")
    sizes = [("poisson", 200_000, 6), ("gaussian", 200_000, 6), ("poisson", 500, 41)]
    for family, n_rows, most in sizes if "iteration" in parts else ():
        frame, start = simulate(n_rows, family)
        _, short, long = flexmix(frame, start, family, 1, 1, most)  # The first run loads R's code.
        peer = (long[0] - short[0]) / (long[1] - short[1])
        report(f"iteration, {family}, {n_rows:,} rows", iteration(frame, start, family), peer)
    if "rows" in parts:
        seconds = {n: iteration(*simulate(n, "poisson"), "poisson") for n in (20_000, 200_000, 2_000_000)}
        for n_rows in (20_000, 200_000):
            ratio = seconds[10 * n_rows] / seconds[n_rows]
            print(
                f"{n_rows:,} rows take {seconds[n_rows]:.3g} s, and ten times as many {ratio:.1f} times that"
            )


if __name__ == "__main__":
    main(sys.argv[1:] or ["iteration", "rows"])
