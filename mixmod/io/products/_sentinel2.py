"""Sentinel-2 at Level 2A or 1C, as a .SAFE folder or as loose bands."""

import math
import re
from pathlib import Path
from xml.etree.ElementTree import Element

from mixmod.io._dates import date_in
from mixmod.io._paths import parse_xml
from mixmod.io.products._product import SURFACE, TOP_OF_ATMOSPHERE, Product
from mixmod.io.rasters._quality import SCL
from mixmod.io.rasters._sources import Band

LAYER = re.compile(
    r"(?:(?P<scene>.*?)[_.-])??(?P<layer>B\d\d?|B8A|SCL|AOT|WVP|TCI|PVI)(?:[_-][126]0m)?", re.IGNORECASE
)
#: Where the images are, from the top of a .SAFE folder or from anywhere below it.
PLACES = tuple(
    f"{up}{down}*" for up in ("", "IMG_DATA/", "GRANULE/*/IMG_DATA/") for down in ("", "R[126]0m/")
)
_TILE = re.compile(r"(L2A_)?T\d\d[A-Z]{3}_\d{8}")
# Sentinel-2A's central wavelengths in nanometres. The metadata number the bands in this order, from 0.
_WAVELENGTHS = {
    "B01": 442.7, "B02": 492.4, "B03": 559.8, "B04": 664.6, "B05": 704.1, "B06": 740.5, "B07": 782.8,
    "B08": 832.8, "B8A": 864.7, "B09": 945.1, "B10": 1373.5, "B11": 1613.7, "B12": 2202.4,
}  # fmt: skip


def sentinel2(scene: str, layers: dict[str, list[Path]], whole_folder: bool) -> Product | None:
    """The product that these layers are of, if SCL is among them or they are plainly a product's."""
    layers = {re.sub(r"^B(\d)$", r"B0\1", name): paths for name, paths in layers.items()}
    # B10 sees only cirrus.
    names = [name for name in _WAVELENGTHS if name in layers and name != "B10"]
    if not names:
        return None
    top = _top(layers[names[0]][0])
    metadata, root = _metadata(top, scene)
    sizes = {path.stem[-4:] for paths in layers.values() for path in paths if re.search(r"\d0m$", path.stem)}
    if not (SCL.name in layers or len(sizes) > 1 or (whole_folder and (metadata or _TILE.match(scene)))):
        return None

    level = re.search(r"MSIL(1C|2A)_\w+?_N(\d{4})_", top.name)
    wavelengths = dict(_WAVELENGTHS)
    quantity: str | None = TOP_OF_ATMOSPHERE if "MSIL1C" in (metadata or top).name else SURFACE
    if metadata and root is not None:
        divisor, offsets = _scale(metadata, root, names)
        scaling = f"Values are {quantity}, scaled as {metadata.name} says."
        for element in root.iterfind(".//{*}Spectral_Information"):
            if (centre := element.find(".//{*}CENTRAL")) is not None:
                wavelengths[_band(metadata, element.get("bandId"))] = _number(metadata, centre)
    elif level and top.suffix.upper() == ".SAFE":
        # Every product since baseline 04.00 is stored 1,000 higher, to hold values just below 0.
        divisor, offsets = 10_000.0, dict.fromkeys(names, -1000.0 if int(level[2]) >= 400 else 0.0)
        scaling = f"Values are {quantity}, scaled as for the processing baseline N{level[2]} in its name."
    else:
        divisor, offsets, quantity = 1.0, dict.fromkeys(names, 0.0), None
        scaling = "Values are as stored, since there is no MTD_MSIL2A.xml to give their scale and offset."
    bands = {
        name: Band(name, wavelengths[name], None, 1 / divisor, offsets[name] / divisor) for name in names
    }
    start = "" if root is None else root.findtext(".//{*}PRODUCT_START_TIME", "")
    date = date_in(f"{start} {scene} {top.name}")
    return Product(scene or top.name, "Sentinel-2", layers, bands, SCL, quantity, scaling, date, metadata)


def _top(image: Path) -> Path:
    """The product's own folder, above the ones that sort its images."""
    folder = image.parent
    while re.fullmatch(r"R[126]0m|IMG_DATA|GRANULE", folder.name) or folder.parent.name == "GRANULE":
        folder = folder.parent
    return folder


def _metadata(folder: Path, scene: str) -> tuple[Path | None, Element | None]:
    """The metadata file and its content. In a folder of several scenes, its date says whose it is."""
    for path in sorted(folder.glob("*MTD_MSIL[12][AC].xml")):
        root = parse_xml(path)
        dates = {date_in(scene), date_in(root.findtext(".//{*}PRODUCT_START_TIME", ""))} - {None}
        if len(dates) < 2 or folder.suffix.upper() == ".SAFE":
            return path, root
    return None, None


def _number(path: Path, element: Element) -> float:
    try:
        if math.isfinite(value := float(element.text or "")):
            return value
    except ValueError:
        pass
    raise ValueError(f"{path.name} has {element.text!r} as its {element.tag}, which must be a number")


def _band(path: Path, number: str | None) -> str:
    names = {str(at): name for at, name in enumerate(_WAVELENGTHS)}
    if number not in names:
        raise ValueError(f"{path.name} describes the band numbered {number!r}; Sentinel-2 has 0 to 12")
    return names[number]


def _scale(path: Path, root: Element, names: list[str]) -> tuple[float, dict[str, float]]:
    """Reflectance is (stored + offset) / divisor. Products from before baseline 04.00 list no offsets."""
    tags = ("BOA_QUANTIFICATION_VALUE", "L2A_BOA_QUANTIFICATION_VALUE", "QUANTIFICATION_VALUE")
    divisors = [_number(path, element) for tag in tags for element in root.iterfind(f".//{{*}}{tag}")]
    if not divisors or divisors[0] <= 0:
        raise ValueError(f"{path.name} has no BOA_QUANTIFICATION_VALUE above 0; it may be damaged")
    offsets = {
        _band(path, element.get("band_id")): _number(path, element)
        for tag in ("BOA_ADD_OFFSET", "RADIO_ADD_OFFSET")
        for element in root.iterfind(f".//{{*}}{tag}")
    }
    if offsets and (absent := [name for name in names if name not in offsets]):
        raise ValueError(f"{path.name} gives offsets, but none for {', '.join(absent)}; it may be damaged")
    return divisors[0], offsets or dict.fromkeys(names, 0.0)
