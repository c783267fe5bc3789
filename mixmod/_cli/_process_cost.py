"""How much of a set of time series the command can afford to give to a Gaussian process."""

import numpy as np

from mixmod._core.times import as_numbers
from mixmod.io import Series

#: A process has few parameters, so more pixels than this add little but time.
MOST_PIXELS = 1000
FEWEST_PIXELS = 100
#: The library's own tolerance spends most of a fit on kernel parameters that no longer move the labels.
TOLERANCE = 1e-5
_CELLS_PER_PASS = 4e6


def affordable(series: Series) -> int:
    """How many of these series keep a pass short.

    A pass fills and factorises an m × m matrix for each band and each distinct set of m observed times.
    """
    step = -(-len(series) // MOST_PIXELS)
    seen = np.asarray(~np.isnan(series.values[::step]).all(axis=2))
    times = 0.0 if series.own_times is None else np.nan_to_num(as_numbers(series.own_times[::step]))
    patterns = np.unique(np.where(seen, times, np.inf), axis=0)
    cells = len(series.bands) * np.square(np.isfinite(patterns).sum(axis=1)).sum()
    return int(_CELLS_PER_PASS * len(seen) / max(1, cells))
