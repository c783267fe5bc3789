"""The quality layers of satellite products, which say where a pixel is fill, cloud or shadow."""

import re
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Quality:
    """How to decode one kind of layer. ``fill`` and ``cloud`` list its bits, or else its classes."""

    name: str
    bitwise: bool
    fill: tuple[int, ...]
    cloud: tuple[int, ...]

    def hidden(self, values: np.ndarray, keep_clouds: bool = False) -> np.ndarray:
        """True where a pixel is not to be used, which includes where the layer itself is missing."""
        codes = np.ma.getdata(values)
        missing = np.ma.getmaskarray(values)
        if codes.dtype.kind == "f":
            missing = missing | ~np.isfinite(codes)
            codes = np.where(missing, 0, codes)
        wanted = self.fill if keep_clouds else self.fill + self.cloud
        if self.bitwise:
            return missing | ((codes.astype(np.uint16, copy=False) & sum(1 << bit for bit in wanted)) != 0)
        return missing | np.isin(codes, wanted)

    def describe(self, keep_clouds: bool = False) -> str:
        wanted = sorted(self.fill if keep_clouds else self.fill + self.cloud)
        kind = ("bit", "bits") if self.bitwise else ("class", "classes")
        codes = f"{self.name} {kind[len(wanted) > 1]} {', '.join(map(str, wanted))}"
        if keep_clouds:
            return f"Fill is masked by {codes}; clouds are kept."
        return f"Fill, cloud and shadow are masked by {codes}."


# Landsat Collection 2. Bit 0 is fill, 1 dilated cloud, 2 cirrus, 3 cloud and 4 cloud shadow.
QA_PIXEL = Quality("QA_PIXEL", True, (0,), (1, 2, 3, 4))
# Sentinel-2 L2A. Class 0 is no data, 1 saturated or defective, 3 cloud shadow, 8 and 9 cloud, 10 cirrus.
SCL = Quality("SCL", False, (0, 1), (3, 8, 9, 10))


def quality_called(name: str) -> Quality | None:
    """The kind of quality layer that a file, band or variable is named as."""
    for quality in (QA_PIXEL, SCL):
        if re.search(rf"(^|[_. -]){quality.name}($|[_. -])", name, re.IGNORECASE):
            return quality
    return None
