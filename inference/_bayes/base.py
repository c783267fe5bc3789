"""What SVI and NUTS share: priors, the start from EM, and the way from draws to a fit."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Bernoulli, Distribution

from mixmod._core.modes import in_plain_modes
from mixmod._core.pyro_lock import PYRO_LOCK
from mixmod.extend import (
    Ability,
    Algorithm,
    Aligner,
    Draws,
    Finding,
    Model,
    Problem,
    Result,
    Sites,
    State,
    mean_of_draws,
    stack_draws,
)
from mixmod.inference._bayes.laplace import Density, Laplace, laplace
from mixmod.inference._bayes.log_posterior import LogPosterior
from mixmod.inference.em import EM

MAX_POSTERIOR_PARAMETERS = 5_000
_ROWS_PER_CLUSTER = 4000  # A curvature measured on these gives deviations to about 2%.


class Target(NamedTuple):
    """A posterior, ready to be explored.

    Attributes:
        density: its log density on all the rows.
        sample: an estimate of that from a sample, or the same object for small data.
        frame: the coordinates that the algorithms move in.
    """

    density: LogPosterior
    sample: LogPosterior
    frame: Laplace

    def model(self, position: Tensor) -> Model:
        return self.density.sites.model(self.frame.point(position.detach()))


class Bayesian(Algorithm):
    """An algorithm that draws from the posterior around an EM fit."""

    needs: tuple[Ability, ...] = ("soft", "prior")
    needs_counts = True
    priors: Mapping[str, Distribution] | None

    @in_plain_modes
    def default_priors(self, problem: Problem) -> dict[str, Distribution]:
        """The default prior of each site, by the names that ``priors`` takes. This runs EM.

        Examples:
            >>> NUTS().default_priors(Mixture(StudentT(), 2).prepare(X)).keys()
        """
        Algorithm.check(self, problem)
        return Sites(problem, _em_fit(problem), None).priors

    @in_plain_modes
    def check(self, problem: Problem) -> None:
        super().check(problem)
        if not isinstance(self.priors, Mapping | None):
            raise TypeError(f"priors must be a dict from site names to distributions, not {self.priors!r}")
        if self.priors and problem.knowledge is not None and problem.knowledge.priors is not None:
            raise ValueError(
                f"both the mixture and {type(self).__name__} have priors; give them to the mixture alone"
            )
        # Any model has the right shapes, so mistakes are found before EM has run.
        model = problem.start_from(np.arange(len(problem.sample_batch())) % problem.n_components)
        count = problem.component.n_parameters(model.parameters)
        if (
            count := count + sum(value.numel() for value in model.mixing.values())
        ) > MAX_POSTERIOR_PARAMETERS:
            raise ValueError(
                f"{count:,} parameters are too many for {type(self).__name__}, which tracks every pair "
                f"(the limit is {MAX_POSTERIOR_PARAMETERS:,}); use a smaller structure, SEM or bootstrap"
            )
        Sites(problem, model, self.priors)

    @in_plain_modes
    def solve(self, problem: Problem) -> Result:
        """EM from the problem's starts, then the posterior around the best of them."""
        return self.run(problem, _em_fit(problem))


def _em_fit(problem: Problem) -> Model:
    return EM().solve(problem).state.model


def target_near(problem: Problem, model: Model | None, priors: Mapping[str, Distribution] | None) -> Target:
    """The posterior around its mode nearest ``model``, by default an EM fit."""
    model = _em_fit(problem) if model is None else model
    sites = Sites(problem, model, priors)
    density = LogPosterior(problem, sites)
    density.checked(sites.start)
    sample = density.on_sample(model, max(_ROWS_PER_CLUSTER, 20 * len(sites.start) // len(model)))
    return Target(density, sample, laplace(density, sample, sites.start))


def draws_at(problem: Problem, target: Target, positions: Tensor) -> Draws:
    """The models at ``positions`` (S, P), with their clusters in the order of the mode's."""
    align = Aligner(problem, target.model(torch.zeros_like(positions[0])))
    return stack_draws([align(target.model(position)) for position in positions])


def posterior_result(
    problem: Problem, draws: Draws, history: list[float], doubts: list[str], **extras: Any
) -> Result:
    """The fit is the posterior mean. ``doubts`` are reasons not to trust the draws."""
    expectation = problem.expect(mean_of_draws(problem.specification, draws))
    findings = [*map(Finding, doubts), *problem.diagnose(expectation)]
    return Result(State(expectation), history, not doubts, findings, {"draws_": draws, **extras})


def differentiable(density: Density, position: Tensor) -> Tensor:
    """A density's value as a tensor through which Pyro can take its gradient."""
    value, gradient = density(position.detach())
    return (position - position.detach()) @ gradient + value


def standard_normal(rng: np.random.Generator, like: Tensor, *batch: int) -> Tensor:
    return torch.as_tensor(rng.standard_normal((*batch, *like.shape))).to(like)


@contextmanager
def private_pyro(rng: np.random.Generator) -> Iterator[None]:
    """Pyro draws from ``rng`` in place of the global generator, unseen by any handlers of the caller's."""
    with PYRO_LOCK, torch.enable_grad(), _drawing_from()(rng):
        yield


@cache
def _drawing_from() -> type:
    """The handler's class, made on first use so that importing an algorithm does not import Pyro."""
    from pyro.distributions import Delta
    from pyro.poutine.messenger import Messenger

    class DrawingFrom(Messenger):
        def __init__(self, rng: np.random.Generator) -> None:
            self.rng = rng

        def _pyro_sample(self, message: Any) -> None:
            message["stop"], distribution = True, message["fn"]
            if message["value"] is None and not isinstance(distribution, Delta):
                mean = distribution.mean
                uniform = torch.as_tensor(self.rng.uniform(math.ulp(1), 1, mean.shape)).to(mean)
                is_coin = isinstance(distribution, Bernoulli)
                message["value"] = (uniform < mean).to(mean) if is_coin else distribution.icdf(uniform)

    return DrawingFrom
