"""What a mission's reader finds, and the image that is made of it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np

from mixmod._core.errors import listing, warn
from mixmod.io._paths import natural_order
from mixmod.io.rasters._derived import Hidden, Masked, at_resolution, on_grid_of, pixel_metres, with_nodata
from mixmod.io.rasters._gdal import open_gdal
from mixmod.io.rasters._quality import Quality
from mixmod.io.rasters._sources import Band, Source, StackedSource
from mixmod.io.rasters._stacking import stacked

SURFACE = "surface reflectance"
TOP_OF_ATMOSPHERE = "top-of-atmosphere reflectance"


@dataclass
class Product:
    """One scene of a mission, before any image of it is opened.

    Attributes:
        layers: by name, the files of every layer: one for each resolution that it comes in.
        bands: the reflectance bands, by their names in ``layers``.
        quantity: what the bands are once scaled, or None if nothing says how to scale them.
        scaling: a sentence on where the scale comes from, or why there is none.
        folder: the folder that holds this product alone, if it was given.
        strays: the other images in that folder.
    """

    name: str
    mission: str
    layers: dict[str, list[Path]]
    bands: dict[str, Band]
    quality: Quality
    quantity: str | None
    scaling: str
    date: np.datetime64 | None
    metadata: Path | None
    folder: Path | None = None
    strays: list[Path] = field(default_factory=list)

    @property
    def images(self) -> list[Path]:
        return [path for paths in self.layers.values() for path in paths]


def open_product(
    product: Product, nodata: float | None, resolution: float | None, keep_clouds: bool
) -> Source:
    parts = [_best_of(product.layers[name], resolution) for name in product.bands]
    already_scaled = any(part.bands[0].is_scaled or part.dtype.kind == "f" for part in parts)
    for part, band in zip(parts, product.bands.values(), strict=True):
        own = part.bands[0]
        scaling = own if already_scaled else band
        # Both missions store fill as 0, which not all of their files declare.
        fill = 0.0 if own.nodata is None and part.dtype.kind == "u" else own.nodata
        part.bands = [replace(band, nodata=fill, scale=scaling.scale, offset=scaling.offset)]
    finest = max(parts, key=lambda part: part.shape[1])
    grid = at_resolution(finest, resolution)
    image: Source = StackedSource(
        product.name, [on_grid_of(with_nodata(part, nodata), grid) for part in parts]
    )
    image.notes = [f"It is a {product.mission} product with the bands {', '.join(_names(image.bands))}."]
    if already_scaled:
        image.notes.append("Its files hold fractions or a scale of their own, so no other is applied.")
    else:
        image.notes.append(product.scaling)
        image.quantity = product.quantity or finest.units
    sizes = sorted({round(size[1], 2) for part in parts if (size := pixel_metres(part))})
    if any(part.shape[:2] != grid.shape[:2] for part in parts) and (size := pixel_metres(grid)):
        image.notes.append(
            f"Bands of {', '.join(f'{each:g}' for each in sizes)} m are on a grid of {size[1]:g} m."
        )

    quality = product.quality
    if quality.name in product.layers:
        layer = _best_of(product.layers[quality.name], resolution)
        image = Masked(image, Hidden(layer, quality, keep_clouds))
        image.notes.append(quality.describe(keep_clouds))
    elif not keep_clouds:
        warn(f"{product.name} has no {quality.name} layer, so its clouds are not masked")
    left_out = [name for name in product.layers if name not in (*product.bands, quality.name)]
    if left_out := left_out + [path.name for path in product.strays]:
        image.notes.append(f"Left out: {listing(left_out, 20)}.")
    image.wavelength_units = "nm"
    image.date, image.path = product.date, product.folder or image.path
    image.files = tuple(dict.fromkeys((*image.files, *([product.metadata] if product.metadata else []))))
    image.first_reading = partial(_every_file_as_stored, product)
    return image


def _names(bands: Sequence[Band]) -> list[str]:
    return [str(band.name) for band in bands]


def _best_of(paths: Sequence[Path], resolution: float | None) -> Source:
    """The coarsest file that is at least as fine as ``resolution``, or else the finest."""
    sources = sorted(map(open_gdal, paths), key=lambda source: -source.shape[1])
    for source in sources:
        if source.shape[2] != 1:
            raise ValueError(
                f"{source.files[0].name} has {source.shape[2]} bands; a product's files have one"
            )
    fine = [each for each in sources if (size := pixel_metres(each)) and size[1] <= (resolution or 0) * 1.001]
    return fine[-1] if fine else sources[0]


def _every_file_as_stored(product: Product) -> Source:
    paths = sorted([*product.images, *product.strays], key=natural_order)
    return stacked([open_gdal(path).as_first_read() for path in paths], product.folder)
