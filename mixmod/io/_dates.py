"""Dates in the names of files and bands."""

import re
from contextlib import suppress

import numpy as np

_YEAR = r"((?:19[7-9]|20\d)\d)"
# 2024-03-31, 2024_03_31, 2024.03.31 or 20240331, which a time of day may follow.
_CALENDAR = re.compile(rf"(?<!\d){_YEAR}([-_.]?)(\d\d)\2(\d\d)(?:\d{{6}})?(?!\d)")
# A year and its day, as MODIS (A2024091), HLS (2024091T154711) and early Landsat scenes are named.
_ORDINAL = re.compile(rf"(?:(?<![a-z\d])(?:a|doy)?|^L[CEMOT]\d{{7}}){_YEAR}(\d{{3}})(?!\d)", re.IGNORECASE)


def date_in(text: str) -> np.datetime64 | None:
    """The first day that a name spells. Products name the day of the image before that of its processing."""
    for year, _, month, day in _CALENDAR.findall(text):
        with suppress(ValueError):
            return np.datetime64(f"{year}-{month}-{day}")
    for year, day in _ORDINAL.findall(text):
        found = np.datetime64(f"{year}-01-01") + np.timedelta64(int(day) - 1, "D")
        if found.astype("datetime64[Y]") == np.datetime64(year):
            return found
    return None
