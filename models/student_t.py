"""The multivariate Student t."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from scipy import special
from torch import Tensor
from torch.distributions import constraints

from mixmod.extend import Batch, Columns, Component, FusedPass, Parameters, Scores, Statistics, check_number
from mixmod.models._compiled.form import Tails
from mixmod.models._compiled.kernel import Kernel
from mixmod.models._covariance.moments import Moments
from mixmod.models._covariance.structure import Covariance
from mixmod.models._elliptical import Elliptical

DF_RANGE = (1.0, 200.0)
_FIRST_DF = 50.0


class StudentT(Elliptical):
    """Heavy-tailed clusters: x | k ~ t(μₖ, Σₖ, νₖ) (Peel and McLachlan 2000).

    A row at squared distance δ² counts (ν + d) / (ν + δ²) in the M-step, so outliers pull little.
    The parameters are those of `Gaussian`, and ``df`` (K,). Σₖ, which ``covariances_`` holds, is the
    scale matrix: the covariance is ν / (ν - 2) times it.

    Args:
        covariance: any structure that `Gaussian` takes.
        df: ``"free"`` estimates ν for each cluster and ``"shared"`` one for all, within [1, 200].
            A positive number fixes it.
        floor: the least variance; see `Gaussian`.

    Examples:
        >>> Mixture(StudentT(Factors(2), df="shared"), n_components=3).fit(X)
    """

    def __init__(
        self, covariance: str | Covariance = "VVV", df: str | float = "free", *, floor: float | None = None
    ) -> None:
        self.covariance = covariance
        self.df = df
        self.floor = floor

    def bind(self, columns: Columns) -> Self:
        if not isinstance(self.df, str):
            check_number("df", self.df, 0.01, 1e8)
        elif self.df not in ("free", "shared"):
            raise ValueError(f"df must be 'free', 'shared' or a positive number, not {self.df!r}")
        return super().bind(columns)

    def domains(self) -> dict[str, constraints.Constraint]:
        return {**super().domains(), "df": constraints.positive}

    def n_parameters(self, parameters: Parameters) -> int:
        estimated = len(parameters["df"]) if self.df == "free" else int(self.df == "shared")
        return super().n_parameters(parameters) + estimated

    def start(self, batch: Batch, weights: Tensor) -> Parameters:
        df = _FIRST_DF if isinstance(self.df, str) else self.df
        return {**super().start(batch, weights), "df": weights.new_full(weights.shape[1:], df)}

    def _tails(self, parameters: Parameters) -> Tails:
        df = parameters["df"][:, None]
        half_sizes = torch.arange(len(self.columns) + 1, dtype=df.dtype, device=df.device) / 2
        constants = (df / 2 + half_sizes).lgamma() - (df / 2).lgamma() - half_sizes * (df / 2).log()

        def for_df(moments: Moments, rows: Tensor, log_stretch: Tensor) -> Statistics:
            if not isinstance(self.df, str):
                return {}
            log_precision = (rows * (2 * half_sizes / df).log1p()).sum(1) - log_stretch
            return {"rows": rows, "unevenness": moments.weight - log_precision - moments.count}

        return Tails(parameters["df"], constants, for_df)

    def scorer(self, parameters: Parameters) -> Callable[[Batch], Scores]:
        kernel, tails = Kernel(self.covariance_structure, parameters), self._tails(parameters)
        df = tails.df[:, None]

        def score(batch: Batch) -> Scores:
            distances, sizes = kernel(batch), _observed_counts(batch)
            ratio = distances.squared / df
            log_stretch = ratio.log1p()
            peak = tails.constants[:, sizes] - distances.log_volume / 2
            log_density = torch.addcmul(peak, df + sizes, log_stretch, value=-0.5)

            def statistics(weights: Tensor) -> Statistics:
                counted = weights.T.double()
                found = self.moment_statistics(distances, counted, counted * (1 + sizes / df) / (1 + ratio))
                rows = found["moments"].count[:, None] if batch.missing is None else counted
                rows = torch.zeros_like(tails.constants).index_add_(1, sizes, rows)
                return found | tails.statistics(found["moments"], rows, (counted * log_stretch).sum(1))

            return Scores(log_density.T, statistics)

        return score

    def fused_pass(self, parameters: Parameters) -> FusedPass | None:
        if type(self).scorer is not StudentT.scorer:  # A subclass has its own density.
            return None
        kernel = Kernel(self.covariance_structure, parameters)
        return kernel.fused_pass(self.needs_scatter, self._tails(parameters))

    def maximise(self, statistics: Statistics, previous: Parameters | None) -> Parameters:
        parameters = super().maximise(statistics, previous)
        df = parameters["df"]
        if not isinstance(self.df, str):
            return {**parameters, "df": torch.full_like(df, self.df)}
        rows, unevenness = statistics["rows"], statistics["unevenness"]
        if self.df == "shared":
            rows, unevenness = rows.sum(0, keepdim=True), unevenness.sum(0, keepdim=True)
        solved = solve_df(rows.cpu().numpy(), unevenness.cpu().numpy(), df[: len(rows)].cpu().numpy())
        return {**parameters, "df": torch.as_tensor(solved).to(df).expand_as(df).clone()}

    def holding(self, fixed: Parameters) -> Component | None:
        is_tied = self.df == "shared" and "df" in fixed and bool(fixed["df"].isnan().any())
        return None if is_tied else super().holding(fixed)

    def expected_log_density(self, parameters: Parameters, statistics: Statistics) -> Tensor:
        """With the part in ν of the bound that `solve_df` maximises."""
        fit = super().expected_log_density(parameters, statistics)
        if not isinstance(self.df, str):
            return fit
        df, rows = parameters["df"], statistics["rows"]
        half_df, half_sizes = df[:, None] / 2, torch.arange(rows.shape[1]).to(df) / 2
        per_row = self._tails(parameters).constants - (half_df + half_sizes) * (half_sizes / half_df).log1p()
        beyond = (df / df.clamp(*DF_RANGE)).log().square()  # A steep wall keeps ν to its range.
        return fit + (rows * per_row).sum() - df @ statistics["unevenness"] / 2 - 1e3 * rows.sum(1) @ beyond

    def project(self, parameters: Parameters, weights: Tensor) -> Parameters:
        df = parameters["df"]
        shared = {"df": (weights @ df).expand_as(df).clone()} if self.df == "shared" else {}
        shared = shared if isinstance(self.df, str) else {"df": torch.full_like(df, self.df)}
        return {**super().project(parameters, weights), **shared}

    def stretch(
        self, parameters: Parameters, labels: Tensor, rng: np.random.Generator, given: Batch | None
    ) -> Tensor:
        shape = rate = parameters["df"][labels] / 2
        if given is not None:
            squared = Kernel(self.covariance_structure, parameters)(given).squared
            shape = shape + _observed_counts(given) / 2
            rate = rate + squared.gather(0, labels[None])[0] / 2
        precisions = torch.as_tensor(rng.standard_gamma(shape.cpu().numpy())).to(rate) / rate
        return precisions.clamp(min=1e-200).rsqrt()[:, None]

    def marginal_cdf(self, parameters: Parameters, x: Tensor) -> Tensor:
        standardised = self.standardised(parameters, x).cpu().numpy()
        return torch.as_tensor(special.stdtr(parameters["df"][:, None].cpu().numpy(), standardised)).to(x)

    def describe(self) -> list[tuple[tuple[Any, ...], str]]:
        return [(self.columns.names, f"Student t, {self.covariance_structure.label()}, df {self.df}")]

    def profile(self, parameters: Parameters) -> dict[tuple[Any, str], Tensor]:
        return {**self.profile_with(parameters, "scale"), (None, "df"): parameters["df"]}


def _observed_counts(batch: Batch) -> Tensor:
    """(n,) the number of observed cells in each row, or (1,) if all rows are complete."""
    d, missing = batch.values.shape[1], batch.missing
    if missing is None:
        return torch.tensor([d], device=batch.values.device)
    return batch.cached("observed counts", lambda: d - missing.sum(1))


def solve_df(rows: np.ndarray, unevenness: np.ndarray, previous: np.ndarray) -> np.ndarray:
    """The ν at which the precisions u would be as uneven as they are: Σ r·(u - log u - 1).

    ``rows`` (K, d + 1) is the weight of the rows with each number of observed cells. Bounding the
    density's logarithm by its tangent at u gives a function that separates ν from μ and Σ, so this
    update never lowers the likelihood. It moves ν by a factor, where EM's usual one creeps by steps
    of about d (compare Hasannasab, Hertrich, Laus and Steidl 2021).
    """
    sizes = np.flatnonzero(rows[:, 1:].any(0)) + 1
    live = (rows[:, sizes].sum(1) > 1e-100) & np.isfinite(unevenness)
    solved = previous.clip(*DF_RANGE)
    rows, target, df = rows[live][:, sizes], np.maximum(unevenness[live], 1e-200), solved[live]
    for _ in range(30):
        low = df[:, None] / 2
        high = low + sizes / 2
        expected = (rows * (special.digamma(high) - special.digamma(low) - np.log(high / low))).sum(1)
        slope = (rows * (special.zeta(2, high) - special.zeta(2, low) - 1 / high + 1 / low)).sum(1) * df / 2
        # Newton's method on logarithms, where the equation is almost a straight line.
        step = (np.log(target) - np.log(expected)) * expected / slope
        before, df = df, (df * np.exp(step.clip(-10, 10))).clip(*DF_RANGE)
        if np.all(np.abs(df - before) < 1e-6 * df):
            break
    solved[live] = df
    return solved
