"""The section on what depends on covariates: a regression's lines, and a logit's weights."""

from functools import partial

from mixmod import plot
from mixmod._describe.layout import column_label
from mixmod.estimators._inspection import is_mixture, mixture_of
from mixmod.estimators._state import fit_of
from mixmod.plot._covariates import trials_column
from mixmod.report._figures import HALF, picture
from mixmod.report._findings import Findings
from mixmod.report._results import Part, Section, first_of

_MOST_PICTURES = 8


def section(found: Findings) -> Section:
    heading = "Covariates"
    if (
        not is_mixture(found.fit)
        or (given := (mixture := mixture_of(found.fit)).component_.columns.covariates) is None
    ):
        return Section(heading, [])
    component, shared = mixture.component_, {"X": found.rows, "cluster_names": found.names}
    columns = component.columns
    own = component.conditions_on([*columns.names, *given.names]) if found.rows is not None else ()
    responses = [name for name in component.responses() if columns.levels[columns.names.index(name)] is None]
    pairs = [
        (response, covariate)
        for response in responses
        for covariate in own
        if covariate != trials_column(fit_of(mixture), response)
    ]
    lines = [
        picture(
            partial(
                plot.regressions,
                mixture,
                response=response,
                covariate=covariate,
                labels=found.labels,
                **shared,
            ),
            f"The rows in their clusters' colours, and each cluster's expected {column_label(response)}.",
        )
        for response, covariate in pairs[:_MOST_PICTURES]
    ]
    weighting = mixture.mixing_.given.names
    weights = [
        picture(
            partial(plot.weights, mixture, covariate=covariate, **shared),
            f"How likely each cluster is for a row, given its {column_label(covariate)}.",
            (HALF, 3.0),
        )
        for covariate in weighting[:_MOST_PICTURES]
    ]
    parts = [
        *first_of(len(pairs), _MOST_PICTURES, "pairs of a response and a covariate"),
        Part(pictures=lines),
    ]
    others = [*first_of(len(weighting), _MOST_PICTURES, "covariates of the weights"), Part(pictures=weights)]
    return Section(heading, parts * bool(lines) + others * bool(weights))
