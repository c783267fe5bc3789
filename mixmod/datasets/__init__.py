"""Three small, real data sets for examples. CREDITS.md, beside this file, gives sources and licences."""

from importlib.resources import files
from typing import NamedTuple

import numpy as np
import pandas as pd

__all__ = ["Scene", "load_indian_pines", "load_iris", "load_penguins"]


class Scene(NamedTuple):
    """A hyperspectral image with its ground reference.

    Attributes:
        cube: (rows, columns, bands) sensor counts.
        truth: (rows, columns) classes, with 0 for unlabelled.
        wavelengths: (bands,) in nanometres.
    """

    cube: np.ndarray
    truth: np.ndarray
    wavelengths: np.ndarray


def load_indian_pines() -> Scene:
    """An 80 × 80 × 200 crop of the AVIRIS scene of farmland in Indiana, taken on 12 June 1992.

    The image and its ground reference are by Baumgardner, Biehl and Landgrebe (Purdue University,
    doi:10.4231/R7RX991C), under CC BY 3.0.
    """
    with files(__name__).joinpath("indian_pines.npz").open("rb") as file, np.load(file) as arrays:
        return Scene(arrays["cube"], arrays["truth"], arrays["wavelengths"])


def load_penguins() -> pd.DataFrame:
    """344 Antarctic penguins, with text columns and missing cells.

    Collected by Gorman, Williams and Fraser at Palmer Station, and prepared by Horst, Hill and Gorman; CC0.
    """
    with files(__name__).joinpath("penguins.csv").open("rb") as file:
        return pd.read_csv(file)


def load_iris() -> pd.DataFrame:
    """Anderson's 150 irises, from scikit-learn: four measurements in centimetres, and ``species``."""
    from sklearn import datasets

    iris = datasets.load_iris()
    names = ["sepal_length", "sepal_width", "petal_length", "petal_width"]
    return pd.DataFrame(iris.data, columns=names).assign(species=iris.target_names[iris.target])
