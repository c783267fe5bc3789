"""Fitting and labelling a table."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mixmod import Component, models
from mixmod._cli._flags import Fit, Reading
from mixmod._cli._folder import LABELS
from mixmod._cli._job import Job, Labelled, estimator_of, winner_of
from mixmod._cli._recipe import Recipe
from mixmod._cli._rows import known_clusters, write_labels
from mixmod._core.data.table import as_table
from mixmod._core.errors import listing, warn
from mixmod.estimators._inspection import random_rows
from mixmod.estimators._state import fit_of
from mixmod.images import ImageMixture
from mixmod.io import usable_columns
from mixmod.io._inputs import Inputs
from mixmod.io.tables._table import find_column

_REPORTED_ROWS = 5000


class TableJob(Job):
    def __init__(self, inputs: Inputs, flags: Reading) -> None:
        self.name, self.description = inputs.files[0].name, inputs.description
        self.files, self.outputs = list(inputs.files), [LABELS]
        self.is_on_disk = isinstance(inputs.table, np.memmap)
        self._rows: Any = inputs.table
        self._known: np.ndarray | None = None
        self._weights: np.ndarray | None = None
        self._notes: dict[str, Any] = {"missing": flags.missing} if flags.missing else {}

    def prepare(self, recipe: Recipe) -> Any:
        counted = self._choose_columns(recipe.flags) if isinstance(self._rows, pd.DataFrame) else ()
        counts = recipe.counts(len(self._notes.get("names", ())), "label")
        table = as_table(self._rows)
        words = tuple(table.names[position] for position in table.text_columns())
        numbers = tuple(name for name in table.names if name not in (*words, *counted))
        if text := [name for name in counted if name in words]:
            raise ValueError(f"--counts needs whole numbers, but {listing(text)} holds text")
        if not numbers and (family := next((f for f in recipe.families if f.name != "categorical"), None)):
            raise ValueError(f"--model {family.name} needs numeric columns, and {self.name} has none left")

        def completed(component: Component) -> Component:
            """The component for the numbers, beside those for counts and for text."""
            blocks = {numbers: component, counted: models.Poisson(), words: models.Categorical()}
            if isinstance(component, models.Categorical):
                blocks = {numbers + words: component, counted: models.Poisson()}
            blocks = {columns: block for columns, block in blocks.items() if columns}
            return models.Product(blocks) if len(blocks) > 1 else next(iter(blocks.values()))

        # Gaussian clusters would be split for their tails alone.
        components = recipe.components(len(numbers), "t" if recipe.splits else "gaussian")
        return recipe.estimator(recipe.mixture(), [*map(completed, components)], counts)

    def _choose_columns(self, flags: Fit) -> tuple[str, ...]:
        """Set the labels and weights aside, leave out what cannot be fitted, and return the counts."""
        frame = self._rows

        def found(*names: str) -> list[str]:
            positions = {name: position for position, name in enumerate(frame.columns)}
            return [frame.columns[find_column(self.files[0], name, positions)] for name in names]

        aside = []
        if flags.labels is not None:
            aside += found(flags.labels)
            self._known, self._notes["names"] = known_clusters(frame[aside[-1]])
        if flags.weights is not None:
            aside += found(flags.weights)
            self._weights = _weights(frame[aside[-1]])
        counted = tuple(dict.fromkeys(found(*flags.counts or ())))
        if clash := [name for name in counted if name in aside]:
            raise ValueError(f"--counts {listing(clash)} is also the column of labels or weights")
        # Saying what a column holds is asking for it to be fitted.
        kept = found(*flags.keep or (), *flags.categorical or (), *counted)
        self._rows = usable_columns(frame.drop(columns=aside), keep=[n for n in kept if n not in aside])
        return counted

    def fit(self, model: Any, folder: Path) -> Labelled:
        model.fit(self._rows, sample_weight=self._weights, labels=self._known)
        self.annotate(model)
        return self.label(model, folder)

    def annotate(self, model: Any) -> None:
        if self._notes:
            model.command_line_ = self._notes

    def label(self, model: Any, folder: Path) -> Labelled:
        rows = self._rows
        if isinstance(model, ImageMixture):
            tally = write_labels(folder, model, rows)
            sample = model.transform(random_rows(rows, _REPORTED_ROWS)[0])
            return Labelled(estimator_of(model), sample, tally, len(model.bands_))
        n_columns = winner_of(model).n_features_in_
        if isinstance(rows, pd.DataFrame) and not fitted_columns(model):
            rows = usable_columns(rows) if rows.shape[1] > n_columns else rows
            if rows.shape[1] == n_columns:
                warn(f"the model has no column names, so {listing(rows.columns)} are matched by position")
        if rows.shape[1] != n_columns:
            raise ValueError(
                f"{self.name} has {rows.shape[1]} columns, but the model was fitted on {n_columns}"
            )
        return Labelled(model, rows, write_labels(folder, model, rows, self._known), n_columns)


def fitted_columns(model: Any) -> dict[str, list[str]]:
    """The arguments of `read_table` that read a new table as the fitted one was; none if it had no names."""
    fit = winner_of(model)
    if isinstance(model, ImageMixture) or not hasattr(fit, "feature_names_in_"):
        return {}
    text, numbers = set(), set()
    for mixture in getattr(fit, "estimators_", [fit]):
        encoding = fit_of(mixture).encoding
        for name, dtype, levels in zip(encoding.names, encoding.dtypes or (), encoding.levels, strict=True):
            if levels is None and not pd.api.types.is_bool_dtype(dtype):
                numbers.add(name)
            elif levels and all(isinstance(level, str) for level in levels):
                text.add(name)
    return {"columns": list(fit.feature_names_in_), "categorical": sorted(text), "numeric": sorted(numbers)}


def _weights(cells: pd.Series) -> np.ndarray:
    weights = pd.to_numeric(cells, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    for row in np.flatnonzero(~np.isfinite(weights) | (weights < 0))[:1]:
        raise ValueError(
            f"--weights {cells.name} must be a number from 0 in every row, but row {row} (from 0) "
            f"holds {listing([cells.iloc[row]])}"
        )
    return weights
