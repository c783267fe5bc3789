"""Stochastic EM."""

from mixmod.extend import Expectation, Model, Problem
from mixmod.inference._stochastic import StochasticEM


class SEM(StochasticEM):
    """EM that draws each row's cluster and missing cells (Celeux and Diebolt 1985).

    The iterations form a Markov chain, which starts from the best of some short EM runs. The
    estimate is its average, once clusters and loadings are aligned. The mixture gains two dicts of
    arrays (S, K, ...), by parameter name and ``"weights"``: ``chain_``, and ``draws_`` for
    `Mixture.intervals` and multiple imputation. ``history_`` includes the burn-in.

    Args:
        n_iter: the iterations that are kept and averaged.
        burn_in: the iterations before those, which are dropped.
        n_draws: the refits under random row weights that give ``draws_``, as in `bootstrap`.
            ``"auto"`` makes 40, and up to 200 while they have taken fewer iterations than the chain.
            Zero skips them.

    Examples:
        >>> Mixture(n_components=2, inference=SEM(), random_state=0).fit(X).intervals()
    """

    def _draw(self, problem: Problem, model: Model) -> Expectation:
        return problem.expect(model, "draw", draw_missing=True)
