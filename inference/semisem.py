"""Semi-stochastic EM."""

from mixmod.extend import Expectation, Model, Problem
from mixmod.inference._stochastic import StochasticEM


class SemiSEM(StochasticEM):
    """EM that draws the missing cells and keeps soft responsibilities, as in Iovleff's MixAll.

    Its chain is steadier than that of `SEM`, whose arguments and results it shares. On complete
    rows nothing is drawn, and the chain is that of `EM`.

    Examples:
        >>> mixture = Mixture(n_components=3, inference=SemiSEM(), random_state=0).fit(frame)
        >>> mixture.impute(frame, n_draws=5)
    """

    def _draw(self, problem: Problem, model: Model) -> Expectation:
        return problem.expect(model, "soft", draw_missing=True)
