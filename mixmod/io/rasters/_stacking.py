"""Single-band files as the bands of one image."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from mixmod._core.errors import listing
from mixmod.io.rasters._sources import Source, StackedSource, grid_difference


def stacked(sources: Sequence[Source], folder: Path | None = None) -> Source:
    """Single-band sources as one image, named after their folder or what their names share."""
    if len(sources) == 1:
        return sources[0]
    # Grids without georeferencing match any other, so compare with one that has it.
    reference = next((each for each in sources if each.georeference.transform is not None), sources[0])
    for source in sources:
        file = source.files[0].name
        if source.shape[2] != 1:
            raise ValueError(f"{file} has {source.shape[2]} bands, so it cannot be one band of an image")
        if difference := grid_difference(source, reference):
            raise ValueError(
                f"the bands {file} and {reference.files[0].name} are on different grids ({difference}); "
                "resample them to one grid, or give only the files that share one"
            )
    shared = re.sub(r"[^_. -]*$", "", os.path.commonprefix([source.name for source in sources]))
    name = folder.name if folder else shared.rstrip("_. -") or sources[0].files[0].parent.name
    image = StackedSource(name, sources)
    image.georeference, image.path = reference.georeference, folder or image.path
    image.bands = [
        replace(band, name=source.name[len(shared) :] or source.name, date=source.date)
        for band, source in zip(image.bands, sources, strict=True)
    ]
    image.notes = [f"It is stacked from {listing((band.name for band in image.bands), 13)}."]
    image.notes += dict.fromkeys(note for source in sources for note in source.notes)
    if any(source.first_reading for source in sources):
        image.first_reading = partial(stacked_as_first_read, sources, folder)
    return image


def stacked_as_first_read(sources: Sequence[Source], folder: Path | None) -> Source:
    return stacked([source.as_first_read() for source in sources], folder)
