"""Checking the images, masks and marks that a user passes."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from mixmod._core.data.sources import as_table
from mixmod._core.errors import Advice, Option
from mixmod.io import Raster


@dataclass(frozen=True)
class Layers:
    """An image with its (rows, columns) mask, marks and weights, if it has them."""

    raster: Raster
    mask: np.ndarray | None
    marks: np.ndarray | None
    weights: np.ndarray | None = None

    def read(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """Some lines as (pixels, bands), and (pixels,) whether each is in the mask and has any data."""
        values = self.raster.read(start, stop).reshape(-1, self.raster.shape[2])
        used = np.ones(len(values), dtype=bool) if self.mask is None else self.mask[start:stop].flatten()
        if not np.isfinite(values).all():
            used &= ~np.isnan(values).all(axis=1)
            for pixel, band in np.argwhere(np.isinf(values) & used[:, None])[:1]:
                row, column = divmod(pixel, self.raster.shape[1])
                raise ValueError(
                    f"{self.raster.name} is infinite at row {start + row}, column {column} of "
                    f"{self.raster.band_names[band]}; mask the pixel, or use NaN for a missing cell"
                )
        return values, used


def as_layers(images: Any, masks: Any = None, marks: Any = None, weights: Any = None) -> list[Layers]:
    """One image or a list of them, each with its own mask, marks and weights."""
    several = isinstance(images, list | tuple)
    if several and not images:
        raise ValueError("images is an empty list; give at least one image")
    rasters = [
        as_raster(image, f"image {position}" if several else "the image")
        for position, image in enumerate(images if several else [images])
    ]
    given = {"masks": masks, "marks": marks, "sample_weight": weights}
    layers = [per_image(what, each, len(rasters)) for what, each in given.items()]
    return [
        Layers(
            raster,
            as_mask(mask, raster.shape[:2], raster.name),
            as_marks(marked, raster.shape[:2], raster.name),
            _as_weights(weight, raster.shape[:2], raster.name),
        )
        for raster, mask, marked, weight in zip(rasters, *layers, strict=True)
    ]


def is_table(images: Any) -> bool:
    """Whether these are rows of pixels, as a `Pipeline` passes them, and not an image."""
    return len(getattr(images, "shape", ())) == 2


def table_as_layers(X: Any, mask: Any, marks: Any, weights: Any) -> list[Layers]:
    """(n, bands) pixels as an image one pixel wide, with (n,) of each of the rest."""
    table = as_table(X)
    if any(np.ndim(each) > 1 for each in (mask, marks, weights)):
        raise ValueError(
            f"an image must be rows × columns × bands, not of shape {X.shape}; "
            "use array[:, :, None] for one band"
        )
    values = np.asarray(table.read(slice(None)), dtype=np.float64 if table.is_frame else None)
    raster = Raster(values[:, None], name="X", band_names=table.names if table.is_named else None)
    return as_layers(
        raster, *(None if each is None else np.asarray(each)[:, None] for each in (mask, marks, weights))
    )


def per_image(what: str, given: Any, count: int) -> list[Any]:
    if given is None:
        return [None] * count
    is_list = isinstance(given, list | tuple) and not any(np.ndim(each) == 1 for each in given)
    layers = list(given) if is_list else [given]
    if len(layers) != count:
        raise ValueError(
            f"there are {count} image(s) but {what} for {len(layers)}; list an array or None for each"
        )
    return layers


def as_raster(image: Any, name: str) -> Raster:
    if isinstance(image, Raster):
        if (np.diff(image.bands) <= 0).any():
            # Bands are matched by their position in the file, which would silently undo the new order.
            raise ValueError(
                f"the bands of {image.name} are reordered or repeated; select them in rising order"
            )
        return image
    if isinstance(image, str | os.PathLike):
        raise TypeError(f"{image} is a path; open it with mixmod.io.open_raster")
    values = np.asanyarray(image)
    if values.ndim != 3 or values.size == 0:
        raise ValueError(
            f"{name} must be rows × columns × bands, not of shape {values.shape}; "
            "use array[:, :, None] for one band, or Mixture for a table of pixels"
        )
    return Raster(values, name=name)


def as_mask(mask: Any, shape: tuple[int, ...], owner: str) -> np.ndarray | None:
    if mask is None:
        return None
    layer = _layer("mask", mask, shape, owner)
    if layer.dtype != bool and not ((layer == 0) | (layer == 1)).all():
        raise ValueError(f"the mask of {owner} must be True for the pixels to use and False for the rest")
    return layer.astype(bool, copy=False)


def _as_weights(weights: Any, shape: tuple[int, ...], owner: str) -> np.ndarray | None:
    if weights is None:
        return None
    layer = _layer("sample_weight", weights, shape, owner)
    if not (np.isfinite(layer) & (layer >= 0)).all():
        raise ValueError(Advice(Option("sample_weight"), f" of {owner} must be finite, and not negative"))
    return layer


def as_marks(marks: Any, shape: tuple[int, ...], owner: str, what: str = "marks") -> np.ndarray | None:
    if marks is None:
        return None
    layer = _layer(what, marks, shape, owner)
    is_whole = layer.dtype.kind in "biu" or (np.isfinite(layer) & (layer == np.round(layer))).all()
    if not is_whole or layer.min() < 0:
        raise ValueError(f"the {what} of {owner} must be whole numbers from 1, with 0 for unmarked")
    return layer if layer.dtype.kind in "iu" else layer.astype(np.int64)


def _layer(what: str, given: Any, shape: tuple[int, ...], owner: str) -> np.ndarray:
    layer = np.asarray(given)
    if layer.shape != shape:
        raise ValueError(
            f"{owner} has {shape} rows and columns, but its {what} array has shape {layer.shape}"
        )
    if layer.dtype.kind not in "biuf":
        raise TypeError(f"the {what} array of {owner} must hold numbers, not {layer.dtype}")
    return layer
