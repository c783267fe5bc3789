"""One suite over every component and structure. A new family joins by adding a line to CASES."""

import densities
import pytest
from families import CASES as TABLE_CASES
from processes import CASES as SERIES_CASES
from synthetic import blobs

from mixmod.models import FactorAnalyser, Factors, Gaussian, SpatialMedian, StudentT
from mixmod.testing import check_component

EIGEN = ["EII", "VII", "EEI", "VEI", "EVI", "VVI", "EEE", "VEE", "EVE", "VVE", "EEV", "VEV", "EVV", "VVV"]
FACTOR = ["CCC", "CCU", "CUC", "CUU", "UCC", "UCU", "UUC", "UUU", "CCUU", "CUCU", "UCUU", "UUCU"]
STRUCTURES = EIGEN + [Factors(2, name) for name in FACTOR]
DFS = ("free", "shared", 5.0)

LIGHT, HEAVY = blobs(200, 5)[0], blobs(200, 5, df=6)[0]

CASES = [
    *((Gaussian(name), LIGHT, densities.elliptical) for name in EIGEN),
    *((FactorAnalyser(2, name), LIGHT, densities.elliptical) for name in FACTOR),
    *((StudentT(each, DFS[i % 3]), HEAVY, densities.elliptical) for i, each in enumerate(STRUCTURES)),
    (SpatialMedian(), blobs(200, 2)[0], densities.spatial_median),
    *TABLE_CASES,
    *SERIES_CASES,
]


@pytest.mark.parametrize(
    ("component", "X", "reference"), CASES, ids=["".join(repr(case[0]).split()) for case in CASES]
)
def test_component_conforms(component, X, reference):
    check_component(component, X, reference=reference)
