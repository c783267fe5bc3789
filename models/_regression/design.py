"""From covariates to the terms of a linear predictor, and between the two scales of its coefficients."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import MultivariateNormal

from mixmod.extend import Batch, Columns, listing

MAX_TERMS = 2000  # A Newton step holds the square of this for each cluster.
_COLLINEAR = 1e-6  # The share of a term's length that the earlier terms must leave unexplained.
_ENOUGH_ROWS = 20


class Term(NamedTuple):
    """A numeric covariate, or the indicator of one ``level`` of a text covariate, which has this ``code``."""

    name: Any
    position: int
    code: int | None = None
    level: Any = None

    def __str__(self) -> str:
        return repr(self.name) if self.code is None else f"{self.name!r}={self.level!r}"


class Design:
    """An intercept, then a term for each numeric covariate and for each level but the first of a text one.

    Users see coefficients in the covariates' units. The arithmetic uses *standard* ones, for numeric
    covariates of mean zero and deviation one, so that neither units nor a far origin cost precision.

    Args:
        columns: the facts about all the covariates in a batch.
        names: those that enter the predictor.
        like: a tensor of the wanted type and device.
    """

    def __init__(self, columns: Columns | None, names: Sequence[Any], like: Tensor) -> None:
        self.columns, self.terms = columns, list[Term]()
        centres, scales, jumps = [0.0], [1.0], [1.0]
        for name in names:
            assert columns is not None
            position = columns.names.index(name)
            if (levels := columns.levels[position]) is None:
                self.terms.append(Term(name, position))
                centres.append(float(columns.mean[position]))
                scales.append(float(columns.std[position]))
                span = float(columns.maximum[position] - columns.minimum[position])
                jumps.append(1 / scales[-1] if columns.integer[position] and span == 1 else math.nan)
                continue
            if len(self) + len(levels) > MAX_TERMS:
                raise ValueError(
                    f"the covariate {name!r} has {len(levels):,} levels, but there can be at most "
                    f"{MAX_TERMS:,} coefficients; merge levels, or give it as groups= if it names subjects"
                )
            # A lone level stays as a term, for `check_rank` to report as constant.
            own = [Term(name, position, code, level) for code, level in enumerate(levels)]
            self.terms += own[1:] or own
            centres += [0.0] * (len(self) - len(centres))
            scales += [1.0] * (len(self) - len(scales))
            jumps += [1.0] * (len(self) - len(jumps))
        #: (p,) the gap between the two values of a standard term that has only two, and else NaN.
        self.jumps = like.new_tensor(jumps)
        self.centres, self.scales = like.new_tensor(centres), like.new_tensor(scales)
        self._positions = like.new_tensor([term.position for term in self.terms], dtype=torch.long)
        self._codes = like.new_tensor([-1 if term.code is None else term.code for term in self.terms])[
            :, None
        ]
        self._has_levels = any(term.code is not None for term in self.terms)

    def __len__(self) -> int:
        return 1 + len(self.terms)

    def matrix(self, covariates: Tensor) -> Tensor:
        """(p, n) the standard terms of rows whose ``covariates`` are (n, c)."""
        values = covariates.T.index_select(0, self._positions)
        if self._has_levels:
            values = torch.where(self._codes < 0, values, values == self._codes)
        values = values.sub_(self.centres[1:, None]).div_(self.scales[1:, None])
        return torch.cat([values.new_ones(1, len(covariates)), values])

    def to_standard(self, coefficients: Tensor) -> Tensor:
        """(..., p) from the user's units."""
        intercepts = coefficients[..., :1] + coefficients @ self.centres[:, None]
        return torch.cat([intercepts, (coefficients * self.scales)[..., 1:]], -1)

    def to_user(self, standard: Tensor) -> Tensor:
        """The inverse of `to_standard`."""
        slopes = standard / self.scales
        return torch.cat([slopes[..., :1] - slopes @ self.centres[:, None], slopes[..., 1:]], -1)

    def units(self) -> Tensor:
        """(p,) how much each coefficient changes, when the standard ones change by one."""
        # A covariate far from zero makes the intercept swing with the slopes.
        swing = (1 + (self.centres / self.scales).square().sum()).sqrt()
        return torch.cat([swing[None], 1 / self.scales[1:]])

    def prior(
        self, centre: Tensor | float, spread: Tensor | float, count: int, size: int
    ) -> MultivariateNormal:
        """Over ``count`` rows of the first ``size`` coefficients, whose standard forms are independent.

        Those have the deviation ``spread``, and a mean of zero but for the intercept's ``centre``. The
        later coefficients are integrated out.
        """
        axes = self.to_user(torch.eye(len(self)).to(self.scales))[:, :size]
        # The Cholesky factor of axesᵀ·axes, without squaring the condition number.
        root = torch.linalg.qr(axes).R
        root = (root * root.diagonal().sign()[:, None]).T * spread
        return MultivariateNormal(
            (centre * axes[0]).expand(count, size), scale_tril=root, validate_args=False
        )

    def labels(self) -> list[str]:
        """What summaries call each coefficient."""
        return ["intercept", *(f"coef({term})" for term in self.terms)]

    def involved(self, direction: Tensor) -> str:
        """The terms that take part in a combination (p,) of the standard ones."""
        sizes = direction.abs()
        terms = [term for term, size in zip(self.terms, sizes[1:], strict=False) if size > sizes.max() / 10]
        return _listed(terms) if terms else "the intercept"

    def check_rank(self, matrix: Tensor, is_whole: bool, owner: str) -> None:
        """Refuse terms (p, n) of which one is a combination of the others.

        Unless these rows are the whole data, a term that few of them show is given the benefit of the doubt.
        """
        kept = torch.arange(len(self), device=matrix.device)
        if not is_whole:
            unusual = (matrix != matrix.median(1, keepdim=True).values).sum(1)
            rare = {
                term.name for term, count in zip(self.terms, unusual[1:], strict=True) if count < _ENOUGH_ROWS
            }
            rare |= {term.name for term in self.terms if self._lacks_first_level(matrix, term)}
            kept = kept[[True, *(term.name not in rare or self._is_constant(term) for term in self.terms)]]
        if len(kept) > matrix.shape[1]:
            raise ValueError(
                f"{owner} has {len(self)} coefficients but only {matrix.shape[1]} row(s) to estimate them "
                f"from; leave out some of the covariates {listing(dict.fromkeys(t.name for t in self.terms))}"
            )
        lengths = torch.linalg.vector_norm(matrix[kept], dim=1)
        root = torch.linalg.qr((matrix[kept] / lengths.clamp(min=1e-300)[:, None]).T, mode="r").R
        for index in (root.diagonal().abs() < _COLLINEAR).nonzero()[:1, 0].tolist():
            parts = torch.linalg.solve_triangular(root[:index, :index], root[:index, index, None], upper=True)
            others = [self.terms[j - 1] for j in kept[:index][parts[:, 0].abs() > 1e-4].tolist() if j]
            fault = f"is collinear with {_listed(others)}" if others else "is constant, like the intercept"
            raise ValueError(
                f"in {owner}, the covariate {self.terms[int(kept[index]) - 1]} {fault}, so the data cannot "
                "tell their coefficients apart; leave it out"
            )

    def _lacks_first_level(self, matrix: Tensor, term: Term) -> bool:
        if term.code != 1:
            return False
        own = [1 + index for index, other in enumerate(self.terms) if other.position == term.position]
        return bool(matrix.shape[1] - matrix[own].sum() < _ENOUGH_ROWS)

    def _is_constant(self, term: Term) -> bool:
        assert self.columns is not None
        return bool(self.columns.minimum[term.position] == self.columns.maximum[term.position])


def average_row(columns: Columns) -> Batch:
    """One row at the mean of each numeric column, and the first level of each categorical one."""

    def average(own: Columns) -> Tensor:
        is_numeric = own.mean.new_tensor([levels is None for levels in own.levels], dtype=torch.bool)
        return own.mean.where(is_numeric, 0.0)[None]

    return Batch(
        average(columns), covariates=None if columns.covariates is None else average(columns.covariates)
    )


def column_list(argument: str, value: Any) -> list[Any]:
    """The names in an argument that takes one column or several."""
    names = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    names = [name.item() if hasattr(name, "item") else name for name in names]
    if twice := [name for index, name in enumerate(names) if name in names[:index]]:
        raise ValueError(f"{argument} lists {listing(twice)} twice; list each column once")
    return names


def check_present(argument: str, wanted: Sequence[Any], names: Sequence[Any]) -> None:
    """Refuse a name that the data lack."""
    if absent := [name for name in wanted if name not in names]:
        raise ValueError(
            f"{argument} names {listing(absent)}, but there is no such column; the columns are "
            f"{listing(names, 10)}"
        )


def _listed(terms: Sequence[Term]) -> str:
    shown = ", ".join(map(str, terms[:5]))
    return shown if len(terms) <= 5 else f"{shown} and {len(terms) - 5} more"
