"""Noise, discriminants and likelihood-ratio tests against mclust."""

import json

import pandas as pd
import pytest

from mixmod import Discriminant, Mixture, likelihood_ratio_test
from mixmod.models import Gaussian, Sum, Uniform
from support import shared


def reference(name):
    rows = json.loads(shared("models/references.json").read_text(encoding="utf-8"))["rows"]
    (row,) = (each for each in rows if each["id"] == name)
    return row, pd.read_csv(shared(f"models/{row['table']}"))


def test_gaussians_in_noise():
    row, frame = reference("faithful_noise")
    fit = Mixture(Sum([Gaussian("VVV"), Uniform(row["model"]["volume"])]), 3, random_state=0).fit(frame)
    assert fit.log_likelihood_ == pytest.approx(row["log_likelihood"], abs=0.01)
    assert fit.n_parameters_ == row["n_parameters"] - 1  # mclust counts the volume even when it is given.


def test_a_mixture_for_each_diagnosis():
    row, frame = reference("thyroid_da")
    X, y, train = frame[row["model"]["columns"]], frame["Diagnosis"], frame["train"] == 1
    structures = {"Hyper": "VVI", "Hypo": "EEI", "Normal": "VVI"}
    mixtures = {name: Mixture(Gaussian(own), 2, random_state=0) for name, own in structures.items()}
    fit = Discriminant(mixtures).fit(X[train], y[train])
    assert fit.log_likelihood_ == pytest.approx(row["log_likelihood"], abs=0.01)
    assert fit.n_parameters_ == row["n_parameters"]
    wrong = fit.predict(X) != y
    assert (wrong[train].sum(), wrong[~train].sum()) == (row["training_errors"], row["test_errors"])


@pytest.mark.parametrize("name", ["acidity_lrt_1v2", "acidity_lrt_2v3", "faithful_lrt_3v4"])
def test_the_likelihood_ratio_is_that_of_the_best_maxima(name):
    row, frame = reference(name)
    model = row["model"]
    pair = [Mixture(Gaussian(model["structure"]), model[k], random_state=0) for k in ("K_null", "K")]
    test = likelihood_ratio_test(*pair, frame[model["columns"]], 1)
    assert test.statistic == pytest.approx(row["statistic"], abs=0.02)
    assert test.alternative.n_parameters_ == row["n_parameters"]
