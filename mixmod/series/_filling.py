"""Filling the gaps of time series, with a standard deviation for each value."""

import copy
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mixmod._core.errors import MixmodWarning, warn
from mixmod.estimators._base import innermost
from mixmod.estimators._mixture import Mixture
from mixmod.images._layers import Layers, as_layers
from mixmod.images._parallel import map_windows
from mixmod.images._pool import Pool
from mixmod.inference import EM
from mixmod.io._paths import PathLike
from mixmod.io.rasters._writer import bands_writer
from mixmod.models import FactorAnalyser, Factors, GaussianProcess, StudentT
from mixmod.series._columns import column_names, sees_bands
from mixmod.series._conditioning import can_condition, conditional_moments
from mixmod.series._mixture import as_series_raster, matched
from mixmod.series._raster import SeriesRaster, with_columns
from mixmod.series._series import Series

_SAMPLE = 10_000
_FEWEST_SEEN = 30  # A date that fewer of the sampled series have is taken from the dates around it.
# One Gaussian of many factors reaches best under a wide cloud, and t clusters follow each kind of ground.
_WIDE_FACTORS, _LOCAL_FACTORS, _LOCAL_CLUSTERS = 16, 8, 8
_SERIES_PER_FACTOR = 15  # In each cluster.
_ALGORITHM = EM(1e-4, 12)


@dataclass(frozen=True, eq=False)
class Filled:
    """Some lines of a series of images, with its gaps filled.

    Attributes:
        start: the first line's position in the image.
        values: (lines, columns, dates × bands) in the order of the series' ``band_names``: what was observed,
            and elsewhere its expected value. NaN at pixels that are masked or were never seen.
        sd: the standard deviation of a new observation about each value. Zero where one was observed.
    """

    start: int
    values: np.ndarray
    sd: np.ndarray


def fill_gaps(series: SeriesRaster | Series, model: Any = None, *, mask: Any = None) -> Iterator[Filled]:
    """A series of images with its clouds filled, a run of lines at a time from the top, in flat memory.

    Args:
        series: from `open_series`, or a cube in memory.
        model: a fitted `SeriesMixture` or `Mixture` of Gaussian, t or process clusters. By default, models
            that are made for filling are fitted to a sample of the series' own pixels.
        mask: (rows, columns), True for the pixels to learn from and to fill.

    Examples:
        >>> for window in fill_gaps(series):
        ...     cube[window.start : window.start + len(window.values)] = window.values
    """
    series = as_series_raster(series)
    names = column_names(series.times, series.quantities)
    given: list[_Part] = []
    if _is_usable(model):
        image_model, raster = matched(model, series)
        own = list(raster.band_names)
        names = [*dict.fromkeys([*names, *own])]
        given = [_Part.of(image_model.estimator_, own, names)]
    (image,) = as_layers(with_columns(series, names), mask)
    filler = _Filler(series.times, series.quantities, given, partial(_sample, image))
    work = partial(
        _fill_window, filler, image.raster.shape[1], [names.index(each) for each in series.band_names]
    )
    spans = list(image.raster.windows())
    return map_windows(partial(_read, image), work, spans, files=series.files, description="filling")


def write_filled(
    series: SeriesRaster | Series,
    values_path: PathLike,
    sd_path: PathLike,
    model: Any = None,
    *,
    mask: Any = None,
) -> None:
    """Write the ``values`` and ``sd`` of `fill_gaps` as two float32 GeoTIFFs, which `open_series` can read.

    Each has the series' georeferencing and a band for each date and band. An earlier file is replaced only
    once every line is written.
    """
    series = as_series_raster(series)
    if Path(values_path).resolve() == Path(sd_path).resolve():
        raise ValueError(f"the values and their standard deviations cannot both be written to {sd_path}")
    with (
        bands_writer(values_path, series, series.band_names) as write_values,
        bands_writer(sd_path, series, series.band_names) as write_sd,
    ):
        for window in fill_gaps(series, model, mask=mask):
            write_values(window.values)
            write_sd(window.sd)


def filled_table(series: Series, model: Any = None) -> pd.DataFrame:
    """`fill_gaps` for series in memory, as a long table with columns such as ``ndvi`` and ``ndvi sd``."""
    names, given = column_names(series.times, series.bands), list[_Part]()
    rows = series.values.reshape(len(series), -1)
    if series.is_ragged and not _is_usable(model):
        model = _fitted(series.process(), _n_clusters(len(series), 1), series.rows(series.process()))
    if _is_usable(model):
        mixture, own = series.match(model)
        frame = pd.DataFrame(rows, own.index, names)
        frame = pd.concat([frame, own.loc[:, ~own.columns.isin(names)]], axis=1)
        given, rows = [_Part.of(mixture, list(own.columns), list(frame.columns))], frame.to_numpy()
    used = np.asarray(~np.isnan(series.values).all(axis=(1, 2)))
    chosen = np.random.default_rng(0).permutation(np.flatnonzero(used))[:_SAMPLE]
    parts = _Filler(series.times, series.bands, given, lambda: rows[chosen]).fill(rows, used)
    tables = []
    for part in parts:
        each = copy.copy(series)
        each.values = part[:, : len(names)].reshape(series.values.shape)
        tables.append(each.to_table())
    return pd.concat([tables[0], tables[1].add_suffix(" sd")], axis=1)


def _is_usable(model: Any) -> bool:
    """Whether a model was given that can fill gaps. If it cannot, a warning says so."""
    if model is None:
        return False
    if sees_bands(model) and can_condition(model):
        return True
    warn(
        "only one mixture of Gaussian, t or process clusters on the bands themselves can fill gaps; "
        "the default model of gaps is used instead"
    )
    return False


class _Part(NamedTuple):
    """A fitted mixture, and the position of each of its columns among the rows'."""

    mixture: Any
    columns: np.ndarray

    @classmethod
    def of(cls, estimator: Any, own: Sequence[str], names: Sequence[str]) -> "_Part":
        place = {name: position for position, name in enumerate(names)}
        return cls(innermost(estimator), np.array([place[name] for name in own]))


class _Bridge(NamedTuple):
    """One band's ``unknown`` columns given its ``known`` ones: a line with these slopes, and a variance."""

    known: np.ndarray
    unknown: np.ndarray
    slopes: np.ndarray
    intercepts: np.ndarray
    variances: np.ndarray


class _Filler:
    """Mixtures for the dates that enough series have, averaged; and a process across the other dates."""

    def __init__(
        self, times: np.ndarray, bands: Sequence[str], parts: list[_Part], draw: Callable[[], np.ndarray]
    ) -> None:
        sample, size = cache(draw), len(times) * len(bands)
        self._parts = parts or _default_parts(sample())
        is_known = np.isin(np.arange(size), self._parts[0].columns)
        self._bridges = []
        for band, columns in zip(bands, np.arange(size).reshape(len(times), -1).T, strict=True):
            if is_known[columns].all():
                continue
            if not is_known[columns].any():
                warn(f"the band {band!r} is observed too rarely, or is not in the model, so its gaps stay")
                continue
            self._bridges.append(_bridge(times, sample()[:, columns], columns, is_known[columns]))

    def fill(self, rows: np.ndarray, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values and standard deviations of (n, d) rows, with NaN in those that are not ``used``."""
        values = np.where(used[:, None], rows, np.nan)
        missing = np.isnan(values)
        variances, gaps = np.where(missing, np.nan, 0.0), np.flatnonzero(used & missing.any(axis=1))
        if len(gaps):
            cells = np.ix_(gaps, self._parts[0].columns)
            own, absent = values[cells], missing[cells]
            means, spreads = np.stack([conditional_moments(part.mixture, own) for part in self._parts], 1)
            values[cells] = np.where(absent, means.mean(axis=0), own)
            variances[cells] = np.where(absent, spreads.mean(axis=0) + means.var(axis=0), 0.0)
        for known, unknown, slopes, intercepts, least in self._bridges:
            absent = missing[:, unknown]
            values[:, unknown] = np.where(absent, values[:, known] @ slopes + intercepts, values[:, unknown])
            variances[:, unknown] = np.where(absent, variances[:, known] @ slopes**2 + least, 0.0)
        return values, np.sqrt(variances)


def _n_clusters(n_series: int, n_factors: int) -> int:
    return int(np.clip(n_series // (_SERIES_PER_FACTOR * n_factors), 1, _LOCAL_CLUSTERS))


def _fitted(component: Any, n_components: int, rows: Any) -> Mixture:
    mixture = Mixture(component, n_components, inference=_ALGORITHM, n_init=1, random_state=0)
    with warnings.catch_warnings():
        # A short run, or a date with no noise of its own, is no fault in a model that only fills gaps.
        warnings.simplefilter("ignore", MixmodWarning)
        mixture.fit(rows)
    del mixture.labels_  # They would be sent to every worker.
    return mixture


def _default_parts(sample: np.ndarray) -> list[_Part]:
    counts = (~np.isnan(sample)).sum(axis=0)
    columns = np.flatnonzero(counts >= max(1, min(_FEWEST_SEEN, counts.max() // 2)))
    rows, most = sample[:, columns], min(len(columns) - 1, max(1, len(sample) // _SERIES_PER_FACTOR))
    if most < 1:
        return [_Part(_fitted(None, 1, rows), columns)]
    wide, local = min(most, _WIDE_FACTORS), min(most, _LOCAL_FACTORS)
    mixtures = [
        _fitted(FactorAnalyser(wide), 1, rows),
        _fitted(StudentT(Factors(local), df=4.0), _n_clusters(len(rows), local), rows),
    ]
    return [_Part(mixture, columns) for mixture in mixtures]


def _bridge(times: np.ndarray, sample: np.ndarray, columns: np.ndarray, is_known: np.ndarray) -> _Bridge:
    """The process has a level mean. Splines could swing where they have no data, which is just here."""
    process = _fitted(GaussianProcess(times, n_basis=1), 1, sample)
    mean, covariance = process.means_[0], process.covariances_[0]
    cross = covariance[np.ix_(is_known, ~is_known)]
    slopes = np.linalg.solve(covariance[np.ix_(is_known, is_known)], cross)
    variances = covariance.diagonal()[~is_known] - (cross * slopes).sum(axis=0)
    return _Bridge(
        columns[is_known], columns[~is_known], slopes, mean[~is_known] - mean[is_known] @ slopes, variances
    )


def _sample(image: Layers) -> np.ndarray:
    pool = Pool([image])
    return pool.read(pool.sample(_SAMPLE).rows)


def _read(image: Layers, span: tuple[int, int]) -> tuple[int, np.ndarray, np.ndarray]:
    return span[0], *image.read(*span)


def _fill_window(
    filler: _Filler, width: int, kept: list[int], window: tuple[int, np.ndarray, np.ndarray]
) -> Filled:
    values, sd = (part[:, kept].reshape(-1, width, len(kept)) for part in filler.fill(*window[1:]))
    return Filled(window[0], values, sd)
