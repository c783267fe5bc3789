"""Pictures of fitted mixtures. Each function draws on matplotlib axes and returns them."""

from mixmod._describe.colours import colours
from mixmod.plot._covariates import regressions, weights
from mixmod.plot._criteria import criteria
from mixmod.plot._density import density
from mixmod.plot._maps import label_map, novelty_map, uncertainty_map
from mixmod.plot._profiles import profiles, spectra
from mixmod.plot._scatter import clusters
from mixmod.plot._series import time_series
from mixmod.plot._splits import histogram, splits
from mixmod.plot._traces import chains, history

__all__ = [
    "chains",
    "clusters",
    "colours",
    "criteria",
    "density",
    "histogram",
    "history",
    "label_map",
    "novelty_map",
    "profiles",
    "regressions",
    "spectra",
    "splits",
    "time_series",
    "uncertainty_map",
    "weights",
]
