"""K-spatial-medians on the available cells."""

import copy
import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from scipy.stats import geninvgauss
from torch import Tensor
from torch.distributions import constraints

from mixmod.extend import (
    Ability,
    Batch,
    Columns,
    Component,
    Finding,
    Parameters,
    Persistent,
    Prior,
    Rows,
    Scores,
    Statistics,
)

_RELAXATION = 1.5  # Any factor below 2 still descends.
_MOST_STEPS = 100
_START_STEPS = 3
_BALANCE = 1e-7  # At a median, the unit vectors towards its rows average to less than this.
_TOUCHING = 1e-9  # A row nearer than this share of the scale pulls as if it were that far.
_FLOOR = 1e-6  # The least scale, as a share of the typical column's.
_CEILING = 2.0  # The greatest. Without it, gross outliers would make all clusters equally probable.
_KEPT_CELLS = 2**15


class SpatialMedian(Component):
    """Clusters about spatial medians: x | k has density proportional to exp(-‖x - mₖ‖ / s).

    With its default algorithm, CEM, this is K-spatial-medians (Äyrämö, Pölönen and Eskelinen 2017):
    it minimises the total Euclidean distance, not squared, from each row to its nearest median, so a
    row pulls no harder for being far away. The distance and the density of an incomplete row are
    those of its observed cells. Distances are in the data's units, which the columns should share.

    The parameters are ``medians`` (K, d) and one ``scale`` s for all clusters (K,), which is the
    total distance per observed cell, or twice the columns' robust spread if that is less. It sets the
    probabilities but moves no median and no label. The mixing weights are equal.

    Examples:
        >>> Mixture(SpatialMedian(), n_components=6).fit(spectra).means_
    """

    handles_missing = True
    default_inference = "CEM"
    needs_equal_weights = True
    resists_outliers = True
    _floor: Tensor
    _ceiling: Tensor
    #: (K, d) the centred medians that the M-step must keep, with NaN for the others.
    _fixed: Tensor | None = None

    def bind(self, columns: Columns) -> Self:
        bound = super().bind(columns)
        bound._floor = _FLOOR * columns.scale.median()
        bound._ceiling = _CEILING * columns.scale.square().mean().sqrt()
        return bound

    def domains(self) -> dict[str, constraints.Constraint]:
        return {"scale": constraints.positive}

    def units(self) -> dict[str, Tensor]:
        return {"medians": self.columns.std.mean()}

    def n_parameters(self, parameters: Parameters) -> int:
        return parameters["medians"].numel() + 1

    def row_width(self, n_components: int) -> int:
        return 2 * len(self.columns) + 4 * n_components

    def lacks(self, ability: Ability) -> str | None:
        if ability == "prior":
            return (
                "SpatialMedian's likelihood has a kink at every row, so it has no prior; use CEM or StudentT"
            )
        if ability == "marginals":
            return (
                "SpatialMedian's one spherical scale is a loss, not a model of each column's marginal "
                "distribution, so every test of fit would fail; use StudentT"
            )
        return super().lacks(ability)

    def features(self, batch: Batch) -> Tensor:
        """The data's own geometry, since that is what the medians will see."""
        return (batch.values - self.columns.mean) / self.columns.std.mean()

    def log_density(self, parameters: Parameters, x: Tensor) -> Tensor:
        return self.scorer(parameters)(Batch(x)).log_density

    def scorer(self, parameters: Parameters) -> Callable[[Batch], Scores]:
        medians, scale = parameters["medians"] - self.columns.mean, parameters["scale"]

        def score(batch: Batch) -> Scores:
            cells = self._cells(batch)
            distances = cells.distances(medians)
            log_density = -distances / scale - cells.sizes[:, None] * scale.log() - cells.log_volume[:, None]

            def statistics(weights: Tensor) -> Statistics:
                weights = weights.double()
                rows = _FewRows.of(Rows(((batch.values, weights),)))
                return {**cells.sums(distances, weights, scale), "rows": rows}

            return Scores(log_density.to(batch.dtype), statistics)

        return score

    def start(self, batch: Batch, weights: Tensor) -> Parameters:
        """Rough medians, from each cluster's mean over its available cells."""
        cells = self._cells(batch)
        seen = cells.counts(weights)
        means = torch.where(seen > 0, weights.T @ cells.values / seen, 0.0)
        scale = self._scale(cells.sums(cells.distances(means), weights, self._floor))
        # A mean may fall on a row, which would hold it there unless nearness is blurred.
        return self._descend(cells, weights, self._kept(means), 0.01 * scale / _TOUCHING, _START_STEPS)

    def maximise(self, statistics: Statistics, previous: Parameters | None) -> Parameters:
        """Weiszfeld steps: as many as it takes if the rows are few enough to be kept, or else one."""
        assert previous is not None, "the first parameters come from start"
        medians = previous["medians"] - self.columns.mean
        if statistics["rows"].rows is None:
            return self._parameters(self._kept(_weiszfeld(medians, statistics)), statistics)
        values, weights = statistics["rows"].rows.gather()
        return self._descend(self._cells(Batch(values)), weights, medians, previous["scale"], _MOST_STEPS)

    def _descend(
        self, cells: "_Cells", weights: Tensor, medians: Tensor, scale: Tensor, most_steps: int
    ) -> Parameters:
        enough = _BALANCE * weights.sum(0)
        first = sums = cells.sums(cells.distances(medians), weights, scale)
        moved = medians
        for _ in range(most_steps):
            pull = sums["pulled"] - sums["pull"] * moved
            if ((pull if self._fixed is None else pull * self._fixed.isnan()).norm(dim=1) <= enough).all():
                break
            moved = self._kept(_weiszfeld(moved, sums))
            sums = cells.sums(cells.distances(moved), weights, scale)
        # A median that lies exactly on a row can only lose by the blur of _TOUCHING.
        worse = sums["distance"] > first["distance"]
        sums["distance"] = torch.minimum(sums["distance"], first["distance"])
        return self._parameters(torch.where(worse[:, None], medians, moved), sums)

    def _kept(self, medians: Tensor) -> Tensor:
        return medians if self._fixed is None else medians.where(self._fixed.isnan(), self._fixed)

    def holding(self, fixed: Parameters) -> Component:
        held = copy.copy(self)
        if "medians" in fixed:
            held._fixed = fixed["medians"] - self.columns.mean
        if "scale" in fixed:
            held._floor, held._ceiling = (fixed["scale"].nanmean(),) * 2
        return held

    def prior(self, parameters: Parameters) -> Prior:
        """It only says what varies freely: the medians, and one scale."""

        def once(values: Parameters) -> Parameters:
            return {**values, "scale": values["scale"][:1]}

        def for_all(sites: Parameters) -> Parameters:
            return {**sites, "scale": sites["scale"].expand_as(parameters["scale"])}

        return Prior(Prior.vague(once(parameters), self.domains()).sites, for_all, once)

    def _parameters(self, medians: Tensor, sums: Statistics) -> Parameters:
        return {"medians": medians + self.columns.mean, "scale": self._scale(sums).repeat(len(medians))}

    def _scale(self, sums: Statistics) -> Tensor:
        return (sums["distance"].sum() / sums["cells"].clamp(min=1e-300)).clamp(self._floor, self._ceiling)

    def _cells(self, batch: Batch) -> "_Cells":
        return batch.cached("centred cells", lambda: _Cells(batch, self.columns.mean))

    def diagnose(self, parameters: Parameters, statistics: Statistics) -> list[Finding]:
        findings = []
        if parameters["scale"][0] <= self._floor < self._ceiling:
            message = "every row lies on its median, so the scale is held at its floor; try fewer clusters"
            findings.append(Finding(message, degenerate=len(parameters["scale"]) > 1))
        unseen = statistics["pull"] == 0
        for cluster in (unseen.any(1) & ~unseen.all(1)).nonzero()[:, 0].tolist():
            findings.append(
                Finding(
                    f"no row of cluster {cluster} observes {int(unseen[cluster].sum())} of the columns, "
                    "where its median keeps an earlier value; try fewer clusters"
                )
            )
        return findings

    def project(self, parameters: Parameters, weights: Tensor) -> Parameters:
        return {**parameters, "scale": (weights @ parameters["scale"]).repeat(len(weights))}

    def means(self, parameters: Parameters) -> Tensor:
        """The medians. By symmetry they are also the means given any observed cells, as `impute` needs."""
        return parameters["medians"]

    def sample(self, parameters: Parameters, labels: Tensor, rng: np.random.Generator) -> Tensor:
        """The density is that of a spherical Gaussian whose variance is s² times a χ² on d + 1."""
        return self._scatter(parameters, labels, rng.chisquare(len(self.columns) + 1, len(labels)), rng)

    def complete(
        self, parameters: Parameters, batch: Batch, labels: Tensor, rng: np.random.Generator
    ) -> Tensor:
        """Given the observed cells, that variance is generalised inverse Gaussian."""
        if batch.missing is None:
            return batch.values
        rows = batch.missing.any(1)
        values, missing, labels = batch.values[rows], batch.missing[rows], labels[rows]
        distances = (values - parameters["medians"][labels]).nan_to_num(0.0).norm(dim=1)
        distances = (distances / parameters["scale"][labels]).clamp(1e-3, 1e6).cpu().numpy()
        shapes = (missing.sum(1).cpu().numpy() + 1) / 2
        variances = np.atleast_1d(geninvgauss.rvs(shapes, distances, scale=distances, random_state=rng))
        completed = batch.values.clone()
        completed[rows] = torch.where(missing, self._scatter(parameters, labels, variances, rng), values)
        return completed

    def _scatter(
        self, parameters: Parameters, labels: Tensor, variances: np.ndarray, rng: np.random.Generator
    ) -> Tensor:
        medians = parameters["medians"]
        deviations = np.sqrt(variances)[:, None] * rng.standard_normal((len(labels), len(self.columns)))
        return medians[labels] + parameters["scale"][labels, None] * torch.as_tensor(deviations).to(medians)

    def describe(self) -> list[tuple[tuple[Any, ...], str]]:
        return [(self.columns.names, "spatial medians, one scale")]

    def profile(self, parameters: Parameters) -> dict[tuple[Any, str], Tensor]:
        return {**super().profile({"median": parameters["medians"]}), (None, "scale"): parameters["scale"]}


def _weiszfeld(medians: Tensor, sums: Statistics) -> Tensor:
    """An over-relaxed step towards the mean of the rows, each weighted by one over its distance.

    A distance r lies below the parabola (r² / r₀ + r₀) / 2, and that mean minimises the parabolas.
    """
    target = torch.where(sums["pull"] > 0, sums["pulled"] / sums["pull"], medians)
    return medians + _RELAXATION * (target - medians)


class _Cells:
    """A block's centred values (n, d), with zero where missing."""

    def __init__(self, batch: Batch, centre: Tensor) -> None:
        self.values = (batch.values - centre).nan_to_num_(0.0)
        self.observed = None if batch.missing is None else (~batch.missing).double()
        self.norms = self.values.square().sum(1, keepdim=True)
        self.nbytes = self.values.nbytes * (1 if self.observed is None else 2)
        n, d = self.values.shape
        self.sizes = sizes = self.values.new_full((n,), d) if self.observed is None else self.observed.sum(1)
        # The integral of exp(-‖x‖) over m dimensions is m! times the volume of the unit ball.
        self.log_volume = (sizes + 1).lgamma() + sizes / 2 * math.log(math.pi) - (sizes / 2 + 1).lgamma()

    def distances(self, medians: Tensor) -> Tensor:
        """(n, K), over the observed cells."""
        squares = medians.square()
        size = self.norms + (squares.sum(1) if self.observed is None else self.observed @ squares.T)
        squared = torch.addmm(size, self.values, medians.T, alpha=-2)
        # The expanded square cancels for a row beside a median, just where its pull is greatest.
        rows, clusters = (squared < 1e-5 * size).nonzero(as_tuple=True)
        if len(rows):
            gaps = (self.values[rows] - medians[clusters]).square()
            squared[rows, clusters] = (gaps if self.observed is None else gaps * self.observed[rows]).sum(1)
        return squared.clamp(min=1e-300).sqrt()

    def counts(self, weights: Tensor) -> Tensor:
        """(K, d) the total weight of each cluster's observed cells."""
        if self.observed is None:
            return weights.sum(0)[:, None].expand(-1, self.values.shape[1])
        return weights.T @ self.observed

    def sums(self, distances: Tensor, weights: Tensor, scale: Tensor) -> Statistics:
        """All that a Weiszfeld step and the scale need."""
        pulls = weights / torch.maximum(distances, _TOUCHING * scale)
        return {
            "pull": self.counts(pulls),
            "pulled": pulls.T @ self.values,
            "distance": (weights * distances).sum(0),
            "cells": (self.sizes @ weights).sum(),
        }


class _FewRows(Persistent):
    """The weighted rows while they are few, and None beyond that, so that memory stays flat.

    Near a median the objective is too level for an algorithm to see the last digits, so small data
    get their exact medians within one M-step. Neither a model file nor a stream keeps the rows.
    """

    rows: Rows | None = None

    @classmethod
    def of(cls, rows: Rows) -> "_FewRows":
        few = cls()
        if sum(values.numel() for values, _ in rows.blocks) <= _KEPT_CELLS:
            few.rows = rows
        return few

    def __add__(self, other: "_FewRows") -> "_FewRows":
        return _FewRows() if self.rows is None or other.rows is None else _FewRows.of(self.rows + other.rows)

    def __mul__(self, factor: float) -> "_FewRows":
        return _FewRows()
