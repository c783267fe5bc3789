"""Reading tables, rasters, marks and time series as people save them. docs/files.md describes the formats."""

from typing import TYPE_CHECKING

from mixmod._core.front_door import on_first_use
from mixmod.io._marks import read_marks, read_mask
from mixmod.io.rasters._open import open_raster
from mixmod.io.rasters._raster import Raster
from mixmod.io.tables._table import read_table
from mixmod.io.tables._usable import usable_columns

if TYPE_CHECKING:
    from mixmod.series import Series, read_series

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

# These were released under this package.
__getattr__ = on_first_use(__name__, dict.fromkeys(("Series", "read_series"), "mixmod.series"))
