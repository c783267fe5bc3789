"""Repeated measures and covariates in the engine, against brute force."""

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special, stats

from mixmod import Constraints, Mixing, MixmodWarning, Mixture, bootstrap, load
from mixmod.inference import EM
from mixmod.models import Gaussian, Poisson

RNG = np.random.default_rng(0)
SIZES = RNG.integers(1, 7, 60)
KINDS = (RNG.random(60) < 0.35).astype(int)
IDS = RNG.permutation(np.arange(60).repeat(SIZES))
FRAME = pd.DataFrame(
    {"count": RNG.poisson(np.array([2.0, 5.0])[KINDS[IDS]]), "id": [f"chick {i}" for i in IDS]}
)


def group_scores(rates, weights, row_weights=1.0):
    """(groups, K): the weight once, and every row's density."""
    rows = stats.poisson.logpmf(FRAME[["count"]], rates) * np.reshape(row_weights, (-1, 1))
    return np.log(weights) + np.stack([np.bincount(IDS, column) for column in rows.T], 1)


def fitted(frame=FRAME, **arguments):
    mixture = Mixture(Poisson(), 2, inference=EM(1e-12), random_state=0, block_size=64)
    return mixture.fit(frame, **{"groups": "id", **arguments}).reorder("count")


def test_the_weight_counts_once_for_a_group():
    fit = fitted()
    best = optimize.minimize(
        lambda v: -special.logsumexp(group_scores(v[:2], [v[2], 1 - v[2]]), 1).sum(),
        [2.0, 5.0, 0.5],
        bounds=[(0.1, 9), (0.1, 9), (0.01, 0.99)],
        tol=1e-13,
    )
    assert_allclose(fit.log_likelihood_, -best.fun)
    assert_allclose([*fit.means_[:, 0], fit.weights_[0]], best.x, rtol=1e-3)
    chances = special.softmax(group_scores(fit.means_[:, 0], fit.weights_), 1)
    assert_allclose(fit.predict_proba(FRAME, groups="id"), chances[IDS], atol=1e-12)
    assert_array_equal(fit.labels_, chances.argmax(1)[IDS])
    assert_allclose(fit.score_samples(FRAME[["count"]], groups=IDS).sum(), -best.fun)
    assert_allclose(fit.bic(FRAME, groups="id"), 2 * best.fun + 3 * np.log(len(FRAME)))
    assert_allclose(fit.entropy(FRAME, groups="id"), special.entr(chances).sum())
    assert_allclose(
        fit.relative_entropy(FRAME, groups="id"), 1 - special.entr(chances).sum() / 60 / np.log(2)
    )
    assert fit.n_groups_ == 60 and "60 groups" in fit.summary()
    with pytest.warns(MixmodWarning, match="pass groups="):
        fit.bic(FRAME)


def test_a_weight_repeats_a_row_within_its_group():
    weights = np.where(IDS < 3, 0, np.random.default_rng(1).integers(3, size=len(FRAME)))
    weighted, repeated = fitted(sample_weight=weights), fitted(FRAME.loc[FRAME.index.repeat(weights)])
    assert_allclose(weighted.log_likelihood_, repeated.log_likelihood_)
    assert_allclose(weighted.weights_, repeated.weights_, rtol=1e-4)


def test_one_label_settles_a_whole_group():
    labels = np.where(
        np.arange(len(FRAME)) == np.argmax(SIZES.argmax() == IDS), 1 - KINDS[SIZES.argmax()], -1
    )
    assert (fitted().predict(FRAME, groups="id", labels=labels)[SIZES.argmax() == IDS] == labels.max()).all()
    labels[np.flatnonzero(SIZES.argmax() == IDS)[1]] = 1 - labels.max()
    with pytest.raises(ValueError, match="are in one group"):
        fitted(labels=labels)


def test_the_bootstrap_resamples_whole_groups():
    """Ten copies of a row in its group tell no more of the mean than one."""
    x = np.random.default_rng(2).normal(size=(100, 1)).repeat(10, 0)
    groups = np.arange(1000) // 10
    fit = Mixture(Gaussian(), random_state=0).fit(x, groups=groups)
    spread = bootstrap(fit, x, groups=groups, n_draws=100).draws_["means"].std()
    assert spread == pytest.approx(x.std() / 10, rel=0.25)


def test_large_data_start_from_whole_groups():
    rng = np.random.default_rng(3)
    kinds = rng.integers(2, size=3000).repeat(5)
    x, groups = rng.poisson(np.array([2.0, 8.0])[kinds])[:, None], np.arange(15_000) // 5
    mixture = Mixture(Poisson(), 2, n_init=2, random_state=0)
    sample = mixture.prepare(x, groups=groups).sample()
    assert sample.total_weight == 5 * sample.n_units < 15_000
    assert (mixture.fit(x, groups=groups).reorder(0).labels_ == kinds).mean() > 0.99


def test_drawn_groups_share_a_cluster():
    rows, labels = fitted().sample(covariates=FRAME[["id"]], groups="id")
    assert list(rows) == ["id", "count"] and pd.Series(labels).groupby(IDS).nunique().max() == 1


class ByLevel(Mixing):
    """Weights of its own for each level of a column: a mixing as an outside author would write it."""

    def __init__(self, column):
        self.column = column

    def conditions_on(self, names):
        return [self.column]

    def start(self, x, weights):
        return self.maximise(self.statistics({}, x, weights + 0.01), {})

    def log_weights(self, parameters, x):
        return parameters["shares"].log().T[x[:, 0].long()]

    def statistics(self, parameters, x, weights):
        return {"table": weights.T @ torch.eye(len(self.given.levels[0])).double()[x[:, 0].long()]}

    def maximise(self, statistics, previous):
        return {"shares": statistics["table"] / statistics["table"].sum(0)}

    def n_parameters(self, parameters):
        return parameters["shares"][1:].numel()


def sites():
    rng = np.random.default_rng(4)
    site = rng.integers(2, size=400)
    high = rng.random(400) < np.array([0.2, 0.7])[site]
    return pd.DataFrame(
        {"site": np.array(["north", "south"])[site], "x": rng.normal(size=400) + 12 * high}
    ), high


def test_a_mixing_of_your_own_conditions_on_a_column(tmp_path):
    frame, high = sites()
    fit = Mixture(None, 2, mixing=ByLevel("site"), random_state=0).fit(frame).reorder("x")
    assert_allclose(fit.parameters_["mixing.shares"][1], pd.Series(high).groupby(frame["site"]).mean(), 1e-6)
    assert_allclose(fit.weights_[1], high.mean())
    assert fit.means_.shape == (2, 1) and fit.n_parameters_ == 6
    fit.save(tmp_path / "model.mixmod")
    assert_array_equal(load(tmp_path / "model.mixmod").score_samples(frame), fit.score_samples(frame))
    blank = pd.DataFrame({"site": ["south"], "x": [np.nan], "note": ["kept"]})
    assert_allclose(fit.impute(blank)["x"], fit.parameters_["mixing.shares"][:, 1] @ fit.means_)
    rows, labels = fit.sample(covariates=frame[["site"]].iloc[[0] * 2000])
    assert labels.mean() == pytest.approx(high[frame["site"] == frame["site"][0]].mean(), abs=0.04)
    assert_array_equal(rows["x"] > 6, labels == 1)


def test_refusals_name_the_column_and_the_rows():
    frame, mixture = sites()[0], Mixture(None, 2, mixing=ByLevel("site"), n_init=1)
    with pytest.raises(ValueError, match=r"covariate 'site' is missing in row\(s\) 5, 9;"):
        mixture.fit(frame.assign(site=frame["site"].mask(frame.index.isin([5, 9]))))
    with pytest.raises(ValueError, match="'site', which differs between rows 0 and"):
        mixture.fit(frame, groups=np.zeros(400))
    with pytest.raises(ValueError, match="'site' holds 'east', not seen"):
        mixture.fit(frame).predict(frame.assign(site="east"))
    with pytest.raises(ValueError, match=r"sample\(covariates=X\)"):
        mixture.sample(5)
    with pytest.raises(ValueError, match=r"group is missing in row\(s\) 0"):
        fitted(groups=np.where(np.arange(len(FRAME)) == 0, np.nan, IDS))
    with pytest.raises(ValueError, match="'chick' is not a column"):
        fitted(groups="chick")
    with pytest.raises(ValueError, match="groups and constraints"):
        fitted(constraints=Constraints([[0, 1]]))
