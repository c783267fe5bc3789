from itertools import product

import numpy as np
import pytest
from scipy.special import softmax

from mixmod.images import smooth, smooth_windows


def random_map(rng, rows, columns, n_components=3):
    probabilities = softmax(3 * rng.normal(size=(rows, columns, n_components)), axis=2)
    mask = rng.random((rows, columns)) > 0.15
    marks = rng.integers(1, n_components + 1, (rows, columns)) * (rng.random((rows, columns)) < 0.1)
    return probabilities, mask, marks


def neighbours(mask, row, column):
    around = product(range(row - 1, row + 2), range(column - 1, column + 2))
    inside = [(r, c) for r, c in around if 0 <= r < mask.shape[0] and 0 <= c < mask.shape[1]]
    return [place for place in inside if place != (row, column) and mask[place]]


@pytest.mark.parametrize("shape", [(7, 6), (1, 9), (8, 1), (1, 1)])
@pytest.mark.parametrize("cap", [3.0, np.inf])
def test_the_result_solves_the_mean_field_equations(shape, cap):
    probabilities, mask, marks = random_map(np.random.default_rng(0), *shape)
    result = smooth(probabilities, 0.6, mask=mask, marks=marks, max_evidence=cap, n_sweeps=200)
    assert np.isnan(result[~mask]).all()
    for place in map(tuple, np.argwhere(mask)):
        odds = np.log(probabilities[place] / probabilities[place].max())
        evidence = odds if np.isinf(cap) else cap * np.tanh(odds / cap)
        expected = softmax(evidence + 0.6 * sum(result[other] for other in neighbours(mask, *place)))
        expected = np.eye(3)[marks[place] - 1] if marks[place] else expected
        np.testing.assert_allclose(result[place], expected, atol=1e-5)


def test_a_weak_prior_is_close_to_exact_enumeration():
    probabilities, everywhere = random_map(np.random.default_rng(1), 3, 3, 2)[0], np.ones((3, 3), bool)
    places = list(product(range(3), repeat=2))
    exact = np.zeros((3, 3, 2))
    for labels in np.array(list(product(range(2), repeat=9))).reshape(-1, 3, 3):
        agreeing = sum(labels[a] == labels[b] for a in places for b in neighbours(everywhere, *a)) / 2
        exact += (
            np.eye(2)[labels]
            * np.exp(0.2 * agreeing)
            * np.prod([probabilities[a][labels[a]] for a in places])
        )
    exact /= exact.sum(axis=2, keepdims=True)
    assert np.abs(exact - probabilities).max() > 0.05
    np.testing.assert_allclose(smooth(probabilities, 0.2, max_evidence=np.inf), exact, atol=0.01)


@pytest.mark.parametrize("height", [1, 7, 40])
@pytest.mark.parametrize("n_sweeps", [1, 2, 5])
def test_windows_give_what_the_whole_map_gives(height, n_sweeps):
    probabilities, mask, marks = random_map(np.random.default_rng(2), 151, 9)
    options = {"mask": mask, "marks": marks, "n_sweeps": n_sweeps}
    windows = (probabilities[start : start + height] for start in range(0, 151, height))
    parts = list(smooth_windows(windows, 1.5, **options))
    assert len(parts) > 1
    np.testing.assert_allclose(np.concatenate(parts), smooth(probabilities, 1.5, **options), atol=1e-6)


def test_windows_are_given_out_before_the_map_is_read_to_its_end():
    windows = iter(np.full((1000, 1, 5, 2), 0.5))
    next(smooth_windows(windows))
    assert len(list(windows)) > 900


def test_a_probability_that_underflowed_is_overruled_but_a_mark_is_not():
    labels = np.zeros((9, 9), int)
    labels[2, 2] = labels[6, 6] = 1
    certain, marks = np.eye(2)[labels], np.zeros((9, 9), int)
    marks[6, 6] = 2
    result = smooth(certain, 1.5, marks=marks)
    assert np.argwhere(result.argmax(axis=2)).tolist() == [[6, 6]] and result[6, 6, 1] == 1
    assert (smooth(certain, 1.5, max_evidence=np.inf) == certain).all()
    assert (certain == np.eye(2)[labels]).all()


def test_smoothing_recovers_noisy_fields():
    truth = np.add.outer(np.arange(60) // 20, np.arange(60) // 30) % 3
    noisy = np.eye(3)[truth] + np.random.default_rng(3).normal(0, 0.5, (60, 60, 3))
    probabilities = softmax(4 * noisy, axis=2)
    assert (probabilities.argmax(axis=2) == truth).mean() < 0.9
    assert (smooth(probabilities).argmax(axis=2) == truth).mean() > 0.99


@pytest.mark.parametrize(
    ("probabilities", "options", "message"),
    [
        (np.ones((6, 2)) / 2, {}, "rows × columns × clusters"),
        (np.zeros((2, 3, 2)), {}, "not all 0"),
        (np.log(np.ones((2, 3, 2)) / 2), {}, "from 0 to 1"),
        (np.ones((2, 3, 2)) / 2, {"mask": np.ones((3, 2), bool)}, r"shape \(3, 2\)"),
        (np.ones((2, 3, 2)) / 2, {"marks": np.full((2, 3), 3)}, "mark 3, but only 2 clusters"),
        (np.ones((2, 3, 2)) / 2, {"strength": -1}, "strength"),
        (np.ones((2, 3, 2)) / 2, {"max_evidence": 0}, "max_evidence"),
    ],
)
def test_bad_input_is_named(probabilities, options, message):
    with pytest.raises(ValueError, match=message):
        smooth(probabilities, **options)
