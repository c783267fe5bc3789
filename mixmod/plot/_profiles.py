"""The clusters side by side: over any columns, or along a spectrum."""

from collections.abc import Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mixmod._core.errors import check_integer
from mixmod._describe.cluster_profile import ClusterProfile
from mixmod._describe.colours import colours
from mixmod._describe.layout import column_label
from mixmod.estimators._inspection import cluster_count, mixture_of, profile_of, sample_rows
from mixmod.estimators._state import fit_of
from mixmod.plot._axes import FAINT, INK, axes, cluster_legend, date_ticks, name_ticks, note, plain
from mixmod.plot._scatter import MAX_ROWS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FEW_BANDS = 20


def profiles(
    fit: Any,
    X: Any = None,
    *,
    max_quantities: int = 15,
    cluster_names: Sequence[Any] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Show where each cluster lies in each column, with the columns that differ most on top.

    A dot is a cluster's mean, or its share of a level, in standard deviations from the overall one.

    Args:
        fit: a fitted `Mixture`, `Search` or `Consensus`.
        X: describe these rows, by their predicted clusters, instead of the parameters.
        max_quantities: how many means and levels to show.
        cluster_names: a name for each cluster.
        ax: where to draw; by default, a new figure.
    """
    check_integer("max_quantities", max_quantities)
    if X is None:
        profile, remark = profile_of(fit), ""
    else:
        sample = sample_rows(fit, X, MAX_ROWS)
        profile, remark = ClusterProfile.of_rows(sample, cluster_count(fit)), sample.remark
    if not profile.contrasts:
        raise ValueError("the component gives no means, as it cannot be sampled; pass X to use the rows' own")
    ax = axes(ax)
    keys = profile.telling(max_quantities)
    contrasts = np.array([profile.contrasts[key] for key in keys]).T
    places, n_clusters = np.arange(len(keys)), len(contrasts)
    ax.axvline(0, color=INK, linewidth=0.6)
    ax.hlines(places, np.nanmin(contrasts, 0), np.nanmax(contrasts, 0), color=FAINT, linewidth=3, zorder=1)
    # Each cluster has a height of its own in a line, so that equal values stay visible.
    shifts = (np.arange(n_clusters) - (n_clusters - 1) / 2) * min(0.1, 0.5 / n_clusters)
    for contrast, shift, colour in zip(contrasts, shifts, colours(n_clusters), strict=True):
        ax.plot(
            contrast,
            places + shift,
            "o",
            color=colour,
            markeredgecolor="white",
            markeredgewidth=0.5,
            markersize=7,
        )
    texts = [
        plain(column_label(name), 28) + (f": {plain(quantity, 24)}" if name in profile.categorical else "")
        for name, quantity in keys
    ]
    ax.set_yticks(places, texts)
    ax.set_ylim(len(keys) - 0.5, -0.5)
    ax.set_xlabel("standard deviations from the overall mean")
    cluster_legend(ax, n_clusters, cluster_names, outside=True)
    total = len(profile.contrasts)
    note(ax, remark, f"the {len(keys)} of {total:,} that tell most" * (len(keys) < total))
    return ax


def spectra(
    means: Any,
    wavelengths: Any = None,
    *,
    spread: Any = None,
    cluster_names: Sequence[Any] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw each cluster's mean spectrum, broken where bands are absent.

    A band is absent if its mean is NaN or, among more than 20 bands, if the wavelengths jump by
    over 1.9 times the spacing around them. Dates are joined however far apart they are.

    Args:
        means: (K, bands) values, or a fitted `Mixture` or `Search` whose columns are bands.
        wavelengths: (bands,) numbers, dates or names, in any order. By default, the fitted columns' names.
        spread: (K, bands) distances to shade on either side, such as standard deviations.
        cluster_names: a name for each cluster.
        ax: where to draw; by default, a new figure.
    """
    label = "band" if wavelengths is None else "wavelength"
    if hasattr(means, "fit"):
        mixture = mixture_of(means)
        means = mixture.means_
        wavelengths = fit_of(mixture).encoding.of_modelled().names if wavelengths is None else wavelengths
    values = np.asarray(means, dtype=float)
    if values.ndim != 2 or not values.size:
        raise ValueError(f"means must be clusters by bands, not of shape {values.shape}")
    if spread is not None and np.shape(spread) != values.shape:
        raise ValueError(f"spread must have the shape of the means, {values.shape}, not {np.shape(spread)}")
    places, names = _places(range(values.shape[1]) if wavelengths is None else wavelengths, values.shape[1])
    order, dated = np.argsort(places, kind="stable"), places.dtype.kind == "M"
    if dated and np.isfinite(values).any():  # A wholly cloudy date is as if there had been no image.
        order = order[np.isfinite(values).any(0)[order]]
    places = places[order]
    breaks = np.empty(0, int) if dated else _breaks(places)
    places = np.insert(places, breaks, places[breaks])

    def broken(rows: Any) -> np.ndarray:
        return np.insert(np.asarray(rows, dtype=float)[:, order], breaks, np.nan, axis=1)

    ax, palette = axes(ax), colours(len(values))
    for line, colour in zip(broken(values), palette, strict=True):
        absent = np.isnan(np.pad(line, 1, constant_values=np.nan))
        marked = (absent[:-2] & absent[2:]) | (
            len(order) <= (100 if dated else _FEW_BANDS)
        )  # A lone band makes no line.
        ax.plot(places, line, color=colour, linewidth=1.4, marker="o", markersize=3, markevery=marked)
    if spread is not None:
        for line, half, colour in zip(broken(values), broken(spread), palette, strict=True):
            ax.fill_between(places, line - half, line + half, color=colour, alpha=0.15, linewidth=0)
    if names:
        step = -(-len(names) // 12)
        name_ticks(ax, range(0, len(names), step), names[::step])
    if dated:
        date_ticks(ax)
    ax.set(xlabel="date" if dated else "band" if names else label, ylabel="mean")
    cluster_legend(ax, len(values), cluster_names, outside=True)
    return ax


def _places(wavelengths: Any, count: int) -> tuple[np.ndarray, list[str]]:
    """Where each band goes along the axis, and its name if it is neither a number nor a date."""
    given = pd.Index(list(wavelengths))
    if len(given) != count:
        raise ValueError(f"there are {count} bands but {len(given)} wavelengths")
    if given.inferred_type in ("datetime64", "datetime", "date"):
        return pd.DatetimeIndex(given).tz_localize(None).to_numpy(), []
    numbers = pd.to_numeric(given, errors="coerce").to_numpy(dtype=float)
    if np.isfinite(numbers).all():
        return numbers, []
    if all(isinstance(item, Real) for item in given):
        raise ValueError(f"the wavelength of band {np.isfinite(numbers).argmin()} is not a finite number")
    return np.arange(count, dtype=float), [str(name) for name in given]


def _breaks(places: np.ndarray) -> np.ndarray:
    """The bands that follow a gap. The spacing is local, since a sensor's detectors differ in it."""
    if len(places) <= _FEW_BANDS:
        return np.empty(0, int)
    steps = pd.Series(np.diff(places))
    usual = steps.rolling(15, center=True, min_periods=1).quantile(0.7)
    return np.flatnonzero(steps > 1.9 * usual) + 1
