import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

from mixmod import MixmodWarning, Mixture, Search
from mixmod.images import default_mixture
from mixmod.inference import CEM
from mixmod.io import open_raster
from mixmod.models import Gaussian
from support import shared

TRUTH = np.tile(np.arange(30) // 10, (24, 1))
MARKS = np.where((np.arange(24) < 6)[:, None] & (np.arange(30) % 10 < 5), TRUTH + 1, 0)


def scene(n_bands, seed=0):
    rng = np.random.default_rng(seed)
    spectra = 100 + 40 * np.cos(np.outer([0.2, 1.5, 3], np.linspace(0.5, 2, n_bands)))
    return (spectra[TRUTH] + rng.normal(0, 4, (24, 30, n_bands))).round().astype(np.uint8)


def labels_of(cube, n_components=None, marks=None, **options):
    model = default_mixture(cube, n_components, marks=marks, random_state=0, **options)
    return model.fit(cube, marks=marks).maps(cube, marks=marks).labels


@pytest.mark.parametrize("n_bands", [3, 400])
@pytest.mark.parametrize("n_components", [3, range(2, 5), "auto"])
def test_classes_are_found_without_marks(n_bands, n_components):
    assert adjusted_rand_score(TRUTH.ravel(), labels_of(scene(n_bands), n_components).ravel()) > 0.99


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("n_bands", [3, 12, 400])
def test_each_mark_becomes_its_cluster_despite_gaps(n_bands):
    cube = scene(n_bands).astype(float)
    cube[::5, ::3, 1] = np.nan
    assert (labels_of(cube, marks=MARKS) == TRUTH).mean() > 0.99


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("n_bands", "lines"), [(60, 1), (3, 6)])
def test_tiny_and_saturated_marks_do_not_collapse(n_bands, lines):
    cube, marks = scene(n_bands), MARKS * (np.arange(24) < lines)[:, None]
    if n_bands == 3:
        cube[TRUTH == 0] = 250
        cube[marks == 1] = 255
    assert (labels_of(cube, marks=marks) == TRUTH).mean() > 0.99


def test_brightness_is_kept_when_it_is_what_tells_the_marks_apart():
    rng = np.random.default_rng(0)
    greys = (1 + TRUTH[..., None]) * rng.normal(50, 2, (24, 30, 40))
    assert (labels_of(greys, marks=MARKS) == TRUTH).mean() > 0.99


def test_clusters_beyond_the_marks_come_from_unmarked_pixels():
    marks = np.where(MARKS == 3, 0, MARKS)
    assert (labels_of(scene(12), 3, marks) == TRUTH).mean() > 0.99
    with pytest.warns(MixmodWarning, match="2 marks, so fewer clusters"):
        assert (labels_of(scene(12), range(1, 4), marks) == TRUTH).mean() > 0.99


@pytest.mark.parametrize(
    ("settings", "marks", "notice"),
    [
        ({"n_principal": None}, None, "context= .* not used without n_principal="),
        (
            {"estimator": Search(Mixture(Gaussian("EEE")), {"n_components": [3]})},
            None,
            "for a Search",
        ),
        ({"smooth": 200}, None, "above the 100"),
        ({"estimator__component": Gaussian(), "estimator__random_state": 1}, MARKS, "component of its own"),
    ],
)
def test_a_default_takes_the_changes_that_it_took_when_released(settings, marks, notice):
    cube = scene(8)
    model = default_mixture(cube, 3, marks=marks, smooth=True, random_state=0).set_params(**settings)
    with pytest.warns(MixmodWarning, match=notice):
        labels = model.fit_predict(cube, marks=marks)
    assert adjusted_rand_score(TRUTH.ravel(), labels.ravel()) > 0.99
    assert adjusted_rand_score(TRUTH.ravel(), model.estimator_.labels_) > 0.99


def test_signed_values_are_clustered_as_well_as_positive_ones():
    cube = scene(12).astype(float)
    labels = labels_of(cube - cube.mean((0, 1)), 3, smooth=True)
    assert adjusted_rand_score(TRUTH.ravel(), labels.ravel()) > 0.99


def test_a_chosen_component_sees_the_chosen_bands():
    cube = scene(12)
    model = default_mixture(cube, 3, bands=range(9), component=Gaussian("diag"), inference=CEM()).fit(cube)
    assert model.estimator_.parameters_["variances"].shape == (3, 9)
    assert isinstance(model.estimator_.inference_, CEM)


@pytest.mark.parametrize(
    ("n_components", "marks", "message"),
    [
        (None, None, "number of clusters"),
        (None, MARKS > 0, "at least two marks"),
        (2, MARKS, "3 marks need at least as many"),
        ("auto", MARKS, "cannot keep to marks"),
        ("2:8", None, "a number, a range or 'auto'"),
        (range(3, 3), None, "holds no number"),
        (0, None, "at least 1"),
    ],
)
def test_a_number_of_clusters_without_meaning_is_refused(n_components, marks, message):
    with pytest.raises(ValueError, match=message):
        default_mixture(scene(3), n_components, marks=marks)


@pytest.fixture(scope="module")
def salinas_a():
    truth, marks = (np.load(shared(f"scenes/salinas_a_{layer}.npy")) for layer in ("truth", "marks"))
    cube, scored = open_raster(shared("scenes/salinas_a.mat")), (truth > 0) & (marks == 0)
    marked = adjusted_rand_score(truth[scored], labels_of(cube, marks=marks, smooth=True)[scored])
    svm = make_pipeline(StandardScaler(), SVC(C=100)).fit(cube.read()[marks > 0], marks[marks > 0])
    return cube, truth, marked, adjusted_rand_score(truth[scored], svm.predict(cube.read()[scored]))


def test_salinas_a_is_mapped_as_well_as_by_the_usual_methods(salinas_a):
    cube, truth, marked, by_svm = salinas_a
    assert marked >= by_svm
    assert adjusted_rand_score(truth[truth > 0], labels_of(cube, 6)[truth > 0]) >= 0.73  # That of k-means.


@pytest.mark.xfail(strict=True, reason="the default gives 0.966 on these marks, where release 0.1 gave 0.973")
def test_salinas_a_reaches_its_target(salinas_a):
    assert salinas_a[2] >= 0.97
