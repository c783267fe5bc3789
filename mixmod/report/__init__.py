"""report.html, and the PNG maps of an image, from inputs whose size does not grow with the data."""

from mixmod.report._figures import write_maps
from mixmod.report._inputs import Curves, MapPreview, Tally, map_step
from mixmod.report._page import write_report

__all__ = ["Curves", "MapPreview", "Tally", "map_step", "write_maps", "write_report"]
