"""The bands that a model uses, and finding them again in new images and pixels."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mixmod._core.errors import Advice, Option, listing, warn
from mixmod.io import Raster
from mixmod.io.rasters._matching import (
    band_key,
    check_units,
    check_wavelengths,
    first_other_band,
    with_same_bands,
)
from mixmod.io.rasters._raster import raster_of, source_of
from mixmod.io.rasters._sources import grid_difference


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
        units: those of ``wavelengths``.
        reading: how the images were read: the ``units`` of their values, and the options that they were
            opened with. None in a model saved in format 1, which is given its input as it was read then.
    """

    total: int
    offered: np.ndarray
    used: np.ndarray
    names: tuple[str, ...]
    wavelengths: np.ndarray | None
    units: str | None
    reading: dict[str, Any] | None = None

    @classmethod
    def of(cls, given: Raster, used: Raster) -> "Bands":
        source = source_of(given)
        described = (used.band_names, used.wavelengths, used.wavelength_units)
        return cls(
            source.shape[2], given.bands, used.bands, *described, {"units": source.units, **source.options}
        )

    def columns(self, width: int, owner: str) -> np.ndarray:
        """Where the used bands are among ``width``: all of the file's, the offered, or just the used."""
        for layout in (np.arange(self.total), self.offered, self.used):
            if len(layout) == width:
                return np.searchsorted(layout, self.used)
        some = "" if len(self.used) == self.total else f", of which it uses {len(self.used)}"
        raise ValueError(f"{owner} has {width} bands, but the model was fitted on {self.total}{some}")

    def select(self, raster: Raster) -> Raster:
        """A new image with just the used bands, which must be the fitted ones in the fitted units."""
        if self.reading is None:
            raster = _as_first_read(raster)
        else:
            check_units(raster, self.reading["units"], "the model")
            self._check_nodata(raster)
        selected = raster.select(self._positions(raster))
        check_wavelengths(selected, self.wavelengths, self.units, "the model")
        self._check_names(selected)
        return selected

    def _positions(self, raster: Raster) -> np.ndarray:
        if source_of(raster).shape[2] == self.total:
            _check_present(raster, self.used)
            return self.used
        # Among more or fewer bands, such as a whole product's, the fitted ones are found by name.
        offered, wanted = ([band_key(name) for name in names] for names in (raster.band_names, self.names))
        if all(key is not None and offered.count(key) == wanted.count(key) == 1 for key in wanted):
            return raster.bands[[offered.index(key) for key in wanted]]
        return raster.bands[self.columns(raster.shape[2], raster.name)]

    def _check_names(self, raster: Raster) -> None:
        names = raster.band_names
        contrast = f"{raster.name} has the bands {listing(names, 13)}, but the model "
        if names != self.names and sorted(names) == sorted(self.names):
            raise ValueError(f"{contrast}has them in the order {listing(self.names, 13)}")
        # Sensors number the same wavelength differently.
        if raster.wavelengths is not None and self.wavelengths is not None:
            return
        contrast += f"was fitted on {listing(self.names, 13)}"
        if (at := first_other_band(names, self.names)) is not None:
            raise ValueError(f"{contrast}: {names[at]!r} is in the place of {self.names[at]!r}")
        keys = [(band_key(ours), band_key(theirs)) for ours, theirs in zip(names, self.names, strict=True)]
        if any(ours and theirs and ours != theirs for ours, theirs in keys):
            warn(f"{contrast}; they are taken to be the same bands, in this order")

    def _check_nodata(self, raster: Raster) -> None:
        source, fitted = source_of(raster), (self.reading or {}).get("nodata")
        states_none = source.options.get("nodata") is None and all(
            band.nodata is None for band in source.bands
        )
        if fitted is not None and source.files and states_none:
            warn(
                Advice(
                    "the model's images were read with ",
                    Option("nodata", fitted),
                    f", but {raster.name} is not",
                )
            )


def _as_first_read(raster: Raster) -> Raster:
    """The image in the bands and units that a model saved in format 1 knows these files by."""
    source = source_of(raster)
    if source.first_reading is None:
        return raster
    cause = (
        f"the model was saved by an earlier mixmod, which read the bands or units of {raster.name} otherwise"
    )
    try:
        first = source.as_first_read()
    except ValueError as error:
        raise ValueError(f"{cause} ({error}); fit the model again") from error
    is_whole = np.array_equal(raster.bands, raster_of(source).bands)
    if not is_whole or source.options.get("nodata") is not None or grid_difference(first, source):
        raise ValueError(
            f"{cause}; give the image with no bands selected and no options, or fit the model again"
        )
    warn(f"{cause}, so it is read as it was then; fit the model again to use its scales and masks")
    earlier = raster_of(first)
    earlier.name = raster.name
    return earlier
