"""Pictures of an image: which bands to show as red, green and blue, and how to stretch them."""

from collections.abc import Iterator, Sequence

import numpy as np

from mixmod._cli._mark._scene import Scene, Window
from mixmod.io import Raster
from mixmod.io.rasters._matching import nanometres_in

_BY_WAVELENGTH = {
    "True colour": (645, 555, 470),
    "Colour infrared": (850, 660, 555),
    "Short-wave infrared": (1630, 850, 660),
}
_NEAR = 0.07  # How far a band may be from the wavelength that it stands for, as a share of that.
_BY_NAME = {"True colour": ("red", "green", "blue"), "Colour infrared": ("nir", "red", "green")}
_CLIPPED_PERCENT = 1
_DARKEST = 0.1  # Black would look like no data.
_STRETCH_PIXELS = 20_000
_MASKED_BRIGHTNESS = 0.35


def presets(raster: Raster) -> dict[str, list[int]]:
    """Named choices of three bands, the most natural first. No bands means the strongest contrasts."""
    n_bands, names = raster.shape[2], [name.lower() for name in raster.band_names]
    found = {
        title: [names.index(name) for name in wanted]
        for title, wanted in _BY_NAME.items()
        if set(wanted) <= set(names)
    }
    if raster.wavelengths is not None:
        centres = raster.wavelengths * nanometres_in(raster.wavelength_units, raster.wavelengths)
        for title, targets in _BY_WAVELENGTH.items():
            gaps = np.abs(centres[:, None] / targets - 1)
            if gaps.min(axis=0).max() <= _NEAR:
                found[title] = gaps.argmin(axis=0).tolist()
    elif n_bands == 3 and not found:
        found["As stored (RGB)"] = [0, 1, 2]
    if n_bands == 1:
        return {"Grey": [0, 0, 0]}
    found["False colour"] = (
        [n_bands * 7 // 10, n_bands // 4, n_bands // 10] if n_bands > 3 else [n_bands - 1, 1, 0]
    )
    return found | ({"Strongest contrasts": []} if n_bands > 3 else {})


class Colouring:
    """The stretch is set by the overview, so every window of an image matches it.

    Args:
        bands: three positions among the raster's bands. With none, the first three principal components
            of all are shown, which bring out differences that no three bands may hold.
    """

    def __init__(self, scene: Scene, bands: Sequence[int]) -> None:
        self._scene = scene
        self._bands = np.array(bands) if bands else scene.fitted
        usable = np.flatnonzero(scene.usable.at(*scene.overview.grid))
        some = np.random.default_rng(0).permutation(usable)[:_STRETCH_PIXELS]
        sample = scene.values.reshape(-1, scene.raster.shape[2])[np.ix_(some, self._bands)]
        seen = np.isfinite(sample)
        self._usual = np.where(seen, sample, 0).sum(axis=0) / seen.sum(axis=0).clip(min=1)
        self._mixing = np.eye(3) if bands else _components(np.where(seen, sample - self._usual, 0))
        shown = self._mixed(sample) if len(sample) else np.zeros((1, 3))
        # A photograph's colours are balanced already.
        is_photograph = (
            scene.raster.shape[2] == 3 and scene.raster.wavelengths is None and list(bands) == [0, 1, 2]
        )
        ends = [_CLIPPED_PERCENT, 100 - _CLIPPED_PERCENT]
        self._low, high = np.percentile(shown, ends, axis=None if is_photograph and _alike(shown) else 0)
        self._range = np.where(high > self._low, high - self._low, 1)

    def picture(self, window: Window, gamma: float) -> Iterator[bytes]:
        """Red, green, blue and opacity, some lines at a time. Masked pixels are dim, and empty ones clear."""
        (lines, columns), done = window.grid, 0
        for values in self._scene.blocks(lines, columns, self._bands):
            shares = ((self._mixed(values) - self._low) / self._range).clip(0, 1) ** gamma
            shares = _DARKEST + (1 - _DARKEST) * shares
            shares[self._scene.usable.at(lines[done : done + len(values)], columns) == 0] *= (
                _MASKED_BRIGHTNESS
            )
            done += len(values)
            yield np.rint(255 * np.dstack([shares, ~np.isnan(values).all(axis=2)])).astype(np.uint8).tobytes()

    def _mixed(self, values: np.ndarray) -> np.ndarray:
        return np.where(np.isfinite(values), values, self._usual) @ self._mixing


def _alike(channels: np.ndarray) -> bool:
    """Whether (n, 3) values could be on one scale, as three components or unlike measurements are not."""
    spreads = channels.std(axis=0)
    return bool(channels.min() >= 0 and spreads.max() <= 3 * spreads.min())


def _components(centred: np.ndarray) -> np.ndarray:
    """(bands, 3) the leading axes, with the strongest as green, to which the eye is most sensitive."""
    axes = np.linalg.eigh(centred.T @ centred)[1][:, ::-1]
    axes = axes[:, np.array([1, 0, 2]) % axes.shape[1]]
    return axes * np.where(axes.sum(axis=0) < 0, -1, 1)
