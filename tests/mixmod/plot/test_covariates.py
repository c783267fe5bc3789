"""Pictures of models with covariates, groups, noise or a point mass."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pictures import drawn_texts, note_of
from regressions import in_frame, line, lines, regression
from scipy import special, stats

from mixmod import Mixture, plot
from mixmod.models import FromModel, Gamma, Gaussian, Logit, PointMass, Regression, Sum, Uniform


def test_a_square_moves_with_its_covariate_and_others_are_held():
    rng = np.random.default_rng(0)
    x, labels = rng.uniform(-2, 3, 200), np.arange(200) % 2
    frame = pd.DataFrame({"other": rng.normal(size=200), "$x$": x, "square": x**2})
    frame["y"] = np.where(labels, 9 - x**2, x) + rng.normal(0, 0.2, 200)
    fit = Mixture(Regression("y", ["other", "$x$", "square"]), 2, init=labels).fit(frame)
    ax = plot.regressions(fit, frame)
    for curve, (level, other, slope, bend) in zip(ax.lines, fit.parameters_["coefficients"], strict=True):
        at, height = curve.get_data()
        assert_allclose(height, level + other * frame.other.mean() + slope * at + bend * at**2, atol=0.02)
    assert note_of(ax).startswith("'other' held") and "$x$" in drawn_texts(ax)


def test_binomial_counts_are_shares_and_levels_are_named():
    frame, labels = lines("binomial")
    fit = Mixture(regression("binomial"), 2, init=labels).fit(frame)
    ax = plot.regressions(fit, frame, covariate="kind")
    typical = pd.DataFrame({"kind": list("abc"), **frame[["x", "s", "exposure"]].mean(), "trials": 1})
    assert_allclose(
        [each.get_ydata() for each in ax.lines], in_frame("binomial", fit.parameters_, typical).mean().T
    )
    assert_allclose(np.sort(ax.collections[0].get_offsets()[:, 1]), np.sort(frame.y / frame.trials))
    assert {"a", "b", "c", "y / trials"} <= set(drawn_texts(ax))
    with pytest.raises(ValueError, match="covariate must be one of 'x'"):
        plot.regressions(fit, frame, covariate="y")


def test_weights_follow_the_logit():
    frame, labels = lines("gaussian")
    frame = frame[["y"]].assign(age=frame.x + labels)
    fit = Mixture(Gaussian(), 2, mixing=Logit(["age"]), init=labels).fit(frame)
    at, height = plot.weights(fit, frame).lines[1].get_data()
    assert_allclose(height, special.expit(np.polyval(fit.parameters_["mixing.coefficients"][1, ::-1], at)))
    assert plot.density(fit, frame).get_xlabel() == "y"
    with pytest.raises(ValueError, match="no numeric response"):
        plot.regressions(fit, frame)
    with pytest.raises(ValueError, match="same for every row"):
        plot.weights(Mixture(Gaussian()).fit(frame))


def test_a_responses_density_is_averaged_over_the_rows():
    frame, labels = lines("gaussian", 100)
    fit = Mixture(Regression("y", ["x"]), 2, init=labels).fit(frame)
    at, height = plot.density(fit, frame).lines[0].get_data()
    each = stats.norm(fit.predict_response(frame, by_cluster=True), fit.parameters_["sigma"])
    assert_allclose(height, (each.pdf(at[:, None, None]) @ fit.weights_).mean(1), 1e-8)


@pytest.mark.parametrize("draw", [plot.regressions, plot.clusters])
def test_groups_colour_their_rows_alike(draw):
    frame, labels = lines("gaussian", 60)
    frame["subject"] = labels + 2 * (np.arange(60) // 12)
    fit = Mixture(FromModel(line), 2, init=labels).fit(frame, groups="subject")
    frame.loc[[0, 12, 24], "y"] = 2.5  # Alone, these rows would be in the other cluster.

    def first_colour(ax):
        return (ax.collections[0].get_facecolors()[:, :3] == plot.colours(2)[0]).all(1).sum()

    assert first_colour(draw(fit, frame, groups="subject")) == 30
    alone = draw(fit, frame)
    assert first_colour(alone) == (fit.predict(frame) == 0).sum() != 30 and "without groups" in note_of(alone)


def test_noise_has_no_ellipse_and_a_spike_is_a_stem():
    rng = np.random.default_rng(0)
    noisy = np.vstack([rng.normal(size=(120, 2)), rng.uniform(-15, 15, (80, 2))])
    assert len(plot.clusters(Mixture(Sum([Gaussian(), Uniform()]), 2, n_init=1).fit(noisy), noisy).lines) == 1
    rain = np.append(np.zeros(100), rng.gamma(3, 2, 300))[:, None]
    ax = plot.density(Mixture(Sum([Gamma(), PointMass(0)]), 2).fit(rain), rain)
    heights, edges, _ = ax.patches[0].get_data()
    assert "25%" in drawn_texts(ax)
    assert_allclose(heights @ np.diff(edges), 0.75, atol=0.01)
