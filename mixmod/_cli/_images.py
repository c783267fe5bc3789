"""Fitting and labelling images."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mixmod import Component
from mixmod._cli._flags import Fit, Reading
from mixmod._cli._job import Job
from mixmod._cli._overlays import Overlays
from mixmod._cli._recipe import Recipe
from mixmod._cli._values import band_positions, choice, number_or_word, sample_size
from mixmod._core.errors import listing, warn
from mixmod.images import ImageMixture, Maps, MapWriter, default_mixture
from mixmod.images._writing import all_windows, map_files
from mixmod.inference import EM
from mixmod.io import Raster
from mixmod.io.rasters._raster import source_of
from mixmod.report._findings import Findings
from mixmod.report._maps import write_pictures
from mixmod.report._pixels import PixelSurvey


class ImageJob(Job):
    def __init__(
        self, rasters: Sequence[Raster], description: str, overlays: Overlays, flags: Reading
    ) -> None:
        self.rasters, self.overlays, self.description = list(rasters), overlays, description
        self.name = rasters[0].name + f" and {len(rasters) - 1} more" * (len(rasters) > 1)
        self.files = [*(path for raster in rasters for path in raster.files), *overlays.files]
        self.outputs = [
            name for raster in rasters for form in ("tif", "png") for name in map_files(raster, form)
        ]
        self.notes = {}
        self._smoothing: dict[str, Any] = {} if flags.strength is None else {"smooth": flags.strength}
        if flags.smoother is not None:
            self._smoothing["smoother"] = choice(
                "--smoother", flags.smoother, {"edges": "edges", "potts": "potts"}
            )

    def prepare(self, recipe: Recipe) -> ImageMixture:
        overlays, settings = self.overlays, _preprocessing(recipe.flags)
        counts = recipe.counts(len(overlays.names), "mark")
        # These flags are about one likelihood, and the default with marks pools several.
        is_single = recipe.flags.checkpoint is not None or recipe.flags.priors is not None
        model, components = self.default_model(
            recipe,
            settings,
            n_components=counts or "auto",
            masks=overlays.masks,
            marks=overlays.marks,
            inference=recipe.algorithm
            or (EM() if is_single and overlays.names and not recipe.families else None),
            **self._smoothing,
            random_state=recipe.flags.seed,
        )
        estimator = recipe.estimator(model.estimator, components, counts)
        if model.n_trials > 1:  # The trials take the place of the mixture's own starts.
            model.n_trials = 1 if is_single else recipe.flags.starts or model.n_trials
        if settings.get("n_principal", True) is None:
            model.set_params(context=False, axes="variance", normalise=None)
        return model.set_params(estimator=estimator, **settings)

    def default_model(
        self, recipe: Recipe, settings: dict[str, Any], **shared: Any
    ) -> tuple[ImageMixture, list[Component]]:
        """What the library chooses given the first ``--model``, and a component for each of them."""
        first, asked = self.rasters[0], recipe.flags.bands
        bands = None if asked is None else chosen_bands(asked, first)
        n_columns = first.shape[2] if bands is None else len(bands)
        if isinstance(n_principal := settings.get("n_principal"), int):
            n_columns = min(n_columns, n_principal)
        # Subsets of a few principal components would each miss most of the scene.
        components = recipe.components(n_columns, "factor" if recipe.pools else None)
        return default_mixture(
            self.rasters, bands=bands, component=next(iter(components), None), **shared
        ), components

    def fit(self, model: ImageMixture, folder: Path) -> Findings:
        overlays = self.overlays
        survey = PixelSurvey(model, self.rasters, overlays.marks, overlays.reference)
        with MapWriter(folder, model, self.rasters) as writer:

            def on_window(position: int, maps: Maps) -> None:
                writer(position, maps)
                survey(position, maps)

            model.fit(
                self.rasters,
                masks=overlays.masks,
                marks=overlays.marks,
                names=overlays.names or None,
                on_window=on_window,
            )
        self.annotate(model)
        return self._drawn(model, survey.findings(), folder)

    def label(self, model: Any, folder: Path) -> Findings:
        if not isinstance(model, ImageMixture):
            model = ImageMixture.from_fitted(model, self.rasters[0]).set_params(smoother="edges")
        model.set_params(**self._smoothing)
        survey = PixelSurvey(model, self.rasters, self.overlays.marks, self.overlays.reference)
        with MapWriter(folder, model, self.rasters) as writer:
            for window in all_windows(model, self.rasters, self.overlays.masks, None):
                writer(*window)
                survey(*window)
        return self._drawn(model, survey.findings(), folder)

    def _drawn(self, model: ImageMixture, found: Findings, folder: Path) -> Findings:
        self.n_columns = len(model.bands_)
        for preview in found.maps:
            write_pictures(folder, preview, model.n_components_, found.names)
        return replace(found, facts=[*self.overlays.facts, *found.facts])


def chosen_bands(text: str, raster: Raster) -> np.ndarray:
    """The positions in the file of the good bands that ``--bands`` names."""
    names = dict(zip(raster.band_names, raster.bands.tolist(), strict=True))
    asked = band_positions(text, names, source_of(raster).shape[2])
    good = np.intersect1d(asked, raster.bands)
    if not good.size:
        raise ValueError(f"every band of --bands {text} is marked as bad")
    if len(good) < len(asked):
        warn(f"band(s) {listing(np.setdiff1d(asked, good) + 1)} are marked as bad, and stay left out")
    return good


def _preprocessing(flags: Fit) -> dict[str, Any]:
    """The arguments of `ImageMixture` that flags override."""
    settings: dict[str, Any] = {}
    if flags.normalise is not None:
        known = {"unit": "unit", "snv": "snv", "root": "root", "none": None}
        settings["normalise"] = choice("--normalise", flags.normalise, known)
    if flags.pca is not None:
        count = number_or_word("--pca", flags.pca, ["none"])
        if isinstance(count, float) and not 0 < count < 1:
            raise ValueError(f"--pca takes a whole number, a share of variance below 1, or none, not {count}")
        settings["n_principal"] = None if count in ("none", 0) else count
    if flags.max_pixels is not None:
        settings["max_pixels"] = sample_size(flags.max_pixels)
    return settings
