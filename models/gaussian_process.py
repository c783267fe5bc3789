"""Gaussian processes, for series that are observed at irregular times."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.distributions import LogNormal, Normal, constraints

from mixmod._core.tensors import one_hot
from mixmod._core.threads import serial_for
from mixmod._core.times import are_dates, as_numbers, from_numbers, same_kind, spell
from mixmod.extend import (
    Ability,
    Batch,
    Columns,
    Component,
    Finding,
    Parameters,
    Prior,
    Scores,
    Statistics,
    listing,
)
from mixmod.models._covariance.structure import standard_normal
from mixmod.models._process.band import Band, Process
from mixmod.models._process.basis import Splines
from mixmod.models._process.layout import Layout, column_plan, lay_out
from mixmod.models._process.passes import can_filter, dense_pass, filtered_pass

_NUMBERS_AT_ONCE = 2**20


class GaussianProcess(Component):
    """Clusters of time series: at a row's times t, y | k ~ N(B(t)αₖ, σₖ²Q((t - s) / hₖ) + τₖ²I).

    Bands are independent within a cluster. A cloud is a missing cell, and a date may be missing in
    every row. The parameters are ``coefficients`` α (K, bands, n_basis), and ``variance`` σ²,
    ``length_scale`` h and ``noise`` τ², each (K, bands). With dates, lengths are in days.

    The columns are the bands of the first time, then those of the second, and so on.
    `mixmod.io.Series` arranges them, and `process_curves` gives a mean and band at any time.

    Args:
        times: (T,) datetimes or numbers, in any order and with repeats.
        bands: their number or their names. For another order of columns, give ``times`` and ``bands``
            one entry for each column.
        own_times: whether T more columns follow, with the times at which that row was observed: numbers,
            or for datetimes the days since 1970. Where one is missing, the entry of ``times`` stands.
        kernel: Q: ``"matern12"``, ``"matern32"``, ``"matern52"`` or ``"squared_exponential"``.
        basis: B: ``"spline"`` for cubic B-splines, or ``"fourier"``.
        n_basis: the number of functions. By default half the observed times, up to 24 splines or
            9 Fourier terms.
        period: of the Fourier basis. For dates it is in days, and a year by default.
        knots: of the splines, the ends included. By default they follow quantiles of the observed times.

    Examples:
        >>> Mixture(GaussianProcess(dates, bands=["red", "nir"]), n_components=4).fit(X).impute(X)
    """

    handles_missing = True
    handles_empty_columns = True
    #: Once bound: the common ``times``, the ``band_names``, and which columns hold them.
    layout: Layout

    def __init__(
        self,
        times: Any,
        *,
        bands: int | Sequence[str] = 1,
        own_times: bool = False,
        kernel: str = "matern32",
        basis: str = "spline",
        n_basis: int | None = None,
        period: float | None = None,
        knots: Any = None,
    ) -> None:
        self.times = times
        self.bands = bands
        self.own_times = own_times
        self.kernel = kernel
        self.basis = basis
        self.n_basis = n_basis
        self.period = period
        self.knots = knots

    # Meeting the data

    def bind(self, columns: Columns) -> Self:
        bound = super().bind(columns)
        bound.layout = lay_out(self, columns)
        return bound

    def subset(self, names: Sequence[Any], positions: Sequence[int]) -> Component:
        if list(positions) == list(range(len(names))):
            return self
        if self.own_times:
            raise ValueError(
                "a subset of columns would part values from their own times; use all the columns"
            )
        times, slots, bands = column_plan(self, len(names))
        return copy.copy(self).set_params(
            times=times[slots[list(positions)]], bands=[bands[position] for position in positions]
        )

    def lacks(self, ability: Ability) -> str | None:
        if ability == "marginals" and self.own_times:
            return "with own_times a column is not one date, so it has no marginal; use Search to choose K"
        return super().lacks(ability)

    def at(self, times: Any, names: Sequence[Any], own_times: bool = False) -> Self:
        """This bound process, for columns called ``names`` that hold the same bands at other ``times``.

        The basis stays as it is, so that the same parameters describe the same curves.
        """
        layout, basis = self.layout, self.layout.bands[0].basis
        times = same_kind(times, "the new times", layout.times)
        moved = copy.copy(self).set_params(
            times=times, bands=layout.band_names, own_times=own_times, n_basis=len(basis)
        )
        if isinstance(basis, Splines) and len(basis) > 1:
            moved.knots = from_numbers(basis.knots, times)
        # Only the start and the M-step read the columns' facts, so each band keeps those of a fitted column.
        like = [max(band.positions, key=lambda at: float(self.columns.count[at])) for band in layout.bands]
        columns = self.columns.select(like * len(times) + like[:1] * len(times) * own_times)
        return moved.bind(replace(columns, names=tuple(names)))

    # Fitting

    def domains(self) -> dict[str, constraints.Constraint]:
        return dict.fromkeys(("variance", "length_scale", "noise"), constraints.positive)

    def units(self) -> dict[str, Tensor]:
        return {"coefficients": self.columns.std.new_tensor([[band.spread] for band in self.layout.bands])}

    def features(self, batch: Batch) -> Tensor:
        """Rows with times of their own are compared at the common ones, by linear interpolation."""
        if not self.own_times:
            return super().features(batch)
        values, times = batch.values.cpu().numpy(), self.layout.times_of(batch.values).cpu().numpy()
        common, order = as_numbers(self.layout.times), times.argsort(1)
        features = np.full((len(batch), len(self.layout.bands), len(common)), np.nan)
        for index, band in enumerate(self.layout.bands):
            cells = (values[:, band.positions] - band.centre) / band.spread
            for row in np.flatnonzero(~np.isnan(cells).all(1)):
                seen = order[row][~np.isnan(cells[row, order[row]])]
                features[row, index] = np.interp(common, times[row, seen], cells[row, seen])
        return torch.as_tensor(features).flatten(1).to(batch.values)

    def start(self, batch: Batch, weights: Tensor) -> Parameters:
        return _joined(
            [
                band.start(self.layout.stacks(batch, band, weights.shape[1]), weights)
                for band in self.layout.bands
            ]
        )

    def log_density(self, parameters: Parameters, x: Tensor) -> Tensor:
        parts = (dense_pass(self.layout, Batch(x), *band) for band in self.layout.each(parameters))
        return torch.stack([part.log_density for part in parts]).sum(0).T

    def scorer(self, parameters: Parameters) -> Callable[[Batch], Scores]:
        bands = list(self.layout.each(parameters))
        band_pass = filtered_pass if can_filter(*bands[0]) else dense_pass

        def score(batch: Batch) -> Scores:
            parts = [band_pass(self.layout, batch, band, process) for band, process in bands]

            def statistics(weights: Tensor) -> Statistics:
                pairs = zip(bands, [part.sums(weights) for part in parts], strict=True)
                with serial_for(parameters.values()):
                    return {band.name: band.statistics(process, sums) for (band, process), sums in pairs}

            return Scores(
                torch.stack([part.log_density for part in parts]).sum(0).T.to(batch.dtype), statistics
            )

        return score

    def maximise(self, statistics: Statistics, previous: Parameters | None) -> Parameters:
        assert previous is not None, "the first parameters come from start"
        return _joined(
            [band.maximise(statistics[band.name], process) for band, process in self.layout.each(previous)]
        )

    def diagnose(self, parameters: Parameters, statistics: Statistics) -> list[Finding]:
        findings = []
        for band, process in self.layout.each(parameters):
            findings += self._swings(band, process) + self._unreached(band)
            cells, flat = statistics[band.name]["cells"], process.variance + process.noise < 20 * band.floor
            if flat.all():
                message = (
                    f"the band {band.name!r} does not vary about its mean, which inflates the likelihood"
                )
                findings.append(Finding(f"{message}; leave it out, or lower n_basis"))
                continue
            for cluster in ((flat | (cells < len(band.basis) + 3)) & (cells > 0)).nonzero()[:, 0].tolist():
                message = (
                    f"cluster {cluster} has collapsed in the band {band.name!r}: its observed cells "
                    f"({float(cells[cluster]):.3g}) are too few or too alike; use fewer clusters or n_basis"
                )
                findings.append(Finding(message, degenerate=True))
        return findings

    def _swings(self, band: Band, process: Process) -> list[Finding]:
        """Nothing holds a mean where its cluster has no observations, and clouds there are filled from it."""
        seen = [position for position in band.positions if self.columns.count[position] > 0]
        low, high = self.columns.minimum[seen].min(), self.columns.maximum[seen].max()
        times = as_numbers(self.layout.times)
        means = band.mean(process, low.new_tensor(np.linspace(times.min(), times.max(), 4 * len(times))))
        wild = (means - (low + high) / 2).abs().amax(1) > high - low + band.spread
        if not wild.any():
            return []
        where = f"the mean of cluster(s) {listing(wild.nonzero()[:, 0])} in the band {band.name!r}"
        return [Finding(f"{where} swings far beyond the data where it has no observations; lower n_basis")]

    def _unreached(self, band: Band) -> list[Finding]:
        """First or last dates that no row has seen are filled from a mean that has levelled off."""
        basis = band.basis
        if not isinstance(basis, Splines) or len(basis) == 1:
            return []
        times = as_numbers(self.layout.times)
        beyond = (times < basis.knots[0] - basis.margin) | (times > basis.knots[-1] + basis.margin)
        if not beyond.any():
            return []
        dates = listing([spell(time) for time in np.unique(self.layout.times[beyond])])
        cause = f"the splines of the band {band.name!r} do not reach {dates}"
        return [Finding(f"{cause}, where the mean is held level")]

    def prior(self, parameters: Parameters) -> Prior:
        """Wide, and in each band's own units: normal for coefficients, and log-normal for the rest."""
        like = parameters["noise"]
        levels = torch.stack([band.level(like) for band in self.layout.bands]).expand_as(
            parameters["coefficients"]
        )
        spreads = self.units()["coefficients"]
        variance = (spreads[:, 0] ** 2 / 10).log().expand_as(like)
        length = (
            like.new_tensor([band.step * band.span for band in self.layout.bands]).log().expand_as(like) / 2
        )
        sites = {
            "coefficients": Normal(levels, 5 * spreads),
            "variance": LogNormal(variance, 3.0),
            "length_scale": LogNormal(length, 2.0),
            "noise": LogNormal(variance, 3.0),
        }
        return Prior(sites, dict, dict)

    # Draws and missing cells

    def _deviates(
        self, parameters: Parameters, labels: Tensor, times: Tensor, rng: np.random.Generator
    ) -> Tensor:
        """(n, d) draws of mean zero, at ``times`` (T,) or (n, T)."""
        draws = times.new_zeros(len(labels), len(self.columns))
        for band, process in self.layout.each(parameters):
            normal = standard_normal(rng, len(labels), len(band.slots), times)
            step = max(1, _NUMBERS_AT_ONCE // len(band.slots) ** 2) if times.dim() == 2 else len(labels)
            for cluster in labels.unique().tolist():
                for rows in (labels == cluster).nonzero()[:, 0].split(step):
                    when = (times[rows] if times.dim() == 2 else times)[..., band.slots]
                    roots = torch.linalg.cholesky(band.covariance(process.of(cluster), when)[0])
                    normal[rows] = (normal[rows, None] @ roots.mT)[:, 0]
            draws[:, band.positions] = normal
        return draws

    def sample(self, parameters: Parameters, labels: Tensor, rng: np.random.Generator) -> Tensor:
        means = self.means(parameters)
        return means[labels] + self._deviates(parameters, labels, self.layout.common(means), rng)

    def posterior(self, parameters: Parameters, batch: Batch, times: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance, each (K, n, Q, bands), of the curve beneath the noise, given a row's cells.

        ``times`` are numbers, (Q,) for all rows or (n, Q) as `Layout.times_of` gives them.
        """
        n_components, times = len(parameters["noise"]), times.expand(len(batch), -1)
        found = times.new_empty(2, n_components, len(batch) + 1, times.shape[1], len(self.layout.bands))
        for index, (band, process) in enumerate(self.layout.each(parameters)):
            for stack in self.layout.stacks(batch, band, n_components):
                for whole, part in zip(
                    found, band.posterior(process, stack, times[stack.rows[:, 0]]), strict=True
                ):
                    whole[..., index][:, stack.rows] = part
        return found[0, :, :-1], found[1, :, :-1]

    def impute(self, parameters: Parameters, batch: Batch, responsibilities: Tensor) -> Tensor:
        times, filled = self.layout.times_of(batch.values).expand(len(batch), -1), batch.values.clone()
        for band, process in self.layout.each(parameters):
            expected = times.new_empty(len(batch) + 1, len(band.slots))
            for stack in self.layout.stacks(batch, band, responsibilities.shape[1]):
                means, _ = band.posterior(process, stack, times[stack.rows[:, 0]][:, band.slots])
                expected[stack.rows] = (stack.weights(responsibilities)[..., None] * means).sum(0)
            filled[:, band.positions] = expected[:-1]
        if self.own_times:
            filled[:, -len(self.layout.times) :] = times
        return torch.where(batch.values.isnan(), filled, batch.values)

    def complete(
        self, parameters: Parameters, batch: Batch, labels: Tensor, rng: np.random.Generator
    ) -> Tensor:
        """Draw whole deviations, then add the conditional mean of their error (Matheron's rule)."""
        draws = self._deviates(parameters, labels, self.layout.times_of(batch.values), rng)
        members = one_hot(labels, len(parameters["noise"]))
        filled = self.impute(parameters, batch.with_values(batch.values - draws), members)
        return torch.where(batch.values.isnan(), filled + draws, batch.values)

    # Reading a fit

    def means(self, parameters: Parameters) -> Tensor:
        times = self.layout.common(parameters["noise"])
        means = times.new_empty(len(parameters["noise"]), len(self.columns))
        if self.own_times:
            means[:, -len(times) :] = times
        for band, process in self.layout.each(parameters):
            means[:, band.positions] = band.mean(process, times[band.slots])
        return means

    def covariances(self, parameters: Parameters) -> Tensor:
        times = self.layout.common(parameters["noise"])
        matrices = times.new_zeros(len(parameters["noise"]), len(self.columns), len(self.columns))
        for band, process in self.layout.each(parameters):
            positions = torch.tensor(band.positions, device=times.device)
            matrices[:, positions[:, None], positions] = band.covariance(process, times[band.slots])
        return matrices

    def _deviations(self, parameters: Parameters) -> Tensor:
        """(K, d) marginal standard deviations."""
        deviations = parameters["noise"].new_zeros(len(parameters["noise"]), len(self.columns))
        for band, process in self.layout.each(parameters):
            deviations[:, band.positions] = (process.variance + process.noise).sqrt()[:, None]
        return deviations

    def marginal_cdf(self, parameters: Parameters, x: Tensor) -> Tensor:
        return torch.special.ndtr((x[:, None] - self.means(parameters)) / self._deviations(parameters))

    def describe(self) -> list[tuple[tuple[Any, ...], str]]:
        names, first = self.columns.names, self.layout.bands[0]
        phrase = f"Gaussian process, {first.kernel.label} kernel, mean of {first.basis.label}"
        blocks = [
            (tuple(names[position] for position in band.positions), phrase) for band in self.layout.bands
        ]
        return blocks + [(names[-len(self.layout.times) :], "each row's own times, not modelled")] * bool(
            self.own_times
        )

    def profile(self, parameters: Parameters) -> dict[tuple[Any, str], Tensor]:
        rows: dict[tuple[Any, str], Tensor] = {}
        for band, process in self.layout.each(parameters):
            rows[None, f"{band.name} sd"] = process.variance.sqrt()
            rows[None, f"{band.name} length scale" + " (days)" * are_dates(self.layout.times)] = (
                process.length_scale
            )
            rows[None, f"{band.name} noise sd"] = process.noise.sqrt()
        means = self.means(parameters)
        modelled = sorted(position for band in self.layout.bands for position in band.positions)
        return rows | {(self.columns.names[position], "mean"): means[:, position] for position in modelled}


def _joined(processes: list[Process]) -> Parameters:
    return {name: torch.stack([getattr(each, name) for each in processes], 1) for name in Process._fields}
