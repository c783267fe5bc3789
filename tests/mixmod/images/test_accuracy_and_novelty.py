import numpy as np
import pytest
from sklearn import metrics

from mixmod import Consensus, Mixture
from mixmod.images import Accuracy, ImageMixture, Maps, default_mixture
from mixmod.models import Gaussian


def maps_of(labels, uncertainty, start=0):
    return Maps(start, labels, None, uncertainty)


def test_accuracy_matches_scikit_learn_window_by_window():
    rng = np.random.default_rng(0)
    truth = rng.choice([0, 2, 5, 7], (30, 20))
    labels = np.where(
        rng.random((30, 20)) < 0.7, np.searchsorted([2, 5], truth) % 2, rng.integers(-1, 2, (30, 20))
    )
    truth[:10][truth[:10] == 7] = 0  # A class that has no mark, and that the first window lacks.
    marks, doubt = truth * (rng.random((30, 20)) < 0.1), rng.uniform(0, 0.5, (30, 20))
    accuracy = Accuracy(["rye", "oats"], [2, 5], truth_names=list("abcdefg"))
    for start in (0, 10, 20):
        accuracy.add(maps_of(labels[start : start + 10], doubt[start : start + 10], start), truth, marks)
    scored = (truth > 0) & (marks == 0) & (labels >= 0)
    true, mapped, confidence = truth[scored], np.array([2, 5])[labels[scored]], 1 - doubt[scored]
    assert (accuracy.confusion.to_numpy() == metrics.confusion_matrix(true, mapped)[:, :2]).all()
    expected = metrics.precision_recall_fscore_support(true, mapped, zero_division=np.nan)
    np.testing.assert_allclose(accuracy.classes[["precision", "recall", "f1", "reference"]].T, expected)
    assert accuracy.classes["area"].to_dict() == {
        "rye": (labels == 0).sum(),
        "oats": (labels == 1).sum(),
        "g": 0,
    }
    assert accuracy.overall == pytest.approx(metrics.accuracy_score(true, mapped))
    assert accuracy.kappa == pytest.approx(metrics.cohen_kappa_score(true, mapped))
    assert accuracy.ari == pytest.approx(metrics.adjusted_rand_score(true, mapped))
    bins = [(confidence >= low / 10) & (confidence < (low + 1) / 10) for low in range(5, 10)]
    gaps = [each.mean() * abs(confidence[each].mean() - (true == mapped)[each].mean()) for each in bins]
    assert accuracy.calibration_error == pytest.approx(sum(gaps))


def test_clusters_without_marks_are_matched_to_classes():
    truth, labels = np.array([[1, 1, 1, 2, 2, 3, 3, 3]]), np.array([[3, 3, 1, 0, 0, 2, 2, 2]])
    accuracy = Accuracy(["rye", "b", "c", "d"], [2]).add(maps_of(labels, np.zeros((1, 8))), truth)
    assert list(accuracy.confusion.columns) == ["d", "rye", "c", "b"] and accuracy.overall == 7 / 8
    assert accuracy.classes["recall"].to_dict() == {"class 1": 2 / 3, "rye": 1, "class 3": 1}
    assert "matched one to one" in accuracy.summary()
    with pytest.raises(ValueError, match=r"truth array has shape \(8, 1\)"):
        accuracy.add(maps_of(labels, np.zeros((1, 8))), truth.T)
    assert "–" in Accuracy(["a", "b"]).summary()


TRUTH = np.tile(np.arange(30) // 10, (30, 1))
SPECTRA = 10 + 2 * np.sin(np.outer([1, 2, 3], np.linspace(0, 3, 12)))
CUBE = SPECTRA[TRUTH] + np.random.default_rng(0).normal(0, 0.2, (30, 30, 12))


def test_an_unmarked_class_is_novel_though_not_uncertain():
    marks = np.where((TRUTH < 2) & (np.arange(30) < 10)[:, None], TRUTH + 1, 0)
    novelty = default_mixture(CUBE, marks=marks).fit(CUBE, marks=marks).maps(CUBE).novelty
    unseen = novelty[10:, :20]
    assert abs(np.median(unseen)) < 0.3 and (unseen > 1).mean() < 0.03 and novelty[:, 20:].min() > 2


@pytest.mark.parametrize(
    "model",
    [
        ImageMixture(Mixture(Gaussian("EEE"), 3, n_init=2), n_principal=2, smooth=True),
        ImageMixture(Mixture(Gaussian("EEE"), 3, n_init=2)),
        ImageMixture(Consensus(Mixture(Gaussian("EEE"), 3, n_init=2), 2, 6)),
    ],
)
def test_a_foreign_object_is_novel_and_gaps_are_not(model):
    model.fit(CUBE)
    np.testing.assert_allclose(np.quantile(model.maps(CUBE).novelty, 0.99), 1, atol=0.2)
    new = CUBE.copy()
    # It differs only in a direction that the classes do not, which two components cannot see.
    new[5, 5] += 4 * np.linalg.svd(SPECTRA - SPECTRA.mean(0))[2][-1]
    new[20:, :, :4], new[0, 0] = np.nan, np.nan
    novelty = model.maps(new).novelty
    assert np.nanargmax(novelty) == 155 and novelty[5, 5] > 2 and np.isnan(novelty[0, 0])
    assert abs(np.median(novelty[20:])) < 0.4
