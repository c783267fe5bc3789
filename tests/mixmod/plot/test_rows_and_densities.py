import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from pictures import AWKWARD, AWKWARD_LEVEL, drawn_texts, note_of, penguins
from scipy import stats

from mixmod import Component, Mixture, plot
from mixmod.models import Gamma, Gaussian, Poisson, StudentT


def blobs(n_rows=600, n_columns=3):
    rng = np.random.default_rng(0)
    mixing = rng.normal(size=(n_columns, n_columns))
    return rng.standard_t(5, (n_rows, n_columns)) @ mixing + 12 * (np.arange(n_rows) % 2)[:, None]


def fitted(component, X):
    return Mixture(component, 2, init=np.arange(len(X)) % 2).fit(X)


class Spheres(Component):
    """Written by a user: no missing cells, no covariances, and no way to sample."""

    def log_density(self, parameters, x):
        return torch.distributions.Normal(parameters["centres"], 1.0).log_prob(x[:, None]).sum(2)

    def estimate(self, x, weights, previous):
        return {"centres": weights.T @ x / weights.sum(0)[:, None]}


class SampledSpheres(Spheres):
    def sample(self, parameters, labels, rng):
        centres = parameters["centres"][labels].numpy()
        return centres + rng.normal(size=centres.shape)


@pytest.mark.parametrize("component", [Gaussian(), StudentT(df=3)])
def test_an_ellipse_is_the_exact_contour_of_its_level(component, ax):
    X = blobs() * [1e-4, 1, 1e5]
    mixture = fitted(component, X)
    assert plot.clusters(mixture, X, columns=[0, 2], level=0.9, ax=ax) is ax
    exact = 2 * stats.f(2, 3).ppf(0.9) if isinstance(component, StudentT) else stats.chi2(2).ppf(0.9)
    for line, mean, covariance in zip(ax.lines, mixture.means_, mixture.covariances_, strict=True):
        deviations = line.get_xydata() - mean[::2]
        squared = (deviations @ np.linalg.inv(covariance[::2, ::2]) * deviations).sum(1)
        np.testing.assert_allclose(np.sqrt(squared), np.sqrt(exact), rtol=0.04)


def test_without_a_sampler_an_ellipse_holds_its_share_of_the_rows(ax):
    from matplotlib.path import Path

    X = blobs(n_columns=2)
    mixture = fitted(Spheres(), X)
    plot.clusters(mixture, X, level=0.8, ax=ax)
    inside = Path(ax.lines[1].get_xydata()).contains_points(X[mixture.labels_ == 1])
    assert inside.mean() == pytest.approx(0.8, abs=0.01)


def test_every_row_is_drawn_in_its_colour_or_counted(ax):
    X = blobs(n_columns=2) + 1000
    X[:5, 0] = X[3:10, 1] = np.nan
    mixture = fitted(Gaussian(), X)
    plot.clusters(mixture, X, ax=ax)
    points = np.asarray(ax.collections[0].get_offsets())
    assert [len(drawn.get_offsets()) for drawn in ax.collections] == [590, 5, 3]
    np.testing.assert_allclose(
        ax.collections[0].get_facecolor()[:, :3], plot.colours(2)[mixture.predict(points)]
    )
    assert "8 without one cell (ticks), 2 without either cell" in note_of(ax)
    assert min(ax.get_xlim() + ax.get_ylim()) > 900


def test_of_very_many_rows_only_a_sample_is_read(ax):
    X = blobs()

    class Billion:
        shape, dtype = (10**9, 3), X.dtype

        def __getitem__(self, rows):
            return X[rows % len(X)]

    plot.clusters(fitted(Gaussian(), X), Billion(), max_rows=500, ax=ax)
    assert len(ax.collections[0].get_offsets()) == 500
    assert "500 of 1,000,000,000 rows" in note_of(ax)


def test_the_default_columns_pass_over_noise_and_repeats(ax):
    rng = np.random.default_rng(0)
    labels, noise = np.arange(900) % 3, rng.normal(size=(3, 900))
    first = 20 * (labels == 0) + noise[0]
    frame = pd.DataFrame(
        {
            "noise": noise[1],
            "first": first,
            "repeat": first + noise[1],
            "second": 6 * (labels == 1) + noise[2],
        }
    )
    plot.clusters(Mixture(Gaussian("diag"), 3, init=labels).fit(frame), frame, ax=ax)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("first", "second")


@pytest.mark.parametrize("family", ["t", "poisson", "gamma", "user"])
def test_curves_are_the_weighted_marginal_densities(family, ax):
    rng, size = np.random.default_rng(0), np.where(np.arange(400) % 2, 9.0, 2.0)[:, None] * np.ones(3)
    component, X, exact = {
        "t": (
            StudentT(),
            blobs(),
            lambda p, k: stats.t(p["df"][k], p["means"][k, 1], p["covariances"][k, 1, 1] ** 0.5).pdf,
        ),
        "poisson": (Poisson(), rng.poisson(size), lambda p, k: stats.poisson(p["rates"][k, 1]).pmf),
        "gamma": (
            Gamma(),
            rng.gamma(size),
            lambda p, k: stats.gamma(p["shapes"][k, 1], scale=p["scales"][k, 1]).pdf,
        ),
        "user": (SampledSpheres(), rng.normal(size), lambda p, k: stats.norm(p["centres"][k, 1]).pdf),
    }[family]
    mixture = fitted(component, X)
    plot.density(mixture, X, columns=1, ax=ax)
    total, *parts = ax.lines
    for k, line in enumerate(parts):
        expected = mixture.weights_[k] * exact(mixture.parameters_, k)(line.get_xdata())
        np.testing.assert_allclose(line.get_ydata(), expected, atol=0.01 if family == "user" else 1e-9)
    np.testing.assert_allclose(total.get_ydata(), parts[0].get_ydata() + parts[1].get_ydata())
    heights, edges, _ = ax.patches[0].get_data()
    assert heights @ np.diff(edges) == pytest.approx(1, abs=0.01)


def test_a_contour_holds_the_share_written_on_it(ax):
    X = np.random.default_rng(0).normal(size=(2000, 3)) * [1, 5, 50]
    mixture = Mixture(Gaussian()).fit(X)
    plot.density(mixture, columns=[0, 2], ax=ax)
    peak = stats.multivariate_normal(cov=mixture.covariances_[0][::2, ::2]).pdf([0, 0])
    np.testing.assert_allclose(1 - ax.collections[0].levels / peak, [0.95, 0.8, 0.5, 0.25], atol=0.005)


def test_bars_add_up_to_the_shares_of_the_levels(ax):
    frame, mixture = penguins()
    plot.density(mixture, columns="island", ax=ax)
    heights = np.reshape([bar.get_height() for bar in ax.patches], (3, 3)).sum(0)
    np.testing.assert_allclose(heights, frame["island"].value_counts(normalize=True).sort_index(), atol=1e-3)


def test_names_are_drawn_as_they_are_spelt(ax):
    frame, mixture = penguins(awkward=True)
    first, second, island = AWKWARD.values()
    names = {"cluster_names": ["_low", "$1 to $2", r"a\$b"]}
    axes = ax.figure.subplots(3)
    plot.clusters(mixture, frame[frame.columns[::-1]], columns=[first, second], ax=axes[0], **names)
    plot.density(mixture, frame, columns=island, ax=axes[1])
    plot.profiles(mixture, ax=axes[2])
    texts = drawn_texts(ax)
    assert {"0: _low", "1: $1 to $2", r"2: a\$b", island, AWKWARD_LEVEL} <= set(texts)
    assert texts.count(first) == texts.count(second) == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"columns": ["island", "body_mass_g"]}, "'island' is categorical"),
        ({"columns": ["wing", "body_mass_g"]}, "no column 'wing'"),
        ({"columns": "body_mass_g"}, "list of two"),
        ({"columns": [1, 1]}, "two different"),
        ({"labels": [0, 1]}, "each of the 344 rows"),
        ({"cluster_names": ["one"]}, "3 names"),
        ({"level": 95}, "level must be"),
    ],
)
def test_a_mistake_is_named(arguments, message, ax):
    frame, mixture = penguins()
    with pytest.raises(ValueError, match=message):
        plot.clusters(mixture, frame, ax=ax, **arguments)


def test_matplotlib_is_imported_late_and_left_as_it_was(tmp_path):
    script = """
import sys
import numpy as np
from mixmod import Mixture, plot
from mixmod.report import write_report
X = np.random.default_rng(0).normal(size=(50, 2))
mixture = Mixture().fit(X)
mixture.summary(), plot.colours(3)
assert "matplotlib" not in sys.modules
import matplotlib
matplotlib.use("pdf")
matplotlib.rcParams["font.size"] = 17
before = dict(matplotlib.rcParams)
write_report(sys.argv[1], mixture, X)
assert "matplotlib.pyplot" not in sys.modules
assert plot.clusters(mixture, X) is not plot.density(mixture, X)
assert dict(matplotlib.rcParams) == before
"""
    run = subprocess.run(
        [sys.executable, "-c", script, tmp_path / "report.html"],
        capture_output=True,
        text=True,
        encoding="utf-8",
    )
    assert run.returncode == 0, run.stderr


def test_a_title_stands_clear_of_the_latest_note(ax):
    frame, mixture = penguins()
    plot.clusters(mixture, frame, ax=ax)
    plot.clusters(mixture, frame, level=0.5, ax=ax)
    title = ax.set_title("a title that is long enough to reach the note on the right")
    ax.figure.draw_without_rendering()
    assert "50%" in note_of(ax)
    assert title.get_window_extent().y0 >= ax.child_axes[0].xaxis.label.get_window_extent().y1
