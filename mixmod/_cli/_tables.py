"""Fitting and labelling a table."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mixmod import Component, models
from mixmod._cli._columns import COVARIATES, SET_ASIDE, Roles, columns_called, known_clusters, row_weights
from mixmod._cli._flags import Fit, Reading
from mixmod._cli._folder import LABELS
from mixmod._cli._job import Job, names_of, remembered, table_options
from mixmod._cli._recipe import Recipe
from mixmod._cli._rows import write_labels
from mixmod._core.data.sources import as_table
from mixmod._core.errors import listing, warn
from mixmod.estimators._column_families import ColumnKinds, joined
from mixmod.estimators._inspection import is_mixture, mixture_of
from mixmod.estimators._rows import Given
from mixmod.estimators._state import fit_of
from mixmod.images import ImageMixture
from mixmod.io import usable_columns
from mixmod.io._inputs import Inputs
from mixmod.report._findings import Findings
from mixmod.report._rows import in_own_columns


class TableJob(Job):
    def __init__(self, inputs: Inputs, flags: Reading) -> None:
        self.name, self.description = inputs.files[0].name, inputs.description
        self.files, self.outputs = list(inputs.files), [LABELS]
        self.is_on_disk = isinstance(inputs.table, np.memmap)
        self.notes = {"missing": flags.missing} if flags.missing else {}
        self._flags, self._given = flags, Given()
        self._rows: Any = inputs.table
        self._groups: pd.Series | None = None

    def prepare(self, recipe: Recipe) -> Any:
        flags, roles = recipe.flags, Roles({})
        if isinstance(self._rows, pd.DataFrame):
            roles = Roles.of(flags, self._rows, self.files[0])
            self._set_aside(roles, flags)
            self._rows = _fitted_part(self._rows, roles)
        counts = recipe.counts(len(self.notes.get("names", ())), "label")
        components = [joined(blocks) for blocks in self._blocks(recipe, roles)]
        if flags.noise:
            self.notes["noise"] = True
            components = [models.Sum([component, models.Uniform()]) for component in components]
        mixture = recipe.mixture()
        if weighting := roles.all_of("weight_covariate"):
            mixture.set_params(mixing=models.Logit(weighting))
        return recipe.estimator(mixture, components, counts)

    def _set_aside(self, roles: Roles, flags: Fit) -> None:
        """Take out the columns that say something of the rows, and are not fitted."""
        labels, weights, group = (self._rows.get(roles.one(flag)) for flag in SET_ASIDE)
        if labels is not None:
            known, self.notes["names"] = known_clusters(labels)
            self._given = replace(self._given, labels=known)
        if weights is not None:
            self._given = replace(
                self._given, sample_weight=row_weights(weights), n_observations=flags.n_observations
            )
            self._given.warn_unless_counts(len(weights), "BIC")
        if group is not None:
            self._group_by(group)
        self._rows = self._rows.drop(columns=roles.all_of(*SET_ASIDE))

    def _group_by(self, cells: pd.Series) -> None:
        self._groups, self.notes["group"] = cells, cells.name
        self._given = replace(self._given, groups=cells.to_numpy())

    def _blocks(self, recipe: Recipe, roles: Roles) -> list[dict[Any, Component]]:
        """For each model to try, the component of each set of columns."""
        table, responses = as_table(self._rows), roles.all_of("response")
        modelled = [name for name in table.names if name not in (*responses, *roles.all_of(*COVARIATES))]
        if not (modelled or responses):
            raise ValueError(f"{self.name} has no column left to fit besides the --weight-covariate")
        kinds = ColumnKinds.of(table, modelled, roles.all_of("counts"))
        if all(family.takes_measurements for family in recipe.families):
            is_named = bool(recipe.families) or recipe.splits
            kinds = kinds.with_codes(table, numeric=roles.all_of("numeric"), needs_measurements=is_named)
        for family in recipe.families:
            if not kinds.measurements and family.name != "categorical":
                raise ValueError(
                    f"--model {family.name} needs numeric columns, and {self.name} has none left"
                )
        # Gaussian clusters would be split for their tails alone.
        components = recipe.components(len(kinds.measurements), "t" if recipe.splits else "gaussian")
        others = [kinds.blocks(component) for component in components]
        if not responses:
            return others
        arguments: dict[str, Any] = {
            "shared": roles.all_of("shared_covariate"),
            "trials": roles.one("trials"),
            "offset": roles.one("offset"),
        }
        return [
            {
                (name,): models.Regression(name, roles.all_of("covariate"), family, **arguments)
                for name in responses
            }
            | others[0]
            for family in recipe.regressions
        ]

    def fit(self, model: Any, folder: Path) -> Findings:
        model.fit(self._rows, **self._given.keywords())
        self.annotate(model)
        return self._write(model, folder)

    def label(self, model: Any, folder: Path) -> Findings:
        if isinstance(self._rows, pd.DataFrame):
            self._match(model)
        if not isinstance(model, ImageMixture) and self._rows.shape[1] != model.n_features_in_:
            raise ValueError(
                f"{self.name} has {self._rows.shape[1]} columns, but the model was fitted on "
                f"{model.n_features_in_}"
            )
        return self._write(model, folder)

    def _match(self, model: Any) -> None:
        """Make a new table's columns those of the fit."""
        frame, group = self._rows, self._flags.group or remembered(model).get("group")
        if self._flags.group or group in frame:
            if isinstance(model, ImageMixture):
                raise ValueError("--group cannot be used with a model of images")
            self._group_by(frame[columns_called([str(group)], frame, self.files[0])[0]])
            if group not in getattr(model, "feature_names_in_", ()):
                frame = frame.drop(columns=self.notes["group"])
        elif group or hasattr(model, "n_groups_"):
            warn(
                "the model was fitted to groups of rows, but each row is labelled alone; "
                "name their column with --group"
            )
        if _has_names(model):
            if absent := [name for name in model.feature_names_in_ if name not in frame]:
                warn(
                    f"{self.name} lacks the response {listing(absent)}, so the clusters are judged without it"
                )
            frame = frame.reindex(columns=model.feature_names_in_)
        elif not isinstance(model, ImageMixture):
            frame = usable_columns(frame) if frame.shape[1] > model.n_features_in_ else frame
            if frame.shape[1] == model.n_features_in_:
                warn(f"the model has no column names, so {listing(frame.columns)} are matched by position")
        self._rows = frame

    def _write(self, model: Any, folder: Path) -> Findings:
        self.n_columns = len(model.bands_) if isinstance(model, ImageMixture) else model.n_features_in_
        ids = None if self._groups is None else pd.Index(self._groups)
        found = write_labels(
            folder, model, self._rows, names_of(model), self._given.labels, ids, self._given.groups
        )
        if ids is not None:
            found = replace(found, facts=[("groups", f"{ids.nunique():,}, by {ids.name}")])
        return in_own_columns(found)


def _fitted_part(frame: pd.DataFrame, roles: Roles) -> pd.DataFrame:
    """Saying what a column holds is asking for it to be fitted. A regression takes no others."""
    asked = roles.all_of("response", *COVARIATES, "keep", "categorical", "counts")
    kept = [name for name in frame if name in asked]
    if not roles.all_of("response"):
        return usable_columns(frame, keep=kept)
    if unused := [name for name in frame if name not in kept]:
        warn(
            f"left out {listing(unused, 20)}; --covariate puts a column in the regression, "
            "and --keep fits it beside that"
        )
    return frame[kept]


def reading_options(flags: Reading, model: Any) -> dict[str, Any]:
    """The arguments of `read_table`. A table for a saved ``model`` is read as the fitted one was."""
    options = table_options(flags, model)
    group = flags.group or remembered(model).get("group")
    text = [name for name in (getattr(flags, "labels", None), group) if name is not None]
    if _has_names(model):
        levels, options["numeric"] = _fitted_types(model)
        options["columns"] = list(dict.fromkeys([*model.feature_names_in_, *text]))
        responses = mixture_of(model).component_.responses() if is_mixture(model) else ()
        if optional := [*responses, *text * (flags.group is None)]:
            options["optional"] = optional
        text += levels
    return options | {"categorical": [*options.get("categorical", ()), *text]}


def _has_names(model: Any) -> bool:
    return not isinstance(model, ImageMixture) and hasattr(model, "feature_names_in_")


def _fitted_types(model: Any) -> tuple[list[str], list[str]]:
    """The columns that were text, and those that were numbers."""
    text, numbers = set(), set()
    for mixture in getattr(model, "estimators_", [model]):
        encoding = fit_of(mixture).encoding
        for name, dtype, levels in zip(encoding.names, encoding.dtypes or (), encoding.levels, strict=False):
            if levels is None and not pd.api.types.is_bool_dtype(dtype):
                numbers.add(name)
            elif levels and all(isinstance(level, str) for level in levels):
                text.add(name)
    return sorted(text), sorted(numbers)
