"""The No-U-Turn sampler."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from mixmod._core.modes import in_plain_modes
from mixmod.extend import Draws, Model, Problem, Result, State, check_integer, check_number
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
from mixmod.inference._bayes.diagnostics import chain_diagnostics

_MOST_R_HAT = 1.05
_LEAST_EFFECTIVE_DRAWS = 100
_MOST_DIVERGENT_SHARE = 0.005
_SCATTER = 1.5  # Chains start further apart than draws would be, so that R-hat can tell if they meet.


class NUTS(Bayesian):
    """Posterior draws by Pyro's No-U-Turn sampler (Hoffman and Gelman 2014), with labels summed out.

    The chains start around the EM fit, and move in coordinates in which the posterior is nearly a
    standard normal, so a short warm-up is enough. Every step reads all the rows several times.

    The fit is the posterior mean. The mixture also gains ``draws_`` (the chains one after another, with
    clusters aligned), ``r_hat_`` and ``ess_`` (by parameter, NaN where one is fixed), and
    ``n_divergences_``. If these are bad, it warns and ``converged_`` is False.

    Args:
        n_draws: the draws kept from each chain.
        n_warmup: the first steps of each chain, which are not kept. From 20 they tune the step size, and
            from 200 the scales as well.
        n_chains: the number of chains.
        priors: distributions, by site name, to use in place of those in `default_priors`. The mixture's
            own ``priors`` do the same for every algorithm.
        target_accept: the acceptance rate that the step size is tuned to. Higher is slower, but
            diverges less.
        max_tree_depth: a step takes at most two to this power gradients.

    Examples:
        >>> mixture = Mixture(n_components=2, inference=NUTS()).fit(X)
        >>> mixture.intervals(), mixture.r_hat_["means"]
    """

    def __init__(
        self,
        n_draws: int = 250,
        *,
        n_warmup: int = 100,
        n_chains: int = 4,
        priors: Mapping[str, Distribution] | None = None,
        target_accept: float = 0.8,
        max_tree_depth: int = 8,
    ) -> None:
        self.n_draws = n_draws
        self.n_warmup = n_warmup
        self.n_chains = n_chains
        self.priors = priors
        self.target_accept = target_accept
        self.max_tree_depth = max_tree_depth

    def check(self, problem: Problem) -> None:
        for name, least in (("n_draws", 4), ("n_warmup", 0), ("n_chains", 1), ("max_tree_depth", 1)):
            check_integer(name, getattr(self, name), least)
        check_number("target_accept", self.target_accept, 0.1, 0.9999)
        super().check(problem)

    @in_plain_modes
    def init(self, problem: Problem, model: Model | None = None) -> State:
        """Chains scattered about the posterior's mode nearest ``model``, by default an EM fit."""
        from pyro.infer.mcmc import NUTS as Kernel

        target = target_near(problem, model, self.priors)
        density = target.frame.whitened(target.density)
        kernels, positions = [], []
        with private_pyro(problem.rng):
            for _ in range(self.n_chains):
                kernel = Kernel(
                    potential_fn=lambda sites: -differentiable(density, sites["position"]),
                    step_size=0.5,
                    # Tuning on a few draws does worse than the curvature alone.
                    adapt_step_size=self.n_warmup >= 20,
                    adapt_mass_matrix=self.n_warmup >= 200,
                    target_accept_prob=self.target_accept,
                    max_tree_depth=self.max_tree_depth,
                )
                positions.append(_scattered(target, problem.rng))
                kernel.initial_params = {"position": positions[-1]}
                kernel.setup(self.n_warmup)
                kernels.append(kernel)
        return self._at(problem, target, kernels, positions)

    @in_plain_modes
    def step(self, problem: Problem, state: State) -> State:
        """Move every chain once. The state shows the first chain's model and its log-likelihood.

        The first ``n_warmup`` steps also tune the sampler. A state can be stepped only once.
        """
        kernels, positions = state.memory["kernels"], state.memory["positions"]
        with private_pyro(problem.rng):
            positions = [
                kernel.sample({"position": position})["position"].detach()
                for kernel, position in zip(kernels, positions, strict=True)
            ]
        return self._at(problem, state.memory["target"], kernels, positions)

    def _at(self, problem: Problem, target: Target, kernels: list[Any], positions: list[Tensor]) -> State:
        memory = {"target": target, "kernels": kernels, "positions": positions}
        return State(problem.expect(target.model(positions[0])), memory)

    @in_plain_modes
    def run(self, problem: Problem, model: Model) -> Result:
        """Warm up, draw, align the draws and judge the chains."""
        state, n_steps = self.init(problem, model), self.n_warmup + self.n_draws
        history, kept = [], []
        for done in range(n_steps):
            state = self.step(problem, state)
            history.append(state.objective)
            if done >= self.n_warmup:
                kept.append(torch.stack(state.memory["positions"]))
            # An interrupted run keeps the EM fit, which is a better estimate than any one draw.
            problem.report("NUTS", model, history, n_steps)
        draws = draws_at(problem, state.memory["target"], torch.stack(kept, 1).flatten(0, 1))
        r_hat, ess = chain_diagnostics(draws, self.n_chains)
        divergences = sum(len(kernel.diagnostics()["divergences"]) for kernel in state.memory["kernels"])
        doubts = _doubts(r_hat, ess, divergences, self.n_chains * self.n_draws)
        return posterior_result(
            problem, draws, history, doubts, r_hat_=r_hat, ess_=ess, n_divergences_=divergences
        )


def _scattered(target: Target, rng: np.random.Generator) -> Tensor:
    """A random position, drawn back towards the mode if the posterior falls off a cliff on the way."""
    density = target.frame.whitened(target.density)
    position = _SCATTER * standard_normal(rng, target.frame.mode)
    lowest = density(0 * position)[0] - 2 * float(position @ position) - 10
    while density(position)[0] < lowest:
        position = position / 2
    return position


def _doubts(r_hat: Draws, ess: Draws, divergences: int, n_draws: int) -> list[str]:
    """Reasons not to trust the draws."""
    doubts = []
    worst, name = max(
        (np.nan_to_num(values, nan=1.0, posinf=math.inf).max(), name) for name, values in r_hat.items()
    )
    if worst > _MOST_R_HAT:
        doubts.append(
            f"the chains of NUTS disagree (R-hat is {worst:.2f} for {name!r}), so do not trust them; "
            "raise n_warmup and n_draws, or use fewer clusters"
        )
    fewest, name = min((np.nan_to_num(values, nan=math.inf).min(), name) for name, values in ess.items())
    if fewest < _LEAST_EFFECTIVE_DRAWS:
        doubts.append(f"the draws of {name!r} are worth only {fewest:.0f} independent ones; raise n_draws")
    if divergences > _MOST_DIVERGENT_SHARE * n_draws:
        doubts.append(
            f"{divergences} of {n_draws} steps of NUTS diverged, so part of the posterior may be missed; "
            "raise target_accept, or use tighter priors or fewer clusters"
        )
    return doubts
