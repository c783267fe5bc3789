"""Learning from held-out marks how far smoothing is to be trusted.

It lifts a map of crop fields, and spoils one whose classes change from pixel to pixel.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from mixmod.images._edges import LEAST_PROBABILITY, Blend, halo_for, surroundings
from mixmod.images._folds import N_FOLDS, pooling_weights
from mixmod.images._layers import Layers

#: The powers of the surroundings, of the pixel's own probabilities, and of one over the classes' priors.
_FIRST_POWERS = np.array([0.5, 1.0, 0.25])
_CELL = 448  # The side of the squares in which marks are taken together.
_MOST_PIXELS = 2**19

#: From an image and two (line, column) corners to that rectangle's probabilities and `ties`, as new arrays.
Cropper = Callable[[Layers, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


class Marked(NamedTuple):
    """The marked pixels, in rising order.

    Attributes:
        places: (n, 3) the image, line and column of each.
        labels, patches, folds: (n,) its class, its patch and its fold.
        scored: (m,) the positions, among the n, of those that were held out.
        probabilities: (m, K) what the classifier said of them then.
    """

    places: np.ndarray
    labels: np.ndarray
    patches: np.ndarray
    folds: np.ndarray
    scored: np.ndarray
    probabilities: np.ndarray


def first_blend(priors: np.ndarray) -> Blend:
    """The blend for a calibrated classifier with these (K,) priors, before any marks are held out."""
    return _blend(_FIRST_POWERS, priors)


def _blend(powers: np.ndarray, priors: np.ndarray) -> Blend:
    return Blend(float(powers[0]), float(powers[1]), (priors.min() / priors) ** powers[2])


def calibrated(
    crop: Cropper, images: Sequence[Layers], marked: Marked, priors: np.ndarray, strength: float
) -> tuple[Blend, np.ndarray]:
    """The blend that best predicts held-out marks, and its (m, K) probabilities of those.

    Each fold is smoothed with only the other patches marked. In large images this is done around some of
    the marks, and the rest are left with NaN.
    """
    around = np.full(marked.probabilities.shape, np.nan)
    for image, corner, far, own in _crops(images, marked, halo_for(strength)):
        probabilities, links = crop(images[image], corner, far)
        offsets = marked.places[:, 1:] - corner
        is_inside = (marked.places[:, 0] == image) & ((offsets >= 0) & (offsets < far - corner)).all(axis=1)
        is_shown = is_inside[marked.scored]
        probabilities[tuple(offsets[marked.scored[is_shown]].T)] = marked.probabilities[is_shown]
        for fold in range(N_FOLDS):
            # The rest of a patch that is cut among the folds would give its held-out part away.
            is_kept = is_inside & ~np.isin(marked.patches, marked.patches[marked.folds == fold])
            known = np.full(links.shape[:2], -1)
            known[tuple(offsets[is_kept].T)] = marked.labels[is_kept]
            held_out = own[marked.folds[marked.scored[own]] == fold]
            if len(held_out):
                lines = np.concatenate(list(surroundings([(probabilities, known, links)], strength)))
                around[held_out] = lines[tuple(offsets[marked.scored[held_out]].T)]
    is_seen = ~np.isnan(around[:, 0])
    own_evidence = marked.probabilities[is_seen] + LEAST_PROBABILITY
    terms = np.log([around[is_seen], own_evidence, np.broadcast_to(1 / priors, own_evidence.shape)])
    powers = pooling_weights(terms, marked.labels[marked.scored[is_seen]], None, _FIRST_POWERS)
    if is_seen.any():
        around[is_seen] = special.softmax(np.tensordot(powers, terms, 1), axis=1)
    return _blend(powers, priors), around


def _crops(
    images: Sequence[Layers], marked: Marked, halo: int
) -> Iterator[tuple[int, np.ndarray, np.ndarray, np.ndarray]]:
    """Rectangles around scored marks: an image, two opposite corners, and which marks they are for."""
    places = marked.places[marked.scored]
    cells, cell_of = np.unique(places // [1, _CELL, _CELL], axis=0, return_inverse=True)
    spent = 0
    for cell in np.random.default_rng(0).permutation(len(cells)):
        own, image = np.flatnonzero(cell_of.ravel() == cell), int(cells[cell, 0])
        corner = np.maximum(places[own, 1:].min(axis=0) - halo, 0)
        far = np.minimum(places[own, 1:].max(axis=0) + halo + 1, images[image].raster.shape[:2])
        yield image, corner, far, own
        if (spent := spent + int(np.prod(far - corner))) >= _MOST_PIXELS:
            return
