"""What an algorithm is, and the one loop that runs them all."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from mixmod._core.contract.component import Ability, Finding
from mixmod._core.contract.model import Model
from mixmod._core.contract.shortcuts import QuickPoint, QuickSteps
from mixmod._core.engine import quick_runs
from mixmod._core.engine.failures import Failures
from mixmod._core.engine.problem import Problem
from mixmod._core.engine.runs import Result, Run, State
from mixmod._core.engine.stopping import Stopping
from mixmod._core.errors import Advice, check_integer, check_number
from mixmod._core.persistent import Persistent

_SHORT_TOL = 1e-4
_FIRST_CHECK = 16  # A run may be given up as degenerate after this many iterations, and at each doubling.
_LONG_RUNS = 4  # How many costly runs may turn out degenerate before giving up.
_CHEAP_PASS = 2**16  # In numbers handled. Up to here a pass costs little more than the calls that make it.
#: By how much, for each row, a short run may trail a rival and still be finished: if cheap, and if not.
_LEVEL, _COSTLY_LEVEL = 0.01, 0.002
_SAMPLE_TOL = 1e-6  # A sample's maximum is not the data's, so it need not be found exactly.


def is_healthy(run: Run | Result) -> bool:
    return not any(finding.degenerate for finding in run.findings)


def _rank(run: Run | Result) -> tuple[bool, float]:
    # Runs that reach one maximum differ by rounding, which must not choose the order of the clusters.
    return is_healthy(run), float(f"{run.state.objective:.10g}")


class Algorithm(Persistent):
    """The base of all algorithms. A new one writes `step`, and often nothing else.

    Args:
        tol: stop when the estimated distance from the objective to its limit is below this share
            of it. Zero runs exactly ``max_iter`` iterations.
        max_iter: the most iterations of the final run.
    """

    #: What the algorithm requires of a component; see `Component.lacks`.
    needs: tuple[Ability, ...] = ("soft",)
    #: Whether no step can lower the objective, so that a fall means rounding has taken over.
    monotone = False
    #: Whether the result depends on how many rows the weights stand for, as a test or an interval does.
    #: A fit then warns of weights that cannot be counts.
    needs_counts = False

    def __init__(self, tol: float = 1e-7, max_iter: int = 1000) -> None:
        self.tol = tol
        self.max_iter = max_iter

    def init(self, problem: Problem, model: Model | None = None) -> State:
        """The state at ``model``, by default the problem's first start."""
        return State(problem.expect(problem.starts()[0] if model is None else model))

    def step(self, problem: Problem, state: State) -> State:
        """One iteration."""
        raise NotImplementedError(f"{type(self).__name__} must define step(problem, state)")

    def quick_step(
        self, steps: QuickSteps, point: QuickPoint, memory: dict[str, Any]
    ) -> tuple[QuickPoint, dict[str, Any]]:
        """Optional: `step` again, for the small data on which a component offers its `QuickSteps`.

        It returns the next point and the next `State.memory`, which is empty at the start. A subclass
        may have changed what a step is, so this is used only for the very class that defines it.
        """
        raise NotImplementedError

    def check(self, problem: Problem) -> None:
        """Raise a ``ValueError``, before any fitting, if the settings or the combination make no sense."""
        check_number("tol", getattr(self, "tol", 0.0))
        check_integer("max_iter", getattr(self, "max_iter", 1))
        for ability in self.needs:
            if reason := problem.component.lacks(ability):
                raise ValueError(Advice(f"{type(self).__name__} cannot fit this component: ", reason))

    def solve(self, problem: Problem) -> Result:
        """A short run from each start, then the leaders to convergence. The best of those is the fit."""
        failures, starts, sample = Failures(), problem.starts(), problem.sample()
        trials = self._trials(problem, sample, starts, failures) if len(starts) > 1 else []
        if not trials:
            with failures.tolerated():
                return self.run(problem, starts[0])
            failures.raise_first()
        results: list[Result] = []

        def finish(trial: Run) -> Result:
            # Only a run that leads is reported, so that an interruption keeps the best model so far.
            lead = max((result.state.objective for result in results if is_healthy(result)), default=None)
            if sample is problem and type(self).run is Algorithm.run:
                results.append(self._finish(trial, self.tol, watched=True, lead=lead))
            else:
                results.append(self.run(problem, trial.state.model))
            return results[-1]

        if sample is problem:
            _finish_leaders(trials, finish, failures)
        else:
            for trial in self._ranked_on_sample(trials, failures)[:_LONG_RUNS]:
                with failures.tolerated():
                    if is_healthy(finish(trial)):
                        break
        if not results:
            failures.raise_first()
        best = max(results, key=_rank)
        best.findings += failures.findings()
        best.set_aside = _set_aside(best, [*results, *(trials if sample is problem else ())])
        return best

    def run(self, problem: Problem, model: Model) -> Result:
        """Iterate from one model until `tol` or `max_iter` says stop."""
        return self._finish(self._begin(problem, model), self.tol, watched=True)

    @property
    def trial_steps(self) -> int:
        """The iterations that a start gets to show its promise."""
        return 20

    def promising(self, problem: Problem) -> list[Model]:
        """The starts after short runs on a sample, best first, without the degenerate if possible."""
        starts = problem.starts()
        trials = self._trials(problem, problem.sample(), starts, Failures()) if len(starts) > 1 else []
        return [trial.state.model for trial in _best_first(trials)] or starts[:1]

    def _trials(
        self, problem: Problem, sample: Problem, starts: list[Model], failures: Failures
    ) -> list[Run]:
        """The short run of each start that does not fail, in the starts' order."""
        stopping, steps = Stopping.of(sample, _SHORT_TOL), min(self.trial_steps, self.max_iter)
        trials: list[Run] = []
        for done, model in enumerate(starts, 1):
            with failures.tolerated():
                run = self._begin(sample, model)
                while len(run.history) < steps and not (run.settled or run.fall):
                    run = self._advance(run, stopping, steps - len(run.history))
                trials.append(run)
                leader = max(trials, key=lambda trial: trial.state.objective)
                problem.announce(f"start {done} of {len(starts)}", done, len(starts), leader.state.model)
        return trials

    def _ranked_on_sample(self, trials: list[Run], failures: Failures) -> list[Run]:
        """The order in which starts get all of the data. The sample decides among those that are level."""
        ranked = _best_first(trials)
        if not _is_cheap(ranked[0].problem) and not any(_is_level(each, ranked[0]) for each in ranked[1:]):
            return ranked
        finished: dict[Run, Run] = {}

        def finish(trial: Run) -> Result:
            result = self._finish(trial, max(self.tol, _SAMPLE_TOL))
            finished[trial] = replace(trial, state=result.state)
            return result

        _finish_leaders(trials, finish, failures)
        return _best_first([finished.get(trial, trial) for trial in trials])

    def _finish(self, run: Run, tol: float, watched: bool = False, lead: float | None = None) -> Result:
        """Up to `max_iter` more iterations. If ``watched``, those that pass ``lead`` are reported."""
        problem, earlier = run.problem, len(run.history)
        stopping, limit, check = Stopping.of(problem, tol), earlier + self.max_iter, _FIRST_CHECK
        run, is_hopeless = replace(run, history=[*run.history], settled=False, fall=0.0), False
        while (done := len(run.history)) < limit and not (run.settled or run.fall):
            if done >= check:
                check = 2 * done
                # A collapsed cluster does not recover, and such a run can crawl on to max_iter.
                if is_hopeless := problem.discards_degenerate and not is_healthy(run):
                    break
            run = self._advance(run, stopping, min(check, limit) - done)
            if watched and (lead is None or run.state.objective > lead):
                problem.report(type(self).__name__, run.state.model, run.history)
        state, history = run.state, run.history
        if state.expectation.component is not problem.component:  # A cycle's statistics are partial.
            run = replace(run, state=State(problem.expect(state.model), state.memory))
        has_fallen = not stopping.excuses(run.fall, state.objective)
        note = f"an M-step lowered the objective by {run.fall:.3g}, so the fit stopped before it converged"
        return Result(
            run.state,
            history if len(history) <= self.max_iter else history[earlier:],
            converged=run.settled or (run.fall > 0 and not has_fallen),
            findings=[Finding(note)] * has_fallen + run.findings,
            halted=has_fallen or is_hopeless,
        )

    def _begin(self, problem: Problem, model: Model) -> Run:
        if (
            "quick_step" in vars(type(self))
            and (steps := quick_runs.offered(problem, len(model))) is not None
        ):
            return quick_runs.begin(problem, steps, model)
        state = self.init(problem, model)
        return Run(problem, state, state.objective, [])

    def _advance(self, run: Run, stopping: Stopping, most: int) -> Run:
        """One iteration. A quick run takes up to ``most``, but stops where single ones would."""
        if run.quick is not None:
            return quick_runs.advance(run, self.quick_step, stopping, most, self.monotone)
        following = self.step(run.problem, run.state)
        fall = run.state.objective - following.objective
        if self.monotone and stopping.tol > 0 and fall > 0:
            run.history.append(run.state.objective)
            return replace(run, fall=fall)
        run.history.append(following.objective)
        return replace(run, state=following, settled=stopping.is_met(run.origin, run.history))


def _finish_leaders(trials: list[Run], finish: Callable[[Run], Result], failures: Failures) -> None:
    """Finish each start whose short run is level with the best of those that have ended healthy.

    Cheap runs are taken in the starts' order. What happens to one then depends on no later one, so more
    starts never give a worse fit. Costly runs are taken best first, which finishes fewer.
    """
    is_cheap = _is_cheap(trials[0].problem)
    margin = _LEVEL if is_cheap else _COSTLY_LEVEL
    tried: list[Run] = []
    rival: Run | None = None
    for trial in trials if is_cheap else _best_first(trials):
        if rival is None and len(tried) == _LONG_RUNS and not is_cheap:
            break
        if rival is not None and not _is_level(trial, rival, margin):
            continue
        with failures.tolerated():
            if tried and (any(_is_repeat(trial, other) for other in tried) or not is_healthy(trial)):
                continue
            tried.append(trial)
            if is_healthy(finish(trial)) and (rival is None or trial.state.objective > rival.state.objective):
                rival = trial
    if rival is None and (best := _best_first(trials)[0]) not in tried:
        with failures.tolerated():
            finish(best)


def _best_first(trials: list[Run]) -> list[Run]:
    """Without the degenerate, unless all are."""
    ranked = sorted(trials, key=_rank, reverse=True)
    return [trial for trial in ranked if is_healthy(trial)] or ranked[:1]


def _is_cheap(problem: Problem) -> bool:
    return len(problem.sample_batch()) * problem.component.row_width(problem.n_components) <= _CHEAP_PASS


def _is_level(trial: Run, rival: Run, margin: float = _COSTLY_LEVEL) -> bool:
    return trial.state.objective >= rival.state.objective - margin * trial.problem.total_weight


def _is_repeat(trial: Run, other: Run) -> bool:
    """Whether two short runs have reached the same clusters, in any order."""
    weight = trial.problem.total_weight
    if abs(trial.state.objective - other.state.objective) > _SAMPLE_TOL * weight:
        return False
    first, second = (run.state.expectation.counts.sort().values for run in (trial, other))
    return first.shape == second.shape and float((first - second).abs().max()) < 1e-3 * weight


def _set_aside(best: Result, runs: list[Result | Run]) -> Result | None:
    top = max(runs, key=lambda run: run.state.objective)
    if top.state.objective <= best.state.objective or is_healthy(top):
        return None
    return Result(top.state, [], False, top.findings)
