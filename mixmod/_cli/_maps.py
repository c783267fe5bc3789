"""Writing the maps of images, a window of lines at a time."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from mixmod._cli._job import names_of, winner_of
from mixmod.images import Maps
from mixmod.io import Raster
from mixmod.io.rasters._writer import bands_writer, label_writer
from mixmod.plot import colours
from mixmod.report import MapPreview, Tally, map_step, write_maps


def map_names(raster: Raster) -> list[str]:
    return [f"{raster.name}_{kind}.{form}" for form in ("tif", "png") for kind in ("labels", "uncertainty")]


class MapWriter(ExitStack):
    """Takes the windows of one image after another. The model need be fitted only by the first.

    Attributes:
        tally: all the pixels so far, counted.
        previews: a small copy of each finished image's maps.
    """

    tally: Tally

    def __init__(self, folder: Path, rasters: Sequence[Raster], model: Any) -> None:
        super().__init__()
        self._folder, self._rasters, self._model = folder, rasters, model
        self.previews: list[MapPreview] = []

    def add(self, position: int, maps: Maps) -> None:
        raster, n_clusters = self._rasters[position], winner_of(self._model).n_components_
        paths, names = [self._folder / name for name in map_names(raster)], names_of(self._model)
        step = map_step(*raster.shape[:2])
        if maps.start == 0:
            self.tally = self.tally if self.previews else Tally(n_clusters)
            self._write_labels = self.enter_context(
                label_writer(paths[0], raster, colours(n_clusters), names or ())
            )
            self._write_uncertainty = self.enter_context(bands_writer(paths[1], raster, ["uncertainty"]))
            self._thinned: list[tuple[np.ndarray, np.ndarray]] = []
        self._write_labels(maps.labels)
        self._write_uncertainty(maps.uncertainty)
        self.tally.add(maps.labels, maps.uncertainty)
        kept = np.s_[-maps.start % step :: step, ::step]
        self._thinned.append((maps.labels[kept].astype(np.int32), maps.uncertainty[kept].astype(np.float32)))
        if maps.start + len(maps.labels) == raster.shape[0]:
            self.close()
            labels, uncertainty = map(np.concatenate, zip(*self._thinned, strict=True))
            self.previews.append(MapPreview(raster.name, labels, uncertainty, step))
            write_maps(paths[2], paths[3], self.previews[-1], n_clusters, cluster_names=names)
