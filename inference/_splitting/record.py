"""The record of a search by splitting, and the tables that it becomes."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from mixmod.inference._splitting.goodness_of_fit import Histogram, Verdict


class Round(NamedTuple):
    """The tests of a model, and what was done about them."""

    verdict: Verdict
    action: Literal["split", "undo", "drop", "merge", "stop"]
    cluster: int = -1
    other: int = -1
    column: int | None = None


def tables(rounds: Sequence[Round], names: Sequence[Any]) -> dict[str, pd.DataFrame]:
    """The fitted attributes that `Splitting` documents. The last round holds the final tests."""
    final = rounds[-1].verdict
    clusters, columns = np.indices(final.p_values.shape).reshape(2, -1)
    tests = {
        "cluster": clusters,
        "column": _names(names, columns.tolist()),
        "statistic": final.statistics.ravel(),
        "dof": final.dof.ravel(),
        "p_value": final.p_values.ravel(),
        "passed": ~final.failed.ravel(),
    }
    shown = [(index, r.cluster, r.column) for index, r in enumerate(rounds) if r.column is not None]
    shown += [(len(rounds) - 1, *test) for test in zip(clusters.tolist(), columns.tolist(), strict=True)]
    histograms = [rounds[index].verdict.histograms[cluster][column] for index, cluster, column in shown]
    return {
        "splits_": _splits(rounds, names),
        "tests_": pd.DataFrame(tests),
        "histograms_": _bins(np.array(shown), histograms, names),
    }


def _splits(rounds: Sequence[Round], names: Sequence[Any]) -> pd.DataFrame:
    table = {
        "n_components": [len(r.verdict.p_values) for r in rounds],
        "log_likelihood": [r.verdict.log_likelihood for r in rounds],
        "n_failed": [int(r.verdict.failed.sum()) for r in rounds],
        "action": [r.action for r in rounds],
        "cluster": [r.cluster for r in rounds],
        "other": [r.other for r in rounds],
        "column": _names(names, [r.column for r in rounds]),
        "p_value": [np.nan if r.column is None else r.verdict.p_values[r.cluster, r.column] for r in rounds],
        "threshold": [r.verdict.threshold for r in rounds],
    }
    return pd.DataFrame(table).rename_axis("round")


def _bins(keys: np.ndarray, histograms: list[Histogram], names: Sequence[Any]) -> pd.DataFrame:
    rounds, clusters, columns = np.repeat(keys, [len(h.observed) for h in histograms], axis=0).T
    table = {
        "round": rounds,
        "cluster": clusters,
        "column": _names(names, columns.tolist()),
        "low": np.concatenate([[-np.inf, *h.edges] for h in histograms]),
        "high": np.concatenate([[*h.edges, np.inf] for h in histograms]),
        "observed": np.concatenate([h.observed for h in histograms]),
        "expected": np.concatenate([h.expected for h in histograms]),
    }
    return pd.DataFrame(table)


def _names(names: Sequence[Any], positions: Sequence[int | None]) -> pd.Series:
    """As objects, so that positions stay integers beside None, and tuples stay whole."""
    return pd.Series([None if position is None else names[position] for position in positions], dtype=object)
