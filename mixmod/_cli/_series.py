"""Fitting and labelling time series: of an image's pixels, or of a long table's ids."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mixmod._cli import _process_cost as cost
from mixmod._cli._flags import Reading
from mixmod._cli._folder import LABELS
from mixmod._cli._job import Job, Labelled, remembered, table_options, winner_of
from mixmod._cli._maps import MapWriter, map_names
from mixmod._cli._overlays import Overlays
from mixmod._cli._recipe import Recipe
from mixmod._cli._rows import judge, known_clusters, write_labels
from mixmod._cli._values import sample_size
from mixmod._core.errors import warn
from mixmod._describe.layout import counted
from mixmod.estimators._inspection import random_rows
from mixmod.images import ImageMixture
from mixmod.images._maps import SpectrumSums, maps_from
from mixmod.images._marks import name_marks
from mixmod.images._smoothing import smoothed
from mixmod.io import Series, read_series, read_table
from mixmod.io._inputs import is_table
from mixmod.io.tables._table import find_column
from mixmod.models import GaussianProcess
from mixmod.report import Curves

_REPORTED_SERIES = 1000


class SeriesJob(Job):
    def __init__(self, path: Path, flags: Reading, model: Any) -> None:
        if isinstance(model, ImageMixture):
            raise ValueError(f"the model was fitted to images, but {path.name} holds time series")
        earlier, bands = remembered(model), getattr(flags, "bands", None)
        names = {
            name: getattr(flags, name) or earlier.get("series", {}).get(name)
            for name in ("id", "date", "cloud")
        }
        self._strength = earlier.get("smooth", 0) if flags.strength is None else flags.strength
        self._notes: dict[str, Any] = {
            "series": names,
            "smooth": self._strength,
            "missing": flags.missing or [],
        }
        self._known: np.ndarray | None = None
        chosen = None if bands is None else [name.strip() for name in bands.split(",")]
        if is_table(path):
            series = self._from_table(path, flags, model, {**names, "bands": chosen})
        else:
            series = read_series(path, date=names["date"], cloud=names["cloud"], bands=chosen)
        self._series = series
        self._facts: list[tuple[str, str]] = []
        self.name, self.files, self.outputs = path.name, list(series.files), [LABELS]
        empty = np.isnan(series.values).mean()
        share = "under 1%" if 0 < empty < 0.01 else f"{empty:.0%}"
        self.description = (
            f"{path.name} holds {len(series):,} time series of {counted(len(series.times), 'date')} and "
            f"{counted(len(series.bands), 'band')}; {share} of cells are empty."
        )
        self._used: np.ndarray = np.ones(len(series), dtype=bool)
        if series.raster is not None:
            self._lay(Overlays(flags, [series.raster]))
            self.outputs = map_names(series.raster)

    def _from_table(self, path: Path, flags: Reading, model: Any, names: dict[str, Any]) -> Series:
        options, column = table_options(flags, model), getattr(flags, "labels", None)
        frame = read_table(path, **options, categorical=[] if column is None else column)
        if column is not None:
            cells = frame.pop(frame.columns[find_column(path, column, {n: at for at, n in enumerate(frame)})])
        series = Series.from_table(frame, **names)
        series.files = (path,)
        if column is not None:
            known, self._notes["names"] = known_clusters(cells)
            ids = [frame[name].to_numpy() for name in series.ids.names]
            own = pd.Series(known).where(known >= 0).groupby(ids).agg(["min", "max"]).reindex(series.ids)
            for name in own.index[own["min"] < own["max"]][:1]:
                raise ValueError(f"--labels {column} gives the series {name!r} more than one label")
            self._known = own["min"].fillna(-1).to_numpy(dtype=np.int64)
        return series

    def _lay(self, overlays: Overlays) -> None:
        """Keep the pixels that are in the mask and were ever seen, with their marks."""
        (mask,), (marks,) = overlays.masks, overlays.marks
        self._used &= ~np.isnan(self._series.values).all(axis=(1, 2))
        if mask is not None:
            self._used &= mask.ravel()
        if not self._used.any():
            raise ValueError(f"every pixel of {self.name} is masked or cloudy on every date")
        if marks is not None:
            flat = marks.ravel()
            inside, lost = flat[self._used & (flat > 0)], flat[~self._used & (flat > 0)]
            self._notes["names"] = name_marks(inside, lost, overlays.names)[1]
            self._known = flat[self._used].astype(np.int64) - 1
        self.files += overlays.files
        self._facts = overlays.facts

    def prepare(self, recipe: Recipe) -> Any:
        series = self._series
        counts = recipe.counts(
            len(self._notes.get("names", ())), "label" if series.raster is None else "mark"
        )
        default = None if recipe.families else self._default_model(recipe)
        components = recipe.components(series.values[0].size, default, series)
        if len({isinstance(component, GaussianProcess) for component in components}) > 1:
            raise ValueError(
                "gaussian-process fits other columns than other models, so BIC cannot compare them"
            )
        self._rows = series.rows(components[0])[self._used]
        is_process = isinstance(components[0], GaussianProcess)
        size = self._process_size() if is_process and series.raster else None
        self._sample(size if recipe.flags.max_pixels is None else sample_size(recipe.flags.max_pixels))
        return recipe.estimator(recipe.mixture(), components, counts, cost.TOLERANCE if is_process else None)

    def _default_model(self, recipe: Recipe) -> str:
        series = self._series
        n_needed = min(len(series), cost.FEWEST_PIXELS) if series.raster else len(series)
        if series._ragged:
            return "gaussian-process"
        if series.own_times is not None and (recipe.splits or recipe.pools):
            reason = "cannot be split or pooled when series have their own dates"
        elif cost.affordable(series) < n_needed:
            reason = "would be slow on so many different sets of dates"
        else:
            return "gaussian-process"
        warn(f"--model gaussian-process {reason}, so the model is block-diagonal:dates")
        return "block-diagonal:dates"

    def _process_size(self) -> int:
        return min(max(cost.affordable(self._series), cost.FEWEST_PIXELS), cost.MOST_PIXELS)

    def _sample(self, size: int | None) -> None:
        """Choose the rows to fit: this many at random, or all for None, and every marked one."""
        n_rows = len(self._rows)
        self._fitted: Any = slice(None)
        if size is None or size >= n_rows:
            return
        marked = np.arange(0) if self._known is None else np.flatnonzero(self._known >= 0)
        self._fitted = np.union1d(np.random.default_rng(0).choice(n_rows, size, replace=False), marked)
        if not len(self._fitted):
            raise ValueError("--max-pixels 0 fits the marked pixels alone, so it needs --marks")
        self._facts.append(("pixels", f"{n_rows:,}, of which {len(self._fitted):,} were fitted"))

    def fit(self, model: Any, folder: Path) -> Labelled:
        model.fit(
            self._rows.iloc[self._fitted], labels=None if self._known is None else self._known[self._fitted]
        )
        self.annotate(model)
        return self._write(model, self._rows, folder)

    def annotate(self, model: Any) -> None:
        model.command_line_ = self._notes

    def label(self, model: Any, folder: Path) -> Labelled:
        matched, rows = self._series.match(model)
        matched.command_line_ = remembered(model)
        return self._write(matched, rows[self._used], folder)

    def _write(self, model: Any, rows: pd.DataFrame, folder: Path) -> Labelled:
        series, n_clusters = self._series, winner_of(model).n_components_
        probabilities = np.full((len(series), n_clusters), np.nan)
        probabilities[self._used] = judge(model, rows, self._known).probabilities
        is_process = isinstance(getattr(winner_of(model), "component_", None), GaussianProcess)
        sample = random_rows(rows, self._process_size() if is_process else _REPORTED_SERIES)[0]
        if series.raster is None:
            tally, previews = write_labels(folder, model, rows, self._known, series.ids), []
            labels = probabilities.argmax(axis=1)
        else:
            maps = maps_from(0, self._smoothed(series.unstack(probabilities)))
            with MapWriter(folder, [series.raster], model) as writer:
                writer.add(0, maps)
            tally, previews, labels = writer.tally, writer.previews, maps.labels
        facts = [
            *self._facts,
            *[("smoothing", f"Potts prior of strength {self._strength:g}")] * bool(self._strength),
        ]
        return Labelled(
            model, sample, tally, rows.shape[1], previews, self._curves(labels, n_clusters), facts
        )

    def _smoothed(self, probabilities: np.ndarray) -> np.ndarray:
        if not self._strength:
            return probabilities
        known = np.full(len(self._series), -1)
        known[self._used] = -1 if self._known is None else self._known
        return np.concatenate([*smoothed([(probabilities, self._series.unstack(known))], self._strength)])

    def _curves(self, labels: np.ndarray, n_clusters: int) -> list[Curves]:
        """Each cluster's mean in each band, at the dates when anything was seen."""
        series, curves = self._series, []
        for position, band in enumerate(() if series._ragged else series.bands):
            values = series.values[..., position]
            seen = ~np.isnan(values).all(axis=0)
            sums = SpectrumSums(n_clusters, np.zeros(seen.sum()))
            sums.add(values[:, seen], labels)
            means, spreads = sums.moments()
            curves.append(Curves(means, series.times[seen], spreads, "date", band))
        return curves
