"""EM that learns from one batch of rows at a time."""

import numpy as np

from mixmod.extend import Algorithm, Expectation, Problem, Result, State, check_integer, check_number
from mixmod.inference.em import EM


class OnlineEM(Algorithm):
    """Stepwise EM (Cappé and Moulines 2009): an M-step after each batch, from running statistics.

    `Mixture.partial_fit` uses it on the batches of a stream. In `Mixture.fit`, an iteration visits
    all rows once in random batches, and returns the M-step of their summed statistics.

    Args:
        tol: stop when an iteration changes the log-likelihood by less than this share of it.
        max_iter: the most visits to the whole data.
        batch_size: the rows, or groups, in each batch of `Mixture.fit`.
        decay: from 0.5 to 1. A batch that is a share s of all rows so far replaces s to this power
            of the running statistics. One weighs all rows alike, and less forgets early ones faster.
    """

    needs = ("soft", "additive")

    def __init__(
        self, tol: float = 1e-5, max_iter: int = 50, *, batch_size: int = 4096, decay: float = 0.6
    ) -> None:
        super().__init__(tol, max_iter)
        self.batch_size = batch_size
        self.decay = decay

    def check(self, problem: Problem) -> None:
        super().check(problem)
        check_integer("batch_size", self.batch_size)
        check_number("decay", self.decay, 0.5, 1.0)
        if problem.has_constraints:
            raise ValueError(
                "OnlineEM sees one batch at a time, but constraints tie rows across batches; use EM"
            )
        if not problem.is_local:
            raise ValueError("OnlineEM visits batches in turn, which leaves Dask workers idle; use EM")

    def solve(self, problem: Problem) -> Result:
        """Start from the best short EM run on a sample."""
        return self.run(problem, EM().promising(problem)[0])

    def step(self, problem: Problem, state: State) -> State:
        """One visit to all rows."""
        n_batches = -(-problem.n_units // self.batch_size)
        # Each batch takes one row from every stretch of the data, so that sorted data do no harm.
        stretches = np.arange(0, problem.n_units, n_batches)
        turns = problem.rng.integers(n_batches, size=len(stretches))
        # What is known at first counts as one batch.
        seen = state.memory.get("seen", problem.total_weight / n_batches)
        running, total = state.expectation * (seen / problem.total_weight), None
        model = problem.maximise(running)
        for index in range(n_batches):
            rows = stretches + (turns + index) % n_batches
            batch = problem.take(rows[rows < problem.n_units])
            if batch.total_weight > 0:
                latest = batch.expect(model)
                total = latest if total is None else total + latest
                running = blend(running, latest, self.decay)
                model = problem.maximise(running)
        assert total is not None
        return State(problem.expect(problem.maximise(total)), {"seen": seen + problem.total_weight})


def blend(running: Expectation, latest: Expectation, decay: float) -> Expectation:
    """The running statistics after one more batch, scaled to the weight of all rows so far."""
    before, added = float(running.counts.sum()), float(latest.counts.sum())
    total = before + added
    share = (added / total) ** decay
    return running * ((1 - share) * total / before) + latest * (share * total / added)
