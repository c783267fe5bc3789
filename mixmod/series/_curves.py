"""What a fitted mixture of Gaussian processes says at times other than its own."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.special import ndtri
from sklearn.base import clone
from torch import Tensor

from mixmod._core.contract.batch import Batch
from mixmod._core.data.encoding import Encoding
from mixmod._core.engine.responsibilities import normalise
from mixmod._core.errors import check_number, warn
from mixmod._core.times import as_numbers, from_numbers, same_kind, spell
from mixmod.estimators import Mixture
from mixmod.estimators._base import innermost
from mixmod.estimators._state import fit_of, rebind
from mixmod.models._process.basis import Splines
from mixmod.models.gaussian_process import GaussianProcess

_DEFAULT_TIMES = 200
_NUMBERS_AT_ONCE = 2**22


@dataclass(frozen=True)
class Curves:
    """A distribution at Q times. The arrays are (clusters or rows, Q, bands).

    Attributes:
        times: (Q,) datetimes or numbers.
        bands: their names.
        mean: the expected value.
        sd: the standard deviation.
        lower: the lower end of the central interval.
        upper: its upper end.
    """

    times: np.ndarray
    bands: tuple[str, ...]
    mean: np.ndarray
    sd: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def process_curves(
    mixture: Mixture, X: Any = None, *, times: Any = None, level: float = 0.95, noise: bool = False
) -> Curves:
    """The mean and band of each cluster of a fitted `GaussianProcess`, or of each row given its cells.

    A row's distribution mixes the clusters by its probabilities, so doubt about its cluster widens
    its band. The parameters are taken as known.

    Args:
        mixture: the fitted mixture.
        X: rows in the fitted columns. None describes the clusters: where a new member would lie.
        times: datetimes or numbers. By default, 200 from the first fitted time to the last.
        level: the probability between ``lower`` and ``upper``.
        noise: describe a new observation, where the default is the curve beneath the noise.
    """
    component = fitted_process(mixture)
    if not 0 < check_number("level", level, 0, 1) < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}")
    layout, fit = component.layout, fit_of(mixture)
    if times is None:
        fitted = as_numbers(layout.times)
        times = from_numbers(np.linspace(fitted.min(), fitted.max(), _DEFAULT_TIMES), layout.times)
    times = same_kind(times, "times", layout.times).reshape(-1)
    warn_beyond(component, as_numbers(times))
    model = fit.model
    wanted, reach = model.weights.new_tensor(as_numbers(times)), float(ndtri((1 + level) / 2))
    score, extra = fit.specification.scorer(model), noise * model.parameters["noise"][:, None, None]

    def of_rows(batch: Batch) -> Tensor:
        shares = normalise(score(batch).log_density.double())[0].T[..., None, None]
        step = max(1, _NUMBERS_AT_ONCE // (shares.numel() * len(layout.bands)))
        posteriors = (component.posterior(model.parameters, batch, some) for some in wanted.split(step))
        return torch.cat(
            [_mix(shares, means, variances + extra, reach) for means, variances in posteriors], 2
        )

    if X is None:
        means = torch.stack(
            [band.mean(process, wanted) for band, process in layout.each(model.parameters)], 2
        )
        sd = (
            (model.parameters["variance"] + noise * model.parameters["noise"])
            .sqrt()[:, None]
            .expand_as(means)
        )
        parts = torch.stack([means, sd, means - reach * sd, means + reach * sd], 1).cpu().numpy()
    else:
        parts = np.asarray(fit.rows(X).per_row(of_rows))
    return Curves(times, layout.band_names, *parts.swapaxes(0, 1))


def _mix(weights: Tensor, means: Tensor, variances: Tensor, reach: float) -> Tensor:
    """(n, 4, Q, bands): the mean, deviation and two quantiles of normals mixed along the first axis."""
    mean, deviations = (weights * means).sum(0), variances.sqrt().clamp(min=1e-150)
    parts = [mean, (weights * (variances + (means - mean).square())).sum(0).sqrt()]
    for end in (-reach, reach):
        # The mixture's quantile lies among its clusters' own.
        (low, high), target = (
            torch.aminmax(means + end * deviations, dim=0),
            torch.special.ndtr(mean.new_tensor(end)),
        )
        for _ in range(30 * (len(means) > 1)):
            middle = (low + high) / 2
            past = (weights * torch.special.ndtr((middle - means) / deviations)).sum(0) > target
            low, high = low.where(past, middle), middle.where(past, high)
        parts.append((low + high) / 2)
    return torch.stack(parts, 1)


def fitted_process(mixture: Any) -> GaussianProcess:
    component = fit_of(mixture).component if isinstance(innermost(mixture), Mixture) else None
    if not isinstance(component, GaussianProcess):
        kind = type(mixture if component is None else component).__name__
        raise TypeError(f"curves need a fitted Mixture of GaussianProcess, not of {kind}")
    return component


def warn_beyond(component: GaussianProcess, times: np.ndarray) -> None:
    basis, fitted = component.layout.bands[0].basis, as_numbers(component.layout.times)
    if not isinstance(basis, Splines) or len(basis) == 1:
        return
    first, last = min(basis.knots[0], fitted.min()), max(basis.knots[-1], fitted.max())
    if ((times < first - basis.margin) | (times > last + basis.margin)).any():
        ends = " to ".join(map(spell, from_numbers(np.array([first, last]), component.layout.times)))
        warn(f"outside the fitted {ends} the mean is held level; basis='fourier' repeats it instead")


def moved(mixture: Mixture, times: np.ndarray, names: Sequence[str], own_times: bool) -> Mixture:
    """A copy of a fitted process for columns called ``names``, which hold its bands at these ``times``."""
    fitted = fitted_process(mixture)
    component, result = fitted.at(times, names, own_times), copy.copy(mixture)
    result.component = clone(component)
    kinds = (np.dtype(np.float64),) * len(names)
    rebind(result, component, Encoding(tuple(names), kinds, component.columns.levels))
    return result
