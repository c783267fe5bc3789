import threading
import time
import warnings

import joblib
import numpy as np
import pandas as pd
import pytest
from synthetic import blobs

from mixmod import MixmodWarning, Mixture, load
from mixmod._core.data.parallel import spread
from mixmod._core.data.sources import as_table
from mixmod.inference import Search, bootstrap
from mixmod.models import Gaussian

TABLE = as_table(np.arange(6.0).reshape(3, 2))


def chatty(table, item):
    warnings.warn(f"before {item}", stacklevel=1)
    time.sleep(0.02)  # Lets a worker's other thread in.
    warnings.warn(f"after {item}", RuntimeWarning, stacklevel=1)
    if item < 0:
        raise KeyError(item)
    return table.source.sum() * item, threading.get_ident()


def check_outcomes(outcomes):
    assert [outcome.value[0] for outcome in outcomes] == [15 * item for item in range(6)]
    for item, outcome in enumerate(outcomes):
        assert outcome.warnings == [(f"before {item}", UserWarning), (f"after {item}", RuntimeWarning)]


def search_and_bootstrap(X, component, **options):
    """Also gives a warning that only the process that fits can have seen."""
    with pytest.warns(MixmodWarning, match="constant or collinear") as caught:
        search = Search(
            Mixture(component, n_init=1, random_state=0), {"n_components": [1, 2]}, **options
        ).fit(X)
    draws = bootstrap(search.best_, X, n_draws=26, **options).draws_
    return search, draws["means"], [str(warning.message) for warning in caught]


def assert_same(found, expected):
    pd.testing.assert_frame_equal(found[0].results_, expected[0].results_)
    np.testing.assert_allclose(found[1], expected[1], atol=1e-8)
    assert found[2] == expected[2]


@pytest.fixture(scope="module")
def X():
    return np.column_stack([blobs(60, 2)[0], np.ones(60)])


@pytest.fixture(scope="module")
def in_turn(X):
    return search_and_bootstrap(X, Gaussian("diag"))


@pytest.fixture
def client(request):
    distributed = pytest.importorskip("distributed")
    options = {
        "processes": False,
        "host": "127.0.0.1",
        "protocol": "tcp://",
        "dashboard_address": "127.0.0.1:0",
    }
    with distributed.Client(
        n_workers=1, threads_per_worker=getattr(request, "param", 2), **options
    ) as client:
        yield client


def test_warnings_are_held_whatever_the_filters():
    with warnings.catch_warnings(action="error"):
        check_outcomes(list(spread(chatty, TABLE, range(6))))
        with pytest.raises(UserWarning):
            warnings.warn("the filter is back", stacklevel=1)


@pytest.mark.parametrize("n_jobs", [0, 1.5, "all", True])
def test_bad_n_jobs(n_jobs):
    with pytest.raises(ValueError, match="n_jobs must be"):
        list(spread(chatty, TABLE, [1], n_jobs=n_jobs))


def test_processes_give_the_same_results_even_for_a_local_class(X, in_turn, tmp_path):
    class Local(Gaussian):
        purpose = "to be pickled by value, as in a notebook"

    found = search_and_bootstrap(X, Local("diag"), n_jobs=2)
    assert_same(found, in_turn)
    found[0].save(tmp_path / "search.mixmod")
    assert type(load(tmp_path / "search.mixmod").best_.component) is Local


@pytest.mark.parametrize("backend", ["multiprocessing", "threading"])
def test_other_joblib_backends_give_the_same_results(X, in_turn, backend):
    with joblib.parallel_config(backend):
        assert_same(search_and_bootstrap(X, Gaussian("diag"), n_jobs=2), in_turn)


@pytest.mark.parametrize("client", [1], indirect=True)
def test_a_task_on_the_only_thread_of_a_cluster_does_not_wait_for_itself(X, in_turn, client):
    assert_same(client.submit(search_and_bootstrap, X, Gaussian("diag")).result(timeout=60), in_turn)


def test_a_dask_client_gives_the_same_results(X, in_turn, client, tmp_path):
    outcomes = list(spread(chatty, TABLE, range(6)))
    check_outcomes(outcomes)
    assert threading.get_ident() not in {outcome.value[1] for outcome in outcomes}
    assert_same(search_and_bootstrap(X, Gaussian("diag")), in_turn)
    with pytest.raises(KeyError):
        list(spread(chatty, TABLE, [1, -1]))
    on_disk = np.lib.format.open_memmap(tmp_path / "rows.npy", "w+", float, (3, 2))
    assert {each.value[1] for each in spread(chatty, as_table(on_disk), [1, 2])} == {threading.get_ident()}


def test_rows_on_dask_are_searched_in_turn(X, in_turn):
    lazy = pytest.importorskip("dask.array").from_array(X, (30, -1))
    assert_same(search_and_bootstrap(lazy, Gaussian("diag"), n_jobs=2), in_turn)
