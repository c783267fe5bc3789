import numpy as np
import pandas as pd
import pytest
from families import answers
from numpy.testing import assert_allclose, assert_array_equal

from mixmod import MixmodWarning, Mixture
from mixmod.inference import EM
from mixmod.models import Categorical


def test_known_classes_give_their_tables_of_frequencies():
    frame, labels = pd.DataFrame(answers([2, 5, 3])), np.arange(300) % 2
    frame = frame.mask(np.random.default_rng(0).random(frame.shape) < 0.2)
    fit = Mixture(Categorical(), 2).fit(frame, labels=labels)
    expected = np.hstack([pd.crosstab(labels, column, normalize="index") for _, column in frame.items()])
    assert_allclose(fit.parameters_["probabilities"], expected, atol=1e-10)


def test_only_levels_that_occur_count_as_parameters():
    frame = pd.DataFrame(
        {"few": pd.Categorical(list("ababab"), list("abc")), "more": list("pqrstu"), "one": "same"}
    )
    fit = Mixture(Categorical()).fit(frame, sample_weight=[1, 1, 1, 1, 1, 0])
    assert fit.n_parameters_ == 1 + 4 + 0


def test_levels_that_never_met_can_be_scored_together():
    frame = pd.DataFrame({"first": list("ab") * 20, "second": list("xy") * 20})
    fit = Mixture(Categorical(), 2, random_state=0).fit(frame)
    stranger = pd.DataFrame({"first": ["a"], "second": ["y"]})
    assert np.isfinite(fit.score_samples(stranger)).all()
    assert_allclose(fit.predict_proba(stranger), 0.5, atol=0.01)
    fit.parameters_["probabilities"] = fit.parameters_["probabilities"].round()
    assert_allclose(fit.score_samples(frame), np.log(0.5))


def test_acceleration_reaches_the_same_maximum_with_probabilities_at_zero():
    X = answers([2, 9, 4, 3])[:-27]
    start = (X[:, 0] > 0).astype(int)
    fast, plain = (
        Mixture(Categorical(), 2, init=start, inference=EM(accelerate=a)).fit(X) for a in (True, False)
    )
    assert fast.parameters_["probabilities"].min() < 1e-9
    assert fast.log_likelihood_ == pytest.approx(plain.log_likelihood_, abs=1e-3)


def test_one_column_of_thousands_of_levels_enlarges_nothing_else():
    rng, labels = np.random.default_rng(0), np.arange(12_000) % 2
    shops = 2 * rng.integers(1500, size=len(labels)) + labels
    X = np.column_stack([shops, rng.random((len(labels), 8)) < np.array([0.1, 0.9])[labels, None]])
    mixture = Mixture(Categorical(), 2, n_init=1, random_state=0)
    problem = mixture.prepare(X)
    assert problem.component.features(problem.sample_batch()).shape[1] < 50
    assert problem.component.row_width(2) < 50
    fit = mixture.fit(X)
    assert fit.parameters_["probabilities"].shape == (2, len(np.unique(shops)) + 16)
    rows, drawn = fit.sample(2000)
    assert abs(np.corrcoef(rows[:, 0] % 2, drawn)[0, 1]) > 0.98


def test_an_identifier_is_warned_of():
    with pytest.warns(MixmodWarning, match="'name' has 40 levels in 40 rows"):
        Mixture().fit(pd.DataFrame({"name": [f"n{row}" for row in range(40)]}))


def test_imputation_takes_the_likeliest_level_over_all_clusters():
    # Each cluster has its own favourite, but "c" is the likeliest when the cluster is unknown.
    frame = pd.DataFrame({"pick": list("aaacc" + "bbbcc"), "side": list("lllll" + "rrrrr")})
    fit = Mixture(Categorical(), 2).fit(frame, labels=np.arange(10) // 5)
    filled = fit.impute(pd.DataFrame({"pick": [None] * 3, "side": ["l", "r", None]}))
    assert_array_equal(filled["pick"], ["a", "b", "c"])
