"""What to say of a fitted mixture, in a terminal, a notebook or a report."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mixmod._core.engine.prediction import Totals
from mixmod._describe.cluster_profile import ClusterProfile, Key
from mixmod._describe.layout import (
    Grid,
    Summary,
    cluster_labels,
    column_label,
    counted,
    numbers,
    printable,
)
from mixmod.inference.online_em import OnlineEM

CRITERIA = {"bic": "BIC", "icl": "ICL", "aic": "AIC", "sabic": "SABIC", "held_out": "held-out deviance"}
MOST_QUANTITIES = 30
MOST_CLUSTERS = 30
_MOST_NAMES = 12
_MOST_BLOCKS = 12
_STOPS = {
    "passed": "every test passed",
    "stuck": "no further split helped",
    "max_components": "it reached max_components",
}


def of_mixture(
    mixture: Any,
    profile: ClusterProfile,
    cluster_names: Sequence[Any] | None,
    known: Sequence[tuple[str, str]] = (),
    errors: Mapping[Key, np.ndarray] | None = None,
) -> Summary:
    """``known`` are the lines on priors and fixed values, and ``errors`` the standard errors."""
    is_given = mixture.inference_ is None
    origin = "with given parameters" if is_given else f"fitted by {type(mixture.inference_).__name__}"
    title = f"Mixture of {counted(mixture.n_components_, 'cluster')}, {origin}"
    facts = _given_facts(mixture) if is_given else _facts(mixture)
    grids = {"Clusters": cluster_grid(profile, cluster_names, errors=errors)}
    return Summary(title, [facts[0], *known, *facts[1:]], _blocks(mixture), grids, mixture.warnings_)


def of_search(search: Any, winner: Summary) -> Summary:
    title = f"{winner.title}, the best of {counted(len(search.results_), 'candidate')}"
    grids = {**winner.grids, "Candidates": search_grid(search, 8)}
    return replace(winner, title=f"{title} by {CRITERIA[search.criterion]}", grids=grids)


def of_consensus(fit: Any, profile: ClusterProfile, cluster_names: Sequence[Any] | None) -> Summary:
    clusters = counted(fit.n_components_, "cluster")
    members, labels = fit.estimators_, getattr(fit, "labels_", None)
    rows = f"{counted(labels.size, 'row')}, " if isinstance(labels, np.ndarray) else ""
    converged = sum(member.converged_ for member in members)
    pooling = {"soft": "the mean of the subsets' probabilities", "hard": "the subsets' votes"}[fit.voting]
    facts = [
        ("data", rows + counted(fit.n_features_in_, "column")),
        (
            "subsets",
            f"{len(members)}, each of {counted(fit.subsets_.shape[1], 'column')}"
            + f"; {len(fit.failures_)} more failed" * bool(fit.failures_),
        ),
        (
            "component",
            " or ".join(
                dict.fromkeys(phrase for member in members for _, phrase in member.component_.describe())
            ),
        ),
        ("algorithm", f"{one_line(members[0].inference_)}; {converged} of {len(members)} fits converged"),
        ("pooled by", pooling + ", with complete linkage for the fitted rows" * bool(fit.linkage)),
        ("log-likelihood", f"{fit.log_likelihood_:,.2f} on average, each subset in its own columns"),
    ]
    grid = cluster_grid(profile, cluster_names, "Each is averaged over the subsets that have its column.")
    return Summary(
        f"Consensus of {counted(len(members), 'mixture')}, with {clusters}",
        facts,
        (),
        {"Clusters": grid},
        fit.warnings_,
    )


def one_line(estimator: Any) -> str:
    """An estimator as it would be typed."""
    return " ".join(repr(estimator).split())


def _given_facts(mixture: Any) -> list[tuple[str, str]]:
    columns = mixture.component_.columns
    given = "" if columns.covariates is None else f"; conditional on {_names(columns.covariates.names)}"
    return [
        ("data", f"none fitted; {counted(len(columns), 'column')}{given}"),
        *[("weights", mixture.mixing_.describe())] * (mixture.mixing is not None),
        ("parameters", f"{mixture.n_parameters_:,}"),
    ]


def _facts(mixture: Any) -> list[tuple[str, str]]:
    columns, weight = mixture.component_.columns, mixture.total_weight_
    n_rows = mixture.labels_.size if isinstance(getattr(mixture, "labels_", None), np.ndarray) else weight
    data = f"{counted(n_rows, 'row')}, {counted(len(columns), 'column')}"
    if not np.isclose(n_rows, weight, rtol=1e-9):
        data = f"{counted(len(columns), 'column')}; the rows' total weight is {weight:,.10g}"
    # The columns were counted on a stream's first batch only, or with the unlabelled rows discounted.
    counted_alike = mixture.unlabelled_weight == 1 and not isinstance(mixture.inference_, OnlineEM)
    if counted_alike and (missing := 1 - float(columns.count.mean() / weight)) > 1e-9:
        data += f"; {100 * missing:.2g}% of cells missing"
    if hasattr(mixture, "n_groups_"):
        data += f"; in {counted(mixture.n_groups_, 'group')}"
    if columns.covariates is not None:
        data += f"; conditional on {_names(columns.covariates.names)}"
    equal = mixture.equal_weights or mixture.component_.needs_equal_weights
    facts = [
        ("data", data),
        *[("weights", mixture.mixing_.describe())] * (mixture.mixing is not None),
        *_course(mixture),
        ("parameters", f"{mixture.n_parameters_:,} free" + ", with equal mixing weights" * bool(equal)),
    ]
    if np.isnan(mixture.log_likelihood_):
        return [*facts, ("log-likelihood", "unknown, as the fit was stopped before its end")]
    totals, count = Totals(weight, mixture.log_likelihood_), mixture.n_parameters_
    advice = "not comparable, as the fit is degenerate" if mixture.degenerate_ else "lower is better"
    criteria = f"BIC {totals.bic(count):,.2f}, AIC {totals.aic(count):,.2f} ({advice})"
    if getattr(mixture, "n_observations_", weight) is None:
        criteria = "none, as the weights are not counts; give fit the number of observations"
    return [*facts, ("log-likelihood", f"{totals.log_likelihood:,.2f}"), ("criteria", criteria)]


def _course(mixture: Any) -> list[tuple[str, str]]:
    """The algorithm, and how it ended."""
    lines = [("algorithm", one_line(mixture.inference_))]
    if reason := getattr(mixture, "stop_reason_", None):
        rows = counted(vars(mixture)["subsample_size_"], "row")
        tested = f"{counted(mixture.n_iter_, 'round')} of tests on {rows}"
        lines.append(("splitting", f"stopped as {_STOPS[reason]}, after {tested}"))
    else:
        ending = "converged" if mixture.inference_.monotone else "finished"
        iterations = counted(mixture.n_iter_, "iteration")
        lines.append(("final run", f"{ending if mixture.converged_ else 'not converged'} after {iterations}"))
    if hasattr(mixture, "draws_"):
        lines.append(("draws", f"{len(mixture.draws_['weights']):,}, which intervals() summarises"))
    if r_hats := getattr(mixture, "r_hat_", None):
        worst = np.fmax.reduce(np.concatenate([np.ravel(values) for values in r_hats.values()]))
        lines.append(("R-hat", f"at most {worst:.3f} (1 means that the chains agree)"))
    return lines


def _blocks(mixture: Any) -> list[tuple[str, str]]:
    """Each independent block's columns and family."""
    blocks = [(_names(names), phrase) for names, phrase in mixture.component_.describe()]
    if len(blocks) <= _MOST_BLOCKS:
        return blocks
    alike: dict[str, list[Sequence[Any]]] = {}
    for names, phrase in mixture.component_.describe():
        alike.setdefault(phrase, []).append(names)
    return [
        (
            _names([name for names in group for name in names]),
            phrase + f", in {len(group)} independent blocks" * (len(group) > 1),
        )
        for phrase, group in alike.items()
    ]


def _names(names: Sequence[Any]) -> str:
    texts = [printable(name, 40) for name in names]
    start = ("columns " if len(names) > 1 else "column ") * all(isinstance(name, int) for name in names)
    if len(texts) <= _MOST_NAMES:
        return start + ", ".join(texts)
    return f"{start}{', '.join(texts[:3])}, …, {texts[-1]} ({len(texts):,} in all)"


def heaviest(weights: np.ndarray) -> tuple[list[int], str]:
    """The clusters that a table has room for, in order, and a sentence if those are not all."""
    shown = sorted(np.argsort(-weights, kind="stable")[:MOST_CLUSTERS].tolist())
    return shown, f"The {len(shown)} largest of {len(weights):,} clusters. " * (len(shown) < len(weights))


def cluster_grid(
    profile: ClusterProfile,
    cluster_names: Sequence[Any] | None = None,
    caption: str = "",
    errors: Mapping[Key, np.ndarray] | None = None,
) -> Grid:
    """A column for each cluster, and a row for each of the quantities that tell most."""
    labels = cluster_labels(len(profile.weights), cluster_names)
    shown, omitted = heaviest(profile.weights)
    keys = profile.most_different(MOST_QUANTITIES)
    rows, previous = [], None
    for name, quantity in [(None, "weight"), *keys]:
        values = profile.quantities.get((name, quantity), profile.weights)[shown]
        rows.append(["" if name == previous else column_label(name), quantity, *numbers(values)])
        if errors is not None and (name, quantity) in errors:
            spreads = errors[name, quantity][shown]
            rows.append(
                ["", "  standard error", *(f"({each:.2g})" if each >= 0 else "–" for each in spreads)]
            )
        previous = name
    if len(keys) < len(profile.quantities):
        which = "where the clusters differ most, in unlike ways" if profile.contrasts else "that come first"
        omitted += f"Of {len(profile.quantities):,} quantities, the {len(keys)} {which}. "
    headings = ["", "cluster", *(labels[k] for k in shown)]
    return Grid(headings, rows, 2, (omitted + caption).strip(), column_clusters=shown)


def grid_keys(results: pd.DataFrame) -> list[str]:
    """The settings that a search varied."""
    return list(results.columns[: results.columns.get_loc("status")])


def brief(setting: Any) -> str:
    """A search's setting without its arguments' names, to leave room for their values."""
    if pd.isna(setting):
        return "–"
    return f"{setting:g}" if isinstance(setting, float) else re.sub(r"\w+=|'", "", str(setting))


def search_grid(search: Any, count: int) -> Grid:
    """The best healthy candidates, and how far each is behind the winner."""
    results, keys = search.results_, grid_keys(search.results_)
    best = results[results["status"] == "ok"].head(count)
    scores = best[search.criterion]
    rows = [
        [
            *map(brief, settings),
            f"{score:,.2f}",
            f"{score - scores.iloc[0]:z,.2f}",
            f"{likelihood:,.2f}",
            f"{size:,}",
        ]
        for settings, score, likelihood, size in zip(
            best[keys].to_numpy(object), scores, best["log_likelihood"], best["n_parameters"], strict=True
        )
    ]
    lost = results.loc[results["status"] != "ok", "status"].value_counts()
    caption = f"The best {len(best)} of {len(results):,}" + "".join(
        f"; {n} {status}" for status, n in lost.items()
    )
    headings = [*keys, CRITERIA[search.criterion], "behind", "log-likelihood", "parameters"]
    return Grid(headings, rows, len(keys), f"{caption}.")
