"""The sections on how the fit was reached: a search, splitting, draws and convergence."""

from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd

from mixmod import plot
from mixmod._core.engine.draws import widest_level
from mixmod._describe.cluster_profile import Key
from mixmod._describe.layout import Grid, cluster_labels, column_label, counted, numbers
from mixmod._describe.summaries import CRITERIA, MOST_QUANTITIES, heaviest, search_grid
from mixmod.estimators._inspection import profile_of
from mixmod.plot._splits import p_value
from mixmod.report._figures import HALF, WHOLE, Picture, panels, picture
from mixmod.report._results import Names, Part, Section

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PANELS_ACROSS = 4
_MOST_SPLITS = 24
_MOST_PANELS = 48
_MOST_ROUNDS = 60


def search(fit: Any) -> Section:
    results, name = fit.results_, CRITERIA[fit.criterion]
    text = f"The search ranked {counted(len(results), 'candidate')} by {name}."
    text += " A failed or degenerate one never wins."
    tried = results["n_components"].dropna() if "n_components" in results else pd.Series()
    if tried.nunique() > 1 and fit.n_components_ == tried.max():
        text += " The winner has the most clusters that were tried, so more might score better still."
    drawn = picture(partial(plot.criteria, fit), "The winner is ringed.", (WHOLE * 0.75, 4))
    parts = [Part(text=text, pictures=[drawn]), Part(grid=search_grid(fit, 15))]
    lost = results[results["status"] != "ok"].groupby(["status", "message"]).size().nlargest(10)
    reasons = [(f"{count} {status}", message) for (status, message), count in lost.items()]
    return Section(
        "The search",
        parts + [Part("The commonest reasons for leaving one out", pairs=reasons)] * bool(reasons),
    )


def splitting(mixture: Any, names: Names) -> Section:
    rounds, tests = mixture.splits_, mixture.tests_
    text = (
        "Each cluster's histogram in each column was tested against its fit, and the worst was split. "
        f"The tests saw {counted(mixture.subsample_size_, 'row')}; more would show smaller faults, "
        "and so give more clusters. "
        f"At the end, {(~tests['passed']).sum():,} of {counted(len(tests), 'test')} fail."
    )
    lines = [
        [
            str(number),
            row["action"],
            "" if row["column"] is None else column_label(row["column"]),
            "" if row["action"] == "stop" else str(row["cluster"]),
            p_value(row["p_value"]),
            f"{row['n_components']:,}",
            f"{row['n_failed']:,}",
            f"{row['log_likelihood']:,.1f}",
        ]
        for number, row in rounds.tail(_MOST_ROUNDS).iterrows()
    ]
    headings = ["round", "action", "column", "cluster", "p", "clusters", "failed tests", "log-likelihood"]
    grid = Grid(headings, lines, 3, f"The last {_MOST_ROUNDS} rounds." * (len(rounds) > _MOST_ROUNDS))
    parts = [
        Part(
            text=text,
            grid=grid,
            pictures=[picture(partial(plot.splits, mixture), "The model tested in each round.", (HALF, 3))],
        )
    ]

    key = "Bars are the data and the line is the fit. The pale bins have no outer bound."
    if len(tried := rounds.index[rounds["action"] == "split"]):
        drawings = [partial(plot.splits, mixture, round=number) for number in tried[:_MOST_SPLITS]]
        omitted = f" These are the first {_MOST_SPLITS} of {len(tried)}." * (len(tried) > _MOST_SPLITS)
        parts.append(Part("The histogram behind each split", pictures=[_sheet(drawings, key + omitted)]))
    shown, omitted = heaviest(mixture.weights_)
    each = min(_PANELS_ACROSS, len(tests) // mixture.n_components_)
    each = each if each * len(shown) <= _MOST_PANELS else 1
    worst = (
        tests[tests["cluster"].isin(shown)].sort_values(["cluster", "p_value"]).groupby("cluster").head(each)
    )
    drawings = [
        partial(plot.histogram, mixture, cluster, column, cluster_names=names)
        for cluster, column in zip(worst["cluster"], worst["column"], strict=True)
    ]
    omitted += f"For each cluster, the {counted(each, 'column')} of worst fit. " * (len(worst) < len(tests))
    parts.append(
        Part(
            "Each cluster against its fit",
            pictures=[_sheet(drawings, omitted + key, 3 if each == 3 else _PANELS_ACROSS)],
        )
    )
    return Section("The splitting", parts)


def _sheet(drawings: list[Any], caption: str, across: int = _PANELS_ACROSS) -> Picture:
    down = -(-len(drawings) // across)

    def draw(figure: "Figure") -> None:
        for place, drawing in enumerate(drawings):
            ax = drawing(ax=figure.add_subplot(down, across, place + 1))
            ax.set(ylabel="", yticks=[])
            ax.spines["left"].set_visible(False)
            ax.locator_params("x", nbins=4)

    return panels(draw, caption, (WHOLE, 1.9 * down))


def intervals(mixture: Any, names: Names) -> Section:
    profile, parts = profile_of(mixture), []
    keys = [(None, "weight"), *profile.most_different(MOST_QUANTITIES)]
    count = len(mixture.draws_["weights"]) if hasattr(mixture, "draws_") else 0
    if count > 1:
        text = f"95% intervals, from {counted(count, 'draw')} of the parameters."
        if (reach := widest_level(count)) < 0.95:
            text += f" So few cover at most {reach:.1%}."
        parts.append(Part(text=text, grid=_interval_grid(mixture, keys, names)))
    if hasattr(mixture, "chain_") or hasattr(mixture, "r_hat_"):  # Other draws have no order.
        telling = [name for name, _ in profile.telling(1)]
        stated = mixture.component_.profile(mixture.model_.parameters)
        traced = [keys[0], *[key for key in keys if key[0] in telling and key in stated][:1]]
        drawings = [
            partial(plot.chains, mixture, quantity, name, cluster_names=names) for name, quantity in traced
        ]
        caption = "Successive steps of the chain. A settled one looks like level noise."
        parts.append(Part(pictures=[picture(draw, caption, (HALF, 3)) for draw in drawings]))
    return Section("How sure the parameters are", parts)


def _interval_grid(mixture: Any, keys: list[Key], names: Names) -> Grid:
    table, (shown, omitted) = mixture.intervals(), heaviest(mixture.weights_)
    bounds: dict[Key, list[float]] = {key: [] for key in keys}
    for row in table[table["cluster"].isin(shown)].itertuples():
        bounds.get((row.column, row.quantity), []).extend((row.lower, row.upper))
    lines = []
    for (name, quantity), values in bounds.items():
        if ends := numbers(values):
            spans = [f"{low} to {high}" for low, high in zip(ends[::2], ends[1::2], strict=True)]
            lines.append(["" if name is None else column_label(name), quantity, *spans])
    labels = cluster_labels(mixture.n_components_, names)
    caption = f"{omitted}The quantities are those of the table of clusters."
    return Grid(["", "cluster", *(labels[k] for k in shown)], lines, 2, caption, column_clusters=shown)


def convergence(mixture: Any) -> Section:
    caption = "The objective in the final run, which follows the short runs from each start."
    worth_drawing = len(mixture.history_) > 2
    pictures = [picture(partial(plot.history, mixture), caption, (HALF, 3))] if worth_drawing else []
    return Section("Convergence", [Part(pictures=pictures)] * worth_drawing)
