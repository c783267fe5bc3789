"""The evidence behind a fit by `Splitting`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mixmod._core.contract.columns import positions_of
from mixmod._core.errors import check_integer, listing
from mixmod._describe.colours import colours
from mixmod._describe.layout import cluster_labels, column_label
from mixmod.estimators._inspection import mixture_of
from mixmod.estimators._state import fit_of
from mixmod.plot._axes import FAINT, INK, axes, legend, note, plain, whole_ticks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKERS = {"split": "^", "undo": "x", "merge": "v", "drop": "1", "stop": "o"}


def splits(fit: Any, *, round: int | None = None, ax: "Axes | None" = None) -> "Axes":
    """Draw the course of a splitting fit, or the histogram that caused one split.

    The course is the log-likelihood of the model tested in each round, with its number of clusters
    and what was then done.

    Args:
        fit: a `Mixture` fitted by `Splitting`.
        round: a row of ``splits_`` in which a split was tried.
        ax: where to draw; by default, a new figure.
    """
    mixture = _split_mixture(fit)
    rounds = mixture.splits_
    if round is not None:
        tried = rounds.index[rounds["action"].isin(["split", "undo"])]
        if round not in tried:
            raise ValueError(
                f"round must be one that tried a split ({listing(tried, 20) or 'none did'}), not {round!r}"
            )
        row, bins = rounds.loc[round], mixture.histograms_
        # It is grey, because this cluster is not one of the final ones.
        ax = _bins(axes(ax), mixture, bins[bins["round"] == round], "#8c8c8c")
        undone = "split undone" * (row["action"] == "undo")
        note(
            ax,
            f"round {round}: cluster {row['cluster']} of {row['n_components']}",
            _p(row["p_value"]),
            undone,
        )
        return ax
    ax, handles = axes(ax), {}
    ax.plot(rounds.index, rounds["log_likelihood"], color=FAINT)
    for action, own in rounds.groupby("action", sort=False):
        handles[action] = ax.plot(
            own.index, own["log_likelihood"], _MARKERS[action], color=INK, markersize=5
        )[0]
    for number, row in rounds.iloc[:: -(-len(rounds) // 25)].iterrows():
        place = number, row["log_likelihood"]
        ax.annotate(
            row["n_components"], place, (0, 6), textcoords="offset points", ha="center", fontsize="small"
        )
    ax.set(xlabel="round", ylabel="log-likelihood", ymargin=0.12)
    whole_ticks(ax.xaxis)
    legend(ax, list(handles.values()), list(handles))
    note(ax, "numbers are clusters")
    return ax


def histogram(
    fit: Any,
    cluster: int,
    column: Any = None,
    *,
    cluster_names: Sequence[Any] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a cluster's histogram in one column against its fit, as `Splitting` tested it.

    Bars are the data and the line is the fit, both per unit of the column. The pale bins at either
    end have no bound, so their widths are only nominal.

    Args:
        fit: a `Mixture` fitted by `Splitting`.
        cluster: its number.
        column: a name or position. By default, the column that fits worst.
        cluster_names: a name for each cluster.
        ax: where to draw; by default, a new figure.
    """
    mixture = _split_mixture(fit)
    if check_integer("cluster", cluster, 0) >= mixture.n_components_:
        raise ValueError(f"cluster must be from 0 to {mixture.n_components_ - 1}, not {cluster}")
    tests, bins, names = mixture.tests_, mixture.histograms_, fit_of(mixture).encoding.of_modelled().names
    tests = tests[tests["cluster"] == cluster].sort_values("p_value", kind="stable")
    column = tests["column"].iloc[0] if column is None else names[positions_of([column], names)[0]]
    test = tests[[name == column for name in tests["column"]]].iloc[0]
    bins = bins[(bins["round"] == mixture.splits_.index[-1]) & (bins["cluster"] == cluster)]
    label = cluster_labels(mixture.n_components_, cluster_names)[cluster]
    ax = _bins(axes(ax), mixture, bins[[name == column for name in bins["column"]]], colours(cluster + 1)[-1])
    note(ax, f"cluster {plain(label, 24)}", _p(test["p_value"]), "fails" * (not test["passed"]))
    return ax


def _split_mixture(fit: Any) -> Any:
    mixture = mixture_of(fit)
    if not hasattr(mixture, "splits_"):
        raise ValueError(
            f"this picture needs a fit by Splitting, not by {type(mixture.inference_).__name__}; use density"
        )
    return mixture


def p_value(value: float) -> str:
    return "–" if np.isnan(value) else "< 1e-99" if value < 1e-99 else f"{value:.2g}"


def _p(value: float) -> str:
    return "not testable" if np.isnan(value) else f"p = {p_value(value)}".replace("= <", "<")


def _bins(ax: "Axes", mixture: Any, bins: pd.DataFrame, colour: Any) -> "Axes":
    column, inner = bins["column"].tolist()[0], bins["high"].to_numpy()[:-1]
    ax.set(xlabel=plain(column_label(column)), ylabel="rows per unit")
    if not len(inner):
        ax.set(xticks=[], yticks=[])
        ax.text(0.5, 0.5, "too few rows or values", ha="center", transform=ax.transAxes)
        return ax
    columns = mixture.component_.columns
    gaps = np.diff(inner) if len(inner) > 1 else [float(columns.scale[columns.names.index(column)])]
    edges = np.array([inner[0] - 2.5 * gaps[0], *inner, inner[-1] + 2.5 * gaps[-1]])
    widths = np.diff(edges)
    bars = ax.bar(
        edges[:-1],
        bins["observed"] / widths,
        widths,
        align="edge",
        color=colour,
        edgecolor="white",
        linewidth=0.3,
    )
    for bar in (bars[0], bars[-1]):
        bar.set_alpha(0.4)
    ax.stairs(bins["expected"] / widths, edges, baseline=None, color=INK, linewidth=1.3)
    return ax
