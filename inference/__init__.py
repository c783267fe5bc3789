"""Algorithms. Each works with any component, through `Problem`."""

from importlib import import_module
from typing import Any

from mixmod._core.algorithm import Algorithm, Result, State
from mixmod._core.posterior import Model
from mixmod._core.problem import Expectation, Problem
from mixmod.inference.aecm import AECM
from mixmod.inference.cem import CEM
from mixmod.inference.em import EM
from mixmod.inference.online_em import OnlineEM

__all__ = ["AECM", "CEM", "EM", "Algorithm", "Expectation", "Model", "OnlineEM", "Problem", "Result", "State"]

_HOMES = {
    "SEM": "sem",
    "SemiSEM": "semisem",
    "SVI": "svi",
    "NUTS": "nuts",
    "Splitting": "splitting",
    "Search": "search",
    "Consensus": "consensus",
    "bootstrap": "_bootstrap",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"mixmod.inference.{_HOMES[name]}"), name)
    raise AttributeError(name)
