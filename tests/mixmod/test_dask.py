"""Fits on a real cluster of worker processes, on loopback."""

import contextvars
import gc
import os

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from synthetic import blobs

from mixmod import MixmodWarning, Mixture, load
from mixmod._core.data.dask_table import sent_to_cluster
from mixmod._core.data.table import SEND_TO_CLUSTER
from mixmod.inference import AECM, EM, OnlineEM
from mixmod.models import FactorAnalyser, Gaussian, SpatialMedian, StudentT

da = pytest.importorskip("dask.array")
dd = pytest.importorskip("dask.dataframe")
distributed = pytest.importorskip("distributed")
xr = pytest.importorskip("xarray")

pytestmark = pytest.mark.xdist_group("dask")

X, TRUTH = blobs(12_000, 4, 3, gap=2.0, missing=0.05)


@pytest.fixture(scope="module")
def client():
    settings = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": "127.0.0.1:0"}
    settings["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **settings) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def assert_same_fit(spread, local):
    assert_allclose(spread.log_likelihood_, local.log_likelihood_, 1e-8)
    assert_allclose(spread.weights_, local.weights_, 1e-8)
    for name, value in local.parameters_.items():
        assert_allclose(spread.parameters_[name], value, 1e-8, 1e-10)
    assert_array_equal(np.asarray(spread.labels_).ravel(), local.labels_)


@pytest.mark.parametrize(
    ("component", "algorithm"),
    [
        (Gaussian(), None),
        (StudentT("VVI"), EM(0, 2)),
        (FactorAnalyser(1), AECM(0, 3, accelerate=False)),
        (SpatialMedian(), None),
    ],
)
def test_an_array_fits_as_in_memory(client, component, algorithm):
    def mixture():
        return Mixture(component, 3, inference=algorithm, n_init=2, random_state=0)

    assert_same_fit(mixture().fit(da.from_array(X, (3500, 2))), mixture().fit(X))


def test_weights_labels_and_a_partition(client, tmp_path):
    rng = np.random.default_rng(0)
    marks = {
        "sample_weight": rng.integers(3, size=len(X)),
        "labels": np.where(rng.random(len(X)) < 0.1, TRUTH, -1),
    }
    rows = da.from_array(X, (5000, -1))
    spread, local = (
        Mixture(None, 3, init=TRUTH, inference=EM(0, 1)).fit(each, **marks) for each in (rows, X)
    )
    assert_same_fit(spread, local)
    for method in ("predict", "predict_proba", "score_samples", "impute"):
        lazy = getattr(spread, method)(rows)
        assert isinstance(lazy, da.Array)
        assert_allclose(lazy.compute(), getattr(local, method)(X), 1e-7, 1e-10)
    assert_allclose(spread.bic(rows), local.bic(X), 1e-8)
    spread.save(tmp_path / "model.mixmod")
    assert_array_equal(load(tmp_path / "model.mixmod").predict(X), local.predict(X))


def test_a_mixed_frame(client):
    frame = pd.DataFrame(X, columns=list("abcd")).assign(kind=np.array(["u", "v", "w"])[np.roll(TRUTH, 3)])
    frame.loc[::7, "kind"] = None
    rows = dd.from_pandas(frame, npartitions=3)
    spread, local = (
        Mixture(None, 3, inference=EM(0, 1), n_init=1, random_state=0).fit(each) for each in (rows, frame)
    )
    assert_same_fit(spread, local)
    filled, expected = spread.impute(rows).compute(), local.impute(frame)
    assert filled["kind"].tolist() == expected["kind"].tolist()
    assert_allclose(filled[list("abcd")], expected[list("abcd")], 1e-7)
    with pytest.warns(MixmodWarning, match="'new'"):
        spread.predict(rows.assign(kind="new"))


def test_local_rows_and_files_can_be_sent_to_the_cluster(client, tmp_path):
    np.save(tmp_path / "rows.npy", X)
    local = Mixture(None, 3, init=TRUTH, inference=EM(0, 1)).fit(X)
    for rows in (
        X,
        np.load(tmp_path / "rows.npy", mmap_mode="r"),
        pd.DataFrame(X, index=np.arange(len(X))[::-1]),
    ):
        context = contextvars.copy_context()
        context.run(SEND_TO_CLUSTER.set, sent_to_cluster)
        with distributed.get_task_stream(client) as stream:
            spread = context.run(clone(local).fit, rows)
        assert len({task["worker"] for task in stream.data}) == 2
        assert isinstance(spread.labels_, np.ndarray)
        assert_same_fit(spread, local)


def test_lazy_results_outlive_the_persisted_input(client):
    local = Mixture(None, 3, init=TRUTH, inference=EM(0, 1)).fit(X)
    marks = np.where(np.arange(len(X)) < 50, 1, -1)
    lazy = local.predict(da.from_array(X, (5000, -1)).persist(), labels=marks)
    gc.collect()
    client.submit(int).result()
    assert_array_equal(lazy, local.predict(X, labels=marks))


@pytest.mark.timeout(60)
def test_no_worker_pickles_a_model_that_a_task_may_be_changing(client):
    """A failure there does not raise: it leaves the worker that asked for the model waiting for ever."""
    home = os.getpid()

    class Homely(Gaussian):
        def __getstate__(self):
            assert os.getpid() == home
            return dict(vars(self))

    local = Mixture(Homely(), 3, init=TRUTH, inference=EM(0, 1)).fit(X)
    assert_array_equal(local.predict(da.from_array(X, (1000, -1)).persist()), local.labels_)


def test_a_cube_keeps_its_grid(client):
    cube = xr.DataArray(
        X.T.reshape(4, 100, 120), dims=("band", "y", "x"), coords={"y": np.arange(100) * 10.0}
    )
    settings = {"n_components": 3, "init": TRUTH, "inference": EM(0, 1)}
    spread, local = (
        Mixture(**settings).fit(cube.chunk({"y": 50, "x": 60, "band": 1})),
        Mixture(**settings).fit(X),
    )
    assert_same_fit(spread, local)
    labels = spread.predict(cube.chunk({"y": 50}))
    assert labels.dims == ("y", "x")
    assert_array_equal(labels["y"], cube["y"])
    assert_array_equal(labels, local.labels_.reshape(100, 120))
    filled = spread.impute(cube)
    assert filled.dims == cube.dims
    assert_allclose(filled.to_numpy().reshape(4, -1).T, local.impute(X), 1e-7)
    assert spread.predict_proba(cube.to_dataset("band")).shape == (100, 120, 3)


def test_only_the_sample_for_the_starts_reaches_the_client(client, monkeypatch):
    from mixmod._core.data import dask_data

    gathered, gather = [], dask_data.gather_rows
    monkeypatch.setattr(
        dask_data, "gather_rows", lambda parts, rows: gathered.append(len(rows)) or gather(parts, rows)
    )
    rows = da.random.default_rng(0).normal(size=(200_000, 2), chunks=(100_000, 2))
    assert_allclose(Mixture().fit(rows).means_[0], rows.mean(0).compute(), atol=1e-12)
    assert 0 < sum(gathered) <= 10_001


def test_errors_name_the_row_in_the_whole(client):
    spoiled = X.copy()
    spoiled[11_000, 2] = np.inf
    with pytest.raises(ValueError, match="column 2 is inf in row 11000"):
        Mixture().fit(da.from_array(spoiled, (5000, -1)))
    with pytest.raises(ValueError, match="Dask workers idle"):
        Mixture(inference=OnlineEM()).fit(da.from_array(X))


def test_losing_a_worker_mid_fit_changes_nothing(client):
    class Unlucky(EM):
        steps = 0

        def step(self, problem, state):
            Unlucky.steps += 1
            if Unlucky.steps == 2:
                held = client.has_what()
                lost.append(max(held, key=lambda worker: len(held[worker])))
                assert held[lost[0]], "the lost worker should hold some of the data"
                client.run(
                    lambda dask_worker: dask_worker.loop.add_callback(exit_now),
                    workers=lost,
                    on_error="ignore",
                )
            return super().step(problem, state)

    def exit_now():
        import os

        os._exit(1)

    lost = []
    settings = {"n_components": 3, "init": TRUTH}
    spread = Mixture(inference=Unlucky(0, 4, accelerate=False), **settings).fit(da.from_array(X, (2000, -1)))
    assert lost[0] not in client.nthreads()
    assert_same_fit(spread, Mixture(inference=EM(0, 4, accelerate=False), **settings).fit(X))
