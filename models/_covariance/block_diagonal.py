"""Covariances that are zero between groups of columns."""

import copy
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self, cast

import numpy as np
import torch
from pandas.api.types import is_list_like
from torch import Tensor
from torch.distributions import constraints

from mixmod.extend import (
    Batch,
    Columns,
    Finding,
    Parameters,
    Persistent,
    check_integer,
    listing,
    positions_of,
)
from mixmod.models._covariance.conjugate import InverseWishart
from mixmod.models._covariance.eigen import structure_of
from mixmod.models._covariance.moments import Moments
from mixmod.models._covariance.structure import (
    Covariance,
    Distances,
    Structure,
    correlations_in,
    refuse_matrices,
)

_MOST_FINDINGS = 5


class BlockDiagonal(Covariance):
    """A covariance with correlations inside each group of columns, and none between groups.

    Each group has the parameters of its own covariance, with the group's number after their names:
    ``covariances_0`` (K, size, size), ``covariances_1`` and so on. In a `StudentT` all groups share a
    row's stretch, so they are uncorrelated but not independent.

    Args:
        groups: lists of column names or positions that hold every column once; or one label for each
            column, with groups numbered in the order that their labels first appear.
        covariance: the structure of each group: any name that `Gaussian` takes, or `Factors`.

    Examples:
        >>> Gaussian(BlockDiagonal([["length", "depth"], ["mass", "age"]]))
        >>> StudentT(BlockDiagonal.independent_bands(n_dates=23, n_bands=4))
    """

    def __init__(self, groups: Sequence[Any], covariance: str | Covariance = "VVV") -> None:
        self.groups = groups
        self.covariance = covariance

    @classmethod
    def independent_bands(cls, n_dates: int, n_bands: int, covariance: str | Covariance = "VVV") -> Self:
        """A block of dates for each band, where the columns are the bands of one date after another."""
        return cls(
            list(range(check_integer("n_bands", n_bands))) * check_integer("n_dates", n_dates), covariance
        )

    @classmethod
    def independent_dates(cls, n_dates: int, n_bands: int, covariance: str | Covariance = "VVV") -> Self:
        """A block of bands for each date, where the columns are the bands of one date after another."""
        dates = np.arange(check_integer("n_dates", n_dates))
        return cls(dates.repeat(check_integer("n_bands", n_bands)).tolist(), covariance)

    def _resolve(self, names: Sequence[Any]) -> list[list[int]]:
        """Each group's positions."""
        groups = list(self.groups) if is_list_like(self.groups) and not isinstance(self.groups, dict) else []
        listed = [is_list_like(group) for group in groups]
        if not groups or any(listed) != all(listed):
            raise ValueError(
                f"groups must be lists of columns, or one label for each column, not {self.groups!r}"
            )
        if not any(listed):
            if len(groups) != len(names):
                raise ValueError(
                    f"groups has {len(groups)} labels for {len(names)} columns; give one label for each "
                    "column, or a list of columns for each group"
                )
            members: dict[Any, list[int]] = {}
            for position, label in enumerate(groups):
                members.setdefault(label, []).append(position)
            return list(members.values())
        found = [positions_of(list(group), names) for group in groups]
        if [] in found:
            raise ValueError(f"group {found.index([])} has no columns; leave it out")
        uses = np.bincount(np.concatenate(found), minlength=len(names))
        for wrong, fault in ((uses > 1, "more than one place in groups"), (uses == 0, "no group")):
            if wrong.any():
                columns = listing(names[position] for position in np.flatnonzero(wrong).tolist())
                raise ValueError(f"column(s) {columns} are in {fault}; put each column in exactly one group")
        return found

    def bind(self, columns: Columns) -> Structure:
        if isinstance(self.covariance, BlockDiagonal):
            raise ValueError("a BlockDiagonal cannot hold another; list the smallest groups in one")
        groups = self._resolve(columns.names)
        return Blocks(columns, groups, [structure_of(self.covariance, columns.select(own)) for own in groups])

    def subset(self, names: Sequence[Any], positions: Sequence[int]) -> Covariance:
        group_of = {member: index for index, group in enumerate(self._resolve(names)) for member in group}
        return copy.copy(self).set_params(groups=[group_of[position] for position in positions])


class Blocks(Structure):
    """`BlockDiagonal` for some columns: each group's positions, and its own structure."""

    def __init__(self, columns: Columns, positions: list[list[int]], parts: list[Structure]) -> None:
        super().__init__(columns)
        self.positions, self.parts, self.settling_steps = positions, parts, parts[0].settling_steps
        #: (d,) puts the groups' columns, set side by side, back in their own order.
        self.order = torch.as_tensor(np.concatenate(positions).argsort(), device=columns.mean.device)

    def each(self, parameters: Parameters) -> Iterator[tuple[Structure, Parameters]]:
        """Each group's structure, and its parameters under the names that it knows."""
        shares: list[Parameters] = [{} for _ in self.parts]
        for key, value in parameters.items():
            name, _, number = key.rpartition("_")
            if number.isdigit():
                shares[int(number)][name] = value
        for part, share, positions in zip(self.parts, shares, self.positions, strict=True):
            means = {"means": parameters["means"][:, positions]} if "means" in parameters else {}
            yield part, means | share

    def _of(self, parts: Iterable[Structure]) -> Self:
        changed = copy.copy(self)
        changed.parts = list(parts)
        return changed

    def with_floor(self, share: float) -> Self:
        return self._of(part.with_floor(share) for part in self.parts)

    def with_fixed(self, fixed: Parameters) -> Self:
        return self._of(part.with_fixed(share) for part, share in self.each(fixed))

    def conjugate(self, pooled: Parameters) -> Self:
        return self._of(part.conjugate(share) for part, share in self.each(pooled))

    def spreads(self, parameters: Parameters) -> list[tuple[InverseWishart, Tensor]]:
        return [pair for part, share in self.each(parameters) for pair in part.spreads(share)]

    def is_separable(self, fixed: Parameters) -> bool:
        return all(part.is_separable(share) for part, share in self.each(fixed))

    def from_matrices(self, matrices: Tensor) -> Parameters:
        between = correlations_in(matrices)
        for group in map(torch.as_tensor, self.positions):
            between[:, group[:, None], group] = 0
        refuse_matrices(between.abs() > 1e-6, self)
        pairs = zip(self.parts, self.positions, strict=True)
        return _numbered(part.from_matrices(matrices[:, group][:, :, group]) for part, group in pairs)

    def least_rows(self, counts: Tensor) -> float:
        return max(part.least_rows(counts) for part in self.parts)

    def expected_log_density(self, parameters: Parameters, moments: Moments) -> Tensor:
        pairs = zip(self.each(parameters), cast(BlockMoments, moments).parts, strict=True)
        return torch.stack([part.expected_log_density(share, own) for (part, share), own in pairs]).sum()

    def label(self) -> str:
        count = len(self.parts)
        return f"{count} block{'s' * (count > 1)} of {self.parts[0].label()}"

    def domains(self) -> dict[str, constraints.Constraint]:
        return _numbered(part.domains() for part in self.parts)

    def units(self) -> dict[str, Tensor]:
        return _numbered(part.units() for part in self.parts)

    def count(self, n_components: int) -> int:
        return sum(part.count(n_components) for part in self.parts)

    def row_width(self, n_components: int) -> int:
        # Groups take turns in the cache, and small ones need long blocks to hide the cost of their calls.
        widths = [part.row_width(n_components) for part in self.parts]
        return max(*widths, sum(widths) // 4)

    def kernel(self, parameters: Parameters) -> Callable[[Batch], Distances]:
        kernels = [part.kernel(share) for part, share in self.each(parameters)]

        def distances(batch: Batch) -> Distances:
            parts = [
                kernel(batch.select(group)) for kernel, group in zip(kernels, self.positions, strict=True)
            ]

            def moments(counted: Tensor, weighted: Tensor, second_order: bool) -> Moments:
                found = [part.moments(counted, weighted, second_order) for part in parts]
                return cast(Moments, BlockMoments(found, self.order))

            return Distances(
                sum((part.squared for part in parts[1:]), parts[0].squared),
                sum((part.log_volume for part in parts[1:]), parts[0].log_volume),
                moments,
                lambda: self._side_by_side(part.filled() for part in parts),
            )

        return distances

    def _side_by_side(self, parts: Iterable[Tensor]) -> Tensor:
        return torch.cat(list(parts), -1)[..., self.order]

    def start(self, deviations: list[Tensor], counts: Tensor, unseen: Tensor) -> Parameters:
        return _numbered(
            part.start([rows[:, group] for rows in deviations], counts, unseen[:, group])
            for part, group in zip(self.parts, self.positions, strict=True)
        )

    def maximise(self, moments: Moments, previous: Parameters, centred: bool) -> Parameters:
        pairs = zip(self.each(previous), cast(BlockMoments, moments).parts, strict=True)
        return _numbered(part.maximise(own, share, centred) for (part, share), own in pairs)

    def project(self, parameters: Parameters, weights: Tensor) -> Parameters:
        return _numbered(part.project(share, weights) for part, share in self.each(parameters))

    def align(self, parameters: Parameters, reference: Parameters) -> Parameters:
        pairs = zip(self.each(parameters), self.each(reference), strict=True)
        return parameters | _numbered(part.align(share, target) for (part, share), (_, target) in pairs)

    def variances(self, parameters: Parameters) -> Tensor:
        return self._side_by_side(part.variances(share) for part, share in self.each(parameters))

    def matrices(self, parameters: Parameters) -> Tensor:
        blocks = zip(*(part.matrices(share) for part, share in self.each(parameters)), strict=True)
        return torch.stack([torch.block_diag(*own)[self.order][:, self.order] for own in blocks])

    def deviates(self, parameters: Parameters, labels: Tensor, rng: np.random.Generator) -> Tensor:
        return self._side_by_side(part.deviates(share, labels, rng) for part, share in self.each(parameters))

    def diagnose(self, parameters: Parameters, moments: Moments) -> list[Finding]:
        pairs = zip(self.each(parameters), cast(BlockMoments, moments).parts, strict=True)
        findings = [finding for (part, share), own in pairs for finding in part.diagnose(share, own)]
        if len(findings) <= _MOST_FINDINGS:
            return findings
        findings.sort(key=lambda finding: not finding.degenerate)
        rest = Finding(
            f"{len(findings) - _MOST_FINDINGS} more variances, in other groups, are held at the floor"
        )
        return [*findings[:_MOST_FINDINGS], rest]


def _numbered(parts: Iterable[dict[str, Any]]) -> dict[str, Any]:
    """The groups' entries in one dict, with each group's number after its names."""
    return {
        f"{name}_{number}": value
        for number, part in enumerate(parts)
        for name, value in part.items()
        if name != "means"
    }


@dataclass(frozen=True, eq=False, repr=False)
class BlockMoments(Persistent):
    """Each group's `Moments`, with the interface of one. No d × d matrix is formed."""

    parts: list[Moments]
    order: Tensor

    @property
    def count(self) -> Tensor:
        return self.parts[0].count

    @property
    def weight(self) -> Tensor:
        return self.parts[0].weight

    def __add__(self, other: "BlockMoments") -> "BlockMoments":
        return BlockMoments(
            [ours + theirs for ours, theirs in zip(self.parts, other.parts, strict=True)], self.order
        )

    def __mul__(self, factor: float) -> "BlockMoments":
        return BlockMoments([part * factor for part in self.parts], self.order)

    def mean(self) -> Tensor:
        return torch.cat([part.mean() for part in self.parts], 1)[:, self.order]

    def about(self, origin: Tensor) -> "BlockMoments":
        origins = origin[:, self.order.argsort()].split([part.origin.shape[1] for part in self.parts], 1)
        return BlockMoments(
            [part.about(own) for part, own in zip(self.parts, origins, strict=True)], self.order
        )
