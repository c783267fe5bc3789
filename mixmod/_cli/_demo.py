"""The input of ``mixmod demo``: a scene, a few marked patches, and a ground reference to score by."""

from pathlib import Path

import numpy as np

from mixmod import datasets
from mixmod._cli._flags import Fit
from mixmod._cli._images import ImageJob
from mixmod._cli._overlays import Overlays
from mixmod.io import Raster
from mixmod.report._reference import Reference

_SIDE = 5
#: Each class's number in the reference, its name, and the top left corners of its patches. The mown pasture
#: has only 14 pixels, and stands for a class that nobody thought of marking.
_CLASSES = [
    (1, "alfalfa", [(3, 66)]),
    (2, "corn, no till", [(0, 9), (11, 48)]),
    (3, "corn, minimum till", [(63, 6)]),
    (5, "pasture", [(54, 20)]),
    (6, "grass and trees", [(0, 0), (40, 31), (38, 59)]),
    (10, "soybean, no till", [(0, 58), (72, 6)]),
    (11, "soybean, minimum till", [(1, 26), (22, 6), (20, 28), (40, 10)]),
    (13, "wheat", [(53, 6)]),
    (14, "woods", [(56, 60), (64, 70)]),
    (7, "mown pasture", []),
]
_DESCRIPTION = (
    "Indian Pines is farmland in Indiana, seen by AVIRIS on 12 June 1992. This crop has 80×80 pixels and 200 "
    "bands. Image and ground reference: Baumgardner, Biehl and Landgrebe, Purdue University "
    "(doi:10.4231/R7RX991C), CC BY 3.0."
)


def demo_job(out: Path) -> tuple[ImageJob, Fit]:
    scene = datasets.load_indian_pines()
    raster = Raster(scene.cube, name="indian_pines", wavelengths=scene.wavelengths, wavelength_units="nm")
    truth, is_marked = np.zeros(scene.truth.shape, np.int32), np.zeros(scene.truth.shape, bool)
    for number, (theirs, _, corners) in enumerate(_CLASSES, 1):
        own = scene.truth == theirs
        truth[own] = number
        for top, left in corners:
            patch = np.s_[top : top + _SIDE, left : left + _SIDE]
            is_marked[patch] |= own[patch]
    n_patches = sum(len(corners) for *_, corners in _CLASSES)
    fact = (
        f"{n_patches} patches of up to {_SIDE}×{_SIDE} pixels, cut from the ground reference. Nearly every "
        "field has one, so the map would be less accurate on fields that have none"
    )
    overlays = Overlays(
        masks=[None],
        marks=[truth * is_marked],
        names=[name for _, name, corners in _CLASSES if corners],
        reference=Reference([truth], [name for _, name, _ in _CLASSES]),
        facts=[("marks", fact)],
    )
    # The number of clusters is that of the marks, which no flag names here.
    flags = Fit(inputs=[], out=out, clusters=str(len(overlays.names)), smooth=True)
    return ImageJob([raster], _DESCRIPTION, overlays, flags), flags
