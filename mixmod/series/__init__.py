"""Time series of pixels or of ids: reading them, fitting them, and their curves."""

from typing import TYPE_CHECKING

from mixmod._core.front_door import on_first_use

if TYPE_CHECKING:
    from mixmod.series._curves import Curves, process_curves
    from mixmod.series._files import read_series
    from mixmod.series._series import Series

__all__ = ["Curves", "Series", "process_curves", "read_series"]

# Reading a series should not wait for PyTorch.
__getattr__ = on_first_use(
    __name__,
    {
        "Curves": "mixmod.series._curves",
        "Series": "mixmod.series._series",
        "process_curves": "mixmod.series._curves",
        "read_series": "mixmod.series._files",
    },
)
