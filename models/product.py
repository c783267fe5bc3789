"""Blocks of columns that are independent within a cluster, each with its own component."""

import copy
import graphlib
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import reduce
from itertools import zip_longest
from typing import Any, Self, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints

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
    Starter,
    Statistics,
    defines,
    listing,
    positions_of,
)
from mixmod.models._parts import Part, family_labels

T = TypeVar("T")


@dataclass(frozen=True)
class _Block(Part):
    """A part, and its columns' positions."""

    positions: list[int]


class Product(Component):
    """Blocks of columns that are independent within a cluster: f(x | k) = ∏ f(block | k).

    A block's parameters are named after its family, as in ``"gaussian.means"`` and
    ``"poisson.rates"``. Blocks of the same family are numbered: ``"gaussian_1.means"``.

    Args:
        blocks: a component for each block. A key is a column's name or position, or a tuple or
            range of them. Every column must be in exactly one block, except that a covariate need be in
            none. If a covariate does have a block, its distribution helps to tell the clusters apart.

    Examples:
        >>> parts = Product({("length", "depth"): StudentT(), "visits": Poisson(), "island": Categorical()})
        >>> Mixture(parts, n_components=3).fit(frame)
    """

    handles_missing = True
    handles_empty_columns = True  # Binding asks each block.
    _bound: list[_Block]

    def __init__(self, blocks: Mapping[Any, Component]) -> None:
        self.blocks = blocks

    # Meeting the data

    def _locate(self, names: Sequence[Any], spare: Sequence[Any] = ()) -> list[tuple[list[int], Component]]:
        """Each block's positions among ``names``, and its unbound component. ``spare`` names need none."""
        if not isinstance(self.blocks, Mapping):
            raise TypeError(f"Product takes a dict such as {{'visits': Poisson()}}, not {self.blocks!r}")
        located = []
        for key, component in self.blocks.items():
            if not isinstance(component, Component):
                raise TypeError(f"the block {key!r} needs a component such as Gaussian(), not {component!r}")
            keys = key if isinstance(key, tuple | range) and key not in names else [key]
            if len(keys) == 0:
                raise ValueError(f"the block of {component!r} has no columns; leave it out")
            located.append((positions_of(keys, names), component))
        uses = Counter(position for positions, _ in located for position in positions)
        if twice := [names[position] for position, count in uses.items() if count > 1]:
            raise ValueError(f"column(s) {listing(twice)} appear twice in the Product; give each one block")
        if unused := [
            name for position, name in enumerate(names) if position not in uses and name not in spare
        ]:
            raise ValueError(
                f"column(s) {listing(unused)} are in no block of the Product; add them, or drop them from X"
            )
        return located

    def conditions_on(self, names: Sequence[Any]) -> Sequence[Any]:
        located = self._locate(names, names)
        needs = {index: part.conditions_on(names) for index, (_, part) in enumerate(located)}
        owners = {names[j]: index for index, (positions, _) in enumerate(located) for j in positions}
        try:
            graph = {index: [owners[name] for name in own if name in owners] for index, own in needs.items()}
            graphlib.TopologicalSorter(graph).prepare()
        except graphlib.CycleError as error:
            circle = [name for name, index in owners.items() if index in error.args[1]]
            raise ValueError(
                f"the blocks of {listing(circle)} depend on each other in a circle, so together they are no "
                "distribution; let each depend on earlier ones only"
            ) from None
        return list(dict.fromkeys(name for own in needs.values() for name in own))

    def modelled(self, names: Sequence[Any], covariates: Sequence[Any]) -> Sequence[Any]:
        blocks = [[names[j] for j in positions] for positions, _ in self._locate(names, covariates)]
        in_blocks = {name for block in blocks for name in block}
        modelled = [name for name in names if name in in_blocks]
        # From here on the blocks are found among the modelled columns, so positions must not shift.
        with suppress(ValueError):
            if blocks == [[modelled[j] for j in positions] for positions, _ in self._locate(modelled)]:
                return modelled
        raise ValueError(
            "with covariates or groups, a Product needs its columns by name, or for an array by positions "
            f"from 0; use {listing(map(tuple, blocks))} as its keys"
        )

    def responses(self) -> Sequence[Any]:
        own = {name for block in self._bound for name in block.component.responses()}
        return [name for name in self.columns.names if name in own]

    def categorical(self, names: Sequence[Any]) -> Sequence[int]:
        return sorted(
            positions[inner]
            for positions, component in self._locate(names)
            for inner in component.categorical([names[position] for position in positions])
        )

    def bind(self, columns: Columns) -> Self:
        bound, located = super().bind(columns), self._locate(columns.names)
        bound._bound = []
        for label, (positions, component) in zip(
            family_labels([part for _, part in located]), located, strict=True
        ):
            own = columns.select(positions)
            empty = [name for name, count in zip(own.names, own.count.tolist(), strict=True) if count == 0]
            if empty and (len(empty) == len(own) or not component.handles_empty_columns):
                raise ValueError(f"column(s) {listing(empty)} have no observed value; leave them out")
            bound._bound.append(_Block(label, component.bind(own), positions))
        parts = [block.component for block in bound._bound]
        bound.needs_equal_weights = any(part.needs_equal_weights for part in parts)
        bound.resists_outliers = all(part.resists_outliers for part in parts)
        bound.default_inference = max(
            (part.default_inference for part in parts), key=("EM", "AECM", "CEM").index
        )
        return bound

    def subset(self, names: Sequence[Any], positions: Sequence[int]) -> Component:
        # A number could be taken for a name or a position, unless it counts from the end.
        keys = {
            old: names[old] if isinstance(names[old], str) else new - len(positions)
            for new, old in enumerate(positions)
        }
        blocks = {}
        for own, component in self._locate(names):
            if kept := [inner for inner, position in enumerate(own) if position in keys]:
                key = tuple(keys[own[inner]] for inner in kept)
                blocks[key] = component.subset([names[position] for position in own], kept)
        return Product(blocks)

    def check(self, batch: Batch) -> None:
        for block in self._bound:
            block.component.check(batch.select(block.positions))

    def lacks(self, ability: Ability) -> str | None:
        if not hasattr(self, "_bound"):  # The answers depend on the columns.
            return None
        reasons = [
            Advice(f"in the block of {listing(block.component.columns.names)}, ", reason)
            for block in self._bound
            # A lone column is either there or wholly missing, which every component can take.
            if (reason := block.component.lacks(ability))
            and (ability != "missing" or len(block.positions) > 1)
        ]
        # A test of fit can do with the columns that have something to test.
        needed = len(self._bound) if ability == "marginals" else 1
        return reasons[0] if len(reasons) >= needed else None

    # Joining the blocks' answers

    def _merged(self, ask: Callable[[_Block], Mapping[str, T]]) -> dict[str, T]:
        """Answers by name, under each block's label."""
        return {name: value for block in self._bound for name, value in block.labelled(ask(block)).items()}

    def _side_by_side(self, ask: Callable[[_Block], Tensor]) -> Tensor:
        """Answers whose last axis is a block's columns, in the order of all the columns."""
        order = np.argsort([position for block in self._bound for position in block.positions])
        return torch.cat([ask(block) for block in self._bound], -1)[..., order.tolist()]

    # The distribution

    def log_density(self, parameters: Parameters, x: Tensor) -> Tensor:
        def density(block: _Block) -> Tensor:
            part, own, values = block.component, block.own(parameters), x[:, block.positions]
            if part.handles_missing:
                return part.log_density(own, values)
            return Component.scorer(part, own)(Batch(values)).log_density

        return reduce(torch.add, map(density, self._bound))

    def sample(self, parameters: Parameters, labels: Tensor, rng: np.random.Generator) -> Tensor:
        def draw(block: _Block) -> Tensor:
            values = torch.as_tensor(block.component.sample(block.own(parameters), labels, rng))
            return values.to(self.columns.mean).reshape(len(labels), len(block.positions))

        return self._side_by_side(draw)

    def domains(self) -> dict[str, constraints.Constraint]:
        return self._merged(lambda block: block.component.domains())

    def units(self) -> dict[str, Tensor]:
        return self._merged(lambda block: block.component.units())

    def n_parameters(self, parameters: Parameters) -> int:
        return sum(block.component.n_parameters(block.own(parameters)) for block in self._bound)

    # Passes

    def features(self, batch: Batch) -> Tensor:
        return torch.cat(
            [block.component.features(batch.select(block.positions)) for block in self._bound], 1
        )

    def partitions(self, batch: Batch, n_components: int, starter: Starter) -> list[np.ndarray]:
        """By distance in all the blocks, in turn with those of any block that has a way of its own."""
        kinds = [starter.by_distance(self, batch, n_components)]
        for block in self._bound:
            if block.component.responses() and defines(block.component, "partitions"):
                # A lone block, such as a yes or no, may have too few distinct rows to divide.
                with suppress(ValueError):
                    kinds.append(
                        block.component.partitions(batch.select(block.positions), n_components, starter)
                    )
        found = [each for turn in zip_longest(*kinds) for each in turn if each is not None]
        return found[:1] if n_components == 1 else found[: len(kinds[0]) + max(map(len, kinds))]

    def start(self, batch: Batch, weights: Tensor) -> Parameters:
        return self._merged(lambda block: block.component.start(batch.select(block.positions), weights))

    def scorer(self, parameters: Parameters) -> Callable[[Batch], Scores]:
        scorers = [(block, block.component.scorer(block.own(parameters))) for block in self._bound]

        def score(batch: Batch) -> Scores:
            scores = {block.label: scorer(batch.select(block.positions)) for block, scorer in scorers}
            return Scores(
                reduce(Tensor.add_, (own.log_density for own in scores.values())),
                lambda weights: {label: own.statistics(weights) for label, own in scores.items()},
            )

        return score

    def statistics(self, x: Tensor, weights: Tensor, parameters: Parameters | None) -> Statistics:
        batch = Batch(x)
        return self.scorer(parameters or self.start(batch, weights))(batch).statistics(weights)

    def maximise(self, statistics: Statistics, previous: Parameters | None) -> Parameters:
        return self._merged(
            lambda block: block.component.maximise(statistics[block.label], previous and block.own(previous))
        )

    def row_width(self, n_components: int) -> int:
        return sum(block.component.row_width(n_components) for block in self._bound)

    def cycles(self) -> Sequence[Component]:
        """The blocks' cycles in step. A block that has fewer repeats its last."""
        own = [block.component.cycles() for block in self._bound]
        variants = [copy.copy(self) for _ in range(max(map(len, own)))]
        for index, variant in enumerate(variants):
            variant._bound = [
                replace(block, component=cycles[min(index, len(cycles) - 1)])
                for block, cycles in zip(self._bound, own, strict=True)
            ]
        return variants if len(variants) > 1 else (self,)

    def diagnose(self, parameters: Parameters, statistics: Statistics) -> list[Finding]:
        return [
            finding
            for block in self._bound
            for finding in block.component.diagnose(block.own(parameters), statistics[block.label])
        ]

    # Missing cells

    def means(self, parameters: Parameters) -> Tensor:
        return self._side_by_side(lambda block: block.component.means(block.own(parameters)))

    def _filled(self, batch: Batch, fill: Callable[[_Block, Batch], Tensor]) -> Tensor:
        def values(block: _Block) -> Tensor:
            own = batch.select(block.positions)
            return own.values if own.missing is None else fill(block, own)

        return self._side_by_side(values)

    def impute(self, parameters: Parameters, batch: Batch, responsibilities: Tensor) -> Tensor:
        return self._filled(
            batch, lambda block, own: block.component.impute(block.own(parameters), own, responsibilities)
        )

    def complete(
        self, parameters: Parameters, batch: Batch, labels: Tensor, rng: np.random.Generator
    ) -> Tensor:
        return self._filled(
            batch, lambda block, own: block.component.complete(block.own(parameters), own, labels, rng)
        )

    # Chains, priors and splitting

    def with_parts(self, n_components: int, change: Callable[[Component, str, slice], Component]) -> Self:
        changed = copy.copy(self)
        changed._bound = [
            replace(block, component=change(block.component, f"{block.label}.", slice(None)))
            for block in self._bound
        ]
        return changed

    def log_prior(self, parameters: Parameters) -> Tensor | float:
        return sum(block.component.log_prior(block.own(parameters)) for block in self._bound)

    def align(self, parameters: Parameters, reference: Parameters) -> Parameters:
        return self._merged(lambda block: block.component.align(block.own(parameters), block.own(reference)))

    def project(self, parameters: Parameters, weights: Tensor) -> Parameters:
        return self._merged(lambda block: block.component.project(block.own(parameters), weights))

    def prior(self, parameters: Parameters) -> Prior:
        priors = {block.label: block.component.prior(block.own(parameters)) for block in self._bound}
        return Prior(
            self._merged(lambda block: priors[block.label].sites),
            lambda sites: self._merged(lambda block: priors[block.label].to_parameters(block.own(sites))),
            lambda fit: self._merged(lambda block: priors[block.label].to_sites(block.own(fit))),
            lambda sites: sum(priors[block.label].factor(block.own(sites)) for block in self._bound),
        )

    def marginal_cdf(self, parameters: Parameters, x: Tensor) -> Tensor:
        """NaN in the columns of blocks that have no marginals."""
        n_components = len(next(iter(parameters.values())))

        def cdf(block: _Block) -> Tensor:
            if block.component.lacks("marginals"):
                return x.new_full((len(x), n_components, len(block.positions)), torch.nan)
            return block.component.marginal_cdf(block.own(parameters), x[:, block.positions])

        return self._side_by_side(cdf)

    def shift(self, parameters: Parameters, column: int, deviations: float) -> Parameters | None:
        block = next(block for block in self._bound if column in block.positions)
        shifted = block.component.shift(block.own(parameters), block.positions.index(column), deviations)
        return None if shifted is None else {**parameters, **block.labelled(shifted)}

    # Reading a fit

    def covariances(self, parameters: Parameters) -> Tensor:
        def columns(block: _Block) -> Tensor:
            own = block.component.covariances(block.own(parameters))
            tall = own.new_zeros(len(own), len(self.columns), len(block.positions))
            tall[:, block.positions] = own
            return tall

        return self._side_by_side(columns)

    def covariance_blocks(self, parameters: Parameters) -> list[tuple[tuple[Any, ...], Tensor]]:
        return [
            each for block in self._bound for each in block.component.covariance_blocks(block.own(parameters))
        ]

    def describe(self) -> list[tuple[tuple[Any, ...], str]]:
        return [line for block in self._bound for line in block.component.describe()]

    def profile(self, parameters: Parameters) -> dict[tuple[Any, str], Tensor]:
        return {
            (name, f"{block.label}.{quantity}" if name is None else quantity): row
            for block in self._bound
            for (name, quantity), row in block.component.profile(block.own(parameters)).items()
        }
