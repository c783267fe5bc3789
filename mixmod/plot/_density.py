"""The fitted density in one or two columns, over the data."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from mixmod._core.contract.columns import positions_of
from mixmod._describe.colours import colours
from mixmod.estimators._inspection import mixture_of, profile_of
from mixmod.estimators._mixture import Mixture
from mixmod.estimators._state import fit_of
from mixmod.models import PointMass
from mixmod.plot._axes import FAINT, INK, axes, cluster_legend, name_ticks, note
from mixmod.plot._marginals import allows, bin_edges, parts_by_cluster, response_densities, weighted_densities
from mixmod.plot._rows import as_batch, whole_rows
from mixmod.plot._scatter import MAX_ROWS, label_axes, numeric_pair, scatter

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: From a grid (m,) to each cluster's weighted density (K, m).
Densities = Callable[[np.ndarray], np.ndarray]

_MASSES = (0.95, 0.8, 0.5, 0.25)
_MOST_LEVELS = 20


def density(
    fit: Any,
    X: Any = None,
    *,
    columns: Any = None,
    max_rows: int = MAX_ROWS,
    cluster_names: Sequence[Any] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the fitted density, with the other columns integrated out.

    One numeric column gives a curve for each cluster, scaled by its weight, and their sum. A
    categorical one gives stacked bars. Two numeric columns give contours of the whole mixture. A
    point mass is a stem, labelled with its weight. A regression's response is averaged over the
    covariates of ``X``, or without it is drawn at their means.

    Args:
        fit: a fitted `Mixture` or `Search`.
        X: rows to draw behind the density.
        columns: a name or position, or a list of one or two. By default, both columns of two numeric
            ones, and otherwise the one in which the clusters differ most.
        max_rows: beyond this many, a random sample is drawn, and the picture says so.
        cluster_names: a name for each cluster.
        ax: where to draw; by default, a new figure.
    """
    mixture = mixture_of(fit)
    encoding, positions = fit_of(mixture).encoding.of_modelled(), _positions(mixture, columns)
    fitted, component = fit_of(mixture), mixture.component_
    is_response = any(encoding.names[position] in component.responses() for position in positions)
    if is_response and len(positions) == 2:
        raise ValueError(
            "a response has a density only given its covariates; draw it alone, or use regressions"
        )
    sample = None if X is None else whole_rows(mixture, X, max_rows)
    rows = None if sample is None else as_batch(fitted, sample.values)
    points = np.empty((0, len(positions))) if rows is None else rows.values[:, positions].cpu().numpy()

    def densities(grid: np.ndarray) -> np.ndarray:
        if is_response:
            return response_densities(mixture, positions[0], grid, rows)
        return weighted_densities(mixture, positions, [grid])

    ax = axes(ax)
    if len(positions) == 2:
        remark = _contours(ax, mixture, positions, points)
    else:
        observed = points[~np.isnan(points)]
        draw = _curves if encoding.levels[positions[0]] is None else _bars
        remarks = [draw(ax, mixture, positions[0], observed, densities)]
        remarks += ["at the mean covariates"] * (is_response and rows is None)
        remarks += [f"{len(points) - len(observed):,} missing"] * (len(observed) < len(points))
        remark = "; ".join(filter(None, remarks))
        cluster_legend(ax, mixture.n_components_, cluster_names, outside=draw is _bars)
    label_axes(ax, [encoding.names[position] for position in positions])
    note(ax, "" if sample is None else sample.remark, remark)
    return ax


def _positions(mixture: Mixture, columns: Any) -> list[int]:
    encoding = fit_of(mixture).encoding.of_modelled()
    if columns is None:
        if len(encoding.names) == 2 and encoding.is_numeric and not mixture.component_.responses():
            return [0, 1]
        columns = [name for name, _ in profile_of(mixture).telling(1)] or [encoding.names[0]]
    elif isinstance(columns, str) or not np.iterable(columns):
        columns = [columns]
    return positions_of(columns, encoding.names) if len(columns) == 1 else numeric_pair(columns, encoding)


def _grid(mixture: Mixture, position: int, observed: np.ndarray, size: int) -> np.ndarray:
    """Even values over a column's range, and a little beyond where the family allows."""
    component, facts = mixture.component_, mixture.component_.columns.select([position])
    low, high = float(facts.minimum), float(facts.maximum)
    if len(observed) >= 100:  # A few far outliers would squeeze everything else into one bin.
        first, last = np.quantile(observed, [0.01, 0.99], method="nearest")
        if last > first:
            low, high = max(low, 2 * first - last), min(high, 2 * last - first)
    margin = 0.1 * (high - low) if high > low else float(facts.std)
    whole = bool(facts.integer) and (high - low > 10 or not allows(component, position, high + 0.5))
    margin = float(np.ceil(margin)) if whole else margin
    low -= margin * allows(component, position, low - margin)
    high += margin * allows(component, position, high + margin)
    if whole:
        return np.arange(low, high + 1, np.ceil((high - low + 1) / size))
    return np.linspace(low, high, size)


def _curves(ax: "Axes", mixture: Mixture, position: int, observed: np.ndarray, densities: Densities) -> str:
    grid, total = _grid(mixture, position, observed, 600), len(observed)
    parts, palette, beyond = densities(grid), colours(mixture.n_components_), 0
    # Beside counts, a point mass is one more probability. Beside a density it has no height to compare.
    is_counts = bool(mixture.component_.columns.integer[position]) and not allows(
        mixture.component_, position, float(grid[len(grid) // 2]) + 0.5
    )
    for cluster, part in enumerate(parts_by_cluster(mixture)):
        if isinstance(part, PointMass) and not is_counts:
            value, weight = mixture.means_[cluster, position], mixture.weights_[cluster]
            ax.axvline(value, ymax=0.9, color=palette[cluster], linewidth=2.2, marker="o", markevery=[1])
            ax.text(
                value, 0.92, f"{weight:.0%}", transform=ax.get_xaxis_transform(), ha="center", size="small"
            )
            parts[cluster], observed = 0, observed[~np.isclose(observed, value, 1e-7, 0)]
    if len(observed):
        # A bin is a whole number of grid steps, so that each spans equally many integers.
        stride = max(1, round(len(grid) / np.clip(1.5 * np.sqrt(len(observed)), 10, 80)))
        step = grid[1] - grid[0] if len(grid) > 1 else 1.0
        edges = bin_edges(grid)[0] + step * np.arange(0, len(grid) + stride, stride)
        counts = np.histogram(observed, edges)[0]
        ax.stairs(counts / (total * step * stride), edges, fill=True, color=FAINT)
        beyond = len(observed) - counts.sum()
    marker = "." if len(grid) < 40 else ""
    ax.plot(grid, parts.sum(0), color=INK, linewidth=2.2, marker=marker)
    for part, colour in zip(parts, palette, strict=True):
        ax.plot(grid, part, color=colour, linewidth=1.4, marker=marker)
    ax.set_ylabel("density")
    ax.set_ylim(bottom=0)
    return f"{beyond:,} beyond the axis" if beyond else ""


def _bars(ax: "Axes", mixture: Mixture, position: int, observed: np.ndarray, densities: Densities) -> str:
    levels = fit_of(mixture).encoding.of_modelled().levels[position] or ()
    parts = densities(np.arange(len(levels), dtype=float))
    shown = np.sort(np.argsort(-parts.sum(0), kind="stable")[:_MOST_LEVELS])
    places, parts = np.arange(len(shown)), parts[:, shown]
    for part, top, colour in zip(parts, parts.cumsum(0), colours(len(parts)), strict=True):
        ax.bar(places, part, bottom=top - part, color=colour, width=0.7)
    remarks = [f"the {len(shown)} commonest of {len(levels):,} levels"] * (len(shown) < len(levels))
    if len(observed):
        shares = np.bincount(observed.astype(int), minlength=len(levels))[shown] / len(observed)
        ax.hlines(shares, places - 0.42, places + 0.42, color=INK)
        remarks.append("lines are the data")
    name_ticks(ax, places, [levels[code] for code in shown])
    ax.set_ylabel("probability")
    ax.set_ylim(0, 1.08 * ax.dataLim.y1)
    return "; ".join(remarks)


def _contours(ax: "Axes", mixture: Mixture, positions: list[int], points: np.ndarray) -> str:
    grids = [
        _grid(mixture, j, cells[~np.isnan(cells)], 120) for j, cells in zip(positions, points.T, strict=True)
    ]
    has_density = [not isinstance(part, PointMass) for part in parts_by_cluster(mixture)]
    total = weighted_densities(mixture, positions, grids)[has_density].sum(0)
    incomplete = scatter(ax, points, "#9a9a9a") if len(points) else ""
    # A contour is named by the probability inside it, which means the same in any units.
    descending = np.sort(total, axis=None)[::-1]
    mass = descending.cumsum() * np.prod([np.diff(bin_edges(grid))[0] for grid in grids])
    shares = {
        descending[np.searchsorted(mass, share)]: f"{share:.0%}" for share in _MASSES if share < mass[-1]
    }
    if shares:
        lines = ax.contour(*grids, total.T, levels=list(shares), colors=INK, linewidths=1)
        ax.clabel(lines, fmt=shares, fontsize="x-small")
    return incomplete
