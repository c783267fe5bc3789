"""How a fit went: its objective, and its draws."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from mixmod._core.contract.columns import positions_of
from mixmod._core.engine.draws import quantities_of, unstack
from mixmod._core.errors import check_integer, listing
from mixmod._describe.colours import colours
from mixmod._describe.layout import column_label
from mixmod.estimators._inspection import mixture_of
from mixmod.estimators._state import fit_of
from mixmod.plot._axes import INK, axes, cluster_legend, note, plain, whole_ticks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_DRAWS = 2_000


def history(fit: Any, *, skip: int = 0, ax: "Axes | None" = None) -> "Axes":
    """Draw ``history_``: the algorithm's objective after each iteration of the final run.

    Args:
        fit: a fitted `Mixture` or `Search`.
        skip: leave out this many first iterations, whose steep rise can hide the rest.
        ax: where to draw; by default, a new figure.
    """
    mixture = mixture_of(fit)
    values = mixture.history_
    if check_integer("skip", skip, 0) >= len(values):
        raise ValueError(f"the fit has {len(values)} iterations, so skip={skip} leaves none to draw")
    ax = axes(ax)
    ax.plot(
        np.arange(skip, len(values)) + 1, values[skip:], color=INK, marker="." if len(values) <= 60 else ""
    )
    whole_ticks(ax.xaxis)
    ax.ticklabel_format(axis="y", useOffset=False, style="plain")
    ax.set(xlabel="iteration", ylabel=f"objective of {type(mixture.inference_).__name__}")
    note(ax, "not converged" * (not mixture.converged_))
    return ax


def chains(
    fit: Any,
    quantity: str = "weight",
    column: Any = None,
    *,
    cluster_names: Sequence[Any] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a quantity's successive draws in each cluster. Settled chains look like level noise.

    It shows ``chain_`` if the fit has one, and otherwise ``draws_``. Dotted lines part several chains.
    Beyond 2,000 draws they are thinned, and the picture says so.

    Args:
        fit: a `Mixture` fitted by SEM, SemiSEM, SVI or NUTS, or a `Search` won by one.
        quantity: as `Mixture.intervals` names it, such as ``"weight"`` or ``"mean"``.
        column: the name or position of the column that the quantity belongs to, if any.
        cluster_names: a name for each cluster.
        ax: where to draw; by default, a new figure.
    """
    mixture = mixture_of(fit)
    draws = getattr(mixture, "chain_", getattr(mixture, "draws_", None))
    if draws is None:
        name = type(mixture.inference_).__name__
        raise ValueError(f"{name} gives no draws; use history, or fit with SEM, SemiSEM, SVI or NUTS")
    specification, model = fit_of(mixture).specification, mixture.model_
    names = fit_of(mixture).encoding.names
    key = None if column is None else names[positions_of([column], names)[0]], quantity
    if key not in (known := quantities_of(specification, model)):
        if any(name is not None and kind == quantity for name, kind in known) and column is None:
            raise ValueError(f"{quantity!r} belongs to a column; name one of {listing(names)}")
        own = [kind for name, kind in known if name == key[0]]
        raise ValueError(
            f"there is no quantity {quantity!r} for column={column!r}; there are {listing(own, 10)}"
        )
    length = len(draws["weights"])
    step = -(-length // _MOST_DRAWS)
    if quantity == "weight" and column is None:
        values = draws["weights"][::step]
    else:
        models = unstack({name: chain[::step] for name, chain in draws.items()}, model.weights)
        values = np.stack([quantities_of(specification, draw)[key].cpu().numpy() for draw in models])
    ax = axes(ax)
    for chain, colour in zip(values.T, colours(len(model)), strict=True):
        ax.plot(np.arange(0, length, step) + 1, chain, color=colour, linewidth=0.7)
    n_chains = getattr(mixture.inference_, "n_chains", 1)
    for number in range(1, n_chains):
        ax.axvline(number * length / n_chains + 0.5, color=INK, linestyle=":", linewidth=0.8)
    ax.set(
        xlabel="draw", ylabel=plain(quantity if column is None else f"{quantity} of {column_label(key[0])}")
    )
    cluster_legend(ax, len(model), cluster_names, outside=True)
    note(ax, f"{n_chains} chains, end to end" * (n_chains > 1), f"one draw in {step}" * (step > 1))
    return ax
