"""One look at the data before fitting: the facts in `Columns`, and the sample that starts use."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from mixmod._core.contract.batch import Batch
from mixmod._core.contract.columns import Columns
from mixmod._core.contract.statistics import Statistics
from mixmod._core.data.blocks import Data
from mixmod._core.data.encoding import Encoding
from mixmod._core.data.inputs import are_counts
from mixmod._core.errors import listing
from mixmod._core.reuse import reused

_LARGEST_VALUE = 1e100  # Sums of squares must stay finite.
_SAMPLE_ROWS = 10_000
_SAMPLE_CELLS = 4_000_000
_ROWS_PER_KNOWN_CLUSTER = 500
_LEAST_PER_CLUSTER = 10
_CLUMP = 16  # So many distinct values do not lie together by chance.
_PROBABILITIES = np.linspace(0.025, 0.975, 20) + 1e-7  # Off the round numbers where weights could tie.


@dataclass(frozen=True)
class _Greatest:
    """A statistic whose sum is a maximum."""

    value: Tensor

    def __add__(self, other: "_Greatest") -> "_Greatest":
        return _Greatest(torch.maximum(self.value, other.value))


class Sampled(NamedTuple):
    """The positions of some rows, in rising order, and the weights with which they stand for all."""

    rows: np.ndarray
    weights: np.ndarray | None


def sample_rows(
    n_rows: int, n_columns: int, n_components: int, weights: np.ndarray | None, known: np.ndarray | None
) -> Sampled:
    """The rows that starts see: all of small data, else a fixed draw plus some of each ``known`` cluster.

    A row of weight w is drawn just as its w copies would be, and then weighs as many as were drawn.
    """
    size = max(min(_SAMPLE_ROWS, _SAMPLE_CELLS // n_columns), 1000, 50 * n_components)
    if n_rows <= size or (weights is not None and not weights.any()):
        return Sampled(np.arange(n_rows), weights)
    if weights is not None and np.count_nonzero(weights) <= size:
        return Sampled(np.flatnonzero(weights), weights[weights > 0])
    rng = np.random.default_rng(0)
    drawn = draw_copies(n_rows, weights, size, rng)
    extra = []
    if weights is not None and len(np.unique(drawn)) < _LEAST_PER_CLUSTER * n_components:
        # A few rows hold nearly all the weight, but every cluster needs some to start from.
        lighter = np.where(np.isin(np.arange(n_rows), drawn), 0.0, weights)
        extra.append(draw_copies(n_rows, lighter, _LEAST_PER_CLUSTER * n_components, rng))
    for cluster in range(0 if known is None else n_components):
        assert known is not None
        members = np.flatnonzero((known == cluster) & (True if weights is None else weights > 0))
        if len(members) and (known[drawn] == cluster).sum() < _ROWS_PER_KNOWN_CLUSTER:
            own = None if weights is None else weights[members]
            extra.append(members[draw_copies(len(members), own, _ROWS_PER_KNOWN_CLUSTER, rng)])
    rows = np.unique(np.concatenate([drawn, *extra]))
    copies = np.bincount(np.searchsorted(rows, drawn), minlength=len(rows)).clip(min=1)
    return Sampled(rows, None if weights is None else copies.astype(float))


def draw_copies(n_rows: int, weights: np.ndarray | None, size: int, rng: np.random.Generator) -> np.ndarray:
    """The rows of at most ``size`` copies drawn without replacement, where a row of weight w has w copies.

    Weights that are not counts are divided into at least as many copies as there are rows.
    """
    if weights is None:
        return rng.choice(n_rows, min(size, n_rows), replace=False)
    ends = weights.cumsum()
    population = int(
        min(max(round(ends[-1]), 0 if are_counts(weights) else np.count_nonzero(weights)), 2**53)
    )
    copies = rng.choice(population, min(size, population), replace=False)
    # A copy of a fractional weight may straddle two rows, and then belongs to each in proportion.
    within = 0.5 if are_counts(weights) else rng.random(len(copies))
    return np.searchsorted(ends, (copies + within) * (ends[-1] / population)).clip(max=n_rows - 1)


def check_finite(batch: Batch, names: tuple[Any, ...]) -> None:
    """Refuse infinities, and numbers whose squares would overflow."""
    values = batch.values if batch.missing is None else batch.values.nan_to_num(0.0)
    low, high = torch.aminmax(values)
    if max(-float(low), float(high)) > _LARGEST_VALUE:
        row, column = (values.abs() > _LARGEST_VALUE).nonzero()[0].tolist()
        value = float(batch.values[row, column])
        advice = "use NaN for a missing cell" if np.isinf(value) else "rescale the column"
        raise ValueError(f"column {names[column]!r} is {value:g} in row {batch.offset + row}; {advice}")


def needs_float64(columns: Columns, values: Tensor) -> bool:
    """Whether squared distances from ``values`` (n, d) to the data could overflow in float32."""
    largest = float(values.nan_to_num(0.0).abs().max()) + float(columns.mean.abs().max())
    return max(largest, 1.0) / min(float(columns.scale.min()), 1.0) > 1e12


def check_covariates(batch: Batch, covariates: Columns | None) -> None:
    """Refuse rows that lack a covariate, or in which one is infinite."""
    if batch.covariates is None or covariates is None:
        return
    given = Batch(batch.covariates, offset=batch.offset)
    check_finite(given, covariates.names)
    if given.missing is not None:
        column = int(given.missing.any(0).nonzero()[0])
        rows = (given.missing[:, column].nonzero()[:, 0] + batch.offset).tolist()
        raise ValueError(
            f"the covariate {covariates.names[column]!r} is missing in row(s) {listing(rows)}; it is not "
            "modelled, so it cannot be integrated out: fill it in, or leave those rows out"
        )


def survey(data: Data, sample: Batch, encoding: Encoding) -> tuple[Columns, float]:
    """The modelled columns' facts and the rows' total weight, from batches that hold every column."""
    if len(sample) < data.n_rows:
        return _survey(data, sample, encoding)
    settings = (encoding, data.layout)
    return reused(lambda: _survey(data, sample, encoding), settings, sample.values, sample.weights)


def _survey(data: Data, sample: Batch, encoding: Encoding) -> tuple[Columns, float]:
    names = encoding.names
    totals = data.reduce(lambda batch: _extent(batch, names))
    if not totals["weight"] > 0:
        raise ValueError("every row has weight zero; at least one must be positive")
    seen = totals["count"] > 0
    minimum, maximum = (
        (-totals["negated minimum"].value).where(seen, 0),
        totals["maximum"].value.where(seen, 0),
    )
    spread = _spread(sample, minimum.cpu().numpy(), maximum.cpu().numpy())
    mean, std, scale, distinct, narrowest = (torch.as_tensor(value).to(minimum) for value in spread)
    integer = totals["fractions"] == 0
    facts = (mean, std, scale, minimum, maximum, integer, distinct.long(), narrowest)
    columns = Columns(names, encoding.levels, totals["count"], *facts)
    if encoding.modelled is not None:
        covariates = columns.select(encoding.covariates) if encoding.covariates else None
        columns = replace(columns.select(encoding.modelled), covariates=covariates)
    return columns, float(totals["weight"])


def _extent(batch: Batch, names: tuple[Any, ...]) -> Statistics:
    check_finite(batch, names)
    values = batch.values
    weights = values.new_ones(len(batch)) if batch.weights is None else batch.weights
    if batch.weights is not None:
        values = torch.where(weights[:, None] > 0, values, torch.nan)
    if batch.missing is None and batch.weights is None:
        count, low, high = weights.sum().expand(len(names)), values, values
    else:
        count = weights @ (~values.isnan()).to(weights)
        low, high = values.nan_to_num(torch.inf), values.nan_to_num(-torch.inf)
    return {
        "weight": weights.sum(),
        "count": count,
        "negated minimum": _Greatest(-low.amin(0)),
        "maximum": _Greatest(high.amax(0)),
        "fractions": values.frac().abs_().nansum(0),
    }


def _spread(sample: Batch, minimum: np.ndarray, maximum: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each column's mean, standard deviation, scale, number of distinct values and narrowest clump."""
    values = sample.values.cpu().numpy().T.copy()
    if sample.weights is None:
        values.sort()  # Missing cells go last.
        weights = np.ones(values.shape[1])
    else:
        values[:, sample.weights.cpu().numpy() == 0] = np.nan
        order = values.argsort()
        values, weights = np.take_along_axis(values, order, 1), sample.weights.cpu().numpy()[order]
    distinct = (np.diff(values) > 0).sum(1) + ~np.isnan(values[:, 0])
    narrowest = np.array([_narrowest(column) for column in values])
    weights = weights * ~np.isnan(values)
    shares = weights / np.maximum(weights.sum(1, keepdims=True), 1e-300)
    least = np.nan_to_num(values[:, 0])
    above = np.nan_to_num(values - least[:, None], copy=False)
    excess = np.einsum("ij,ij->i", shares, above)
    std = np.sqrt(np.einsum("ij,ij->i", shares, (above - excess[:, None]) ** 2))

    # The typical gap between quantiles sees neither outliers nor the space between clusters.
    cumulative = torch.from_numpy(shares.cumsum(1))
    ranks = torch.searchsorted(cumulative, torch.from_numpy(np.tile(_PROBABILITIES, (len(values), 1))))
    quantiles = np.take_along_axis(above, ranks.clamp(max=values.shape[1] - 1).numpy(), 1)
    gaps = torch.from_numpy(np.diff(quantiles) / np.diff(ndtri(_PROBABILITIES)))
    scale = np.fmin(std, gaps.where(gaps > 0, torch.nan).nanmedian(1).values.numpy())

    # A column may vary only outside the sample.
    flat, half_range = std == 0, (maximum - minimum) / 2
    mean = np.where(flat, minimum + half_range, least + excess)
    std, scale = np.where(flat, half_range, std), np.where(flat, half_range, scale)
    varies = scale > 0
    fallback = np.median(scale[varies]) if varies.any() else 1.0
    return mean, np.where(varies, std, fallback), np.where(varies, scale, fallback), distinct, narrowest


def _narrowest(values: np.ndarray) -> float:
    """The least range of `_CLUMP` sorted values. Those that differ only by rounding count as one."""
    apart = values[np.r_[True, np.diff(values) > 1e-13 * np.abs(values[1:])]]
    return float((apart[_CLUMP - 1 :] - apart[: 1 - _CLUMP]).min(initial=np.inf))
