"""Algorithms, which work with any component through `Problem`, and estimators that fit many mixtures."""

from mixmod._core.algorithm import Algorithm, Result, State
from mixmod._core.posterior import Model
from mixmod._core.problem import Expectation, Problem
from mixmod.inference._bootstrap import bootstrap
from mixmod.inference.aecm import AECM
from mixmod.inference.cem import CEM
from mixmod.inference.consensus import Consensus
from mixmod.inference.em import EM
from mixmod.inference.nuts import NUTS
from mixmod.inference.online_em import OnlineEM
from mixmod.inference.search import Search
from mixmod.inference.sem import SEM
from mixmod.inference.semisem import SemiSEM
from mixmod.inference.splitting import Splitting
from mixmod.inference.svi import SVI

__all__ = [
    "AECM",
    "CEM",
    "EM",
    "NUTS",
    "SEM",
    "SVI",
    "Algorithm",
    "Consensus",
    "Expectation",
    "Model",
    "OnlineEM",
    "Problem",
    "Result",
    "Search",
    "SemiSEM",
    "Splitting",
    "State",
    "bootstrap",
]
