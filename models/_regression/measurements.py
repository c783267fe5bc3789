"""Regressions of a measurement: Gaussian, t or gamma. Shapes are as in `Family`."""

import math
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from mixmod.extend import Columns, Parameters, Statistics
from mixmod.models._regression.family import LARGEST_LOG, Family, Response, Slopes
from mixmod.models._regression.newton import Expansion
from mixmod.models.gamma import MAX_SHAPE, likeliest_shapes
from mixmod.models.student_t import solve_df

# A good line leaves far less than the response's own spread, so this floor is lower than a Gaussian's.
SIGMA_FLOOR = 1e-6
_FIRST_DF = 10.0


class GaussianErrors(Family):
    label = "Gaussian"
    extras: ClassVar[tuple[str, ...]] = ("sigma",)
    can_separate = False
    is_quadratic = True

    def __init__(self, columns: Columns) -> None:
        super().__init__(columns)
        self.floor = SIGMA_FLOOR * float(columns.scale)

    def refuses(self, response: Response) -> Tensor:
        return torch.zeros_like(response.values, dtype=torch.bool)

    def base(self, response: Response) -> Tensor:
        return torch.full_like(response.values, -math.log(2 * math.pi) / 2)

    def log_density(self, parameters: Parameters, predictor: Tensor, response: Response) -> Tensor:
        sigma = parameters["sigma"][:, None]
        scores = (response.values - predictor) / sigma
        return torch.addcmul(-sigma.log(), scores, scores, value=-0.5)

    def slopes(
        self, parameters: Parameters, predictor: Tensor, response: Response, weights: Tensor
    ) -> Slopes:
        residuals = response.values - predictor
        slope = weights * residuals
        return Slopes(slope, weights, torch.linalg.vecdot(slope, residuals) / -2)

    def precision(self, parameters: Parameters) -> Tensor:
        return parameters["sigma"] ** -2

    def maximise(self, statistics: Statistics, previous: Parameters, fitted: Expansion) -> Parameters:
        counts = statistics["counts"]
        sigma = (-2 * fitted.value / counts).clamp(min=self.floor**2).sqrt()
        return {"sigma": sigma.where(counts > 1e-100, previous["sigma"])}

    def expected(self, statistics: Statistics, parameters: Parameters, lines: Tensor) -> Tensor:
        counts, sigma = statistics["counts"], parameters["sigma"]
        return lines.minimum(-counts * self.floor**2 / 2) / sigma**2 - counts * sigma.log()

    def linked(self, response: Response) -> tuple[Tensor, Tensor]:
        return response.values, torch.ones_like(response.values)

    def guess(self, predictor: Tensor, response: Response, shares: Tensor) -> Parameters:
        variances = torch.linalg.vecdot(shares, (response.values - predictor).square())
        return {"sigma": variances.sqrt().clamp(min=self.floor)}

    def mean(self, predictor: Tensor, trials: Tensor | None) -> Tensor:
        return predictor

    def draw(
        self,
        extras: dict[str, np.ndarray],
        means: np.ndarray,
        trials: np.ndarray | None,
        rng: np.random.Generator,
    ) -> np.ndarray:
        return rng.normal(means, extras["sigma"])

    def unit(self) -> Tensor:
        return self.columns.std[0]

    def typical(self) -> Parameters:
        return {"sigma": self.columns.scale[0] / 2}

    def spread(self, parameters: Parameters) -> tuple[Tensor, float]:
        return parameters["sigma"], self.floor


class StudentErrors(GaussianErrors):
    """A Gaussian whose rows count (ν + 1) / (ν + z²) at z deviations from the line, as in `StudentT`."""

    label = "Student t"
    extras = ("sigma", "df")

    def base(self, response: Response) -> Tensor:
        return torch.full_like(response.values, -math.log(math.pi) / 2)

    def log_density(self, parameters: Parameters, predictor: Tensor, response: Response) -> Tensor:
        sigma, df = parameters["sigma"][:, None], parameters["df"][:, None]
        peak = ((df + 1) / 2).lgamma() - (df / 2).lgamma() - df.log() / 2 - sigma.log()
        return peak - (df + 1) / 2 * (((response.values - predictor) / sigma).square() / df).log1p()

    def slopes(
        self, parameters: Parameters, predictor: Tensor, response: Response, weights: Tensor
    ) -> Slopes:
        sigma, df = parameters["sigma"][:, None], parameters["df"][:, None]
        precisions = (df + 1) / (df + ((response.values - predictor) / sigma).square())
        unevenness = torch.linalg.vecdot(weights, precisions - precisions.log() - 1)
        slopes = super().slopes(parameters, predictor, response, weights * precisions)
        return slopes._replace(statistics={"unevenness": unevenness})

    def maximise(self, statistics: Statistics, previous: Parameters, fitted: Expansion) -> Parameters:
        counts, df = statistics["counts"], previous["df"]
        by_size = torch.stack([torch.zeros_like(counts), counts], 1)  # Every row has one observed cell.
        solved = solve_df(*(each.cpu().numpy() for each in (by_size, statistics["unevenness"], df)))
        return {**super().maximise(statistics, previous, fitted), "df": torch.as_tensor(solved).to(df)}

    def expected(self, statistics: Statistics, parameters: Parameters, lines: Tensor) -> Tensor:
        low, high = parameters["df"] / 2, (parameters["df"] + 1) / 2
        peak = high.lgamma() - low.lgamma() + low * low.log() - high * high.log()
        in_df = statistics["counts"] * peak - low * statistics["unevenness"]
        return super().expected(statistics, parameters, lines) + in_df

    def guess(self, predictor: Tensor, response: Response, shares: Tensor) -> Parameters:
        return {
            **super().guess(predictor, response, shares),
            "df": shares.new_full((len(shares),), _FIRST_DF),
        }

    def draw(
        self,
        extras: dict[str, np.ndarray],
        means: np.ndarray,
        trials: np.ndarray | None,
        rng: np.random.Generator,
    ) -> np.ndarray:
        return means + extras["sigma"] * rng.standard_t(extras["df"])

    def typical(self) -> Parameters:
        return {**super().typical(), "df": self.columns.std.new_tensor(_FIRST_DF)}


class GammaErrors(Family):
    """Positive values of variance μ² / shape."""

    label = "gamma"
    needs = "values above 0"
    extras = ("shape",)
    can_separate = False
    filler = 1.0

    def refuses(self, response: Response) -> Tensor:
        return response.values <= 0

    def base(self, response: Response) -> Tensor:
        return -response.values.log()

    def log_density(self, parameters: Parameters, predictor: Tensor, response: Response) -> Tensor:
        shape, logs = parameters["shape"][:, None], _log_ratios(predictor, response)
        return shape * (shape.log() - 1) - shape.lgamma() - shape * (logs.expm1() - logs)

    def slopes(
        self, parameters: Parameters, predictor: Tensor, response: Response, weights: Tensor
    ) -> Slopes:
        logs = _log_ratios(predictor, response)
        excess = logs.expm1()
        gaps = torch.linalg.vecdot(weights, excess - logs)
        return Slopes(weights * excess, weights * logs.exp(), statistics={"gaps": gaps})

    def precision(self, parameters: Parameters) -> Tensor:
        return parameters["shape"]

    def maximise(self, statistics: Statistics, previous: Parameters, fitted: Expansion) -> Parameters:
        counts = statistics["counts"]
        shape = likeliest_shapes((statistics["gaps"] / counts).clamp(max=1e6))
        return {"shape": shape.where(counts > 1e-100, previous["shape"])}

    def expected(self, statistics: Statistics, parameters: Parameters, lines: Tensor) -> Tensor:
        counts, shape = statistics["counts"], parameters["shape"]
        gaps = (statistics["gaps"] - lines).maximum(counts / (2 * MAX_SHAPE))
        return counts * (shape * (shape.log() - 1) - shape.lgamma()) - shape * gaps

    def linked(self, response: Response) -> tuple[Tensor, Tensor]:
        return response.values.log(), torch.ones_like(response.values)

    def guess(self, predictor: Tensor, response: Response, shares: Tensor) -> Parameters:
        variances = torch.linalg.vecdot(shares, _log_ratios(predictor, response).square())
        return {"shape": (1 / variances).clamp(0.1, MAX_SHAPE)}

    def draw(
        self,
        extras: dict[str, np.ndarray],
        means: np.ndarray,
        trials: np.ndarray | None,
        rng: np.random.Generator,
    ) -> np.ndarray:
        return np.maximum(rng.gamma(extras["shape"], means / extras["shape"]), 1e-300)

    def typical(self) -> Parameters:
        return {"shape": self.columns.std.new_tensor(5.0)}

    def spread(self, parameters: Parameters) -> tuple[Tensor, float]:
        return parameters["shape"].rsqrt(), MAX_SHAPE**-0.5


def _log_ratios(predictor: Tensor, response: Response) -> Tensor:
    return (response.values.log() - predictor).clamp(max=LARGEST_LOG)
