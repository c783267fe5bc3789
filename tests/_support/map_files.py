"""Reading back the maps that were written."""

import numpy as np
import rasterio
from sklearn.metrics import adjusted_rand_score


def layer(path):
    with rasterio.open(path) as file:
        return file.read(1)


def agrees(path, truth):
    found = layer(path)
    return np.array_equal(found == 255, truth < 0) and adjusted_rand_score(truth.ravel(), found.ravel()) == 1
