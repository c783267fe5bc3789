"""Covariates, groups, noise, priors, coded answers and weights, from flags."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats
from sklearn.metrics import adjusted_rand_score

from mixmod import load


def labels(folder="out"):
    return pd.read_csv(f"{folder}/labels.csv")


@pytest.fixture
def chicks(tmp_path):
    """chicks.csv: 20 chicks weighed on 6 days, of which those on the rich diet mostly grow fast."""
    rng = np.random.default_rng(0)
    chick, day = np.divmod(np.arange(120), 6)
    is_fast = chick % 2
    frame = pd.DataFrame({"Chick": [f"{each:03}" for each in chick], "day": day, "pen": rng.normal(size=120)})
    frame["diet"] = np.where(is_fast ^ (chick % 5 == 0), "rich", "plain")
    frame["weight"] = (40 + day * np.where(is_fast, 9, 4) + rng.normal(0, 2, 120)).round(2)
    frame.to_csv(tmp_path / "chicks.csv", index=False)
    return frame, is_fast


def test_a_regression_with_groups_and_logit_weights(mixmod, chicks):
    frame, is_fast = chicks
    flags = "--response weight --covariate day --group chick --weight-covariate diet"
    run = mixmod(f"fit chicks.csv -k 2 {flags} --out out", drawn=True)
    found = labels()
    assert adjusted_rand_score(is_fast, found.cluster) == 1  # Also on day 0, when the lines meet.
    assert list(found)[:2] == ["Chick", "cluster"] and run.warnings[0].startswith("left out 'pen'")
    # With certain clusters, the maximum is a line through each, and each diet's shares.
    lines = [np.polyfit(own.day, own.weight, 1) for _, own in frame.groupby(is_fast)]
    share = pd.Series(is_fast).groupby(frame.diet).transform("mean")
    slow, fast = (np.polyval(line, frame.day) for line in lines)
    assert_allclose(found.expected_weight, (1 - share) * slow + share * fast, rtol=1e-4)
    assert "Not drawn" not in Path("out/report.html").read_text(encoding="utf-8")

    mixmod("predict out chicks.csv --out new")
    pd.testing.assert_frame_equal(labels("new"), found)
    frame.rename(columns={"Chick": "bird"}).to_csv("birds.csv", index=False)
    assert "each row is labelled alone" in mixmod("predict out birds.csv --out new").err
    assert adjusted_rand_score(is_fast, labels("new").cluster) < 1
    assert mixmod("predict out birds.csv --group bird --out new").err == ""
    assert_array_equal(labels("new").cluster, found.cluster)


def test_a_new_table_needs_the_covariates_but_not_the_response(mixmod, chicks):
    frame, _ = chicks
    mixmod("fit chicks.csv -k 1 --response weight --covariate day --covariate diet --out out")
    frame[["diet", "day"]].to_csv("new.csv", index=False)
    assert "lacks the response 'weight'" in mixmod("predict out new.csv --out new", drawn=True).err
    design = np.column_stack([np.ones(120), frame.day, frame.diet == "rich"])
    assert_allclose(labels("new").expected_weight, design @ np.linalg.lstsq(design, frame.weight)[0])
    frame[["weight", "day"]].to_csv("new.csv", index=False)
    assert "'diet'" in mixmod("predict out new.csv --out new", 2)


@pytest.mark.parametrize(
    ("flags", "likelihood"),
    [
        ("--family poisson --offset n", lambda y, n, line: stats.poisson.logpmf(y, np.exp(line + n))),
        ("--model Binomial --trials n", lambda y, n, line: stats.binom.logpmf(y, n, 1 / (1 + np.exp(-line)))),
    ],
)
def test_the_family_of_a_regression(mixmod, flags, likelihood):
    rng = np.random.default_rng(0)
    x, n = rng.normal(size=80), rng.integers(1, 5, 80)
    y = rng.binomial(n, 1 / (1 + np.exp(-x)))
    pd.DataFrame({"x": x, "n": n, "y": y}).to_csv("rows.csv", index=False)
    run = mixmod(
        f"fit rows.csv -k 1 --response y --shared-covariate x {flags} --out out", drawn="trials" in flags
    )
    assert "Not drawn" not in Path("out/report.html").read_text(encoding="utf-8")
    best = optimize.minimize(lambda b: -likelihood(y, n, b[0] + b[1] * x).sum(), [0, 0])
    assert_allclose(run.log_likelihood, -best.fun, rtol=1e-7)


def test_several_families_are_compared_and_kept_columns_are_fitted_beside(mixmod):
    rng = np.random.default_rng(0)
    x = rng.normal(size=200)
    frame = pd.DataFrame(
        {"x": x, "y": rng.negative_binomial(1, 1 / (1 + np.exp(2 + x))), "z": rng.normal(size=200)}
    )
    frame.to_csv("rows.csv", index=False)
    families = "--family poisson --family negative-binomial"
    run = mixmod(f"fit rows.csv -k 1 --response y --covariate x --keep z {families} --out out")
    assert "negative_binomial" in run.component and "('z',): Gaussian" in run.component


def test_noise_is_the_last_cluster(mixmod):
    rng = np.random.default_rng(0)
    truth = np.repeat([0, 1, 2], [100, 100, 40])
    X = np.where(
        truth[:, None] == 2, rng.uniform(-30, 30, (240, 2)), rng.normal(size=(240, 2)) + 12 * truth[:, None]
    )
    pd.DataFrame(X, columns=["a", "b"]).to_csv("rows.csv", index=False)
    run = mixmod("fit rows.csv -k 2:4 --noise --out out", drawn=True)
    assert [cluster["name"] for cluster in run.clusters] == ["cluster 0", "cluster 1", "noise"]
    assert ((labels().name == "noise") == (truth == 2)).mean() > 0.97
    assert "Not drawn" not in Path("out/report.html").read_text(encoding="utf-8")


def test_conjugate_priors_give_the_posterior_mode(mixmod):
    x = np.random.default_rng(0).normal(size=12)
    np.save("rows.npy", x)
    mixmod("fit rows.npy -k 1 --priors conjugate --out out")
    # Fraley and Raftery (2007): the prior's scale is the variance, with 3 degrees of freedom.
    assert_allclose(
        load("out/model.mixmod").covariances_.item(), (x.var(ddof=1) + 12 * x.var()) / (3 + 12 + 3)
    )


@pytest.mark.parametrize("file", ["answers.csv", "answers.npy"])
def test_two_valued_columns_are_categories(mixmod, file):
    rng = np.random.default_rng(0)
    answers = 1.0 + (rng.random((300, 3)) < 0.3)
    answers[0, 0], answers[:, 2] = np.nan, rng.normal(size=300)
    np.save("answers.npy", answers)
    pd.DataFrame(answers, columns=["a", "b", "score"]).to_csv("answers.csv", index=False)
    run = mixmod(f"fit {file} -k 1 --out out")
    counts = [pd.Series(answers[:, j]).value_counts() for j in (0, 1)]
    expected = sum((each * np.log(each / each.sum())).sum() for each in counts)
    expected += stats.norm(answers[:, 2].mean(), answers[:, 2].std()).logpdf(answers[:, 2]).sum()
    assert_allclose(run.log_likelihood, expected)
    assert len(run.warnings) == 1 and "two values each, so they are taken as categories" in run.err
    assert mixmod(f"predict out {file} --out new").n_rows == 300


def test_a_two_valued_column_stays_numeric_if_asked(mixmod):
    pd.DataFrame(np.random.default_rng(0).integers(2, size=(60, 2)), columns=["a", "b"]).to_csv(
        "t.csv", index=False
    )
    assert "('a',): Gaussian" in mixmod("fit t.csv -k 1 --numeric a --out out").component
    assert mixmod("fit t.csv -k 1 --model poisson --out out").component.startswith("Poisson")
    assert mixmod("fit t.csv -k 1 --model diag --out out").component.startswith("Gaussian")


def test_weights_that_are_not_counts_warn_until_their_number_is_given(mixmod):
    x = np.random.default_rng(0).normal(size=50)
    pd.DataFrame({"x": x, "share": 1 / 50}).to_csv("rows.csv", index=False)
    (notice,) = mixmod("fit rows.csv -k 1:2 --weights share --out out").warnings
    assert notice.endswith("--n-observations")
    run = mixmod("fit rows.csv -k 1:2 --weights share --n-observations 50 --out out")
    assert run.warnings == [] and run.n_components == 1
    assert_allclose(run.bic, -2 * stats.norm(x.mean(), x.std()).logpdf(x).sum() + 2 * np.log(50))
