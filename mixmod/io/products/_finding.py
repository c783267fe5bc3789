"""Recognising products by the names of their files."""

import re
from collections.abc import Sequence
from pathlib import Path

from mixmod.io._paths import natural_order
from mixmod.io.products import _landsat, _sentinel2
from mixmod.io.products._product import Product

_SUFFIXES = (".tif", ".tiff", ".jp2")
_METADATA = re.compile(r"(.*_)?(MTL\.(txt|xml|json)|MTD_MSIL(2A|1C)\.xml)", re.IGNORECASE)


def products_among(paths: Sequence[Path], whole_folder: bool = False) -> list[Product]:
    """The products that some of these files make up.

    A few bands that were picked out by name are no product: they are read as any other files are.
    """
    left = [path for path in paths if path.suffix.lower() in _SUFFIXES and not path.name.startswith(".")]
    products = []
    for pattern, recognise in ((_landsat.LAYER, _landsat.landsat), (_sentinel2.LAYER, _sentinel2.sentinel2)):
        scenes: dict[tuple[Path, str], dict[str, list[Path]]] = {}
        for path in sorted(left, key=natural_order):
            if match := pattern.fullmatch(path.stem):
                home = path.parents[1] if re.fullmatch(r"R[126]0m", path.parent.name) else path.parent
                layers = scenes.setdefault((home, match["scene"] or ""), {})
                layers.setdefault(match["layer"].upper(), []).append(path)
        for (_, scene), layers in scenes.items():
            if product := recognise(scene, layers, whole_folder):
                products.append(product)
                left = [path for path in left if path not in product.images]
    return products


def products_in(folder: Path) -> list[Product]:
    """The products whose files are in this folder, which may be a .SAFE."""
    found = (path for place in _sentinel2.PLACES for path in folder.glob(place))
    images = [path for path in found if path.suffix.lower() in _SUFFIXES and not path.name.startswith(".")]
    products = products_among(images, whole_folder=True)
    if len(products) == 1:
        (product,) = products
        product.folder, product.name = folder, re.sub(r"\.SAFE$", "", folder.name, flags=re.IGNORECASE)
        product.strays = sorted(set(images) - set(product.images))
    return products


def product_described_by(path: Path) -> Product | None:
    """The product of which this is the metadata file."""
    if not _METADATA.fullmatch(path.name):
        return None
    found = (each for each in products_in(path.parent) if each.metadata and each.metadata.stem == path.stem)
    return next(found, None)


def is_companion(path: Path, product: Product) -> bool:
    """Whether a file is one of the notes and previews that come with a product, as ``scene/*`` lists them."""
    beside = any(path.parent == image.parent for image in product.images)
    named = path.name.startswith(product.name) or bool(_METADATA.fullmatch(path.name))
    return path in product.images or (beside and named and path.suffix.lower() not in _SUFFIXES)


def is_product_note(path: Path) -> bool:
    """Whether a file is a product's metadata, which can pass for a table."""
    return bool(_METADATA.fullmatch(path.name) or re.search(r"_02_(T1|T2|RT)_.*\.(txt|json|xml)$", path.name))


def looks_like_a_product(name: str) -> bool:
    """Whether a file is named as a band of a Landsat Collection 2 or Sentinel-2 product."""
    return bool(re.search(r"_02_(T1|T2|RT)_(SR_)?B\d$|^T\d\d[A-Z]{3}_\d{8}T\d{6}_B\w\w", name))
