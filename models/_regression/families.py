"""The families that `Regression` takes, by name."""

from mixmod.models._regression.counts import BinomialCounts, NegativeBinomialCounts, PoissonCounts
from mixmod.models._regression.family import Family
from mixmod.models._regression.measurements import GammaErrors, GaussianErrors, StudentErrors

FAMILIES: dict[str, type[Family]] = {
    "gaussian": GaussianErrors,
    "t": StudentErrors,
    "poisson": PoissonCounts,
    "binomial": BinomialCounts,
    "negative_binomial": NegativeBinomialCounts,
    "gamma": GammaErrors,
}
