"""How a fit went: its objective, and its draws."""

from typing import TYPE_CHECKING, Any

import numpy as np

from mixmod._errors import check_integer
from mixmod._portrait import mixture_of
from mixmod.plot._axes import INK, axes, note

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def history(fit: Any, *, skip: int = 0, ax: "Axes | None" = None) -> "Axes":
    """Draw ``history_``: the algorithm's objective after each iteration of the final run.

    Args:
        fit: a fitted `Mixture` or `Search`.
        skip: leave out this many first iterations, whose steep rise can hide the rest.
        ax: where to draw; by default, a new figure.
    """
    from matplotlib.ticker import MaxNLocator

    mixture = mixture_of(fit)
    values = mixture.history_
    if check_integer("skip", skip, 0) >= len(values):
        raise ValueError(f"the fit has {len(values)} iterations, so skip={skip} leaves none to draw")
    ax = axes(ax)
    ax.plot(
        np.arange(skip, len(values)) + 1, values[skip:], color=INK, marker="." if len(values) <= 60 else ""
    )
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    ax.ticklabel_format(axis="y", useOffset=False, style="plain")
    ax.set(xlabel="iteration", ylabel=f"objective of {type(mixture.inference_).__name__}")
    note(ax, "not converged" * (not mixture.converged_))
    return ax
