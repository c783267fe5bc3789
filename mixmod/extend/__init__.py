"""All that it takes to write a component, a mixing or an algorithm.

The built-in families and algorithms are written on these names, so any of them serves as an example.
"""

from mixmod._core.contract.batch import Batch
from mixmod._core.contract.columns import Columns, positions_of
from mixmod._core.contract.component import (
    Ability,
    Component,
    Finding,
    Scores,
    Starter,
    TooFewRows,
    defines,
    too_few_rows,
)
from mixmod._core.contract.gradient import ascend
from mixmod._core.contract.mixing import Mixing
from mixmod._core.contract.model import Model
from mixmod._core.contract.priors import Prior
from mixmod._core.contract.shortcuts import BlockSums, FusedPass, QuickPoint, QuickSteps
from mixmod._core.contract.statistics import Parameters, Rows, Statistics, add_statistics
from mixmod._core.data.survey import draw_copies
from mixmod._core.engine.algorithm import Algorithm
from mixmod._core.engine.assignment import FitFailure
from mixmod._core.engine.draws import Aligner, Draws, mean_of_draws, stack_draws
from mixmod._core.engine.e_step import Expectation
from mixmod._core.engine.failures import NUMERICAL_FAILURES, Failures
from mixmod._core.engine.problem import Problem
from mixmod._core.engine.runs import Result, State
from mixmod._core.engine.sites import Sites
from mixmod._core.engine.specification import Specification
from mixmod._core.errors import Advice, Option, check_integer, check_number, listing
from mixmod._core.persistent import Persistent

__all__ = [
    "NUMERICAL_FAILURES",
    "Ability",
    "Advice",
    "Algorithm",
    "Aligner",
    "Batch",
    "BlockSums",
    "Columns",
    "Component",
    "Draws",
    "Expectation",
    "Failures",
    "Finding",
    "FitFailure",
    "FusedPass",
    "Mixing",
    "Model",
    "Option",
    "Parameters",
    "Persistent",
    "Prior",
    "Problem",
    "QuickPoint",
    "QuickSteps",
    "Result",
    "Rows",
    "Scores",
    "Sites",
    "Specification",
    "Starter",
    "State",
    "Statistics",
    "TooFewRows",
    "add_statistics",
    "ascend",
    "check_integer",
    "check_number",
    "defines",
    "draw_copies",
    "listing",
    "mean_of_draws",
    "positions_of",
    "stack_draws",
    "too_few_rows",
]
