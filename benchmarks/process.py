"""An iteration of a mixture of Matérn processes, beside the first release's dense matrices.

    python benchmarks/process.py [--released CHECKOUT]

Both versions get the same rows and start, each in its own process. The filter skips a row in the clusters
that it has no weight in, so overlapping clusters are its worst case. The exit status is 1 if a case with
scattered gaps is less than 30 times as fast.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
from versions import ROOT, Version, checkout

CLUSTERS, TARGET = 4, 30
#: Rows, dates, the share of cells missing, the distance between the clusters' curves, and the target.
CASES = {
    "2,000×60, 40% gaps, overlapping": (2000, 60, 0.4, 0.03, TARGET),
    "2,000×60, 40% gaps, distinct": (2000, 60, 0.4, 0.5, TARGET),
    "500×240, 40% gaps, overlapping": (500, 240, 0.4, 0.02, TARGET),
    "20,000×24, no gaps, overlapping": (20_000, 24, 0.0, 0.05, 0),
}


def draw(n: int, n_dates: int, missing: float, distance: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    days, clusters = np.sort(rng.choice(6 * n_dates, n_dates, replace=False)), rng.integers(CLUSTERS, size=n)
    lags = np.abs(days[:, None] - days) / 20
    covariance = 0.01 * (1 + lags) * np.exp(-lags) + 0.002 * np.eye(n_dates)
    X = distance * np.sin(days / 30 + 1.5 * clusters[:, None])
    X += rng.multivariate_normal(np.zeros(n_dates), covariance, n)
    return days, np.where(rng.random(X.shape) < missing, np.nan, X), clusters


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--released", type=Path, help="a checkout of the first release; by default, from git")
    is_met = True
    with checkout(parser.parse_args().released) as released:
        old, new = Version(released), Version(ROOT)
        print(f"{'ms for an iteration':<36}{'released':>10}{'now':>8}{'ratio':>8}")
        for name, (*shape, target) in CASES.items():
            days, X, clusters = draw(*shape)
            kind = f"process={','.join(map(str, days))}"
            before, after = (
                old("iteration", kind, X, clusters, 2)[0],
                new("iteration", kind, X, clusters, 15)[0],
            )
            print(f"{name:<36}{before * 1e3:>10.0f}{after * 1e3:>8.1f}{before / after:>7.1f}×", flush=True)
            is_met &= before >= target * after
        old.close()
        new.close()
    return int(not is_met)


if __name__ == "__main__":
    sys.exit(main())
