"""The settings for time series that measured best. docs/time-series.md gives the figures."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from mixmod import images
from mixmod._core.contract.component import Component
from mixmod._core.engine.algorithm import Algorithm
from mixmod.inference import EM
from mixmod.models import Factors, GaussianProcess, StudentT
from mixmod.series._mixture import SeriesMixture, all_series, processes_among
from mixmod.series._series import Series

_N_FACTORS = 2
_COLUMNS_FOR_FACTORS = 8  # Fewer need no factors, and might lose so many to cloud that none could be fitted.
_DEGREES_OF_FREEDOM = 4.0
#: The library's own tolerance spends most of a process's fit on kernel parameters that move no label.
_TOLERANCE = 1e-5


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

    Examples:
        >>> model = default_mixture(series, 6, smooth=True).fit(series)
    """
    settings = {"masks": masks, "marks": marks, "inference": inference, "random_state": random_state}
    # Smoothing is set afterwards, since averaging a series' components over its neighbours made worse maps.
    model = images.default_mixture(all_series(series), n_components, component=component, **settings)
    mixture = getattr(model.estimator, "estimator", model.estimator)
    if isinstance(component, GaussianProcess) and mixture.inference is None:
        mixture.inference = EM(_TOLERANCE)
    return SeriesMixture(**model.get_params(deep=False)).set_params(smooth=smooth, smoother=smoother)


def table_components(
    series: Series, components: Sequence[Component], *, splits_or_pools: bool = False
) -> list[Component]:
    """The families to fit to `Series.rows`: those given, once checked, or else the default."""
    processes_among(components)
    if components:
        return list(components)
    if series.is_ragged:
        return [series.process()]
    if splits_or_pools:  # A subset may have too few columns for factors, and splitting tests the tails.
        return [StudentT(series.blocks("dates"))]
    return [_factors(int((~np.isnan(series.values)).any(axis=0).sum()))]


def _factors(n_columns: int) -> Component:
    """Heavy tails absorb missed clouds, and the factors let a season be early or late, and high or low."""
    return StudentT(
        Factors(_N_FACTORS) if n_columns >= _COLUMNS_FOR_FACTORS else "VVV", df=_DEGREES_OF_FREEDOM
    )
