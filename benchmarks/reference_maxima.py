"""How often default settings reach the maxima that flexmix and poLCA found, over ten seeds.

    python benchmarks/reference_maxima.py FOLDER [--seeds 10] [--only TEXT]

FOLDER holds ``references.json`` and the tables that it names.
"""

import argparse
import json
import time
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

from mixmod import Mixture
from mixmod.models import Categorical, Logit, Regression

TOLERANCE = 0.01


def fit_reference(row: dict[str, Any], folder: Path, seed: int) -> Mixture:
    """The model of one reference row, fitted with default settings."""
    model, frame = row["model"], pd.read_csv(folder / row["table"])
    frame = frame.dropna(subset=model["concomitant"])
    mixing = Logit(model["concomitant"]) if model["concomitant"] else None
    if row["kind"] == "latent_class":
        mixture = Mixture(Categorical(), model["K"], mixing=mixing, random_state=seed)
        return mixture.fit(frame[model["items"] + model["concomitant"]])
    lines = Regression(
        model["response"], model["covariates"], model["family"], model["shared_covariates"], model["trials"]
    )
    return Mixture(lines, model["K"], mixing=mixing, random_state=seed).fit(frame, groups=model["group"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--only", default="")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    print("| model | reference | seeds that reach it | the others end at | parameters | seconds a fit |")
    print("|---|---|---|---|---|---|")
    for row in json.loads((arguments.folder / "references.json").read_text(encoding="utf-8"))["rows"]:
        if row["kind"] not in ("regression", "latent_class") or arguments.only not in row["id"]:
            continue
        began = time.process_time()
        fits = [fit_reference(row, arguments.folder, seed) for seed in range(arguments.seeds)]
        seconds = (time.process_time() - began) / len(fits)
        reference = row["log_likelihood"]
        others = [fit.log_likelihood_ for fit in fits if abs(fit.log_likelihood_ - reference) > TOLERANCE]
        print(
            f"| {row['id']} | {reference:.2f} | {len(fits) - len(others)} of {len(fits)} "
            f"| {', '.join(sorted({f'{value:.2f}' for value in others}))} "
            f"| {fits[0].n_parameters_} of {row['n_parameters']} | {seconds:.2f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
