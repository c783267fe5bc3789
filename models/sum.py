"""Clusters of different families in one mixture."""

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints

from mixmod._core.errors import renumbered
from mixmod._core.tensors import held_by
from mixmod.extend import (
    Ability,
    Advice,
    Batch,
    Columns,
    Component,
    Finding,
    Option,
    Parameters,
    Prior,
    Scores,
    Starter,
    Statistics,
    check_integer,
    defines,
    listing,
)
from mixmod.models._parts import Part, family_labels
from mixmod.models._sum.share import Share
from mixmod.models._sum.spikes import Spikes
from mixmod.models._sum.starts import divide
from mixmod.models.point_mass import PointMass
from mixmod.models.uniform import Uniform


class Sum(Component):
    """A family for each cluster, over the same columns. `Product` joins families across columns instead.

    A part's parameters are named after its family, as in ``"gaussian.means"``. They have a row for every
    cluster of the mixture, which is NaN where the cluster belongs to another part.

    Args:
        parts: components with one cluster each, or pairs ``(component, count)``. The first also takes
            the clusters that are left over, so that a `Search` can vary K. Clusters are in this order.

    Examples:
        >>> Mixture(Sum([Gaussian("EEV"), Uniform()]), 3).fit(X)  # Two Gaussians and background noise
        >>> Mixture(Sum([Poisson(), PointMass(0)]), 2).fit(counts)  # A zero-inflated Poisson
    """

    handles_missing = True  # Each part answers for itself, in `check`.
    _bound: list[Part]
    _spikes: Spikes

    def __init__(self, parts: Sequence[Component | tuple[Component, int]]) -> None:
        self.parts = parts

    # Choosing and checking the columns

    def _counted(self) -> list[tuple[Component, int]]:
        if not isinstance(self.parts, list | tuple) or not self.parts:
            raise TypeError(f"Sum takes a list such as [Gaussian(), Uniform()], not {self.parts!r}")
        pairs: list[Any] = [part if isinstance(part, list | tuple) else (part, 1) for part in self.parts]
        for pair in pairs:
            if len(pair) != 2 or not isinstance(pair[0], Component) or isinstance(pair[0], Sum):
                raise TypeError(f"a part of a Sum is a family or a pair (family, count), not {pair[0]!r}")
        return [(component, check_integer("a part's count", count)) for component, count in pairs]

    def _agreed(self, what: str, answers: Sequence[Sequence[Any]], default: Sequence[Any]) -> Sequence[Any]:
        for answer in answers[1:]:
            if list(answer) != list(answers[0]):
                raise ValueError(
                    f"the parts of a Sum must {what}, or their densities cannot be compared; here one takes "
                    f"({listing(answers[0])}) and another ({listing(answer)})"
                )
        return answers[0] if answers else default

    def conditions_on(self, names: Sequence[Any]) -> Sequence[Any]:
        return list(dict.fromkeys(name for part, _ in self._counted() for name in part.conditions_on(names)))

    def modelled(self, names: Sequence[Any], covariates: Sequence[Any]) -> Sequence[Any]:
        answers = [
            part.modelled(names, covariates) for part, _ in self._counted() if defines(part, "modelled")
        ]
        return self._agreed("model the same columns", answers, super().modelled(names, covariates))

    def categorical(self, names: Sequence[Any]) -> Sequence[int]:
        parts = [part for part, _ in self._counted() if not isinstance(part, Uniform | PointMass)]
        answers = [[names[position] for position in part.categorical(names)] for part in parts]
        return [
            list(names).index(name) for name in self._agreed("take the same columns as levels", answers, ())
        ]

    def responses(self) -> Sequence[Any]:
        return list(dict.fromkeys(name for part in self._bound for name in part.component.responses()))

    def bind(self, columns: Columns) -> Self:
        components = [part.bind(columns) for part, _ in self._counted()]
        bound = super().bind(columns)
        bound._bound = list(map(Part, family_labels(components), components))
        bound._spikes = Spikes([each for each in components if isinstance(each, PointMass)])
        bound.needs_equal_weights = any(each.needs_equal_weights for each in components)
        bound.default_inference = max(
            (each.default_inference for each in components), key=("EM", "AECM", "CEM").index
        )
        return bound

    def _with(self, components: Sequence[Component]) -> Self:
        """A copy with these bound parts."""
        changed = copy.copy(self)
        changed._bound = [
            replace(part, component=own) for part, own in zip(self._bound, components, strict=True)
        ]
        return changed

    def with_parts(
        self, n_components: int, change: Callable[[Component, str, slice], Component]
    ) -> Component:
        kinds, changed = self._laid_out(n_components), copy.copy(self)
        spans = [
            slice(kinds.index(kind), kinds.index(kind) + kinds.count(kind)) for kind in sorted(set(kinds))
        ]
        pairs = zip(self._bound, spans, strict=True)
        changed._bound = [
            Part(part.label, change(part.component, f"{part.label}.", own)) for part, own in pairs
        ]
        return changed

    def subset(self, names: Sequence[Any], positions: Sequence[int]) -> Component:
        return Sum([(part.subset(names, positions), count) for part, count in self._counted()])

    def check(self, batch: Batch) -> None:
        for part in self._bound:
            try:
                part.component.check(batch)
            except ValueError:  # A family that cannot produce a spike's value simply has none of its rows.
                part.component.check(self._spikes.hidden(batch))

    def lacks(self, ability: Ability) -> str | None:
        return next(
            filter(None, (part.component.lacks(ability) for part in getattr(self, "_bound", ()))), None
        )

    # Which cluster is whose

    def _laid_out(self, n_components: int) -> list[int]:
        """The kinds of so many clusters in the parts' order."""
        counts = [count for _, count in self._counted()]
        if n_components < sum(counts):
            need = f" is too few for this Sum, whose parts need {sum(counts)} clusters; use at least so many"
            raise ValueError(Advice(Option("n_components", n_components), need))
        counts[0] += n_components - sum(counts)
        return np.repeat(np.arange(len(counts)), counts).tolist()

    def kinds(self, parameters: Parameters) -> list[int]:
        held = [held_by(next(iter(part.own(parameters).values()))) for part in self._bound]
        return torch.stack(held).long().argmax(0).tolist()

    def _shares(self, parameters: Parameters, kinds: list[int] | None = None) -> Iterator[Share]:
        """The parts that have any cluster."""
        kinds = self.kinds(parameters) if kinds is None else kinds
        for kind, part in enumerate(self._bound):
            if clusters := [cluster for cluster, own in enumerate(kinds) if own == kind]:
                own = {name: value[clusters] for name, value in part.own(parameters).items()}
                yield Share(part, clusters, len(kinds), own)

    def _updated(self, parameters: Parameters, update: Callable[[Share], Parameters]) -> Parameters:
        changed = dict(parameters)
        for share in self._shares(parameters):
            changed |= share.named(update(share))
        return changed

    def _stacked(self, parameters: Parameters, ask: Callable[[Share], Tensor], axis: int = 0) -> Tensor:
        """Answers with a part's clusters along ``axis``, as one with all the clusters in their order."""
        shares = list(self._shares(parameters))
        order = np.argsort([cluster for share in shares for cluster in share.clusters])
        answers = torch.cat([ask(share) for share in shares], axis)
        return answers.index_select(axis, torch.as_tensor(order, device=answers.device))

    # The distribution and its M-step

    def scorer(self, parameters: Parameters) -> Callable[[Batch], Scores]:
        shares = list(self._shares(parameters))
        order = np.argsort([cluster for share in shares for cluster in share.clusters]).tolist()
        scorers = [self._spikes.scorer(share.component, share.parameters) for share in shares]

        def score(batch: Batch) -> Scores:
            scores = [scorer(batch) for scorer in scorers]

            def statistics(weights: Tensor) -> Statistics:
                pairs = zip(shares, scores, strict=True)
                return {share.part.label: own.statistics(weights[:, share.clusters]) for share, own in pairs}

            return Scores(torch.cat([own.log_density.double() for own in scores], 1)[:, order], statistics)

        return score

    def log_density(self, parameters: Parameters, x: Tensor) -> Tensor:
        return self.scorer(parameters)(Batch(x)).log_density

    def sample(self, parameters: Parameters, labels: Tensor, rng: np.random.Generator) -> Tensor:
        rows = self.columns.mean.new_empty(len(labels), len(self.columns))
        for share in self._shares(parameters):
            chosen, own = share.members(labels)
            if len(own):
                drawn = torch.as_tensor(share.component.sample(share.parameters, own, rng))
                rows[chosen] = drawn.to(rows).reshape(len(own), -1)
        return rows

    def partitions(self, batch: Batch, n_components: int, starter: Starter) -> list[np.ndarray]:
        return divide([self._bound[kind].component for kind in self._laid_out(n_components)], batch, starter)

    def features(self, batch: Batch) -> Tensor:
        return self._bound[0].component.features(batch)

    def start(self, batch: Batch, weights: Tensor) -> Parameters:
        parameters: Parameters = {}
        for share in self._shares({}, self._laid_out(weights.shape[1])):
            rows = batch if isinstance(share.component, PointMass) else self._spikes.hidden(batch)
            parameters |= share.named(share.component.start(rows, weights[:, share.clusters]))
        return parameters

    def maximise(self, statistics: Statistics, previous: Parameters | None) -> Parameters:
        assert previous is not None, "the first parameters come from start"
        return self._updated(
            previous, lambda own: own.component.maximise(statistics[own.part.label], own.parameters)
        )

    def cycles(self) -> Sequence[Component]:
        """The parts' cycles in step. A part that has fewer repeats its last."""
        own = [part.component.cycles() for part in self._bound]
        steps = range(max(map(len, own)))
        variants = [self._with([cycles[min(step, len(cycles) - 1)] for cycles in own]) for step in steps]
        return variants if len(variants) > 1 else (self,)

    def domains(self) -> dict[str, constraints.Constraint]:
        return {k: v for part in self._bound for k, v in part.labelled(part.component.domains()).items()}

    def units(self) -> dict[str, Tensor]:
        return {k: v for part in self._bound for k, v in part.labelled(part.component.units()).items()}

    def row_width(self, n_components: int) -> int:
        kinds = self._laid_out(max(n_components, sum(count for _, count in self._counted())))
        return sum(part.component.row_width(kinds.count(kind)) for kind, part in enumerate(self._bound))

    # Missing cells

    def means(self, parameters: Parameters) -> Tensor:
        return self._stacked(parameters, lambda share: share.component.means(share.parameters))

    def impute(self, parameters: Parameters, batch: Batch, responsibilities: Tensor) -> Tensor:
        """The parts' own means, weighted by their probabilities. A level is that of the likeliest part."""
        chances, fills = [], []
        for share in self._shares(parameters):
            own = responsibilities[:, share.clusters]
            chances.append(own.sum(1, keepdim=True))
            within = torch.where(chances[-1] > 0, own / chances[-1], 1 / own.shape[1])
            fills.append(share.component.impute(share.parameters, batch, within))
        shares, filled = torch.stack(chances), torch.stack(fills)
        likeliest = filled.gather(0, shares.argmax(0, keepdim=True).expand(-1, -1, filled.shape[2]))[0]
        is_coded = torch.tensor([own is not None for own in self.columns.levels], device=filled.device)
        mixed = torch.where(is_coded, likeliest, (shares * filled.where(shares > 0, 0.0)).sum(0))
        return torch.where(batch.values.isnan(), mixed, batch.values)

    def complete(
        self, parameters: Parameters, batch: Batch, labels: Tensor, rng: np.random.Generator
    ) -> Tensor:
        values = batch.values.clone()
        for share in self._shares(parameters):
            chosen, own = share.members(labels)
            if len(own):
                values[chosen] = share.component.complete(share.parameters, batch.take(chosen), own, rng)
        return values

    # Priors, intervals and splitting

    def log_prior(self, parameters: Parameters) -> Tensor | float:
        return sum(share.component.log_prior(share.parameters) for share in self._shares(parameters))

    def prior(self, parameters: Parameters) -> Prior:
        priors = [(share, share.component.prior(share.parameters)) for share in self._shares(parameters)]

        def to_parameters(sites: Parameters) -> Parameters:
            found = [share.named(prior.to_parameters(share.part.own(sites))) for share, prior in priors]
            return parameters | {name: value for each in found for name, value in each.items()}

        def to_sites(fit: Parameters) -> Parameters:
            pairs = zip(self._shares(fit), priors, strict=True)
            found = [share.part.labelled(prior.to_sites(share.parameters)) for share, (_, prior) in pairs]
            return {name: value for each in found for name, value in each.items()}

        sites = {
            name: site for share, prior in priors for name, site in share.part.labelled(prior.sites).items()
        }

        def factor(sites: Parameters) -> Tensor | float:
            return sum(prior.factor(share.part.own(sites)) for share, prior in priors)

        return Prior(sites, to_parameters, to_sites, factor)

    def align(self, parameters: Parameters, reference: Parameters) -> Parameters:
        targets = {share.part.label: share.parameters for share in self._shares(reference)}
        return self._updated(
            parameters, lambda own: own.component.align(own.parameters, targets[own.part.label])
        )

    def project(self, parameters: Parameters, weights: Tensor) -> Parameters:
        def projected(share: Share) -> Parameters:
            own = weights[share.clusters] + 1e-300
            return share.component.project(share.parameters, own / own.sum())

        return self._updated(parameters, projected)

    def marginal_cdf(self, parameters: Parameters, x: Tensor) -> Tensor:
        return self._stacked(parameters, lambda share: share.component.marginal_cdf(share.parameters, x), 1)

    def shift(self, parameters: Parameters, column: int, deviations: float) -> Parameters | None:
        return self._updated(
            parameters, lambda own: own.component.shift(own.parameters, column, deviations) or own.parameters
        )

    # Reporting a fit

    def n_parameters(self, parameters: Parameters) -> int:
        return sum(share.component.n_parameters(share.parameters) for share in self._shares(parameters))

    def diagnose(self, parameters: Parameters, statistics: Statistics) -> list[Finding]:
        return [
            finding._replace(message=renumbered(finding.message, share.clusters))
            for share in self._shares(parameters)
            for finding in share.component.diagnose(share.parameters, statistics[share.part.label])
        ]

    def covariances(self, parameters: Parameters) -> Tensor:
        """NaN for the clusters that have none."""

        def matrices(share: Share) -> Tensor:
            if defines(share.component, "covariances"):
                return share.component.covariances(share.parameters)
            return self.columns.mean.new_full(
                (len(share.clusters), len(self.columns), len(self.columns)), torch.nan
            )

        return self._stacked(parameters, matrices)

    def covariance_blocks(self, parameters: Parameters) -> list[tuple[tuple[Any, ...], Tensor]]:
        return list(
            self._merged(parameters, lambda component, own: dict(component.covariance_blocks(own))).items()
        )

    def describe(self) -> list[tuple[tuple[Any, ...], str]]:
        phrases = [" and ".join(phrase for _, phrase in part.component.describe()) for part in self._bound]
        counts = [count for _, count in self._counted()]
        rest = [f"{count} of {phrase}" for count, phrase in zip(counts[1:], phrases[1:], strict=True)]
        return [(self.columns.names, "; then ".join([f"clusters of {phrases[0]}", *rest]))]

    def profile(self, parameters: Parameters) -> dict[tuple[Any, str], Tensor]:
        return self._merged(parameters, lambda component, own: component.profile(own))

    def _merged(
        self, parameters: Parameters, ask: Callable[[Component, Parameters], dict[Any, Tensor]]
    ) -> dict[Any, Tensor]:
        """Answers by key, in which parts that share a key fill their own clusters."""
        merged: dict[Any, Tensor] = {}
        for share in self._shares(parameters):
            for key, value in ask(share.component, share.parameters).items():
                whole = share.spread(value)
                merged[key] = torch.where(whole.isnan(), merged.get(key, whole), whole)
        return merged
