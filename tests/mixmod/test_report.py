import base64
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from affine import Affine
from pictures import AWKWARD, AWKWARD_LEVEL, fit_by, penguins, svg_texts, two_groups
from PIL import Image

from mixmod import Mixture, plot
from mixmod.images import default_mixture
from mixmod.io import Raster, Series
from mixmod.report import write_report
from mixmod.report._area import pixel_areas
from mixmod.report._findings import Curves, Findings, MapPreview, Tally, map_step
from mixmod.report._maps import write_pictures
from mixmod.report._page import write_page


class Page(HTMLParser):
    """A report as a browser would read it."""

    def __init__(self, folder, fit, *data, **arguments):
        super().__init__()
        self.tags, self.links, self.texts, self.drawn = set(), [], [], []
        write = write_page if isinstance(fit, Findings) else write_report
        write(folder / "report.html", fit, *data, **arguments)
        self.feed((folder / "report.html").read_text(encoding="utf-8"))
        self.text = " ".join(self.texts)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]
        if tag == "img":
            self.drawn += svg_texts(base64.b64decode(dict(attributes)["src"].partition(",")[2]))

    def handle_data(self, data):
        self.texts += [data.strip()] if data.strip() else []


def test_a_tables_report_stands_alone_and_keeps_names_as_text(tmp_path):
    frame, mixture = penguins(awkward=True)
    found = Findings(mixture, frame, names=["<u>c", "_$d$", "長\x00さ"], facts=[("<u>f", "<u>g")])
    page = Page(tmp_path, found, "<u>t\udcff", ["<u>n", "<u>n"])
    assert not page.tags & {"script", "link", "u", "b", "i"}
    assert all(link.startswith(("#", "data:")) for link in page.links)
    assert {"<u>t?", "<u>f", "<u>g", "0: <u>c", *AWKWARD.values()} <= set(page.texts)
    assert {"0: <u>c", "1: _$d$", "2: 長 さ", AWKWARD_LEVEL, *AWKWARD.values()} <= set(page.drawn)
    assert page.texts.count("<u>n") == 1 and "Not drawn" not in page.text


def test_a_report_counts_the_rows_that_it_is_given(tmp_path):
    frame, mixture = penguins(awkward=True)
    page = Page(tmp_path, mixture, frame, cluster_names=["x", "y", "z"])
    assert "2: z" in page.texts
    with pytest.raises(ValueError, match="truth needs X to be the images"):
        write_report(tmp_path / "report.html", mixture, frame, truth=np.ones((2, 2)))
    sure = (mixture.predict_proba(frame).max(1) > 0.95).mean()
    assert f"Of 344 rows, {sure:.1%} are more than 95% sure" in page.text


def test_images_and_series_get_maps_and_curves(tmp_path):
    labels = np.arange(24).reshape(4, 6) % 3 - 1
    uncertainty = np.where(labels < 0, np.nan, 0.3 * labels)
    maps = [MapPreview("north", labels, uncertainty), MapPreview("wide", labels[:1], uncertainty[:1], step=7)]
    curves = [
        Curves(np.eye(2, 5), pd.date_range("2020", periods=5), value_label=band) for band in ("$red$", "nir")
    ]
    tally = Tally(2).add(labels, uncertainty)
    page = Page(tmp_path, Findings(fit_by("Consensus"), maps=maps, curves=curves, tally=tally), "")
    assert {"north", "wide"} <= set(page.texts) and "Not drawn" not in page.text
    assert {"$red$", "nir", "date", "one pixel in 7 each way"} <= set(page.drawn)
    assert "Of 16 pixels, 50.0% are more than 95% sure" in page.text and "lack of data: 8 pixels" in page.text


@pytest.mark.parametrize(
    ("method", "said", "drawn"),
    [
        ("Search", "n_components=999 is more than the rows", "BIC (lower is better)"),
        ("Splitting", "At the end, 0 of 4 tests fail", "numbers are clusters"),
        ("SEM", "from 20 draws of the parameters. So few cover at most 90.5%", "weight"),
    ],
)
def test_each_method_shows_its_evidence(method, said, drawn, tmp_path):
    page = Page(tmp_path, fit_by(method))
    assert said in page.text and drawn in page.drawn and "Not drawn" not in page.text
    if method == "SEM":
        table = fit_by(method).intervals().set_index(["column", "quantity", "cluster"])
        low, high = table.loc[("$a$", "mean", 1), ["lower", "upper"]]
        spans = [text.split(" to ") for text in page.texts if text.count(" ") == 2 and " to " in text]
        assert np.isclose(np.array(spans, float), [low, high], atol=0.001).all(1).any()


def test_a_picture_that_cannot_be_drawn_says_why(tmp_path):
    page = Page(tmp_path, Findings(Mixture().fit(two_groups()), curves=[Curves(np.ones((1, 3)), [1, 2])]), "")
    assert "Not drawn (there are 3 bands but 2 wavelengths)" in page.text


def test_a_failed_write_leaves_the_earlier_report(tmp_path, monkeypatch):
    path = tmp_path / "report.html"
    path.write_text("earlier", encoding="utf-8")

    def fill_the_disk(self, text, **_):
        self.write_bytes(text[:50].encode())
        raise OSError("no space left")

    monkeypatch.setattr(Path, "write_text", fill_the_disk)
    with pytest.raises(OSError, match="no space"):
        write_report(path, Mixture().fit(two_groups()))
    assert path.read_text(encoding="utf-8") == "earlier" and list(tmp_path.iterdir()) == [path]


def test_a_tally_in_blocks_equals_a_histogram_of_all():
    rng = np.random.default_rng(0)
    labels, uncertainty = rng.integers(-1, 3, 1000), rng.random(1000)
    tally = Tally(3).add(labels[:300], uncertainty[:300]).add(labels[300:], uncertainty[300:])
    expected = np.histogram2d(labels, uncertainty, [np.arange(4) - 0.5, np.linspace(0, 1, 21)])[0]
    np.testing.assert_array_equal(tally.counts, expected)
    np.testing.assert_allclose(tally.uncertainty, [uncertainty[labels == k].sum() for k in range(3)])
    assert tally.unlabelled == (labels < 0).sum()


def test_png_maps_show_each_cluster_in_its_share(tmp_path):
    labels = np.repeat([0, 1, 1, 2, 2, 2], 600).reshape(60, 60)
    preview = MapPreview("$tile$", labels, labels / 4, map_step(10_980, 10_980))
    write_pictures(tmp_path, preview, 3)
    pixels = np.asarray(Image.open(tmp_path / "$tile$_labels.png").convert("RGB"))
    areas = np.array([(pixels == np.rint(255 * colour)).all(2).sum() for colour in plot.colours(3)])
    np.testing.assert_allclose(areas / areas.sum(), [1 / 6, 2 / 6, 3 / 6], atol=0.01)
    assert preview.step == 11 and Image.open(tmp_path / "$tile$_uncertainty.png").format == "PNG"


def test_neither_map_is_written_if_one_fails(tmp_path):
    preview = MapPreview("tile", np.zeros((2, 2), int), np.full((2, 2), 9.0))
    with pytest.raises(ValueError, match="uncertainty must be"):
        write_pictures(tmp_path, preview, 1)
    assert not list(tmp_path.iterdir())


def test_a_report_of_images_scores_the_unmarked_truth_and_keeps_names_as_text(tmp_path):
    truth = np.repeat([[3] * 8 + [7] * 8], 12, axis=0)
    cube = np.random.default_rng(0).normal(size=(12, 16, 4)) + 4 * truth[..., None] * [1, -1, 0, 2]
    marks = truth * (np.arange(12)[:, None] < 4)
    model = default_mixture(cube, marks=marks, random_state=0).fit(cube, marks=marks)
    model.names_, truth[-1] = ["<b>oats", "$rye$"], 9
    page = Page(tmp_path, model, cube, marks=marks, truth=truth)
    assert "The map is right on 87.5% of 128 reference pixels" in page.text and "b" not in page.tags
    assert {"<b>oats", "$rye$", "class 9", "56", "Marks", "Novelty"} <= set(
        page.drawn
    ) and "Not drawn" not in page.text
    alone = Page(tmp_path, model)
    assert "100.0% of 64 held-out marked pixels" in alone.text and "Marks flatter" in alone.text


def test_without_marks_a_report_says_what_the_uncertainty_leaves_out(tmp_path):
    cube = np.random.default_rng(0).normal(size=(9, 9, 2))
    page = Page(tmp_path, default_mixture(cube, 1).fit(cube), [cube])
    assert "Accuracy" not in page.texts and "whether their number is right" in page.text


def test_a_report_of_series_draws_each_band(tmp_path):
    values = np.random.default_rng(0).normal(size=(30, 3, 2))
    series = Series(values, pd.date_range("2020", periods=3), bands=["red", "nir"])
    page = Page(tmp_path, Mixture().fit(series.rows()), series)
    assert {"red", "nir", "date"} <= set(page.drawn) and "Of 30 rows" in page.text


@pytest.mark.parametrize(
    ("crs", "grid", "expected"),
    [
        ("EPSG:32633", Affine(30, 0, 300_000, 0, -30, 5e6), 900),
        ("EPSG:2263", Affine(10, 0, 1e6, 0, -10, 2e5), (10 * 1200 / 3937) ** 2),  # In US survey feet.
        # At 60° north on WGS 84, a degree is 111,412 m of latitude and 55,800 m of longitude.
        ("EPSG:4326", Affine(0.001, 0, 10, 0, -0.001, 60), 111.412 * 55.800),
        ("EPSG:3857", Affine(20, 0, 0, 0, -20, 8_399_738), 111_412 * 55_800 * (20 / 111_319.5) ** 2 / 2),
    ],
)
def test_the_area_of_a_pixel(crs, grid, expected):
    np.testing.assert_allclose(
        pixel_areas(Raster(np.ones((2, 3)), crs=crs, transform=grid)), expected, rtol=1e-4
    )
    assert pixel_areas(Raster(np.ones((2, 3)), transform=grid)) is None
