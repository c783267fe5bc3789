"""What is known of a model before its rows are seen: fixed values and priors."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mixmod._core.contract.batch import Batch
from mixmod._core.contract.mixing import prior_of
from mixmod._core.contract.model import Model, split_names
from mixmod._core.contract.priors import check_sites
from mixmod._core.contract.statistics import Parameters
from mixmod._core.engine.assignment import FitFailure
from mixmod._core.engine.given import check_domains, check_structure, read_values
from mixmod._core.engine.informed import InformedMixing, Priors, informed
from mixmod._core.engine.specification import Specification, mixing_of
from mixmod._core.errors import Advice, Option, listing
from mixmod._core.tensors import held_by, one_hot

_ROWS_TO_ARRANGE = 2000
_MOST_ARRANGEMENTS = 300  # For each start.


@dataclass(frozen=True, eq=False)
class Knowledge:
    """Fixed values and priors, and the model that they inform.

    Attributes:
        plain: the model without them.
        pooled: its values when every cluster is fitted to all the rows. Priors take their scale from it.
        fixed: values by the names of `Model.named`, with NaN where they are free.
        priors: as `Mixture` takes them.
    """

    plain: Specification
    pooled: Model
    fixed: Parameters
    priors: Priors = None

    @staticmethod
    def read(
        plain: Specification, pooled: Model, fixed: Any, priors: Any, source: str = "fixed"
    ) -> "Knowledge":
        """From a user's settings, refusing what cannot hold."""
        if not (priors is None or isinstance(priors, Mapping) or priors in ("conjugate", "default")):
            wanted = " must be None, 'conjugate', 'default' or a dict of distributions by site"
            raise ValueError(Advice(Option("priors", words="priors"), f"{wanted}, not {priors!r}"))
        values = read_values(plain.component, pooled, {} if fixed is None else fixed, source)
        check_domains(plain, values, source)
        if "weights" in values and (
            pooled.mixing or (len(pooled) > 1 and not plain.mixing.n_parameters(mixing_of(pooled)))
        ):
            raise ValueError(
                f"{source} gives 'weights', which are not parameters when the mixing is "
                f"{plain.mixing.describe()}; leave them out"
            )
        if isinstance(priors, Mapping):
            if reason := plain.component.lacks("prior"):
                raise ValueError(f"this component cannot take priors: {reason}")
            sites = [*plain.component.prior(pooled.parameters).sites]
            check_sites(priors, [*sites, *prior_of(plain.mixing, mixing_of(pooled)).sites])
        knowledge = Knowledge(plain, pooled, values, priors)
        if values:
            check_structure(plain, knowledge.specification.project(pooled), source)
        return knowledge

    @cached_property
    def specification(self) -> Specification:
        """The model whose starts, M-steps, objective and count of parameters allow for all this."""
        fixed, mixing_fixed = self.split()
        component = informed(self.plain.component, self.pooled.parameters, fixed, self.priors)
        priors, mixing, pooled = self.priors, self.plain.mixing, mixing_of(self.pooled)
        if isinstance(priors, Mapping):
            sites = prior_of(mixing, pooled).sites
            priors = {name: prior for name, prior in priors.items() if name in sites}
        if not (priors and isinstance(priors, Mapping)) and not self.pooled.mixing:
            priors = None  # The default prior on constant weights is flat.
        if mixing_fixed or priors is not None:
            mixing = InformedMixing(mixing, pooled, mixing_fixed, priors)
        return Specification(component, mixing)

    def split(self) -> tuple[Parameters, Parameters]:
        """The fixed values of the component and of the mixing, under the names that each knows."""
        component, mixing = split_names(self.fixed)
        return component, mixing | ({"weights": component.pop("weights")} if "weights" in component else {})

    @property
    def is_additive(self) -> bool:
        """Whether the mixing's statistics stay small, as a stream needs."""
        mixing = self.specification.mixing
        return not (isinstance(mixing, InformedMixing) and mixing.keeps_rows)

    @cached_property
    def held_clusters(self) -> list[int]:
        """The clusters that cannot swap numbers, since their fixed values or priors are their own."""
        held = torch.full_like(self.pooled.weights, self._has_uneven_priors(), dtype=torch.bool)
        for name, known in self.fixed.items():
            if name == "weights" or not known.isclose(known[:1], rtol=0, atol=0, equal_nan=True).all():
                held |= held_by(known)
        return held.nonzero()[:, 0].tolist()

    def _has_uneven_priors(self) -> bool:
        """Whether any given prior scores one and the same value differently from cluster to cluster."""
        if not isinstance(self.priors, Mapping):
            return False
        count, noise = len(self.pooled), np.random.default_rng(0)
        for prior in self.priors.values():
            shape = prior.batch_shape + prior.event_shape
            if count > 1 and shape[:1] == (count,):
                transform = torch.distributions.biject_to(prior.support)
                value = transform(torch.as_tensor(noise.normal(size=transform.inverse_shape(shape))))
                try:
                    first, second = (float(prior.log_prob(each).sum()) for each in (value, value.roll(1, 0)))
                except ValueError:  # Even the supports differ.
                    return True
                if not math.isclose(first, second, rel_tol=1e-6):
                    return True
        return False

    def arranged(self, batch: Batch, partitions: list[np.ndarray], named: list[int]) -> list[np.ndarray]:
        """Starts renumbered so that each held cluster gets the rows that suit it, and one from its values.

        Clusters that labels have ``named`` stay as they are.
        """
        if not self.held_clusters:
            return partitions
        kinds, held = self.plain.component.kinds(self.pooled.parameters), set(self.held_clusters)
        swaps = [
            (a, b) for a, b in combinations(range(len(kinds)), 2) if kinds[a] == kinds[b] and held & {a, b}
        ]
        swaps = [pair for pair in swaps if not set(pair) & set(named)]
        few = torch.arange(0, len(batch), 1 + len(batch) // _ROWS_TO_ARRANGE)
        rows = batch.take(few)

        def swapped(partition: np.ndarray, a: int, b: int) -> np.ndarray:
            return np.where(partition == a, b, np.where(partition == b, a, partition))

        found = []
        for partition in partitions:
            best, unimproved = self._merit(rows, partition[few.numpy()]), 0
            for turn in range(_MOST_ARRANGEMENTS if swaps else 0):
                trial = swapped(partition, *swaps[turn % len(swaps)])
                if (merit := self._merit(rows, trial[few.numpy()])) > best:
                    partition, best, unimproved = trial, merit, 0
                if (unimproved := unimproved + 1) >= len(swaps) + (turn < len(swaps) - 1):
                    break
            found.append(partition)
        nearest = self._nearest(batch, self.specification.project(self.pooled))
        return [nearest, *found] if len(np.unique(nearest[nearest >= 0])) == len(kinds) else found

    def _merit(self, batch: Batch, partition: np.ndarray) -> float:
        """The classification log posterior of a partition's own start."""
        weights = _indicators(batch, partition, len(self.pooled))
        try:
            model = self.specification.start(batch, weights)
            log_joint = self.specification.scorer(model)(batch).log_density
        except (FitFailure, torch.linalg.LinAlgError):
            return -math.inf
        total = (weights * log_joint.clamp(min=-1e100)).nansum() + self.specification.log_prior(model)
        return float(total.nan_to_num(-math.inf))

    def _nearest(self, batch: Batch, model: Model) -> np.ndarray:
        return self.plain.component.scorer(model.parameters)(batch).log_density.argmax(1).cpu().numpy()

    def describe(self, order: list[int] | None = None) -> list[tuple[str, str]]:
        """Lines for a summary, with the clusters in this ``order`` if they have been renumbered."""
        lines = []
        if self.priors is not None:
            given = isinstance(self.priors, Mapping)
            lines.append(
                ("priors", f"given for {listing(self.priors)}, else default" if given else str(self.priors))
            )
        if self.fixed:
            phrases = []
            for name, known in self.fixed.items():
                clusters = held_by(known := known[order or slice(None)])
                part = "part of " * bool(known[clusters].isnan().any())
                where = "" if clusters.all() else f" of cluster(s) {listing(clusters.nonzero()[:, 0], 10)}"
                phrases.append(f"{part}{name}{where}")
            lines.append(("fixed", "; ".join(phrases)))
        return lines


def pooled_model(specification: Specification, batch: Batch, n_components: int) -> Model:
    """The model in which every cluster is fitted to all of these rows."""
    weights = batch.values.new_full((len(batch), n_components), 1 / n_components)
    return specification.start(batch, weights if batch.weights is None else weights * batch.weights[:, None])


def _indicators(batch: Batch, partition: np.ndarray, n_components: int) -> Tensor:
    weights = one_hot(torch.as_tensor(partition, device=batch.values.device), n_components)
    return weights if batch.weights is None else weights * batch.weights[:, None]
