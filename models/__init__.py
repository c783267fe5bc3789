"""Component distributions. Each describes all K clusters, and works with any algorithm."""

from importlib import import_module
from typing import Any

from mixmod.models._covariance.factors import Factors
from mixmod.models.factor_analyser import FactorAnalyser
from mixmod.models.gaussian import Gaussian
from mixmod.models.student_t import StudentT

__all__ = ["FactorAnalyser", "Factors", "Gaussian", "StudentT"]

_HOMES = {
    "Poisson": "poisson",
    "Categorical": "categorical",
    "Gamma": "gamma",
    "Product": "product",
    "FromDistribution": "from_distribution",
    "SpatialMedian": "spatial_median",
    "GaussianProcess": "gaussian_process",
    "BlockDiagonal": "_covariance.block_diagonal",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"mixmod.models.{_HOMES[name]}"), name)
    raise AttributeError(name)
