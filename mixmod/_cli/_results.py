"""What a run found: in the terminal, in summary.json and in report.html."""

import json
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mixmod import __version__
from mixmod._cli._advice import in_flags
from mixmod._cli._folder import REPORT, SUMMARY, Folder
from mixmod._cli._job import Job
from mixmod._core.engine.prediction import Totals
from mixmod._describe.layout import Grid, Summary, cluster_labels, numbers
from mixmod._describe.summaries import one_line
from mixmod.estimators._base import describe, innermost
from mixmod.estimators._inspection import is_mixture
from mixmod.images import Accuracy, Views
from mixmod.report._accuracy import class_hectares, described
from mixmod.report._findings import Findings
from mixmod.report._page import write_page


def write_results(
    folder: Folder, job: Job, model: Any, found: Findings, notices: list[str], seed: int | None
) -> None:
    """``seed`` is None when the model was fitted by an earlier run."""
    warnings = [in_flags(text) for text in dict.fromkeys([*notices, *found.fit.warnings_])]
    earlier = ("model", "from an earlier fit, whose pixels or rows are the ones counted below")
    facts = [earlier, *found.facts] if seed is None else [*found.facts, ("seed", str(seed))]
    write_page(
        folder.draft / REPORT, replace(found, facts=[("input", job.description), *facts]), job.name, warnings
    )
    summary = _summary(model, found, job.n_columns) | {
        "warnings": warnings,
        "seed": seed,
        "description": job.description,
        "inputs": [str(path) for path in job.files],
        "outputs": folder.names,
        "mixmod_version": __version__,
    }
    text = json.dumps(summary, indent=2, allow_nan=False)
    (folder.draft / SUMMARY).write_text(text + "\n", encoding="ascii")


def in_brief(found: Findings, *, with_fit: bool) -> str:
    """For the terminal. Warnings have lines of their own, and pixels are better seen in a map."""
    parts = [Summary("", grids={"Labels": _sizes(found)})]
    if with_fit:
        summary = describe(found.fit, found.names)
        grids = {} if found.maps or found.curves else summary.grids
        parts.insert(
            0, Summary(summary.title, [*found.facts, *summary.facts], summary.blocks if grids else (), grids)
        )
    if found.accuracy is not None:
        parts.append(described(found.accuracy, found))
    return "".join(f"\n{part.text().strip()}\n" for part in parts)


def _sizes(found: Findings) -> Grid:
    assert found.tally is not None
    sizes = found.tally.sizes
    columns = {
        "cluster": cluster_labels(len(sizes), found.names),
        f"{found.noun}s": [f"{size:,}" for size in sizes],
        "share": [f"{size / max(1, sizes.sum()):.1%}" for size in sizes],
    }
    columns |= {} if found.hectares is None else {"hectares": numbers(found.hectares)}
    return Grid(list(columns), list(zip(*columns.values(), strict=True)))


def _summary(model: Any, found: Findings, n_columns: int) -> dict[str, Any]:
    assert found.tally is not None
    fit, is_single, tally = innermost(found.fit), is_mixture(found.fit), found.tally
    members = getattr(fit, "estimators_", [fit])
    # Of a classifier of marks, only the marked pixels were fitted.
    weight = fit.n_labelled_ if isinstance(fit, Views) else members[0].total_weight_
    n_fitted = weight if isinstance(fit, Views) else getattr(model, "n_fitted_pixels_", weight)
    names: Sequence[str | None] = found.names or [None] * fit.n_components_
    return {
        "n_components": fit.n_components_,
        "log_likelihood": _finite(fit.log_likelihood_),
        "n_rows": int(tally.sizes.sum()),
        "n_columns": n_columns,
        "n_unlabelled": tally.unlabelled,
        "n_fitted_rows": round(n_fitted),
        "n_fitted_columns": fit.n_features_in_,
        "n_parameters": fit.n_parameters_ if is_single else None,
        "bic": _finite(Totals(weight, fit.log_likelihood_).bic(fit.n_parameters_)) if is_single else None,
        "converged": all(member.converged_ for member in members),
        "degenerate": any(member.degenerate_ for member in members),
        "component": _component(fit),
        "inference": type(fit.inference_ if is_single else fit).__name__,
        "clusters": [
            {
                "cluster": k,
                "name": name,
                "size": int(size),
                "mean_uncertainty": tally.uncertainty[k] / size if size else None,
                "hectares": None if found.hectares is None else found.hectares[k],
            }
            for k, (name, size) in enumerate(zip(names, tally.sizes, strict=True))
        ],
        "accuracy": found.accuracy and _accuracy(found.accuracy, found),
        "held_out_accuracy": found.held_out and _accuracy(found.held_out, found),
    }


def _component(fit: Any) -> str:
    if isinstance(fit, Views):
        return one_line(fit.views_)
    return one_line(fit.component_ if is_mixture(fit) else fit.estimator.component)


def _accuracy(accuracy: Accuracy, found: Findings) -> dict[str, Any]:
    confusion, hectares = accuracy.confusion, class_hectares(accuracy, found)
    classes = accuracy.classes.assign(hectares=hectares).reset_index(names="name")
    return {
        "source": "held-out marks" if accuracy is found.held_out else "truth",
        "caveat": accuracy.caveat,
        "n_pixels": accuracy.n_pixels,
        **{
            name: _finite(getattr(accuracy, name))
            for name in ("overall", "kappa", "ari", "calibration_error")
        },
        "classes": classes.astype(object).where(classes.notna(), None).to_dict("records"),
        "confusion": {
            "reference": list(confusion.index),
            "map": list(confusion.columns),
            "counts": confusion.to_numpy().tolist(),
        },
    }


def _finite(value: float | np.floating) -> float | None:
    """JSON has no NaN, which is the likelihood of an interrupted fit."""
    return float(value) if math.isfinite(value) else None
