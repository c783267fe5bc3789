"""Fitting and labelling images."""

from pathlib import Path
from typing import Any

import numpy as np

from mixmod._cli._flags import Fit, Reading
from mixmod._cli._job import Job, Labelled, winner_of
from mixmod._cli._maps import MapWriter, map_names
from mixmod._cli._overlays import Overlays
from mixmod._cli._recipe import Recipe
from mixmod._cli._values import band_positions, choice, number_or_word, sample_size
from mixmod._core.errors import listing, warn
from mixmod.images import ImageMixture, default_mixture
from mixmod.images._bands import Bands
from mixmod.images._preprocessing import Preprocessing
from mixmod.io import Raster
from mixmod.io._inputs import Inputs
from mixmod.io.rasters._raster import source_of
from mixmod.report import Curves

_REPORTED_PIXELS = 5000


class ImageJob(Job):
    def __init__(self, inputs: Inputs, flags: Reading) -> None:
        self._rasters, self._strength = inputs.rasters, flags.strength
        self._overlays = Overlays(flags, self._rasters)
        others = len(self._rasters) - 1
        self.name = self._rasters[0].name + f" and {others} more" * (others > 0)
        self.description, self.files = inputs.description, [*inputs.files, *self._overlays.files]
        self.outputs = [name for raster in self._rasters for name in map_names(raster)]

    def prepare(self, recipe: Recipe) -> ImageMixture:
        flags, overlays = recipe.flags, self._overlays
        counts = recipe.counts(len(overlays.names), "mark")
        bands = None if flags.bands is None else _bands(flags.bands, self._rasters[0])
        settings = _preprocessing(flags)
        n_columns = self._rasters[0].shape[2] if bands is None else len(bands)
        if isinstance(n_principal := settings.get("n_principal"), int):
            n_columns = min(n_columns, n_principal)
        # Subsets of a few principal components would each miss most of the scene.
        components = recipe.components(n_columns, "factor" if recipe.pools else None)
        model = default_mixture(
            self._rasters,
            counts or "auto",
            masks=overlays.masks,
            marks=overlays.marks,
            bands=bands,
            component=components[0] if components else None,
            inference=recipe.algorithm,
            smooth=self._strength or False,
            random_state=flags.seed,
        )
        return model.set_params(estimator=recipe.estimator(model.estimator, components, counts), **settings)

    def fit(self, model: ImageMixture, folder: Path) -> Labelled:
        overlays = self._overlays
        with MapWriter(folder, self._rasters, model) as writer:
            model.fit(
                self._rasters,
                masks=overlays.masks,
                marks=overlays.marks,
                names=overlays.names or None,
                on_window=writer.add,
            )
        return self._labelled(model, writer)

    def label(self, model: Any, folder: Path) -> Labelled:
        model = model if isinstance(model, ImageMixture) else _for_images(model, self._rasters[0])
        if self._strength is not None:
            model.smooth = self._strength
        # Asking for all the windows first checks every image's bands before any is labelled.
        pairs = zip(self._rasters, self._overlays.masks, strict=True)
        images = [model.windows(raster, mask=mask) for raster, mask in pairs]
        with MapWriter(folder, self._rasters, model) as writer:
            for position, windows in enumerate(images):
                for maps in windows:
                    writer.add(position, maps)
        return self._labelled(model, writer)

    def _labelled(self, model: ImageMixture, writer: MapWriter) -> Labelled:
        rng, spectra = np.random.default_rng(0), []
        for raster, preview in zip(self._rasters, writer.previews, strict=True):
            places = rng.permutation(np.argwhere(preview.labels >= 0))
            lines, columns = places[: _REPORTED_PIXELS // len(self._rasters) + 1].T * preview.step
            spectra.append(model._bands.select(raster).pixels[lines * raster.shape[1] + columns])
        sample = np.concatenate(spectra)
        rows = model.transform(sample) if len(sample) else None
        curves = [_spectra(model)] if hasattr(model, "means_") and len(model.bands_) > 1 else []
        facts = [*self._overlays.facts, *model._facts(), ("columns", _numbering(model))]
        return Labelled(
            model.estimator_, rows, writer.tally, len(model.bands_), writer.previews, curves, facts
        )


def _bands(text: str, raster: Raster) -> np.ndarray:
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
        known = {"unit": "unit", "snv": "snv", "none": None}
        settings["normalise"] = choice("--normalise", flags.normalise, known)
    if flags.pca is not None:
        count = number_or_word("--pca", flags.pca, ["none"])
        if isinstance(count, float) and not 0 < count < 1:
            raise ValueError(f"--pca takes a whole number, a share of variance below 1, or none, not {count}")
        settings["n_principal"] = None if count in ("none", 0) else count
    if flags.max_pixels is not None:
        settings["max_pixels"] = sample_size(flags.max_pixels)
    return settings


def _for_images(estimator: Any, raster: Raster) -> ImageMixture:
    """An estimator that was fitted to a table of pixels, as an image model with no preprocessing."""
    fit = winner_of(estimator)
    if raster.shape[2] != fit.n_features_in_:
        raise ValueError(
            f"{raster.name} has {raster.shape[2]} bands, but the model was fitted on a table of "
            f"{fit.n_features_in_} columns"
        )
    model = ImageMixture(estimator)
    model.estimator_, model.n_components_, model.marks_ = estimator, fit.n_components_, np.arange(0)
    model.n_pixels_ = model.n_fitted_pixels_ = raster.shape[0] * raster.shape[1]
    model._bands, model._preprocessing = Bands.of(raster, raster), Preprocessing()
    return model


def _numbering(model: ImageMixture) -> str:
    """What the estimator's columns are, since it numbers them from 0 and files number bands from 1."""
    if model.n_principal is not None:
        return "column 0 is the first principal component, and so on"
    first, last = model.bands_[[0, -1]] + 1
    rest = f", and column {len(model.bands_) - 1} is band {last}" * (len(model.bands_) > 1)
    return f"column 0 is band {first} of the file{rest}"


def _spectra(model: ImageMixture) -> Curves:
    if model.wavelengths_ is None:
        is_named = not all(name.startswith("band_") for name in model.band_names_) and len(model.bands_) <= 20
        return Curves(
            model.means_, model.band_names_ if is_named else model.bands_ + 1, model.spreads_, "band"
        )
    units = f" ({model.wavelength_units_})" if model.wavelength_units_ else ""
    return Curves(model.means_, model.wavelengths_, model.spreads_, f"wavelength{units}")
