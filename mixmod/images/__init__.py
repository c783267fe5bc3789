"""Clustering the pixels of images, and mapping the clusters back. docs/images.md is the guide."""

from mixmod.images._defaults import default_mixture
from mixmod.images._image_mixture import ImageMixture
from mixmod.images._maps import Maps
from mixmod.images._smoothing import smooth, smooth_windows

__all__ = ["ImageMixture", "Maps", "default_mixture", "smooth", "smooth_windows"]
