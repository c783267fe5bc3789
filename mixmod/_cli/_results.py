"""summary.json and report.html."""

import json
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mixmod import Mixture, __version__
from mixmod._cli._advice import in_flags
from mixmod._cli._folder import REPORT, SUMMARY, Folder
from mixmod._cli._job import Job, Labelled, names_of, winner_of
from mixmod._core.engine.prediction import Totals
from mixmod._describe.summaries import one_line
from mixmod.report import write_report


def write_results(
    folder: Folder, job: Job, model: Any, labelled: Labelled, notices: list[str], seed: int | None
) -> None:
    """``seed`` is None when the model was fitted by an earlier run."""
    fit = winner_of(labelled.fit)
    # The report would otherwise show a warning twice: as the library words it, and with flags.
    own, fit.warnings_ = fit.warnings_, [in_flags(text) for text in fit.warnings_]
    notices = [in_flags(text) for text in notices]
    earlier = ("model", "from an earlier fit, whose pixels or rows are the ones counted below")
    facts = [earlier, *labelled.facts] if seed is None else [*labelled.facts, ("seed", str(seed))]
    write_report(
        folder.draft / REPORT,
        labelled.fit,
        title=job.name,
        rows=labelled.rows,
        tally=labelled.tally,
        maps=labelled.maps,
        curves=labelled.curves,
        cluster_names=names_of(model),
        facts=[("input", job.description), *facts],
        notices=notices,
    )
    warnings = list(dict.fromkeys([*notices, *fit.warnings_]))
    fit.warnings_ = own
    summary = _summary(model, labelled, warnings) | {
        "seed": seed,
        "inputs": [str(path) for path in job.files],
        "outputs": folder.names,
        "mixmod_version": __version__,
    }
    text = json.dumps(summary, indent=2, allow_nan=False)
    (folder.draft / SUMMARY).write_text(text + "\n", encoding="ascii")


def _summary(model: Any, labelled: Labelled, warnings: Sequence[str]) -> dict[str, Any]:
    fit, sizes = winner_of(labelled.fit), labelled.tally.counts.sum(axis=1)
    members = getattr(fit, "estimators_", [fit])
    names: Sequence[str | None] = names_of(model) or [None] * len(sizes)
    is_single = isinstance(fit, Mixture)
    totals = Totals(members[0].total_weight_, fit.log_likelihood_)
    return {
        "n_components": len(sizes),
        "log_likelihood": _finite(fit.log_likelihood_),
        "n_rows": int(sizes.sum()),
        "n_columns": labelled.n_columns,
        "n_unlabelled": labelled.tally.unlabelled,
        "n_fitted_rows": getattr(model, "n_fitted_pixels_", round(totals.weight)),
        "n_fitted_columns": fit.n_features_in_,
        "n_parameters": fit.n_parameters_ if is_single else None,
        "bic": _finite(totals.bic(fit.n_parameters_)) if is_single else None,
        "converged": all(member.converged_ for member in members),
        "degenerate": any(member.degenerate_ for member in members),
        "component": one_line(fit.component_ if is_single else fit.estimator.component),
        "inference": type(fit.inference_ if is_single else fit).__name__,
        "clusters": [
            {
                "cluster": k,
                "name": name,
                "size": int(size),
                "mean_uncertainty": doubt / size if size else None,
            }
            for k, (name, size, doubt) in enumerate(
                zip(names, sizes, labelled.tally.uncertainty, strict=True)
            )
        ],
        "warnings": list(warnings),
    }


def _finite(value: float | np.floating) -> float | None:
    """JSON has no NaN, which is the likelihood of an interrupted fit."""
    return float(value) if math.isfinite(value) else None
