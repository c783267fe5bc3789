import html
import re

import numpy as np
import pandas as pd
import pytest
import torch
from pictures import AWKWARD, AWKWARD_LEVEL, fit_by, penguins, two_groups
from rich.cells import cell_len

from mixmod import ConvergenceWarning, Mixture, load
from mixmod.inference import EM
from mixmod.models import FromDistribution, Gaussian


def row(text, start):
    """The numbers on the lines that begin so."""
    lines = [line.split() for line in text.splitlines()]
    words = start.split()
    return [
        float(cell.replace(",", ""))
        for line in lines
        if line[: len(words)] == words
        for cell in line[len(words) :]
    ]


def test_it_gives_the_fit_in_the_datas_names_and_units():
    frame, mixture = penguins()
    text = mixture.summary()
    assert f"344 rows, 6 columns; {100 * frame.isna().mean(axis=None):.2g}% of cells missing" in text
    assert f"BIC {mixture.bic(frame):,.2f}, AIC {mixture.aic(frame):,.2f}" in text
    assert re.search(r"island, sex +categorical", text) and re.search(r"final run +converged", text)
    expected = frame["body_mass_g"].groupby(mixture.labels_).mean()
    np.testing.assert_allclose(row(text, "body_mass_g mean"), expected, rtol=0.005)
    assert repr(text) == text


def test_a_loaded_fit_reads_the_same(tmp_path):
    penguins()[1].save(tmp_path / "model.mixmod")
    assert load(tmp_path / "model.mixmod").summary() == penguins()[1].summary()


def test_of_many_columns_it_shows_each_kind_of_difference_and_says_so():
    labels = np.arange(600) % 3
    X = np.random.default_rng(0).normal(size=(600, 200))
    X[:, 20:80] += 9 * (labels == 0)[:, None]
    X[:, 150] += 4 * (labels == 1)
    text = Mixture(Gaussian("diag"), 3, init=labels).fit(X).summary()
    shown = {int(number) for number in re.findall(r"column (\d+) +mean", text)}
    assert 150 in shown and shown <= {150, *range(20, 80)}
    assert "Of 400 quantities, the 30 where the clusters differ most" in text


def test_of_thousands_of_levels_it_shows_those_that_differ():
    rng, labels = np.random.default_rng(0), np.arange(6000) % 2
    shops = np.where(
        rng.random(6000) < 0.3,
        np.where(labels, "zebra", "mole"),
        [f"shop {number}" for number in rng.integers(2000, size=6000)],
    )
    frame = pd.DataFrame({"shop": shops, "spent": rng.normal(9.0 * labels)})
    text = Mixture(n_components=2, init=labels).fit(frame).summary()
    assert len(text.splitlines()) < 55 and row(text, "spent mean")
    np.testing.assert_allclose(row(text, "P('zebra')"), [0, 0.3], atol=0.03)


def test_it_fits_100_columns_and_loses_no_cluster():
    labels = np.arange(500) % 25
    values = np.random.default_rng(0).normal(size=(500, 3)) + 1e8 + 10.0 * labels[:, None]
    frame = pd.DataFrame(values, columns=["x", "long name " * 30, "長さ\n\x1b[2J" * 30])
    mixture = Mixture(Gaussian("diag"), 25, init=labels).fit(frame)
    mixture.warnings_.append("幅 a long warning " * 30)
    text = mixture.summary()
    assert max(map(cell_len, text.splitlines())) <= 100 and "\x1b" not in text
    np.testing.assert_allclose(row(text, "x mean"), mixture.means_[:, 0], atol=0.5, rtol=0)


def test_it_tells_of_weights_and_of_a_fit_cut_short():
    X = np.random.default_rng(0).normal(size=(200, 2))
    with pytest.warns(ConvergenceWarning):
        mixture = Mixture(n_components=3, inference=EM(max_iter=1), n_init=1, random_state=0).fit(
            X, sample_weight=2
        )
    text = mixture.summary()
    assert (
        "total weight is 400" in text and "not converged after 1 iteration" in text and "missing" not in text
    )
    assert "did not converge" in text.split("Warnings")[1]


def test_in_a_notebook_names_stay_text():
    fragment = penguins(awkward=True)[1]._repr_html_()
    assert not re.search("<(script|b|i)>", fragment) and "mathjax_ignore" in fragment
    assert all(name in html.unescape(fragment) for name in [*AWKWARD.values(), AWKWARD_LEVEL])


def test_parameters_in_other_units_are_given_with_their_mean():
    X = np.random.default_rng(0).beta(2, 6, (300, 1))
    text = Mixture(FromDistribution(torch.distributions.Beta)).fit(X).summary()
    assert row(text, "column 0 mean") == pytest.approx([X.mean()], abs=0.01)


def test_a_consensus_averages_its_subsets_cluster_by_cluster():
    consensus = fit_by("Consensus")
    for name, means in two_groups().groupby(consensus.labels_).mean().items():
        np.testing.assert_allclose(row(consensus.summary(), f"{name} mean"), means, atol=0.02)


def test_a_search_and_a_splitting_say_how_they_chose():
    assert "the best of 8 candidates by BIC" in fit_by("Search").summary()
    assert "2 failed" in fit_by("Search").summary()
    assert "every test passed, after 2 rounds of tests on 400 rows" in fit_by("Splitting").summary()
