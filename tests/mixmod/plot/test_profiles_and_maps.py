import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from pictures import drawn_texts, note_of, penguins

from mixmod import plot


@pytest.mark.parametrize("from_rows", [False, True])
def test_profiles_are_standardised_group_means(from_rows, ax):
    frame, mixture = penguins()
    plot.profiles(mixture, frame if from_rows else None, ax=ax)
    order = [label.get_text() for label in ax.get_yticklabels()]
    dots = np.array([line.get_xdata() for line in ax.lines[1:]])
    for label, cells in (
        ("body_mass_g", frame["body_mass_g"]),
        ("island: P('Dream')", frame["island"] == "Dream"),
    ):
        expected = (cells.groupby(mixture.labels_).mean() - cells.mean()) / cells.std()
        np.testing.assert_allclose(dots[:, order.index(label)], expected, atol=0.04)
    assert order[0] == "flipper_length_mm" and order[-1].startswith("sex")


def test_profiles_say_when_they_leave_columns_out(ax):
    plot.profiles(penguins()[1], max_quantities=2, ax=ax)
    assert len(ax.get_yticks()) == 2 and "2 of 9" in note_of(ax)


def pieces(line):
    """The first and last position of each unbroken stretch."""
    x, y = line.get_xdata(), line.get_ydata()
    runs = np.ma.clump_unmasked(np.ma.masked_invalid(y))
    return [(x[run.start], x[run.stop - 1]) for run in runs]


def test_a_spectrum_breaks_at_absent_bands_but_not_where_the_spacing_changes(ax):
    wavelengths = np.r_[400:700:3, 700:1000:10, 1010:1300:10, 1500:1800:10].astype(float)
    wavelengths = np.random.default_rng(0).permutation(wavelengths)
    plot.spectra([np.where(wavelengths == 1600, np.nan, wavelengths)], wavelengths, ax=ax)
    assert pieces(ax.lines[0]) == [(400, 990), (1010, 1290), (1500, 1590), (1610, 1790)]
    x, y = ax.lines[0].get_xydata().T
    np.testing.assert_array_equal(x[~np.isnan(y)], y[~np.isnan(y)])


def test_broad_bands_and_dates_are_joined_however_far_apart(ax):
    plot.spectra(np.ones((1, 6)), [485, 560, 660, 830, 1650, 2215], ax=ax)
    other = ax.figure.add_subplot()
    cloudy = np.where(np.arange(30) == 9, np.nan, 1)
    plot.spectra([cloudy], pd.Timestamp("2020") + pd.to_timedelta(np.r_[:29, 200], "D"), ax=other)
    assert len(pieces(ax.lines[0])) == len(pieces(other.lines[0])) == 1
    assert other.get_xlabel() == "date"


def test_named_bands_are_written_on_the_axis(ax):
    plot.spectra(np.eye(3), ["_red", "$nir$", "swir"], spread=np.ones((3, 3)), ax=ax)
    assert {"_red", "$nir$", "swir"} <= set(drawn_texts(ax))


def test_a_rendered_map_has_each_clusters_colour_at_its_place(ax):
    labels = np.arange(-1, 29).reshape(5, 6)
    plot.label_map(labels, ax=ax)
    canvas = FigureCanvasAgg(ax.figure)
    canvas.draw()
    screen = np.asarray(canvas.buffer_rgba())[::-1, :, :3]
    expected = np.vstack([plot.colours(29), [1, 1, 1]]) * 255
    for (line, sample), label in np.ndenumerate(labels):
        x, y = ax.transData.transform((sample, line)).astype(int)
        np.testing.assert_allclose(screen[y, x], expected[label], atol=0.5)


def test_a_huge_map_is_thinned_and_keeps_its_coordinates(ax):
    plot.uncertainty_map(np.broadcast_to(np.float32(0.1), (100_000, 20_000)), n_clusters=4, ax=ax)
    image = ax.images[0]
    assert image.get_array().shape == (1000, 200) and image.get_clim() == (0, 0.75)
    assert ax.get_ylim() == (99_999.5, -0.5) and "one pixel in 100" in note_of(ax)


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda ax: plot.label_map([0, 1], ax=ax), "lines by samples"),
        (lambda ax: plot.label_map([[0, 3]], n_clusters=3, ax=ax), "from 0 to 2.*not 3"),
        (lambda ax: plot.label_map([[0, 0.5]], ax=ax), "not 0.5"),
        (lambda ax: plot.uncertainty_map([[0, 7]], ax=ax), "from 0 to 1"),
        (lambda ax: plot.spectra(np.ones((2, 3)), [1, 2], ax=ax), "3 bands but 2 wavelengths"),
        (lambda ax: plot.spectra(np.ones((2, 2)), [1, np.nan], ax=ax), "band 1 is not a finite"),
    ],
)
def test_a_mistake_is_named(draw, message, ax):
    with pytest.raises(ValueError, match=message):
        draw(ax)
