"""Every component with every algorithm. The table in docs/algorithms.md says which pairs fit."""

import numpy as np
import pytest
from families import Gumbel, mixed_table
from processes import TIMES, series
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

COMPONENTS = {
    "Gaussian": (models.Gaussian(), NUMBERS),
    "FactorAnalyser": (models.FactorAnalyser(1), NUMBERS),
    "StudentT": (models.StudentT(), NUMBERS),
    "BlockDiagonal": (models.Gaussian(models.BlockDiagonal([("a", "b"), ("c",)])), NUMBERS),
    "Poisson": (models.Poisson(), FRAME[["visits", "calls"]]),
    "Gamma": (models.Gamma(), FRAME[["wait"]]),
    "Categorical": (models.Categorical(), LEVELS),
    "Product": (models.Product(BLOCKS), FRAME[["a", "b", "calls", "colour"]]),
    "GaussianProcess": (models.GaussianProcess(TIMES, n_basis=5), series(160)[0]),
    "SpatialMedian": (models.SpatialMedian(), NUMBERS),
    "FromDistribution": (models.FromDistribution(distributions.Laplace), NUMBERS[["a"]]),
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
    section = (ROOT / "docs/algorithms.md").read_text().split("## Which combine")[1].split("\n## ")[0]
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

    assert subclasses(models, Component) <= set(COMPONENTS)
    assert subclasses(inference, inference.Algorithm) == {*ALGORITHMS, "Algorithm"}
    assert set(documented()) == {(family, method) for family in COMPONENTS for method in ALGORITHMS}


@pytest.mark.filterwarnings("ignore::mixmod.MixmodWarning")
@pytest.mark.parametrize("method", ALGORITHMS)
@pytest.mark.parametrize("family", COMPONENTS)
def test_a_pair_fits_or_is_refused_up_front(family, method, tmp_path):
    component, X = COMPONENTS[family]
    X = (
        np.where(np.eye(*X.shape), np.nan, X)
        if isinstance(X, np.ndarray)
        else X.mask(np.eye(*X.shape, dtype=bool))
    )
    k = 1 if method == "Splitting" else 2
    mixture = Mixture(component, k, inference=ALGORITHMS[method], n_init=1, random_state=0)
    if documented()[family, method] != "yes":
        with pytest.raises(ValueError, match=f"{method} cannot fit .* use "):
            ALGORITHMS[method].check(mixture.prepare(X))
        return
    assert adjusted_rand_score(TRUTH, mixture.fit_predict(X)) > 0.8
    assert mixture.log_likelihood_ == pytest.approx(mixture.score_samples(X).sum())
    mixture.save(tmp_path / "model.mixmod")
    assert (load(tmp_path / "model.mixmod").predict_proba(X) == mixture.predict_proba(X)).all()
