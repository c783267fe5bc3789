"""The mean and variance of a row's missing cells, given its observed ones, under a fitted mixture."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mixmod._core.contract.batch import Batch
from mixmod._core.contract.statistics import Parameters
from mixmod._core.engine.responsibilities import normalise
from mixmod.estimators._base import innermost
from mixmod.estimators._mixture import Mixture
from mixmod.estimators._state import fit_of
from mixmod.models import Gaussian, GaussianProcess, StudentT

_NUMBERS_AT_ONCE = 2**21
#: A cluster that is less likely than this for a row is left out of that row's moments.
_UNLIKELY = 1e-8

#: From residuals and what is seen, both (n, d) and zero where missing, to each cell's conditional mean and
#: variance in a Gaussian cluster, and the rows' squared distances (n,).
Conditioner = Callable[[Tensor, Tensor], tuple[Tensor, Tensor, Tensor]]


def can_condition(estimator: Any) -> bool:
    mixture = innermost(estimator)
    if not isinstance(mixture, Mixture) or mixture.component_.columns.covariates is not None:
        return False
    return isinstance(mixture.component_, Gaussian | StudentT | GaussianProcess)


def conditional_moments(estimator: Any, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance (n, d) of a new observation of each cell that is missing in ``rows`` (n, d).

    Doubt about a row's cluster is part of the variance. The parameters are taken as known.
    """
    fit = fit_of(estimator)
    component, parameters, score = fit.component, fit.model.parameters, fit.specification.scorer(fit.model)

    def moments(batch: Batch) -> Tensor:
        shares = normalise(score(batch).log_density.double())[0]
        if isinstance(component, GaussianProcess):
            return _of_process(component, parameters, batch, shares)
        return _of_ellipses(component, parameters, batch.values, shares)

    found = np.asarray(fit.rows(rows).per_row(moments))
    return found[:, 0], found[:, 1]


def _of_process(process: GaussianProcess, parameters: Parameters, batch: Batch, shares: Tensor) -> Tensor:
    layout, weights = process.layout, shares.T[..., None, None]
    means, variances = process.posterior(parameters, batch, layout.times_of(batch.values))
    mean = (weights * means).sum(0)
    variance = (weights * (variances + parameters["noise"][:, None, None] + (means - mean).square())).sum(0)
    found = batch.values.new_full((len(batch), 2, batch.values.shape[1]), torch.nan)
    for index, band in enumerate(layout.bands):
        found[..., band.positions] = torch.stack([mean, variance], 1)[..., band.slots, index]
    return found


def _of_ellipses(component: Any, parameters: Parameters, values: Tensor, shares: Tensor) -> Tensor:
    """(n, 2, d). Sums are about each row's mix of the clusters' centres, so that they do not cancel."""
    centres, origin = parameters["means"], shares @ parameters["means"]
    shares = shares.where(shares > _UNLIKELY, 0)
    shares, (first, second) = shares / shares.sum(1, keepdim=True), values.new_zeros(2, *values.shape)
    matrices = None if "loadings" in parameters else component.covariances(parameters)
    for k, centre in enumerate(centres):
        if matrices is None:
            loadings = parameters["loadings"][k]
            condition, size = (
                _low_rank(loadings, parameters["noise"][k]),
                loadings.shape[1] ** 2 + len(centre),
            )
        else:
            condition, size = _dense(matrices[k]), matrices[k].numel()
        for rows in shares[:, k].nonzero()[:, 0].split(max(1, _NUMBERS_AT_ONCE // size)):
            cells, share = values[rows], shares[rows, k, None]
            seen = (~cells.isnan()).to(cells)
            shift, variance, distance = condition((cells - centre).nan_to_num_(0.0), seen)
            if "df" in parameters:  # A t with too few degrees of freedom has no finite variance.
                df = parameters["df"][k]
                variance = variance * ((df + distance) / (df + seen.sum(1) - 2).clamp(min=0))[:, None]
            shift = shift + centre - origin[rows]
            first.index_add_(0, rows, share * shift)
            second.index_add_(0, rows, share * variance.addcmul_(shift, shift))
    return torch.stack([origin + first, (second - first.square()).clamp(min=0)], 1)


def _low_rank(loadings: Tensor, noise: Tensor) -> Conditioner:
    """Through the posterior of the q factors, which needs no d × d matrix."""
    q, squares = loadings.shape[1], (loadings[:, :, None] * loadings[:, None, :]).flatten(1)

    def condition(residuals: Tensor, seen: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        precision = ((seen / noise) @ squares).view(-1, q, q) + torch.eye(q).to(seen)
        spread = torch.linalg.inv(precision)
        factors = (spread @ ((residuals / noise) @ loadings)[..., None])[..., 0]
        shift = factors @ loadings.T
        distance = ((residuals - shift).square() * seen / noise).sum(1) + factors.square().sum(1)
        return shift, noise + spread.flatten(1) @ squares.T, distance

    return condition


def _dense(covariance: Tensor) -> Conditioner:
    def condition(residuals: Tensor, seen: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        cross = covariance * seen[:, :, None]
        roots = torch.linalg.cholesky(cross * seen[:, None, :] + (1 - seen).diag_embed())
        solved = torch.linalg.solve_triangular(
            roots, torch.cat([cross, residuals[..., None]], 2), upper=False
        )
        cross, whitened = solved[..., :-1], solved[..., -1:]
        variance = (covariance.diagonal() - cross.square().sum(1)).clamp(min=0)
        return (cross * whitened).sum(1), variance, whitened.square().sum((1, 2))

    return condition
