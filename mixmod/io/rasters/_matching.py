"""Whether the bands of an image are those of another, or of a model: by wavelength, name and units."""

import re
from collections.abc import Sequence
from functools import reduce

import numpy as np

from mixmod._core.errors import listing, warn
from mixmod.io.rasters._raster import Raster, source_of
from mixmod.io.rasters._sources import SCALED, STORED

_NUMBERED = re.compile(r"(?:(?:.*[_. -])?(?:b|band)[_ -]?)?0*(\d{1,3}a?)(?:_\d+m)?", re.IGNORECASE)
_COLOUR = re.compile(r"coastal|blue|green|yellow|red|rededge\d?|nir\d*|swir\d*|pan|thermal|lwir\d*")


def with_same_bands(rasters: Sequence[Raster]) -> list[Raster]:
    """Check that images can be clustered together, and keep the bands that are good in all of them."""
    first = rasters[0]
    for raster in rasters[1:]:
        counts = [source_of(each).shape[2] for each in (first, raster)]
        if counts[0] != counts[1]:
            raise ValueError(
                f"{first.name} has {counts[0]} bands but {raster.name} has {counts[1]}; "
                "images clustered together need the same bands"
            )
        check_units(raster, source_of(first).units, first.name)
    common = reduce(np.intersect1d, (raster.bands for raster in rasters))
    if common.size == 0:
        raise ValueError(f"no band is marked good in all of {listing(raster.name for raster in rasters)}")
    if any(len(raster.bands) > len(common) for raster in rasters):
        warn(f"the images mark different bands as bad; the {len(common)} that are good in all are used")
        rasters = [raster.select(common) for raster in rasters]
    measured = [raster for raster in rasters if raster.wavelengths is not None]
    for raster in measured[1:]:
        check_wavelengths(raster, measured[0].wavelengths, measured[0].wavelength_units, measured[0].name)
    for raster in rasters[1:] if len(measured) < len(rasters) else ():
        ours, theirs = rasters[0].band_names, raster.band_names
        if (at := first_other_band(ours, theirs)) is not None:
            warn(f"band {common[at] + 1} is {ours[at]!r} in {first.name} but {theirs[at]!r} in {raster.name}")
    return list(rasters)


def nanometres_in(units: str | None, wavelengths: np.ndarray) -> float:
    """How many nanometres one unit is. Where the units are not stated, light's wavelengths give them away."""
    word = (units or "").strip().lower()
    if re.match(r"nm|nano", word):
        return 1
    return 1000 if re.match(r"[uµμ]m|micro", word) or np.max(wavelengths) < 100 else 1


def check_wavelengths(raster: Raster, expected: np.ndarray | None, units: str | None, owner: str) -> None:
    """Refuse a raster whose bands lie nearer to other bands than to those of ``owner``, an image or model."""
    actual = raster.wavelengths
    if actual is None or expected is None:
        return
    if len(actual) != len(expected):
        raise ValueError(f"{owner} has {len(expected)} bands but {raster.name} has {len(actual)}")
    converted = actual * nanometres_in(raster.wavelength_units, actual) / nanometres_in(units, expected)
    # Calibration drifts between flights by a small part of the band spacing.
    spacing = np.median(np.abs(np.diff(expected))) if len(expected) > 1 else np.inf
    wrong = np.flatnonzero(np.abs(converted - expected) > np.minimum(spacing / 2, 0.02 * np.abs(expected)))
    if wrong.size:
        at = wrong[0]
        named = f" ({name})" if (name := source_of(raster).bands[raster.bands[at]].name) else ""
        raise ValueError(
            f"band {raster.bands[at] + 1}{named} has wavelength {actual[at]:g} in {raster.name} but "
            f"{expected[at]:g} in {owner}; give the same bands, or resample them to the same wavelengths"
        )


def band_key(name: str) -> str | None:
    """One spelling for the names of a band, as of B02, SR_B2 and B2_10m. None if it gives only a position."""
    if re.fullmatch(r"(band|layer)[_ ]\d+", name, re.IGNORECASE):
        return None
    numbered = _NUMBERED.fullmatch(name)
    return f"#{numbered[1].lower()}" if numbered else re.sub(r"[\W_]", "", name.casefold()) or name


def first_other_band(names: Sequence[str], others: Sequence[str]) -> int | None:
    """The first position at which names show two different bands, or None.

    Names prove nothing if they follow different conventions, as B4 and red do, or are all different, as
    the dates of two years are.
    """
    ours, theirs = ([band_key(name) for name in each] for each in (names, others))
    shared = bool((set(ours) & set(theirs)) - {None})
    for at, (one, two) in enumerate(zip(ours, theirs, strict=True)):
        if one is None or two is None or one == two:
            continue
        numbers = one[0] == two[0] == "#"
        if shared or numbers or (_COLOUR.fullmatch(one) and _COLOUR.fullmatch(two)):
            return at
    return None


def check_units(raster: Raster, expected: str | None, owner: str) -> None:
    """Refuse a raster whose values are known to be in other units than those of ``owner``."""
    actual = source_of(raster).units
    if actual is None or expected is None or actual == expected:
        return
    kinds, contrast = {actual, expected}, f"{raster.name} holds {actual}, but {owner} has {expected}"
    if kinds == {SCALED, STORED}:
        warn(f"{contrast}; check that they are in the same units")
    elif SCALED not in kinds:
        advice = "; a product is scaled when it is given as a folder with its metadata" * (STORED in kinds)
        raise ValueError(contrast + advice)
