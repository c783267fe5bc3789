import matplotlib
import numpy as np
import pytest
from PIL import Image, ImageCms
from scipy.spatial.distance import cdist, pdist

from mixmod.plot import colours


def cielab(rgb):
    """By Little CMS, in another colour space than the one the palette is chosen in."""
    image = Image.fromarray(np.rint(np.asarray(rgb)[None] * 255).astype(np.uint8))
    converted = ImageCms.profileToProfile(
        image, ImageCms.createProfile("sRGB"), ImageCms.createProfile("LAB"), outputMode="LAB"
    )
    stored = np.asarray(converted)[0]
    return np.column_stack([stored[:, 0] / 2.55, stored[:, 1:].view(np.int8)])


def test_twenty_colours_are_further_apart_than_matplotlibs_twenty():
    ours, theirs = cielab(colours(20)), cielab(matplotlib.colormaps["tab20"].colors)
    assert pdist(ours).min() > max(20, pdist(theirs).min())
    assert cdist(ours, cielab([[1, 1, 1], [0, 0, 0]])).min() > 20


def test_a_cluster_keeps_its_colour_however_many_there_are():
    many = colours(10_000)
    assert len(np.unique(many, axis=0)) == 10_000
    for count in (1, 7, 20, 300):
        np.testing.assert_array_equal(colours(count), many[:count])


def test_a_count_that_is_not_positive_is_refused():
    with pytest.raises(ValueError, match="n_clusters"):
        colours(0)
