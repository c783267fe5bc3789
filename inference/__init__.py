"""Algorithms, which work with any component through `Problem`."""

import sys
from typing import TYPE_CHECKING

from mixmod._core.front_door import on_first_use
from mixmod.extend import (
    Algorithm,
    Aligner,
    Expectation,
    FitFailure,
    Model,
    Problem,
    Result,
    Specification,
    State,
)
from mixmod.inference.aecm import AECM
from mixmod.inference.cem import CEM
from mixmod.inference.em import EM
from mixmod.inference.nuts import NUTS
from mixmod.inference.online_em import OnlineEM
from mixmod.inference.sem import SEM
from mixmod.inference.semisem import SemiSEM
from mixmod.inference.splitting import Splitting
from mixmod.inference.svi import SVI

if TYPE_CHECKING:
    from mixmod.estimators import Consensus, Search, bootstrap

__all__ = [
    "AECM",
    "CEM",
    "EM",
    "NUTS",
    "SEM",
    "SVI",
    "Algorithm",
    "Aligner",
    "Consensus",
    "Expectation",
    "FitFailure",
    "Model",
    "OnlineEM",
    "Problem",
    "Result",
    "Search",
    "SemiSEM",
    "Specification",
    "Splitting",
    "State",
    "bootstrap",
]

# These estimators were released under this package, and two of them under modules of their own.
__getattr__ = on_first_use(__name__, dict.fromkeys(("Consensus", "Search", "bootstrap"), "mixmod.estimators"))
sys.modules[f"{__name__}.search"] = sys.modules[f"{__name__}.consensus"] = sys.modules[__name__]
