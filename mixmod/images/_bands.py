"""The bands that a model uses, and finding them again in new images and pixels."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mixmod._core.errors import listing
from mixmod.io import Raster
from mixmod.io._inputs import check_wavelengths, with_same_bands
from mixmod.io.rasters._raster import source_of


def common_bands(rasters: Sequence[Raster], bands: Any) -> list[Raster]:
    """The images with the same bands: those asked for, or else those good in all."""
    if bands is None:
        return with_same_bands(rasters)
    chosen = np.atleast_1d(bands)
    if chosen.dtype == bool:
        if chosen.shape != (count := source_of(rasters[0]).shape[2],):
            raise ValueError(f"bands has {chosen.size} booleans, but {rasters[0].name} has {count} bands")
        chosen = np.flatnonzero(chosen)
    selected = [raster.select(np.unique(chosen)) for raster in rasters]
    for raster in rasters:
        _check_present(raster, np.unique(chosen))
    return with_same_bands(selected)


def _check_present(raster: Raster, needed: np.ndarray) -> None:
    absent = np.setdiff1d(needed, raster.bands)
    if absent.size:
        raise ValueError(
            f"in {raster.name}, the band(s) at position {listing(absent)} (from 0) are marked as bad or "
            "were not selected; fit with bands= that leaves them out"
        )


@dataclass(frozen=True)
class Bands:
    """Positions in the fitted files, from 0.

    Attributes:
        total: the number of bands in each file.
        offered: those that the images had as they were passed, without bad ones.
        used: those that were fitted. ``names`` and ``wavelengths`` describe these.
    """

    total: int
    offered: np.ndarray
    used: np.ndarray
    names: tuple[str, ...]
    wavelengths: np.ndarray | None
    units: str | None

    @classmethod
    def of(cls, given: Raster, used: Raster) -> "Bands":
        total = source_of(given).shape[2]
        return cls(total, given.bands, used.bands, used.band_names, used.wavelengths, used.wavelength_units)

    def columns(self, width: int, owner: str) -> np.ndarray:
        """Where the used bands are among ``width``: all of the file's, the offered, or just the used."""
        for layout in (np.arange(self.total), self.offered, self.used):
            if len(layout) == width:
                return np.searchsorted(layout, self.used)
        some = "" if len(self.used) == self.total else f", of which it uses {len(self.used)}"
        raise ValueError(f"{owner} has {width} bands, but the model was fitted on {self.total}{some}")

    def select(self, raster: Raster) -> Raster:
        """A new image with just the used bands."""
        if source_of(raster).shape[2] == self.total:
            _check_present(raster, self.used)
            selected = raster.select(self.used)
        else:
            selected = raster.select(raster.bands[self.columns(raster.shape[2], raster.name)])
        check_wavelengths(selected, self.wavelengths, self.units, "the model")
        if selected.band_names != self.names and sorted(selected.band_names) == sorted(self.names):
            raise ValueError(
                f"{raster.name} has the bands {listing(selected.band_names, 13)}, but the model has them "
                f"in the order {listing(self.names, 13)}"
            )
        return selected
