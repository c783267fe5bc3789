"""The container: scikit-learn's protocol, labels, weights, criteria, and long fits."""

import io
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator
from synthetic import blobs

from mixmod import Mixture, load
from mixmod._core import progress
from mixmod.inference import EM
from mixmod.models import FactorAnalyser, Gaussian, StudentT

X, TRUTH = blobs(300, 4, 3)


# One check fits nine distinct rows of 30 columns. With few df a t has no maximum there to agree on.
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "mixture", [Mixture(), Mixture(StudentT("EII", df=30), 2, n_init=2)], ids=["default", "t"]
)
def test_scikit_learn_checks_pass_with_no_exemption(mixture):
    results = check_estimator(mixture, on_fail=None)
    assert len(results) > 35
    assert [(each["check_name"], each["exception"]) for each in results if each["status"] == "failed"] == []


def test_pipeline_clone_and_grid_search():
    pipeline = make_pipeline(StandardScaler(), Mixture(Gaussian(), n_init=2, random_state=0))
    grid = {"mixture__n_components": [1, 3], "mixture__component__covariance": ["EII", "VVV"]}
    search = GridSearchCV(pipeline, grid, cv=2).fit(X)
    assert search.best_params_ == {"mixture__n_components": 3, "mixture__component__covariance": "VVV"}
    assert adjusted_rand_score(TRUTH, search.predict(X)) > 0.95
    assert not hasattr(clone(search.best_estimator_)[-1], "weights_")
    assert_array_equal(pickle.loads(pickle.dumps(search.best_estimator_)).predict(X), search.predict(X))


def test_with_all_labels_it_is_a_discriminant_analysis():
    rows, classes = blobs(300, 4, 3, gap=1)
    fit = Mixture(Gaussian("tied"), 3).fit(rows, labels=classes)
    peer = LinearDiscriminantAnalysis(solver="lsqr").fit(rows, classes)
    assert_allclose(fit.predict_proba(rows), peer.predict_proba(rows), atol=1e-9)
    assert_array_equal(fit.labels_, classes)
    assert_allclose(fit.log_likelihood_, fit.score_samples(rows).sum())


def test_a_few_labels_number_the_clusters():
    names = np.array([2, 0, 1])[TRUTH]
    labels = np.where(np.arange(len(X)) < 9, names, -1)
    assert (Mixture(None, 3, random_state=0).fit_predict(X, labels=labels) == names).mean() > 0.98


def test_unlabelled_weight_zero_fits_the_labelled_rows_alone():
    labels = np.where(np.arange(len(X)) < 90, TRUTH, -1)
    fit = Mixture(None, 3, unlabelled_weight=0).fit(X, labels=labels)
    assert_allclose(fit.means_, [X[labels == k].mean(0) for k in range(3)])
    assert_allclose(fit.log_likelihood_, fit.score_samples(X).sum())


def test_equal_weights_cost_no_parameters():
    rows = X[(TRUTH > 0) | (np.arange(len(X)) < 90)]
    equal, free = (Mixture(None, 3, equal_weights=each, random_state=0).fit(rows) for each in (True, False))
    assert_allclose(equal.weights_, 1 / 3)
    assert free.n_parameters_ - equal.n_parameters_ == 2
    assert equal.log_likelihood_ < free.log_likelihood_


def test_icl_adds_the_cost_of_overlap():
    rows = blobs(300, 2, gap=1)[0]
    fit = Mixture(None, 2, random_state=0).fit(rows)
    assert_allclose(fit.icl(rows) - fit.bic(rows), -2 * np.log(fit.predict_proba(rows).max(1)).sum())
    assert_array_equal(fit.labels_, fit.predict(rows))


def test_default_starts_treat_weight_two_as_a_repeat_in_any_order():
    rows = blobs(120, 2, 4, gap=1.5)[0]
    weights = np.random.default_rng(0).integers(3, size=len(rows))
    weighted = Mixture(Gaussian("EEE"), 4, random_state=1).fit(rows, sample_weight=weights)
    repeated = Mixture(Gaussian("EEE"), 4, random_state=1).fit(np.repeat(rows, weights, axis=0)[::-1])
    assert_allclose(weighted.means_, repeated.means_, 1e-6)


def test_every_kind_of_input_gives_the_same_fit(tmp_path):
    rows = np.round(X * 100)
    np.save(tmp_path / "rows.npy", rows)
    frozen = rows.copy()
    frozen.flags.writeable = False
    forms = [
        rows.astype(np.int32),
        rows.astype(">f4"),
        np.asfortranarray(rows),
        np.repeat(rows, 2, axis=1)[:, ::2],
        rows[::-1].copy()[::-1],
        frozen,
        rows.tolist(),
        torch.tensor(rows, requires_grad=True),
        pd.DataFrame(rows).astype("Int64"),
        np.ma.masked_invalid(rows),
        np.load(tmp_path / "rows.npy", mmap_mode="r"),
    ]
    expected = Mixture(None, 3, init=TRUTH).fit(rows)
    for form in forms:
        assert_allclose(Mixture(None, 3, init=TRUTH).fit(form).means_, expected.means_, 1e-12)


def test_a_lazy_source_is_read_in_windows():
    rows, reads = blobs(60_000, 2, 2)[0], []

    class Lazy:
        shape, dtype = rows.shape, rows.dtype

        def __getitem__(self, window):
            reads.append(len(rows[window]))
            return rows[window]

    fit = Mixture(None, 2, n_init=1, random_state=0).fit(Lazy())
    assert max(reads) < 20_000
    assert_allclose(fit.means_, Mixture(None, 2, n_init=1, random_state=0).fit(rows).means_)


def test_prediction_matches_columns_by_name():
    frame = pd.DataFrame(X, columns=list("abcd"))
    fit = Mixture(None, 3, init=TRUTH).fit(frame)
    assert_array_equal(fit.predict(frame[list("dcba")].assign(when=pd.Timestamp(0))), fit.labels_)
    with pytest.raises(ValueError, match="lacks the column.*'c'"):
        fit.predict(frame.drop(columns="c"))


def test_the_global_generators_are_left_alone():
    numpy_state, torch_state = np.random.get_state()[1:3], torch.random.get_rng_state()  # noqa: NPY002
    Mixture(StudentT(), 3, n_init=2).fit(X).sample(5)
    after = np.random.get_state()[1:3]  # noqa: NPY002
    assert (numpy_state[0] == after[0]).all() and numpy_state[1] == after[1]
    assert torch.equal(torch_state, torch.random.get_rng_state())


def test_heavy_libraries_load_only_when_used():
    program = (
        "import sys, numpy, mixmod; assert 'torch' not in sys.modules;"
        "mixmod.Mixture().fit(numpy.eye(9)[:, :2]).summary();"
        "print([name for name in ('pyro', 'rasterio', 'matplotlib', 'dask') if name in sys.modules])"
    )
    assert (
        subprocess.run(
            [sys.executable, "-c", program], capture_output=True, text=True, encoding="utf-8"
        ).stdout
        == "[]\n"
    )


@pytest.mark.parametrize("is_terminal", [True, False])
def test_a_long_fit_draws_a_bar_in_a_terminal_and_not_in_a_log(is_terminal, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "_PATIENCE", 0)
    monkeypatch.setenv("TERM", "xterm")
    Mixture(None, 3, init=TRUTH).fit(X)
    assert ("EM iteration" in stream.getvalue()) if is_terminal else (stream.getvalue() == "")


class Interrupted(EM):
    """Plain EM that is stopped, as by Ctrl-C or a crash, before its fourth step."""

    error = KeyboardInterrupt

    def step(self, problem, state):
        if len(problem._monitor.history) == 3:
            raise self.error
        return super().step(problem, state)


def test_an_interrupted_fit_keeps_its_model_and_resumes(tmp_path):
    rows, start = blobs(300, 4, 2, gap=0.3)
    settings = {"component": FactorAnalyser(1), "n_components": 2, "init": start}
    path = tmp_path / "running.mixmod"
    stopped = Mixture(inference=Interrupted(0, 5, accelerate=False), checkpoint=path, **settings)
    with pytest.raises(KeyboardInterrupt):
        stopped.fit(rows)
    assert stopped.n_iter_ == 3 and not stopped.converged_ and "stopped before its end" in stopped.summary()
    assert_allclose(stopped.score_samples(rows).sum(), stopped.history_[-1])

    resumed = Mixture(inference=EM(0, 2, accelerate=False), checkpoint=path, **settings).fit(rows)
    unbroken = Mixture(inference=EM(0, 5, accelerate=False), **settings).fit(rows)
    assert_allclose(resumed.covariances_, unbroken.covariances_, 1e-12)
    assert_array_equal(load(path).means_, resumed.means_)
    with pytest.raises(ValueError, match="checkpoint .* is of another component"):
        Mixture(Gaussian(), 2, checkpoint=path).fit(rows)


def test_a_crash_leaves_a_checkpoint(tmp_path, monkeypatch):
    monkeypatch.setattr(Interrupted, "error", MemoryError)
    with pytest.raises(MemoryError):
        Mixture(None, 3, init=TRUTH, inference=Interrupted(0, 9), checkpoint=tmp_path / "c.mixmod").fit(X)
    assert adjusted_rand_score(load(tmp_path / "c.mixmod").predict(X), TRUTH) > 0.95


def test_warm_start_carries_on():
    rows, start = blobs(300, 2, 2, gap=0.3)
    twice = (
        Mixture(None, 2, init=start, inference=EM(0, 2, accelerate=False), warm_start=True)
        .fit(rows)
        .fit(rows)
    )
    once = Mixture(None, 2, init=start, inference=EM(0, 4, accelerate=False)).fit(rows)
    assert_allclose(twice.means_, once.means_, 1e-12)
