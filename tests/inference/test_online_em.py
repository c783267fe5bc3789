import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from synthetic import blobs

from mixmod import Mixture, load
from mixmod.inference import CEM, OnlineEM
from mixmod.models import FactorAnalyser, Gaussian, StudentT

X, TRUTH = blobs(20_000, 4, 3, gap=2.0, missing=0.05)


@pytest.mark.parametrize("component", [Gaussian(), StudentT("VVI"), FactorAnalyser(1)], ids=repr)
def test_a_stream_nearly_reaches_the_batch_likelihood(component):
    rows, labels = Mixture(component, 3, init=TRUTH[:900], random_state=0).fit(X[:900]).sample(12_000)
    stream = Mixture(component, 3, init=labels[:200])
    first = stream.partial_fit(rows[:200]).score(rows)
    for batch in np.array_split(rows[200:], 30):
        stream.partial_fit(batch)
    best = Mixture(component, 3, init=labels).fit(rows).score(rows)
    assert best - stream.score(rows) < (best - first) / 10
    assert_array_equal(stream.labels_, stream.predict(batch))


def test_with_no_forgetting_one_cluster_is_the_exact_estimate():
    complete = blobs(900, 3, 1)[0] + 1e6
    stream = Mixture(inference=OnlineEM(decay=1))
    for batch in np.split(complete, [100, 101, 500]):
        stream.partial_fit(batch)
    assert_allclose(stream.means_[0], complete.mean(0), 1e-13)
    assert_allclose(stream.covariances_[0], np.cov(complete.T, bias=True), 1e-8)


def test_a_saved_fit_carries_on_where_it_stopped(tmp_path):
    stream = Mixture(FactorAnalyser(1), 3, init=TRUTH[:500]).fit(X[:500])
    stream.save(tmp_path / "stream.mixmod")
    resumed = load(tmp_path / "stream.mixmod").partial_fit(X[500:900])
    assert_array_equal(resumed.means_, stream.partial_fit(X[500:900]).means_)


def test_fit_is_not_misled_by_sorted_rows():
    order = np.argsort(TRUTH, kind="stable")
    online = Mixture(None, 3, inference=OnlineEM(batch_size=1000), n_init=2, random_state=0).fit(X[order])
    assert online.converged_
    assert_allclose(online.log_likelihood_, Mixture(None, 3, init=TRUTH).fit(X).log_likelihood_, 1e-5)


def test_refusals():
    with pytest.raises(ValueError, match="partial_fit runs OnlineEM, not CEM"):
        Mixture(inference=CEM()).partial_fit(X)
    with pytest.raises(ValueError, match="decay must be a number from 0.5 to 1"):
        Mixture(inference=OnlineEM(decay=0.1)).fit(X)
