"""Estimators: they take the user's data, fit one mixture or many, and keep the result."""

from mixmod.estimators._bootstrap import bootstrap
from mixmod.estimators._consensus.consensus import Consensus
from mixmod.estimators._discriminant import Discriminant
from mixmod.estimators._likelihood_ratio import likelihood_ratio_test
from mixmod.estimators._mixture import Mixture
from mixmod.estimators._search.search import Search

__all__ = ["Consensus", "Discriminant", "Mixture", "Search", "bootstrap", "likelihood_ratio_test"]
