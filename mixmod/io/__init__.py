"""Reading tables, rasters, marks and time series as people save them. docs/files.md describes the formats."""

from mixmod.io._marks import read_marks, read_mask
from mixmod.io._open import open_raster
from mixmod.io._raster import Raster
from mixmod.io._series import Series
from mixmod.io._series_files import read_series
from mixmod.io._table import read_table
from mixmod.io._usable import usable_columns

__all__ = [
    "Raster",
    "Series",
    "open_raster",
    "read_marks",
    "read_mask",
    "read_series",
    "read_table",
    "usable_columns",
]
