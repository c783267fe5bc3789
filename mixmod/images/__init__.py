"""Clustering the pixels of images, and mapping the clusters back. docs/images.md is the guide."""

from mixmod.images._accuracy import Accuracy
from mixmod.images._defaults import default_mixture
from mixmod.images._image_mixture import ImageMixture
from mixmod.images._maps import Maps
from mixmod.images._smoothing import smooth, smooth_windows
from mixmod.images._views import Views
from mixmod.images._writing import MapWriter, write_maps

__all__ = [
    "Accuracy",
    "ImageMixture",
    "MapWriter",
    "Maps",
    "Views",
    "default_mixture",
    "smooth",
    "smooth_windows",
    "write_maps",
]
