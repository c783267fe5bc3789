"""What the clusters look like, and where they differ most. Summaries and pictures both read this."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mixmod._core.contract.component import defines
from mixmod._core.contract.model import Model
from mixmod._core.data.encoding import Encoding
from mixmod._core.engine.specification import Specification

Key = tuple[Any, str]


class Sample(NamedTuple):
    """Some of ``n_rows`` rows: their ``values`` (n, d) as in `Encoding`, and their ``labels`` (n,)."""

    values: np.ndarray
    labels: np.ndarray
    encoding: Encoding
    n_rows: int

    @property
    def remark(self) -> str:
        return f"{len(self.values):,} of {self.n_rows:,} rows, at random" * (len(self.values) < self.n_rows)


@dataclass(frozen=True)
class ClusterProfile:
    """K clusters in numbers.

    Attributes:
        weights: (K,) their shares.
        quantities: (K,) values by (column, quantity), as `Component.profile` gives them.
        contrasts: (K,) distances from the overall mean, in the data's standard deviations: for each
            numeric column's mean, and for the share of each level.
        categorical: the columns that have levels.
    """

    weights: np.ndarray
    quantities: dict[Key, np.ndarray]
    contrasts: dict[Key, np.ndarray]
    categorical: frozenset[Any]

    @classmethod
    def pooled(
        cls,
        members: Sequence["ClusterProfile"],
        matches: Sequence[np.ndarray],
        n_clusters: int,
        names: Sequence[Any],
    ) -> "ClusterProfile":
        """The average of fits to subsets of the columns ``names``, given each one's ``matches``."""
        # For each member, (its K, K): the weight that each of its clusters brings to each pooled one.
        shares = [
            member.weights[:, None] * np.eye(n_clusters)[match]
            for member, match in zip(members, matches, strict=True)
        ]
        place = {name: position for position, name in enumerate(names)}

        def pooled(tables: list[dict[Key, np.ndarray]]) -> dict[Key, np.ndarray]:
            sums: dict[Key, np.ndarray] = {}
            for table, share in zip(tables, shares, strict=True):
                for key, values in table.items():
                    if key[0] is not None:  # A quantity of no single column belongs to its own subset.
                        sums[key] = sums.get(key, 0) + np.stack([values @ share, share.sum(0)])
            keys = sorted(sums, key=lambda key: place[key[0]])
            return {key: sums[key][0] / np.where(sums[key][1] > 0, sums[key][1], np.nan) for key in keys}

        return cls(
            np.mean([share.sum(0) for share in shares], axis=0),
            pooled([member.quantities for member in members]),
            pooled([member.contrasts for member in members]),
            frozenset().union(*(member.categorical for member in members)),
        )

    @classmethod
    def of_model(cls, specification: Specification, model: Model) -> "ClusterProfile":
        """From a mixture's parameters."""
        component, columns = specification.component, specification.component.columns
        quantities = {key: value.cpu().numpy() for key, value in specification.profile(model).items()}
        try:
            means = component.means(model.parameters).cpu().numpy()
        except NotImplementedError:  # A component that cannot be sampled need not know its means.
            means = np.full((len(model), len(columns)), np.nan)
        if defines(component, "means"):
            # A beta's parameters, say, are not in the data's units. Its mean is then put before them.
            unstated = dict(zip(columns.names, means.T, strict=True))
            for (name, _), values in quantities.items():
                if name in unstated and np.allclose(values, unstated[name], rtol=1e-9, atol=0):
                    del unstated[name]
            added = {(name, "mean"): mean for name, mean in unstated.items() if np.isfinite(mean).all()}
            quantities = added | quantities
        encoding = Encoding(columns.names, None, columns.levels)
        return cls._compare(
            model.weights.cpu().numpy(), quantities, encoding, means, columns.std.cpu().numpy()
        )

    @classmethod
    def of_rows(cls, sample: Sample, n_clusters: int) -> "ClusterProfile":
        """From labelled rows. NaN where a cluster has none."""
        clusters, frame = range(n_clusters), pd.DataFrame(sample.values)
        groups = frame.groupby(sample.labels)
        means, deviations = (table.reindex(clusters).to_numpy() for table in (groups.mean(), groups.std()))
        quantities: dict[Key, np.ndarray] = {}
        for j, (name, levels) in enumerate(zip(sample.encoding.names, sample.encoding.levels, strict=True)):
            if levels is None:
                quantities |= {(name, "mean"): means[:, j], (name, "sd"): deviations[:, j]}
            else:
                shares = pd.crosstab(sample.labels, frame[j], normalize="index").reindex(clusters)
                quantities |= {
                    (name, f"P({levels[int(code)]!r})"): shares[code].to_numpy() for code in shares
                }
        sizes = np.bincount(sample.labels[sample.labels >= 0], minlength=n_clusters)
        return cls._compare(sizes / sizes.sum(), quantities, sample.encoding, means, frame.std().to_numpy())

    @classmethod
    def _compare(
        cls,
        weights: np.ndarray,
        quantities: dict[Key, np.ndarray],
        encoding: Encoding,
        means: np.ndarray,
        deviations: np.ndarray,
    ) -> "ClusterProfile":
        categorical = frozenset(
            n for n, levels in zip(encoding.names, encoding.levels, strict=True) if levels
        )
        contrasts = {
            (name, "mean"): (mean - np.nansum(weights * mean)) / (deviation if deviation > 0 else 1.0)
            for name, mean, deviation in zip(encoding.names, means.T, deviations, strict=True)
            if name not in categorical and np.isfinite(mean).any()
        }
        for key, shares in quantities.items():
            if key[0] in categorical:
                overall = np.nansum(weights * shares)
                contrasts[key] = (shares - overall) / np.sqrt(max(overall * (1 - overall), 1e-12))
        return cls(weights, quantities, contrasts, categorical)

    def telling(self, count: int) -> list[Key]:
        """The ``count`` contrasts that tell most, by the share of their variance between clusters.

        Each one chosen discounts those that rank the clusters alike, so that neighbouring bands or the
        levels of one column do not crowd out a different story.
        """
        keys = list(self.contrasts)
        weighted = np.nan_to_num([self.contrasts[key] * np.sqrt(self.weights) for key in keys])
        shares = np.array([row @ row for row in weighted])
        untold, chosen = weighted.copy(), list[int]()
        for _ in range(min(count, len(keys))):
            merit = np.square(untold).sum(1) + shares / 10  # A strong repeat still beats noise.
            merit[chosen] = -1
            chosen.append(int(merit.argmax()))
            direction = untold[chosen[-1]] / (np.linalg.norm(untold[chosen[-1]]) + 1e-300)
            untold -= 0.5 * np.outer(untold @ direction, direction)
        return [keys[index] for index in sorted(chosen, key=lambda index: -shares[index])]

    def most_different(self, count: int) -> list[Key]:
        """At most ``count`` quantities, by column, with those of no column first.

        If there are more, they are those of the `telling` levels and numeric columns.
        """
        groups: dict[Any, list[Key]] = {None: []}
        for key in self.quantities:
            groups.setdefault(key[0], []).append(key)
        ordered = [key for group in groups.values() for key in group]
        if len(ordered) <= count or not self.contrasts:
            return ordered[:count]
        for number in range(count, 0, -1):
            kept = groups[None][: count // 6]
            for key in self.telling(number):
                kept += [key] if key[0] in self.categorical else groups.get(key[0], [])
            if len(kept) <= count:
                break
        # A component may describe itself by quantities of no column, such as a curve's coefficients.
        kept = (kept + groups[None][count // 6 :])[:count]
        return [key for key in ordered if key in kept]
