import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from synthetic import blobs

from mixmod import Mixture
from mixmod._core.errors import MixmodWarning
from mixmod.inference import EM
from mixmod.models import BlockDiagonal, Factors, Gaussian, StudentT

X, CLUSTERS = blobs(150, 6)
GAPPY = np.where(np.random.default_rng(0).random(X.shape) < 0.2, np.nan, X)
BANDS, DATES = np.arange(6) % 2, np.arange(6) // 2


def fit(component, rows):
    return Mixture(component, 2, init=CLUSTERS, inference=EM(0, 4, accelerate=False)).fit(rows)


@pytest.mark.parametrize(
    ("structure", "labels"),
    [
        (BlockDiagonal.independent_bands(3, 2), BANDS),
        (BlockDiagonal.independent_dates(3, 2), DATES),
        (BlockDiagonal([["f", "a"], [3, 1, "c"], ["e"]]), np.array([0, 1, 1, 1, 2, 0])),
        (BlockDiagonal(["x", "y", "y", "x", "x", "y"]), np.array([0, 1, 1, 0, 0, 1])),
    ],
)
def test_a_classifier_has_each_class_covariance_within_groups_and_zero_between(structure, labels):
    mixture = Mixture(Gaussian(structure), 2).fit(pd.DataFrame(X, columns=list("abcdef")), labels=CLUSTERS)
    together = labels[:, None] == labels
    for k in range(2):
        assert_allclose(mixture.covariances_[k], np.cov(X[k == CLUSTERS].T, bias=True) * together, atol=1e-9)
    assert mixture.n_parameters_ == 1 + 2 * (6 + np.triu(together).sum())


@pytest.mark.parametrize("family", [Gaussian, StudentT])
@pytest.mark.parametrize(
    ("blocks", "same"),
    [
        (BlockDiagonal([0] * 6), "VVV"),
        (BlockDiagonal(range(6)), "VVI"),
        (BlockDiagonal(range(6), "EEE"), "EEI"),
        (BlockDiagonal([0] * 6, Factors(2)), Factors(2)),
    ],
)
def test_extreme_groups_take_the_steps_of_other_structures(family, blocks, same):
    ours, theirs = fit(family(blocks), GAPPY), fit(family(same), GAPPY)
    assert_allclose(ours.covariances_, theirs.covariances_, atol=1e-8)
    assert_allclose(ours.impute(GAPPY), theirs.impute(GAPPY), atol=1e-8)
    assert ours.n_parameters_ == theirs.n_parameters_


def test_t_density_with_missing_cells_equals_scipy():
    mixture = fit(StudentT(BlockDiagonal(BANDS)), GAPPY)
    clusters = list(zip(mixture.means_, mixture.covariances_, mixture.parameters_["df"], strict=True))
    for row, found in zip(GAPPY[:20], mixture.score_samples(GAPPY[:20]), strict=True):
        seen = ~np.isnan(row)
        each = [
            stats.multivariate_t.logpdf(row[seen], m[seen], s[seen][:, seen], df) for m, s, df in clusters
        ]
        assert_allclose(found, special.logsumexp(each, b=mixture.weights_), 1e-9)


def test_a_subset_of_columns_keeps_its_groups():
    kept = Gaussian(BlockDiagonal([["a", "c"], ["b", "d"]])).subset(list("abcd"), [3, 0, 2])
    correlated = fit(kept, X[:, :3]).covariances_[0] != 0
    assert correlated.tolist() == [[True, False, False], [False, True, True], [False, True, True]]


def test_a_collapse_names_its_column():
    frame = pd.DataFrame(X, columns=list("abcdef"))
    frame.loc[CLUSTERS == 1, "d"] = 4.0
    with pytest.warns(MixmodWarning, match=r"cluster 1 .* collapsed in column\(s\) 'd'"):
        assert fit(Gaussian(BlockDiagonal(BANDS)), frame).degenerate_


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ([[0, 1, 2], [3, 4]], r"column\(s\) 5 are in no group"),
        ([[0, 1, 2], [2, 3, 4, 5]], "more than one place"),
        ([[0, 1, 2, 3, 4, "nir"]], "no column 'nir'"),
        ([range(6), []], "group 1 has no columns"),
        ([0, 0, 1], "3 labels for 6 columns"),
        ([[0, 1], 2], "lists of columns, or one label"),
        ("bands", "lists of columns, or one label"),
    ],
)
def test_bad_groups_are_named(groups, message):
    with pytest.raises(ValueError, match=message):
        fit(Gaussian(BlockDiagonal(groups)), X)
