"""Pictures of fitted mixtures. Each function draws on matplotlib axes and returns them."""

from mixmod.plot._colours import colours
from mixmod.plot._density import density
from mixmod.plot._maps import label_map, uncertainty_map
from mixmod.plot._profiles import profiles, spectra
from mixmod.plot._scatter import clusters
from mixmod.plot._traces import history

__all__ = [
    "clusters",
    "colours",
    "density",
    "history",
    "label_map",
    "profiles",
    "spectra",
    "uncertainty_map",
]
