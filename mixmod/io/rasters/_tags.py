"""What GDAL's tags say about bands: wavelengths, bad bands, scales and nodata."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from mixmod.io.rasters._sources import Band, Source, as_stored

_IN_NAME = re.compile(r"(?:.*\()?(\d*\.?\d+|\d+\.) ?(nanometers?|micrometers?|nm|um|µm)\)?", re.IGNORECASE)


def _lower(tags: dict[str, str]) -> dict[str, str]:
    return {key.lower().replace(" ", "_"): value for key, value in tags.items()}


def _number(text: str | None) -> float | None:
    try:
        return float(text or "")
    except ValueError:
        return None


def bands_of(opened: Any, dtype: np.dtype) -> tuple[list[Band], str | None]:
    """The bands of an open dataset, and the units of their wavelengths."""
    shared = _lower(opened.tags(ns="ENVI") | opened.tags())
    # A list for the whole file, such as {500, 600}, serves the bands that have no tag of their own.
    lists = {key: shared.get(key, "").strip("{}[] ").split(",") for key in ("wavelength", "bbl")}
    facts = zip(opened.descriptions, opened.nodatavals, opened.scales, opened.offsets, strict=True)
    bands, units = [], shared.get("wavelength_units")
    for position, (name, nodata, scale, offset) in enumerate(facts):
        tags = {key: words[position] for key, words in lists.items() if len(words) == opened.count}
        tags |= _lower(opened.tags(position + 1))
        wavelength, own_units = _number(tags.get("wavelength")), tags.get("wavelength_units")
        if wavelength is None:
            wavelength = _number(opened.tags(position + 1, ns="IMAGERY").get("CENTRAL_WAVELENGTH_UM"))
            own_units = None if wavelength is None else "um"
        units = own_units or units
        good = _number(tags.get("bbl")) != 0
        bands.append(Band(name, wavelength, as_stored(nodata, dtype), scale, offset, good))
    return bands, units


def take_wavelengths_from_names(source: Source) -> None:
    """Some programs write wavelengths only in band names, such as '376.44 Nanometers'."""
    if any(band.wavelength is not None for band in source.bands):
        return
    matches = [match for band in source.bands if (match := _IN_NAME.fullmatch(band.name or ""))]
    if len(matches) == len(source.bands) and len({match[2] for match in matches}) == 1:
        source.wavelength_units = matches[0][2]
        source.bands = [
            replace(band, wavelength=float(match[1]))
            for band, match in zip(source.bands, matches, strict=True)
        ]


def combined(first: Band, second: Band) -> Band:
    """What two descriptions say of one band. The first wins where both speak, so no scale applies twice."""
    scaling = first if first.is_scaled else second
    return Band(
        first.name or second.name,
        second.wavelength if first.wavelength is None else first.wavelength,
        second.nodata if first.nodata is None else first.nodata,
        scaling.scale,
        scaling.offset,
        first.good and second.good,
    )
