"""How much ground a pixel covers."""

import numpy as np

from mixmod.io import Raster

_EQUAL_AREA = "EPSG:6933"
#: Within this share of the true area, a projection's own is used, since that is what a GIS reports.
_FAIR_PROJECTION = 0.02


def pixel_areas(raster: Raster) -> np.ndarray | None:
    """(lines,) the square metres of a pixel in the middle of each line, or None if the image has no place.

    Pixels in degrees, or in a Mercator projection, shrink on the ground towards the poles.
    """
    crs, grid, (n_lines, n_columns, _) = raster.crs, raster.transform, raster.shape
    if not crs or grid is None or not (crs.is_projected or crs.is_geographic):
        return None
    stated = abs(grid.determinant) * crs.linear_units_factor[1] ** 2 if crs.is_projected else np.nan
    true = _true_areas(raster, np.arange(n_lines), n_columns // 2)
    if np.isfinite(true).all() and not np.allclose(true, stated, rtol=_FAIR_PROJECTION):
        return true
    return np.full(n_lines, stated) if crs.is_projected else None


def _true_areas(raster: Raster, lines: np.ndarray, column: int) -> np.ndarray:
    """From the diagonals of each pixel in an equal-area projection; NaN if it has no place on the Earth."""
    from rasterio import warp

    across, down = column + np.array([[0], [1], [1], [0]]), lines + np.array([[0], [0], [1], [1]])
    grid = raster.transform
    corners = (grid.a * across + grid.b * down + grid.c, grid.d * across + grid.e * down + grid.f)
    try:
        x, y = np.reshape(warp.transform(raster.crs, _EQUAL_AREA, *map(np.ravel, corners)), (2, 4, -1))
    except Exception:  # rasterio's classes for the errors of PROJ are private.
        return np.full(len(lines), np.nan)
    with np.errstate(invalid="ignore"):
        return np.abs((x[2] - x[0]) * (y[3] - y[1]) - (x[3] - x[1]) * (y[2] - y[0])) / 2
