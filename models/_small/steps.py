"""The `QuickSteps` of a Gaussian with one of the 14 eigen structures."""

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from mixmod.extend import Batch, FitFailure, Model, Parameters, QuickPoint, Statistics
from mixmod.models._covariance.eigen import Dense, Diagonal
from mixmod.models._covariance.moments import TINY, Moments
from mixmod.models._covariance.structure import Structure

_TILE = 256  # Rows whose deviations stay in the first-level cache.
_LANES = 16  # A tile of a multiple of this many rows leaves the vectorised loops no remainder.
#: In products for one E-step. With more, the passes for large data are faster, in spite of Python.
_MOST_WORK = 4e6
_WORK_OF_A_RESPONSIBILITY = 40
_MOST_DENSE_COLUMNS = 40  # Beyond this, LAPACK's factorisations beat plain loops.


def small_steps(
    structure: Structure, batch: Batch, n_components: int, equal_weights: bool
) -> "SmallSteps | None":
    """The steps, if they cover this structure and these rows, and are the faster way."""
    if type(structure) is not Diagonal and type(structure) is not Dense:
        return None
    (n, d), is_dense = batch.values.shape, isinstance(structure, Dense)
    work = n * n_components * (_WORK_OF_A_RESPONSIBILITY + d * (4 + d * is_dense))
    if work > _MOST_WORK or (is_dense and d > _MOST_DENSE_COLUMNS):
        return None
    if batch.missing is not None or batch.dtype != torch.float64 or not batch.values.is_cpu:
        return None
    # The start and each run of one fit ask in turn.
    latest: dict[str, SmallSteps] = batch.cached("small steps", dict)
    steps = latest.get("steps")
    if steps is None or steps.structure is not structure or steps.equal_weights != equal_weights:
        steps = latest["steps"] = SmallSteps(structure, batch, equal_weights)
    return steps


class SmallSteps:
    """Models and sums are arrays in the form that this package describes."""

    def __init__(self, structure: Diagonal | Dense, batch: Batch, equal_weights: bool) -> None:
        from mixmod.models._small import common_axes, e_step, leap, m_step

        self._expect, self._leap, self._loops = e_step.expect, leap.leap, m_step
        self._fit_common_axes = common_axes.fit_common_axes
        self.structure, self.equal_weights = structure, equal_weights
        self.values = batch.values.detach().numpy()
        self.weights = np.ones(len(self.values)) if batch.weights is None else batch.weights.numpy()
        self.name, self.is_dense, d = structure.name, isinstance(structure, Dense), len(structure.columns)
        self.floor = np.ascontiguousarray(structure.floor.numpy())
        self.least, self.last_floor = np.full(d, self.floor.min()), self.floor / 1e3
        self.matrix = slice(2, 2 + d)
        #: Each parameter's rows in a model.
        self.places: dict[str, int | slice] = {"means": 1}
        self.places |= {"covariances": self.matrix} if self.is_dense else {"variances": 2}
        self.places |= {"axes": slice(2 + d, None)} if self.name[1:] == "VE" else {}
        self.shape = (2 + (d * (len(self.places) - 1) if self.is_dense else 1), d)

    # Between tensors and arrays

    def pack(self, model: Model) -> np.ndarray:
        packed = np.zeros((len(model), *self.shape))
        packed[:, 0, 0] = model.weights.detach().numpy()
        for name, place in self.places.items():
            packed[:, place] = model.parameters[name].detach().numpy()
        return packed

    def unpack(self, point: QuickPoint) -> tuple[Model, Tensor, Statistics, Tensor]:
        sums, densities = point.sums
        model = Model(_tensor(point.model[:, 0, 0]), self._parameters(point.model))
        counts, second = _tensor(sums[:, 0, 0]), sums[:, self.matrix if self.is_dense else 2]
        moments = Moments(model.parameters["means"], counts, counts, _tensor(sums[:, 1]), _tensor(second))
        log_density = densities.reshape(len(sums), -1)[:, : len(self._counted)].T
        return model, counts, {"moments": moments}, torch.from_numpy(log_density)

    def _parameters(self, model: np.ndarray) -> Parameters:
        return {name: _tensor(model[:, place]) for name, place in self.places.items()}

    # The steps

    def start(self, weights: Tensor) -> Parameters:
        """`Elliptical.start`, from ``weights`` (n, K)."""
        centre, members = self.structure.columns.mean.numpy(), weights.detach().numpy().T
        centred, counts = self.values - centre, members.sum(1)
        shares = members / (counts[:, None] + TINY)
        means = shares @ centred
        deviations = (centred - means[:, None]) * np.sqrt(shares)[:, :, None]
        model = np.zeros((len(counts), *self.shape))
        model[:, 1] = means + centre
        if self.is_dense:
            model[:, self.matrix] = _symmetric(deviations.swapaxes(1, 2) @ deviations)
        else:
            model[:, 2] = np.square(deviations).sum(1)
        self._constrain(model, counts / (counts.sum() + TINY), None)
        return self._parameters(model)

    def expect(self, model: np.ndarray) -> QuickPoint:
        point = QuickPoint(model, *self._expect(*self._tiles, model, self.is_dense))
        if not math.isfinite(point.objective):
            raise FitFailure(f"the log-likelihood became {point.objective}: the parameters are impossible")
        return point

    def maximise(self, point: QuickPoint) -> np.ndarray:
        model, shares = self._loops.fit_freely(point.sums[0], point.model, self.is_dense)
        if self.equal_weights:
            model[:, 0, 0] = 1 / len(model)
        self._constrain(model, shares, point.model)
        return model

    def leap(
        self, start: np.ndarray, first: np.ndarray, second: np.ndarray, shortest: float, longest: float
    ) -> tuple[float, np.ndarray]:
        return self._leap(start, first, second, self._units, self.is_dense, shortest, longest)

    @cached_property
    def _tiles(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows that have weight, as values (tiles, d, rows) and weights (tiles, rows)."""
        rows = self._counted
        count = -(-len(rows) // _TILE)
        size = -(-len(rows) // (count * _LANES)) * _LANES
        padded = rows[np.arange(count * size) % len(rows)]  # The first rows again, to be given no weight.
        weights = self.weights[padded]
        weights[len(rows) :] = 0
        return self.values[padded].reshape(count, size, -1).swapaxes(1, 2).copy(), weights.reshape(
            count, size
        )

    @cached_property
    def _counted(self) -> np.ndarray:
        return self.weights.nonzero()[0]

    @cached_property
    def _units(self) -> np.ndarray:
        units, std = np.ones(self.shape), self.structure.columns.std.numpy()
        units[1] = std
        if self.is_dense:
            units[self.matrix] = std[:, None] * std
        return units

    # From each cluster's own scatter to the structure's covariances, in place

    def _constrain(self, model: np.ndarray, shares: np.ndarray, previous: np.ndarray | None) -> None:
        """The ``_fit`` of `Diagonal` and of `Dense`."""
        name, loops, matrices = self.name, self._loops, model[:, self.matrix]
        if not self.is_dense:
            floor = self.least if name[1] == "I" else self.floor
            model[:, 2] = self._variances(model[:, 2].copy(), shares, floor, previous)
            return
        if name == "EEE":
            matrices[0] = _pooled(matrices, shares)
            self._floor(model[:1], self.floor)
            matrices[1:] = matrices[0]
            return
        self._floor(model, self.floor)
        if name == "EVV":
            volumes = loops.volumes_of(model, True)
            matrices *= (shares @ volumes / volumes)[:, None, None]
        elif name == "VEE":
            loops.fit_proportional(
                model, shares, loops.volumes_of(model if previous is None else previous, True)
            )
        elif name != "VVV":
            axes, variances = self._axes_and_variances(model, shares, previous)
            matrices[:] = _symmetric((axes * variances[:, None, :]) @ axes.swapaxes(-1, -2))
            self._floor(model, self.last_floor)

    def _axes_and_variances(
        self, model: np.ndarray, shares: np.ndarray, previous: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        matrices = model[:, self.matrix]
        if "axes" not in self.places:
            spreads, axes = np.linalg.eigh(matrices)
            return axes, self._variances(spreads, shares, self.least, previous)
        place = self.places["axes"]
        axes = np.linalg.eigh(_pooled(matrices, shares))[1] if previous is None else previous[0, place]
        rows, variances = self._fit_common_axes(
            model, shares, self.least[0], self.name[0] == "E", axes.T.copy()
        )
        model[:, place] = rows.T
        return rows.T, variances

    def _variances(
        self, spreads: np.ndarray, shares: np.ndarray, floor: np.ndarray, previous: np.ndarray | None
    ) -> np.ndarray:
        if self.name[:2] != "VE":
            volumes = np.empty(len(shares))
        elif previous is None:
            volumes = np.exp(np.log(np.maximum(spreads, floor)).mean(1))
        else:
            volumes = self._loops.volumes_of(previous, self.is_dense)
        self._loops.fit_variances(ord(self.name[0]), ord(self.name[1]), spreads, shares, floor, volumes)
        return spreads

    def _floor(self, model: np.ndarray, floor: np.ndarray) -> None:
        if not self._loops.are_above(model, floor):
            self._loops.lift(model, floor)


def _tensor(values: np.ndarray) -> Tensor:
    return torch.from_numpy(values.copy())


def _pooled(matrices: np.ndarray, shares: np.ndarray) -> np.ndarray:
    return (matrices * shares[:, None, None]).sum(0)


def _symmetric(matrices: np.ndarray) -> np.ndarray:
    return (matrices + matrices.swapaxes(1, 2)) / 2
