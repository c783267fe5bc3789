"""The settings for time series that measured best. docs/time-series.md gives the figures."""

from collections.abc import Iterable, Sequence
from typing import Any

from mixmod import images
from mixmod._core.contract.component import Component
from mixmod._core.engine.algorithm import Algorithm
from mixmod.models import Factors, StudentT
from mixmod.series._mixture import SeriesMixture, all_series, processes_among
from mixmod.series._series import Series


def default_mixture(
    series: Any,
    n_components: int | Iterable[int] | str | None = None,
    *,
    masks: Any = None,
    marks: Any = None,
    component: Component | None = None,
    inference: Algorithm | None = None,
    smooth: bool | float = False,
    smoother: str = "edges",
    random_state: Any = None,
) -> SeriesMixture:
    """An unfitted `SeriesMixture` with the settings that suit a series of images, as ``mixmod fit`` uses.

    The arguments are those of `mixmod.images.default_mixture`. No pixel is read.

    Example:
        >>> model = default_mixture(series, 6, smooth=True).fit(series)
    """
    settings = {"inference": inference, "smooth": smooth, "smoother": smoother, "random_state": random_state}
    model = images.default_mixture(
        all_series(series), n_components, masks=masks, marks=marks, component=component, **settings
    )
    return SeriesMixture(**model.get_params(deep=False))


def table_components(
    series: Series, components: Sequence[Component], *, splits_or_pools: bool = False
) -> list[Component]:
    """The families to fit to `Series.rows`: those given, once checked, or else the default."""
    processes_among(components)
    if components:
        return list(components)
    if series.is_ragged:
        return [series.process()]
    return [StudentT(Factors(2), df=4.0)]
