"""The image pipeline for a series of images: an `ImageMixture` whose bands are dates."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import clone

from mixmod._core.contract.component import Component
from mixmod._core.errors import Advice, listing, warn
from mixmod._core.times import as_numbers
from mixmod.estimators._base import check_fitted, innermost
from mixmod.images import Accuracy, ImageMixture, Maps
from mixmod.io.rasters._raster import Raster, source_of
from mixmod.models import GaussianProcess
from mixmod.series._columns import (
    PROCESS,
    check_bands,
    check_columns,
    column_names,
    fitted_names,
    warn_of_common_times,
)
from mixmod.series._curves import moved, warn_beyond
from mixmod.series._raster import SeriesRaster, series_of, stack_of, with_columns
from mixmod.series._series import Series


class SeriesMixture(ImageMixture):
    """Clusters the pixels of a series of images, and maps the clusters back.

    It has the arguments, methods and attributes of `ImageMixture`. An image is here a `SeriesRaster`, or
    a `Series` that was made from a cube, and its bands are dates × bands. A new series is matched to the
    fitted one by date and band. `mixmod.series.default_mixture` chooses the settings.

    Attributes:
        times_: (dates,) those of the fitted series.
        quantities_: the names of the bands of one date.

    Examples:
        >>> model = SeriesMixture(Mixture(series.process(), 4), max_pixels=20_000).fit(series)
        >>> model.maps(series).labels
    """

    times_: np.ndarray
    quantities_: tuple[str, ...]

    def fit(self, images: Any, y: Any = None, **arguments: Any) -> Self:  # type: ignore[override]
        """As `ImageMixture.fit`, for a series or a list of them with the same dates and bands."""
        given = all_series(images)
        first, rasters = given[0], list[Raster](given)
        if self._has_own_times():
            rasters = [with_columns(each, column_names(each.times, each.quantities, True)) for each in given]
        elif any(each.has_own_times for each in given):
            warn_of_common_times()
        before, on_window = vars(self).get("estimator_"), arguments.pop("on_window", None)

        def note_dates() -> None:
            if vars(self).get("estimator_") is not before:
                self.times_, self.quantities_ = first.times, first.quantities

        def each_window(position: int, maps: Maps) -> None:
            note_dates()
            if on_window is not None:
                on_window(position, maps)

        try:
            return super().fit(rasters, y, on_window=each_window, **arguments)
        finally:  # An interrupted fit keeps its best model too.
            note_dates()

    def windows(self, image: Any, **arguments: Any) -> Iterator[Maps]:
        """As `ImageMixture.windows`. Only a `GaussianProcess` can use dates that it was not fitted on."""
        if not isinstance(image, SeriesRaster | Series):
            return super().windows(image, **arguments)
        model, raster = matched(self, image)
        return model.windows(raster, **arguments)

    def maps(self, image: Any, **arguments: Any) -> Maps:
        """As `ImageMixture.maps`."""
        return super().maps(as_series_raster(image) if isinstance(image, Series) else image, **arguments)

    def accuracy(self, image: Any, truth: Any, **arguments: Any) -> Accuracy:
        """As `ImageMixture.accuracy`."""
        return super().accuracy(
            as_series_raster(image) if isinstance(image, Series) else image, truth, **arguments
        )

    def pixels(self, image: Any, positions: Any) -> np.ndarray:
        """As `ImageMixture.pixels`, with NaN at the fitted dates that the series lacks."""
        if isinstance(image, SeriesRaster | Series):
            image = with_columns(as_series_raster(image), self.band_names_)
        return super().pixels(image, positions)

    def _has_own_times(self) -> bool:
        processes = processes_among(components_of(self.estimator))
        if processes and (self.normalise is not None or self.n_principal is not None):
            raise ValueError(Advice(PROCESS, " models the dates themselves; drop normalise and n_principal"))
        return any(process.own_times for process in processes)

    def _narrowed(self, raster: Raster, varies: np.ndarray) -> tuple[np.ndarray, Any]:
        """A process takes every date, however cloudy. Other families lose the columns that tell nothing."""
        names = [band.name for band in source_of(raster).bands]
        kept = np.ones_like(varies) if processes_among(components_of(self.estimator)) else varies
        if not kept.all():
            lost = np.array(raster.band_names)[~kept]
            warn(
                f"left out {len(lost)} column(s) that are cloudy or constant in every fitted pixel: "
                f"{listing(lost, 3)}"
            )
        if self.n_principal is not None:
            return kept, clone(self.estimator)
        return kept, _with_components(
            self.estimator, lambda each: each.subset(names, raster.bands[kept].tolist())
        )


def as_series_raster(series: Any) -> SeriesRaster:
    if isinstance(series, SeriesRaster):
        return series
    if not isinstance(series, Series) or len(series.grid) != 2:
        kind = "a Series of a table" if isinstance(series, Series) else f"a {type(series).__name__}"
        raise TypeError(f"a series of images is needed, from open_series or SeriesRaster, not {kind}")
    own = None if series.own_times is None else np.moveaxis(series.unstack(series.own_times), 2, 0)
    place = {name: getattr(series.raster, name) for name in ("name", "crs", "transform") if series.raster}
    return SeriesRaster(series.to_cube(), series.times, bands=series.bands, own_times=own, **place)


def all_series(images: Any) -> list[SeriesRaster]:
    """One series or a list of them, which must share their dates and bands."""
    given = [as_series_raster(each) for each in (images if isinstance(images, list | tuple) else [images])]
    if not given:
        raise ValueError("images is an empty list; give at least one series")
    for other in given[1:]:
        if other.band_names != given[0].band_names:
            odd = sorted(set(other.band_names) ^ set(given[0].band_names))
            raise ValueError(
                f"{given[0].name} and {other.name} differ in "
                f"{listing(odd, 3) or 'the order of their columns'}; "
                "series that are clustered together need the same dates and bands"
            )
    return given


def components_of(estimator: Any) -> list[Component]:
    """The families that an unfitted `Mixture`, `Search` or `Consensus` may fit."""
    found: list[Component] = []
    _with_components(estimator, lambda each: found.append(each) or each)  # type: ignore[func-returns-value]
    return found


def processes_among(components: Sequence[Component]) -> list[GaussianProcess]:
    """All of the components if they are processes, or none of them."""
    processes = [each for each in components if isinstance(each, GaussianProcess)]
    if 0 < len(processes) < len(components):
        raise ValueError(Advice(PROCESS, " fits other columns than other models, so BIC cannot compare them"))
    return processes


def _with_components(estimator: Any, change: Callable[[Component], Component]) -> Any:
    """A copy of an unfitted estimator, with each of the families that it may fit changed."""
    result = clone(estimator)
    mixture, grid = result, getattr(result, "grid", None)
    while hasattr(mixture, "estimator"):
        mixture = mixture.estimator
    grids = [] if grid is None else [dict(each) for each in ([grid] if isinstance(grid, Mapping) else grid)]
    for each in (each for each in grids if "component" in each):
        each["component"] = [own and change(own) for own in each["component"]]
    if grids:
        result.grid = grids[0] if isinstance(grid, Mapping) else grids
    if getattr(mixture, "component", None) is not None and not (
        grids and all("component" in each for each in grids)
    ):
        mixture.component = change(mixture.component)
    return result


def needs_series(model: Any) -> bool:
    """Whether a fitted model can label only time series."""
    is_process = isinstance(getattr(innermost(model), "component_", None), GaussianProcess)
    return isinstance(model, SeriesMixture) or is_process or "series" in getattr(model, "command_line_", {})


def matched(model: Any, series: SeriesRaster | Series) -> tuple[ImageMixture, Raster]:
    """A fitted image model, and a plain raster of the series in that model's columns.

    ``model`` is a `SeriesMixture`, or an estimator that was fitted to `Series.rows`.
    """
    check_fitted(model)
    series, notes = as_series_raster(series), getattr(model, "command_line_", {})
    is_own = isinstance(model, SeriesMixture)
    if isinstance(model, ImageMixture) and not is_own:
        raise ValueError(f"the model was fitted to images, but {series.name} holds time series")
    if (
        not is_own and "smooth" in notes
    ):  # The first release's command saved it, and read some files otherwise.
        series = series_of(stack_of(series).with_sources(lambda source: source.as_first_read()))
    estimator = model.estimator_ if is_own else model
    process = getattr(innermost(estimator), "component_", None)
    if isinstance(process, GaussianProcess):
        check_bands(process.layout.band_names, series.quantities)
        names = column_names(series.times, process.layout.band_names, series.has_own_times)
        if is_own and names == list(model.band_names_):
            return model, with_columns(series, names)
        estimator = moved(innermost(estimator), series.times, names, series.has_own_times)
        warn_beyond(process, as_numbers(series.times))
    else:
        names = list(model.band_names_) if is_own else fitted_names(innermost(estimator))
        # The fit has already told of the columns that it left out.
        seen = set(column_names(model.times_, model.quantities_) if hasattr(model, "times_") else ())
        check_columns(names, series.band_names, [name for name in series.band_names if name not in seen])
        if series.has_own_times:
            warn_of_common_times()
        if is_own:
            return model, with_columns(series, names)
    raster = with_columns(series, names)
    if is_own:
        return ImageMixture.from_fitted(estimator, raster, like=model), raster
    return ImageMixture.from_fitted(
        estimator, raster, names=notes.get("names"), smooth=notes.get("smooth", 0)
    ), raster


def cluster_curves(
    model: Any, series: Series | None = None, labels: np.ndarray | None = None
) -> list[tuple[str, np.ndarray, np.ndarray, np.ndarray]]:
    """For each band: its name, the times when it was seen, and the clusters' means and spreads (K, times).

    They describe the maps of a fitted `SeriesMixture`, or else ``series`` with these ``labels``.
    """
    if series is None:
        times, bands = model.times_, model.quantities_
        means, spreads = (
            pd.DataFrame(part, columns=model.band_names_) for part in (model.means_, model.spreads_)
        )
    elif series.is_ragged:
        return []
    else:
        times, bands, clusters = series.times, series.bands, range(innermost(model).n_components_)
        members = pd.DataFrame(
            series.values.reshape(len(series), -1), columns=column_names(times, bands)
        ).groupby(labels)
        means, spreads = members.mean().reindex(clusters), members.std(ddof=0).reindex(clusters)
    order, curves = times.argsort(kind="stable"), []
    for band in bands:
        names = np.array(column_names(times, [band]))[order]
        mean, spread = (part.reindex(columns=names).to_numpy() for part in (means, spreads))
        if (seen := ~np.isnan(mean).all(axis=0)).any():
            curves.append((band, times[order][seen], mean[:, seen], spread[:, seen]))
    return curves
