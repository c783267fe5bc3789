"""What depends on a covariate: each cluster's line through the points, and its weight."""

import inspect
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from mixmod._core.contract.batch import Batch
from mixmod._core.contract.columns import Columns
from mixmod._core.contract.component import Component
from mixmod._core.engine.specification import mixing_of
from mixmod._core.errors import listing
from mixmod._describe.cluster_profile import Sample
from mixmod._describe.colours import colours
from mixmod._describe.layout import column_label
from mixmod.estimators._state import Fit, fit_of
from mixmod.models.regression import Regression
from mixmod.plot._axes import INK, axes, cluster_legend, name_ticks, note, plain
from mixmod.plot._rows import labels_of, whole_rows
from mixmod.plot._scatter import MAX_ROWS, label_axes, rimmed, scatter

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STEPS = 200
_MOST_LEVELS = 30
_MOST_TRIED = 50
_FEW_VALUES = 10


class _Path(NamedTuple):
    """A walk along one covariate: its ``places`` (m,), and all the ``covariates`` (m, c) at each."""

    name: Any
    places: np.ndarray
    covariates: np.ndarray
    levels: tuple[Any, ...] | None
    held: list[Any]


def regressions(
    fit: Any,
    X: Any,
    *,
    response: Any = None,
    covariate: Any = None,
    labels: Any = None,
    groups: Any = None,
    max_rows: int = MAX_ROWS,
    cluster_names: Sequence[Any] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Scatter a response against a covariate, with each cluster's expected response as a line.

    A covariate that is a smooth function of the chosen one, such as its square, moves with it. The
    others are held at their mean or commonest level. Binomial counts are drawn as shares of their trials.

    Args:
        fit: a fitted `Mixture` or `Search`, of a `Regression` or a `FromModel` with covariates.
        X: the rows.
        response: its name, if the model has several. By default, the first.
        covariate: the name of the one to draw along. By default, the one that moves the lines most.
        labels: (n,) the clusters to colour by, with -1 for grey. By default, the predicted ones.
        groups: as in `Mixture.fit`, to predict one cluster for the rows of a group.
        max_rows: beyond this many, a random sample is drawn, and the picture says so.
        cluster_names: a name for each cluster.
        ax: where to draw; by default, a new figure.
    """
    fitted = fit_of(fit)
    component, model, encoding = fitted.component, fitted.model, fitted.encoding
    columns, given = component.columns, component.columns.covariates
    responses = [name for name in component.responses() if columns.levels[columns.names.index(name)] is None]
    if not responses or given is None:
        raise ValueError(f"{component!r} has no numeric response that depends on covariates; use clusters")
    response = responses[0] if response is None else _among("response", response, responses)
    labels, ungrouped = labels_of(fit, X, labels, groups)
    sample, trials = whole_rows(fit, X, max_rows, labels), trials_column(fitted, response)

    def lines(path: _Path) -> np.ndarray:
        covariates = torch.as_tensor(path.covariates).to(model.weights)
        if trials is not None:
            covariates[:, given.names.index(trials)] = 1
        batch = Batch(covariates.new_full((len(covariates), len(columns)), torch.nan), covariates=covariates)
        alone = torch.eye(len(model)).to(covariates)[:, None].expand(-1, len(batch), -1)
        filled = torch.stack([component.impute(model.parameters, batch, only) for only in alone])
        return filled[..., columns.names.index(response)].cpu().numpy()

    names = [name for name in given.names if name not in (trials, response)] or list(given.names)
    path, heights, held = _chosen(given, names, covariate, sample, lines)
    points = sample.values[:, [encoding.names.index(name) for name in (path.name, response)]]
    if trials is not None:
        counts = sample.values[:, encoding.names.index(trials)]
        points[:, 1] /= np.where(counts > 0, counts, np.nan)
    if path.levels is not None:
        points[:, 0] += np.random.default_rng(0).uniform(-0.2, 0.2, len(points))
    ax, palette = axes(ax), colours(len(model))
    incomplete = scatter(ax, points, np.vstack([palette, np.full(3, 0.7)])[sample.labels])
    low, high = ax.get_ylim()
    for height, colour in zip(heights, palette, strict=True):
        rimmed(ax, path.places, height, colour, **_style(path))
    # Far from its own rows, a cluster's curve could dwarf the points.
    ax.set_ylim(*np.clip(ax.get_ylim(), low - (high - low) / 4, high + (high - low) / 4))
    label_axes(ax, [path.name, response if trials is None else f"{response} / {trials}"])
    _finish(ax, path, len(model), cluster_names)
    note(ax, sample.remark, incomplete, ungrouped, held)
    return ax


def weights(
    fit: Any,
    X: Any = None,
    *,
    covariate: Any = None,
    max_rows: int = MAX_ROWS,
    cluster_names: Sequence[Any] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw how each cluster's weight changes with a covariate, the others being held as in `regressions`.

    Args:
        fit: a fitted `Mixture` or `Search` whose ``mixing`` has covariates, such as a `Logit`.
        X: rows, whose values of the covariate are marked along the axis.
        covariate: the name of the one to draw along. By default, the one that moves the weights most.
        max_rows: beyond this many, a random sample is marked, and the picture says so.
        cluster_names: a name for each cluster.
        ax: where to draw; by default, a new figure.
    """
    fitted = fit_of(fit)
    mixing, model = fitted.specification.mixing, fitted.model
    if not len(mixing.given):
        raise ValueError(
            "the weights of this fit are the same for every row; fit it with mixing=Logit([...])"
        )
    sample = None if X is None else whole_rows(fit, X, max_rows)

    def lines(path: _Path) -> np.ndarray:
        covariates = torch.as_tensor(path.covariates).to(model.weights)
        return (
            mixing.log_weights(mixing_of(model), covariates).exp().expand(len(covariates), -1).T.cpu().numpy()
        )

    path, heights, held = _chosen(mixing.given, mixing.given.names, covariate, sample, lines)
    ax = axes(ax)
    for height, colour in zip(heights, colours(len(model)), strict=True):
        ax.plot(path.places, height, color=colour, linewidth=1.8, **_style(path))
    if sample is not None and path.levels is None:
        seen = np.unique(sample.values[:, sample.encoding.names.index(path.name)])
        ax.plot(seen, np.zeros_like(seen), "|", color=INK, alpha=0.4, rasterized=len(seen) > 2_000)
    ax.set(xlabel=plain(column_label(path.name)), ylabel="weight", ylim=(-0.02, 1.02))
    _finish(ax, path, len(model), cluster_names)
    note(ax, "" if sample is None else sample.remark, held)
    return ax


def _among(argument: str, name: Any, names: Sequence[Any]) -> Any:
    if name not in names:
        raise ValueError(f"{argument} must be one of {listing(names, 10)}, not {name!r}")
    return name


def trials_column(fit: Fit, response: Any) -> Any:
    """The column that holds the trials of a binomial response, if there is one."""
    given, found = fit.component.columns.covariates, []

    def visit(part: Component, *_: Any) -> Component:
        part = inspect.unwrap(part)  # Priors and fixed values wrap a family.
        if (
            isinstance(part, Regression)
            and part.response == response
            and given
            and part.trials in given.names
        ):
            found.append(part.trials)
        return part.with_parts(len(fit.model), visit) or part

    visit(fit.component)
    return found[0] if found else None


def _chosen(
    given: Columns,
    names: Sequence[Any],
    covariate: Any,
    sample: Sample | None,
    lines: Callable[[_Path], np.ndarray],
) -> tuple[_Path, np.ndarray, str]:
    """The path along the wanted or most telling covariate, the lines (K, m) on it, and a remark."""
    rows = None if sample is None else sample.values[:, [sample.encoding.names.index(n) for n in given.names]]
    tried = list(names[:_MOST_TRIED])
    tried += [] if covariate is None or _among("covariate", covariate, names) in tried else [covariate]
    paths = {name: _path(given, name, rows) for name in tried}
    heights = {name: lines(path) for name, path in paths.items()}
    # The median passes over a curve that shoots off at one end.
    moves = {
        name: np.nansum(np.abs(own - np.median(own, 1, keepdims=True)).mean(1))
        for name, own in heights.items()
    }
    if covariate is None:
        covariate = next(name for name in tried if moves[name] >= 0.5 * max(moves.values()))
    held = [name for name in paths[covariate].held if name in names and moves.get(name, 1) > 0]
    remarks = [f"{listing(held, 3)} held at the mean or commonest level"] * bool(held)
    if (count := len(paths[covariate].levels or ())) > _MOST_LEVELS:
        remarks.append(f"the first {_MOST_LEVELS} of {count:,} levels")
    return paths[covariate], heights[covariate], plain("; ".join(remarks), 120)


def _path(given: Columns, name: Any, rows: np.ndarray | None) -> _Path:
    position = given.names.index(name)
    levels, ends = given.levels[position], (float(given.minimum[position]), float(given.maximum[position]))
    if rows is not None and levels is None:
        ends = rows[:, position].min(), rows[:, position].max()
    if levels is not None:
        places = np.arange(float(min(len(levels), _MOST_LEVELS)))
    elif given.integer[position] and ends[1] - ends[0] < _FEW_VALUES:
        places = np.arange(ends[0], ends[1] + 0.5)
    else:
        places = np.linspace(*ends, _STEPS)
    covariates, held = np.empty((len(places), len(given))), []
    for other, own in enumerate(given.levels):
        curve = None if rows is None or own or levels else _follower(rows[:, position], rows[:, other])
        if other == position or curve is not None:
            covariates[:, other] = places if other == position or curve is None else np.interp(places, *curve)
            continue
        commonest = 0 if rows is None or own is None else np.bincount(rows[:, other].astype(int)).argmax()
        covariates[:, other] = float(given.mean[other]) if own is None else commonest
        held.append(given.names[other])
    return _Path(name, places, covariates, levels, held)


def _follower(leader: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The points of a curve, if the values are a smooth function of the leader."""
    table = pd.Series(values).groupby(leader).agg(["min", "max"])
    places, low, high = table.index.to_numpy(), table["min"].to_numpy(), table["max"].to_numpy()
    size = np.ptp(values)
    if size == 0 or (high - low).max() > 1e-4 * size:
        return None
    # Where every row has a leader of its own, only smoothness can tell a function from noise.
    is_repeated = len(leader) >= 2 * len(places)
    return (
        (places, low) if is_repeated or np.abs(np.diff(low)).sum() < min(4, len(places) / 6) * size else None
    )


def _style(path: _Path) -> dict[str, Any]:
    if path.levels is not None:
        return {"marker": "_", "markersize": 24, "markeredgewidth": 2.5, "linestyle": ""}
    return {"marker": "o" if len(path.places) <= _FEW_VALUES else ""}


def _finish(ax: "Axes", path: _Path, n_clusters: int, cluster_names: Sequence[Any] | None) -> None:
    if path.levels is not None:
        name_ticks(ax, path.places, path.levels[: len(path.places)])
        ax.set_xlim(-0.5, len(path.places) - 0.5)
    elif len(path.places) <= _FEW_VALUES:
        ax.set_xticks(path.places)
    cluster_legend(ax, n_clusters, cluster_names)
