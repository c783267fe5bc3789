"""Passes that threads share."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from families import Gumbel
from synthetic import blobs
from threadpoolctl import threadpool_info, threadpool_limits

from mixmod import Mixture
from mixmod._core.threads import map_blocks, serial_for, share
from mixmod.inference import EM, SEM
from mixmod.models import FactorAnalyser, Gaussian, StudentT

X, TRUTH = blobs(12_000, 6, 3, gap=1, missing=0.05)


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


def fit(component, inference=None, rows=X):
    inference = inference or EM(0, 2)
    return Mixture(component, 3, inference=inference, init=TRUTH, block_size=1000, random_state=0).fit(rows)


def watched(kind, seen, failure=None):
    def scorer(self, parameters):
        score = kind.scorer(self, parameters)

        def noting(batch):
            seen.add((threading.get_ident(), torch.get_num_threads()))
            if failure and threading.current_thread() is not threading.main_thread():
                raise failure
            return score(batch)

        return noting

    return type(f"Watched{kind.__name__}", (kind,), {"scorer": scorer})()


@pytest.mark.parametrize(
    ("component", "inference"),
    [(StudentT(), None), (FactorAnalyser(1), None), (Gaussian("diag"), SEM(3, burn_in=0, n_draws=0))],
    ids=repr,
)
def test_threads_give_the_serial_fit_every_time(component, inference, two_threads):
    first, second = fit(component, inference), fit(component, inference)
    torch.set_num_threads(1)
    np.testing.assert_array_equal(first.means_, second.means_)
    np.testing.assert_allclose(first.means_, fit(component, inference).means_, rtol=1e-9)


def test_blocks_go_to_serial_threads_and_settings_are_put_back(two_threads):
    seen = set()
    with threadpool_limits(2, "blas"):
        before = threadpool_info()
        fit(watched(Gaussian, seen))
        Mixture(n_components=2).fit(X[:50])
        assert threadpool_info() == before
    assert {count for thread, count in seen if thread != threading.get_ident()} == {1}
    with ThreadPoolExecutor(1) as later:
        assert later.submit(torch.get_num_threads).result() == torch.get_num_threads() == 2


def test_a_component_without_additive_statistics_stays_in_the_callers_thread(two_threads):
    seen = set()
    fit(watched(Gumbel, seen), EM(0, 1, accelerate=False), np.nan_to_num(X))
    assert {thread for thread, _ in seen} == {threading.get_ident()}


def test_an_error_in_a_thread_reaches_the_caller(two_threads):
    with pytest.raises(KeyError, match="mine"):
        fit(watched(Gaussian, set(), KeyError("mine")))


def test_idle_cores_help_with_pieces_whose_results_keep_their_order(two_threads):
    both = threading.Barrier(2, timeout=60)
    assert share(lambda piece: (both.wait(), piece)[1], range(6)) == list(range(6))


def test_a_helpers_error_reaches_the_caller(two_threads):
    both = threading.Barrier(2, timeout=60)

    def fail_in_the_helper(_):
        both.wait()
        if threading.current_thread() is not threading.main_thread():
            raise KeyError("mine")

    with pytest.raises(KeyError, match="mine"):
        share(fail_in_the_helper, range(2))


def takers(_=None):
    """The threads, besides the caller's, that take some pieces."""
    return set(share(lambda _: time.sleep(0.002) or threading.get_ident(), range(8))) - {
        threading.get_ident()
    }


def test_no_help_comes_once_the_cores_are_taken(two_threads):
    assert list(map_blocks(takers, range(8), 8)) == [set()] * 8
    entered, done = threading.Event(), threading.Event()
    with ThreadPoolExecutor(1) as dask_thread:
        dask_thread.submit(share, lambda _: entered.set() or done.wait(60), [0])
        entered.wait(60)
        beside_another = takers()
        done.set()
    assert beside_another == set()
    torch.set_num_threads(1)  # As in a worker process of joblib or Dask.
    assert takers() == set()


def test_small_work_between_passes_is_serial(two_threads):
    for size, expected in ((100, 1), (10**6, 2)):
        with serial_for([torch.empty(size)]):
            assert torch.get_num_threads() == expected
    assert torch.get_num_threads() == 2
