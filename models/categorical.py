"""Independent categorical columns: the latent class model."""

import copy
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Dirichlet, constraints
from torch.nn.functional import pad

from mixmod._core.errors import USE_A_SEARCH
from mixmod._core.tensors import shares_around
from mixmod.extend import (
    Ability,
    Advice,
    Batch,
    Columns,
    Component,
    Finding,
    Parameters,
    Prior,
    Scores,
    Statistics,
)
from mixmod.models._independent import Independent, Terms, ratio

_FLOOR = 1e-12  # No probability is zero, so that no new row is impossible.
_FEW_LEVELS = 12  # Up to this many for the average column, products with indicators beat look-ups.
_FEATURES_PER_COLUMN = 24
_SMOOTHING = 0.1


class Categorical(Independent):
    """Levels that are independent within a cluster: P(xⱼ = l | k) = pₖⱼₗ.

    Any column can be categorical: text, category, boolean or numbers. Its levels are those seen when
    fitting, and later a new level counts as missing.

    The one parameter is ``probabilities`` (K, L), with the L levels of all columns side by side, as
    in a one-hot encoding. ``component_.columns.levels`` lists them.

    Examples:
        >>> Mixture(Categorical(), n_components=2).fit(answers)
    """

    def categorical(self, names: Sequence[Any]) -> Sequence[int]:
        return range(len(names))

    def bind(self, columns: Columns) -> Self:
        bound = super().bind(columns)
        bound._sizes = [len(levels or ()) for levels in columns.levels]
        sizes = torch.tensor(bound._sizes, device=columns.mean.device)
        bound._firsts = sizes.cumsum(0) - sizes
        bound._owners = torch.repeat_interleave(sizes)
        return bound

    #: Each column's number of levels and the position (d,) of its first; each level's column (L,).
    _sizes: list[int]
    _firsts: Tensor
    _owners: Tensor
    #: (K, L) the probabilities that the M-step must keep, with NaN for the others.
    _fixed: Tensor | None = None

    @property
    def _has_few_levels(self) -> bool:
        return len(self._owners) <= _FEW_LEVELS * len(self._sizes)

    def domains(self) -> dict[str, constraints.Constraint]:
        return {"probabilities": constraints.unit_interval}

    def n_parameters(self, parameters: Parameters) -> int:
        return len(parameters["probabilities"]) * (len(self._owners) - len(self._sizes))

    def row_width(self, n_components: int) -> int:
        own = len(self._owners) if self._has_few_levels else n_components * len(self._sizes)
        return own + 2 * n_components

    # Passes

    def _places(self, values: Tensor) -> Tensor:
        """(d, n): each cell's position among all L levels, or L if it is missing."""
        return (values + self._firsts).nan_to_num_(len(self._owners)).long().T.contiguous()

    def _terms(self, batch: Batch) -> Terms:
        indicators = batch.values.new_zeros(len(self._owners) + 1, len(batch), dtype=batch.dtype)
        return Terms(indicators.scatter_(0, self._places(batch.values), 1.0)[:-1])

    def _coefficients(self, parameters: Parameters) -> Tensor:
        return parameters["probabilities"].clamp(min=1e-300).log()

    def scorer(self, parameters: Parameters) -> Callable[[Batch], Scores]:
        if self._has_few_levels:
            return super().scorer(parameters)
        table = pad(self._coefficients(parameters), (0, 1))  # A missing cell looks up log 1.

        def score(batch: Batch) -> Scores:
            places = batch.cached("places", lambda: self._places(batch.values))
            cells = table.gather(1, places.view(1, -1).expand(len(table), -1))
            log_density = cells.view(len(table), *places.shape).sum(1).to(batch.dtype)
            return Scores(log_density.T, lambda weights: self._tally(places, weights))

        return score

    def statistics(self, x: Tensor, weights: Tensor, parameters: Parameters | None) -> Statistics:
        return self._tally(self._places(x), weights)

    def _tally(self, places: Tensor, weights: Tensor) -> Statistics:
        by_cluster = weights.T.double().contiguous()
        sums = by_cluster.new_zeros(len(by_cluster), len(self._owners) + 1)
        for column in places:
            sums.scatter_add_(1, column.expand_as(by_cluster), by_cluster)
        return {"sums": sums[:, :-1]}

    def _shares(self, counts: Tensor, otherwise: Tensor | None = None) -> Tensor:
        """(K, L) counts over their column's total. With no total, ``otherwise`` or equal shares."""
        fallback = torch.ones_like(counts) if otherwise is None else otherwise
        shares = ratio(counts, self._totals(counts), fallback).clamp(min=_FLOOR)
        return shares / self._totals(shares)

    def _totals(self, values: Tensor) -> Tensor:
        """(K, L) the sum over each level's column."""
        return values.new_zeros(len(values), len(self._sizes)).index_add_(1, self._owners, values)[
            :, self._owners
        ]

    def start(self, batch: Batch, weights: Tensor) -> Parameters:
        """Shares pulled towards those of all rows, since EM cannot move a probability away from zero."""
        counts = self.statistics(batch.values, weights, None)["sums"]
        # Starts see a sample of rows, which may lack a level altogether.
        overall = 0.99 * self._shares(counts.sum(0, keepdim=True)) + 0.01 * self._shares(counts[:1] * 0)
        return {"probabilities": torch.lerp(self._shares(counts, overall), overall, _SMOOTHING)}

    def maximise(self, statistics: Statistics, previous: Parameters | None) -> Parameters:
        otherwise = None if previous is None else previous["probabilities"]
        return self._kept(self._shares(self.posterior_sums(statistics), otherwise))

    def _kept(self, shares: Tensor) -> Parameters:
        """Any fixed probabilities, and what they leave of each column in proportion to ``shares``."""
        if self._fixed is not None:
            known = self._fixed if len(self._fixed) == len(shares) else self._fixed[:1]
            shares = shares_around(shares, known, self._totals)
        return {"probabilities": shares}

    def holding(self, fixed: Parameters) -> Component:
        held = copy.copy(self)
        held._fixed = fixed["probabilities"]
        return held

    def conjugate(self, pooled: Parameters) -> Component:
        """Dirichlet priors that are worth one average row."""
        return self.with_extra_sums(pooled["probabilities"][0])

    def diagnose(self, parameters: Parameters, statistics: Statistics) -> list[Finding]:
        columns = zip(self.columns.names, self._sizes, self.columns.count.tolist(), strict=True)
        return [
            Finding(
                f"column {name!r} has {size:,} levels in {count:,.0f} rows, too many to learn from; leave it "
                "out if it is an identifier, or convert it if it holds numbers"
            )
            for name, size, count in columns
            if 2 * _FEW_LEVELS < size <= count < 2 * size
        ]

    def project(self, parameters: Parameters, weights: Tensor) -> Parameters:
        return {"probabilities": self._shares(parameters["probabilities"].clamp(min=0))}

    def features(self, batch: Batch) -> Tensor:
        """Indicators, scaled so that two different levels are one unit apart.

        A column of many levels gets short random vectors instead, which are about as far apart.
        """
        parts = []
        for codes, size in zip(batch.values.T, self._sizes, strict=True):
            width = min(size, _FEATURES_PER_COLUMN)
            vectors = np.eye(size) if size == width else np.random.default_rng(0).normal(size=(size, width))
            vectors /= np.sqrt(2) * np.linalg.norm(vectors, axis=1, keepdims=True)
            table = pad(torch.as_tensor(vectors).to(codes), (0, 0, 0, 1), value=torch.nan)
            parts.append(table[codes.nan_to_num(size).long()])
        return torch.cat(parts, 1)

    # Missing cells and new rows

    def _by_column(self, parameters: Parameters) -> Iterator[tuple[int, Tensor]]:
        """Each column's position and (K, levels) probabilities."""
        return enumerate(parameters["probabilities"].split(self._sizes, 1))

    def sample(self, parameters: Parameters, labels: Tensor, rng: np.random.Generator) -> Tensor:
        codes = torch.as_tensor(rng.random((len(labels), len(self._sizes)))).to(parameters["probabilities"])
        for column, probabilities in self._by_column(parameters):
            # Cluster k's distribution function runs from k to k + 1, so one search serves all rows.
            size = probabilities.shape[1]
            edges = (probabilities / probabilities.sum(1, keepdim=True)).flatten().cumsum(0)
            found = torch.searchsorted(edges, labels + codes[:, column], right=True)
            codes[:, column] = (found - labels * size).clamp(0, size - 1)
        return codes

    def means(self, parameters: Parameters) -> Tensor:
        probabilities = parameters["probabilities"]
        return probabilities.new_full((len(probabilities), len(self._sizes)), torch.nan)

    def impute(self, parameters: Parameters, batch: Batch, responsibilities: Tensor) -> Tensor:
        filled = batch.values.clone()
        for column, probabilities in self._by_column(parameters):
            gaps = filled[:, column].isnan().nonzero()[:, 0]
            for rows in gaps.split(max(1, 2**20 // probabilities.shape[1])):
                filled[rows, column] = (responsibilities[rows] @ probabilities).argmax(1).to(filled)
        return filled

    # Priors and reading a fit

    def lacks(self, ability: Ability) -> str | None:
        if ability == "marginals":
            return Advice("a categorical column always matches its own histogram; ", USE_A_SEARCH)
        return super().lacks(ability)

    def prior(self, parameters: Parameters) -> Prior:
        """A flat Dirichlet on each column, worth at most 20 rows. Columns of one size share a site."""
        like = parameters["probabilities"]
        places = {}
        for size in sorted(set(self._sizes) - {1}):
            firsts = self._firsts[[own == size for own in self._sizes]]
            places[f"probabilities_{size}"] = firsts[:, None] + torch.arange(size, device=like.device)

        def to_parameters(sites: Parameters) -> Parameters:
            probabilities = torch.ones_like(like)
            for name, at in places.items():
                probabilities = probabilities.index_copy(1, at.flatten(), sites[name].flatten(1))
            return {"probabilities": probabilities}

        def to_sites(fit: Parameters) -> Parameters:
            inside = self._shares(fit["probabilities"].clamp(min=1e-7))
            return {name: inside[:, at] for name, at in places.items()}

        sites = {
            name: Dirichlet(like.new_full((len(like), *at.shape), min(1, 20 / at.shape[1])))
            for name, at in places.items()
        }
        return self.over_sites(Prior(sites, to_parameters, to_sites))

    def describe(self) -> list[tuple[tuple[Any, ...], str]]:
        fewest, most = min(self._sizes), max(self._sizes)
        span = f"{most:,}" if fewest == most else f"{fewest:,} to {most:,}"
        return [(self.columns.names, f"categorical, {span} level{'s' if most > 1 else ''}")]

    def profile(self, parameters: Parameters) -> dict[tuple[Any, str], Tensor]:
        return {
            (self.columns.names[column], f"P({level!r})"): row
            for column, probabilities in self._by_column(parameters)
            for level, row in zip(self.columns.levels[column] or (), probabilities.T, strict=True)
        }
