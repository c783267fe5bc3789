"""Every component with every mixing and algorithm. The table in docs/combinations.md says which pairs fit."""

import numpy as np
import pandas as pd
import pyro
import pytest
import torch
from families import Gumbel, mixed_table
from processes import TIMES, series
from sklearn.base import clone
from sklearn.metrics import adjusted_rand_score
from torch import distributions

from mixmod import Component, Mixture, inference, load, models
from mixmod.inference import AECM, CEM, EM, NUTS, SEM, SVI, OnlineEM, SemiSEM, Splitting
from support import ROOT

FRAME, TRUTH = mixed_table(160)
NUMBERS = FRAME[["a", "b", "c"]] + 4 * TRUTH[:, None]
LEVELS = (
    FRAME[["visits", "calls", "wait", "share"]] > FRAME[["visits", "calls", "wait", "share"]].median()
).astype(str)
BLOCKS = {("a", "b"): models.Gaussian(), "calls": models.Poisson(), "colour": models.Categorical()}

# One group of rows is noise, and another is spikes.
SPIKED = NUMBERS.copy()
SPIKED.iloc[[16, 18, 20, 22]], SPIKED.iloc[[24, 26, 28, 30]] = 30 * np.eye(4, 3) - 15, 0.0
LINES = pd.DataFrame({"x": np.sin(np.arange(160)), "y": NUMBERS["a"] + 3 * np.sin(np.arange(160))})


def level(rows):
    centre = pyro.param("centre", torch.tensor(0.0))
    spread = pyro.param("spread", torch.tensor(3.0), constraint=distributions.constraints.positive)
    pyro.sample("a", pyro.distributions.Normal(centre, spread), obs=rows["a"])


COMPONENTS = {
    "Gaussian": (models.Gaussian(), NUMBERS),
    "FactorAnalyser": (models.FactorAnalyser(1), NUMBERS),
    "StudentT": (models.StudentT(), NUMBERS),
    "BlockDiagonal": (models.Gaussian(models.BlockDiagonal([("a", "b"), ("c",)])), NUMBERS),
    "Poisson": (models.Poisson(), FRAME[["visits", "calls"]]),
    "Gamma": (models.Gamma(), FRAME[["wait"]]),
    "Categorical": (models.Categorical(), LEVELS),
    "Product": (models.Product(BLOCKS), FRAME[["a", "b", "calls", "colour"]]),
    "Sum": (models.Sum([models.Gaussian("EII"), models.Uniform(), models.PointMass(0)]), SPIKED),
    "Regression": (models.Regression("y", ["x"]), LINES),
    "GaussianProcess": (
        models.GaussianProcess(TIMES, n_basis=5),
        pd.DataFrame(series(160)[0]).add_prefix("t"),
    ),
    "SpatialMedian": (models.SpatialMedian(), NUMBERS),
    "FromDistribution": (models.FromDistribution(distributions.Laplace), NUMBERS[["a"]]),
    "FromModel": (models.FromModel(level), NUMBERS[["a"]]),
    "your own": (Gumbel(), NUMBERS[["a"]]),
}
ALGORITHMS = {
    "EM": EM(max_iter=3),
    "AECM": AECM(max_iter=3),
    "CEM": CEM(max_iter=3),
    "SEM": SEM(4, burn_in=1, n_draws=0),
    "SemiSEM": SemiSEM(4, burn_in=1, n_draws=0),
    "OnlineEM": OnlineEM(max_iter=2, batch_size=50),
    "SVI": SVI(10, n_draws=20),
    "NUTS": NUTS(8, n_warmup=8, n_chains=1, max_tree_depth=3),
    "Splitting": Splitting(max_components=2),
}


def documented():
    section = (
        (ROOT / "docs/combinations.md")
        .read_text(encoding="utf-8")
        .split("## Components and")[1]
        .split("\n## ")[0]
    )
    header, _, *rows = (
        [cell.strip(" `") for cell in line.split("|")[1:-1]]
        for line in section.splitlines()
        if line.startswith("|")
    )
    return {(row[0], name): cell for row in rows for name, cell in zip(header[1:], row[1:], strict=True)}


def test_the_table_leaves_nothing_out():
    def subclasses(module, base):
        values = {name: getattr(module, name) for name in module.__all__}
        return {name for name, value in values.items() if isinstance(value, type) and issubclass(value, base)}

    assert subclasses(models, Component) <= {*COMPONENTS, "Uniform", "PointMass"}
    assert subclasses(inference, inference.Algorithm) == {*ALGORITHMS, "Algorithm"}
    assert set(documented()) == {(family, method) for family in COMPONENTS for method in ALGORITHMS}


ROWS = np.arange(160)
GROUPS = ROWS // 8 * 2 + TRUTH  # Four rows of one cluster each.
#: A tenth of the groups start in the wrong cluster.
POOR = np.where(GROUPS // 2 % 10 == 1, 1 - TRUTH, TRUTH)
AGES = np.random.default_rng(0).normal(size=40)[GROUPS] + TRUTH
KNOWN = {"groups": "id", "sample_weight": 1 + (ROWS % 5 == 0), "labels": np.where(ROWS >= 156, TRUTH, -1)}


def case(family, method, rich):
    """An unfitted mixture, its rows, the arguments of its fit, and the true clusters."""
    component, X = COMPONENTS[family]
    X = X.mask(np.eye(*X.shape, dtype=bool) & (X.columns != "x"))
    truth, start, k = TRUTH.copy(), POOR.copy(), 2
    if family == "Sum":
        k = 4
        for own in (truth, start):
            own[GROUPS == 4], own[GROUPS == 6] = 2, 3
    algorithm = clone(ALGORITHMS[method])
    if method == "Splitting":
        algorithm.max_components = k
        if not rich:  # With labels for two clusters it must start from two.
            start, k = np.maximum(start - 1, 0), k - 1
    mixing = models.Logit(["age"]) if rich and family != "SpatialMedian" else None
    X = X.assign(id=GROUPS) if rich else X
    mixture = Mixture(component, k, mixing=mixing, inference=algorithm, init=start, random_state=0)
    return mixture, X if mixing is None else X.assign(age=AGES), KNOWN if rich else {}, truth


@pytest.mark.filterwarnings("ignore::mixmod.MixmodWarning")
@pytest.mark.parametrize("rich", [False, True], ids=["plain", "logit-groups-weights-labels"])
@pytest.mark.parametrize("method", ALGORITHMS)
@pytest.mark.parametrize("family", COMPONENTS)
def test_a_combination_gains_from_a_poor_start_or_is_refused_up_front(family, method, rich, tmp_path):
    mixture, X, known, truth = case(family, method, rich)
    problem = mixture.prepare(X, **known)
    if documented()[family, method] != "yes":
        with pytest.raises(ValueError, match=f"{method} cannot fit .* use "):
            mixture.inference.check(problem)
        return
    mixture.fit(X, **known)
    assert problem.expect(mixture.model_).objective > problem.expect(problem.starts()[0]).objective + 3
    assert adjusted_rand_score(truth, mixture.labels_) > 0.8
    scores = mixture.score_samples(X, groups=known.get("groups"))
    if rich:  # Each row's weight enters its group's density, which is not their sum.
        copies = X.loc[X.index.repeat(known["sample_weight"])]
        assert mixture.log_likelihood_ == pytest.approx(mixture.score_samples(copies, groups="id").sum())
        assert (mixture.labels_[156:] == TRUTH[156:]).all()
    else:
        assert mixture.log_likelihood_ == pytest.approx(scores.sum())
    mixture.save(tmp_path / "model.mixmod")
    assert (load(tmp_path / "model.mixmod").score_samples(X, groups=known.get("groups")) == scores).all()
