"""How a response is spread around its linear predictor.

Rows come last here: a ``predictor`` and ``weights`` are (K, n), and a response is (n,).
"""

import math
from collections.abc import Callable
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from mixmod._core.contract.columns import Columns
from mixmod._core.contract.statistics import Parameters, Statistics
from mixmod.models._regression.newton import Expansion
from mixmod.models.gamma import MAX_SHAPE, likeliest_shapes
from mixmod.models.student_t import solve_df

# A good line leaves far less than the response's own spread, so this floor is lower than a Gaussian's.
SIGMA_FLOOR = 1e-6
MAX_SIZE = 1e6  # A negative binomial is then a Poisson, and beyond it rounding takes over.
_MIN_SIZE = 1e-4
_LARGEST_LOG = 300.0  # Keeps a mean finite in a cluster that has no use for the row.
_FIRST_DF = 10.0


class Response(NamedTuple):
    """A response.

    Attributes:
        values: (n,).
        trials: (n,), for a binomial.
        distinct: the distinct values, and (n,) each row's place among them, if the family asks for them.
    """

    values: Tensor
    trials: Tensor | None = None
    distinct: tuple[Tensor, Tensor] | None = None


class Slopes(NamedTuple):
    """Weighted derivatives of the rows' log densities in the predictor, without `Family.precision`.

    Attributes:
        slope: (K, n) the first.
        curvature: (K, n) minus the second, or a bound on it.
        value: (K,) the sum of the part that depends on the predictor, if the family needs it.
        statistics: what else `Family.maximise` needs.
    """

    slope: Tensor
    curvature: Tensor
    value: Tensor | None = None
    statistics: Statistics | None = None


class Family:
    """A distribution for the response, with the logarithm as its link unless it says otherwise."""

    label: ClassVar[str]
    #: What `refuses` asks of a response.
    needs: ClassVar[str] = "whole numbers from 0"
    #: The names of its parameters besides the coefficients. Each is (K,) and positive.
    extras: ClassVar[tuple[str, ...]] = ()
    #: Whether the predictor can run off to infinity, with a likelihood that only levels off.
    can_separate: ClassVar[bool] = True
    #: Whether a Newton step is exact, and so needs no shortening.
    is_quadratic: ClassVar[bool] = False
    #: A response that it can have, to stand in for a missing one.
    filler: ClassVar[float] = 0.0

    def __init__(self, columns: Columns) -> None:
        self.columns = columns

    def refuses(self, response: Response) -> Tensor:
        """(n,) the responses that it cannot have. A missing one is not among them."""
        return (response.values < 0) | (response.values.frac() > 0)

    def prepared(self, response: Response) -> Response:
        """With anything that is worth working out once."""
        return response

    def base(self, response: Response) -> Tensor:
        """(n,) the part of the log density that no parameter changes."""
        return -torch.lgamma(response.values + 1)

    def log_density(self, parameters: Parameters, predictor: Tensor, response: Response) -> Tensor:
        """(K, n), without `base`."""
        raise NotImplementedError

    def slopes(
        self, parameters: Parameters, predictor: Tensor, response: Response, weights: Tensor
    ) -> Slopes:
        raise NotImplementedError

    def precision(self, parameters: Parameters) -> Tensor | None:
        """(K,) the factor that `slopes` leaves out, if there is one."""
        return None

    def maximise(self, statistics: Statistics, previous: Parameters, fitted: Expansion) -> Parameters:
        """The extras, given the expansion around the new coefficients."""
        return {}

    def expected(self, statistics: Statistics, parameters: Parameters, lines: Tensor) -> Tensor:
        """(K,) what `maximise` raises, as a function of the extras and of the expansion's value ``lines``."""
        return lines

    def caution(self, statistics: Statistics, previous: Parameters) -> Tensor | float:
        """(K,) a further factor on the coefficients' step, since the extras move at the same time."""
        return 1.0

    def linked(self, response: Response) -> tuple[Tensor, Tensor]:
        """(n,) each response as a finite predictor, and (n,) how precisely it tells that predictor."""
        return (response.values + 0.5).log(), response.values + 0.5

    def guess(self, predictor: Tensor, response: Response, shares: Tensor) -> Parameters:
        """Rough extras, for ``shares`` (K, n) that sum to one in each cluster."""
        return {}

    def mean(self, predictor: Tensor, trials: Tensor | None) -> Tensor:
        return predictor.clamp(max=_LARGEST_LOG).exp()

    def draw(
        self,
        extras: dict[str, np.ndarray],
        means: np.ndarray,
        trials: np.ndarray | None,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """(n,) responses, from each row's own mean and extras."""
        raise NotImplementedError

    def unit(self) -> Tensor:
        """The size of a large change in the predictor."""
        return self.columns.std.new_ones(())

    def typical(self) -> Parameters:
        """A middling value for each of the extras, which priors are centred on."""
        return {}

    def spread(self, parameters: Parameters) -> tuple[Tensor, float] | None:
        """(K,) the deviation around the line and its floor, if the likelihood has no bound without one."""
        return None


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


FAMILIES: dict[str, type[Family]] = {
    "gaussian": GaussianErrors,
    "t": StudentErrors,
    "poisson": PoissonCounts,
    "binomial": BinomialCounts,
    "negative_binomial": NegativeBinomialCounts,
    "gamma": GammaErrors,
}


def _trials(response: Response) -> Tensor:
    assert response.trials is not None
    return response.trials


def _log_ratios(predictor: Tensor, response: Response) -> Tensor:
    return (response.values.log() - predictor).clamp(max=_LARGEST_LOG)


def _counts(means: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Poisson draws. Beyond NumPy's limit, a count is its mean to nine digits."""
    return np.where(means < 1e18, rng.poisson(np.minimum(means, 1e18)), means)
