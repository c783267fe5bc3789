"""Stochastic variational inference."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, Normal, constraints

from mixmod._core.modes import in_plain_modes
from mixmod.extend import Expectation, Model, Problem, Result, State, check_integer, check_number
from mixmod.inference._bayes.base import (
    Bayesian,
    Target,
    differentiable,
    draws_at,
    posterior_result,
    private_pyro,
    standard_normal,
    target_near,
)
from mixmod.inference._bayes.laplace import Density

_AUTO_BATCH_SIZE = 2048
_MOST_DRIFT = 0.5  # In posterior deviations, between the third and the last quarter of the steps.
_MOST_LOST_SHARE = 0.02


class _Guide(NamedTuple):
    """A Gaussian over positions, with a full covariance. All zeros is the Laplace approximation."""

    centre: Tensor  # (P,)
    log_scales: Tensor  # (P,)
    shears: Tensor  # (P, P), of which the part below the diagonal is used.

    def root(self) -> Tensor:
        """(P, P): the Cholesky factor. A row has up to P shears, so each is scaled to count for less."""
        size = len(self.centre)
        return self.log_scales.exp()[:, None] * (
            self.shears.tril(-1) / size**0.5 + torch.eye(size).to(self.shears)
        )


class SVI(Bayesian):
    """A Gaussian approximation to the posterior, by gradient ascent on Pyro's evidence lower bound.

    Labels are summed out. The guide has a full covariance, since independent parameters would give
    intervals that are too narrow, and starts as the Laplace approximation next to the EM fit. Its steps
    are counted in posterior deviations, so the settings do not depend on the data's units or size.

    The fit is the mean of ``draws_``, which are drawn from the guide. ``history_`` holds a noisy
    estimate of the bound at each step.

    Args:
        n_steps: the number of gradient steps. The guides of the second half are averaged.
        batch_size: the rows read in a step. ``"auto"`` is 2,048, or all rows with constraints, and None
            is always all rows.
        learning_rate: the step size of Adam, in posterior deviations.
        n_draws: the number of draws kept.
        priors: distributions, by site name, to use in place of those in `default_priors`. The mixture's
            own ``priors`` do the same for every algorithm.

    Examples:
        >>> Mixture(n_components=2, inference=SVI()).fit(X).intervals()
    """

    def __init__(
        self,
        n_steps: int = 600,
        *,
        batch_size: int | str | None = "auto",
        learning_rate: float = 0.03,
        n_draws: int = 1000,
        priors: Mapping[str, Distribution] | None = None,
    ) -> None:
        self.n_steps = n_steps
        self.batch_size = batch_size
        self.learning_rate = learning_rate
        self.n_draws = n_draws
        self.priors = priors

    def check(self, problem: Problem) -> None:
        check_integer("n_steps", self.n_steps, 4)
        check_integer("n_draws", self.n_draws, 2)
        check_number("learning_rate", self.learning_rate, 1e-6, 1)
        if self.batch_size not in ("auto", None):
            size = check_integer("batch_size", self.batch_size)
            if problem.has_constraints and size < problem.n_units:
                raise ValueError(
                    "constraints tie rows together, so SVI cannot split them into minibatches; "
                    "leave batch_size at 'auto'"
                )
        super().check(problem)

    @in_plain_modes
    def init(self, problem: Problem, model: Model | None = None) -> State:
        """The Laplace approximation at the posterior's mode nearest ``model``, by default an EM fit."""
        target = target_near(problem, model, self.priors)
        origin = torch.zeros_like(target.frame.mode)
        guide = _Guide(*(zeros.requires_grad_() for zeros in (origin.clone(), origin.clone(), origin.diag())))
        at_mode = target.frame.whitened(target.density)(origin)
        optimiser = torch.optim.Adam(guide, self.learning_rate, betas=(0.9, 0.99))
        memory = {"target": target, "guide": guide, "optimiser": optimiser, "at_mode": at_mode, "failures": 0}
        return _state(problem, target.model(origin), at_mode[0] + target.frame.log_volume, memory)

    @in_plain_modes
    def step(self, problem: Problem, state: State) -> State:
        """One step up the bound. The state shows its estimate, and the model at the guide's centre.

        A state can be stepped only once.
        """
        target, guide, optimiser = (state.memory[name] for name in ("target", "guide", "optimiser"))
        with private_pyro(problem.rng):
            density = self._estimate(problem, target, *state.memory["at_mode"])
            bound = _lower_bound(density, guide, standard_normal(problem.rng, guide.centre))
            if not bound.isfinite():
                failures = {"failures": state.memory["failures"] + 1}
                return _state(problem, state.model, state.objective, state.memory | failures)
            optimiser.zero_grad()
            (-bound).backward()
        # One draw from a steep tail would otherwise swamp Adam's averages for many steps.
        torch.nn.utils.clip_grad_value_(guide, 30.0)
        optimiser.step()
        objective = float(bound.detach()) + target.frame.log_volume
        return _state(problem, target.model(guide.centre), objective, state.memory)

    def _estimate(self, problem: Problem, target: Target, peak: float, slope: Tensor) -> Density:
        """The log posterior, from a minibatch if one is wanted.

        A minibatch's own gradient is noisier than the posterior is wide. So it supplies only the change
        from the mode, where the value and the slope on all rows are known (a control variate).
        """
        size = _AUTO_BATCH_SIZE if isinstance(self.batch_size, str) else self.batch_size
        if size is None or size >= problem.n_units or problem.has_constraints:
            return target.frame.whitened(target.density)
        rough = target.frame.whitened(target.sample.on_minibatch(min(size, target.sample.problem.n_units)))
        rough_peak, rough_slope = rough(torch.zeros_like(slope))

        def corrected(position: Tensor) -> tuple[float, Tensor]:
            (value, gradient), error = rough(position), slope - rough_slope
            return value + peak - rough_peak + float(error @ position), gradient + error

        return corrected

    @in_plain_modes
    def run(self, problem: Problem, model: Model) -> Result:
        """Climb, average the later guides, and draw from the result."""
        state, quarter = self.init(problem, model), self.n_steps // 4
        target, guide = state.memory["target"], state.memory["guide"]
        third, last = (_Guide(*map(torch.zeros_like, guide)) for _ in range(2))
        history = []
        for remaining in reversed(range(self.n_steps)):
            state = self.step(problem, state)
            history.append(state.objective)
            if remaining < 2 * quarter:
                for total, part in zip(last if remaining < quarter else third, guide, strict=True):
                    total.add_(part.detach(), alpha=1 / quarter)
            problem.report("SVI", state.model, history, self.n_steps)
        mean = _Guide(*((one + other) / 2 for one, other in zip(third, last, strict=True)))
        # Opposite pairs of draws cancel most of the noise in their mean.
        noise = standard_normal(problem.rng, mean.centre, (self.n_draws + 1) // 2)
        positions = mean.centre + torch.cat([noise, -noise])[: self.n_draws] @ mean.root().T
        doubts = self._doubts(third, last, np.array(history[-2 * quarter :]), state.memory["failures"])
        return posterior_result(problem, draws_at(problem, target, positions), history, doubts)

    def _doubts(self, third: _Guide, last: _Guide, bounds: np.ndarray, failures: int) -> list[str]:
        """Reasons not to trust the guide, given its averages and bounds over the last two quarters."""
        doubts = []
        moved = (last.centre - third.centre) / torch.linalg.vector_norm(last.root(), dim=1)
        drift = float(torch.cat([moved, last.log_scales - third.log_scales]).abs().max())
        if not drift <= _MOST_DRIFT:
            doubts.append(
                f"the guide of SVI was still moving (by {drift:.1f} deviations), so its intervals are "
                "unreliable; raise n_steps or batch_size, or use NUTS"
            )
        # Were the guide exact, every draw would give the same bound.
        cliff = np.median(bounds) - 10 * len(moved) ** 0.5
        lost = (bounds < cliff).mean() + failures / self.n_steps
        if lost > _MOST_LOST_SHARE:
            doubts.append(
                f"{min(lost, 1):.0%} of the draws of SVI have almost no posterior density, so the posterior "
                "is far from Gaussian; use tighter priors, fewer clusters or NUTS"
            )
        return doubts


def _state(problem: Problem, model: Model, bound: float, memory: dict[str, Any]) -> State:
    """A state without statistics: there is no M-step to use them, and they would cost a whole pass."""
    return State(
        Expectation(model, bound, model.weights * problem.total_weight, {}, problem.component), memory
    )


def _lower_bound(density: Density, guide: _Guide, noise: Tensor) -> Tensor:
    """A one-draw estimate of the bound, differentiable in the guide.

    The gradient passes through the draw alone, not the guide's density, so its noise vanishes as the
    guide nears the posterior (Roeder, Wu and Duvenaud 2017).
    """
    import pyro
    from pyro.distributions import Delta, ImproperUniform
    from pyro.infer import Trace_ELBO

    def pyro_guide() -> None:
        root = guide.root()
        position = guide.centre + root @ noise
        deviation = (position - guide.centre.detach())[:, None]
        whitened = torch.linalg.solve_triangular(root.detach(), deviation, upper=False)
        log_density = (
            Normal(0.0, 1.0, validate_args=False).log_prob(whitened).sum() - guide.log_scales.detach().sum()
        )
        pyro.sample("position", Delta(position, log_density, event_dim=1, validate_args=False))

    def pyro_model() -> None:
        position = pyro.sample("position", ImproperUniform(constraints.real, (), noise.shape))
        pyro.factor("posterior", differentiable(density, position))

    return -Trace_ELBO().differentiable_loss(pyro_model, pyro_guide)
