import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from synthetic import blobs

from mixmod import MixmodWarning, Mixture
from mixmod._core.engine.draws import Aligner, intervals, mean_of_draws, stack_draws
from mixmod.inference import Model
from mixmod.inference._resampling import check_room
from mixmod.models import Categorical, FactorAnalyser, Gaussian, Product


def fitted(component, X, k, **marks):
    mixture = Mixture(component, k, n_init=1, random_state=0).fit(X, **marks)
    return mixture.prepare(X, **marks), mixture.model_


def test_alignment_undoes_a_permutation_and_a_rotation():
    problem, model = fitted(FactorAnalyser(2, "UCC"), blobs(150, 6, 3)[0], 3)
    turns = torch.tensor(stats.ortho_group.rvs(2, size=3, random_state=0))
    turned = Model(model.weights, {**model.parameters, "loadings": model.parameters["loadings"] @ turns})
    aligned = Aligner(problem, model)(turned.select([2, 0, 1]))
    torch.testing.assert_close(aligned.weights, model.weights)
    torch.testing.assert_close(aligned.parameters, model.parameters)


def test_a_labelled_cluster_keeps_its_number():
    X, truth = blobs(150, 2, 3)
    problem, model = fitted(Gaussian(), X, 3, labels=np.where(np.arange(150) == 0, truth, -1))
    align = Aligner(problem, model)
    assert align.order(model.select([0, 2, 1])) == [0, 2, 1]
    assert align.order(model.select([1, 0, 2]))[0] == 0


def test_the_average_keeps_the_structure():
    models = [fitted(Gaussian("EVV"), blobs(80, 3, seed=seed)[0], 2) for seed in range(3)]
    draws = stack_draws([model for _, model in models])
    plain = np.linalg.det(draws["covariances"].mean(0))
    volumes = mean_of_draws(models[0][0].specification, draws).parameters["covariances"].det()
    assert plain[0] != pytest.approx(plain[1], rel=1e-3)
    assert volumes[0] == pytest.approx(volumes[1])


def test_intervals_of_normal_draws_are_normal_intervals():
    frame = pd.DataFrame(blobs(100, 2)[0], columns=["length", "depth"])
    problem, model = fitted(Gaussian(), frame, 2)
    draws = stack_draws([model] * 399)
    draws["means"][:, 1, 0] += 3 * stats.norm.ppf(np.arange(1, 400) / 400)
    table = intervals(problem.specification, model, draws, 0.9).set_index(["quantity", "column", "cluster"])
    row, centre = table.loc["mean", "length", 1], float(model.parameters["means"][1, 0])
    assert (row["lower"], row["upper"]) == pytest.approx(stats.norm.interval(0.9, centre, 3))
    assert row["standard_error"] == pytest.approx(3, rel=0.02)
    assert (table["standard_error"] > 1e-9).sum() == 1
    (a, b), (_, c) = model.parameters["covariances"][0].tolist()
    assert table.loc[("corr('depth')", "length", 0), "estimate"] == pytest.approx(b / np.sqrt(a * c))


def test_intervals_name_levels_and_the_correlations_within_a_block():
    X, truth = blobs(100, 2)
    frame = pd.DataFrame({"kind": np.array(["a", "b"])[truth], "x": X[:, 0], "y": X[:, 1]})
    problem, model = fitted(Product({"kind": Categorical(), ("x", "y"): Gaussian()}), frame, 2)
    table = intervals(problem.specification, model, stack_draws([model] * 3), 0.5)
    named = set(zip(table["quantity"], table["column"], strict=True))
    assert {("weight", None), ("P('a')", "kind"), ("sd", "y"), ("corr('y')", "x")} <= named


def test_refusals():
    problem, model = fitted(Gaussian(), blobs(40, 2)[0], 1)
    for level in (95, 1, 0, "95%"):
        with pytest.raises(ValueError, match="level must be"):
            intervals(problem.specification, model, stack_draws([model] * 2), level)
    with pytest.raises(ValueError, match="at least two draws"):
        intervals(problem.specification, model, stack_draws([model]), 0.95)
    with pytest.warns(MixmodWarning, match="19 draws give intervals of at most 90"):
        intervals(problem.specification, model, stack_draws([model] * 19), 0.95)
    with pytest.raises(ValueError, match="GiB.*fewer"):
        check_room(model, 10**9, "ask for fewer")
