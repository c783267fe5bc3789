import pickle
import subprocess
import sys

import numpy as np
import pytest
from scipy.stats import zscore
from sklearn.decomposition import PCA
from sklearn.exceptions import NotFittedError
from sklearn.metrics import adjusted_rand_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler, normalize

from mixmod import MixmodWarning, Mixture, load
from mixmod.images import ImageMixture, smooth
from mixmod.inference import EM, Consensus, Search
from mixmod.io import Raster, open_raster
from mixmod.models import Gaussian

SPECTRA = 5 + 2 * np.sin(np.outer([1, 2, 3], np.linspace(0, 3, 8)))


def stripes(rows, columns, seed=0, noise=0.2):
    """A cube of 8 bands, and its three classes."""
    truth = np.tile(3 * np.arange(columns) // columns, (rows, 1))
    return SPECTRA[truth] + np.random.default_rng(seed).normal(0, noise, (rows, columns, 8)), truth


def mixture(n_components=3, **options):
    return Mixture(Gaussian("EEE"), n_components, n_init=2, random_state=0, **options)


@pytest.fixture
def small_windows(monkeypatch):
    """Images span many windows, and their pixels are never gathered."""
    for module in ("io.rasters._raster", "images._pixel_model", "images._scoring", "images._pool"):
        monkeypatch.setattr(f"mixmod.{module}.WINDOW_CELLS", 1000)
    monkeypatch.setattr("mixmod.images._pool._CELLS_IN_MEMORY", 0)


@pytest.mark.parametrize("lazy", [False, True])
def test_images_of_different_sizes_fit_as_their_usable_pixels_do(lazy, request):
    if lazy:
        request.getfixturevalue("small_windows")
    first, second = stripes(21, 13)[0], stripes(10, 30, seed=1)[0]
    mask = np.random.default_rng(0).random((21, 13)) > 0.3
    mask[:10] = False
    first[~mask], second[3, 4], second[5, 6, :3] = np.inf, np.nan, np.nan
    has_data = ~np.isnan(second).all(axis=2)
    pixels = np.vstack([first[mask], second[has_data]])
    plain = mixture().fit(pixels)

    model = ImageMixture(mixture()).fit([first, Raster(second)], masks=[mask, None])
    maps = model.maps(first, mask=mask), model.maps(second)
    assert model.log_likelihood_ == pytest.approx(plain.log_likelihood_) and model.n_pixels_ == len(pixels)
    assert (np.append(maps[0].labels[mask], maps[1].labels[has_data]) == plain.labels_).all()
    np.testing.assert_allclose(
        maps[0].uncertainty[mask], 1 - plain.predict_proba(first[mask]).max(1), atol=1e-9
    )
    for each, used in zip(maps, (mask, has_data), strict=True):
        assert ((each.labels == -1) == ~used).all() and (np.isnan(each.uncertainty) == ~used).all()
    assert model.predict(second[3])[4] == -1
    assert (model.counts_ == np.bincount(plain.labels_)).all()
    for k in range(3):
        np.testing.assert_allclose(model.means_[k], np.nanmean(pixels[plain.labels_ == k], axis=0))
        np.testing.assert_allclose(model.spreads_[k], np.nanstd(pixels[plain.labels_ == k], axis=0))


@pytest.mark.parametrize("max_pixels", [None, 100, 0])
@pytest.mark.parametrize("estimator", [mixture(), Consensus(mixture(), 3, 4)])
def test_marks_on_some_images_number_and_name_the_clusters(estimator, max_pixels, small_windows):
    (first, truth), (second, _) = stripes(12, 15), stripes(20, 18, seed=1)
    marks = np.zeros((20, 18), int)
    marks[15:, :4], marks[15:, 7:11], marks[15:, 14:] = 3, 1, 2
    marks[0, 0] = 2  # Against its spectrum.
    model = ImageMixture(estimator, max_pixels=max_pixels)
    model.fit([first, second], marks=[None, marks], names=["oats", "rye", "wheat"])
    assert model.names_ == ["oats", "rye", "wheat"] and "2: wheat" in model.summary()
    assert (model.maps(first).labels == np.array([2, 0, 1])[truth]).mean() > 0.99
    assert model.maps(second, marks=marks).labels[0, 0] == 1 and model.maps(second).labels[0, 0] == 2
    assert model.n_fitted_pixels_ in {None: [540], 100: range(100, 162), 0: [61]}[max_pixels]


def test_marks_may_skip_numbers_and_be_fewer_than_the_clusters():
    cube, truth = stripes(12, 15)
    marks = np.zeros((12, 15))
    marks[:4, 12:], marks[:4, :3] = 7, 40
    model = ImageMixture(mixture()).fit(cube, marks=marks)
    assert model.names_ == ["mark 7", "mark 40", "cluster 2"]
    assert (model.maps(cube, marks=marks).labels == np.array([1, 2, 0])[truth]).all()
    with pytest.raises(ValueError, match=r"mark\(s\) 8, 41 are new"):
        model.maps(cube, marks=marks + (marks > 0))


def test_smoothed_windows_match_smoothing_the_whole_map(small_windows):
    cube, truth = stripes(170, 12, noise=2)
    marks, mask = np.zeros((170, 12), int), np.random.default_rng(0).random((170, 12)) > 0.1
    marks[80:90] = (truth + 1)[80:90] * mask[80:90]
    seen = []
    model = ImageMixture(mixture(), smooth=0.8, max_pixels=0)
    model.fit(cube, masks=mask, marks=marks, on_window=lambda position, maps: seen.append(maps))
    rough = model.predict_proba(cube.reshape(-1, 8)).reshape(170, 12, 3)
    expected = smooth(rough, 0.8, mask=mask, marks=marks)
    np.testing.assert_allclose(np.concatenate([maps.probabilities for maps in seen]), expected, atol=1e-6)
    assert max(len(maps.labels) for maps in seen) < 10
    labels = model.maps(cube, mask=mask, marks=marks).labels[mask]
    assert (labels == expected.argmax(2)[mask]).all() and (model.counts_ == np.bincount(labels)).all()
    assert (labels == truth[mask]).mean() > (rough.argmax(2) == truth).mean() + 0.05


@pytest.mark.parametrize(
    ("normalise", "reference"),
    [(None, np.array), ("unit", normalize), ("snv", lambda x: zscore(x, 1, ddof=1))],
)
@pytest.mark.parametrize("n_principal", [None, 3, 0.9])
@pytest.mark.filterwarnings("ignore:.*collinear")
def test_preprocessing_matches_scikit_learn(normalise, reference, n_principal):
    cube, new = stripes(12, 15)[0], stripes(1, 9, seed=1)[0][0]
    model = ImageMixture(mixture(1), normalise=normalise, n_principal=n_principal).fit(cube)
    expected = reference(new)
    if n_principal:
        expected = PCA(n_principal).fit(reference(cube.reshape(-1, 8))).transform(expected)
    np.testing.assert_allclose(model.transform(new), expected, atol=1e-9)


@pytest.mark.filterwarnings("ignore:.*collinear")
def test_roots_are_measured_from_zero_or_from_a_bands_least_negative_value(tmp_path):
    cube = np.random.default_rng(0).uniform(1, 9, (6, 7, 2))
    cube[0, 0, 1] = -4
    ImageMixture(mixture(1), normalise="root").fit(cube).save(tmp_path / "roots.mixmod")
    found = load(tmp_path / "roots.mixmod").transform(np.array([[9.0, 5], [-1, -8], [4, np.nan]]))
    np.testing.assert_allclose(found, [[3, 3], [-1, -2], [2, np.nan]])


@pytest.mark.parametrize("options", [{"normalise": "unit"}, {"normalise": "snv", "n_principal": 2}])
@pytest.mark.parametrize("fitted_with_gaps", [False, True])
def test_pixels_that_lack_bands_are_not_set_apart(options, fitted_with_gaps):
    cube, truth = stripes(20, 21, noise=0.1)
    gappy = cube.copy()
    gappy[::2, :, 1:4] = np.nan
    before = gappy.copy()
    model = ImageMixture(mixture(), **options).fit(gappy if fitted_with_gaps else cube)
    assert adjusted_rand_score(truth.ravel(), model.maps(gappy).labels.ravel()) == 1
    partial, whole = model.transform(gappy[0]), model.transform(cube[0])
    assert np.nanmax(np.abs(partial - whole)) < 0.25 * whole.std(axis=0).max()
    assert np.isnan(partial).any() == ("n_principal" not in options)
    np.testing.assert_array_equal(gappy, before)


def test_unread_pixels_travel_to_other_processes_without_their_data(small_windows, tmp_path):
    sent = []

    class Remote(Mixture):
        def fit(self, X, **known):
            sent.append(pickle.dumps(X))
            return super().fit(X, **known)

    cube = stripes(100, 90)[0]
    np.save(tmp_path / "tray.npy", cube)
    model = ImageMixture(Remote(), n_principal=2).fit(open_raster(tmp_path / "tray.npy"))
    assert len(sent[0]) < cube.nbytes / 20
    np.testing.assert_allclose(pickle.loads(sent[0])[90:180], model.transform(cube[1]))


def test_bands_are_found_again_in_every_layout():
    cube = stripes(12, 15)[0]
    cube[..., 2], cube[..., 6] = 0, np.nan
    offered = Raster(cube, wavelengths=np.arange(400, 800, 50)).select([0, 1, 2, 3, 5, 6])
    with pytest.warns(MixmodWarning, match="2 band.*constant or empty.*'band_3', 'band_7'"):
        model = ImageMixture(mixture(), bands=[6, 5, 3, 2, 0]).fit(offered)
    assert model.bands_.tolist() == [0, 3, 5] and model.wavelengths_.tolist() == [400, 550, 650]
    expected = mixture().fit_predict(cube[..., [0, 3, 5]].reshape(-1, 3))
    for image in (cube, offered.read(), cube[..., [0, 3, 5]]):
        assert (model.maps(image).labels.ravel() == expected).all()
        assert (model.predict(image.reshape(180, -1)) == expected).all()


def test_mismatched_bands_are_named():
    cube, names = stripes(12, 15)[0], list("abcdefgh")
    model = ImageMixture(mixture()).fit(Raster(cube, wavelengths=np.arange(400, 800, 50), band_names=names))
    for image, message in [
        (cube[..., :7], "has 7 bands, but the model was fitted on 8"),
        (Raster(cube, wavelengths=np.arange(900, 1300, 50)), "wavelength 900 in image but 400 in the model"),
        (Raster(cube).select(range(1, 8)), "position 0"),
        (Raster(cube).select(range(7, -1, -1)), "reordered"),
        (Raster(cube, band_names=names[::-1]), "in the order 'a', 'b'"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.windows(image)
    with pytest.raises(ValueError, match="image 0 has 8 bands but image 1 has 7"):
        model.fit([cube, cube[..., :7]])


@pytest.mark.parametrize(
    "estimator", [mixture(), Search(mixture(), {"n_components": [2, 3]}), Consensus(mixture(), 3, 2)]
)
def test_a_saved_model_gives_the_same_maps(estimator, tmp_path):
    cube, new = stripes(12, 15)[0], stripes(9, 10, seed=1, noise=1)[0]
    new[2, :, 3] = np.nan
    model = ImageMixture(estimator, bands=range(1, 8), normalise="snv", n_principal=3, smooth=True).fit(cube)
    model.save(tmp_path / "model.mixmod")
    loaded = load(tmp_path / "model.mixmod")
    np.testing.assert_array_equal(loaded.maps(new).probabilities, model.maps(new).probabilities)
    assert (loaded.n_components_, loaded.log_likelihood_) == (3, model.log_likelihood_)
    assert loaded.summary().split("\n\n")[:2] == model.summary().split("\n\n")[:2]


def test_an_interrupted_fit_keeps_a_model_and_a_failed_one_loses_none():
    class Impatient(EM):
        def step(self, problem, state):
            if problem._monitor.history:
                raise KeyboardInterrupt
            return super().step(problem, state)

    cube, truth = stripes(12, 15)
    model = ImageMixture(mixture(inference=Impatient(tol=0)).set_params(n_init=1))
    with pytest.raises(NotFittedError):
        model.maps(cube)
    with pytest.raises(KeyboardInterrupt):
        model.fit(cube)
    with pytest.raises(ValueError, match="more than the rows"):
        model.fit(cube[:1, :2, :4])
    assert adjusted_rand_score(truth.ravel(), model.maps(cube).labels.ravel()) == 1


CUBE = stripes(4, 6)[0]
LEFT = np.tile(np.arange(6) < 3, (4, 1))


@pytest.mark.parametrize(
    ("settings", "given", "message"),
    [
        ({}, {"images": CUBE[..., 0], "masks": LEFT}, "rows × columns × bands"),
        ({"smooth": True}, {"images": CUBE[0]}, "smooth=True needs neighbours"),
        ({}, {"images": "tray.tif"}, "open_raster"),
        ({}, {"images": []}, "empty list"),
        ({}, {"images": np.ones((4, 6, 3))}, "are the same"),
        ({}, {"images": np.where(LEFT[..., None], CUBE, np.inf)}, "infinite at row 0, column 3"),
        ({}, {"images": [CUBE, CUBE], "masks": LEFT}, "2 image.* but masks for 1"),
        ({}, {"masks": LEFT.T}, r"mask array has shape \(6, 4\)"),
        ({}, {"masks": LEFT & False}, "every pixel is masked"),
        ({}, {"marks": LEFT / 2}, "whole numbers"),
        ({}, {"marks": LEFT - 1}, "whole numbers from 1"),
        ({}, {"marks": LEFT + 1, "masks": LEFT, "names": ["rye", "oats"]}, "'rye' have no pixel"),
        ({}, {"marks": LEFT + 1, "names": ["rye"]}, "each mark from 1 to 2"),
        ({}, {"marks": np.arange(24).reshape(4, 6) % 5}, "4 marks need at least as many clusters, not 3"),
        ({"max_pixels": 0}, {}, "there are none"),
        ({"bands": [8]}, {}, "bands 0 to 7"),
        ({"bands": [True, False]}, {}, "2 booleans"),
        ({"normalise": "l2"}, {}, "'unit', 'snv' or None"),
        ({"normalise": "snv", "bands": [0, 1]}, {}, "at least 3 bands"),
        ({"n_principal": 1.5}, {}, "n_principal"),
        ({"smooth": -1}, {}, "smooth"),
        ({"smoother": "gaussian"}, {}, "'edges' or 'potts'"),
        ({"axes": "mnf"}, {}, "axes='mnf' is unknown"),
        ({}, {"sample_weight": LEFT - 1}, "not negative"),
        ({}, {"sample_weight": LEFT * 0}, "weight zero"),
        ({"estimator": 3}, {}, "default_mixture"),
    ],
)
def test_bad_input_is_named(settings, given, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ImageMixture(mixture()).set_params(**settings).fit(**{"images": CUBE, **given})


def test_masked_marks_and_likely_fill_get_a_notice():
    cube, truth = stripes(12, 15)
    mask = np.ones((12, 15), bool)
    mask[0, :2], cube[-1] = False, 0
    with pytest.warns(MixmodWarning) as caught:
        ImageMixture(mixture()).fit(cube, masks=mask, marks=truth + 1)
    text = " ".join(str(warning.message) for warning in caught)
    assert "15 pixels of the image are 0 in every band" in text and "2 marked pixel(s) of 'mark 1'" in text


def test_rows_of_pixels_fit_in_a_pipeline_as_they_do_in_a_mixture():
    cube, truth = stripes(12, 15)
    X, y = cube.reshape(-1, 8), truth.ravel()
    X[::7, 2] = np.nan
    pipeline = make_pipeline(StandardScaler(), ImageMixture(mixture())).fit(X, y)
    scaled, model = pipeline[0].transform(X), pipeline[1]
    plain = mixture().fit(scaled)
    assert (pipeline.fit_predict(X, y) == plain.labels_).all() and (
        pipeline.predict(X) == plain.labels_
    ).all()
    assert pipeline.score(X) == pytest.approx(plain.score(scaled))
    for name in ("score_samples", "bic", "aic", "icl", "impute"):
        np.testing.assert_allclose(getattr(model, name)(scaled), getattr(plain, name)(scaled), rtol=1e-6)
    np.testing.assert_allclose(model.covariances_, plain.covariances_, atol=1e-8)
    assert model.sample(5)[0].shape == (5, 8) and model.n_features_in_ == 8


@pytest.mark.parametrize("max_pixels", [None, 100])
def test_weights_equal_repeated_pixels(max_pixels, monkeypatch):
    monkeypatch.setattr("mixmod.images._training._SAMPLE_PIXELS", 80)
    cube = stripes(12, 15, noise=1)[0]
    weights = np.random.default_rng(0).integers(4, size=(12, 15))
    repeated = cube.reshape(-1, 8).repeat(weights.ravel(), axis=0)
    models = [ImageMixture(mixture(1), n_principal=2, max_pixels=max_pixels) for _ in range(2)]
    weighted, plain = models[0].fit(cube, sample_weight=weights), models[1].fit(repeated)
    np.testing.assert_allclose(weighted.transform(cube[0]), plain.transform(cube[0]), atol=1e-9)
    assert weighted.log_likelihood_ == pytest.approx(plain.log_likelihood_) and weighted.counts_.sum() == 180


def test_noise_fraction_components_find_the_pattern_that_variance_misses():
    rng = np.random.default_rng(0)
    pattern = np.tile(np.sin(np.arange(50) / 6), (40, 1))
    cube = np.dstack([pattern, *rng.normal(0, 10, (4, 40, 50))]) @ rng.normal(size=(5, 5))
    for axes, names, column in [("noise", "MNF component 1", 0), ("both", "principal component 1", 1)]:
        model = ImageMixture(mixture(1), n_principal=2, axes=axes).fit(cube)
        assert model.estimator_.feature_names_in_[0] == model.get_feature_names_out()[0] == names
        found = model.transform(cube.reshape(-1, 5))[:, column]
        assert abs(np.corrcoef(found, pattern.ravel())[0, 1]) > 0.99


def test_a_band_that_the_fitted_pixels_lack_is_left_out():
    cube, truth = stripes(12, 15)
    marks = (truth + 1) * (np.arange(12) < 4)[:, None]
    cube[:4, :, 3] = np.nan
    with pytest.warns(MixmodWarning, match="'band_4'"):
        model = ImageMixture(mixture(), max_pixels=0).fit(cube, marks=marks)
    assert (model.maps(cube).labels == truth).all()


def test_a_fit_to_a_table_labels_an_image():
    cube, truth = stripes(12, 15)
    plain = mixture().fit(cube.reshape(-1, 8), labels=truth.ravel())
    model = ImageMixture.from_fitted(plain, cube, names=["rye", "oats"])
    assert model.names_ == ["rye", "oats", "cluster 2"] and model.maps(cube).novelty is None
    model.set_params(smooth=True, smoother="edges")
    assert (model.maps(cube).labels == truth).all()
    assert (model.maps(cube, mask=np.zeros((12, 15))).labels == -1).all()


def test_importing_loads_neither_rasterio_nor_matplotlib():
    check = "import sys, mixmod.images; sys.exit('rasterio' in sys.modules or 'matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", check], check=False).returncode == 0
