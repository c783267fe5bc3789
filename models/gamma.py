"""Independent gamma measurements."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import LogNormal, constraints

from mixmod.extend import Batch, Component, Finding, Parameters, Prior, Statistics, too_few_rows
from mixmod.models._edges import collapse_findings
from mixmod.models._independent import Independent, Terms, moved, ratio

# The floor on the spread: a standard deviation of 1e-4 of the mean. Beyond it, rounding takes over.
MAX_SHAPE = 1e8


class Gamma(Independent):
    """Positive values that are independent within a cluster: xⱼ | k ~ Gamma(aₖⱼ, scale bₖⱼ).

    The parameters are ``shapes`` and ``scales``, both (K, d). The mean is a·b and the variance a·b².

    Examples:
        >>> Mixture(Gamma(), n_components=2).fit(durations)
    """

    def check(self, batch: Batch) -> None:
        self.refuse_cells(
            batch,
            batch.values <= 0,
            "but Gamma needs values above 0; correct the cell, or use another family",
        )

    def domains(self) -> dict[str, constraints.Constraint]:
        return {"shapes": constraints.positive, "scales": constraints.positive}

    def _terms(self, batch: Batch) -> Terms:
        # Always float64, and in units of the column's mean: large shapes multiply the rounding error.
        observed = batch.values.T > 0
        relative = batch.values.T / self.columns.mean[:, None]
        logs, present = relative.where(observed, 1.0).log(), observed.to(relative)
        base = -logs.sum(0) - self.columns.mean.log() @ present
        return Terms(torch.cat([present, relative.where(observed, 0.0), logs]), base)

    def _coefficients(self, parameters: Parameters) -> Tensor:
        shapes, rates = parameters["shapes"], self.columns.mean / parameters["scales"]
        return torch.cat([shapes * rates.log() - shapes.lgamma(), -rates, shapes], 1)

    def maximise(self, statistics: Statistics, previous: Parameters | None) -> Parameters:
        fallback = self._fit(statistics["sums"].sum(0, keepdim=True)) if previous is None else previous
        seen = statistics["sums"].chunk(3, 1)[1] > 1e-300
        fitted = self._fit(statistics["sums"])
        return {name: torch.where(seen, value, fallback[name]) for name, value in fitted.items()}

    def _fit(self, sums: Tensor) -> Parameters:
        counts, totals, logs = sums.chunk(3, 1)
        means = ratio(totals, counts, torch.ones_like(counts))
        shapes = likeliest_shapes(means.log() - ratio(logs, counts, -torch.ones_like(counts)))
        return {"shapes": shapes, "scales": means * self.columns.mean / shapes}

    def diagnose(self, parameters: Parameters, statistics: Statistics) -> list[Finding]:
        sums = statistics["sums"]
        flat = (parameters["shapes"] > MAX_SHAPE / 2) & (sums.chunk(3, 1)[0] > 0)
        constant = self._fit(sums.sum(0, keepdim=True))["shapes"][0] > MAX_SHAPE / 2
        cause = "are constant to within 0.01% of their size, the least spread that Gamma allows"
        findings = collapse_findings(flat, constant, self.columns.names, cause)
        return (
            findings if (flat & ~constant).any() else findings + too_few_rows(sums.chunk(3, 1)[0].amax(1), 3)
        )

    def project(self, parameters: Parameters, weights: Tensor) -> Parameters:
        shapes = parameters["shapes"].clamp(max=MAX_SHAPE)
        return {"shapes": shapes, "scales": self.means(parameters) / shapes}

    def sample(self, parameters: Parameters, labels: Tensor, rng: np.random.Generator) -> Tensor:
        shapes, scales = parameters["shapes"][labels], parameters["scales"][labels]
        draws = torch.as_tensor(rng.standard_gamma(shapes.cpu().numpy())).to(scales) * scales
        return draws.clamp(min=1e-300)  # A tiny shape can round a draw to zero.

    def means(self, parameters: Parameters) -> Tensor:
        return parameters["shapes"] * parameters["scales"]

    def features(self, batch: Batch) -> Tensor:
        """Cube roots, which make a gamma nearly Gaussian (Wilson and Hilferty 1931)."""
        roots = (batch.values / self.columns.mean).clamp(min=0) ** (1 / 3)
        return (roots - 1) * 3 * (self.columns.mean / self.columns.std).clamp(min=0.5)

    def marginal_cdf(self, parameters: Parameters, x: Tensor) -> Tensor:
        return torch.special.gammainc(parameters["shapes"], x.clamp(min=0)[:, None] / parameters["scales"])

    def shift(self, parameters: Parameters, column: int, deviations: float) -> Parameters:
        shapes, scales = parameters["shapes"][:, column], parameters["scales"].clone()
        scales[:, column] *= moved(shapes, deviations * shapes.sqrt())
        return {**parameters, "scales": scales}

    def prior(self, parameters: Parameters) -> Prior:
        """Log-normal means and shapes, around those of the whole column.

        A shape and its mean are nearly independent given the data, unlike a shape and its scale.
        """
        size = parameters["shapes"].shape
        shapes = (self.columns.mean / self.columns.scale).square().clamp(1, MAX_SHAPE)
        sites = {
            "means": LogNormal(self.columns.mean.log().expand(size), 2.5),
            "shapes": LogNormal(shapes.log().expand(size), 2.5),
        }
        return Prior(
            sites,
            lambda values: {"shapes": values["shapes"], "scales": values["means"] / values["shapes"]},
            lambda fit: {"means": self.means(fit), "shapes": fit["shapes"]},
        )

    def describe(self) -> list[tuple[tuple[Any, ...], str]]:
        return [(self.columns.names, "gamma, a shape and a scale for each cluster and column")]

    def profile(self, parameters: Parameters) -> dict[tuple[Any, str], Tensor]:
        spreads = parameters["shapes"].sqrt() * parameters["scales"]
        return Component.profile(self, {"mean": self.means(parameters), "sd": spreads})


def likeliest_shapes(gaps: Tensor) -> Tensor:
    """Solve log a - ψ(a) = gap, where a gap is the log of a mean minus the mean of the logs."""
    gaps = gaps.clamp(min=0.5 / MAX_SHAPE)
    # A closed form within 1.5%, then Newton steps in 1/a, in which the equation is nearly linear.
    shapes = (3 - gaps + ((gaps - 3) ** 2 + 24 * gaps).sqrt()) / (12 * gaps)
    for _ in range(4):
        error = shapes.log() - shapes.digamma() - gaps
        shapes = 1 / (1 / shapes + error / (shapes - shapes**2 * shapes.polygamma(1)))
    return torch.where(gaps > 0.5 / MAX_SHAPE, shapes.clamp(max=MAX_SHAPE), MAX_SHAPE)
