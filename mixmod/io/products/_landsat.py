"""Landsat Collection 2, at Level 2 or Level 1."""

import json
import math
import re
from pathlib import Path

from mixmod.io._dates import date_in
from mixmod.io._paths import parse_xml, reading
from mixmod.io.products._product import SURFACE, TOP_OF_ATMOSPHERE, Product
from mixmod.io.rasters._quality import QA_PIXEL
from mixmod.io.rasters._sources import Band

LAYER = re.compile(
    r"(?:(?P<scene>.*?)[_.-])??(?P<layer>S[RT]_[A-Z\d_]+|QA_[A-Z]+|B\d\d?(?:_VCID_\d)?|[SV][AZ]A)",
    re.IGNORECASE,
)
_COLLECTION_2 = re.compile(r"L[COTE]0\d_L([12])[A-Z]{2}_\d{6}_\d{8}_\d{8}_02_", re.IGNORECASE)
# The middle of each reflective band, in nanometres. The panchromatic and cirrus bands are not among them.
_OLI = {1: 443.0, 2: 482.0, 3: 561.5, 4: 654.5, 5: 865.0, 6: 1608.5, 7: 2200.5}
_TM = {1: 485.0, 2: 560.0, 3: 660.0, 4: 830.0, 5: 1650.0, 7: 2215.0}
_WAVELENGTHS = {4: _TM, 5: _TM, 7: _TM | {4: 835.0}, 8: _OLI, 9: _OLI}
_LEVEL_2_SCALE, _LEVEL_2_OFFSET = 2.75e-5, -0.2


def landsat(scene: str, layers: dict[str, list[Path]], whole_folder: bool) -> Product | None:
    """The product that these layers are of, if QA_PIXEL is among them or they fill a product's folder."""
    folder = next(iter(layers.values()))[0].parent
    identifier = _COLLECTION_2.match(scene)
    if not (QA_PIXEL.name in layers or (whole_folder and identifier)):
        return None
    candidates = (sorted(folder.glob(f"*MTL.{ending}")) for ending in ("txt", "xml", "json", "TXT"))
    metadata = next((path for found in candidates for path in found if _describes(path, scene)), None)
    groups = _read_metadata(metadata) if metadata else {}
    facts = {key: value for group in groups.values() for key, value in group.items()}
    craft = re.match(r"(?:LANDSAT_|L[COTE]0)(\d)", facts.get("SPACECRAFT_ID", scene or folder.name).upper())
    wavelengths = _WAVELENGTHS.get(int(craft[1]), {}) if craft else {}
    level_2 = any(re.fullmatch(r"SR_B\d", name) for name in layers)
    numbers = [n for n in wavelengths or range(1, 8) if f"{'SR_' * level_2}B{n}" in layers]
    if not numbers:
        return None

    quantity: str | None = SURFACE if level_2 else TOP_OF_ATMOSPHERE
    if metadata:
        scales = {number: _scale(metadata, groups, facts, number, level_2) for number in numbers}
        scaling = f"Values are {quantity}, scaled as {metadata.name} says."
    elif identifier and level_2:
        scales = dict.fromkeys(numbers, (_LEVEL_2_SCALE, _LEVEL_2_OFFSET))
        scaling = f"Values are {quantity}, by the scale and offset of all Collection 2 Level-2 products."
    else:
        scales, quantity = dict.fromkeys(numbers, (1.0, 0.0)), None
        scaling = "Values are as stored, since no MTL file says how to scale them."
    bands = {f"{'SR_' * level_2}B{n}": Band(f"B{n}", wavelengths.get(n), None, *scales[n]) for n in numbers}
    date = date_in(f"{facts.get('DATE_ACQUIRED', '')} {scene} {folder.name}")
    mission = f"Landsat {craft[1]}" if craft else "Landsat"
    return Product(scene or folder.name, mission, layers, bands, QA_PIXEL, quantity, scaling, date, metadata)


def _describes(metadata: Path, scene: str) -> bool:
    return not scene or metadata.stem.upper() in (f"{scene}_MTL".upper(), "MTL")


def _read_metadata(path: Path) -> dict[str, dict[str, str]]:
    """Values by group, since Level 1 and Level 2 use the same keys for different scales."""
    if path.suffix == ".xml":
        return {group.tag: {each.tag: each.text or "" for each in group} for group in parse_xml(path)}
    with reading(path, "Landsat metadata"):
        text = path.read_text(encoding="utf-8-sig")
        if path.suffix == ".json":
            (content,) = json.loads(text).values()
            return {name: {key: str(each) for key, each in group.items()} for name, group in content.items()}
    groups: dict[str, dict[str, str]] = {}
    current = ""
    for key, value in re.findall(r'^\s*(\w+) *= *"?(.*?)"?\s*$', text, re.MULTILINE):
        current = value if key == "GROUP" else current
        groups.setdefault(current, {})[key] = value
    return groups


def _scale(
    path: Path, groups: dict[str, dict[str, str]], facts: dict[str, str], number: int, level_2: bool
) -> tuple[float, float]:
    name = "LEVEL2_SURFACE_REFLECTANCE_PARAMETERS" if level_2 else "LEVEL1_RADIOMETRIC_RESCALING"
    # A file that was cut down may have lost its groups.
    group = groups.get(name, {} if any(each.startswith("LEVEL") for each in groups) else facts)

    def value(owner: dict[str, str], key: str) -> float:
        try:
            if math.isfinite(found := float(owner.get(key, ""))):
                return found
        except ValueError:
            pass
        raise ValueError(f"{path.name} has no number for {key}, which band {number} needs; it may be damaged")

    # Level 1 leaves the correction for the height of the sun to its reader.
    sun = 1.0 if level_2 else math.sin(math.radians(value(facts, "SUN_ELEVATION")))
    if sun <= 0:
        raise ValueError(f"{path.name} describes a scene taken at night, which has no reflectance")
    return (
        value(group, f"REFLECTANCE_MULT_BAND_{number}") / sun,
        value(group, f"REFLECTANCE_ADD_BAND_{number}") / sun,
    )
