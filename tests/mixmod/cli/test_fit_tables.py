import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import multivariate_normal
from sklearn.metrics import adjusted_rand_score
from synthetic import blobs

from mixmod import Mixture, load
from mixmod.models import Categorical, Gaussian, Product
from support import shared


def labels(folder="out"):
    return pd.read_csv(f"{folder}/labels.csv")


def test_the_outputs_of_a_table(mixmod, table):
    frame, truth = table
    run = mixmod("fit table.csv -k 2 --ignore town --out out", drawn=True)
    assert sorted(os.listdir("out")) == ["labels.csv", "model.mixmod", "report.html", "summary.json"]
    assert (run.n_components, run.n_rows, run.n_columns) == (2, 120, 5)
    model, found = load("out/model.mixmod"), labels()
    clusters = zip(model.weights_, model.means_, model.covariances_, strict=True)
    joint = np.column_stack([w * multivariate_normal(m, c).pdf(frame[list("abcde")]) for w, m, c in clusters])
    assert_allclose(run.log_likelihood, np.log(joint.sum(1)).sum())
    assert list(found) == ["cluster", "uncertainty", "probability_0", "probability_1"]
    assert_allclose(found.iloc[:, 2:], joint / joint.sum(1, keepdims=True), atol=1e-9)
    assert_allclose(found.uncertainty, 1 - found.iloc[:, 2:].max(axis=1), atol=1e-12)
    assert adjusted_rand_score(truth, found.cluster) == 1
    (notice,) = run.warnings
    assert "'id' (identifier)" in notice and run.err == f"mixmod: warning: {notice}\n"
    assert "(identifier)" in Path("out/report.html").read_text(encoding="utf-8")


def test_the_seed_decides_the_result(mixmod):
    np.save("noise.npy", np.random.default_rng(0).random((200, 2)))
    for folder, seed in (("a", ""), ("b", ""), ("c", "--seed 5")):
        mixmod(f"fit noise.npy -k 5 --starts 1 --max-iter 3 {seed} --out {folder}")
    assert labels("a").equals(labels("b")) and not labels("a").equals(labels("c"))


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--model diag", "Gaussian(covariance='VVI')"),
        ("--model eee", "Gaussian(covariance='EEE')"),
        ("--model Student-T:EEV --df 5", "StudentT(covariance='EEV', df=5)"),
        ("--model factor", "FactorAnalyser(n_factors=2)"),
        ("--model factor:CCUU --factors 1", "FactorAnalyser(n_factors=1, structure='CCUU')"),
        ("--model t:UUC --factors 1", "StudentT(covariance=Factors(n_factors=1, structure='UUC'))"),
        ("--model gamma", "Gamma()"),
    ],
)
def test_a_model_takes_the_numbers_and_text_gets_a_categorical(mixmod, table, flags, expected):
    run = mixmod(f"fit table.csv -k 2 {flags} --starts 1 --max-iter 5 --out out")
    blocks = load("out/model.mixmod").component.blocks
    assert {key: repr(block) for key, block in blocks.items()} == {
        tuple("abcde"): expected,
        ("town",): "Categorical()",
    }
    assert run.n_columns == 6 and adjusted_rand_score(table[1], labels().cluster) == 1


@pytest.mark.parametrize("name", ["poisson", "poisson:proportional", "categorical", "spatial-median"])
def test_the_other_families(mixmod, name):
    truth = np.arange(100) % 2
    np.save("counts.npy", np.random.default_rng(0).poisson(np.where(truth, 20, 1)[:, None], (100, 4)))
    run = mixmod(f"fit counts.npy -k 2 --model {name} --out out")
    assert run.component.lower().startswith(name.split(":")[0].replace("-", ""))
    assert adjusted_rand_score(truth, labels().cluster) == 1


@pytest.mark.parametrize(
    ("name", "expected"),
    [("aecm", "AECM"), ("cem", "CEM"), ("sem", "SEM"), ("semi-sem", "SemiSEM"), ("online", "OnlineEM")]
    + [("consensus --inference cem --subsets 3", "Consensus")],
)
def test_algorithms(mixmod, table, name, expected):
    run = mixmod(f"fit table.csv -k 2 --inference {name} --starts 1 --out out")
    assert run.inference == expected and adjusted_rand_score(table[1], labels().cluster) == 1
    mixmod("predict out/model.mixmod table.csv --out new")
    assert_allclose(labels("new"), labels(), atol=1e-12)


@pytest.mark.parametrize("k", ["1:4", "auto", "2:3 --model diag --model full --criterion icl"])
def test_choosing_the_number_of_clusters(mixmod, k):
    X, truth = blobs(600, 2, 3, seed=1, gap=12)
    np.save("rows.npy", X)
    assert mixmod(f"fit rows.npy -k {k} --starts 2 --out out").n_components == 3
    assert adjusted_rand_score(truth, labels().cluster) > 0.97


def test_known_labels_name_the_clusters_in_later_predictions_too(mixmod, table):
    frame, truth = table
    names = np.array(["=oak", "[bold]ash"])[truth]
    frame.assign(Kind=np.where(np.arange(120) < 10, names, None)).to_csv("known.csv", index=False)
    assert mixmod("fit known.csv --labels kind --out out").n_columns == 6
    assert "1: [bold]ash" in mixmod("predict out/model.mixmod table.csv --out new").out
    for folder in ("out", "new"):
        assert_array_equal(labels(folder).cluster, truth)
        assert_array_equal(labels(folder).name, np.array(["'=oak", "[bold]ash"])[truth])


def test_weights_and_counts(mixmod):
    frame = pd.DataFrame({"size": [1.0, 2, 4, 8], "visits": [0, 1, 1, 6], "n": [2, 1, 0, 1]})
    frame.to_csv("shops.csv", index=False)
    run = mixmod("fit shops.csv -k 1 --weights n --counts visits --out out")
    assert_allclose(load("out/model.mixmod").means_, [[12 / 4, 7 / 4]])
    assert "('visits',): Poisson()" in run.component and run.n_rows == 4


def test_prediction_reads_a_batch_as_the_fitted_table_was_read(mixmod, table):
    frame, truth = table
    frame["town"] = np.where(truth, "01", "north")
    frame.to_csv("table.csv", index=False)
    mixmod("fit table.csv -k 2 --missing -999 --out out")
    batch = frame[truth == 1].iloc[:5, ::-1].assign(extra="x", a=-999)
    batch.rename(columns=str.upper).to_csv("batch.csv", index=False, sep=";", decimal=",")
    run = mixmod("predict out batch.csv --out new")
    expected = load("out/model.mixmod").predict_proba(batch.assign(a=np.nan))
    assert_allclose(labels("new").iloc[:, 2:], expected, rtol=1e-9)
    assert run.warnings == [] and run.n_rows == 5
    batch.drop(columns="c").to_csv("batch.csv", index=False)
    assert "'c'" in mixmod("predict out batch.csv --out new", 2)


def test_models_saved_from_python(mixmod, table):
    frame, truth = table
    frame = frame.assign(grade=truth + 1, tall=frame.b > frame.b.median())
    frame.to_csv("table.csv", index=False)
    parts = Product({"a": Gaussian(), ("grade", "tall"): Categorical()})
    named = Mixture(parts, 2, n_init=1, random_state=0).fit(frame[["a", "grade", "tall"]])
    named.save("named.mixmod")
    assert mixmod("predict named.mixmod table.csv --out out").warnings == []
    assert_allclose(labels().iloc[:, 2:], named.predict_proba(frame), rtol=1e-9)

    plain = Mixture(n_components=2, n_init=1, random_state=0).fit(frame[list("abcde")].to_numpy())
    plain.save("plain.mixmod")
    assert "8 columns" in mixmod("predict plain.mixmod table.csv --out out", 2)
    run = mixmod("predict plain.mixmod table.csv --ignore town --ignore grade --ignore tall --out out")
    assert "matched by position" in run.err
    assert_array_equal(labels().cluster, plain.labels_)


def test_a_large_array_is_labelled_in_pieces(mixmod, monkeypatch):
    X = blobs(500, 3, 2, gap=1)[0]
    X[321] = np.nan
    np.save("rows.npy", X)
    monkeypatch.setattr("mixmod._cli._rows._CELLS_AT_ONCE", 7 * 64)
    run = mixmod("fit rows.npy -k 2 --starts 1 --out out")
    assert_allclose(labels().iloc[:, 2:], load("out/model.mixmod").predict_proba(X), atol=1e-12)
    assert "1 row(s) have no value" in run.err


def test_the_raw_penguins_fit_as_they_are(mixmod):
    path = shared("tables/penguins-raw.csv")
    run = mixmod(f"fit {path} -k 3 --out out")
    assert (run.n_rows, run.n_columns) == (344, 11)
    for name in ("Sample Number", "Individual ID", "Region", "Stage", "Date Egg", "Comments"):
        assert repr(name) in run.err
