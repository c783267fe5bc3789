"""Settling which clusters a finished run returns, and in what order."""

from dataclasses import replace

from mixmod._core.contract.component import Finding
from mixmod._core.engine.assignment import solve_links
from mixmod._core.engine.observations import Observations
from mixmod._core.engine.problem import Problem
from mixmod._core.engine.runs import Result
from mixmod._core.errors import listing


def without_empty_clusters(problem: Problem, result: Result) -> Result:
    """Drop clusters that ended with no rows, unless labels, draws, priors or fixed values need them."""
    empty = problem.empty_clusters(result.state.expectation)
    if not empty or problem.named_clusters or problem.has_constraints or result.extras or problem.knowledge:
        return result
    model = result.state.model
    expectation = problem.expect(
        problem.specification.select(model, [k for k in range(len(model)) if k not in empty])
    )
    note = (
        f"cluster(s) {listing(empty)} ended with no rows and were dropped, leaving {len(expectation.model)}"
    )
    findings = [Finding(note, degenerate=True), *problem.diagnose(expectation)]
    return replace(result, state=replace(result.state, expectation=expectation), findings=findings)


def in_order_of_marks(problem: Problem, rows: Observations, result: Result) -> Result:
    """Make cluster i that of the i-th mark. The objective is the same in any order, so a fit can drift."""
    if rows.links is None or not problem.has_constraints or problem.held_clusters:
        return result
    model, score = result.state.model, problem.specification.scorer(result.state.model)
    linked, _ = solve_links(rows.links, rows.data, score, model, "hard")
    order = None if linked is None else rows.links.order(linked.argmax(1).cpu().numpy())
    if order is None:
        return result
    expectation = problem.expect(
        problem.specification.select(model, order.tolist()), result.state.expectation.rule
    )
    extras = dict(result.extras)
    for name in {"draws_", "chain_"} & extras.keys():
        extras[name] = {key: values[:, order] for key, values in extras[name].items()}
    outdated = problem.diagnose(result.state.expectation)  # They name clusters by number.
    findings = [each for each in result.findings if each not in outdated] + problem.diagnose(expectation)
    return replace(
        result, state=replace(result.state, expectation=expectation), findings=findings, extras=extras
    )
