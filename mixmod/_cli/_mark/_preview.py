"""One refit: the model that ``mixmod fit`` would choose, and its maps as the page draws them."""

import copy
import warnings
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import ndimage

from mixmod import Mixture
from mixmod._cli._flags import Fit
from mixmod._cli._images import ImageJob
from mixmod._cli._mark._drawing import Drawing
from mixmod._cli._mark._hints import hints
from mixmod._cli._mark._pieces import Marked
from mixmod._cli._mark._scene import Piece, Scene, Window
from mixmod._cli._overlays import Overlays
from mixmod._cli._recipe import Recipe
from mixmod.images import ImageMixture, Maps, Views, default_mixture
from mixmod.images._maps import joined
from mixmod.io import Raster

_FULL_NOVELTY = 2
_check: ContextVar[Callable[[], None]] = ContextVar("check", default=lambda: None)


class Layer(NamedTuple):
    """The maps of a window. ``content`` is three 16-bit numbers a pixel: its cluster from 1, or 0 for none,
    and its uncertainty and novelty in thousandths of their scales."""

    window: Window
    content: bytes


@dataclass(frozen=True)
class Preview:
    """A fit to a drawing.

    Attributes:
        keys: the class of each of the first clusters. Any further ones were asked for with ``-k``.
        layers: for each image, its maps as far as they can be afforded.
        facts: what the page lists, as JSON.
    """

    model: ImageMixture
    keys: list[int]
    layers: list[Layer]
    facts: dict[str, Any]

    def closer(self, scene: Scene, piece: Piece, window: Window, marks: np.ndarray) -> Layer:
        """The maps of part of a large image."""
        return _layer(window, _maps(self.model, piece, window, _numbered(marks, self.keys), scene))


class _Checking(Mixture):
    """`Views` fits some twenty copies of its mixture. With this one, it can be given up between any two."""

    def fit(self, *arguments: Any, **options: Any) -> Self:
        _check.get()()
        return super().fit(*arguments, **options)


def refit(
    flags: Fit, scenes: Sequence[Scene], drawing: Drawing, pieces: Sequence[Marked], check: Callable[[], None]
) -> Preview:
    """``check`` is called now and then, and raises if the result is no longer wanted."""
    keys = drawing.marked
    rasters = [_raster(each.piece, scenes[each.image]) for each in pieces]
    overlays = Overlays(
        [each.piece.usable for each in pieces],
        [_numbered(each.keys, keys) for each in pieces],
        [drawing.names[key] for key in keys],
    )
    # The pieces hold only the chosen bands.
    model = ImageJob(rasters, "", overlays, flags).prepare(Recipe(replace(flags, bands=None)))
    if isinstance(model.estimator, Views):
        _check.set(check)
        model.estimator.set_params(estimator=_Checking(**model.estimator.estimator.get_params(deep=False)))
    windows: list[list[Maps]] = [[] for _ in pieces]

    def keep(position: int, maps: Maps) -> None:
        check()
        windows[position].append(maps)

    model.fit(rasters, masks=overlays.masks, marks=overlays.marks, names=overlays.names, on_window=keep)
    coarse = [scene.coarse for scene in scenes]
    marks = [_numbered(layer.at(*at.grid), keys) for layer, at in zip(drawing.layers, coarse, strict=True)]
    if all(scene.is_whole for scene in scenes):
        maps = [joined(own, at.bottom) for own, at in zip(windows, coarse, strict=True)]
    else:
        maps = []
        for scene, at, own in zip(scenes, coarse, marks, strict=True):
            check()
            maps.append(_maps(model, scene.piece(*at.grid), at, own, scene))
    facts = _facts(model, keys, maps, coarse) | {"hints": hints(maps, coarse, marks)}
    for key, cluster in zip(keys, facts["clusters"], strict=False):
        cluster["patches"] = sum(ndimage.label(each.keys == key, np.ones((3, 3)))[1] for each in pieces)
    return Preview(model, keys, list(map(_layer, coarse, maps)), facts)


def class_spectra(pieces: Sequence[Marked]) -> dict[int, dict[str, list[float | None]]]:
    """The ``mean`` and ``spread`` of each class's marked pixels, which need no fit."""
    values = np.concatenate([each.piece.values[each.keys > 0] for each in pieces])
    keys = np.concatenate([each.keys[each.keys > 0] for each in pieces])
    grouped = pd.DataFrame(np.where(np.isinf(values), np.nan, values)).groupby(keys)
    means, spreads = grouped.mean(), grouped.std(ddof=0)
    return {
        int(key): {"mean": listed(means.loc[key]), "spread": listed(spreads.loc[key])} for key in means.index
    }


def listed(values: Any) -> list[float | None]:
    """Numbers for JSON, which has no NaN."""
    return [float(f"{value:.6g}") if np.isfinite(value) else None for value in values]


def warm_up() -> None:
    """A process's first fit loads and compiles code. This one does so while the user is still looking."""
    marks = np.repeat([1, 2], 72).reshape(12, 12)
    cube = np.random.default_rng(0).normal(marks[..., None], size=(12, 12, 8))
    with warnings.catch_warnings(action="ignore"):
        default_mixture(cube, marks=marks, smooth=True, random_state=0).fit(cube, marks=marks)


def _raster(piece: Piece, scene: Scene) -> Raster:
    names = [scene.raster.band_names[band] for band in scene.fitted]
    return Raster(piece.values, name=scene.raster.name, band_names=names)


def _numbered(marks: np.ndarray, keys: list[int]) -> np.ndarray:
    """From the keys of classes to the numbers of marks, with 0 for a class that is not fitted."""
    numbers = np.zeros(max(marks.max(), *keys) + 1, np.int32)
    numbers[keys] = np.arange(1, len(keys) + 1)
    return numbers[marks]


def _maps(model: ImageMixture, piece: Piece, window: Window, marks: np.ndarray, scene: Scene) -> Maps:
    if window.step > 1:  # These pixels are not neighbours.
        model = copy.copy(model).set_params(smooth=False)
    return model.maps(_raster(piece, scene), mask=piece.usable, marks=marks)


def _layer(window: Window, maps: Maps) -> Layer:
    novelty = np.zeros(maps.labels.shape) if maps.novelty is None else maps.novelty / _FULL_NOVELTY
    shares = [np.rint(1000 * np.nan_to_num(each).clip(0, 1)) for each in (maps.uncertainty, novelty)]
    return Layer(window, np.dstack([maps.labels + 1, *shares]).astype("<u2").tobytes())


def _facts(model: ImageMixture, keys: list[int], maps: list[Maps], windows: list[Window]) -> dict[str, Any]:
    count = model.n_components_
    areas = np.sum(
        [
            np.bincount(each.labels.ravel() + 1, minlength=count + 1)[1:] * window.step**2
            for each, window in zip(maps, windows, strict=True)
        ],
        axis=0,
    )
    clusters: list[dict[str, Any]] = [
        {"key": key, "name": name, "share": float(area / max(1, areas.sum()))}
        for key, name, area in zip([*keys, *[None] * (count - len(keys))], model.names_, areas, strict=True)
    ]
    if model.accuracy_ is None or not model.accuracy_.n_pixels:
        return {"clusters": clusters, "accuracy": None}
    for own, (cluster, counts) in enumerate(zip(clusters, model.accuracy_.confusion.to_numpy(), strict=True)):
        if counts.any():
            wrong = np.where(np.arange(count) == own, 0, counts)
            cluster["accuracy"] = float(counts[own] / counts.sum())
            cluster["mistaken_for"] = int(wrong.argmax()) if wrong.any() else None
    return {"clusters": clusters, "accuracy": model.accuracy_.overall}
