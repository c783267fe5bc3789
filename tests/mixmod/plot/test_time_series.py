import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from processes import TIMES, series

from mixmod import Mixture
from mixmod.inference import EM
from mixmod.models import GaussianProcess
from mixmod.plot import colours
from mixmod.plot._series import time_series

X, _, CLUSTERS = series(40, missing=0.3)


@pytest.fixture(scope="module")
def mixture():
    dates = np.datetime64("2020-01-01") + TIMES.astype("timedelta64[D]")
    return Mixture(GaussianProcess(dates, bands=["$ndvi"]), 2, init=CLUSTERS, inference=EM(0, 1)).fit(X)


def test_clusters_have_their_means_and_colours(mixture):
    ax = Figure().subplots()
    assert time_series(mixture, band="$ndvi", ax=ax) is ax
    assert_allclose([line.get_ydata()[[0, -1]] for line in ax.lines], mixture.means_[:, [0, -1]])
    assert_allclose([line.get_color() for line in ax.lines], colours(2))
    assert ax.get_ylabel() == r"\$ndvi"


def test_a_row_shows_its_observations_in_its_cluster_colour(mixture):
    ax, seen = time_series(mixture, X[1:2], ax=Figure().subplots()), ~np.isnan(X[1])
    days = (np.datetime64("2020-01-01") - np.datetime64("1970-01-01")).astype(float) + TIMES
    assert_allclose(ax.collections[-1].get_offsets(), np.column_stack([days, X[1]])[seen])
    assert_allclose(ax.lines[0].get_color(), colours(2)[1])


def test_mistakes_are_named(mixture):
    with pytest.raises(ValueError, match="no band 'red'"):
        time_series(mixture, band="red")
    with pytest.raises(ValueError, match="up to 20 rows"):
        time_series(mixture, X)
