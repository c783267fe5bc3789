"""Counts, levels, positive values and mixed tables against MixAll and known classes."""

import pandas as pd
import pytest
from reference import reference_fits
from sklearn.metrics import adjusted_rand_score

from mixmod import Mixture
from mixmod.datasets import load_penguins
from mixmod.models import Categorical, Gamma, Gaussian, Poisson, Product
from support import shared


@pytest.mark.parametrize("row", reference_fits("poisson", "categorical", "gamma", "product"))
def test_fits_equal_mixall(row):
    frame = pd.read_csv(shared(f"tables/{row['data']}.csv"))
    if row["data"] == "heart":
        frame = frame.dropna().iloc[:, :13]
    elif row["data"] == "debtrivedi":
        frame = frame[["ofp", "hosp", "numchron", "school"]]
    component = {
        "poisson": Poisson(row["structure"]),
        "categorical": Categorical(),
        "gamma": Gamma(),
        "product": Product({range(5): Gaussian("diag"), range(5, 13): Categorical()}),
    }[row["family"]]
    mixture = Mixture(component, row["n_components"], random_state=0).fit(frame)
    assert mixture.log_likelihood_ == pytest.approx(row["log_likelihood"], abs=0.01)
    assert mixture.n_parameters_ == row["n_parameters"]


@pytest.mark.parametrize("seed", range(5))
def test_default_mixture_finds_penguin_species(seed):
    penguins = load_penguins()
    X = penguins[["island", "bill_length_mm", "bill_depth_mm", "flipper_length_mm", "body_mass_g"]]
    assert X.isna().any(axis=None)
    labels = Mixture(n_components=3, random_state=seed).fit_predict(X)
    assert adjusted_rand_score(penguins["species"], labels) >= 0.9
