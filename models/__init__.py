"""Component distributions. Each describes all K clusters, and works with any algorithm."""

from typing import TYPE_CHECKING

from mixmod._core.front_door import on_first_use
from mixmod.models._covariance.block_diagonal import BlockDiagonal
from mixmod.models._covariance.factors import Factors
from mixmod.models.categorical import Categorical
from mixmod.models.factor_analyser import FactorAnalyser
from mixmod.models.from_distribution import FromDistribution
from mixmod.models.from_model import FromModel
from mixmod.models.gamma import Gamma
from mixmod.models.gaussian import Gaussian
from mixmod.models.gaussian_process import GaussianProcess
from mixmod.models.logit import Logit
from mixmod.models.point_mass import PointMass
from mixmod.models.poisson import Poisson
from mixmod.models.product import Product
from mixmod.models.regression import Regression
from mixmod.models.spatial_median import SpatialMedian
from mixmod.models.student_t import StudentT
from mixmod.models.sum import Sum
from mixmod.models.uniform import Uniform

if TYPE_CHECKING:
    from mixmod.series import Curves, process_curves

__all__ = [
    "BlockDiagonal",
    "Categorical",
    "Curves",
    "FactorAnalyser",
    "Factors",
    "FromDistribution",
    "FromModel",
    "Gamma",
    "Gaussian",
    "GaussianProcess",
    "Logit",
    "PointMass",
    "Poisson",
    "Product",
    "Regression",
    "SpatialMedian",
    "StudentT",
    "Sum",
    "Uniform",
    "process_curves",
]

# These were released under this package.
__getattr__ = on_first_use(__name__, dict.fromkeys(("Curves", "process_curves"), "mixmod.series"))
