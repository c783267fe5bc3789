"""One suite over every component and structure. A new family joins by adding a line to CASES."""

import densities
import numpy as np
import pytest
from families import CASES as TABLE_CASES
from processes import CASES as SERIES_CASES
from regressions import CASES as REGRESSION_CASES
from synthetic import blobs

from mixmod.models import (
    FactorAnalyser,
    Factors,
    Gaussian,
    PointMass,
    Poisson,
    SpatialMedian,
    StudentT,
    Sum,
    Uniform,
)
from mixmod.testing import check_component

EIGEN = ["EII", "VII", "EEI", "VEI", "EVI", "VVI", "EEE", "VEE", "EVE", "VVE", "EEV", "VEV", "EVV", "VVV"]
FACTOR = ["CCC", "CCU", "CUC", "CUU", "UCC", "UCU", "UUC", "UUU", "CCUU", "CUCU", "UCUU", "UUCU"]
STRUCTURES = EIGEN + [Factors(2, name) for name in FACTOR]
DFS = ("free", "shared", 5.0)

LIGHT, HEAVY = blobs(200, 5)[0], blobs(200, 5, df=6)[0]
RNG = np.random.default_rng(0)
NOISY = np.vstack([RNG.normal(size=(120, 2)), RNG.uniform(-15, 15, (80, 2))])
INFLATED = (RNG.poisson(6, (200, 1)) * (RNG.random((200, 1)) < 0.6)).astype(float)

CASES = [
    *((Gaussian(name), LIGHT, densities.elliptical) for name in EIGEN),
    *((FactorAnalyser(2, name), LIGHT, densities.elliptical) for name in FACTOR),
    *((StudentT(each, DFS[i % 3]), HEAVY, densities.elliptical) for i, each in enumerate(STRUCTURES)),
    (SpatialMedian(), blobs(200, 2)[0], densities.spatial_median),
    *TABLE_CASES,
    *SERIES_CASES,
    *REGRESSION_CASES,
    (Sum([Gaussian(), Uniform()]), NOISY, None),
    (Sum([Poisson(), PointMass(0)]), INFLATED, None),
]


@pytest.mark.parametrize(
    ("component", "X", "reference"), CASES, ids=["".join(repr(case[0]).split()) for case in CASES]
)
def test_component_conforms(component, X, reference):
    check_component(component, X, reference=reference)
