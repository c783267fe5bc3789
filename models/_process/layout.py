"""From a process's settings and its columns to the bands that are fitted."""

import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from mixmod._core.limits import MAX_FULL_COVARIANCE_COLUMNS
from mixmod._core.times import are_dates, as_numbers, as_times, same_kind
from mixmod.extend import Batch, Columns, Parameters, check_integer, check_number, listing
from mixmod.models._process.band import Band, Process
from mixmod.models._process.basis import Basis, Splines, Waves
from mixmod.models._process.kernels import KERNELS
from mixmod.models._process.stacks import Stack, Stacks, stack_rows

_YEAR = 365.25


class Settings(Protocol):
    """The arguments of a `GaussianProcess`, which documents them."""

    times: Any
    bands: int | Sequence[str]
    own_times: bool
    kernel: str
    basis: str
    n_basis: int | None
    period: float | None
    knots: Any


@dataclass(frozen=True, eq=False)
class Layout:
    """Which columns hold which band at which time.

    Attributes:
        times: (T,) the common times, as datetimes or numbers.
        bands: in the order that they first appear.
        own_times: whether the last T columns hold each row's own times.
        key: tells this layout's arrangement of a block from another's.
    """

    times: np.ndarray
    bands: list[Band]
    own_times: bool
    key: str = field(default_factory=lambda: uuid.uuid4().hex)

    @property
    def band_names(self) -> tuple[str, ...]:
        return tuple(band.name for band in self.bands)

    def common(self, like: Tensor) -> Tensor:
        """(T,) the common times as numbers."""
        return like.new_tensor(as_numbers(self.times))

    def times_of(self, values: Tensor) -> Tensor:
        """(n, T) each row's times, or (T,) if all rows share them."""
        if not self.own_times:
            return self.common(values)
        own = values[:, -len(self.times) :]
        return torch.where(own.isnan(), self.common(values), own)

    def each(self, parameters: Parameters) -> Iterator[tuple[Band, Process]]:
        """Each band with its own parameters."""
        for index, band in enumerate(self.bands):
            yield band, Process(*(parameters[name][:, index] for name in Process._fields))

    def stacks(self, batch: Batch, band: Band, n_components: int) -> list[Stack]:
        """A band of the rows, arranged for dense matrices."""

        def arrange() -> Stacks:
            times = self.times_of(batch.values).cpu().numpy()[..., band.slots]
            own = batch.with_values(batch.values[:, band.positions])
            return stack_rows(own, times, band.basis, n_components)

        return batch.cached((self.key, band.name, n_components), arrange).stacks


def column_plan(process: Settings, n_columns: int) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The times (T,), and for each column of values its position among them and its band's name."""
    times, bands = as_times(process.times), process.bands
    if times.ndim != 1 or len(times) == 0:
        raise ValueError(
            f"times must be a list of dates or numbers, not of shape {times.shape}; "
            "for dates that differ between rows, see own_times"
        )
    if isinstance(bands, str) or np.ndim(bands) == 1:
        names = [str(name) for name in np.atleast_1d(bands)]
        if len(names) == len(times) == n_columns and not process.own_times:
            return times, np.arange(n_columns), names
    else:
        names = [f"band {index}" for index in range(check_integer("bands", bands))]
    expected = len(times) * (len(names) + bool(process.own_times))
    if n_columns != expected:
        own = ", then each row's own times," * bool(process.own_times)
        raise ValueError(
            f"{len(times)} times of {len(names)} band(s){own} make {expected} columns, but there are "
            f"{n_columns}; check times, bands and own_times"
        )
    if len(set(names)) < len(names):
        raise ValueError(f"the bands {listing(names, 10)} repeat a name; give each its own")
    return times, np.repeat(np.arange(len(times)), len(names)), names * len(times)


def lay_out(process: Settings, columns: Columns) -> Layout:
    if process.kernel not in KERNELS:
        raise ValueError(f"unknown kernel {process.kernel!r}; use one of {', '.join(KERNELS)}")
    times, slots, names = column_plan(process, len(columns))
    count, mean, std, scale = (
        fact[: len(slots)].cpu().numpy() for fact in (columns.count, columns.mean, columns.std, columns.scale)
    )
    members = {name: np.flatnonzero(np.array(names) == name) for name in dict.fromkeys(names)}
    for name, positions in members.items():
        if not count[positions].any():
            raise ValueError(f"the band {name!r} has no observed value at any date; leave it out")
        if len(positions) > MAX_FULL_COVARIANCE_COLUMNS:
            raise ValueError(
                f"{len(positions):,} dates are too many for a Gaussian process (the limit is "
                f"{MAX_FULL_COVARIANCE_COLUMNS:,}); use own_times if each row has few, or cut the series"
            )
    observed = np.unique(as_numbers(times)[slots[count > 0]])
    span = float(np.ptp(observed)) or 1.0
    step = float(np.median(np.diff(observed))) if len(observed) > 1 else span
    basis, kernel, bands = _basis(process, times, observed), KERNELS[process.kernel], []
    for name, positions in members.items():
        shares = count[positions] / count[positions].sum()
        centre = float(shares @ mean[positions])
        spread = float(np.sqrt(shares @ (std[positions] ** 2 + (mean[positions] - centre) ** 2)))
        sizes = centre, spread, float(np.median(scale[positions][shares > 0])), step, span
        bands.append(Band(name, positions.tolist(), slots[positions], kernel, basis, *sizes))
    return Layout(times, bands, bool(process.own_times))


def _basis(process: Settings, times: np.ndarray, observed: np.ndarray) -> Basis:
    size = None if process.n_basis is None else check_integer("n_basis", process.n_basis)
    if process.basis not in ("spline", "fourier"):
        raise ValueError(f"basis must be 'spline' or 'fourier', not {process.basis!r}")
    unused = "period" if process.basis == "spline" else "knots"
    if getattr(process, unused) is not None:
        raise ValueError(
            f"{unused} has no meaning with basis={process.basis!r}; leave it out, or change basis"
        )
    if process.knots is not None:
        return _splines_at(process.knots, times, size)
    if process.basis == "spline":
        if size is not None and size > len(observed) and not (process.own_times and len(observed) > 1):
            raise ValueError(
                f"n_basis={size} is more than the {len(observed)} distinct times observed; use fewer"
            )
        return Splines.for_times(observed, size)
    if size is not None and size % 2 == 0:
        raise ValueError(f"n_basis={size} must be odd for a Fourier basis: a constant, then pairs of waves")
    if process.period is None and not are_dates(times):
        raise ValueError("a Fourier basis on times that are numbers needs their period, such as period=365")
    period = _YEAR if process.period is None else check_number("period", process.period, 1e-100, 1e100)
    return Waves(period, len(observed), size)


def _splines_at(given: Any, times: np.ndarray, size: int | None) -> Splines:
    knots = as_numbers(same_kind(given, "knots", times))
    if knots.ndim != 1 or len(knots) < 2 or (np.diff(knots) <= 0).any():
        raise ValueError("knots must be two or more times in increasing order, the ends included")
    degree = 3 if size is None else size - len(knots) + 1
    if not 1 <= degree <= 3:
        raise ValueError(
            f"{len(knots)} knots give {len(knots)} linear to {len(knots) + 2} cubic splines, not "
            f"n_basis={size}; leave n_basis out"
        )
    return Splines(knots, degree)
