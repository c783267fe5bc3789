"""Regressions of a count: Poisson, binomial or negative binomial. Shapes are as in `Family`."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from mixmod.extend import Parameters, Statistics
from mixmod.models._regression.family import Family, Response, Slopes
from mixmod.models._regression.newton import Expansion

MAX_SIZE = 1e6  # A negative binomial is then a Poisson, and beyond it rounding takes over.
_MIN_SIZE = 1e-4


class PoissonCounts(Family):
    label = "Poisson"

    def log_density(self, parameters: Parameters, predictor: Tensor, response: Response) -> Tensor:
        return response.values * predictor - self.mean(predictor, None)

    def slopes(
        self, parameters: Parameters, predictor: Tensor, response: Response, weights: Tensor
    ) -> Slopes:
        curvature = self.mean(predictor, None).mul_(weights)
        return Slopes((weights * response.values).sub_(curvature), curvature)

    def draw(
        self,
        extras: dict[str, np.ndarray],
        means: np.ndarray,
        trials: np.ndarray | None,
        rng: np.random.Generator,
    ) -> np.ndarray:
        return _counts(means, rng)


class BinomialCounts(Family):
    """With the logit as its link."""

    label = "binomial"
    needs = "whole numbers from 0 to the number of trials, which is 1 unless trials= gives it"

    def refuses(self, response: Response) -> Tensor:
        return super().refuses(response) | (response.values > _trials(response))

    def base(self, response: Response) -> Tensor:
        values, trials = response.values, _trials(response)
        return (trials + 1).lgamma() - (values + 1).lgamma() - (trials - values + 1).lgamma()

    def log_density(self, parameters: Parameters, predictor: Tensor, response: Response) -> Tensor:
        values, trials = response.values, _trials(response)
        return trials * logsigmoid(predictor) - (trials - values) * predictor

    def slopes(
        self, parameters: Parameters, predictor: Tensor, response: Response, weights: Tensor
    ) -> Slopes:
        values, trials = response.values, _trials(response)
        success, failure = predictor.sigmoid(), (-predictor).sigmoid()
        slope = values * failure - (trials - values) * success
        return Slopes(weights * slope, weights * trials * success * failure)

    def linked(self, response: Response) -> tuple[Tensor, Tensor]:
        trials = _trials(response)
        chances = (response.values + 0.5) / (trials + 1)
        return chances.logit(), trials * chances * (1 - chances)

    def mean(self, predictor: Tensor, trials: Tensor | None) -> Tensor:
        return predictor.sigmoid() * (1 if trials is None else trials)

    def draw(
        self,
        extras: dict[str, np.ndarray],
        means: np.ndarray,
        trials: np.ndarray | None,
        rng: np.random.Generator,
    ) -> np.ndarray:
        assert trials is not None
        return rng.binomial(trials.astype(np.int64), np.minimum(means / np.maximum(trials, 1), 1))


class NegativeBinomialCounts(Family):
    """Counts of variance μ + μ² / size.

    The size has no closed form, so it takes a damped Newton step of its own, on a log scale.
    """

    label = "negative binomial"
    extras = ("size",)

    def prepared(self, response: Response) -> Response:
        return response._replace(distinct=response.values.unique(return_inverse=True))

    def _rise(self, function: Callable[[Tensor], Tensor], size: Tensor, response: Response) -> Tensor:
        """(K, n) f(y + size) - f(size). Gamma functions are slow, and counts have few distinct values."""
        assert response.distinct is not None
        values, places = response.distinct
        return (function(values + size) - function(size)).index_select(1, places)

    def log_density(self, parameters: Parameters, predictor: Tensor, response: Response) -> Tensor:
        size, values = parameters["size"][:, None], response.values
        odds = predictor - size.log()
        chances = values * logsigmoid(odds) + size * logsigmoid(-odds)
        return self._rise(torch.lgamma, size, response) + chances

    def slopes(
        self, parameters: Parameters, predictor: Tensor, response: Response, weights: Tensor
    ) -> Slopes:
        size, values = parameters["size"][:, None], response.values
        odds, total = predictor - size.log(), values + size
        high, low = odds.sigmoid(), (-odds).sigmoid()
        slope, curvature = values * low - size * high, total * high * low
        # The same two derivatives in the logarithm of the size. PyTorch's trigamma is too rough for them.
        gain = size * (self._rise(torch.digamma, size, response) + logsigmoid(-odds))
        bend = -(size**2) * self._rise(partial(torch.special.zeta, 2.0), size, response)
        bend += curvature - gain - 2 * size * high
        in_size = Expansion(
            size.log(),
            torch.zeros_like(size[:, 0]),
            torch.linalg.vecdot(weights, gain - slope)[:, None],
            torch.linalg.vecdot(weights, bend)[:, None, None],
        )
        return Slopes(weights * slope, weights * curvature, statistics={"size": in_size})

    def _size_step(self, statistics: Statistics, previous: Parameters) -> Tensor:
        """(K,) less than one in size, and Newton's near the top."""
        log_size = previous["size"].log()
        expansion = statistics["size"].around(log_size[:, None])
        slope, curvature = expansion.slope[:, 0], expansion.curvature[:, 0, 0]
        step = slope / (curvature.clamp(min=0) + slope.abs() + 1e-100)
        return (log_size + step).clamp(math.log(_MIN_SIZE), math.log(MAX_SIZE)) - log_size

    def maximise(self, statistics: Statistics, previous: Parameters, fitted: Expansion) -> Parameters:
        return {"size": previous["size"] * self._size_step(statistics, previous).exp()}

    def expected(self, statistics: Statistics, parameters: Parameters, lines: Tensor) -> Tensor:
        own, point = statistics["size"], parameters["size"].log()[:, None]
        damped = Expansion(
            own.origin, own.value, own.slope, own.curvature.clamp(min=0) + own.slope.abs()[..., None]
        )
        return lines + damped.least_at(point, 2 * ((point - own.origin)[:, 0].square() + 1e-6).sqrt())

    def caution(self, statistics: Statistics, previous: Parameters) -> Tensor:
        return (-self._size_step(statistics, previous).abs().clamp(max=1)).exp()

    def linked(self, response: Response) -> tuple[Tensor, Tensor]:
        values = response.values + 0.5
        return values.log(), values / (1 + values)

    def guess(self, predictor: Tensor, response: Response, shares: Tensor) -> Parameters:
        means = self.mean(predictor.clamp(max=100), None)
        excess = torch.linalg.vecdot(shares, (response.values - means).square() - means)
        size = torch.linalg.vecdot(shares, means.square()) / excess.clamp(min=1e-100)
        return {"size": size.clamp(0.1, 20)}

    def draw(
        self,
        extras: dict[str, np.ndarray],
        means: np.ndarray,
        trials: np.ndarray | None,
        rng: np.random.Generator,
    ) -> np.ndarray:
        return _counts(rng.gamma(extras["size"], means / extras["size"]), rng)

    def typical(self) -> Parameters:
        return {"size": self.columns.std.new_tensor(5.0)}


def _trials(response: Response) -> Tensor:
    assert response.trials is not None
    return response.trials


def _counts(means: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Poisson draws. Beyond NumPy's limit, a count is its mean to nine digits."""
    return np.where(means < 1e18, rng.poisson(np.minimum(means, 1e18)), means)
