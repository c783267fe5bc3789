"""What the clusters look like, and where they differ most. Summaries and pictures both read this."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mixmod._core.encoding import Encoding
from mixmod._core.inputs import cluster_numbers
from mixmod._core.table import as_table
from mixmod._errors import check_integer
from mixmod._mixture import Mixture

Key = tuple[Any, str]


def mixture_of(fit: Any) -> Mixture:
    """A fitted mixture itself, or the winner of a search."""
    mixture = getattr(fit, "best_", fit)
    if not isinstance(mixture, Mixture):
        raise TypeError(f"a fitted Mixture or Search is needed here, not {type(fit).__name__}")
    mixture._check_fitted()
    return mixture


def is_mixture(fit: Any) -> bool:
    return isinstance(getattr(fit, "best_", fit), Mixture)


def cluster_count(fit: Any) -> int:
    if is_mixture(fit):
        return mixture_of(fit).n_components_
    if not hasattr(fit, "n_components_"):
        raise TypeError(
            f"a fitted Mixture, Search or Consensus is needed here, not this {type(fit).__name__}"
        )
    return int(fit.n_components_)


class Sample(NamedTuple):
    """Some of ``n_rows`` rows: their ``values`` (n, d) as in `Encoding`, and their ``labels`` (n,)."""

    values: np.ndarray
    labels: np.ndarray
    encoding: Encoding
    n_rows: int

    @property
    def remark(self) -> str:
        return f"{len(self.values):,} of {self.n_rows:,} rows, at random" * (len(self.values) < self.n_rows)


def random_rows(X: Any, max_rows: int) -> tuple[Any, np.ndarray, int]:
    """At most ``max_rows`` rows, their positions, and how many there were. The others are not read."""
    table = as_table(X)
    count = min(check_integer("max_rows", max_rows), table.n_rows)
    rows = np.sort(np.random.default_rng(0).choice(table.n_rows, count, replace=False))
    return table.read(rows), rows, table.n_rows


def sample_rows(fit: Any, X: Any, max_rows: int, labels: Any = None) -> Sample:
    """The same random rows each time, with the given ``labels`` of all rows or else predicted ones."""
    n_clusters = cluster_count(fit)
    block, rows, n_rows = random_rows(X, max_rows)
    part = as_table(block)
    if is_mixture(fit):
        encoding = mixture_of(fit)._encoding
        part = part.matching(encoding, "the mixture")
    else:
        encoding = part.encoding(part.text_columns(), None)
    chosen = (
        fit.predict(block) if labels is None else cluster_numbers("labels", labels, n_rows, n_clusters)[rows]
    )
    return Sample(encoding.encode(part.source, report=False), np.asarray(chosen), encoding, n_rows)


@dataclass(frozen=True)
class Portrait:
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
    def of_mixture(cls, mixture: Mixture) -> "Portrait":
        component, columns = mixture.component_, mixture.component_.columns
        profile = component.profile(mixture._model.parameters)
        quantities = {key: value.cpu().numpy() for key, value in profile.items()}
        try:
            means = mixture.means_
        except NotImplementedError:  # A component that cannot be sampled need not know its means.
            means = np.full((mixture.n_components_, len(columns)), np.nan)
        return cls._compare(mixture.weights_, quantities, mixture._encoding, means, columns.std.cpu().numpy())

    @classmethod
    def of_rows(cls, sample: Sample, n_clusters: int) -> "Portrait":
        """From labelled rows, for a fit with no parameters of its own. NaN where a cluster has none."""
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
    ) -> "Portrait":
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

    def separation(self) -> dict[Key, float]:
        """For each contrast, the share of the variance that lies between clusters; greatest first."""
        shares = {key: float(np.nansum(self.weights * value**2)) for key, value in self.contrasts.items()}
        return dict(sorted(shares.items(), key=lambda item: -item[1]))

    def most_different(self, count: int) -> list[Key]:
        """The ``count`` quantities that tell most, in their own order, or all if there are no more.

        A numeric column's quantities go together. A column's later levels give way to other columns,
        so that one with thousands of levels cannot fill the table.
        """
        if len(self.quantities) <= count:
            return list(self.quantities)
        merit, seen = {}, dict.fromkeys(self.categorical, 0)
        separation = self.separation()
        for key, share in separation.items():
            if key[0] in seen:
                seen[key[0]] += 1
                merit[key] = share / seen[key[0]]
        shared = [key for key in self.quantities if key[0] is None]
        merit |= dict.fromkeys(shared[: count // 6], np.inf)
        ranked = sorted(
            self.quantities, key=lambda key: -merit.get(key, separation.get((key[0], "mean"), 0.0))
        )
        kept = set(ranked[:count])
        return [key for key in self.quantities if key in kept]
