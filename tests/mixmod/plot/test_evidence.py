import numpy as np
import pytest
from pictures import drawn_texts, fit_by, note_of, penguins, two_groups
from scipy import stats

from mixmod import plot


def test_history_is_drawn_by_iteration(ax):
    mixture = fit_by("SEM")
    plot.history(mixture, skip=2, ax=ax)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), mixture.history_[2:])
    assert ax.lines[0].get_xdata()[0] == 3


def test_chains_follow_one_quantity_in_each_clusters_colour(ax):
    mixture = fit_by("SEM")
    plot.chains(mixture, "sd", "_b", ax=ax)
    assert len(ax.lines) == 2 and "sd of _b" in drawn_texts(ax)
    for k, line in enumerate(ax.lines):
        np.testing.assert_allclose(line.get_ydata() ** 2, mixture.chain_["covariances"][:, k, 1, 1])
        np.testing.assert_array_equal(line.get_color(), plot.colours(2)[k])


def test_criteria_ring_the_winner_and_count_what_failed(ax):
    search, X = fit_by("Search"), two_groups()
    plot.criteria(search, ax=ax)
    *lines, ring = ax.lines
    np.testing.assert_allclose(ring.get_xydata(), [[2, search.best_.bic(X)]])
    one = -2 * stats.multivariate_normal(X.mean(), X.cov(ddof=0)).logpdf(X).sum() + 5 * np.log(len(X))
    names = [text.get_text() for text in ax.get_legend().get_texts()]
    x, y = lines[names.index("Gaussian(VVV)")].get_xydata().T
    assert list(x) == [1, 2, 3, 999] and y[0] == pytest.approx(one) and np.isnan(y[3])
    assert "2 failed" in note_of(ax)


def test_criteria_can_run_along_components(ax):
    plot.criteria(fit_by("Search"), along="component", criterion="aic", ax=ax)
    assert [label.get_text() for label in ax.get_xticklabels()] == ["Gaussian(VVV)", "Gaussian(EII)"]
    assert ax.get_ylabel().startswith("AIC")


def inner_bars(ax):
    """The edges and the areas of the bins that have two bounds."""
    bars = list(ax.containers[0])
    return [bar.get_x() for bar in bars[1:]], [bar.get_width() * bar.get_height() for bar in bars[1:-1]]


def test_the_first_split_shows_all_rows_against_one_gaussian(ax):
    plot.splits(fit_by("Splitting"), round=0, ax=ax)
    cells = two_groups()[ax.get_xlabel().replace("\\", "")]
    edges, areas = inner_bars(ax)
    np.testing.assert_allclose(areas, np.histogram(cells, edges)[0], atol=1.01)
    heights, all_edges, _ = ax.patches[-1].get_data()
    expected = len(cells) * np.diff(stats.norm(cells.mean(), cells.std(ddof=0)).cdf(edges))
    np.testing.assert_allclose((heights * np.diff(all_edges))[1:-1], expected, rtol=0.02)


def test_a_clusters_histogram_counts_its_own_rows(ax):
    mixture, X = fit_by("Splitting"), two_groups()
    plot.histogram(mixture, 1, "_b", ax=ax)
    edges, areas = inner_bars(ax)
    counts = np.histogram(X["_b"], edges, weights=mixture.predict_proba(X)[:, 1])[0]
    np.testing.assert_allclose(areas, counts, atol=1.01)
    np.testing.assert_allclose(ax.containers[0][1].get_facecolor()[:3], plot.colours(2)[1])


def test_the_course_of_splitting_numbers_the_clusters(ax):
    plot.splits(fit_by("Splitting"), ax=ax)
    assert [text.get_text() for text in ax.texts] == ["1", "2"]


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda ax: plot.chains(penguins()[1], ax=ax), "EM gives no draws"),
        (lambda ax: plot.chains(fit_by("SEM"), "mean", ax=ax), "belongs to a column"),
        (lambda ax: plot.chains(fit_by("SEM"), "mode", "_b", ax=ax), "there are 'mean', 'sd'"),
        (lambda ax: plot.criteria(penguins()[1], ax=ax), "needs a fitted Search"),
        (lambda ax: plot.criteria(fit_by("Search"), along="q", ax=ax), "a key of the grid"),
        (lambda ax: plot.splits(penguins()[1], ax=ax), "needs a fit by Splitting"),
        (lambda ax: plot.splits(fit_by("Splitting"), round=9, ax=ax), "tried a split"),
        (lambda ax: plot.histogram(fit_by("Splitting"), 2, ax=ax), "from 0 to 1"),
        (lambda ax: plot.density(fit_by("Consensus"), ax=ax), "not Consensus"),
    ],
)
def test_a_mistake_is_named(draw, message, ax):
    with pytest.raises((ValueError, TypeError), match=message):
        draw(ax)
