"""The log posterior of a mixture and its gradient, with the labels summed out."""

import math

import numpy as np
import torch
from torch import Tensor

from mixmod.extend import Batch, FitFailure, Model, Problem, Sites, Statistics


class LogPosterior:
    """The density of ``sites`` given a problem's rows, each of which counts ``factor`` times."""

    def __init__(self, problem: Problem, sites: Sites, factor: float = 1.0) -> None:
        self.problem, self.sites, self.factor = problem, sites, factor

    def __call__(self, free: Tensor) -> tuple[float, Tensor]:
        """The value and the gradient (P,); minus infinity and zero where the arithmetic fails."""
        try:
            return self.checked(free)
        except (ValueError, torch.linalg.LinAlgError):  # Distributions refuse values that have overflowed.
            return -math.inf, torch.zeros_like(free)

    def checked(self, free: Tensor) -> tuple[float, Tensor]:
        """The same, raising what went wrong."""
        with torch.enable_grad():
            free = free.detach().requires_grad_()
            model, log_prior = self.sites.model_and_log_prior(free)
        values = model.named()
        detached = Model.from_named({name: value.detach() for name, value in values.items()})
        likelihood, slopes = self.problem.gradient(detached)
        # The chain rule: a sum whose slopes in the values are the likelihood's.
        with torch.enable_grad():
            tangent = log_prior + self.factor * sum(
                # A parameter that a cluster's kind lacks is NaN, and so may its slope be.
                (values[name] * slope.where(~values[name].isnan(), 0.0)).sum()
                for name, slope in slopes.items()
            )
        (gradient,) = torch.autograd.grad(tangent, free)
        value = float(log_prior.detach()) + self.factor * likelihood
        if not math.isfinite(value + float(gradient.sum())):
            raise FitFailure(
                f"the posterior or its gradient is not finite; check that the priors allow the fit, and "
                f"that {type(self.problem.component).__name__}.log_density has a finite gradient"
            )
        return value, gradient

    def on_sample(self, model: Model, rows_per_cluster: int) -> "LogPosterior":
        """An unbiased estimate from about so many rows of each cluster, held in memory.

        A uniform sample could miss a small cluster, and so think its parameters free.
        """
        problem = self.problem
        is_small = problem.is_local and problem.n_units <= rows_per_cluster * len(model)
        if is_small or problem.has_constraints or problem.has_groups:
            return self
        rates = rows_per_cluster / problem.expect(model).counts.clamp(min=1e-300)
        seed = int(problem.rng.integers(2**63))

        def draw(batch: Batch, responsibilities: Tensor) -> Statistics:
            weights = torch.ones_like(batch.values[:, 0]) if batch.weights is None else batch.weights
            chances = (weights * (responsibilities @ rates)).clamp(max=1)
            kept = torch.as_tensor(batch.rng(seed).random(len(batch))).to(chances) < chances
            rows = kept.nonzero()[:, 0] + batch.offset
            return {"rows": rows.tolist(), "weights": (weights[kept] / chances[kept]).tolist()}

        drawn = problem.add_up(model, draw)[1]
        rows, order = np.array(drawn["rows"]), np.argsort(drawn["rows"])
        return LogPosterior(
            problem.take(rows[order]).reweighted(np.array(drawn["weights"])[order]), self.sites
        )

    def on_minibatch(self, size: int) -> "LogPosterior":
        """An unbiased estimate from about ``size`` units drawn at random.

        Half of the chance goes by weight, so that heavy rows are seldom missed, and half evenly, so that
        the light rows that stand for a small cluster are not.
        """
        problem, weights = self.problem, self.problem.unit_weights
        if weights is None or problem.has_groups:
            units = np.sort(problem.rng.choice(problem.n_units, size, replace=False))
            return LogPosterior(problem.take(units), self.sites, self.factor * problem.n_units / size)
        chances = (size / 2 * (weights / weights.sum() + (weights > 0) / np.count_nonzero(weights))).clip(
            max=1
        )
        units = np.flatnonzero(problem.rng.random(len(weights)) < chances)
        units = units if len(units) else np.array([weights.argmax()])
        return LogPosterior(
            problem.take(units).reweighted(weights[units] / chances[units]), self.sites, self.factor
        )
