"""Each cluster's distribution in one or two columns, from the component contract alone."""

import numpy as np
import torch
from scipy import ndimage

from mixmod._core.contract.batch import Batch
from mixmod._core.contract.component import Component
from mixmod._core.engine.responsibilities import normalise
from mixmod.estimators._mixture import Mixture
from mixmod.estimators._state import fit_of
from mixmod.models._regression.design import average_row

_CELLS_PER_BLOCK = 2**21
_ROWS_TO_AVERAGE = 300


def parts_by_cluster(mixture: Mixture) -> list[Component]:
    """The family of each cluster. They differ only in a `Sum`."""
    component, families = mixture.component_, []
    kinds = component.kinds(mixture.model_.parameters)
    component.with_parts(len(kinds), lambda part, *_: families.append(part) or part)  # type: ignore[func-returns-value]
    return [families[kind] for kind in kinds] if len(set(kinds)) > 1 else [component] * len(kinds)


def draws(mixture: Mixture, positions: list[int]) -> np.ndarray:
    """(K, m, len(positions)): the same draws from each cluster every time, fewer if rows are wide."""
    component, parameters = mixture.component_, mixture.model_.parameters
    if reason := component.lacks("sample"):
        raise ValueError(f"this picture needs draws from the clusters, but {reason}")
    count = int(np.clip(_CELLS_PER_BLOCK // component.row_width(mixture.n_components_), 2_000, 20_000))
    rng, device = np.random.default_rng(0), component.columns.mean.device
    clusters = (torch.full((count,), k, device=device) for k in range(mixture.n_components_))
    if component.responses():
        blank = _rows(component, [], np.empty((count, 0)))
        rows = (component.complete(parameters, blank, labels, rng) for labels in clusters)
    else:
        rows = (torch.as_tensor(component.sample(parameters, labels, rng)) for labels in clusters)
    return np.stack([drawn.reshape(count, -1)[:, positions].double().cpu().numpy() for drawn in rows])


def ellipse(points: np.ndarray, level: float) -> np.ndarray | None:
    """(m, 2) the outline of an ellipse that holds ``level`` of the (n, 2) points; None if too few."""
    if len(points) < 10:
        return None
    inner = points
    for _ in range(4):  # Leaving out the far points steadies the shape of a heavy-tailed cluster.
        centre, scale = inner.mean(0), inner.std(0) + 1e-300
        variances, directions = np.linalg.eigh(np.cov((inner - centre) / scale, rowvar=False))
        lengths = np.sqrt(variances.clip(1e-12))
        distances = np.linalg.norm((points - centre) / scale @ directions / lengths, axis=1)
        inner = points[distances <= np.quantile(distances, 0.97)]
    angles = np.linspace(0, 2 * np.pi, 121)
    circle = np.quantile(distances, level) * np.column_stack([np.cos(angles), np.sin(angles)])
    return centre + (circle * lengths) @ directions.T * scale


def weighted_densities(mixture: Mixture, positions: list[int], grids: list[np.ndarray]) -> np.ndarray:
    """(K, *grid): each cluster's weight times its density on even grids, one for each chosen column.

    The other columns are given as missing, which integrates them out exactly. Where the component
    cannot do that, its draws are counted instead.
    """
    component = mixture.component_
    if len(positions) < len(component.columns) and component.lacks("missing"):
        densities = np.stack([_counted(points, grids) for points in draws(mixture, positions)])
    else:
        points = np.stack(np.meshgrid(*grids, indexing="ij"), -1).reshape(-1, len(grids))
        score = component.scorer(mixture.model_.parameters)
        step = max(32, _CELLS_PER_BLOCK // component.row_width(mixture.n_components_))
        parts = [
            score(_rows(component, positions, points[first : first + step])).log_density
            for first in range(0, len(points), step)
        ]
        densities = torch.cat(parts).exp().nan_to_num(0.0, 0.0).T.cpu().numpy()
    weighted = mixture.weights_[:, None] * densities.reshape(len(densities), -1)
    return weighted.reshape(-1, *map(len, grids))


def response_densities(mixture: Mixture, position: int, grid: np.ndarray, rows: Batch | None) -> np.ndarray:
    """(K, m) `weighted_densities` of a response, averaged over the covariates of some rows."""
    fit = fit_of(mixture)
    component, rows = fit.component, rows or average_row(fit.component.columns)
    rows = rows.take(torch.linspace(0, len(rows) - 1, min(len(rows), _ROWS_TO_AVERAGE)).long())
    values, names = rows.values.clone(), component.columns.names
    values[:, [names.index(name) for name in component.responses()]] = torch.nan
    chances = normalise(fit.specification.scorer(fit.model)(rows.with_values(values)).log_density)[0]
    score, total = component.scorer(fit.model.parameters), chances.new_zeros(len(grid), chances.shape[1])
    values = _rows(component, [position], grid[:, None]).values
    assert rows.covariates is not None
    for covariates, own in zip(rows.covariates, chances, strict=True):
        log_density = score(Batch(values, covariates=covariates.expand(len(grid), -1))).log_density
        total += own * log_density.exp().nan_to_num(0.0, 0.0)
    return (total / len(rows)).T.cpu().numpy()


def allows(component: Component, position: int, value: float) -> bool:
    """Whether the family could produce this value in a column."""
    row, given = component.columns.maximum[None].clone(), component.columns.covariates
    row[0, position] = value
    try:
        component.check(Batch(row, covariates=None if given is None else given.maximum[None]))
    except ValueError:
        return False
    return True


def bin_edges(grid: np.ndarray) -> np.ndarray:
    """The edges of bins centred on an even grid."""
    half = (grid[1] - grid[0]) / 2 if len(grid) > 1 else 0.5
    return np.append(grid - half, grid[-1] + half)


def _rows(component: Component, positions: list[int], points: np.ndarray) -> Batch:
    values = component.columns.mean.new_full((len(points), len(component.columns)), torch.nan)
    values[:, positions] = torch.as_tensor(points).to(values)
    covariates = average_row(component.columns).covariates
    return Batch(values, covariates=None if covariates is None else covariates.expand(len(points), -1))


def _counted(points: np.ndarray, grids: list[np.ndarray]) -> np.ndarray:
    edges = [bin_edges(grid) for grid in grids]
    steps = np.array([edge[1] - edge[0] for edge in edges])
    density = np.histogramdd(points, edges)[0] / (len(points) * steps.prod())
    spread = np.subtract(*np.quantile(points, [0.84, 0.16], axis=0)) / 2
    whole = (points == points.round()).all(0)
    return ndimage.gaussian_filter(density, np.where(whole & (steps == 1), 0.0, 0.15 * spread / steps))
