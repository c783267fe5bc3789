"""Weights that depend on covariates, and the published fits of regressions and latent classes."""

import json
import runpy

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special, stats

from mixmod import MixmodWarning, Mixture, load
from mixmod.inference import EM, SVI
from mixmod.models import Gaussian, Logit
from support import ROOT, shared

ODDS = np.array([[0.0, 0.0, 0.0], [-8.0, 0.2, 1.0], [4.0, -0.1, -1.0]])


def people(n=600, gap=3.0):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"age": rng.normal(40, 8, n), "town": rng.choice(["east", "west"], n)})
    terms = np.column_stack([np.ones(n), frame.age, frame.town == "west"])
    labels = (terms @ ODDS.T + rng.gumbel(size=(n, 3))).argmax(1)
    return frame.assign(x=gap * labels + rng.normal(size=n)), terms, labels


def test_with_known_labels_it_is_the_multinomial_logit_of_statsmodels():
    frame, terms, labels = people()
    fit = Mixture(Gaussian(), 3, mixing=Logit(["age", "town"])).fit(frame, labels=labels)
    peer = sm.MNLogit(labels, terms).fit(disp=False)
    assert_allclose(
        fit.parameters_["mixing.coefficients"], np.vstack([np.zeros(3), peer.params.T]), atol=1e-6
    )
    assert_allclose(fit.weights_, peer.predict().mean(0), atol=1e-8)
    assert fit.n_parameters_ == 6 + 6


def test_the_likelihood_is_right_and_stationary_after_reordering_and_saving(tmp_path):
    frame, terms, labels = people()
    fit = Mixture(Gaussian(), 3, mixing=Logit(["age", "town"]), init=labels, inference=EM(tol=1e-13)).fit(
        frame
    )
    fit.reorder([2, 0, 1]).save(tmp_path / "model")
    fit = load(tmp_path / "model")
    weights = special.softmax(terms @ fit.parameters_["mixing.coefficients"].T, 1)
    joint = weights * stats.norm(fit.means_[:, 0], np.sqrt(fit.covariances_[:, 0, 0])).pdf(frame[["x"]])
    assert not fit.parameters_["mixing.coefficients"][0].any()
    assert_allclose(fit.score_samples(frame), np.log(joint.sum(1)), 1e-9)
    assert_allclose(terms.T @ (fit.predict_proba(frame) - weights), 0, atol=0.01)
    assert "log odds coef('town'='west')" in str(fit.summary())


def test_no_step_falls_from_a_wild_start():
    frame, _, labels = people(100)
    problem, em = (
        Mixture(Gaussian(), 3, mixing=Logit(["age"])).prepare(frame[["age", "x"]], labels=labels),
        EM(accelerate=False),
    )
    model = problem.starts()[0]
    model.mixing["coefficients"][1:] += model.weights.new_tensor([[9.0, 0.0], [30.0, -1.0]])
    states = [em.init(problem, model)]
    for _ in range(25):
        states.append(em.step(problem, states[-1]))
    assert np.diff([state.objective for state in states]).min() > -1e-9
    assert_allclose(states[-1].objective, em.solve(problem).state.objective, 1e-9)


def test_a_group_counts_once():
    frame, terms, labels = people(150)
    copies = np.repeat(np.arange(150), np.arange(150) % 4 + 1)
    mixture = Mixture(Gaussian(), 3, mixing=Logit(["age", "town"]))
    fit = mixture.fit(frame.iloc[copies], labels=labels[copies], groups=copies)
    assert_allclose(
        fit.parameters_["mixing.coefficients"][1:], sm.MNLogit(labels, terms).fit(disp=False).params.T, 1e-5
    )


def test_the_posterior_has_the_textbook_standard_errors():
    frame, terms, labels = people(gap=12.0)
    mixture = Mixture(
        Gaussian(), 3, mixing=Logit(["age", "town"]), init=labels, inference=SVI(n_steps=60), random_state=0
    )
    draws = mixture.fit(frame).draws_["mixing.coefficients"]
    assert_allclose(draws[:, 1:].std(0), sm.MNLogit(labels, terms).fit(disp=False).bse.T, 0.25)


@pytest.mark.parametrize(("column", "name"), [("age", "'age'"), ("town", "'town'='west'")])
def test_separation_is_named(column, name):
    frame, rng = people(200)[0], np.random.default_rng(1)
    labels = frame.age > 40 if column == "age" else (frame.town == "east") & (rng.random(200) < 0.5)
    frame["x"] = 5 * labels + rng.normal(size=200)
    with pytest.warns(MixmodWarning, match=f"separation in the weights: {name} rules"):
        fit = Mixture(Gaussian(), 2, mixing=Logit(["age", "town"]), random_state=0, n_init=1).fit(frame)
    assert fit.converged_ and abs(np.corrcoef(fit.labels_, labels)[0, 1]) > 0.97


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (["age", "town", "born"], "'born' is collinear with 'age'"),
        (["height"], "Logit names 'height'"),
        (["age", "age"], "lists 'age' twice"),
        ([], "at least one column"),
    ],
)
def test_mistakes_are_named(columns, message):
    frame = people(50)[0]
    with pytest.raises(ValueError, match=message):
        Mixture(Gaussian(), 2, mixing=Logit(columns)).fit(frame.assign(born=2020 - frame.age))


@pytest.mark.parametrize("index", range(13))
def test_default_settings_reach_the_maxima_of_flexmix_and_polca(index):
    path = shared("models/references.json")
    rows = [
        row
        for row in json.loads(path.read_text(encoding="utf-8"))["rows"]
        if row["kind"] in ("regression", "latent_class")
    ]
    row = rows[index]
    fit = runpy.run_path(str(ROOT / "benchmarks" / "reference_maxima.py"))["fit_reference"](
        row, path.parent, 0
    )
    # The tone data have two maxima that are both accepted answers.
    maxima = [row["log_likelihood"], *([141.1984] if row["id"] == "tone_gaussian" else [])]
    assert np.abs(np.array(maxima) - fit.log_likelihood_).min() < 0.01
    assert (fit.n_parameters_, fit.degenerate_) == (row["n_parameters"], False)
