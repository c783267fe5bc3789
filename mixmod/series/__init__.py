"""Time series of pixels or of ids: reading, clustering and filling them. docs/time-series.md is the guide."""

from typing import TYPE_CHECKING

from mixmod._core.front_door import on_first_use

if TYPE_CHECKING:
    from mixmod.series._curves import Curves, process_curves
    from mixmod.series._defaults import default_mixture
    from mixmod.series._files import read_series
    from mixmod.series._filling import Filled, fill_gaps, write_filled
    from mixmod.series._mixture import SeriesMixture
    from mixmod.series._opening import open_series
    from mixmod.series._raster import SeriesRaster
    from mixmod.series._series import Series

__all__ = [
    "Curves",
    "Filled",
    "Series",
    "SeriesMixture",
    "SeriesRaster",
    "default_mixture",
    "fill_gaps",
    "open_series",
    "process_curves",
    "read_series",
    "write_filled",
]

# Reading a series should not wait for PyTorch.
__getattr__ = on_first_use(
    __name__,
    {
        "Curves": "mixmod.series._curves",
        "Filled": "mixmod.series._filling",
        "Series": "mixmod.series._series",
        "SeriesMixture": "mixmod.series._mixture",
        "SeriesRaster": "mixmod.series._raster",
        "default_mixture": "mixmod.series._defaults",
        "fill_gaps": "mixmod.series._filling",
        "open_series": "mixmod.series._opening",
        "process_curves": "mixmod.series._curves",
        "read_series": "mixmod.series._files",
        "write_filled": "mixmod.series._filling",
    },
)
