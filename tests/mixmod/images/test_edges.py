import numpy as np
import pytest
from scipy import linalg, ndimage

from mixmod import Mixture, load
from mixmod.images import ImageMixture, default_mixture
from mixmod.images._edges import diffused, ties
from mixmod.models import Gaussian


def along_lines(values, weights):
    """The dense solution of (I + L) u = values on each line, given the ties to the left."""
    steps = np.diff(np.eye(values.shape[1]), axis=0)
    systems = [np.eye(values.shape[1]) + steps.T @ np.diag(line[1:]) @ steps for line in weights]
    return np.array([linalg.solve(system, line) for system, line in zip(systems, values, strict=True)])


def test_diffusion_matches_dense_solves():
    rng = np.random.default_rng(0)
    guide, values = rng.normal(0, 0.5, (9, 12, 2)).astype("f4"), rng.random((9, 12, 3)).astype("f4")
    guide[4, 5], values[4, 5] = np.nan, 0
    left = np.nan_to_num(np.exp(-np.square(guide - np.roll(guide, 1, 1)).sum(2)))
    above = np.nan_to_num(np.exp(-np.square(guide - np.roll(guide, 1, 0)).sum(2)))
    expected = values
    for reach in (160, 40):
        expected = along_lines(along_lines(expected, reach * left).swapaxes(0, 1), reach * above.T)
        expected = expected.swapaxes(0, 1)
    windows = [(values[:4], ties(guide[:4], None)), (values[4:], ties(guide[4:], guide[3]))]
    np.testing.assert_allclose(np.concatenate(list(diffused(windows, 200))), expected, rtol=1e-4)


def test_blocks_do_not_depend_on_the_windows_and_hardly_show(monkeypatch):
    rng = np.random.default_rng(0)
    values, links = rng.random((400, 6, 2)).astype("f4"), rng.uniform(0.5, 1, (400, 6, 2)).astype("f4")
    (whole,) = diffused([(values, links)], 200)
    monkeypatch.setattr("mixmod.images._edges._BLOCK_PIXELS", 60)
    read = []

    def windows(step):
        for start in range(0, 400, step):
            read.append(start)
            yield values[start : start + step], links[start : start + step]

    next(diffused(windows(10), 200))
    assert max(read) < 100
    streamed = np.concatenate(list(diffused(windows(7), 200)))
    np.testing.assert_array_equal(streamed, np.concatenate(list(diffused(windows(150), 200))))
    np.testing.assert_allclose(streamed, whole, atol=0.005)


def test_a_thin_line_survives_where_potts_erases_it(tmp_path):
    truth = np.zeros((40, 40), int)
    truth[:, 25:], truth[np.arange(20), np.arange(20)] = 1, 1
    cube = 12 * truth[..., None] + np.random.default_rng(0).normal(size=(40, 40, 3))
    model = ImageMixture(Mixture(Gaussian("EII"), 2, init=truth.ravel()), smooth=2).fit(cube)
    assert model.maps(cube).labels.diagonal()[1:19].sum() == 0
    assert (model.set_params(smoother="edges").maps(cube).labels == truth).all()
    model.save(tmp_path / "model.mixmod")
    assert (load(tmp_path / "model.mixmod").maps(cube).labels == truth).all()


def marked_every(truth, step):
    lines, columns = np.indices(truth.shape)
    return np.where((lines % step < 3) & (columns % step < 3), truth + 1, 0)


def test_fields_are_smoothed_and_stay_calibrated(monkeypatch, tmp_path):
    monkeypatch.setattr("mixmod.images._calibration._CELL", 32)  # Marks are taken in several crops.
    rng = np.random.default_rng(0)
    truth = rng.integers(3, size=(4, 4)).repeat(20, 0).repeat(20, 1)
    cube, marks = 10 + 1.2 * np.eye(4)[truth] + rng.normal(size=(80, 80, 4)), marked_every(truth, 9)
    model = default_mixture(cube, marks=marks, smooth=True).fit(cube, marks=marks)
    smoothed = model.accuracy(cube, truth + 1, marks=marks)
    assert smoothed.overall > 0.85 and smoothed.calibration_error < 0.08
    assert abs(model.accuracy_.overall - smoothed.overall) < 0.06 and "and smoothed" in model.accuracy_.caveat
    model.save(tmp_path / "model.mixmod")
    loaded = load(tmp_path / "model.mixmod")
    np.testing.assert_array_equal(loaded.maps(cube).probabilities, model.maps(cube).probabilities)
    assert loaded.accuracy_.summary() == model.accuracy_.summary()
    rough = model.set_params(smooth=False).accuracy(cube, truth + 1, marks=marks)
    assert rough.overall < 0.72 and rough.calibration_error < 0.05


def test_one_patch_for_each_class_does_not_vouch_for_itself():
    noise, marks = np.random.default_rng(0).normal(10, 1, (40, 40, 4)), np.zeros((40, 40), int)
    marks[5:11, 5:11], marks[28:34, 28:34] = 1, 2
    assert default_mixture(noise, marks=marks, smooth=True).fit(noise, marks=marks).accuracy_.overall < 0.8


def test_smoothing_backs_off_where_the_spectrum_alone_decides():
    rng = np.random.default_rng(0)
    share = 8 * ndimage.gaussian_filter(rng.normal(size=(70, 70)), 4) + rng.normal(0, 0.5, (70, 70))
    cube = 10 + np.dstack([share, *rng.normal(size=(2, 70, 70))])
    truth = (share + rng.normal(0, 0.1, share.shape) > 0).astype(int)
    marks = marked_every(truth, 7)
    model = default_mixture(cube, marks=marks, smooth=True).fit(cube, marks=marks)
    smoothed = model.accuracy(cube, truth + 1, marks=marks).overall
    assert smoothed > ((share > 0) == truth)[marks == 0].mean() - 0.012


@pytest.mark.parametrize("settings", [{}, {"n_trials": 1, "estimator__n_init": 1}])
def test_context_finds_fields_that_noise_hides(settings, tmp_path):
    truth = np.tile(np.arange(48) // 24, (40, 1))
    cube = 10 + 0.7 * truth[..., None] + np.random.default_rng(0).normal(size=(40, 48, 10))
    cube[:3, :4], cube[::3, ::2, 4] = np.nan, np.nan
    model = default_mixture(cube, 2, smooth=True, random_state=0).set_params(**settings).fit(cube)
    assert model.set_params(smooth=False).accuracy(cube, truth + 1).overall > 0.97
    assert default_mixture(cube, 2, random_state=0).fit(cube).accuracy(cube, truth + 1).overall < 0.9
    model.save(tmp_path / "model.mixmod")
    for name, layer in vars(load(tmp_path / "model.mixmod").maps(cube)).items():
        np.testing.assert_array_equal(layer, getattr(model.maps(cube), name))
