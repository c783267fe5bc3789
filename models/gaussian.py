"""The multivariate Gaussian."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from mixmod.extend import Batch, FusedPass, Parameters, Scores, Statistics
from mixmod.models._compiled.kernel import Kernel
from mixmod.models._covariance.structure import Covariance
from mixmod.models._elliptical import Elliptical
from mixmod.models._small.steps import SmallSteps, small_steps


class Gaussian(Elliptical):
    """Gaussian clusters: x | k ~ N(μₖ, Σₖ).

    The parameters are ``means`` (K, d) and those of the covariance: ``variances`` (K, d) if it is
    diagonal, ``covariances`` (K, d, d) if it is full, or ``loadings`` and ``noise``.

    Args:
        covariance: one of the 14 mclust names, whose letters say whether volume, shape and
            orientation are Equal across clusters, Variable, or the Identity; ``"full"`` (VVV),
            ``"tied"`` (EEE), ``"diag"`` (VVI) or ``"spherical"`` (VII); for one column, ``"E"`` or
            ``"V"``; `Factors`; or `BlockDiagonal`.
        floor: the least variance, as a share of the square of a column's spread. None is 1e-8, or less
            in a column where many distinct values lie closer together than that allows.

    Examples:
        >>> Mixture(Gaussian("VEV"), n_components=3).fit(X)
    """

    def __init__(self, covariance: str | Covariance = "VVV", *, floor: float | None = None) -> None:
        self.covariance = covariance
        self.floor = floor

    def scorer(self, parameters: Parameters) -> Callable[[Batch], Scores]:
        kernel = Kernel(self.covariance_structure, parameters)

        def score(batch: Batch) -> Scores:
            distances = kernel(batch)

            def statistics(weights: Tensor) -> Statistics:
                counted = weights.T.double()
                return self.moment_statistics(distances, counted, counted)

            return Scores(torch.add(-0.5 * distances.log_volume, distances.squared, alpha=-0.5).T, statistics)

        return score

    def fused_pass(self, parameters: Parameters) -> FusedPass | None:
        if type(self).scorer is not Gaussian.scorer:  # A subclass has its own density.
            return None
        return Kernel(self.covariance_structure, parameters).fused_pass(self.needs_scatter)

    def quick_steps(self, batch: Batch, n_components: int, equal_weights: bool) -> SmallSteps | None:
        is_plain = type(self) is Gaussian and not self.is_informed  # A subclass may have its own steps.
        return (
            small_steps(self.covariance_structure, batch, n_components, equal_weights) if is_plain else None
        )

    def start(self, batch: Batch, weights: Tensor) -> Parameters:
        steps = self.quick_steps(batch, weights.shape[1], False)
        return super().start(batch, weights) if steps is None else steps.start(weights)

    def marginal_cdf(self, parameters: Parameters, x: Tensor) -> Tensor:
        return torch.special.ndtr(self.standardised(parameters, x))

    def describe(self) -> list[tuple[tuple[Any, ...], str]]:
        return [(self.columns.names, f"Gaussian, {self.covariance_structure.label()}")]

    def profile(self, parameters: Parameters) -> dict[tuple[Any, str], Tensor]:
        return self.profile_with(parameters, "sd")
