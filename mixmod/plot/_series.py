"""Curves against time, for mixtures of Gaussian processes."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from mixmod._core.errors import listing
from mixmod._core.times import are_dates, from_numbers
from mixmod._describe.colours import colours
from mixmod.estimators._base import innermost
from mixmod.estimators._state import fit_of
from mixmod.plot._axes import axes, cluster_legend, date_ticks, note, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from mixmod.estimators import Mixture

_MOST_ROWS = 20


def time_series(
    mixture: "Mixture",
    X: Any = None,
    *,
    band: str | int = 0,
    times: Any = None,
    level: float = 0.95,
    cluster_names: Sequence[Any] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The mean and band of each cluster of a `GaussianProcess`, or of a few rows with their observations.

    Args:
        mixture: the fitted mixture.
        X: up to 20 rows, each drawn in the colour of its most likely cluster. None draws the clusters.
        band: the spectral band, by name or position.
        times: where to draw. By default, from the first fitted time to the last.
        level: the probability inside the shading, for the curve beneath the noise.
        cluster_names: one for each cluster.
        ax: where to draw; by default a new figure.
    """
    from mixmod.series._curves import fitted_process, process_curves

    layout = fitted_process(mixture).layout
    names = layout.band_names
    if band not in (*names, *range(len(names))):
        raise ValueError(f"there is no band {band!r}; the bands are {listing(names, 10)}")
    index = names.index(band) if isinstance(band, str) else band
    rows = None if X is None else fit_of(mixture).rows(X)
    if rows is not None and rows.n_rows > _MOST_ROWS:
        raise ValueError(f"{rows.n_rows:,} curves would hide each other; choose up to {_MOST_ROWS} rows of X")
    curves = process_curves(mixture, X, times=times, level=level)
    clusters = np.arange(mixture.n_components_) if X is None else np.asarray(innermost(mixture).predict(X))
    palette, order, ax = colours(mixture.n_components_)[clusters], curves.times.argsort(), axes(ax)
    for position, colour in enumerate(palette):
        mean, lower, upper = (
            part[position, order, index] for part in (curves.mean, curves.lower, curves.upper)
        )
        ax.fill_between(curves.times[order], lower, upper, color=colour, alpha=0.18, linewidth=0)
        ax.plot(curves.times[order], mean, color=colour)
    if rows is not None:
        values, chosen = rows.whole().values, layout.bands[index]
        observed = layout.times_of(values).expand(len(values), -1).cpu().numpy()[:, chosen.slots]
        for when, cells, colour in zip(
            observed, values[:, chosen.positions].cpu().numpy(), palette, strict=True
        ):
            seen = ~np.isnan(cells)
            ax.scatter(from_numbers(when[seen], curves.times), cells[seen], s=14, color=colour, zorder=3)
    if are_dates(curves.times):
        date_ticks(ax)
    ax.set(xlabel="date" if are_dates(curves.times) else "time", ylabel=plain(curves.bands[index]))
    note(
        ax,
        f"shaded: {100 * level:g}% for " + ("a member's curve" if X is None else "the curve, given the dots"),
    )
    cluster_legend(ax, mixture.n_components_, cluster_names)
    return ax
