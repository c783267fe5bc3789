"""Clusters too small to believe, narrow ones that are real, and models that do not suit the columns."""

import numpy as np
import pandas as pd
import pytest
import torch
from families import Gumbel

from mixmod import MixmodWarning, Mixture
from mixmod.inference import Search
from mixmod.models import (
    BlockDiagonal,
    Categorical,
    FactorAnalyser,
    FromDistribution,
    Gamma,
    Gaussian,
    Product,
    StudentT,
)

pytestmark = pytest.mark.filterwarnings("ignore::mixmod.MixmodWarning")


@pytest.mark.parametrize(
    ("component", "least"),
    [
        (Gaussian("VVV"), 6),
        (StudentT("VEV", df=30), 6),
        (Gaussian("VVI"), 4),
        (Gaussian("VII"), 3),
        (Gaussian("VEE"), 3),
        (Gaussian(BlockDiagonal([0, 0, 1])), 5),
        (FactorAnalyser(1, "UCC"), 4),
        (Gamma(), 3),
        (FromDistribution(torch.distributions.Normal), 3),
        (Gumbel(), 3),
    ],
    ids=str,
)
def test_a_cluster_needs_enough_rows_for_its_own_parameters(component, least):
    def fit(size):
        X = np.random.default_rng(1).normal(np.repeat([10, 20], [30, size])[:, None], size=(30 + size, 3))
        return Mixture(component, 2).fit(X, labels=np.repeat([0, 1], [30, size]))

    assert not fit(least).degenerate_
    short = fit(least - 1)
    assert short.degenerate_ and any("cluster 1" in text and "priors=" in text for text in short.warnings_)


def test_a_shared_or_known_covariance_lets_one_row_be_a_cluster():
    X, labels = np.r_[np.random.default_rng(0).normal(size=(30, 2)), [[9, 9]]], np.repeat([0, 1], [30, 1])
    assert not Mixture(Gaussian("EEE"), 2).fit(X, labels=labels).warnings_
    assert not Mixture(Gaussian(), 2, fixed={"covariances": {1: np.eye(2)}}).fit(X, labels=labels).warnings_


@pytest.mark.parametrize("seed", range(6))
def test_no_search_on_a_small_random_table_has_a_spurious_winner(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rng.integers(12, 30), d := int(rng.integers(1, 5))))
    grid = {"n_components": range(1, 5), "component__covariance": ["VEV", "VVV"]}
    best = Search(Mixture(Gaussian(), random_state=seed), grid).fit(X).best_
    assert best.predict_proba(X).sum(0).min() > d + 1.5 and not best.degenerate_


NARROW = np.random.default_rng(0).normal(np.repeat([0, 5000], [300, 40]), np.repeat([1000, 0.01], [300, 40]))


@pytest.mark.parametrize("component", [Gaussian(), StudentT("V", df=1e6), FactorAnalyser(1)], ids=str)
def test_a_narrow_cluster_of_distinct_rows_keeps_its_variance(component):
    X = NARROW[:, None] if component.covariance == "V" else np.c_[NARROW, np.sin(np.arange(340))]
    fit = Mixture(component, 2, random_state=0).fit(X)
    assert fit.covariances_[:, 0, 0].min() == pytest.approx(NARROW[300:].var(), rel=1e-3)
    assert not fit.warnings_


def test_the_floor_can_be_lowered_for_a_thin_line_and_raised_for_ties():
    rng, labels = np.random.default_rng(0), np.repeat([0, 1], 100)
    line = rng.normal(size=(100, 1)) + rng.normal(0, 1e-5, (100, 2))
    X = np.r_[rng.normal(8, 1, (100, 2)), line]
    assert "lower floor=" in Mixture(Gaussian(), 2).fit(X, labels=labels).warnings_[0]
    fit = Mixture(Gaussian(floor=1e-14), 2).fit(X, labels=labels)
    least = np.linalg.eigvalsh([fit.covariances_[1], np.cov(line.T, bias=True)])[:, 0]
    assert least[0] == pytest.approx(least[1], rel=1e-3) and not fit.warnings_
    X[100:] = 0.5
    for component in (
        StudentT("VVI", floor=0.01),
        FactorAnalyser(1, floor=0.01),
        Gaussian(BlockDiagonal([0, 1]), floor=0.01),
    ):
        fit = Mixture(component, 2).fit(X, labels=labels)
        expected = 0.01 * fit.component_.columns.scale.numpy() ** 2
        np.testing.assert_allclose(fit.covariances_[1].diagonal(), expected, rtol=1e-6)
        assert not fit.degenerate_
    with pytest.raises(ValueError, match="floor must be a number"):
        Mixture(Gaussian(floor=0)).fit(X)


@pytest.mark.parametrize("component", [None, StudentT("diag"), FactorAnalyser(1)], ids=str)
def test_codes_fitted_as_measurements_are_named(component):
    rng = np.random.default_rng(0)
    columns = {
        "yes": rng.integers(2, size=99),
        "age": rng.integers(18, 80, 99),
        "grade": rng.integers(1, 6, 99),
    }
    frame = pd.DataFrame(columns).assign(dose=rng.choice([0.5, 1.5, 2.5], 99))
    with pytest.warns(MixmodWarning, match=r"column\(s\) 'yes', 'grade' hold .*Categorical"):
        Search(Mixture(component), {"n_components": [1]}).fit(frame)


def test_more_parameters_than_free_cells_are_reported():
    items = np.random.default_rng(0).random((300, 3)) < np.tile([[0.9], [0.1]], (150, 1))

    def remarks(component, count, **fit):
        return " ".join(Mixture(component, count, n_init=1, random_state=0).fit(items, **fit).warnings_)

    assert "11 parameters, but the table of its columns has only 7 free cells" in remarks(Categorical(), 3)
    assert "free cells" in remarks(Product({0: Categorical(), (1, 2): Categorical()}), 3)
    assert "free cells" not in remarks(Categorical(), 2)
    assert "free cells" not in remarks(Categorical(), 3, labels=np.arange(300) % 3)
