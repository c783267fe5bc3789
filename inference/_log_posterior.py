"""The log posterior of a mixture and its gradient, with the labels summed out."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from mixmod._core.assignment import assign_rows, solve_links
from mixmod._core.batch import Batch
from mixmod._core.data import Data, Marks
from mixmod._core.posterior import Model, block_rng, joint_scorer, normalise
from mixmod._core.problem import FitFailure, Problem
from mixmod._core.statistics import Statistics
from mixmod.inference._sites import Sites


class LogPosterior:
    """The density of ``sites`` given ``data``, each of whose rows counts ``factor`` times."""

    def __init__(self, problem: Problem, sites: Sites, data: Data | None = None, factor: float = 1.0) -> None:
        self.problem, self.sites, self.factor = problem, sites, factor
        self.data = problem._data if data is None else data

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
        values = {"weights": model.weights, **model.parameters}
        totals = self._likelihood({name: value.detach() for name, value in values.items()})
        # The chain rule: a sum whose slopes in the values are the likelihood's.
        slopes = totals.get("slopes", {})
        with torch.enable_grad():
            tangent = log_prior + self.factor * sum((values[name] * slopes[name]).sum() for name in slopes)
        (gradient,) = torch.autograd.grad(tangent, free)
        value = float(log_prior.detach()) + self.factor * float(totals["objective"])
        if not math.isfinite(value + float(gradient.sum())):
            raise FitFailure(
                f"the posterior or its gradient is not finite; check that the priors allow the fit, and "
                f"that {type(self.problem.component).__name__}.log_density has a finite gradient"
            )
        return value, gradient

    def _likelihood(self, values: dict[str, Tensor]) -> Statistics:
        """One pass for the ``objective`` of EM and its ``slopes`` in these values.

        The slope of the log-likelihood is that of the log joint, averaged with the responsibilities
        (Fisher's identity). So weights, labels and constraints act exactly as in an E-step, and no
        graph outlives its block.
        """
        component, links = self.problem.component, self.problem._links
        linked, linked_objective = None, 0.0
        if links is not None:
            model = _as_model(values)
            linked, linked_objective = solve_links(
                links, self.data, joint_scorer(component, model), model, "soft"
            )

        def step(batch: Batch) -> Statistics:
            batch = _counted(batch)
            if len(batch) == 0:
                return {}
            with torch.enable_grad():
                leaves = {name: value.detach().requires_grad_() for name, value in values.items()}
                log_joint = joint_scorer(component, _as_model(leaves))(batch).log_density
            responsibilities, objective = assign_rows(log_joint.detach().clone(), batch, "soft", linked, None)
            if batch.weights is not None:
                responsibilities = responsibilities * batch.weights[:, None].to(responsibilities)
            slopes = torch.autograd.grad(
                log_joint, list(leaves.values()), responsibilities, allow_unused=True
            )
            found = {name: slope for name, slope in zip(leaves, slopes, strict=True) if slope is not None}
            if len(found) == 1:
                raise TypeError(
                    f"the density of {type(component).__name__} has no gradient in its parameters; write it "
                    "with PyTorch operations, or use SEM"
                )
            return {"objective": objective, "slopes": found}

        totals = self.data.reduce(step)
        return totals | {"objective": totals.get("objective", 0.0) + linked_objective}

    def on_sample(self, model: Model, rows_per_cluster: int) -> "LogPosterior":
        """An unbiased estimate from about so many rows of each cluster, held in memory.

        A uniform sample could miss a small cluster, and so think its parameters free.
        """
        problem, data = self.problem, self.data
        if problem._links is not None or (data.is_local and data.n_rows <= rows_per_cluster * len(model)):
            return self
        rates = rows_per_cluster / problem.expect(model).counts.clamp(min=1e-300)
        score, seed = joint_scorer(problem.component, model), int(problem.rng.integers(2**63))

        def step(batch: Batch) -> Statistics:
            weights = torch.ones_like(batch.values[:, 0]) if batch.weights is None else batch.weights
            chances = (weights * (normalise(score(batch).log_density)[0].double() @ rates)).clamp(max=1)
            kept = torch.as_tensor(block_rng(seed, batch).random(len(batch))).to(chances) < chances
            return {"parts": [replace(batch.take(kept), weights=weights[kept] / chances[kept])]}

        parts = sorted(data.reduce(step)["parts"], key=lambda part: part.offset)

        def joined(field: str) -> np.ndarray:
            return torch.cat([getattr(part, field) for part in parts]).cpu().numpy()

        values, marks = (
            joined("values"),
            Marks(joined("weights"), None if parts[0].labels is None else joined("labels")),
        )
        return LogPosterior(problem, self.sites, Data(values.__getitem__, len(values), marks, data.layout))

    def on_minibatch(self, size: int) -> "LogPosterior":
        """An unbiased estimate from ``size`` rows drawn at random."""
        rows = np.sort(self.problem.rng.choice(self.data.n_rows, size, replace=False))
        return LogPosterior(
            self.problem, self.sites, self.data.take(rows), self.factor * self.data.n_rows / size
        )


def _as_model(values: dict[str, Tensor]) -> Model:
    return Model(values["weights"], {name: value for name, value in values.items() if name != "weights"})


def _counted(batch: Batch) -> Batch:
    """Without rows of weight zero, whose cells were never checked and could spoil a gradient."""
    weights = batch.weights
    if weights is None or weights.all():
        return batch
    return batch.cached("counted", lambda: batch.take(weights > 0))
