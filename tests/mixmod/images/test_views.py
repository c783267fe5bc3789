import numpy as np
import pandas as pd
import pytest
from scipy import ndimage, special, stats
from sklearn.base import clone

from mixmod import Mixture, load
from mixmod.images import Views, default_mixture
from mixmod.images._folds import folds_of, patches_of, pooling_weights


def two_classes(n_rows, seed):
    """Overlapping Gaussian classes in 6 columns, with each row's true probability of class 1."""
    rng = np.random.default_rng(seed)
    labels, shift = (rng.random(n_rows) < 0.25).astype(int), np.array([1.5, 1, 0, 0, 0, 0])
    X = rng.normal(size=(n_rows, 6)) + labels[:, None] * shift
    return 20 + X, labels, special.expit(X @ shift - shift @ shift / 2 + np.log(1 / 3))


@pytest.fixture(scope="module")
def fitted():
    X, labels, _ = two_classes(900, 0)
    return Views(Mixture(n_components=2)).fit(pd.DataFrame(X, columns=list("abcdef")), labels=labels)


def test_probabilities_are_near_those_of_bayes_rule(fitted):
    X, _, true = two_classes(2000, 1)
    assert np.abs(fitted.predict_proba(X)[:, 1] - true).mean() < 0.06


@pytest.mark.parametrize("n_columns", [5, 6])
def test_each_view_scores_as_its_own_mixture_does(fitted, n_columns):
    X, labels, _ = two_classes(300, 3)
    for view in map(clone, fitted.views_):
        mixture = view.fit(X[:, :n_columns], labels, np.ones(300), Mixture()).mixture_
        new = 20 + (X[:, :n_columns] - 20) * np.geomspace(1, 1e4, 300)[:, None]
        members = np.eye(2)[view.classes_]
        log_probabilities, surprise = view.opinion(new, mixture.weights_ @ members)
        np.testing.assert_allclose(np.exp(log_probabilities), mixture.predict_proba(new) @ members, atol=1e-9)
        np.testing.assert_allclose(-surprise * (4 + n_columns), mixture.score_samples(new))


def test_held_out_rows_are_not_flattered(fitted):
    _, labels, true = two_classes(900, 0)
    assert (fitted.held_out_.to_numpy().argmax(1) == labels).mean() < ((true > 0.5) == labels).mean() + 0.015
    X = np.random.default_rng(0).normal(20, 1, (90, 30))
    noise = Views(Mixture(n_components=2)).fit(X, labels=np.arange(90) % 2)
    assert (noise.held_out_.to_numpy().argmax(1) == np.arange(90) % 2).mean() < 0.65


def test_columns_are_matched_by_name_and_gaps_are_filled(fitted, tmp_path):
    X = two_classes(50, 2)[0]
    expected = fitted.predict_proba(X)
    fitted.save(tmp_path / "views.mixmod")
    shuffled = pd.DataFrame(X, columns=list("abcdef")).iloc[:, ::-1]
    np.testing.assert_allclose(load(tmp_path / "views.mixmod").predict_proba(shuffled), expected)
    X[:, 5], X[0] = np.nan, np.nan
    assert np.abs(fitted.predict_proba(X) - expected)[1:].mean() < 0.05
    np.testing.assert_allclose(fitted.predict_proba(X)[0], fitted.weights_)


def test_pooling_weights_recover_the_temperature_and_ignore_noise():
    rng = np.random.default_rng(0)
    log_odds = rng.normal(0, 2, (20_000, 4))
    labels = (log_odds + rng.gumbel(size=log_odds.shape)).argmax(1)
    opinions = np.stack([4 * log_odds, rng.normal(0, 2, log_odds.shape)])
    np.testing.assert_allclose(pooling_weights(opinions, labels, None, np.ones(2)), [0.25, 0], atol=0.015)


def test_patches_match_scipy_and_stay_whole_in_folds():
    marks = np.random.default_rng(0).choice(3, (2, 25, 30), p=[0.7, 0.15, 0.15])
    labels = marks[marks > 0]
    patches = patches_of(np.argwhere(marks), labels)
    touching = np.pad(np.ones((1, 3, 3)), [(1, 1), (0, 0), (0, 0)])
    expected = sum(1000**k * ndimage.label(marks == k + 1, touching)[0] for k in range(2))[marks > 0]
    assert len(set(zip(patches, expected, strict=True))) == len(set(patches)) == len(set(expected))
    folds = folds_of(labels, patches)
    assert len(set(zip(patches, folds, strict=True))) == len(set(patches))
    assert all(np.ptp(np.bincount(folds[labels == k])) <= 1 for k in (1, 2))
    assert np.bincount(folds_of(np.zeros(9, int), np.zeros(9, int))).tolist() == [3, 3, 3]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("n_bands", "sizes"), [(1, (1, 1, 1)), (2, (1, 2, 20)), (50, (1, 1, 8))])
def test_classes_of_a_few_pixels_in_several_masked_images(n_bands, sizes):
    truth = np.tile(np.arange(18) // 6, (20, 1))
    rng = np.random.default_rng(0)
    spectra = 50 + 15 * np.arange(3)[:, None] * np.linspace(1, -1, n_bands)
    images = [spectra[truth] + rng.normal(0, 1, (20, 18, n_bands)) for _ in range(2)]
    marks, mask = np.zeros((2, 20, 18), int), np.ones((20, 18), bool)
    for k, size in enumerate(sizes):
        marks[k % 2, :size, 6 * k + 2] = k + 1
    mask[10:, :2], images[0][5, 5] = False, np.nan
    given = {"marks": list(marks), "masks": [mask, None]}
    model = default_mixture(images, smooth=True, **given)
    first, second = model.fit_predict(images, **given)
    assert (second == truth).all() and (first == -1).sum() == 21 and (first == truth)[first >= 0].all()
    # A class of one pixel cannot be held out, and says so by having no recall.
    assert model.accuracy_.classes["recall"].isna().tolist() == [size == 1 for size in sizes]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({}, r"cluster\(s\) 0, 1 have none"),
        ({"labels": [0, 1] * 5, "sample_weight": [1, 0] * 5}, r"cluster\(s\) 1 have none"),
        ({"labels": [0, 1] * 5, "folds": [-1] * 10}, "fold 0, 1 or 2"),
    ],
)
def test_bad_input_is_named(given, message):
    with pytest.raises(ValueError, match=message):
        Views(Mixture(n_components=2)).fit(stats.norm.rvs(size=(10, 3), random_state=0), **given)
