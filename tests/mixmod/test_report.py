import base64
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pictures import AWKWARD, AWKWARD_LEVEL, fit_by, penguins, svg_texts, two_groups
from PIL import Image

from mixmod import Mixture, plot
from mixmod.report import Curves, MapPreview, Tally, map_step, write_maps, write_report


class Page(HTMLParser):
    """A report as a browser would read it."""

    def __init__(self, folder, fit, **arguments):
        super().__init__()
        self.tags, self.links, self.texts, self.drawn = set(), [], [], []
        write_report(folder / "report.html", fit, **arguments)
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
    words = {"title": "<u>t\udcff", "facts": [("<u>f", "<u>g")], "notices": ["<u>n", "<u>n"]}
    page = Page(tmp_path, mixture, rows=frame, cluster_names=["<u>c", "_$d$", "長\x00さ"], **words)
    assert not page.tags & {"script", "link", "u", "b", "i"}
    assert all(link.startswith(("#", "data:")) for link in page.links)
    assert {"<u>t?", "<u>f", "<u>g", "0: <u>c", *AWKWARD.values()} <= set(page.texts)
    assert {"0: <u>c", "1: _$d$", "2: 長 さ", AWKWARD_LEVEL, *AWKWARD.values()} <= set(page.drawn)
    assert page.texts.count("<u>n") == 1 and "Not drawn" not in page.text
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
    page = Page(tmp_path, fit_by("Consensus"), maps=maps, curves=curves, tally=tally)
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
    page = Page(tmp_path, Mixture().fit(two_groups()), curves=[Curves(np.ones((1, 3)), [1, 2])])
    assert "Not drawn (there are 3 bands but 2 wavelengths)" in page.text


def test_a_failed_write_leaves_the_earlier_report(tmp_path, monkeypatch):
    path = tmp_path / "report.html"
    path.write_text("earlier")

    def fill_the_disk(self, text, **_):
        self.write_bytes(text[:50].encode())
        raise OSError("no space left")

    monkeypatch.setattr(Path, "write_text", fill_the_disk)
    with pytest.raises(OSError, match="no space"):
        write_report(path, Mixture().fit(two_groups()))
    assert path.read_text() == "earlier" and list(tmp_path.iterdir()) == [path]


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
    write_maps(tmp_path / "labels.png", tmp_path / "uncertainty.png", preview, 3)
    pixels = np.asarray(Image.open(tmp_path / "labels.png").convert("RGB"))
    areas = np.array([(pixels == np.rint(255 * colour)).all(2).sum() for colour in plot.colours(3)])
    np.testing.assert_allclose(areas / areas.sum(), [1 / 6, 2 / 6, 3 / 6], atol=0.01)
    assert preview.step == 11 and Image.open(tmp_path / "uncertainty.png").format == "PNG"


def test_neither_map_is_written_if_one_fails(tmp_path):
    preview = MapPreview("tile", np.zeros((2, 2), int), np.full((2, 2), 9.0))
    with pytest.raises(ValueError, match="uncertainty must be"):
        write_maps(tmp_path / "labels.png", tmp_path / "uncertainty.png", preview, 1)
    assert not list(tmp_path.iterdir())
