"""A fit is the same whatever modes its caller is in, and leaves the caller's objects as they were."""

import warnings

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import exceptions
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from synthetic import blobs

from mixmod import Consensus, MixmodWarning, Mixture, Search, bootstrap, load
from mixmod.inference import EM, SVI
from mixmod.models import FactorAnalyser, Factors, FromDistribution, Gaussian, Poisson, Product, StudentT

X, TRUTH = blobs(150, 3, 2, gap=5.0)
MODES = {
    "autocast": lambda: torch.autocast("cpu"),
    "inference_mode": torch.inference_mode,
    "no_grad": torch.no_grad,
    "another device": lambda: torch.device("meta"),
}


def numbers(path):
    gaps = np.where(np.eye(*X.shape), np.nan, X)
    fit = Mixture(StudentT(), 2, dtype="float32", n_init=1, random_state=0).fit(gaps)
    fit.save(path)
    climbed = Mixture(FromDistribution(torch.distributions.Laplace), 2, init=TRUTH, inference=EM(0, 1)).fit(X)
    posterior = Mixture(Gaussian("EII"), 2, init=TRUTH, inference=SVI(4, n_draws=4), random_state=0).fit(X)
    search = Search(Mixture(n_init=1, random_state=0), {"n_components": [1, 2]}).fit(X)
    panel = Consensus(Mixture(Gaussian("diag"), 2, n_init=1, random_state=0), 2, 2).fit(X)
    drawn = bootstrap(fit, gaps, n_draws=2).draws_["means"]
    own = [
        fit.bic(X),
        load(path).predict_proba(X),
        fit.impute(gaps),
        fit.sample(3)[0],
        fit.covariances_,
        drawn,
    ]
    return [*own, len(fit.summary()), climbed.means_, posterior.means_, search.means_, panel.predict_proba(X)]


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    with warnings.catch_warnings(action="ignore"):
        return numbers(tmp_path_factory.mktemp("plain") / "model.mixmod")


@pytest.mark.filterwarnings("ignore::mixmod.MixmodWarning")
@pytest.mark.parametrize("mode", MODES)
def test_the_callers_modes_change_nothing(mode, plain, tmp_path):
    with MODES[mode]():
        found = numbers(tmp_path / "model.mixmod")
    for ours, theirs in zip(found, plain, strict=True):
        assert_array_equal(ours, theirs)


@pytest.mark.parametrize("component", [Gaussian(), StudentT("diag"), FactorAnalyser(1)])
def test_float32_gives_the_answers_of_float64_for_far_rows_and_large_units(component):
    far = np.array([[1e20, 3, 4], [-3.4e38, 3, np.nan]], "float32")
    fit = Mixture(component, 2, init=TRUTH).fit(X)
    expected = fit.score_samples(far), fit.predict_proba(far)
    fit.set_params(dtype="float32")
    assert_allclose(fit.score_samples(far), expected[0])
    assert_allclose(fit.predict_proba(far), expected[1])
    large = Mixture(component, 2, init=TRUTH, dtype="float32").fit(X * 1e25)
    assert_allclose(large.means_ / 1e25, fit.means_, atol=0.02)


def test_warnings_point_at_the_caller_and_obey_scikit_learns_filter():
    slow = Mixture(n_components=4, inference=EM(1e-12, 2), n_init=1, random_state=0)
    for estimator in (slow, make_pipeline(StandardScaler(), slow), Search(slow, {"n_components": [4]})):
        with pytest.warns(exceptions.ConvergenceWarning) as caught:
            estimator.fit(X)
        assert {each.filename for each in caught} == {__file__}
        assert {type(str(each.message)) for each in caught} == {str}  # As pytest-xdist needs.


def test_a_polars_frame_comes_back_as_one():
    pl = pytest.importorskip("polars")
    frame = pl.DataFrame(
        {
            "x": pl.Series([None, *X[1:, 0]], dtype=pl.Float32),
            "n": pl.Series([*np.round(40 * X[:-1, 1]).astype(int).tolist(), None], dtype=pl.Int16),
            "kind": pl.Series(["a", None, *["a", "b"] * 74], dtype=pl.Enum(["b", "a"])),
        }
    )
    fit = Mixture(n_components=2, n_init=1, random_state=0).fit(frame)
    filled = fit.impute(frame)
    assert filled.schema == frame.schema and filled[2:-1].equals(frame[2:-1])
    assert_allclose(filled["x"], fit.impute(frame.to_pandas())["x"], rtol=1e-6)
    assert filled.null_count().sum_horizontal()[0] == 0
    assert isinstance(fit.sample(3)[0], pl.DataFrame)


def test_set_params_leaves_a_finished_fit_alone():
    fit = Mixture(Gaussian(Factors(1)), 2, inference=EM(max_iter=500), init=TRUTH).fit(X)
    fit.set_params(inference__max_iter=3, component__covariance__n_factors=2)
    assert (fit.inference_.max_iter, fit.component_.covariance.n_factors) == (500, 1)


@pytest.mark.filterwarnings("ignore::mixmod.MixmodWarning")
def test_a_checkpoint_compares_whole_settings(tmp_path):
    def mixture(odd):
        blocks = {j: odd if j == 40 else Poisson() for j in range(80)}
        return Mixture(Product(blocks), inference=EM(0, 1), checkpoint=tmp_path / "fit.mixmod")

    counts = np.random.default_rng(0).poisson(5, (20, 80))
    assert (
        mixture(Gaussian("EII")).fit(counts).n_parameters_
        == mixture(Gaussian("EII")).fit(counts).n_parameters_
    )
    with pytest.raises(ValueError, match="another component"):
        mixture(Gaussian("VII")).fit(counts)


def test_a_warm_start_on_moved_data_keeps_its_clusters():
    fit = Mixture(n_components=2, warm_start=True, random_state=0).fit(X)
    before = fit.log_likelihood_
    with pytest.warns(MixmodWarning, match="started afresh"):
        fit.fit(X + 500)
    assert fit.n_components_ == 2 and fit.log_likelihood_ == pytest.approx(before)
