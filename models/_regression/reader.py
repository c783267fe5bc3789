"""From a block of rows to what a regression needs of it, kept between passes where memory allows."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from mixmod.extend import Batch, Columns, check_integer
from mixmod.models._regression.counts import BinomialCounts
from mixmod.models._regression.design import Design, average_row
from mixmod.models._regression.family import Family, Response
from mixmod.models._regression.newton import Reach


class Rows(NamedTuple):
    """A block as a regression reads it.

    Attributes:
        terms: (p, n) the standard terms.
        offset: (n,) or None.
        response: with a stand-in where it is missing.
        base: (n,) the part of the log density that no parameter changes.
        observed: (n,) whether the response is there, or None if it always is.
        weights: (n,) the rows' own, and zero where the response is missing.
    """

    terms: Tensor
    offset: Tensor | None
    response: Response
    base: Tensor
    observed: Tensor | None
    weights: Tensor

    @property
    def nbytes(self) -> int:
        return self.terms.nbytes + 4 * self.base.nbytes

    def predictor(self, standard: Tensor) -> Tensor:
        """(K, n) for standard coefficients (K, p)."""
        if self.offset is None:
            return standard @ self.terms
        return torch.addmm(self.offset, standard, self.terms)

    def counted(self, weights: Tensor) -> Tensor:
        """(K, n) from weights (n, K), with zero where the response is missing."""
        weights = weights.T.double()
        return weights if self.observed is None else weights * self.observed


class Reader:
    """Knows where a regression's terms, ``trials`` and ``offset`` are among the covariates."""

    def __init__(self, columns: Columns, design: Design, family: Family, trials: Any, offset: Any) -> None:
        self.columns, self.design, self.family = columns, design, family
        self.trials, self.offset = trials, offset
        given = columns.covariates or columns.select([])
        self._places = {name: given.names.index(name) for name in (trials, offset) if name in given.names}
        self._key = ("regression", family.label, trials, offset, *design.terms)
        for argument, name in (("trials", trials), ("offset", offset)):
            if name in self._places and given.levels[self._places[name]] is not None:
                raise ValueError(f"{argument} names {name!r}, which holds text or categories, not numbers")
        if trials is not None and trials not in self._places:
            check_integer("trials", trials)

    def _covariates(self, batch: Batch) -> Tensor:
        if batch.covariates is None and (self.design.terms or self._places):
            raise ValueError(
                f"the distribution of {self.columns.names[0]!r} depends on covariates, which are not given"
            )
        return batch.values[:, :0] if batch.covariates is None else batch.covariates

    def _column(self, batch: Batch, name: Any) -> Tensor | None:
        return self._covariates(batch)[:, self._places[name]] if name in self._places else None

    def response(self, batch: Batch) -> Response:
        values, trials = batch.values[:, 0], self._column(batch, self.trials)
        if trials is None and isinstance(self.family, BinomialCounts):
            trials = torch.full_like(values, self.trials or 1)
        return Response(values, trials)

    def rows(self, batch: Batch) -> Rows:
        def read() -> Rows:
            response = self.response(batch)
            values, trials = response.values, response.trials
            # Rows of weight zero are never checked, so they may hold anything.
            observed, refused = ~values.isnan(), self.family.refuses(response)
            values = values.where(observed & ~refused, self.family.filler)
            response = Response(values, None if trials is None else trials.clamp(min=0))
            return Rows(
                self.design.matrix(self._covariates(batch)),
                self._column(batch, self.offset),
                self.family.prepared(response),
                self.family.base(response).masked_fill(refused, -torch.inf),
                None if observed.all() else observed,
                observed.double() if batch.weights is None else observed * batch.weights,
            )

        return batch.cached(("rows", self._key), read)

    def reach(self, batch: Batch, rows: Rows) -> Reach:
        return batch.cached(("reach", self._key), lambda: Reach.of(rows.terms, rows.weights))

    def heights(self, rows: Rows) -> tuple[Tensor, Tensor]:
        """`Family.linked`, less the offset."""
        heights, precisions = self.family.linked(rows.response)
        return heights if rows.offset is None else heights - rows.offset, precisions

    def average_height(self) -> Tensor:
        """The predictor, less the offset, that gives the average row its response."""
        average = average_row(self.columns)
        offset = self._column(average, self.offset)
        return self.family.linked(self.response(average))[0][0] - (0.0 if offset is None else offset[0])

    def check_trials(self, batch: Batch) -> None:
        if (trials := self._column(batch, self.trials)) is None:
            return
        wrong = (trials < 0) | (trials.frac() > 0)
        for row in (
            (wrong if batch.weights is None else wrong & (batch.weights > 0)).nonzero()[:1, 0].tolist()
        ):
            raise ValueError(
                f"column {self.trials!r} is {trials[row]:g} in row {batch.offset + row}, but trials must be "
                "whole numbers from 0; correct the cell"
            )

    def check_rank(self, batch: Batch) -> None:
        """Refuse covariates that are collinear in the rows that have a response."""

        def check() -> None:
            rows = self.rows(batch)
            is_whole = bool(torch.isclose(rows.weights.sum(), self.columns.count[0], rtol=1e-9))
            owner = f"the regression of {self.columns.names[0]!r}"
            self.design.check_rank(rows.terms[:, rows.weights > 0], is_whole, owner)

        batch.cached(("rank", self._key), check)
