"""Fitting, labelling and filling time series: of an image's pixels, or of a long table's ids."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mixmod import Component, series
from mixmod._cli._columns import columns_called, known_clusters
from mixmod._cli._flags import Reading
from mixmod._cli._folder import FILLED, LABELS
from mixmod._cli._images import ImageJob
from mixmod._cli._job import Job, names_of, table_options
from mixmod._cli._overlays import Overlays
from mixmod._cli._recipe import Recipe
from mixmod._cli._rows import write_labels
from mixmod._describe.layout import counted
from mixmod.images import ImageMixture
from mixmod.io import read_table
from mixmod.io.tables._writer import write_table
from mixmod.report._findings import Findings
from mixmod.report._rows import with_curves
from mixmod.series._defaults import table_components
from mixmod.series._filling import filled_table
from mixmod.series._mixture import matched, needs_series


class ImageSeriesJob(ImageJob):
    """A series of images is an image whose bands are dates, with defaults of its own."""

    def __init__(self, paths: list[Path], flags: Reading, options: dict[str, Any]) -> None:
        self._series = raster = series.open_series(paths, bands=_band_names(flags), **options)
        super().__init__([raster], raster.description, Overlays.read(flags, [raster]), flags)
        self._flags, self._filled = (
            flags,
            [f"{raster.name}_filled{end}.tif" for end in ("", "_sd") * flags.fill],
        )
        self.outputs += self._filled

    def default_model(
        self, recipe: Recipe, settings: dict[str, Any], **shared: Any
    ) -> tuple[ImageMixture, list[Component]]:
        components = recipe.components(self._series.shape[2], None, self._series)
        return series.default_mixture(
            self._series, component=next(iter(components), None), **shared
        ), components

    def fit(self, model: ImageMixture, folder: Path) -> Findings:
        found = super().fit(model, folder)
        self._fill(_filler(self._flags, model), folder)
        return found

    def label(self, model: Any, folder: Path) -> Findings:
        model, self.rasters[0] = matched(model, self._series)
        found = super().label(model, folder)
        self._fill(None, folder)
        return found

    def _fill(self, model: Any, folder: Path) -> None:
        if self._filled:
            values, deviations = (folder / name for name in self._filled)
            series.write_filled(self._series, values, deviations, model, mask=self.overlays.masks[0])


class TableSeriesJob(Job):
    def __init__(self, path: Path, flags: Reading, options: dict[str, Any], model: Any) -> None:
        if isinstance(model, ImageMixture) and not needs_series(model):
            raise ValueError(f"the model was fitted to images, but {path.name} holds time series")
        self.name, self.files, self.outputs = path.name, [path], [LABELS, *[FILLED] * flags.fill]
        self.notes, self._flags = {"missing": flags.missing or []}, flags
        column = getattr(flags, "labels", None)
        frame = read_table(path, **table_options(flags, model), categorical=[] if column is None else column)
        cells = None if column is None else frame.pop(columns_called([column], frame, path)[0])
        self._series = own = series.Series.from_table(frame, bands=_band_names(flags), **options)
        self._known = None if cells is None else self._label_of_each(cells, frame)
        empty = np.isnan(own.values).mean()
        share = "under 1%" if 0 < empty < 0.01 else f"{empty:.0%}"
        self.description = (
            f"{path.name} holds {len(own):,} time series of {counted(len(own.times), 'date')} and "
            f"{counted(len(own.bands), 'band')}; {share} of cells are empty."
        )

    def _label_of_each(self, cells: pd.Series, frame: pd.DataFrame) -> np.ndarray:
        known, self.notes["names"] = known_clusters(cells)
        ids = [frame[name].to_numpy() for name in self._series.ids.names]
        own = pd.Series(known).where(known >= 0).groupby(ids).agg(["min", "max"]).reindex(self._series.ids)
        for name in own.index[own["min"] < own["max"]][:1]:
            raise ValueError(f"--labels {cells.name} gives the series {name!r} more than one label")
        return own["min"].fillna(-1).to_numpy(dtype=np.int64)

    def prepare(self, recipe: Recipe) -> Any:
        counts = recipe.counts(len(self.notes.get("names", ())), "label")
        named = recipe.components(self._series.values[0].size, None, self._series)
        components = table_components(self._series, named, splits_or_pools=recipe.splits or recipe.pools)
        self._rows = self._series.rows(components[0])
        return recipe.estimator(recipe.mixture(), components, counts)

    def fit(self, model: Any, folder: Path) -> Findings:
        model.fit(self._rows, labels=self._known)
        self.annotate(model)
        return self._write(model, names_of(model), _filler(self._flags, model), folder)

    def label(self, model: Any, folder: Path) -> Findings:
        suited, self._rows = self._series.match(model)
        return self._write(suited, names_of(model), None, folder)

    def _write(self, model: Any, names: list[str] | None, filler: Any, folder: Path) -> Findings:
        self.n_columns = self._rows.shape[1]
        if self._flags.fill:
            write_table(folder / FILLED, filled_table(self._series, filler).reset_index())
        return with_curves(
            write_labels(folder, model, self._rows, names, self._known, self._series.ids), self._series
        )


def _band_names(flags: Reading) -> list[str] | None:
    text = getattr(flags, "bands", None)
    return None if text is None else [name.strip() for name in text.split(",")]


def _filler(flags: Reading, model: Any) -> Any:
    """The model, if the user named one. Otherwise None, for the library's own model of gaps."""
    return model if getattr(flags, "model", None) else None
