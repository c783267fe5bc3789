"""How a response is spread around its linear predictor.

Rows come last here: a ``predictor`` and ``weights`` are (K, n), and a response is (n,).
"""

from typing import ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mixmod.extend import Columns, Parameters, Statistics
from mixmod.models._regression.newton import Expansion

LARGEST_LOG = 300.0  # Keeps a mean finite in a cluster that has no use for the row.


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
        return predictor.clamp(max=LARGEST_LOG).exp()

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
