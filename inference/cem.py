"""Classification EM."""

from mixmod.extend import Algorithm, Model, Problem, State


class CEM(Algorithm):
    """EM with each row given wholly to its most likely cluster (Celeux and Govaert 1992).

    It climbs the classification log-likelihood, which is what ``history_`` then holds. With
    ``Gaussian("EII")`` and equal weights it is k-means. Its estimates are biased where clusters
    overlap.

    Args:
        tol: the relative distance from the objective's limit at which to stop; zero runs exactly
            ``max_iter`` iterations.
        max_iter: the most iterations of the final run.
    """

    needs = ()
    monotone = True

    def init(self, problem: Problem, model: Model | None = None) -> State:
        """The classification at ``model``, by default the problem's first start."""
        return State(problem.expect(problem.starts()[0] if model is None else model, "hard"))

    def step(self, problem: Problem, state: State) -> State:
        """An M-step on the current partition, then a new partition."""
        return State(problem.expect(problem.maximise(state.expectation), "hard"))
