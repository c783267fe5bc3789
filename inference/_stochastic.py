"""What SEM and SemiSEM share: the start, the chain, its average, and the draws for intervals."""

from collections import Counter
from dataclasses import replace

import numpy as np

from mixmod.extend import (
    NUMERICAL_FAILURES,
    Algorithm,
    Aligner,
    Expectation,
    Finding,
    Model,
    Problem,
    Result,
    State,
    check_integer,
    listing,
    mean_of_draws,
    stack_draws,
)
from mixmod.inference._resampling import Resampler, check_room, collect, count_faults
from mixmod.inference.em import EM

_ATTEMPTS = 10  # Draws that one iteration may try before it leaves the model as it is.
_AUTO_DRAWS = (40, 200)  # A 95% interval needs 39.


class StochasticEM(Algorithm):
    """EM whose E-step draws some of what is unknown. A subclass says which, in `_draw`."""

    needs_counts = True

    def __init__(self, n_iter: int = 200, *, burn_in: int = 50, n_draws: int | str = "auto") -> None:
        self.n_iter = n_iter
        self.burn_in = burn_in
        self.n_draws = n_draws

    def _draw(self, problem: Problem, model: Model) -> Expectation:
        raise NotImplementedError

    def init(self, problem: Problem, model: Model | None = None) -> State:
        """A stochastic E-step at ``model``, by default the problem's first start."""
        model = problem.starts()[0] if model is None else model
        # A fault that the start has already is no reason to refuse a draw.
        faults = _faults(problem, problem.expect(model), model)
        return State(self._draw(problem, model), {"faults": faults, "starved": Counter()})

    def step(self, problem: Problem, state: State) -> State:
        """An M-step on the last draw, then a new draw. One that would collapse a cluster is made again."""
        drawn, starved = state.expectation, set()
        for _ in range(_ATTEMPTS):
            try:
                model = problem.maximise(drawn)
                if _faults(problem, drawn, model) <= state.memory["faults"]:
                    drawn = self._draw(problem, model)
                    break
            except NUMERICAL_FAILURES:
                pass
            starved.add(int(drawn.counts.argmin()))
            drawn = self._draw(problem, state.model)
        return State(drawn, {**state.memory, "starved": state.memory["starved"] + Counter(starved)})

    def check(self, problem: Problem) -> None:
        super().check(problem)
        check_integer("n_iter", self.n_iter)
        check_integer("burn_in", self.burn_in, 0)
        if self._draw_limits[0] == 1:
            raise ValueError("n_draws=1 gives no interval; use 0 for none, or hundreds")
        has_gaps = problem.component.columns.count.min() < problem.total_weight * (1 - 1e-12)
        if has_gaps and (reason := problem.component.lacks("sample")):
            raise ValueError(f"{type(self).__name__} cannot draw the missing cells: {reason}")

    def solve(self, problem: Problem) -> Result:
        """Start from the best of some EM runs, run the chain, then resample for intervals."""
        start = EM(tol=1e-5, max_iter=50).solve(problem).state
        check_room(start.model, self.n_iter + self._draw_limits[1], "lower n_iter and n_draws, or use EM")
        result = self.run(problem, start.model)
        shortfall = start.objective - result.state.objective
        # One point of a chain lies up to about this far below the maximum, and an average much less.
        if shortfall > 2 + problem.component.n_parameters(start.model.parameters) / 2:
            message = (
                f"the chain's average has a log-likelihood {shortfall:.3g} below the EM fit it started "
                "from, so it has drifted; try fewer clusters, or use EM"
            )
            result.findings.append(Finding(message))
        return self._with_draws(problem, result, start.model) if self.n_draws else result

    def run(self, problem: Problem, model: Model) -> Result:
        """The chain from one model. Its result is the average after the burn-in."""
        state, length = self.init(problem, model), self.burn_in + self.n_iter
        history: list[float] = []
        kept: list[Model] = []
        while len(history) < length:
            state = self.step(problem, state)
            history.append(state.objective)
            if len(history) > self.burn_in:
                kept.append(state.model)
            problem.report(type(self).__name__, state.model, history, length)
        # The chain may have left its start for a better mode, so its own best point is the reference.
        reference = Aligner(problem, model)(kept[int(np.argmax(history[self.burn_in :]))])
        chain = stack_draws(list(map(Aligner(problem, reference), kept)))
        estimate = problem.expect(mean_of_draws(problem.specification, chain))
        findings = problem.diagnose(estimate)
        if starved := state.memory["starved"]:
            message = (
                f"cluster(s) {listing(sorted(starved))} drew too few rows to be estimated, in up to "
                f"{max(starved.values())} of {length} iterations, which were drawn again; try fewer clusters"
            )
            findings.append(Finding(message))
        settled = not _is_climbing(history[self.burn_in :])
        if not settled:
            findings.append(Finding("the chain was still climbing after its burn-in; raise burn_in"))
        return Result(State(estimate), history, settled, findings, {"chain_": chain})

    @property
    def _draw_limits(self) -> tuple[int, int]:
        """The fewest and the most refits."""
        if self.n_draws == "auto":
            return _AUTO_DRAWS
        count = check_integer("n_draws, unless it is 'auto',", self.n_draws, 0)
        return count, count

    def _with_draws(self, problem: Problem, result: Result, start: Model) -> Result:
        """The chain's own spread will not do: it reflects what is missing, not how few the rows are."""
        # A chain can lose a rare level for good, and no refit could leave a probability of zero.
        # A tenth of the way back to the EM fit, they can.
        estimate = result.state.model
        origin = mean_of_draws(
            problem.specification, stack_draws([estimate] * 9 + [Aligner(problem, estimate)(start)])
        )
        resample, replicates = Resampler(problem, EM(), origin), []
        fewest, most = self._draw_limits
        for done, seed in enumerate(problem.rng.integers(2**63, size=most).tolist(), 1):
            problem.announce(f"refit {done}", done, most, estimate)
            replicates.append(resample(seed))
            if done >= fewest and resample.n_steps >= len(result.history):
                break
        draws, findings = collect(replicates)
        extras = result.extras if draws is None else {**result.extras, "draws_": draws}
        return replace(result, findings=result.findings + findings, extras=extras)


def _faults(problem: Problem, expectation: Expectation, model: Model) -> int:
    """The clusters that these statistics leave empty, or collapsed at ``model``."""
    findings = problem.component.diagnose(model.parameters, expectation.statistics)
    return len(problem.empty_clusters(expectation)) + count_faults(findings)


def _is_climbing(objectives: list[float]) -> bool:
    """Whether the second half lies above the first, by more than it wanders."""
    if len(objectives) < 20:
        return False
    early, late = np.array_split(np.array(objectives), 2)
    return bool(late.mean() - early.mean() > 1 + 2 * late.std())
