"""Running a candidate on small data without making a fitted `Mixture` of it, which would take longer."""

import copy
from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd

from mixmod._core.contract.component import Component, defines
from mixmod._core.data import inputs
from mixmod._core.data.table import Table
from mixmod._core.engine.numbering import without_empty_clusters
from mixmod._core.engine.problem import Problem
from mixmod._core.engine.quick_runs import offered
from mixmod._core.engine.runs import Result
from mixmod._core.reuse import reused
from mixmod._core.threads import threads_for
from mixmod.estimators._mixture import Mixture
from mixmod.estimators._preparation import prepare
from mixmod.estimators._rows import Given
from mixmod.inference.em import EM

_MOST_CELLS = 2**18
#: A component that keeps these defaults reads the same rows whatever its settings.
_READING = ("conditions_on", "modelled", "categorical", "check")
#: The settings on which the prepared rows do not depend.
_OWN = ("component", "inference", "random_state")


def small_run(candidate: Mixture, table: Table, given: Given, slack: float) -> tuple[Problem, Result] | None:
    """What `Mixture.fit` would reach, or None unless the fit is a plain one that takes `QuickSteps`.

    Candidates that differ only in the component's settings share one preparation of the rows.
    """
    component, em = candidate.component, EM() if candidate.inference is None else candidate.inference
    settings = tuple(value for name, value in vars(candidate).items() if name not in _OWN)
    extras = (
        candidate.mixing,
        candidate.priors,
        candidate.fixed,
        given.labels,
        given.constraints,
        given.groups,
    )
    if type(candidate) is not Mixture or type(em) is not EM or any(each is not None for each in extras):
        return None
    if not isinstance(component, Component) or not defines(component, "quick_steps"):
        return None
    if any(defines(component, method) for method in _READING) or not isinstance(candidate.init, str):
        return None
    if table.n_rows * len(table.names) > _MOST_CELLS or type(table.source) not in (np.ndarray, pd.DataFrame):
        return None
    if not all(isinstance(value, Hashable) for value in settings):
        return None

    # The search's own table and weights are the only ones that come here.
    prepared = reused(lambda: prepare(copy.deepcopy(candidate), table, given), (type(component), settings))
    problem = replace(
        prepared.problem,
        component=component.bind(prepared.problem.component.columns),
        rng=inputs.generator(copy.deepcopy(candidate.random_state)),
        slack=slack,
        discards_degenerate=True,
    )
    if offered(problem, problem.n_components) is None:
        return None
    em.check(problem)
    with threads_for(0):
        result = without_empty_clusters(problem, em.solve(problem))
    # The ordinary fit words whatever else there is to say.
    has_more_to_say = prepared.monitor.findings or not (result.converged or result.halted)
    return None if has_more_to_say or result.state.expectation.log_density is None else (problem, result)
